//! What a complete listing of the venue's open orders, or of its fills, shows about the orders that it lacks.

use ordergate_base::time::Time;

use super::OrderKey;
use super::order::Order;
use super::state::{ANSWER_WAIT, End, State};
use super::table::Table;

/// A listing may lag and is no snapshot, so an order that it lacks is only looked up.
pub(super) fn on_absent(table: &mut Table, key: OrderKey, now: Time, started: Time) {
    let sent = table.get(key).and_then(|order| order.venue_orders.last()).map_or(now, |last| last.sent);
    if sent < started
        && let Some(working) = table.change(key).and_then(Order::working_mut)
    {
        working.look_up_by(now.max(sent + ANSWER_WAIT));
    }
}

/// A listing that began well after an entry had ended has shown the stops that the venue made for it.
pub(super) fn on_attached_listed(order: &mut Order, now: Time, started: Time) {
    if let State::Ended { at, .. } = &mut order.state
        && *at + ANSWER_WAIT < started
    {
        // It lingers anew, for the fills that are read after the listing.
        order.attached_listed = true;
        *at = now;
    }
}

pub(super) fn on_fills_read(order: &mut Order, started: Time, give_up: bool) {
    if let State::Ended { at, end: End::Cancelled { fills_pending, .. } } = &mut order.state
        && *at < started
    {
        *fills_pending = false;
    }
    if give_up {
        order.venue_orders.iter_mut().for_each(|known| known.executed = known.filled());
    }
}
