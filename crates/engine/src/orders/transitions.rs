//! How one order's state follows what the venue says of it: in any order, and any number of times.

use std::time::Duration;

use ordergate_base::time::{Time, ms, secs};
use ordergate_protocol::{Decimal, Error, ErrorCode, Name, OrderState, OrderType};
use ordergate_records::format::{SentAmend, VenueOrder};
use ordergate_venue::wire::WireId;
use ordergate_venue::{AmendStyle, Execution, OrderRef, Outcome, Report, Status, Verb};

use super::average::Average;
use super::change::{CancelFailure, Retry};
use super::order::Order;
use super::reason::Reason;
use super::state::{ANSWER_WAIT, Ack, Amending, Cancel, CancelStep, End, Intent, QueuedAmend, State, Working};
use super::terms::{Stage, Terms};

const MAX_VENUE_ORDERS: usize = 8;
/// An order that is still pending then is cancelled.
const STUCK_AFTER: Duration = secs(30);
/// An order is taken to be absent after this many lookups over this long.
const ABSENT_AFTER: (u32, Duration) = (3, secs(45));
/// An amend that shows no effect by then has failed.
const AMEND_LOST_AFTER: Duration = secs(8);
/// The wait for the frame that ended an order, once an answer has hinted at it.
const END_WAIT: Duration = secs(1);

pub(super) fn on_place_outcome(order: &mut Order, now: Time, outcome: Outcome) {
    let traded = !order.filled().is_zero();
    let Some(working) = order.working_mut() else { return };
    match outcome {
        Outcome::Received(_) | Outcome::Done => {}
        Outcome::Unknown => doubt(order, now),
        // Once it is open or has traded, a late refusal is no proof that it is gone.
        _ if working.ack == Ack::Open || traded => working.look_up_by(now),
        Outcome::Refused(error) | Outcome::TryAgain(error) | Outcome::Stale(error) => order.reject(now, error),
    }
}

pub(super) fn on_amend_outcome(order: &mut Order, now: Time, wire: WireId, outcome: Outcome) {
    let Some(working) = order.working_mut() else { return };
    match outcome {
        Outcome::Received(_) => {}
        Outcome::Unknown => doubt(order, now),
        _ if working.amending.get().is_none_or(|amend| amend.wire != wire) => {}
        Outcome::Done => {
            if let Some(amend) = working.amending.take() {
                order.price = amend.price;
                order.size = amend.size;
                order.trigger = amend.trigger.or(order.trigger);
            }
            relax(order);
        }
        Outcome::Refused(error) | Outcome::TryAgain(error) => {
            working.amending = Amending::No;
            order.amend_error = Some(error);
            relax(order);
        }
        Outcome::Stale(error) => {
            working.amending = Amending::No;
            working.look_up_by(now + END_WAIT);
            order.amend_error = Some(error);
        }
    }
}

/// For the order's latest cancel.
pub(super) fn on_cancel_outcome(order: &mut Order, now: Time, outcome: Outcome) {
    let Some(working) = order.working_mut() else { return };
    let Intent::Cancel(cancel) = &mut working.intent else { return };
    let retry = |failure| Retry { failure, after_rest: cancel.by_rest };
    match outcome {
        Outcome::Unknown => doubt(order, now),
        Outcome::TryAgain(_) => cancel.fail(now, retry(CancelFailure::Busy)),
        Outcome::Received(_) => acknowledge(cancel),
        Outcome::Done | Outcome::Stale(_) => {
            acknowledge(cancel);
            working.look_up_by(now + END_WAIT);
        }
        Outcome::Refused(error) => {
            cancel.fail(now, retry(CancelFailure::Refused));
            // One lookup rules out that the order is gone. More would only spend the budget of healthy markets.
            if cancel.refusal.replace(error).is_none() {
                working.look_up_by(now + END_WAIT);
                // Its owner hears of the refusal, though its state is the same.
                order.shown = None;
            } else if working.lookup.count > 0 && working.amending.get().is_none() {
                working.lookup.at = None;
            }
        }
    }
}

