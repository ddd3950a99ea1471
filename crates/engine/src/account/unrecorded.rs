//! Orders with this gateway's tag that the journal has no record of.

use std::time::Duration;

use ordergate_base::time::{Time, secs};
use ordergate_protocol::{Decimal, Error, ErrorCode, Name, OrderType, Place, Side, TimeInForce};
use ordergate_venue::wire::WireId;
use ordergate_venue::{Author, Execution, MarketId, Placement, Report};

use super::Account;
use crate::gaps::bears_mark;
use crate::orders::{Found, Orphan, Reason, UNOWNED};
use crate::risk::{Exit, Proposal};
use crate::shared::Shared;

/// How far the venue's clock may be from our idea of it.
const CLOCK_DOUBT: Duration = secs(2);
/// An order that was sent without a record is no older than this, for the purpose of reading its fills.
const LOOK_BACK: Duration = secs(3600);

/// An earlier run may have sent the request, or `ordergate flatten --direct` while this one hung.
fn is_unrecorded(shared: &Shared, wire: WireId) -> bool {
    let is_from_beside = wire > shared.last_id && !shared.gaps.is_taken(wire) && !shared.twin.is_suspected();
    shared.gaps.lacks(wire) || is_from_beside
}

impl Account {
    /// The place that nobody has a record of, as far as the order's report shows it.
    pub(super) fn place_of(&self, market: MarketId, id: &str, report: &Report) -> Placement {
        let side = report.side.unwrap_or(Side::Buy);
        let size = report.size.unwrap_or_default();
        let is_stop = report.conditional || report.trigger.is_some();
        Placement::from(Place {
            order_type: if report.price.is_some() { OrderType::Limit } else { OrderType::Market },
            price: report.price,
            trigger_price: is_stop.then(|| report.trigger.unwrap_or_default()),
            trigger_direction: report.trigger_direction,
            reduce_only: report.reduce_only,
            position_index: report.leg.index(),
            ..Place::market(self.name(), self.market_name(market), id, side, size)
        })
    }

    /// Takes on an open order that no strategy owns, and cancels it. A stop whose record is lost may be guarding a
    /// position, so that stays.
    pub fn take_orphan(&mut self, shared: &mut Shared, orphan: Orphan, is_found_at_start: bool) {
        let key = shared.next_id();
        let report = &orphan.report;
        let is_lost = shared.gaps.lacks(orphan.wire);
        let stays = report.conditional && (is_lost || shared.gaps.doubt().is_some());
        let fate = if stays { "it is a stop, and stays" } else { "cancelling it" };
        self.warn(shared.now, &format!("order {} bears this gateway's tag but has no owner; {fate}", report.venue_id));
        if is_lost && is_found_at_start {
            self.doubt_journal(shared, &report.venue_id);
        }
        let place = self.place_of(orphan.market, &format!("{}/{key}", report.venue_id), report);
        let Orphan { market, wire, report } = orphan;
        let found = Found { owner: UNOWNED, place, market, wire: Some(wire), sent: shared.now, owns_fills: true };
        self.orders.adopt(key, shared.now, found, report);
        if !stays {
            self.orders.cancel(key, shared.now, Reason::UNOWNED);
        }
        self.apply_changes(shared);
    }

    fn doubt_journal(&mut self, shared: &mut Shared, venue_id: &Name) {
        if shared.gaps.doubt().is_none() && !shared.twin.is_suspected() && !shared.guest {
            // No `seq` of the lost records can be as high.
            shared.last_seq = shared.last_seq.max(shared.now.0);
            let cause = format!("the journal is older than this gateway's order {venue_id} in {}", self.name());
            shared.gaps.raise_doubt(&cause, shared.last_seq);
        }
    }

