use std::collections::BTreeMap;

use ordergate_protocol::{Decimal, Event, Level, Name};

use super::Message;

/// One market's order book, kept from the `book` channel.
#[derive(Clone, Debug)]
pub struct Book {
    account: Name,
    market: Name,
    live: bool,
    bids: BTreeMap<Decimal, Decimal>,
    asks: BTreeMap<Decimal, Decimal>,
}

impl Book {
    pub fn new(account: &str, market: &str) -> Book {
        Book {
            account: account.into(),
            market: market.into(),
            live: false,
            bids: BTreeMap::new(),
            asks: BTreeMap::new(),
        }
    }

    /// Give it every message. Returns whether this one concerned the book.
    pub fn apply(&mut self, message: &Message) -> bool {
        match message {
            Message::Reconnected => self.live = false,
            Message::Event(Event::Book(event)) if event.account == self.account && event.market == self.market => {
                for (side, levels) in [(&mut self.bids, &event.bids), (&mut self.asks, &event.asks)] {
                    if event.snapshot {
                        side.clear();
                    }
                    for (price, qty) in levels {
                        if qty.is_zero() {
                            side.remove(price)
                        } else {
                            side.insert(*price, *qty)
                        };
                    }
                }
                self.live = !event.stale && (self.live || event.snapshot);
            }
            _ => return false,
        }
        true
    }

    /// Best first. Empty while the book is stale, so that nobody quotes from it.
    pub fn bids(&self) -> impl Iterator<Item = Level> {
        self.bids.iter().rev().take_while(|_| self.live).map(|(price, qty)| (*price, *qty))
    }

    /// Best first. Empty while the book is stale.
    pub fn asks(&self) -> impl Iterator<Item = Level> {
        self.asks.iter().take_while(|_| self.live).map(|(price, qty)| (*price, *qty))
    }
}
