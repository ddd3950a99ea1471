//! Stops that outlive their strategy.

use super::Account;
use super::intake::may_be_twins;
use crate::engine::orders::{Order, Reason};
use crate::engine::risk::{Leg, leg_of};
use crate::engine::shared::Shared;
use crate::protocol::{Error, ErrorCode, Name, Place, Side, TriggerDirection};
use crate::venue::{MarketId, MarketSpec};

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
            (place.protective || place.is_trailing())
                && !order.is_final()
                && unguarded[place.side as usize]
                && leg_of(order.market(), place) == leg
                // Its own fill has closed the position, and the report that ends it is on its way.
                && order.filled() < order.worst_terms().qty
                && !may_be_twins(shared, order)
                && !self.is_parent_working(order)
        };
        let idle = self.orders.select(Some(strategy), is_idle);
        // Missed fills come newest first, so a position may only seem to be gone until the last is in.
        if !idle.is_empty() && self.recovery.listings.is_catching_up(leg.0) {
            self.unsure_protection.insert((strategy.clone(), leg));
            return;
        }
        for key in idle {
            self.orders.cancel(key, shared.now, Reason::POSITION_CLOSED);
        }
    }

    pub(super) fn tend_protection(&mut self, shared: &mut Shared) {
        for (strategy, leg) in std::mem::take(&mut self.unsure_protection) {
            self.drop_idle_protection(shared, &strategy, leg);
            self.apply_changes(shared);
        }
    }

    /// The fill that the venue made the order for may then be still to come.
    fn is_parent_working(&self, order: &Order) -> bool {
        let parent = order.parent().and_then(|id| self.orders.find(order.strategy(), id));
        parent.is_some_and(|key| self.orders[key].is_working())
    }

    /// A leg has one trailing stop, so a second would change the first.
    pub(super) fn check_trailing_vacant(&self, market: MarketId, place: &Place) -> Result<(), Error> {
        let is_rival = |order: &Order| {
            order.place().is_trailing()
                && !order.is_final()
                && leg_of(order.market(), order.place()) == leg_of(market, place)
        };
        if place.is_trailing()
            && (self.orders.foreign().has_trailing_stop(market) || !self.orders.select(None, is_rival).is_empty())
        {
            let message = format!("{} has a trailing stop already, which has to end first", place.market);
            return Err(Error::new(ErrorCode::InvalidOrder, message));
        }
        Ok(())
    }

    pub(super) fn protection_warning(&self, place: &Place) -> Option<String> {
        let is_at_risk = place.protective && self.venue.profile().has_dead_man;
        is_at_risk.then(|| {
            format!("{} has a dead man's switch, so the venue may cancel this stop when the gateway stops", self.name())
        })
    }
}
