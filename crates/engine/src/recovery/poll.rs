//! A read that is made only while somebody wants its result.

use std::time::Duration;

use ordergate_base::time::{Time, secs};

use crate::alarm::Alarm;
use crate::retry::Backoff;

pub(super) struct Poll {
    /// Between two reads, however many want them.
    least_wait: Duration,
    not_before: Time,
    /// When the one that is out left.
    sent: Option<Time>,
    backoff: Backoff,
}

impl Poll {
    pub fn new(least_wait: Duration) -> Poll {
        Poll { least_wait, not_before: Time(0), sent: None, backoff: Backoff::new(secs(1), secs(30)) }
    }

    pub fn may_go(&self, now: Time, alarm: &mut Alarm) -> bool {
        self.sent.is_none() && alarm.has_come(now, self.not_before)
    }

    pub fn on_sent(&mut self, now: Time) {
        self.sent = Some(now);
        self.not_before = now + self.least_wait;
    }

    /// Returns when it was asked for.
    pub fn on_read(&mut self) -> Time {
        self.backoff.reset();
        self.sent.take().unwrap_or_default()
    }

    pub fn on_failed(&mut self, now: Time, random: &mut fastrand::Rng) {
        self.sent = None;
        self.not_before = now + self.backoff.next(random);
    }
}
