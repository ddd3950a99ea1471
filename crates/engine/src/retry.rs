//! Growing waits with jitter. The only file that uses `backoff`, which is unmaintained (RUSTSEC-2025-0012).

use std::time::Duration;

use backoff::backoff::Backoff as _;
use backoff::{ExponentialBackoff, ExponentialBackoffBuilder};

pub(super) struct Backoff(ExponentialBackoff);

impl Backoff {
    pub fn new(first: Duration, longest: Duration) -> Backoff {
        let mut builder = ExponentialBackoffBuilder::new();
        builder.with_initial_interval(first).with_max_interval(longest).with_multiplier(2.0);
        // The default gives up after 15 minutes. Jitter comes from the engine's generator, so that a seed replays.
        Backoff(builder.with_max_elapsed_time(None).with_randomization_factor(0.0).build())
    }

    /// From half of the present step up to all of it.
    pub fn next(&mut self, random: &mut fastrand::Rng) -> Duration {
        let step = self.0.next_backoff().unwrap_or(self.0.max_interval);
        Duration::from_millis(step.as_millis() as u64 * random.u64(500..=1000) / 1000)
    }

    pub fn reset(&mut self) {
        self.0.reset();
    }
}
