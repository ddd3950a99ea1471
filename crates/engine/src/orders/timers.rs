//! When an order next needs attention, and what it then calls for.

use ordergate_base::time::{Time, secs};
use ordergate_venue::AmendStyle;

use super::order::{LINGER, Order};
use super::state::{Ack, CancelStep, Intent, State};
use super::table::Table;
use super::{OrderKey, transitions};

/// What an order's timer calls for.
#[derive(Debug, PartialEq)]
pub enum Timeout {
    /// Its queued place or amend has reached its deadline.
    Expiry(OrderKey),
    /// Its amends keep replacing each other in the queue, and the oldest has passed its deadline.
    Overdue(OrderKey),
    Lookup(OrderKey),
}

/// When the order next needs attention.
pub(super) fn due(order: &Order, now: Time, style: AmendStyle) -> Option<Time> {
    match &order.state {
        State::Queued { deadline } => Some(*deadline),
        State::Ended { at, .. } => order.is_done().then(|| *at + LINGER),
        State::Working(working) => {
            let lookup = if working.lookup.running { None } else { working.lookup.at };
            let (intent, replacing) = match &working.intent {
                Intent::Rest => return lookup,
                Intent::Amend(amend) => (Some(amend.deadline.min(amend.overdue_at)), None),
                Intent::Cancel(cancel) => (cancel.due(), working.replacing_until(style).filter(|until| now < *until)),
            };
            [lookup, intent, replacing].into_iter().flatten().min()
        }
    }
}

pub(super) fn next_due(table: &mut Table, now: Time) -> Option<Timeout> {
    while let Some(key) = table.next_due(now) {
        if table.get(key)?.is_final() {
            if !table.forget(key) {
                table.postpone(key, now + secs(1));
            }
            continue;
        }
        let order = table.change(key)?;
        if order.deadline().is_some_and(|deadline| deadline <= now) {
            return Some(Timeout::Expiry(key));
        }
        let Some(working) = order.working_mut() else { continue };
        if let Intent::Amend(amend) = &mut working.intent
            && amend.overdue_at <= now
        {
            amend.overdue_at = Time::NEVER;
            return Some(Timeout::Overdue(key));
        }
        if let Some(cancel) = working.cancel().filter(|cancel| cancel.due().is_some_and(|due| due <= now)) {
            match cancel.step {
                CancelStep::Paused(_) => cancel.step = CancelStep::Ready,
                _ => transitions::resend_cancel(cancel, now),
            }
        }
        if !working.lookup.running && working.lookup.at.is_some_and(|at| at <= now) {
            working.lookup.running = true;
            if working.ack == Ack::Sent && working.lookup.count == 0 {
                working.ack = Ack::Unknown;
            }
            return Some(Timeout::Lookup(key));
        }
    }
    None
}
