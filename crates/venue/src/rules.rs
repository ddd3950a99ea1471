//! The trading rules that every venue has, checked before an order spends quota.

pub use ordergate_protocol::{Decimal, Error, ErrorCode, Place, Side, to_step};
use serde::{Deserialize, Serialize};

use super::Item;

/// The trading rules that every venue has. A bound that is `None` is left to the venue.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Rules {
    pub tick: Option<Decimal>,
    pub lot: Option<Decimal>,
    pub min_qty: Option<Decimal>,
    pub max_qty: Option<Decimal>,
    pub min_value: Option<Decimal>,
    pub max_value: Option<Decimal>,
}

impl Rules {
    /// `limit` is the price that must be on a tick; `price` is the one that values the order.
    pub fn check(&self, limit: Option<Decimal>, price: Option<Decimal>, qty: Decimal) -> Result<(), Error> {
        self.check_tick("price", limit)?;
        self.check_lot(qty)?;
        within("qty", qty, self.min_qty, self.max_qty)?;
        self.check_value(price, qty)
    }

    pub fn check_lot(&self, qty: Decimal) -> Result<(), Error> {
        match self.lot.filter(|lot| is_off_step(qty, *lot)) {
            Some(lot) => Err(invalid(format!("qty {qty} is not a multiple of the lot size {lot}"))),
            None => Ok(()),
        }
    }

    pub fn check_value(&self, price: Option<Decimal>, qty: Decimal) -> Result<(), Error> {
        match price.and_then(|price| price.checked_mul(qty)) {
            Some(value) => within("order value", value.normalize(), self.min_value, self.max_value),
            None => Ok(()),
        }
    }

    /// The prices beside its limit that an order may name.
    pub fn check_stop_ticks(&self, order: &Place) -> Result<(), Error> {
        self.check_tick("trigger_price", order.trigger_price)?;
        self.check_tick("take_profit", order.take_profit)?;
        self.check_tick("stop_loss", order.stop_loss)?;
        self.check_tick("trailing_distance", order.trailing_distance)?;
        self.check_tick("activation_price", order.activation_price)
    }

    pub fn check_tick(&self, what: &str, price: Option<Decimal>) -> Result<(), Error> {
        match price.zip(self.tick).filter(|(price, tick)| is_off_step(*price, *tick)) {
            Some((price, tick)) => Err(invalid(format!("{what} {price} is not a multiple of the tick size {tick}"))),
            None => Ok(()),
        }
    }
}

pub fn is_off_step(value: Decimal, step: Decimal) -> bool {
    value.checked_rem(step).is_some_and(|rest| !rest.is_zero())
}

/// The limit that keeps a market order within its `max_slippage` and its collar, on a tick. `None` if it has neither.
pub fn market_limit(item: &Item<'_>, tick: Option<Decimal>) -> Option<Decimal> {
    let order = item.order;
    let buy = item.order.side == Side::Buy;
    let slipped = order.price.zip(order.max_slippage).map(|(price, share)| slipped(price, order.side, share));
    let limits = slipped.into_iter().chain(item.collar.map(|collar| collar.limit));
    let tightest = if buy { limits.min()? } else { limits.max()? };
    // Rounding must not loosen it, so a buy's goes down and a sell's up. No price is below one tick.
    let on_tick = to_step(tightest, tick, !buy);
    Some(on_tick.max(tick.unwrap_or_default()))
}

/// The price after it has slipped by this fraction.
pub fn slipped(price: Decimal, side: Side, share: Decimal) -> Decimal {
    price * (Decimal::ONE + if side == Side::Buy { share } else { -share })
}

pub fn within(what: &str, value: Decimal, min: Option<Decimal>, max: Option<Decimal>) -> Result<(), Error> {
    match (min, max) {
        (Some(min), _) if value < min => Err(invalid(format!("{what} {value} is under the minimum {min}"))),
        (_, Some(max)) if value > max => Err(invalid(format!("{what} {value} is over the maximum {max}"))),
        _ => Ok(()),
    }
}

pub fn invalid(message: String) -> Error {
    Error::new(ErrorCode::InvalidOrder, message)
}
