//! One account's orders: each one's state machine, and the indexes by which the venue's words find it.
//!
//! A method that changes an order only notes that it did. [`Orders::next_change`] then gives the change as a value, for
//! the other parts, the journal and the owner.

mod average;
mod change;
mod listings;
mod matching;
mod order;
mod reason;
mod reshaping;
mod state;
mod stored;
mod succession;
mod table;
mod terms;
#[cfg(test)]
pub(super) mod tests;
mod timers;
mod transitions;

use std::ops::Index;
use std::time::Duration;

use ordergate_base::time::{Time, ms};
pub(super) use ordergate_protocol::UNOWNED;
use ordergate_protocol::{Decimal, Error, Name, OrderEvent};
use ordergate_venue::wire::WireId;
use ordergate_venue::{
    AmendStyle, Execution, MarketId, NativeFields, OrderRef, Outcome, Placement, Report, Status, Verb,
};

pub(super) use self::change::{CancelFailure, Change, Footprint, Retry, Want};
use self::matching::{Foreign, Match, Matcher};
pub(super) use self::matching::{ForeignChange, Heard, Orphan, Unmatched};
pub(super) use self::order::{Order, plus};
pub(super) use self::reason::Reason;
pub(super) use self::reshaping::Found;
pub(super) use self::state::QueuedAmend;
use self::state::{ANSWER_WAIT, CancelStep, Intent, State, Working};
pub(super) use self::stored::restore;
pub(super) use self::succession::requeue;
use self::table::Table;
pub(super) use self::table::{MarketCounts, StrategyCounts};
pub(super) use self::terms::{Class, Clearance, Stage, Terms};
pub(super) use self::timers::Timeout;
pub(super) use self::transitions::LookupResult;
use self::transitions::end_unsent;

pub(super) type OrderKey = u64;

/// How long the venue may take to carry out a sweep that it has answered.
const SWEEP_WAIT: Duration = ms(500);

pub(super) struct Orders {
    style: AmendStyle,
    table: Table,
    matcher: Matcher,
}

impl Index<OrderKey> for Orders {
    type Output = Order;
    fn index(&self, key: OrderKey) -> &Order {
        self.table.get(key).expect("the key is of an order that is held")
    }
}

impl Orders {
    pub fn new(style: AmendStyle) -> Orders {
        Orders { style, table: Table::new(style), matcher: Matcher::default() }
    }

    pub fn get(&self, key: OrderKey) -> Option<&Order> {
        self.table.get(key)
    }

    pub fn find(&self, strategy: &Name, client_order_id: &Name) -> Option<OrderKey> {
        self.table.by_client_id(strategy, client_order_id)
    }

    /// Any strategy's order whose client id went to the venue unchanged, and is this one.
    pub fn find_by_kept_id(&self, id: &Name) -> Option<&Order> {
        self.get(self.table.by_kept_id(id)?)
    }

    /// The order that a request was for.
    pub fn of_request(&self, wire: WireId) -> Option<(&Order, Verb)> {
        let (key, verb) = self.table.by_wire(wire)?;
        Some((self.get(key)?, verb))
    }

    /// The order that has this id at the venue.
    pub fn find_at_venue(&self, venue_id: &Name) -> Option<&Order> {
        self.get(self.table.by_venue_id(venue_id)?)
    }

    /// Gives a report that bears a kept client id the id of our place that made its order.
    pub fn identify(&self, report: &mut Report, venue_ms: impl Fn(Time) -> Option<u64>) {
        self.matcher.identify(&self.table, report, venue_ms);
    }

    pub fn footprint(&self, key: OrderKey) -> Footprint {
        self.table.footprint(key)
    }

    pub fn of_strategy(&self, strategy: &Name) -> StrategyCounts {
        self.table.of_strategy(strategy)
    }

    pub fn of_market(&self, market: MarketId) -> MarketCounts {
        self.table.of_market(market)
    }

    /// A time before which none of the market's orders left, final ones that are held included. `None` if none has.
    pub fn sent_since(&self, market: MarketId) -> Option<Time> {
        self.table.sent_since(market)
    }

