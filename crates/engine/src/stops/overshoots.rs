//! Trades back what a stop or a reduce-only order has filled beyond its owner's position.
//!
//! A trim takes a round trip, and a running gateway. So two orders that each close a whole position can both fill, and the
//! venue stops the second only if the whole account is flat.

use std::collections::BTreeMap;
use std::time::Duration;

use ordergate_base::time::{Time, secs};
use ordergate_protocol::{Decimal, Name, Place, Side, to_step};
use ordergate_venue::{Leg, MarketId};

use super::{Action, Review, pause_after};
use crate::checkpoint::Owed;
use crate::positions::{Contract, Entry, along, side_of};

/// Of the client order ids of the orders that trade back.
const PREFIX: &str = "undo-";
const TTL: Duration = secs(5);
const MAX_TRIES: u32 = 8;

#[derive(Default)]
pub(super) struct Overshoots(BTreeMap<(Leg, Name), Overshoot>);

/// A position that one owner has on one leg only because a close filled too much.
struct Overshoot {
    account: Name,
    /// Of the order that has filled too much.
    side: Side,
    qty: Decimal,
    tries: u32,
    not_before: Time,
}

impl Overshoots {
    pub fn has_any(&self, market: MarketId) -> bool {
        self.0.keys().any(|(leg, _)| leg.market == market)
    }

    /// `opened` is the position that the owner was not to have.
    pub fn add(&mut self, account: &Name, owner: &Name, leg: Leg, opened: Decimal) {
        let side = side_of(opened);
        let key = (leg, owner.clone());
        let earlier = match self.0.get(&key) {
            Some(earlier) if earlier.side == side => earlier.qty,
            _ => Decimal::ZERO,
        };
        let qty = earlier + opened.abs();
        self.0.insert(key, Overshoot { account: account.clone(), side, qty, tries: 0, not_before: Time(0) });
    }

    pub fn hand_over(&mut self, leg: Leg, from: &Name, to: &Name) {
        if let Some(Overshoot { account, side, qty, .. }) = self.0.remove(&(leg, from.clone())) {
            self.add(&account, to, leg, along(side, qty));
        }
    }

    pub fn owed(&self, contracts: &[Contract]) -> Vec<Owed> {
        let owed = |((leg, owner), overshoot): (&(Leg, Name), &Overshoot)| Owed {
            owner: owner.clone(),
            market: contracts[leg.market].name.clone(),
            position_index: leg.kind.index(),
            qty: along(overshoot.side, overshoot.qty),
        };
        self.0.iter().map(owed).collect()
    }

    /// Whatever moves the position back makes up for it. That may be a fill which had only been heard late.
    pub fn on_entry(&mut self, entry: &Entry) {
        self.0.retain(|(leg, owner), overshoot| {
            if *leg == entry.leg && *owner == entry.owner {
                let traded_back = along(overshoot.side, -entry.change).max(Decimal::ZERO);
                let still_held = along(overshoot.side, entry.holding.qty);
                overshoot.qty = (overshoot.qty - traded_back).min(still_held);
            }
            overshoot.qty > Decimal::ZERO
        });
    }

    pub fn review(&mut self, review: &mut Review<'_>, market: MarketId) {
        self.0.retain(|(leg, owner), overshoot| leg.market != market || overshoot.review(review, owner, *leg));
    }
}

impl Overshoot {
    /// Returns whether anything is left to do.
    fn review(&mut self, review: &mut Review<'_>, owner: &Name, leg: Leg) -> bool {
        let view = review.view;
        let facts = review.facts;
        let side = self.side.opposite();
        let contract = &view.stakes.positions.contracts()[leg.market];
        let qty = to_step(self.qty, contract.lot, false);
        if qty.is_zero() || self.tries == MAX_TRIES {
            return false;
        }
        let closes_under_way = view.orders.select(Some(owner), |order| {
            order.leg() == leg && order.place().side == side && order.place().is_immediate() && !order.is_final()
        });
        // Only the venue can show that no fill of the position's is still to be heard of.
        let is_sure = facts.are_fills_read && view.stakes.positions.is_confirmed(leg);
        let may_trade = is_sure && closes_under_way.is_empty() && facts.takes_exits && (facts.may_act_for)(owner);
        if !may_trade {
            review.look_again(view.now + pause_after(0));
        } else if view.now < self.not_before {
            review.look_again(self.not_before);
        } else {
            self.tries += 1;
            self.not_before = view.now + pause_after(self.tries);
            review.look_again(self.not_before);
            let place = Place {
                reduce_only: leg.is_net() && view.venue.profile().markets[leg.market].takes("reduce_only"),
                position_index: leg.kind.index(),
                ..Place::market(&self.account, &contract.name, PREFIX, side, contract.with_fee(side, qty))
            };
            let text = format!("going to trade back the {qty} that a close of {owner} has opened in {}", contract.name);
            review.actions.push(Action::Warn(text));
            let owner = owner.clone();
            let place = Box::new(place.into());
            review.actions.push(Action::Place { owner, place, parent: None, clearance: None, ttl: TTL });
        }
        true
    }
}
