//! A venue's quota on buying. Only the engine knows the buys that the venue has yet to report, so it does the sum.

use ordergate_protocol::{Decimal, Error, ErrorCode, Side};
use ordergate_venue::MarketId;

use super::Account;
use crate::orders::{OrderKey, Terms};

impl Account {
    /// `amended` is the order that the terms are for, unless they are a new order's.
    pub(super) fn check_buy_quota(
        &self,
        market: MarketId,
        side: Side,
        terms: Terms,
        amended: Option<OrderKey>,
    ) -> Result<(), Error> {
        let Some(quota) = self.venue.buy_quota(market).filter(|_| side == Side::Buy) else { return Ok(()) };
        let value = |terms: Terms, filled: Decimal| {
            let price = terms.price.or(quota.last).unwrap_or_default();
            price.saturating_mul((terms.qty - filled).max(Decimal::ZERO))
        };
        let buys = self
            .orders
            .select(None, |order| order.market() == market && order.place().side == Side::Buy && !order.is_final());
        let mut room = quota.room;
        for order in buys.into_iter().filter(|key| Some(*key) != amended).map(|key| &self.orders[key]) {
            room = room.saturating_sub(value(order.worst_terms(), order.filled()));
        }
        let room = room.max(Decimal::ZERO).normalize();
        let wanted = value(terms, amended.map_or(Decimal::ZERO, |key| self.orders[key].filled())).normalize();
        if wanted > room {
            let message =
                format!("order value {wanted} is over the {room} that is left of the venue's quota for buying");
            return Err(Error::new(ErrorCode::InvalidOrder, message));
        }
        Ok(())
    }
}
