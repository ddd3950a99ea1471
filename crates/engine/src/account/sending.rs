//! Takes orders from the scheduler's queues to the wire.

use std::time::Duration;

use ordergate_base::time::{Time, ms};
use ordergate_protocol::{Decimal, Error, ErrorCode, Name, OrderState};
use ordergate_venue::wire::{NetAction, WireId};
use ordergate_venue::{AmendStyle, Cx, Item, MarketId, Profile, Verb, Via, Wire};
use smallvec::SmallVec;

use super::Account;
use super::exits::PATIENCE;
use super::intake::{limits, only_lowers};
use crate::SLOW_COMMIT;
use crate::gaps::marked_id;
use crate::orders::{Class, OrderKey, Stage, Terms};
use crate::output::Unsent;
use crate::positions::Positions;
use crate::recovery::Recovery;
use crate::risk::prevention;
use crate::scheduler::{self, Batch, OrderLane, Rank, Request, Turn, Wait, Ways};
use crate::shared::Shared;

/// A smaller cap has no slot to spare for exits.
const ROOMY_CAP: u32 = 10;
/// An order that has waited expires this early, since it could not be recorded and written before its deadline.
const LAST_CALL: Duration = ms(3);

/// What the parts above the scheduler have to say about a place or an amend.
pub(super) struct Gate<'a> {
    profile: &'a Profile,
    recovery: &'a Recovery,
    positions: &'a Positions,
    limits_positions: bool,
    /// The last run crashed a moment ago, and may have sent an exit that it did not record.
    is_after_crash: bool,
}

/// It borrows the parts one by one, so that the scheduler stays free.
macro_rules! gate {
    ($account:ident, $now:expr) => {
        Gate {
            profile: $account.venue.profile(),
            recovery: &$account.recovery,
            positions: &$account.positions,
            limits_positions: $account.limits_positions,
            is_after_crash: $now < $account.exits_wait_until,
        }
    };
}

impl scheduler::Gate for Gate<'_> {
    fn wait(&self, OrderLane { market, class, .. }: OrderLane) -> Option<Wait> {
        let recovery = self.recovery;
        let knows_enough = if class == Class::Entry {
            let is_read = recovery.listings.is_synced(market) && recovery.rules.availability(market).is_some();
            is_read && !recovery.strays.may_be_ours() && (!self.limits_positions || self.positions.is_read(market))
        } else {
            // An exit counts every open order as filled, so it need not wait to hear what became of them.
            !(self.is_after_crash && recovery.is_starting(market))
        };
        if !knows_enough || !recovery.tasks.are_done() {
            Some(Wait::Connecting)
        } else {
            recovery.sweeps.is_running(market).then_some(Wait::Sweep)
        }
    }

    fn is_last_slot_kept(&self, strategy: &Name, market: MarketId) -> bool {
        let is_roomy =
            self.profile.markets[market].caps[0].iter().all(|cap| self.profile.caps[*cap].limit >= ROOMY_CAP);
        is_roomy && self.positions.strategies_in(market).any(|holder| holder != strategy)
    }
}

/// An order in a request, with the terms that it is sent with.
struct Entry {
    key: OrderKey,
    price: Option<Decimal>,
    size: Decimal,
    trigger: Option<Decimal>,
    deadline: Time,
}

