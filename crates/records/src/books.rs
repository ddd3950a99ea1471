//! The catalog of the journal's books. One set of books holds the orders, positions and budgets of one account at one
//! exchange, under a name that never changes. The catalog says which books each account of the config has.

use std::collections::BTreeSet;

use ordergate_protocol::Name;
use serde::{Deserialize, Serialize};

use super::{BOOKS, Record, Saved};

/// An account of the config.
pub struct Holder {
    pub name: Name,
    /// Its venue, environment and host.
    pub identity: Name,
    pub key_digest: String,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Books {
    /// What its rows have for an account: the name that it was opened under, and `#2` or so if that was taken.
    pub filed_as: Name,
    pub identity: Name,
    /// The name and the key of its latest holder.
    pub account: Name,
    key_digest: String,
    /// It was opened on a journal of format 5 or older, whose logins and shared budgets have no identity.
    pub inherits: bool,
}

/// The events of `account` after this `seq` belong to these books, until its next period.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Period {
    account: Name,
    after_seq: u64,
    filed_as: Name,
    /// The strategies that had orders or positions in the account's old books or in these, and whose view of them is
    /// therefore out of date. If there are any, `after_seq` is a number that was skipped, and no event has it.
    uprooted: BTreeSet<Name>,
}

/// The journal keeps it as JSON.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Catalog {
    books: Vec<Books>,
    /// Oldest first.
    periods: Vec<Period>,
}

impl Books {
    fn is_at(&self, holder: &Holder) -> bool {
        self.identity == holder.identity
    }

    fn has_name_of(&self, holder: &Holder) -> bool {
        self.account == holder.name
    }

    fn has_key_of(&self, holder: &Holder) -> bool {
        self.key_digest == holder.key_digest
    }

    /// Only the host differs, as with a relay or another node of a cluster. Several simulators and sandboxes may stand
    /// behind such hosts, which their keys tell apart, but a venue has only one production.
    fn is_reached_another_way_by(&self, holder: &Holder) -> bool {
        let environment = without_host(&self.identity);
        let is_production = environment.ends_with(":production");
        environment == without_host(&holder.identity)
            && self.has_name_of(holder)
            && (is_production || self.has_key_of(holder))
    }
}

/// An identity is `VENUE:ENVIRONMENT`, and `@HOST` if the config names one.
fn without_host(identity: &str) -> &str {
    identity.split_once('@').map_or(identity, |(environment, _)| environment)
}

impl Catalog {
    pub fn of(saved: &Saved) -> Result<Catalog, String> {
        let Some(json) = saved.checkpoint(&BOOKS) else { return Ok(Catalog::default()) };
        serde_json::from_str(json).map_err(|_| "the journal's list of accounts is damaged".to_owned())
    }

    pub fn record(&self) -> Record {
        Record::Checkpoint { account: BOOKS, body: serde_json::to_string(self).expect("it has no maps") }
    }

    pub fn get(&self, filed_as: &str) -> Option<&Books> {
        self.books.iter().find(|books| books.filed_as == filed_as)
    }

    /// The books that an event belongs to.
    pub fn at(&self, account: &str, seq: u64) -> Option<&Books> {
        let period = self.periods.iter().rfind(|period| period.account == account && period.after_seq < seq);
        self.get(period.map_or(account, |period| &period.filed_as))
    }

    /// Whether the event belongs to other books than those that go by its account's name now.
    pub fn is_set_aside(&self, seq: u64, line: &[u8]) -> bool {
        #[derive(Deserialize)]
        struct Event {
            account: Name,
        }
        let is_replaced =
            |Event { account }| self.latest(&account).is_some_and(|now| self.at(&account, seq) != Some(now));
        self.periods.iter().any(|period| seq <= period.after_seq) && serde_json::from_slice(line).is_ok_and(is_replaced)
    }

    /// What the strategy has learnt from events before this `seq` no longer holds, since an account's books have changed.
    pub fn uprooted_at(&self, strategy: &Name) -> u64 {
        self.periods.iter().rfind(|period| period.uprooted.contains(strategy)).map_or(0, |period| period.after_seq)
    }

    /// The books that went by this name at the last start.
    pub fn latest(&self, account: &str) -> Option<&Books> {
        let period = self.periods.iter().rfind(|period| period.account == account)?;
        self.get(&period.filed_as).filter(|books| books.account == account)
    }

    /// A name that no other books have: the account's, unless other books have taken that over.
    pub fn label(&self, books: &Books) -> Name {
        let is_sole = self.books.iter().filter(|other| other.account == books.account).count() == 1;
        if is_sole || self.latest(&books.account) == Some(books) {
            books.account.clone()
        } else if books.filed_as.contains('#') {
            books.filed_as.clone()
        } else {
            format!("{}#1", books.filed_as).into()
        }
    }

