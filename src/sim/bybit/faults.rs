//! The faults that a test can bring about on Bybit.

use rust_decimal::Decimal;
use serde_json::{Value, json};

use super::Bybit;
use super::market::product;
use super::sockets::Kind;
use crate::sim::faults::{FaultHooks, Forced, Outcome};
use crate::sim::floor::{Order, Trade};
use crate::sim::keys::Keys;

/// What Bybit shows of an order that has no options.
fn plain(order_type: &str, time_in_force: &str) -> Value {
    json!({
        "orderType": order_type, "timeInForce": time_in_force,
        "triggerPrice": "", "cancelType": "UNKNOWN", "rejectReason": "EC_NoError",
    })
}

impl FaultHooks for Bybit {
    fn set_market_closed(&mut self, _: u64, market: usize, closed: bool) {
        self.backend.floor.markets[market].closed = closed;
    }

    fn set_market_listed(&mut self, now: u64, market: usize, listed: bool) {
        self.backend.floor.markets[market].set_listed(now, listed);
        if listed {
            return;
        }
        let (category, suffix) = (self.category(market), format!(".{}", self.symbol(market)));
        for order in self.backend.floor.open_in(market) {
            self.end(now, order, if category == "spot" { "CancelByAdmin" } else { "CancelBySettle" }, "EC_NoError");
        }
        for socket in self.sockets.values_mut().filter(|socket| socket.kind == Kind::Public(category)) {
            socket.topics.retain(|topic| !topic.ends_with(&suffix));
        }
    }

    fn refuse_reads(&mut self, until: u64) {
        self.backend.reads_refused_until = until;
    }

    fn set_limit(&mut self, limit: Option<u64>) {
        self.lowered_rate = limit;
    }

    fn set_cap(&mut self, cap: usize) {
        self.cap = Some(cap);
    }

    fn restore_cap(&mut self) {
        self.cap = None;
    }

    fn force_fill(&mut self, now: u64, market: usize, qty: Decimal, cause: Forced) -> Option<Trade> {
        if product(self.category(market)) != 0 {
            return None;
        }
        let trade = self.backend.floor.force(now, market, qty, cause, plain("Market", "IOC"))?;
        self.report_trades(now, std::slice::from_ref(&trade));
        Some(trade)
    }

    fn place_foreign(&mut self, now: u64, market: usize, buy: bool, price: Decimal, qty: Decimal) -> u64 {
        let leg = match self.legs(0, market) {
            [long, _] if buy => *long,
            [_, short] => *short,
            _ => 0,
        };
        let order = Order { leg, extra: plain("Limit", "GTC"), ..Order::limit(market, "", buy, price, qty) };
        let id = self.backend.floor.add(now, order);
        self.enter_book(now, id);
        id
    }

    fn place_foreign_tpsl(&mut self, now: u64, market: usize, trigger: Decimal, qty: Decimal) -> Outcome<u64> {
        if self.category(market) == "option" {
            return Err("options have no TP/SL orders here");
        }
        let is_held = |leg: &u8| !self.backend.floor.holding(0, market, *leg).qty.is_zero();
        let leg = self.legs(0, market).iter().copied().find(is_held).unwrap_or(0);
        let order = self.tpsl(0, market, leg, trigger, Some(qty)).map_err(|(_, why)| why)?;
        Ok(self.arm(now, order))
    }

    fn fill_foreign(&mut self, now: u64, order: u64, qty: Decimal) {
        let trade = self.backend.floor.fill_resting(now, order, qty);
        self.report_trades(now, trade.as_slice());
    }

    fn cancel_foreign(&mut self, now: u64, order: u64) {
        if self.backend.floor.orders.get(&order).is_some_and(Order::is_open) {
            self.end(now, order, "CancelByUser", "EC_NoError");
        }
    }

    fn order_number(&self, venue_order_id: &str) -> Option<u64> {
        self.named(0, venue_order_id, "").map(|order| order.id)
    }

    fn set_region_blocked(&mut self, blocked: bool) -> Outcome {
        self.region_blocked = blocked;
        Ok(())
    }

    fn set_hedge_mode(&mut self, hedged: bool) -> Outcome {
        self.hedge_all(hedged)
    }

    fn keys(&mut self) -> &mut Keys {
        &mut self.backend.keys
    }
}
