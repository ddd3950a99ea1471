//! A stop belongs to its strategy, and a protective one stays for as long as it has a position to guard.

use super::Judge;
use crate::protocol::{Decimal, OrderEvent};
use crate::scenarios::seeded::record::Order;
use crate::scenarios::world::World;

/// Why quotes are cancelled, and protection never.
const SPARING_CAUSES: [&str; 7] =
    ["disconnect", "heartbeat", "owner_absent", "shutdown", "banned", "outage", "market_swept"];

impl Judge {
    pub(super) fn event_reaches_owner(&self, bot: usize, index: usize) {
        let order = &self.record.orders[index];
        if order.bot != bot {
            self.checks.fail("stops.attached", format!("s{bot} was told of {order}"));
        }
    }

    /// `event` is the order's final one.
    pub(super) fn protection_stays(&mut self, index: usize, event: &OrderEvent) {
        let order = &self.record.orders[index];
        if !order.protective || order.venue_orders.is_empty() {
            return;
        }
        self.checks.count("stops.protective");
        if let Some(cause) = event.reason.as_deref().filter(|cause| SPARING_CAUSES.contains(cause)) {
            self.checks.fail("stops.protective", format!("{order} is {:?} for `{cause}`", event.state));
        }
    }

    pub(super) fn no_protection_is_idle(&self, world: &mut World) -> Result<(), String> {
        for order in self.record.orders.iter().filter(|order| order.protective || order.is_trailing) {
            let position = world.bots[order.bot].position(self.plan.markets[order.market]);
            let closable = if order.buy { -position } else { position };
            let floor = &world.backend().floor;
            let is_open = |order: &Order| order.at_venue(floor).is_some_and(|held| held.is_open());
            // Its parent's next fill may be on its way.
            let is_excused = order.parent.is_some_and(|parent| is_open(&self.record.orders[parent]));
            if is_open(order) && closable <= Decimal::ZERO && !is_excused {
                return Err(format!("{order} is open, and its strategy's position is {position}"));
            }
        }
        Ok(())
    }
}
