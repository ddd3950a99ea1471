//! What an order can be: a place with its options, and an amend.

use serde::{Deserialize, Serialize};

use super::{Decimal, Name, is_false};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub enum Side {
    Buy,
    Sell,
}

impl Side {
    pub fn opposite(self) -> Side {
        if self == Side::Buy { Side::Sell } else { Side::Buy }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub enum OrderType {
    Limit,
    Market,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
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

impl TriggerDirection {
    /// The way in which a position loses, if `closing` is the side that closes it.
    pub fn at_a_loss(closing: Side) -> TriggerDirection {
        if closing == Side::Sell { TriggerDirection::Fall } else { TriggerDirection::Rise }
    }

    pub fn at_a_profit(closing: Side) -> TriggerDirection {
        TriggerDirection::at_a_loss(closing.opposite())
    }
}

/// The price that is held against a trigger.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub enum TriggerBy {
    Last,
    Mark,
    Index,
}

/// Which order gives way when two of the account's would trade with each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub enum SelfTradePrevention {
    CancelMaker,
    CancelTaker,
    CancelBoth,
}

/// A new order.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct Place {
    pub account: Name,
    pub market: Name,
    pub client_order_id: Name,
    pub side: Side,
    #[serde(rename = "type")]
    #[cfg_attr(test, schemars(default = "crate::schema::limit"))]
    pub order_type: OrderType,
    /// The limit; for a market order, the price that `max_slippage` counts from.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub price: Option<Decimal>,
    /// In the base asset. Left out, or zero in Rust, where `quote_qty` gives the size.
    #[serde(default, skip_serializing_if = "Decimal::is_zero")]
    pub qty: Decimal,
    /// For a market buy: how much of the quote currency to spend.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub quote_qty: Option<Decimal>,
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
    /// The price that `trigger_price`, `take_profit` and `stop_loss` are held against; the last trade's if absent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub trigger_by: Option<TriggerBy>,
    /// Makes it a trailing stop, which closes the position once the price has come back this far from its best.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub trailing_distance: Option<Decimal>,
    /// A trailing stop begins to follow the price once that has reached this.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub activation_price: Option<Decimal>,
    /// A reduce-only stop for which the venue cancels other orders if it lacks the margin.
    #[serde(default, skip_serializing_if = "is_false")]
    pub close_on_trigger: bool,
    /// A stop that guards the strategy's position, and so outlives the strategy, its heartbeat and a shutdown.
    #[serde(default, skip_serializing_if = "is_false")]
    pub protective: bool,
    /// For what fills, the venue places a market order that closes it in profit at this price.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub take_profit: Option<Decimal>,
    /// Likewise at a loss.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stop_loss: Option<Decimal>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub self_trade_prevention: Option<SelfTradePrevention>,
    /// In a spot market: borrow what the account lacks.
    #[serde(default, skip_serializing_if = "is_false")]
    pub borrow: bool,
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
            order_type: OrderType::Limit,
            price: Some(price),
            ..Place::market(account, market, client_order_id, side, qty)
        }
    }

    /// A market order. Set the other fields on the result.
    pub fn market(account: &str, market: &str, client_order_id: &str, side: Side, qty: Decimal) -> Place {
        Place {
            account: account.into(),
            market: market.into(),
            client_order_id: client_order_id.into(),
            side,
            order_type: OrderType::Market,
            price: None,
            qty,
            quote_qty: None,
            post_only: false,
            time_in_force: None,
            reduce_only: false,
            max_slippage: None,
            trigger_price: None,
            trigger_direction: None,
            trigger_by: None,
            trailing_distance: None,
            activation_price: None,
            close_on_trigger: false,
            protective: false,
            take_profit: None,
            stop_loss: None,
            self_trade_prevention: None,
            borrow: false,
            position_index: None,
            ttl_ms: None,
        }
    }

    /// Whether both describe the same order. How long each may queue is no part of that.
    pub fn same_order(&self, other: &Place) -> bool {
        *self == Place { ttl_ms: self.ttl_ms, ..other.clone() }
    }

    /// Whether it may only reduce a position.
    pub fn only_closes(&self) -> bool {
        self.reduce_only || matches!((self.position_index, self.side), (Some(1), Side::Sell) | (Some(2), Side::Buy))
    }

    pub fn is_conditional(&self) -> bool {
        self.trigger_price.is_some() || self.is_trailing()
    }

    pub fn is_trailing(&self) -> bool {
        self.trailing_distance.is_some()
    }

    pub fn has_attached(&self) -> bool {
        self.take_profit.is_some() || self.stop_loss.is_some()
    }

    /// The fields that it sets, of those that not every market takes.
    pub fn options(&self) -> impl Iterator<Item = &'static str> {
        let options = [
            ("trailing_distance", self.is_trailing()),
            ("activation_price", self.activation_price.is_some()),
            ("close_on_trigger", self.close_on_trigger),
            ("protective", self.protective),
            ("take_profit", self.take_profit.is_some()),
            ("stop_loss", self.stop_loss.is_some()),
            ("reduce_only", self.reduce_only),
            ("position_index", self.position_index.is_some()),
            ("trigger_price", self.trigger_price.is_some()),
            ("trigger_direction", self.trigger_direction.is_some()),
            ("trigger_by", self.trigger_by.is_some()),
            ("self_trade_prevention", self.self_trade_prevention.is_some()),
            ("borrow", self.borrow),
            ("quote_qty", self.quote_qty.is_some()),
        ];
        options.into_iter().filter(|(_, is_set)| *is_set).map(|(name, _)| name)
    }

    /// Whether it trades at once or not at all.
    pub fn is_immediate(&self) -> bool {
        !self.rests() && !self.is_conditional()
    }

    /// Whether the order can stay on the book.
    pub fn rests(&self) -> bool {
        self.order_type == OrderType::Limit && !matches!(self.time_in_force, Some(TimeInForce::Ioc | TimeInForce::Fok))
    }
}

/// A new price, total size or trigger, or several of them.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct Amend {
    pub account: Name,
    pub client_order_id: Name,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub price: Option<Decimal>,
    /// The new total, fills included.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub qty: Option<Decimal>,
    /// For a stop that has not triggered.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trigger_price: Option<Decimal>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ttl_ms: Option<u64>,
}

impl Amend {
    pub fn new(account: &str, client_order_id: &str, price: Option<Decimal>, qty: Option<Decimal>) -> Amend {
        let account = account.into();
        let client_order_id = client_order_id.into();
        Amend { account, client_order_id, price, qty, trigger_price: None, ttl_ms: None }
    }
}
