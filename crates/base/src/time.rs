//! The gateway's notion of time.

use std::ops::{Add, Sub};
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Microseconds on a clock that starts near Unix time and never steps.
///
/// It carries on across restarts (see `daemon::clock`), so the journal stores these values as they are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Time(pub u64);

impl Time {
    pub const NEVER: Time = Time(u64::MAX);

    pub fn from_millis(ms: u64) -> Time {
        Time(ms.saturating_mul(1000))
    }

    pub fn millis(self) -> u64 {
        self.0 / 1000
    }

    /// Zero if `earlier` is in fact later.
    pub fn since(self, earlier: Time) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }
}

impl Add<Duration> for Time {
    type Output = Time;
    fn add(self, span: Duration) -> Time {
        Time(self.0.saturating_add(micros(span)))
    }
}

impl Sub<Duration> for Time {
    type Output = Time;
    fn sub(self, span: Duration) -> Time {
        Time(self.0.saturating_sub(micros(span)))
    }
}

/// How the system's clock stands to [`Time`]. The two part when the system's is set.
#[derive(Clone, Copy, Default)]
pub struct WallClock {
    ahead_ms: i64,
}

impl WallClock {
    /// It shows `unix` at `now`. Two clocks are never read at quite the same moment, so their difference is rounded.
    /// Otherwise an event near the turn of a millisecond would have another time in each export.
    pub fn new(now: Time, unix: Time) -> WallClock {
        let ahead_micros = unix.0.wrapping_sub(now.0).cast_signed();
        WallClock { ahead_ms: ahead_micros.saturating_add(500).div_euclid(1000) }
    }

    /// For people and strategies, who go by the system's clock.
    pub fn unix_ms(self, at: Time) -> u64 {
        at.millis().saturating_add_signed(self.ahead_ms)
    }
}

pub fn micros(span: Duration) -> u64 {
    u64::try_from(span.as_micros()).unwrap_or(u64::MAX)
}

/// Rounded up, so that waiting this long is always enough.
pub fn millis(span: Duration) -> u64 {
    micros(span).div_ceil(1000)
}

pub const fn secs(n: u64) -> Duration {
    Duration::from_secs(n)
}

pub const fn ms(n: u64) -> Duration {
    Duration::from_millis(n)
}
