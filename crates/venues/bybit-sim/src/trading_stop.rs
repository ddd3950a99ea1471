//! `POST /v5/position/trading-stop`, and the orders that it keeps at the size of a position.

use ordergate_sim::exchange::{decimal, text, with};
use ordergate_sim::floor::Order;
use rust_decimal::Decimal;
use serde_json::{Value, json};

use super::attached::KINDS;
use super::market::{product, unlisted};
use super::stops::{is_full_tpsl, reference};
use super::{BAD_PARAMS, Bybit, Refusal};

/// An owner, a market and a `positionIdx`.
pub(super) type Position = (usize, usize, u8);

/// What a request does to a take-profit or a stop-loss.
enum Change {
    Add(Order),
    /// The order keeps its id.
    Modify(Order),
    Remove(u64),
}

fn on_step(value: &Value, step: Decimal) -> Result<Decimal, Refusal> {
    decimal(value).filter(|number| *number >= Decimal::ZERO && (*number % step).is_zero()).ok_or(BAD_PARAMS)
}

impl Bybit {
    /// A refused request changes nothing.
    pub(super) fn trading_stop(&mut self, now: u64, owner: usize, body: &Value) -> Result<Value, Refusal> {
        let category = text(&body["category"]);
        if product(&category) != 0 {
            return Err(BAD_PARAMS);
        }
        let market = self.find(&category, &text(&body["symbol"])).ok_or(unlisted(&category))?;
        let leg = self.leg(owner, market, body)?;
        let position = (owner, market, leg);
        if self.backend.floor.holding(owner, market, leg).qty.is_zero() {
            return Err((10001, "can not set tp/sl/ts for zero position"));
        }
        let mut changes = Vec::new();
        for (kind, size) in KINDS.into_iter().zip(["tpSize", "slSize"]) {
            changes.extend(self.change(position, body, kind, size)?);
        }
        if let [Change::Add(first), Change::Add(second)] = &changes[..]
            && first.size != second.size
        {
            return Err((10001, "tpSize and slSize must be equal"));
        }
        let trails_anew = !text(&body["trailingStop"]).is_empty() && self.set_trailing(now, position, body)?;
        if changes.is_empty() && !trails_anew {
            return Err((34040, "not modified"));
        }
        self.apply(now, changes);
        self.report_position(now, position);
        Ok(json!({}))
    }

    fn change(
        &self,
        (owner, market, leg): Position,
        body: &Value,
        [price, by, kind]: [&str; 3],
        size: &str,
    ) -> Result<Option<Change>, Refusal> {
        if text(&body[price]).is_empty() {
            return Ok(None);
        }
        let steps = &self.backend.floor.markets[market];
        let partial = body["tpslMode"] == "Partial";
        let old = if partial { None } else { self.full_tpsl(owner, market, leg, kind) };
        let trigger = on_step(&body[price], steps.tick)?;
        if trigger.is_zero() {
            return Ok(old.map(|old| Change::Remove(old.id)));
        }
        let qty = partial.then(|| on_step(&body[size], steps.lot)).transpose()?;
        let new = self.tpsl(owner, market, leg, trigger, qty)?;
        if new.size.is_zero() {
            return Err(BAD_PARAMS);
        }
        // A price on the wrong side of the market would make the other kind of order.
        if trigger == steps.mid || !text(&new.extra["stopOrderType"]).ends_with(kind) {
            return Err((10001, "TakeProfit or StopLoss is on the wrong side of base_price"));
        }
        let terms = json!({"triggerPrice": trigger, "triggerBy": reference(&body[by])?, "closeOnTrigger": true});
        let Some(old) = old else { return Ok(Some(Change::Add(Order { extra: with(new.extra, terms), ..new }))) };
        let extra = with(old.extra.clone(), terms);
        let reference_of = |extra: &Value| extra["triggerBy"].as_str().unwrap_or("LastPrice").to_owned();
        let is_same =
            decimal(&old.extra["triggerPrice"]) == Some(trigger) && reference_of(&extra) == reference_of(&old.extra);
        Ok((!is_same).then(|| Change::Modify(Order { extra, ..old.clone() })))
    }

    /// Two that are set together are bound to each other. A change of one alone parts them.
    fn apply(&mut self, now: u64, changes: Vec<Change>) {
        let mut set = Vec::new();
        for change in changes {
            match change {
                Change::Add(order) => set.push(self.arm(now, order)),
                Change::Modify(order) => {
                    let id = order.id;
                    self.rewrite(now, order);
                    self.unbind(id);
                    set.push(id);
                }
                Change::Remove(id) => self.end(now, id, "CancelByUser", "EC_NoError"),
            }
        }
        self.bind(&set);
    }

    /// Gives a waiting order new terms.
    pub(super) fn rewrite(&mut self, now: u64, order: Order) {
        let order = Order { updated: now, ..order };
        self.report_order(now, &order);
        self.backend.floor.orders.insert(order.id, order);
    }

    /// Brings each full take-profit and stop-loss to the size of its position.
    pub(super) fn follow_positions(&mut self, now: u64) {
        let floor = &self.backend.floor;
        let resized = |order: &Order| {
            let size = floor.holding(order.owner, order.market, order.leg).qty.abs();
            (size != order.size && order.extra["triggered"] != true).then(|| Order { size, ..order.clone() })
        };
        let full = floor.open().filter(|order| is_full_tpsl(order));
        for order in full.filter_map(resized).collect::<Vec<_>>() {
            self.rewrite(now, order);
        }
    }
}
