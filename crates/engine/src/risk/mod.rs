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

use ordergate_base::time::{Time, secs};
use ordergate_protocol::{Decimal, Error, ErrorCode, Name, OrderType};
use ordergate_venue::Collar;

pub(super) use self::crossing::{crossed_by, prevention};
pub(super) use self::exits::{Exit, classify, has_excess_exits, lapsed_exits};
use self::exposure::Exposure;
pub(super) use self::exposure::Kind;
pub(super) use self::halts::Halts;
pub(super) use self::limits::Proposal;
use self::limits::{Breach, Table, Whose};
pub(super) use self::rates::Rates;
pub(super) use self::stakes::Stakes;
use super::orders::{Change, Class, Clearance, Footprint, Order, plus};
use super::positions::Positions;
use super::settings::RiskLimits;

#[derive(Default)]
pub(super) struct Risk {
    exposure: Exposure,
}

/// What applies to one strategy's orders in the account.
#[derive(Clone, Copy, Default)]
pub(super) struct Limits<'a> {
    pub own: Option<&'a RiskLimits>,
    /// The markets that the strategy is tied to.
    pub markets: Option<&'a [Name]>,
    pub account: Option<&'a RiskLimits>,
}

pub(super) struct Refusal {
    pub error: Error,
    /// It rests on orders that are still open, so the same terms may pass once those have ended or filled.
    pub may_pass: bool,
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Refusal {
        Refusal { error, may_pass: false }
    }
}

fn refuse(whose: &Name, why: String) -> Error {
    Error::new(ErrorCode::RiskLimit, format!("{whose}: {why}"))
}

fn is_same_exposure(before: &Footprint, after: &Footprint) -> bool {
    // Bits are much quicker to compare than values, and taking equal values for different does no harm.
    let bits = |of: &Footprint| {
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

    /// Forgets a strategy that has no orders.
    pub fn forget(&mut self, strategy: &Name) {
        self.exposure.forget(strategy);
    }
}

/// Holds a proposal against those of the limits that apply to its class.
pub(super) fn clear(
    now: Time,
    stakes: Stakes<'_>,
    rates: &mut Rates,
    limits: Limits<'_>,
    proposal: &Proposal<'_>,
    exit: Exit,
) -> Result<Clearance, Refusal> {
    let place = proposal.place;

    let class = exit.class(place);
    let mut collar = None;
    let is_blocked = match exit {
        Exit::OfOwn | Exit::OfUnowned => false,
        Exit::Unverified => {
            check(stakes, limits, proposal)?;
            false
        }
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
        rates.take(now, limits, proposal)?;
    }
    let exceeds_rate = is_paced && proposal.leaving && now < rates.free_at(limits, proposal.strategy, 0);
    let is_market = place.order_type == OrderType::Market;
    // A limit order is valued at its own price, unless it may trade at a higher one.
    let valued_at = proposal.worst_price().filter(|price| is_market || Some(*price) > proposal.terms.price);
    let guards = proposal.protective;
    let is_blocked = is_blocked || exceeds_rate;
    Ok(Clearance { class, guards, is_blocked, valued_at, collar, is_unflagged: false })
}

/// Returns the narrowest collar that a market order is to be sent with.
fn check(stakes: Stakes<'_>, limits: Limits<'_>, proposal: &Proposal<'_>) -> Result<Option<Collar>, Refusal> {
    let mut narrowest: Option<Collar> = None;
    for table in limits.tables(stakes) {
        let whose = if matches!(table.whose, Whose::Account) { &proposal.place.account } else { proposal.strategy };
        let collar = table.check(proposal).map_err(|breach| match breach {
            Breach::Crowded(why) => Refusal { error: refuse(whose, why), may_pass: true },
            Breach::Over(why) => Refusal { error: refuse(whose, why), may_pass: awaits_entry(stakes, proposal) },
            Breach::Unread(why) => refuse(whose, why).retry_after(secs(1)).into(),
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
