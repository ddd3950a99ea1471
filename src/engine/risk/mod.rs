//! One account's positions and exposure: whether terms may go, and whether they are an exit.

mod exits;
mod exposure;
mod halts;
mod limits;
mod protection;
#[cfg(test)]
mod tests;
mod unowned;

use std::collections::VecDeque;
use std::time::Duration;

use rustc_hash::FxHashMap;

pub(super) use self::exits::Exit;
use self::exits::LegView;
use self::exposure::{Exposure, Kind, Open, along, only_closes, value_of};
pub(super) use self::exposure::{Leg, leg_of};
pub(super) use self::halts::Halts;
pub(super) use self::limits::Proposal;
pub(super) use self::protection::check_fits;
pub(super) use self::unowned::Reading;
use self::unowned::Unowned;
use super::orders::{Change, Clearance, Order, OrderKey, Standing, UNOWNED, plus};
use super::pace::Pace;
use super::settings::RiskLimits;
use crate::base::time::{Time, secs};
use crate::protocol::{Decimal, Error, ErrorCode, Name, OrderType, Place, PositionCause, Side};
use crate::venue::{Forced, MarketId, Position};

/// A fill that is heard this long before a reading was asked for is surely in it.
const READING_LAG: Duration = secs(1);

#[derive(Default)]
pub(super) struct Risk {
    /// Of all strategies together.
    all: Exposure,
    strategies: FxHashMap<Name, Exposure>,
    unowned: FxHashMap<Leg, Unowned>,
    markets: FxHashMap<MarketId, Market>,
    /// By strategy, and under `None` the account's. Each with the rate that it was made for.
    paces: FxHashMap<Option<Name>, (u32, Pace)>,
    moves: VecDeque<Move>,
}

#[derive(Default)]
struct Market {
    /// How many strategies' legs are long, and how many short.
    holders: [u32; 2],
    moved: Time,
}

/// A position has changed.
pub(super) struct Move {
    pub owner: Name,
    pub leg: Leg,
    pub change: Decimal,
    pub qty: Decimal,
    /// `None` for a fill of the owner's, and for the venue's word on what nobody owns.
    pub cause: Option<PositionCause>,
    pub price: Option<Decimal>,
}

fn is_same_exposure(before: &Standing, after: &Standing) -> bool {
    // Bits are much quicker to compare than values, and taking equal values for different does no harm.
    let bits = |of: &Standing| {
        (of.live, of.slots > 0, of.cancelling, of.exit, of.unvalued, of.left.serialize(), of.price.serialize())
    };
    bits(before) == bits(after)
}

impl Risk {
    pub fn position(&self, owner: &Name, leg: Leg) -> Decimal {
        if *owner == UNOWNED {
            return self.unowned.get(&leg).map_or(Decimal::ZERO, |unowned| unowned.qty);
        }
        self.strategies.get(owner).map_or(Decimal::ZERO, |exposure| exposure.position(leg))
    }

    /// Every position that is not flat, in no order.
    pub fn positions(&self) -> impl Iterator<Item = (Name, Leg, Decimal)> {
        let owned = self.strategies.iter().flat_map(|(strategy, exposure)| {
            exposure.legs.iter().map(move |(leg, holding)| (strategy, *leg, holding.position))
        });
        let owned = owned.filter(|(.., qty)| !qty.is_zero()).map(|(strategy, leg, qty)| (strategy.clone(), leg, qty));
        let unowned = self.unowned.iter().filter(|(_, unowned)| !unowned.qty.is_zero());
        owned.chain(unowned.map(|(leg, unowned)| (UNOWNED, *leg, unowned.qty)))
    }

    /// Whether a strategy has a position in the market.
    pub fn is_held(&self, market: MarketId) -> bool {
        self.markets.get(&market).is_some_and(|market| market.holders != [0, 0])
    }

