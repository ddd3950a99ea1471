//! Takes the venue's reduce-only flag off the orders that a neighbour's opposite position would void, and puts it back
//! once there is no such neighbour.
//!
//! No amend can do that. So a stand-in is placed, and once the venue has taken it, the two exchange
//! their orders at the venue. The owner's order then has a new venue id and is otherwise the same.

use std::time::Duration;

use ordergate_base::prefixes::STAND_IN;
use ordergate_base::time::secs;
use ordergate_protocol::{Decimal, Name, OrderState, Place, Side};
use ordergate_venue::Leg;

use super::sizing::room_for_closes;
use super::{Action, RETRY, Review, Tied};
use crate::orders::{Clearance, Order, OrderKey, Orders, Reason, Stage, UNOWNED};
use crate::positions::along;
use crate::risk::Stakes;

const TTL: Duration = secs(5);

/// Whether somebody else has the opposite position to the one that the strategy's order on `side` closes, or has orders
/// out for one. The account then holds less than the strategy does.
pub(super) fn is_opposed(stakes: Stakes<'_>, strategy: &Name, leg: Leg, side: Side) -> bool {
    let unowned = || along(side, stakes.positions.holding(&UNOWNED, leg).qty);
    let by_unowned = *strategy != UNOWNED && unowned() > Decimal::ZERO;
    leg.is_net() && (by_unowned || stakes.neighbours(strategy, leg).any(|(_, stake)| stake.may_hold(side)))
}

/// Whether a stand-in can take the order's place unnoticed. It cannot for a bot on the native API, which knows its order
/// by the venue's id, nor for an attached or a trailing stop, which the venue ties to the position.
fn is_replaceable(order: &Order) -> bool {
    let place = order.place();
    let is_plain = place.native.is_none() && order.parent().is_none() && !order.closes_all() && !place.is_immediate();
    is_plain && order.filled().is_zero() && !order.has_triggered() && *order.strategy() != UNOWNED
}

/// Whether the order is replaceable, and the venue has not just refused a stand-in for it.
pub(super) fn can_unflag(orders: &Orders, key: OrderKey) -> bool {
    let order = &orders[key];
    let latest = orders.children_of(order).pop().map(|key| orders[key].state());
    is_replaceable(order) && !matches!(latest, Some(OrderState::Rejected | OrderState::Expired))
}

/// The venue holds it on the terms that we know.
fn is_at_rest(order: &Order) -> bool {
    order.state() == OrderState::Open && !order.is_in_doubt()
}

/// `own` are one strategy's stops and reduce-only orders on one leg.
pub(super) fn review(review: &mut Review<'_>, own: &Tied<'_>) {
    let is_being_changed = |review: &Review<'_>, key: OrderKey| {
        review
            .actions
            .iter()
            .any(|action| matches!(action, Action::Cancel(of, _) | Action::Resize(of, _) if *of == key))
    };
    for (key, order) in own.iter().filter(|(_, order)| !order.is_cancelling()) {
        if is_being_changed(review, *key) {
            continue;
        }
        if order.is_copy() {
            review_stand_in(review, own, *key);
        } else if is_replaceable(order) && has_wrong_flag(review, order) {
            place_stand_in(review, *key);
        }
    }
}

/// Whether the flag has to come off, or can go back on. It goes back because it alone keeps a stop from opening a
/// position if somebody closes by hand while the gateway is down.
fn has_wrong_flag(review: &Review<'_>, order: &Order) -> bool {
    let strategy = order.strategy();
    let leg = order.leg();
    let side = order.place().side;
    let is_opposed = is_opposed(review.view.stakes, strategy, leg, side);
    if order.is_unflagged() {
        !is_opposed && !review.sides.is_taken_by_other_than(strategy, leg, side)
    } else {
        is_opposed && order.is_flagged()
    }
}

fn place_stand_in(review: &mut Review<'_>, key: OrderKey) {
    let view = review.view;
    let order = &review.view.orders[key];
    let strategy = order.strategy();
    let leg = order.leg();
    let side = order.place().side;
    let terms = order.terms(Stage::Confirmed);
    let is_due = view.orders.stand_ins(key).is_empty()
        && is_at_rest(order)
        && order.queued_amend().is_none()
        && terms.qty <= room_for_closes(view.stakes, strategy, leg, side);
    if !is_due {
        return;
    }
    if !review.facts.takes_entries {
        review.look_again(view.now + RETRY);
        return;
    }
    // Tries are counted by size. The minus keeps these apart from the tries to resize the same order.
    if !review.may_try(key, -terms.qty) {
        return;
    }
    let place = Place {
        client_order_id: STAND_IN.into(),
        price: terms.price,
        qty: terms.qty,
        trigger_price: terms.trigger,
        ttl_ms: None,
        ..Place::clone(order.place())
    };
    review.actions.push(Action::Place {
        owner: strategy.clone(),
        place: Box::new(place.into()),
        parent: Some(order.place().client_order_id.clone()),
        clearance: Some(Clearance { is_unflagged: !order.is_unflagged(), is_blocked: false, ..order.clearance() }),
        ttl: TTL,
    });
}

/// Swaps a stand-in with its order once both rest at the venue. Cancels it if either has changed meanwhile.
fn review_stand_in(review: &mut Review<'_>, own: &Tied<'_>, stand_in: OrderKey) {
    let new = &review.view.orders[stand_in];
    let parent = own.iter().find(|(_, order)| new.parent() == Some(&order.place().client_order_id));
    let can_stand_in_for = |old: &Order| {
        let is_untouched =
            new.filled().is_zero() && !new.has_triggered() && is_replaceable(old) && !old.is_cancelling();
        let is_wanted =
            new.clearance().is_unflagged != old.is_unflagged() && (old.is_flagged() || has_wrong_flag(review, old));
        is_untouched && is_wanted && old.terms(Stage::Confirmed) == new.terms(Stage::Queued)
    };
    match parent {
        Some((key, old))
            if can_stand_in_for(old) && is_at_rest(old) && is_at_rest(new) && new.queued_amend().is_none() =>
        {
            review.actions.push(Action::Swap { key: *key, stand_in });
        }
        Some((_, old)) if can_stand_in_for(old) => review.look_again(review.view.now + RETRY),
        // The venue has ended the old one first, or that has triggered, and this is what still closes the position.
        _ if new.has_triggered() => {}
        _ => review.actions.push(Action::Cancel(stand_in, Reason::REPLACED)),
    }
}
