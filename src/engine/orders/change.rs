//! What the other parts are told when an order changes.

use super::OrderKey;
use super::terms::Class;
use crate::protocol::{Decimal, Error};
use crate::venue::{Execution, Verb};

/// An order, as far as caps, queues and risk are concerned.
#[derive(Clone, Copy, Debug, Default)]
pub(in crate::engine) struct Standing {
    /// It is not final.
    pub live: bool,
    /// How many orders the venue may hold for it.
    pub slots: u32,
    /// They count against the cap for conditional orders.
    pub conditional: bool,
    pub cancelling: bool,
    pub swept: bool,
    pub exit: bool,
    pub protective: bool,
    /// It is a market order that was taken without a book, so `price` says nothing.
    pub unvalued: bool,
    pub wants: Option<Want>,
    /// The highest price that it may trade at, and the most that may still fill.
    pub price: Decimal,
    pub left: Decimal,
    pub filled: Decimal,
    pub avg_price: Option<Decimal>,
}

/// A request that an order is ready to send.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::engine) struct Want {
    pub verb: Verb,
    pub class: Class,
    pub is_blocked: bool,
    pub retry: Option<Retry>,
    /// Rises with time, and stays the same for as long as the request waits.
    pub ticket: u64,
}

/// Why a cancel goes again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::engine) struct Retry {
    pub failure: CancelFailure,
    /// The attempt that failed went by REST.
    pub after_rest: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::engine) enum CancelFailure {
    /// The venue said to try again.
    Busy,
    /// It had no answer, or no effect.
    Lost,
    Refused,
}

pub(in crate::engine) struct Change {
    pub key: OrderKey,
    pub before: Standing,
    pub after: Standing,
    /// New to the order.
    pub fills: Vec<Execution>,
    /// The venue has refused a request for it.
    pub refusal: Option<(Verb, Box<Error>)>,
    /// The owner has an event to get; see [`Orders::tell`](super::Orders::tell).
    pub news: bool,
}
