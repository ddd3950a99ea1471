//! A market's candles. Those from before the simulator started are made up, and the later ones follow its trading.

use std::collections::VecDeque;
use std::time::{Duration, UNIX_EPOCH};

use ordergate_sim::floor::Market;
use rust_decimal::Decimal;

const MINUTE: u64 = 60_000;
const DAY: u64 = 1440 * MINUTE;
/// The closed candles that are kept of each interval.
const KEPT: usize = 5000;
/// The made-up past repeats after this many minutes. It is a prime, so that no interval falls into step with it.
const CYCLE: u64 = 997;
const INTERVALS: [&str; 13] = ["1", "3", "5", "15", "30", "60", "120", "240", "360", "720", "D", "W", "M"];

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Interval(usize);

impl Interval {
    pub fn named(name: &str) -> Option<Interval> {
        INTERVALS.iter().position(|known| *known == name).map(Interval)
    }

    pub fn name(self) -> &'static str {
        INTERVALS[self.0]
    }

    /// A month is given its greatest length.
    fn length(self) -> u64 {
        match self.name() {
            "D" => DAY,
            "W" => 7 * DAY,
            "M" => 31 * DAY,
            minutes => minutes.parse().unwrap_or(1) * MINUTE,
        }
    }

    /// When the candle that holds `at` starts. Weeks start on Monday, and 1970 started on a Thursday.
    fn start(self, at: u64) -> u64 {
        match self.name() {
            "W" => at.saturating_sub((at + 3 * DAY) % self.length()),
            "M" => at - at % DAY - (day_of_month(at) - 1) * DAY,
            _ => at - at % self.length(),
        }
    }

    /// When the candle after the one that holds `at` starts.
    pub fn next(self, at: u64) -> u64 {
        self.start(self.start(at) + self.length())
    }
}

fn day_of_month(at: u64) -> u64 {
    let date = humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_millis(at)).to_string();
    date.get(8..10).and_then(|day| day.parse().ok()).unwrap_or(1)
}

#[derive(Clone, Copy)]
pub(super) struct Candle {
    pub start: u64,
    pub open: Decimal,
    pub high: Decimal,
    pub low: Decimal,
    pub close: Decimal,
    pub volume: Decimal,
    /// Its trades' prices times their quantities.
    pub value: Decimal,
    /// When it last had a trade, or else its start.
    pub traded: u64,
}

impl Candle {
    fn flat(start: u64, price: Decimal) -> Candle {
        let zero = Decimal::ZERO;
        Candle { start, open: price, high: price, low: price, close: price, volume: zero, value: zero, traded: start }
    }

    fn reach(&mut self, price: Decimal) {
        self.high = self.high.max(price);
        self.low = self.low.min(price);
    }

    fn followed_by(self, later: Candle) -> Candle {
        Candle {
            high: self.high.max(later.high),
            low: self.low.min(later.low),
            close: later.close,
            volume: self.volume + later.volume,
            value: self.value + later.value,
            traded: if later.volume.is_zero() { self.traded } else { later.traded },
            ..self
        }
    }
}

/// The made-up minutes. They depend only on the market, the seed and their time.
struct Past {
    home: Decimal,
    tick: Decimal,
    lot: Decimal,
    /// For each minute of the cycle: its open in ticks from home, its wick in ticks, and its volume in lots.
    minutes: Vec<(i64, i64, i64)>,
}

impl Past {
    fn new(market: &Market, seed: u64) -> Past {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut open = 0;
        let minute = |_| {
            open = (open + random.i64(-12..=12)).clamp(-50, 50);
            (open, random.i64(0..=5), random.i64(5000..=25_000))
        };
        Past { home: market.home, tick: market.tick, lot: market.lot, minutes: (0..CYCLE).map(minute).collect() }
    }

