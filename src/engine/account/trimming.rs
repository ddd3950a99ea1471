//! Keeps protective stops within their positions. A larger one would open a position, with nobody there to see it.

use std::collections::BTreeSet;
use std::time::Duration;

use super::Account;
use super::intake::may_be_twins;
use super::protection::left;
use crate::base::time::secs;
use crate::engine::orders::{Order, OrderKey, QueuedAmend, Reason, Stage, Terms, UNOWNED};
use crate::engine::risk::{Leg, leg_of};
use crate::engine::shared::Shared;
use crate::protocol::{Decimal, Name, Place, to_step};

/// How long the amend or the smaller stop may wait. It outlasts a ban.
const PATIENCE: Duration = secs(900);

/// The legs on which a strategy's stops are to be looked at.
pub(super) type Due = BTreeSet<(Name, Leg)>;

impl Account {
    /// What nobody owns bears on every strategy's stops.
    pub(super) fn doubt_stops(&mut self, owner: &Name, leg: Leg) {
        if *owner == UNOWNED {
            self.trim_due.extend(self.risk.with_stops(leg).map(|strategy| (strategy.clone(), leg)));
        } else if self.risk.has_stops(owner, leg) {
            self.trim_due.insert((owner.clone(), leg));
        }
        if !self.trim_due.is_empty() {
            self.wake();
        }
    }

    pub(super) fn trim_stops(&mut self, shared: &mut Shared) {
        for (strategy, leg) in std::mem::take(&mut self.trim_due) {
            // Missed fills come newest first, so a position may only seem to have shrunk until the last is in.
            if self.recovery.listings.is_catching_up(leg.0) {
                self.trim_due.insert((strategy, leg));
                continue;
            }
            for (key, keep) in self.oversized(shared, &strategy, leg) {
                self.trim(shared, key, keep);
                self.apply_changes(shared);
            }
        }
    }

    /// The stops that do not fit, each with what it may keep.
    fn oversized(&self, shared: &Shared, strategy: &Name, leg: Leg) -> Vec<(OrderKey, Decimal)> {
        let is_stop = |order: &Order| {
            (order.place().protective || order.place().is_trailing()) && leg_of(order.market(), order.place()) == leg
        };
        let held: Vec<_> =
            self.orders.select(Some(strategy), is_stop).into_iter().map(|key| (key, &self.orders[key])).collect();
        let siblings = |order: &Order| {
            let (parent, direction) = (order.parent().cloned(), order.place().trigger_direction);
            held.iter().map(|(_, other)| *other).filter(move |other| {
                parent.is_some() && other.parent() == parent.as_ref() && other.place().trigger_direction != direction
            })
        };
        let mut stops = held.clone();
        stops.retain(|(_, order)| {
            let is_staying = !order.is_final() && !order.is_cancelling() && !left(order).is_zero();
            is_staying && !may_be_twins(shared, order) && !self.is_entry_working(order)
        });
        // Pairs come before single stops, so that both of a pair fare alike: the venue cancels the two together.
        stops.sort_by_cached_key(|(key, order)| (!order.has_triggered(), siblings(order).next().is_none(), *key));

        let (mut taken, mut oversized) = ([[Decimal::ZERO; 3]; 2], Vec::new());
        for (key, order) in stops {
            let (place, room) = (order.place(), self.risk.room_for_stops(strategy, leg.0, order.place()));
            // A stop that the venue is about to end, or may have ended, must take no other's room.
            let is_going = order.is_missing() || siblings(order).any(Order::has_triggered);
            if !room.is_zero() && (is_going || place.is_trailing()) {
                continue;
            }
            let taken = &mut taken[place.side as usize][place.trigger_direction.map_or(2, |way| way as usize)];
            let keep = left(order).min(room - *taken).max(Decimal::ZERO);
            *taken += keep;
            oversized.extend((keep < left(order)).then_some((key, keep)));
        }
        oversized
    }

    /// The fill that the venue made the stop for may then be still to come.
    fn is_entry_working(&self, order: &Order) -> bool {
        let parent = order.parent().and_then(|id| self.orders.find(order.strategy(), id));
        parent.is_some_and(|key| self.orders[key].is_working() && self.orders[key].place().has_attached())
    }

    /// If that cannot be done, the stop goes only where it would overshoot by more than it guards.
    fn trim(&mut self, shared: &mut Shared, key: OrderKey, keep: Decimal) {
        let order = &self.orders[key];
        if self.risk.room_for_stops(order.strategy(), order.market(), order.place()).is_zero() {
            return self.orders.cancel(key, shared.now, Reason::POSITION_CLOSED);
        }
        let keep = to_step(keep, self.venue.rules(order.market()).and_then(|rules| rules.lot), false);
        let does_more_harm = left(order) - keep > keep;
        let is_trimmed = if keep.is_zero() {
            false
        } else if order.is_queued() || self.venue.profile().amend_conditional {
            self.shrink(shared, key, keep)
        } else {
            self.replace(shared, key, keep)
        };
        if !is_trimmed && does_more_harm {
            self.orders.cancel(key, shared.now, Reason::POSITION_REDUCED);
        }
    }

    fn shrink(&mut self, shared: &Shared, key: OrderKey, keep: Decimal) -> bool {
        let (old, qty) = (self.orders[key].terms(Stage::Queued), self.orders[key].filled() + keep);
        let Ok((_, clearance)) = self.clear(shared, key, Terms { qty, ..old }, Some(old), false) else { return false };
        // What the strategy has queued must not wait longer than it asked.
        let deadline = self.orders[key].deadline().unwrap_or(shared.now + PATIENCE);
        self.orders.amend(key, QueuedAmend { price: None, qty: Some(qty), trigger: None, deadline }, clearance);
        true
    }

    /// For a venue that cannot amend a stop.
    fn replace(&mut self, shared: &mut Shared, key: OrderKey, keep: Decimal) -> bool {
        let (now, old) = (shared.now, &self.orders[key]);
        let (strategy, market, parent) = (old.strategy().clone(), old.market(), old.place().client_order_id.clone());
        let client_order_id = format!("stop-{}", shared.next_id()).into();
        let place = Place { client_order_id, qty: keep, ttl_ms: None, ..old.place().clone() };
        if self.admit(shared, market, true).is_err()
            || self.venue.check(market, &place, &mut { place.price }, keep, now).is_err()
        {
            return false;
        }
        self.orders.cancel(key, now, Reason::POSITION_REDUCED);
        self.apply_changes(shared);
        if let Err(error) = self.enqueue(shared, &strategy, market, place, Some(parent), now + PATIENCE) {
            self.warn(now, &format!("a stop of {strategy} cannot be replaced by a smaller one: {}", error.message));
        }
        true
    }
}
