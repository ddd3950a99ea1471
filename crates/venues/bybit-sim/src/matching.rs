//! What becomes of an order as it reaches the book, and of the account's own orders that it meets there.

use ordergate_sim::floor::{Order, State};
use rust_decimal::Decimal;

use super::Bybit;
use super::orders::order_id;

/// Only the taker's `smpType` counts.
fn prevention(order: &Order) -> &str {
    order.extra["smpType"].as_str().unwrap_or("None")
}

impl Bybit {
    pub(super) fn enter_book(&mut self, now: u64, id: u64) {
        let order = self.backend.floor.set(now, id, State::Active);
        if order.post_only {
            let meets_own = self.backend.floor.meets_own(&order);
            if meets_own {
                self.backend.count(now, "self_trades_prevented");
            }
            if meets_own || self.backend.floor.would_take(&order) {
                return self.end(now, id, "UNKNOWN", "EC_PostOnlyWillTakeLiquidity");
            }
        }
        if order.extra["timeInForce"] == "FOK" && !self.fills_whole(&order) {
            return self.end(now, id, "UNKNOWN", "EC_CancelForNoFullFill");
        }
        self.take(now, &order);
        let after = &self.backend.floor.orders[&id];
        if !after.is_open() {
            return;
        }
        if !order.rests {
            self.end(now, id, "UNKNOWN", "EC_NoImmediateQtyToFill");
        } else if after.filled == order.filled {
            // An order that trades at once never shows as new.
            self.report_order(now, &order);
        }
    }

    fn fills_whole(&self, order: &Order) -> bool {
        let floor = &self.backend.floor;
        let outside = floor.available(order);
        match prevention(order) {
            "None" => {
                let own: Decimal = floor.own_in_reach(order).iter().map(|id| floor.fillable(&floor.orders[id])).sum();
                outside + own >= order.size
            }
            "CancelMaker" => outside >= order.size,
            _ => outside >= order.size && !floor.meets_own(order),
        }
    }

    fn take(&mut self, now: u64, order: &Order) {
        let mut walk = self.backend.floor.walk(order.id);
        loop {
            let (trades, met) = self.backend.floor.advance(now, &mut walk);
            self.report_trades(now, &trades);
            let Some(maker) = met else { return };
            self.meet(now, maker, order);
        }
    }

    fn meet(&mut self, now: u64, maker: u64, taker: &Order) {
        let prevention = prevention(taker);
        if prevention == "None" {
            self.backend.count(now, "self_trades");
            let (made, taken) = self.backend.floor.cross(now, maker, taker.id);
            // The two fills are one public trade.
            self.report_fill(now, &made);
            return self.report_trades(now, &[taken]);
        }
        self.backend.count(now, "self_trades_prevented");
        if prevention != "CancelTaker" {
            self.end_by_smp(now, maker, taker.id);
        }
        if prevention != "CancelMaker" {
            self.end_by_smp(now, taker.id, maker);
        }
    }

    fn end_by_smp(&mut self, now: u64, id: u64, other: u64) {
        self.backend.floor.orders.entry(id).and_modify(|order| order.extra["smpOrderId"] = order_id(other).into());
        self.end(now, id, "CancelBySmp", "EC_NoError");
    }
}
