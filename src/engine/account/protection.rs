//! Stops that outlive their strategy.

use super::Account;
use super::intake::may_be_twins;
use crate::engine::orders::{Order, Reason};
use crate::engine::risk::{Leg, leg_of};
use crate::engine::shared::Shared;
use crate::protocol::{Name, Place, Side, TriggerDirection};
use crate::venue::MarketSpec;

/// Sets what the order's options imply, where the market has a field for it. So one stop is right on every venue.
pub(super) fn fill_in_implied(place: &mut Place, market: &MarketSpec) {
    if (place.protective || place.close_on_trigger || place.is_trailing()) && market.takes("reduce_only") {
        place.reduce_only = true;
    }
    if place.protective && place.trigger_price.is_some() && market.takes("trigger_direction") {
        let at_a_loss = if place.side == Side::Sell { TriggerDirection::Fall } else { TriggerDirection::Rise };
        place.trigger_direction.get_or_insert(at_a_loss);
    }
}

impl Account {
    /// A protective stop without a position would open one, or close somebody else's, with nobody there to see it.
    pub(super) fn drop_idle_protection(&mut self, shared: &Shared, strategy: &Name, leg: Leg) {
        let unguarded = self.risk.unguarded_sides(strategy, leg);
        if unguarded == [false, false] {
            return;
        }
        let is_idle = |order: &Order| {
            let place = order.place();
            place.protective
                && unguarded[place.side as usize]
                && leg_of(order.market(), place) == leg
                // Its own fill has closed the position, and the report that ends it is on its way.
                && order.filled() < order.worst_terms().qty
                && !may_be_twins(shared, order)
        };
        for key in self.orders.select(Some(strategy), is_idle) {
            self.orders.cancel(key, shared.now, Reason::POSITION_CLOSED);
        }
    }

    pub(super) fn protection_warning(&self, place: &Place) -> Option<String> {
        let is_at_risk = place.protective && self.venue.profile().has_dead_man;
        is_at_risk.then(|| {
            format!("{} has a dead man's switch, so the venue may cancel this stop when the gateway stops", self.name())
        })
    }
}
