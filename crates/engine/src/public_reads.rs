//! Lets accounts share the reading of what a venue tells everybody alike, so that it is asked for once.

use std::time::Duration;

use ordergate_base::time::{Time, secs};
use ordergate_venue::wire::HttpResponse;
use rustc_hash::FxHashMap;

use super::output::AccountId;

/// How long an answer serves the other accounts.
const FRESH: Duration = secs(5);
/// How long they wait for it. The asker's way to the venue may be down, and theirs up.
const PATIENCE: Duration = secs(1);

#[derive(Default)]
pub(super) struct PublicReads {
    by_url: FxHashMap<String, Read>,
    /// When the last of them stops being of use.
    expiry: Time,
    /// The accounts whose wait is over.
    woken: Vec<AccountId>,
}

enum Read {
    Asked { by: AccountId, until: Time, waiting: Vec<AccountId> },
    Answered { response: HttpResponse, until: Time, read_by: Vec<AccountId> },
}

pub(super) enum Turn {
    Ask,
    WaitUntil(Time),
    Take(HttpResponse),
}

impl PublicReads {
    /// An account that wants a URL again wants news of it, so none gets the same answer twice.
    pub fn turn(&mut self, now: Time, account: AccountId, url: &str) -> Turn {
        match self.by_url.get_mut(url) {
            Some(Read::Asked { by, until, waiting }) if now < *until && *by != account => {
                if !waiting.contains(&account) {
                    waiting.push(account);
                }
                Turn::WaitUntil(*until)
            }
            Some(Read::Answered { response, until, read_by }) if now < *until && !read_by.contains(&account) => {
                read_by.push(account);
                Turn::Take(response.clone())
            }
            _ => Turn::Ask,
        }
    }

    pub fn on_asked(&mut self, now: Time, by: AccountId, url: String) {
        self.note(now, url, Read::Asked { by, until: now + PATIENCE, waiting: Vec::new() });
    }

    /// Only for an answer that could be read. Its headers are left out, since they tell of the asker's own quota.
    pub fn on_answered(&mut self, now: Time, to: AccountId, url: String, response: &HttpResponse) {
        let response = HttpResponse { headers: Vec::new(), ..response.clone() };
        self.note(now, url, Read::Answered { response, until: now + FRESH, read_by: vec![to] });
    }

    fn note(&mut self, now: Time, url: String, read: Read) {
        self.expiry = now + FRESH;
        if let Some(Read::Asked { waiting, .. }) = self.by_url.insert(url, read) {
            self.woken.extend(waiting);
        }
    }

    /// Drops what is of no more use. Returns the accounts that are to look again.
    pub fn tend(&mut self, now: Time) -> Vec<AccountId> {
        if now >= self.expiry {
            self.by_url.clear();
        }
        std::mem::take(&mut self.woken)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: Time = Time(1_000_000);

    #[test]
    fn an_answer_serves_each_other_account_once_and_while_it_is_fresh() {
        let mut reads = PublicReads::default();
        reads.on_asked(START, 0, "a".into());
        assert!(matches!(reads.turn(START, 1, "a"), Turn::WaitUntil(_)));
        assert!(matches!(reads.turn(START, 1, "b"), Turn::Ask));
        let headers = vec![("x-ratelimit-remaining".into(), "0".into())];
        reads.on_answered(START, 0, "a".into(), &HttpResponse { headers, ..HttpResponse::default() });
        assert_eq!(reads.tend(START), [1]);
        assert!(matches!(reads.turn(START, 1, "a"), Turn::Take(response) if response.headers.is_empty()));
        for (now, account) in [(START, 0), (START, 1), (START + FRESH, 2)] {
            assert!(matches!(reads.turn(now, account, "a"), Turn::Ask));
        }
    }

    #[test]
    fn an_account_that_gets_no_answer_holds_up_the_others_for_a_second() {
        let mut reads = PublicReads::default();
        reads.on_asked(START, 0, "a".into());
        assert!(matches!(reads.turn(START, 1, "a"), Turn::WaitUntil(until) if until == START + secs(1)));
        assert!(matches!(reads.turn(START + secs(1), 1, "a"), Turn::Ask));
    }
}
