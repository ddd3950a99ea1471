//! What a queued order leaves as, or why it has not left.

use std::time::Duration;

use ordergate_base::time::{Time, ms};
use ordergate_protocol::{Decimal, Error, ErrorCode};
use ordergate_venue::wire::WireId;
use ordergate_venue::{Item, Profile, Verb};

use super::admission::{PATIENCE, lacking_in_new_market, only_lowers};
use super::orders::{Class, Order, OrderKey, Orders, Stage, Terms};
use super::output::Unsent;
use super::risk::{Stakes, prevention};
use super::scheduler::{Flights, OrderLane, Wait};
use super::view::View;

/// A commit that takes longer no longer holds up what does not rest on it.
pub const SLOW_COMMIT: Duration = ms(50);
/// An order that has waited expires this early, since it could not be recorded and written before its deadline.
const LAST_CALL: Duration = ms(3);

/// An order in a request, with the terms that it is sent with.
pub(super) struct Departure {
    pub key: OrderKey,
    price: Option<Decimal>,
    /// What the venue is to hold.
    pub size: Decimal,
    /// In an amend, only if it is to change.
    trigger: Option<Decimal>,
    pub deadline: Time,
}

impl Departure {
    pub fn cancel(key: OrderKey) -> Departure {
        Departure { key, price: None, size: Decimal::ZERO, trigger: None, deadline: Time::NEVER }
    }

    /// The order's queued place or amend.
    pub fn with_terms(view: &View<'_>, key: OrderKey, terms: Terms) -> Departure {
        let order = &view.orders[key];
        let sends_trigger = order.is_queued() || terms.trigger != order.terms(Stage::Confirmed).trigger;
        Departure {
            key,
            price: terms.price,
            size: view.profile().amend.size_to_send(terms.qty, order.filled()),
            trigger: if sends_trigger { terms.trigger } else { None },
            deadline: order.deadline().unwrap_or(view.now),
        }
    }

    pub fn item<'a>(
        &self,
        profile: &Profile,
        orders: &'a Orders,
        stakes: Stakes<'_>,
        verb: Verb,
        id: WireId,
    ) -> Item<'a> {
        let order = &orders[self.key];
        let can_prevent = verb == Verb::Place && profile.markets[order.market()].takes("self_trade_prevention");
        Item {
            id,
            market: order.market(),
            order: order.place(),
            venue_id: order.venue_id().map_or("", |id| id.as_str()),
            price: self.price,
            qty: self.size,
            trigger: self.trigger,
            reduce_only: order.is_flagged(),
            self_trade_prevention: can_prevent.then(|| prevention(stakes, order)),
            collar: order.collar_percent().and(order.clearance().collar),
        }
    }
}

pub(super) fn is_too_late(now: Time, order: &Order) -> bool {
    !order.is_fresh() && order.deadline().is_some_and(|at| at < now + LAST_CALL)
}

/// Whether sending these terms counts towards `max_orders_per_second`.
pub(super) fn is_paced(order: &Order, terms: Terms) -> bool {
    let is_smaller =
        if order.is_queued() { order.is_stand_in() } else { only_lowers(order.terms(Stage::Confirmed), terms) };
    !order.is_urgent() && !is_smaller
}

/// How a request for places or amends can be taken back until it is carried out. A cancel never is.
pub(super) fn unsent(now: Time, lane: OrderLane, first: WireId, count: usize, deadline: Time) -> Option<Unsent> {
    // An urgent exit waits for etcd for no more than half of the time that it has.
    let goes_anyway = lane.is_urgent_exit().then(|| now + PATIENCE.min(deadline.since(now) / 2));
    (lane.verb != Verb::Cancel).then_some(Unsent { first, count, deadline, goes_anyway })
}

/// Whether a request that waits for etcd should stay back, since its orders are to be cancelled. One that other orders
/// share does so only once it has waited for long.
pub(super) fn is_overtaken(now: Time, orders: &Orders, flights: &Flights, unsent: &Unsent) -> bool {
    let cancelled = (unsent.first..).take(unsent.count).filter(|wire| orders.is_cancelling_request(*wire)).count();
    let is_slow = || flights.get(unsent.first).is_some_and(|flight| now >= flight.sent + SLOW_COMMIT);
    cancelled == unsent.count || (cancelled > 0 && is_slow())
}

fn wait_reason(view: &View<'_>, order: &Order) -> Wait {
    let lane = OrderLane::of_queued(order);
    let market = order.market();
    let lacks_rules = view.markets.is_taken_on(market) && view.venue.rules(market).is_none();
    let awaits_margin_mode = lane.class == Class::Entry && view.readiness.awaits_margin_mode(view.spec(market));
    match view.scheduler.wait_reason(view.budgets, view.ways(), &view.gate(), order.strategy(), lane) {
        Wait::Blocked if let Some(what) = lacking_in_new_market(view, market, order.place()) => Wait::NewMarket(what),
        Wait::Blocked if awaits_margin_mode => Wait::MarginMode,
        Wait::Connecting if lacks_rules => Wait::NewMarket("its set of trading rules"),
        wait => wait,
    }
}

/// For a queued place or amend that has reached its deadline.
pub(super) fn expiry(view: &View<'_>, key: OrderKey) -> Error {
    let order = &view.orders[key];
    let why = if order.is_fresh() {
        "the gateway was stalled, and read the request too late".to_owned()
    } else {
        wait_reason(view, order).to_string()
    };
    Error::new(ErrorCode::Expired, format!("not sent within its ttl: {why}"))
}

/// Each newer amend renews the deadline, so the owner would otherwise never hear that none has left. A bot hears of each
/// of its requests by the answer to it.
pub(super) fn overdue_amend(view: &View<'_>, key: OrderKey) -> Option<Error> {
    let order = &view.orders[key];
    if order.place().native.is_some() {
        return None;
    }
    let why = wait_reason(view, order);
    let message = format!("an amend was not sent within its ttl, and a newer one waits in its place: {why}");
    Some(Error::new(ErrorCode::Expired, message))
}