fn acknowledge(cancel: &mut Cancel) {
    if let CancelStep::Sent { acknowledged, .. } = &mut cancel.step {
        *acknowledged = true;
    }
}

/// Unlike a place, a cancel is safe to send twice.
pub(super) fn resend_cancel(cancel: &mut Cancel, now: Time) {
    if matches!(cancel.step, CancelStep::Sent { .. }) {
        cancel.fail(now, Retry { failure: CancelFailure::Lost, after_rest: cancel.by_rest });
    }
}

/// A request for the order may or may not have been carried out.
pub(super) fn doubt(order: &mut Order, now: Time) {
    let Some(working) = order.working_mut() else { return };
    if working.ack == Ack::Sent {
        working.ack = Ack::Unknown;
    }
    working.look_up_by(now + ANSWER_WAIT);
    if let Some(cancel) = working.cancel() {
        resend_cancel(cancel, now);
    }
}

/// Drops the planned lookup once nothing is outstanding.
fn relax(order: &mut Order) {
    let unfilled = order.filled() < order.terms(Stage::Confirmed).qty;
    if let Some(working) = order.working_mut()
        && unfilled
        && working.amending.get().is_none()
        && working.cancel().is_none()
    {
        working.lookup.at = None;
        working.lookup.count = 0;
    }
}

pub(super) fn on_report(order: &mut Order, now: Time, report: Report, style: AmendStyle) {
    let id = Some(&report.venue_id);
    let Some(index) = order.venue_orders.iter().position(|known| known.venue_id.as_ref() == id) else { return };
    let current = index + 1 == order.venue_orders.len();
    match style {
        AmendStyle::InPlace if current => take_terms(order, &report),
        AmendStyle::Replace if current => take_amend_in_place(order, &report),
        _ => {}
    }
    let whole = (current && report.status == Status::Filled).then_some(order.size);
    if let Some(filled) = report.filled.filter(|filled| !filled.is_zero()).or(whole) {
        let known = &mut order.venue_orders[index];
        if filled > known.reported || (filled == known.reported && report.avg_price.is_some()) {
            known.reported = filled;
            known.reported_price = report.avg_price;
        }
    }
    if report.triggered && order.is_working() && order.place.is_conditional() && !order.has_triggered() {
        // Its owner hears of it, though its state is the same.
        order.triggered = true;
        order.shown = None;
    }
    let lasts = order.place.rests() || (order.place.is_conditional() && !order.has_triggered());
    if !current {
        return;
    }
    let Some(working) = order.working_mut() else { return };
    working.lookup.missing = None;
    match report.status {
        Status::Pending if working.ack == Ack::Unknown => working.ack = Ack::Sent,
        Status::Pending => {}
        Status::Open | Status::Cancelling | Status::Amending | Status::Unreadable => {
            working.ack = Ack::Open;
            relax(order);
            // An order that cannot rest, or that somebody else is cancelling, is about to end.
            if (report.status == Status::Cancelling || !lasts)
                && let Some(working) = order.working_mut()
            {
                working.look_up_by(now + ANSWER_WAIT);
            }
        }
        Status::Filled => order.end(now, End::Filled),
        Status::Cancelled(why) => {
            let was_waiting = order.place.is_conditional() && !order.has_triggered();
            let unasked = if order.place.rests() || was_waiting { Reason::VENUE } else { Reason::UNFILLED };
            order.end_cancelled(now, why.map_or(unasked, Reason));
        }
        Status::Rejected(error) => order.reject(now, error),
        Status::Replaced => match working.amending.take().or_else(|| working.lost_amend.take()) {
            Some(amend) => {
                working.amending = Amending::Replaced(amend);
                working.look_up_by(now + ANSWER_WAIT);
            }
            None => order.end(now, End::Cancelled { reason: Reason::REPLACED_ELSEWHERE, fills_pending: false }),
        },
    }
}

