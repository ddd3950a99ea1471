//! One market's candles of one interval: a REST reading, kept current by the stream. None is ever made up.

use std::collections::BTreeMap;

use ordergate_base::json::object::{self, Object};
use serde_json::json;

/// Bybit's largest page.
pub(super) const MAX_CANDLES: usize = 1000;

pub(super) struct Candles {
    length_ms: u64,
    /// REST's rows, by their start. They have no gap, and all but the newest are closed.
    rows: BTreeMap<u64, String>,
    is_newest_closed: bool,
    has_history: bool,
    /// The market has no earlier candle.
    is_whole: bool,
    /// How often the stream has broken. A reading is of use only if it has not since the reading was asked for.
    breaks: u64,
}

/// Which candles are asked for.
#[derive(Clone, Copy)]
pub(super) struct Range {
    pub start: Option<u64>,
    pub end: Option<u64>,
    pub limit: usize,
}

/// A month has no fixed length, so its candles are not kept.
pub(super) fn length_ms(interval: &str) -> Option<u64> {
    let minutes = match interval {
        "1" | "3" | "5" | "15" | "30" | "60" | "120" | "240" | "360" | "720" => interval.parse().ok()?,
        "D" => 1440,
        "W" => 7 * 1440,
        _ => return None,
    };
    Some(minutes * 60_000)
}

impl Candles {
    pub fn new(length_ms: u64) -> Candles {
        let rows = BTreeMap::new();
        Candles { length_ms, rows, is_newest_closed: false, has_history: false, is_whole: false, breaks: 0 }
    }

    pub fn has_history(&self) -> bool {
        self.has_history
    }

    pub fn breaks(&self) -> u64 {
        self.breaks
    }

    /// Whether the range can be told only after a reading of REST. At the turn of a candle, the stream may take a while to
    /// begin the next.
    pub fn needs_reading(&self, range: Range, now_ms: u64) -> bool {
        let Some(newest) = self.newest().filter(|_| self.has_history) else { return true };
        let is_current = !self.is_newest_closed && now_ms < newest.saturating_add(self.length_ms);
        !is_current && range.end.is_none_or(|end| end >= newest)
    }

    pub fn clear(&mut self) {
        *self = Candles { breaks: self.breaks + 1, ..Candles::new(self.length_ms) };
    }

    fn newest(&self) -> Option<u64> {
        self.rows.keys().next_back().copied()
    }

    pub fn on_frame(&mut self, frame: &Object<'_>) {
        let mut pushed: Vec<_> = frame.rows("data").unwrap_or_default().collect();
        pushed.sort_by_key(|row| row.whole::<u64>("start"));
        for row in pushed {
            let texts = ["start", "open", "high", "low", "close", "volume", "turnover"].map(|name| row.text(name));
            match row.whole("start").filter(|_| texts.iter().all(|text| !text.is_empty())) {
                Some(start) => self.push(start, json!(texts).to_string(), row.flag("confirm") == Some(true)),
                None => self.clear(),
            }
        }
    }

    fn push(&mut self, start: u64, row: String, is_closed: bool) {
        match self.newest() {
            Some(newest) if start < newest || (start == newest && self.is_newest_closed) => {
                if is_closed && let Some(known) = self.rows.get_mut(&start) {
                    *known = row;
                }
                return;
            }
            Some(newest) if start > newest && !(self.is_newest_closed && start - newest == self.length_ms) => {
                self.clear()
            }
            _ => {}
        }
        self.rows.insert(start, row);
        self.is_newest_closed = is_closed;
        self.trim();
    }

    fn trim(&mut self) {
        while self.rows.len() > MAX_CANDLES {
            self.rows.pop_first();
            self.is_whole = false;
        }
    }

