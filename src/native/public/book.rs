//! One depth of one order book, in Bybit's own texts.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::json::object::{self, Object};
use crate::protocol::{Decimal, decimal};

/// The deepest topic has 1,000.
const MAX_LEVELS: usize = 4000;

type Side = BTreeMap<Decimal, [String; 2]>;

#[derive(Default)]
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
    pub fn after(book: Option<Book>, frame: &Object<'_>) -> Option<Book> {
        let data = frame.object("data");
        let update = data.whole::<u64>("u")?;
        // An update number of 1 follows a restart of the service, and replaces the book.
        let mut book = if frame.text("type") == "snapshot" || update == 1 {
            Book { symbol: data.text("s").into_owned(), ..Book::default() }
        } else {
            book.filter(|book| book.update.checked_add(1) == Some(update))?
        };
        apply(&mut book.bids, data.array("b")?)?;
        apply(&mut book.asks, data.array("a")?)?;
        (book.update, book.sequence, book.sent_ms) = (update, data.whole("seq").unwrap_or(0), frame.whole("ts")?);
        book.matched_ms = frame.whole("cts").unwrap_or(book.sent_ms);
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
        (result["ts"], result["cts"]) = (self.sent_ms.into(), self.matched_ms.into());
        result
    }

    /// The price and size of the best bid, and of the best ask.
    pub fn best(&self) -> [Option<&[String; 2]>; 2] {
        [self.bids.values().next_back(), self.asks.values().next()]
    }
}

fn apply(side: &mut Side, levels: Vec<&str>) -> Option<()> {
    for level in levels {
        let [price, size, ..] = object::array(level)?[..] else { return None };
        let texts = [price, size].map(|text| object::scalar(text).into_owned());
        let (price, size) = (decimal::lenient(&texts[0])?, decimal::lenient(&texts[1])?);
        if size.is_zero() {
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
        Book::after(book, &Object::parse(&frame.to_string()))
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
