//! The trading rules that every venue has, checked before an order spends quota.

pub(super) use crate::protocol::Rules;
use crate::protocol::{Decimal, Error, ErrorCode, Place, Side, to_step};

impl Rules {
    /// `limit` is the price that must be on a tick; `price` is the one that values the order.
    pub(super) fn check(&self, limit: Option<Decimal>, price: Option<Decimal>, qty: Decimal) -> Result<(), Error> {
        self.check_tick("price", limit)?;
        if let Some(lot) = self.lot.filter(|lot| is_off_step(qty, *lot)) {
            return Err(invalid(format!("qty {qty} is not a multiple of the lot size {lot}")));
        }
        within("qty", qty, self.min_qty, self.max_qty)?;
        match price.and_then(|price| price.checked_mul(qty)) {
            Some(value) => within("order value", value.normalize(), self.min_value, self.max_value),
            None => Ok(()),
        }
    }

    /// The prices beside its limit that an order may name.
    pub(super) fn check_stop_ticks(&self, order: &Place) -> Result<(), Error> {
        self.check_tick("trigger_price", order.trigger_price)?;
        self.check_tick("take_profit", order.take_profit)?;
        self.check_tick("stop_loss", order.stop_loss)?;
        self.check_tick("trailing_distance", order.trailing_distance)?;
        self.check_tick("activation_price", order.activation_price)
    }

    pub(crate) fn check_tick(&self, what: &str, price: Option<Decimal>) -> Result<(), Error> {
        match price.zip(self.tick).filter(|(price, tick)| is_off_step(*price, *tick)) {
            Some((price, tick)) => Err(invalid(format!("{what} {price} is not a multiple of the tick size {tick}"))),
            None => Ok(()),
        }
    }
}

pub(super) fn is_off_step(value: Decimal, step: Decimal) -> bool {
    value.checked_rem(step).is_some_and(|rest| !rest.is_zero())
}

/// The limit that keeps a market order within its `max_slippage`, on a tick. `None` if it has no such bound.
pub(super) fn slippage_limit(order: &Place, tick: Option<Decimal>) -> Option<Decimal> {
    let (price, share, buy) = (order.price?, order.max_slippage?, order.side == Side::Buy);
    let worst = price * (Decimal::ONE + if buy { share } else { -share });
    Some(to_step(worst, tick, !buy).max(tick.unwrap_or_default()))
}

pub(super) fn within(what: &str, value: Decimal, min: Option<Decimal>, max: Option<Decimal>) -> Result<(), Error> {
    match (min, max) {
        (Some(min), _) if value < min => Err(invalid(format!("{what} {value} is under the minimum {min}"))),
        (_, Some(max)) if value > max => Err(invalid(format!("{what} {value} is over the maximum {max}"))),
        _ => Ok(()),
    }
}

pub(super) fn invalid(message: String) -> Error {
    Error::new(ErrorCode::InvalidOrder, message)
}
