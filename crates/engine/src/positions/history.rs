//! The latest trades in the books, by the venue's clock. The journal keeps them too.
//!
//! A trade from outside may be heard of after later ones, and has to come off those who held the position when it was made.
//! And the venue's list of fills has those that an earlier run has booked, which must not count again.

use std::collections::VecDeque;

use ordergate_protocol::{Decimal, Name};
use ordergate_records::KEPT_TRADES;
use ordergate_venue::{Execution, Leg};

#[derive(Default)]
pub(super) struct History {
    trades: VecDeque<Booked>,
    /// How many trades there have ever been. They are numbered from zero.
    count: u64,
    /// How many of those the journal has.
    recorded: u64,
}

/// One owner's part of a fill.
#[derive(Clone)]
pub struct Booked {
    pub owner: Name,
    pub leg: Leg,
    pub change: Decimal,
    pub price: Option<Decimal>,
    pub time_ms: u64,
    /// Its order was only to close.
    pub is_close: bool,
    pub fill: FillKey,
}

/// Identifies a fill. Its id alone does not: both orders of a trade within the account can have the same one.
#[derive(Clone, Debug, Hash, PartialEq)]
pub struct FillKey {
    pub venue_id: Name,
    pub fill_id: Name,
}

impl FillKey {
    pub fn of(fill: &Execution) -> FillKey {
        FillKey { venue_id: fill.venue_id.clone(), fill_id: fill.fill_id.clone() }
    }
}

impl History {
    pub fn add(&mut self, trade: Booked) {
        if self.trades.len() as u64 == KEPT_TRADES {
            self.trades.pop_front();
        }
        self.trades.push_back(trade);
        self.count += 1;
    }

    /// Adds a trade that was read from the journal. They come in the order of their numbers.
    pub fn restore(&mut self, number: u64, trade: Booked) {
        self.add(trade);
        self.count = number + 1;
        self.recorded = number + 1;
    }

    /// The next that the journal lacks, with its number.
    pub fn next_unrecorded(&mut self) -> Option<(u64, Booked)> {
        let first = self.count - self.trades.len() as u64;
        let number = self.recorded.max(first);
        let trade = self.trades.get((number - first) as usize)?.clone();
        self.recorded = number + 1;
        Some((number, trade))
    }

    /// Trades up to this time may have been dropped.
    pub fn forgotten_until_ms(&self) -> u64 {
        match self.trades.front() {
            Some(oldest) if self.count > KEPT_TRADES => oldest.time_ms,
            _ => 0,
        }
    }

    pub fn all(&self) -> impl Iterator<Item = &Booked> {
        self.trades.iter()
    }

    /// The leg's trades after the venue's `time_ms`. Without a time there are none.
    pub fn after(&self, leg: Leg, time_ms: Option<u64>) -> impl DoubleEndedIterator<Item = &Booked> {
        self.trades.iter().filter(move |trade| trade.leg == leg && time_ms.is_some_and(|time| trade.time_ms > time))
    }
}
