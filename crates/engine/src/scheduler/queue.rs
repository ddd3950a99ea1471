//! Weighted fair queueing between the strategies that draw on one budget.
//!
//! Each strategy has a virtual time, which every request of its own moves on by [`UNIT`] divided by its weight. The
//! strategy with the earliest time goes next. Its requests wait in lanes, and it sends from the best lane that is open.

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
/// An empty lane keeps its memory for this many entries.
const KEPT_CAPACITY: usize = 128;
/// A request that has waited this long shows that its strategy is short of budget.
const WAITED: Duration = ms(5);
/// How long it is then taken to stay short.
const SHORTAGE: Duration = secs(2);

type FlowIndex = usize;

#[derive(Default)]
pub(super) struct FairQueue {
    /// How far a strategy that was idle or blocked may catch up.
    credit: u64,
    flows: Vec<Flow>,
    by_name: FxHashMap<Name, FlowIndex>,
    /// Places in `flows` that a forgotten strategy has left.
    unused: Vec<FlowIndex>,
    /// The flows with something queued, by their virtual time. The first is next.
    turns: BTreeSet<(u64, FlowIndex)>,
    /// The virtual time of the latest turn.
    clock: u64,
    /// How many requests wait, for each [`Verb`].
    counts: [usize; 3],
}

/// One strategy's requests.
#[derive(Default)]
struct Flow {
    strategy: Name,
    /// The virtual time of its next turn.
    time: u64,
    /// The entries in all of its lanes.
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
    /// Its place in the order of arrival.
    ticket: u64,
    /// The order's key, or the call's.
    item: u64,
    since: Time,
}

/// The first entry of a lane.
#[derive(Clone, Copy)]
struct Head {
    lane: Lane,
    item: u64,
    precedence: Precedence,
    ticket: u64,
}

impl Head {
    /// The lowest goes first: by precedence, and among equals the oldest.
    fn rank(&self) -> (Precedence, u64) {
        (self.precedence, self.ticket)
    }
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

    fn heads(&self) -> impl Iterator<Item = Head> {
        self.lanes.iter().filter_map(|(lane, entries)| {
            let &Entry { ticket, item, .. } = entries.front()?;
            Some(Head { lane: *lane, item, precedence: self.precedence(*lane), ticket })
        })
    }
}

impl FairQueue {
    pub fn new(credit: u64) -> FairQueue {
        FairQueue { credit, ..FairQueue::default() }
    }

    /// The strategy's flow, which is made on first use.
    fn index(&mut self, strategy: &Name) -> FlowIndex {
        if let Some(index) = self.by_name.get(strategy) {
            return *index;
        }
        let index = self.unused.pop().unwrap_or(self.flows.len());
        if index == self.flows.len() {
            self.flows.push(Flow::default());
        }
        self.flows[index].strategy = strategy.clone();
        self.by_name.insert(strategy.clone(), index);
        index
    }

    /// No strategy's next turn is earlier than this, so being idle saves up no more than the credit.
    fn earliest_turn(&self) -> u64 {
        self.clock.saturating_sub(self.credit)
    }

    pub fn push(&mut self, strategy: &Name, lane: Lane, ticket: u64, item: u64, since: Time) {
        let index = self.index(strategy);
        let earliest_turn = self.earliest_turn();
        let flow = &mut self.flows[index];
        if flow.size == 0 {
            flow.time = flow.time.max(earliest_turn);
            self.turns.insert((flow.time, index));
        }
        flow.size += 1;
        flow.short_until.take_if(|until| *until <= since);
        if let Lane::Order(lane) = lane {
            self.counts[lane.verb as usize] += 1;
        }
        let entry = Entry { ticket, item, since };
        match flow.lanes.iter_mut().find(|(own, _)| *own == lane) {
            Some((_, entries)) => {
                // It is not always the newest: one that comes from another lane keeps its ticket.
                let place = entries.partition_point(|other| other.ticket < ticket);
                entries.insert(place, entry);
            }
            None => flow.lanes.push((lane, VecDeque::from([entry]))),
        }
    }

    pub fn remove(&mut self, strategy: &Name, lane: Lane, ticket: u64, now: Time) {
        let Some(index) = self.by_name.get(strategy).copied() else { return };
        let flow = &mut self.flows[index];
        let Some(at) = flow.lanes.iter().position(|(own, _)| *own == lane) else { return };
        let (_, entries) = &mut flow.lanes[at];
        let Ok(index_in_lane) = entries.binary_search_by_key(&ticket, |entry| entry.ticket) else { return };
        let removed = entries.remove(index_in_lane);
        if removed.is_some_and(|entry| entry.since + WAITED <= now) {
            flow.short_until = Some(now + SHORTAGE);
        }
        if entries.is_empty() {
            entries.shrink_to(KEPT_CAPACITY);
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
            // The best lane is usually open, so it is tried before the others are looked at.
            let first = flow.heads().min_by_key(Head::rank)?;
            if let Some(found) = open(&flow.strategy, first.lane, first.item) {
                return Some((found, first.item));
            }
            let mut best: Option<(Head, T)> = None;
            for head in flow.heads().filter(|head| head.lane != first.lane) {
                let is_better = best.as_ref().is_none_or(|(best, _)| head.rank() < best.rank());
                if is_better && let Some(found) = open(&flow.strategy, head.lane, head.item) {
                    best = Some((head, found));
                }
            }
            best.map(|(head, found)| (found, head.item))
        })
    }

    /// Counts one request against a strategy. One that did not wait in this queue costs the same, but moves no clock.
    pub fn charge(&mut self, strategy: &Name, weight: u32, in_turn: bool, side: Option<Side>) {
        let index = self.index(strategy);
        let old_time = self.flows[index].time;
        if in_turn {
            self.clock = self.clock.max(old_time);
        }
        let cost = UNIT / u64::from(weight.max(1));
        let new_time = old_time.max(self.earliest_turn()) + cost;

        let flow = &mut self.flows[index];
        flow.last_side = side;
        flow.time = new_time;
        let is_waiting = flow.size > 0;
        if is_waiting && self.turns.remove(&(old_time, index)) {
            self.turns.insert((new_time, index));
        }
    }

    /// Drops a strategy's flow, unless it has something queued.
    pub fn forget(&mut self, strategy: &Name) {
        let Some(&index) = self.by_name.get(strategy) else { return };
        if self.flows[index].size == 0 {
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
