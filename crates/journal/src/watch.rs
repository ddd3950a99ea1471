//! Notices a disk that hangs. The journal's thread syncs, so it gets stuck well before the order thread, whose writes go
//! to the page cache.

use std::time::Duration;

use ordergate_base::time::{Time, ms, secs};

const PATIENCE: Duration = secs(5);
/// No more of the time between two looks counts, since the whole process may have been stalled.
const LONGEST_STEP: Duration = ms(100);

#[derive(Default)]
pub(super) struct DiskWatch {
    steps: u64,
    looked: Time,
    stuck_for: Duration,
}

impl DiskWatch {
    /// `steps` counts what the journal's thread has finished.
    pub fn look(&mut self, now: Time, steps: u64) {
        let passed = now.since(std::mem::replace(&mut self.looked, now)).min(LONGEST_STEP);
        let moved = std::mem::replace(&mut self.steps, steps) != steps;
        self.stuck_for = if moved { Duration::ZERO } else { self.stuck_for + passed };
    }

    pub fn is_hung(&self) -> bool {
        self.stuck_for >= PATIENCE
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stuck_thread_is_a_hung_disk_and_a_stalled_process_is_not() {
        let mut watch = DiskWatch::default();
        watch.look(Time(0) + secs(60), 0);
        assert!(!watch.is_hung());
        (1..=125).for_each(|tick| watch.look(Time(0) + secs(60) + ms(40 * tick), 0));
        assert!(watch.is_hung());
        watch.look(Time(0) + secs(66), 1);
        assert!(!watch.is_hung());
    }
}
