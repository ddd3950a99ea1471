//! Weighted fair queueing between the strategies that draw on one budget.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use ordergate_base::time::{Time, ms, secs};
use ordergate_protocol::{Name, Side};
use ordergate_venue::{BudgetId, MarketId, Verb};
use rustc_hash::FxHashMap;

use crate::orders::{Class, Retry};

/// Entries of one lane wait for the same things, so a blocked lane holds up no other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    Order(OrderLane),
    /// Calls whose narrowest budget is this one.
    Call(BudgetId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OrderLane {
    pub market: MarketId,
    pub verb: Verb,
    /// Such orders have caps and routes of their own.
    pub conditional: bool,
    pub trailing: bool,
    pub class: Class,
    /// It waits for the cancels of the orders in its way.
    pub is_blocked: bool,
    /// For the places and amends of orders that rest.
    pub side: Option<Side>,
    pub retry: Option<Retry>,
}

impl Lane {
    pub fn is_cancel(self) -> bool {
        matches!(self, Lane::Order(OrderLane { verb: Verb::Cancel, .. }))
    }

    pub fn is_urgent_exit(self) -> bool {
        matches!(self, Lane::Order(OrderLane { class: Class::UrgentExit, .. }))
    }
}

/// Which of a strategy's own requests goes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Precedence {
    Exit,
    Cancel,
    Other,
    /// A quote on the side that went last, while the budget is short.
    SameSide,
}

/// One request at weight 1, in virtual time.
pub(super) const UNIT: u64 = 1 << 20;
/// A strategy keeps this many empty lanes, so that a busy one allocates nothing.
const KEPT_LANES: usize = 16;
/// A request that has waited this long shows that its strategy is short of budget, and for how long that is assumed.
const WAITED: Duration = ms(5);
const SHORTAGE: Duration = secs(2);

pub(super) struct FairQueue {
    /// How far a strategy that was idle or blocked may catch up.
    credit: u64,
    flows: Vec<Flow>,
    /// Indexes into `flows`, here and below.
    by_name: FxHashMap<Name, usize>,
    unused: Vec<usize>,
    /// The flows with something queued, by whose turn is next.
    turns: BTreeSet<(u64, usize)>,
    /// The virtual time of the latest turn.
    clock: u64,
    /// By verb.
    counts: [usize; 3],
}

#[derive(Default)]
struct Flow {
    strategy: Name,
    time: u64,
    size: usize,
    /// The side of its last request, if that was a quote.
    last_side: Option<Side>,
    /// Until then its bids and asks take turns. A strategy that always writes its bids first would otherwise move
    /// fewer asks. With budget to spare, its requests leave in the order in which it wrote them.
    short_until: Option<Time>,
    /// Each lane that it uses, with its entries in the order of their tickets.
    lanes: Vec<(Lane, VecDeque<Entry>)>,
}

struct Entry {
    ticket: u64,
    item: u64,
    since: Time,
}

impl Flow {
    fn precedence(&self, lane: Lane) -> Precedence {
        match lane {
            Lane::Order(OrderLane { verb: Verb::Place, class: Class::UrgentExit, .. }) => Precedence::Exit,
            Lane::Order(OrderLane { verb: Verb::Cancel, .. }) => Precedence::Cancel,
            Lane::Order(OrderLane { side: Some(side), .. })
                if self.short_until.is_some() && self.last_side == Some(side) =>
            {
                Precedence::SameSide
            }
            _ => Precedence::Other,
        }
    }

    /// Each lane's first entry, with its rank. Among equals the oldest goes first.
    fn heads(&self) -> impl Iterator<Item = ((Precedence, u64), Lane, u64)> {
        self.lanes.iter().filter_map(|(lane, entries)| {
            let entry = entries.front()?;
            Some(((self.precedence(*lane), entry.ticket), *lane, entry.item))
        })
    }
}

impl FairQueue {
    pub fn new(credit: u64) -> FairQueue {
        let (flows, by_name, unused, turns) = Default::default();
        FairQueue { credit, flows, by_name, unused, turns, clock: 0, counts: [0; 3] }
    }

    fn index(&mut self, strategy: &Name) -> usize {
        self.by_name.get(strategy).copied().unwrap_or_else(|| {
            let index = self.unused.pop().unwrap_or_else(|| {
                self.flows.push(Flow::default());
                self.flows.len() - 1
            });
            self.flows[index].strategy = strategy.clone();
            self.by_name.insert(strategy.clone(), index);
            index
        })
    }

