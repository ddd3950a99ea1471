//! What an account's orders put at stake: whether terms may go, and whether they are an exit.

mod coins;
mod crossing;
mod exits;
mod exposure;
mod halts;
mod limits;
mod rates;
mod stakes;
#[cfg(test)]
mod tests;

pub(super) use self::crossing::{crossed_by, prevention};
pub(super) use self::exits::{Exit, classify, has_excess_exits, lapsed_exits};
use self::exposure::Exposure;
pub(super) use self::exposure::Kind;
pub(super) use self::halts::Halts;
pub(super) use self::limits::Proposal;
use self::limits::{Breach, Table, Whose};
use self::rates::Rates;
pub(super) use self::stakes::Stakes;
use ordergate_base::time::{Time, secs};
use ordergate_protocol::{Decimal, Error, ErrorCode, Name, OrderType};
use ordergate_venue::Collar;

use super::orders::{Change, Class, Clearance, Order, Standing, plus};
use super::positions::Positions;
use super::settings::RiskLimits;

#[derive(Default)]
pub(super) struct Risk {
    exposure: Exposure,
    rates: Rates,
}

/// What applies to one strategy's orders in the account.
#[derive(Clone, Copy, Default)]
pub(super) struct Limits<'a> {
    pub own: Option<&'a RiskLimits>,
    /// The markets that the strategy is tied to.
    pub markets: Option<&'a [Name]>,
    pub account: Option<&'a RiskLimits>,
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

impl<'a> Limits<'a> {
    fn tables(self, stakes: Stakes<'a>) -> impl Iterator<Item = Table<'a>> {
        let tables = [(self.own, Whose::Strategy(self.markets)), (self.account, Whose::Account)];
        tables.into_iter().filter_map(move |(limits, whose)| Some(Table { limits: limits?, stakes, whose }))
    }
}

impl Risk {
    /// `recorded_at` is the time of the last record of the run before.
    pub fn new(recorded_at: Option<Time>) -> Risk {
        Risk { exposure: Exposure::default(), rates: Rates::new(recorded_at) }
    }

    pub fn stakes<'a>(&'a self, positions: &'a Positions) -> Stakes<'a> {
        Stakes { positions, exposure: &self.exposure }
    }

    pub fn has_unvalued(&self) -> bool {
        self.exposure.all.unvalued > 0
    }

    pub fn apply(&mut self, order: &Order, inverse: bool, Change { before, after, .. }: &Change) {
        if !is_same_exposure(before, after) {
            self.exposure.shift(order, inverse, before, after);
        }
    }

    /// Holds a proposal against those of the limits that apply to its class.
    pub fn clear(
        &mut self,
        now: Time,
        positions: &Positions,
        limits: Limits<'_>,
        proposal: &Proposal<'_>,
        exit: Exit,
    ) -> Result<Clearance, Error> {
        let place = proposal.place;
        let stakes = self.stakes(positions);
        let class = exit.class(place);
        let mut collar = None;
        let is_blocked = match exit {
            Exit::OfOwn | Exit::OfUnowned => false,
            Exit::Unverified => check(stakes, limits, proposal).map(|_| false)?,
            Exit::No => {
                coins::check(stakes, proposal)?;
                collar = check(stakes, limits, proposal)?;
                false
            }
            // A quote that fits the limits beside the ones that it replaces has no reason to wait for them.
            Exit::AfterCancels if class == Class::RestingExit => check(stakes, limits, proposal).is_err(),
            Exit::AfterCancels if !proposal.is_overdue => true,
            // A close and the orders beside it could open a position together. Stops shrink with it, and do not count.
            Exit::AfterCancels | Exit::BesideQuotes => {
                limits.tables(stakes).any(|table| table.check_position(proposal, false).is_err())
            }
        };
        let is_paced = class != Class::UrgentExit;
        if is_paced && !proposal.leaving {
            self.rates.take(now, limits, proposal)?;
        }
        let is_early = is_paced && proposal.leaving && now < self.rates.free_at(limits, proposal.strategy, 0);
        let is_market = place.order_type == OrderType::Market;
        let valued_at = proposal.worst_price().filter(|price| is_market || Some(*price) > proposal.terms.price);
        let guards = proposal.protective;
        let is_blocked = is_blocked || is_early;
        Ok(Clearance { class, guards, is_blocked, valued_at, collar, is_unflagged: false })
    }

    /// When `max_orders_per_second` lets an order of the strategy's leave, with this many ahead of it.
    pub fn free_at(&self, limits: Limits<'_>, strategy: &Name, ahead: usize) -> Time {
        self.rates.free_at(limits, strategy, ahead)
    }

    /// An order that counts towards `max_orders_per_second` has left.
    pub fn on_sent(&mut self, now: Time, limits: Limits<'_>, strategy: &Name) {
        self.rates.on_sent(now, limits, strategy);
    }

    pub fn on_stall(&mut self, since: Time, now: Time) {
        self.rates.on_stall(since, now);
    }

    /// Forgets a strategy that has no orders.
    pub fn forget(&mut self, now: Time, strategy: &Name) {
        self.rates.forget_idle(now);
        self.exposure.forget(strategy);
    }
}

/// Returns the narrowest collar that a market order is to be sent with.
fn check(stakes: Stakes<'_>, limits: Limits<'_>, proposal: &Proposal<'_>) -> Result<Option<Collar>, Error> {
    // A bot is told apart what will pass, since it may answer any other refusal of its stop by selling at market.
    let is_bots = proposal.place.native.is_some();
    let mut narrowest: Option<Collar> = None;
    for table in limits.tables(stakes) {
        let whose = if matches!(table.whose, Whose::Account) { &proposal.place.account } else { proposal.strategy };
        let collar = table.check(proposal).map_err(|breach| match breach {
            Breach::Crowded(why) if is_bots => refuse(whose, why).retry_after(secs(1)),
            Breach::Over(why) if is_bots && awaits_entry(stakes, proposal) => refuse(whose, why).retry_after(secs(1)),
            Breach::Over(why) | Breach::Crowded(why) => refuse(whose, why),
            Breach::Unread(why) => refuse(whose, why).retry_after(secs(1)),
        })?;
        narrowest = narrowest.into_iter().chain(collar).min_by_key(|collar| collar.percent);
    }
    Ok(narrowest)
}

/// Whether it is a stop or a close for orders that are still open here. Its sender may know of their fills already.
fn awaits_entry(stakes: Stakes<'_>, proposal: &Proposal<'_>) -> bool {
    let place = proposal.place;
    let own = stakes.of(proposal.strategy, proposal.leg());
    let lacking = plus(proposal.left(), -own.closable(place.side));
    (place.only_closes() || place.is_conditional())
        && Decimal::ZERO < lacking
        && lacking <= own.open(place.side.opposite()).all
}
