//! Keeps protective stops within their positions. A larger one would open a position, with nobody there to see it.

use std::collections::BTreeSet;
use std::time::Duration;

use super::Account;
use super::cancelling::may_be_twins;
use crate::base::time::{Time, secs};
use crate::engine::orders::{Class, Clearance, NewOrder, Order, OrderKey, QueuedAmend, Reason, Stage, Terms, UNOWNED};
use crate::engine::risk::{Leg, leg_of};
use crate::engine::shared::Shared;
use crate::protocol::{Decimal, Error, ErrorCode, MarketState, Name, OrderState, Place, to_step};

/// How long the amend or the smaller stop may wait. It outlasts a ban.
const PATIENCE: Duration = secs(900);
/// The first pause before a trim that could not be made is tried again.
const RETRY: Duration = secs(1);

/// The legs on which a strategy's stops are to be looked at.
pub(super) type Due = BTreeSet<(Name, Leg)>;

/// How much of a position is guarded already, by the stops' side and by the direction in which they trigger.
#[derive(Default)]
struct Taken([[Decimal; 3]; 2]);

impl Taken {
    fn like(&mut self, stop: &Place) -> &mut Decimal {
        &mut self.0[stop.side as usize][stop.trigger_direction.map_or(2, |way| way as usize)]
    }
}

impl Account {
    /// What nobody owns bears on every strategy's stops, and every position and stop on the stops that nobody owns.
    pub(super) fn doubt_stops(&mut self, owner: &Name, leg: Leg) {
        if *owner == UNOWNED {
            self.trim_due.extend(self.risk.with_stops(leg).map(|strategy| (strategy.clone(), leg)));
        } else if self.risk.has_stops(owner, leg) {
            self.trim_due.insert((owner.clone(), leg));
        }
        if self.risk.has_stops(&UNOWNED, (leg.0, 0)) {
            self.trim_due.insert((UNOWNED, (leg.0, 0)));
        }
        if !self.trim_due.is_empty() {
            self.wake();
        }
    }

    /// A stop that is about to leave may be for more than the fills of this turn have left.
    pub fn trim_before_sending(&mut self, shared: &mut Shared) {
        if !self.waiting_exits.is_empty() {
            self.trim_stops(shared);
        }
    }

    pub(super) fn trim_stops(&mut self, shared: &mut Shared) {
        for (strategy, leg) in std::mem::take(&mut self.trim_due) {
            let is_ownerless = strategy == UNOWNED;
            // No venue can say how much of a spot position there is left to guard.
            if is_ownerless && !self.venue.profile().markets[leg.0].has_position {
                continue;
            }
            let is_borne_out = !is_ownerless || (0..=2).all(|index| self.risk.is_confirmed((leg.0, index)));
            if !self.is_position_known(shared, leg) || !is_borne_out || !shared.may_act_for(&strategy) {
                self.trim_due.insert((strategy, leg));
                continue;
            }
            self.retire_replaced(shared, &strategy);
            for (key, keep) in self.oversized(shared, &strategy, leg) {
                self.trim(shared, key, keep);
                self.apply_changes(shared);
            }
            self.review_exits(shared, &strategy, leg);
            self.apply_changes(shared);
        }
    }

    /// Missed fills come newest first, so a position may only seem to have shrunk until the last is in. An older journal
    /// lacks some for good, and then only the venue's own figure will do.
    fn is_position_known(&self, shared: &Shared, leg: Leg) -> bool {
        let needs_reading = shared.gaps.doubt().is_some() && self.venue.profile().markets[leg.0].has_position;
        !self.recovery.listings.is_catching_up(leg.0)
            && !self.recovery.strays.may_be_ours()
            && (!needs_reading || self.risk.is_confirmed(leg))
    }

    /// The stops that do not fit, each with what it may keep.
    fn oversized(&self, shared: &Shared, strategy: &Name, leg: Leg) -> Vec<(OrderKey, Decimal)> {
        let is_stop = |order: &Order| {
            (order.is_protective() || order.place().is_trailing()) && leg_of(order.market(), order.place()) == leg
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
            let is_staying = !order.is_final() && !order.is_cancelling() && !order.left().is_zero();
            is_staying && !may_be_twins(shared, order) && !self.is_entry_working(order) && !self.awaits_entry(order)
        });
        // Pairs come before single stops, so that both of a pair fare alike: the venue cancels the two together.
        // One that the venue has yet to confirm may never be there, so no other is given up for it.
        stops.sort_by_cached_key(|(key, order)| {
            (!order.has_triggered(), siblings(order).next().is_none(), order.venue_id().is_none(), *key)
        });