/// The index of the venue's order that the fill is of, unless the order has had it already.
pub(super) fn lacks_fill(order: &Order, fill: &Execution) -> Option<usize> {
    let is_before_adoption = order.adjustments.adopted_ms.is_some_and(|adopted| fill.time_ms <= Some(adopted));
    let is_new =
        |known: &VenueOrder| known.venue_id.as_ref() == Some(&fill.venue_id) && !known.fills.contains(&fill.fill_id);
    if is_before_adoption { None } else { order.venue_orders.iter().position(is_new) }
}

pub(super) fn on_fill(order: &mut Order, now: Time, index: usize, fill: &Execution) {
    let known = &mut order.venue_orders[index];
    let executed = Average { qty: known.executed, price: known.executed_price }.with_fill(fill);
    known.executed = executed.qty;
    known.executed_price = executed.price;
    known.fills.push(fill.fill_id.clone());
    let complete = order.filled() >= order.terms(Stage::Confirmed).qty;
    // If the report that ends it is lost, a lookup makes up for it.
    if complete && let Some(working) = order.working_mut() {
        working.look_up_by(now + ANSWER_WAIT);
    }
}

/// A newer amend replaces a queued one, and keeps what it does not name. A queued order just takes the new terms.
pub(super) fn amend(order: &mut Order, amend: QueuedAmend) {
    let old = order.queued_amend().copied();
    match &mut order.state {
        State::Queued { deadline } => {
            *deadline = amend.deadline.max(*deadline);
            order.price = amend.price.or(order.price);
            order.size = amend.qty.unwrap_or(order.size);
            order.trigger = amend.trigger.or(order.trigger);
        }
        State::Working(working) => working.intent = Intent::Amend(Box::new(old.map_or(amend, |old| amend.over(old)))),
        State::Ended { .. } => {}
    }
}

pub(super) fn cancel(order: &mut Order, now: Time, reason: Reason) {
    match order.working_mut() {
        Some(working) => working.intent = Intent::Cancel(Cancel::new(reason)),
        None => order.end_cancelled(now, reason),
    }
    if order.state() == OrderState::Unknown {
        // Its owner hears the reason, though its state is the same.
        order.shown = None;
    }
}

/// Takes the terms from a report that is not older than the last, where an amend keeps the order's id.
fn take_terms(order: &mut Order, report: &Report) {
    let before = (order.price, order.size, order.trigger);
    let price = if order.place.order_type == OrderType::Limit { report.price.or(order.price) } else { order.price };
    let trigger = order.trigger.and(report.trigger).or(order.trigger);
    let terms = (price, report.size.filter(|size| !size.is_zero()).unwrap_or(order.size), trigger);
    let follows_position = order.closes_all();
    let Some(working) = order.working_mut() else { return };
    let updated = report.updated_ms.unwrap_or(working.updated_ms);
    // The venue resizes such a stop at each fill of the position, so several times in a millisecond.
    let newer = updated > working.updated_ms || (follows_position && updated == working.updated_ms);
    let amended = working.amending.get().is_some_and(|amend| {
        // A venue may move an amend's price to its band, so any change is taken as the amend's.
        let changed = newer && working.updated_ms > 0 && terms != before;
        changed || (updated >= working.updated_ms && terms == (amend.price, amend.size, amend.trigger.or(before.2)))
    });
    if amended {
        working.amending = Amending::No;
        working.lost_amend = None;
    }
    if amended || newer {
        working.updated_ms = updated;
        (order.price, order.size, order.trigger) = terms;
        if trigger != before.2 {
            order.shown = None;
        }
    }
}

