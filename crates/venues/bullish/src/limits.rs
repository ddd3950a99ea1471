//! Bullish's limits as data. `docs/bullish.md` says which are published and which assumed.

use ordergate_base::time::secs;
use ordergate_protocol::Name;
use ordergate_venue::{
    AmendStyle, BudgetId, BudgetSpec, CapSpec, LinkId, LinkSpec, MarketId, MarketSpec, Overrides, Profile, Route,
    Settings, SharedBy, Start, TaskSpec, Via, keys,
};
use smallvec::smallvec;

pub const IP: BudgetId = 0;
/// The three categories.
pub const PUBLIC: BudgetId = 1;
pub const ORDERS: BudgetId = 2;
pub const OTHER: BudgetId = 3;
/// Places and amends alone, so that a global breach can slow them and leave cancels be.
pub const NEW_ORDERS: BudgetId = 4;
/// Bullish publishes no figure for these; ours keep a fault from becoming a flood.
pub const MARKET_DATA: BudgetId = 5;
pub const CONNECTS: BudgetId = 6;
pub const LOGINS: BudgetId = 7;
/// Apart from the logins, so that neither a refused new key nor a dead old one holds up the other.
pub const KEY_TRIALS: BudgetId = 8;

pub const PRIVATE: LinkId = 0;
pub const BOOKS: LinkId = 1;
pub const TRADES: LinkId = 2;
pub const TICKS: LinkId = 3;

/// What a link connects to. The private one has no topic for each market, and serves no channel.
pub struct SocketSpec {
    pub path: &'static str,
    /// What is subscribed for each market.
    pub topic: &'static str,
    /// The gateway's channel that the topic serves.
    pub channel: &'static str,
}

/// By link.
pub const SOCKETS: [SocketSpec; 4] = [
    SocketSpec { path: "private-data", topic: "", channel: "" },
    SocketSpec { path: "market-data/orderbook", topic: "l2Orderbook", channel: "book" },
    SocketSpec { path: "market-data/trades", topic: "anonymousTrades", channel: "trades" },
    SocketSpec { path: "market-data/tick", topic: "tick", channel: "mark" },
];

// The tasks.
pub const TIME: usize = 0;
pub const SESSION: usize = 1;
pub const NEW_KEY: usize = 2;
pub const DEAD_MAN: usize = 3;

/// The rules of this many markets are read one by one within a second. A list has every market of its type.
const FEW_MARKETS: usize = 8;

/// Spot pairs have no dash in their names.
fn is_spot(market: &str) -> bool {
    !market.contains('-')
}

/// The `marketType` of the list that has it. The lists of dated futures and options are too long to be worth reading.
pub fn market_type(market: &str) -> Option<&'static str> {
    if is_spot(market) { Some("SPOT") } else { market.ends_with("-PERP").then_some("PERPETUAL") }
}

fn rule_lists(markets: &[Name]) -> Vec<Vec<MarketId>> {
    let of_type = |kind| (0..markets.len()).filter(|id| market_type(&markets[*id]) == Some(kind)).collect::<Vec<_>>();
    ["SPOT", "PERPETUAL"].map(of_type).into_iter().filter(|list| list.len() > FEW_MARKETS).collect()
}

pub fn profile(settings: &Settings, dead_man: bool) -> Result<Profile, String> {
    let mut set = Overrides::new(settings);
    let host = |spec| BudgetSpec { shared_by: SharedBy::Address, ..spec };
    let budgets = vec![
        BudgetSpec { smooth: true, ..host(set.budget("ip", 500, secs(10))) },
        host(set.budget("public", 50, secs(1))),
        set.budget("orders", 50, secs(1)),
        set.budget("other", 50, secs(1)),
        set.budget("new_orders", 100_000, secs(1)),
        host(set.budget("market_data", 20, secs(1))),
        host(set.budget("connects", 60, secs(60))),
        set.budget("logins", 5, secs(300)),
        set.budget("key_trials", 20, secs(300)),
    ];
    let open_orders = set.count("open_orders", 1000);
    set.finish()?;
    // Whether `/v2/command` counts as an `/orders` endpoint is unstated, so it is charged as both kinds.
    let place: &[BudgetId] = &[IP, ORDERS, NEW_ORDERS];
    let amend = &[IP, ORDERS, OTHER, NEW_ORDERS];
    let cancel = &[IP, ORDERS, OTHER];
    let routes = [place, amend, cancel].map(|cost| vec![Route::single(Via::Rest, cost)]);
    let market = |name: &Name| MarketSpec {
        name: name.clone(),
        group: 0,
        inverse: false,
        scope: 0,
        has_position: !is_spot(name),
        options: if is_spot(name) {
            &["trigger_price", "protective", "borrow"]
        } else {
            &["trigger_price", "protective"]
        },
        reports: PRIVATE,
        caps: [smallvec![0], smallvec![0]],
        routes: routes.clone(),
    };
    let link = |name: &str, slot, category| LinkSpec {
        name: name.into(),
        slot,
        dial: smallvec![CONNECTS, category, IP],
        always_ping: true,
        replays: false,
        standing: false,
    };
    let task = |name, signed| TaskSpec { name, signed, start: Start::BeforeTrading };
    let mut tasks = vec![task("time", false), task("login", false), keys::TRIAL];
    if dead_man {
        tasks.insert(DEAD_MAN, task("arming the dead man's switch", true));
    }
    Ok(Profile {
        tier: "default".into(),
        budgets,
        caps: vec![CapSpec { name: "account".into(), limit: open_orders }],
        // Of 10 for the key, and of 100 for the host.
        slots: vec![8, 4],
        max_accounts: 25,
        links: vec![
            link("private", 0, OTHER),
            link("books", 1, PUBLIC),
            link("trades", 1, PUBLIC),
            link("ticks", 1, PUBLIC),
        ],
        markets: settings.markets.iter().map(market).collect(),
        tasks,
        scopes: 1,
        amend: AmendStyle::InPlace,
        amend_after_fill: false,
        amend_conditional: false,
        taker_gives_way: true,
        rules_together: false,
        rule_lists: rule_lists(&settings.markets),
        polls_marks: false,
        has_dead_man: dead_man,
    })
}
