//! One account at one venue. It holds the parts, and passes what one returns to the next.
//!
//! `intake`, `sending`, `cancelling` and `changes` are an order's way, and `exits`, `closing` and `guarding` that of
//! closes and stops. `booking` and `adoption` serve the positions. `signals`, `findings` and `unrecorded` take in what the
//! venue says. `upkeep`, `sweeping` and `state` do what falls due, and `sharing` spares reads. `views` shows the
//! strategies what is known, and `relaying` serves the native API. `wildcards` takes on markets, and `margin` holds
//! entries to the config's margin mode.

mod adoption;
mod booking;
mod calls;
mod cancelling;
mod capture;
mod changes;
mod closing;
mod exits;
mod findings;
mod guarding;
mod intake;
mod margin;
mod quota;
mod relaying;
mod sending;
mod sharing;
mod signals;
mod state;
mod succession;
mod sweeping;
mod unread;
mod unrecorded;
mod upkeep;
mod views;
mod warnings;
mod wildcards;

use std::collections::BTreeSet;
use std::time::Duration;

use rustc_hash::FxHashMap;

pub(super) use self::adoption::Adopter;
pub(super) use self::booking::describe;
use self::capture::Capture;
pub(super) use self::intake::Asker;
use self::unread::Unread;
pub(super) use self::upkeep::predecessor_record;
use ordergate_base::time::{Time, secs};
use ordergate_protocol::{Error, Name};
use ordergate_records::{Past, Saved};
use ordergate_venue::{self as venue, BudgetId, Cx, Leg, MarginState, MarketId, Signal, Venue};

use self::warnings::Warnings;
use super::alarm::Alarm;
use super::failover::Failover;
use super::feeds::Feeds;
use super::holdings::Holdings;
use super::links::Links;
use super::markets::Markets;
use super::orders::{Due, OrderKey, Orders, Reason, StrategyCounts};
use super::output::AccountId;
use super::positions::Positions;
use super::recovery::Recovery;
use super::relay::Relay;
use super::risk::Risk;
use super::scheduler::{Scheduler, Usage, Ways};
use super::settings::AccountSettings;
use super::shared::Shared;
use super::stops::Stops;
use super::viewers::{Topic, Viewers};

/// How long after a crash an exit waits to hear whether the last run has sent one that it did not record.
const CRASH_WAIT: Duration = secs(3);

pub(super) struct Account {
    id: AccountId,
    settings: AccountSettings,
    venue: Box<dyn Venue>,
    /// What the venue has said, until it is passed on.
    signals: Vec<Signal>,
    orders: Orders,
    links: Links,
    feeds: Feeds,
    scheduler: Scheduler,
    positions: Positions,
    risk: Risk,
    stops: Stops,
    recovery: Recovery,
    holdings: Holdings,
    viewers: Viewers,
    /// The queued urgent exits that something may hold up, and the other places and amends that are held up.
    waiting_exits: BTreeSet<OrderKey>,
    blocked: BTreeSet<OrderKey>,
    /// The strategies whose exits are to be held against their position once the lead is certain.
    unreviewed_exits: BTreeSet<(Name, Leg)>,
    /// Some `max_position` applies, so entries wait until the venue's positions have been read.
    limits_positions: bool,
    /// Some limit reads the books, so they are kept up.
    pins_books: bool,
    margin: MarginState,
    /// The exits that had left without a record, for as long as they are held.
    booked_exits: Vec<OrderKey>,
    exits_wait_until: Time,
    markets: Markets,
    failover: Failover,
    warnings: Warnings,
    unread: Unread,
    /// By budget: the limit that the venue last named, and when that last fell.
    stated_limits: FxHashMap<BudgetId, (u32, Time)>,
    capture: Capture,
    relay: Relay,
    has_advised_adoption: bool,
    /// Why the venue refused the key of the latest reload.
    key_refusal: Option<String>,
    /// For the next upkeep.
    alarm: Alarm,
}

