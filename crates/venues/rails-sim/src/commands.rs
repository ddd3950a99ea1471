//! Create, modify, cancel and margin: a 202 at once, and the outcome as a later step.

use ordergate_sim::exchange::{Conn, decimal, with};
use ordergate_sim::floor::{Order, State};
use rust_decimal::Decimal;
use serde_json::{Value, json};

use super::frames::{bad_request, envelope, failure, parse_order_id, status};
use super::{Class, Rails, strike};

pub(super) enum Step {
    Activate {
        order: u64,
        announce: bool,
    },
    /// With the id that the notice goes under.
    Cancel(u64, String),
    Replace(u64, Box<Order>),
}

/// The `data` of a command's 202, or of its error. `None` if the answer is lost.
type Answer = Result<Option<Value>, Value>;

impl Rails {
    pub(super) fn command(&mut self, now: u64, conn: Conn, name: &str, market: usize, content: &Value) {
        let id = content["clientRequestId"].as_str().unwrap_or_default();
        let class = match name {
            "createOrder" => Class::Create,
            "modifyOrder" => Class::Modify,
            "cancelOrder" => Class::Cancel,
            _ => Class::Write,
        };
        if self.backend.quirk(12) == Some(0) {
            return self.backend.send(conn, json!({"statusCode": 503, "body": "Service Unavailable", "error": {"slug": "UNAVAILABLE", "code": "SYS-0004"}}));
        }
        let data = if !id.is_empty() && !self.request_ids.0.insert(id.to_owned()) {
            self.backend.violation(now, "repeated_ids");
            Some(failure(409, "DUPLICATE_REQUEST", "SYS-0010", "duplicate clientRequestId, request already accepted"))
        } else {
            self.request_ids.1.push_back((now, id.to_owned()));
            match self.meter(now, class) {
                Err((used, wait)) => {
                    let refusal = failure(429, "TOO_MANY_REQUESTS", "SYS-0003", "api call rate limit exceeded");
                    Some(with(refusal, json!({"apiQuotaUsed": used, "retryAfterSec": wait})))
                }
                Ok(used) => {
                    let answer = match class {
                        Class::Create => self.create(now, market, id, content),
                        Class::Modify => self.modify(now, market, id, content),
                        Class::Cancel => self.cancel(now, market, id, content),
                        _ => decimal(&content["margin"])
                            .map(|_| {
                                Some(json!({"statusCode": 202, "body": "margin update in progress, pending approval"}))
                            })
                            .ok_or(bad_request("invalid margin")),
                    };
                    answer.unwrap_or_else(Some).map(|data| with(data, json!({"apiQuotaUsed": used})))
                }
            }
        };
        let margin_taken = class == Class::Write && data.as_ref().is_some_and(|data| data["statusCode"] == 202);
        if let Some(data) = data {
            self.answer(name, market, id, data);
        }
        if margin_taken {
            self.answer(name, market, id, json!({"statusCode": 200, "body": "margin updated successfully"}));
        }
    }

    fn answer(&mut self, kind: &str, market: usize, id: &str, data: Value) {
        let data = with(data, json!({"clientRequestId": Some(id).filter(|id| !id.is_empty())}));
        self.publish("orders", market, &envelope(kind, self.name(market), data));
    }

    pub(super) fn tell(&mut self, kind: &str, id: &str, body: &str, order: &Order) {
        self.answer(kind, order.market, id, json!({"statusCode": 200, "body": body, "order": self.order_json(order)}));
    }

    fn received(&mut self, now: u64, what: &'static str, body: &str, order: &Order) -> Option<Value> {
        self.backend.count(now, what);
        Some(json!({"statusCode": 202, "body": body, "order": self.order_json(order)}))
    }

    fn check_market(&mut self, now: u64, market: usize, code: &str) -> Result<(), Value> {
        if !self.backend.floor.markets[market].closed {
            return Ok(());
        }
        self.backend.count(now, "market_refusals");
        Err(failure(400, "BAD_REQUEST", code, "market is disabled"))
    }

