//! Order commands. Format, tick and size are refused with a 400; the engine's refusals follow the acknowledgement.

use ordergate_sim::exchange::{Response, decimal, text};
use ordergate_sim::floor::{Order, State};
use rust_decimal::Decimal;
use serde_json::{Value, json};

use super::queries::{order_id, parse_order_id};
use super::{ACCOUNT, Bullish, error};

/// The reasons with which a new order and an amended one end where they meet one of the account's own.
pub(super) const SELF_CROSS: u64 = 6007;
const SELF_CROSS_AMEND: u64 = 6011;

fn bad_parameter() -> Response {
    Response::new(400, json!({"type": "HttpInvalidParameterException", "message": "invalid parameter"}))
}

impl Bullish {
    pub(super) fn command(&mut self, now: u64, path: &str, body: &Value) -> Result<Response, Response> {
        let kind = text(&body["commandType"]);
        if body["tradingAccountId"] != ACCOUNT || (kind == "V3CreateOrder") != (path == "/v2/orders") {
            return Err(error(400, 6000, "UNAUTHORIZED_COMMAND"));
        }
        if now < self.breach_until && matches!(&*kind, "V3CreateOrder" | "V1AmendOrder") {
            self.backend.count(now, "global_refusals");
            return Err(error(429, 96001, "GLOBAL_RATE_LIMIT_EXCEEDED"));
        }
        let quirk = self.backend.quirk(3);
        if quirk == Some(0) {
            return Err(Response::new(500, ""));
        }
        self.last_request += 1;
        let request = (940_000_000_000_000_000 + self.last_request).to_string();
        let market = self.backend.floor.listed(&text(&body["symbol"])).ok_or(error(400, 2009, "MARKET_NOT_SUPPORTED"));
        let mut id = body["orderId"].clone();
        match &*kind {
            "V3CreateOrder" => id = order_id(self.create(now, market?, body)?).into(),
            "V1AmendOrder" if body["type"].as_str().is_some_and(|kind| !matches!(kind, "LIMIT" | "POST_ONLY")) => {
                self.backend.count(now, "rule_refusals");
                return Err(bad_parameter());
            }
            "V3CancelOrder" | "V1AmendOrder" => {
                let order = self.target(market?, body)?;
                let done = order.and_then(|order| {
                    if kind == "V1AmendOrder" { self.amend(now, order, body) } else { self.cancel(now, order.id) }
                });
                if let (Err((code, name)), false) = (done, quirk == Some(1)) {
                    let data = json!({"errorCode": code, "errorCodeName": name, "message": name, "requestId": request, "orderId": id, "symbol": body["symbol"]});
                    self.push("orders", &json!({"type": "error", "dataType": "V1TAErrorResponse", "data": data}));
                }
            }
            "V1CancelAllOrders" => self.cancel_all(now, None),
            "V1CancelAllOrdersByMarket" => self.cancel_all(now, Some(market?)),
            "V1DelayedCancelAllOrders" => {
                let delay = text(&body["delayBySeconds"])
                    .parse()
                    .ok()
                    .filter(|delay| [5, 10, 15, 20, 25, 30, 40, 50, 60].contains(delay));
                self.dead_man = Some(now + delay.ok_or(error(400, 6000, "INVALID_DELAY"))? * 1000_u64);
            }
            "V1UnsetDelayedCancelAllOrders" => self.dead_man = None,
            _ => return Err(error(400, 6000, "UNAUTHORIZED_COMMAND")),
        }
        if quirk == Some(2) {
            return Err(Response::new(504, "<html>Gateway Timeout</html>"));
        }
        let message = format!("Command acknowledged - {}", &kind[2..]);
        Ok(Response::new(
            200,
            json!({"message": message, "requestId": request, "orderId": id, "clientOrderId": body["clientOrderId"]}),
        ))
    }

    fn vet(&mut self, now: u64, order: &Order) -> Result<(), Response> {
        let market = &self.backend.floor.markets[order.market];
        let off_tick = |price: Decimal| price <= Decimal::ZERO || !(price % market.tick).is_zero();
        let refusal = if order.reach.is_some_and(off_tick) || decimal(&order.extra["stopPrice"]).is_some_and(off_tick) {
            error(400, 6018, "PRICE_MUST_BE_OF_TICK_SIZE")
        } else if !(Decimal::new(1, 4)..=Decimal::from(5000)).contains(&order.size)
            || !(order.size % market.lot).is_zero()
        {
            error(400, 6023, "ORDER_SIZE_OUTSIDE_VALID_RANGE")
        } else {
            return Ok(());
        };
        self.backend.count(now, "rule_refusals");
        Err(refusal)
    }

