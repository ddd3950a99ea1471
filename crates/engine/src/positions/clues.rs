//! Fills that are in no strategy's books. A reading decides whether they count, and they give it their prices and causes.

use std::collections::VecDeque;
use std::time::Duration;

use ordergate_base::time::{Time, secs};
use ordergate_protocol::{Decimal, Side};
use ordergate_venue::{Author, Execution, Leg};

use super::along;
use super::readings::{READING_LAG, Seen};

const MOST: usize = 1000;
const PATIENCE: Duration = secs(900);

/// Each with when it was heard.
#[derive(Default)]
pub(super) struct Clues(VecDeque<(Time, Execution)>);

pub(super) fn change_of(fill: &Execution) -> Decimal {
    fill.side.map_or(Decimal::ZERO, |side| along(side, fill.qty)) - fill.base_fee
}

pub(super) fn sum_of(fills: &[Execution]) -> Decimal {
    fills.iter().map(change_of).fold(Decimal::ZERO, Decimal::saturating_add)
}

fn is_on(leg: Leg, fill: &Execution) -> bool {
    let in_hedge_mode =
        |(side, is_closing): (Side, bool)| Leg::closed_by(leg.market, if is_closing { side } else { side.opposite() });
    fill.market == Some(leg.market)
        && (leg.is_net() || fill.side.zip(fill.is_closing).map(in_hedge_mode).is_none_or(|of| of == leg))
}

impl Clues {
    pub fn add(&mut self, now: Time, fill: Execution) {
        let is_same = |known: &Execution| (&known.fill_id, &known.venue_id) == (&fill.fill_id, &fill.venue_id);
        if let Some((_, known)) = self.0.iter_mut().find(|(_, known)| is_same(known)) {
            // Whose it is may have come out since.
            if fill.author == Author::Other {
                known.author = Author::Other;
            }
            return;
        }
        if self.0.len() == MOST {
            self.0.pop_front();
        }
        self.0.push_back((now, fill));
    }

    pub fn remove(&mut self, is_settled: impl Fn(Time, &Execution) -> bool) {
        self.0.retain(|(heard, fill)| !is_settled(*heard, fill));
    }

    /// One that no reading has settled for long is in a market that is not read.
    pub fn oldest_ms(&self, now: Time) -> Option<u64> {
        self.0.iter().filter(|(heard, _)| now < *heard + PATIENCE).filter_map(|(_, fill)| fill.time_ms).min()
    }

    /// Oldest first, each with when it was heard.
    fn on(&self, leg: Leg) -> Vec<&(Time, Execution)> {
        let mut clues: Vec<_> = self.0.iter().filter(|(_, fill)| is_on(leg, fill)).collect();
        clues.sort_by_key(|(_, fill)| fill.time_ms);
        clues
    }

    fn of_others(&self, leg: Leg, after_ms: u64) -> Vec<&(Time, Execution)> {
        let mut clues = self.on(leg);
        clues.retain(|(_, fill)| fill.author == Author::Other && fill.time_ms > Some(after_ms));
        clues
    }

    /// All of other people's fills after this time of the venue's, if they add up to the difference that a reading has
    /// shown. Some may cancel each other out, and the latest may have come too late for the reading.
    pub fn all_adding_up(&self, leg: Leg, after_ms: u64, difference: Decimal, asked: Time) -> Option<Vec<Execution>> {
        let clues = self.of_others(leg, after_ms);
        let fills: Vec<_> = clues.iter().map(|(_, fill)| fill.clone()).collect();
        let mut shown = sum_of(&fills);
        for (heard, fill) in clues.into_iter().rev() {
            if shown == difference {
                return Some(fills);
            }
            if *heard + READING_LAG <= asked {
                break;
            }
            shown = shown.saturating_sub(change_of(fill));
        }
        None
    }

    /// The fewest of the latest fills that add up to the difference.
    pub fn latest_adding_up(&self, leg: Leg, difference: Decimal) -> Option<Vec<Execution>> {
        if difference.is_zero() {
            return None;
        }
        let clues = self.on(leg);
        let mut sum = Decimal::ZERO;
        let first = clues.iter().rposition(|(_, fill)| {
            sum = sum.saturating_add(change_of(fill));
            sum == difference
        })?;
        Some(clues[first..].iter().map(|(_, fill)| fill.clone()).collect())
    }

    /// What other people have traded since a reading. A list may have brought older fills meanwhile.
    pub fn since(&self, leg: Leg, reading: &Seen) -> Vec<Execution> {
        let clues = self.of_others(leg, reading.asked_ms.saturating_sub(READING_LAG.as_millis() as u64));
        clues.into_iter().filter(|(heard, _)| *heard > reading.answered).map(|(_, fill)| fill.clone()).collect()
    }
}