    /// The refusals that creates and modifies share. `codes` are those for a rule, the cap, a self-trade and the band.
    fn vet(&mut self, now: u64, order: &Order, codes: [&str; 4]) -> Result<(), Value> {
        if now < self.creation_banned_until {
            self.backend.violation(now, "creates_in_ban");
            self.creation_banned_until = now + self.ban_length;
            let wait = self.ban_length.div_ceil(1000);
            let body = format!(
                "user is banned from creating orders due to max open order limit, try again after {wait} seconds"
            );
            return Err(with(failure(403, "CREATE_ORDER_BANNED", "PRP-0105", &body), json!({"retryAfterSec": wait})));
        }
        let floor = &self.backend.floor;
        let market = &floor.markets[order.market];
        if !(order.price % market.tick).is_zero()
            || !(order.size % market.lot).is_zero()
            || order.price * order.size < Decimal::ONE
        {
            self.backend.count(now, "rule_refusals");
            return Err(failure(400, "BAD_REQUEST", codes[0], "price, quantity or order size is not allowed"));
        }
        if (order.price - market.mid).abs() * Decimal::TWO > market.mid {
            return Err(failure(400, "BAD_REQUEST", codes[3], "price is too far from the index price"));
        }
        if floor.open().filter(|other| other.market == order.market).count() >= self.cap {
            self.backend.violation(now, "cap_refusals");
            if strike(&mut self.cap_strikes, now, self.window, self.options.strikes) {
                self.backend.count(now, "bans");
                self.creation_banned_until = now + self.ban_length;
            }
            return Err(failure(
                400,
                "CREATE_ORDER_MAX_OPEN_ORDERS",
                codes[1],
                &format!("maximum open orders count of {} reached", self.cap),
            ));
        }
        self.check_self_trade(now, order, codes[2])
    }

    pub(super) fn check_self_trade(&mut self, now: u64, order: &Order, code: &str) -> Result<(), Value> {
        if self.backend.floor.meets_own(order) {
            self.backend.count(now, "self_trades_prevented");
            return Err(failure(400, "BAD_REQUEST", code, "order would trade with your own order"));
        }
        Ok(())
    }

    fn create(&mut self, now: u64, market: usize, id: &str, content: &Value) -> Answer {
        let (price, size) = terms(content)?;
        let buy = ["sell", "buy"]
            .iter()
            .position(|side| content["orderType"] == *side)
            .ok_or(bad_request("invalid orderType"))?
            == 1;
        let mut order = Order::limit(market, id, buy, price, size);
        match content["tradeType"].as_str() {
            Some("limit") => order.post_only = content["postOnly"] == true,
            Some("market") => {
                let slip =
                    decimal(&content["maxSlippage"]).unwrap_or(Decimal::new(2, 2)).clamp(Decimal::ZERO, Decimal::ONE);
                order.rests = false;
                order.reach = Some(price * (Decimal::ONE + if buy { slip } else { -slip }));
            }
            _ => return Err(bad_request("invalid tradeType")),
        }
        self.check_market(now, market, "PRP-0110")?;
        self.vet(now, &order, ["PRP-0102", "PRP-0104", "PRP-0107", "PRP-0108"])?;
        let quirk = self.backend.quirk(8);
        if quirk == Some(0) {
            return Err(failure(500, "CREATE_ORDER_ERROR", "PRP-0100", "Internal Server Error"));
        }
        let key = self.backend.floor.add(now, order);
        let delay = match quirk {
            Some(1) => self.backend.random.u64(..6000),
            // Stuck in pending.
            Some(2) => 600_000,
            _ => 0,
        };
        self.steps.push((now + delay, Step::Activate { order: key, announce: !matches!(quirk, Some(3 | 4)) }));
        let received = self.received(
            now,
            "accepted",
            "order created, pending acceptance",
            &self.backend.floor.orders[&key].clone(),
        );
        match quirk {
            Some(4) => {
                Err(failure(408, "REQUEST_TIMEOUT", "SYS-0009", "order activation timeout, pending order rejected"))
            }
            Some(5) => Ok(None),
            Some(6) => {
                if let Some(data) = received {
                    self.answer("createOrder", market, id, data);
                }
                let order = self.backend.floor.set(now, key, State::Rejected);
                let refusal =
                    failure(400, "CREATE_ORDER_RECEIVE_WINDOW", "PRP-0103", "receive window exceeded, order rejected");
                Err(with(refusal, json!({"order": self.order_json(&order)})))
            }
            _ => Ok(received),
        }
    }

