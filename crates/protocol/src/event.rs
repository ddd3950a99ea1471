use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{BalancesEvent, BudgetStatus, Decimal, Error, MarketsEvent, Name, PositionsEvent, Side, is_false};

/// What the gateway tells a strategy unasked.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(tag = "event", rename_all = "snake_case")]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub enum Event {
    Order(OrderEvent),
    Fill(FillEvent),
    Account(AccountEvent),
    Book(BookEvent),
    Trade(TradeEvent),
    Data(DataEvent),
    Gap(GapEvent),
    Budget(BudgetEvent),
    Market(MarketEvent),
    Position(PositionEvent),
    Markets(MarketsEvent),
    Positions(PositionsEvent),
    Balances(BalancesEvent),
    Bbo(BboEvent),
    Mark(MarkEvent),
    /// An event from a later release.
    #[serde(other)]
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub enum OrderState {
    Queued,
    Sent,
    Open,
    Cancelling,
    Unknown,
    Filled,
    Cancelled,
    Rejected,
    Expired,
}

impl OrderState {
    pub fn word(self) -> Name {
        super::word(self)
    }

    pub fn is_final(self) -> bool {
        matches!(self, Self::Filled | Self::Cancelled | Self::Rejected | Self::Expired)
    }
}

/// The whole present state of one order.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct OrderEvent {
    pub seq: u64,
    /// The owner, in what an admin sees of every strategy.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub strategy: Option<Name>,
    pub account: Name,
    pub market: Name,
    pub client_order_id: Name,
    pub state: OrderState,
    pub side: Side,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub price: Option<Decimal>,
    /// The total size, fills included.
    pub qty: Decimal,
    pub filled: Decimal,
    /// The average price of what has filled.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub avg_price: Option<Decimal>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub trigger_price: Option<Decimal>,
    /// It is a stop that has triggered.
    #[serde(default, skip_serializing_if = "is_false")]
    pub triggered: bool,
    /// It stays when its strategy goes.
    #[serde(default, skip_serializing_if = "is_false")]
    pub protective: bool,
    /// The venue made it from the `take_profit` or `stop_loss` of the order with this client order id.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub parent: Option<Name>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub venue_order_id: Option<Name>,
    /// Why the order is being cancelled, or why it ended other than filled.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<Name>,
    /// The details of a rejection or an expiry; while it is `cancelling`, why the venue refused the cancel.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<Box<Error>>,
    /// An amend failed; the other fields show the order as it stands.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub amend_error: Option<Box<Error>>,
    /// A sweep has taken the order off the book, and the venue has yet to say how much of it filled first.
    #[serde(default, skip_serializing_if = "is_false")]
    pub fills_pending: bool,
}

/// One execution of one of the strategy's orders.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct FillEvent {
    pub seq: u64,
    /// The owner, in what an admin sees of every strategy.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub strategy: Option<Name>,
    pub account: Name,
    pub market: Name,
    /// The leg, in hedge mode.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub position_index: Option<u8>,
    pub client_order_id: Name,
    pub fill_id: Name,
    pub side: Side,
    pub price: Decimal,
    pub qty: Decimal,
    /// Absent when the venue gave none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fee: Option<Decimal>,
    /// What the fee is in, where the venue says.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fee_asset: Option<Name>,
    /// On spot, the fee that is taken in the traded coin, and so comes off the position.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub base_fee: Option<Decimal>,
    /// What the venue pays back, where it states that apart from the fee.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rebate: Option<Decimal>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rebate_asset: Option<Name>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub maker: Option<bool>,
    /// The venue's time of the execution.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub time_ms: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub enum AccountState {
    Connecting,
    Ready,
    Throttled,
    CreateBanned,
    Banned,
    Halted,
    Down,
}

