//! The faults that a test can bring about on Rails.

use ordergate_sim::faults::{FaultHooks, Forced, Outcome, check_by_hand};
use ordergate_sim::floor::{Order, State, Trade};
use ordergate_sim::keys::Keys;
use rust_decimal::Decimal;
use serde_json::Value;

use super::frames::parse_order_id;
use super::{POOL_FACTORS, Rails};

impl FaultHooks for Rails {
    fn set_market_closed(&mut self, now: u64, market: usize, closed: bool) {
        self.backend.floor.markets[market].closed = closed;
        if closed {
            self.cut_all(now, |socket| socket.market == Some(market));
        }
    }

    fn set_market_listed(&mut self, now: u64, market: usize, listed: bool) {
        self.backend.floor.markets[market].set_listed(now, listed);
        if listed {
            return;
        }
        for order in self.backend.floor.open_in(market) {
            self.cancel_foreign(now, order);
        }
        self.cut_all(now, |socket| socket.market == Some(market));
    }

    fn refuse_reads(&mut self, until: u64) {
        self.backend.reads_refused_until = until;
    }

    fn set_limit(&mut self, limit: Option<u64>) {
        for (pool, factor) in self.pools.iter_mut().zip(POOL_FACTORS) {
            pool.limit = limit.unwrap_or(self.usual_limit) * factor;
        }
    }

    fn lower_limit(&mut self, _: u64) -> bool {
        false
    }

    fn set_cap(&mut self, cap: usize) {
        self.cap = cap;
    }

    fn restore_cap(&mut self) {
        self.cap = self.usual_cap;
    }

    fn force_fill(&mut self, now: u64, market: usize, qty: Decimal, cause: Forced) -> Option<Trade> {
        if !matches!(cause, Forced::Liquidation | Forced::Stop) {
            return None;
        }
        let trade = self.backend.floor.force(now, market, qty, cause, Value::Null)?;
        self.report_trades(std::slice::from_ref(&trade));
        Some(trade)
    }

    fn place_foreign(&mut self, now: u64, market: usize, buy: bool, price: Decimal, qty: Decimal) -> u64 {
        let id = self.backend.floor.add(now, Order::limit(market, "", buy, price, qty));
        self.activate(now, id, true);
        id
    }

    fn trade_by_hand(&mut self, now: u64, market: usize, buy: bool, qty: Decimal, position_index: u8) -> Outcome<u64> {
        check_by_hand(&self.backend.floor.markets[market], qty, position_index, &[0])?;
        let price = self.backend.floor.markets[market].rung(!buy, 1);
        // The default slippage is 2%.
        let reach = price * Decimal::new(if buy { 102 } else { 98 }, 2);
        let order = Order { rests: false, reach: Some(reach), ..Order::limit(market, "", buy, price, qty) };
        self.check_self_trade(now, &order, "PRP-0107").map_err(|_| "it would trade with the account's own order")?;
        let id = self.backend.floor.add(now, order);
        self.activate(now, id, true);
        Ok(id)
    }

    fn fill_foreign(&mut self, now: u64, order: u64, qty: Decimal) {
        let trade = self.backend.floor.fill_resting(now, order, qty);
        self.report_trades(trade.as_slice());
    }

    fn cancel_foreign(&mut self, now: u64, order: u64) {
        if self.backend.floor.orders.get(&order).is_some_and(Order::is_open) {
            let order = self.backend.floor.set(now, order, State::Cancelled);
            self.tell("cancelOrder", "", "order cancelled", &order);
        }
    }

    fn order_number(&self, venue_order_id: &str) -> Option<u64> {
        parse_order_id(venue_order_id)
    }

    fn keys(&mut self) -> &mut Keys {
        &mut self.backend.keys
    }
}
