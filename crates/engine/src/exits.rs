//! The places and amends that something holds up, which orders have to make way for them, and which exits their
//! position no longer covers.

use std::collections::BTreeSet;
use std::time::Duration;

use ordergate_base::time::{Time, ms};
use ordergate_protocol::{Decimal, Name};
use ordergate_venue::{Leg, MarketId, Verb};

use super::admission::{Draft, PATIENCE, crossed_by, propose};
use super::alarm::Alarm;
use super::orders::{Change, Class, Order, OrderKey, Orders};
use super::risk::{has_excess_exits, lapsed_exits};
use super::scheduler::Attempt;
use super::view::View;

/// How often a place or an amend that is held up is checked again, unless something ends its wait sooner.
const LOOK_AGAIN: Duration = ms(50);
/// The most waiting orders of each kind that one upkeep looks at, oldest first.
const AT_ONCE: usize = 128;

#[derive(Default)]
pub(super) struct Exits {
    /// The queued urgent exits that something may hold up.
    urgent: BTreeSet<OrderKey>,
    /// The other places and amends that are held up.
    blocked: BTreeSet<OrderKey>,
    /// The strategies whose exits are to be held against their position once the lead is certain.
    unreviewed: BTreeSet<(Name, Leg)>,
}

impl Exits {
    pub fn on_change(&mut self, now: Time, change: &Change, is_sweeping: bool, alarm: &mut Alarm) {
        let Change { key, before, after, .. } = change;
        let is_urgent = after.wants.is_some_and(|want| want.class == Class::UrgentExit);
        let is_place = after.wants.is_some_and(|want| want.verb == Verb::Place);
        let is_blocked = after.wants.is_some_and(|want| want.is_blocked);
        let was_blocked = before.wants.is_some_and(|want| want.is_blocked);
        if is_urgent && (is_blocked || is_place) {
            let is_new = self.urgent.insert(*key);
            if is_new || (is_blocked && !was_blocked) {
                alarm.set(if is_blocked || is_sweeping { now } else { now + PATIENCE });
            }
        } else {
            self.urgent.remove(key);
        }
        if is_urgent || !is_blocked {
            self.blocked.remove(key);
        } else if self.blocked.insert(*key) {
            alarm.set(now);
        }
        let has_made_way = before.live && !after.live && (before.cancelling || before.exit);
        if has_made_way && !(self.urgent.is_empty() && self.blocked.is_empty()) {
            alarm.set(now);
        }
    }

    pub fn oldest_urgent(&self) -> Vec<OrderKey> {
        self.urgent.iter().copied().take(AT_ONCE).collect()
    }

    pub fn oldest_blocked(&self) -> Vec<OrderKey> {
        self.blocked.iter().copied().take(AT_ONCE).collect()
    }

    pub fn is_urgent(&self, key: OrderKey) -> bool {
        self.urgent.contains(&key)
    }

    pub fn is_blocked(&self, key: OrderKey) -> bool {
        self.blocked.contains(&key)
    }

    pub fn has_urgent_in(&self, orders: &Orders, market: MarketId) -> bool {
        let mut waiting = self.urgent.iter().filter_map(|key| orders.get(*key));
        waiting.any(|order| order.market() == market && order.is_urgent())
    }

    pub fn tend(&self, now: Time, alarm: &mut Alarm) {
        if !self.blocked.is_empty() {
            alarm.set(now + LOOK_AGAIN);
        }
    }

    /// After the strategy's position has moved: its exits that the position no longer covers. Each has to pass as an entry,
    /// or go.
    pub fn lapsed(&mut self, view: &View<'_>, strategy: &Name, leg: Leg) -> Vec<OrderKey> {
        if !has_excess_exits(view.stakes, strategy, leg) {
            return Vec::new();
        }
        if !view.may_act_for(strategy) {
            self.unreviewed.insert((strategy.clone(), leg));
            return Vec::new();
        }
        let is_concerned = |order: &Order| {
            let is_working_exit = order.is_exit() && order.is_working() && !order.is_cancelling();
            is_working_exit && order.leg() == leg && !order.is_protective() && !view.may_be_anothers(order)
        };
        let keys = view.orders.select(Some(strategy), is_concerned);
        let exits: Vec<_> = keys.into_iter().map(|key| (key, &view.orders[key], view.orders.footprint(key))).collect();
        lapsed_exits(view.stakes, strategy, leg, &exits)
    }

    /// The positions for which [`Exits::lapsed`] has to be asked again.
    pub fn take_unreviewed(&mut self) -> BTreeSet<(Name, Leg)> {
        std::mem::take(&mut self.unreviewed)
    }
}

