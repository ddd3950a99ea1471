//! An admin's close of one position, from which `ordergate flatten` is made.

use std::time::Duration;

use ordergate_base::time::{Time, secs};
use ordergate_protocol::{ClosePosition, Decimal, Error, ErrorCode, Place, Reply, Side, TimeInForce, to_step};
use ordergate_venue::{Leg, Placement};

use super::Account;
use crate::orders::{Class, NewOrder, UNOWNED};
use crate::positions::{along, side_of};
use crate::shared::Shared;

/// Long enough for the cancels of the quotes in its way.
const TTL: Duration = secs(3);

impl Account {
    /// The reply has the order, unless there is nothing that an order could close.
    pub fn close_position(
        &mut self,
        shared: &mut Shared,
        close: &ClosePosition,
        written: Time,
    ) -> Result<Reply, Error> {
        let owner = &close.strategy;
        let market = self.use_market(shared, &close.strategy, &close.market)?;
        let leg = Leg::at(market, close.position_index);
        let held = self.positions.holding(owner, leg).qty;
        let side = side_of(held).opposite();
        let seems_gone = along(side, self.positions.pending(leg)) > Decimal::ZERO;
        let is_unproven = *owner == UNOWNED && !self.positions.is_confirmed(leg);
        if !held.is_zero() && (seems_gone || is_unproven) {
            let message = "the venue has yet to bear the position out";
            return Err(Error::new(ErrorCode::RiskLimit, message).retry_after(secs(1)));
        }
        let Some(rules) = self.venue.rules(market) else {
            return Err(Error::new(ErrorCode::VenueDown, format!("the rules of {} have not been read", close.market)));
        };
        let qty = to_step(held.abs().min(rules.max_qty.unwrap_or(Decimal::MAX)), rules.lot, false);
        if qty.is_zero() {
            let warning = (!held.is_zero()).then(|| format!("{held} is less than the market's step"));
            return Ok(Reply { orders: Some(Vec::new()), warning, ..Reply::ok() });
        }
        let price = to_step(close.price, rules.tick, side == Side::Sell);
        let id = format!("flatten-{}", shared.next_id());
        let place = Placement::from(Place {
            time_in_force: Some(TimeInForce::Ioc),
            reduce_only: self.venue.profile().markets[market].takes("reduce_only"),
            position_index: close.position_index,
            ..Place::limit(self.name(), &close.market, &id, side, price, qty)
        });
        let (terms, clearance) = self.check_new(shared, owner, market, &place, None)?;
        if clearance.class != Class::UrgentExit {
            let message = "another order is closing the position";
            return Err(Error::new(ErrorCode::RiskLimit, message).retry_after(secs(1)));
        }
        tracing::warn!(account = %self.name(), strategy = %owner, market = %close.market, "an admin closes {qty}");
        let strategy = owner.clone();
        let order = NewOrder { strategy, place, parent: None, market, terms, deadline: written + TTL, clearance };
        let key = self.enqueue(shared, order);
        Ok(Reply { orders: Some(vec![self.orders[key].event()]), ..Reply::ok() })
    }
}
