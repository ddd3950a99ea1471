//! Bybit's per-UID limits for everything but order entry, as data. Each endpoint has a budget of its own.

/// A prefix under `/v5/`, the endpoints under it, the limit of each, and its window in seconds.
pub const ENDPOINTS: &[(&str, &[&str], u32, u64)] = &[
    ("order/", &["realtime", "history", "spot-borrow-check"], 50, 1),
    ("order/", &["pre-check"], 10, 1),
    ("order/", &["disconnected-cancel-all"], 5, 1),
    ("execution/", &["list"], 50, 1),
    ("position/", &["list", "closed-pnl", "get-closed-positions"], 50, 1),
    ("position/", &["set-leverage", "trading-stop", "switch-mode", "set-auto-add-margin", "add-margin"], 10, 1),
    ("position/", &["confirm-pending-mmr", "move-positions", "move-history"], 10, 1),
    ("account/", &["wallet-balance", "withdrawal", "borrow-history", "collateral-info", "info"], 50, 1),
    ("account/", &["user-setting-config", "pay-info", "trade-info-for-analysis"], 50, 1),
    ("account/", &["transaction-log"], 25, 1),
    ("account/", &["contract-transaction-log", "set-limit-px-action", "instruments-info"], 10, 1),
    ("account/", &["fee-rate", "query-dcp-info", "smp-group", "mmp-modify", "mmp-reset"], 5, 1),
    ("account/", &["set-margin-mode", "set-collateral-switch-batch"], 5, 1),
    ("account/", &["borrow", "repay", "no-convert-repay", "quick-repayment", "upgrade-to-uta"], 1, 1),
    ("asset/", &["coin-greeks", "asset-overview", "delivery-record", "settlement-record"], 50, 1),
    ("asset/", &["portfolio-margin", "total-members-assets"], 50, 1),
    ("asset/", &["fundinghistory", "exchange/query-coin-list"], 30, 1),
    ("asset/", &["coin/query-info"], 5, 1),
    ("asset/transfer/", &["query-account-coin-balance"], 450, 1),
    ("asset/transfer/", &["save-transfer-sub-member"], 20, 1),
    ("asset/transfer/", &["query-universal-transfer-list", "query-account-coins-balance", "universal-transfer"], 5, 1),
    ("asset/transfer/", &["query-asset-info", "query-transfer-coin-list", "query-inter-transfer-list"], 60, 60),
    ("asset/transfer/", &["query-sub-member-list", "inter-transfer"], 60, 60),
    ("asset/deposit/", &["query-internal-record", "deposit-to-account"], 300, 1),
    ("asset/deposit/", &["query-sub-member-record", "query-address", "query-sub-member-address"], 300, 60),
    ("asset/deposit/", &["query-record"], 100, 60),
    ("asset/withdraw/", &["withdrawable-amount", "query-address"], 300, 1),
    ("asset/withdraw/", &["create"], 5, 1),
    ("asset/withdraw/", &["vasp/list"], 1, 1),
    ("asset/withdraw/", &["query-record"], 300, 60),
    ("asset/withdraw/", &["cancel"], 60, 60),
    ("asset/exchange/", &["convert-result-query", "query-convert-history"], 50, 1),
    ("asset/exchange/", &["quote-apply", "convert-execute"], 20, 1),
    ("asset/exchange/", &["order-record"], 600, 60),
    ("asset/covert/", &["small-balance-list"], 10, 1),
    ("asset/covert/", &["small-balance-history", "small-balance-execute", "get-quote"], 5, 1),
    ("fiat/", &["balance-query", "query-coin-list", "trade-query", "query-trade-history"], 1000, 1),
    ("fiat/", &["quote-apply", "reference-price"], 1000, 1),
    ("fiat/", &["trade-execute"], 100, 1),
    ("user/", &["agreement"], 20, 1),
    ("user/", &["query-sub-members", "query-api", "aff-customer-info"], 10, 1),
    ("user/", &["sub-apikeys", "get-member-type", "invitation/referrals"], 10, 1),
    ("user/", &["frozen-sub-member", "update-api", "update-sub-api", "delete-api", "delete-sub-api"], 5, 1),
    ("user/", &["submembers", "escrow_sub_members", "del-submember"], 5, 1),
    ("user/", &["create-sub-member", "create-sub-api"], 1, 1),
    ("spot-margin-trade/", &["state", "max-borrowable", "coinstate"], 50, 1),
    ("spot-margin-trade/", &["repayment-available-amount", "get-auto-repay-mode"], 50, 1),
    ("spot-margin-trade/", &["switch-mode", "set-leverage", "set-auto-repay-mode", "liability"], 5, 1),
    ("spot-margin-trade/", &["fixedborrow-order-quote", "fixedborrow-order-info", "fixedborrow-contract-info"], 5, 1),
    ("spot-margin-trade/", &["fixedborrow", "fixedborrow-renew"], 1, 1),
    ("spread/", &["order/realtime", "order/history", "execution/list", "max-qty"], 50, 1),
    ("spread/", &["order/create", "order/amend", "order/cancel"], 20, 1),
    ("spread/", &["order/cancel-all"], 5, 1),
    ("rfq/", &["create-rfq", "cancel-rfq", "cancel-all-rfq", "rfq-list", "rfq-realtime", "config"], 50, 1),
    ("rfq/", &["create-quote", "execute-quote", "accept-other-quote", "cancel-quote", "cancel-all-quotes"], 50, 1),
    ("rfq/", &["quote-list", "quote-realtime", "trade-list", "public-trades"], 50, 1),
    ("ins-loan/", &["product-infos", "ensure-tokens-convert"], 100, 1),
    ("ins-loan/", &["loan-order", "repaid-history", "ltv-convert"], 20, 1),
    ("ins-loan/", &["association-uid", "repay-loan"], 1, 1),
    ("strategy/", &["list", "order-list"], 200, 1),
    ("strategy/", &["create", "stop"], 100, 1),
    ("fcombobot/", &["getlimit", "create", "close", "detail"], 10, 1),
    ("fgridbot/", &["validate", "create", "close", "detail"], 10, 1),
    ("fmartingalebot/", &["create"], 100, 1),
    ("fmartingalebot/", &["getlimit", "close", "detail"], 10, 1),
    ("grid/", &["validate-input"], 100, 1),
    ("grid/", &["query-grid-detail"], 10, 1),
    ("grid/", &["create-grid", "close-grid"], 3, 1),
    ("dca/", &["create-bot", "close-bot"], 3, 1),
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
