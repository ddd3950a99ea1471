//! The engine with its journal: nothing leaves before it is recorded. Like the engine, it needs no runtime.

use std::time::Duration;

use bytes::Bytes;
use ordergate_base::time::{Time, secs};
use ordergate_engine::{AccountSettings, Engine, Input, Lead, SLOW_COMMIT, Settings, is_native_client};
use ordergate_journal::{Filed, Filing, Origin, Position, Store, WithUnconfirmed};
use ordergate_records::{BACKUP, BOOKS, GAPS, History, Holder, HoldingRow, Past, Record, Saved, Span};

use super::replica::Replica;

/// Bytes of records kept while the journal cannot be written.
const MAX_BACKLOG: usize = 32 << 20;
/// A replay waits while this much output is held, since its client cannot push back on that.
const MAX_HELD: usize = 128 << 10;
const RETRY: Duration = secs(1);
const PRUNE_EVERY: Duration = secs(10);

pub(crate) struct Gateway {
    pub engine: Engine,
    pub retention: Duration,
    journal: Journal,
    filing: Filing,
    /// In a cluster, records pass through it on their way to the journal.
    replica: Option<Replica>,
    lead: Lead,
    events_held_until: Time,
    /// Records that failed to commit. They are tried again at `tend_at`.
    backlog: Vec<Record>,
    backlog_size: usize,
    failure: Option<String>,
    /// Despite a failure, the log has taken every record so far.
    has_spare_room: bool,
    /// The request id of the latest mark.
    marked_id: u64,
    witness: Witness,
    tend_at: Time,
    /// A replay has another page to send.
    replaying: bool,
    /// See [`Settings::guest`].
    guest: bool,
    /// The positions in the journal, which a guest does not take up.
    pub left_positions: Vec<HoldingRow>,
}

/// The note in the state folder that says which journal is in use.
#[derive(Clone, Copy, PartialEq)]
enum Witness {
    /// A cluster's journal is held against etcd instead, and a guest leaves the note alone.
    NotKept,
    /// It is written once the journal has this run's first records, and so any doubt about itself.
    Unwritten,
    Written,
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

    fn tail(&self, strategy: &str, bytes: u64) -> Result<Option<u64>, String> {
        self.store()?.tail(strategy, bytes)
    }

    fn events(&self, strategy: &str, seq: u64, most: usize) -> Result<Vec<(u64, Bytes)>, String> {
        self.store()?.events(strategy, seq, most)
    }
}

/// A journal that lacks the latest events, and so can replay none.
struct WithoutEvents<'a>(&'a Journal, &'a str);

impl History for WithoutEvents<'_> {
    fn order(&self, names: [&str; 3]) -> Result<Option<Vec<u8>>, String> {
        self.0.order(names)
    }

    fn span(&self, _: &str) -> Result<Span, String> {
        Err(self.1.to_owned())
    }

    fn tail(&self, _: &str, _: u64) -> Result<Option<u64>, String> {
        Err(self.1.to_owned())
    }

    fn events(&self, _: &str, _: u64, _: usize) -> Result<Vec<(u64, Bytes)>, String> {
        Err(self.1.to_owned())
    }
}

/// What a node of a cluster starts its gateway with, once it has been elected.
pub(crate) struct Takeover {
    pub replica: Replica,
    /// Where the journal has to stand.
    pub position: Position,
    /// See [`Saved::predecessor`].
    pub predecessor: Option<Duration>,
}