/// The orders that have to make way now for a waiting urgent exit.
pub(super) fn in_way_of_urgent(view: &View<'_>, key: OrderKey, alarm: &mut Alarm) -> Vec<OrderKey> {
    let exit = &view.orders[key];
    let is_overdue = alarm.has_come(view.now, exit.taken() + PATIENCE);
    if is_overdue {
        alarm.set(view.now + PATIENCE);
    }
    if !(exit.is_urgent() && exit.is_queued()) {
        return Vec::new();
    }
    let in_the_way = if exit.clearance().is_blocked {
        let crossed = would_meet(view, key);
        if crossed.is_empty() { quotes_beside(view, exit) } else { crossed }
    } else if is_overdue {
        Vec::from_iter(quote_in_its_slot(view, exit))
    } else {
        Vec::new()
    };
    ours_to_cancel(view, exit, in_the_way)
}

/// Likewise for any other place or amend that is held up.
pub(super) fn in_way_of_blocked(view: &View<'_>, key: OrderKey) -> Vec<OrderKey> {
    ours_to_cancel(view, &view.orders[key], would_meet(view, key))
}

/// A neighbour's order is cancelled only by a gateway that is sure to be in charge of it.
fn ours_to_cancel(view: &View<'_>, exit: &Order, mut keys: Vec<OrderKey>) -> Vec<OrderKey> {
    keys.retain(|key| {
        let order = &view.orders[*key];
        order.strategy() == exit.strategy() || (view.leads() && !view.may_be_anothers(order))
    });
    keys
}

/// The orders that this one would trade with, while it is still willing to wait for them.
fn would_meet(view: &View<'_>, key: OrderKey) -> Vec<OrderKey> {
    let proposal = propose(view, Draft::of_held(view.orders, key));
    if proposal.is_overdue { Vec::new() } else { crossed_by(view, &proposal, view.orders[key].clearance().class) }
}

/// The strategy's other orders on a close's side, as far as they and the close together exceed the position. The oldest
/// of them stay.
fn quotes_beside(view: &View<'_>, close: &Order) -> Vec<OrderKey> {
    if close.place().is_conditional() {
        return Vec::new();
    }
    let leg = close.leg();
    let side = close.place().side;
    let is_beside = |order: &Order| {
        let is_leaving = order.is_final() || order.is_cancelling();
        order.leg() == leg && order.place().side == side && !is_leaving && !order.is_protective()
    };
    let beside = view.orders.select(Some(close.strategy()), is_beside);
    let (closes, quotes): (Vec<_>, Vec<_>) = beside.into_iter().partition(|key| view.orders[*key].is_urgent());
    let mut room = view.positions.closable(close.strategy(), leg, side);
    for key in closes {
        room -= view.orders.footprint(key).left;
    }
    let mut excess = Vec::new();
    for key in quotes {
        room -= view.orders.footprint(key).left;
        if room < Decimal::ZERO {
            excess.push(key);
        }
    }
    excess
}

/// If a cap is full, the newest quote under it gives up its slot: the strategy's own, or else for a first exit that of
/// another, since the last slot is kept for those.
fn quote_in_its_slot(view: &View<'_>, exit: &Order) -> Option<OrderKey> {
    let cap = view.scheduler.full_cap(view.profile(), exit)?;
    let is_under_cap = |order: &Order| {
        let caps = &view.spec(order.market()).caps[usize::from(order.counts_as_conditional())];
        order.is_working() && caps.contains(&cap)
    };
    let mut holders = view.orders.select(None, is_under_cap);
    let frees_a_slot_soon = |key: &OrderKey| {
        let held = view.orders.footprint(*key);
        held.cancelling || held.slots > 1
    };
    if holders.iter().any(frees_a_slot_soon) {
        return None;
    }
    let may_take_anothers = view.scheduler.attempt(view.now, exit) == Attempt::First && view.leads();
    let is_own = |key: &OrderKey| view.orders[*key].strategy() == exit.strategy();
    holders.retain(|key| {
        let order = &view.orders[*key];
        let is_quote = !order.is_urgent() && !view.is_protection(order) && !view.may_be_anothers(order);
        is_quote && (is_own(key) || may_take_anothers)
    });
    holders.into_iter().max_by_key(|key| (is_own(key), *key))
}

#[cfg(test)]
mod tests {
    use ordergate_protocol::Side;

    use super::*;
    use crate::account::testing::{Desk, close, limit, stop};
    use crate::orders::Clearance;

    #[test]
    fn a_close_clears_only_its_owners_newest_asks_that_exceed_the_position() {
        let mut desk = Desk::holding(&[("a", 3), ("b", 1)]);
        desk.rest("a", stop("stop", 3));
        desk.rest("a", limit("older", Side::Sell, 1));
        let newer = desk.rest("a", limit("newer", Side::Sell, 1));
        desk.rest("b", limit("neighbours", Side::Sell, 1));
        let blocked = Clearance { class: Class::UrgentExit, is_blocked: true, ..Clearance::default() };
        let exit = desk.queue("a", close("close", 2), blocked);
        assert_eq!(in_way_of_urgent(&desk.view(), exit, &mut Alarm::new(Time::NEVER)), [newer]);
    }
}
