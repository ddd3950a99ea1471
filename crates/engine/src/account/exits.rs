//! Clears the way for an exit that waits, and holds an exit to the position that it passed for.

use std::collections::BTreeMap;
use std::time::Duration;

use ordergate_base::time::ms;
use ordergate_protocol::{Decimal, Error, ErrorCode, Name};
use ordergate_venue::{Leg, Verb};

use super::Account;
use super::cancelling::may_be_twins;
use super::guarding::stops_view;
use super::intake::{Draft, limits};
use crate::orders::{Change, Class, Clearance, Order, OrderKey, Orders, Reason, Stage};
use crate::risk::{Exit, Proposal, classify, has_excess_exits, lapsed_exits};
use crate::scheduler::Attempt;
use crate::shared::Shared;

/// How long an urgent exit waits for what is in its way to go by itself: a cancel, a slot, or etcd's confirmation.
pub(super) const PATIENCE: Duration = ms(250);
/// How often a place or an amend that is held up is checked again, unless something ends its wait sooner.
const LOOK_AGAIN: Duration = ms(50);
/// The most waiting exits that one upkeep looks at, oldest first.
const AT_ONCE: usize = 128;

fn as_it_stands(orders: &Orders, key: OrderKey) -> Draft<'_> {
    let order = &orders[key];
    let terms = order.terms(Stage::Queued);
    Draft {
        strategy: order.strategy(),
        market: order.market(),
        place: order.place(),
        terms,
        own: Some(key),
        leaving: true,
    }
}

impl Account {
    /// The journal does not say which orders are exits.
    pub(super) fn classify_restored(&mut self, shared: &Shared, key: OrderKey) {
        let order = &self.orders[key];
        if !order.is_working() {
            return;
        }
        let proposal = self.propose(shared.now, as_it_stands(&self.orders, key));
        let clearance = if (proposal.protective && !order.is_cancelling()) || order.is_protective() {
            Clearance::GUARD
        } else {
            let exit = classify(self.risk.stakes(&self.positions), &proposal);
            Clearance { class: exit.class(order.place()), ..order.clearance() }
        };
        if clearance != order.clearance() {
            self.orders.set_clearance(key, clearance);
        }
    }

    /// Keeps track of the places and amends that something may hold up.
    pub(super) fn watch_exits(&mut self, shared: &Shared, change: &Change) {
        let key = change.key;
        let want = change.after.wants;
        let is_urgent = want.is_some_and(|want| want.class == Class::UrgentExit);
        let is_blocked = want.is_some_and(|want| want.is_blocked);
        if is_urgent && (is_blocked || want.is_some_and(|want| want.verb == Verb::Place)) {
            if self.waiting_exits.insert(key)
                || (is_blocked && !change.before.wants.is_some_and(|want| want.is_blocked))
            {
                let is_held_up = is_blocked || self.is_sweeping();
                self.alarm.set(if is_held_up { shared.now } else { shared.now + PATIENCE });
            }
        } else {
            self.waiting_exits.remove(&key);
        }
        if is_urgent || !is_blocked {
            self.blocked.remove(&key);
        } else if self.blocked.insert(key) {
            self.alarm.set(shared.now);
        }
        let has_made_way = change.before.live && !change.after.live && (change.before.cancelling || change.before.exit);
        if has_made_way && !(self.waiting_exits.is_empty() && self.blocked.is_empty()) {
            self.alarm.set(shared.now);
        }
    }

    pub(super) fn tend_exits(&mut self, shared: &mut Shared) {
        for (strategy, leg) in std::mem::take(&mut self.unreviewed_exits) {
            self.review_exits(shared, &strategy, leg);
            self.apply_changes(shared);
        }
        for key in self.waiting_exits.iter().copied().take(AT_ONCE).collect::<Vec<_>>() {
            if !self.waiting_exits.contains(&key) {
                continue;
            }
            if self.orders[key].clearance().is_blocked {
                self.check_again(shared, key);
            }
            let order = &self.orders[key];
            let is_overdue = self.alarm.has_come(shared.now, order.taken() + PATIENCE);
            if is_overdue {
                self.alarm.set(shared.now + PATIENCE);
            }
            if order.is_urgent() && order.is_queued() {
                let in_the_way = if !order.clearance().is_blocked {
                    Vec::from_iter(is_overdue.then(|| self.quote_in_its_slot(shared, key)).flatten())
                } else if let Some(crossed) = self.crossed_now(shared, key) {
                    crossed
                } else {
                    self.quotes_in_the_way(key)
                };
                self.make_way(shared, key, in_the_way);
            }
            self.apply_changes(shared);
        }
    }

    /// Lets the other places and amends go on, oldest first, as far as nothing holds them up any more.
    pub(super) fn tend_blocked(&mut self, shared: &mut Shared) {
        let mut released = BTreeMap::<Name, usize>::new();
        for key in self.blocked.iter().copied().take(AT_ONCE).collect::<Vec<_>>() {
            if !self.blocked.contains(&key) {
                continue;
            }
            let strategy = self.orders[key].strategy().clone();
            let ahead = released.entry(strategy.clone()).or_default();
            let free_at = self.risk.free_at(limits(shared, &self.settings, &strategy), &strategy, *ahead);
            if !self.alarm.has_come(shared.now, free_at) {
                continue;
            }
            self.check_again(shared, key);
            if !self.orders[key].clearance().is_blocked {
                *ahead += 1;
            } else if let Some(crossed) = self.crossed_now(shared, key) {
                self.make_way(shared, key, crossed);
            }
            self.apply_changes(shared);
        }
        if !self.blocked.is_empty() {
            self.alarm.set(shared.now + LOOK_AGAIN);
        }
    }

