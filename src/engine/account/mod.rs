//! One account at one venue. Each file here is one of its jobs, on the state that this one declares.

mod calls;
mod chase;
mod failover;
mod feeds;
mod intake;
mod ledger;
mod links;
mod permits;
mod reload;
mod reports;
mod risk;
mod sending;
mod signals;
mod state;
mod status;
mod sync;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use rustc_hash::FxHashMap;

pub(super) use self::calls::Caller;
use self::calls::{Call, Errand, Task};
use self::failover::Sweep;
use self::feeds::Feed;
use self::links::{Link, Socket};
use self::permits::{Flight, Reserve};
use self::risk::Exposure;
pub(super) use self::risk::Stake;
use self::sync::Sync;
use super::budget::Budget;
use super::order::{Order, OrderKey};
use super::pace::Pace;
use super::queue::FairQueue;
use super::recent::Recent;
use super::settings::AccountSettings;
use super::shared::{AccountId, Shared};
use crate::base::text::printable;
use crate::base::time::{Time, secs};
use crate::net::wire::{SocketId, WireId};
use crate::protocol::{AccountState, Name};
use crate::venue::{self, Cx, Execution, MarketId, Signal, Venue, Verb};

/// The owner of orders that bear our tag but are not in the journal. No client can take this name.
pub(super) const UNOWNED: &str = "(unowned)";

pub(super) struct Account {
    id: AccountId,
    pub settings: AccountSettings,
    venue: Box<dyn Venue>,
    /// By the venue's `BudgetId`: the index in [`Shared::budgets`].
    budgets: Vec<usize>,
    reserves: Vec<Reserve>,
    slots_changed: bool,
    /// Requests whose cost is not settled.
    flights: FxHashMap<WireId, Flight>,
    /// Their ids and times, oldest first. Only the first is sure to be in `flights` still.
    launches: VecDeque<(WireId, Time)>,
    signals: Vec<Signal>,

    orders: FxHashMap<OrderKey, Box<Order>>,
    by_client_id: FxHashMap<(Name, Name), OrderKey>,
    by_venue_id: FxHashMap<Name, OrderKey>,
    by_wire: FxHashMap<WireId, (OrderKey, Verb)>,
    timers: BTreeSet<(Time, OrderKey)>,
    dirty: Vec<OrderKey>,
    /// Orders that were placed since the last pump, and have had no event.
    fresh: Vec<OrderKey>,
    /// Final orders that are kept for late frames, oldest first.
    lingering: VecDeque<OrderKey>,
    /// Venue ids of orders that are over, so that a stale frame cannot revive them.
    ended: Recent,
    /// Fills of orders whose venue id we may be about to learn.
    parked: VecDeque<(Time, Execution)>,
    /// Open orders that we did not place.
    foreign: FxHashMap<Name, Foreign>,
    caps: Vec<CapUse>,
    /// Of all strategies together, and of each.
    exposure: Exposure,
    exposures: FxHashMap<Name, Exposure>,
    markets: Vec<Market>,
    market_ids: FxHashMap<Name, MarketId>,

    /// By market group.
    queues: Vec<FairQueue>,
    /// By market and ticket.
    cancels: BTreeMap<(MarketId, u64), (OrderKey, Time)>,
    calls: BTreeMap<u64, Call>,
    errands: VecDeque<Errand>,
    tasks: Vec<Task>,
    links: Vec<Link>,
    sockets: BTreeMap<SocketId, Socket>,
    /// Slots of sockets that we abandoned, which the venue may still count until then.
    ghosts: Vec<(usize, Time)>,
    dial_pace: Pace,
    feeds: BTreeMap<(MarketId, Name), Feed>,
    sync: Sync,
    sweeps: BTreeMap<Option<MarketId>, Sweep>,
    /// The failover for the present ban has begun.
    ban_handled: bool,

    state: (AccountState, Option<Time>),
    last_error: Option<String>,
    /// The last warning that was logged, and when.
    warned: Option<(String, Time)>,
    /// When [`Account::upkeep`] must run again, and when something that waits for budget may have it.
    upkeep_at: Time,
    retry_at: Time,
}

#[derive(Default)]
struct Market {
    /// Its open orders have been read since its reports were last interrupted.
    synced: bool,
    /// A reload has taken it out of the config.
    unlisted: bool,
    /// Its reports have been down for longer than `failover_after`.
    outage: bool,
    /// The venue said that the cap is reached; nothing is placed until a listing from after this time.
    cap_full: Option<Time>,
    /// Our orders that the venue may hold, and how many of them are to be cancelled.
    out: u32,
    cancelling: u32,
    /// Indexes into the account's `reserves`.
    reserves: Vec<usize>,
    /// No sweep is started for speed alone before this time.
    express_at: Time,
}

#[derive(Clone, Copy, Default)]
struct CapUse {
    own: u32,
    foreign: u32,
}

struct Foreign {
    market: MarketId,
    conditional: bool,
    seen: Time,
}

