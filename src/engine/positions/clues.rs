//! Fills that are in no strategy's books. A reading decides whether they count, and they give it their prices and causes.

use std::collections::VecDeque;
use std::time::Duration;

use super::along;
use crate::base::time::{Time, secs};
use crate::protocol::{Decimal, Side};
use crate::venue::{Author, Execution, Leg};

const MOST: usize = 1000;
const PATIENCE: Duration = secs(900);

/// Each with when it was heard.
#[derive(Default)]
pub(super) struct Clues(VecDeque<(Time, Execution)>);

pub(super) fn change_of(fill: &Execution) -> Decimal {
    fill.side.map_or(Decimal::ZERO, |side| along(side, fill.qty)) - fill.base_fee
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

    /// Fills on the leg that add up to the difference, oldest first. If other people's since `news_after_ms` do, it
    /// is all of those, even if some cancel each other out. Otherwise it is the fewest of the latest.
    pub fn explaining(&self, leg: Leg, difference: Decimal, news_after_ms: Option<u64>) -> Option<Vec<Execution>> {
        let mut fills: Vec<_> = self.0.iter().map(|(_, fill)| fill).filter(|fill| is_on(leg, fill)).collect();
        fills.sort_by_key(|fill| fill.time_ms);
        let is_unbooked = |fill: &&Execution| {
            fill.author == Author::Other && news_after_ms.is_some_and(|after| fill.time_ms > Some(after))
        };
        let unbooked: Vec<_> = fills.iter().copied().filter(is_unbooked).cloned().collect();
        if !unbooked.is_empty()
            && unbooked.iter().map(change_of).fold(Decimal::ZERO, Decimal::saturating_add) == difference
        {
            return Some(unbooked);
        }
        if difference.is_zero() {
            return None;
        }
        let mut sum = Decimal::ZERO;
        let first = fills.iter().rposition(|fill| {
            sum = sum.saturating_add(change_of(fill));
            sum == difference
        })?;
        Some(fills[first..].iter().copied().cloned().collect())
    }
}
