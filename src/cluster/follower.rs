//! A standby's journal, and the entries of the log on their way into it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use ordergate_base::time::Time;
use ordergate_journal::{FORMAT, Incoming, OpenError, Position, Store};
use ordergate_protocol::{Name, Scope};
use ordergate_records::{Past, Record};

use super::lineage::{Comparison, Extent, Lineage};
use super::log::Entry;
use crate::runner::decode_records;

pub(super) struct Follower {
    dir: PathBuf,
    /// Or why it cannot be used.
    store: Result<Store, String>,
    /// `None` if the journal is no cluster's, or is damaged.
    position: Option<Position>,
    /// The offset of the next entry, and the records of a commit whose last entry is still to come.
    next: u64,
    partial: Vec<u8>,
    lineage: Lineage,
    /// As it was when the journal was opened.
    is_blank: bool,
    logins: BTreeMap<Name, String>,
}

impl Follower {
    /// It fails only on the journal of a later release. A damaged one is replaced by a copy.
    pub fn open(dir: &Path) -> Result<Follower, OpenError> {
        let opened = Store::open(dir).and_then(|store| Ok((store.read()?, store)));
        let (saved, store) = match opened {
            Err(error @ OpenError::Newer { .. }) => return Err(error),
            Err(error) => (Default::default(), Err(format!("the journal cannot be read: {error}"))),
            Ok((saved, store)) => (saved, Ok(store)),
        };
        let position = Position::of(&saved);
        Ok(Follower {
            dir: dir.to_owned(),
            is_blank: store.is_ok() && saved.past == Past::FirstRun,
            store,
            position,
            next: position.map_or(0, |position| position.offset),
            partial: Vec::new(),
            lineage: Lineage::of(&saved),
            logins: saved.memos.into_iter().collect(),
        })
    }

    pub fn position(&self) -> Option<Position> {
        self.position
    }

    pub fn next_offset(&self) -> u64 {
        self.next
    }

    pub fn compare_with(&self, cluster: &Extent<'_>) -> Comparison {
        let own = self.position.map(|end| Extent { lineage: &self.lineage, end });
        own.map_or(Comparison::Unknown, |own| own.compare_with(cluster))
    }

    /// Of the records that it has.
    pub fn lineage(&self) -> Lineage {
        self.lineage.until(self.position.map_or(0, |position| position.offset))
    }

    /// It has to come before the records that it tells of.
    pub fn set_lineage(&mut self, lineage: &Lineage) -> Result<(), String> {
        if let Some(position) = self.position
            && self.lineage != *lineage
        {
            self.commit(vec![lineage.record()], position)?;
            self.lineage = lineage.clone();
        }
        Ok(())
    }

    /// Makes the journal the beginning of a new log.
    pub fn begin(&mut self, end: Position) -> Result<(), String> {
        let lineage = self.lineage();
        self.commit(vec![lineage.record()], end)?;
        self.lineage = lineage;
        Ok(())
    }

    pub fn logins(&self) -> &BTreeMap<Name, String> {
        &self.logins
    }

    pub fn set_logins(&mut self, logins: BTreeMap<Name, String>) -> Result<(), String> {
        if let Some(position) = self.position
            && self.logins != logins
        {
            let records = logins.clone().into_iter().map(|(account, memo)| Record::Memo { account, memo });
            self.commit(records.collect(), position)?;
            self.logins = logins;
        }
        Ok(())
    }

    /// As they were when it was opened, or later. A journal that cannot be read has none.
    pub fn halts(&self) -> Vec<Scope> {
        self.store.as_ref().ok().and_then(|store| store.read().ok()).map(|saved| saved.halts).unwrap_or_default()
    }

    /// It opens the journal anew, since only that moves the latest records to where they can be read.
    pub fn has_open_orders(&mut self) -> Result<bool, OpenError> {
        self.store = Err("the journal is being opened".into());
        *self = Follower::open(&self.dir)?;
        Ok(self.store.as_ref().is_ok_and(|store| store.read().is_ok_and(|saved| !saved.orders.is_empty())))
    }

    /// What would be lost with the journal, in words.
    pub fn contents_at_stake(&self) -> Option<String> {
        let saved = self.store.as_ref().ok()?.read().ok()?;
        let counts =
            [(saved.orders.len(), "open orders"), (saved.positions.len(), "positions"), (saved.halts.len(), "halts")];
        let parts: Vec<_> =
            counts.iter().filter(|(count, _)| *count > 0).map(|(count, what)| format!("{what} ({count})")).collect();
        (!parts.is_empty()).then(|| parts.join(", "))
    }

    pub fn check(&self) -> Result<(), String> {
        self.store.as_ref().map(drop).map_err(Clone::clone)
    }

    /// What kept the journal from being used, such as a full disk, may have passed.
    pub fn retry(&mut self) {
        if self.store.is_err()
            && let Ok(reopened) = Follower::open(&self.dir)
        {
            *self = reopened;
        }
    }

