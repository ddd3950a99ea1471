//! A venue's quota on buying. Only the engine knows the buys that the venue has yet to report, so it does the sum.

use ordergate_protocol::{Decimal, Error, ErrorCode, Side};
use ordergate_venue::MarketId;

use crate::orders::{Order, OrderKey, Terms};
use crate::view::View;

/// `terms` are those of a buy. `amended` is the order that they are for, unless they are a new order's.
pub(super) fn check_buy_quota(
    view: &View<'_>,
    market: MarketId,
    terms: Terms,
    amended: Option<OrderKey>,
) -> Result<(), Error> {
    let Some(quota) = view.venue.buy_quota(market) else { return Ok(()) };
    let value_left = |terms: Terms, filled: Decimal| {
        let price = terms.price.or(quota.last).unwrap_or_default();
        price.saturating_mul((terms.qty - filled).max(Decimal::ZERO))
    };
    let is_open_buy = |order: &Order| order.market() == market && order.place().side == Side::Buy && !order.is_final();
    let mut room = quota.room;
    for key in view.orders.select(None, is_open_buy) {
        if Some(key) != amended {
            let order = &view.orders[key];
            room = room.saturating_sub(value_left(order.worst_terms(), order.filled()));
        }
    }
    let room = room.max(Decimal::ZERO).normalize();
    let filled = amended.map_or(Decimal::ZERO, |key| view.orders[key].filled());
    let wanted = value_left(terms, filled).normalize();
    if wanted > room {
        let message = format!("order value {wanted} is over the {room} that is left of the venue's quota for buying");
        return Err(Error::new(ErrorCode::InvalidOrder, message));
    }
    Ok(())
}
