//! The private socket, and the sockets for books, trades and ticks.

use std::collections::BTreeSet;
use std::fmt::Display;

use ordergate_sim::exchange::{Conn, text};
use ordergate_sim::floor::{Order, Trade};
use ordergate_sim::row::Row;
use serde_json::{Value, json};

use super::queries::is_perpetual;
use super::rows::{Via, datetime};
use super::{ACCOUNT, Bullish};

pub(super) struct Socket {
    pub path: &'static str,
    /// `None` on a public socket.
    pub jwt: Option<String>,
    pub account: Option<String>,
    /// A public topic is followed by its symbol.
    pub topics: BTreeSet<String>,
    pub heard: u64,
}

fn private(kind: &str, data_type: &str, data: impl Display) -> Row {
    Row::new().text("type", kind).text("dataType", data_type).text("tradingAccountId", ACCOUNT).json("data", data)
}

fn array(rows: impl Iterator<Item = Row>) -> String {
    format!("[{}]", rows.map(|row| row.to_string()).collect::<Vec<_>>().join(","))
}

impl Bullish {
    fn is_watched(&self, topic: &str) -> bool {
        self.sockets.values().any(|socket| socket.topics.contains(topic))
    }

    pub(super) fn push(&mut self, topic: &str, frame: &impl Display) {
        for (conn, _) in self.sockets.iter().filter(|(_, socket)| socket.topics.contains(topic)) {
            self.backend.send(*conn, frame);
        }
    }

    pub(super) fn report_order(&mut self, now: u64, order: &Order) {
        self.push("orders", &private("update", "V1TAOrder", self.order_row(now, order, Via::Socket)));
        self.funds_moved = true;
    }

    pub(super) fn report_balances(&mut self, now: u64) {
        if std::mem::take(&mut self.funds_moved) && self.is_watched("assetAccounts") {
            for row in self.balance_rows(now) {
                self.push("assetAccounts", &private("update", "V1TAAssetAccount", row));
            }
        }
    }

    pub(super) fn publish_tick(&mut self, now: u64, market: usize) {
        let topic = format!("tick {}", self.backend.floor.markets[market].name);
        if self.is_watched(&topic) {
            self.push(&topic, &self.tick_frame(now, market, "update"));
        }
    }

    pub(super) fn report_trades(&mut self, now: u64, trades: &[Trade]) {
        for trade in trades {
            if let Some(order) = &trade.order {
                self.push("trades", &private("update", "V1TATrade", self.fill_row(now, trade, Via::Socket)));
                self.report_order(now, order);
                self.report_balances(now);
                if is_perpetual(&self.backend.floor.markets[trade.market]) {
                    let frame = private("update", "V1TADerivativesPosition", self.position_row(trade.market));
                    self.push("derivativesPositionsV2", &frame);
                }
            }
            let topic = format!("anonymousTrades {}", self.backend.floor.markets[trade.market].name);
            if self.is_watched(&topic) {
                self.push(&topic, &self.trades_frame(now, trade.market, "update", [trade].into_iter()));
            }
        }
    }

