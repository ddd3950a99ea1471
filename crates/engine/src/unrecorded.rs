//! Orders with this gateway's tag that the journal has no record of: whose they are, and what they show about the journal.

use std::time::Duration;

use ordergate_base::time::{Time, secs};
use ordergate_protocol::{Decimal, Error, ErrorCode, Name, OrderType, Place, Side, TimeInForce};
use ordergate_venue::wire::WireId;
use ordergate_venue::{Author, Execution, MarketId, Placement, Report};

use super::gaps::bears_mark;
use super::orders::{Found, Order, OrderKey, Orders, Orphan, UNOWNED};
use super::risk::{Exit, Proposal};
use super::view::View;

/// How far the venue's clock may be from our idea of it.
const CLOCK_DOUBT: Duration = secs(2);
/// An order that was sent without a record is no older than this, for the purpose of reading its fills.
const LOOK_BACK: Duration = secs(3600);

#[derive(Default)]
pub(super) struct Unrecorded {
    /// The exits that had left without a record, for as long as they are held.
    exits: Vec<OrderKey>,
}

/// What the report of an order that we do not hold shows.
pub(super) enum Verdict {
    /// It is a strategy's exit, which left as this request.
    Exit(WireId, Box<Found>),
    /// It is a trade of ours that the journal should have.
    JournalIsOlder,
}

impl Unrecorded {
    pub fn on_exit_booked(&mut self, orders: &Orders, key: OrderKey) {
        self.exits.retain(|key| orders.get(*key).is_some());
        self.exits.push(key);
    }

    /// A strategy may repeat a close that got no reply. If that left without a record, its id is not known to be taken.
    pub fn check_not_repeated(&self, orders: &Orders, proposal: &Proposal<'_>, exit: Exit) -> Result<(), Error> {
        let place = proposal.place;
        if exit != Exit::No || !place.is_immediate() {
            return Ok(());
        }
        let is_same = |order: &&Order| {
            order.strategy() == proposal.strategy
                && order.market() == proposal.market
                && order.place().side == place.side
                && order.place().qty == place.qty
                && order.filled() > Decimal::ZERO
        };
        let Some(same) = self.exits.iter().filter_map(|key| orders.get(*key)).find(is_same) else { return Ok(()) };
        let id = &same.place().client_order_id;
        Err(Error::new(ErrorCode::DuplicateOrder, format!("this looks like a repeat of the close that is now `{id}`")))
    }
}

/// The place that nobody has a record of, as far as the order's report shows it.
pub(super) fn place_of(view: &View<'_>, market: MarketId, id: &str, report: &Report) -> Placement {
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
        ..Place::market(view.name(), view.market_name(market), id, side, size)
    })
}

/// An open order that no strategy owns is cancelled. But a stop whose record is lost may be guarding a position.
pub(super) fn may_stay(view: &View<'_>, orphan: &Orphan) -> bool {
    let gaps = view.authority.gaps();
    orphan.report.conditional && (gaps.lacks(orphan.wire) || gaps.doubt().is_some())
}

/// The record under which such an order is held. `key` is its new one.
pub(super) fn unowned_order(view: &View<'_>, Orphan { market, wire, report }: &Orphan, key: OrderKey) -> Found {
    let place = place_of(view, *market, &format!("{}/{key}", report.venue_id), report);
    Found { owner: UNOWNED, place, market: *market, wire: Some(*wire), sent: view.now, owns_fills: true }
}

/// An earlier run may have sent the request, or `ordergate flatten --direct` while this one hung. `last_id` is our latest.
fn is_unrecorded(view: &View<'_>, wire: WireId, last_id: WireId) -> bool {
    let gaps = view.authority.gaps();
    let is_from_beside = wire > last_id && !gaps.is_taken(wire) && !view.authority.suspects_second_gateway();
    gaps.lacks(wire) || is_from_beside
}

/// Whose exit the request was, by its mark.
fn marked_owner(view: &View<'_>, wire: WireId, market: MarketId, side: Side) -> Option<Name> {
    let holders = view.stakes.may_exit(market, side);
    // It may also have closed what nobody owned, or a position that fills which were read before it have changed.
    let others = view.grants.names().filter(|name| **name != UNOWNED);
    holders.chain(others).find(|name| bears_mark(wire, name)).cloned()
}

/// `None` if the order is held already, is not ours, or has come to nothing.
pub(super) fn judge(view: &View<'_>, report: &Report, last_id: WireId) -> Option<Verdict> {
    let wire = report.wire?;
    let market = report.market?;
    let side = report.side?;
    if view.orders.knows(Some(wire), &report.venue_id) || !(report.has_traded() || report.status.is_open()) {
        return None;
    }
    let gaps = view.authority.gaps();
    let may_be_marked = is_unrecorded(view, wire, last_id) && view.authority.expects_whole_journal();
    let owner = if may_be_marked { marked_owner(view, wire, market, side) } else { None };
    let Some(owner) = owner else {
        let is_lost = gaps.lacks(wire) && !bears_mark(wire, &UNOWNED);
        return (is_lost && report.has_traded() && view.recovery.is_starting(market))
            .then_some(Verdict::JournalIsOlder);
    };
    let mut place = place_of(view, market, &format!("exit-{}", report.venue_id), report);
    if !place.is_conditional() && place.rests() {
        place.time_in_force = Some(TimeInForce::Ioc);
    }
    let sent = gaps.recorded_at().unwrap_or(Time(0)).max(view.now - LOOK_BACK);
    Some(Verdict::Exit(wire, Box::new(Found { owner, place, market, wire: Some(wire), sent, owns_fills: true })))
}

/// Whether a fill's order has to be looked up, since it may be one of ours that left without a record.
pub(super) fn may_be_of_ours(view: &View<'_>, market: MarketId, fill: &Execution, last_id: WireId) -> bool {
    let gaps = view.authority.gaps();
    let may_be_ours = match fill.author {
        Author::Gateway(wire) => is_unrecorded(view, wire, last_id),
        Author::Other => false,
        Author::Unknown => {
            let recorded_ms = gaps.recorded_at().and_then(|at| view.venue.time_ms(at - CLOCK_DOUBT));
            let is_after_last_record = recorded_ms.is_some_and(|at| fill.time_ms.is_none_or(|time| time >= at));
            view.recovery.is_starting(market) && is_after_last_record
        }
    };
    may_be_ours && fill.forced.is_none() && gaps.doubt().is_none() && !view.orders.knows(None, &fill.venue_id)
}

/// Whether a fill whose order no lookup has found shows the journal to be an older one.
pub(super) fn is_of_lost_order(view: &View<'_>, fill: &Execution) -> bool {
    matches!(fill.author, Author::Gateway(wire) if view.authority.gaps().lacks(wire))
}
