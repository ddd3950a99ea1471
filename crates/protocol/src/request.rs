use std::collections::BTreeMap;

use serde::Serialize;

use super::{Adopt, Amend, ClosePosition, Decimal, Handover, Inspect, Name, Place, Scope, SetPosition, StateQuery};

/// A request's `id`: a JSON number or string, returned exactly as it was written.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Id(pub Name);

impl From<u64> for Id {
    fn from(number: u64) -> Id {
        Id(smol_str::format_smolstr!("{number}"))
    }
}

/// What a strategy can ask for.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(tag = "op", rename_all = "snake_case")]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub enum Request {
    Hello(Hello),
    Place(Place),
    Amend(Amend),
    Cancel(OrderRef),
    CancelAll(CancelAll),
    Subscribe(Subscription),
    Unsubscribe(Subscription),
    Orders,
    Order(OrderRef),
    Status,
    Ping,
    #[serde(rename = "request")]
    Rest(RestCall),
    UpdateMargin(UpdateMargin),
    Halt(Scope),
    Resume(Scope),
    SetPosition(SetPosition),
    Reload,
    Inspect(Inspect),
    Markets(StateQuery),
    Positions(StateQuery),
    Balances(StateQuery),
    Handover(Handover),
    ClosePosition(ClosePosition),
    Adopt(Adopt),
}

/// Opens the session. Without a strategy it can watch, but not trade.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct Hello {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub strategy: Option<Name>,
    #[cfg_attr(test, schemars(default = "crate::schema::yes"))]
    pub cancel_on_disconnect: bool,
    /// Replay the strategy's order and fill events after this `seq`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub since: Option<u64>,
    /// If no request comes for this long, the strategy's orders are cancelled and it is disconnected.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub heartbeat_ms: Option<u64>,
}

impl Hello {
    pub fn new(strategy: &str) -> Hello {
        Hello { strategy: Some(strategy.into()), ..Hello::observer() }
    }

    pub fn observer() -> Hello {
        Hello { strategy: None, cancel_on_disconnect: true, since: None, heartbeat_ms: None }
    }
}

/// Names one of the strategy's orders.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct OrderRef {
    pub account: Name,
    pub client_order_id: Name,
    /// For admins: whose orders, in place of the connection's own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub strategy: Option<Name>,
}

impl OrderRef {
    pub fn new(account: &str, client_order_id: &str) -> OrderRef {
        OrderRef { account: account.into(), client_order_id: client_order_id.into(), strategy: None }
    }
}

/// Cancels the strategy's own orders in an account, or in one market of it.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct CancelAll {
    pub account: Name,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub market: Option<Name>,
    /// For admins: whose orders, in place of the connection's own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub strategy: Option<Name>,
}

impl CancelAll {
    pub fn new(account: &str, market: Option<&str>) -> CancelAll {
        CancelAll { account: account.into(), market: market.map(Name::new), strategy: None }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct Subscription {
    pub account: Name,
    /// Empty for a channel that concerns the whole account.
    #[serde(default, skip_serializing_if = "str::is_empty")]
    pub market: Name,
    pub channel: Name,
}

impl Subscription {
    /// With a market, `positions` is the channel of Bybit's own rows.
    pub fn is_account_wide(channel: &str, names_market: bool) -> bool {
        matches!(channel, "markets" | "balances" | "budget" | "wallet" | "orders" | "traffic")
            || (channel == "positions" && !names_market)
    }

    pub fn new(account: &str, market: &str, channel: &str) -> Subscription {
        Subscription { account: account.into(), market: market.into(), channel: channel.into() }
    }
}

/// Any other REST call of the venue, signed and paced by the gateway.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct RestCall {
    pub account: Name,
    #[cfg_attr(test, schemars(default = "crate::schema::get"))]
    pub method: Name,
    pub path: String,
    #[cfg_attr(test, schemars(default, with = "BTreeMap<String, serde_json::Value>"))]
    pub query: BTreeMap<String, String>,
    /// JSON text, sent as it is.
    #[serde(skip_serializing_if = "Option::is_none", serialize_with = "as_json")]
    #[cfg_attr(test, schemars(with = "Option<serde_json::Value>"))]
    pub body: Option<String>,
    /// How long the call may wait for budget; 10,000 if absent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ttl_ms: Option<u64>,
}

impl RestCall {
    pub fn new(account: &str, method: &str, path: &str) -> RestCall {
        let account = account.into();
        let method = method.into();
        RestCall { account, method, path: path.into(), query: BTreeMap::new(), body: None, ttl_ms: None }
    }
}

fn as_json<S: serde::Serializer>(text: &Option<String>, serializer: S) -> Result<S::Ok, S::Error> {
    // JSON has raw line breaks only between tokens, where a space serves as well.
    let one_line = text.as_deref().unwrap_or("null").replace(['\r', '\n'], " ");
    serde_json::value::RawValue::from_string(one_line).map_err(serde::ser::Error::custom)?.serialize(serializer)
}

/// Sets the margin of an isolated position to an absolute amount.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct UpdateMargin {
    pub account: Name,
    pub market: Name,
    pub margin: Decimal,
}

impl UpdateMargin {
    pub fn new(account: &str, market: &str, margin: Decimal) -> UpdateMargin {
        UpdateMargin { account: account.into(), market: market.into(), margin }
    }
}
