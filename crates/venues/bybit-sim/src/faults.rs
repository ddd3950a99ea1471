//! The faults that a test can bring about on Bybit.

use std::collections::BTreeSet;

use ordergate_sim::faults::{FaultHooks, Forced, Outcome, check_by_hand};
use ordergate_sim::floor::{Order, Trade};
use ordergate_sim::keys::Keys;
use rust_decimal::Decimal;
use serde_json::{Value, json};

use super::Bybit;
use super::market::product;
use super::sockets::Kind;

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
        let category = self.category(market);
        let suffix = format!(".{}", self.symbol(market));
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
        if product(self.category(market)) != 0 || matches!(cause, Forced::Delivery | Forced::Settlement) {
            return None;
        }
        let trade = self.backend.floor.force(now, market, qty, cause, plain("Market", "IOC"))?;
        self.report_trades(now, std::slice::from_ref(&trade));
        Some(trade)
    }

    fn expire_market(&mut self, now: u64, market: usize) -> Outcome {
        let cause = match self.category(market) {
            "spot" => return Err("a spot pair does not expire"),
            "inverse" => Forced::Settlement,
            _ => Forced::Delivery,
        };
        let held = self.backend.floor.held().filter(|(_, of)| *of == market);
        let owners: BTreeSet<_> = held.map(|(owner, _)| owner).collect();
        let price = self.backend.floor.markets[market].mid.normalize();
        for (owner, leg) in owners.into_iter().flat_map(|owner| [0, 1, 2].map(|leg| (owner, leg))) {
            let position = self.backend.floor.holding(owner, market, leg).qty;
            if position.is_zero() {
                continue;
            }
            let buy = position < Decimal::ZERO;
            let qty = position.abs();
            let close =
                Order { owner, leg, extra: plain("Market", "IOC"), ..Order::limit(market, "", buy, price, qty) };
            let id =
                self.backend.floor.add(now, Order { rests: false, reduce_only: true, forced: Some(cause), ..close });
            // It is no public trade.
            let trade = self.backend.floor.fill(now, id, price, qty, buy);
            self.report_fill(now, &trade);
        }
        self.set_market_listed(now, market, false);
        Ok(())
    }

    fn trade_by_hand(&mut self, now: u64, market: usize, buy: bool, qty: Decimal, position_index: u8) -> Outcome<u64> {
        check_by_hand(&self.backend.floor.markets[market], qty, position_index, self.legs(0, market))?;
        let (highest, lowest) = self.band(now, market);
        let mut order = Order {
            leg: position_index,
            rests: false,
            // In hedge mode an order against its leg can only close it.
            reduce_only: position_index == if buy { 2 } else { 1 },
            extra: plain("Market", "IOC"),
            ..Order::limit(market, "", buy, if buy { highest } else { lowest }, qty)
        };
        if self.category(market) == "spot" {
            order.extra["marketUnit"] = "baseCoin".into();
        }
        if self.backend.floor.fillable(&order).is_zero() {
            return Err("that side has no position to close");
        }
        self.check_funds(&order, None).map_err(|_| "the account cannot pay for it")?;
        let id = self.backend.floor.add(now, order);
        self.enter_book(now, id);
        Ok(id)
    }

    fn set_balance(&mut self, now: u64, asset: &str, amount: Decimal) -> Outcome {
        self.transfer(now, asset, amount)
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