/// A venue that usually replaces an order may instead show the amend's terms under the old id.
fn take_amend_in_place(order: &mut Order, report: &Report) {
    let (Status::Open, Some(size)) = (&report.status, report.size) else { return };
    let changed = (report.price, size) != (order.price, order.size);
    let Some(working) = order.working_mut() else { return };
    let Amending::Sent(amend) = &working.amending else { return };
    let resting = size - report.filled.unwrap_or_default();
    if changed && report.price == amend.price && [size, resting].contains(&amend.size) {
        let total = amend.total;
        working.amending = Amending::No;
        working.lost_amend = None;
        order.price = report.price;
        order.size = size;
        order.adjustments.agreed_qty = Some(total);
        order.is_trim_tried = false;
    }
}

/// What to ask the venue for, and whether that is the order that should stand now.
pub(super) fn lookup(order: &Order, now: Time, style: AmendStyle) -> Option<(OrderRef, bool)> {
    let working = order.working().filter(|working| working.lookup.at.is_some_and(|at| at <= now))?;
    let last = order.venue_orders.last()?;
    Some(match (&working.amending, &last.venue_id) {
        (Amending::Replaced(amend), _) => (OrderRef::Wire(amend.wire), true),
        // While a replacing amend is open, lookups ask in turn for the replacement and for the original.
        (Amending::Sent(amend), _) if style == AmendStyle::Replace && working.lookup.count % 2 == 0 => {
            (OrderRef::Wire(amend.wire), false)
        }
        (_, Some(id)) => (OrderRef::Venue(id.clone()), true),
        (_, None) if order.place.keeps_client_id() && !order.place.is_trailing() => {
            (OrderRef::Native(order.place.client_order_id.clone()), true)
        }
        (_, None) => (OrderRef::Wire(last.wire), true),
    })
}

/// What a lookup showed of the order that should stand now.
pub enum LookupResult {
    /// The lookup failed, or asked for a replacement that may not exist.
    Nothing,
    Absent,
    Present(Status),
}

/// `asked` is when the lookup left. Its report, if it brought one, has been applied.
pub(super) fn on_lookup(order: &mut Order, now: Time, asked: Time, result: LookupResult, decisive: bool) {
    let sent = order.venue_orders.last().map_or(now, |last| last.sent);
    let Some(working) = order.working_mut() else { return };
    working.lookup.running = false;
    working.lookup.count += 1;
    if working.lookup.at.is_some() {
        let wait = if decisive { secs(1 << working.lookup.count.min(5)).min(secs(20)) } else { ms(500) };
        working.lookup.at = Some(now + wait);
    }
    let status = match result {
        LookupResult::Nothing => return,
        LookupResult::Absent | LookupResult::Present(Status::Replaced) => return absent(order, now, asked),
        LookupResult::Present(status) => status,
    };
    let amend_lost =
        status == Status::Open && working.amending.get().is_some_and(|amend| amend.sent + AMEND_LOST_AFTER <= asked);
    if amend_lost {
        working.lost_amend = working.amending.take();
    }
    match &mut working.intent {
        Intent::Cancel(cancel) => {
            let patience = if status == Status::Cancelling { STUCK_AFTER } else { END_WAIT };
            if matches!(cancel.step, CancelStep::Sent { at, .. } if at + patience <= asked) {
                resend_cancel(cancel, now);
                cancel.swept = false;
            } else if status == Status::Open && cancel.swept {
                // It has outlived the sweep, or was not there yet.
                cancel.swept = matches!(cancel.step, CancelStep::Sent { .. });
            }
            // More lookups would only spend the budget of healthy markets. The next cancel or sweep plans another.
            let may_work = matches!(cancel.step, CancelStep::Sent { .. }) && (cancel.swept || cancel.refusal.is_none());
            if status == Status::Open && !may_work && working.amending.get().is_none() {
                working.lookup.at = None;
            }
        }
        _ if working.ack != Ack::Open && sent + STUCK_AFTER <= asked => {
            working.intent = Intent::Cancel(Cancel::new(Reason::STUCK_PENDING));
        }
        _ => {}
    }
    if amend_lost {
        let error = Error::new(ErrorCode::OutcomeUnknown, "the amend got no answer, and shows no effect");
        order.amend_error = Some(Box::new(error));
    }
}

