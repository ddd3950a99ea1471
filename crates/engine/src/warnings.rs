//! Trouble with a venue, for the log and for `status`.

use std::collections::VecDeque;
use std::time::Duration;

use ordergate_base::text::printable;
use ordergate_base::time::{Time, secs};
use ordergate_protocol::Name;

/// How long the same text stays out of the log, and in the `status` of an account that is ready.
const MEMORY: Duration = secs(60);
/// The most different texts that are logged in that time.
const MAX_TEXTS: usize = 120;

#[derive(Default)]
pub(super) struct Warnings {
    logged: VecDeque<(Time, String)>,
    latest: Option<(Time, String)>,
    /// Why the venue refused the key of the latest reload.
    key_refusal: Option<String>,
}

impl Warnings {
    /// `text` holds no secret.
    pub fn add(&mut self, now: Time, account: &Name, text: &str) {
        let text = printable(text, 400);
        while self.logged.pop_front_if(|(at, _)| *at + MEMORY <= now).is_some() {}
        if self.logged.len() < MAX_TEXTS && self.logged.iter().all(|(_, logged)| *logged != text) {
            tracing::warn!(%account, "{text}");
            self.logged.push_back((now, text.clone()));
        }
        self.latest = Some((now, text));
    }

    /// Its cause has been mended.
    pub fn forget_latest(&mut self) {
        self.latest = None;
    }

    /// `why` holds no secret.
    pub fn on_key_refused(&mut self, why: &str) {
        self.key_refusal = Some(printable(why, 300));
    }

    /// A reload may bring a better key.
    pub fn on_reload(&mut self) {
        if self.key_refusal.take().is_some() {
            self.forget_latest();
        }
    }

    /// Why the key of the latest reload is not in use, if it is not.
    pub fn about_key(&self, account: &Name, is_untried: bool) -> Option<String> {
        if is_untried {
            return Some(format!("{account} still uses its old key, since the venue has yet to answer to the new one"));
        }
        let why = self.key_refusal.as_ref()?;
        Some(format!("{account} still uses its old key, since the new one was refused: {why}"))
    }

    pub fn latest(&self) -> Option<&str> {
        self.latest.as_ref().map(|(_, text)| text.as_str())
    }

    pub fn recent(&self, now: Time) -> Option<&str> {
        self.latest.as_ref().filter(|(at, _)| now < *at + MEMORY).map(|(_, text)| text.as_str())
    }
}
