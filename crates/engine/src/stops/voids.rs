//! Places again a stop or a reduce-only order that the venue has ended while its owner still has the position.
//!
//! The venue ends such orders whenever the account is flat, be it only for a moment, as when a neighbour's two exits have
//! both filled. A void is kept, in the journal too, until the venue has taken the order that makes up for it.

use std::time::Duration;

use ordergate_base::prefixes::RESTORED;
use ordergate_base::time::{Time, secs};
use ordergate_protocol::{Decimal, Name, OrderState, Place, to_step};
use ordergate_venue::{Leg, MarketId, Venue};

use super::unflagging::is_opposed;
use super::{Action, RETRY, Review, View, pause_after};
use crate::checkpoint::Voided;
use crate::orders::{Change, Clearance, Order, Stage, UNOWNED};
use crate::positions::{Entry, Positions, along};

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

fn is_void(positions: &Positions, order: &Order, change: &Change) -> bool {
    let place = order.place();
    let is_ended_by_venue = change.before.live && !change.before.cancelling && order.has_found_no_position();
    is_ended_by_venue
        && (place.only_closes() && !place.is_immediate() && !order.closes_all())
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
    let price = terms.price;
    let qty = order.left();
    let trigger_price = terms.trigger;
    let place = Place { price, qty, trigger_price, ttl_ms: None, ..Place::clone(order.place()) };
    Voided {
        owner: order.strategy().clone(),
        is_stop: place.is_conditional() || order.is_protective(),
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

    pub fn call_off(&mut self, owner: Option<&Name>, is_cancelled: impl Fn(&Place) -> bool) {
        self.0.retain(|Void { voided, .. }| {
            owner.is_some_and(|owner| *owner != voided.owner) || !is_cancelled(&voided.place)
        });
    }

    /// Returns whether the venue has just voided the order.
    pub fn on_change(&mut self, view: View<'_>, change: &Change) -> bool {
        let now = view.now;
        let order = &view.orders[change.key];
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
        order.is_restored() && order.strategy() == owner && order.parent() == Some(&place.client_order_id)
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

    /// It is a stop whose trigger has been reached.
    fn is_owed_its_close(&self) -> bool {
        self.voided.is_stop && !self.voided.place.is_conditional()
    }

    /// Whether another order does the job of the one that was voided.
    fn is_replaced_by(&self, other: &Order) -> bool {
        let own = &self.voided.place;
        let theirs = other.place();
        let closes_the_same = (other.strategy(), other.leg(), theirs.side) == (&self.voided.owner, self.leg, own.side);
        let kind = |place: &Place| (place.is_conditional(), place.trigger_direction);
        if self.is_owed_its_close() || !closes_the_same || kind(own) != kind(theirs) || other.is_cancelling() {
            return false;
        }
        // Two stops may each have been for the whole position, unless they say that they are protective.
        own.protective || !other.is_restored()
    }

    /// The size that it is to be placed for.
    fn qty(&self, review: &Review<'_>) -> Decimal {
        let positions = review.view.stakes.positions;
        let Voided { owner, place, .. } = &self.voided;
        let replacements = review.tied.iter().filter(|(_, other)| self.is_replaced_by(other));
        let covered: Decimal = replacements.map(|(_, other)| other.left()).sum();
        let room = (positions.closable(owner, self.leg, place.side) - covered).clamp(Decimal::ZERO, place.qty);
        to_step(room, positions.contracts()[self.leg.market].lot, false)
    }

    fn must_wait(&self, review: &Review<'_>) -> bool {
        let view = review.view;
        let facts = review.facts;
        let is_confirmed = view.stakes.positions.is_confirmed(self.leg) || view.now >= self.since + CONFIRMATION_WAIT;
        let may_place = facts.are_fills_read && facts.takes_exits && (facts.may_act_for)(&self.voided.owner);
        // The venue may yet refuse an order that would take its place.
        let is_on_its_way = |order: &Order| {
            self.is_made_up_by(order) || (self.is_replaced_by(order) && order.state() != OrderState::Open)
        };
        !is_confirmed || !may_place || review.tied.iter().any(|(_, order)| is_on_its_way(order))
    }

    /// A stop-limit that has triggered rests, and is protective still. No check of a new order would find that.
    fn clearance(&self, review: &Review<'_>) -> Option<Clearance> {
        let Voided { owner, place, .. } = &self.voided;
        let is_unflagged = place.reduce_only && is_opposed(review.view.stakes, owner, self.leg, place.side);
        (self.is_owed_its_close() && place.rests()).then_some(Clearance { is_unflagged, ..Clearance::GUARD })
    }

    /// Returns whether anything is left to do.
    fn review(&mut self, review: &mut Review<'_>) -> bool {
        let now = review.view.now;
        let Voided { owner, place, is_stop } = &self.voided;
        if self.must_wait(review) {
            review.look_again(now + RETRY);
            return true;
        }
        let qty = self.qty(review);
        let id = &place.client_order_id;
        if qty.is_zero() || (!is_stop && self.tries == MOST_TRIES) {
            let why = if qty.is_zero() { "other orders close that position" } else { "it keeps being refused" };
            review.actions.push(Action::Warn(format!("`{id}` of {owner} is not placed again, since {why}")));
            return false;
        }
        if now >= self.not_before {
            self.tries += 1;
            self.not_before = now + pause_after(self.tries);
            review.actions.push(Action::Place {
                owner: owner.clone(),
                place: Box::new(Place { client_order_id: RESTORED.into(), qty, ..place.clone() }.into()),
                parent: Some(id.clone()),
                clearance: self.clearance(review),
                ttl: TTL,
            });
        }
        review.look_again(self.not_before);
        true
    }
}
