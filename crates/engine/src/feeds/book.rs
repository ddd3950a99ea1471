//! An order book by price level.

use std::collections::BTreeMap;

use ordergate_protocol::{Decimal, Level};

/// Levels on each side. The ones farthest from the market are dropped beyond it.
const MAX_LEVELS: usize = 5000;

#[derive(Default, PartialEq)]
pub struct Book {
    bids: BTreeMap<Decimal, Decimal>,
    asks: BTreeMap<Decimal, Decimal>,
}

impl Book {
    pub fn apply(&mut self, snapshot: bool, bids: &[Level], asks: &[Level]) {
        for (side, levels) in [(&mut self.bids, bids), (&mut self.asks, asks)] {
            if snapshot {
                side.clear();
            }
            for (price, qty) in levels {
                if qty.is_zero() {
                    side.remove(price);
                } else {
                    side.insert(*price, *qty);
                }
            }
        }
        while self.bids.len() > MAX_LEVELS {
            self.bids.pop_first();
        }
        while self.asks.len() > MAX_LEVELS {
            self.asks.pop_last();
        }
    }

    pub fn best_bid(&self) -> Option<Level> {
        self.bids.last_key_value().map(|(price, qty)| (*price, *qty))
    }

    pub fn best_ask(&self) -> Option<Level> {
        self.asks.first_key_value().map(|(price, qty)| (*price, *qty))
    }

    /// The prices of the best bid and ask.
    pub fn touch(&self) -> Option<(Decimal, Decimal)> {
        let (bid, _) = self.best_bid()?;
        let (ask, _) = self.best_ask()?;
        Some((bid, ask))
    }

    /// Bids and asks, best first.
    pub fn levels(&self) -> (Vec<Level>, Vec<Level>) {
        let level = |(price, qty): (&Decimal, &Decimal)| (*price, *qty);
        (self.bids.iter().rev().map(level).collect(), self.asks.iter().map(level).collect())
    }
}