    pub fn is_held_by_other_than(&self, strategy: &Name, market: MarketId) -> bool {
        let own = (0..=2).filter(|index| !self.position(strategy, (market, *index)).is_zero()).count();
        self.markets.get(&market).is_some_and(|market| market.holders.iter().sum::<u32>() as usize > own)
    }

    pub fn has_unvalued(&self) -> bool {
        self.all.unvalued > 0
    }

    /// Whether what nobody owns on the leg waits for a reading.
    pub fn is_in_doubt(&self, leg: Leg) -> bool {
        self.unowned.get(&leg).is_some_and(|unowned| !unowned.is_confirmed())
    }

    pub fn next_move(&mut self) -> Option<Move> {
        self.moves.pop_front()
    }

    /// Takes back a position from the journal. Returns the change.
    pub fn restore(&mut self, owner: &Name, leg: Leg, qty: Decimal) -> Decimal {
        if *owner == UNOWNED {
            return qty - std::mem::replace(&mut self.unowned.entry(leg).or_default().qty, qty);
        }
        let holding = self.strategies.entry(owner.clone()).or_default().legs.entry(leg).or_default();
        let old = std::mem::replace(&mut holding.position, qty);
        let total = &mut self.all.legs.entry(leg).or_default().position;
        *total = total.saturating_add(qty.saturating_sub(old));
        let holders = &mut self.markets.entry(leg.0).or_default().holders;
        if !old.is_zero() {
            holders[usize::from(old.is_sign_negative())] -= 1;
        }
        if !qty.is_zero() {
            holders[usize::from(qty.is_sign_negative())] += 1;
        }
        qty.saturating_sub(old)
    }

    fn shift(
        &mut self,
        now: Time,
        owner: &Name,
        leg: Leg,
        change: Decimal,
        (cause, price): (Option<PositionCause>, Option<Decimal>),
    ) {
        let qty = self.position(owner, leg).saturating_add(change);
        self.restore(owner, leg, qty);
        self.markets.entry(leg.0).or_default().moved = now;
        self.moves.push_back(Move { owner: owner.clone(), leg, change, qty, cause, price });
    }

    /// An admin's correction.
    pub fn set_position(&mut self, now: Time, strategy: &Name, leg: Leg, qty: Decimal) {
        let change = qty.saturating_sub(self.position(strategy, leg));
        self.shift(now, strategy, leg, change, (Some(PositionCause::Set), None));
        self.doubt(leg.0);
    }

    /// Brings the exposures and the position up to date with an order.
    pub fn apply(&mut self, now: Time, order: &Order, inverse: bool, change: &Change) {
        let (before, after, place) = (&change.before, &change.after, order.place());
        let (owner, leg) = (order.strategy(), leg_of(order.market(), place));
        if !is_same_exposure(before, after) {
            let value = plus(value_of(after, inverse), -value_of(before, inverse));
            self.all.shift(leg, place, before, after, value);
            self.strategies.entry(owner.clone()).or_default().shift(leg, place, before, after, value);
        }
        if after.filled.is_zero() {
            return;
        }
        let filled = after.filled - before.filled;
        let net = change.fills.iter().fold(along(place.side, filled), |net, fill| plus(net, -fill.base_fee));
        if net.is_zero() {
            return;
        }
        self.shift(now, owner, leg, net, (None, None));
        // A fill that is heard late may be what the venue's position has shown as nobody's.
        if along(place.side, self.position(&UNOWNED, leg)) > Decimal::ZERO {
            self.doubt(leg.0);
        }
        // What a reduce-only order closes beyond its owner's position opens none: it was nobody's.
        let beyond = along(place.side, self.position(owner, leg)).min(filled);
        let taken = beyond.min(along(place.side, -self.position(&UNOWNED, leg)));
        if only_closes(place) && *owner != UNOWNED && taken > Decimal::ZERO {
            self.shift(now, owner, leg, along(place.side, -taken), (Some(PositionCause::Unowned), None));
            self.shift(now, &UNOWNED, leg, along(place.side, taken), (None, None));
        }
        if place.is_trailing() {
            self.share_overrun(now, owner, leg, place.side);
        }
    }