    /// Everybody's places and amends that wait.
    pub fn queued(&self) -> usize {
        self.table.queued()
    }

    pub fn foreign(&self) -> &Foreign {
        self.matcher.foreign()
    }

    /// Whether this request, or the venue's order with this id, is or was one of ours.
    pub fn knows(&self, wire: Option<WireId>, venue_id: &Name) -> bool {
        wire.is_some_and(|wire| self.table.by_wire(wire).is_some()) || self.table.by_venue_id(venue_id).is_some()
    }

    /// The orders that pass the test, of one strategy or of all, oldest first. Final ones that are held are tested too.
    pub fn select(&self, strategy: Option<&Name>, test: impl Fn(&Order) -> bool) -> Vec<OrderKey> {
        let mut keys = Vec::new();
        self.table.each(strategy, |key, order| keys.extend(test(order).then_some(key)));
        keys.sort_unstable();
        keys
    }

    /// The orders whose parent this one is, oldest first.
    pub fn children_of(&self, parent: &Order) -> Vec<OrderKey> {
        let id = &parent.place.client_order_id;
        let is_its = |child: &Order| child.strategy == parent.strategy && child.parent() == Some(id);
        let mut keys: Vec<_> = self.table.children().filter(|(_, child)| is_its(child)).map(|(key, _)| key).collect();
        keys.sort_unstable();
        keys
    }

    pub fn parent_of(&self, order: &Order) -> Option<&Order> {
        self.get(self.find(&order.strategy, order.parent()?)?)
    }

    /// The orders that the gateway has placed in this one's stead, and that are to stay.
    pub fn stand_ins(&self, key: OrderKey) -> Vec<OrderKey> {
        let mut keys = self.children_of(&self[key]);
        keys.retain(|key| self[*key].is_stand_in() && !self[*key].is_final() && !self[*key].is_cancelling());
        keys
    }

    /// The orders that have filled more than their fills show, in no order.
    pub fn owed(&self) -> impl Iterator<Item = &Order> {
        self.table.owed()
    }

    pub fn next_change(&mut self, now: Time) -> Option<Change> {
        self.table.next_change(now)
    }

    pub fn next_foreign_change(&mut self) -> Option<ForeignChange> {
        self.matcher.next_foreign_change()
    }

    pub fn next_unmatched(&mut self) -> Option<Unmatched> {
        self.matcher.next_unmatched()
    }

    pub fn next_timing(&mut self) -> Option<(Name, Duration, Duration)> {
        self.matcher.next_timing()
    }

    /// The event for a change that has news.
    pub fn tell(&mut self, key: OrderKey, seq: u64) -> OrderEvent {
        let order = self.table.annotate(key).expect("an order with news is held");
        order.seq = seq;
        OrderEvent { amend_error: order.amend_error.take(), ..order.event() }
    }

    /// The orders that were taken in this turn and did not go in it. They now have news.
    pub fn take_untold(&mut self) -> Vec<OrderKey> {
        let mut keys = self.table.untold();
        keys.retain(|key| self.table.annotate(*key).is_some_and(Order::take_news));
        keys
    }

    /// Adds each order that has changed to the journal's entries.
    pub fn save(&mut self, now: Time, chunk: &mut Vec<u8>) {
        self.table.save(now, chunk);
    }

    // What strategies ask for.

    pub fn place(&mut self, key: OrderKey, now: Time, new: NewOrder) {
        let state = State::Queued { deadline: new.deadline };
        let order = Order::new(new.strategy, new.place, new.market, new.terms.price, state);
        self.table.insert(
            key,
            Order { size: new.terms.qty, parent: new.parent, clearance: new.clearance, taken: now, ..order },
        );
    }

    pub fn restore(&mut self, key: OrderKey, order: Order) {
        let mut wires: Vec<_> = order.venue_orders.first().map(|first| (first.wire, Verb::Place)).into_iter().collect();
        if let Some(working) = order.working() {
            let amends = working.amending.get().into_iter().chain(working.lost_amend.as_deref());
            wires.extend(amends.map(|amend| (amend.wire, Verb::Amend)));
        }
        self.table.insert(key, order);
        for (wire, verb) in wires {
            self.table.index_wire(key, wire, verb);
        }
    }

