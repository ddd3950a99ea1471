//! Finds an order that has ended by its name, at a cost that depends neither on the form of its id nor on the length of
//! the history. Each place must be checked against all earlier ids, and nearly always there is none.
//!
//! The records of ended orders are numbered as they are committed. The engine's thread and the journal's count them
//! alike, and so need not tell each other. Bloom filters say which numbers may have a name. Only then are the hashes of
//! the names searched: the latest in memory, and the others in `table`.

mod filters;
pub(super) mod table;

use std::collections::VecDeque;
use std::ops::Range;

use rusqlite::{Connection, Result};

pub(super) use self::filters::Earlier;
use self::filters::Filters;
use self::table::GENERATION;

pub(super) struct Index {
    /// The number of the next record.
    next: u64,
    /// The hashes up to `next`, from the start of a generation that SQLite may not have sorted yet.
    recent: VecDeque<u64>,
    /// No record before this number is left.
    oldest: u64,
    filters: Filters,
}

impl Index {
    /// SQLite must have every record so far. Lookups are slow until [`Earlier::fill`] has been called.
    pub fn open(db: &Connection) -> Result<(Index, Earlier)> {
        let Range { start: oldest, end: next } = table::numbers(db)?;
        let recent = table::recent(db, next % GENERATION)?.into();
        let (filters, earlier) = Filters::new(next);
        Ok((Index { next, recent, oldest, filters }, earlier))
    }

    pub fn next(&self) -> u64 {
        self.next
    }

    pub fn add(&mut self, hash: u64) {
        self.filters.add(self.next, hash, self.next - self.oldest);
        self.recent.push_back(hash);
        self.next += 1;
    }

    fn first_recent(&self) -> u64 {
        self.next - self.recent.len() as u64
    }

    /// Lets go of what SQLite has sorted or pruned.
    pub fn trim(&mut self, db: &Connection) -> Result<()> {
        let stored = table::numbers(db)?;
        let sorted_until = stored.end - stored.end % GENERATION;
        let count = sorted_until.saturating_sub(self.first_recent()) as usize;
        self.recent.drain(..count.min(self.recent.len()));
        self.oldest = stored.start.min(self.next);
        self.filters.forget_before(self.oldest);
        Ok(())
    }

    /// The numbers that a record with this hash may have. They begin with 0 if it may be from an earlier format.
    pub fn suspects(&self, hash: u64) -> Option<Range<u64>> {
        self.filters.suspects(hash)
    }

    /// The first that `read` gives for those of the suspects that have this hash, newest first.
    pub fn find<T>(
        &self,
        db: &Connection,
        hash: u64,
        suspects: Range<u64>,
        mut read: impl FnMut(u64) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        let first_recent = self.first_recent();
        for (offset, _) in self.recent.iter().enumerate().rev().filter(|(_, own)| **own == hash) {
            if let Some(found) = read(first_recent + offset as u64)? {
                return Ok(Some(found));
            }
        }
        let start = suspects.start.max(self.oldest);
        let end = suspects.end.min(first_recent);
        for generation in (start / GENERATION..end.div_ceil(GENERATION)).rev() {
            for number in table::find(db, generation, hash)? {
                if let Some(found) = read(number)? {
                    return Ok(Some(found));
                }
            }
        }
        Ok(None)
    }
}
