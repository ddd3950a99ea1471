//! Rails' limits as data. `docs/rails.md` says where each figure comes from.

use ordergate_base::time::secs;
use ordergate_venue::{
    AmendStyle, BudgetId, BudgetSpec, CapSpec, Counter, LinkId, LinkSpec, MarketSpec, Overrides, Profile, Route,
    Settings, Start, TaskSpec, Via, keys,
};
use smallvec::smallvec;

/// The one pool of the rate-limit page. Every JSON frame is charged to it.
pub const ACCOUNT: BudgetId = 0;
/// The SDK's pools, one for each class of operation.
pub const CREATE: BudgetId = 1;
pub const MODIFY: BudgetId = 2;
pub const CANCEL: BudgetId = 3;
pub const ORDER_READS: BudgetId = 4;
pub const ACCOUNT_WRITES: BudgetId = 5;
pub const CONNECTS: BudgetId = 6;
pub const TOKENS: BudgetId = 7;
/// Rails publishes no figure for these; ours keep a fault from becoming a flood.
pub const ACCOUNT_READS: BudgetId = 8;
pub const CANCEL_ALL: BudgetId = 9;
pub const MARKET_DATA: BudgetId = 10;

/// Rails refuses any order that would trade with one of the account's, which is `cancel_taker`.
pub const OPTIONS: &[&str] = &["self_trade_prevention"];

pub const LOGIN: usize = 0;
pub const NEW_KEY: usize = 1;

/// The `market=ALL` link. The link of market `n` is `n + 1`.
pub const ALL: LinkId = 0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tier {
    Retail,
    MarketMaker,
}

impl Tier {
    pub fn parse(name: &str) -> Option<Tier> {
        match name {
            "retail" => Some(Tier::Retail),
            "market_maker" => Some(Tier::MarketMaker),
            _ => None,
        }
    }
}

pub fn profile(settings: &Settings, tier: Tier) -> Result<Profile, String> {
    let (name, account, connects, open_orders, sockets) = match tier {
        Tier::Retail => ("retail", 250, 20, 20, 5),
        Tier::MarketMaker => ("market_maker", 10_000, 60, 80, 4),
    };
    let mut set = Overrides::new(settings);
    let minute = secs(60);
    let pool = BudgetSpec { counter: Counter::Resetting, smooth: true, ..set.budget("account", account, minute) };
    let mut class = |name, limit| BudgetSpec {
        counter: Counter::Weighted,
        outside_from: Some(ACCOUNT),
        ..set.budget(name, limit, pool.window)
    };
    let classes = [
        class("create", pool.limit),
        class("modify", pool.limit),
        class("cancel", pool.limit.saturating_mul(2)),
        BudgetSpec { outside_from: None, ..class("order_reads", pool.limit) },
        class("account_writes", pool.limit),
    ];
    let mut budgets = vec![pool];
    budgets.extend(classes);
    budgets.extend([
        BudgetSpec { counter: Counter::Weighted, ..set.budget("connects", connects, minute) },
        BudgetSpec { counter: Counter::Weighted, ..set.budget("tokens", 20, minute) },
        set.budget("account_reads", 600, minute),
        set.budget("cancel_all", 240, minute),
        set.budget("market_data", 600, minute),
    ]);
    let open_orders = set.count("open_orders", open_orders);
    let sockets = set.count("connections", sockets);
    set.finish()?;
    if sockets < 3 {
        return Err("limits.connections: at least 3 are needed, with one for the web app and one for a handover".into());
    }

    // One slot stays with the web app. Retail's limit is for all markets together, a market maker's for each.
    let ours = sockets - 1;
    let count = settings.markets.len();
    let needed = if settings.has_standbys { count * 2 } else { count + 1 };
    let fits = tier == Tier::MarketMaker || needed <= ours as usize;
    // Losing every socket at once must leave dials for a second and a third try.
    let per_market = fits && count * 3 <= budgets[CONNECTS].limit as usize;
    let link = |name: &str, slot| LinkSpec {
        name: name.into(),
        slot,
        dial: smallvec![CONNECTS],
        always_ping: false,
        replays: true,
        standing: false,
    };
    let slot_of = |market| if tier == Tier::MarketMaker { market + 1 } else { 1 };
    let markets = settings.markets.iter().enumerate();
    let market = |(index, name): (usize, &ordergate_protocol::Name)| {
        let link = if per_market { index + 1 } else { ALL };
        MarketSpec {
            name: name.clone(),
            group: 0,
            inverse: false,
            scope: 0,
            has_position: true,
            options: OPTIONS,
            reports: link,
            caps: [smallvec![index], smallvec![index]],
            routes: [CREATE, MODIFY, CANCEL].map(|class| vec![Route::single(Via::Link(link), &[ACCOUNT, class])]),
        }
    };
    Ok(Profile {
        tier: name.into(),
        budgets,
        caps: settings.markets.iter().map(|name| CapSpec { name: name.clone(), limit: open_orders }).collect(),
        slots: vec![ours; count + 1],
        links: [link("ALL", 0)]
            .into_iter()
            .chain(markets.clone().map(|(index, name)| link(name, slot_of(index))))
            .collect(),
        markets: markets.map(market).collect(),
        tasks: vec![TaskSpec { name: "token", signed: false, start: Start::BeforeTrading }, keys::TRIAL],
        scopes: 1,
        max_accounts: usize::MAX,
        amend: AmendStyle::Replace,
        amend_after_fill: true,
        amend_conditional: false,
        taker_gives_way: true,
        rules_together: true,
        rule_lists: Vec::new(),
        polls_marks: true,
        has_dead_man: false,
    })
}