    pub fn amend(&mut self, key: OrderKey, amend: QueuedAmend, clearance: Clearance) {
        let Some(order) = self.table.change(key) else { return };
        order.clearance = clearance;
        if amend.qty.is_some() {
            order.adjustments.grows_to = None;
        }
        transitions::amend(order, amend);
    }

    /// The venue's own fields that the order's next amend carries.
    pub fn set_amend_fields(&mut self, key: OrderKey, fields: &NativeFields) {
        if let Some(order) = self.table.annotate(key) {
            order.place.set_amend_fields(fields);
        }
    }

    pub fn set_clearance(&mut self, key: OrderKey, clearance: Clearance) {
        if let Some(order) = self.table.change(key) {
            if order.is_working() && clearance.guards && !order.is_protective() {
                // Its owner hears of it, though its state is the same.
                order.shown = None;
            }
            order.clearance = clearance;
        }
    }

    pub fn cancel(&mut self, key: OrderKey, now: Time, reason: Reason) {
        if self.table.get(key).is_none_or(|order| order.is_final() || order.is_cancelling()) {
            return;
        }
        if let Some(order) = self.table.change(key) {
            transitions::cancel(order, now, reason);
        }
    }

    /// The queued place or amend will not be sent.
    pub fn turn_away(&mut self, key: OrderKey, now: Time, error: Error) {
        let Some(order) = self.table.change(key).filter(|order| order.deadline().is_some()) else { return };
        match order.working_mut() {
            Some(working) => {
                working.intent = Intent::Rest;
                order.amend_error = Some(Box::new(error));
            }
            None => end_unsent(order, now, error),
        }
    }

    /// Tells the owner of an amend that has failed, and leaves the one that is queued.
    pub fn report_amend(&mut self, key: OrderKey, error: Error) {
        if let Some(order) = self.table.change(key) {
            order.amend_error = Some(Box::new(error));
        }
    }

    // What the gateway does unasked; see `reshaping`.

    pub fn resize(&mut self, key: OrderKey, now: Time, qty: Decimal) {
        if let Some(order) = self.table.change(key) {
            reshaping::resize(order, now, qty);
        }
    }

    pub fn note_cut(&mut self, key: OrderKey, asked: Decimal) {
        if let Some(order) = self.table.change(key) {
            reshaping::note_cut(order, asked);
        }
    }

    pub fn trim_overfill(&mut self, key: OrderKey, now: Time) {
        if let Some(order) = self.table.change(key) {
            reshaping::trim_overfill(order, now);
        }
    }

    pub fn swap(&mut self, now: Time, key: OrderKey, stand_in: OrderKey) {
        reshaping::swap(&mut self.table, now, [key, stand_in]);
    }

    pub fn hand_over(&mut self, now: Time, keys: [OrderKey; 2], owner: &Name, place: Placement) {
        reshaping::hand_over(&mut self.table, now, keys, owner, place);
    }

    // What goes to the venue.

    /// The queued place or amend leaves as the request `wire`. `size` is what the venue is to hold.
    pub fn send(&mut self, key: OrderKey, now: Time, wire: WireId, terms: Terms, size: Decimal) {
        let Some(order) = self.table.change(key) else { return };
        let Some(verb) = transitions::send(order, now, wire, terms, size) else { return };
        self.table.index_wire(key, wire, verb);
    }

    pub fn send_cancel(&mut self, key: OrderKey, now: Time, wire: WireId, by_rest: bool) {
        let Some(working) = self.table.change(key).and_then(Order::working_mut) else { return };
        if let Some(cancel) = working.cancel() {
            cancel.step = CancelStep::Sent { at: now, acknowledged: false };
            cancel.by_rest = by_rest;
            cancel.attempts += 1;
        }
        working.look_up_by(now + ANSWER_WAIT);
        self.table.index_wire(key, wire, Verb::Cancel);
    }