    fn trades_frame<'a>(&self, now: u64, market: usize, kind: &str, trades: impl Iterator<Item = &'a Trade>) -> Value {
        let trades: Vec<_> = trades.map(|trade| self.public_trade_row(now, trade).value()).collect();
        let data = json!({
            "symbol": self.backend.floor.markets[market].name, "trades": trades,
            "createdAtTimestamp": now.to_string(), "publishedAtTimestamp": now.to_string(),
        });
        json!({"type": kind, "dataType": "V1TAAnonymousTradeUpdate", "data": data})
    }

    fn book_frame(&self, now: u64, market: usize) -> Value {
        let side = |buy| {
            self.backend
                .floor
                .book(market)
                .iter()
                .filter(move |((of, _), _)| *of == buy)
                .map(|((_, price), qty)| [format!("{price:.4}"), format!("{qty:.8}")])
        };
        let data = json!({
            "symbol": self.backend.floor.markets[market].name, "bids": side(true).rev().flatten().collect::<Vec<_>>(), "asks": side(false).flatten().collect::<Vec<_>>(),
            "sequenceNumberRange": [self.sequences[market], self.sequences[market]], "datetime": datetime(now), "timestamp": now.to_string(),
            "publishedAtTimestamp": now.to_string(),
        });
        json!({"type": "snapshot", "dataType": "V1TALevel2", "data": data})
    }

    pub(super) fn publish_book(&mut self, now: u64, market: usize) {
        let topic = format!("l2Orderbook {}", self.backend.floor.markets[market].name);
        if self.is_watched(&topic) && !self.backend.floor.publish(market).is_empty() {
            self.sequences[market] += 1;
            self.push(&topic, &self.book_frame(now, market));
        }
    }

    pub(super) fn message(&mut self, now: u64, conn: Conn, frame: &Value) {
        let method = text(&frame["method"]);
        let params = &frame["params"];
        let done = |message: &str| json!({"jsonrpc": "2.0", "id": frame["id"], "result": {"responseCode": "200", "responseCodeName": "OK", "message": message}});
        let failed = |code: &str, why: &str| json!({"jsonrpc": "2.0", "id": frame["id"], "error": {"code": "-32602", "errorCode": code, "errorCodeName": why}});
        let socket = &self.sockets[&conn];
        let symbol = text(&params["symbol"]);
        let asked = text(&params["topic"]);
        let market = self.backend.floor.listed(&symbol);
        let valid = |topic: &str| match socket.path {
            "private-data" => {
                matches!(topic, "orders" | "trades" | "heartbeat" | "assetAccounts" | "derivativesPositionsV2")
            }
            "market-data/trades" => market.is_some() && topic == "anonymousTrades",
            "market-data/tick" => market.is_some() && topic == "tick",
            _ => market.is_some() && topic == "l2Orderbook",
        };
        let topics: Vec<_> = asked.split('+').map(|topic| format!("{topic} {symbol}").trim().to_owned()).collect();
        let account = params["tradingAccountId"].as_str().or(socket.account.as_deref());
        let replies = match &*method {
            "keepalivePing" => vec![done("Keep alive pong")],
            "subscribe" | "unsubscribe"
                if socket
                    .jwt
                    .as_ref()
                    .is_some_and(|jwt| self.session_key(now, jwt).is_none() || account != Some(ACCOUNT)) =>
            {
                vec![
                    json!({"type": "error", "dataType": "V1TAErrorResponse", "data": {"errorCode": 401, "errorCodeName": "UNAUTHORIZED", "message": "unauthorized"}}),
                ]
            }
            "subscribe" | "unsubscribe" if !asked.split('+').all(valid) => {
                vec![failed("29013", "not a valid topic or symbol")]
            }
            "subscribe" if topics.iter().all(|topic| socket.topics.contains(topic)) => vec![],
            "subscribe" => {
                self.backend.count(now, "subscribes");
                market
                    .inspect(|market| self.publish_book(now, *market))
                    .map(|market| self.backend.floor.publish(market));
                self.sockets.entry(conn).and_modify(|socket| socket.topics.extend(topics));
                self.backend.send(conn, done("Successfully subscribed"));
                for topic in asked.split('+') {
                    if let Some(snapshot) = self.snapshot(now, topic, market) {
                        self.backend.send(conn, snapshot);
                    }
                }
                return;
            }
            "unsubscribe" => {
                self.sockets.entry(conn).and_modify(|socket| socket.topics.retain(|topic| !topics.contains(topic)));
                vec![done("Successfully unsubscribed")]
            }
            _ => vec![failed("29012", "unknown method")],
        };
        for reply in replies {
            self.backend.send(conn, reply);
        }
    }

    fn snapshot(&self, now: u64, topic: &str, market: Option<usize>) -> Option<String> {
        let floor = &self.backend.floor;
        let fills = floor.fills.iter().rev();
        Some(match topic {
            "orders" => {
                let orders = floor.open().chain(floor.orders.values().rev().filter(|order| !order.is_open()).take(20));
                let rows = array(orders.map(|order| self.order_row(now, order, Via::Socket)));
                private("snapshot", "V1TAOrder", rows).to_string()
            }
            "trades" => {
                let rows = array(fills.take(20).map(|fill| self.fill_row(now, fill, Via::Socket)));
                private("snapshot", "V1TATrade", rows).to_string()
            }
            "assetAccounts" => private("snapshot", "V1TAAssetAccount", Value::from(self.balance_rows(now))).to_string(),
            "derivativesPositionsV2" => {
                private("snapshot", "V1TADerivativesPosition", self.position_rows()).to_string()
            }
            "tick" => self.tick_frame(now, market?, "snapshot").to_string(),
            "l2Orderbook" => self.book_frame(now, market?).to_string(),
            _ => {
                let trades = fills.filter(|fill| Some(fill.market) == market).take(100);
                self.trades_frame(now, market?, "snapshot", trades).to_string()
            }
        })
    }
}
