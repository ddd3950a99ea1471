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

    pub fn latest(&self) -> Option<&str> {
        self.latest.as_ref().map(|(_, text)| text.as_str())
    }

    pub fn recent(&self, now: Time) -> Option<&str> {
        self.latest.as_ref().filter(|(at, _)| now < *at + MEMORY).map(|(_, text)| text.as_str())
    }
}
