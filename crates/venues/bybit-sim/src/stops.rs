//! Orders that wait for a trigger price, and the caps on each kind of order.

use ordergate_sim::exchange::decimal;
use ordergate_sim::floor::{Order, State};
use rust_decimal::Decimal;
use serde_json::{Value, json};

use super::{BAD_PARAMS, Bybit, Refusal};

const FUTURES_CONDITIONAL_CAP: usize = 10;
const FUTURES_TPSL_CAP: usize = 20;
/// For conditional orders, and again for TP/SL orders.
const SPOT_STOP_CAP: usize = 30;

/// The `stopOrderType` of an order that still waits. One that has triggered is an ordinary order, and has none.
pub(super) fn waits_as(order: &Order) -> &str {
    if order.state != State::Untriggered {
        return "";
    }
    order.extra["stopOrderType"].as_str().unwrap_or_default()
}

/// The `orderFilter` that selects the order.
pub(super) fn order_filter(order: &Order) -> &'static str {
    filter_of(waits_as(order))
}

/// The `orderFilter` that selects an order that has ended, by the kind that it was placed as.
pub(super) fn ended_filter(order: &Order) -> &'static str {
    filter_of(order.extra["stopOrderType"].as_str().unwrap_or_default())
}

fn filter_of(stop_order_type: &str) -> &'static str {
    match stop_order_type {
        "" => "Order",
        "tpslOrder" => "tpslOrder",
        _ => "StopOrder",
    }
}

/// Whether it is for the whole of its position, and so shows in that one's row.
pub(super) fn is_full_tpsl(order: &Order) -> bool {
    matches!(waits_as(order), "TakeProfit" | "StopLoss" | "TrailingStop")
}

pub(super) fn is_position_tpsl(order: &Order) -> bool {
    is_full_tpsl(order) || matches!(waits_as(order), "PartialTakeProfit" | "PartialStopLoss")
}

/// A `triggerBy`, if there is one. The three prices are the same here.
pub(super) fn reference(value: &Value) -> Result<Option<&str>, Refusal> {
    match value.as_str() {
        word @ (None | Some("LastPrice" | "MarkPrice" | "IndexPrice")) => Ok(word),
        _ => Err(BAD_PARAMS),
    }
}

impl Bybit {
    /// `kind` is the new order's `stopOrderType`.
    pub(super) fn check_caps(&self, order: &Order, kind: &str) -> Result<(), Refusal> {
        let category = self.category(order.market);
        let own = || self.backend.floor.open().filter(|other| other.owner == order.owner);
        let in_market = || own().filter(|other| other.market == order.market);
        let alike = || in_market().filter(|other| waits_as(other) == kind).count();
        let cap = self.cap.or(self.options.open_orders).unwrap_or(if category == "option" { 50 } else { 500 });
        let (full, refusal) = match kind {
            _ if category == "spot" => {
                let all = own().filter(|other| self.category(other.market) == "spot").count();
                (all >= cap || (!kind.is_empty() && alike() >= SPOT_STOP_CAP), (170810, "Too many open orders."))
            }
            "" => (alike() >= cap, (110020, "Too many open orders.")),
            "Stop" => (alike() >= FUTURES_CONDITIONAL_CAP, (110009, "Too many stop orders.")),
            "PartialTakeProfit" | "PartialStopLoss" => {
                let partial = in_market().filter(|other| waits_as(other).starts_with("Partial")).count();
                (partial >= FUTURES_TPSL_CAP, (110061, "Too many TP/SL orders in partial mode."))
            }
            // A position has one full take-profit and one full stop-loss, and a new one replaces the old.
            _ => return Ok(()),
        };
        if full { Err(refusal) } else { Ok(()) }
    }

    /// Leaves a new order waiting for its trigger.
    pub(super) fn arm(&mut self, now: u64, order: Order) -> u64 {
        let id = self.backend.floor.add(now, order);
        let order = self.backend.floor.set(now, id, State::Untriggered);
        self.report_order(now, &order);
        id
    }

