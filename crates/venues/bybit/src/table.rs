//! Bybit's per-UID limits, as data. Each endpoint has a budget of its own.

use ordergate_venue::Verb;

/// Everything but order entry: a prefix under `/v5/`, the endpoints under it, the limit of each, and its
/// window in seconds.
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

/// An endpoint under `/v5/order/` that has a budget for each product.
#[derive(Clone, Copy, PartialEq)]
pub enum OrderEndpoint {
    Create,
    Amend,
    Cancel,
    CreateBatch,
    AmendBatch,
    CancelBatch,
    CancelAll,
}

impl OrderEndpoint {
    /// In the order of their budgets within a product.
    pub const ALL: [OrderEndpoint; 7] = [
        Self::Create,
        Self::Amend,
        Self::Cancel,
        Self::CreateBatch,
        Self::AmendBatch,
        Self::CancelBatch,
        Self::CancelAll,
    ];

    pub fn single(verb: Verb) -> OrderEndpoint {
        match verb {
            Verb::Place => Self::Create,
            Verb::Amend => Self::Amend,
            Verb::Cancel => Self::Cancel,
        }
    }

    pub fn batch(verb: Verb) -> OrderEndpoint {
        match verb {
            Verb::Place => Self::CreateBatch,
            Verb::Amend => Self::AmendBatch,
            Verb::Cancel => Self::CancelBatch,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Create => "create",
            Self::Amend => "amend",
            Self::Cancel => "cancel",
            Self::CreateBatch => "create-batch",
            Self::AmendBatch => "amend-batch",
            Self::CancelBatch => "cancel-batch",
            Self::CancelAll => "cancel-all",
        }
    }
}

/// What has order budgets of its own.
pub struct Product {
    /// In the names of its budgets.
    pub name: &'static str,
    /// Its name in `/v5/apilimit`, and for disconnect-cancel-all.
    pub biz_type: &'static str,
    /// The private topic that keeps its disconnect-cancel-all from firing.
    pub dcp_topic: &'static str,
    /// Requests a second for each order endpoint, in the default tier.
    pub default_rate: u32,
    /// An endpoint that starts lower, and its rate. Whether a tier raises it is unstated, so only a reply does.
    slower: Option<(OrderEndpoint, u32)>,
}

/// Linear and inverse contracts share the first.
pub const PRODUCTS: [Product; 3] = [
    Product { name: "futures", biz_type: "DERIVATIVES", dcp_topic: "dcp.future", default_rate: 10, slower: None },
    Product {
        name: "option",
        biz_type: "OPTIONS",
        dcp_topic: "dcp.option",
        default_rate: 10,
        slower: Some((OrderEndpoint::CancelAll, 1)),
    },
    Product {
        name: "spot",
        biz_type: "SPOT",
        dcp_topic: "dcp.spot",
        default_rate: 20,
        slower: Some((OrderEndpoint::Amend, 10)),
    },
];

impl Product {
    /// The endpoint's rate, if it is below the product's full rate whatever the tier.
    pub fn lower_rate(&self, endpoint: OrderEndpoint) -> Option<u32> {
        let (slower, rate) = self.slower?;
        (slower == endpoint).then_some(rate)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Tier {
    Default,
    /// Its rates for futures and options, and for spot.
    Vip {
        derivatives: u32,
        spot: u32,
    },
    /// Its level.
    Pro(u32),
}

impl Tier {
    pub fn parse(name: &str) -> Option<Tier> {
        const TOP_VIP: Tier = Tier::Vip { derivatives: 60, spot: 40 };
        let level_after = |prefix| name.strip_prefix(prefix).and_then(|level: &str| level.parse::<u32>().ok());
        if let Some(level) = level_after("vip") {
            return match level {
                1 => Some(Tier::Vip { derivatives: 20, spot: 25 }),
                2 => Some(Tier::Vip { derivatives: 40, spot: 30 }),
                3..=5 => Some(TOP_VIP),
                _ => None,
            };
        }
        if let Some(level @ 1..=6) = level_after("pro") {
            return Some(Tier::Pro(level));
        }
        // A market maker's level has the limits of the PRO level two above it.
        if let Some(level @ 1..=3) = level_after("mm") {
            return Some(Tier::Pro(level + 2));
        }
        match name {
            "default" => Some(Tier::Default),
            "supreme" => Some(TOP_VIP),
            _ => None,
        }
    }
}
