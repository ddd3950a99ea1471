//! Counts each strategy's recent urgent exits in each market. The count decides what the next one may spend, so that
//! repeating a close or moving a stop cannot use up the reserve that a first close needs.

use std::time::Duration;

use ordergate_base::time::{Time, secs};
use ordergate_protocol::Name;
use ordergate_venue::MarketId;
use rustc_hash::FxHashMap;

use super::queue::OrderLane;

/// This many urgent exits in a row go ahead of other strategies' orders.
const MAX_AHEAD: u32 = 4;
/// After this long without an urgent exit, the count starts again.
const PAUSE: Duration = secs(10);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Attempt {
    /// It goes first, and may spend the reserves.
    First,
    /// It goes first, and leaves the reserves alone.
    Again,
    /// It takes its strategy's turn among the ordinary orders.
    Routine,
}

/// Closes and stops are counted apart, so that moving a stop costs a close nothing.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Series {
    market: MarketId,
    is_stop: bool,
}

/// Urgent exits that followed each other without a [`PAUSE`].
struct Run {
    count: u32,
    latest: Time,
}

#[derive(Default)]
pub(super) struct Attempts(FxHashMap<Name, FxHashMap<Series, Run>>);

impl Series {
    fn of(lane: OrderLane) -> Series {
        Series { market: lane.market, is_stop: lane.conditional || lane.trailing }
    }
}

impl Attempts {
    fn count(&self, now: Time, strategy: &Name, lane: OrderLane) -> u32 {
        match self.0.get(strategy).and_then(|runs| runs.get(&Series::of(lane))) {
            Some(run) if now < run.latest + PAUSE => run.count,
            _ => 0,
        }
    }

    pub fn next(&self, now: Time, strategy: &Name, lane: OrderLane) -> Attempt {
        match self.count(now, strategy, lane) {
            0 => Attempt::First,
            1..MAX_AHEAD => Attempt::Again,
            _ => Attempt::Routine,
        }
    }

    pub fn on_sent(&mut self, now: Time, strategy: &Name, lane: OrderLane) {
        let count = self.count(now, strategy, lane).saturating_add(1);
        self.0.entry(strategy.clone()).or_default().insert(Series::of(lane), Run { count, latest: now });
    }

    /// The strategy has a new position in the market, which has had no exit yet.
    pub fn renew(&mut self, strategy: &Name, market: MarketId) {
        if let Some(runs) = self.0.get_mut(strategy) {
            runs.retain(|series, _| series.market != market);
        }
    }

    pub fn forget(&mut self, strategy: &Name) {
        self.0.remove(strategy);
    }
}