    pub fn push(&mut self, strategy: &Name, lane: Lane, ticket: u64, item: u64, since: Time) {
        let index = self.index(strategy);
        let flow = &mut self.flows[index];
        if flow.size == 0 {
            flow.time = flow.time.max(self.clock.saturating_sub(self.credit));
            self.turns.insert((flow.time, index));
        }
        flow.size += 1;
        flow.short_until.take_if(|until| *until <= since);
        if let Lane::Order(lane) = lane {
            self.counts[lane.verb as usize] += 1;
        }
        match flow.lanes.iter_mut().find(|(own, _)| *own == lane) {
            // One that comes from another lane keeps its ticket.
            Some((_, entries)) => {
                entries.insert(entries.partition_point(|entry| entry.ticket < ticket), Entry { ticket, item, since });
            }
            None => flow.lanes.push((lane, [Entry { ticket, item, since }].into())),
        }
    }

    pub fn remove(&mut self, strategy: &Name, lane: Lane, ticket: u64, now: Time) {
        let Some(index) = self.by_name.get(strategy).copied() else { return };
        let flow = &mut self.flows[index];
        let Some(at) = flow.lanes.iter().position(|(own, _)| *own == lane) else { return };
        let entries = &mut flow.lanes[at].1;
        let Ok(index_in_lane) = entries.binary_search_by_key(&ticket, |entry| entry.ticket) else { return };
        if entries.remove(index_in_lane).is_some_and(|entry| entry.since + WAITED <= now) {
            flow.short_until = Some(now + SHORTAGE);
        }
        if entries.is_empty() {
            entries.shrink_to(128);
            if flow.lanes.len() > KEPT_LANES {
                flow.lanes.swap_remove(at);
            }
        }
        flow.size -= 1;
        if let Lane::Order(lane) = lane {
            self.counts[lane.verb as usize] -= 1;
        }
        if flow.size == 0 {
            self.turns.remove(&(flow.time, index));
        }
    }

    pub fn is_empty(&self) -> bool {
        self.turns.is_empty()
    }

    fn waiting(&self) -> impl Iterator<Item = &Flow> {
        self.turns.iter().map(|(_, index)| &self.flows[*index])
    }

    pub fn count(&self, verb: Verb) -> usize {
        self.counts[verb as usize]
    }

    /// The first entry in an open lane, of the first strategy in turn that has one, with what `open` gave for the lane.
    pub fn next<T>(&self, mut open: impl FnMut(&Name, Lane, u64) -> Option<T>) -> Option<(T, u64)> {
        self.waiting().find_map(|flow| {
            // The lane that is first in rank is usually open.
            let (_, first, item) = flow.heads().min_by_key(|(rank, ..)| *rank)?;
            if let Some(found) = open(&flow.strategy, first, item) {
                return Some((found, item));
            }
            let mut best: Option<((Precedence, u64), T, u64)> = None;
            for (rank, lane, item) in flow.heads().filter(|(_, lane, _)| *lane != first) {
                if best.as_ref().is_none_or(|(best, ..)| rank < *best)
                    && let Some(found) = open(&flow.strategy, lane, item)
                {
                    best = Some((rank, found, item));
                }
            }
            best.map(|(_, found, item)| (found, item))
        })
    }

    /// Counts one request against a strategy. One that did not wait in this queue costs the same, but moves no clock.
    pub fn charge(&mut self, strategy: &Name, weight: u32, in_turn: bool, side: Option<Side>) {
        let index = self.index(strategy);
        let flow = &mut self.flows[index];
        flow.last_side = side;
        let waiting = flow.size > 0 && self.turns.remove(&(flow.time, index));
        if in_turn {
            self.clock = self.clock.max(flow.time);
        }
        flow.time = flow.time.max(self.clock.saturating_sub(self.credit)) + UNIT / u64::from(weight.max(1));
        if waiting {
            self.turns.insert((flow.time, index));
        }
    }

    pub fn forget(&mut self, strategy: &Name) {
        if let Some(index) = self.by_name.get(strategy).copied().filter(|index| self.flows[*index].size == 0) {
            self.by_name.remove(strategy);
            self.flows[index] = Flow::default();
            self.unused.push(index);
        }
    }

    /// For each strategy and lane: how many wait, and since when the oldest has.
    pub fn waits(&self) -> impl Iterator<Item = (&Name, Lane, usize, Time)> {
        self.waiting().flat_map(|flow| {
            flow.lanes
                .iter()
                .filter_map(|(lane, entries)| Some((&flow.strategy, *lane, entries.len(), entries.front()?.since)))
        })
    }
}
