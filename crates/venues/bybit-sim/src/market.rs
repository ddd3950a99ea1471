//! The markets, their rules, and the public topics.

use ordergate_sim::floor::{Order, Trade};
use rust_decimal::Decimal;
use serde_json::{Value, json};

use super::book::depth_of;
use super::klines::interval_of;
use super::sockets::Kind;
use super::{BAD_PARAMS, Bybit, Refusal};

pub(super) const CATEGORIES: [&str; 4] = ["linear", "inverse", "option", "spot"];
pub(super) const MAX_LIMIT_QTY: i64 = 5000;
pub(super) const MAX_MARKET_QTY: i64 = 1000;
const ADVENTURE_CAP: i64 = 300_000;
/// How long a spot pair counts as newly listed.
const FIRST_MINUTES: u64 = 300_000;
/// The members of a futures ticker that move with the price, and its symbol. A delta leaves the others out.
const TICKER_DELTA: [&str; 15] = [
    "symbol",
    "lastPrice",
    "markPrice",
    "indexPrice",
    "bid1Price",
    "bid1Size",
    "ask1Price",
    "ask1Size",
    "price24hPcnt",
    "highPrice24h",
    "lowPrice24h",
    "prevPrice24h",
    "prevPrice1h",
    "turnover24h",
    "openInterestValue",
];

/// Futures, options or spot, as 0, 1 and 2.
pub(super) fn product(category: &str) -> usize {
    ["option", "spot"].iter().position(|name| *name == category).map_or(0, |index| index + 1)
}

pub(super) fn side(buy: bool) -> &'static str {
    if buy { "Buy" } else { "Sell" }
}

/// The refusal for a symbol that is unknown, expired or closed.
pub(super) fn unlisted(category: &str) -> Refusal {
    match category {
        "spot" => (170121, "Invalid symbol."),
        "option" => (110023, "The contract is not available for trades."),
        _ => (10001, "params error: symbol invalid"),
    }
}

