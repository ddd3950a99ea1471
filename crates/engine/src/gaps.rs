//! What the journal lacks: the requests that left without a record, and whether it is missing or older altogether.
//!
//! An urgent exit leaves even if it cannot be recorded. Its request id, which the venue keeps in the order's client id,
//! then has to say whose it is. So each such id ends in a mark that is made from the strategy's name.

use std::collections::VecDeque;

use ordergate_base::time::Time;
use ordergate_protocol::Name;
use ordergate_records::{GAPS, Record, Saved};
use ordergate_venue::wire::WireId;
use serde::{Deserialize, Serialize};

/// An id's mark is its remainder by this. An exit skips about half as many ids.
const MARKS: u64 = 1 << 14;
/// So many starts, and so many orders that were taken on, are remembered.
const MAX_SPANS: usize = 16;
const MAX_TAKEN: usize = 1024;

/// The journal keeps it as JSON.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Gaps {
    /// Why entries wait for an operator.
    doubt: Option<String>,
    /// Events up to this `seq` may be lost.
    lost_seq: u64,
    /// For each start: the last request id that was recorded before it, and the one that it began after.
    spans: VecDeque<(WireId, WireId)>,
    /// The ids among those whose orders have been given to their owners since.
    taken: VecDeque<WireId>,
    /// When the journal's last record before this run was made. Even after a stop in good order, a run that could write
    /// nothing may have come between.
    #[serde(skip)]
    recorded_at: Option<Time>,
}

fn mark_of(strategy: &str) -> u64 {
    u64::from(crc32fast::hash(strategy.as_bytes())) % MARKS
}

/// The first id after `last` that bears the strategy's mark.
pub(super) fn marked_id(last: WireId, strategy: &str) -> WireId {
    let next = last + 1;
    next + (mark_of(strategy) + MARKS - next % MARKS) % MARKS
}

pub(super) fn bears_mark(id: WireId, strategy: &Name) -> bool {
    id % MARKS == mark_of(strategy)
}

impl Gaps {
    /// This run's ids begin after `first_id`.
    pub fn new(saved: &Saved, first_id: WireId) -> Gaps {
        let stored: Option<Gaps> = saved.checkpoint(&GAPS).and_then(|json| serde_json::from_str(json).ok());
        // Formats 1 to 4 have no such record. They sent no order without recording it, but did not note its request id.
        let recorded_id = if stored.is_some() { saved.recorded_id } else { saved.last_id };
        let mut gaps = stored.unwrap_or_default();
        gaps.recorded_at = saved.recorded_at;
        gaps.spans.push_back((recorded_id, first_id));
        if gaps.spans.len() > MAX_SPANS {
            gaps.spans.pop_front();
        }
        if let Some(loss) = &saved.loss {
            gaps.raise_doubt(loss, saved.last_seq);
        }
        gaps
    }

    pub fn record(&self) -> Record {
        Record::Checkpoint { account: GAPS, body: serde_json::to_string(self).expect("it has no maps") }
    }

    pub fn doubt(&self) -> Option<&str> {
        self.doubt.as_deref()
    }

    pub fn raise_doubt(&mut self, cause: &str, lost_seq: u64) {
        let cure = "check the positions, orders and halts, and then run `ordergate resume`";
        self.doubt = Some(format!("{cause}, so entries wait for an operator: {cure}"));
        self.lost_seq = self.lost_seq.max(lost_seq);
    }

    /// Returns whether there was one.
    pub fn lift_doubt(&mut self) -> bool {
        self.doubt.take().is_some()
    }

    pub fn lost_seq(&self) -> u64 {
        self.lost_seq
    }

    pub fn recorded_at(&self) -> Option<Time> {
        self.recorded_at
    }

    /// Whether an earlier run, or an earlier leader, may have sent this request without recording it.
    pub fn lacks(&self, id: WireId) -> bool {
        self.spans.iter().any(|(recorded, first)| *recorded < id && id <= *first) && !self.is_taken(id)
    }

    pub fn is_taken(&self, id: WireId) -> bool {
        self.taken.contains(&id)
    }

    /// The request's order is in the journal from now on.
    pub fn take(&mut self, id: WireId) {
        self.taken.push_back(id);
        if self.taken.len() > MAX_TAKEN {
            self.taken.pop_front();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_marked_id_is_the_next_that_names_its_strategy() {
        let one = Name::new("mm-eth");
        let other = Name::new("swing");
        for last in [0, MARKS - 1, MARKS, 1_790_000_000_000_123] {
            let id = marked_id(last, &one);
            assert!(last < id && id <= last + MARKS && bears_mark(id, &one) && !bears_mark(id, &other));
            assert_eq!(marked_id(id - 1, &one), id);
        }
    }

    #[test]
    fn a_journal_of_an_earlier_format_lacks_none_of_the_requests_before_its_crash() {
        let gaps = Gaps::new(&Saved { recorded_id: 100, last_id: 1000, ..Saved::default() }, 1200);
        assert_eq!([101, 1100].map(|id| gaps.lacks(id)), [false, true]);
    }

    #[test]
    fn what_one_run_lacks_is_still_lacking_after_the_next_until_it_is_taken() {
        let restart = |gaps: &Gaps, recorded_id, first_id| {
            let Record::Checkpoint { account, body } = gaps.record() else { unreachable!() };
            Gaps::new(&Saved { recorded_id, checkpoints: vec![(account, body)], ..Saved::default() }, first_id)
        };
        let mut gaps = restart(&restart(&Gaps::default(), 100, 200), 300, 400);
        assert_eq!([100, 150, 250, 350, 401].map(|id| gaps.lacks(id)), [false, true, false, true, false]);
        gaps.take(150);
        gaps.raise_doubt("the journal is missing", 7);
        let gaps = restart(&gaps, 500, 600);
        assert!(!gaps.lacks(150) && gaps.doubt().is_some() && gaps.lost_seq() == 7);
    }
}
