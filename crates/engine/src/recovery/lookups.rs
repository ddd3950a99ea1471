//! The orders that wait to be looked up, and the lookups that are out.

use std::collections::VecDeque;

use ordergate_venue::wire::WireId;
use rustc_hash::FxHashMap;

use crate::orders::OrderKey;

#[derive(Default)]
pub(super) struct Lookups {
    queue: VecDeque<OrderKey>,
    /// Each with whether it asks for the order that should stand now.
    out: FxHashMap<WireId, (OrderKey, bool)>,
}

impl Lookups {
    pub fn push(&mut self, key: OrderKey) {
        self.queue.push_back(key);
    }

    /// All of an account's lookups draw on the same budgets, so only the first can be next.
    pub fn first(&self) -> Option<OrderKey> {
        self.queue.front().copied()
    }

    /// The first is no longer needed.
    pub fn skip(&mut self) {
        self.queue.pop_front();
    }

    /// The first has left as the request `id`.
    pub fn on_sent(&mut self, id: WireId, decisive: bool) {
        self.out.extend(self.queue.pop_front().map(|key| (id, (key, decisive))));
    }

    pub fn take(&mut self, id: WireId) -> Option<(OrderKey, bool)> {
        self.out.remove(&id)
    }
}
