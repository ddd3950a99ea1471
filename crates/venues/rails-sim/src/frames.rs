//! The shapes of Rails' messages, and the socket's control messages.

use ordergate_sim::exchange::{Conn, Response, with};
use ordergate_sim::faults::Forced;
use ordergate_sim::floor::{Levels, Order, State, Trade};
use ordergate_sim::holding::mean_price;
use rust_decimal::Decimal;
use serde_json::{Value, json};

use super::{Class, Rails, STREAMS, is_uuid};

pub(super) fn envelope(kind: &str, market: &str, data: Value) -> Value {
    json!({"resultType": kind, "market": market, "data": data})
}

pub(super) fn error(status: u16, slug: &str, code: &str, message: &str) -> Response {
    Response::new(status, json!({"error": {"slug": slug, "code": code}, "message": message}))
}

pub(super) fn failure(status: u16, slug: &str, code: &str, body: &str) -> Value {
    json!({"statusCode": status, "body": body, "error": {"slug": slug, "code": code}})
}

pub(super) fn bad_request(body: &str) -> Value {
    failure(400, "BAD_REQUEST", "SYS-0006", body)
}

fn side(buy: bool) -> &'static str {
    if buy { "buy" } else { "sell" }
}

pub(super) fn levels(levels: &Levels) -> Vec<Value> {
    levels
        .iter()
        .map(|((buy, price), qty)| json!({"orderType": side(*buy), "price": format!("{price:.2}"), "quantity": qty}))
        .collect()
}

pub(super) fn order_id(id: u64) -> String {
    format!("01KC4T7Q{id:018}")
}

pub(super) fn parse_order_id(text: &str) -> Option<u64> {
    text.strip_prefix("01KC4T7Q")?.parse().ok()
}

pub(super) fn status(state: State) -> &'static str {
    match state {
        State::Pending | State::Untriggered => "pending",
        State::Active => "active",
        State::Cancelling => "cancelling",
        State::Modifying => "modifying",
        State::Filled => "filled",
        State::Cancelled => "cancelled",
        State::Modified => "modified",
        State::Rejected => "rejected",
    }
}

fn match_id(trade: &Trade) -> String {
    format!("b1000000-0000-4000-8000-{:012x}", trade.id)
}

impl Rails {
    pub(super) fn order_json(&self, order: &Order) -> Value {
        let shown = json!({
            "market": self.name(order.market), "orderId": order_id(order.id), "orderType": side(order.buy),
            "tradeType": if order.rests { "limit" } else { "market" }, "price": order.price, "quantity": order.left(),
            "filledQuantity": order.filled, "leverage": self.leverage(order.market), "createdAt": order.created, "updatedAt": order.updated,
            "orderStatus": status(order.state), "reduceOnly": order.reduce_only, "postOnly": order.post_only,
        });
        let client_id = Some(&order.client_id).filter(|id| !id.is_empty());
        with(shown, json!({"clientRequestId": client_id, "avgFillPrice": mean_price(order.value, order.filled)}))
    }

    pub(super) fn fill_json(&self, trade: &Trade, order: &Order) -> Value {
        let (trigger, trigger_price) = match order.forced {
            None => ("none", Decimal::ZERO),
            Some(Forced::Stop) => ("stop_loss", trade.price),
            Some(_) => ("liquidation", trade.price),
        };
        json!({
            "market": self.name(trade.market), "orderId": order_id(order.id), "matchId": match_id(trade), "orderType": side(order.buy),
            "tradeType": if order.rests { "limit" } else { "market" }, "executionType": if trade.is_maker() { "maker" } else { "taker" },
            "fillType": if order.is_open() { "partial" } else { "complete" }, "price": trade.price, "quantity": trade.qty,
            "fees": trade.fee(), "triggerType": trigger, "triggerPrice": trigger_price,
        })
    }

    pub(super) fn report_trades(&mut self, trades: &[Trade]) {
        for trade in trades {
            let name = self.name(trade.market);
            if let Some(order) = &trade.order {
                let (kind, body) = if order.is_open() {
                    ("partialFillOrder", "order partially filled")
                } else {
                    ("completeFillOrder", "order filled")
                };
                // The socket has no status `filled`.
                let shown = self.order_json(&Order {
                    state: if order.is_open() { order.state } else { State::Active },
                    ..order.clone()
                });
                self.publish(
                    "orders",
                    trade.market,
                    &envelope(kind, name, json!({"statusCode": 200, "body": body, "order": shown})),
                );
                let more = json!({"originalQuantity": order.size, "leverage": self.leverage(trade.market), "orderCreatedAt": order.created, "orderFilledAt": trade.at, "triggerCreatedAt": order.forced.map_or(0, |_| order.created)});
                self.publish(
                    "trades",
                    trade.market,
                    &envelope("completedOrdersDelta", name, json!([with(self.fill_json(trade, order), more)])),
                );
            }
            if self.sockets.values().any(|socket| socket.streams.contains("publicTrades")) {
                let row = |role, buy| json!({"executionType": role, "matchId": match_id(trade), "orderType": side(buy), "price": trade.price, "quantity": trade.qty, "updatedAt": trade.at});
                let data = json!({"orders": [row("taker", trade.taker_buys), row("maker", !trade.taker_buys)], "statusCode": 200});
                self.publish("publicTrades", trade.market, &envelope("publicCompletedOrdersDelta", name, data));
            }
        }
    }

