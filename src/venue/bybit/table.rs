//! Bybit's per-UID limits for everything but order entry, as data. Each endpoint has a budget of its own.

/// A prefix under `/v5/`, the endpoints under it, the limit of each, and its window in seconds.
pub const ENDPOINTS: &[(&str, &[&str], u32, u64)] = &[
    ("order/", &["realtime", "history", "spot-borrow-check"], 50, 1),
    ("order/", &["pre-check"], 10, 1),
    ("order/", &["disconnected-cancel-all"], 5, 1),
    ("execution/", &["list"], 50, 1),
    ("position/", &["list", "closed-pnl"], 50, 1),
    ("position/", &["set-leverage", "trading-stop"], 10, 1),
    (
        "account/",
        &["wallet-balance", "withdrawal", "borrow-history", "collateral-info", "info", "user-setting-config"],
        50,
        1,
    ),
    ("account/", &["transaction-log"], 25, 1),
    ("account/", &["contract-transaction-log", "set-limit-px-action"], 10, 1),
    ("account/", &["fee-rate", "query-dcp-info"], 5, 1),
    ("account/", &["borrow", "repay", "no-convert-repay"], 1, 1),
    (
        "asset/transfer/",
        &[
            "query-asset-info",
            "query-transfer-coin-list",
            "query-inter-transfer-list",
            "query-sub-member-list",
            "inter-transfer",
        ],
        60,
        60,
    ),
    ("asset/transfer/", &["query-universal-transfer-list", "query-account-coins-balance", "universal-transfer"], 5, 1),
    ("asset/transfer/", &["save-transfer-sub-member"], 20, 1),
    ("asset/", &["coin-greeks"], 50, 1),
    ("asset/", &["coin/query-info", "withdraw/create"], 5, 1),
    ("asset/", &["withdraw/cancel"], 60, 60),
    ("asset/", &["deposit/query-record"], 100, 60),
    (
        "asset/",
        &[
            "deposit/query-sub-member-record",
            "deposit/query-address",
            "deposit/query-sub-member-address",
            "withdraw/query-record",
        ],
        300,
        60,
    ),
    ("asset/", &["exchange/order-record"], 600, 60),
    ("user/", &["create-sub-member", "create-sub-api"], 1, 1),
    ("user/", &["frozen-sub-member", "update-api", "update-sub-api", "delete-api", "delete-sub-api"], 5, 1),
    ("user/", &["query-sub-members", "query-api", "aff-customer-info"], 10, 1),
    ("spread/", &["order/create", "order/amend", "order/cancel"], 20, 1),
    ("spread/", &["order/cancel-all"], 5, 1),
    ("spread/", &["order/realtime", "order/history", "execution/list"], 50, 1),
    ("spot-lever-token/", &["order-record"], 50, 1),
    ("spot-lever-token/", &["purchase", "redeem"], 20, 1),
    ("apilimit/", &["set", "query", "query-all", "query-cap"], 50, 1),
];

/// The order endpoints, in the order of their budgets within a product.
pub const ORDER_ENDPOINTS: [&str; 7] =
    ["create", "amend", "cancel", "create-batch", "amend-batch", "cancel-batch", "cancel-all"];
pub const CANCEL_ALL: usize = 6;

/// The products that have budgets of their own. Linear and inverse share the first.
pub const PRODUCTS: [&str; 3] = ["futures", "option", "spot"];
/// Their names in `/v5/apilimit` and for disconnect-cancel-all.
pub const BIZ_TYPES: [&str; 3] = ["DERIVATIVES", "OPTIONS", "SPOT"];

/// The default tier, by product and order endpoint.
pub const DEFAULT_RATES: [[u32; 7]; 3] =
    [[10, 10, 10, 10, 10, 10, 10], [10, 10, 10, 10, 10, 10, 1], [20, 10, 20, 20, 20, 20, 20]];

#[derive(Clone, Copy, PartialEq)]
pub enum Tier {
    Default,
    /// The rates for futures and options, and for spot.
    Vip(u32, u32),
    Pro(u32),
}

impl Tier {
    pub fn parse(name: &str) -> Option<Tier> {
        let level = |prefix| name.strip_prefix(prefix).and_then(|level: &str| level.parse::<u32>().ok());
        match (name, level("vip"), level("pro"), level("mm")) {
            ("default", ..) => Some(Tier::Default),
            (_, Some(1), ..) => Some(Tier::Vip(20, 25)),
            (_, Some(2), ..) => Some(Tier::Vip(40, 30)),
            (_, Some(3..=5), ..) | ("supreme", ..) => Some(Tier::Vip(60, 40)),
            (_, _, Some(level @ 1..=6), _) => Some(Tier::Pro(level)),
            (.., Some(level @ 1..=3)) => Some(Tier::Pro(level + 2)),
            _ => None,
        }
    }
}
