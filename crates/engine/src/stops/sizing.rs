//! Keeps stops and reduce-only orders at the size of what they close. A larger one would take a neighbour's position, or
//! open one with nobody there to see it.

use std::time::Duration;

use ordergate_base::prefixes::SMALLER_STOP;
use ordergate_base::time::secs;
use ordergate_protocol::{Decimal, Name, OrderState, Place, Side, to_step};
use ordergate_venue::{Cover, Leg, Placement};

use super::unflagging::is_opposed;
use super::{Action, RETRY, Review, Tied};
use crate::orders::{Clearance, Order, OrderKey, Reason, Stage, UNOWNED};
use crate::risk::Stakes;

/// How long a smaller stop may wait. It outlasts a ban.
const PATIENCE: Duration = secs(900);

/// How much of a position the strategy's protective stops may close. One without an owner may have been anybody's.
pub(super) fn room_for_stops(stakes: Stakes<'_>, strategy: &Name, leg: Leg, side: Side) -> Decimal {
    let positions = stakes.positions;
    if *strategy == UNOWNED {
        return positions.closable_in_all(leg.market, side);
    }
    let held = |owner| positions.closable(owner, leg, side).max(Decimal::ZERO);
    if positions.is_unsure() { held(strategy) + held(&UNOWNED) } else { held(strategy) }
}

/// What `reduce_only` means: the strategy's own position, and what nobody owns.
pub(super) fn room_for_closes(stakes: Stakes<'_>, strategy: &Name, leg: Leg, side: Side) -> Decimal {
    stakes.positions.closable(strategy, leg, side).max(Decimal::ZERO) + stakes.unclaimed(strategy, leg, side)
}

/// Whether the gateway has to hold a reduce-only order to that. For a strategy that is alone on the leg, the venue does.
pub(super) fn is_held_here(stakes: Stakes<'_>, strategy: &Name, leg: Leg, side: Side, is_unflagged: bool) -> bool {
    let is_shared = || stakes.neighbours(strategy, leg).any(|(_, stake)| stake.may_hold(side.opposite()));
    !stakes.positions.is_unsure() && (is_unflagged || is_shared() || is_opposed(stakes, strategy, leg, side))
}

/// How much of a position is guarded already, by the stops' side and by the direction in which they trigger.
#[derive(Default)]
struct Taken([[Decimal; 3]; 2]);

impl Taken {
    fn like(&mut self, stop: &Place) -> &mut Decimal {
        &mut self.0[stop.side as usize][stop.trigger_direction.map_or(2, |way| way as usize)]
    }
}

/// `own` are one strategy's, on one leg.
pub(super) fn review(review: &mut Review<'_>, own: &Tied<'_>) {
    retire_replaced(review, own);
    let is_staying = |order: &Order| !order.is_cancelling() && !order.left().is_zero();
    let is_guard = |order: &Order| order.is_protective() || order.closes_all();
    let staying: Vec<_> = own.iter().copied().filter(|(_, order)| is_staying(order)).collect();
    let (wholes, sized): (Vec<_>, Vec<_>) = staying.iter().partition(|(_, order)| order.covers() == Some(Cover::Whole));
    let (guards, others): (Vec<_>, Vec<_>) = sized.into_iter().partition(|(_, order)| is_guard(order));
    wholes.into_iter().for_each(|(key, _)| size_whole(review, &staying, key));
    size_guards(review, guards);
    size_closes(review, &others);
}

/// A stop for all of its strategy's share. It leaves out only what later attached stops close at the same price, and keeps
/// a lot even then, since nothing would bring it back.
fn size_whole(review: &mut Review<'_>, own: &Tied<'_>, key: OrderKey) {
    let stakes = review.view.stakes;
    let stop = &review.view.orders[key];
    let share = room_for_closes(stakes, stop.strategy(), stop.leg(), stop.place().side);
    if share.is_zero() {
        return review.actions.push(Action::Cancel(key, Reason::POSITION_CLOSED));
    }
    let terms =
        |order: &Order| (order.place().side, order.place().trigger_direction, order.terms(Stage::Queued).trigger);
    let beside = own.iter().filter(|(other, order)| *other > key && order.is_attached() && terms(order) == terms(stop));
    let lot = stakes.positions.contracts()[stop.market()].lot;
    let left =
        to_step(share - beside.map(|(_, order)| order.left()).sum::<Decimal>(), lot, false).max(lot.unwrap_or(share));
    if left != stop.left() && stop.is_working() && !stop.has_triggered() && !stop.is_missing() {
        resize(review, key, left);
    }
}

