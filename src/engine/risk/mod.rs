//! One account's positions and exposure: whether terms may go, and whether they are an exit.

mod exits;
mod exposure;
mod halts;
mod limits;
mod protection;
mod rates;
#[cfg(test)]
mod tests;
mod unowned;

use std::collections::VecDeque;
use std::time::Duration;

use rustc_hash::FxHashMap;

pub(super) use self::exits::Exit;
use self::exits::LegView;
use self::exposure::{Exposure, Kind, Open, along, value_of};
pub(super) use self::exposure::{Leg, leg_of};
pub(super) use self::halts::Halts;
pub(super) use self::limits::Proposal;
pub(super) use self::protection::check_fits;
use self::rates::Rates;
pub(super) use self::unowned::Reading;
use self::unowned::Unowned;
use super::orders::{Change, Class, Clearance, Order, OrderKey, Standing, UNOWNED, plus};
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
    rates: Rates,
    moves: VecDeque<Move>,
    /// The journal is missing or older, so the strategies may hold what counts as nobody's here.
    is_unsure: bool,
}

#[derive(Default)]
struct Market {
    /// How many strategies' legs are long, and how many short.
    holders: [u32; 2],
    moved: Time,
    /// The venue's position has been compared with ours in this run.
    is_read: bool,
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
    pub fill_id: Option<Name>,
}

fn refuse(whose: &Name, why: String) -> Error {
    Error::new(ErrorCode::RiskLimit, format!("{whose}: {why}"))
}

