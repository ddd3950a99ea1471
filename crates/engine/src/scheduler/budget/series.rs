//! A count of events over time.

use std::collections::VecDeque;

use ordergate_base::time::Time;

/// Running totals make the count over any span a subtraction.
#[derive(Default)]
pub(super) struct Series {
    /// In time order.
    entries: VecDeque<Entry>,
    /// The running total before the first entry.
    base: u64,
}

struct Entry {
    at: Time,
    /// Of all events up to and including this entry's.
    total: u64,
}

impl Series {
    fn total(&self) -> u64 {
        self.entries.back().map_or(self.base, |last| last.total)
    }

    /// An event earlier than the latest entry joins that entry, which only makes it last longer.
    pub fn add(&mut self, at: Time, count: u64) {
        let total = self.total() + count;
        match self.entries.back_mut() {
            Some(last) if last.at >= at => last.total = total,
            _ => self.entries.push_back(Entry { at, total }),
        }
    }

    pub fn forget_until(&mut self, time: Time) {
        while let Some(entry) = self.entries.pop_front_if(|entry| entry.at <= time) {
            self.base = entry.total;
        }
    }

    fn index_after(&self, time: Time) -> usize {
        self.entries.partition_point(|entry| entry.at <= time)
    }

    fn total_before(&self, index: usize) -> u64 {
        if index == 0 { self.base } else { self.entries[index - 1].total }
    }

    fn count_from(&self, index: usize) -> u64 {
        self.total() - self.total_before(index)
    }

    pub fn count_after(&self, time: Time) -> u64 {
        self.count_from(self.index_after(time))
    }

    /// Unlike [`Series::count_after`], this includes the events at `time` itself.
    pub fn count_since(&self, time: Time) -> u64 {
        self.count_after(Time(time.0.saturating_sub(1)))
    }

    pub fn first_after(&self, time: Time) -> Option<Time> {
        self.entries.get(self.index_after(time)).map(|entry| entry.at)
    }

    /// Each entry, oldest first, with its own count.
    pub fn counts(&self) -> impl Iterator<Item = (Time, u64)> {
        self.entries.iter().enumerate().map(|(index, entry)| (entry.at, entry.total - self.total_before(index)))
    }

    /// Each entry after `time`, oldest first, with the count from it to the end.
    pub fn tails_after(&self, time: Time) -> impl Iterator<Item = (Time, u64)> {
        (self.index_after(time)..self.entries.len()).map(|index| (self.entries[index].at, self.count_from(index)))
    }
}