    /// A market order that waits for `trigger`. A spot one sells; a futures one closes its position.
    pub(super) fn tpsl(
        &self,
        owner: usize,
        market: usize,
        leg: u8,
        trigger: Decimal,
        qty: Option<Decimal>,
    ) -> Result<Order, Refusal> {
        let floor = &self.backend.floor;
        let held = floor.holding(owner, market, leg).qty;
        let spot = self.category(market) == "spot";
        if held.is_zero() && !spot {
            return Err((10001, "a TP/SL order needs a position"));
        }
        let buy = !spot && held < Decimal::ZERO;
        let rises = trigger > floor.markets[market].mid;
        let takes_profit = rises != buy;
        let kind = match (qty.is_some(), takes_profit) {
            _ if spot => "tpslOrder",
            (true, true) => "PartialTakeProfit",
            (true, false) => "PartialStopLoss",
            (false, true) => "TakeProfit",
            (false, false) => "StopLoss",
        };
        let extra = json!({
            "orderType": "Market", "timeInForce": "IOC", "stopOrderType": kind, "triggerPrice": trigger,
            "triggerDirection": if rises { 1 } else { 2 }, "tpslMode": if qty.is_some() { "Partial" } else { "Full" },
            "cancelType": "UNKNOWN", "rejectReason": "EC_NoError", "lastPrice": floor.markets[market].mid.normalize(),
        });
        let plain = Order::limit(market, "", buy, Decimal::ZERO, qty.unwrap_or(held.abs()));
        let order = Order { owner, leg, reach: None, rests: false, reduce_only: !spot, extra, ..plain };
        self.check_caps(&order, kind)?;
        Ok(order)
    }

    /// A position's full `TakeProfit` or `StopLoss`. One that the position has just outlived is none.
    pub(super) fn full_tpsl(&self, owner: usize, market: usize, leg: u8, kind: &str) -> Option<&Order> {
        let floor = &self.backend.floor;
        let mut open = floor.open().filter(|order| !floor.fillable(order).is_zero());
        open.find(|order| (order.owner, order.market, order.leg) == (owner, market, leg) && waits_as(order) == kind)
    }

    pub(super) fn fire_triggers(&mut self, now: u64) {
        let floor = &self.backend.floor;
        let reached = |order: &&Order| {
            let market = &floor.markets[order.market];
            if matches!(waits_as(order), "" | "TrailingStop") || !market.trades() {
                return false;
            }
            let trigger = decimal(&order.extra["triggerPrice"]).unwrap_or_default();
            if order.extra["triggerDirection"] == 1 { market.mid >= trigger } else { market.mid <= trigger }
        };
        for id in floor.open().filter(reached).map(|order| order.id).collect::<Vec<_>>() {
            self.fire(now, id);
        }
    }

    pub(super) fn fire(&mut self, now: u64, id: u64) {
        // An order that fired just before may have closed the position, and so ended this one.
        let Some(mut order) = self.backend.floor.orders.get(&id).filter(|order| order.is_open()).cloned() else {
            return;
        };
        let ((highest, lowest), floor) = (self.band(now, order.market), &mut self.backend.floor);
        if order.extra["closesAll"] == true {
            order.size = floor.holding(order.owner, order.market, order.leg).qty.abs().max(order.size);
        }
        // A market order is bound by the price band of the moment at which it goes to the book.
        if order.extra["orderType"] == "Market" {
            order.price = if order.buy { highest } else { lowest };
            order.reach = Some(order.price);
        }
        (order.extra["triggered"], order.updated) = (true.into(), now);
        floor.orders.insert(id, order.clone());
        self.report_order(now, &order);
        let is_profit = waits_as(&order).ends_with("TakeProfit");
        let cause = if is_profit { "CancelByOCOSlCanceledByTpTriggered" } else { "CancelByOCOTpCanceledBySlTriggered" };
        self.end_pair(now, &order, cause);
        if self.check_funds(&order, None).is_err() {
            self.backend.floor.orders.entry(id).and_modify(|order| order.extra["rejectReason"] = "EC_Others".into());
            let order = self.backend.floor.set(now, id, State::Rejected);
            return self.report_order(now, &order);
        }
        self.enter_book(now, id);
    }
}