fn is_same_exposure(before: &Standing, after: &Standing) -> bool {
    // Bits are much quicker to compare than values, and taking equal values for different does no harm.
    let bits = |of: &Standing| {
        let flags = [of.live, of.slots > 0, of.cancelling, of.exit, of.protective, of.unvalued];
        (flags, of.left.serialize(), of.price.serialize())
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

    pub fn set_unsure(&mut self, is_unsure: bool) {
        self.is_unsure = is_unsure;
    }

    /// How many positions the strategies have in the market.
    pub fn holders(&self, market: MarketId) -> u32 {
        self.markets.get(&market).map_or(0, |market| market.holders.iter().sum())
    }

    pub fn is_held(&self, market: MarketId) -> bool {
        self.holders(market) > 0
    }

    /// Whether the account has a position in the market, be it nobody's.
    pub fn has_position(&self, market: MarketId) -> bool {
        self.is_held(market) || (0..=2).any(|index| !self.position(&UNOWNED, (market, index)).is_zero())
    }

    /// How much of the owner's position an order on `side` closes. Negative if it adds to it.
    pub fn closable(&self, owner: &Name, leg: Leg, side: Side) -> Decimal {
        along(side, -self.position(owner, leg))
    }

    /// Whether the strategy has orders out that would open a position which an order on `side` closes.
    pub fn is_entering(&self, strategy: &Name, leg: Leg, side: Side) -> bool {
        !self.view(strategy, leg, side).own.open[1 - side as usize].all.is_zero()
    }

    /// Likewise, and some of them are being cancelled.
    pub fn is_calling_off_entry(&self, strategy: &Name, leg: Leg, side: Side) -> bool {
        !self.view(strategy, leg, side).own.open[1 - side as usize].cancelling().is_zero()
    }

    /// How much of the account's position in the market an order on `side` closes.
    pub fn closable_in_all(&self, market: MarketId, side: Side) -> Decimal {
        let held = |leg| self.all.position(leg).saturating_add(self.position(&UNOWNED, leg));
        (0..=2).map(|index| along(side, -held((market, index))).max(Decimal::ZERO)).sum()
    }

    /// Each strategy and leg in the market where an order on `side` may be an exit.
    pub fn may_exit(&self, market: MarketId, side: Side) -> impl Iterator<Item = (&Name, Leg)> {
        let legs = self.strategies.keys().flat_map(move |name| (0..=2).map(move |index| (name, (market, index))));
        legs.filter(move |(name, leg)| {
            self.closable(name, *leg, side) > Decimal::ZERO || self.is_entering(name, *leg, side)
        })
    }

    pub fn is_held_by_other_than(&self, strategy: &Name, market: MarketId) -> bool {
        let own = (0..=2).filter(|index| !self.position(strategy, (market, *index)).is_zero()).count();
        self.holders(market) as usize > own
    }

    pub fn has_unvalued(&self) -> bool {
        self.all.unvalued > 0
    }

    /// Whether what nobody owns on the leg waits for a reading.
    pub fn is_in_doubt(&self, leg: Leg) -> bool {
        self.unowned.get(&leg).is_some_and(|unowned| !unowned.is_confirmed())
    }

    /// Whether the venue has borne out all that is held on the leg.
    pub fn is_confirmed(&self, leg: Leg) -> bool {
        self.markets.get(&leg.0).is_some_and(|market| market.is_read) && !self.is_in_doubt(leg)
    }

    pub fn next_move(&mut self) -> Option<Move> {
        self.moves.pop_front()
    }

    /// The moves that have yet to be taken come from this fill.
    pub fn cite(&mut self, fill_id: &Name) {
        self.moves.iter_mut().for_each(|moved| moved.fill_id = Some(fill_id.clone()));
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
        self.moves.push_back(Move { owner: owner.clone(), leg, change, qty, cause, price, fill_id: None });
    }

    /// An admin's correction.
    pub fn set_position(&mut self, now: Time, strategy: &Name, leg: Leg, qty: Decimal) {
        let change = qty.saturating_sub(self.position(strategy, leg));
        self.shift(now, strategy, leg, change, (Some(PositionCause::Set), None));
        self.doubt(leg.0);
    }

    /// Takes off the strategy's position what the venue shows to have been closed from outside.
    pub fn write_off(&mut self, now: Time, strategy: &Name, leg: Leg) {
        let held = self.position(strategy, leg);
        let side = if held.is_sign_negative() { Side::Buy } else { Side::Sell };
        let gone = (-self.view(strategy, leg, side).unowned.closable(side)).min(held.abs());
        if gone > Decimal::ZERO && *strategy != UNOWNED {
            self.shift(now, strategy, leg, along(side, gone), (Some(PositionCause::Unowned), None));
            self.shift(now, &UNOWNED, leg, along(side, -gone), (None, None));
        }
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
        let is_blind = self.is_unsure && order.is_urgent();
        if (place.only_closes() || is_blind) && *owner != UNOWNED {
            // A strategy that closes what the journal has lost is not left with the opposite position.
            let offset = if is_blind { beyond } else { taken };
            if offset > Decimal::ZERO {
                self.shift(now, owner, leg, along(place.side, -offset), (Some(PositionCause::Unowned), None));
            }
            if taken > Decimal::ZERO {
                self.shift(now, &UNOWNED, leg, along(place.side, taken), (None, None));
            }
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
        self.markets.entry(market).or_default().is_read = true;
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
                self.moves.push_back(Move {
                    owner: UNOWNED,
                    leg,
                    change,
                    qty,
                    cause: None,
                    price: None,
                    fill_id: None,
                });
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
        let Proposal { strategy, place, .. } = *proposal;
        let leg = leg_of(proposal.market, place);
        let mut exit = Exit::No;
        if self.closable(strategy, leg, place.side) > Decimal::ZERO || self.unowned.contains_key(&leg) {
            let others = self.strategies.iter().filter(|(name, _)| *name != strategy);
            exit = self.view(strategy, leg, place.side).exit(proposal, others.map(|(_, other)| other.holding(leg)));
        }
        if exit != Exit::No || !self.is_unsure {
            return exit;
        }
        let sells_coins = proposal.is_spot && place.side == Side::Sell && !place.borrow;
        let only_reduces = place.only_closes() || sells_coins;
        if only_reduces && Kind::of(place) == Kind::Immediate { Exit::Unverified } else { Exit::No }
    }

    /// A stop that guards a position, or that can only guard one which is being opened, is no quote.
    pub fn is_protection(&self, order: &Order) -> bool {
        let place = order.place();
        let is_held = || self.closable(order.strategy(), leg_of(order.market(), place), place.side) > Decimal::ZERO;
        place.is_conditional() && (order.is_protective() || place.only_closes() || order.is_exit() || is_held())
    }

    /// How much of a position the strategy's stops may close, if they are like this one. A stop without an owner may
    /// have been anybody's.
    pub fn room_for_stops(&self, strategy: &Name, market: MarketId, stop: &Place) -> Decimal {
        if *strategy == UNOWNED {
            return self.closable_in_all(market, stop.side);
        }
        let leg = leg_of(market, stop);
        let closable = |other: &Exposure| along(stop.side, -other.position(leg)).max(Decimal::ZERO);
        let total = || self.strategies.values().map(closable).sum();
        let room = protection::room(&self.view(strategy, leg, stop.side), stop.only_closes(), total);
        if self.is_unsure { room + self.closable(&UNOWNED, leg, stop.side).max(Decimal::ZERO) } else { room }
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

    /// Holds a proposal against those of the strategy's limits and the account's that apply to its class.
    pub fn clear(
        &mut self,
        now: Time,
        limits: [Option<&RiskLimits>; 2],
        proposal: &Proposal<'_>,
        exit: Exit,
    ) -> Result<Clearance, Error> {
        let place = proposal.place;
        if place.is_trailing() {
            let leg = leg_of(proposal.market, place);
            let holders = self.positions().filter(|(_, held, _)| *held == leg).count();
            protection::check_trailing(&self.view(proposal.strategy, leg, place.side), holders, proposal)?;
        }
        let class = exit.class(place);
        let is_blocked = match exit {
            Exit::OfOwn | Exit::OfUnowned => false,
            Exit::No | Exit::Unverified => self.check(limits, proposal).map(|()| false)?,
            // A quote that fits the limits beside the ones that it replaces has no reason to wait for them.
            Exit::AfterCancels if class == Class::RestingExit => self.check(limits, proposal).is_err(),
            Exit::AfterCancels if !proposal.is_overdue => true,
            Exit::AfterCancels | Exit::BesideQuotes => self.may_overshoot(limits, proposal),
        };
        if class != Class::UrgentExit && !proposal.leaving {
            self.rates.take(now, limits, proposal)?;
        }
        let is_market = place.order_type == OrderType::Market;
        let valued_at = proposal.worst_price().filter(|price| is_market || Some(*price) > proposal.terms.price);
        Ok(Clearance { class, guards: proposal.protective, is_blocked, valued_at })
    }

    /// Whether a close and the orders beside it could together open a position beyond a limit. Protective stops shrink
    /// with the position, so they do not count.
    fn may_overshoot(&self, [own, account]: [Option<&RiskLimits>; 2], proposal: &Proposal<'_>) -> bool {
        let side = proposal.place.side;
        let leg = leg_of(proposal.market, proposal.place);
        let is_over = |limits: Option<&RiskLimits>, exposure: &Exposure, unowned: Decimal| {
            let stops = along(side, exposure.holding(leg).open[side as usize].protective);
            limits.is_some_and(|limits| limits::check_position(limits, exposure, unowned - stops, proposal).is_err())
        };
        self.strategies.get(proposal.strategy).is_some_and(|exposure| is_over(own, exposure, Decimal::ZERO))
            || is_over(account, &self.all, self.worst_unowned(leg, side))
    }

    fn worst_unowned(&self, leg: Leg, side: Side) -> Decimal {
        self.unowned.get(&leg).map_or(Decimal::ZERO, |unowned| unowned.worst(side))
    }

    /// Whether it is a stop or a close for orders that are still open here. Its sender may know of their fills already.
    fn awaits_entry(&self, proposal: &Proposal<'_>) -> bool {
        let place = proposal.place;
        if !place.only_closes() && !place.is_conditional() {
            return false;
        }
        let own = self.view(proposal.strategy, leg_of(proposal.market, place), place.side).own;
        let (held, entering) = (along(place.side, -own.position), own.open[1 - place.side as usize].all);
        let lacking = plus(proposal.left(), -held);
        Decimal::ZERO < lacking && lacking <= entering
    }

    fn check(&mut self, [own, account]: [Option<&RiskLimits>; 2], proposal: &Proposal<'_>) -> Result<(), Error> {
        let (strategy, place) = (proposal.strategy, proposal.place);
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
            let unowned = self.worst_unowned(leg_of(proposal.market, place), place.side);
            limits::check(account, &self.all, unowned, proposal).map_err(|breach| breached(&place.account, breach))?;
        }
        Ok(())
    }

    /// Forgets a strategy that has nothing at stake.
    pub fn forget(&mut self, strategy: &Name) {
        self.rates.forget(strategy);
        if self.strategies.get(strategy).is_some_and(Exposure::is_empty) {
            self.strategies.remove(strategy);
        }
    }
}
