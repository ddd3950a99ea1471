//! Hands each change of an order to the other parts, the journal and the owner.

use ordergate_base::time::{Time, secs};
use ordergate_protocol::{Error, Event, FillEvent, Name, OrderState, Place, to_line};
use ordergate_records::format::read_order;
use ordergate_records::{LiveOrder, Record};
use ordergate_venue::{Execution, Verb};

use super::Account;
use super::guarding::stops_view;
use crate::orders::{Change, ForeignChange, OrderKey, Orphan, restore};
use crate::shared::Shared;

impl Account {
    pub(super) fn apply_changes(&mut self, shared: &mut Shared) {
        self.apply_order_changes(shared);
        while let Some(unmatched) = self.orders.next_unmatched() {
            self.on_unmatched(shared, unmatched);
            self.apply_order_changes(shared);
        }
        while let Some(ForeignChange { market, conditional, open }) = self.orders.next_foreign_change() {
            self.scheduler.caps.count_foreign(self.venue.profile(), market, conditional, open);
        }
        while let Some((strategy, wait, latency)) = self.orders.next_timing() {
            self.scheduler.note_timing(&strategy, wait, latency);
        }
    }

    fn apply_order_changes(&mut self, shared: &mut Shared) {
        let now = shared.now;
        while let Some(mut change) = self.orders.next_change(now) {
            let order = &self.orders[change.key];
            let profile = self.venue.profile();
            let market = order.market();
            let overshoot = self.positions.apply(now, order, &change);
            self.risk.apply(order, profile.markets[market].inverse, &change);
            let is_void = self.stops.on_change(stops_view!(self, now), &change);
            self.scheduler.apply(now, profile, order, &change);
            // An order ties up funds. A stream says so by itself.
            if change.before.slots != change.after.slots && !self.holdings.is_streaming() {
                self.holdings.balances_changed = now;
            }
            if let Some(since) = order.owed_since() {
                self.alarm.set(self.recovery.listings.on_owed(market, since));
            }
            // A trailing stop has no client id to be looked up by, so only a listing finds it.
            if order.place().is_trailing() && order.state() == OrderState::Unknown {
                self.recovery.listings.list_by(market, now);
                self.alarm.set(now);
            }
            let shut_out = || self.failover.is_shut_out(market);
            if !self.recovery.sweeps.is_idle() || (change.after.cancelling && shut_out()) {
                self.alarm.set(now);
            }
            let key = change.key;
            let is_overfilled = order.is_overfilled() && shared.may_act_for(order.strategy());
            if let Some((verb, error)) = change.refusal.take() {
                self.on_refusal(now, change.key, verb, &error);
            }
            self.watch_exits(shared, &change);
            self.tell(shared, change);
            self.apply_entries(shared);
            if !overshoot.is_zero() {
                self.on_overshoot(now, key, overshoot);
            }
            if is_void {
                self.on_voided(now, key);
            }
            if is_overfilled {
                self.orders.trim_overfill(key, now);
            }
        }
    }

    /// A refusal concerns the order's own market, and no other.
    fn on_refusal(&mut self, now: Time, key: OrderKey, verb: Verb, error: &Error) {
        let market = self.orders[key].market();
        let conditional = self.orders[key].counts_as_conditional();
        if verb == Verb::Cancel {
            return;
        }
        let order = &self.orders[key];
        if order.is_stand_in() {
            let owner = order.strategy();
            let id = &order.place().client_order_id;
            self.warn(now, &format!("the venue has refused `{id}`, which the gateway has placed for {owner}: {error}"));
        }
        if self.venue.blames_cap(error, conditional) {
            let request = self.orders[key].last_request().unwrap_or_default();
            self.scheduler.caps.on_refusal((now, request), self.venue.profile(), market, conditional);
            // The venue's list may lag.
            self.recovery.listings.list_by(market, now + secs(1));
            self.alarm.set(now);
        } else if self.venue.blames_rules(error) {
            self.recovery.rules.blame(market);
            self.alarm.set(now);
        }
    }

    fn tell(&mut self, shared: &mut Shared, change: Change) {
        for Execution { fill_id, price, qty, fee, fee_asset, base_fee, rebate, maker, time_ms, .. } in change.fills {
            let order = &self.orders[change.key];
            let seq = shared.next_seq();
            let Place { account, market, client_order_id, side, position_index, .. } = Place::clone(order.place());
            let fill = FillEvent {
                seq,
                strategy: None,
                account,
                market,
                position_index,
                client_order_id,
                fill_id,
                side,
                price,
                qty,
                fee,
                fee_asset,
                base_fee: (!base_fee.is_zero()).then_some(base_fee),
                rebate: rebate.as_ref().map(|(amount, _)| *amount),
                rebate_asset: rebate.and_then(|(_, asset)| asset),
                maker,
                time_ms,
            };
            self.publish(shared, &order.strategy().clone(), seq, &Event::Fill(fill));
        }
        if change.news {
            self.tell_state(shared, change.key);
        }
    }

    fn tell_state(&mut self, shared: &mut Shared, key: OrderKey) {
        let event = self.orders.tell(key, shared.next_seq());
        let strategy = self.orders[key].strategy().clone();
        if self.feeds.are_orders_watched() {
            let line = to_line(&Event::Order(event.clone()));
            self.feeds.on_owned_event(&strategy, &line, &mut shared.out);
        }
        shared.out.publish_order(shared.now, &strategy, event);
    }

    pub(super) fn publish(&mut self, shared: &mut Shared, strategy: &Name, seq: u64, event: &Event) {
        let line = to_line(event);
        self.feeds.on_owned_event(strategy, &line, &mut shared.out);
        shared.out.publish(shared.now, strategy, seq, line);
    }

    /// The last step of a turn.
    pub fn save(&mut self, shared: &mut Shared) {
        for key in self.orders.take_untold() {
            self.tell_state(shared, key);
        }
        self.orders.save(shared.now, &mut shared.out.chunk);
        self.recovery.checkpoint.set_owed(self.stops.owed(self.positions.contracts()));
        self.recovery.checkpoint.set_voided(self.stops.voided());
        if let Some(body) = self.recovery.checkpoint.take_unsaved() {
            shared.out.records.push(Record::Checkpoint { account: self.name().clone(), body });
        }
    }

    pub fn restore_order(&mut self, shared: &mut Shared, row: &LiveOrder) -> Result<(), String> {
        let stored = read_order(&row.account, &row.client_order_id, &row.body)?;
        let market =
            self.markets.find(&stored.place.market).ok_or(format!("the venue has no {}", stored.place.market))?;
        self.orders.restore(row.key, restore(stored, row.strategy.clone(), market, shared.now));
        self.apply_changes(shared);
        self.classify_restored(shared, row.key);
        self.apply_changes(shared);
        Ok(())
    }

    pub fn has_placed(&self, orphan: &Orphan) -> bool {
        self.orders.knows(orphan.wire, &orphan.report.venue_id)
    }

    pub fn disown(&mut self, shared: &mut Shared, orphan: &Orphan) {
        self.orders.disown(shared.now, orphan);
        self.apply_changes(shared);
    }

    /// From now on spends from the budgets of `other`, which has turned out to be the same account at the venue.
    pub fn share_budgets(&mut self, shared: &mut Shared, other: &Account) {
        if self.scheduler.permits.share(&mut shared.budgets, &other.scheduler.permits) {
            let text =
                format!("it is the same account at the venue as {}, so the two share their budgets", other.name());
            self.warn(shared.now, &text);
        }
    }
}