    fn create(&mut self, now: u64, market: usize, body: &Value) -> Result<u64, Response> {
        let client_id = text(&body["clientOrderId"]);
        let kind = text(&body["type"]);
        let life = text(&body["timeInForce"]);
        if !client_id.is_empty() && (client_id.starts_with(['0', '+', '-']) || client_id.parse::<i64>().is_err()) {
            return Err(error(400, 6104, "INVALID_CLIENT_ORDER_ID"));
        }
        let buy = ["SELL", "BUY"].iter().position(|side| body["side"] == *side).ok_or_else(bad_parameter)? == 1;
        let price = if kind == "MARKET" { None } else { decimal(&body["price"]) };
        let stop = decimal(&body["stopPrice"]);
        let known =
            ["LIMIT", "MARKET", "STOP_LIMIT", "POST_ONLY"].contains(&&*kind) && ["GTC", "IOC", "FOK"].contains(&&*life);
        if !known || price.is_none() != (kind == "MARKET") || stop.is_some() != (kind == "STOP_LIMIT") {
            return Err(bad_parameter());
        }
        if kind == "STOP_LIMIT" && life != "GTC" {
            self.backend.count(now, "rule_refusals");
            return Err(bad_parameter());
        }
        let floor = &self.backend.floor;
        let mid = floor.markets[market].mid;
        let order = Order {
            reach: price,
            rests: life == "GTC" && kind != "MARKET",
            post_only: kind == "POST_ONLY",
            extra: json!({
                "type": kind, "timeInForce": life, "stopPrice": stop, "rises": stop > Some(mid), "code": 6014,
                "allowBorrow": body["allowBorrow"],
            }),
            ..Order::limit(
                market,
                &client_id,
                buy,
                price.unwrap_or_default(),
                decimal(&body["quantity"]).ok_or_else(bad_parameter)?,
            )
        };
        let repeated = floor.by_client_id(0, &client_id).is_some();
        let full = floor.open().count() >= self.cap.or(self.options.open_orders).unwrap_or(1000);
        self.vet(now, &order)?;
        let lacks_funds = self.lacks_funds(&order, None);
        let id = self.backend.floor.add(now, order);
        if self.backend.floor.markets[market].closed {
            self.backend.count(now, "market_refusals");
            self.end(now, id, State::Rejected, 6044);
        } else if repeated || full {
            self.backend.violation(now, if full { "cap_refusals" } else { "repeated_ids" });
            self.end(now, id, State::Rejected, if full { 2021 } else { 3023 });
        } else if price.is_some_and(|price| (price - mid).abs() * Decimal::TEN > mid) {
            self.end(now, id, State::Rejected, 3031);
        } else if lacks_funds {
            self.end(now, id, State::Rejected, 3005);
        } else {
            self.backend.count(now, "accepted");
            if stop.is_some() {
                let order = self.backend.floor.set(now, id, State::Untriggered);
                self.report_order(now, &order);
            } else {
                self.enter_book(now, id, SELF_CROSS);
            }
        }
        Ok(id)
    }

    /// Bullish names the reasons for a self-cross, but not the order that ends. Here it is the taker, with
    /// `self_cross`. Its earlier fills stay, and so does the resting order.
    pub(super) fn enter_book(&mut self, now: u64, id: u64, self_cross: u64) {
        let order = self.backend.floor.set(now, id, State::Active);
        if self.fails_to_make_or_take(now, &order) {
            return self.end(now, id, State::Rejected, 3064);
        }
        self.report_order(now, &order);
        let mut walk = self.backend.floor.walk(id);
        let (trades, met) = self.backend.floor.advance(now, &mut walk);
        self.report_trades(now, &trades);
        if met.is_some() {
            self.backend.count(now, "self_trades_prevented");
            self.end(now, id, State::Cancelled, self_cross);
        } else if !order.rests && self.backend.floor.orders[&id].is_open() {
            self.end(now, id, State::Cancelled, 6004);
        }
    }