    fn target(&self, market: usize, content: &Value) -> Option<Order> {
        self.backend
            .floor
            .orders
            .get(&parse_order_id(content["orderId"].as_str()?)?)
            .filter(|order| order.market == market)
            .cloned()
    }

    fn cancel(&mut self, now: u64, market: usize, id: &str, content: &Value) -> Answer {
        if content["cancelBy"] != "orderId" {
            return Err(bad_request("invalid cancelBy"));
        }
        self.check_market(now, market, "PRP-0204")?;
        let order = self.target(market, content).ok_or(failure(404, "NOT_FOUND", "SYS-0007", "order not found"))?;
        let quirk = self.backend.quirk(4);
        if !order.is_open() {
            let body = format!("invalid order status '{}' for cancel", status(order.state));
            Err(failure(409, "CANCEL_ORDER_NOT_CANCELLABLE", "PRP-0203", &body))
        } else if order.state == State::Cancelling {
            Err(failure(409, "CANCEL_ORDER_ALREADY_CANCELLING", "PRP-0202", "order is already being cancelled"))
        } else if order.state == State::Modifying || quirk == Some(0) {
            Err(failure(
                409,
                "CANCEL_ORDER_CONFLICT_ERROR",
                "PRP-0201",
                "order cannot be cancelled at the moment, please try again",
            ))
        } else if quirk == Some(1) {
            Err(failure(500, "CANCEL_ORDER_ERROR", "PRP-0200", "Internal Server Error"))
        } else {
            let delay = if quirk == Some(2) { self.backend.random.u64(..6000) } else { 0 };
            self.steps.push((now + delay, Step::Cancel(order.id, id.to_owned())));
            let order = self.backend.floor.set(now, order.id, State::Cancelling);
            Ok(self.received(now, "cancels", "cancelling order", &order))
        }
    }

    fn modify(&mut self, now: u64, market: usize, id: &str, content: &Value) -> Answer {
        let (price, size) = terms(content)?;
        self.check_market(now, market, "PRP-0315")?;
        let gone = failure(
            404,
            "MODIFY_ORDER_NOT_FOUND_ERROR",
            "PRP-0303",
            "order not found; it may already be cancelled or filled",
        );
        let old = self.target(market, content).filter(Order::is_open).ok_or(gone)?;
        if old.state != State::Active {
            return Err(failure(409, "MODIFY_ORDER_NOT_ACTIVE", "PRP-0305", "Order is not active"));
        }
        let new = Order { post_only: old.post_only, ..Order::limit(market, id, old.buy, price, size) };
        self.vet(now, &new, ["PRP-0302", "PRP-0307", "PRP-0313", "PRP-0314"])?;
        if new.post_only && self.backend.floor.would_take(&new) {
            let refusal = failure(
                400,
                "MODIFY_ORDER_WOULD_MATCH",
                "PRP-0309",
                "modified order would immediately match, order not modified",
            );
            return Err(with(refusal, json!({"order": self.order_json(&Order { client_id: id.into(), ..old })})));
        }
        let delay = match self.backend.quirk(3) {
            Some(0) => {
                return Err(failure(
                    409,
                    "MODIFY_ORDER_CONFLICT_ERROR",
                    "PRP-0304",
                    "order cannot be modified at the moment, please try again",
                ));
            }
            Some(1) => return Err(failure(500, "MODIFY_ORDER_ERROR", "PRP-0300", "Internal Server Error")),
            Some(_) => self.backend.random.u64(..6000),
            None => 0,
        };
        self.steps.push((now + delay, Step::Replace(old.id, Box::new(new))));
        let old = self.backend.floor.set(now, old.id, State::Modifying);
        Ok(self.received(now, "modifies", "modifying order", &Order { client_id: id.into(), ..old }))
    }