    /// A trailing stop closes the venue's whole position, and so also what other strategies have added since it was set.
    fn share_overrun(&mut self, now: Time, owner: &Name, leg: Leg, side: Side) {
        let closable = self.strategies.values().map(|other| along(side, -other.position(leg)).max(Decimal::ZERO));
        let overrun = along(side, self.position(owner, leg)).min(closable.sum());
        if overrun > Decimal::ZERO {
            self.shift(now, owner, leg, along(side, -overrun), (Some(PositionCause::Stop), None));
            self.on_forced(now, Forced { market: leg.0, side, cause: PositionCause::Stop }, overrun, None);
        }
    }

    /// The venue has closed `qty` on its own. Each holder gives up the same share of its position.
    pub fn on_forced(
        &mut self,
        now: Time,
        Forced { market, side, cause }: Forced,
        qty: Decimal,
        price: Option<Decimal>,
    ) {
        let held = |(owner, leg, position): (Name, Leg, Decimal)| {
            (leg.0 == market && along(side, position) < Decimal::ZERO).then(|| (position.abs(), owner, leg))
        };
        let mut holders: Vec<_> = self.positions().filter_map(held).collect();
        holders.sort();
        let mut total = holders.iter().fold(Decimal::ZERO, |total, (held, ..)| total.saturating_add(*held));
        let mut left = qty.min(total);
        let places = holders.iter().map(|(held, ..)| held).chain([&qty]).map(|qty| qty.normalize().scale()).max();
        // The largest holder comes last, and takes what rounding has left.
        for (held, owner, leg) in holders {
            let exact = left.checked_mul(held).and_then(|product| product.checked_div(total)).unwrap_or_default();
            let share = exact.round_dp(places.unwrap_or(0)).max(left - (total - held)).min(held).min(left);
            (left, total) = (left - share, total - held);
            if !share.is_zero() {
                self.shift(now, &owner, leg, along(side, share), (Some(cause), price));
            }
        }
        self.doubt(market);
    }

    /// Somebody else may have traded in the market.
    pub fn doubt(&mut self, market: MarketId) {
        for index in 0..=2 {
            self.unowned.entry((market, index)).and_modify(Unowned::doubt);
        }
    }

    /// Compares a market with the venue's positions, which were asked for at `asked`.
    pub fn on_reading(&mut self, asked: Time, market: MarketId, positions: &[Position]) -> Reading {
        let quiet = self.markets.get(&market).is_none_or(|market| market.moved + READING_LAG <= asked);
        let mut verdict = Reading::Agrees;
        for leg in [0, 1, 2].map(|index| (market, index)) {
            let rows = positions.iter().filter(|row| (row.market, row.leg) == leg);
            let difference = rows.fold(-self.all.position(leg), |sum, row| sum.saturating_add(row.qty));
            if difference.is_zero() && !self.unowned.contains_key(&leg) {
                continue;
            }
            let unowned = self.unowned.entry(leg).or_default();
            let old = unowned.qty;
            verdict = verdict.max(unowned.read(difference, quiet));
            if unowned.qty != old {
                let (change, qty) = (unowned.qty.saturating_sub(old), unowned.qty);
                self.moves.push_back(Move { owner: UNOWNED, leg, change, qty, cause: None, price: None });
            }
        }
        verdict
    }

    /// When a position in the market last moved, if the venue's `positions`, read at `read`, may not show that yet.
    pub fn moved_unseen(&self, market: MarketId, read: Time, positions: &[Position]) -> Option<Time> {
        let moved = self.markets.get(&market)?.moved;
        let differs = |leg: Leg| {
            let of_venue = positions.iter().find(|row| (row.market, row.leg) == leg).map(|row| row.qty);
            of_venue.unwrap_or_default() != self.all.position(leg).saturating_add(self.position(&UNOWNED, leg))
        };
        (read < moved + READING_LAG && (0..=2).any(|index| differs((market, index)))).then_some(moved)
    }

