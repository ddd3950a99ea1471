//! Even spacing, by `governor`, on the engine's time.

use std::num::NonZeroU32;
use std::time::Duration;

use governor::clock::{Clock, FakeRelativeClock};
use governor::middleware::NoOpMiddleware;
use governor::nanos::Nanos;
use governor::state::{InMemoryState, NotKeyed};
use governor::{Quota, RateLimiter};
use ordergate_base::time::Time;

/// One event every `period`, after a first `burst`. This is no window: it never stands in for a budget.
pub(super) struct Pace {
    limiter: RateLimiter<NotKeyed, InMemoryState, FakeRelativeClock, NoOpMiddleware<Nanos>>,
    now: Time,
}

impl Pace {
    pub fn new(now: Time, period: Duration, burst: u32) -> Pace {
        let quota = Quota::with_period(period.max(Duration::from_nanos(1))).expect("the period is not zero");
        let quota = quota.allow_burst(NonZeroU32::new(burst).unwrap_or(NonZeroU32::MIN));
        Pace { limiter: RateLimiter::direct_with_clock(quota, FakeRelativeClock::default()), now }
    }

    /// Takes a turn, or says how long until the next.
    pub fn take(&mut self, now: Time) -> Result<(), Duration> {
        let clock = self.limiter.clock();
        clock.advance(now.since(self.now));
        self.now = self.now.max(now);
        self.limiter.check().map_err(|refusal| refusal.wait_time_from(clock.now()) + Duration::from_micros(1))
    }
}
