//! A position's trailing stop, which follows the best price since it was set or activated.

use ordergate_sim::exchange::{decimal, text, with};
use ordergate_sim::floor::Order;
use rust_decimal::Decimal;
use serde_json::{Value, json};

use super::stops::waits_as;
use super::trading_stop::Position;
use super::{BAD_PARAMS, Bybit, Refusal};

impl Bybit {
    /// The `trailingStop` of `POST /v5/position/trading-stop`. It replaces the position's last, and zero removes that.
    /// Returns whether anything has changed.
    pub(super) fn set_trailing(
        &mut self,
        now: u64,
        (owner, market, leg): Position,
        body: &Value,
    ) -> Result<bool, Refusal> {
        let tick = self.backend.floor.markets[market].tick;
        let mid = self.backend.floor.markets[market].mid;
        let on_tick = |value| {
            decimal(value).filter(|price| *price >= Decimal::ZERO && (*price % tick).is_zero()).ok_or(BAD_PARAMS)
        };
        let distance = on_tick(&body["trailingStop"])?;
        let active = (!text(&body["activePrice"]).is_empty()).then(|| on_tick(&body["activePrice"])).transpose()?;
        let order = self.tpsl(owner, market, leg, mid, None)?;
        if active.is_some_and(|price| if order.buy { price >= mid } else { price <= mid }) {
            return Err((10001, "the trailing stop's activePrice has been reached already"));
        }
        let old = self.full_tpsl(owner, market, leg, "TrailingStop");
        let old_terms = old.map(|old| (decimal(&old.extra["distance"]), decimal(&old.extra["triggerPrice"])));
        if old_terms == (!distance.is_zero()).then_some((Some(distance), active)) {
            return Ok(false);
        }
        if let Some(old) = old.map(|old| old.id) {
            self.end(now, old, "CancelByUser", "EC_NoError");
        }
        if !distance.is_zero() {
            let more = json!({
                "stopOrderType": "TrailingStop", "triggerPrice": active.map_or(String::new(), |price| price.to_string()),
                "triggerDirection": if order.buy { 1 } else { 2 }, "distance": distance, "closeOnTrigger": true,
                "best": active.is_none().then_some(mid),
            });
            self.backend.count(now, "accepted");
            self.arm(now, Order { extra: with(order.extra, more), ..order });
        }
        Ok(true)
    }

    /// Moves each with its market, and fires those that the price has come back to.
    pub(super) fn trail(&mut self, now: u64) {
        let floor = &self.backend.floor;
        let trailing =
            floor.open().filter(|order| waits_as(order) == "TrailingStop" && floor.markets[order.market].trades());
        for mut order in trailing.cloned().collect::<Vec<_>>() {
            let floor = &mut self.backend.floor;
            let mid = floor.markets[order.market].mid;
            // How far the price has moved in the position's favour.
            let gain = |from: Decimal| if order.buy { from - mid } else { mid - from };
            let best = decimal(&order.extra["best"]);
            let distance = decimal(&order.extra["distance"]).unwrap_or_default();
            let fires = best.is_some_and(|best| gain(best) <= -distance);
            if best.or(decimal(&order.extra["triggerPrice"])).is_some_and(|from| gain(from) >= Decimal::ZERO) {
                order.extra["best"] = json!(mid);
            }
            floor.orders.insert(order.id, order.clone());
            if fires {
                self.fire(now, order.id);
            }
        }
    }
}
