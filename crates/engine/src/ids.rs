//! The counters behind request ids and events' `seq`. Neither is ever used twice, across restarts too.

use std::time::Duration;

use ordergate_base::time::{Time, micros, secs};
use ordergate_protocol::Name;
use ordergate_records::Saved;
use ordergate_venue::wire::WireId;
use ordergate_venue::{Cx, Signal};

use super::gaps::marked_id;

/// By then the clock is ahead of any recorded id. A longer time is more likely a clock that was wrong.
const LONGEST_UNRECORDED: Duration = secs(30 * 86_400);

pub(super) struct Ids {
    last_id: WireId,
    last_seq: u64,
}

impl Ids {
    /// Ids follow the clock as well, so that they stay unique when the journal is lost, and when a run since its last
    /// record could write nothing.
    pub fn new(now: Time, saved: &Saved) -> Ids {
        let unrecorded = saved.recorded_at.map_or(Duration::ZERO, |at| now.since(at)).min(LONGEST_UNRECORDED);
        Ids { last_id: (saved.last_id + micros(unrecorded)).max(now.0), last_seq: saved.last_seq }
    }

    pub fn last_id(&self) -> WireId {
        self.last_id
    }

    pub fn last_seq(&self) -> u64 {
        self.last_seq
    }

    pub fn next_id(&mut self) -> WireId {
        self.last_id += 1;
        self.last_id
    }

    pub fn next_seq(&mut self) -> u64 {
        self.last_seq += 1;
        self.last_seq
    }

    /// Makes the next id one that names the strategy; see [`gaps`](super::gaps).
    pub fn mark_next_id(&mut self, strategy: &Name) {
        self.last_id = marked_id(self.last_id, strategy) - 1;
    }

    /// Moves on to a `seq` that no lost record can have had, and returns it.
    pub fn skip_lost_seqs(&mut self, now: Time) -> u64 {
        self.last_seq = self.last_seq.max(now.0);
        self.last_seq
    }

    /// What a venue needs to read or write a message.
    pub fn cx<'a>(&'a mut self, now: Time, signals: &'a mut Vec<Signal>) -> Cx<'a> {
        Cx { now, signals, last_id: &mut self.last_id }
    }
}