    /// Takes the newest page of REST, which was asked for after `breaks` breaks while the topic was subscribed.
    pub fn on_history(&mut self, breaks: u64, page: &[&str]) {
        let start = |row: &str| object::scalar(object::array(row)?.first()?).parse::<u64>().ok();
        let read: Option<BTreeMap<_, _>> = page.iter().map(|row| Some((start(row)?, (*row).to_owned()))).collect();
        let Some(mut read) = read.filter(|_| breaks == self.breaks) else { return };
        let Some((last, unfinished)) = read.pop_last() else { return };
        match self.newest() {
            // The stream has moved on, and has not told how that candle ended.
            Some(newest) if newest > last && !self.rows.contains_key(&last) => return,
            Some(newest) if newest >= last => {}
            _ => {
                self.rows.insert(last, unfinished);
                self.is_newest_closed = false;
            }
        }
        self.rows.extend(read);
        self.has_history = true;
        self.is_whole = page.len() < MAX_CANDLES;
        self.trim();
    }

    /// The rows, newest first. `None` unless they are certain to be what Bybit would answer at `now_ms`.
    pub fn read(&self, range: Range, now_ms: u64) -> Option<Vec<&str>> {
        if self.needs_reading(range, now_ms) {
            return None;
        }
        let (Range { start, limit, .. }, end) = (range, range.end.unwrap_or(u64::MAX));
        let rows = self.rows.range(..=end).rev().take_while(|(at, _)| start.is_none_or(|start| **at >= start));
        let rows: Vec<_> = rows.map(|(_, row)| row.as_str()).take(limit + 1).collect();
        let is_certain = match start {
            // Bybit does not say which end of a longer range it keeps, or how it rounds a start.
            Some(start) => rows.len() <= limit && self.rows.contains_key(&start),
            None => rows.len() >= limit || self.is_whole,
        };
        is_certain.then(|| rows.into_iter().take(limit).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: u64 = 60_000;

    fn row(minute: u64, close: &str) -> String {
        json!([(minute * MINUTE).to_string(), close]).to_string()
    }

    fn seeded() -> Candles {
        let mut candles = Candles::new(MINUTE);
        candles.on_history(0, &[&row(11, "open"), &row(10, "a")]);
        candles
    }

    fn latest(candles: &Candles, minute: u64) -> Option<Vec<&str>> {
        candles.read(Range { start: None, end: None, limit: 2 }, minute * MINUTE + 1)
    }

    #[test]
    fn the_stream_closes_a_candle_and_begins_the_next() {
        let mut candles = seeded();
        assert_eq!(latest(&candles, 11).unwrap(), [row(11, "open"), row(10, "a")]);
        assert_eq!(latest(&candles, 12), None, "the minute is over, and the stream has not said how");
        candles.push(11 * MINUTE, row(11, "b"), true);
        assert_eq!(latest(&candles, 12), None, "the next candle is not made up");
        candles.push(12 * MINUTE, row(12, "c"), false);
        assert_eq!(latest(&candles, 12).unwrap(), [row(12, "c"), row(11, "b")]);
    }

    #[test]
    fn a_candle_that_was_never_closed_or_a_gap_drops_the_history() {
        for (closes, next) in [(false, 12), (true, 13)] {
            let mut candles = seeded();
            candles.push(11 * MINUTE, row(11, "b"), closes);
            candles.push(next * MINUTE, row(next, "c"), false);
            assert_eq!(latest(&candles, next), None);
            candles.on_history(0, &[&row(next, "old"), &row(next - 1, "old")]);
            assert!(!candles.has_history, "a reading from before the break is not taken");
        }
    }

    #[test]
    fn a_range_is_answered_only_if_all_of_it_is_held() {
        let count = |start: u64, limit| {
            seeded().read(Range { start: Some(start), end: None, limit }, 11 * MINUTE).map(|rows| rows.len())
        };
        assert_eq!([count(10 * MINUTE, 2), count(11 * MINUTE, 2)], [Some(2), Some(1)]);
        assert_eq!([count(10 * MINUTE, 1), count(10 * MINUTE + 1, 2), count(9 * MINUTE, 9)], [None; 3]);
    }
}
