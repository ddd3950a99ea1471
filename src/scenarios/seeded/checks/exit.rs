//! A strategy's first close or stop leaves within a second whenever a way is open: after any traffic, in a halt, and on a
//! full disk.

use std::time::Duration;

use ordergate_base::time::{Time, secs};
use ordergate_protocol::Decimal;
use serde_json::Value;

use super::Judge;
use crate::scenarios::seeded::record::Order;
use crate::scenarios::world::World;

const BOUND: Duration = secs(1);
/// An exit is a first one if none of its kind has left for this long.
const PAUSE: Duration = secs(10);
/// After a fault, a link may be in its backoff, and an order whose fate is unknown may still stand in the way.
const RECOVERY: Duration = secs(90);

fn name(order: &Order) -> &'static str {
    if order.is_stop() { "exit.stop" } else { "exit.close" }
}

impl Judge {
    fn is_way_open(&self, world: &World, order: &Order) -> bool {
        let conditions = &self.conditions;
        let shut = conditions.trouble.max(conditions.no_sockets).max(conditions.banned);
        shut.max(conditions.market_closed[order.market]) + RECOVERY < order.written
            && !conditions.is_limit_lowered
            && world.net.faults.reorder == 0
    }

    /// Whether an order of this size surely closes no more than its strategy holds, beside its others of that kind.
    fn fits_position(&self, world: &World, order: &Order, size: Decimal) -> bool {
        let is_rival = |other: &&Order| {
            (other.bot, other.market, other.buy) == (order.bot, order.market, order.buy)
                && other.index != order.index
                && (other.is_stop(), other.is_immediate()) == (order.is_stop(), order.is_immediate())
                && !other.is_told_final()
                && (other.told.is_some() || other.accepted || other.written == world.now)
                && !(other.is_stop() && other.cancel_wanted.is_some())
        };
        let is_alone = !self.record.orders.iter().any(|other| is_rival(&other));
        is_alone
            && !self.is_changed_from_outside(order)
            && size <= self.least_held(world, order.bot, order.market, order.buy)
    }

    pub fn note_if_first_exit(&mut self, world: &mut World, index: usize, size: Decimal) {
        let order = &self.record.orders[index];
        let is_urgent = (order.is_immediate() || order.trigger.is_some()) && !order.spends;
        let follows_another = self.record.orders.iter().any(|other| {
            let has_left = other.last_sent.is_some_and(|at| world.now < at + PAUSE);
            let is_waiting = other.index != index
                && other.last_sent.is_none()
                && world.now <= other.deadline
                && !other.is_told_final();
            (other.bot, other.market) == (order.bot, order.market)
                && (other.is_stop(), other.is_immediate()) == (order.is_stop(), order.is_immediate())
                && (has_left || is_waiting)
        });
        let is_patient = order.deadline > order.written + BOUND;
        let is_connected = world.bots[order.bot].client.is_some();
        if is_urgent && is_patient && is_connected && !follows_another && self.fits_position(world, order, size) {
            self.record.first_exits.insert(index);
        }
    }

    /// Whether nothing has happened since it was written that lets it stay behind.
    fn is_still_owed(&self, world: &World, order: &Order) -> bool {
        let size = self.record.by_size.iter().find(|(_, index)| **index == order.index).map(|(size, _)| *size);
        self.is_way_open(world, order)
            && !order.is_cancel_asked
            && order.amends.is_empty()
            && size.is_some_and(|size| self.fits_position(world, order, size))
    }

    pub(super) fn first_exit_is_not_refused(&mut self, world: &World, index: usize, error: &Value) {
        let order = &self.record.orders[index];
        // It may be malformed, or break one of the venue's trading rules.
        if self.record.first_exits.remove(&index)
            && error["code"] != "invalid_order"
            && error["code"] != "bad_request"
            && self.is_still_owed(world, order)
        {
            self.checks.fail(name(order), format!("{order} is a first exit, and was refused: {error}"));
        }
    }

    pub(super) fn first_exit_leaves(&mut self, world: &World, at: Time, index: usize) {
        let order = &self.record.orders[index];
        if self.record.first_exits.remove(&index) && self.is_still_owed(world, order) {
            self.checks.count(name(order));
            if at > order.written + BOUND {
                self.checks.fail(
                    name(order),
                    format!("{order} is a first exit, and left after {:?}", at.since(order.written)),
                );
            }
        }
    }

    pub(super) fn first_exits_leave_in_time(&mut self, world: &World) {
        for index in self.record.first_exits.clone() {
            let order = &self.record.orders[index];
            if !self.is_still_owed(world, order) {
                self.record.first_exits.remove(&index);
            } else if world.now > order.written + BOUND {
                self.checks.fail(name(order), format!("{order} is a first exit, and has not left: {:?}", order.told));
                self.record.first_exits.remove(&index);
            }
        }
    }
}