    /// Whose exit the request was, by its mark.
    fn marked_owner(&self, shared: &Shared, wire: WireId, market: MarketId, side: Side) -> Option<Name> {
        if !is_unrecorded(shared, wire) || shared.gaps.doubt().is_some() || shared.twin.is_suspected() || shared.guest {
            return None;
        }
        let able = self.risk.stakes(&self.positions).may_exit(market, side);
        // It may also have closed what nobody owned, or a position that fills which were read before it have changed.
        let others = shared.grants.names().filter(|name| **name != UNOWNED);
        able.chain(others).find(|name| bears_mark(wire, name)).cloned()
    }

    /// If the report is of an exit that left without a record, gives that to its owner. Any other trade of ours that the
    /// journal lacks shows it to be older.
    pub(super) fn book_unrecorded(&mut self, shared: &mut Shared, report: &Report, has_traded: bool) {
        let (Some(wire), Some(market), Some(side)) = (report.wire, report.market, report.side) else { return };
        if self.orders.knows(wire, &report.venue_id) || !(has_traded || report.status.is_open()) {
            return;
        }
        let Some(owner) = self.marked_owner(shared, wire, market, side) else {
            let is_lost = shared.gaps.lacks(wire) && !bears_mark(wire, &UNOWNED);
            if is_lost && has_traded && self.recovery.is_starting(market) {
                self.doubt_journal(shared, &report.venue_id);
            }
            return;
        };
        let mut place = self.place_of(market, &format!("exit-{}", report.venue_id), report);
        if !place.is_conditional() && place.rests() {
            place.time_in_force = Some(TimeInForce::Ioc);
        }
        self.warn(shared.now, &format!("order {} left without a record, and is {owner}'s exit", report.venue_id));
        shared.gaps.take(wire);
        shared.out.records.push(shared.gaps.record());
        let key = shared.next_id();
        let sent = shared.gaps.recorded_at().unwrap_or(Time(0)).max(shared.now - LOOK_BACK);
        let found = Found { owner, place, market, wire: Some(wire), sent, owns_fills: true };
        self.orders.adopt(key, shared.now, found, report.clone());
        self.booked_exits.retain(|key| self.orders.get(*key).is_some());
        self.booked_exits.push(key);
        self.apply_changes(shared);
    }

    /// Whether a fill's order has to be looked up, since it may be one of ours that left without a record.
    pub(super) fn may_be_unrecorded(&self, shared: &Shared, market: MarketId, fill: &Execution) -> bool {
        let may_be_ours = match fill.author {
            Author::Gateway(wire) => is_unrecorded(shared, wire),
            Author::Other => false,
            Author::Unknown => {
                let recorded_ms = shared.gaps.recorded_at().and_then(|at| self.venue.time_ms(at - CLOCK_DOUBT));
                self.recovery.is_starting(market)
                    && recorded_ms.is_some_and(|at| fill.time_ms.is_none_or(|time| time >= at))
            }
        };
        may_be_ours && fill.forced.is_none() && shared.gaps.doubt().is_none() && !self.orders.knows(0, &fill.venue_id)
    }

    /// No lookup has found the fill's order.
    pub(super) fn on_unexplained(&mut self, shared: &mut Shared, fill: &Execution) {
        if matches!(fill.author, Author::Gateway(wire) if shared.gaps.lacks(wire)) {
            self.doubt_journal(shared, &fill.venue_id);
        }
    }

    /// A strategy may repeat a close that got no reply. If that left without a record, its id is not known to be taken.
    pub(super) fn check_not_repeated(&self, proposal: &Proposal<'_>, exit: Exit) -> Result<(), Error> {
        let place = proposal.place;
        if exit != Exit::No || place.rests() || place.is_conditional() {
            return Ok(());
        }
        let mut booked = self.booked_exits.iter().filter_map(|key| self.orders.get(*key));
        let same = booked.find(|order| {
            (order.strategy(), order.market(), order.place().side) == (proposal.strategy, proposal.market, place.side)
                && order.place().qty == place.qty
                && order.filled() > Decimal::ZERO
        });
        let Some(id) = same.map(|order| &order.place().client_order_id) else { return Ok(()) };
        Err(Error::new(ErrorCode::DuplicateOrder, format!("this looks like a repeat of the close that is now `{id}`")))
    }
}