    fn view(&self, strategy: &Name, leg: Leg, side: Side) -> LegView {
        LegView {
            side,
            own: self.strategies.get(strategy).map(|own| own.holding(leg)).unwrap_or_default(),
            unowned: self.unowned.get(&leg).copied().unwrap_or_default(),
        }
    }

    pub fn exit(&self, proposal: &Proposal<'_>) -> Exit {
        let (strategy, leg) = (proposal.strategy, leg_of(proposal.market, proposal.place));
        let side = proposal.place.side;
        let held = along(side, -self.position(strategy, leg));
        if held <= Decimal::ZERO && !self.unowned.contains_key(&leg) {
            return Exit::No;
        }
        let others = self.strategies.iter().filter(|(name, _)| *name != strategy).map(|(_, other)| other.holding(leg));
        self.view(strategy, leg, side).exit(proposal, others)
    }

    /// A stop that guards a position is no quote, and stays when quotes are pulled.
    pub fn is_protection(&self, order: &Order) -> bool {
        let place = order.place();
        let held = along(place.side, -self.position(order.strategy(), leg_of(order.market(), place)));
        place.is_conditional() && (place.protective || only_closes(place) || order.is_exit() || held > Decimal::ZERO)
    }

    /// How much of a position the strategy's stops may close, if they are like this one.
    pub fn room_for_stops(&self, strategy: &Name, market: MarketId, stop: &Place) -> Decimal {
        let leg = leg_of(market, stop);
        let closable = |other: &Exposure| along(stop.side, -other.position(leg)).max(Decimal::ZERO);
        let total = || self.strategies.values().map(closable).sum();
        protection::room(&self.view(strategy, leg, stop.side), only_closes(stop), total)
    }

    /// The strategies that have stops out on the leg.
    pub fn with_stops(&self, leg: Leg) -> impl Iterator<Item = &Name> {
        self.strategies.keys().filter(move |strategy| self.has_stops(strategy, leg))
    }

    pub fn has_stops(&self, strategy: &Name, leg: Leg) -> bool {
        let holding = self.strategies.get(strategy).and_then(|exposure| exposure.legs.get(&leg));
        let stops = |open: &Open| open.kinds[Kind::Conditional as usize].staying;
        holding.is_some_and(|holding| holding.open.iter().any(|open| !stops(open).is_zero()))
    }

    /// Whether others hold a position on the leg that offsets one which an order on `side` would close.
    pub fn is_offset(&self, strategy: &Name, leg: Leg, side: Side) -> bool {
        self.positions().any(|(owner, held, qty)| held == leg && owner != *strategy && along(side, qty) > Decimal::ZERO)
    }

    /// Whether the strategy's exits on the leg add up to more than there is to close.
    pub fn has_excess_exits(&self, strategy: &Name, leg: Leg) -> bool {
        [Side::Buy, Side::Sell].into_iter().any(|side| self.view(strategy, leg, side).has_excess_exits())
    }

    /// Those of the strategy's exits that its position on the leg no longer covers. `exits` are oldest first.
    pub fn lapsed_exits(&self, strategy: &Name, leg: Leg, exits: &[(OrderKey, &Order, Standing)]) -> Vec<OrderKey> {
        let on_leg = || exits.iter().filter(|(_, order, _)| leg_of(order.market(), order.place()) == leg);
        [Side::Buy, Side::Sell].into_iter().flat_map(|side| self.view(strategy, leg, side).lapsed(on_leg())).collect()
    }