/// The other one of a pair of attached stops. It may have ended.
fn sibling<'a>(review: &Review<'a>, order: &Order) -> Option<&'a Order> {
    let orders = review.view.orders;
    let parent = orders.parent_of(order).filter(|_| order.is_attached())?;
    let children = orders.children_of(parent).into_iter().map(|key| &orders[key]);
    let others = children.filter(|other| other.place().trigger_direction != order.place().trigger_direction);
    others.max_by_key(|other| other.has_triggered())
}

/// The venue has made the stop for a fill that has yet to be heard of.
fn awaits_fill(review: &Review<'_>, stop: &Order) -> bool {
    let orders = review.view.orders;
    let entry = orders.parent_of(stop).filter(|entry| entry.is_working() && entry.place().has_attached());
    entry.is_some_and(|entry| {
        let made = orders.children_of(entry).into_iter().map(|key| orders[key].place());
        let alike = made.filter(|made| made.trigger_direction == stop.place().trigger_direction);
        alike.map(|made| made.qty).sum::<Decimal>() > entry.filled()
    })
}

/// It is a reduce-only stop whose entry is being cancelled, and may yet turn out to have filled.
fn awaits_cancel(review: &Review<'_>, stop: &Order) -> bool {
    let place = stop.place();
    let own = review.view.stakes.of(stop.strategy(), stop.leg());
    place.only_closes() && !place.protective && !own.open(place.side.opposite()).cancelling().is_zero()
}

fn size_guards(review: &mut Review<'_>, mut stops: Vec<(OrderKey, &Order)>) {
    let stakes = review.view.stakes;
    let orders = review.view.orders;
    stops.retain(|(_, stop)| !awaits_fill(review, stop) && !awaits_cancel(review, stop));
    // Pairs come before single stops, so that both of a pair fare alike: the venue cancels the two together.
    // One that the venue has yet to confirm may never be there, so no other is given up for it.
    stops.sort_by_cached_key(|(key, stop)| {
        (!stop.has_triggered(), sibling(review, stop).is_none(), stop.venue_id().is_none(), *key)
    });
    let mut taken = Taken::default();
    if stops.first().is_some_and(|(_, stop)| *stop.strategy() == UNOWNED) {
        let is_owned_guard =
            |order: &Order| *order.strategy() != UNOWNED && order.is_protective() && order.state() == OrderState::Open;
        for (_, order) in review.tied.iter().filter(|(_, order)| is_owned_guard(order)) {
            *taken.like(order.place()) += order.left();
        }
    }
    let room = |stop: &Order| room_for_stops(stakes, stop.strategy(), stop.leg(), stop.place().side);
    let mut whole = Vec::new();
    for (key, stop) in stops {
        // A stop that the venue is about to end, or may have ended, must take no other's room.
        let is_going = stop.is_missing()
            || sibling(review, stop).is_some_and(Order::has_triggered)
            || !orders.stand_ins(key).is_empty();
        if room(stop).is_zero() {
            review.actions.push(Action::Cancel(key, Reason::POSITION_CLOSED));
        } else if !is_going && !stop.closes_all() {
            let taken = taken.like(stop.place());
            let keep = stop.left().min(room(stop) - *taken).max(Decimal::ZERO);
            *taken += keep;
            if keep < stop.left() {
                trim(review, key, keep);
            } else {
                whole.push((key, stop));
            }
        }
    }
    for (key, stop) in whole {
        let taken = taken.like(stop.place());
        *taken += grow(review, key, room(stop) - *taken);
    }
}

