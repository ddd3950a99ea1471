//! The one place where orders and positions are edited, and where each change is handed to the other parts, the journal
//! and the owner.

use std::ops::Deref;

use ordergate_base::time::{Time, secs};
use ordergate_protocol::{Decimal, Error, ErrorCode, Event, Name, PositionCause, to_line};
use ordergate_records::Record;
use ordergate_venue::{Leg, MarketId, Venue, Verb};

use super::Account;
use crate::cancels::Pull;
use crate::checkpoint::Checkpoint;
use crate::ids::Ids;
use crate::markets::Markets;
use crate::orders::{Change, Clearance, ForeignChange, OrderKey, Orders, Reason, UNOWNED, Unmatched};
use crate::positions::{Entry, Positions, along};
use crate::recovery::{Cue, Recovery};
use crate::shared::Shared;
use crate::viewers::Topic;
use crate::{bookkeeping, evidence};

/// A part that anybody can read, and that only [`Account::edit`] can change. So no change can go unsettled.
pub(super) struct Settled<T>(T);

/// What an edit may change, and what it may consult.
pub(super) struct Books<'a> {
    pub orders: &'a mut Orders,
    pub positions: &'a mut Positions,
    pub ids: &'a mut Ids,
    pub now: Time,
    pub venue: &'a dyn Venue,
    pub markets: &'a Markets,
    pub recovery: &'a Recovery,
    pub checkpoint: &'a Checkpoint,
}

impl<T> Settled<T> {
    pub fn new(part: T) -> Settled<T> {
        Settled(part)
    }
}

