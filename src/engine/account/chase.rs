//! Deadlines, and lookups of orders that the venue has gone quiet about. A place is never sent again.

use std::time::Duration;

use super::Account;
use super::calls::{Errand, Purpose};
use super::ledger::LINGER;
use crate::base::time::{Time, ms, secs};
use crate::engine::order::{Cancel, Order, OrderKey, Phase};
use crate::engine::shared::Shared;
use crate::protocol::{Error, ErrorCode, OrderState};
use crate::venue::{AmendStyle, OrderRef, Query, Report, Status, Verb};

/// How long a request may go without its outcome before the order is looked up.
pub(super) const ANSWER_WAIT: Duration = secs(3);
/// An order that is still pending then is cancelled.
const STUCK_AFTER: Duration = secs(30);
/// An order is taken to be absent after this many lookups over this long.
const ABSENT_AFTER: (u32, Duration) = (3, secs(45));
/// An amend that shows no effect by then has failed.
const AMEND_LOST_AFTER: Duration = secs(8);

/// The wait before a cancel goes again, after this many earlier failures.
pub(super) fn pause(failures: u32) -> Duration {
    if failures == 0 { Duration::ZERO } else { ms(50 << failures.min(8)) }
}

impl Account {
    pub(super) fn run_timers(&mut self, sh: &mut Shared) {
        let now = sh.now;
        while let Some((_, key)) = self.timers.first().copied().filter(|(at, _)| *at <= now) {
            let order = &self.orders[&key];
            if order.live.due.is_none_or(|due| now < due) {
                self.refile(key);
                continue;
            }
            if order.is_final() && order.live.ended + LINGER <= now {
                self.forget(sh, key);
                continue;
            }
            let expired = |verb| {
                let why = self.wait_reason(sh, order.live.market, verb, order.place.is_conditional());
                Box::new(Error::new(ErrorCode::Expired, format!("not sent within its ttl: {why}")))
            };
            let place = (order.phase == Phase::Queued && order.live.deadline <= now).then(|| expired(Verb::Place));
            let amend = order.live.amend.as_ref().filter(|amend| amend.deadline <= now).map(|_| expired(Verb::Amend));
            let look = order.is_out() && !order.live.looking && order.live.check_at.is_some_and(|at| at <= now);
            self.change(sh, key, |order| {
                if place.is_some() {
                    order.error = place;
                    order.end(now, OrderState::Expired, Some("ttl".into()));
                }
                if amend.is_some() {
                    (order.live.amend, order.live.amend_error) = (None, amend);
                }
                if look {
                    order.live.looking = true;
                    order.live.unknown |= order.phase == Phase::Sent && order.live.lookups == 0;
                }
            });
            if look {
                self.errands.push_back(Errand::Lookup(key));
            }
        }
    }

    /// A request for the order may or may not have been carried out.
    pub(super) fn doubt(&mut self, sh: &mut Shared, key: OrderKey) {
        let now = sh.now;
        self.change(sh, key, |order| {
            if order.is_out() {
                order.live.unknown |= order.phase == Phase::Sent;
                order.check_by(now + ANSWER_WAIT);
                // Unlike a place, a cancel is safe to send twice.
                if matches!(order.live.cancel, Cancel::Sent(_)) {
                    order.live.cancel = Cancel::Pause(now + pause(order.live.cancels_sent.saturating_sub(1)));
                }
            }
        });
    }

    /// The lookup that the order needs now, if it still needs one.
    pub(super) fn lookup(&self, now: Time, key: OrderKey) -> Option<(Query, Purpose)> {
        let order =
            self.orders.get(&key).filter(|order| order.is_out() && order.live.check_at.is_some_and(|at| at <= now))?;
        let leg = order.legs.last()?;
        // While a replacing amend is open, lookups ask in turn for the replacement and for the original.
        let replaces = self.venue.profile().amend == AmendStyle::Replace;
        let replacement =
            order.amending.as_ref().filter(|_| replaces && (order.live.superseded || order.live.lookups % 2 == 0));
        let reference = match (replacement, &leg.venue_id) {
            (Some(amend), _) => OrderRef::Wire(amend.wire),
            (None, Some(id)) => OrderRef::Venue(id.clone()),
            (None, None) => OrderRef::Wire(leg.wire),
        };
        let decisive = replacement.is_none() || order.live.superseded;
        Some((Query::Lookup { market: order.live.market, key: reference }, Purpose::Lookup { key, decisive }))
    }

    /// `found` is `None` if the lookup failed. It is `decisive` if it asked for the order that should stand now.
    pub(super) fn on_lookup(
        &mut self,
        sh: &mut Shared,
        key: OrderKey,
        sent: Time,
        decisive: bool,
        found: Option<Option<Box<Report>>>,
    ) {
        let now = sh.now;
        let status = found.as_ref().map(|report| report.as_ref().map(|report| report.status.clone()));
        if let Some(Some(report)) = found {
            self.on_report(sh, *report);
        }
        let mut stuck = false;
        self.change(sh, key, |order| {
            order.live.looking = false;
            if !order.is_out() {
                return;
            }
            order.live.lookups += 1;
            if order.live.check_at.is_some() {
                let wait = if order.amending.is_some() && !decisive {
                    ms(500)
                } else {
                    secs(1 << order.live.lookups.min(5)).min(secs(20))
                };
                order.live.check_at = Some(now + wait);
            }
            match status {
                Some(None | Some(Status::Replaced)) if decisive => absent(order, now, sent),
                Some(Some(status)) if decisive => stuck = still_there(order, &status, sent),
                _ => {}
            }
        });
        if stuck {
            self.cancel_order(sh, key, "stuck_pending");
        }
    }
}

/// One early "not found" proves nothing: the request may still be on its way.
fn absent(order: &mut Order, now: Time, asked: Time) {
    let (count, first) = order.live.missing.get_or_insert((0, asked));
    *count += 1;
    if *count < ABSENT_AFTER.0 || asked < *first + ABSENT_AFTER.1 {
        order.check_by(now + secs(20));
    } else if order.filled() >= order.qty() && !order.qty().is_zero() {
        order.end(now, OrderState::Filled, None);
    } else if order.phase == Phase::Open {
        order.end(now, OrderState::Cancelled, Some("not_found".into()));
    } else {
        order.error =
            Some(Box::new(Error::new(ErrorCode::OutcomeUnknown, "the venue gave no answer, and has no such order")));
        order.end(now, OrderState::Rejected, Some("not_found".into()));
    }
}

/// Returns whether the order is stuck in pending.
fn still_there(order: &mut Order, status: &Status, asked: Time) -> bool {
    if *status == Status::Open
        && let Some(amend) = order.amending.take_if(|amend| amend.sent + AMEND_LOST_AFTER <= asked)
    {
        order.lost_amend = Some(amend);
        order.live.amend_error =
            Some(Box::new(Error::new(ErrorCode::OutcomeUnknown, "the amend got no answer, and shows no effect")));
    }
    if let Cancel::Sent(at) = order.live.cancel {
        let patience = if *status == Status::Cancelling { STUCK_AFTER } else { ANSWER_WAIT / 3 };
        if at + patience <= asked {
            order.live.cancel = Cancel::Ready;
        }
    }
    order.phase == Phase::Sent && order.legs.last().is_some_and(|leg| leg.sent + STUCK_AFTER <= asked)
}
