//! Orders that the venue makes from ours: take-profits, stop-losses and trailing stops. None bears a client id.

use ordergate_base::prefixes::{ATTACHED_STOP_LOSS, ATTACHED_TAKE_PROFIT};
use ordergate_protocol::{Place, TriggerDirection};
use ordergate_records::format::VenueOrder;
use ordergate_venue::{MadeFrom, Report};

use crate::orders::OrderKey;
use crate::orders::order::Order;
use crate::orders::state::{Ack, State, Working};
use crate::orders::table::Table;
use crate::orders::terms::Clearance;

/// The order that a report shows, if the venue has made it for the `take_profit` or `stop_loss` of one that is held.
pub(super) fn child(table: &Table, key: OrderKey, report: &Report) -> Option<Order> {
    let (parent, takes_profit) = match report.made_from.as_ref()? {
        MadeFrom::TakeProfit(parent) => (parent, true),
        MadeFrom::StopLoss(parent) => (parent, false),
        MadeFrom::TrailingStop => return None,
    };
    let parent = table.get(table.by_ref(parent)?)?;
    let entry = &parent.place;
    let side = report.side.filter(|side| *side != parent.place.side)?;
    let (prefix, asked) =
        if takes_profit { (ATTACHED_TAKE_PROFIT, entry.take_profit?) } else { (ATTACHED_STOP_LOSS, entry.stop_loss?) };
    let id = format!("{prefix}{}", report.venue_id).into();
    if report.market != Some(parent.market) || table.by_client_id(&parent.strategy, &id).is_some() {
        return None;
    }
    let direction = if takes_profit { TriggerDirection::at_a_profit(side) } else { TriggerDirection::at_a_loss(side) };
    let place = Place {
        reduce_only: true,
        // The venue cancels the two of a pair together, so the take-profit has to stay as well.
        protective: true,
        trigger_price: Some(report.trigger.unwrap_or(asked)),
        trigger_direction: Some(direction),
        trigger_by: entry.trigger_by,
        position_index: entry.position_index,
        ..Place::market(&entry.account, &entry.market, &id, side, report.size?)
    };
    made_for(parent, key, place, report)
}

fn made_for(parent: &Order, key: OrderKey, place: Place, report: &Report) -> Option<Order> {
    let state = State::Working(Working { ack: Ack::Open, ..Working::default() });
    let mut order = Order {
        parent: Some(parent.place.client_order_id.clone()),
        clearance: Clearance::GUARD,
        taken: parent.taken,
        ..Order::new(parent.strategy.clone(), place.into(), parent.market, None, state)
    };
    // It may have traded at any time since its parent left.
    order.venue_orders.push(VenueOrder::new(key, parent.first_sent()?, Some(report.venue_id.clone())));
    Some(order)
}

/// Our trailing stop that has no id yet, on the leg that the report concerns.
pub(super) fn trailing_stop(table: &Table, report: &Report) -> Option<OrderKey> {
    if report.made_from != Some(MadeFrom::TrailingStop) {
        return None;
    }
    let mut found = None;
    table.each(None, |key, order| {
        let is_alike = report.market == Some(order.market) && order.leg().kind == report.leg;
        if is_alike && awaits_trailing_id(order) {
            found = Some(key);
        }
    });
    found
}

/// The order that a report shows, if the position changed sides while `asked` was on its way. The venue then sets the
/// stop on the new position, which nobody has asked for.
pub(super) fn reversed(asked: &Order, key: OrderKey, report: &Report) -> Option<Order> {
    let side = report.side.filter(|side| *side != asked.place.side)?;
    let client_order_id = format!("trailing_stop-{}", report.venue_id).into();
    let place = Place { client_order_id, side, qty: report.size?, protective: false, ..Place::clone(&asked.place) };
    made_for(asked, key, place, report)
}

/// Whether a stop that we have not heard of may yet turn out to be the venue's for this order.
pub(super) fn may_have_unseen(order: &Order) -> bool {
    order.place.has_attached() || awaits_trailing_id(order)
}

fn awaits_trailing_id(order: &Order) -> bool {
    order.place.is_trailing() && order.is_working() && order.venue_id().is_none()
}
