//! Candles as Bybit gives them: `market/kline`, `market/mark-price-kline` and the `kline` topic.

use ordergate_sim::exchange::Request;
use ordergate_sim::floor::Trade;
use ordergate_sim::holding::mean_price;
use rust_decimal::Decimal;
use serde_json::{Value, json};

use super::candles::{Candle, Interval};
use super::paging::{limit, number};
use super::sockets::Kind;
use super::{BAD_PARAMS, Bybit, Refusal};

const PUSH_EVERY: u64 = 1000;

/// The interval of a topic's kind, such as `kline.5`.
pub(super) fn interval_of(kind: &str) -> Option<Interval> {
    Interval::named(kind.strip_prefix("kline.")?)
}

impl Bybit {
    /// Brings a market's candles up to now, and pushes the last row of each that has closed.
    pub(super) fn update_chart(&mut self, now: u64, market: usize) {
        while let Some(closed) = self.charts[market].close_minute(now) {
            for (interval, candle) in closed {
                self.push_candle(now, market, interval, &candle, true);
            }
        }
        self.charts[market].note_price(self.backend.floor.markets[market].mid);
    }

    pub(super) fn chart_trade(&mut self, now: u64, trade: &Trade) {
        self.update_chart(now, trade.market);
        self.charts[trade.market].note_trade(now, trade.price, trade.qty);
    }

    pub(super) fn publish_candles(&mut self, now: u64) {
        for market in 0..self.charts.len() {
            self.update_chart(now, market);
        }
        if now < self.candles_pushed + PUSH_EVERY {
            return;
        }
        self.candles_pushed = now;
        let mut watched = Vec::new();
        for socket in self.sockets.values() {
            let Kind::Public(category) = socket.kind else { continue };
            for topic in socket.topics.iter().filter(|topic| topic.starts_with("kline.")) {
                let found = self.public_topic(category, topic);
                let chart = found.and_then(|(market, kind)| Some((market, interval_of(kind)?)));
                watched.extend(chart.filter(|chart| !watched.contains(chart)));
            }
        }
        for (market, interval) in watched {
            self.push_candle(now, market, interval, &self.charts[market].present(interval), false);
        }
    }

    fn push_candle(&mut self, now: u64, market: usize, interval: Interval, candle: &Candle, confirm: bool) {
        let topic = self.kline_topic(market, interval);
        if self.is_watched(market, &topic) {
            self.broadcast(market, &topic, &self.kline_frame(now, market, interval, candle, confirm));
        }
    }

    fn kline_topic(&self, market: usize, interval: Interval) -> String {
        format!("kline.{}.{}", interval.name(), self.symbol(market))
    }

    pub(super) fn kline_frame(
        &self,
        now: u64,
        market: usize,
        interval: Interval,
        candle: &Candle,
        confirm: bool,
    ) -> Value {
        let [open, high, low, close, volume, turnover] = self.figures(market, candle);
        let row = json!({
            "start": candle.start, "end": interval.next(candle.start) - 1, "interval": interval.name(),
            "open": open, "close": close, "high": high, "low": low, "volume": volume, "turnover": turnover,
            "confirm": confirm, "timestamp": candle.traded,
        });
        json!({"topic": self.kline_topic(market, interval), "type": "snapshot", "ts": now, "data": [row]})
    }

    /// Open, high, low, close, volume and turnover.
    fn figures(&self, market: usize, candle: &Candle) -> [Decimal; 6] {
        let turnover = self.settled(market, candle.value, mean_price(candle.value, candle.volume).unwrap_or_default());
        [candle.open, candle.high, candle.low, candle.close, candle.volume, turnover].map(|figure| figure.normalize())
    }

    /// Newest first. With a `start` alone the page begins there, and otherwise it ends at `end`. The mark price is the
    /// last price here, so its candles differ only in having no volume.
    pub(super) fn klines(&mut self, now: u64, request: &Request, of_mark: bool) -> Result<Value, Refusal> {
        let category = request.query("category").unwrap_or("linear".into());
        if category == if of_mark { "spot" } else { "option" } {
            return Err(BAD_PARAMS);
        }
        let market = self.requested(&category, request)?;
        let interval = request.query("interval").and_then(|name| Interval::named(&name));
        let interval = interval.ok_or((10001, "Invalid period!"))?;
        let count = limit(request, 200, if category == "option" { 500 } else { 1000 })?;
        let start = number(request, "start")?;
        let page_end = |start: u64| (1..count).fold(start.min(now), |at, _| interval.next(at).min(now));
        let end = number(request, "end")?.or(start.map(page_end)).unwrap_or(now);
        self.update_chart(now, market);
        let row = |candle: Candle| {
            let figures = self.figures(market, &candle).into_iter().take(if of_mark { 4 } else { 6 });
            std::iter::once(candle.start.to_string()).chain(figures.map(|figure| figure.to_string())).collect()
        };
        let candles = self.charts[market].back_from(interval, end);
        let wanted = candles.take_while(|candle| start.is_none_or(|start| interval.next(candle.start) > start));
        let rows: Vec<Vec<String>> = wanted.take(count).map(row).collect();
        Ok(json!({"category": category, "symbol": self.symbol(market), "list": rows}))
    }
}
