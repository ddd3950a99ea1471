//! One account at one venue. It holds the parts, routes each input to those that it concerns, and carries out what they
//! return. It decides nothing itself.
//!
//! `requests` and `admin` take what clients ask, `signals` and `findings` what the venue says, `upkeep` what falls due,
//! and `sending` takes requests to the wire. Orders and positions change only through `settle`, which hands each change to
//! all who depend on it. A part that needs a turn of the upkeep sets the alarm that it is given.

/// The account as the deciding parts read it. It borrows field by field, so that the other fields stay free.
macro_rules! view {
    ($account:ident, $shared:ident) => {
        crate::view::View {
            now: $shared.now,
            settings: &$account.settings,
            venue: &*$account.venue,
            orders: &$account.orders,
            positions: &$account.positions,
            stakes: $account.risk.stakes(&$account.positions),
            holdings: &$account.holdings,
            markets: &$account.markets,
            links: &$account.links,
            feeds: &$account.feeds,
            recovery: &$account.recovery,
            sweeps: &$account.sweeps,
            readiness: &$account.readiness,
            scheduler: &$account.scheduler,
            budgets: &$shared.budgets,
            grants: &$shared.grants,
            authority: &$shared.authority,
        }
    };
}

macro_rules! admission {
    ($account:ident, $shared:ident) => {
        crate::admission::Admission {
            view: view!($account, $shared),
            stops: &mut $account.stops,
            rates: &mut $account.rates,
            unrecorded: &$account.unrecorded,
        }
    };
}

mod admin;
mod findings;
mod requests;
mod sending;
mod settle;
mod signals;
mod start;
#[cfg(test)]
pub(super) mod testing;
mod upkeep;

use ordergate_base::time::Time;
use ordergate_protocol::{AccountStatus, Name, OrderEvent};
use ordergate_venue::{self as venue, Cx, Signal, Venue};

pub(super) use self::findings::FoundOrphan;
use self::settle::Settled;
use super::adoption::Advice;
use super::alarm::Alarm;
use super::capture::Capture;
use super::checkpoint::Checkpoint;
use super::exits::Exits;
use super::failover::Failover;
use super::feeds::Feeds;
use super::holdings::Holdings;
use super::links::Links;
use super::markets::Markets;
use super::orders::Orders;
use super::output::AccountId;
use super::positions::Positions;
use super::readiness::Readiness;
use super::recovery::{Cue, Recovery};
use super::relay::Relay;
use super::reports;
use super::risk::{Rates, Risk};
use super::scheduler::{Flights, Scheduler};
use super::settings::AccountSettings;
use super::shared::Shared;
use super::stops::Stops;
use super::sweeps::Sweeps;
use super::unread::Unread;
use super::unrecorded::Unrecorded;
use super::view::View;
use super::viewers::Viewers;
use super::warnings::Warnings;

pub(super) struct Account {
    id: AccountId,
    settings: AccountSettings,
    venue: Box<dyn Venue>,

    orders: Settled<Orders>,
    positions: Settled<Positions>,
    risk: Risk,
    rates: Rates,
    stops: Stops,
    exits: Exits,
    unrecorded: Unrecorded,

    markets: Markets,
    readiness: Readiness,
    links: Links,
    scheduler: Scheduler,
    flights: Flights,
    failover: Failover,
    sweeps: Sweeps,
    recovery: Recovery,
    checkpoint: Checkpoint,

    feeds: Feeds,
    holdings: Holdings,
    viewers: Viewers,
    relay: Relay,
    capture: Capture,
    warnings: Warnings,
    unread: Unread,
    advice: Advice,

    /// What the venue has said, until it is passed on.
    signals: Vec<Signal>,
    /// What the input in hand has brought up for the engine, until it is returned.
    orphans: Vec<FoundOrphan>,
    /// An edit is being made or settled, and any further one is settled with it.
    is_editing: bool,
    /// For the next upkeep.
    alarm: Alarm,
}

impl Account {
    pub fn name(&self) -> &Name {
        &self.settings.name
    }

    pub fn view<'a>(&'a self, shared: &'a Shared) -> View<'a> {
        view!(self, shared)
    }

    pub fn flights(&self) -> &Flights {
        &self.flights
    }

    /// One strategy's orders that are not final, or all of them with their owners.
    pub fn open_orders(&self, strategy: Option<&Name>) -> impl Iterator<Item = OrderEvent> {
        reports::open_orders(&self.orders, strategy)
    }

    pub fn status(&self, shared: &Shared) -> AccountStatus {
        reports::status(&self.view(shared), &self.warnings, &self.unread)
    }

    /// Why the key of the latest reload is not in use, if it is not.
    pub fn key_warning(&self) -> Option<String> {
        self.warnings.about_key(self.name(), self.venue.has_untried_key())
    }

    pub fn owes_a_bot(&self) -> bool {
        self.relay.owes_a_bot(&self.orders)
    }

    pub fn deadline(&self) -> Time {
        if self.stops.is_due() {
            return Time(0);
        }
        self.orders.deadline().min(self.alarm.time()).min(self.scheduler.deadline()).min(self.flights.deadline())
    }

    /// Something that all accounts depend on has changed: the lead, a halt, the journal or a shared budget.
    pub fn on_gateway_changed(&mut self) {
        self.alarm.ring();
    }

    /// The gateway did not run between these times, which is no fault of the venue's.
    pub fn on_stall(&mut self, since: Time, now: Time) {
        let stall = now.since(since);
        self.rates.on_stall(since, now);
        self.links.excuse(stall);
        self.feeds.excuse(stall);
        self.flights.excuse(stall);
    }

    pub fn forget_strategy(&mut self, now: Time, strategy: &Name) {
        self.scheduler.forget(strategy);
        self.rates.forget_idle(now);
        self.risk.forget(strategy);
        self.stops.forget(strategy);
    }

    pub fn warn(&mut self, now: Time, text: &str) {
        let text = self.redact(text);
        self.warnings.add(now, &self.settings.name, &text);
    }

    /// Calls the venue. What it signals waits for [`Account::drain_signals`].
    fn ask<T>(&mut self, shared: &mut Shared, call: impl FnOnce(&mut dyn Venue, &mut Cx<'_>) -> T) -> T {
        call(&mut *self.venue, &mut shared.ids.cx(shared.now, &mut self.signals))
    }

    /// Tells `recovery` of something that may call for a read.
    fn cue(&mut self, now: Time, cue: Cue) {
        self.recovery.on_cue(now, self.venue.profile(), cue, &mut self.alarm);
    }

    /// Text from the venue or the network, without the account's secrets.
    fn redact(&self, text: &str) -> String {
        venue::redact(&*self.venue, text)
    }
}
