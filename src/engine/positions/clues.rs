//! Fills that are in no strategy's books. A reading decides whether they count, and they give it their prices and causes.

use std::collections::VecDeque;
use std::time::Duration;

use super::along;
use crate::base::time::{Time, secs};
use crate::protocol::{Decimal, Side};
use crate::venue::{Execution, Leg};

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
        if self.0.iter().any(|(_, known)| (&known.fill_id, &known.venue_id) == (&fill.fill_id, &fill.venue_id)) {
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

    /// The leg's latest fills that add up to the difference, oldest first.
    pub fn explaining(&self, leg: Leg, difference: Decimal) -> Option<Vec<Execution>> {
        let mut fills: Vec<_> = self.0.iter().map(|(_, fill)| fill).filter(|fill| is_on(leg, fill)).collect();
        fills.sort_by_key(|fill| fill.time_ms);
        let mut sum = Decimal::ZERO;
        let first = fills.iter().rposition(|fill| {
            sum = sum.saturating_add(change_of(fill));
            sum == difference
        })?;
        Some(fills[first..].iter().copied().cloned().collect())
    }
}
