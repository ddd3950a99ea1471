//! Between an order and its record in the journal.

use std::borrow::Cow;

use ordergate_base::time::Time;
use ordergate_protocol::{Error, ErrorCode, Name, OrderState};
use ordergate_records::format::{Adjustments, Phase, StoredOrder};
use ordergate_venue::MarketId;

use super::average::Average;
use super::order::Order;
use super::reason::Reason;
use super::state::{ANSWER_WAIT, Ack, Amending, Cancel, End, Intent, State, Working};
use super::terms::{Clearance, Stage};

pub(super) fn store(order: &Order) -> StoredOrder<'_> {
    let working = order.working();
    StoredOrder {
        place: Cow::Borrowed(&order.place),
        phase: match &order.state {
            State::Queued { .. } => Phase::Queued,
            State::Working(Working { ack: Ack::Open, .. }) => Phase::Open,
            State::Working(_) => Phase::Sent,
            State::Ended { .. } => Phase::Final(order.state()),
        },
        price: order.price,
        size: order.size,
        venue_orders: Cow::Borrowed(&order.venue_orders),
        carried: order.carried.qty,
        carried_price: order.carried.price,
        amending: working.and_then(|working| working.amending.get()).cloned().map(Box::new),
        lost_amend: working.and_then(|working| working.lost_amend.clone()),
        reason: order.reason().map(|reason| reason.0.clone()),
        error: order.error().cloned().map(Box::new),
        fills_pending: order.fills_pending(),
        seq: order.seq,
        shown: order.shown,
        amend_queued: order.queued_amend().is_some(),
        amended_trigger: order.trigger.filter(|trigger| Some(*trigger) != order.place.trigger_price),
        triggered: order.triggered,
        parent: order.parent.clone(),
        guards: order.clearance.guards,
        // The usual one follows from the rest, and leaves the record packed.
        adjustments: Adjustments {
            agreed_qty: order.adjustments.agreed_qty.filter(|agreed| *agreed != order.terms(Stage::Confirmed).qty),
            ..order.adjustments
        },
    }
}

/// Nothing that was queued is sent after a restart, since its deadline is unknown.
pub fn restore(stored: StoredOrder<'_>, strategy: Name, market: MarketId, now: Time) -> Order {
    let unsent =
        |what| Box::new(Error::new(ErrorCode::Expired, format!("the gateway restarted before the {what} was sent")));
    let reason = stored.reason.map(Reason);
    let ended = |end| State::Ended { at: now, end };
    let state = match stored.phase {
        Phase::Queued => ended(End::Expired(Reason::RESTART, Some(unsent("order")))),
        Phase::Final(OrderState::Filled) => ended(End::Filled),
        Phase::Final(OrderState::Rejected) => ended(End::Rejected(reason.unwrap_or(Reason::VENUE), stored.error)),
        Phase::Final(OrderState::Expired) => ended(End::Expired(reason.unwrap_or(Reason::TTL), stored.error)),
        Phase::Final(_) => {
            ended(End::Cancelled { reason: reason.unwrap_or(Reason::VENUE), fills_pending: stored.fills_pending })
        }
        Phase::Sent | Phase::Open => {
            let mut working = Working {
                ack: if stored.phase == Phase::Open { Ack::Open } else { Ack::Unknown },
                intent: reason.map_or(Intent::Rest, |reason| Intent::Cancel(Cancel::new(reason))),
                lost_amend: stored.lost_amend,
                ..Working::default()
            };
            if let Some(mut amend) = stored.amending {
                amend.sent = amend.sent.min(now);
                working.amending = Amending::Sent(amend);
            }
            if working.ack != Ack::Open || working.amending.get().is_some() {
                working.look_up_by(now + ANSWER_WAIT);
            }
            State::Working(working)
        }
    };
    let mut order = Order {
        size: stored.size,
        venue_orders: stored.venue_orders.into_owned().into(),
        carried: Average { qty: stored.carried, price: stored.carried_price },
        trigger: stored.amended_trigger.or(stored.place.trigger_price),
        triggered: stored.triggered,
        parent: stored.parent,
        clearance: if stored.guards { Clearance::GUARD } else { Clearance::default() },
        adjustments: stored.adjustments,
        seq: stored.seq,
        shown: stored.shown,
        amend_error: stored.amend_queued.then(|| unsent("amend")),
        ..Order::new(strategy, stored.place.into_owned(), market, stored.price, state)
    };
    if order.venue_orders.len() > 1 && order.adjustments.agreed_qty.is_none() {
        order.adjustments.agreed_qty = Some(order.terms(Stage::Confirmed).qty);
    }
    // The clock can go back across a reboot.
    order.venue_orders.iter_mut().for_each(|known| known.sent = known.sent.min(now));
    order
}
