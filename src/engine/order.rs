//! One order, from the queue to its final event. `serde` reads it as format 1 of the journal stored it; `chunk` writes it.

use std::borrow::Cow;

use smallvec::SmallVec;

use super::account::Stake;
use crate::base::time::Time;
use crate::net::wire::WireId;
use crate::protocol::{Decimal, Error, Name, OrderEvent, OrderState, Place};
use crate::store::format::{self, StoredOrder};
pub(super) use crate::store::format::{Phase, SentAmend as Amending, Shown, VenueOrder as Leg};
use crate::venue::{MarketId, Verb};

pub(super) type OrderKey = u64;

pub(super) struct Order {
    pub strategy: Name,
    /// As the strategy sent it.
    pub place: Place,
    pub phase: Phase,
    pub price: Option<Decimal>,
    /// The size of the last leg; of the order, until it has one.
    pub size: Decimal,
    /// The venue's orders that have stood for this one, oldest first: an amend that replaces adds one.
    pub legs: SmallVec<[Leg; 1]>,
    /// Filled on legs that are no longer kept.
    pub carried: Decimal,
    pub amending: Option<Box<Amending>>,
    /// An amend that we gave up on, in case it turns out to have happened.
    pub lost_amend: Option<Box<Amending>>,
    /// Why it is to be cancelled, or why it ended.
    pub reason: Option<Name>,
    pub error: Option<Box<Error>>,
    /// It ended in a sweep, and its fills have not been read since.
    pub fills_pending: bool,
    /// Of its latest event.
    pub seq: u64,
    pub shown: Option<Shown>,
    pub live: Live,
}

/// What need not outlast the process.
#[derive(Default)]
pub(super) struct Live {
    pub market: MarketId,
    /// When the place was taken.
    pub taken: Time,
    /// When the queued place expires.
    pub deadline: Time,
    /// The trading rules were known when it was checked.
    pub checked: bool,
    pub amend: Option<Box<Wanted>>,
    pub amend_error: Option<Box<Error>>,
    pub cancel: Cancel,
    pub cancels_sent: u32,
    /// A cancel-all by REST has been started for it.
    pub swept: bool,
    /// Its place has had no answer.
    pub unknown: bool,
    /// The last leg has been replaced, by an order that we have not seen.
    pub superseded: bool,
    /// When to ask the venue about it, unless it has spoken by then.
    pub check_at: Option<Time>,
    pub looking: bool,
    pub lookups: u32,
    /// How many lookups in a row did not find it, and when the first left.
    pub missing: Option<(u32, Time)>,
    pub updated_ms: u64,
    pub ended: Time,
    /// Since when its reports show more filled than its fills add up to.
    pub owed_since: Option<Time>,
    /// Its latest requests, for answers that come late.
    pub wires: SmallVec<[WireId; 4]>,
    /// When it next needs attention.
    pub due: Option<Time>,
    /// Where the account's indexes have it. The timer may be earlier than is due.
    pub timer: Option<Time>,
    pub queued: Option<(Verb, u64)>,
    pub slots: u32,
    pub stake: Stake,
    pub counted: bool,
    pub dirty: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Cancel {
    /// Goes as soon as it is wanted and the order has an id.
    #[default]
    Ready,
    /// Sent at this time, and not known to have failed.
    Sent(Time),
    /// Failed; goes again at this time.
    Pause(Time),
}

/// An amend in the queue.
pub(super) struct Wanted {
    pub price: Option<Decimal>,
    pub qty: Option<Decimal>,
    pub deadline: Time,
}

/// Most of what an order adds up is zero, and adding decimals is slow.
#[inline]
pub(super) fn plus(sum: Decimal, more: Decimal) -> Decimal {
    if more.is_zero() { sum } else { sum + more }
}

impl Order {
    pub fn new(strategy: Name, place: Place, market: MarketId, price: Option<Decimal>) -> Order {
        Order {
            strategy,
            size: place.qty,
            place,
            phase: Phase::Queued,
            price,
            legs: SmallVec::new(),
            carried: Decimal::ZERO,
            amending: None,
            lost_amend: None,
            reason: None,
            error: None,
            fills_pending: false,
            seq: 0,
            shown: None,
            live: Live { market, ..Live::default() },
        }
    }

    pub fn is_final(&self) -> bool {
        matches!(self.phase, Phase::Final(_))
    }

