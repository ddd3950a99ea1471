//! A venue's clock, for stamping requests.

use std::ops::Range;

use ordergate_base::time::Time;

/// From 2020 to 2100. Any other time is a garbled field.
const PLAUSIBLE_MS: Range<u64> = 1_577_836_800_000..4_102_444_800_000;

/// The estimate runs behind the venue by a reply's journey, never ahead: running ahead fails sooner than lagging does.
#[derive(Default)]
pub struct VenueClock {
    offset_ms: i64,
    observed: bool,
}

impl VenueClock {
    pub fn millis(&self, at: Time) -> u64 {
        at.millis().saturating_add_signed(self.offset_ms)
    }

    /// Like [`VenueClock::millis`], but `None` until the venue has told its time.
    pub fn known_millis(&self, at: Time) -> Option<u64> {
        self.observed.then(|| self.millis(at))
    }

    /// The venue's time was `venue_ms` at some moment before `now`. Unless it is the first or `afresh`, that only moves
    /// the estimate on.
    pub fn observe(&mut self, now: Time, venue_ms: Option<u64>, afresh: bool) {
        if let Some(venue_ms) = venue_ms.filter(|ms| PLAUSIBLE_MS.contains(ms)) {
            let offset = venue_ms as i64 - now.millis() as i64;
            self.offset_ms = if afresh || !self.observed { offset } else { self.offset_ms.max(offset) };
            self.observed = true;
        }
    }
}
