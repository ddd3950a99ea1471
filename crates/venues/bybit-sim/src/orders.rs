//! Create, amend and cancel, singly and in batches, and what the private stream is told of them.

use ordergate_sim::exchange::{decimal, text};
use ordergate_sim::floor::{Order, State, Trade};
use ordergate_sim::row::Row;
use rust_decimal::Decimal;
use serde_json::{Value, json};

use super::market::{CATEGORIES, MAX_LIMIT_QTY, MAX_MARKET_QTY, product, side, unlisted};
use super::rows::{Via, exec_type};
use super::sockets::Notice;
use super::stops::{is_full_tpsl, is_position_tpsl, order_filter, reference};
use super::trading_stop::Position;
use super::{BAD_PARAMS, Bybit, Refusal, TOO_MANY};

const NOTHING_TO_REDUCE: Refusal = (110017, "current position is zero, cannot fix reduce-only order qty");

/// What REST and the trade socket both say.
pub(super) struct Ack {
    pub outcome: Result<Value, Refusal>,
    pub extra: Value,
    pub headers: Vec<(&'static str, String)>,
}

pub(super) fn order_id(id: u64) -> String {
    format!("5f0c{id:012x}")
}

/// Clients are seen to send two spellings of GTC that the documents lack.
fn time_in_force(item: &Value) -> Result<&str, Refusal> {
    match item["timeInForce"].as_str().unwrap_or_default() {
        "" | "GTC" | "GoodTillCancel" | "Limit" => Ok("GTC"),
        word @ ("IOC" | "FOK" | "PostOnly" | "RPI") => Ok(word),
        _ => Err(BAD_PARAMS),
    }
}

impl Bybit {
    /// `name` is as in `create` or `cancel-batch`.
    pub(super) fn order_request(&mut self, now: u64, owner: usize, name: &str, body: &Value) -> Ack {
        let refuse = |refusal| Ack { outcome: Err(refusal), extra: json!({}), headers: Vec::new() };
        let (verb, batch) = name.strip_suffix("-batch").map_or((name, false), |verb| (verb, true));
        let Some(category) = CATEGORIES
            .into_iter()
            .find(|name| body["category"] == *name)
            .filter(|_| matches!(verb, "create" | "amend" | "cancel"))
        else {
            return refuse((10404, "Unsupported op or category."));
        };
        let items =
            if batch { body["request"].as_array().map_or(&[][..], Vec::as_slice) } else { std::slice::from_ref(body) };
        if !(1..=if category == "spot" { 10 } else { 20 }).contains(&items.len()) {
            self.backend.violation(now, "malformed");
            return refuse(BAD_PARAMS);
        }
        let units = if category == "option" { 1 } else { items.len() };
        let (fit, headers) = self.spend(now, owner, &format!("order/{name}"), product(category), units);
        let fit = if fit == units { items.len() } else { fit };
        let results: Vec<_> = items
            .iter()
            .enumerate()
            .map(
                |(index, item)| {
                    if index < fit { self.carry_out(now, owner, category, verb, batch, item) } else { Err(TOO_MANY) }
                },
            )
            .collect();
        if batch {
            self.backend.count(now, "batches");
        }
        let ids = |id: &u64| json!({"orderId": order_id(*id), "orderLinkId": self.backend.floor.orders.get(id).map(|order| &order.client_id)});
        if !batch {
            return Ack {
                outcome: results[0].as_ref().map(ids).map_err(|refusal| *refusal),
                extra: json!({}),
                headers: headers.into(),
            };
        }
        let rows = items.iter().zip(&results).map(|(item, result)| {
            let mut row = result
                .as_ref()
                .map_or(json!({"orderId": text(&item["orderId"]), "orderLinkId": text(&item["orderLinkId"])}), ids);
            (row["category"], row["symbol"]) = (category.into(), item["symbol"].clone());
            if verb == "create" {
                row["createAt"] = result.map_or(String::new(), |_| now.to_string()).into();
            }
            row
        });
        let codes = results
            .iter()
            .map(|result| result.err().unwrap_or((0, "OK")))
            .map(|(code, msg)| json!({"code": code, "msg": msg}));
        Ack {
            outcome: Ok(json!({"list": rows.collect::<Vec<_>>()})),
            extra: json!({"list": codes.collect::<Vec<_>>()}),
            headers: headers.into(),
        }
    }

