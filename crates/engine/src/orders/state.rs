//! The states of an order. Each holds only what can be true in it.

use std::time::Duration;

use ordergate_base::time::{Time, ms, secs};
use ordergate_protocol::{Decimal, Error};
use ordergate_records::format::SentAmend;
use ordergate_venue::AmendStyle;

use super::change::Retry;
use super::reason::Reason;

/// How long a request may go without its outcome before the order is looked up.
pub const ANSWER_WAIT: Duration = secs(3);
/// How long a cancel that the venue has acknowledged may take before it is sent again.
const CANCEL_WAIT: Duration = secs(10);

pub(super) enum State {
    Queued {
        deadline: Time,
    },
    /// The venue may hold it.
    Working(Working),
    Ended {
        at: Time,
        end: End,
    },
}

pub(super) enum End {
    Filled,
    /// With `fills_pending`, a journal of format 4 or earlier ended it in a sweep, and its fills have not been read.
    Cancelled {
        reason: Reason,
        fills_pending: bool,
    },
    Rejected(Reason, Option<Box<Error>>),
    Expired(Reason, Option<Box<Error>>),
}

#[derive(Default)]
pub(super) struct Working {
    pub ack: Ack,
    pub intent: Intent,
    pub amending: Amending,
    /// An amend that we gave up on, in case it turns out to have happened.
    pub lost_amend: Option<Box<SentAmend>>,
    pub lookup: Lookup,
    /// The venue's time of the report that the terms are from.
    pub updated_ms: u64,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Ack {
    #[default]
    Sent,
    /// The place has had no answer.
    Unknown,
    Open,
}

/// What is wanted of a working order.
#[derive(Default)]
pub(super) enum Intent {
    #[default]
    Rest,
    Amend(Box<QueuedAmend>),
    Cancel(Cancel),
}

/// It changes only what it names.
#[derive(Clone, Copy)]
pub struct QueuedAmend {
    pub price: Option<Decimal>,
    pub qty: Option<Decimal>,
    pub trigger: Option<Decimal>,
    pub deadline: Time,
    /// The deadline of an amend that it has replaced. If it still waits then, its owner is told.
    pub overdue_at: Time,
}

impl QueuedAmend {
    /// One that changes nothing yet.
    pub fn until(deadline: Time) -> QueuedAmend {
        QueuedAmend { price: None, qty: None, trigger: None, deadline, overdue_at: Time::NEVER }
    }

    /// With what only the older amend names.
    pub(super) fn over(self, old: QueuedAmend) -> QueuedAmend {
        let price = self.price.or(old.price);
        let qty = self.qty.or(old.qty);
        let trigger = self.trigger.or(old.trigger);
        QueuedAmend { price, qty, trigger, deadline: self.deadline, overdue_at: old.overdue_at.min(old.deadline) }
    }
}

pub(super) struct Cancel {
    pub reason: Reason,
    pub step: CancelStep,
    pub attempts: u32,
    /// Whether the latest attempt went by REST.
    pub by_rest: bool,
    /// How the latest attempt failed.
    pub retry: Option<Retry>,
    pub refusal: Option<Box<Error>>,
    /// A cancel-all by REST covers it.
    pub swept: bool,
    /// The sweep has left nothing in the market. Only a lookup can tell whether the order filled first.
    pub is_off_book: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum CancelStep {
    /// Goes as soon as the order has an id.
    Ready,
    Sent {
        at: Time,
        acknowledged: bool,
    },
    /// Failed, and goes again at this time.
    Paused(Time),
}

#[derive(Default)]
pub(super) enum Amending {
    #[default]
    No,
    Sent(Box<SentAmend>),
    /// The venue's order has been replaced, by one that we have not seen.
    Replaced(Box<SentAmend>),
}

/// Asking the venue about an order that it has gone quiet about.
#[derive(Default)]
pub(super) struct Lookup {
    pub at: Option<Time>,
    pub running: bool,
    pub count: u32,
    /// How many in a row did not find it, and when the first left.
    pub missing: Option<(u32, Time)>,
}

impl Cancel {
    pub fn new(reason: Reason) -> Cancel {
        Cancel {
            reason,
            step: CancelStep::Ready,
            attempts: 0,
            by_rest: false,
            retry: None,
            refusal: None,
            swept: false,
            is_off_book: false,
        }
    }

    /// The first failure is made up for at once, and later ones ever more slowly.
    pub fn fail(&mut self, now: Time, retry: Retry) {
        self.retry = Some(retry);
        self.step = match self.attempts {
            0 | 1 => CancelStep::Ready,
            attempts => CancelStep::Paused(now + ms(50 << (attempts - 1).min(8))),
        };
    }

    /// When it goes again, unless the order has ended by then.
    pub fn due(&self) -> Option<Time> {
        match self.step {
            CancelStep::Ready => None,
            CancelStep::Sent { at, acknowledged: false } => Some(at + ANSWER_WAIT),
            CancelStep::Sent { at, acknowledged: true } => Some(at + CANCEL_WAIT),
            CancelStep::Paused(until) => Some(until),
        }
    }
}

impl Amending {
    pub fn get(&self) -> Option<&SentAmend> {
        match self {
            Amending::No => None,
            Amending::Sent(amend) | Amending::Replaced(amend) => Some(amend),
        }
    }

    pub fn take(&mut self) -> Option<Box<SentAmend>> {
        match std::mem::take(self) {
            Amending::No => None,
            Amending::Sent(amend) | Amending::Replaced(amend) => Some(amend),
        }
    }
}

impl Working {
    pub fn cancel(&mut self) -> Option<&mut Cancel> {
        if let Intent::Cancel(cancel) = &mut self.intent { Some(cancel) } else { None }
    }

    /// Asks the venue about the order at `at`, or sooner if that is already planned.
    pub fn look_up_by(&mut self, at: Time) {
        self.lookup.at = Some(self.lookup.at.map_or(at, |planned| planned.min(at)));
    }

    /// A cancel needs the venue's id, and until this time an amend that replaces is expected to change it.
    pub fn replacing_until(&self, style: AmendStyle) -> Option<Time> {
        let amend = self.amending.get()?;
        (style == AmendStyle::Replace).then(|| amend.sent + ANSWER_WAIT)
    }
}
