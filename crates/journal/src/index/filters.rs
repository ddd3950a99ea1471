//! Bloom filters over the names of ended orders, at two bytes for each. They are never stored.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use fastbloom::BloomFilter;
use rusqlite::{Connection, Result};

use super::table::{self, GENERATION};

/// A full filter is wrong about one name in a thousand.
const BITS_PER_NAME: u64 = 16;
const HASHES: u32 = 6;
/// The most names in one filter that is made while orders flow. Making a larger one would stall them.
const MAX_NAMES: u64 = 16 * GENERATION;

pub(super) struct Filters {
    /// For the records from before this run, and the number at which they end.
    earlier: Option<(u64, Arc<OnceLock<BloomFilter>>)>,
    /// For those of this run, oldest first, each with its numbers.
    own: VecDeque<(Range<u64>, BloomFilter)>,
}

/// The filter for the records from before this run. Filling it reads them all, so a start does not wait for that.
pub struct Earlier(Arc<OnceLock<BloomFilter>>);

fn filter(names: u64) -> BloomFilter {
    BloomFilter::with_num_bits((names.max(1) * BITS_PER_NAME) as usize).hashes(HASHES)
}

impl Filters {
    pub fn new(next: u64) -> (Filters, Earlier) {
        let earlier = Arc::<OnceLock<_>>::default();
        (Filters { earlier: Some((next, earlier.clone())), own: VecDeque::new() }, Earlier(earlier))
    }

    /// `kept` is how many records there are. The filters grow with that, so that they stay few.
    pub fn add(&mut self, number: u64, hash: u64, kept: u64) {
        if self.own.back().is_none_or(|(numbers, _)| !numbers.contains(&number)) {
            let names = (kept / 2).clamp(GENERATION, MAX_NAMES);
            self.own.push_back((number..number + names, filter(names)));
        }
        if let Some((_, latest)) = self.own.back_mut() {
            latest.insert_hash(hash);
        }
    }

    pub fn forget_before(&mut self, oldest: u64) {
        self.earlier.take_if(|(end, _)| *end <= oldest);
        self.own.retain(|(numbers, _)| numbers.end > oldest);
    }

    /// The span of the numbers whose filters may have the hash. Until the earlier filter is filled, it may have any.
    pub fn suspects(&self, hash: u64) -> Option<Range<u64>> {
        let earlier = self.earlier.iter().filter(|(_, filter)| filter.get().is_none_or(|own| own.contains_hash(hash)));
        let own = self.own.iter().filter(|(_, filter)| filter.contains_hash(hash));
        let ranges = earlier.map(|(end, _)| 0..*end).chain(own.map(|(numbers, _)| numbers.clone()));
        ranges.reduce(|older, newer| older.start..newer.end)
    }
}

impl Earlier {
    /// It gives up, and leaves lookups slow, once `go_on` says no.
    pub fn fill(self, db: &Connection, go_on: impl Fn() -> bool) -> Result<()> {
        // In one snapshot, since hashes move from one table to another.
        let snapshot = db.unchecked_transaction()?;
        let mut filter = filter(table::count(&snapshot)?);
        if table::each_hash(&snapshot, |hash| _ = filter.insert_hash(hash), go_on)? {
            let _ = self.0.set(filter);
        }
        Ok(())
    }
}
