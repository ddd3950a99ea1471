//! Keeps stops and reduce-only orders at the size of what they close. A larger one would take a neighbour's position, or
//! open one with nobody there to see it.

use std::time::Duration;

use ordergate_base::prefixes::SMALLER_STOP;
use ordergate_base::time::secs;
use ordergate_protocol::{Decimal, Name, OrderState, Place, Side, TriggerDirection, to_step};
use ordergate_venue::{Cover, Leg, Placement};

use super::unflagging::is_opposed;
use super::{Action, RETRY, Review, Tied};
use crate::orders::{Clearance, Order, OrderKey, Reason, Stage, UNOWNED};
use crate::risk::Stakes;

/// How long the smaller replacement of a stop may wait in the queue: long enough to outlast a ban.
const PATIENCE: Duration = secs(900);

/// How much of a position the strategy's protective stops may close. A stop without an owner may have been
/// anybody's, so it may close all that the account holds.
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

/// Whether the gateway has to keep a reduce-only order within [`room_for_closes`]. For a strategy that is alone on the
/// leg, the venue's own flag does that.
pub(super) fn is_held_here(stakes: Stakes<'_>, strategy: &Name, leg: Leg, side: Side, is_unflagged: bool) -> bool {
    let is_shared = || stakes.neighbours(strategy, leg).any(|(_, stake)| stake.may_hold(side.opposite()));
    !stakes.positions.is_unsure() && (is_unflagged || is_shared() || is_opposed(stakes, strategy, leg, side))
}

/// One value for buys and one for sells.
#[derive(Default)]
struct BySide<T> {
    buy: T,
    sell: T,
}

impl<T> BySide<T> {
    fn of(&mut self, side: Side) -> &mut T {
        match side {
            Side::Buy => &mut self.buy,
            Side::Sell => &mut self.sell,
        }
    }
}

#[derive(Default)]
struct ByDirection {
    rise: Decimal,
    fall: Decimal,
    unstated: Decimal,
}

/// How much of a position stops guard already. A stop-loss and a take-profit may each cover all of it, so stops are
/// added up only with those on the same side that trigger in the same direction.
#[derive(Default)]
struct Guarded(BySide<ByDirection>);

impl Guarded {
    fn by_stops_like(&mut self, stop: &Place) -> &mut Decimal {
        let on_side = self.0.of(stop.side);
        match stop.trigger_direction {
            Some(TriggerDirection::Rise) => &mut on_side.rise,
            Some(TriggerDirection::Fall) => &mut on_side.fall,
            None => &mut on_side.unstated,
        }
    }
}

/// `own` are one strategy's stops and reduce-only orders on one leg.
pub(super) fn review(review: &mut Review<'_>, own: &Tied<'_>) {
    retire_replaced(review, own);
    let is_staying = |order: &Order| !order.is_cancelling() && !order.left().is_zero();
    let staying: Vec<_> = own.iter().copied().filter(|(_, order)| is_staying(order)).collect();
    let mut guards = Vec::new();
    let mut closes = Vec::new();
    for &(key, order) in &staying {
        if order.covers() == Some(Cover::Whole) {
            size_whole(review, &staying, key);
        } else if order.is_protective() || order.closes_all() {
            guards.push((key, order));
        } else {
            closes.push((key, order));
        }
    }
    size_guards(review, guards);
    size_closes(review, &closes);
}

/// Sizes a stop that is for its strategy's whole position, less what newer attached stops close at the same trigger.
///
/// It keeps one lot even if they close everything, since nothing would bring it back once it was cancelled.
fn size_whole(review: &mut Review<'_>, own: &Tied<'_>, key: OrderKey) {
    let stakes = review.view.stakes;
    let stop = &review.view.orders[key];
    let share = room_for_closes(stakes, stop.strategy(), stop.leg(), stop.place().side);
    if share.is_zero() {
        review.actions.push(Action::Cancel(key, Reason::POSITION_CLOSED));
        return;
    }
    let triggers_with_it = |other: &Order| {
        other.place().side == stop.place().side
            && other.place().trigger_direction == stop.place().trigger_direction
            && other.terms(Stage::Queued).trigger == stop.terms(Stage::Queued).trigger
    };
    let closed_by_newer: Decimal = own
        .iter()
        .filter(|(other_key, other)| *other_key > key && other.is_attached() && triggers_with_it(other))
        .map(|(_, other)| other.left())
        .sum();
    let lot = stakes.positions.contracts()[stop.market()].lot;
    let smallest = lot.unwrap_or(share);
    let wanted = to_step(share - closed_by_newer, lot, false).max(smallest);
    if wanted != stop.left() && stop.is_working() && !stop.has_triggered() && !stop.is_missing() {
        resize(review, key, wanted);
    }
}