    fn carry_out(
        &mut self,
        now: u64,
        owner: usize,
        category: &str,
        verb: &str,
        batch: bool,
        item: &Value,
    ) -> Result<u64, Refusal> {
        let market = self.find(category, &text(&item["symbol"]));
        let Some(market) = market.filter(|market| verb == "cancel" || !self.backend.floor.markets[*market].closed)
        else {
            self.backend.count(now, "market_refusals");
            return Err(unlisted(category));
        };
        let quirk = self.backend.quirk(5);
        match quirk {
            Some(0) => return Err((10016, "Server error.")),
            Some(1) => return Err((110079, "The order is processing, try again later.")),
            _ => {}
        }
        let result = match verb {
            "create" => self.create(now, owner, market, item),
            "amend" => self.amend(now, owner, market, batch, item),
            _ => self.target(owner, market, item).and_then(|order| {
                let filter = item["orderFilter"].as_str().unwrap_or("Order");
                if category == "spot" && order.state == State::Untriggered && filter != order_filter(&order) {
                    return Err((170213, "Order does not exist."));
                }
                self.backend.count(now, "cancels");
                self.end(now, order.id, "CancelByUser", "EC_NoError");
                self.end_pair(now, &order, "CancelByUser");
                Ok(order.id)
            }),
        };
        if quirk == Some(2) { Err((10000, "Server Timeout")) } else { result }
    }

    pub(super) fn named(&self, owner: usize, order_id: &str, link_id: &str) -> Option<&Order> {
        let floor = &self.backend.floor;
        let by_id = || {
            floor
                .orders
                .get(&u64::from_str_radix(order_id.strip_prefix("5f0c")?, 16).ok()?)
                .filter(|order| order.owner == owner)
        };
        if order_id.is_empty() { floor.by_client_id(owner, link_id) } else { by_id() }
    }

    fn target(&self, owner: usize, market: usize, item: &Value) -> Result<Order, Refusal> {
        let gone = if self.category(market) == "spot" {
            (170213, "Order does not exist.")
        } else {
            (110001, "order not exists or too late to cancel")
        };
        self.named(owner, &text(&item["orderId"]), &text(&item["orderLinkId"]))
            .filter(|order| order.market == market && order.is_open())
            .cloned()
            .ok_or(gone)
    }