    /// The place or amend `wire` did not leave after all.
    pub fn withdraw(&mut self, wire: WireId, now: Time, error: Error) {
        let Some((key, verb)) = self.table.by_wire(wire) else { return };
        let Some(order) = self.table.change(key).filter(|order| order.is_working()) else { return };
        if verb == Verb::Place {
            end_unsent(order, now, error);
        } else {
            transitions::on_amend_outcome(order, now, wire, Outcome::Refused(Box::new(error)));
        }
    }

    /// Whether the order that a request is for is to be cancelled.
    pub fn is_cancelling_request(&self, wire: WireId) -> bool {
        self.of_request(wire).is_some_and(|(order, _)| order.is_cancelling())
    }

    /// The request `wire` did not leave. If it was to place an order that is to be cancelled, that ends as cancelled.
    pub fn cancel_unsent(&mut self, wire: WireId, now: Time) {
        if let Some((key, Verb::Place)) = self.table.by_wire(wire)
            && self.is_cancelling_request(wire)
            && let Some(order) = self.table.change(key)
        {
            order.end_cancelled(now, Reason::REQUESTED);
        }
    }

    // What the venue says.

    pub fn on_outcome(&mut self, now: Time, wire: WireId, outcome: Outcome) {
        let Some((key, verb)) = self.table.by_wire(wire) else { return };
        let Some(order) = self.table.annotate(key).filter(|order| order.is_working()) else { return };
        match (verb, &outcome) {
            (Verb::Cancel, _) if order.wires.last() != Some(&wire) => return,
            // It only puts off the cancel's timer, which looks at the order again when it is due.
            (Verb::Cancel, Outcome::Received(_)) => return transitions::on_cancel_outcome(order, now, outcome),
            (Verb::Place, Outcome::Received(Some(id))) if order.venue_id().is_none() => {
                return self.matcher.learn_id(&mut self.table, now, key, id.clone());
            }
            (_, Outcome::Received(_)) => return,
            (_, Outcome::Refused(error) | Outcome::Stale(error)) => self.table.note_refusal(key, verb, error),
            _ => {}
        }
        let Some(order) = self.table.change(key) else { return };
        match verb {
            Verb::Place => transitions::on_place_outcome(order, now, outcome),
            Verb::Amend => transitions::on_amend_outcome(order, now, wire, outcome),
            Verb::Cancel => transitions::on_cancel_outcome(order, now, outcome),
        }
    }

    /// What to do about an orphan is the caller's to decide: [`Orders::adopt`] or [`Orders::disown`].
    pub fn on_report(&mut self, now: Time, report: Report) -> Option<Orphan> {
        let key = match self.matcher.on_report(&mut self.table, now, &report) {
            Match::Own(key) => key,
            Match::Orphan(market, wire) => return Some(Orphan { market, wire, report }),
            Match::None => return None,
        };
        if let Status::Rejected(error) = &report.status
            && self[key].is_working()
        {
            self.table.note_refusal(key, Verb::Place, error);
        }
        transitions::on_report(self.table.change(key)?, now, report, self.style);
        None
    }

    /// Takes on the report's order under a new key, if the venue has made it for one of ours.
    pub fn take_attached(&mut self, now: Time, report: &Report, new_key: impl FnOnce() -> OrderKey) {
        self.matcher.take_attached(&mut self.table, now, report, new_key);
    }

    /// Whether a stop that has traded in the market is one that we have not heard of, and that may be ours.
    pub fn may_own_stop(&self, market: MarketId, venue_id: &Name) -> bool {
        self.matcher.may_own_stop(&self.table, market, venue_id)
    }

    pub fn adopt(&mut self, key: OrderKey, now: Time, found: Found, report: Report) {
        let owns_fills = found.owns_fills;
        self.table.insert(key, reshaping::adopted(key, found, &report));
        self.matcher.on_adopted(&report.venue_id);
        if owns_fills {
            self.matcher.unpark(&mut self.table, now, &report.venue_id);
        }
        self.on_report(now, report);
    }

    /// Counts an orphan as somebody else's.
    pub fn disown(&mut self, now: Time, orphan: &Orphan) {
        self.matcher.on_foreign(&mut self.table, now, orphan.market, &orphan.report);
    }