/// The other one of a pair of attached stops. It may have ended.
fn sibling<'a>(review: &Review<'a>, order: &Order) -> Option<&'a Order> {
    let orders = review.view.orders;
    if !order.is_attached() {
        return None;
    }
    let parent = orders.parent_of(order)?;
    let children = orders.children_of(parent).into_iter().map(|key| &orders[key]);
    let others = children.filter(|other| other.place().trigger_direction != order.place().trigger_direction);
    others.max_by_key(|other| other.has_triggered())
}

/// Whether the venue has made this attached stop for a fill that has yet to be reported: its entry's stops then add up
/// to more than the entry is known to have filled.
fn awaits_fill(review: &Review<'_>, stop: &Order) -> bool {
    let orders = review.view.orders;
    let Some(entry) = orders.parent_of(stop) else { return false };
    if !entry.is_working() || !entry.place().has_attached() {
        return false;
    }
    let attached = orders.children_of(entry).into_iter().map(|key| orders[key].place());
    let same_direction = attached.filter(|other| other.trigger_direction == stop.place().trigger_direction);
    same_direction.map(|other| other.qty).sum::<Decimal>() > entry.filled()
}

/// It is a reduce-only stop whose entry is being cancelled, and may yet turn out to have filled.
fn awaits_cancel(review: &Review<'_>, stop: &Order) -> bool {
    let place = stop.place();
    let own = review.view.stakes.of(stop.strategy(), stop.leg());
    place.only_closes() && !place.protective && !own.open(place.side.opposite()).cancelling().is_zero()
}

/// Shares the position among the protective stops. Those that come last are trimmed when it is too small for all.
fn size_guards(review: &mut Review<'_>, mut stops: Vec<(OrderKey, &Order)>) {
    let stakes = review.view.stakes;
    let orders = review.view.orders;
    stops.retain(|(_, stop)| !awaits_fill(review, stop) && !awaits_cancel(review, stop));
    stops.sort_by_cached_key(|(key, stop)| {
        let is_waiting = !stop.has_triggered();
        // Pairs come before single stops, so that both of a pair fare alike: the venue cancels the two together.
        let is_single = sibling(review, stop).is_none();
        // One that the venue has yet to confirm may never be there, so no other is given up for it.
        let is_unconfirmed = stop.venue_id().is_none();
        (is_waiting, is_single, is_unconfirmed, *key)
    });
    let mut guarded = Guarded::default();
    // Stops without an owner get only what the strategies' stops leave unguarded.
    if stops.first().is_some_and(|(_, stop)| *stop.strategy() == UNOWNED) {
        let is_owned_guard =
            |order: &Order| *order.strategy() != UNOWNED && order.is_protective() && order.state() == OrderState::Open;
        for (_, order) in review.tied.iter().filter(|(_, order)| is_owned_guard(order)) {
            *guarded.by_stops_like(order.place()) += order.left();
        }
    }
    let room = |stop: &Order| room_for_stops(stakes, stop.strategy(), stop.leg(), stop.place().side);
    let mut untrimmed = Vec::new();
    for (key, stop) in stops {
        // A stop that the venue is about to end, or may have ended, must take no other's room.
        let is_going = stop.is_missing()
            || sibling(review, stop).is_some_and(Order::has_triggered)
            || !orders.stand_ins(key).is_empty();
        if room(stop).is_zero() {
            review.actions.push(Action::Cancel(key, Reason::POSITION_CLOSED));
        } else if !is_going && !stop.closes_all() {
            let taken = guarded.by_stops_like(stop.place());
            let keep = stop.left().min(room(stop) - *taken).max(Decimal::ZERO);
            *taken += keep;
            if keep < stop.left() {
                trim(review, key, keep);
            } else {
                untrimmed.push((key, stop));
            }
        }
    }
    // What is still unguarded goes to stops that were trimmed earlier.
    for (key, stop) in untrimmed {
        let taken = guarded.by_stops_like(stop.place());
        *taken += grow(review, key, room(stop) - *taken);
    }
}

