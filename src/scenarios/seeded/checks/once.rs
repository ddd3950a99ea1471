//! No order is doubled, made up, lost or left open.

use std::time::Duration;

use ordergate_base::time::{ms, secs};
use ordergate_protocol::AccountState;
use ordergate_sim::floor;

use super::Judge;
use crate::scenarios::world::World;

/// Longer than any ban, backoff or search.
const LONGEST_WAIT: Duration = secs(900);

impl Judge {
    /// `index` is that of the strategy's order that the venue's new one stems from.
    pub(super) fn order_arrives_once(&mut self, index: Option<usize>, arrived: &floor::Order) {
        self.checks.count("once");
        match index.map(|index| &self.record.orders[index]) {
            None => self.checks.fail("once", format!("the venue has an order that nobody placed: {arrived:?}")),
            Some(order) if !order.venue_orders.is_empty() => {
                self.checks.fail("once", format!("{order} was placed twice"));
            }
            Some(_) => {}
        }
    }

    fn leftover(&self, world: &mut World) -> Option<String> {
        for order in &self.record.orders {
            if (order.accepted || order.told.is_some()) && !order.is_told_final() {
                return Some(format!("{order} had no final event: {:?}", order.told));
            }
            if order.at_venue(&world.backend().floor).is_some_and(floor::Order::is_open) {
                return Some(format!("{order} is left open: {:?}", order.told));
            }
        }
        let status = world.status();
        if status.caps.values().any(|cap| cap.open > 0) {
            return Some(format!("slots are still taken: {:?}", status.caps));
        }
        if status.state != AccountState::Ready {
            return Some(format!("the account is still {:?}: {:?}", status.state, status.last_error));
        }
        None
    }

    /// Every strategy has cancelled everything.
    pub fn nothing_is_left(&mut self, world: &mut World) {
        let end = world.now + LONGEST_WAIT;
        self.wait(world, ms(0));
        while let Some(leftover) = self.leftover(world) {
            if world.now >= end {
                return self.checks.fail("once", leftover);
            }
            self.wait(world, secs(1));
        }
        if world.stat("duplicates") > 0 {
            self.checks.fail("once", "a client id was used for two orders");
        }
    }
}
