//! Records that are in the log and not yet in SQLite, kept at hand so that lookups and replays see them.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use ordergate_base::time::Time;
use ordergate_records::Record;
use ordergate_records::format::{Entry, EventEntry, OrderEntry, entries};
use rustc_hash::FxHashMap;

use super::Failure;
use super::checkpointer::Progress;
use super::finder::Finder;
use super::lag::Lag;
use super::log::Writer;
use super::watch::DiskWatch;
use super::worker::Worker;

/// With more bytes than this waiting for SQLite, commits fail until it has caught up.
const MAX_BEHIND: usize = 128 << 20;
/// A commit frees twice what it adds, and this many bytes more. Freeing all that SQLite has taken would stall an order.
const RELEASE: usize = 4 << 10;
/// Beyond this many, strategies whose events are all in SQLite are dropped from the index.
const MAX_STRATEGIES: usize = 1024;

pub(super) struct Front {
    log: Writer,
    progress: Arc<Progress>,
    _checkpointer: Worker,
    watch: DiskWatch,
    lag: Lag,
    turns: VecDeque<Turn>,
    /// Of all their chunks.
    bytes: usize,
    /// By strategy, the `seq` of its latest event here. It spares a search for one that has none.
    latest: FxHashMap<Vec<u8>, u64>,
}

/// The orders and events of one turn of the engine.
struct Turn {
    batch: u64,
    /// No event up to this turn's last has a higher `seq`.
    seq: u64,
    /// The numbers of its orders that are done.
    ended: Range<u64>,
    chunk: Bytes,
}

/// The orders that are done.
pub(super) fn ended(chunk: &[u8]) -> impl Iterator<Item = OrderEntry<'_>> {
    entries(chunk).filter_map(|entry| match entry?.0 {
        Entry::Order(order) if order.done.is_some() => Some(order),
        _ => None,
    })
}

pub(super) fn events(chunk: &[u8]) -> impl Iterator<Item = EventEntry<'_>> {
    entries(chunk).filter_map(|entry| if let Entry::Event(event) = entry?.0 { Some(event) } else { None })
}

fn size(records: &[Record]) -> usize {
    records.iter().map(Record::size).sum()
}

impl Front {
    pub fn new(log: Writer, progress: Arc<Progress>, checkpointer: Worker) -> Front {
        Front {
            log,
            progress,
            _checkpointer: checkpointer,
            watch: DiskWatch::default(),
            lag: Lag::default(),
            turns: VecDeque::new(),
            bytes: 0,
            latest: FxHashMap::default(),
        }
    }

    pub fn watch_disk(&mut self, now: Time) {
        self.watch.look(now, self.progress.steps.load(Ordering::Relaxed));
    }

    pub fn is_behind(&self) -> bool {
        self.lag.is_behind(self.progress.moved.load(Ordering::Relaxed))
    }

    pub fn commit(&mut self, records: &mut Vec<Record>, finder: &mut Finder) -> Result<(), Failure> {
        self.check_backlog(records)?;
        if let Some(failure) = self.progress.failure() {
            return Err(failure);
        }
        self.log.spare.keep()?;
        self.log.append(records)?;
        self.keep_at_hand(records, finder);
        Ok(())
    }

    /// The log alone takes them, in the spare room if it has to.
    pub fn commit_to_log(&mut self, records: &mut Vec<Record>, finder: &mut Finder) -> Result<(), Failure> {
        self.check_backlog(records)?;
        if self.log.append(records).is_err() {
            self.log.use_spare()?;
            self.log.append(records)?;
        }
        self.keep_at_hand(records, finder);
        Ok(())
    }

    fn check_backlog(&mut self, records: &[Record]) -> Result<(), Failure> {
        self.release(size(records) * 2 + RELEASE);
        if self.watch.is_hung() {
            return Err(Failure { cause: "the disk has stopped answering".into(), damage: false });
        }
        if self.bytes > MAX_BEHIND {
            return Err(Failure { cause: "the disk cannot keep up".into(), damage: false });
        }
        Ok(())
    }

    fn keep_at_hand(&mut self, records: &mut Vec<Record>, finder: &mut Finder) {
        self.lag.add(self.log.last_batch, size(records));
        for chunk in records.drain(..).filter_map(|record| record.entries()) {
            let mut seq = self.turns.back().map_or(0, |turn| turn.seq);
            let first_ended = finder.index.next();
            for (entry, _) in entries(&chunk).flatten() {
                match entry {
                    Entry::Event(event) => {
                        seq = event.seq;
                        match self.latest.get_mut(event.strategy) {
                            Some(latest) => *latest = seq,
                            None => {
                                self.latest.insert(event.strategy.to_vec(), seq);
                            }
                        }
                    }
                    Entry::Order(order) if order.done.is_some() => finder.on_ended(&order),
                    Entry::Order(_) => {}
                }
            }
            self.bytes += chunk.len();
            let ended = first_ended..finder.index.next();
            self.turns.push_back(Turn { batch: self.log.last_batch, seq, ended, chunk });
        }
    }

    /// Lets go of about `bytes` of what SQLite has.
    fn release(&mut self, bytes: usize) {
        let moved = self.progress.moved.load(Ordering::Acquire);
        let goal = self.bytes.saturating_sub(bytes);
        while self.bytes > goal.min(MAX_BEHIND)
            && let Some(turn) = self.turns.pop_front_if(|turn| turn.batch <= moved)
        {
            self.bytes -= turn.chunk.len();
            if self.latest.len() > MAX_STRATEGIES {
                self.latest.retain(|_, seq| *seq > turn.seq);
            }
        }
    }

    /// The entries among which the ended order with this number is, unless only SQLite has it.
    pub fn chunk_with(&self, number: u64) -> Option<&[u8]> {
        let turn = self.turns.get(self.turns.partition_point(|turn| turn.ended.end <= number))?;
        turn.ended.contains(&number).then_some(&turn.chunk)
    }

    /// 0 if SQLite has all of the strategy's events.
    pub fn last_seq(&self, strategy: &str) -> u64 {
        self.latest.get(strategy.as_bytes()).copied().unwrap_or(0)
    }

    pub fn events(&self, strategy: &str, after: u64) -> impl Iterator<Item = EventEntry<'_>> {
        let last = self.last_seq(strategy);
        let from = self.turns.partition_point(|turn| turn.seq <= after);
        let to = self.turns.partition_point(|turn| turn.seq < last) + 1;
        let turns_to_read = if last > after { to.saturating_sub(from) } else { 0 };
        self.turns
            .range(from..)
            .take(turns_to_read)
            .flat_map(|turn| events(&turn.chunk))
            .filter(move |event| event.seq > after && event.strategy == strategy.as_bytes())
    }
}