fn holder(account: &AccountSettings) -> Holder {
    Holder { name: account.name.clone(), identity: account.venue.identity(), key_digest: account.venue.key_digest() }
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
            Ok((mut saved, store)) => {
                saved.loss = store.loss(&saved, origin).map(str::to_owned);
                (saved, Ok(store))
            }
            Err(cause) => {
                let loss = (origin != Origin::New)
                    .then(|| "the journal is damaged, and has to be restored or moved away".to_owned());
                let saved = Saved { past: Past::Lost, loss, ..Saved::default() };
                (saved, Err(format!("the journal cannot be read: {cause}")))
            }
        };
        saved.copied = origin == Origin::OtherHost;
        // Its cluster will never have what it records from here on.
        let leaves_cluster = Position::of(&saved).is_some() && !settings.guest;
        let mut gateway = Gateway::start(settings, (saved, Journal(journal)), origin, retention, now, seed)?;
        if !gateway.guest {
            gateway.witness = Witness::Unwritten;
        }
        if leaves_cluster {
            gateway.backlog.push(Position::erased());
        }
        Ok(gateway)
    }

    /// It must not be stepped before [`Gateway::is_confirmed`], or the next leader could use the same `seq` and ids.
    pub fn take_over(
        settings: Settings,
        (mut store, origin): (Store, Origin),
        takeover: Takeover,
        retention: Duration,
        now: Time,
        seed: u64,
    ) -> Result<Gateway, String> {
        let saved = store.load(now).map_err(|error| format!("the journal cannot be read: {error}"))?;
        if Position::of(&saved) != Some(takeover.position) {
            return Err("the journal has lost some of the cluster's records".into());
        }
        let saved = Saved { predecessor: takeover.predecessor, ..saved };
        let mut gateway = Gateway::start(settings, (saved, Journal(Ok(store))), origin, retention, now, seed)?;
        gateway.replica = Some(takeover.replica);
        gateway.commit(now, vec![gateway.mark(false)]);
        Ok(gateway)
    }

    fn start(
        settings: Settings,
        (mut saved, journal): (Saved, Journal),
        origin: Origin,
        retention: Duration,
        now: Time,
        seed: u64,
    ) -> Result<Gateway, String> {
        if saved.past == Past::FirstRun && origin != Origin::New {
            saved.past = Past::Lost;
        }
        let is_backup = saved.checkpoint(&BACKUP).is_some();
        if is_backup {
            saved.loss = Some("the journal has been restored from a backup".into());
        }
        let failure = journal.store().and_then(Store::check_whole).err();
        if saved.past == Past::Lost || saved.loss.is_some() || failure.is_some() {
            // No `seq` that the journal lacks can be as high, so none is used twice.
            saved.last_seq = saved.last_seq.max(now.0);
        }
        let guest = settings.guest;
        let holders: Vec<_> = settings.accounts.iter().map(holder).collect();
        let filing = Filing::open(&mut saved, &holders, guest);
        let left_positions = if guest { std::mem::take(&mut saved.positions) } else { Vec::new() };
        let saved = if guest { saved.for_guest() } else { saved };
        let engine = Engine::new(settings, saved, now, seed)?;
        let mut gateway = Gateway {
            engine,
            retention,
            journal,
            filing,
            replica: None,
            lead: Lead::Until(Time::NEVER),
            events_held_until: now,
            backlog: Vec::new(),
            backlog_size: 0,
            failure: None,
            has_spare_room: false,
            marked_id: 0,
            witness: Witness::NotKept,
            tend_at: now,
            replaying: false,
            guest,
            left_positions,
        };
        if is_backup && !guest {
            gateway.engine.output().record(Record::Checkpoint { account: BACKUP, body: String::new() });
        }
        if let Some(cause) = failure {
            gateway.fail(now, cause);
        }
        Ok(gateway)
    }

    pub fn handle(&mut self, now: Time, input: Input) {
        self.with_history(|engine, history| engine.handle(now, input, history));
    }

    fn with_history<T>(&mut self, work: impl FnOnce(&mut Engine, &dyn History) -> T) -> T {
        let engine = &mut self.engine;
        let journal = &self.journal;
        let filing = &self.filing;
        let work = |journal: &dyn History| work(engine, &Filed { filing, journal });
        if let Some(cause) = &self.failure
            && !self.has_spare_room
        {
            return work(&WithoutEvents(journal, cause));
        }
        match self.replica.as_ref().map(Replica::chunks) {
            None => work(journal),
            Some(Some(chunks)) => work(&WithUnconfirmed { journal, chunks }),
            Some(None) => work(&Journal(Err("etcd could not be written for too long".into()))),
        }
    }

    /// Runs the engine and records what it did. After this and [`Gateway::release`], its output may be carried out.
    pub fn step(&mut self, now: Time) {
        self.tend_lead(now);
        self.engine.pump(now);
        self.engine.fence();
        if let Ok(store) = &mut self.journal.0 {
            store.watch_disk(now);
        }
        if now >= self.tend_at {
            self.tend(now);
        } else if self.failure.is_none() {
            self.commit(now, Vec::new());
        }
        if let Some(cause) = self.failure.clone() {
            self.fail(now, cause);
        }
        self.replaying = self.engine.held_bytes() > MAX_HELD || self.with_history(Engine::replay);
        if let Ok(store) = &self.journal.0 {
            store.end_reading();
        }
    }

    fn tend_lead(&mut self, now: Time) {
        let Some(replica) = &mut self.replica else { return };
        let confirmed = replica.take_confirmed(now);
        let lead = replica.lead(now);
        self.backlog_size += confirmed.iter().map(Record::size).sum::<usize>();
        self.backlog.extend(confirmed);
        match (&self.lead, &lead) {
            (Lead::Until(_), Lead::InDoubt(why)) => {
                tracing::error!("entries are refused, and cancels and exits go on: {why}");
                self.events_held_until = now + replica.election_time();
            }
            (Lead::InDoubt(_), Lead::Until(_)) => tracing::info!("the lead is certain again"),
            _ => {}
        }
        self.lead = lead.clone();
        self.engine.set_lead(lead);
    }

    /// Takes back what has become too late since the step. If it returns `true`, the gateway needs another.
    pub fn withdraw_late(&mut self, now: Time) -> bool {
        matches!(self.lead, Lead::Until(until) if now >= until) || self.engine.withdraw_late(now)
    }

    /// In a cluster: holds the turn's places, amends and lines, and lets go of those whose records etcd has.
    pub fn release(&mut self, now: Time) {
        let Some(replica) = &self.replica else { return };
        let out = self.engine.output();
        out.hold(replica.last_batch());
        match self.lead {
            Lead::Until(until) => {
                out.release(replica.confirmed(), now, until);
                out.release_exits(now, now);
                if replica.has_waited(now, SLOW_COMMIT) {
                    out.release_unrecorded(None);
                }
            }
            // The step has taken back the other places and amends. If another node has been elected, it is about to say
            // so, and will tell the events itself. A bot has no replay that it could get them from.
            Lead::InDoubt(_) if now < self.events_held_until => {
                out.release_exits(Time::NEVER, now);
                out.release_unrecorded(Some(is_native_client));
            }
            // Nobody has, so strategies have to hear what becomes of their orders.
            Lead::InDoubt(_) => out.release(u64::MAX, now, now),
        }
    }

    /// Takes the engine's records, and `more` after them, towards the journal.
    fn gather(&mut self, now: Time, more: Vec<Record>) {
        // A start knows by the last mark exactly which requests have been recorded.
        let (_, last_id) = self.engine.counters();
        let is_marked = self.marked_id == last_id || !self.engine.output().has_orders_to_record();
        let mut mark = None;
        if !is_marked {
            mark = Some(self.mark(false));
            self.marked_id = last_id;
        }
        let first = self.filing.take_first_records();
        let filed = self.engine.output().take_records().map(|record| self.filing.file(record));
        let records = first.into_iter().chain(filed).chain(mark).chain(more);
        let mut keep = |record: Record| {
            self.backlog_size += record.size();
            self.backlog.push(record);
        };
        let Some(replica) = &mut self.replica else { return records.for_each(keep) };
        // A login is a secret, and may be tied to this host's address.
        let (own, shared): (Vec<_>, _) = records.partition(|record| matches!(record, Record::Memo { .. }));
        own.into_iter().for_each(&mut keep);
        replica.submit(now, shared);
    }

    fn mark(&self, clean: bool) -> Record {
        let (last_seq, last_id) = self.engine.counters();
        Record::Mark { last_seq, last_id, clean }
    }

    fn tend(&mut self, now: Time) {
        self.tend_at = now + PRUNE_EVERY;
        if self.replica.is_none() {
            self.backlog.retain(|record| !matches!(record, Record::Mark { .. } | Record::Prune { .. }));
        }
        // The mark is also what shows, when there is nothing else to write, that a failed journal works again.
        let alive = Record::Alive { at: now, strategies: self.engine.connected_strategies() };
        self.commit(now, vec![alive, self.mark(false), Record::Prune { now, cutoff: now - self.retention }]);
    }

    fn commit(&mut self, now: Time, more: Vec<Record>) {
        self.gather(now, more);
        let Ok(store) = &mut self.journal.0 else {
            self.tend_at = Time::NEVER;
            return;
        };
        if self.guest {
            self.backlog.retain(|record| match record {
                Record::Spend(_) | Record::Hold(_) | Record::Memo { .. } | Record::Mark { .. } => true,
                Record::Checkpoint { account, .. } => [GAPS, BOOKS].contains(account),
                _ => false,
            });
        }
        let result = if self.backlog.is_empty() { Ok(()) } else { store.commit(&mut self.backlog) };
        if result.is_ok() {
            self.backlog_size = 0;
            if self.replica.is_none() {
                self.engine.recorded();
            }
            if self.witness == Witness::Unwritten {
                store.bear_witness(self.marked_id);
                self.witness = Witness::Written;
            }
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
                self.has_spare_room = true;
                if failure.damage {
                    self.journal.0 = Err(failure.cause.clone());
                }
                self.fail(now, failure.cause);
            }
        }
    }

    fn fail(&mut self, now: Time, cause: String) {
        if self.failure.as_ref() != Some(&cause) {
            tracing::error!("entries are refused, and cancels and exits go on: {cause}");
        }
        self.engine.journal_failed(cause.clone());
        self.gather(now, Vec::new());
        // Once the log has refused them too, they wait for the next retry.
        self.has_spare_room = match &mut self.journal.0 {
            Ok(store) if self.has_spare_room && !self.guest => {
                self.backlog.is_empty() || store.commit_to_log(&mut self.backlog)
            }
            _ => false,
        };
        if self.has_spare_room {
            self.backlog_size = 0;
        } else {
            self.engine.nothing_recorded(&cause);
        }
        self.failure = Some(cause);
        if self.backlog_size > MAX_BACKLOG {
            self.journal.0 = Err("the journal could not be written for too long; restart the gateway".into());
        }
        if let Err(cause) = &self.journal.0 {
            self.failure = Some(cause.clone());
            self.backlog = Vec::new();
            self.backlog_size = 0;
        }
    }

    pub fn is_journal_behind(&self) -> bool {
        self.journal.0.as_ref().is_ok_and(Store::is_behind)
    }

    pub fn deadline(&self) -> Time {
        let may_replay = self.replaying && self.engine.held_bytes() <= MAX_HELD;
        if may_replay { Time(0) } else { self.engine.deadline().min(self.tend_at) }
    }

    pub fn replica(&self) -> Option<&Replica> {
        self.replica.as_ref()
    }

    pub fn lead(&self) -> &Lead {
        &self.lead
    }

    pub fn journal_failure(&self) -> Option<&str> {
        self.failure.as_deref()
    }

    /// Whether etcd has every record so far. Those that it has go into the journal, and nothing else is done.
    pub fn is_confirmed(&mut self, now: Time) -> bool {
        self.tend_lead(now);
        self.commit(now, Vec::new());
        self.replica.as_ref().is_none_or(|replica| replica.confirmed() == replica.last_batch())
    }

    /// Notes a stop in good order. Nothing may be sent after it.
    pub fn close(&mut self, now: Time) {
        if self.replica.is_some() {
            self.engine.end_lead();
        }
        self.commit(now, vec![self.mark(true)]);
        if self.witness == Witness::Written
            && self.failure.is_none()
            && let Ok(store) = &self.journal.0
        {
            let (_, last_id) = self.engine.counters();
            store.bear_witness(last_id);
        }
    }

    #[cfg(test)]
    pub fn store(&mut self) -> &mut Result<Store, String> {
        &mut self.journal.0
    }
}
