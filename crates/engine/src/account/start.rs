//! Builds an account on what an earlier run left, and keeps its parts in step with the config and the venue's markets.

use ordergate_base::time::{Time, secs};
use ordergate_protocol::{Name, Place};
use ordergate_records::format::read_order;
use ordergate_records::{LiveOrder, Past, Saved};
use ordergate_venue::{self as venue, Leg, MarketId};

use super::{Account, Settled};
use crate::admission::classify_restored;
use crate::alarm::Alarm;
use crate::capture::Capture;
use crate::checkpoint::{Checkpoint, Owed, Voided};
use crate::failover::Failover;
use crate::feeds::{BOOK, Feeds};
use crate::links::Links;
use crate::markets::Markets;
use crate::orders::{OrderKey, Orders, Reason, requeue, restore};
use crate::output::AccountId;
use crate::positions::Positions;
use crate::readiness::Readiness;
use crate::recovery::{Cue, Recovery, Start};
use crate::relay::Relay;
use crate::risk::Rates;
use crate::scheduler::Scheduler;
use crate::settings::{AccountSettings, RiskLimits};
use crate::shared::Shared;
use crate::viewers::Topic;
use crate::{bookkeeping, connections, reports};

impl Account {
    /// `listed` is the config's list of markets. The settings also have those that the journal needs.
    pub fn new(
        id: AccountId,
        settings: AccountSettings,
        listed: &[Name],
        saved: &Saved,
        shared: &mut Shared,
    ) -> Result<Account, String> {
        let now = shared.now;
        let name = &settings.name;
        let mut venue = venue::new(&settings.venue).map_err(|error| format!("accounts.{name}.{error}"))?;
        for (_, memo) in saved.memos.iter().filter(|(account, _)| account == name) {
            venue.recall(memo);
        }
        let profile = venue.profile();
        let mut markets = Markets::new(name.clone());
        markets.configure(now, profile, listed);
        let mut links = Links::new(now, profile);
        connections::restore(&mut links, now, name, &saved.holds);
        if let Some(span) = saved.predecessor {
            links.allow_for_predecessor(now + span);
        }
        let checkpoint = Checkpoint::new(now, saved.checkpoint(name));
        let start = Start {
            // A crash loop cannot count its dials and logins without a journal, so each start waits for them.
            not_before: if saved.past == Past::Lost { now + secs(4) } else { now },
            read_until: checkpoint.read_until(),
            crashed_at: saved.crashed_at,
            is_guest: shared.authority.is_guest(),
        };
        let mut account = Account {
            id,
            orders: Settled::new(Orders::new(profile.amend)),
            positions: Settled::new(Positions::default()),
            risk: Default::default(),
            rates: Rates::new(saved.recorded_at),
            stops: Default::default(),
            exits: Default::default(),
            unrecorded: Default::default(),
            markets,
            readiness: Readiness::new(now, settings.venue.margin, saved.crashed_at.is_some()),
            links,
            scheduler: Scheduler::new(&mut shared.budgets, profile, &settings),
            flights: Default::default(),
            failover: Failover::new(settings.on_ban, settings.failover_after),
            sweeps: Default::default(),
            recovery: Recovery::new(now, profile, settings.reconcile_every, start),
            checkpoint,
            feeds: Feeds::new(name.clone()),
            holdings: Default::default(),
            viewers: Default::default(),
            relay: Relay::new(id),
            capture: Capture::new(name.clone()),
            warnings: Default::default(),
            unread: Default::default(),
            advice: Default::default(),
            signals: Vec::new(),
            orphans: Vec::new(),
            is_editing: false,
            alarm: Alarm::new(now),
            settings,
            venue,
        };
        account.read_contracts(shared);
        account.restore_stops(now);
        account.restore_positions(shared, saved);
        Ok(account)
    }

    /// Takes up what the last run had yet to place.
    fn restore_stops(&mut self, now: Time) {
        for voided in self.checkpoint.voided() {
            if let Some(market) = self.markets.find(&voided.place.market) {
                // The account may have been renamed.
                let place = Place { account: self.settings.name.clone(), ..voided.place.clone() };
                let leg = Leg::at(market, place.position_index);
                self.stops.restore_void(now, leg, Voided { place, ..voided.clone() });
            }
        }
        for Owed { owner, market, position_index, qty } in self.checkpoint.owed() {
            if let Some(market) = self.markets.find(market) {
                self.stops.on_overshoot(&self.settings.name, owner, Leg::at(market, *position_index), *qty);
            }
        }
    }

    fn restore_positions(&mut self, shared: &mut Shared, saved: &Saved) {
        let name = self.name().clone();
        self.edit(shared, |books| bookkeeping::restore(books.positions, books.markets, &name, saved));
        if shared.authority.is_guest() || !self.checkpoint.take_repair() {
            return;
        }
        for leg in self.edit(shared, |books| books.positions.repair(books.now)) {
            let text = format!(
                "a close by hand in {} stands against several strategies as a position of (unowned); \
                 give the one whose position it was its true size, with `ordergate set-position`",
                self.view(shared).market_name(leg.market)
            );
            self.warn(shared.now, &text);
        }
    }

