//! Shows `failover` the account, and carries out its pulls and sweeps.

use std::collections::BTreeSet;
use std::time::Duration;

use ordergate_base::time::{Time, secs};
use ordergate_venue::wire::{NetAction, WireId};
use ordergate_venue::{HoldKind, MarketId, OrderRef, Query, Venue, Verb};

use super::Account;
use super::cancelling::may_be_twins;
use crate::failover::{self, Action, EXPRESS_BACKLOG, Facts};
use crate::links::Links;
use crate::orders::{MarketCounts, Order, OrderKey, Orders, Reason};
use crate::recovery::{Recovery, Swept};
use crate::scheduler::{Reader, Request, Scheduler, Ways};
use crate::shared::Shared;

/// Somebody who had an order in the market this recently may place another while a sweep is on its way.
const OTHERS_LINGER: Duration = secs(600);

struct View<'a> {
    shared: &'a Shared,
    venue: &'a dyn Venue,
    links: &'a Links,
    orders: &'a Orders,
    scheduler: &'a Scheduler,
    recovery: &'a Recovery,
    waiting_exits: &'a BTreeSet<OrderKey>,
}

/// It borrows the parts one by one, so that `failover` and the alarm stay free.
macro_rules! view {
    ($account:ident, $shared:ident) => {
        View {
            shared: $shared,
            venue: &*$account.venue,
            links: &$account.links,
            orders: &$account.orders,
            scheduler: &$account.scheduler,
            recovery: &$account.recovery,
            waiting_exits: &$account.waiting_exits,
        }
    };
}

impl View<'_> {
    fn has_way_to_sweep(&self, market: MarketId) -> bool {
        let Shared { now, budgets, guest, .. } = self.shared;
        let cost = self.venue.cost(&Query::Sweep(market));
        // A guest's one order is not worth the stopped daemon's.
        !(*guest && self.orders.foreign().count(market) > 0)
            && self.venue.authorised(*now)
            && !self.scheduler.permits.is_banned(budgets, *now, cost.into_iter())
    }
}

impl failover::View for View<'_> {
    fn markets(&self) -> std::ops::Range<MarketId> {
        0..self.venue.profile().markets.len()
    }

    fn counts(&self, market: MarketId) -> MarketCounts {
        self.orders.of_market(market)
    }

    fn are_reports_up(&self, market: MarketId) -> bool {
        self.links.is_up(self.venue.profile().markets[market].reports)
    }

    fn reports_failing_since(&self, market: MarketId) -> Option<Time> {
        self.links.failing_since(self.venue.profile().markets[market].reports)
    }

    fn can_cancel(&self, market: MarketId) -> bool {
        let ways = Ways { now: self.shared.now, venue: self.venue, links: self.links };
        ways.usable(&self.scheduler.permits, &self.shared.budgets, market, Verb::Cancel).next().is_some()
    }

    fn is_exit_waiting(&self, market: MarketId) -> bool {
        let mut waiting = self.waiting_exits.iter().filter_map(|key| self.orders.get(*key));
        waiting.any(|order| order.market() == market && order.is_urgent())
    }

    /// A sweep by a node that no longer leads would take the orders of the one that does.
    fn can_sweep(&self, market: MarketId) -> bool {
        self.shared.leads_until().is_some() && self.has_way_to_sweep(market)
    }

    fn is_all_ours(&self, market: MarketId) -> bool {
        self.recovery.listings.is_synced(market)
            && !self.orders.foreign().is_active(market, self.shared.now - OTHERS_LINGER)
    }
}

impl Account {
    /// In a ban reads are tried, but getting out does not rely on them.
    pub(super) fn can_look_up(&self, shared: &Shared) -> bool {
        let cost = self.venue.cost(&Query::Lookup { market: 0, key: OrderRef::Wire(0) });
        let permits = &self.scheduler.permits;
        permits.held_until(&shared.budgets, shared.now, HoldKind::Ban).is_none()
            && permits.reads_held(&shared.budgets, shared.now, &cost, Reader::Gateway).is_none()
            && permits.hold_on(&shared.budgets, shared.now, cost.into_iter()).is_none()
    }

