//! The thread that moves the log's records into SQLite, syncs them to the disk and prunes, beside the order path.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::time::Duration;

use ordergate_base::time::ms;
use rusqlite::Connection;

use super::log::{self, Reader};
use super::worker::Worker;
use super::write::{Pruning, Writer, prune};
use super::yielder::Yielder;
use super::{CACHED_STATEMENTS, Failure, int};

/// The time between rounds, and so about the most that a power cut loses.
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
        // The flag spares the order path the lock.
        if !self.failing.load(Ordering::Acquire) {
            return None;
        }
        self.failure.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

pub(super) struct Checkpointer {
    db: Connection,
    dir: PathBuf,
    reader: Reader,
    /// A pruning that is not finished.
    pruning: Option<Pruning>,
}

impl Checkpointer {
    pub fn new(db: Connection, dir: &Path, moved: u64) -> Checkpointer {
        db.set_prepared_statement_cache_capacity(CACHED_STATEMENTS);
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
        loop {
            progress.steps.fetch_add(1, Ordering::Relaxed);
            let more = self.advance(&mut yielder)?;
            progress.moved.store(self.reader.last_batch, Ordering::Release);
            if !more {
                break;
            }
        }
        // A file is done with when SQLite has everything before the next one.
        let segments = log::segments(&self.dir)?;
        for (segment, next) in segments.iter().zip(segments.iter().skip(1)) {
            if *next <= self.reader.last_batch + 1 {
                log::remove(&self.dir, *segment)?;
            }
        }
        pruned
    }

    fn prune(&mut self) -> Result<(), Failure> {
        let Some(pruning) = self.pruning else { return Ok(()) };
        let transaction = self.db.transaction()?;
        let more = prune(&transaction, pruning)?;
        transaction.commit()?;
        if !more {
            self.pruning = None;
        }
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
                    let _ = self.recover();
                    return;
                }
            }
        })
    }
}