    /// `None` if the order waits for no order that it would meet.
    fn crossed_now(&self, shared: &Shared, key: OrderKey) -> Option<Vec<OrderKey>> {
        let proposal = self.propose(shared.now, as_it_stands(&self.orders, key));
        let crossed = self.crossed_by(&proposal, self.orders[key].clearance().class);
        (!proposal.is_overdue && !crossed.is_empty()).then_some(crossed)
    }

    fn make_way(&mut self, shared: &Shared, exit: OrderKey, keys: Vec<OrderKey>) {
        let owner = &self.orders[exit].strategy().clone();
        for key in keys {
            let order = &self.orders[key];
            let is_ours = order.strategy() == owner || (shared.leads_until().is_some() && !may_be_twins(shared, order));
            // A stop gets out of the way by becoming protective.
            if is_ours && !self.spare(key) {
                self.orders.cancel(key, shared.now, Reason::MADE_WAY);
            }
        }
    }

    fn check_again(&mut self, shared: &Shared, key: OrderKey) {
        let order = &self.orders[key];
        let old = order.is_working().then(|| order.terms(Stage::Confirmed));
        match self.clear(shared, key, order.terms(Stage::Queued), old, true) {
            Ok((_, clearance)) if clearance == self.orders[key].clearance() => {}
            Ok((_, clearance)) => self.orders.set_clearance(key, clearance),
            Err(error) => self.orders.turn_away(key, shared.now, error),
        }
    }

    /// The strategy's newest orders on a close's side, as far as they close more than that leaves of the position.
    fn quotes_in_the_way(&self, close: OrderKey) -> Vec<OrderKey> {
        let close = &self.orders[close];
        if close.place().is_conditional() {
            return Vec::new();
        }
        let leg = close.leg();
        let side = close.place().side;
        let is_beside = |order: &Order| {
            (order.leg(), order.place().side) == (leg, side)
                && !(order.is_final() || order.is_cancelling() || order.is_protective())
        };
        let mut beside = self.orders.select(Some(close.strategy()), is_beside);
        beside.sort_by_key(|key| !self.orders[*key].is_urgent());
        let mut room = self.positions.closable(close.strategy(), leg, side);
        beside.retain(|key| {
            room -= self.orders.standing(*key).left;
            room < Decimal::ZERO && !self.orders[*key].is_urgent()
        });
        beside
    }

    /// If a cap is full, the newest quote under it gives up its slot: the strategy's own, or else for a first exit that
    /// of another, since the last slot is kept for those.
    fn quote_in_its_slot(&self, shared: &Shared, exit: OrderKey) -> Option<OrderKey> {
        let exit = &self.orders[exit];
        let profile = self.venue.profile();
        let cap = self.scheduler.caps.full(profile, exit.market(), exit.counts_as_conditional())?;
        let is_under_cap = |order: &Order| {
            let caps = &profile.markets[order.market()].caps[usize::from(order.counts_as_conditional())];
            order.is_working() && caps.contains(&cap)
        };
        let mut holders = self.orders.select(None, is_under_cap);
        // Such a one frees its slot by itself.
        if holders.iter().map(|key| self.orders.standing(*key)).any(|held| held.cancelling || held.slots > 1) {
            return None;
        }
        let is_first = self.scheduler.attempt(shared.now, exit) == Attempt::First;
        holders.retain(|key| {
            let order = &self.orders[*key];
            let is_quote = !order.is_urgent() && !self.is_protection(order) && !may_be_twins(shared, order);
            is_quote && (order.strategy() == exit.strategy() || (is_first && shared.leads_until().is_some()))
        });
        holders.into_iter().max_by_key(|key| (self.orders[*key].strategy() == exit.strategy(), *key))
    }

    /// After the strategy's position has moved: an exit that it no longer covers has to pass as any order, or go.
    pub(super) fn review_exits(&mut self, shared: &Shared, strategy: &Name, leg: Leg) {
        if !has_excess_exits(self.risk.stakes(&self.positions), strategy, leg) {
            return;
        }
        if !shared.may_act_for(strategy) {
            self.unreviewed_exits.insert((strategy.clone(), leg));
            return;
        }
        let is_out = |order: &Order| {
            let is_working_exit = order.is_exit() && order.is_working() && !order.is_cancelling();
            is_working_exit && order.leg() == leg && !order.is_protective() && !may_be_twins(shared, order)
        };
        let keys = self.orders.select(Some(strategy), is_out);
        let exits: Vec<_> = keys.into_iter().map(|key| (key, &self.orders[key], self.orders.standing(key))).collect();
        for key in lapsed_exits(self.risk.stakes(&self.positions), strategy, leg, &exits) {
            match self.clear_as_entry(shared, key) {
                Ok(clearance) => self.orders.set_clearance(key, Clearance { is_blocked: false, ..clearance }),
                Err(error) if error.code == ErrorCode::Conflict => {
                    self.orders.cancel(key, shared.now, Reason::CONFLICT)
                }
                Err(_) => self.orders.cancel(key, shared.now, Reason::RISK_LIMIT),
            }
        }
    }

    fn clear_as_entry(&mut self, shared: &Shared, key: OrderKey) -> Result<Clearance, Error> {
        let proposal = Proposal { protective: false, ..self.propose(shared.now, as_it_stands(&self.orders, key)) };
        let Proposal { strategy, place, .. } = proposal;
        shared.grants.check(strategy, &self.settings.name, Some(&place.market))?;
        if !place.only_closes() {
            self.stops.admit(stops_view!(self, shared.now), &proposal, Some(key), true)?;
        }
        self.risk.clear(shared.now, &self.positions, limits(shared, &self.settings, strategy), &proposal, Exit::No)
    }
}
