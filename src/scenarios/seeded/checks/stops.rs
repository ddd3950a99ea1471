//! A stop belongs to its strategy, and a protective one stays for as long as it has a position to guard.

use std::collections::BTreeMap;

use super::Judge;
use crate::protocol::{Decimal, OrderEvent};
use crate::scenarios::seeded::record::Order;
use crate::scenarios::world::World;

/// Why quotes are cancelled, and protection never.
const SPARING_CAUSES: [&str; 7] =
    ["disconnect", "heartbeat", "owner_absent", "shutdown", "banned", "outage", "market_swept"];
/// A size that is worth more than any market's minimum.
const DUST: Decimal = Decimal::from_parts(5, 0, 0, false, 2);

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

    /// The stops that one move of the price sets off close no more than the strategy holds.
    pub(super) fn protection_fits(&self, world: &mut World) -> Result<(), String> {
        let (floor, mut sums) = (&world.venue.backend().floor, BTreeMap::new());
        let open = |order: &Order| order.at_venue(floor).filter(|held| held.is_open());
        for order in self.record.orders.iter().filter(|order| order.protective || order.is_trailing) {
            // Its parent's next fill may be on its way.
            let is_excused = order.parent.is_some_and(|parent| open(&self.record.orders[parent]).is_some());
            let Some(held) = open(order).filter(|_| !is_excused) else { continue };
            let position = world.bots[order.bot].position(self.plan.markets[order.market]);
            let closable = if order.buy { -position } else { position };
            let rises = held.extra["triggerDirection"] == 1 && order.reduce_only;
            let sum: &mut Decimal = sums.entry((order.bot, order.market, order.buy, rises)).or_default();
            *sum += if order.is_trailing { Decimal::ZERO } else { held.left() };
            // A stop that cannot be made smaller than the venue's minimum may stay.
            if closable <= Decimal::ZERO || *sum > closable + DUST {
                return Err(format!(
                    "{order} is open, with stops for {sum}, and its strategy's position is {position}"
                ));
            }
        }
        Ok(())
    }
}