impl Account {
    pub fn new(id: AccountId, settings: AccountSettings, sh: &mut Shared) -> Result<Account, String> {
        let venue = venue::new(&settings.venue).map_err(|error| format!("accounts.{}.{error}", settings.name))?;
        let profile = venue.profile();
        let budgets = profile.budgets.iter().map(|spec| {
            let key: Name = if spec.per_host {
                format!("host/{}/{}", settings.venue.venue, spec.name).into()
            } else {
                format!("account/{}/{}", settings.name, spec.name).into()
            };
            sh.budgets.iter().position(|budget| budget.key == key).unwrap_or_else(|| {
                sh.budgets.push(Budget::new(key, spec.clone(), settings.burst_percent));
                sh.budgets.len() - 1
            })
        });
        let groups = profile.markets.iter().map(|market| market.group + 1).max().unwrap_or(1);
        let mut account = Account {
            id,
            budgets: budgets.collect(),
            reserves: Vec::new(),
            slots_changed: true,
            flights: FxHashMap::default(),
            launches: VecDeque::new(),
            signals: Vec::new(),
            orders: FxHashMap::default(),
            by_client_id: FxHashMap::default(),
            by_venue_id: FxHashMap::default(),
            by_wire: FxHashMap::default(),
            timers: BTreeSet::new(),
            dirty: Vec::new(),
            fresh: Vec::new(),
            lingering: VecDeque::new(),
            ended: Recent::new(10_000),
            parked: VecDeque::new(),
            foreign: FxHashMap::default(),
            exposure: Exposure::default(),
            exposures: FxHashMap::default(),
            caps: vec![CapUse::default(); profile.caps.len()],
            markets: profile.markets.iter().map(|_| Market::default()).collect(),
            market_ids: profile.markets.iter().enumerate().map(|(id, market)| (market.name.clone(), id)).collect(),
            queues: (0..groups).map(|_| FairQueue::default()).collect(),
            cancels: BTreeMap::new(),
            calls: BTreeMap::new(),
            errands: VecDeque::new(),
            tasks: profile.tasks.iter().map(|_| Task::new()).collect(),
            links: profile.links.iter().map(|_| Link::new(sh.now)).collect(),
            sockets: BTreeMap::new(),
            ghosts: Vec::new(),
            dial_pace: Pace::new(sh.now, secs(1), 1),
            feeds: BTreeMap::new(),
            sync: Sync::new(),
            sweeps: BTreeMap::new(),
            ban_handled: false,
            state: (AccountState::Connecting, None),
            last_error: None,
            warned: None,
            upkeep_at: sh.now,
            retry_at: Time::NEVER,
            settings,
            venue,
        };
        account.apply_profile(sh);
        Ok(account)
    }

    pub fn name(&self) -> &Name {
        &self.settings.name
    }

    /// Does what is due, and sends the cancels. Places, amends and calls follow by [`Account::send_one`].
    pub fn begin_pump(&mut self, sh: &mut Shared, stirred: bool) {
        self.retry_at = Time::NEVER;
        self.expire_flights(sh);
        self.run_timers(sh);
        if stirred || sh.now >= self.upkeep_at {
            self.send_cancels(sh);
            self.upkeep(sh);
        }
        self.update_reserves(sh);
        self.send_cancels(sh);
        self.send_errands(sh);
    }

    /// Everything but orders. Each part asks, by [`Account::wake`], for its next turn.
    fn upkeep(&mut self, sh: &mut Shared) {
        self.upkeep_at = Time::NEVER;
        self.tend_tasks(sh);
        self.tend_links(sh);
        self.tend_feeds(sh);
        self.tend_failover(sh);
        self.tend_sync(sh);
        self.tend_calls(sh);
        self.tend_state(sh);
    }

    fn wake(&mut self, at: Time) {
        self.upkeep_at = self.upkeep_at.min(at);
    }

    /// Whether `at` has come. If not, upkeep runs then.
    fn due(&mut self, now: Time, at: Time) -> bool {
        if now < at {
            self.wake(at);
        }
        now >= at
    }

    pub fn deadline(&self) -> Time {
        let timer = self.timers.first().map_or(Time::NEVER, |(at, _)| *at);
        timer.min(self.upkeep_at).min(self.retry_at).min(self.flight_deadline())
    }

    /// Calls the venue. What it signals waits for [`Account::drain_signals`].
    fn ask<T>(&mut self, sh: &mut Shared, call: impl FnOnce(&mut dyn Venue, &mut Cx<'_>) -> T) -> T {
        call(&mut *self.venue, &mut Cx { now: sh.now, signals: &mut self.signals, last_id: &mut sh.last_id })
    }

    /// Text from the venue or the network, without the account's secrets.
    fn redact(&self, text: &str) -> String {
        venue::redact(&*self.venue, text)
    }

    /// Logs trouble, at most once a second and the same text once a minute, and keeps it for `status`.
    fn warn(&mut self, now: Time, text: &str) {
        let text = printable(&self.redact(text), 400);
        let quiet = self.warned.as_ref().is_some_and(|(last, at)| now < *at + secs(if *last == text { 60 } else { 1 }));
        if !quiet {
            tracing::warn!(account = %self.settings.name, "{text}");
            self.warned = Some((text.clone(), now));
        }
        self.last_error = Some(text);
    }
}