impl AccountState {
    pub fn word(self) -> Name {
        super::word(self)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct AccountEvent {
    pub account: Name,
    pub state: AccountState,
    /// When a ban or a throttle ends, in Unix milliseconds.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub until_ms: Option<u64>,
    /// The venue has confirmed that the failover left no order open.
    #[serde(default, skip_serializing_if = "is_false")]
    pub swept: bool,
}

/// Whether one market of an account takes orders.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub enum MarketState {
    Connecting,
    Trading,
    /// The venue has the market, and takes no orders in it.
    Closed,
    /// The venue has no such market, or no longer has.
    Unlisted,
    /// Its orders cannot be followed: their reports are down, or reading them keeps failing.
    Down,
    /// It has been taken out of the config.
    Removed,
    /// A state from a later release.
    #[serde(other)]
    Other,
}

impl MarketState {
    pub fn word(self) -> Name {
        super::word(self)
    }
}

/// A market has stopped taking orders, or is over that.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct MarketEvent {
    pub account: Name,
    pub market: Name,
    pub state: MarketState,
    /// For people; the wording may change.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
}

/// What changed a position, other than a fill of the strategy's own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub enum PositionCause {
    Liquidation,
    /// Auto-deleveraging.
    Adl,
    /// A take-profit or a stop-loss that was set on the position elsewhere.
    Stop,
    /// The contract has expired.
    Delivery,
    /// A reduce-only fill closed a position that no strategy owned, and so opens none for this one.
    Unowned,
    /// An admin's `set_position`.
    Set,
    /// Somebody has traded on the account without the gateway, or has taken a spot position's coins away.
    Manual,
    /// An admin's `adopt` has moved the position to or from this strategy.
    Adopted,
    /// A cause from a later release.
    #[serde(other)]
    Other,
}

impl PositionCause {
    pub fn word(self) -> Name {
        super::word(self)
    }
}

/// The strategy's position has changed without an order of its own.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct PositionEvent {
    pub seq: u64,
    /// The owner, in what an admin sees of every strategy.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub strategy: Option<Name>,
    pub account: Name,
    pub market: Name,
    /// The leg, in hedge mode.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub position_index: Option<u8>,
    pub cause: PositionCause,
    /// What is to be added to the position.
    pub change: Decimal,
    /// The position after it. Short is negative.
    pub qty: Decimal,
    /// Of the trade, if the venue made one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub price: Option<Decimal>,
    /// Likewise.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fill_id: Option<Name>,
    /// The strategy's share of that trade's fee.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fee: Option<Decimal>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fee_asset: Option<Name>,
    /// The venue's time of that trade.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub time_ms: Option<u64>,
}

/// Price and total size.
pub type Level = (Decimal, Decimal);

/// A whole book, or changed levels, where size 0 removes a level.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct BookEvent {
    pub account: Name,
    pub market: Name,
    pub snapshot: bool,
    /// The feed is down. Do not trust the book until a snapshot comes without this mark.
    #[serde(default, skip_serializing_if = "is_false")]
    pub stale: bool,
    pub bids: Vec<Level>,
    pub asks: Vec<Level>,
}

/// The best bid and ask, whenever one changes. A side without orders is absent.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct BboEvent {
    pub account: Name,
    pub market: Name,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bid: Option<Decimal>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bid_qty: Option<Decimal>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ask: Option<Decimal>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ask_qty: Option<Decimal>,
    /// The feed is down, so both sides are absent.
    #[serde(default, skip_serializing_if = "is_false")]
    pub stale: bool,
}

/// A contract's mark price and funding, whenever one changes. What the venue does not give is absent.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct MarkEvent {
    pub account: Name,
    pub market: Name,
    pub mark_price: Decimal,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub index_price: Option<Decimal>,
    /// A fraction for each funding period. Longs pay when it is positive.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub funding_rate: Option<Decimal>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next_funding_ms: Option<u64>,
    /// When the gateway first had these figures.
    pub time_ms: u64,
}

/// A public trade.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct TradeEvent {
    pub account: Name,
    pub market: Name,
    pub trade_id: Name,
    /// The taker's side.
    pub side: Side,
    pub price: Decimal,
    pub qty: Decimal,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub time_ms: Option<u64>,
}

/// A message of a venue-specific channel, in the venue's own fields.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct DataEvent {
    pub account: Name,
    pub market: Name,
    pub channel: Name,
    pub data: serde_json::Value,
}

/// Messages of a channel were lost, because the feed was down or the reader too slow.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct GapEvent {
    pub account: Name,
    pub market: Name,
    pub channel: Name,
}

/// The account's budgets. It comes when they have changed, at most four times a second.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct BudgetEvent {
    pub account: Name,
    pub budgets: BTreeMap<Name, BudgetStatus>,
}
