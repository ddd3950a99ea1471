//! Tells a block of the host's address from a category that is merely spent. Both may be answered with the same 429.

use std::time::Duration;

use ordergate_base::time::{Time, secs};

/// A category's window is one second, so refusals that go on for this long have outlasted its reset.
const OUTLASTING: Duration = secs(3);
const FEWEST_REFUSALS: u32 = 3;

/// A run of 429s with no other answer between them.
#[derive(Default)]
pub(super) struct Refusals {
    since: Option<Time>,
    count: u32,
    any_signed: bool,
}

#[derive(Debug, PartialEq)]
pub(super) enum Verdict {
    Spent,
    /// A public call would show whether more than one category is closed.
    Suspect,
    Blocked,
}

impl Refusals {
    pub fn add(&mut self, now: Time, public: bool) -> Verdict {
        let since = *self.since.get_or_insert(now);
        self.count = self.count.saturating_add(1);
        if !public {
            self.any_signed = true;
        }
        if now < since + OUTLASTING || self.count < FEWEST_REFUSALS || !self.any_signed {
            Verdict::Spent
        } else if public {
            Verdict::Blocked
        } else {
            Verdict::Suspect
        }
    }
}
