//! Places again a stop or a reduce-only order that the venue has ended while its owner still has the position.
//!
//! The venue ends such orders whenever the account is flat, be it only for a moment: when a neighbour's two exits have both
//! filled, or somebody has closed by hand and bought again.

use std::time::Duration;

use super::{Action, RETRY, Review};
use crate::base::time::{Time, secs};
use crate::engine::orders::{Change, Order, RESTORED, Stage, UNOWNED};
use crate::engine::positions::{Entry, along};
use crate::protocol::{Decimal, Name, Place, to_step};
use crate::venue::{Leg, MarketId};

/// How long it waits for the venue to confirm the position, whose end may only be unheard of.
const CONFIRMATION_WAIT: Duration = secs(3);
const TTL: Duration = secs(30);

#[derive(Default)]
pub(super) struct Voids(Vec<Void>);

struct Void {
    owner: Name,
    leg: Leg,
    /// What was left of the order, under its id.
    place: Place,
    at: Time,
}

/// A stop that has triggered is owed its close.
fn remainder(order: &Order) -> Place {
    let terms = order.terms(Stage::Confirmed);
    let place = Place { price: terms.price, qty: order.left(), ttl_ms: None, native: None, ..order.place().clone() };
    if !order.has_triggered() {
        return Place { trigger_price: terms.trigger, ..place };
    }
    Place {
        trigger_price: None,
        trigger_direction: None,
        trigger_by: None,
        close_on_trigger: false,
        protective: false,
        ..place
    }
}

impl Voids {
    pub fn has_any(&self, market: MarketId) -> bool {
        self.0.iter().any(|void| void.leg.market == market)
    }

    /// `held` is how much of its owner's position the order closes. Returns whether it is to be placed again.
    pub fn on_change(&mut self, now: Time, order: &Order, change: &Change, held: impl Fn() -> Decimal) -> bool {
        let place = order.place();
        let is_void = change.before.live
            && !change.before.cancelling
            && order.has_found_no_position()
            && (place.only_closes() && !place.is_immediate() && !place.is_trailing())
            && (*order.strategy() != UNOWNED && !order.is_copy())
            && held() > Decimal::ZERO;
        if is_void {
            self.0.push(Void { owner: order.strategy().clone(), leg: order.leg(), place: remainder(order), at: now });
        }
        is_void
    }

    pub fn on_entry(&mut self, entry: &Entry) {
        let is_left = |void: &Void| along(void.place.side, -entry.holding.qty) > Decimal::ZERO;
        self.0.retain(|void| (&void.owner, void.leg) != (&entry.owner, entry.leg) || is_left(void));
    }

    pub fn review(&mut self, review: &mut Review<'_>, market: MarketId) {
        let (view, facts, positions) = (review.view, review.facts, review.view.stakes.positions);
        let is_due = |void: &mut Void| {
            let is_sure = positions.is_confirmed(void.leg) || view.now >= void.at + CONFIRMATION_WAIT;
            void.leg.market == market
                && is_sure
                && facts.are_fills_read
                && facts.takes_exits
                && (facts.may_act_for)(&void.owner)
        };
        for Void { owner, leg, place, .. } in self.0.extract_if(.., is_due) {
            let held = to_step(positions.closable(&owner, leg, place.side), positions.contracts()[market].lot, false);
            let parent = Some(place.client_order_id.clone());
            let place = Box::new(Place { client_order_id: RESTORED.into(), qty: place.qty.min(held), ..place });
            review.actions.push(Action::Place { owner, place, parent, clearance: None, ttl: TTL });
        }
        if self.has_any(market) {
            review.look_again(view.now + RETRY);
        }
    }
}