    /// Holds a proposal against the strategy's limits and the account's, unless it is sure to be an exit.
    pub fn clear(
        &mut self,
        now: Time,
        limits: [Option<&RiskLimits>; 2],
        proposal: &Proposal<'_>,
        exit: Exit,
    ) -> Result<Clearance, Error> {
        if proposal.place.is_trailing() {
            let leg = leg_of(proposal.market, proposal.place);
            let holders = self.positions().filter(|(_, held, _)| *held == leg).count();
            protection::check_trailing(&self.view(proposal.strategy, leg, proposal.place.side), holders, proposal)?;
        }
        if exit < Exit::OfUnowned {
            self.check(now, limits, proposal)?;
        }
        let is_market = proposal.place.order_type == OrderType::Market;
        let valued_at = proposal.worst_price().filter(|price| is_market || Some(*price) > proposal.terms.price);
        Ok(Clearance { exit: exit != Exit::No, valued_at })
    }

    /// Whether it is a stop or a close for orders that are still open here. Its sender may know of their fills already.
    fn awaits_entry(&self, proposal: &Proposal<'_>) -> bool {
        let place = proposal.place;
        if !only_closes(place) && !place.is_conditional() {
            return false;
        }
        let own = self.view(proposal.strategy, leg_of(proposal.market, place), place.side).own;
        let (held, entering) = (along(place.side, -own.position), own.open[1 - place.side as usize].all);
        let lacking = plus(proposal.left(), -held);
        Decimal::ZERO < lacking && lacking <= entering
    }

    fn check(
        &mut self,
        now: Time,
        [own, account]: [Option<&RiskLimits>; 2],
        proposal: &Proposal<'_>,
    ) -> Result<(), Error> {
        let (strategy, place) = (proposal.strategy, proposal.place);
        let refuse = |whose: &Name, why| Error::new(ErrorCode::RiskLimit, format!("{whose}: {why}"));
        // A bot is told apart what will pass, since it may answer any other refusal of its stop by selling at market.
        let is_bots = place.native.is_some();
        let is_early = is_bots && self.awaits_entry(proposal);
        let breached = |whose: &Name, breach| match breach {
            limits::Breach::Crowded(why) if is_bots => refuse(whose, why).retry_after(secs(1)),
            limits::Breach::Over(why) if is_early => refuse(whose, why).retry_after(secs(1)),
            limits::Breach::Over(why) | limits::Breach::Crowded(why) => refuse(whose, why),
            limits::Breach::NoBook(why) => refuse(whose, why).retry_after(secs(1)),
        };
        if let Some(own) = own {
            let exposure = self.strategies.entry(strategy.clone()).or_default();
            limits::check(own, exposure, Decimal::ZERO, proposal).map_err(|breach| breached(strategy, breach))?;
        }
        if let Some(account) = account {
            let unowned = self.unowned.get(&leg_of(proposal.market, place));
            let unowned = unowned.map_or(Decimal::ZERO, |unowned| unowned.worst(place.side));
            limits::check(account, &self.all, unowned, proposal).map_err(|breach| breached(&place.account, breach))?;
        }
        for (whose, limits) in [(Some(strategy), own), (None, account)] {
            let Some(rate) = limits.and_then(|limits| limits.max_orders_per_second).filter(|_| !proposal.leaving)
            else {
                continue;
            };
            let new = || (rate, Pace::new(now, secs(1) / rate, rate));
            let pace = self.paces.entry(whose.cloned()).or_insert_with(new);
            if pace.0 != rate {
                *pace = new();
            }
            if let Err(wait) = pace.1.take(now) {
                let why = format!("over max_orders_per_second {rate}");
                return Err(refuse(whose.unwrap_or(&place.account), why).retry_after(wait));
            }
        }
        Ok(())
    }

    /// Forgets a strategy that has nothing at stake.
    pub fn forget(&mut self, strategy: &Name) {
        self.paces.remove(&Some(strategy.clone()));
        if self.strategies.get(strategy).is_some_and(Exposure::is_empty) {
            self.strategies.remove(strategy);
        }
    }
}