    pub(super) fn message(&mut self, now: u64, conn: Conn, text: &str) {
        let Ok(frame) = serde_json::from_str::<Value>(text) else {
            return self.refuse_unread(now, conn, "Invalid JSON payload");
        };
        let name = frame["message"].as_str().unwrap_or_default();
        let content = &frame["content"];
        let id = content["clientRequestId"].as_str();
        if id.is_some_and(|id| !is_uuid(id)) {
            return self.refuse_unread(now, conn, "invalid clientRequestId");
        }
        let own = self.sockets[&conn].market;
        let market = content["market"]
            .as_str()
            .map_or(own, |name| self.backend.floor.listed(name))
            .filter(|market| own.is_none_or(|own| own == *market));
        let is_unlisted = content["market"].as_str().is_some_and(|name| self.backend.floor.listed(name).is_none());
        let reply = |kind: &str, data| json!({"resultType": kind, "data": with(data, json!({"clientRequestId": id}))});
        let wants_orders = content["subscriptions"].as_array().is_some_and(|asked| asked.contains(&"orders".into()));
        if now < self.banned_until && (name.ends_with("Order") || (name == "subscribe" && wants_orders)) {
            // That would make it an Order Creation socket.
            self.backend.violation(now, "calls_in_ban");
            return self.cut(now, conn, None);
        }
        match (name, market) {
            ("ping", _) => {
                self.backend.count(now, "pings");
                let answer = match if self.is_page() { Ok(0) } else { self.meter(now, Class::Message) } {
                    Ok(_) => reply("pong", json!({"statusCode": 200})),
                    Err((_, wait)) => with(
                        failure(429, "TOO_MANY_REQUESTS", "SYS-0003", "Too many messages"),
                        json!({"retryAfterSec": wait}),
                    ),
                };
                self.backend.send(conn, answer);
            }
            ("subscribe" | "unsubscribe", _) => {
                let asked: Vec<String> = serde_json::from_value(content["subscriptions"].clone()).unwrap_or_default();
                if asked.is_empty() || asked.iter().any(|stream| !STREAMS.contains(&stream.as_str())) {
                    return self.backend.send(conn, reply(name, bad_request("invalid_subscriptions")));
                }
                let Some(streams) = self.sockets.get_mut(&conn).map(|socket| &mut socket.streams) else { return };
                streams.retain(|stream| !asked.contains(stream));
                let answer = if name == "subscribe" {
                    streams.extend(asked.clone());
                    self.backend.count(now, "subscribes");
                    reply(
                        "subscribed",
                        json!({"activeSubscriptions": streams, "requestedSubscriptions": asked, "statusCode": 200}),
                    )
                } else {
                    reply(
                        "unsubscribed",
                        json!({"activeSubscriptions": streams, "requestedUnsubscriptions": asked, "statusCode": 200}),
                    )
                };
                self.backend.send(conn, answer);
            }
            ("emitPublicOrderBook", Some(market)) if self.sockets[&conn].streams.contains("publicOrderBook") => {
                self.publish_book(now, market);
                let data = json!({"orders": levels(self.backend.floor.book(market)), "statusCode": 200, "ts": now});
                self.backend.send(conn, with(reply("publicOrderBook", data), json!({"market": self.name(market)})));
            }
            ("emitPublicOrderBook", _) => {
                self.backend.send(conn, reply(name, bad_request("not subscribed, or invalid market")))
            }
            ("createOrder" | "modifyOrder" | "cancelOrder" | "updateMargin", Some(market)) => {
                self.command(now, conn, name, market, content)
            }
            ("createOrder" | "modifyOrder" | "cancelOrder" | "updateMargin", None) if is_unlisted => {
                self.backend.count(now, "market_refusals");
                self.backend.send(conn, reply(name, failure(400, "BAD_REQUEST", "SYS-0015", "unknown market")));
            }
            _ => self.refuse_unread(now, conn, "unknown message or market"),
        }
    }

    fn refuse_unread(&mut self, now: u64, conn: Conn, why: &str) {
        self.backend.violation(now, "malformed");
        self.backend.send(conn, bad_request(why));
    }
}