    /// Takes the entries, the first of which is at [`Follower::next_offset`]. After an error they have to be read again.
    pub fn apply(&mut self, now: Time, entries: Vec<(u64, Entry)>) -> Result<(), String> {
        if let Ok(store) = &mut self.store {
            store.watch_disk(now);
        }
        let result = self.read_commits(entries).and_then(|commits| match commits {
            Some((records, position)) => self.commit(records, position),
            None => Ok(()),
        });
        if result.is_err() {
            self.next = self.position.map_or(0, |position| position.offset);
            self.partial = Vec::new();
        }
        result
    }

    /// The records of the commits that are whole, and where the last of them ends.
    fn read_commits(&mut self, entries: Vec<(u64, Entry)>) -> Result<Option<(Vec<Record>, Position)>, String> {
        let mut records = Vec::new();
        let mut end = None;
        for (offset, entry) in entries {
            if entry.format() > FORMAT {
                let found = entry.format();
                return Err(format!("the leader writes format {found}, and this release knows {FORMAT}; upgrade it"));
            }
            if offset != self.next {
                return Err(format!("the log in etcd has a gap at offset {}", self.next));
            }
            // A leader that died in the middle of a commit has sent nothing that rests on it.
            if entry.is_first() {
                self.partial.clear();
            }
            self.partial.extend_from_slice(entry.records());
            self.next += entry.span();
            if entry.is_last() {
                let commit = decode_records(&std::mem::take(&mut self.partial));
                records.extend(commit.ok_or(format!("the log's entry at offset {offset} is damaged"))?);
                end = self.position.map(|position| Position { offset: self.next, ..position });
            }
        }
        Ok(end.map(|end| (records, end)))
    }

    fn commit(&mut self, mut records: Vec<Record>, position: Position) -> Result<(), String> {
        records.push(position.record());
        match self.store.as_mut().map_err(|cause| cause.clone())?.commit(&mut records) {
            Ok(()) => {
                if self.position.is_none_or(|old| old.log != position.log) {
                    self.next = position.offset;
                    self.partial = Vec::new();
                }
                self.position = Some(position);
                Ok(())
            }
            Err(failure) => {
                let cause = format!("the journal cannot be written: {}", failure.cause);
                if failure.damage {
                    self.store = Err(cause.clone());
                    self.position = None;
                }
                Err(cause)
            }
        }
    }

    /// Puts a copy of the leader's journal in the place of this one, which is set aside. This host's logins stay.
    pub fn replace(&mut self, copy: Incoming, cluster: &Extent<'_>) -> Result<(), String> {
        let is_outdated = self.compare_with(cluster) == Comparison::Contained;
        let keep_old = (!self.is_blank).then_some(if is_outdated { "outdated.sqlite" } else { "replaced.sqlite" });
        if let Some(name) = keep_old {
            tracing::warn!("this node's journal is set aside as {name}");
        }
        self.store = Err("the journal is being replaced".into());
        self.position = None;
        let logins = std::mem::take(&mut self.logins);
        let installed = copy.install(&self.dir, keep_old);
        let unusable = |error| format!("the copy of the leader's journal cannot be used: {error}");
        *self = Follower::open(&self.dir).map_err(unusable)?;
        installed.map_err(unusable)?;
        self.check()?;
        self.position.filter(|position| position.log == cluster.end.log).ok_or("the copy is of another log")?;
        self.set_logins(logins)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn commit(name: &str, bytes: usize) -> Vec<Entry> {
        let record = Record::Checkpoint { account: name.into(), body: "x".repeat(bytes) };
        Entry::cut(&postcard::to_allocvec(&record).unwrap()).collect()
    }

    fn placed(mut offset: u64, entries: impl IntoIterator<Item = Entry>) -> Vec<(u64, Entry)> {
        let place = |entry: Entry| {
            offset += entry.span();
            (offset - entry.span(), entry)
        };
        entries.into_iter().map(place).collect()
    }

    #[test]
    fn a_commit_of_several_entries_counts_whole_or_not_at_all() {
        let dir = tempfile::tempdir().unwrap();
        let mut follower = Follower::open(dir.path()).unwrap();
        follower.commit(Vec::new(), Position { log: 1, offset: 0 }).unwrap();
        let mut torn = commit("torn", 600_000);
        assert_eq!((torn.len(), torn.pop().is_some()), (3, true));
        follower.apply(Time(0), placed(0, torn)).unwrap();
        assert_eq!(follower.position().unwrap().offset, 0);

        let next = follower.next_offset();
        assert!(follower.apply(Time(0), Vec::new()).is_ok());
        placed(next, commit("whole", 600_000))
            .into_iter()
            .for_each(|entry| follower.apply(Time(0), vec![entry]).unwrap());
        let end = follower.next_offset();
        assert!(follower.apply(Time(0), placed(end + 1, commit("beyond a gap", 1))).unwrap_err().contains("gap"));
        drop(follower);
        let saved = Store::open(dir.path()).unwrap().read().unwrap();
        assert_eq!(Position::of(&saved), Some(Position { log: 1, offset: end }));
        assert_eq!((saved.checkpoint("torn"), saved.checkpoint("whole").map(str::len)), (None, Some(600_000)));
    }
}
