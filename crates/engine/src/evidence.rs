//! How much the venue's fills, listings and readings prove, given what the gateway may have missed.

use std::time::Duration;

use ordergate_base::time::{Time, secs};
use ordergate_protocol::{Decimal, Error, ErrorCode, Name};
use ordergate_venue::{Leg, MarketId, Report, Venue, is_off_step};

use super::checkpoint::Checkpoint;
use super::orders::{LookupResult, Order, OrderKey, Orders};
use super::positions::{Occasion, Positions, Reading};
use super::recovery::Recovery;
use super::view::View;

/// Fills that are still missing after this long, though every listing of them was complete, are given up.
const FILL_PATIENCE: Duration = secs(900);

/// What a complete listing of fills means for an order that has filled more than its fills show.
pub(super) struct FillsRead {
    pub key: OrderKey,
    /// All of its fills up to this time have been read.
    pub until: Time,
    pub gives_up: bool,
}

/// What a reading of the venue's positions or balances is held against.
pub(super) struct Comparison<'a> {
    pub now: Time,
    /// When the reading was asked for.
    pub asked: Time,
    pub venue: &'a dyn Venue,
    pub orders: &'a Orders,
    pub recovery: &'a Recovery,
    pub checkpoint: &'a Checkpoint,
}

impl Comparison<'_> {
    pub fn make(
        &self,
        positions: &mut Positions,
        read: impl FnOnce(&mut Positions, &Occasion<'_>) -> Reading,
    ) -> Reading {
        let occasion = Occasion {
            now: self.now,
            asked: self.asked,
            asked_ms: self.venue.time_ms(self.asked).unwrap_or(self.asked.millis()),
            news_after_ms: if positions.is_unsure() { None } else { self.checkpoint.news_after_ms() },
            unheard_since: &|market| self.unheard_since(market),
            has_ended: &|market| self.recovery.is_unlisted(market),
        };
        read(positions, &occasion)
    }

    /// Since when a fill may have happened in the market that we have yet to hear of.
    fn unheard_since(&self, market: MarketId) -> Time {
        if self.recovery.may_lack_fills(market) {
            return Time(0);
        }
        let keys = self.orders.select(None, |order| order.market() == market);
        keys.into_iter().filter_map(|key| self.orders[key].unheard_since()).min().unwrap_or(Time::NEVER)
    }
}

/// The markets of a scope whose positions can be compared. Where fills are being missed, a difference says nothing.
pub(super) fn comparable_markets(view: &View<'_>, scope: usize) -> Vec<MarketId> {
    let mut markets = view.markets_in(scope);
    markets.retain(|market| view.spec(*market).has_position && view.recovery.is_followed(*market));
    markets
}

/// A trade from outside is booked at once only into books that lack nothing from before it.
pub(super) fn are_books_whole(view: &View<'_>, leg: Leg) -> bool {
    view.positions.is_read(leg.market) && view.positions.pending(leg).is_zero() && !view.recovery.has_gap(leg.market)
}

/// Whether an order that was only to close has really opened a position. The venue lets no order with its reduce-only flag
/// do that. So unless a neighbour's position has gone instead, a fill has been missed.
pub(super) fn is_true_overshoot(view: &View<'_>, order: &Order) -> bool {
    let is_held_by_venue = order.place().reduce_only && !order.is_unflagged();
    let has_neighbour = view.positions.strategies_in(order.market()).any(|owner| owner != order.strategy());
    !is_held_by_venue || has_neighbour
}

/// The scope's fills are complete from `since` up to `until`.
pub(super) fn fills_read(view: &View<'_>, scope: usize, since: Time, until: Time) -> Vec<FillsRead> {
    let of_order = |key| {
        let order: &Order = &view.orders[key];
        let covers_its_life = order.first_sent().is_some_and(|sent| sent >= since);
        let is_complete = covers_its_life || !view.recovery.has_gap(order.market());
        let is_overdue = order.owed_since().is_some_and(|owed| owed + FILL_PATIENCE < view.now);
        FillsRead { key, until: if is_complete { until } else { Time(0) }, gives_up: covers_its_life && is_overdue }
    };
    let owed = view.orders.select(None, |order| order.is_owed_fills() && view.spec(order.market()).scope == scope);
    owed.into_iter().map(of_order).collect()
}

/// What a lookup says about the order, and the report that it has found. `found` is `None` if it failed. `decisive` says
/// that it asked for the venue's order that should stand now.
pub(super) fn lookup(
    view: &View<'_>,
    key: OrderKey,
    decisive: bool,
    found: Option<Option<Box<Report>>>,
) -> (LookupResult, Option<Box<Report>>) {
    let Some(mut report) = found else { return (LookupResult::Nothing, None) };
    report.take_if(|report| only_shares_client_id(view, key, report));
    let result = match &report {
        _ if !decisive => LookupResult::Nothing,
        Some(report) => LookupResult::Present(report.status.clone()),
        None => LookupResult::Absent,
    };
    (result, report)
}

/// A client id that went to the venue unchanged may be somebody else's as well.
fn only_shares_client_id(view: &View<'_>, key: OrderKey, report: &mut Report) -> bool {
    let Some(order) = view.orders.get(key).filter(|order| order.place().keeps_client_id()) else { return false };
    view.orders.identify(report, |at| view.venue.time_ms(at));
    report.wire.is_none() && order.venue_id() != Some(&report.venue_id)
}

/// Whether an admin may set the position so. Unless it is forced, the account must have what the strategy is given.
pub(super) fn check_position(
    view: &View<'_>,
    strategy: &Name,
    leg: Leg,
    qty: Decimal,
    is_forced: bool,
) -> Result<(), Error> {
    let contract = &view.positions.contracts()[leg.market];
    if let Some(lot) = contract.lot
        && !contract.is_spot
        && is_off_step(qty, lot)
    {
        return Err(Error::new(ErrorCode::BadRequest, format!("`qty` {qty} is not a multiple of the step {lot}")));
    }
    if is_forced { Ok(()) } else { view.positions.check_backed(strategy, leg, qty) }
}
