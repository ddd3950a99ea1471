//! A count of events over time.

use std::collections::VecDeque;

use ordergate_base::time::Time;

/// Entries are in time order, each with the running total up to and including it.
#[derive(Default)]
pub(super) struct Series {
    entries: VecDeque<(Time, u64)>,
    /// The running total before the first entry.
    base: u64,
}

impl Series {
    fn total(&self) -> u64 {
        self.entries.back().map_or(self.base, |(_, total)| *total)
    }

    /// An event earlier than the latest entry joins that entry, which only makes it last longer.
    pub fn add(&mut self, at: Time, count: u64) {
        let total = self.total() + count;
        match self.entries.back_mut() {
            Some(last) if last.0 >= at => last.1 = total,
            _ => self.entries.push_back((at, total)),
        }
    }

    pub fn forget_until(&mut self, time: Time) {
        while let Some((_, total)) = self.entries.pop_front_if(|(at, _)| *at <= time) {
            self.base = total;
        }
    }

    fn index_after(&self, time: Time) -> usize {
        self.entries.partition_point(|(at, _)| *at <= time)
    }

    fn count_from(&self, index: usize) -> u64 {
        self.total() - index.checked_sub(1).map_or(self.base, |before| self.entries[before].1)
    }

    pub fn count_after(&self, time: Time) -> u64 {
        self.count_from(self.index_after(time))
    }

    pub fn first_after(&self, time: Time) -> Option<Time> {
        self.entries.get(self.index_after(time)).map(|(at, _)| *at)
    }

    /// Each entry, oldest first, with its own count.
    pub fn counts(&self) -> impl Iterator<Item = (Time, u64)> {
        let entries = self.entries.iter();
        entries.scan(self.base, |before, (at, total)| Some((*at, total - std::mem::replace(before, *total))))
    }

    /// Each entry after `time`, oldest first, with the count from it to the end.
    pub fn tails_after(&self, time: Time) -> impl Iterator<Item = (Time, u64)> {
        (self.index_after(time)..self.entries.len()).map(|index| (self.entries[index].0, self.count_from(index)))
    }
}