        let (mut taken, mut oversized) = (Taken::default(), Vec::new());
        if *strategy == UNOWNED {
            let is_owned = |order: &Order| *order.strategy() != UNOWNED && order.market() == leg.0;
            let guards = |order: &Order| order.is_protective() && order.state() == OrderState::Open;
            for key in self.orders.select(None, |order| is_owned(order) && guards(order)) {
                *taken.like(self.orders[key].place()) += self.orders[key].left();
            }
        }
        for (key, order) in stops {
            let (place, room) = (order.place(), self.risk.room_for_stops(strategy, leg.0, order.place()));
            // A stop that the venue is about to end, or may have ended, must take no other's room.
            let is_going =
                order.is_missing() || siblings(order).any(Order::has_triggered) || !self.stand_ins(key).is_empty();
            if !room.is_zero() && (is_going || place.is_trailing()) {
                continue;
            }
            let taken = taken.like(place);
            let keep = order.left().min(room - *taken).max(Decimal::ZERO);
            *taken += keep;
            oversized.extend((keep < order.left()).then_some((key, keep)));
        }
        oversized
    }

    /// The fill that the venue made the stop for may then be still to come.
    fn is_entry_working(&self, order: &Order) -> bool {
        let parent = order.parent().and_then(|id| self.orders.find(order.strategy(), id));
        parent.is_some_and(|key| self.orders[key].is_working() && self.orders[key].place().has_attached())
    }

    /// It is a reduce-only stop whose entry is being cancelled, and may yet turn out to have filled.
    fn awaits_entry(&self, stop: &Order) -> bool {
        let (leg, side) = (leg_of(stop.market(), stop.place()), stop.place().side);
        stop.place().only_closes()
            && !stop.place().protective
            && self.risk.is_calling_off_entry(stop.strategy(), leg, side)
    }

    /// A stop that cannot be made smaller is cancelled if more than half of it is too much.
    fn trim(&mut self, shared: &mut Shared, key: OrderKey, keep: Decimal) {
        let order = &self.orders[key];
        if self.risk.room_for_stops(order.strategy(), order.market(), order.place()).is_zero() {
            return self.orders.cancel(key, shared.now, Reason::POSITION_CLOSED);
        }
        let keep = to_step(keep, self.venue.rules(order.market()).and_then(|rules| rules.lot), false);
        let does_more_harm = order.left() - keep > keep;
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
        let clearance = match self.clear(shared, key, Terms { qty, ..old }, Some(old), false) {
            Ok((_, clearance)) => clearance,
            // Only a size that the venue does not take is a reason to give the stop up.
            Err(error) => return self.is_passing(shared, key, &error),
        };
        // What the strategy has queued must not wait longer than it asked.
        let deadline = self.orders[key].deadline().unwrap_or(shared.now + PATIENCE);
        self.orders.amend(key, QueuedAmend { qty: Some(qty), ..QueuedAmend::until(deadline) }, clearance);
        true
    }

    /// Whether the trouble that keeps a stop from being trimmed will pass. If so, it is tried again.
    fn is_passing(&mut self, shared: &Shared, key: OrderKey, error: &Error) -> bool {
        let market = self.orders[key].market();
        let is_passing = !matches!(error.code, ErrorCode::InvalidOrder | ErrorCode::Unsupported)
            || self.markets.status(market).state == MarketState::Closed
            || self.admit(shared, market, Class::UrgentExit).is_err();
        if is_passing {
            self.trim_again(key, shared.now + RETRY);
        }
        is_passing
    }

    fn trim_again(&mut self, key: OrderKey, at: Time) {
        let order = &self.orders[key];
        self.trim_due.insert((order.strategy().clone(), leg_of(order.market(), order.place())));
        self.alarm.set(at);
    }

    /// The smaller stops that have been tried in the place of this one, on a venue that cannot amend it. Oldest first.
    fn tried_for(&self, key: OrderKey) -> Vec<OrderKey> {
        let old = &self.orders[key];
        if self.venue.profile().amend_conditional || !old.is_protective() {
            return Vec::new();
        }
        self.orders.children_of(old)
    }

    /// Those of them that are to stay.
    pub(super) fn stand_ins(&self, key: OrderKey) -> Vec<OrderKey> {
        let mut keys = self.tried_for(key);
        keys.retain(|key| !self.orders[*key].is_final() && !self.orders[*key].is_cancelling());
        keys
    }

    /// The old stop stays until the venue has taken the smaller one, so that a refusal leaves no position unguarded.
    fn replace(&mut self, shared: &mut Shared, key: OrderKey, keep: Decimal) -> bool {
        let (now, old) = (shared.now, &self.orders[key]);
        let tried = self.tried_for(key);
        let pause = RETRY * (1 << tried.len().min(5));
        let not_before = tried.last().map_or(now, |last| self.orders[*last].taken() + pause);
        if now < not_before || old.is_in_doubt() {
            self.trim_again(key, not_before.max(now + RETRY));
            return true;
        }
        let (strategy, market) = (old.strategy().clone(), old.market());
        let parent = Some(old.place().client_order_id.clone());
        let client_order_id = format!("stop-{}", shared.next_id()).into();
        let place = Place { client_order_id, qty: keep, protective: true, ttl_ms: None, ..old.place().clone() };
        if let Err(error) = self.venue.check(market, &place, &mut { place.price }, keep, now) {
            return self.is_passing(shared, key, &error);
        }
        if let Err(error) = self.admit(shared, market, Class::UrgentExit) {
            return self.is_passing(shared, key, &error);
        }
        let (terms, clearance) = (Terms::of(&place), Clearance::GUARD);
        self.enqueue(shared, NewOrder { strategy, place, parent, market, terms, deadline: now + PATIENCE, clearance });
        true
    }

    /// Cancels each of the strategy's stops whose smaller one the venue has taken.
    fn retire_replaced(&mut self, shared: &mut Shared, strategy: &Name) {
        if self.venue.profile().amend_conditional {
            return;
        }
        let is_taken = |order: &Order| order.state() == OrderState::Open || !order.filled().is_zero();
        let mut replaced = self.orders.select(Some(strategy), |order| order.is_protective() && order.is_working());
        replaced.retain(|key| self.tried_for(*key).into_iter().any(|key| is_taken(&self.orders[key])));
        self.cancel_each(shared, &replaced, Reason::POSITION_REDUCED);
    }
}
