//! What a stop must be to outlive its strategy.

use super::Account;
use crate::engine::orders::{Order, OrderKey, Stage};
use crate::engine::risk::{Proposal, check_fits, leg_of};
use crate::protocol::{Decimal, Error, ErrorCode, Name, Place, Side, TriggerDirection};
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
    /// The stops that one move of the price sets off may together close no more than the strategy holds. Reduce-only
    /// does not see to that, for the venue knows only the account's position. `own` is the order, if it is held.
    pub(super) fn check_protective(&self, proposal: &Proposal<'_>, own: Option<OrderKey>) -> Result<(), Error> {
        let Proposal { strategy, market, place, .. } = *proposal;
        if !place.protective {
            return Ok(());
        }
        let is_hedged = (1..=2).any(|index| !self.risk.position(strategy, (market, index)).is_zero());
        if is_hedged && place.position_index.unwrap_or(0) == 0 {
            let message = format!("{} is in hedge mode, so a protective stop needs `position_index`", place.market);
            return Err(Error::new(ErrorCode::InvalidOrder, message));
        }
        let is_alike = |order: &Order| {
            let other = order.place();
            (leg_of(order.market(), other), other.side) == (leg_of(market, place), place.side)
                && other.trigger_direction == place.trigger_direction
                && (other.trigger_price.is_some() && !place.is_trailing())
                && !(order.is_final() || order.is_cancelling())
        };
        let others = self.orders.select(Some(strategy), is_alike).into_iter().filter(|key| Some(*key) != own);
        let others: Decimal = others.map(|key| left(&self.orders[key])).sum();
        check_fits(proposal, self.risk.room_for_stops(strategy, market, place), others)
    }

    /// A leg has one trailing stop, so a second would change the first. The order `spared` is no rival.
    pub(super) fn check_trailing_vacant(
        &self,
        market: MarketId,
        place: &Place,
        spared: Option<OrderKey>,
    ) -> Result<(), Error> {
        let is_rival = |order: &Order| {
            order.place().is_trailing()
                && !order.is_final()
                && leg_of(order.market(), order.place()) == leg_of(market, place)
        };
        let has_rival = || self.orders.select(None, is_rival).into_iter().any(|key| Some(key) != spared);
        if place.is_trailing() && (self.orders.foreign().has_trailing_stop(market) || has_rival()) {
            let message = format!("{} has a trailing stop already, which has to end first", place.market);
            return Err(Error::new(ErrorCode::InvalidOrder, message));
        }
        Ok(())
    }

    pub(super) fn protection_warning(&self, strategy: &Name, market: MarketId, place: &Place) -> Option<String> {
        if place.protective && self.venue.profile().has_dead_man {
            let name = self.name();
            return Some(format!(
                "{name} has a dead man's switch, so the venue may cancel this stop when the gateway stops"
            ));
        }
        let closing_side = match place.side {
            Side::Buy if place.has_attached() => Side::Sell,
            Side::Sell if place.has_attached() => Side::Buy,
            side if place.protective && place.reduce_only => side,
            _ => return None,
        };
        self.risk.is_offset(strategy, leg_of(market, place), closing_side).then(|| {
            let market = &place.market;
            format!("others hold the opposite position in {market}, and a stop closes only what the account holds")
        })
    }
}

/// What may still fill of an order, once its amends have gone through.
pub(super) fn left(order: &Order) -> Decimal {
    (order.terms(Stage::Queued).qty - order.filled()).max(Decimal::ZERO)
}
