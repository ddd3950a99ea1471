//! The engine with its journal: nothing leaves before it is recorded. Like the engine, it needs no runtime.

use std::time::Duration;

use bytes::Bytes;

use crate::base::time::{Time, secs};
use crate::engine::{Engine, Input, Settings};
use crate::store::{History, Origin, Past, Record, Saved, Span, Store};

/// Bytes of records kept while the journal cannot be written.
const MAX_BACKLOG: usize = 32 << 20;
const RETRY: Duration = secs(1);
const PRUNE_EVERY: Duration = secs(10);

pub(crate) struct Gateway {
    pub engine: Engine,
    pub retention: Duration,
    journal: Journal,
    /// Records that failed to commit. They are tried again at `tend_at`.
    backlog: Vec<Record>,
    backlog_size: usize,
    failure: Option<String>,
    tend_at: Time,
    /// A replay has another page to send.
    replaying: bool,
    /// See [`Settings::guest`].
    guest: bool,
}

/// The store, or why there is none for the rest of this run.
struct Journal(Result<Store, String>);

impl Journal {
    fn store(&self) -> Result<&Store, String> {
        self.0.as_ref().map_err(Clone::clone)
    }
}

impl History for Journal {
    fn order(&self, names: [&str; 3]) -> Result<Option<Vec<u8>>, String> {
        self.store()?.order(names)
    }

    fn span(&self, strategy: &str) -> Result<Span, String> {
        self.store()?.span(strategy)
    }

    fn events(&self, strategy: &str, seq: u64, most: usize) -> Result<Vec<(u64, Bytes)>, String> {
        self.store()?.events(strategy, seq, most)
    }
}

impl Gateway {
    /// Starts even on a journal that cannot be read, since cancels must still work.
    pub fn new(
        settings: Settings,
        store: Result<Store, String>,
        origin: Origin,
        retention: Duration,
        now: Time,
        seed: u64,
    ) -> Result<Gateway, String> {
        let loaded = store.and_then(|mut store| Ok((store.load(now).map_err(|error| error.to_string())?, store)));
        let (mut saved, journal) = match loaded {
            Ok((saved, store)) => (saved, Ok(store)),
            Err(cause) => {
                (Saved { past: Past::Lost, ..Saved::default() }, Err(format!("the journal cannot be read: {cause}")))
            }
        };
        if saved.past == Past::Lost || (saved.past == Past::FirstRun && origin != Origin::New) {
            // No `seq` of the lost journal can be as high, so none is used twice.
            (saved.past, saved.last_seq) = (Past::Lost, now.0);
        }
        saved.copied = origin == Origin::OtherHost;
        let guest = settings.guest;
        let saved = if guest { saved.for_guest() } else { saved };
        let failure = journal.as_ref().err().cloned();
        let engine = Engine::new(settings, saved, now, seed)?;
        let mut gateway = Gateway {
            engine,
            retention,
            journal: Journal(journal),
            backlog: Vec::new(),
            backlog_size: 0,
            failure: None,
            tend_at: now,
            replaying: false,
            guest,
        };
        failure.into_iter().for_each(|cause| gateway.fail(cause));
        Ok(gateway)
    }

    pub fn handle(&mut self, now: Time, input: Input) {
        self.engine.handle(now, input, &self.journal);
    }

    /// Runs the engine and records what it did. After this its output may be carried out.
    pub fn step(&mut self, now: Time) {
        self.engine.pump(now);
        self.journal.0.iter_mut().for_each(|store| store.watch_disk(now));
        let tend = now >= self.tend_at;
        if self.failure.is_none() || tend {
            self.commit(now, tend);
        }
        if let Some(cause) = self.failure.clone() {
            self.fail(cause);
        }
        self.replaying = self.engine.replay(&self.journal);
        self.journal.0.iter().for_each(Store::end_reading);
    }

    fn gather(&mut self) {
        self.backlog.extend(self.engine.output().take_records().inspect(|record| self.backlog_size += record.size()));
    }

    fn commit(&mut self, now: Time, tend: bool) {
        self.gather();
        let Ok(store) = &mut self.journal.0 else { return self.tend_at = Time::NEVER };
        if tend {
            self.tend_at = now + PRUNE_EVERY;
            // The mark is also what shows, when there is nothing else to write, that a failed journal works again.
            let (last_seq, last_id) = self.engine.counters();
            self.backlog.retain(|record| !matches!(record, Record::Mark { .. } | Record::Prune { .. }));
            self.backlog.extend([
                Record::Alive { at: now, strategies: self.engine.connected_strategies() },
                Record::Mark { last_seq, last_id, clean: false },
                Record::Prune { now, cutoff: now - self.retention },
            ]);
        }
        if self.guest {
            use Record::{Hold, Mark, Memo, Spend};
            self.backlog.retain(|record| matches!(record, Spend(_) | Hold(_) | Memo { .. } | Mark { .. }));
        }
        let result = if self.backlog.is_empty() { Ok(()) } else { store.commit(&mut self.backlog) };
        if result.is_ok() {
            self.backlog_size = 0;
            self.engine.recorded();
        }
        match result {
            Ok(()) if self.failure.take().is_some() => {
                tracing::info!("the journal can be written again");
                self.backlog.shrink_to(1024);
                self.engine.journal_recovered();
            }
            Ok(()) => {}
            Err(failure) => {
                self.tend_at = now + RETRY;
                if failure.damage {
                    self.journal.0 = Err(failure.cause.clone());
                }
                self.fail(failure.cause);
            }
        }
    }

    fn fail(&mut self, cause: String) {
        if self.failure.as_ref() != Some(&cause) {
            tracing::error!("places are refused, and cancels go on: {cause}");
        }
        self.engine.journal_failed(cause.clone());
        self.failure = Some(cause);
        self.gather();
        if self.backlog_size > MAX_BACKLOG {
            self.journal.0 = Err("the journal could not be written for too long; restart the gateway".into());
        }
        if let Err(cause) = &self.journal.0 {
            self.failure = Some(cause.clone());
            (self.backlog, self.backlog_size) = (Vec::new(), 0);
        }
    }

    pub fn is_journal_behind(&self) -> bool {
        self.journal.0.as_ref().is_ok_and(Store::is_behind)
    }

    pub fn deadline(&self) -> Time {
        if self.replaying { Time(0) } else { self.engine.deadline().min(self.tend_at) }
    }

    /// Notes a stop in good order.
    pub fn close(&mut self, now: Time) {
        let (last_seq, last_id) = self.engine.counters();
        self.backlog.push(Record::Mark { last_seq, last_id, clean: true });
        self.commit(now, false);
    }

    #[cfg(test)]
    pub fn store(&mut self) -> &mut Result<Store, String> {
        &mut self.journal.0
    }
}