    fn working_in(&self, market: MarketId) -> Vec<OrderKey> {
        self.orders.select(None, |order| order.market() == market && order.is_working())
    }

    fn pull_quotes(&mut self, shared: &mut Shared, markets: &[MarketId], reason: Reason) {
        let is_quote = |order: &Order| order.is_working() && !order.is_urgent() && !self.is_protection(order);
        let is_concerned = |order: &Order| markets.binary_search(&order.market()).is_ok();
        let keys =
            self.orders.select(None, |order| is_concerned(order) && is_quote(order) && !may_be_twins(shared, order));
        self.cancel_each(shared, &keys, reason);
    }

    /// A link's end may be a ban's cut. While a dial finds out, each sweep that would follow gets its connection.
    pub(super) fn prepare_sweeps(&self, shared: &mut Shared) {
        let count = failover::sweeps_to_expect(&view!(self, shared));
        if count > 0 {
            shared.out.act(self.id, NetAction::OpenAhead(self.venue.hosts().cancels, count));
        }
    }

    pub(super) fn tend_failover(&mut self, shared: &mut Shared) {
        let facts = Facts {
            now: shared.now,
            is_banned: self.holds(shared).ban.is_some(),
            doubt: shared.record_doubt(),
            leads: shared.leads_until().is_some(),
        };
        // A venue that has banned such calls wants no connection either.
        let warm = view!(self, shared).has_way_to_sweep(0);
        for action in self.failover.tend(facts, &view!(self, shared), &mut self.alarm) {
            match action {
                Action::MeetBan => {
                    if !warm {
                        shared.out.act(self.id, NetAction::DropHttp);
                    }
                    self.turn_away(shared);
                }
                Action::Pull(markets, reason) => self.pull_quotes(shared, &markets, reason),
            }
        }
        if self.links.set_warm(warm) {
            shared.out.act(self.id, NetAction::KeepWarm(warm.then(|| self.venue.hosts().cancels)));
        }
        for market in self.failover.sweeps_due(&view!(self, shared)) {
            self.begin_sweep(shared, market);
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
            let view = view!(self, shared);
            let is_needless =
                |(market, is_express): &(MarketId, bool)| failover::is_sweep_needless(&view, *market, *is_express);
            let needless: Vec<_> = self.recovery.sweeps.between_calls().filter(is_needless).collect();
            for (market, _) in needless {
                self.recovery.sweeps.end(market);
                // If the way shuts again, they need another sweep.
                self.working_in(market).into_iter().for_each(|key| self.orders.set_swept(key, false));
            }
            self.apply_changes(shared);
        }
        if self.recovery.sweeps.take_confirmed(|market| self.orders.of_market(market)) {
            self.announce_state(shared, true);
        }
    }

    pub fn consider_express_sweeps(&mut self, shared: &Shared) {
        let now = shared.now;
        // A sweep also takes an order that somebody else places while it is on its way.
        let is_backed_up = self.settings.exclusive && self.scheduler.waiting_cancels() > EXPRESS_BACKLOG as usize;
        if !is_backed_up || !self.recovery.sweeps.may_express(now) {
            return;
        }
        if self.scheduler.permits.held_until(&shared.budgets, now, HoldKind::Throttle).is_some() {
            return;
        }
        for market in failover::express_sweeps_due(&view!(self, shared)) {
            self.recovery.sweeps.begin_express(now, market);
            self.alarm.set(now);
        }
    }

    /// What became of each order is looked up: the venue's count cannot tell a cancel from a fill just before it.
    pub(super) fn on_swept(&mut self, shared: &mut Shared, Swept { market, is_empty }: Swept) {
        for key in self.working_in(market) {
            let is_off_book = is_empty && !self.orders[key].is_in_doubt();
            self.orders.on_swept(key, shared.now, is_off_book);
        }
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
