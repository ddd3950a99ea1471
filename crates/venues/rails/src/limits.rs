//! Rails' limits as data. `docs/rails.md` says where each figure comes from.

use ordergate_base::time::secs;
use ordergate_venue::{
    AmendStyle, BudgetId, BudgetSpec, CapSpec, Counter, LinkId, LinkSpec, MarketId, MarketSpec, Overrides, Profile,
    Route, Settings, Start, TaskSpec, Via, keys,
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

// The tasks.
pub const LOGIN: usize = 0;
pub const NEW_KEY: usize = 1;

/// The `market=ALL` link. Each market's own link follows, in the order of the markets.
pub const ALL: LinkId = 0;

fn link_of(market: MarketId) -> LinkId {
    market + 1
}

/// The reverse of [`link_of`]. `None` for [`ALL`].
pub fn market_of(link: LinkId) -> Option<MarketId> {
    link.checked_sub(1)
}

/// A tier's published limits.
struct TierLimits {
    name: &'static str,
    calls_per_minute: u32,
    connects_per_minute: u32,
    /// In each market.
    open_orders: u32,
    sockets: u32,
}

const RETAIL: TierLimits =
    TierLimits { name: "retail", calls_per_minute: 250, connects_per_minute: 20, open_orders: 20, sockets: 5 };
const MARKET_MAKER: TierLimits =
    TierLimits { name: "market_maker", calls_per_minute: 10_000, connects_per_minute: 60, open_orders: 80, sockets: 4 };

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
    let published = match tier {
        Tier::Retail => RETAIL,
        Tier::MarketMaker => MARKET_MAKER,
    };
    let mut set = Overrides::new(settings);
    let minute = secs(60);
    let pool = BudgetSpec {
        counter: Counter::Resetting,
        smooth: true,
        ..set.budget("account", published.calls_per_minute, minute)
    };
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
        BudgetSpec { counter: Counter::Weighted, ..set.budget("connects", published.connects_per_minute, minute) },
        BudgetSpec { counter: Counter::Weighted, ..set.budget("tokens", 20, minute) },
        set.budget("account_reads", 600, minute),
        set.budget("cancel_all", 240, minute),
        set.budget("market_data", 600, minute),
    ]);
    let open_orders = set.count("open_orders", published.open_orders);
    let sockets = set.count("connections", published.sockets);
    set.finish()?;
    if sockets < 3 {
        return Err("limits.connections: at least 3 are needed, with one for the web app and one for a handover".into());
    }

    // One slot stays with the web app. Retail's limit is for all markets together, a market maker's for each.
    let ours = sockets - 1;
    let count = settings.markets.len();
    // A socket for each market, and a spare one for a handover. In a cluster the last leader's may all still count.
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
    // `ALL` has the first slot. A market maker's markets have one each, and a retail account's share the second.
    let slot_of = |market| if tier == Tier::MarketMaker { market + 1 } else { 1 };
    let markets = settings.markets.iter().enumerate();
    let market = |(index, name): (usize, &ordergate_protocol::Name)| {
        let link = if per_market { link_of(index) } else { ALL };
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
        tier: published.name.into(),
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
