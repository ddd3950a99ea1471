//! When a difference between the venue's figure and the books is to be believed.
//!
//! A reading races with fills in both directions: it may lack one that we have heard of, or show one that we have not.

use std::time::Duration;

use ordergate_base::time::{Time, secs};
use ordergate_protocol::Decimal;

/// A fill that is heard this long before a reading was asked for is surely in it.
pub(super) const READING_LAG: Duration = secs(1);

/// How a reading compares with the books, from the best outcome to the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reading {
    Agrees,
    /// Our own fills of the same moment may explain it.
    Racing,
    /// A fill may have been missed.
    Differs,
}

/// What one leg's readings have shown.
#[derive(Clone, Copy, Default)]
pub(super) struct Readings {
    /// There has been a reading since the start, and since the last gap in the reports.
    pub is_read: bool,
    /// The latest reading agreed with the books, and nothing has cast doubt on them since.
    pub is_confirmed: bool,
    /// Since when the readings have found the market gone.
    pub unlisted_since: Option<Time>,
    doubted_at: Time,
    suspicion: Option<Suspicion>,
}

/// A difference that a reading has shown, and that is not yet believed.
#[derive(Clone, Copy)]
struct Suspicion {
    /// The latest reading that has shown it.
    seen: Seen,
    /// When a reading first showed it.
    since: Time,
    is_quiet: bool,
    is_explained: bool,
    /// It is probably real, so `max_position` counts it already.
    is_likely: bool,
}

/// What a reading showed, and when.
#[derive(Clone, Copy)]
pub(super) struct Seen {
    /// The venue's figure less ours.
    pub difference: Decimal,
    /// When the reading was asked for, by the venue's clock.
    pub asked_ms: u64,
    pub answered: Time,
}

/// One reading of one leg, with all that bears on whether to believe it.
pub(super) struct Evidence {
    pub seen: Seen,
    pub asked: Time,
    /// What other people are known to have added to the difference since the reading before.
    pub traded_since: Decimal,
    /// No fill that we have heard of came near its time.
    pub is_quiet: bool,
    /// Fills of other people's add up to the difference. That may be zero.
    pub is_explained: bool,
    /// Those fills are surely not in the books, so it takes no second reading to believe them.
    pub is_certain: bool,
    /// Since when an order of ours may have fills that we have not heard of.
    pub unheard_since: Time,
}

impl Readings {
    pub fn doubt(&mut self, now: Time) {
        self.is_confirmed = false;
        self.doubted_at = now;
    }

    /// The books have taken in a trade from outside, so what was suspected is out of date.
    pub fn on_booked(&mut self, now: Time) {
        self.doubt(now);
        self.suspicion = None;
    }

    /// A difference that is likely, and not yet believed.
    pub fn pending(&self) -> Decimal {
        match self.suspicion {
            Some(suspicion) if suspicion.is_likely => suspicion.seen.difference,
            _ => Decimal::ZERO,
        }
    }

    /// The last reading, if it has shown a difference that is not yet believed.
    pub fn suspected(&self) -> Option<Seen> {
        self.suspicion.map(|suspicion| suspicion.seen)
    }

    /// Other people's fills wait for a second reading, and a later one must not be booked before them.
    pub fn awaits_fills(&self) -> bool {
        self.suspicion.is_some_and(|suspicion| suspicion.is_explained)
    }

    /// Decides whether a reading is believed. With [`Reading::Agrees`], its difference is to be booked, if there is one.
    ///
    /// A difference that is not certain has to show in two readings in a row.
    pub fn weigh(&mut self, evidence: &Evidence) -> Reading {
        let &Evidence { seen, asked, traded_since, is_quiet, is_explained, is_certain, unheard_since } = evidence;
        let is_first = !self.is_read;
        self.is_read = true;

        // The earlier reading counts only if it showed the same difference, apart from what others have traded since.
        let is_same = |earlier: &Suspicion| earlier.seen.difference.saturating_add(traded_since) == seen.difference;
        let earlier = self.suspicion.take().filter(is_same);
        let is_seen_twice = earlier.is_some_and(|earlier| {
            let cannot_be_our_fill = earlier.since < unheard_since;
            let cannot_be_a_race = is_explained || (earlier.is_quiet && is_quiet);
            cannot_be_our_fill && cannot_be_a_race
        });
        let has_nothing_to_book = seen.difference.is_zero() && !is_explained;
        if has_nothing_to_book || is_certain || is_seen_twice {
            if asked >= self.doubted_at {
                self.is_confirmed = true;
            }
            return Reading::Agrees;
        }
        self.is_confirmed = false;
        let since = earlier.map_or(seen.answered, |earlier| earlier.since);
        let is_likely = is_first || is_quiet || earlier.is_some_and(|earlier| earlier.is_likely);
        self.suspicion = Some(Suspicion { seen, since, is_quiet, is_explained, is_likely });
        if is_quiet || is_first || earlier.is_some() { Reading::Differs } else { Reading::Racing }
    }
}
