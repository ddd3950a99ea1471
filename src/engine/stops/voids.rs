//! Places again a stop or a reduce-only order that the venue has ended while its owner still has the position.
//!
//! The venue ends such orders whenever the account is flat, be it only for a moment, as when a neighbour's two exits have
//! both filled. A void is kept, in the journal too, until the venue has taken the order that makes up for it.

use std::time::Duration;

use super::{Action, RETRY, Review, View, pause_after};
use crate::base::time::{Time, secs};
use crate::engine::orders::{Change, Order, RESTORED, Stage, UNOWNED};
use crate::engine::positions::{Entry, Positions, along};
use crate::engine::recovery::Voided;
use crate::protocol::{Decimal, Name, OrderState, Place, to_step};
use crate::venue::{Leg, MarketId, Venue};

/// How long it waits for the venue to confirm the position, whose end may only be unheard of.
const CONFIRMATION_WAIT: Duration = secs(3);
const TTL: Duration = secs(30);
/// For a limit order, which a halt or its owner's absence would have cancelled too. A stop is never given up.
const MOST_TRIES: u32 = 3;

#[derive(Default)]
pub(super) struct Voids(Vec<Void>);

struct Void {
    voided: Voided,
    leg: Leg,
    since: Time,
    tries: u32,
    not_before: Time,
}

fn is_restored(order: &Order) -> bool {
    order.is_stand_in() && order.place().client_order_id.starts_with(RESTORED)
}

fn is_void(positions: &Positions, order: &Order, change: &Change) -> bool {
    let place = order.place();
    let is_ended_by_venue = change.before.live && !change.before.cancelling && order.has_found_no_position();
    is_ended_by_venue
        && (place.only_closes() && !place.is_immediate() && !place.is_trailing())
        && (*order.strategy() != UNOWNED && !order.is_copy())
        && positions.closable(order.strategy(), order.leg(), place.side) > Decimal::ZERO
}

/// What a stop does once it has triggered.
fn carried_out(stop: Place) -> Place {
    Place {
        trigger_price: None,
        trigger_direction: None,
        trigger_by: None,
        close_on_trigger: false,
        protective: false,
        ..stop
    }
}

fn remainder(order: &Order) -> Voided {
    let terms = order.terms(Stage::Confirmed);
    let (price, qty, trigger_price) = (terms.price, order.left(), terms.trigger);
    let place = Place { price, qty, trigger_price, ttl_ms: None, native: None, ..order.place().clone() };
    Voided {
        owner: order.strategy().clone(),
        is_stop: place.is_conditional(),
        place: if order.has_triggered() { carried_out(place) } else { place },
    }
}

impl Voids {
    pub fn has_any(&self, market: MarketId) -> bool {
        self.0.iter().any(|void| void.leg.market == market)
    }

    pub fn add(&mut self, now: Time, leg: Leg, voided: Voided) {
        self.0.push(Void { voided, leg, since: now, tries: 0, not_before: now });
    }

    pub fn voided(&self) -> Vec<Voided> {
        self.0.iter().map(|void| void.voided.clone()).collect()
    }

    pub fn hand_over(&mut self, leg: Leg, from: &Name, to: &Name) {
        for void in self.0.iter_mut().filter(|void| (void.leg, &void.voided.owner) == (leg, from)) {
            void.voided.owner = to.clone();
        }
    }

    /// Returns whether the order is to be placed again.
    pub fn on_change(&mut self, view: View<'_>, change: &Change) -> bool {
        let (now, order) = (view.now, &view.orders[change.key]);
        self.0.retain_mut(|void| !void.is_made_up_by(order) || void.follow(now, view.venue, order, change));
        let is_void = is_void(view.stakes.positions, order, change);
        if is_void {
            self.add(now, order.leg(), remainder(order));
        }
        is_void
    }

