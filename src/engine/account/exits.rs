//! Clears the way for an exit that waits, and holds an exit to the position that it passed for.

use std::time::Duration;

use super::Account;
use super::cancelling::may_be_twins;
use super::intake::Draft;
use crate::base::time::ms;
use crate::engine::orders::{Change, Class, Clearance, Order, OrderKey, Orders, Reason, Stage};
use crate::engine::risk::{Exit, Leg, Proposal, leg_of};
use crate::engine::scheduler::Attempt;
use crate::engine::shared::Shared;
use crate::protocol::{Decimal, Name};
use crate::venue::Verb;

/// How long an urgent exit waits for what is in its way to go by itself: a cancel, a slot, or etcd's confirmation.
pub(super) const PATIENCE: Duration = ms(250);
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
        let clearance = if proposal.protective || order.is_protective() {
            Clearance::GUARD
        } else {
            Clearance { class: self.risk.exit(&proposal).class(order.place()), ..order.clearance() }
        };
        if clearance != order.clearance() {
            self.orders.set_clearance(key, clearance);
        }
    }

    /// Keeps track of the exits that something may hold up.
    pub(super) fn watch_exits(&mut self, shared: &Shared, change: &Change) {
        match change.after.wants {
            Some(want) if want.is_blocked || (want.class == Class::UrgentExit && want.verb == Verb::Place) => {
                if self.waiting_exits.insert(change.key) {
                    let is_held_up = want.is_blocked || self.is_sweeping();
                    self.alarm.set(if is_held_up { shared.now } else { shared.now + PATIENCE });
                }
            }
            _ if self.waiting_exits.is_empty() => {}
            _ => {
                self.waiting_exits.remove(&change.key);
                if change.before.cancelling && !change.after.live {
                    self.alarm.set(shared.now);
                }
            }
        }
    }

    pub(super) fn tend_exits(&mut self, shared: &mut Shared) {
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
                let in_the_way = if order.clearance().is_blocked {
                    self.quotes_in_the_way(key)
                } else if is_overdue {
                    Vec::from_iter(self.quote_in_its_slot(shared, key))
                } else {
                    Vec::new()
                };
                for key in in_the_way {
                    // A stop gets out of the way by becoming protective.
                    if !self.spare(key) {
                        self.orders.cancel(key, shared.now, Reason::MADE_WAY);
                    }
                }
            }
            self.apply_changes(shared);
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
        let (leg, side) = (leg_of(close.market(), close.place()), close.place().side);
        let is_beside = |order: &Order| {
            (leg_of(order.market(), order.place()), order.place().side) == (leg, side)
                && !(order.is_final() || order.is_cancelling() || order.is_protective())
        };
        let mut beside = self.orders.select(Some(close.strategy()), is_beside);
        beside.sort_by_key(|key| !self.orders[*key].is_urgent());
        let mut room = self.risk.closable(close.strategy(), leg, side);
        beside.retain(|key| {
            room -= self.orders.standing(*key).left;
            room < Decimal::ZERO && !self.orders[*key].is_urgent()
        });
        beside
    }

    /// If a cap is full, the newest quote under it gives up its slot: the strategy's own, or else for a first exit that
    /// of another, since the last slot is kept for those.
    fn quote_in_its_slot(&self, shared: &Shared, exit: OrderKey) -> Option<OrderKey> {
        let (exit, profile) = (&self.orders[exit], self.venue.profile());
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
            let is_quote = !order.is_urgent() && !self.risk.is_protection(order) && !may_be_twins(shared, order);
            is_quote && (order.strategy() == exit.strategy() || (is_first && shared.leads_until().is_some()))
        });
        holders.into_iter().max_by_key(|key| (self.orders[*key].strategy() == exit.strategy(), *key))
    }

    /// After the strategy's position has moved: an exit that it no longer covers has to pass as any order, or go.
    pub(super) fn review_exits(&mut self, shared: &Shared, strategy: &Name, leg: Leg) {
        if !self.risk.has_excess_exits(strategy, leg) {
            return;
        }
        if !shared.may_act_for(strategy) {
            self.trim_due.insert((strategy.clone(), leg));
            return;
        }
        let is_out = |order: &Order| {
            let is_working_exit = order.is_exit() && order.is_working() && !order.is_cancelling();
            is_working_exit && !order.is_protective() && !may_be_twins(shared, order)
        };
        let keys = self.orders.select(Some(strategy), is_out);
        let exits: Vec<_> = keys.into_iter().map(|key| (key, &self.orders[key], self.orders.standing(key))).collect();
        for key in self.risk.lapsed_exits(strategy, leg, &exits) {
            let proposal = Proposal { protective: false, ..self.propose(shared.now, as_it_stands(&self.orders, key)) };
            let limits = [shared.grants.limits(strategy), self.settings.risk.as_deref()];
            let allowed = shared.grants.check(strategy, &self.settings.name, Some(&proposal.place.market));
            match allowed.and_then(|()| self.risk.clear(shared.now, limits, &proposal, Exit::No)) {
                Ok(clearance) => self.orders.set_clearance(key, clearance),
                Err(_) => self.orders.cancel(key, shared.now, Reason::RISK_LIMIT),
            }
        }
    }
}
