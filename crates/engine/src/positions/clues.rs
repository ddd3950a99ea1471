//! Fills that are in no strategy's books, kept as clues. When a reading shows a difference that they add up to, they are
//! booked, and give it its prices and causes.

use std::collections::VecDeque;
use std::time::Duration;

use ordergate_base::time::{Time, secs};
use ordergate_protocol::Decimal;
use ordergate_venue::{Author, Execution, Leg};

use super::along;
use super::readings::{READING_LAG, Seen};

const MAX_CLUES: usize = 1000;
/// A clue that no reading has settled in this time is in a market that is not read at all.
const PATIENCE: Duration = secs(900);

/// In the order in which they were heard.
#[derive(Default)]
pub(super) struct Clues(VecDeque<Clue>);

struct Clue {
    heard: Time,
    fill: Execution,
}

/// How the fill changes a position: up for a buy and down for a sell, less any fee that was paid in the coin itself.
pub(super) fn change_of(fill: &Execution) -> Decimal {
    fill.side.map_or(Decimal::ZERO, |side| along(side, fill.qty)) - fill.base_fee
}

pub(super) fn sum_of(fills: &[Execution]) -> Decimal {
    fills.iter().map(change_of).fold(Decimal::ZERO, Decimal::saturating_add)
}

/// Whether the fill may be on the leg. One that does not say whether it closed may be on either leg of hedge mode.
fn is_on(leg: Leg, fill: &Execution) -> bool {
    if fill.market != Some(leg.market) {
        return false;
    }
    match fill.side.zip(fill.is_closing) {
        Some((side, is_closing)) if !leg.is_net() => {
            let closing_side = if is_closing { side } else { side.opposite() };
            leg == Leg::closed_by(leg.market, closing_side)
        }
        _ => true,
    }
}

impl Clues {
    pub fn add(&mut self, now: Time, fill: Execution) {
        let is_same = |known: &Execution| known.fill_id == fill.fill_id && known.venue_id == fill.venue_id;
        if let Some(known) = self.0.iter_mut().find(|known| is_same(&known.fill)) {
            // Whose it is may have come out since.
            if fill.author == Author::Other {
                known.fill.author = Author::Other;
            }
            return;
        }
        if self.0.len() == MAX_CLUES {
            self.0.pop_front();
        }
        self.0.push_back(Clue { heard: now, fill });
    }

    pub fn remove(&mut self, is_settled: impl Fn(Time, &Execution) -> bool) {
        self.0.retain(|clue| !is_settled(clue.heard, &clue.fill));
    }

    /// The venue's time of the oldest fill that a reading may still settle.
    pub fn oldest_ms(&self, now: Time) -> Option<u64> {
        self.0.iter().filter(|clue| now < clue.heard + PATIENCE).filter_map(|clue| clue.fill.time_ms).min()
    }

    /// Oldest first, by the venue's clock.
    fn on(&self, leg: Leg) -> Vec<&Clue> {
        let mut clues: Vec<_> = self.0.iter().filter(|clue| is_on(leg, &clue.fill)).collect();
        clues.sort_by_key(|clue| clue.fill.time_ms);
        clues
    }

    fn of_others(&self, leg: Leg, after_ms: u64) -> Vec<&Clue> {
        let mut clues = self.on(leg);
        clues.retain(|Clue { fill, .. }| fill.author == Author::Other && fill.time_ms.is_some_and(|ms| ms > after_ms));
        clues
    }

    /// All of other people's fills after the venue's `after_ms`, if they add up to the difference that a reading has
    /// shown. Some may cancel each other out.
    pub fn all_adding_up(&self, leg: Leg, after_ms: u64, difference: Decimal, asked: Time) -> Option<Vec<Execution>> {
        let clues = self.of_others(leg, after_ms);
        let fills: Vec<_> = clues.iter().map(|clue| clue.fill.clone()).collect();
        let mut sum = sum_of(&fills);
        // The latest fills may have come too late for the reading, so try the sum without them, one by one.
        for clue in clues.into_iter().rev() {
            if sum == difference {
                return Some(fills);
            }
            let is_surely_in_reading = clue.heard + READING_LAG <= asked;
            if is_surely_in_reading {
                break;
            }
            sum = sum.saturating_sub(change_of(&clue.fill));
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
        for (index, clue) in clues.iter().enumerate().rev() {
            sum = sum.saturating_add(change_of(&clue.fill));
            if sum == difference {
                return Some(clues[index..].iter().map(|clue| clue.fill.clone()).collect());
            }
        }
        None
    }

    /// What other people have traded since a reading. Being heard after it is not enough, since the venue's list of
    /// fills may have brought old ones meanwhile.
    pub fn since(&self, leg: Leg, reading: &Seen) -> Vec<Execution> {
        let after_ms = reading.asked_ms.saturating_sub(READING_LAG.as_millis() as u64);
        let clues = self.of_others(leg, after_ms);
        clues.into_iter().filter(|clue| clue.heard > reading.answered).map(|clue| clue.fill.clone()).collect()
    }
}
