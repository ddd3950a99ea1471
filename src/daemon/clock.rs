//! A clock that starts at Unix time and then never steps, across restarts within one boot too.
//!
//! Budgets and bans are journalled in this time, so setting the system clock cannot shorten one.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use nix::time::{ClockId, clock_gettime};

use crate::base::time::{Time, micros};
use crate::store::StateDir;

pub(crate) struct Clock {
    /// The time at boot.
    origin: u64,
}

fn since_boot() -> u64 {
    micros(Duration::from(clock_gettime(ClockId::CLOCK_BOOTTIME).expect("Linux has CLOCK_BOOTTIME")))
}

impl Clock {
    pub fn new() -> Clock {
        Clock {
            origin: micros(SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default())
                .saturating_sub(since_boot()),
        }
    }

    /// The clock of the folder's earlier run in this boot, if there was one.
    pub fn resume(dir: &StateDir) -> Clock {
        let Ok(boot) = std::fs::read_to_string("/proc/sys/kernel/random/boot_id") else { return Clock::new() };
        let saved = dir.read("clock").and_then(|text| text.strip_prefix(boot.trim())?.trim().parse().ok());
        saved.map(|origin| Clock { origin }).unwrap_or_else(|| {
            let clock = Clock::new();
            // Without the file the next start takes the system clock again, which is right unless that has stepped.
            let _ = dir.write("clock", &format!("{} {}\n", boot.trim(), clock.origin));
            clock
        })
    }

    pub fn now(&self) -> Time {
        Time(self.origin.saturating_add(since_boot()))
    }
}
