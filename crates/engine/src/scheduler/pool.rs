//! The requests that wait for one budget, in two queues: cancels and urgent exits, and then the rest.

use ordergate_base::time::Time;
use ordergate_protocol::{Name, Side};
use ordergate_venue::BudgetId;

use super::queue::{FairQueue, Lane, UNIT};

/// How many missed turns a strategy may make up among the ordinary requests: enough that waiting for acks costs it none.
const CREDIT: u64 = 8 * UNIT;

#[derive(Clone, Copy, PartialEq)]
pub enum Rank {
    /// Cancels and urgent exits. No credit is kept here, so each waits for at most one turn of each other strategy.
    Urgent,
    Ordinary,
}

pub(super) struct Pool {
    pub budget: BudgetId,
    urgent: FairQueue,
    ordinary: FairQueue,
}

impl Pool {
    pub fn new(budget: BudgetId) -> Pool {
        Pool { budget, urgent: FairQueue::new(0), ordinary: FairQueue::new(CREDIT) }
    }

    pub fn queue(&self, rank: Rank) -> &FairQueue {
        if rank == Rank::Urgent { &self.urgent } else { &self.ordinary }
    }

    /// An urgent exit waits in both queues. Which one takes it depends on its strategy's attempts by then.
    pub fn push(&mut self, strategy: &Name, lane: Lane, (ticket, item): (u64, u64), now: Time) {
        if lane.is_cancel() || lane.is_urgent_exit() {
            self.urgent.push(strategy, lane, ticket, item, now);
        }
        if !lane.is_cancel() {
            self.ordinary.push(strategy, lane, ticket, item, now);
        }
    }

    pub fn remove(&mut self, strategy: &Name, lane: Lane, ticket: u64, now: Time) {
        if lane.is_cancel() || lane.is_urgent_exit() {
            self.urgent.remove(strategy, lane, ticket, now);
        }
        if !lane.is_cancel() {
            self.ordinary.remove(strategy, lane, ticket, now);
        }
    }

    /// Counts one request against the strategy. An urgent one also costs it a turn among the ordinary requests, since
    /// both spend the same budget.
    pub fn charge(&mut self, strategy: &Name, weight: u32, rank: Rank, side: Option<Side>) {
        if rank == Rank::Urgent {
            self.urgent.charge(strategy, weight, true, None);
        }
        self.ordinary.charge(strategy, weight, rank == Rank::Ordinary, side);
    }

    pub fn forget(&mut self, strategy: &Name) {
        self.urgent.forget(strategy);
        self.ordinary.forget(strategy);
    }
}