    /// Whether the venue may hold it.
    pub fn is_out(&self) -> bool {
        matches!(self.phase, Phase::Sent | Phase::Open)
    }

    pub fn cancel_wanted(&self) -> bool {
        self.is_out() && self.reason.is_some()
    }

    pub fn venue_id(&self) -> Option<&Name> {
        self.legs.last()?.venue_id.as_ref()
    }

    pub fn state(&self) -> OrderState {
        match self.phase {
            Phase::Final(state) => state,
            Phase::Queued => OrderState::Queued,
            _ if self.live.unknown => OrderState::Unknown,
            _ if self.reason.is_some() => OrderState::Cancelling,
            Phase::Sent => OrderState::Sent,
            Phase::Open => OrderState::Open,
        }
    }

    pub fn filled(&self) -> Decimal {
        self.legs.iter().fold(self.carried, |sum, leg| plus(sum, leg.filled()))
    }

    /// The total size. A fill that races a replacing amend adds to it.
    pub fn qty(&self) -> Decimal {
        self.legs.iter().rev().skip(1).fold(plus(self.size, self.carried), |sum, leg| plus(sum, leg.filled()))
    }

    pub fn is_owed_fills(&self) -> bool {
        self.fills_pending || self.legs.iter().any(|leg| !leg.reported.is_zero() && leg.reported > leg.executed)
    }

    pub fn end(&mut self, now: Time, state: OrderState, reason: Option<Name>) {
        self.phase = Phase::Final(state);
        self.reason = reason;
        self.amending = None;
        self.live.amend = None;
        self.live.check_at = None;
        self.live.ended = now;
    }

    pub fn reject(&mut self, now: Time, error: Box<Error>) {
        self.end(now, OrderState::Rejected, Some(error.code.word()));
        self.error = Some(error);
    }

    /// Asks the venue about the order at `at`, or sooner if that is already planned.
    pub fn check_by(&mut self, at: Time) {
        self.live.check_at = Some(self.live.check_at.map_or(at, |planned| planned.min(at)));
    }

    /// Whether the strategy has yet to hear of the present state. After the final event it hears only of fills.
    pub fn take_news(&mut self) -> bool {
        if self.shown.is_some_and(|Shown(state, ..)| state.is_final()) {
            return false;
        }
        let now = Some(Shown(self.state(), self.price, self.qty(), self.filled()));
        std::mem::replace(&mut self.shown, now) != now || self.live.amend_error.is_some()
    }

    pub fn event(&self) -> OrderEvent {
        OrderEvent {
            seq: self.seq,
            strategy: None,
            account: self.place.account.clone(),
            market: self.place.market.clone(),
            client_order_id: self.place.client_order_id.clone(),
            state: self.state(),
            side: self.place.side,
            price: self.price,
            qty: self.qty().normalize(),
            filled: self.filled().normalize(),
            venue_order_id: self.venue_id().cloned(),
            reason: self.reason.clone(),
            error: self.error.clone(),
            amend_error: None,
            fills_pending: self.fills_pending,
        }
    }
}

pub(super) fn write_order(run: &mut Vec<u8>, key: u64, done: Option<Time>, order: &Order) {
    let stored = StoredOrder {
        place: Cow::Borrowed(&order.place),
        phase: order.phase,
        price: order.price,
        size: order.size,
        venue_orders: Cow::Borrowed(&order.legs),
        carried: order.carried,
        amending: order.amending.clone(),
        lost_amend: order.lost_amend.clone(),
        reason: order.reason.clone(),
        error: order.error.clone(),
        fills_pending: order.fills_pending,
        seq: order.seq,
        shown: order.shown,
        amend_queued: false,
    };
    format::write_order(run, key, &order.strategy, done, &stored);
}

pub(super) fn read_order([strategy, account, id]: [&str; 3], body: &[u8]) -> Result<Order, String> {
    let StoredOrder {
        place,
        phase,
        price,
        size,
        venue_orders,
        carried,
        amending,
        lost_amend,
        reason,
        error,
        fills_pending,
        seq,
        shown,
        ..
    } = format::read_order(account, id, body)?;
    let (legs, new) = (venue_orders.into_owned().into(), Order::new(strategy.into(), place.into_owned(), 0, price));
    Ok(Order { phase, size, legs, carried, amending, lost_amend, reason, error, fills_pending, seq, shown, ..new })
}