    pub fn on_fill(&mut self, now: Time, fill: &Execution, heard: Heard) {
        self.matcher.on_fill(&mut self.table, now, fill, heard);
    }

    // Timers, and what recovery finds.

    pub fn deadline(&self) -> Time {
        self.table.deadline()
    }

    /// Runs the timers up to one that the caller has to act on. The changes so far must have been taken.
    pub fn next_due(&mut self, now: Time) -> Option<Timeout> {
        timers::next_due(&mut self.table, now)
    }

    /// What to ask the venue for, and whether that is the order that should stand now. `None` if the venue has spoken
    /// since the lookup fell due, which ends it.
    pub fn lookup(&mut self, key: OrderKey, now: Time) -> Option<(MarketId, OrderRef, bool)> {
        let order = self.table.get(key).filter(|order| order.is_working())?;
        if let Some((reference, decisive)) = transitions::lookup(order, now, self.style) {
            return Some((order.market, reference, decisive));
        }
        self.table.change(key)?.working_mut()?.lookup.running = false;
        None
    }

    pub fn on_lookup(&mut self, key: OrderKey, now: Time, asked: Time, result: LookupResult, decisive: bool) {
        if let Some(order) = self.table.change(key) {
            transitions::on_lookup(order, now, asked, result, decisive);
        }
    }

    /// A listing of these markets that began at `started` is complete.
    pub fn on_listing(
        &mut self,
        now: Time,
        started: Time,
        markets: impl Fn(MarketId) -> bool,
        listed: impl Fn(&Name) -> bool,
    ) {
        let absent = |order: &Order| {
            order.working().is_some_and(|working| working.lookup.at.is_none())
                && markets(order.market)
                && !order.venue_id().is_some_and(&listed)
        };
        for key in self.select(None, absent) {
            listings::on_absent(&mut self.table, key, now, started);
        }
        for key in self.select(None, |order| order.awaits_attached() && markets(order.market)) {
            if let Some(order) = self.table.change(key) {
                listings::on_attached_listed(order, now, started);
            }
        }
        self.matcher.drop_unseen(markets, started - ANSWER_WAIT);
    }

    /// The order's fills have been read, by a walk that began at `started`. With `give_up`, the rest is not waited for.
    pub fn on_fills_read(&mut self, key: OrderKey, started: Time, give_up: bool) {
        if let Some(order) = self.table.change(key) {
            listings::on_fills_read(order, started, give_up);
        }
    }

    pub fn set_swept(&mut self, key: OrderKey, swept: bool) {
        if let Some(cancel) = self.table.change(key).and_then(Order::working_mut).and_then(Working::cancel) {
            cancel.swept = swept;
        }
    }

    /// The venue has taken a sweep that covers the order. A lookup tells whether it was cancelled or filled first.
    pub fn on_swept(&mut self, key: OrderKey, now: Time, is_off_book: bool) {
        let Some(order) = self.table.change(key).filter(|order| order.is_cancelling()) else { return };
        if is_off_book && !order.fills_pending() {
            // Its owner hears of it, though its state is the same.
            order.shown = None;
        }
        let Some(working) = order.working_mut() else { return };
        let Some(cancel) = working.cancel() else { return };
        cancel.step = CancelStep::Sent { at: now, acknowledged: true };
        cancel.by_rest = true;
        cancel.is_off_book = is_off_book;
        working.lookup.count = 0;
        working.look_up_by(if is_off_book { now } else { now + SWEEP_WAIT });
    }

    /// A sweep has cancelled what other people had open in the market.
    pub fn on_foreign_swept(&mut self, market: MarketId) {
        self.matcher.drop_unseen(|of| of == market, Time::NEVER);
    }
}

pub(super) struct NewOrder {
    pub parent: Option<Name>,
    pub strategy: Name,
    pub place: Placement,
    pub market: MarketId,
    /// As the venue's rules have corrected them.
    pub terms: Terms,
    pub deadline: Time,
    pub clearance: Clearance,
}
