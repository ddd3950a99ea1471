//! Getting out when the usual way is shut: in a ban, and in an outage.

use std::time::Duration;

use super::Account;
use super::intake::may_be_twins;
use crate::base::time::{Time, secs};
use crate::engine::orders::{Order, OrderKey, Reason};
use crate::engine::recovery::Swept;
use crate::engine::scheduler::{Reader, Request};
use crate::engine::settings::OnBan;
use crate::engine::shared::Shared;
use crate::net::wire::{NetAction, WireId};
use crate::venue::{HoldKind, MarketId, OrderRef, Query, Verb};

/// A backlog of cancels in one market that is worth a sweep.
const EXPRESS_BACKLOG: u32 = 30;
/// Somebody who had an order in the market this recently may place another while a sweep is on its way.
const OTHERS_LINGER: Duration = secs(600);

impl Account {
    fn can_cancel(&self, shared: &Shared, market: MarketId) -> bool {
        self.ways(shared.now).usable(&self.scheduler.permits, &shared.budgets, market, Verb::Cancel).next().is_some()
    }

    /// A sweep by a node that no longer leads would take the orders of the one that does.
    fn can_sweep(&self, shared: &Shared, market: MarketId) -> bool {
        shared.leads_until().is_some() && self.has_way_to_sweep(shared, market)
    }

    fn has_way_to_sweep(&self, shared: &Shared, market: MarketId) -> bool {
        let cost = self.venue.cost(&Query::Sweep(market));
        // A guest's one order is not worth the stopped daemon's.
        !(shared.guest && self.orders.foreign().count(market) > 0)
            && self.venue.authorised(shared.now)
            && !self.scheduler.permits.is_banned(&shared.budgets, shared.now, cost.into_iter())
    }

    /// In a ban reads are tried, but getting out does not rely on them.
    pub(super) fn can_look_up(&self, shared: &Shared) -> bool {
        let (cost, permits) =
            (self.venue.cost(&Query::Lookup { market: 0, key: OrderRef::Wire(0) }), &self.scheduler.permits);
        permits.held_until(&shared.budgets, shared.now, HoldKind::Ban).is_none()
            && permits.reads_held(&shared.budgets, shared.now, &cost, Reader::Gateway).is_none()
            && permits.hold_on(&shared.budgets, shared.now, cost.into_iter()).is_none()
    }

    fn working_in(&self, market: MarketId) -> Vec<OrderKey> {
        self.orders.select(None, |order| order.market() == market && order.is_working())
    }

    /// Protection stays, and so does an exit that is on its way out.
    fn pull_quotes(&mut self, shared: &mut Shared, markets: impl Fn(MarketId) -> bool, reason: Reason) {
        if self.settings.on_ban == OnBan::CancelAll {
            let is_quote = |order: &Order| {
                order.is_working() && !self.risk.is_protection(order) && (order.place().rests() || !order.is_exit())
            };
            let keys = self
                .orders
                .select(None, |order| markets(order.market()) && is_quote(order) && !may_be_twins(shared, order));
            self.cancel_each(shared, &keys, reason);
        }
    }

    /// A link's end may be a ban's cut. While a dial finds out, each sweep that would follow gets its connection.
    pub(super) fn prepare_sweeps(&self, shared: &mut Shared) {
        let needs_sweep = |market: &MarketId| {
            self.orders.of_market(*market).working > 0
                && !self.can_cancel(shared, *market)
                && self.can_sweep(shared, *market)
        };
        let count = self.markets.ids().filter(needs_sweep).count();
        if count > 0 {
            shared.out.act(self.id, NetAction::OpenAhead(self.venue.hosts().cancels, count));
        }
    }

    pub(super) fn tend_failover(&mut self, shared: &mut Shared) {
        let now = shared.now;
        let banned = self.scheduler.permits.held_until(&shared.budgets, now, HoldKind::Ban).is_some();
        // A venue that has banned such calls wants no connection either.
        let warm = self.has_way_to_sweep(shared, 0);
        if self.markets.set_banned(banned) {
            if !warm {
                shared.out.act(self.id, NetAction::DropHttp);
            }
            self.turn_away(shared);
            self.pull_quotes(shared, |_| true, Reason::BANNED);
        }
        if self.links.set_warm(warm) {
            shared.out.act(self.id, NetAction::KeepWarm(warm.then(|| self.venue.hosts().cancels)));
        }
        let mut outages = Vec::new();
        for market in self.markets.ids() {
            let link = self.venue.profile().markets[market].reports;
            let overdue = self
                .links
                .failing_since(link)
                .is_some_and(|since| self.alarm.has_come(now, since + self.settings.failover_after));
            let outage = overdue || (self.markets.is_in_outage(market) && !self.links.is_up(link));
            outages.extend(self.markets.set_outage(market, outage).then_some(market));
        }
        if !outages.is_empty() {
            self.pull_quotes(shared, |market| outages.contains(&market), Reason::OUTAGE);
        }
        for market in self.markets.ids() {
            let counts = self.orders.of_market(market);
            let waiting = counts.cancelling > counts.swept && (banned || self.markets.is_in_outage(market));
            if waiting && !self.can_cancel(shared, market) && self.can_sweep(shared, market) {
                self.begin_sweep(shared, market);
            }
        }
        self.end_sweeps(shared);
    }

