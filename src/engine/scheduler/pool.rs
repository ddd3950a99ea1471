//! All that waits for one budget: what gets a strategy out, and then the rest.

use rustc_hash::FxHashMap;

use super::queue::{FairQueue, Lane, OrderLane, UNIT};
use crate::base::time::Time;
use crate::protocol::Name;
use crate::venue::{BudgetId, Verb};

/// How far ordinary requests may catch up: enough that waiting for its acks costs a strategy no turn.
const CREDIT: u64 = 8 * UNIT;
/// How far a strategy's resting exits may get ahead of other strategies that wait. A market maker with a position has
/// an exit in every second quote, and would otherwise take the whole budget.
const EXIT_LEAD: u64 = 16 * UNIT;

#[derive(Clone, Copy, PartialEq)]
pub(in crate::engine) enum Rank {
    /// Cancels and exits. No credit is kept here, so each waits for at most one turn of each other strategy.
    Urgent,
    Ordinary,
}

pub(super) struct Pool {
    pub budget: BudgetId,
    urgent: FairQueue,
    ordinary: FairQueue,
    /// By strategy: where its exits alone have brought it, on the clock of `ordinary`.
    exit_times: FxHashMap<Name, u64>,
}

impl Pool {
    pub fn new(budget: BudgetId) -> Pool {
        Pool { budget, urgent: FairQueue::new(0), ordinary: FairQueue::new(CREDIT), exit_times: FxHashMap::default() }
    }

    pub fn queue(&self, rank: Rank) -> &FairQueue {
        if rank == Rank::Urgent { &self.urgent } else { &self.ordinary }
    }

    /// `quotes` says that the order may rest on the book at once.
    pub fn push(&mut self, strategy: &Name, lane: Lane, quotes: bool, (ticket, item): (u64, u64), now: Time) {
        let urgent = match lane {
            Lane::Order(OrderLane { verb: Verb::Cancel, .. }) => true,
            Lane::Order(OrderLane { exit: true, .. }) => !quotes || !self.is_far_ahead(strategy),
            _ => false,
        };
        let queue = if urgent { &mut self.urgent } else { &mut self.ordinary };
        queue.push(strategy, lane, ticket, item, now);
    }

    fn is_far_ahead(&self, strategy: &Name) -> bool {
        self.exit_times.get(strategy).is_some_and(|time| *time > self.ordinary.clock() + EXIT_LEAD)
            && self.ordinary.has_other_than(strategy)
    }

    pub fn remove(&mut self, strategy: &Name, lane: Lane, ticket: u64) {
        let maybe_urgent = matches!(lane, Lane::Order(lane) if lane.verb == Verb::Cancel || lane.exit);
        if !(maybe_urgent && self.urgent.remove(strategy, lane, ticket)) {
            self.ordinary.remove(strategy, lane, ticket);
        }
    }

    /// Whatever is spent of the budget puts the strategy back among the ordinary requests.
    pub fn charge(&mut self, strategy: &Name, weight: u32, rank: Rank, exit: bool) {
        if rank == Rank::Urgent {
            self.urgent.charge(strategy, weight, true);
            if exit && self.ordinary.has_other_than(strategy) {
                let time = self.exit_times.entry(strategy.clone()).or_default();
                *time = self.ordinary.clock().max(*time) + UNIT / u64::from(weight.max(1));
            }
        }
        self.ordinary.charge(strategy, weight, rank == Rank::Ordinary);
    }

    pub fn forget(&mut self, strategy: &Name) {
        self.urgent.forget(strategy);
        self.ordinary.forget(strategy);
        self.exit_times.remove(strategy);
    }
}
