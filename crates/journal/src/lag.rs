//! How far SQLite is behind the log.

use std::collections::VecDeque;

/// The records are counted in steps of this many bytes.
const STEP: usize = 1 << 20;
/// With this many steps not yet in SQLite, those who write the most should slow down.
const MOST_STEPS: usize = 16;

#[derive(Default)]
pub(super) struct Lag {
    /// The batch that completed each step.
    steps: VecDeque<u64>,
    /// Since the latest step.
    bytes: usize,
}

impl Lag {
    pub fn add(&mut self, batch: u64, bytes: usize) {
        self.bytes += bytes;
        while self.bytes >= STEP {
            self.bytes -= STEP;
            self.steps.push_back(batch);
            // Only the latest ones tell.
            if self.steps.len() > MOST_STEPS {
                self.steps.pop_front();
            }
        }
    }

    /// `moved` is the last batch that SQLite has.
    pub fn is_behind(&self, moved: u64) -> bool {
        self.steps.len() == MOST_STEPS && self.steps[0] > moved
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_behind_until_sqlite_has_all_but_the_latest_steps() {
        let mut lag = Lag::default();
        (1..32).for_each(|batch| lag.add(batch, STEP / 2));
        assert!(!lag.is_behind(0));
        (32..=100).for_each(|batch| lag.add(batch, STEP / 2));
        assert!(lag.is_behind(69));
        assert!(!lag.is_behind(70));
    }
}