    /// The venue can only cancel a whole market, so every owner in it is told.
    fn begin_sweep(&mut self, shared: &mut Shared, market: MarketId) {
        let keys = self.working_in(market);
        self.recovery.sweeps.begin(shared.now, market, keys.iter().any(|key| self.orders[*key].is_in_doubt()));
        for key in keys {
            self.orders.cancel(key, shared.now, Reason::MARKET_SWEPT);
            self.orders.set_swept(key, true);
        }
        self.apply_changes(shared);
        tracing::warn!(account = %self.settings.name, market = %self.market_name(market), "cancelling by REST");
    }

    fn end_sweeps(&mut self, shared: &mut Shared) {
        if !self.recovery.sweeps.is_idle() {
            let is_over = |market| {
                [
                    self.can_cancel(shared, market),
                    !self.is_all_cancelling(shared.now, market),
                    self.orders.of_market(market).working == 0,
                ]
            };
            let over: Vec<_> = self.markets.ids().map(is_over).collect();
            // Single cancels spare other people's orders, so they take over as soon as they can.
            let is_needless = |market: MarketId, express| {
                let [has_way, has_others, is_empty] = over[market];
                is_empty || if express { has_others } else { has_way }
            };
            for market in self.recovery.sweeps.drop_needless(is_needless) {
                // If the way shuts again, they need another sweep.
                self.working_in(market).into_iter().for_each(|key| self.orders.set_swept(key, false));
            }
            self.apply_changes(shared);
        }
        if self.recovery.sweeps.take_confirmed(|market| self.orders.of_market(market)) {
            self.announce_state(shared, true);
        }
    }

    /// Whether every open order in the market is ours, and is to be cancelled.
    fn is_all_cancelling(&self, now: Time, market: MarketId) -> bool {
        let counts = self.orders.of_market(market);
        self.recovery.listings.is_synced(market)
            && counts.cancelling == counts.working
            && !self.orders.foreign().is_active(market, now - OTHERS_LINGER)
    }

    /// Where many cancels wait for budget, one sweep may do the work of them all.
    pub fn consider_express_sweeps(&mut self, shared: &Shared) {
        let (now, sweeps) = (shared.now, &self.recovery.sweeps);
        if self.scheduler.waiting_cancels() <= EXPRESS_BACKLOG as usize || !sweeps.may_express(now) {
            return;
        }
        if self.scheduler.permits.held_until(&shared.budgets, now, HoldKind::Throttle).is_some() {
            return;
        }
        for market in self.markets.ids() {
            let is_long = self.orders.of_market(market).cancelling > EXPRESS_BACKLOG;
            if is_long
                && self.is_all_cancelling(now, market)
                && self.can_cancel(shared, market)
                && self.can_sweep(shared, market)
            {
                self.recovery.sweeps.begin_express(now, market);
                self.alarm.set(now);
            }
        }
    }

    /// What became of each order is looked up. In a ban that may fail, but a sweep that met exactly the orders that we
    /// knew to rest has cancelled each.
    pub(super) fn on_swept(&mut self, shared: &mut Shared, Swept { market, met }: Swept) {
        let keys = self.working_in(market);
        let known = keys.len() + self.orders.foreign().count(market);
        let certain = met == Some(known) && keys.iter().all(|key| !self.orders[*key].is_in_doubt());
        keys.into_iter().for_each(|key| self.orders.on_swept(key, shared.now, certain));
        self.orders.on_foreign_swept(market);
        self.recovery.listings.distrust_replay(market);
    }

    pub fn is_sweeping(&self) -> bool {
        self.recovery.sweeps.any_running()
    }

    pub fn is_sweep(&self, id: WireId) -> bool {
        self.scheduler
            .flights
            .get(id)
            .is_some_and(|flight| matches!(flight.request, Request::Query(Query::Sweep(_), _)))
    }

    pub fn has_orders_in_flight(&self) -> bool {
        self.scheduler.flights.any_with_orders()
    }

    /// Whether a cancel that we want has yet to reach the venue.
    pub fn has_cancels_out(&self) -> bool {
        let mut counts = self.markets.ids().map(|market| self.orders.of_market(market));
        self.is_sweeping() || counts.any(|counts| counts.cancelling > counts.swept)
    }
}