impl<T> Deref for Settled<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl Account {
    /// Changes orders or positions, and settles what comes of it.
    pub(super) fn edit<T>(&mut self, shared: &mut Shared, edit: impl FnOnce(Books<'_>) -> T) -> T {
        self.together(shared, |account, shared| {
            edit(Books {
                orders: &mut account.orders.0,
                positions: &mut account.positions.0,
                ids: &mut shared.ids,
                now: shared.now,
                venue: &*account.venue,
                markets: &account.markets,
                recovery: &account.recovery,
                checkpoint: &account.checkpoint,
            })
        })
    }

    /// Makes several edits, and settles them as one. Nobody is told of the states between them.
    pub(super) fn together<T>(&mut self, shared: &mut Shared, edits: impl FnOnce(&mut Account, &mut Shared) -> T) -> T {
        let is_outermost = !std::mem::replace(&mut self.is_editing, true);
        let result = edits(self, shared);
        if is_outermost {
            self.settle(shared);
            self.is_editing = false;
        }
        result
    }

    /// Cancels orders, and makes protective the stops that stay.
    pub(super) fn pull(&mut self, shared: &mut Shared, pull: Pull, reason: Reason) {
        for (key, _) in &pull.guards {
            self.stops.doubt(self.orders[*key].market());
        }
        self.edit(shared, |books| {
            for (key, clearance) in pull.guards {
                books.orders.set_clearance(key, clearance);
            }
            for key in pull.cancelled {
                books.orders.cancel(key, books.now, reason.clone());
            }
        });
    }

    /// Has the venue's figure read, once that can show what has just happened.
    pub(super) fn doubt_position(&mut self, shared: &mut Shared, market: MarketId) {
        self.edit(shared, |books| books.positions.doubt(books.now, market));
        self.cue(shared.now, Cue::PositionMoved(market));
    }

    /// After the strategy's position has moved: an exit that it no longer covers has to pass as any order, or go.
    pub(super) fn review_exits(&mut self, shared: &mut Shared, strategy: &Name, leg: Leg) {
        self.together(shared, |account, shared| {
            for key in account.exits.lapsed(&view!(account, shared), strategy, leg) {
                let verdict = admission!(account, shared).check_as_entry(key);
                let orders = &mut account.orders.0;
                match verdict {
                    Ok(clearance) => orders.set_clearance(key, Clearance { is_blocked: false, ..clearance }),
                    Err(error) if error.code == ErrorCode::Conflict => orders.cancel(key, shared.now, Reason::CONFLICT),
                    Err(_) => orders.cancel(key, shared.now, Reason::RISK_LIMIT),
                }
            }
        });
    }

    /// The last step of a turn.
    pub fn save(&mut self, shared: &mut Shared) {
        for key in self.orders.0.take_untold() {
            self.tell_state(shared, key);
        }
        self.orders.0.save(shared.now, &mut shared.out.chunk);
        self.checkpoint.set_owed(self.stops.owed(self.positions.contracts()));
        self.checkpoint.set_voided(self.stops.voided());
        if let Some(body) = self.checkpoint.take_unsaved() {
            shared.out.record(Record::Checkpoint { account: self.name().clone(), body });
        }
    }

    /// Settling one change may bring more, so this goes on until none is left.
    fn settle(&mut self, shared: &mut Shared) {
        loop {
            if let Some(change) = self.orders.0.next_change(shared.now) {
                self.on_order_changed(shared, change);
            } else if self.settle_positions(shared) {
                continue;
            } else if let Some(fill) = self.orders.0.next_unmatched() {
                self.on_outside_fill(shared, fill);
            } else {
                break;
            }
        }
        while let Some(ForeignChange { market, conditional, open }) = self.orders.0.next_foreign_change() {
            self.scheduler.count_foreign(self.venue.profile(), market, conditional, open);
        }
        while let Some((strategy, wait, latency)) = self.orders.0.next_timing() {
            self.scheduler.note_timing(&strategy, wait, latency);
        }
    }

    fn on_order_changed(&mut self, shared: &mut Shared, mut change: Change) {
        let now = shared.now;
        let key = change.key;
        let order = &self.orders.0[key];
        let profile = self.venue.profile();
        let overshoot = self.positions.0.apply(now, order, &change);
        self.risk.apply(order, profile.markets[order.market()].inverse, &change);
        let is_void = self.stops.on_change(view!(self, shared).for_stops(), &change);
        self.scheduler.apply(now, profile, order, &change);
        self.holdings.on_order_changed(now, &change);
        self.recovery.on_order_changed(now, order, &mut self.alarm);
        self.failover.on_order_changed(order.market(), &change, &self.sweeps, &mut self.alarm);
        self.exits.on_change(now, &change, self.sweeps.any_running(), &mut self.alarm);
        let is_overfilled = order.is_overfilled() && shared.authority.may_act_for(now, order.strategy());
        if let Some((Verb::Place | Verb::Amend, error)) = change.refusal.take() {
            self.on_refusal(now, key, &error);
        }

        for fill in change.fills {
            let seq = shared.ids.next_seq();
            let order = &self.orders[key];
            self.publish(shared, &order.strategy().clone(), seq, &bookkeeping::fill_event(order, seq, fill));
        }
        if change.news {
            self.tell_state(shared, key);
        }
        self.settle_positions(shared);

        if !overshoot.is_zero() {
            self.on_overshoot(shared, key, overshoot);
        }
        if is_void {
            self.on_voided(shared, key);
        }
        if is_overfilled {
            self.orders.0.trim_overfill(key, now);
        }
    }

    /// The venue has refused a place or an amend. That concerns the order's own market, and no other.
    fn on_refusal(&mut self, now: Time, key: OrderKey, error: &Error) {
        let order = &self.orders[key];
        if order.is_stand_in() {
            let owner = order.strategy();
            let id = &order.place().client_order_id;
            self.warn(now, &format!("the venue has refused `{id}`, which the gateway has placed for {owner}: {error}"));
        }
        let order = &self.orders[key];
        let market = order.market();
        if self.venue.blames_cap(error, order.counts_as_conditional()) {
            self.scheduler.on_cap_refusal(now, self.venue.profile(), order, &mut self.alarm);
            // The venue's list may lag.
            self.cue(now, Cue::ListBy(market, now + secs(1)));
        } else if self.venue.blames_rules(error) {
            self.cue(now, Cue::RulesInDoubt(market));
        }
    }

    /// The order was only to close, and seems to have left its owner with `qty` of the opposite position.
    fn on_overshoot(&mut self, shared: &mut Shared, key: OrderKey, qty: Decimal) {
        let order = &self.orders[key];
        if evidence::is_true_overshoot(&view!(self, shared), order) {
            self.stops.on_overshoot(&self.settings.name, order.strategy(), order.leg(), along(order.place().side, qty));
        }
        self.doubt_position(shared, order.market());
    }

    /// The venue seems to have no position, and has ended an order that its owner still needs.
    fn on_voided(&mut self, shared: &mut Shared, key: OrderKey) {
        let order = &self.orders[key];
        let market = order.market();
        let owner = order.strategy();
        let id = &order.place().client_order_id;
        let name = &order.place().market;
        let text = format!("the venue has ended `{id}`; it is placed again if {owner} still has a position in {name}");
        self.warn(shared.now, &text);
        self.doubt_position(shared, market);
    }

    fn on_outside_fill(&mut self, shared: &mut Shared, Unmatched { fill, leg }: Unmatched) {
        let Some(leg) = leg else { return self.positions.0.note(shared.now, fill) };
        if evidence::are_books_whole(&view!(self, shared), leg) {
            self.positions.0.on_outside_fill(shared.now, leg, fill);
        } else {
            self.positions.0.note(shared.now, fill);
        }
        self.doubt_position(shared, leg.market);
    }

    /// Returns whether any position has moved.
    fn settle_positions(&mut self, shared: &mut Shared) -> bool {
        let mut has_moved = false;
        while let Some(entry) = self.positions.0.next_entry() {
            has_moved = true;
            self.on_entry(shared, entry);
        }
        while let Some((number, trade)) = self.positions.0.next_unrecorded() {
            let view = view!(self, shared);
            self.relay.on_trade(&view, &trade, &mut shared.out);
            shared.out.record(bookkeeping::trade_record(&view, number, trade));
        }
        has_moved
    }

    fn on_entry(&mut self, shared: &mut Shared, entry: Entry) {
        let owner = entry.owner.clone();
        let leg = entry.leg;
        self.holdings.balances_changed = shared.now;
        self.viewers.touch(Topic::Positions, &mut self.alarm);
        self.viewers.touch(Topic::Balances, &mut self.alarm);
        self.scheduler.reserve_exits(&mut shared.budgets, self.venue.profile(), &self.positions, leg.market);
        self.scheduler.on_entry(&entry);
        self.stops.on_entry(&entry);
        if !entry.overshoot.is_zero() {
            self.stops.on_overshoot(&self.settings.name, &owner, leg, entry.overshoot);
        }
        self.review_exits(shared, &owner, leg);

        let view = view!(self, shared);
        self.relay.on_entry(&view, &entry, &mut shared.out);
        shared.out.record(bookkeeping::holding_record(&view, &entry));
        // A fill of the owner's has an event of its own.
        let Some(cause) = entry.cause else { return };
        let qty = entry.holding.qty;
        let seq = shared.ids.next_seq();
        let event = bookkeeping::position_event(&view, seq, cause, entry);
        if cause == PositionCause::Manual && owner != UNOWNED {
            let market = view.market_name(leg.market);
            self.warn(shared.now, &format!("a trade outside the gateway has left {owner} with {qty} in {market}"));
        }
        self.publish(shared, &owner, seq, &event);
    }

    fn tell_state(&mut self, shared: &mut Shared, key: OrderKey) {
        let event = self.orders.0.tell(key, shared.ids.next_seq());
        let strategy = self.orders[key].strategy();
        if self.feeds.are_orders_watched() {
            self.feeds.on_owned_event(strategy, &to_line(&Event::Order(event.clone())), &mut shared.out);
        }
        shared.out.publish_order(shared.now, strategy, event);
    }

    fn publish(&mut self, shared: &mut Shared, strategy: &Name, seq: u64, event: &Event) {
        let line = to_line(event);
        self.feeds.on_owned_event(strategy, &line, &mut shared.out);
        shared.out.publish(shared.now, strategy, seq, line);
    }
}
