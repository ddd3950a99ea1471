//! A clock that starts at Unix time and then never steps, across restarts within one boot too.
//!
//! Budgets and bans are journalled in this time, so setting the system clock cannot shorten one.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use nix::time::{ClockId, clock_gettime};
use ordergate_base::time::{Time, WallClock, micros};
use ordergate_journal::StateDir;

/// Its clones show the same time.
#[derive(Clone)]
pub(crate) struct Clock {
    /// The time at boot.
    origin: Arc<AtomicU64>,
}

fn boot_id() -> Option<String> {
    Some(std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?.trim().to_owned())
}

fn since_boot() -> u64 {
    micros(Duration::from(clock_gettime(ClockId::CLOCK_BOOTTIME).expect("Linux has CLOCK_BOOTTIME")))
}

fn unix_time() -> Time {
    Time(micros(SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()))
}

/// The time of the boot, by the system's clock. It changes only when that is set.
///
/// The thread may be interrupted between reading the two clocks, so the quickest of some readings counts.
fn unix_time_at_boot() -> Time {
    let read = || {
        let before = since_boot();
        let unix = unix_time();
        let after = since_boot();
        (after - before, Time(unix.0.saturating_sub(after)))
    };
    let (_, quickest) = read().min(read()).min(read());
    quickest
}

impl Clock {
    pub fn new() -> Clock {
        Clock { origin: Arc::new(unix_time_at_boot().0.into()) }
    }

    /// The clock of the folder's earlier run in this boot, if there was one.
    pub fn saved_in(dir: &Path) -> Option<Clock> {
        let text = std::fs::read_to_string(dir.join("clock")).ok()?;
        let origin: u64 = text.strip_prefix(&boot_id()?)?.trim().parse().ok()?;
        Some(Clock { origin: Arc::new(origin.into()) })
    }

    /// That one, or else a new one.
    pub fn resume(dir: &StateDir) -> Clock {
        Clock::saved_in(&dir.path).unwrap_or_else(|| {
            let clock = Clock::new();
            clock.save(dir);
            clock
        })
    }

    /// Without the file the next start takes the system clock again, which is right unless that has stepped.
    pub fn save(&self, dir: &StateDir) {
        if let Some(boot) = boot_id() {
            let _ = dir.write("clock", &format!("{boot} {}\n", self.origin()));
        }
    }

    /// A standby takes its leader's time, so that a takeover shortens no ban either. No engine may be running on it.
    pub fn set(&self, now: Time) {
        self.origin.store(now.0.saturating_sub(since_boot()), Ordering::Relaxed);
    }

    pub fn origin(&self) -> u64 {
        self.origin.load(Ordering::Relaxed)
    }

    pub fn wall(&self) -> WallClock {
        WallClock::new(Time(self.origin()), unix_time_at_boot())
    }

    pub fn now(&self) -> Time {
        Time(self.origin().saturating_add(since_boot()))
    }
}

#[cfg(test)]
mod tests {
    use ordergate_base::time::secs;

    use super::*;

    #[test]
    fn a_moment_is_shown_as_the_same_time_whenever_it_is_asked_for() {
        for set_back_by in [secs(0), secs(7200)] {
            let system_clock = Clock::new();
            let clock = Clock { origin: Arc::new((system_clock.origin() + micros(set_back_by)).into()) };
            let first = Time::from_millis(clock.now().millis());
            let last = Time(first.0 + 999);
            let expected = (first - set_back_by).millis();
            for _ in 0..10_000 {
                let wall = clock.wall();
                assert_eq!([wall.unix_ms(first), wall.unix_ms(last)], [expected; 2]);
            }
        }
    }
}