    /// With a deadline, it is an urgent exit that the last leader has left queued. That is checked again as it leaves,
    /// like any order that has waited.
    pub fn restore_order(
        &mut self,
        shared: &mut Shared,
        row: &LiveOrder,
        deadline: Option<Time>,
    ) -> Result<(), String> {
        let stored = read_order(&row.account, &row.client_order_id, &row.body)?;
        let name = &stored.place.market;
        let market = self.markets.find(name).ok_or_else(|| format!("the venue has no {name}"))?;
        let order = match deadline {
            Some(deadline) => requeue(stored, row.strategy.clone(), market, shared.now, deadline),
            None => restore(stored, row.strategy.clone(), market, shared.now),
        };
        self.edit(shared, |books| books.orders.restore(row.key, order));
        if deadline.is_none() {
            self.classify_restored(shared, row.key);
        }
        Ok(())
    }

    pub(super) fn classify_restored(&mut self, shared: &mut Shared, key: OrderKey) {
        if let Some(clearance) = classify_restored(&self.view(shared), key) {
            self.edit(shared, |books| books.orders.set_clearance(key, clearance));
        }
    }

    /// Takes on new settings, whose markets begin with the present ones, and keeps connections, orders and spent budget.
    pub fn reload(&mut self, shared: &mut Shared, settings: AccountSettings, listed: &[Name]) {
        if let Err(error) = self.ask(shared, |venue, cx| venue.reconfigure(&settings.venue, cx)) {
            return tracing::error!(account = %settings.name, "the venue kept its settings: {error}");
        }
        self.failover.configure(settings.on_ban, settings.failover_after);
        if settings.venue.margin != self.settings.venue.margin {
            self.cue(shared.now, Cue::RetryTasks);
        }
        self.settings = settings;
        self.warnings.on_reload();
        self.markets.configure(shared.now, self.venue.profile(), listed);
        self.apply_profile(shared);
        for topic in Topic::ALL {
            self.viewers.touch(topic, &mut self.alarm);
        }
        self.drain_signals(shared, None);
        self.cancel_in_removed_markets(shared);
    }

    pub fn cancel_in_removed_markets(&mut self, shared: &mut Shared) {
        for market in self.markets.ids() {
            if self.markets.is_removed(market) {
                self.cancel_all(shared, None, Some(market), Reason::MARKET_REMOVED);
            }
        }
        let positions = reports::positions_in_removed_markets(&self.view(shared));
        if !positions.is_empty() {
            let positions = reports::describe(&positions);
            self.warn(
                shared.now,
                &format!("positions stay open in markets that the config no longer lists: {positions}"),
            );
        }
    }

    /// Has the books and the positions read, if one of the limits that apply in the account needs them.
    pub fn serve_limits(&mut self, now: Time, of_strategies: &[&RiskLimits]) {
        let limits: Vec<_> = of_strategies.iter().copied().chain(self.settings.risk.as_deref()).collect();
        self.readiness.set_limits(&limits, &mut self.alarm);
        for market in self.markets.ids() {
            self.pin_book(now, market);
        }
    }

    fn pin_book(&mut self, now: Time, market: MarketId) {
        let spec = &self.venue.profile().markets[market];
        let is_needed = self.readiness.needs_books() && !spec.is_wildcard();
        let link = if is_needed { self.venue.feed(market, &BOOK) } else { None };
        self.feeds.pin_book(now, market, &spec.name, link);
    }

    pub(super) fn apply_profile(&mut self, shared: &mut Shared) {
        let profile = self.venue.profile();
        self.links.apply_profile(shared.now, profile);
        self.scheduler.apply_profile(&mut shared.budgets, profile, &self.settings);
        self.recovery.apply_profile(shared.now, profile, self.settings.reconcile_every, &mut self.alarm);
        self.read_contracts(shared);
    }

    pub(super) fn read_contracts(&mut self, shared: &mut Shared) {
        self.edit(shared, |books| books.positions.set_contracts(bookkeeping::contracts(books.venue)));
    }

    /// The venue has added markets under the config's wildcards.
    pub(super) fn on_markets_taken_on(&mut self, shared: &mut Shared) {
        let now = shared.now;
        let new = self.markets.ids().end..self.venue.profile().markets.len();
        if new.is_empty() {
            return;
        }
        for market in new.clone() {
            let name = self.venue.profile().markets[market].name.clone();
            let wildcard = self.markets.wildcard_over(&name).expect("a venue takes on only what a wildcard covers");
            self.cue(now, Cue::MarketAdded { wildcard });
            self.settings.venue.markets.push(name);
        }
        self.markets.take_on(now, self.venue.profile());
        self.apply_profile(shared);
        for market in new {
            self.pin_book(now, market);
            self.cue(now, Cue::ComparePosition(market));
        }
        self.viewers.touch(Topic::Markets, &mut self.alarm);
    }
}