impl Account {
    /// `listed` is the config's list of markets. The settings also have those that the journal needs.
    pub fn new(
        id: AccountId,
        settings: AccountSettings,
        listed: &[Name],
        saved: &Saved,
        shared: &mut Shared,
    ) -> Result<Account, String> {
        let mut venue = venue::new(&settings.venue).map_err(|error| format!("accounts.{}.{error}", settings.name))?;
        saved.memos.iter().filter(|(name, _)| *name == settings.name).for_each(|(_, memo)| venue.recall(memo));
        let now = shared.now;
        let profile = venue.profile();
        // A crash loop cannot count its dials and logins without a journal, so each start waits for them.
        let not_before = if saved.past == Past::Lost { now + secs(4) } else { now };
        let mut markets = Markets::new(settings.name.clone());
        markets.configure(now, profile, listed);
        let mut account = Account {
            id,
            signals: Vec::new(),
            orders: Orders::new(profile.amend),
            links: Links::new(now, profile),
            feeds: Feeds::new(settings.name.clone()),
            scheduler: Scheduler::new(&mut shared.budgets, profile, &settings),
            positions: Positions::default(),
            risk: Risk::new(saved.recorded_at),
            stops: Stops::default(),
            recovery: Recovery::new(
                now,
                not_before,
                profile,
                settings.reconcile_every,
                saved.checkpoint(&settings.name),
            ),
            holdings: Holdings::default(),
            viewers: Viewers::default(),
            waiting_exits: BTreeSet::new(),
            blocked: BTreeSet::new(),
            unreviewed_exits: BTreeSet::new(),
            limits_positions: false,
            pins_books: false,
            margin: MarginState::before_reading(settings.venue.margin),
            booked_exits: Vec::new(),
            exits_wait_until: saved.crashed_at.map_or(now, |_| now + CRASH_WAIT),
            markets,
            failover: Failover::new(settings.on_ban, settings.failover_after),
            warnings: Warnings::default(),
            unread: Unread::default(),
            stated_limits: FxHashMap::default(),
            capture: Capture::new(settings.name.clone()),
            relay: Relay::new(id),
            has_advised_adoption: false,
            key_refusal: None,
            alarm: Alarm::new(now),
            settings,
            venue,
        };
        if shared.guest {
            // Logins with a wrong key would spend the budget that the run with the right one needs.
            account.recovery.tasks.retry_slowly();
        }
        account.recovery.listings.look_back_to_crash(saved.crashed_at);
        account.restore_abandoned(now, &saved.holds);
        account.read_contracts();
        account.restore_stops(now);
        account.restore_positions(shared, saved);
        Ok(account)
    }

    /// Takes on new settings, whose markets begin with the present ones, and keeps connections, orders and spent budget.
    pub fn reload(&mut self, shared: &mut Shared, settings: AccountSettings, listed: &[Name]) {
        if let Err(error) = self.ask(shared, |venue, cx| venue.reconfigure(&settings.venue, cx)) {
            return tracing::error!(account = %settings.name, "the venue kept its settings: {error}");
        }
        self.failover.configure(settings.on_ban, settings.failover_after);
        if settings.venue.margin != self.settings.venue.margin {
            self.recovery.tasks.retry_now(shared.now);
        }
        self.settings = settings;
        if self.key_refusal.take().is_some() {
            self.warnings.forget_latest();
        }
        self.markets.configure(shared.now, self.venue.profile(), listed);
        self.apply_profile(shared);
        Topic::ALL.into_iter().for_each(|topic| self.touch(topic));
        self.drain_signals(shared, None);
        self.cancel_in_removed_markets(shared);
    }

    pub fn has_untried_key(&self) -> bool {
        self.venue.has_untried_key()
    }

    /// Why the key of the latest reload is not in use, if it is not.
    pub fn key_warning(&self) -> Option<String> {
        let name = self.name();
        if self.has_untried_key() {
            return Some(format!("{name} still uses its old key, since the venue has yet to answer to the new one"));
        }
        let why = self.key_refusal.as_ref()?;
        Some(format!("{name} still uses its old key, since the new one was refused: {why}"))
    }