    /// The minutes from `start` up to `end`, as one candle.
    fn candle(&self, start: u64, end: u64) -> Candle {
        let minute = |number: u64| self.minutes[(number % CYCLE) as usize];
        let price = |ticks: i64| self.home + self.tick * Decimal::from(ticks);
        let first = start / MINUTE;
        let count = (end - start) / MINUTE;
        let mut high = minute(first).0;
        let mut low = minute(first).0;
        let mut volume = 0;
        let mut ticks_by_volume = 0;
        for offset in 0..count.min(CYCLE) {
            let ((open, wick, lots), (close, ..)) = (minute(first + offset), minute(first + offset + 1));
            let repeats = (count - offset).div_ceil(CYCLE) as i64;
            high = high.max(open.max(close) + wick);
            low = low.min(open.min(close) - wick);
            volume += lots * repeats;
            ticks_by_volume += close * lots * repeats;
        }
        let volume = self.lot * Decimal::from(volume);
        Candle {
            high: price(high),
            low: price(low),
            close: price(minute(first + count).0),
            volume,
            value: self.home * volume + self.tick * self.lot * Decimal::from(ticks_by_volume),
            ..Candle::flat(start, price(minute(first).0))
        }
    }
}

struct Series {
    /// The start of the first candle that is not wholly made up.
    first: u64,
    closed: VecDeque<Candle>,
    /// The unfinished candle, without the present minute.
    unfinished: Candle,
}

pub(super) struct Chart {
    past: Past,
    minute: Candle,
    /// One for each interval.
    series: Vec<Series>,
}

impl Chart {
    pub fn new(now: u64, market: &Market, seed: u64) -> Chart {
        let past = Past::new(market, seed);
        let minute = now - now % MINUTE;
        let series = |index| {
            let first = Interval(index).start(now);
            Series { first, closed: VecDeque::new(), unfinished: past.candle(first, minute) }
        };
        let series = (0..INTERVALS.len()).map(series).collect();
        let mut chart = Chart { minute: past.candle(minute, minute), past, series };
        chart.note_price(market.mid);
        chart
    }

    pub fn note_price(&mut self, price: Decimal) {
        self.minute.reach(price);
        self.minute.close = price;
    }

    pub fn note_trade(&mut self, at: u64, price: Decimal, qty: Decimal) {
        self.minute.reach(price);
        self.minute.volume += qty;
        self.minute.value += price * qty;
        self.minute.traded = at;
    }

    /// Ends the present minute if it is over, and returns the candles that this closes.
    pub fn close_minute(&mut self, now: u64) -> Option<Vec<(Interval, Candle)>> {
        if now < self.minute.start + MINUTE {
            return None;
        }
        let next = Candle::flat(self.minute.start + MINUTE, self.minute.close);
        let ended = std::mem::replace(&mut self.minute, next);
        let mut closed = Vec::new();
        for (index, series) in self.series.iter_mut().enumerate() {
            series.unfinished = series.unfinished.followed_by(ended);
            if Interval(index).start(next.start) == next.start {
                let candle = std::mem::replace(&mut series.unfinished, next);
                if series.closed.len() == KEPT {
                    series.closed.pop_front();
                }
                series.closed.push_back(candle);
                closed.push((Interval(index), candle));
            }
        }
        Some(closed)
    }

    pub fn present(&self, interval: Interval) -> Candle {
        self.series[interval.0].unfinished.followed_by(self.minute)
    }

    /// The candles from the one that holds `end` backwards. Once the oldest have been forgotten, the made-up ones
    /// before them are gone too, so that there is no gap.
    pub fn back_from(&self, interval: Interval, end: u64) -> impl Iterator<Item = Candle> {
        let series = &self.series[interval.0];
        let is_whole = series.closed.front().is_none_or(|oldest| oldest.start == series.first);
        let lived = std::iter::once(self.present(interval)).chain(series.closed.iter().rev().copied());
        let before = move |start: u64| Some(interval.start(start.checked_sub(1)?));
        let newest_made_up = if is_whole { before(series.first.min(end.saturating_add(1))) } else { None };
        let made_up = std::iter::successors(newest_made_up, move |start| before(*start));
        let made_up = made_up.map(move |start| self.past.candle(start, interval.next(start)));
        lived.skip_while(move |candle| candle.start > end).chain(made_up)
    }
}