impl Account {
    pub(super) fn gate(&self, now: Time) -> Gate<'_> {
        gate!(self, now)
    }

    /// Takes at most one turn in each pool, and says whether any queue moved.
    pub fn send_one(&mut self, shared: &mut Shared, rank: Rank) -> bool {
        let mut moved = false;
        for pool in 0..self.scheduler.pool_count() {
            if !self.scheduler.has_waiting(pool, rank) {
                continue;
            }
            let ways = Ways { now: shared.now, venue: &*self.venue, links: &self.links };
            let gate = gate!(self, shared.now);
            match self.scheduler.next((pool, rank), &mut shared.budgets, ways, &gate) {
                Some(Turn::Orders(batch, first)) => self.send_orders(shared, batch, first),
                Some(Turn::Call(call, permit)) => self.send_call(shared, call, permit),
                None => continue,
            }
            moved = true;
        }
        moved
    }

    /// Sends the order whose turn it is, with those that can share its request.
    fn send_orders(&mut self, shared: &mut Shared, batch: Batch, first: OrderKey) {
        if batch.lane.is_urgent_exit() && batch.lane.verb == Verb::Place {
            shared.last_id = marked_id(shared.last_id, self.orders[first].strategy()) - 1;
        }
        let first_id = shared.last_id + 1;
        let mut entries = SmallVec::<[Entry; 1]>::new();
        let mut next = Some(first);
        while let Some(key) = next {
            entries.extend(self.take_off_queue(shared, &batch, key));
            self.apply_changes(shared);
            // The route was picked for the first order's market, so without that order it has to be picked again.
            if entries.is_empty() || entries.len() == batch.room as usize {
                break;
            }
            next = self.scheduler.next_in_batch(&batch, self.venue.profile(), &self.gate(shared.now));
        }
        if !entries.is_empty() {
            self.launch_orders(shared, batch, first_id, &entries);
        }
    }

    /// The order leaves its lane in any case: for the wire under the next request id, for another lane, or for good.
    fn take_off_queue(&mut self, shared: &mut Shared, batch: &Batch, key: OrderKey) -> Option<Entry> {
        let now = shared.now;
        let mut entry = Entry { key, price: None, size: Decimal::ZERO, trigger: None, deadline: Time::NEVER };
        if batch.lane.verb == Verb::Cancel {
            self.orders.send_cancel(key, now, shared.next_id(), batch.route.via == Via::Rest);
        } else {
            let order = &self.orders[key];
            if !order.is_fresh() && order.deadline().is_some_and(|at| at < now + LAST_CALL) {
                self.expire(shared, key);
                return None;
            }
            let terms = match self.final_terms(shared, key) {
                Ok(terms) => terms?,
                Err(error) => {
                    self.orders.turn_away(key, now, error);
                    return None;
                }
            };
            let order = &self.orders[key];
            let size = self.venue.profile().amend.size_to_send(terms.qty, order.filled());
            let trigger =
                terms.trigger.filter(|_| order.is_queued() || terms.trigger != order.terms(Stage::Confirmed).trigger);
            entry = Entry { key, price: terms.price, size, trigger, deadline: order.deadline().unwrap_or(now) };
            let lowers =
                if order.is_queued() { order.is_stand_in() } else { only_lowers(order.terms(Stage::Confirmed), terms) };
            if !order.is_urgent() && !lowers {
                self.risk.on_sent(now, limits(shared, &self.settings, order.strategy()), order.strategy());
            }
            let asked = order.terms(Stage::Queued).qty;
            self.orders.send(key, now, shared.next_id(), terms, size);
            if terms.qty < asked {
                self.orders.note_cut(key, asked);
            }
        }
        let order = &self.orders[key];
        self.scheduler.charge_order(now, batch, order, shared.grants.weight(order.strategy()), &mut shared.random);
        Some(entry)
    }

    /// The terms to send, checked against the rules, limits and rights as they are now. `None` if it now belongs in
    /// another lane.
    fn final_terms(&mut self, shared: &Shared, key: OrderKey) -> Result<Option<Terms>, Error> {
        let order = &self.orders[key];
        let terms = order.terms(Stage::Queued);
        let was_urgent = order.is_urgent();
        // Whether an order is an exit depends on those that have left before it, even in the same turn.
        let is_just_checked = order.is_queued() && order.is_fresh() && !order.is_exit() && !order.place().only_closes();
        let has_room =
            || self.risk.free_at(limits(shared, &self.settings, order.strategy()), order.strategy(), 0) <= shared.now;
        if is_just_checked && has_room() && order.taken() > self.markets.terms_changed(order.market()) {
            return Ok(Some(terms));
        }
        let old = order.is_working().then(|| order.terms(Stage::Confirmed));
        let has_own_fields = self.orders[key].place().native.as_ref().is_some_and(|own| !own.amend_fields.is_empty());
        if old == Some(terms) && !has_own_fields && self.venue.profile().amend == AmendStyle::InPlace {
            return Err(Error::new(ErrorCode::InvalidOrder, "the amend changes nothing"));
        }
        let (terms, clearance) = self.clear(shared, key, terms, old, true)?;
        self.orders.set_clearance(key, clearance);
        Ok((self.orders[key].is_urgent() == was_urgent && !clearance.is_blocked).then_some(terms))
    }

    fn launch_orders(&mut self, shared: &mut Shared, batch: Batch, first: WireId, entries: &[Entry]) {
        let Batch { lane, route, priority, .. } = batch;
        let now = shared.now;
        let count = entries.len();
        let verb = lane.verb;
        let permit = self.scheduler.permits.permit_orders(&mut shared.budgets, now, &route, count as u32, priority);
        let permit = permit.expect("the route was picked for its room");
        if route.via == Via::Rest && self.scheduler.routes.take_fresh_start(now, lane) {
            shared.out.act(self.id, NetAction::DropHttp);
            self.venue.start_afresh();
        }
        let stakes = self.risk.stakes(&self.positions);
        let profile = self.venue.profile();
        let items = entries.iter().zip(first..).map(|(entry, id)| {
            let order = &self.orders[entry.key];
            let venue_id = order.venue_id().map_or("", |id| id.as_str());
            let Entry { price, size, trigger, .. } = *entry;
            let can_prevent = verb == Verb::Place && profile.markets[order.market()].takes("self_trade_prevention");
            Item {
                id,
                market: order.market(),
                order: order.place(),
                venue_id,
                price,
                qty: size,
                trigger,
                reduce_only: order.is_flagged(),
                self_trade_prevention: can_prevent.then(|| prevention(stakes, order)),
                collar: order.clearance().collar.filter(|_| order.collar_percent().is_some()),
            }
        });
        let items: SmallVec<[Item<'_>; 1]> = items.collect();
        let deadline = entries.iter().map(|entry| entry.deadline).fold(Time::NEVER, Time::min);
        let cx = &mut Cx { now, signals: &mut self.signals, last_id: &mut shared.last_id };
        let (action, route) = match (self.venue.encode(verb, &route, &items, cx), route.via) {
            (Wire::Frame(text), Via::Link(link)) => {
                let socket = self.links.socket(link).expect("the route was picked for being up");
                self.links.on_sent(now, socket, first, &mut self.alarm);
                (NetAction::Send(socket, text), None)
            }
            (Wire::Http(mut request), _) => {
                request.send_within = (verb != Verb::Cancel).then(|| deadline.since(now));
                (NetAction::Http(first, request), Some(Box::new(route)))
            }
            (Wire::Frame(_), Via::Rest) => unreachable!("a venue writes a REST route as HTTP"),
        };
        drop(items);
        self.launch(shared, (first, Request::Orders { verb, count, route }), permit, action);
        if verb != Verb::Cancel {
            let goes_anyway = lane.is_urgent_exit().then(|| now + PATIENCE.min(deadline.since(now) / 2));
            shared.out.note_unsent(Unsent { first, count, deadline, goes_anyway });
        }
        if lane.is_urgent_exit() && shared.leads_until().is_none() {
            shared.exiting.insert(self.orders[entries[0].key].strategy().clone());
        }
    }

    /// These places or amends did not leave after all.
    pub fn withdraw(&mut self, shared: &mut Shared, first: WireId, count: usize, error: &Error) {
        self.scheduler.flights.refund(&mut shared.budgets, first);
        for wire in (first..).take(count) {
            if let Some((order, Verb::Place)) = self.orders.of_request(wire)
                && order.state() == OrderState::Sent
            {
                shared.out.retract(order.event().seq);
            }
            self.orders.withdraw(wire, shared.now, error.clone());
        }
        self.apply_changes(shared);
    }

    /// Whether a request that has yet to leave should stay back, since its orders are to be cancelled. One that others
    /// share does so only once it has waited for long.
    pub fn is_overtaken(&self, now: Time, unsent: &Unsent) -> bool {
        let cancelled =
            (unsent.first..).take(unsent.count).filter(|wire| self.orders.is_cancelling_request(*wire)).count();
        let is_slow =
            || self.scheduler.flights.get(unsent.first).is_some_and(|flight| now >= flight.sent + SLOW_COMMIT);
        cancelled == unsent.count || (cancelled > 0 && is_slow())
    }

    pub fn withdraw_overtaken(&mut self, shared: &mut Shared, &Unsent { first, count, .. }: &Unsent) {
        (first..).take(count).for_each(|wire| self.orders.cancel_unsent(wire, shared.now));
        let error = Error::new(ErrorCode::Expired, "not sent: a cancel overtook its request, which waited for etcd");
        self.withdraw(shared, first, count, &error);
    }

    fn wait_reason(&self, shared: &Shared, key: OrderKey) -> Wait {
        let now = shared.now;
        let order = &self.orders[key];
        let lane = OrderLane::of_queued(order);
        let wait = self.scheduler.wait_reason(&shared.budgets, self.ways(now), &self.gate(now), order.strategy(), lane);
        let market = order.market();
        let lacks_rules = self.markets.is_taken_on(market) && self.venue.rules(market).is_none();
        match wait {
            Wait::Blocked if let Some(what) = self.lacking_in_new_market(now, market, order.place()) => {
                Wait::NewMarket(what)
            }
            Wait::Blocked if lane.class == Class::Entry && self.awaits_margin_mode(market) => Wait::MarginMode,
            Wait::Connecting if lacks_rules => Wait::NewMarket("its set of trading rules"),
            wait => wait,
        }
    }

    /// The order's queued place or amend has reached its deadline.
    pub(super) fn expire(&mut self, shared: &Shared, key: OrderKey) {
        let why = if self.orders[key].is_fresh() {
            "the gateway was stalled, and read the request too late".to_owned()
        } else {
            self.wait_reason(shared, key).to_string()
        };
        let error = Error::new(ErrorCode::Expired, format!("not sent within its ttl: {why}"));
        self.orders.turn_away(key, shared.now, error);
    }

    /// Each newer amend renews the deadline, so the owner would otherwise never hear that none has left. A bot hears of
    /// each of its requests by the answer to it.
    pub(super) fn report_overdue(&mut self, shared: &Shared, key: OrderKey) {
        if self.orders[key].place().native.is_none() {
            let why = self.wait_reason(shared, key);
            let message = format!("an amend was not sent within its ttl, and a newer one waits in its place: {why}");
            self.orders.report_amend(key, Error::new(ErrorCode::Expired, message));
        }
    }
}
