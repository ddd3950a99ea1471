//! Weighted fair queueing between the strategies that draw on the same budgets.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::FxHashMap;

use crate::protocol::Name;
use crate::time::Time;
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
    flows: FxHashMap<Name, Flow>,
    /// The flows with something queued, by whose turn is next.
    turns: BTreeSet<(u64, Name)>,
    /// The virtual time of the latest turn.
    clock: u64,
    sizes: BTreeMap<Lane, usize>,
}

#[derive(Default)]
struct Flow {
    time: u64,
    /// By lane and ticket: what is queued, and since when.
    entries: BTreeMap<(Lane, u64), (u64, Time)>,
}

impl Flow {
    fn head(&self, lane: Lane) -> Option<(u64, u64)> {
        self.entries.range((lane, 0)..=(lane, u64::MAX)).next().map(|((_, ticket), (item, _))| (*ticket, *item))
    }
}

impl FairQueue {
    pub fn push(&mut self, strategy: &Name, lane: Lane, ticket: u64, item: u64, now: Time) {
        let flow = self.flows.entry(strategy.clone()).or_default();
        if flow.entries.is_empty() {
            flow.time = flow.time.max(self.clock.saturating_sub(CREDIT));
            self.turns.insert((flow.time, strategy.clone()));
        }
        flow.entries.insert((lane, ticket), (item, now));
        *self.sizes.entry(lane).or_default() += 1;
    }

    pub fn remove(&mut self, strategy: &Name, lane: Lane, ticket: u64) {
        let Some(flow) = self.flows.get_mut(strategy) else { return };
        if flow.entries.remove(&(lane, ticket)).is_none() {
            return;
        }
        if flow.entries.is_empty() {
            self.turns.remove(&(flow.time, strategy.clone()));
        }
        match self.sizes.get_mut(&lane) {
            Some(size) if *size > 1 => *size -= 1,
            _ => drop(self.sizes.remove(&lane)),
        }
    }

    /// The lanes that are not empty.
    pub fn lanes(&self) -> impl Iterator<Item = Lane> {
        self.sizes.keys().copied()
    }

    /// The oldest entry in an `open` lane, of the first strategy in turn that has one.
    pub fn next(&self, open: &[Lane]) -> Option<(Lane, u64)> {
        self.turns.iter().find_map(|(_, strategy)| {
            let heads = open
                .iter()
                .filter_map(|lane| self.flows[strategy].head(*lane).map(|(ticket, item)| (ticket, *lane, item)));
            heads.min().map(|(_, lane, item)| (lane, item))
        })
    }

    /// The oldest entry of one lane's first strategy, whoever's turn it is.
    pub fn peek(&self, lane: Lane) -> Option<u64> {
        self.next(&[lane]).map(|(_, item)| item)
    }

    /// Counts one request against a strategy. A cancel is out of turn: it costs the same, but moves no clock.
    pub fn charge(&mut self, strategy: &Name, weight: u32, in_turn: bool) {
        let flow = self.flows.entry(strategy.clone()).or_default();
        let waiting = !flow.entries.is_empty() && self.turns.remove(&(flow.time, strategy.clone()));
        if in_turn {
            self.clock = self.clock.max(flow.time);
        }
        flow.time = flow.time.max(self.clock.saturating_sub(CREDIT)) + UNIT / u64::from(weight.max(1));
        if waiting {
            self.turns.insert((flow.time, strategy.clone()));
        }
    }

    pub fn forget(&mut self, strategy: &Name) {
        if self.flows.get(strategy).is_some_and(|flow| flow.entries.is_empty()) {
            self.flows.remove(strategy);
        }
    }

    /// For each strategy and lane: how many wait, and since when the oldest has.
    pub fn waits(&self) -> BTreeMap<(Name, Lane), (u64, Time)> {
        let mut waits = BTreeMap::new();
        for (_, strategy) in &self.turns {
            for ((lane, _), (_, since)) in &self.flows[strategy].entries {
                waits.entry((strategy.clone(), *lane)).or_insert((0, *since)).0 += 1;
            }
        }
        waits
    }
}