/// Sizes the reduce-only orders that are not protective. Each conditional one may be as large as the strategy's
/// position. The resting ones have to fit into it together.
fn size_closes(review: &mut Review<'_>, own: &Tied<'_>) {
    let stakes = review.view.stakes;
    let orders = review.view.orders;
    let mut resting = BySide::<Decimal>::default();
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
            // The venue keeps it within the position, so it may have the size that its owner asked for.
            grow(review, *key, Decimal::MAX);
            continue;
        }
        let share = room_for_closes(stakes, strategy, leg, place.side);
        let room = if place.is_conditional() { share } else { share - *resting.of(place.side) };
        let keep = order.left().min(room).max(Decimal::ZERO);
        if !place.is_conditional() {
            *resting.of(place.side) += keep;
        }
        if share.is_zero() {
            // A stop that was placed ahead of its entry stays as it is, since the entry may fill at any moment.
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

/// Enlarges an order that was trimmed, by at most `room` and up to the size that its owner asked for. Returns by how much.
fn grow(review: &mut Review<'_>, key: OrderKey, room: Decimal) -> Decimal {
    let order = &review.view.orders[key];
    if order.has_triggered() {
        return Decimal::ZERO;
    }
    let Some(asked) = order.grows_to() else { return Decimal::ZERO };
    let lot = review.view.stakes.positions.contracts()[order.market()].lot;
    let trimmed_off = asked - order.filled() - order.left();
    let more = to_step(trimmed_off.min(room), lot, false);
    if more <= Decimal::ZERO {
        return Decimal::ZERO;
    }
    resize(review, key, order.left() + more);
    more
}

/// Cuts the order down to `keep`. If the venue does not take that size, cancels it if more than half of it is too much.
fn trim(review: &mut Review<'_>, key: OrderKey, keep: Decimal) {
    let order = &review.view.orders[key];
    let lot = review.view.stakes.positions.contracts()[order.market()].lot;
    let keep = to_step(keep, lot, false);
    if keep.is_zero() {
        review.actions.push(Action::Cancel(key, Reason::POSITION_REDUCED));
        return;
    }
    let excess = order.left() - keep;
    let can_resize = resize(review, key, keep);
    if !can_resize && excess > keep {
        review.actions.push(Action::Cancel(key, Reason::POSITION_REDUCED));
    }
}

/// Changes the order so that `left` of it may still fill, now or at a later review. Returns `false` only if the venue's
/// rules do not allow that size.
fn resize(review: &mut Review<'_>, key: OrderKey, left: Decimal) -> bool {
    let view = review.view;
    let facts = review.facts;
    let order = &view.orders[key];
    let profile = view.venue.profile();
    let can_amend = order.is_queued() || profile.amend_conditional;
    let qty = if can_amend { order.filled() + left } else { left };
    let passes = |qty| view.venue.check(order.market(), order.place(), &mut order.price(), qty, view.now).is_ok();
    let is_refused = !passes(qty);
    // If the present size is refused too, the cause is not the size but something passing, such as a price band.
    if facts.takes_exits && is_refused && passes(order.terms(Stage::Queued).qty) {
        return false;
    }
    let cannot_replace_yet = !can_amend && (is_refused || order.is_in_doubt());
    if !facts.takes_exits || cannot_replace_yet {
        review.look_again(view.now + RETRY);
    } else if order.queued_amend().is_some() || review.may_try(key, qty) {
        // If the owner has an amend queued, the new size goes with that, even during the pause after a failed try.
        review.actions.push(if can_amend { Action::Resize(key, qty) } else { smaller_stop(order, qty) });
    }
    true
}

/// Places a smaller copy of a stop, for a venue that cannot amend one.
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

/// Cancels each stop whose smaller copy the venue has accepted. It stays until then, so that
/// a refusal leaves no position unguarded.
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
