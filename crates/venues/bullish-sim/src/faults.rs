//! The faults that a test can bring about on Bullish.

use ordergate_sim::faults::{FaultHooks, Forced, Outcome, check_by_hand};
use ordergate_sim::floor::{Order, State, Trade};
use ordergate_sim::keys::Keys;
use rust_decimal::Decimal;
use serde_json::json;

use super::Bullish;
use super::commands::SELF_CROSS;
use super::queries::{is_perpetual, parse_order_id};

impl FaultHooks for Bullish {
    fn set_market_closed(&mut self, _: u64, market: usize, closed: bool) {
        self.backend.floor.markets[market].closed = closed;
    }

    fn set_market_listed(&mut self, now: u64, market: usize, listed: bool) {
        self.backend.floor.markets[market].set_listed(now, listed);
        if listed {
            return;
        }
        for order in self.backend.floor.open_in(market) {
            self.end(now, order, State::Cancelled, 3020);
        }
        let suffix = format!(" {}", self.backend.floor.markets[market].name);
        for socket in self.sockets.values_mut() {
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
        if cause != Forced::Liquidation || !is_perpetual(&self.backend.floor.markets[market]) {
            return None;
        }
        let trade =
            self.backend.floor.force(now, market, qty, cause, json!({"type": "MARKET", "timeInForce": "IOC"}))?;
        self.report_trades(now, std::slice::from_ref(&trade));
        Some(trade)
    }

    fn place_foreign(&mut self, now: u64, market: usize, buy: bool, price: Decimal, qty: Decimal) -> u64 {
        let extra = json!({"type": "LIMIT", "timeInForce": "GTC", "code": 6014});
        let id = self.backend.floor.add(now, Order { extra, ..Order::limit(market, "", buy, price, qty) });
        self.enter_book(now, id, SELF_CROSS);
        id
    }

    fn trade_by_hand(&mut self, now: u64, market: usize, buy: bool, qty: Decimal, position_index: u8) -> Outcome<u64> {
        check_by_hand(&self.backend.floor.markets[market], qty, position_index, &[0])?;
        let extra = json!({"type": "MARKET", "timeInForce": "IOC", "code": 6014});
        let order = Order { reach: None, rests: false, extra, ..Order::limit(market, "", buy, Decimal::ZERO, qty) };
        if self.lacks_funds(&order, None) {
            return Err("the account cannot pay for it");
        }
        let id = self.backend.floor.add(now, order);
        self.enter_book(now, id, SELF_CROSS);
        Ok(id)
    }

    fn set_balance(&mut self, now: u64, asset: &str, amount: Decimal) -> Outcome {
        self.transfer(now, asset, amount)
    }

    fn fill_foreign(&mut self, now: u64, order: u64, qty: Decimal) {
        let trade = self.backend.floor.fill_resting(now, order, qty);
        self.report_trades(now, trade.as_slice());
    }

    fn cancel_foreign(&mut self, now: u64, order: u64) {
        if self.backend.floor.orders.get(&order).is_some_and(Order::is_open) {
            self.end(now, order, State::Cancelled, 6005);
        }
    }

    fn order_number(&self, venue_order_id: &str) -> Option<u64> {
        parse_order_id(venue_order_id)
    }

    fn set_region_blocked(&mut self, blocked: bool) -> Outcome {
        self.region_blocked = blocked;
        Ok(())
    }

    fn keys(&mut self) -> &mut Keys {
        &mut self.backend.keys
    }

    fn set_key_expired(&mut self, _: bool) -> Outcome {
        Err("Bullish documents no expiry of keys; revoke the key instead")
    }
}