/// One early "not found" proves nothing: the request may still be on its way.
fn absent(order: &mut Order, now: Time, asked: Time) {
    let filled = order.filled();
    let qty = order.terms(Stage::Confirmed).qty;
    let Some(working) = order.working_mut() else { return };
    let (count, first) = working.lookup.missing.get_or_insert((0, asked));
    *count += 1;
    if *count < ABSENT_AFTER.0 || asked < *first + ABSENT_AFTER.1 {
        working.look_up_by(now + secs(20));
    } else if filled >= qty && !qty.is_zero() {
        order.end(now, End::Filled);
    } else if working.ack == Ack::Open || !filled.is_zero() {
        order.end(now, End::Cancelled { reason: Reason::NOT_FOUND, fills_pending: false });
    } else {
        let error = Error::new(ErrorCode::OutcomeUnknown, "the venue gave no answer, and has no such order");
        order.end(now, End::Rejected(Reason::NOT_FOUND, Some(Box::new(error))));
    }
}

pub(super) fn end_unsent(order: &mut Order, now: Time, error: Error) {
    if error.code == ErrorCode::Expired {
        order.end(now, End::Expired(Reason::TTL, Some(Box::new(error))));
    } else {
        order.reject(now, Box::new(error));
    }
}

/// The venue's order `id` now stands for this one. Returns the id of an earlier one that is no longer kept.
pub(super) fn take_replacement(order: &mut Order, amend: &SentAmend, id: &Name) -> Option<Name> {
    let settled = order.venue_orders.iter().position(|known| known.reported <= known.executed);
    let mut dropped_id = None;
    if let Some(oldest) = settled
        && order.venue_orders.len() >= MAX_VENUE_ORDERS
    {
        let dropped = order.venue_orders.remove(oldest);
        order.carried = order.carried.join(Average::of(&dropped));
        dropped_id = dropped.venue_id;
    }
    order.venue_orders.push(VenueOrder::new(amend.wire, amend.sent, Some(id.clone())));
    order.price = amend.price;
    order.size = amend.size;
    order.adjustments.agreed_qty = Some(amend.total);
    order.is_trim_tried = false;
    // The strategy hears of the new id even if the terms are the same.
    order.shown = None;
    let working = order.working_mut()?;
    if working.amending.get().is_some_and(|pending| pending.wire == amend.wire) {
        working.amending = Amending::No;
    }
    working.lost_amend = None;
    working.lookup.missing = None;
    working.updated_ms = 0;
    if let Some(cancel) = working.cancel() {
        cancel.step = CancelStep::Ready;
    }
    dropped_id
}

/// The queued place or amend leaves. Returns which of the two it is.
pub(super) fn send(order: &mut Order, now: Time, wire: WireId, terms: Terms, size: Decimal) -> Option<Verb> {
    let verb = if order.is_queued() { Verb::Place } else { Verb::Amend };
    if verb == Verb::Place {
        order.state = State::Working(Working::default());
        order.price = terms.price;
        order.size = terms.qty;
        order.venue_orders.push(VenueOrder::new(wire, now, None));
        order.adjustments.is_unflagged = order.clearance.is_unflagged;
        order.adjustments.collar_percent = order.clearance.collar.map(|collar| collar.percent);
    }
    let working = order.working_mut()?;
    if verb == Verb::Amend {
        let amend = SentAmend { wire, sent: now, price: terms.price, size, total: terms.qty, trigger: terms.trigger };
        working.intent = Intent::Rest;
        working.amending = Amending::Sent(Box::new(amend));
    }
    working.lookup.count = 0;
    working.look_up_by(now + ANSWER_WAIT);
    Some(verb)
}
