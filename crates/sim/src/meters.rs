//! The ways in which venues count requests. Refused requests count too, which is the cautious reading.

use std::collections::VecDeque;

#[derive(Clone)]
pub struct Meter {
    pub limit: u64,
    pub window: u64,
    kind: Kind,
}

#[derive(Clone)]
enum Kind {
    /// A window opens with the first request, and the count resets when it ends.
    Opened {
        start: u64,
        count: u64,
    },
    /// `previous × (1 − f) + current`, in windows of the Unix clock.
    Weighted {
        index: u64,
        previous: u64,
        current: u64,
    },
    Rolling(VecDeque<u64>),
}

impl Meter {
    pub fn opened(limit: u64, window: u64) -> Meter {
        Meter { limit, window, kind: Kind::Opened { start: 0, count: 0 } }
    }

    pub fn weighted(limit: u64, window: u64) -> Meter {
        Meter { limit, window, kind: Kind::Weighted { index: 0, previous: 0, current: 0 } }
    }

    pub fn rolling(limit: u64, window: u64) -> Meter {
        Meter { limit, window, kind: Kind::Rolling(VecDeque::new()) }
    }

    /// The count now, rounded up.
    pub fn used(&mut self, now: u64) -> u64 {
        let window = self.window;
        match &mut self.kind {
            Kind::Opened { start, count } => {
                if now >= *start + window {
                    0
                } else {
                    *count
                }
            }
            Kind::Weighted { index, previous, current } => {
                if now / window > *index {
                    *previous = if now / window == *index + 1 { *current } else { 0 };
                    *index = now / window;
                    *current = 0;
                }
                (*previous * (window - now % window)).div_ceil(window) + *current
            }
            Kind::Rolling(times) => {
                while times.pop_front_if(|at| *at + window <= now).is_some() {}
                times.len() as u64
            }
        }
    }

    /// Like [`Meter::take`], but a request that is refused is not counted.
    pub fn take_if_free(&mut self, now: u64) -> Result<u64, u64> {
        if self.used(now) < self.limit { self.take(now) } else { self.clone().take(now) }
    }

    /// Counts a request. Gives the count with it, or else the milliseconds to wait.
    pub fn take(&mut self, now: u64) -> Result<u64, u64> {
        let used = self.used(now) + 1;
        let limit = self.limit;
        let window = self.window;
        let wait = match &mut self.kind {
            Kind::Opened { start, count } => {
                *start = if used == 1 { now } else { *start };
                *count = used;
                *start + window - now
            }
            Kind::Weighted { previous, current, .. } => {
                *current += 1;
                let left = window - now % window;
                match limit.checked_sub(*current + 1) {
                    Some(room) if *previous > 0 => left.saturating_sub(room * window / *previous),
                    _ => left + window - ((limit - 1) * window / *current).min(window),
                }
            }
            Kind::Rolling(times) => {
                // Beyond the limit only the newest matter, which bounds the memory.
                if used > limit {
                    times.pop_front();
                }
                times.push_back(now);
                times[0] + window - now
            }
        };
        if used <= limit { Ok(used) } else { Err(wait.max(1)) }
    }
}

/// Somebody else's steady use of a limit.
pub struct Outsider {
    start: u64,
    per_window: u64,
    window: u64,
    made: u64,
}

impl Outsider {
    /// `percent` of `limit` in each window.
    pub fn new(now: u64, limit: u64, window: u64, percent: u64) -> Outsider {
        Outsider { start: now, per_window: limit * percent, window: window * 100, made: 0 }
    }

    /// How many requests have fallen due since the last call.
    pub fn due(&mut self, now: u64) -> u64 {
        let total =
            (u128::from(now.saturating_sub(self.start)) * u128::from(self.per_window) / u128::from(self.window)) as u64;
        total.saturating_sub(std::mem::replace(&mut self.made, total))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fit(meter: &mut Meter, now: u64, count: u64) -> bool {
        (0..count).all(|_| meter.take(now).is_ok())
    }

    #[test]
    fn neither_an_opened_nor_a_weighted_window_implies_the_other() {
        let both = || [Meter::opened(250, 60_000), Meter::weighted(250, 60_000)];
        assert_eq!(
            both().map(|mut meter| fit(&mut meter, 600_000, 250) && fit(&mut meter, 660_000, 250)),
            [true, false]
        );
        assert_eq!(
            both().map(|mut meter| fit(&mut meter, 659_000, 250) && fit(&mut meter, 690_000, 125)),
            [false, true]
        );
    }

    #[test]
    fn twice_the_rate_starves_itself_only_if_refusals_count() {
        let accepted = |take: fn(&mut Meter, u64) -> Result<u64, u64>| {
            let mut meter = Meter::rolling(10, 1000);
            (0..10_000).step_by(50).filter(|now| take(&mut meter, *now).is_ok()).count()
        };
        assert_eq!([accepted(Meter::take), accepted(Meter::take_if_free)], [10, 100]);
    }

    #[test]
    fn after_a_full_minute_the_weighted_counter_frees_one_in_240_ms() {
        let after = |wait: u64| {
            let mut meter = Meter::weighted(250, 60_000);
            fit(&mut meter, 600_000, 250) && fit(&mut meter, 660_000 + wait, 1)
        };
        assert_eq!([after(239), after(240)], [false, true]);
    }
}
