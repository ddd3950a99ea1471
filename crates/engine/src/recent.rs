//! A set that keeps only its newest members, as 64-bit hashes.

use std::collections::VecDeque;
use std::hash::{DefaultHasher, Hash, Hasher};

use rustc_hash::FxHashSet;

/// With 10,000 members, one stranger in 10^15 is taken for one.
pub(super) struct Recent {
    members: FxHashSet<u64>,
    order: VecDeque<u64>,
    most: usize,
}

fn hash(member: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    member.hash(&mut hasher);
    hasher.finish()
}

impl Recent {
    pub fn new(most: usize) -> Recent {
        Recent { members: FxHashSet::default(), order: VecDeque::new(), most }
    }

    pub fn contains(&self, member: impl Hash) -> bool {
        self.members.contains(&hash(member))
    }

    /// Whether it is new.
    pub fn insert(&mut self, member: impl Hash) -> bool {
        let hash = hash(member);
        if !self.members.insert(hash) {
            return false;
        }
        if self.order.len() == self.most {
            self.order.pop_front().map(|oldest| self.members.remove(&oldest));
        }
        self.order.push_back(hash);
        true
    }
}
