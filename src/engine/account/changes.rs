//! Hands each change of an order or a position to the other parts, the journal and the owner.

use super::Account;
use crate::base::text::listed;
use crate::base::time::{Time, secs};
use crate::engine::orders::{Change, ForeignChange, OrderKey, Orphan, UNOWNED, restore};
use crate::engine::output::Line;
use crate::engine::risk::{Leg, Move, leg_of};
use crate::engine::shared::Shared;
use crate::engine::viewers::Topic;
use crate::protocol::{Decimal, Error, Event, FillEvent, Name, OrderState, Place, PositionEvent, PositionStatus};
use crate::store::format::read_order;
use crate::store::{HoldingRow, LiveOrder, PositionRow, Record, Saved};
use crate::venue::{Execution, Verb};

impl Account {
    pub(super) fn apply_changes(&mut self, shared: &mut Shared) {
        let now = shared.now;
        while let Some(mut change) = self.orders.next_change(now) {
            let (order, profile) = (&self.orders[change.key], self.venue.profile());
            let market = order.market();
            self.risk.apply(now, order, profile.markets[market].inverse, &change);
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
            // A stop that the venue has made may be heard of after its position has gone.
            let is_attached = order.parent().is_some() || order.place().has_attached();
            let is_stand_in = order.parent().is_some() && change.news && !profile.amend_conditional;
            // The stop that was kept for an entry which is now cancelled has nothing to guard.
            let is_called_off = change.before.cancelling && !change.after.live;
            let may_be_idle = (is_attached && change.before.live != change.after.live) || is_stand_in || is_called_off;
            let may_relieve_ownerless =
                change.news && order.is_protective() && self.orders.of_strategy(&UNOWNED).live > 0;
            let guard = (may_be_idle || may_relieve_ownerless)
                .then(|| (order.strategy().clone(), leg_of(market, order.place())));
            if let Some((verb, error)) = change.refusal.take() {
                self.on_refusal(now, change.key, verb, &error);
            }
            self.watch_exits(shared, &change);
            self.tell(shared, change);
            self.apply_moves(shared);
            if let Some((strategy, leg)) = guard {
                self.doubt_stops(&strategy, leg);
            }
        }
        while let Some(ForeignChange { market, conditional, open }) = self.orders.next_foreign_change() {
            self.scheduler.caps.count_foreign(self.venue.profile(), market, conditional, open);
        }
        while let Some((strategy, wait, latency)) = self.orders.next_timing() {
            self.scheduler.note_timing(&strategy, wait, latency);
        }
    }

    /// A refusal concerns the order's own market, and no other.
    fn on_refusal(&mut self, now: Time, key: OrderKey, verb: Verb, error: &Error) {
        let (market, conditional) = (self.orders[key].market(), self.orders[key].counts_as_conditional());
        if verb == Verb::Cancel {
            return;
        }
        if self.venue.blames_cap(error, conditional) {
            self.scheduler.caps.on_refusal(now, self.venue.profile(), market, conditional);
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
            let (order, seq) = (&self.orders[change.key], shared.next_seq());
            let Place { account, market, client_order_id, side, position_index, .. } = order.place().clone();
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
            let line = shared.out.record_event(shared.now, order.strategy(), seq, &Event::Fill(fill));
            self.publish(shared, &order.strategy().clone(), seq, line);
        }
        if change.news {
            self.tell_state(shared, change.key);
        }
    }

    fn tell_state(&mut self, shared: &mut Shared, key: OrderKey) {
        let event = self.orders.tell(key, shared.next_seq());
        let strategy = self.orders[key].strategy().clone();
        let line = shared.out.record_order_event(shared.now, &strategy, &event);
        self.publish(shared, &strategy, event.seq, line);
    }

    fn publish(&mut self, shared: &mut Shared, strategy: &Name, seq: u64, line: Line) {
        if self.feeds.are_orders_watched() {
            let text = shared.out.bytes(&line).to_vec();
            self.feeds.on_owned_event(strategy, &text, &mut shared.out);
        }
        shared.out.publish(strategy, seq, line);
    }

