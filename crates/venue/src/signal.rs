//! What a venue's messages mean, in the engine's terms.

use std::time::Duration;

use ordergate_protocol::{Balance, Decimal, Error, Level, Name, PositionCause, Side, TriggerDirection};
use serde::{Deserialize, Serialize};

use super::{BudgetId, Cost, Leg, LegKind, MarginState, MarketId, OrderRef};
use crate::wire::{SocketId, WireId};

#[derive(Debug)]
pub enum Signal {
    /// A request was answered. It may be answered again: an acknowledgement can be followed by a refusal.
    Answer(WireId, Outcome),
    /// The venue has an order with this place's client id already. It precedes the request's `Answer`.
    IdInUse(WireId, Box<Error>),
    /// The venue's count of a budget when this request arrived. It precedes the request's `Answer`. The count may be
    /// that of `class`, a narrower budget, instead.
    Usage {
        id: WireId,
        budget: BudgetId,
        class: Option<BudgetId>,
        used: u32,
    },
    /// Spend nothing from a budget for a while.
    Hold {
        budget: BudgetId,
        wait: Duration,
        kind: HoldKind,
    },
    /// The venue named a budget's true limit.
    Limit {
        budget: BudgetId,
        limit: u32,
    },
    /// The venue refused a socket or a command because the market is closed, in these words.
    MarketClosed(MarketId, String),
    /// The venue refused the key or the account, in these words. It precedes the request's `Answer`.
    Denied(String),
    Order(Report),
    Fill(Execution),
    Position(Position),
    Balance(Balance),
    Mark(MarketId, Mark),
    Book {
        socket: SocketId,
        market: MarketId,
        snapshot: bool,
        bids: Vec<Level>,
        asks: Vec<Level>,
    },
    Trade {
        market: MarketId,
        id: Name,
        side: Side,
        price: Decimal,
        qty: Decimal,
        time_ms: Option<u64>,
    },
    /// The whole present state of a venue-specific channel, in the venue's own fields.
    Data {
        market: MarketId,
        channel: &'static str,
        /// A channel of positions has one state for each leg.
        leg: LegKind,
        data: serde_json::Value,
    },
    /// A channel broke and must be started again.
    FeedLost {
        socket: SocketId,
        market: MarketId,
        channel: Name,
    },
    /// The venue has answered [`Venue::relay_topic`](super::Venue::relay_topic), with a refusal in these words or none.
    TopicAnswered {
        socket: SocketId,
        topic: Name,
        refusal: Option<String>,
    },
    /// Send this frame as soon as the budgets allow.
    Send(SocketId, Frame),
    /// The socket is ready for use.
    Up(SocketId),
    /// Whether the venue replayed all that the link missed.
    Replayed {
        socket: SocketId,
        complete: bool,
    },
    /// The venue will close the socket soon: open another first.
    Retiring(SocketId),
    /// The socket is of no use, for this reason.
    Close(SocketId, String),
    /// Keep this for [`Venue::recall`](super::Venue::recall) in the next run. It is stored as it is.
    Memo(String),
    /// The venue refused one of the socket's unanswered messages, and did not say which. The error is given if that
    /// message was certainly not carried out.
    Doubt(SocketId, Option<Box<Error>>),
    /// The venue sent something that could not be read. The text names its kind, and quotes none of its data.
    Unread(String),
    /// An error code that the venue's documents do not list.
    UnknownCode(String),
    /// The key that a reload brought is now in use, or the venue has refused it in these words.
    Rekeyed(Result<(), String>),
    /// Do a task now rather than when it is due.
    Task(usize),
    ProfileChanged,
    /// The profile has more markets, under its wildcards. It precedes whatever is said of them. The account had no order
    /// and no position in them, as far as the wildcard's listings and reports have shown.
    MarketsTakenOn,
    Margin(MarginState),
    /// Something for the operator.
    Warn(String),
}

