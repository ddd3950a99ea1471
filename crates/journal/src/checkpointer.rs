//! The thread that moves the log's records into SQLite, syncs them to the disk and prunes, beside the order path.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::time::Duration;

use ordergate_base::time::{Time, ms};
use rusqlite::Connection;

use super::log::{self, Reader};
use super::worker::Worker;
use super::write::{Writer, prune};
use super::yielder::Yielder;
use super::{Failure, int};

/// Also about the most that a power cut loses.
const EVERY: Duration = ms(250);
/// Reads of the log that share one transaction.
const READS: usize = 256;

#[derive(Default)]
pub(super) struct Progress {
    /// The last batch that SQLite has.
    pub moved: AtomicU64,
    /// Rises with each transaction, and each look for work.
    pub steps: AtomicU64,
    failing: AtomicBool,
    failure: Mutex<Option<Failure>>,
}

impl Progress {
    pub fn failure(&self) -> Option<Failure> {
        self.failing
            .load(Ordering::Acquire)
            .then(|| self.failure.lock().unwrap_or_else(PoisonError::into_inner).clone())
            .flatten()
    }
}

pub(super) struct Checkpointer {
    db: Connection,
    dir: PathBuf,
    reader: Reader,
    /// The time and the cutoff of a pruning that is not finished.
    pruning: Option<(Time, Time)>,
}

impl Checkpointer {
    pub fn new(db: Connection, dir: &Path, moved: u64) -> Checkpointer {
        db.set_prepared_statement_cache_capacity(32);
        Checkpointer { db, dir: dir.to_owned(), reader: Reader::after(moved), pruning: None }
    }

    /// Moves what an earlier run left, and removes its files. Returns the last batch.
    pub fn recover(&mut self) -> Result<u64, Failure> {
        let mut yielder = Yielder::new();
        while self.advance(&mut yielder)? {}
        let left = log::segments(&self.dir)?;
        if left.last().is_some_and(|first| *first > self.reader.last_batch + 1) {
            tracing::error!("the journal's log has a gap, as after a power cut; the records after it are lost");
        }
        left.into_iter().try_for_each(|first| log::remove(&self.dir, first))?;
        self.reader = Reader::after(self.reader.last_batch);
        Ok(self.reader.last_batch)
    }

    /// One transaction. Returns whether there may be more.
    fn advance(&mut self, yielder: &mut Yielder) -> Result<bool, Failure> {
        let mut reader = self.reader;
        let mut records = reader.read(&self.dir)?;
        if records.is_empty() {
            return Ok(false);
        }
        let transaction = self.db.transaction()?;
        let mut writer = Writer::new(&transaction)?;
        let mut reads = 0;
        while !records.is_empty() {
            for record in records.drain(..) {
                yielder.offer();
                writer.add(&record)?;
            }
            reads += 1;
            records = if reads < READS { reader.read(&self.dir)? } else { Vec::new() };
        }
        self.pruning = writer.finish(|| yielder.offer())?.or(self.pruning);
        transaction.prepare_cached("REPLACE INTO meta VALUES ('moved', ?)")?.execute([int(reader.last_batch)])?;
        yielder.offer();
        transaction.commit()?;
        self.reader = reader;
        Ok(reads == READS)
    }

    fn round(&mut self, progress: &Progress) -> Result<(), Failure> {
        // Pruning comes first, since on a full disk it frees pages.
        let mut yielder = Yielder::new();
        let pruned = self.prune();
        while {
            progress.steps.fetch_add(1, Ordering::Relaxed);
            let more = self.advance(&mut yielder)?;
            progress.moved.store(self.reader.last_batch, Ordering::Release);
            more
        } {}
        // A file is done with when SQLite has everything before the next one.
        for pair in log::segments(&self.dir)?.windows(2).filter(|pair| pair[1] <= self.reader.last_batch + 1) {
            log::remove(&self.dir, pair[0])?;
        }
        pruned
    }

    fn prune(&mut self) -> Result<(), Failure> {
        let Some((now, cutoff)) = self.pruning else { return Ok(()) };
        let transaction = self.db.transaction()?;
        let more = prune(&transaction, now, cutoff)?;
        transaction.commit()?;
        self.pruning.take_if(|_| !more);
        Ok(())
    }

    /// Dropping the worker moves what is left.
    pub fn start(mut self, progress: Arc<Progress>) -> std::io::Result<Worker> {
        Worker::spawn("journal", move |stopped| {
            loop {
                let last = stopped.recv_timeout(EVERY) != Err(mpsc::RecvTimeoutError::Timeout);
                let failure = self.round(&progress).err();
                let failing = failure.is_some();
                *progress.failure.lock().unwrap_or_else(PoisonError::into_inner) = failure;
                progress.failing.store(failing, Ordering::Release);
                if last {
                    // What cannot be moved now stays in the log for the next start.
                    return drop(self.recover());
                }
            }
        })
    }
}
