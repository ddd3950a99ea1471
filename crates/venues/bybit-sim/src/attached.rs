//! The take-profit and stop-loss that a futures order can bring with it.

use ordergate_sim::exchange::{decimal, with};
use ordergate_sim::floor::{Order, Trade};
use rust_decimal::Decimal;
use serde_json::{Value, json};

use super::market::product;
use super::stops::reference;
use super::{BAD_PARAMS, Bybit, Refusal};

/// The member with the price, the one with its reference price, and the `stopOrderType` in full mode.
pub(super) const KINDS: [[&str; 3]; 2] =
    [["takeProfit", "tpTriggerBy", "TakeProfit"], ["stopLoss", "slTriggerBy", "StopLoss"]];

impl Bybit {
    /// Notes them on a new or an amended order, where zero removes one. Each must be on its own side of the price at which the order enters.
    pub(super) fn read_attached(&self, order: &mut Order, item: &Value) -> Result<(), Refusal> {
        let market = &self.backend.floor.markets[order.market];
        let limit = (order.extra["orderType"] == "Limit").then_some(order.price);
        let entry = limit.or(decimal(&order.extra["triggerPrice"])).unwrap_or(market.mid);
        let is_future = product(self.category(order.market)) == 0;
        let kinds = if is_future { &KINDS[..] } else { &[] };
        for &[key, by, kind] in kinds {
            let Some(price) = decimal(&item[key]) else { continue };
            if price.is_zero() {
                if decimal(&order.extra[key]).is_some() {
                    (order.extra[key], order.extra[by]) = (Value::Null, Value::Null);
                }
                continue;
            }
            let is_above = (kind == "TakeProfit") == order.buy;
            if order.reduce_only || price < Decimal::ZERO || !(price % market.tick).is_zero() {
                return Err(BAD_PARAMS);
            }
            if price == entry || (price > entry) != is_above {
                return Err((10001, "TakeProfit or StopLoss is on the wrong side of base_price"));
            }
            let terms = json!({key: price, by: reference(&item[by])?, "tpslMode": item["tpslMode"].as_str()});
            order.extra = with(order.extra.take(), terms);
            if order.extra["tpslMode"] != "Partial" {
                order.extra["tpslMode"] = "Full".into();
            }
        }
        Ok(())
    }

    /// In partial mode each fill gets a pair of its own. In full mode the position's pair gets the new terms.
    pub(super) fn attach(&mut self, now: u64, trade: &Trade, parent: &Order) {
        let opened = trade.qty - trade.closed;
        let is_partial = parent.extra["tpslMode"] == "Partial";
        let mut pair = Vec::new();
        let kinds = if opened.is_zero() { &[][..] } else { &KINDS };
        for &[key, by, kind] in kinds {
            let Some(price) = decimal(&parent.extra[key]) else { continue };
            let Ok(order) = self.tpsl(parent.owner, parent.market, parent.leg, price, is_partial.then_some(opened))
            else {
                continue;
            };
            // The market may have passed the price already, which changes neither its kind nor its direction.
            let more = json!({
                "stopOrderType": if is_partial { format!("Partial{kind}") } else { kind.to_owned() },
                "triggerDirection": if (kind == "TakeProfit") == parent.buy { 1 } else { 2 },
                "triggerBy": parent.extra[by], "parent": parent.client_id, "closeOnTrigger": true,
            });
            let order = Order { extra: with(order.extra, more), ..order };
            let replaced =
                if is_partial { None } else { self.full_tpsl(parent.owner, parent.market, parent.leg, kind) };
            match replaced {
                Some(&Order { id, created, state, .. }) => {
                    self.unbind(id);
                    self.rewrite(now, Order { id, created, state, ..order });
                    pair.push(id);
                }
                None => pair.push(self.arm(now, order)),
            }
        }
        self.bind(&pair);
        if !is_partial && !pair.is_empty() {
            self.report_position(now, (parent.owner, parent.market, parent.leg));
        }
    }

    /// Makes a pair of them, if there are two.
    pub(super) fn bind(&mut self, orders: &[u64]) {
        if let [first, second] = *orders {
            for (id, other) in [(first, second), (second, first)] {
                self.backend.floor.orders.entry(id).and_modify(|order| order.extra["pair"] = other.into());
            }
        }
    }

    pub(super) fn unbind(&mut self, id: u64) {
        let other = self.backend.floor.orders[&id].extra["pair"].as_u64();
        for id in other.into_iter().chain([id]) {
            self.backend.floor.orders.entry(id).and_modify(|order| order.extra["pair"] = Value::Null);
        }
    }

    /// The two of a pair are bound, so that one's trigger or cancel ends the other.
    pub(super) fn end_pair(&mut self, now: u64, order: &Order, cancel_type: &str) {
        let other = order.extra["pair"].as_u64();
        if let Some(id) = other.filter(|id| self.backend.floor.orders.get(id).is_some_and(Order::is_open)) {
            self.end(now, id, cancel_type, "EC_NoError");
        }
    }
}