/// A control frame. Its `Answer`, or a time-out, settles its cost.
#[derive(Debug)]
pub struct Frame {
    pub id: WireId,
    pub text: String,
    pub cost: Cost,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum HoldKind {
    Throttle,
    CreateBan,
    Ban,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Outcome {
    /// Received, with the order's id if the answer has it. Reports tell the rest.
    Received(Option<Name>),
    /// Carried out.
    Done,
    /// Not carried out.
    Refused(Box<Error>),
    /// Not carried out, for a passing reason.
    TryAgain(Box<Error>),
    /// Not carried out, and the order is not as we thought: look it up.
    Stale(Box<Error>),
    /// It may or may not have been carried out.
    Unknown,
}

/// The venue's view of one order. A field that could not be read is `None`.
#[derive(Clone, Debug, PartialEq)]
pub struct Report {
    /// `None` for a market that the account's config does not list.
    pub market: Option<MarketId>,
    /// It is somebody else's, in a market that is not listed, and `market` is only one that shares a cap with that.
    pub elsewhere: bool,
    pub venue_id: Name,
    /// The request that made it, if the client id is one of this gateway's.
    pub wire: Option<WireId>,
    /// The client id, if it is of another form. It may be that of an order that came by the native API.
    pub native_id: Option<Name>,
    /// The venue made it for an option of some request, and it bears no client id.
    pub made_from: Option<MadeFrom>,
    pub status: Status,
    pub side: Option<Side>,
    pub leg: LegKind,
    pub reduce_only: bool,
    /// The venue has placed it to liquidate the account, and its fills come as [`Forced`] ones.
    pub is_liquidation: bool,
    /// It is a stop that closes the account's whole position, however that grows.
    pub closes_all: bool,
    /// It counts against the cap for conditional orders.
    pub conditional: bool,
    pub price: Option<Decimal>,
    /// Fills included.
    pub size: Option<Decimal>,
    pub filled: Option<Decimal>,
    /// The average price of `filled`.
    pub avg_price: Option<Decimal>,
    pub trigger: Option<Decimal>,
    pub trigger_direction: Option<TriggerDirection>,
    /// It had a trigger, which has gone off.
    pub triggered: bool,
    /// The venue's time of this state, to tell a newer price and size from an older one.
    pub updated_ms: Option<u64>,
}

impl Report {
    pub fn has_traded(&self) -> bool {
        self.status == Status::Filled || self.filled.is_some_and(|filled| !filled.is_zero())
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum MadeFrom {
    /// Of the order that this names.
    TakeProfit(OrderRef),
    StopLoss(OrderRef),
    /// A leg has at most one, whoever set it.
    TrailingStop,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Status {
    Pending,
    Open,
    Cancelling,
    Amending,
    Filled,
    /// With the venue's reason, if it gave one.
    Cancelled(Option<Name>),
    Rejected(Box<Error>),
    /// An amend put another order in its place.
    Replaced,
    /// A word that we do not know. The order is taken to be open.
    Unreadable,
}

impl Status {
    pub fn is_open(&self) -> bool {
        matches!(self, Status::Pending | Status::Open | Status::Cancelling | Status::Amending | Status::Unreadable)
    }
}

/// One fill of one of the account's orders.
#[derive(Clone, Debug, PartialEq)]
pub struct Execution {
    /// `None` for a market that the account's config does not list.
    pub market: Option<MarketId>,
    pub author: Author,
    pub venue_id: Name,
    pub fill_id: Name,
    pub side: Option<Side>,
    /// It has reduced a position, if the venue says. In hedge mode that tells which.
    pub is_closing: Option<bool>,
    pub price: Decimal,
    pub qty: Decimal,
    /// `qty` is a value, as in [`MarketSpec::inverse`](super::MarketSpec::inverse).
    pub inverse: bool,
    pub fee: Option<Decimal>,
    pub fee_asset: Option<Name>,
    /// The fee, if it was taken in the coin that was traded.
    pub base_fee: Decimal,
    /// What the venue pays back apart from the fee, and in which asset.
    pub rebate: Option<(Decimal, Option<Name>)>,
    pub maker: Option<bool>,
    pub time_ms: Option<u64>,
    /// The venue made the order by itself.
    pub forced: Option<Forced>,
}

/// Who has placed a fill's order, as far as the fill says.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Author {
    /// A gateway with our tag, by this request.
    Gateway(WireId),
    Other,
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Forced {
    pub market: MarketId,
    pub side: Side,
    pub cause: PositionCause,
}

/// What the venue holds for the account on one leg of a market.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Position {
    pub leg: Leg,
    /// Short is negative.
    pub qty: Decimal,
    pub entry_price: Option<Decimal>,
}

/// A contract's mark price and funding.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Mark {
    pub price: Decimal,
    pub index_price: Option<Decimal>,
    pub funding_rate: Option<Decimal>,
    pub next_funding_ms: Option<u64>,
}

/// What a market's rules say of the market itself.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Availability {
    Trading,
    Closed,
    Unlisted,
}
