//! One market's candles of one interval: a REST reading, kept current by the stream. None is ever made up.

use std::collections::BTreeMap;

/// How many are kept, and how many a reading of the newest page has to ask for.
pub const MAX_CANDLES: usize = 1000;

pub struct Candles {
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
pub struct Range {
    pub start: Option<u64>,
    pub end: Option<u64>,
    pub limit: usize,
}

impl Candles {
    pub fn new(length_ms: u64) -> Candles {
        let rows = BTreeMap::new();
        Candles { length_ms, rows, is_newest_closed: false, has_history: false, is_whole: false, breaks: 0 }
    }

    pub(super) fn has_history(&self) -> bool {
        self.has_history
    }

    pub(super) fn breaks(&self) -> u64 {
        self.breaks
    }

    /// Whether the range can be told only after a reading of REST. At the turn of a candle, the stream may take a while
    /// to begin the next.
    pub(super) fn needs_reading(&self, range: Range, now_ms: u64) -> bool {
        if !self.has_history {
            return true;
        }
        let Some(newest) = self.newest() else { return true };
        let is_current = !self.is_newest_closed && now_ms < newest.saturating_add(self.length_ms);
        !is_current && range.end.is_none_or(|end| end >= newest)
    }

    pub fn clear(&mut self) {
        *self = Candles { breaks: self.breaks + 1, ..Candles::new(self.length_ms) };
    }

    fn newest(&self) -> Option<u64> {
        self.rows.keys().next_back().copied()
    }

    /// Takes a candle from the stream, in the form of a row of REST.
    pub fn push(&mut self, start: u64, row: String, is_closed: bool) {
        if let Some(newest) = self.newest() {
            let has_closed_before = start < newest || (start == newest && self.is_newest_closed);
            if has_closed_before {
                if is_closed && let Some(known) = self.rows.get_mut(&start) {
                    *known = row;
                }
                return;
            }
            let follows_without_gap = self.is_newest_closed && start - newest == self.length_ms;
            if start > newest && !follows_without_gap {
                self.clear();
            }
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
    pub(super) fn on_history(&mut self, breaks: u64, page: Vec<(u64, String)>) {
        if breaks != self.breaks {
            return;
        }
        let is_whole = page.len() < MAX_CANDLES;
        let mut read = BTreeMap::from_iter(page);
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
        self.is_whole = is_whole;
        self.trim();
    }

    /// The rows, newest first. `None` unless they are certain to be what the venue would answer at `now_ms`.
    pub fn read(&self, range: Range, now_ms: u64) -> Option<Vec<&str>> {
        if self.needs_reading(range, now_ms) {
            return None;
        }
        let Range { start, limit, .. } = range;
        let end = range.end.unwrap_or(u64::MAX);
        let rows = self.rows.range(..=end).rev().take_while(|(at, _)| start.is_none_or(|start| **at >= start));
        let rows: Vec<_> = rows.map(|(_, row)| row.as_str()).take(limit + 1).collect();
        let is_certain = match start {
            // It is not known which end of a longer range the venue keeps, or how it rounds a start.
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
        format!("{minute}: {close}")
    }

    fn page(candles: [(u64, &str); 2]) -> Vec<(u64, String)> {
        candles.map(|(minute, close)| (minute * MINUTE, row(minute, close))).into()
    }

    fn seeded() -> Candles {
        let mut candles = Candles::new(MINUTE);
        candles.on_history(0, page([(11, "open"), (10, "a")]));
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
            candles.on_history(0, page([(next, "old"), (next - 1, "old")]));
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
