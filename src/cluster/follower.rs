//! A standby's journal, and the entries of the log on their way into it.

use std::path::{Path, PathBuf};

use super::log::Entry;
use crate::base::time::Time;
use crate::daemon::decode_records;
use crate::protocol::Name;
use crate::store::{FORMAT, Incoming, OpenError, Past, Position, Record, Store};

pub(super) struct Follower {
    dir: PathBuf,
    /// Or why it cannot be used.
    store: Result<Store, String>,
    /// `None` if the journal is no cluster's, or is damaged.
    position: Option<Position>,
    /// The offset of the next entry, and the records of a commit whose last entry is still to come.
    next: u64,
    partial: Vec<u8>,
    /// As they were when the journal was opened.
    is_blank: bool,
    logins: Vec<(Name, String)>,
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
            logins: saved.memos,
        })
    }

    pub fn position(&self) -> Option<Position> {
        self.position
    }

    pub fn next_offset(&self) -> u64 {
        self.next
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
        self.store.iter_mut().for_each(|store| store.watch_disk(now));
        let result = self.read_commits(entries).and_then(|commits| match commits {
            Some((records, position)) => self.commit(records, position),
            None => Ok(()),
        });
        if result.is_err() {
            (self.next, self.partial) = (self.position.map_or(0, |position| position.offset), Vec::new());
        }
        result
    }

    /// The records of the commits that are whole, and where the last of them ends.
    fn read_commits(&mut self, entries: Vec<(u64, Entry)>) -> Result<Option<(Vec<Record>, Position)>, String> {
        let (mut records, mut end) = (Vec::new(), None);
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

    pub fn commit(&mut self, mut records: Vec<Record>, position: Position) -> Result<(), String> {
        records.push(position.record());
        match self.store.as_mut().map_err(|cause| cause.clone())?.commit(&mut records) {
            Ok(()) => {
                if self.position.is_none_or(|old| old.log != position.log) {
                    (self.next, self.partial) = (position.offset, Vec::new());
                }
                self.position = Some(position);
                Ok(())
            }
            Err(failure) => {
                let cause = format!("the journal cannot be written: {}", failure.cause);
                if failure.damage {
                    (self.store, self.position) = (Err(cause.clone()), None);
                }
                Err(cause)
            }
        }
    }

    /// Puts a copy of the leader's journal in the place of this one, which is set aside. This host's logins stay.
    pub fn replace(&mut self, copy: Incoming, Position { log, offset }: Position) -> Result<(), String> {
        let is_outdated = self.position.is_some_and(|own| own.log == log && own.offset <= offset);
        let keep_old = (!self.is_blank).then_some(if is_outdated { "outdated.sqlite" } else { "replaced.sqlite" });
        keep_old.iter().for_each(|name| tracing::warn!("this node's journal is set aside as {name}"));
        (self.store, self.position) = (Err("the journal is being replaced".into()), None);
        let (logins, installed) = (std::mem::take(&mut self.logins), copy.install(&self.dir, keep_old));
        let unusable = |error| format!("the copy of the leader's journal cannot be used: {error}");
        *self = Follower::open(&self.dir).map_err(unusable)?;
        installed.map_err(unusable)?;
        self.check()?;
        let position = self.position.filter(|position| position.log == log).ok_or("the copy is of another log")?;
        self.logins.clone_from(&logins);
        self.commit(logins.into_iter().map(|(account, memo)| Record::Memo { account, memo }).collect(), position)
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
