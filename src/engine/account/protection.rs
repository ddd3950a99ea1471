//! What a stop must be to outlive its strategy.

use super::Account;
use crate::engine::orders::{Clearance, Order, OrderKey};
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

/// What may still fill of the stops that one move of the price sets off together with a new one.
#[derive(Default)]
struct Rivals {
    staying: Decimal,
    cancelling: Decimal,
}

impl Account {
    /// `own` is the order, if it is held. A later stop that guards nothing does not take its place.
    fn rivals(&self, proposal: &Proposal<'_>, own: Option<OrderKey>) -> Rivals {
        let Proposal { strategy, market, place, .. } = *proposal;
        let is_alike = |order: &Order| {
            let other = order.place();
            (leg_of(order.market(), other), other.side) == (leg_of(market, place), place.side)
                && other.trigger_direction == place.trigger_direction
                && (other.trigger_price.is_some() && !place.is_trailing())
                && !order.is_final()
        };
        let mut rivals = Rivals::default();
        for key in self.orders.select(Some(strategy), is_alike).into_iter().filter(|key| Some(*key) != own) {
            let order = &self.orders[key];
            if order.is_cancelling() {
                rivals.cancelling += order.left();
            } else if self.stand_ins(key).is_empty() && (order.is_protective() || own.is_none_or(|own| key < own)) {
                rivals.staying += order.left();
            }
        }
        rivals
    }

    /// Whether a stop that does not say so is protective: it can only reduce its owner's position.
    pub(super) fn only_guards(&self, proposal: &Proposal<'_>, own: Option<OrderKey>) -> bool {
        let room = self.risk.room_for_stops(proposal.strategy, proposal.market, proposal.place);
        let fits = || check_fits(proposal, room, self.rivals(proposal, own).staying).is_ok();
        !room.is_zero() && (self.is_only_moved(proposal, own) || fits())
    }

    /// A protective stop that the venue holds can be moved even while it waits to be trimmed.
    fn is_only_moved(&self, proposal: &Proposal<'_>, own: Option<OrderKey>) -> bool {
        let held = own.map(|key| &self.orders[key]).filter(|order| order.is_protective() && order.is_working());
        held.is_some_and(|order| proposal.left() <= order.left())
    }

    /// Checks a stop against the strategy's others. Returns whether it has to wait until some have been cancelled.
    ///
    /// The protective stops that one move of the price sets off may together close no more than the strategy holds.
    /// Reduce-only does not see to that, for the venue knows only the account's position.
    pub(super) fn check_stop(&self, proposal: &Proposal<'_>, own: Option<OrderKey>) -> Result<bool, Error> {
        let Proposal { strategy, market, place, .. } = *proposal;
        let follows_trailing = place.is_trailing() && self.check_trailing_vacant(market, place, own)?;
        if !proposal.protective {
            return Ok(follows_trailing);
        }
        let is_hedged = (1..=2).any(|index| !self.risk.position(strategy, (market, index)).is_zero());
        if is_hedged && place.position_index.unwrap_or(0) == 0 {
            let message = format!("{} is in hedge mode, so a protective stop needs `position_index`", place.market);
            return Err(Error::new(ErrorCode::InvalidOrder, message));
        }
        let room = self.risk.room_for_stops(strategy, market, place);
        let rivals = self.rivals(proposal, own);
        if !self.is_only_moved(proposal, own) {
            check_fits(proposal, room, rivals.staying)?;
        }
        let may_overshoot = !place.only_closes() && proposal.left() + rivals.staying + rivals.cancelling > room;
        Ok(follows_trailing || (may_overshoot && !rivals.cancelling.is_zero()))
    }

    /// A leg has one trailing stop, so a second would change the first. Returns whether one is still being cancelled.
    fn check_trailing_vacant(&self, market: MarketId, place: &Place, own: Option<OrderKey>) -> Result<bool, Error> {
        let is_rival = |order: &Order| {
            order.place().is_trailing()
                && !order.is_final()
                && leg_of(order.market(), order.place()) == leg_of(market, place)
        };
        let mut rivals = self.orders.select(None, is_rival);
        rivals.retain(|key| Some(*key) != own);
        if self.orders.foreign().has_trailing_stop(market)
            || rivals.iter().any(|key| !self.orders[*key].is_cancelling())
        {
            let message = format!("{} has a trailing stop already, which has to be cancelled first", place.market);
            return Err(Error::new(ErrorCode::InvalidOrder, message));
        }
        Ok(!rivals.is_empty())
    }

    /// Whether the order stays when quotes are pulled for good. A stop that does is protective from then on, so that it
    /// is trimmed to what it guards.
    pub(super) fn spare(&mut self, key: OrderKey) -> bool {
        let order = &self.orders[key];
        let (strategy, place) = (order.strategy(), order.place());
        if order.is_protective() || order.is_urgent() {
            return !order.is_cancelling();
        }
        let leg = leg_of(order.market(), place);
        let is_held = self.risk.closable(strategy, leg, place.side) > Decimal::ZERO;
        // The entry that it was placed for may fill before its cancel arrives.
        let may_be_held = place.only_closes() && self.risk.is_entering(strategy, leg, place.side);
        if !place.is_conditional() || order.is_cancelling() || !(is_held || may_be_held) {
            return false;
        }
        self.trim_due.insert((strategy.clone(), leg));
        self.orders.set_clearance(key, Clearance::GUARD);
        self.wake();
        true
    }

    pub(super) fn protection_warning(
        &self,
        strategy: &Name,
        market: MarketId,
        place: &Place,
        is_protective: bool,
    ) -> Option<String> {
        if is_protective && self.venue.profile().has_dead_man {
            let name = self.name();
            return Some(format!(
                "{name} has a dead man's switch, so the venue may cancel this stop when the gateway stops"
            ));
        }
        let closing_side = match place.side {
            Side::Buy if place.has_attached() => Side::Sell,
            Side::Sell if place.has_attached() => Side::Buy,
            side if is_protective && place.reduce_only => side,
            _ => return None,
        };
        self.risk.is_offset(strategy, leg_of(market, place), closing_side).then(|| {
            let market = &place.market;
            format!("others hold the opposite position in {market}, and a stop closes only what the account holds")
        })
    }
}