    /// Whether it is a post-only order that would take, or a fill-or-kill order that would not fill.
    fn fails_to_make_or_take(&mut self, now: u64, order: &Order) -> bool {
        let floor = &self.backend.floor;
        let all_or_none = order.extra["timeInForce"] == "FOK";
        if (order.post_only || all_or_none) && floor.meets_own(order) {
            self.backend.count(now, "self_trades_prevented");
            return true;
        }
        (order.post_only && floor.would_take(order)) || (all_or_none && floor.available(order) < order.size)
    }

    pub(super) fn end(&mut self, now: u64, id: u64, state: State, code: u64) {
        self.backend.floor.orders.entry(id).and_modify(|order| order.extra["code"] = code.into());
        let order = self.backend.floor.set(now, id, state);
        self.report_order(now, &order);
    }

    /// The outer error is the request's, and the inner one the engine's.
    fn target(&self, market: usize, body: &Value) -> Result<Result<Order, (u64, &'static str)>, Response> {
        let floor = &self.backend.floor;
        let order = match (body["orderId"].as_str(), body["clientOrderId"].as_str()) {
            (Some(id), None) => parse_order_id(id).and_then(|id| floor.orders.get(&id)),
            (None, Some(id)) => floor.by_client_id(0, id),
            _ => return Err(error(400, 6000, "GIVE_EXACTLY_ONE_ID")),
        };
        let order = order.filter(|order| order.market == market).ok_or((3002, "ORDER_NOT_FOUND"));
        Ok(order.and_then(|order| Some(order.clone()).filter(Order::is_open).ok_or((3032, "ORDER_IS_CLOSED"))))
    }

    fn cancel(&mut self, now: u64, id: u64) -> Result<(), (u64, &'static str)> {
        self.backend.count(now, "cancels");
        self.end(now, id, State::Cancelled, 6005);
        Ok(())
    }

    fn amend(&mut self, now: u64, old: Order, body: &Value) -> Result<(), (u64, &'static str)> {
        if self.backend.floor.markets[old.market].closed {
            self.backend.count(now, "market_refusals");
            return Err((6042, "AMEND_ORDER_DISABLED"));
        }
        let price = decimal(&body["price"]).unwrap_or(old.price);
        let size = decimal(&body["quantity"]).unwrap_or(old.size);
        let mut new = Order {
            price,
            size,
            reach: Some(price),
            post_only: body["type"].as_str().map_or(old.post_only, |kind| kind == "POST_ONLY"),
            ..old.clone()
        };
        if !old.filled.is_zero() || old.extra["type"] == "STOP_LIMIT" || self.vet(now, &new).is_err() {
            return Err((1002, "ORDER_CANNOT_BE_AMENDED"));
        }
        if self.fails_to_make_or_take(now, &new) {
            return Err((3064, "POST_ONLY_WOULD_TAKE"));
        }
        if self.lacks_funds(&new, Some(&old)) {
            return Err((3005, "INSUFFICIENT_BALANCE"));
        }
        new.extra["type"] = if new.post_only { "POST_ONLY" } else { "LIMIT" }.into();
        self.backend.count(now, "modifies");
        self.backend.floor.orders.insert(old.id, new);
        self.enter_book(now, old.id, SELF_CROSS_AMEND);
        Ok(())
    }

    /// It leaves stop orders that wait.
    pub(super) fn cancel_all(&mut self, now: u64, market: Option<usize>) {
        self.backend.count(now, "rest_cancels");
        let doomed =
            self.backend.floor.open().filter(|order| {
                market.is_none_or(|market| order.market == market) && order.state != State::Untriggered
            });
        for id in doomed.map(|order| order.id).collect::<Vec<_>>() {
            self.end(now, id, State::Cancelled, 6005);
        }
    }

    pub(super) fn fire_stops(&mut self, now: u64) {
        let floor = &self.backend.floor;
        let reached = |order: &&Order| {
            let mid = floor.markets[order.market].mid;
            let stop = || decimal(&order.extra["stopPrice"]).unwrap_or_default();
            order.state == State::Untriggered
                && if order.extra["rises"] == true { mid >= stop() } else { mid <= stop() }
        };
        let trades = |order: &&Order| !floor.markets[order.market].closed;
        for id in floor.open().filter(reached).filter(trades).map(|order| order.id).collect::<Vec<_>>() {
            // A stop locks nothing while it waits.
            if self.lacks_funds(&self.backend.floor.orders[&id], None) {
                self.end(now, id, State::Rejected, 3005);
            } else {
                self.enter_book(now, id, SELF_CROSS);
            }
        }
    }
}
