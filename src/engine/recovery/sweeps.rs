//! Cancelling a whole market by REST. That takes other people's orders too, so it ends as soon as ours are gone.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::base::time::{Time, ms, secs};
use crate::engine::alarm::Alarm;
use crate::engine::orders::MarketCounts;
use crate::engine::retry::Backoff;
use crate::venue::{MarketId, Query};

/// Where our orders cannot be looked up, a sweep is repeated until it meets nothing, but no more often than this.
const BLIND_ROUNDS: u32 = 3;
/// The further rounds for places that may still be on their way, and the wait before each.
const LATE_ROUNDS: (u32, Duration) = (3, secs(3));

#[derive(Default)]
pub(in crate::engine) struct Sweeps {
    running: BTreeMap<MarketId, Sweep>,
    /// Markets that have been swept, where lookups have yet to show each of our orders to be gone.
    unconfirmed: Vec<MarketId>,
    /// A sweep has left none of our orders, and the strategies have not been told.
    confirmed: bool,
    /// No sweep is started for speed alone before this time.
    express_at: Time,
}

struct Sweep {
    due: Time,
    awaited: bool,
    /// How many orders the first request met. `Some(None)` if that is not known.
    first_count: Option<Option<usize>>,
    rounds: u32,
    late_rounds: u32,
    /// It only speeds up single cancels that are queued, and the reports tell what became of each order.
    express: bool,
    backoff: Backoff,
}

/// A sweep has done what it can.
pub(in crate::engine) struct Swept {
    pub market: MarketId,
    /// If the venue then had nothing left there: how many orders it had at first.
    pub met: Option<usize>,
}

impl Sweep {
    fn new(now: Time, express: bool) -> Sweep {
        let backoff = Backoff::new(ms(250), secs(10));
        Sweep { due: now, awaited: false, first_count: None, rounds: 0, late_rounds: 0, express, backoff }
    }
}

impl Sweeps {
    pub fn is_running(&self, market: MarketId) -> bool {
        self.running.contains_key(&market)
    }

    pub fn any_running(&self) -> bool {
        !self.running.is_empty()
    }

    pub fn is_idle(&self) -> bool {
        self.running.is_empty() && self.unconfirmed.is_empty()
    }

    /// `in_doubt` says that a place or an amend may still be on its way.
    pub fn begin(&mut self, now: Time, market: MarketId, in_doubt: bool) {
        let sweep = self.running.entry(market).or_insert_with(|| Sweep::new(now, false));
        (sweep.express, sweep.rounds, sweep.late_rounds) = (false, 0, if in_doubt { LATE_ROUNDS.0 } else { 0 });
    }

    pub fn may_express(&self, now: Time) -> bool {
        now >= self.express_at
    }

    pub fn begin_express(&mut self, now: Time, market: MarketId) {
        self.express_at = now + secs(1);
        self.running.entry(market).or_insert_with(|| Sweep::new(now, true));
    }

    /// Drops the sweeps that `is_needless` picks, by market and whether each is express. Returns their markets.
    pub fn drop_needless(&mut self, is_needless: impl Fn(MarketId, bool) -> bool) -> Vec<MarketId> {
        let needless =
            self.running.extract_if(.., |market, sweep| !sweep.awaited && is_needless(*market, sweep.express));
        let mut markets = Vec::new();
        for (market, sweep) in needless {
            // A listing can show a sweep's effect before its own answer does.
            if !sweep.express && sweep.first_count.is_some() && !self.unconfirmed.contains(&market) {
                self.unconfirmed.push(market);
            }
            markets.push(market);
        }
        markets
    }

    /// Whether it is news that the sweeps are over and have left none of our orders.
    pub fn take_confirmed(&mut self, counts: impl Fn(MarketId) -> MarketCounts) -> bool {
        for market in self.unconfirmed.extract_if(.., |market| counts(*market).swept == 0) {
            self.confirmed |= counts(market).working == 0;
        }
        self.is_idle() && std::mem::take(&mut self.confirmed)
    }

    pub(super) fn wanted(&self, now: Time, alarm: &mut Alarm, queries: &mut Vec<Query>) {
        let due = self.running.iter().filter(|(_, sweep)| !sweep.awaited && alarm.has_come(now, sweep.due));
        queries.extend(due.map(|(market, _)| Query::Sweep(*market)));
    }

    pub(super) fn on_sent(&mut self, market: MarketId) {
        self.running.entry(market).and_modify(|sweep| sweep.awaited = true);
    }

    pub(super) fn on_failed(&mut self, now: Time, market: MarketId, random: &mut fastrand::Rng) {
        let Some(sweep) = self.running.get_mut(&market) else { return };
        (sweep.awaited, sweep.due) = (false, now + sweep.backoff.next(random));
        // The call may have got through, so the next count says nothing of what was open.
        sweep.first_count.get_or_insert(None);
    }

    /// `readable` says that our orders can be looked up.
    pub(super) fn on_answer(
        &mut self,
        now: Time,
        market: MarketId,
        (count, readable): (Option<usize>, bool),
        random: &mut fastrand::Rng,
    ) -> Option<Swept> {
        let sweep = self.running.get_mut(&market)?;
        (sweep.awaited, sweep.due, sweep.rounds) = (false, now + sweep.backoff.next(random), sweep.rounds + 1);
        let (first_count, empty) = (*sweep.first_count.get_or_insert(count), count == Some(0));
        let go_on = !empty && sweep.rounds < BLIND_ROUNDS;
        if sweep.express {
            self.running.retain(|other, _| *other != market || go_on);
            return None;
        }
        if !readable && go_on {
            return None;
        }
        if !readable && sweep.late_rounds > 0 {
            (sweep.late_rounds, sweep.due) = (sweep.late_rounds - 1, now + LATE_ROUNDS.1);
            return None;
        }
        self.running.remove(&market);
        self.unconfirmed.retain(|other| *other != market);
        if empty && !readable {
            self.confirmed = true;
        } else {
            self.unconfirmed.push(market);
        }
        Some(Swept { market, met: first_count.filter(|_| empty && !readable) })
    }
}
