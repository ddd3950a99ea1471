//! A set that keeps only its newest members.

use std::collections::VecDeque;

use rustc_hash::FxHashSet;

use crate::protocol::Name;

pub(super) struct Recent {
    members: FxHashSet<Name>,
    order: VecDeque<Name>,
    most: usize,
}

impl Recent {
    pub fn new(most: usize) -> Recent {
        Recent { members: FxHashSet::default(), order: VecDeque::new(), most }
    }

    pub fn contains(&self, name: &str) -> bool {
        self.members.contains(name)
    }

    /// Whether it is new.
    pub fn insert(&mut self, name: &Name) -> bool {
        if self.contains(name) {
            return false;
        }
        if self.order.len() == self.most {
            self.order.pop_front().map(|oldest| self.members.remove(&oldest));
        }
        self.order.push_back(name.clone());
        self.members.insert(name.clone())
    }
}