    fn apply_profile(&mut self, shared: &mut Shared) {
        let now = shared.now;
        let profile = self.venue.profile();
        self.links.apply_profile(now, profile);
        self.scheduler.apply_profile(&mut shared.budgets, profile, &self.settings);
        self.recovery.apply_profile(now, profile, self.settings.reconcile_every);
        self.read_contracts();
        self.alarm.set(now);
    }

    pub fn cancel_in_removed_markets(&mut self, shared: &mut Shared) {
        for market in self.markets.ids() {
            if self.markets.is_removed(market) {
                self.cancel_all(shared, None, Some(market), Reason::MARKET_REMOVED);
            }
        }
        let positions = self.positions_in_removed_markets();
        if !positions.is_empty() {
            self.warn(
                shared.now,
                &format!("positions stay open in markets that the config no longer lists: {}", describe(&positions)),
            );
        }
    }

    pub fn on_doubt_changed(&mut self, shared: &mut Shared) {
        self.positions.set_unsure(shared.gaps.doubt().is_some());
        self.turn_away(shared);
        self.wake();
    }

    pub fn name(&self) -> &Name {
        &self.settings.name
    }

    pub fn settings(&self) -> &AccountSettings {
        &self.settings
    }

    pub fn market(&self, name: &Name) -> Result<MarketId, Error> {
        self.markets.named(name)
    }

    pub fn market_ids(&self) -> std::ops::Range<MarketId> {
        self.markets.ids()
    }

    pub fn market_name(&self, market: MarketId) -> &Name {
        &self.venue.profile().markets[market].name
    }

    pub fn counts(&self, strategy: &Name) -> StrategyCounts {
        self.orders.of_strategy(strategy)
    }

    pub fn usage(&self, strategy: &Name) -> Usage {
        self.scheduler.usage(strategy)
    }

    pub fn forget_strategy(&mut self, now: Time, strategy: &Name) {
        self.scheduler.forget(strategy);
        self.risk.forget(now, strategy);
        self.stops.forget(strategy);
    }

    /// The first step of a turn: whatever has run out of time is not sent in it.
    pub fn run_timers(&mut self, shared: &mut Shared) {
        let now = shared.now;
        self.scheduler.permits.begin_turn();
        while let Some(id) = self.scheduler.flights.overdue(now) {
            self.lose_flight(shared, id, "there was no answer in time");
        }
        while now >= self.orders.deadline() {
            match self.orders.next_due(now) {
                Some(Due::Expiry(key)) => self.expire(shared, key),
                Some(Due::Overdue(key)) => self.report_overdue(shared, key),
                Some(Due::Lookup(key)) => self.recovery.lookups.push(key),
                None => {}
            }
            self.apply_changes(shared);
        }
        self.expire_calls(shared);
    }

    /// Asks for an upkeep in the next turn.
    pub fn wake(&mut self) {
        self.alarm.set(Time(0));
    }

    pub fn deadline(&self) -> Time {
        if self.stops.is_due() {
            return Time(0);
        }
        self.orders.deadline().min(self.alarm.time()).min(self.scheduler.deadline())
    }

    /// The gateway did not run between these times, which is no fault of the venue's.
    pub fn on_stall(&mut self, since: Time, now: Time) {
        let stall = now.since(since);
        self.risk.on_stall(since, now);
        self.links.excuse(stall);
        self.feeds.excuse(stall);
        self.scheduler.flights.excuse(stall);
    }

    fn ways(&self, now: Time) -> Ways<'_> {
        Ways { now, venue: &*self.venue, links: &self.links }
    }

    /// Calls the venue. What it signals waits for [`Account::drain_signals`].
    fn ask<T>(&mut self, shared: &mut Shared, call: impl FnOnce(&mut dyn Venue, &mut Cx<'_>) -> T) -> T {
        call(&mut *self.venue, &mut Cx { now: shared.now, signals: &mut self.signals, last_id: &mut shared.last_id })
    }

    /// Text from the venue or the network, without the account's secrets.
    fn redact(&self, text: &str) -> String {
        venue::redact(&*self.venue, text)
    }

    pub fn warn(&mut self, now: Time, text: &str) {
        let text = self.redact(text);
        self.warnings.add(now, &self.settings.name, &text);
    }
}
