//! One depth of one order book, in Bybit's own texts.

use std::collections::BTreeMap;

use ordergate_base::decimal;
use ordergate_base::json::object::{self, Object};
use ordergate_protocol::{Decimal, Name};
use serde_json::{Value, json};
use smallvec::SmallVec;

/// The deepest topic has 1,000.
const MAX_LEVELS: usize = 4000;

/// Each level is its price and its sizes.
type Side = BTreeMap<Decimal, SmallVec<[Name; 3]>>;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Plain,
    /// A level has a second size, of the retail price improvement orders. Its updates are not known to count by one.
    WithRpi,
}

#[derive(Clone, Default)]
pub(super) struct Book {
    symbol: String,
    bids: Side,
    asks: Side,
    /// `u`, `seq`, `ts` and `cts` of the latest frame.
    update: u64,
    sequence: u64,
    sent_ms: u64,
    matched_ms: u64,
}

impl Book {
    /// The book after a frame. `None` if that is unreadable, or does not follow the last one.
    pub fn after(book: Option<Book>, kind: Kind, frame: &Object<'_>) -> Option<Book> {
        let data = frame.object("data");
        let update = data.whole::<u64>("u")?;
        let sent_ms = frame.whole("ts")?;
        // An update number of 1 follows a restart of the service, and replaces the book.
        let mut book = if frame.text("type") == "snapshot" || update == 1 {
            Book { symbol: data.text("s").into_owned(), ..Book::default() }
        } else {
            book.filter(|book| kind == Kind::WithRpi || book.update.checked_add(1) == Some(update))?
        };
        apply(&mut book.bids, data.array("b")?)?;
        apply(&mut book.asks, data.array("a")?)?;
        book.update = update;
        book.sequence = data.whole("seq").unwrap_or(0);
        book.sent_ms = sent_ms;
        book.matched_ms = frame.whole("cts").unwrap_or(sent_ms);
        Some(book)
    }

    fn data(&self, depth: usize) -> Value {
        let bids: Vec<_> = self.bids.values().rev().take(depth).collect();
        let asks: Vec<_> = self.asks.values().take(depth).collect();
        json!({"s": self.symbol, "b": bids, "a": asks, "u": self.update, "seq": self.sequence})
    }

    /// For a subscriber who joins late.
    pub fn snapshot(&self, topic: &str) -> String {
        let data = self.data(MAX_LEVELS);
        json!({"topic": topic, "type": "snapshot", "ts": self.sent_ms, "data": data, "cts": self.matched_ms})
            .to_string()
    }

    /// The `result` of `market/orderbook`.
    pub fn result(&self, depth: usize) -> Value {
        let mut result = self.data(depth);
        result["ts"] = self.sent_ms.into();
        result["cts"] = self.matched_ms.into();
        result
    }

    /// The price and size of the best bid, and of the best ask.
    pub fn best(&self) -> [Option<[&str; 2]>; 2] {
        let levels = [self.bids.values().next_back(), self.asks.values().next()];
        levels.map(|level| level.map(|texts| [texts[0].as_str(), texts[1].as_str()]))
    }
}

fn apply(side: &mut Side, levels: Vec<&str>) -> Option<()> {
    for level in levels {
        let texts: SmallVec<[Name; 3]> =
            object::array(level)?.into_iter().take(3).map(|text| object::scalar(text).into()).collect();
        let [price, size, more @ ..] = &texts[..] else { return None };
        let price = decimal::lenient(price)?;
        let size = decimal::lenient(size)?;
        let rpi_size = more.first().map_or(Some(Decimal::ZERO), |size| decimal::lenient(size))?;
        if size.is_zero() && rpi_size.is_zero() {
            side.remove(&price);
        } else {
            side.insert(price, texts);
        }
    }
    (side.len() <= MAX_LEVELS).then_some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(book: Option<Book>, kind: &str, update: u64, bids: Value) -> Option<Book> {
        let frame = json!({"type": kind, "ts": 5, "data": {"s": "X", "b": bids, "a": [], "u": update, "seq": 9}});
        Book::after(book, Kind::Plain, &Object::parse(&frame.to_string()))
    }

    #[test]
    fn deltas_apply_in_turn_and_a_gap_ends_the_book() {
        let book = after(None, "snapshot", 7, json!([["10.0", "1"], ["9.5", "2"]]));
        let book = after(book, "delta", 8, json!([["10.00", "0"], ["9.75", "3.0"]]));
        assert_eq!(book.as_ref().unwrap().result(1)["b"], json!([["9.75", "3.0"]]));
        assert!(after(book, "delta", 10, json!([])).is_none());
        assert!(after(None, "delta", 11, json!([])).is_none());
    }
}
