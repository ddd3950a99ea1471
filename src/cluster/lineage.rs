//! Which leader wrote which stretch of the records, and so whether one journal has all that another has.
//!
//! An offset cannot tell that. Once etcd has lost records, two leaders write different ones at the same offsets.

use ordergate_journal::Position;
use ordergate_protocol::Name;
use ordergate_records::{Record, Saved};
use serde::{Deserialize, Serialize};

const CHECKPOINT: Name = Name::new_static("(lineage)");
const MAX_STRETCHES: usize = 64;

/// Oldest first. A stretch ends where the next begins.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Lineage(Vec<Stretch>);

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Stretch {
    /// See [`Holder::run`](super::log::Holder::run).
    run: u64,
    from: u64,
}

/// The records of a journal, or of the cluster. The lineage may go on beyond their end.
#[derive(Clone, Copy)]
pub(super) struct Extent<'a> {
    pub lineage: &'a Lineage,
    pub end: Position,
}

/// How a journal compares with the cluster's records.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Comparison {
    /// The cluster has all that it has.
    Contained,
    /// It has all that the cluster has, and more.
    Ahead,
    /// Each has records that the other lacks.
    Diverged,
    /// It is no cluster's, or is older than the lineage goes back.
    Unknown,
}

impl Lineage {
    pub fn of(saved: &Saved) -> Lineage {
        saved.checkpoint(&CHECKPOINT).and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default()
    }

    pub fn record(&self) -> Record {
        Record::Checkpoint { account: CHECKPOINT, body: serde_json::to_string(self).expect("it has only numbers") }
    }

    /// The stretches that have records before this offset.
    pub fn until(&self, offset: u64) -> Lineage {
        Lineage(self.0.iter().copied().filter(|stretch| stretch.from < offset).collect())
    }

    /// With a leader that writes from this offset on.
    pub fn continued_by(&self, run: u64, from: u64) -> Lineage {
        let Lineage(mut stretches) = self.until(from);
        stretches.push(Stretch { run, from });
        stretches.drain(..stretches.len().saturating_sub(MAX_STRETCHES));
        Lineage(stretches)
    }

    fn has_forgotten(&self, offset: u64) -> bool {
        self.0.len() == MAX_STRETCHES && offset <= self.0[0].from
    }
}

impl Extent<'_> {
    fn last_writer(&self) -> Option<u64> {
        self.lineage.0.iter().rfind(|stretch| stretch.from < self.end.offset).map(|stretch| stretch.run)
    }

    /// Where the records end that it has of this leader.
    fn end_of(&self, run: u64) -> Option<u64> {
        let index = self.lineage.0.iter().position(|stretch| stretch.run == run)?;
        let next = self.lineage.0.get(index + 1);
        Some(next.map_or(self.end.offset, |next| next.from.min(self.end.offset)))
    }

    fn contains(&self, other: &Extent<'_>) -> bool {
        match other.last_writer() {
            Some(run) if !self.lineage.0.is_empty() => self.end_of(run).is_some_and(|end| other.end.offset <= end),
            _ => other.end.log == self.end.log && other.end.offset <= self.end.offset,
        }
    }

    pub fn compare_with(&self, cluster: &Extent<'_>) -> Comparison {
        if cluster.contains(self) {
            Comparison::Contained
        } else if self.contains(cluster) {
            Comparison::Ahead
        } else if self.last_writer().is_none() || cluster.lineage.has_forgotten(self.end.offset) {
            Comparison::Unknown
        } else {
            Comparison::Diverged
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Comparison::*;
    use super::*;

    /// A log, an offset in it, and each leader with the offset that it began at.
    type Case<'a> = (u64, u64, &'a [(u64, u64)]);

    fn compare(own: Case<'_>, cluster: Case<'_>) -> Comparison {
        let [own, cluster] = [own, cluster].map(|(log, offset, leaders)| {
            let add = |lineage: Lineage, (run, from): &(u64, u64)| lineage.continued_by(*run, *from);
            (leaders.iter().fold(Lineage::default(), add), Position { log, offset })
        });
        Extent { lineage: &own.0, end: own.1 }.compare_with(&Extent { lineage: &cluster.0, end: cluster.1 })
    }

    #[test]
    fn a_journal_that_lags_is_contained_in_the_same_log_and_in_a_new_one() {
        for log in [1, 2] {
            let cluster = (log, 900, &[(7, 0), (8, 200)][..]);
            assert_eq!(compare((1, 150, &[(7, 0)]), cluster), Contained);
            assert_eq!(compare((1, 200, &[(7, 0)]), cluster), Contained);
            assert_eq!(compare((1, 150, cluster.2), cluster), Contained);
        }
    }

    #[test]
    fn a_newer_journal_stays_newer_however_far_an_older_one_has_been_continued() {
        let newer = (1, 300, &[(7, 0)][..]);
        // On the same log after a restore of etcd, and on a new one after the loss of its data.
        for log in [1, 2] {
            assert_eq!(compare(newer, (log, 200, &[(7, 0)])), Ahead);
            assert_eq!(compare(newer, (log, 200, &[(7, 0), (8, 200)])), Ahead);
            for offset in [250, 300, 9000] {
                assert_eq!(compare(newer, (log, offset, &[(7, 0), (8, 200)])), Diverged);
            }
        }
        assert_eq!(compare((1, 300, &[(7, 0), (9, 250)]), (1, 9000, &[(7, 0), (8, 200)])), Diverged);
        assert_eq!(compare(newer, (2, 9000, &[(8, 0)])), Diverged);
    }

    #[test]
    fn without_a_lineage_only_the_same_log_can_be_compared() {
        assert_eq!(compare((1, 100, &[]), (1, 200, &[(7, 150)])), Contained);
        assert_eq!(compare((1, 300, &[]), (1, 200, &[])), Ahead);
        assert_eq!(compare((1, 100, &[]), (2, 200, &[(7, 150)])), Unknown);
        let many: Vec<_> = (0..100).map(|term| (term, term * 10)).collect();
        assert_eq!(compare((1, 5, &many[..1]), (1, 9000, &many)), Unknown);
        assert_eq!(compare((1, 505, &many[..51]), (1, 9000, &many)), Contained);
    }
}