impl Bybit {
    pub(super) fn category(&self, market: usize) -> &'static str {
        self.backend.floor.markets[market].name.split(':').next().unwrap_or_default()
    }

    pub(super) fn symbol(&self, market: usize) -> &'static str {
        self.backend.floor.markets[market].name.rsplit(':').next().unwrap_or_default()
    }

    /// Every base coin here has three letters.
    pub(super) fn coin(&self, market: usize) -> &'static str {
        &self.symbol(market)[..3]
    }

    pub(super) fn settle_coin(&self, market: usize) -> &'static str {
        if self.category(market) == "inverse" { self.coin(market) } else { "USDT" }
    }

    /// Only a market that is listed.
    pub(super) fn find(&self, category: &str, symbol: &str) -> Option<usize> {
        self.backend.floor.listed(&format!("{category}:{symbol}"))
    }

    fn is_newly_listed(&self, now: u64, market: usize) -> bool {
        self.category(market) == "spot" && now < self.backend.floor.markets[market].listed_at + FIRST_MINUTES
    }

    /// The highest buy and the lowest sell. The index is the mid price here, so the premium is zero.
    pub(super) fn band(&self, now: u64, index: usize) -> (Decimal, Decimal) {
        let market = &self.backend.floor.markets[index];
        if self.is_newly_listed(now, index) {
            let lowest = (market.mid * Decimal::new(95, 2) / market.tick).ceil() * market.tick;
            return (market.home * Decimal::ONE_HUNDRED, lowest.normalize());
        }
        let width = (market.mid / Decimal::ONE_HUNDRED / market.tick).floor() * market.tick;
        ((market.mid + width).normalize(), (market.mid - width).normalize())
    }

    /// Checks an order's terms, and moves its price to the band where the account has that.
    pub(super) fn vet(&self, now: u64, order: &mut Order) -> Result<(), Refusal> {
        let market = &self.backend.floor.markets[order.market];
        let category = self.category(order.market);
        let coin = self.coin(order.market);
        let spot = category == "spot";
        let is_market = order.extra["orderType"] == "Market";
        let conditional = order.extra["triggerPrice"] != "";
        let code = |of_spot, of_others, text| Err((if spot { of_spot } else { of_others }, text));
        // Bybit splits a reduce-only order that is too large. Here it stays one order.
        let may_exceed = order.reduce_only && !spot;
        let most = if is_market {
            MAX_MARKET_QTY
        } else if spot && order.post_only {
            MAX_LIMIT_QTY * 5
        } else {
            MAX_LIMIT_QTY
        };
        if order.price <= Decimal::ZERO || order.size <= Decimal::ZERO {
            return Err(BAD_PARAMS);
        } else if !(order.price % market.tick).is_zero() {
            return code(170134, 10001, "Order price has too many decimals.");
        } else if !(order.size % market.lot).is_zero() {
            return code(170137, 10001, "Order quantity has too many decimals.");
        } else if order.size > most.into() && !may_exceed {
            return code(170381, 10001, "Order quantity exceeds the maximum.");
        } else if matches!(category, "spot" | "linear")
            && order.price * order.size < Decimal::from(5)
            && !order.reduce_only
        {
            return code(170140, 110094, "Order value is below the minimum.");
        } else if self.is_newly_listed(now, order.market) && (is_market || conditional) {
            let code = if conditional { 170206 } else { 170159 };
            return Err((code, "This order type is not supported in the first minutes of a listing."));
        }
        if coin == "ADV" && order.buy {
            let floor = &self.backend.floor;
            let open = floor.open().filter(|other| {
                other.owner == order.owner && other.market == order.market && other.buy && other.id != order.id
            });
            let taken = open.map(|other| other.price * other.left()).sum::<Decimal>()
                + floor.position(order.owner, order.market) * market.mid;
            if taken + order.price * order.size > ADVENTURE_CAP.into() {
                return Err((170131, "The coin's holding limit is reached."));
            }
        }
        let ((highest, lowest), (move_spot, refuse_futures)) =
            (self.band(now, order.market), self.price_actions.get(&order.owner).copied().unwrap_or_default());
        let inside = if order.buy { order.price.min(highest) } else { order.price.max(lowest) };
        if inside != order.price && category != "option" && !conditional {
            if !is_market && if spot { !move_spot } else { refuse_futures } {
                return if order.buy {
                    code(170193, 110121, "Buy order price is too high.")
                } else {
                    code(170194, 110120, "Sell order price is too low.")
                };
            }
            order.price = inside;
        }
        order.reach = Some(order.price);
        Ok(())
    }

    pub(super) fn is_watched(&self, market: usize, topic: &str) -> bool {
        self.sockets
            .values()
            .any(|socket| socket.kind == Kind::Public(self.category(market)) && socket.topics.contains(topic))
    }

    pub(super) fn broadcast(&mut self, market: usize, topic: &str, frame: &Value) {
        let kind = Kind::Public(self.category(market));
        let text = frame.to_string();
        for (conn, _) in self.sockets.iter().filter(|(_, socket)| socket.kind == kind && socket.topics.contains(topic))
        {
            self.backend.send(*conn, &text);
        }
    }

    /// The market and the kind of a public topic, if it is one.
    pub(super) fn public_topic<'a>(&self, category: &str, topic: &'a str) -> Option<(usize, &'a str)> {
        let (kind, symbol) = topic.rsplit_once('.')?;
        let known = matches!(kind, "publicTrade" | "tickers" | "priceLimit")
            || depth_of(category, kind).is_some()
            || (category != "option" && interval_of(kind).is_some());
        let by_coin = || {
            (0..self.backend.floor.markets.len())
                .find(|market| self.category(*market) == "option" && self.coin(*market) == symbol)
        };
        Some((
            if category == "option" && kind == "publicTrade" { by_coin() } else { self.find(category, symbol) }?,
            kind,
        ))
        .filter(|_| known)
    }

    /// The whole present state of a topic.
    pub(super) fn snapshot(&self, now: u64, market: usize, kind: &str) -> Option<Value> {
        let symbol = self.symbol(market);
        let topic = format!("{kind}.{symbol}");
        Some(match kind {
            "publicTrade" => return None,
            "priceLimit" => {
                let (highest, lowest) = self.band(now, market);
                json!({"topic": topic, "ts": now, "data": {"symbol": symbol, "buyLmt": highest, "sellLmt": lowest}})
            }
            "tickers" => {
                let data = self.stream_ticker(now, market);
                json!({"topic": topic, "type": "snapshot", "ts": now, "cs": now, "data": data})
            }
            _ => match interval_of(kind) {
                Some(interval) => {
                    self.kline_frame(now, market, interval, &self.charts[market].present(interval), false)
                }
                None => self.book_snapshot(now, market, depth_of(self.category(market), kind)?),
            },
        })
    }

    pub(super) fn publish_markets(&mut self, now: u64) {
        for market in 0..self.backend.floor.markets.len() {
            let kind = Kind::Public(self.category(market));
            let symbol = self.symbol(market);
            if !self
                .sockets
                .values()
                .any(|socket| socket.kind == kind && socket.topics.iter().any(|topic| topic.ends_with(symbol)))
            {
                continue;
            }
            self.publish_book(now, market);
            for kind in ["priceLimit", "tickers"] {
                let topic = format!("{kind}.{symbol}");
                let Some(mut frame) =
                    self.is_watched(market, &topic).then(|| self.snapshot(now, market, kind)).flatten()
                else {
                    continue;
                };
                if kind == "tickers" && product(self.category(market)) == 0 {
                    let delta = TICKER_DELTA.into_iter().map(|name| (name, frame["data"][name].take())).collect();
                    (frame["type"], frame["data"]) = ("delta".into(), delta);
                }
                self.broadcast(market, &topic, &frame);
            }
        }
    }

    pub(super) fn publish_trade(&mut self, now: u64, trade: &Trade) {
        let symbol = self.symbol(trade.market);
        let topic = format!(
            "publicTrade.{}",
            if self.category(trade.market) == "option" { self.coin(trade.market) } else { symbol }
        );
        if self.is_watched(trade.market, &topic) {
            let mut row = json!({
                "T": trade.at, "s": symbol, "S": side(trade.taker_buys), "v": trade.qty, "p": trade.price,
                "i": format!("t{}", trade.id), "BT": false, "RPI": false, "seq": trade.id,
            });
            if product(self.category(trade.market)) == 0 {
                row["L"] = if trade.taker_buys { "PlusTick" } else { "MinusTick" }.into();
            }
            self.broadcast(
                trade.market,
                &topic,
                &json!({"topic": topic, "type": "snapshot", "ts": now, "data": [row]}),
            );
        }
    }
}
