//! Cancelling a whole market by REST. That takes other people's orders too, so it ends as soon as ours are gone.

use std::collections::BTreeMap;
use std::time::Duration;

use ordergate_base::time::{Time, ms, secs};
use ordergate_venue::{Found, MarketId, Query};

use crate::alarm::Alarm;
use crate::orders::MarketCounts;
use crate::retry::Backoff;

/// Where our orders cannot be looked up, a sweep is repeated until it meets nothing, but no more often than this.
const BLIND_ROUNDS: u32 = 3;
/// The further rounds for places that may still be on their way, and the wait before each.
const LATE_ROUNDS: u32 = 3;
const LATE_WAIT: Duration = secs(3);

#[derive(Default)]
pub struct Sweeps {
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
    /// Some request for it may have got through.
    is_tried: bool,
    rounds: u32,
    late_rounds: u32,
    /// It only speeds up single cancels that are queued, and the reports tell what became of each order.
    express: bool,
    backoff: Backoff,
}

/// A sweep has done what it can.
pub struct Swept {
    /// The venue then had nothing left there.
    pub is_empty: bool,
}

impl Sweep {
    fn new(now: Time, express: bool) -> Sweep {
        let backoff = Backoff::new(ms(250), secs(10));
        Sweep { due: now, awaited: false, is_tried: false, rounds: 0, late_rounds: 0, express, backoff }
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
        sweep.express = false;
        sweep.rounds = 0;
        sweep.late_rounds = if in_doubt { LATE_ROUNDS } else { 0 };
    }

    pub fn may_express(&self, now: Time) -> bool {
        now >= self.express_at
    }

    pub fn begin_express(&mut self, now: Time, market: MarketId, alarm: &mut Alarm) {
        alarm.ring();
        self.express_at = now + secs(1);
        self.running.entry(market).or_insert_with(|| Sweep::new(now, true));
    }

    /// The markets whose sweeps wait for no answer, each with whether it is express.
    pub fn between_calls(&self) -> impl Iterator<Item = (MarketId, bool)> {
        self.running.iter().filter(|(_, sweep)| !sweep.awaited).map(|(market, sweep)| (*market, sweep.express))
    }

    pub fn end(&mut self, market: MarketId) {
        // A listing can show a sweep's effect before its own answer does.
        let may_have_worked = self.running.remove(&market).is_some_and(|sweep| !sweep.express && sweep.is_tried);
        if may_have_worked && !self.unconfirmed.contains(&market) {
            self.unconfirmed.push(market);
        }
    }

    /// Whether it is news that the sweeps are over and have left none of our orders.
    pub fn take_confirmed(&mut self, counts: impl Fn(MarketId) -> MarketCounts) -> bool {
        for market in self.unconfirmed.extract_if(.., |market| counts(*market).swept == 0) {
            self.confirmed |= counts(market).working == 0;
        }
        self.is_idle() && std::mem::take(&mut self.confirmed)
    }

    pub fn wanted(&self, now: Time, alarm: &mut Alarm, queries: &mut Vec<Query>) {
        let due = self.running.iter().filter(|(_, sweep)| !sweep.awaited && alarm.has_come(now, sweep.due));
        queries.extend(due.map(|(market, _)| Query::Sweep(*market)));
    }

    pub fn on_sent(&mut self, market: MarketId) {
        self.running.entry(market).and_modify(|sweep| sweep.awaited = true);
    }

    fn on_failed(&mut self, now: Time, market: MarketId, random: &mut fastrand::Rng) {
        let Some(sweep) = self.running.get_mut(&market) else { return };
        sweep.awaited = false;
        sweep.due = now + sweep.backoff.next(random);
        sweep.is_tried = true;
    }

    /// `readable` says that our orders can be looked up. The error says why the call has failed.
    pub fn on_answer(
        &mut self,
        now: Time,
        market: MarketId,
        found: Result<Found, String>,
        readable: bool,
        random: &mut fastrand::Rng,
        alarm: &mut Alarm,
    ) -> Result<Option<Swept>, String> {
        alarm.ring();
        let why = match found {
            Ok(Found::Swept(count)) => return Ok(self.on_swept(now, market, count, readable, random)),
            Ok(_) => "the reply is of another kind".to_owned(),
            Err(why) => why,
        };
        self.on_failed(now, market, random);
        Err(why)
    }

    /// `count` is how many orders it met, if the venue says.
    fn on_swept(
        &mut self,
        now: Time,
        market: MarketId,
        count: Option<usize>,
        readable: bool,
        random: &mut fastrand::Rng,
    ) -> Option<Swept> {
        let sweep = self.running.get_mut(&market)?;
        sweep.awaited = false;
        sweep.due = now + sweep.backoff.next(random);
        sweep.rounds += 1;
        sweep.is_tried = true;
        let empty = count == Some(0);
        let go_on = !empty && sweep.rounds < BLIND_ROUNDS;
        if sweep.express {
            if !go_on {
                self.running.remove(&market);
            }
            return None;
        }
        if !readable && go_on {
            return None;
        }
        if !readable && sweep.late_rounds > 0 {
            sweep.late_rounds -= 1;
            sweep.due = now + LATE_WAIT;
            return None;
        }
        self.running.remove(&market);
        self.unconfirmed.retain(|other| *other != market);
        if empty && !readable {
            self.confirmed = true;
        } else {
            self.unconfirmed.push(market);
        }
        Some(Swept { is_empty: empty })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: Time = Time(1_000_000_000);

    #[test]
    fn a_sweep_is_repeated_only_while_nothing_can_be_looked_up() {
        let rounds = |readable| {
            let mut sweeps = Sweeps::default();
            sweeps.begin(START, 0, false);
            (1..9).find(|_| sweeps.on_swept(START, 0, Some(4), readable, &mut fastrand::Rng::with_seed(1)).is_some())
        };
        assert_eq!([rounds(true), rounds(false)], [Some(1), Some(3)]);
    }
}
