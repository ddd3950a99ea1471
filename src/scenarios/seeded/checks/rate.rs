//! No second has more of a strategy's quotes leave, or of the account's, than `max_orders_per_second`.

use std::collections::VecDeque;

use ordergate_base::time::{Time, secs};
use ordergate_protocol::Decimal;

use super::Judge;

/// The last second's, each with its strategy.
#[derive(Default)]
pub struct Departures(VecDeque<(Time, usize)>);

impl Judge {
    pub fn on_limits_changed(&mut self) {
        self.departures.0.clear();
    }

    /// A place leaves, or an amend with a new price. Any order that does not rest may be an urgent exit.
    pub(super) fn rate_holds(&mut self, at: Time, index: usize) {
        let order = &self.record.orders[index];
        let departures = &mut self.departures.0;
        if order.is_stop() || order.is_immediate() {
            return;
        }
        departures.retain(|(left, _)| at < *left + secs(1));
        departures.push_back((at, order.bot));
        let own = departures.iter().filter(|(_, bot)| *bot == order.bot).count();
        for (count, limits) in [(own, &self.plan.limits(order.bot)), (departures.len(), &self.plan.account_limits)] {
            let Some(limit) = limits.max_orders_per_second else { continue };
            if Decimal::from(count) == limit {
                self.checks.count("risk.rate");
            } else if Decimal::from(count) > limit {
                self.checks
                    .fail("risk.rate", format!("{order} is one of {count} in a second, with a limit of {limit}"));
            }
        }
    }
}
