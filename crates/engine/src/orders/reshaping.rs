//! What the gateway does to an order of its own accord: it resizes it, gives it another order at the venue, or another
//! owner.

use std::time::Duration;

use ordergate_base::time::{Time, secs};
use ordergate_protocol::{Decimal, Name};
use ordergate_records::format::VenueOrder;
use ordergate_venue::wire::WireId;
use ordergate_venue::{MarketId, Placement, Report};

use super::order::Order;
use super::reason::Reason;
use super::state::{Ack, End, Intent, QueuedAmend, State, Working};
use super::table::Table;
use super::terms::{Clearance, Stage};
use super::{OrderKey, transitions};

/// How long the amend that trims a stop may wait. It outlasts a ban.
const TRIM_TTL: Duration = secs(900);
/// An order that is over its agreed size is cancelled if it cannot be amended this soon.
const OVERFILL_TTL: Duration = secs(1);

/// An order at the venue that no place of this journal's has made.
pub struct Found {
    pub owner: Name,
    pub place: Placement,
    pub market: MarketId,
    /// The request that its client id names. `None` if it is not this gateway's.
    pub wire: Option<WireId>,
    /// It left then or later.
    pub sent: Time,
    /// Whether what it has filled so far is its owner's, and has yet to be booked.
    pub owns_fills: bool,
}

pub(super) fn adopted(key: OrderKey, found: Found, report: &Report) -> Order {
    let Found { owner, place, market, wire, sent, owns_fills } = found;
    // Of the gateway's own stops, only those that guard a position outlast the loss of their records.
    let clearance = if place.is_conditional() && wire.is_some() { Clearance::GUARD } else { Clearance::default() };
    let state = State::Working(Working { ack: Ack::Open, ..Working::default() });
    let mut order = Order { clearance, ..Order::new(owner, place, market, report.price, state) };
    let mut known = VenueOrder::new(wire.unwrap_or(key), sent, Some(report.venue_id.clone()));
    if let Some(filled) = report.filled.filter(|filled| !owns_fills && !filled.is_zero()) {
        known.executed = filled;
        known.executed_price = report.avg_price;
        order.adjustments.adopted_ms = report.updated_ms;
    }
    order.venue_orders.push(known);
    order
}

/// The amend joins one that the owner has queued, which must not wait longer than it asked.
pub(super) fn resize(order: &mut Order, now: Time, qty: Decimal) {
    let asked = order.terms(Stage::Queued).qty;
    let deadline = order.deadline().unwrap_or(now + TRIM_TTL);
    if qty < asked && !order.is_protective() {
        note_cut(order, asked);
    }
    order.clearance.is_blocked &= order.is_queued();
    transitions::amend(order, QueuedAmend { qty: Some(qty), ..QueuedAmend::until(deadline) });
}

/// The order is for less than was `asked`. A stop gets that back as its position grows.
pub(super) fn note_cut(order: &mut Order, asked: Decimal) {
    if order.place.trigger_price.is_some() {
        order.adjustments.grows_to = order.adjustments.grows_to.max(Some(asked));
    }
}

pub(super) fn trim_overfill(order: &mut Order, now: Time) {
    let agreed = order.adjustments.agreed_qty.filter(|agreed| *agreed > order.filled());
    if std::mem::replace(&mut order.is_trim_tried, true) || agreed.is_none() {
        return transitions::cancel(order, now, Reason::OVERFILLED);
    }
    let deadline = order.deadline().unwrap_or(Time::NEVER).min(now + OVERFILL_TTL);
    order.clearance.is_blocked = false;
    transitions::amend(order, QueuedAmend { qty: agreed, ..QueuedAmend::until(deadline) });
}

/// Both are open on the same terms, and have no fills.
pub(super) fn swap(table: &mut Table, now: Time, keys: [OrderKey; 2]) {
    let Some([order, stand_in]) = table.change_both(keys) else { return };
    std::mem::swap(&mut order.venue_orders, &mut stand_in.venue_orders);
    std::mem::swap(&mut order.wires, &mut stand_in.wires);
    std::mem::swap(&mut order.adjustments.is_unflagged, &mut stand_in.adjustments.is_unflagged);
    if let (Some(first), Some(second)) = (order.working_mut(), stand_in.working_mut()) {
        std::mem::swap(&mut first.updated_ms, &mut second.updated_ms);
        first.lost_amend = None;
    }
    // Its owner hears of the new id.
    order.shown = None;
    transitions::cancel(stand_in, now, Reason::REPLACED);
    for key in keys {
        table.reindex(key);
    }
}

/// The order ends for its owner, and goes on under `new_key` as another's `place`.
pub(super) fn hand_over(table: &mut Table, now: Time, [key, new_key]: [OrderKey; 2], owner: &Name, place: Placement) {
    let Some(old) = table.change(key) else { return };
    let terms = old.terms(Stage::Confirmed);
    let average = old.average();
    let ended = State::Ended { at: now, end: End::Cancelled { reason: Reason::MOVED, fills_pending: false } };
    let mut state = std::mem::replace(&mut old.state, ended);
    if let State::Working(working) = &mut state {
        working.intent = Intent::Rest;
    }
    let new = Order {
        size: old.size,
        trigger: old.trigger,
        triggered: old.triggered,
        parent: old.parent.clone(),
        venue_orders: std::mem::take(&mut old.venue_orders),
        wires: std::mem::take(&mut old.wires),
        carried: std::mem::replace(&mut old.carried, average),
        clearance: old.clearance,
        adjustments: old.adjustments,
        taken: old.taken,
        ..Order::new(owner.clone(), place, old.market, old.price, state)
    };
    old.size = terms.qty - average.qty;
    old.attached_listed = true;
    table.insert(new_key, new);
    table.reindex(new_key);
}
