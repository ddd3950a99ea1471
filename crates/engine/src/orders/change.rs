//! What the other parts are told when an order changes.

use ordergate_base::time::Time;
use ordergate_protocol::{Decimal, Error};
use ordergate_venue::{AmendStyle, Execution, Verb};

use super::OrderKey;
use super::order::Order;
use super::state::{Ack, Amending, CancelStep, Intent, State};
use super::terms::{Class, Clearance};

/// What an order counts for in the caps, the queues and the risk limits.
#[derive(Clone, Copy, Debug, Default)]
pub struct Footprint {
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
pub struct Want {
    pub verb: Verb,
    pub class: Class,
    pub is_blocked: bool,
    pub retry: Option<Retry>,
    /// Rises with time, and stays the same for as long as the request waits.
    pub ticket: u64,
}

/// Why a cancel goes again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Retry {
    pub failure: CancelFailure,
    /// The attempt that failed went by REST.
    pub after_rest: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum CancelFailure {
    /// The venue said to try again.
    Busy,
    /// It had no answer, or no effect.
    Lost,
    Refused,
}

pub struct Change {
    pub key: OrderKey,
    pub before: Footprint,
    pub after: Footprint,
    /// New to the order.
    pub fills: Vec<Execution>,
    /// The venue has refused a request for it.
    pub refusal: Option<(Verb, Box<Error>)>,
    /// The owner has an event to get; see [`Orders::tell`](super::Orders::tell).
    pub news: bool,
}

/// Its `wants` has no ticket yet.
pub(super) fn footprint(order: &Order, now: Time, style: AmendStyle) -> Footprint {
    let filled = order.filled();
    let avg_price = if filled.is_zero() { None } else { order.avg_price() };
    if order.is_final() {
        return Footprint { filled, avg_price, ..Footprint::default() };
    }
    let worst = order.worst_terms();
    let price = match order.clearance.valued_at.or(worst.trigger) {
        None => worst.price,
        other => other.max(worst.price),
    };
    Footprint {
        live: true,
        slots: order.working().map_or(0, |working| 1 + u32::from(working.replacing_until(style).is_some())),
        conditional: order.counts_as_conditional(),
        cancelling: order.is_cancelling(),
        swept: order.is_swept(),
        exit: order.is_exit(),
        protective: order.is_protective(),
        unvalued: order.is_unvalued(),
        wants: wants(order, now, style),
        price: price.unwrap_or_default(),
        left: if filled.is_zero() { worst.qty } else { (worst.qty - filled).max(Decimal::ZERO) },
        filled,
        avg_price,
    }
}

/// What the order has to send next.
fn wants(order: &Order, now: Time, style: AmendStyle) -> Option<Want> {
    let Clearance { class, is_blocked, .. } = order.clearance;
    let want = |verb| Some(Want { verb, class, is_blocked, retry: None, ticket: 0 });
    let working = match &order.state {
        State::Queued { .. } => return want(Verb::Place),
        State::Working(working) => working,
        State::Ended { .. } => return None,
    };
    match (&working.intent, &working.amending) {
        (Intent::Amend(_), Amending::No) if working.ack == Ack::Open => want(Verb::Amend),
        (Intent::Cancel(cancel), Amending::No | Amending::Sent(_)) => {
            let has_id = order.venue_id().is_some() && working.replacing_until(style).is_none_or(|until| until <= now);
            let want =
                Want { verb: Verb::Cancel, class: Class::Entry, is_blocked: false, retry: cancel.retry, ticket: 0 };
            (has_id && cancel.step == CancelStep::Ready).then_some(want)
        }
        _ => None,
    }
}
