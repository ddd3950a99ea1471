//! A cancel leaves within a bound whenever a way is open and the venue has not said to wait.

use std::time::Duration;

use ordergate_base::time::{Time, secs};
use ordergate_sim::facts::WayOut;
use ordergate_sim::floor::State;
use serde_json::Value;

use super::Judge;
use crate::scenarios::seeded::record::Order;
use crate::scenarios::world::World;

/// For a strategy's next cancel while all is well. It waits for one turn of each other strategy: with weights of up to
/// 3 that is 7 units, which take 1.7 s on the slowest budget. On top come a round trip for the order's id, and one for
/// an amend in flight.
const PROMPT: Duration = secs(3);
/// For the same in a ban that leaves a way open. The gateway may first have to dial to learn of the ban, or sit out
/// `failover_after`.
const IN_BAN: Duration = secs(15);
/// For any cancel, or its repeat, after the last fault. The gateway may be in a backoff of 30 s, or look for an order
/// whose id it never learnt for 45 s, and a call can take 10 s to time out.
const RECOVERY: Duration = secs(60);

impl Judge {
    /// The bound for an order's first cancel, if no fault but a ban is recent enough to explain a delay.
    fn short_bound(&self, world: &World, order: &Order, wanted: Time) -> Option<(&'static str, Duration)> {
        let conditions = &self.conditions;
        let trouble = conditions.trouble.max(conditions.no_sockets).max(conditions.market_closed[order.market]);
        if order.cancel_sent.is_some() || wanted < trouble + RECOVERY || world.net.faults.reorder > 0 {
            None
        } else if wanted >= conditions.banned + RECOVERY {
            Some(("cancel.prompt", PROMPT))
        } else if self.plan.venue.limits.way_out_in_ban != WayOut::Closed {
            Some(("cancel.ban", IN_BAN))
        } else {
            None
        }
    }

    pub(super) fn cancels_leave_in_time(&mut self, world: &mut World) {
        for index in self.record.cancelling.clone() {
            let order = &self.record.orders[index];
            let at_venue = order.at_venue(&world.backend().floor).map(|order| (order.is_open(), order.state));
            match at_venue {
                Some((true, State::Cancelling)) => {}
                Some((true, _)) => self.cancel_is_not_overdue(world, order),
                Some((false, _)) => drop(self.record.cancelling.remove(&index)),
                None if order.is_told_final() => drop(self.record.cancelling.remove(&index)),
                None => {}
            }
        }
    }

    fn cancel_is_not_overdue(&self, world: &World, order: &Order) {
        let Some(wanted) = order.cancel_wanted else { return };
        let since = wanted.max(order.arrived);
        if let Some((name, bound)) = self.short_bound(world, order, wanted) {
            // A strategy's own cancels may stand in its way, but then they must keep leaving.
            let waited = world.now.since(since.max(self.record.last_cancel_sent[order.bot]));
            if waited > bound {
                self.checks.fail(name, format!("{order} is open, and no cancel of its strategy left for {waited:?}"));
            }
        }
        let conditions = &self.conditions;
        let excuses = [
            conditions.trouble,
            conditions.banned,
            conditions.market_closed[order.market],
            // A repeat may have to wait for a lookup.
            conditions.reads_refused,
            order.cancel_sent.unwrap_or_default(),
        ];
        let waited = world.now.since(excuses.into_iter().fold(since, Time::max));
        if waited > RECOVERY {
            self.checks.fail("cancel.recovery", format!("{order} is open, and no cancel left in {waited:?} of calm"));
        }
    }

    pub(super) fn cancel_leaves(&mut self, world: &World, at: Time, index: usize) {
        let order = &self.record.orders[index];
        if let Some(wanted) = order.cancel_wanted {
            let name = self.short_bound(world, order, wanted).map_or("cancel.recovery", |(name, _)| name);
            self.checks.count(name);
        }
        self.record.note_cancel_sent(at, index);
    }

    /// A strategy cancels only orders that it has been told of, so nothing excuses a refusal.
    pub(super) fn cancel_was_refused(&self, bot: usize, reply: &Value) {
        self.checks.fail("cancel.prompt", format!("a cancel of s{bot} was refused: {reply}"));
    }
}