    /// Each holder's books as they stand, or new ones. A key counts for more than a name, so that books follow an account
    /// that is renamed. A name alone does too, so that they outlast a change of key.
    pub fn find(&self, holders: &[Holder], saved: &Saved) -> Vec<Books> {
        // From the best match to the worst. Every holder gets its chance at one before any tries the next.
        let tests: [fn(&Books, &Holder) -> bool; 4] = [
            |books, holder| books.is_at(holder) && books.has_key_of(holder) && books.has_name_of(holder),
            |books, holder| books.is_at(holder) && books.has_key_of(holder),
            |books, holder| books.is_at(holder) && books.has_name_of(holder),
            Books::is_reached_another_way_by,
        ];
        let last_used = |books: &&Books| self.periods.iter().rposition(|period| period.filed_as == books.filed_as);
        let mut found: Vec<Option<&Books>> = vec![None; holders.len()];
        for test in tests {
            for (index, holder) in holders.iter().enumerate() {
                if found[index].is_none() {
                    let free = self.books.iter().filter(|books| !found.contains(&Some(*books)));
                    let fitting = free.filter(|books| test(books, holder));
                    found[index] = fitting.max_by_key(last_used);
                }
            }
        }
        let or_new = |(found, holder): (Option<&Books>, &Holder)| match found {
            Some(books) => Books { identity: holder.identity.clone(), ..books.clone() },
            None => self.open(holder, saved),
        };
        found.into_iter().zip(holders).map(or_new).collect()
    }

    /// Rows from before the catalog are filed under their account's name, and so become those of its first books.
    fn open(&self, holder: &Holder, saved: &Saved) -> Books {
        let mut filed_as = holder.name.clone();
        let mut number = 1;
        while self.get(&filed_as).is_some() {
            number += 1;
            filed_as = format!("{}#{number}", holder.name).into();
        }
        Books {
            inherits: self.books.is_empty() || saved.has_rows_of(&filed_as),
            filed_as,
            identity: holder.identity.clone(),
            account: holder.name.clone(),
            key_digest: holder.key_digest.clone(),
        }
    }

    /// Lists the books, unless it has them.
    pub fn add(&mut self, books: &Books) {
        if self.get(&books.filed_as).is_none() {
            self.books.push(books.clone());
        }
    }

    /// The books are the holder's from the next event on.
    pub fn assign(&mut self, books: &Books, holder: &Holder, saved: &mut Saved) {
        let Holder { name, key_digest, .. } = holder;
        let assigned = Books { account: name.clone(), key_digest: key_digest.clone(), ..books.clone() };
        match self.books.iter_mut().find(|own| own.filed_as == books.filed_as) {
            Some(own) => *own = assigned,
            None => self.books.push(assigned),
        }
        saved.last_seq = self.periods.iter().map(|period| period.after_seq).fold(saved.last_seq, u64::max);
        let uprooted = match self.latest(name) {
            Some(latest) if latest.filed_as == books.filed_as => return,
            Some(latest) => {
                let mut owners = saved.owners_in(&latest.filed_as);
                owners.extend(saved.owners_in(&books.filed_as));
                owners
            }
            None => BTreeSet::new(),
        };
        if !uprooted.is_empty() {
            // Skipping a number puts every `seq` that these strategies have seen before the change.
            saved.last_seq += 1;
        }
        let account = name.clone();
        let filed_as = books.filed_as.clone();
        self.periods.push(Period { account, after_seq: saved.last_seq, filed_as, uprooted });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Starts with these names, identities and keys, and returns what each is filed as.
    fn start(catalog: &mut Catalog, last_seq: u64, accounts: &[[&str; 3]]) -> Vec<Name> {
        let holder = |[name, identity, key]: &[&str; 3]| Holder {
            name: Name::new(name),
            identity: Name::new(identity),
            key_digest: (*key).to_owned(),
        };
        let holders: Vec<_> = accounts.iter().map(holder).collect();
        let mut saved = Saved { last_seq, ..Saved::default() };
        let found = catalog.find(&holders, &saved);
        found.iter().zip(&holders).for_each(|(books, holder)| catalog.assign(books, holder, &mut saved));
        found.into_iter().map(|books| books.filed_as).collect()
    }

    #[test]
    fn books_follow_a_key_to_a_new_name_and_a_name_to_a_new_key() {
        let catalog = &mut Catalog::default();
        assert_eq!(start(catalog, 0, &[["a", "live", "1"], ["b", "live", "2"]]), ["a", "b"]);
        assert_eq!(start(catalog, 0, &[["a", "live", "2"], ["b", "live", "1"]]), ["b", "a"]);
        assert_eq!(start(catalog, 0, &[["a", "live", "3"], ["b", "live", "1"]]), ["b", "a"]);
        assert_eq!(start(catalog, 0, &[["a", "live", "4"], ["c", "live", "3"]]), ["a#2", "b"]);
        assert_eq!(start(catalog, 0, &[["d", "test", "1"]]), ["d"]);
    }

    #[test]
    fn books_stay_when_only_the_way_to_the_venue_changes() {
        let catalog = &mut Catalog::default();
        let steps = [
            ("v:sandbox@sim", "1"),
            ("v:sandbox@relay", "1"),
            ("v:sandbox", "2"),
            ("v:production", "3"),
            ("v:production@relay", "4"),
        ];
        let filed = steps.map(|(identity, key)| start(catalog, 0, &[["a", identity, key]]).remove(0));
        assert_eq!(filed, ["a", "a", "a#2", "a#3", "a#3"]);
    }

    #[test]
    fn an_event_belongs_to_the_books_that_its_account_had_then() {
        let catalog = &mut Catalog::default();
        for (last_seq, identity) in [(5, "test"), (10, "live"), (20, "test"), (30, "live")] {
            start(catalog, last_seq, &[["main", identity, "1"]]);
        }
        let label = |seq| catalog.label(catalog.at("main", seq).unwrap());
        assert_eq!([1, 10, 11, 20, 21, 31].map(label), ["main#1", "main#1", "main", "main", "main#1", "main"]);
    }
}