    fn create(&mut self, now: u64, owner: usize, market: usize, item: &Value) -> Result<u64, Refusal> {
        let category = self.category(market);
        let link_id = text(&item["orderLinkId"]);
        let mid = self.backend.floor.markets[market].mid;
        let spot = category == "spot";
        let buy = [false, true].into_iter().find(|buy| item["side"] == side(*buy)).ok_or(BAD_PARAMS)?;
        if link_id.len() > 36
            || !link_id.bytes().all(|b| b.is_ascii_alphanumeric() || b"_-".contains(&b))
            || (category == "option" && link_id.is_empty())
        {
            return Err(BAD_PARAMS);
        }
        if self.backend.floor.by_client_id(owner, &link_id).is_some() {
            self.backend.violation(now, "repeated_ids");
            return Err((if spot { 170141 } else { 110072 }, "OrderLinkedID is duplicate"));
        }
        let mut size = decimal(&item["qty"]).ok_or(BAD_PARAMS)?;
        let trigger = decimal(&item["triggerPrice"]).filter(|price| !price.is_zero());
        let (price, life) = match item["orderType"].as_str() {
            Some("Limit") => (decimal(&item["price"]).ok_or(BAD_PARAMS)?, time_in_force(item)?),
            Some("Market") => (if buy { self.band(now, market).0 } else { self.band(now, market).1 }, "IOC"),
            _ => return Err(BAD_PARAMS),
        };
        let in_quote = item["marketUnit"].as_str().map_or(buy, |unit| unit == "quoteCoin");
        let unit = (spot && item["orderType"] == "Market").then_some(if in_quote { "quoteCoin" } else { "baseCoin" });
        let money = (unit == Some("quoteCoin")).then_some(size);
        if let Some(money) = money {
            size = self.backend.floor.worth(market, buy, money);
        }
        let prevention = item["smpType"].as_str().unwrap_or("None");
        if !matches!(prevention, "None" | "CancelMaker" | "CancelTaker" | "CancelBoth") {
            return Err(BAD_PARAMS);
        }
        let rises = match item["triggerDirection"].as_u64() {
            _ if spot || trigger.is_none() => trigger > Some(mid),
            Some(way @ (1 | 2)) => way == 1,
            _ => return Err(BAD_PARAMS),
        };
        let kind = match trigger {
            None => "",
            Some(_) if spot && item["orderFilter"] == "tpslOrder" => "tpslOrder",
            Some(_) => "Stop",
        };
        let leg = if product(category) == 0 { self.leg(owner, market, item) } else { Ok(0) };
        let leg = leg.inspect_err(|_| self.backend.count(now, "rule_refusals"))?;
        let closes_all =
            product(category) == 0 && size.is_zero() && item["reduceOnly"] == true && item["closeOnTrigger"] == true;
        if closes_all {
            let most = if item["orderType"] == "Market" { MAX_MARKET_QTY } else { MAX_LIMIT_QTY };
            size = self.backend.floor.holding(owner, market, leg).qty.abs().min(most.into());
            if size.is_zero() {
                return Err(NOTHING_TO_REDUCE);
            }
        }
        // In hedge mode an order against its leg can only close it.
        let closes_leg = leg == if buy { 2 } else { 1 };
        let extra = json!({
            "orderType": item["orderType"], "timeInForce": life, "positionIdx": leg, "stopOrderType": kind,
            "triggerPrice": trigger.map_or(String::new(), |price| price.to_string()),
            "triggerDirection": if rises { 1 } else { 2 }, "cancelType": "UNKNOWN", "rejectReason": "EC_NoError",
            "triggerBy": reference(&item["triggerBy"])?, "closeOnTrigger": item["closeOnTrigger"] == true,
            "smpType": prevention, "borrows": text(&item["isLeverage"]) == "1", "marketUnit": unit, "quoteQty": money,
            "lastPrice": mid.normalize(), "closesAll": closes_all,
        });
        let mut order = Order {
            owner,
            rests: !matches!(life, "IOC" | "FOK"),
            post_only: matches!(life, "PostOnly" | "RPI"),
            leg,
            reduce_only: item["reduceOnly"] == true || item["closeOnTrigger"] == true || closes_leg,
            extra,
            ..Order::limit(market, &link_id, buy, price, size)
        };
        self.vet(now, &mut order).inspect_err(|_| self.backend.count(now, "rule_refusals"))?;
        self.read_attached(&mut order, item).inspect_err(|_| self.backend.count(now, "rule_refusals"))?;
        match trigger {
            None => self.check_funds(&order, None)?,
            Some(_) if spot => {}
            Some(trigger) if rises && trigger <= mid => {
                return Err((110092, "expect Rising, but trigger_price <= current"));
            }
            Some(trigger) if !rises && trigger >= mid => {
                return Err((110093, "expect Falling, but trigger_price >= current"));
            }
            Some(_) => {}
        }
        if self.backend.floor.fillable(&order).is_zero() {
            return Err(NOTHING_TO_REDUCE);
        }
        self.check_caps(&order, kind).inspect_err(|_| self.backend.violation(now, "cap_refusals"))?;
        self.backend.count(now, "accepted");
        if trigger.is_some() {
            return Ok(self.arm(now, order));
        }
        let id = self.backend.floor.add(now, order);
        self.enter_book(now, id);
        Ok(id)
    }

    fn amend(&mut self, now: u64, owner: usize, market: usize, batch: bool, item: &Value) -> Result<u64, Refusal> {
        let old = self.target(owner, market, item)?;
        let mut new = Order {
            price: decimal(&item["price"]).unwrap_or(old.price),
            size: decimal(&item["qty"]).unwrap_or(old.size),
            ..old.clone()
        };
        let trigger =
            decimal(&item["triggerPrice"]).filter(|price| Some(*price) != decimal(&old.extra["triggerPrice"]));
        let waits = old.state == State::Untriggered;
        let tick = self.backend.floor.markets[market].tick;
        let is_bad_trigger = trigger.is_some_and(|price| !waits || price <= Decimal::ZERO || !(price % tick).is_zero());
        if let Some(price) = trigger {
            new.extra["triggerPrice"] = json!(price);
        }
        if let Some(by) = reference(&item["triggerBy"])?
            && waits
        {
            new.extra["triggerBy"] = by.into();
        }
        self.read_attached(&mut new, item).inspect_err(|_| self.backend.count(now, "rule_refusals"))?;
        let is_same = (new.price, new.size, &new.extra) == (old.price, old.size, &old.extra);
        if is_same || (batch && waits) || is_bad_trigger {
            self.backend.count(now, "rule_refusals");
            return Err(BAD_PARAMS);
        }
        if new.size <= old.filled {
            return Err((
                if self.category(market) == "spot" { 170313 } else { 110064 },
                "The quantity is not above the filled amount.",
            ));
        }
        // A position's TP/SL order has no price.
        if !is_position_tpsl(&old) {
            self.vet(now, &mut new).inspect_err(|_| self.backend.count(now, "rule_refusals"))?;
        }
        if !waits {
            self.check_funds(&new, Some(&old))?;
        }
        self.backend.count(now, "modifies");
        if waits {
            self.rewrite(now, new);
        } else {
            self.backend.floor.orders.insert(old.id, new);
            self.enter_book(now, old.id);
        }
        Ok(old.id)
    }

