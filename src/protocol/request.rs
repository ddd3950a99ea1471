use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Decimal, Inspect, Name, Scope, SetPosition, is_false};

/// A request's `id`: a JSON number or string, returned exactly as it was written.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Id(pub(crate) Name);

impl From<u64> for Id {
    fn from(number: u64) -> Id {
        Id(smol_str::format_smolstr!("{number}"))
    }
}

/// What a strategy can ask for.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(tag = "op", rename_all = "snake_case")]
#[non_exhaustive]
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
}

/// Opens the session. Without a strategy it can watch, but not trade.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Hello {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub strategy: Option<Name>,
    #[cfg_attr(test, schemars(default = "crate::protocol::schema::yes"))]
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub enum Side {
    Buy,
    Sell,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum OrderType {
    Limit,
    Market,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum TimeInForce {
    Gtc,
    Ioc,
    Fok,
    /// Bybit's retail price improvement: it rests, hidden, and trades only with retail orders.
    Rpi,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub enum TriggerDirection {
    Rise,
    Fall,
}

/// A new order.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Place {
    pub account: Name,
    pub market: Name,
    pub client_order_id: Name,
    pub side: Side,
    #[serde(rename = "type")]
    #[cfg_attr(test, schemars(default = "crate::protocol::schema::limit"))]
    pub order_type: OrderType,
    /// The limit; for a market order, the price that `max_slippage` counts from.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub price: Option<Decimal>,
    /// In the base asset.
    pub qty: Decimal,
    #[serde(default, skip_serializing_if = "is_false")]
    pub post_only: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub time_in_force: Option<TimeInForce>,
    #[serde(default, skip_serializing_if = "is_false")]
    pub reduce_only: bool,
    /// For market orders: a fraction of `price`, from 0 to 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_slippage: Option<Decimal>,
    /// Makes it a conditional order, which the venue holds until the market reaches this price.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub trigger_price: Option<Decimal>,
    /// Which way the market must move to reach `trigger_price`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub trigger_direction: Option<TriggerDirection>,
    /// In hedge mode: 1 for the long position, 2 for the short one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub position_index: Option<u8>,
    /// How long the order may wait in the gateway's queue; 1000 if absent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ttl_ms: Option<u64>,
}

impl Place {
    /// A good-till-cancelled limit order. Set the other fields on the result.
    pub fn limit(
        account: &str,
        market: &str,
        client_order_id: &str,
        side: Side,
        price: Decimal,
        qty: Decimal,
    ) -> Place {
        Place {
            account: account.into(),
            market: market.into(),
            client_order_id: client_order_id.into(),
            side,
            order_type: OrderType::Limit,
            price: Some(price),
            qty,
            post_only: false,
            time_in_force: None,
            reduce_only: false,
            max_slippage: None,
            trigger_price: None,
            trigger_direction: None,
            position_index: None,
            ttl_ms: None,
        }
    }

    /// Whether both describe the same order. How long each may queue is no part of that.
    pub(crate) fn same_order(&self, other: &Place) -> bool {
        *self == Place { ttl_ms: self.ttl_ms, ..other.clone() }
    }

    pub(crate) fn is_conditional(&self) -> bool {
        self.trigger_price.is_some()
    }

    /// Whether the order can stay on the book.
    pub(crate) fn rests(&self) -> bool {
        self.order_type == OrderType::Limit && !matches!(self.time_in_force, Some(TimeInForce::Ioc | TimeInForce::Fok))
    }
}

/// A new price, a new total size, or both.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Amend {
    pub account: Name,
    pub client_order_id: Name,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub price: Option<Decimal>,
    /// The new total, fills included.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub qty: Option<Decimal>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ttl_ms: Option<u64>,
}

impl Amend {
    pub fn new(account: &str, client_order_id: &str, price: Option<Decimal>, qty: Option<Decimal>) -> Amend {
        Amend { account: account.into(), client_order_id: client_order_id.into(), price, qty, ttl_ms: None }
    }
}

/// Names one of the strategy's orders.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[non_exhaustive]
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
#[non_exhaustive]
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
#[non_exhaustive]
pub struct Subscription {
    pub account: Name,
    /// Empty for `budget`, `wallet` and `orders`, which concern the whole account.
    #[serde(default, skip_serializing_if = "str::is_empty")]
    pub market: Name,
    pub channel: Name,
}

impl Subscription {
    pub(crate) fn is_account_wide(channel: &str) -> bool {
        matches!(channel, "budget" | "wallet" | "orders" | "traffic")
    }

    pub fn new(account: &str, market: &str, channel: &str) -> Subscription {
        Subscription { account: account.into(), market: market.into(), channel: channel.into() }
    }
}

/// Any other REST call of the venue, signed and paced by the gateway.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct RestCall {
    pub account: Name,
    #[cfg_attr(test, schemars(default = "crate::protocol::schema::get"))]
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
        let (account, method) = (account.into(), method.into());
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
#[non_exhaustive]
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