    pub(super) fn run_steps(&mut self, now: u64) {
        for (_, step) in self.steps.extract_if(.., |(at, _)| *at <= now).collect::<Vec<_>>() {
            let state = |id| self.backend.floor.orders.get(&id).map(|order| order.state);
            match step {
                Step::Activate { order, announce } if state(order) == Some(State::Pending) => {
                    self.activate(now, order, announce);
                }
                Step::Cancel(order, id) if state(order) == Some(State::Cancelling) => {
                    let order = self.backend.floor.set(now, order, State::Cancelled);
                    self.tell("cancelOrder", &id, "order cancelled", &order);
                    self.tell("cancelOrder", &order.client_id, "order cancelled", &order);
                }
                Step::Replace(old, new) if state(old) == Some(State::Modifying) => self.replace(now, old, *new),
                Step::Replace(_, new) => {
                    let refusal = failure(
                        409,
                        "MODIFY_ORDER_CONFLICT_ERROR",
                        "PRP-0312",
                        "the original order was filled or cancelled",
                    );
                    self.answer("modifyOrder", new.market, &new.client_id, refusal);
                }
                _ => {}
            }
        }
    }

    /// The book may have changed since the 202, so a pending order can still meet one of the account's own.
    pub(super) fn activate(&mut self, now: u64, id: u64, announce: bool) {
        let pending = self.backend.floor.orders[&id].clone();
        if let Err(refusal) = self.check_self_trade(now, &pending, "PRP-0107") {
            let order = self.backend.floor.set(now, id, State::Rejected);
            let refusal = with(refusal, json!({"order": self.order_json(&order)}));
            return self.answer("createOrder", order.market, &order.client_id, refusal);
        }
        let order = self.backend.floor.set(now, id, State::Active);
        if announce {
            self.tell("createOrder", &order.client_id, "order accepted", &order);
        }
        self.enter_book(now, &order);
    }

    /// With quirks on, in any of the three sequences that Rails has published.
    fn replace(&mut self, now: u64, old: u64, new: Order) {
        let id = new.client_id.clone();
        if let Err(refusal) = self.check_self_trade(now, &new, "PRP-0313") {
            self.backend.floor.set(now, old, State::Active);
            return self.answer("modifyOrder", new.market, &id, refusal);
        }
        let old = self.backend.floor.set(now, old, State::Modified);
        let key = self.backend.floor.add(now, Order { extra: json!({"replaces": old.id}), ..new });
        let pending = self.backend.floor.orders[&key].clone();
        let active = self.backend.floor.set(now, key, State::Active);
        match if self.backend.quirks > 0 { self.backend.random.u8(..3) } else { 0 } {
            0 => self.tell("modifyOrder", &id, "order modified", &active),
            sequence => {
                if sequence == 2 {
                    self.tell("modifyOrder", &id, "original order modified", &old);
                }
                let body = if sequence == 2 {
                    "new order created, pending acceptance"
                } else {
                    "order modified, pending acceptance"
                };
                self.tell("modifyOrder", &id, body, &pending);
                self.tell("createOrder", &id, "order accepted", &active);
            }
        }
        self.enter_book(now, &active);
    }

    fn enter_book(&mut self, now: u64, order: &Order) {
        if order.post_only && self.backend.floor.would_take(order) {
            let order = self.backend.floor.set(now, order.id, State::Rejected);
            let refusal = failure(
                400,
                "ORDER_REJECTED_POST_ONLY",
                "PRP-0601",
                "Post-only order rejected as it would have matched immediately",
            );
            return self.answer(
                "rejectOrder",
                order.market,
                &order.client_id,
                with(refusal, json!({"order": self.order_json(&order)})),
            );
        }
        let trades = self.backend.floor.take(now, order.id);
        self.report_trades(&trades);
        if !order.rests && self.backend.floor.orders[&order.id].is_open() {
            let order = self.backend.floor.set(now, order.id, State::Cancelled);
            self.tell("cancelOrder", &order.client_id, "order cancelled", &order);
        }
    }
}

fn terms(content: &Value) -> Result<(Decimal, Decimal), Value> {
    let positive = |key: &str| {
        Some(&content[key]).filter(|value| value.is_string()).and_then(decimal).filter(|number| *number > Decimal::ZERO)
    };
    positive("price").zip(positive("quantity")).ok_or(bad_request("invalid price or quantity"))
}