    /// A reduce-only order on the book goes when its position does, and so does a TP/SL order.
    fn end_spent_reduce_only(&mut self, now: u64) {
        let floor = &self.backend.floor;
        let bound = floor.open().filter(|order| order.state == State::Active || is_position_tpsl(order));
        let spent = bound.filter(|order| floor.fillable(order).is_zero());
        for (id, state) in spent.map(|order| (order.id, order.state)).collect::<Vec<_>>() {
            let cause = if state == State::Active { "CancelByReduceOnly" } else { "CancelByTpSlTsClear" };
            self.end(now, id, cause, "EC_NoError");
        }
    }

    pub(super) fn end(&mut self, now: u64, id: u64, cancel_type: &str, reason: &str) {
        let leaves_the_row = cancel_type == "CancelByUser" && is_full_tpsl(&self.backend.floor.orders[&id]);
        self.backend.floor.orders.entry(id).and_modify(|order| {
            order.extra["deactivated"] = (order.state == State::Untriggered).into();
            (order.extra["cancelType"], order.extra["rejectReason"]) = (cancel_type.into(), reason.into());
        });
        let order = self.backend.floor.set(now, id, State::Cancelled);
        self.report_order(now, &order);
        if leaves_the_row {
            self.report_position(now, (order.owner, order.market, order.leg));
        }
    }

    fn notice(&self, order: &Order, topic: &'static str, row: Row) -> Notice {
        Notice { owner: order.owner, topic, category: self.category(order.market), row }
    }

    pub(super) fn report_order(&mut self, now: u64, order: &Order) {
        self.push_private(now, &self.notice(order, "order", self.order_row(order, Via::Stream)));
        self.funds_moved.insert(order.owner);
    }

    pub(super) fn report_position(&mut self, now: u64, (owner, market, leg): Position) {
        let row = self.position_row(owner, market, leg, Via::Stream);
        self.push_private(now, &Notice { owner, topic: "position", category: self.category(market), row });
    }

    pub(super) fn report_trades(&mut self, now: u64, trades: &[Trade]) {
        for trade in trades {
            self.chart_trade(now, trade);
            self.publish_trade(now, trade);
            self.report_fill(now, trade);
        }
        self.end_spent_reduce_only(now);
        self.follow_positions(now);
    }

    /// What the account is told of a trade, if it is one of its fills.
    pub(super) fn report_fill(&mut self, now: u64, trade: &Trade) {
        let Some(order) = &trade.order else { return };
        self.report_order(now, order);
        if exec_type(order) == "Trade" {
            self.push_private(now, &self.notice(order, "execution.fast", self.fast_execution_row(trade, order)));
        }
        let execution = self.notice(order, "execution", self.execution_row(trade, order, Via::Stream));
        match self.backend.quirk(2) {
            Some(0) => self.late.push((now + self.backend.random.u64(..3000), execution)),
            Some(_) => {
                // A cancel that raced the fill repeats the row.
                let mut twin = order.clone();
                twin.extra["cancelType"] = "CancelByUser".into();
                twin.extra["rejectReason"] = "EC_OrigClOrdIDDoesNotExist".into();
                let twin = self.notice(order, "order", self.order_row(&twin, Via::Stream));
                self.late.extend([(now, twin), (now, execution)]);
            }
            None => self.push_private(now, &execution),
        }
        if self.category(order.market) != "spot" {
            self.report_position(now, (order.owner, order.market, order.leg));
            self.attach(now, trade, order);
        }
        if self.category(order.market) == "option" {
            self.push_private(now, &self.notice(order, "greeks", self.greeks_row(order.owner, order.market)));
        }
        self.report_wallets(now);
    }
}