/// Reduce-only orders that are not protective. Each stop may cover the whole share, and those that rest do so together.
fn size_closes(review: &mut Review<'_>, own: &Tied<'_>) {
    let stakes = review.view.stakes;
    let orders = review.view.orders;
    let mut resting = [Decimal::ZERO; 2];
    for (key, order) in own {
        let strategy = order.strategy();
        let leg = order.leg();
        let place = order.place();
        // One that is queued is cut as it leaves.
        let is_out = order.is_working() && place.only_closes() && !place.is_immediate();
        if !is_out || order.is_missing() || !orders.stand_ins(*key).is_empty() {
            continue;
        }
        let ends_with_position = order.covers().is_some();
        if !ends_with_position && !is_held_here(stakes, strategy, leg, place.side, order.is_unflagged()) {
            grow(review, *key, Decimal::MAX);
            continue;
        }
        let share = room_for_closes(stakes, strategy, leg, place.side);
        let room = if place.is_conditional() { share } else { share - resting[place.side as usize] };
        let keep = order.left().min(room).max(Decimal::ZERO);
        if !place.is_conditional() {
            resting[place.side as usize] += keep;
        }
        if share.is_zero() {
            // No stop can be for nothing, and its entry may fill at any moment.
            let awaits_entry = place.is_conditional() && stakes.of(strategy, leg).is_entering(place.side);
            if ends_with_position || !awaits_entry {
                review.actions.push(Action::Cancel(*key, Reason::POSITION_CLOSED));
            }
        } else if keep < order.left() {
            trim(review, *key, keep);
        } else {
            grow(review, *key, room - keep);
        }
    }
}

/// A stop that was cut for a neighbour's sake follows its position up again. Returns by how much.
fn grow(review: &mut Review<'_>, key: OrderKey, room: Decimal) -> Decimal {
    let order = &review.view.orders[key];
    let Some(asked) = order.grows_to().filter(|_| !order.has_triggered()) else { return Decimal::ZERO };
    let lot = review.view.stakes.positions.contracts()[order.market()].lot;
    let more = to_step((asked - order.filled() - order.left()).min(room), lot, false);
    if more <= Decimal::ZERO {
        return Decimal::ZERO;
    }
    resize(review, key, order.left() + more);
    more
}

/// An order that cannot be made smaller is cancelled if more than half of it is too much.
fn trim(review: &mut Review<'_>, key: OrderKey, keep: Decimal) {
    let order = &review.view.orders[key];
    let keep = to_step(keep, review.view.stakes.positions.contracts()[order.market()].lot, false);
    let does_more_harm = order.left() - keep > keep;
    if keep.is_zero() || (!resize(review, key, keep) && does_more_harm) {
        review.actions.push(Action::Cancel(key, Reason::POSITION_REDUCED));
    }
}

/// Has `left` of the order rest, now or later. Only a size that the venue does not take is a reason to give that up.
fn resize(review: &mut Review<'_>, key: OrderKey, left: Decimal) -> bool {
    let view = review.view;
    let facts = review.facts;
    let order = &view.orders[key];
    let profile = view.venue.profile();
    let can_amend = order.is_queued() || profile.amend_conditional;
    let qty = if can_amend { order.filled() + left } else { left };
    let passes = |qty| view.venue.check(order.market(), order.place(), &mut order.price(), qty, view.now).is_ok();
    // A rule that refuses it at its present size too, as a price band may, will pass.
    let is_refused = !passes(qty);
    if facts.takes_exits && is_refused && passes(order.terms(Stage::Queued).qty) {
        return false;
    }
    if !facts.takes_exits || (!can_amend && (is_refused || order.is_in_doubt())) {
        review.look_again(view.now + RETRY);
    } else if order.queued_amend().is_some() || review.may_try(key, qty) {
        // An amend of the owner's takes the size along, even while a try that has failed is waited out.
        review.actions.push(if can_amend { Action::Resize(key, qty) } else { smaller_stop(order, qty) });
    }
    true
}

/// For a venue that cannot amend a stop.
fn smaller_stop(old: &Order, qty: Decimal) -> Action {
    let place = Place {
        client_order_id: SMALLER_STOP.into(),
        qty,
        protective: true,
        ttl_ms: None,
        ..Place::clone(old.place())
    };
    Action::Place {
        owner: old.strategy().clone(),
        place: Box::new(Placement { place, native: old.place().native.clone() }),
        parent: Some(old.place().client_order_id.clone()),
        clearance: Some(Clearance::GUARD),
        ttl: PATIENCE,
    }
}

/// The old stop stays until the venue has taken the smaller one, so that a refusal leaves no position unguarded.
fn retire_replaced(review: &mut Review<'_>, own: &Tied<'_>) {
    let orders = review.view.orders;
    if review.view.venue.profile().amend_conditional {
        return;
    }
    let is_taken = |order: &Order| order.state() == OrderState::Open || !order.filled().is_zero();
    for (key, order) in own.iter().filter(|(_, order)| order.is_protective() && order.is_working()) {
        if !order.is_cancelling() && orders.children_of(order).into_iter().any(|key| is_taken(&orders[key])) {
            review.actions.push(Action::Cancel(*key, Reason::POSITION_REDUCED));
        }
    }
}
