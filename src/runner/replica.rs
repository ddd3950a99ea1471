//! The way of a leader's records: from the order thread to whoever writes them into etcd, and back into the journal.
//!
//! A record reaches the leader's journal only once etcd has it. So every node's journal is a beginning of the same log,
//! and a node that loses the lead has nothing to undo.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::Waker;
use std::time::Duration;

use bytes::Bytes;
use ordergate_base::time::{Time, ms, secs};
use ordergate_engine::Lead;
use ordergate_journal::Position;
use ordergate_records::Record;
use tokio::sync::Notify;

/// A batch that has waited for this long puts the lead in doubt.
const PATIENCE: Duration = secs(1);
const MAX_BYTES: usize = 32 << 20;
/// What an election takes once the lease has run out.
const ELECTION: Duration = ms(500);
const LONGEST_ELECTION_WAIT: Duration = secs(5);

/// The order thread's end. Nothing here waits.
pub(crate) struct Replica {
    shared: Arc<Shared>,
    lease: Duration,
    /// Oldest first.
    unconfirmed: VecDeque<Batch>,
    /// Their orders and events, each chunk with its batch.
    chunks: VecDeque<(u64, Bytes)>,
    bytes: usize,
    last_batch: u64,
    confirmed: u64,
    overflowed: bool,
}

/// The writer's end.
#[derive(Clone)]
pub(crate) struct Outbox(Arc<Shared>);

struct Batch {
    number: u64,
    made: Time,
    records: Vec<Record>,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    has_records: Notify,
}

#[derive(Default)]
struct State {
    /// Records in postcard, one after the other, and the last batch among them.
    unsent: (Vec<u8>, u64),
    /// The last batch that etcd has, and where its log ends with that.
    confirmed: Option<(u64, Position)>,
    leads_until: Time,
    /// The latest failure to reach etcd, or to keep the lead.
    trouble: Option<String>,
    /// When the order thread last ran.
    awake: Option<Time>,
    waker: Option<Waker>,
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub(crate) fn replica(lease: Duration) -> (Replica, Outbox) {
    let shared = Arc::<Shared>::default();
    let outbox = Outbox(shared.clone());
    let replica = Replica {
        shared,
        lease,
        unconfirmed: VecDeque::new(),
        chunks: VecDeque::new(),
        bytes: 0,
        last_batch: 0,
        confirmed: 0,
        overflowed: false,
    };
    (replica, outbox)
}

/// Reads what [`Outbox::take`] gave.
pub(crate) fn decode_records(mut bytes: &[u8]) -> Option<Vec<Record>> {
    let mut records = Vec::new();
    while !bytes.is_empty() {
        let record;
        (record, bytes) = postcard::take_from_bytes(bytes).ok()?;
        records.push(record);
    }
    Some(records)
}

impl Replica {
    /// It is woken by a confirmation, and by a change of the lead.
    pub fn set_waker(&self, waker: Waker) {
        self.shared.lock().waker = Some(waker);
    }

    pub fn submit(&mut self, now: Time, records: Vec<Record>) {
        if records.is_empty() || self.overflowed {
            return;
        }
        self.bytes += size(&records);
        if self.bytes > MAX_BYTES {
            self.overflowed = true;
            self.unconfirmed = VecDeque::new();
            self.chunks = VecDeque::new();
            return;
        }
        self.last_batch += 1;
        let encode = |bytes, record| postcard::to_extend(record, bytes).expect("a record has only plain fields");
        let bytes = records.iter().fold(Vec::new(), encode);
        let mut state = self.shared.lock();
        state.unsent.0.extend(bytes);
        state.unsent.1 = self.last_batch;
        drop(state);
        self.shared.has_records.notify_one();
        self.chunks.extend(records.iter().filter_map(Record::entries).map(|chunk| (self.last_batch, chunk)));
        self.unconfirmed.push_back(Batch { number: self.last_batch, made: now, records });
    }

    /// The records that etcd has confirmed since the last call, with the position that they bring the journal to.
    pub fn take_confirmed(&mut self, now: Time) -> Vec<Record> {
        let mut state = self.shared.lock();
        state.awake = Some(now);
        let Some((confirmed, position)) = state.confirmed.take() else { return Vec::new() };
        if self.overflowed {
            return Vec::new();
        }
        drop(state);
        let mut records = Vec::new();
        while let Some(batch) = self.unconfirmed.pop_front_if(|batch| batch.number <= confirmed) {
            self.bytes -= size(&batch.records);
            records.extend(batch.records);
        }
        while self.chunks.pop_front_if(|(batch, _)| *batch <= confirmed).is_some() {}
        self.confirmed = confirmed;
        records.push(position.record());
        records
    }

    pub fn lead(&self, now: Time) -> Lead {
        let state = self.shared.lock();
        let own = if now >= state.leads_until {
            "its lease has not been renewed in time"
        } else if self.has_waited(now, PATIENCE) {
            "etcd has not confirmed a record within 1 s"
        } else if self.overflowed {
            "etcd has not confirmed 32 MiB of records"
        } else {
            return Lead::Until(state.leads_until);
        };
        Lead::InDoubt(format!("the leader cannot be sure of its lead: {}", state.trouble.as_deref().unwrap_or(own)))
    }

    /// Whether some batch has waited for this long.
    pub fn has_waited(&self, now: Time, span: Duration) -> bool {
        self.unconfirmed.front().is_some_and(|batch| now >= batch.made + span)
    }

    /// It has dropped records, so it can never lead again; and etcd is there to elect another.
    pub fn should_resign(&self, now: Time) -> bool {
        self.overflowed && now < self.shared.lock().leads_until
    }

    /// Once the lead is in doubt: how long to wait for word that another node has been elected.
    pub fn election_time(&self) -> Duration {
        (self.lease + ELECTION).min(LONGEST_ELECTION_WAIT)
    }

    pub fn last_batch(&self) -> u64 {
        self.last_batch
    }

    pub fn confirmed(&self) -> u64 {
        self.confirmed
    }

    /// `None` once some have been dropped.
    pub fn chunks(&self) -> Option<&VecDeque<(u64, Bytes)>> {
        (!self.overflowed).then_some(&self.chunks)
    }
}

fn size(records: &[Record]) -> usize {
    records.iter().map(Record::size).sum()
}

impl Outbox {
    /// All records that wait, and the last batch among them.
    pub fn take(&self) -> Option<(Vec<u8>, u64)> {
        Some(std::mem::take(&mut self.0.lock().unsent)).filter(|(bytes, _)| !bytes.is_empty())
    }

    pub async fn next(&self) -> (Vec<u8>, u64) {
        loop {
            match self.take() {
                Some(unsent) => return unsent,
                None => self.0.has_records.notified().await,
            }
        }
    }

    pub fn confirm(&self, batch: u64, position: Position) {
        self.tell(|state| {
            state.confirmed = Some((batch, position));
            state.trouble = None;
        });
    }

    pub fn lead_until(&self, until: Time) {
        self.tell(|state| state.leads_until = until);
    }

    pub fn note_trouble(&self, trouble: String) {
        self.0.lock().trouble = Some(trouble);
    }

    pub fn lose_lead(&self, why: String) {
        self.tell(|state| {
            state.leads_until = Time(0);
            state.trouble = Some(why);
        });
    }

    /// When the order thread last ran.
    pub fn awake(&self) -> Option<Time> {
        self.0.lock().awake
    }

    fn tell(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.0.lock();
        change(&mut state);
        let waker = state.waker.clone();
        drop(state);
        if let Some(waker) = waker {
            waker.wake();
        }
    }
}