    pub(super) fn apply_moves(&mut self, shared: &mut Shared) {
        while let Some(Move { owner, leg: (market, index), change, qty, cause, price, fill_id }) = self.risk.next_move()
        {
            self.holdings.balances_changed = shared.now;
            self.touch(Topic::Positions);
            self.touch(Topic::Balances);
            self.reserve_exits(shared, market);
            let before = qty - change;
            if !qty.is_zero() && (before.is_zero() || before.is_sign_negative() != qty.is_sign_negative()) {
                self.scheduler.on_position_opened(&owner, market);
            }
            self.doubt_stops(&owner, (market, index));
            self.review_exits(shared, &owner, (market, index));
            if owner != UNOWNED && self.risk.is_in_doubt((market, index)) {
                self.doubt_position(shared.now, market);
            }
            let (account, market, qty) = (self.name().clone(), self.market_name(market).clone(), qty.normalize());
            let row = PositionRow {
                strategy: owner.clone(),
                account: account.clone(),
                market: market.clone(),
                qty: qty.to_string(),
            };
            shared.out.records.push(Record::Holding(HoldingRow {
                position: row,
                position_index: index,
                entry_price: None,
            }));
            if let Some(cause) = cause.filter(|_| owner != UNOWNED) {
                let (seq, position_index, change) =
                    (shared.next_seq(), (index > 0).then_some(index), change.normalize());
                let event = PositionEvent {
                    seq,
                    strategy: None,
                    account,
                    market,
                    position_index,
                    cause,
                    change,
                    qty,
                    price,
                    fill_id,
                    fee: None,
                    fee_asset: None,
                    time_ms: None,
                };
                let line = shared.out.record_event(shared.now, &owner, seq, &Event::Position(event));
                self.publish(shared, &owner, seq, line);
            }
        }
    }

    /// The last step of a turn.
    pub fn save(&mut self, shared: &mut Shared) {
        for key in self.orders.take_untold() {
            self.tell_state(shared, key);
        }
        self.orders.save(shared.now, &mut shared.out.chunk);
        if let Some(body) = self.recovery.checkpoint.take_unsaved() {
            shared.out.records.push(Record::Checkpoint { account: self.name().clone(), body });
        }
    }

    pub fn set_position(&mut self, shared: &mut Shared, strategy: &Name, leg: Leg, qty: Decimal) {
        self.risk.set_position(shared.now, strategy, leg, qty);
        self.recovery.check_position(self.venue.profile(), leg.0, shared.now);
        self.apply_moves(shared);
        self.apply_changes(shared);
        self.wake();
    }

    pub fn positions(&self) -> impl Iterator<Item = PositionStatus> {
        self.risk.positions().map(|(strategy, (market, index), qty)| PositionStatus {
            strategy,
            account: self.name().clone(),
            market: self.market_name(market).clone(),
            position_index: (index > 0).then_some(index),
            qty: qty.normalize(),
        })
    }

    pub fn positions_in_removed_markets(&self) -> Vec<PositionStatus> {
        let is_removed = |name: &Name| self.markets.find(name).is_some_and(|market| self.markets.is_removed(market));
        let mut positions: Vec<_> = self.positions().filter(|position| is_removed(&position.market)).collect();
        positions.sort();
        positions
    }

    pub(super) fn restore_positions(&mut self, saved: &Saved) {
        for (row, index) in saved.positions.iter().map(|row| (&row.position, &row.position_index)) {
            if row.account != self.settings.name {
                continue;
            }
            if let (Some(market), Ok(qty)) = (self.markets.find(&row.market), row.qty.parse()) {
                self.risk.restore(&row.strategy, (market, *index), qty);
            }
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

/// For the log.
pub(in crate::engine) fn describe(positions: &[PositionStatus]) -> String {
    listed(positions.iter().map(|row| format!("{} of {} in {} in {}", row.qty, row.strategy, row.market, row.account)))
}
