//! Weighted fair queueing between the strategies that draw on the same budgets.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use rustc_hash::FxHashMap;

use crate::base::time::Time;
use crate::protocol::Name;
use crate::venue::{BudgetId, MarketId, Verb};

/// Entries of one lane wait for the same things, so a blocked lane holds up no other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Lane {
    /// The flag marks conditional orders, which have caps and routes of their own.
    Order(MarketId, Verb, bool),
    /// Calls whose narrowest budget is this one.
    Call(BudgetId),
}

/// One request at weight 1, in virtual time.
const UNIT: u64 = 1 << 20;
/// How far a flow that was idle or blocked may catch up: enough that waiting for its acks costs it no turn.
const CREDIT: u64 = 8 * UNIT;

#[derive(Default)]
pub(super) struct FairQueue {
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
    /// Each lane that it has used, with its entries in the order of their tickets.
    lanes: Vec<(Lane, VecDeque<Entry>)>,
}

struct Entry {
    ticket: u64,
    item: u64,
    since: Time,
}

impl Flow {
    fn heads(&self) -> impl Iterator<Item = (Lane, &Entry)> {
        self.lanes.iter().filter_map(|(lane, entries)| Some((*lane, entries.front()?)))
    }
}

impl FairQueue {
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

    /// Tickets must rise.
    pub fn push(&mut self, strategy: &Name, lane: Lane, ticket: u64, item: u64, since: Time) {
        let index = self.index(strategy);
        let flow = &mut self.flows[index];
        if flow.size == 0 {
            flow.time = flow.time.max(self.clock.saturating_sub(CREDIT));
            self.turns.insert((flow.time, index));
        }
        flow.size += 1;
        if let Lane::Order(_, verb, _) = lane {
            self.counts[verb as usize] += 1;
        }
        match flow.lanes.iter_mut().find(|(own, _)| *own == lane) {
            Some((_, entries)) => entries.push_back(Entry { ticket, item, since }),
            None => flow.lanes.push((lane, [Entry { ticket, item, since }].into())),
        }
    }

    pub fn remove(&mut self, strategy: &Name, lane: Lane, ticket: u64) {
        let Some(index) = self.by_name.get(strategy).copied() else { return };
        let flow = &mut self.flows[index];
        let Some((_, entries)) = flow.lanes.iter_mut().find(|(own, _)| *own == lane) else { return };
        if entries.pop_front_if(|entry| entry.ticket == ticket).is_none() {
            let Ok(at) = entries.binary_search_by_key(&ticket, |entry| entry.ticket) else { return };
            entries.remove(at);
        }
        if entries.is_empty() {
            entries.shrink_to(128);
        }
        flow.size -= 1;
        if let Lane::Order(_, verb, _) = lane {
            self.counts[verb as usize] -= 1;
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

    /// How many places or amends wait.
    pub fn count(&self, verb: Verb) -> usize {
        self.counts[verb as usize]
    }

    /// The oldest entry in an `open` lane, of the first strategy in turn that has one.
    pub fn next(&self, open: impl Fn(Lane) -> bool) -> Option<(Lane, u64)> {
        let oldest = |flow| Flow::heads(flow).filter(|(lane, _)| open(*lane)).min_by_key(|(_, entry)| entry.ticket);
        self.waiting().find_map(oldest).map(|(lane, entry)| (lane, entry.item))
    }

    /// Counts one request against a strategy. A cancel is out of turn: it costs the same, but moves no clock.
    pub fn charge(&mut self, strategy: &Name, weight: u32, in_turn: bool) {
        let index = self.index(strategy);
        let flow = &mut self.flows[index];
        let waiting = flow.size > 0 && self.turns.remove(&(flow.time, index));
        if in_turn {
            self.clock = self.clock.max(flow.time);
        }
        flow.time = flow.time.max(self.clock.saturating_sub(CREDIT)) + UNIT / u64::from(weight.max(1));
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
    pub fn waits(&self) -> BTreeMap<(Name, Lane), (u64, Time)> {
        let lanes =
            self.waiting().flat_map(|flow| flow.lanes.iter().map(|(lane, entries)| (&flow.strategy, *lane, entries)));
        let wait = |(strategy, lane, entries): (&Name, Lane, &VecDeque<Entry>)| {
            Some(((strategy.clone(), lane), (entries.len() as u64, entries.front()?.since)))
        };
        lanes.filter_map(wait).collect()
    }
}