    pub fn on_entry(&mut self, entry: &Entry) {
        let is_left = |void: &Void| along(void.voided.place.side, -entry.holding.qty) > Decimal::ZERO;
        self.0.retain(|void| (&void.voided.owner, void.leg) != (&entry.owner, entry.leg) || is_left(void));
    }

    pub fn review(&mut self, review: &mut Review<'_>, market: MarketId) {
        self.0.retain_mut(|void| void.leg.market != market || void.review(review));
    }
}

impl Void {
    fn is_made_up_by(&self, order: &Order) -> bool {
        let Voided { owner, place, .. } = &self.voided;
        is_restored(order) && order.strategy() == owner && order.parent() == Some(&place.client_order_id)
    }

    /// The order that is to make up for it has changed. Returns whether anything is left to do.
    fn follow(&mut self, now: Time, venue: &dyn Venue, order: &Order, change: &Change) -> bool {
        if change.refusal.as_ref().is_some_and(|(_, error)| venue.blames_trigger(error)) {
            self.voided.place = carried_out(self.voided.place.clone());
            self.not_before = now;
        }
        let is_taken = matches!(order.state(), OrderState::Open | OrderState::Filled) || !order.filled().is_zero();
        let is_cancelled = order.is_cancelling() || order.state() == OrderState::Cancelled;
        // A close that has found nothing to trade with is still owed.
        !(is_taken || (is_cancelled && !order.place().is_immediate()))
    }

    /// How much of the position the order may close, beside those that have taken its place meanwhile.
    fn room(&self, review: &Review<'_>) -> Decimal {
        let (positions, Voided { owner, place, .. }) = (review.view.stakes.positions, &self.voided);
        let is_alike = |other: &Order| {
            let theirs = other.place();
            (other.strategy(), other.leg(), theirs.side) == (owner, self.leg, place.side)
                && (theirs.is_conditional(), theirs.trigger_direction)
                    == (place.is_conditional(), place.trigger_direction)
                && !(place.is_immediate() || other.is_cancelling())
        };
        // Two stops may each have been for the whole position, unless they say that they are protective.
        let has_taken_its_place = |other: &Order| is_alike(other) && (place.protective || !is_restored(other));
        let others = review.tied.iter().filter(|(_, other)| has_taken_its_place(other));
        let room =
            positions.closable(owner, self.leg, place.side) - others.map(|(_, other)| other.left()).sum::<Decimal>();
        to_step(room.max(Decimal::ZERO), positions.contracts()[self.leg.market].lot, false)
    }

    /// Returns whether anything is left to do.
    fn review(&mut self, review: &mut Review<'_>) -> bool {
        let (now, facts, Voided { owner, place, is_stop }) = (review.view.now, review.facts, &self.voided);
        let is_confirmed = review.view.stakes.positions.is_confirmed(self.leg) || now >= self.since + CONFIRMATION_WAIT;
        // Whether an order of the owner's has taken its place is open until the venue has answered for that.
        let is_unanswered = |order: &Order| order.strategy() == owner && order.state() != OrderState::Open;
        let must_wait = review.tied.iter().any(|(_, order)| self.is_made_up_by(order))
            || !(is_confirmed && facts.are_fills_read && facts.takes_exits && (facts.may_act_for)(owner));
        let qty = place.qty.min(self.room(review));
        if must_wait || (qty.is_zero() && review.tied.iter().any(|(_, order)| is_unanswered(order))) {
            review.look_again(now + RETRY);
            return true;
        }
        if qty.is_zero() || (!is_stop && self.tries == MOST_TRIES) {
            return false;
        }
        if now >= self.not_before {
            self.tries += 1;
            self.not_before = now + pause_after(self.tries);
            review.actions.push(Action::Place {
                owner: owner.clone(),
                place: Box::new(Place { client_order_id: RESTORED.into(), qty, ..place.clone() }),
                parent: Some(place.client_order_id.clone()),
                clearance: None,
                ttl: TTL,
            });
        }
        review.look_again(self.not_before);
        true
    }
}
