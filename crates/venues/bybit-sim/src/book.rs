//! The order book, on the stream and by REST.

use ordergate_sim::exchange::{Request, with};
use ordergate_sim::floor::Levels;
use rust_decimal::Decimal;
use serde_json::{Value, json};

use super::paging::limit;
use super::{Bybit, Refusal};

const DEPTHS: [usize; 6] = [1, 25, 50, 100, 200, 1000];
/// How long depth 1 stays silent before it repeats itself.
const REPEAT_AFTER: u64 = 3000;

/// How a market's book is numbered.
#[derive(Clone)]
pub(super) struct Sequence {
    /// The `u` of each depth.
    updates: [u64; DEPTHS.len()],
    seq: u64,
    changed: u64,
    top_pushed: u64,
}

impl Sequence {
    pub fn new(now: u64) -> Sequence {
        Sequence { updates: [100; DEPTHS.len()], seq: now, changed: now, top_pushed: now }
    }

    fn update(&self, depth: usize) -> u64 {
        DEPTHS.iter().position(|known| *known == depth).map_or(0, |index| self.updates[index])
    }
}

/// The depth of a topic's kind, such as `orderbook.50`, if the category has it.
pub(super) fn depth_of(category: &str, kind: &str) -> Option<usize> {
    let depths: &[usize] = if category == "option" { &[25, 100] } else { &[1, 50, 200, 1000] };
    let asked = kind.strip_prefix("orderbook.")?;
    depths.iter().copied().find(|depth| depth.to_string() == asked)
}

/// The best `depth` levels of each side.
fn top(levels: &Levels, depth: usize) -> Levels {
    let of = |buy| levels.iter().filter(move |((of, _), _)| *of == buy).map(|(level, qty)| (*level, *qty));
    of(true).rev().take(depth).chain(of(false).take(depth)).collect()
}

/// What turns `old` into `new`. Zero removes a level.
fn changes(old: &Levels, new: &Levels) -> Levels {
    let gone = old.keys().filter(|level| !new.contains_key(level)).map(|level| (*level, Decimal::ZERO));
    let set = new.iter().filter(|(level, qty)| old.get(level) != Some(qty)).map(|(level, qty)| (*level, *qty));
    gone.chain(set).collect()
}

impl Bybit {
    /// The price and the size of the best bid or ask.
    pub(super) fn best(&self, index: usize, buy: bool) -> (Decimal, Decimal) {
        let market = &self.backend.floor.markets[index];
        let mut side = self.backend.floor.book(index).iter().filter(|((of, _), _)| *of == buy);
        let best = if buy { side.next_back() } else { side.next() };
        best.map_or((market.rung(buy, 1), market.depth), |((_, price), qty)| (*price, *qty))
    }

    fn book_data(&self, market: usize, depth: usize, levels: &Levels) -> Value {
        let of =
            |buy| levels.iter().filter(move |((of, _), _)| *of == buy).map(|((_, price), qty)| json!([price, qty]));
        let (bids, asks): (Vec<_>, Vec<_>) = (of(true).rev().collect(), of(false).collect());
        let sequence = &self.sequences[market];
        json!({"s": self.symbol(market), "b": bids, "a": asks, "u": sequence.update(depth), "seq": sequence.seq})
    }

    fn book_topic(&self, market: usize, depth: usize) -> String {
        format!("orderbook.{depth}.{}", self.symbol(market))
    }

    fn book_frame(&self, now: u64, market: usize, depth: usize, kind: &str, levels: &Levels) -> Value {
        json!({
            "topic": self.book_topic(market, depth), "type": kind, "ts": now, "cts": self.sequences[market].changed,
            "data": self.book_data(market, depth, levels),
        })
    }

    pub(super) fn book_snapshot(&self, now: u64, market: usize, depth: usize) -> Value {
        self.book_frame(now, market, depth, "snapshot", &top(self.backend.floor.book(market), depth))
    }

    /// Brings the published book up to date, and tells each depth what has changed within it.
    pub(super) fn publish_book(&mut self, now: u64, market: usize) {
        let old = self.backend.floor.book(market).clone();
        let changed = self.backend.floor.publish(market);
        if !changed.is_empty() {
            let sequence = &mut self.sequences[market];
            sequence.seq = now.max(sequence.seq + 1);
            sequence.changed = now;
            for index in 0..DEPTHS.len() {
                self.publish_depth(now, market, index, &old, &changed);
            }
        }
        if now >= self.sequences[market].top_pushed + REPEAT_AFTER {
            self.push_top(now, market);
        }
    }

    fn publish_depth(&mut self, now: u64, market: usize, index: usize, old: &Levels, changed: &Levels) {
        let depth = DEPTHS[index];
        let new = self.backend.floor.book(market);
        let cut = (old.len().max(new.len()) > depth).then(|| changes(&top(old, depth), &top(new, depth)));
        let delta = cut.as_ref().unwrap_or(changed);
        if delta.is_empty() {
            return;
        }
        self.sequences[market].updates[index] += 1;
        let topic = self.book_topic(market, depth);
        if depth == 1 {
            self.push_top(now, market);
        } else if self.is_watched(market, &topic) {
            self.broadcast(market, &topic, &self.book_frame(now, market, depth, "delta", delta));
        }
    }

    /// Depth 1 has snapshots only.
    fn push_top(&mut self, now: u64, market: usize) {
        self.sequences[market].top_pushed = now;
        let topic = self.book_topic(market, 1);
        if self.is_watched(market, &topic) {
            self.broadcast(market, &topic, &self.book_snapshot(now, market, 1));
        }
    }

    /// `GET /v5/market/orderbook`. Its `u` is that of the deepest topic.
    pub(super) fn orderbook(&mut self, now: u64, request: &Request) -> Result<Value, Refusal> {
        let market = self.requested(&request.query("category").unwrap_or_default(), request)?;
        let (usual, deepest) = match self.category(market) {
            "spot" => (1, 1000),
            "option" => (1, 25),
            _ => (25, 1000),
        };
        let depth = limit(request, usual, deepest)?;
        self.publish_book(now, market);
        let data = self.book_data(market, deepest, &top(self.backend.floor.book(market), depth));
        Ok(with(data, json!({"ts": now, "cts": self.sequences[market].changed})))
    }
}
