//! Reads the venue's open orders and fills: at the start, during and after each gap in the reports, and periodically.
//!
//! Each of the venue's scopes is read by a walk of its own, so that they go side by side and one that fails holds up no
//! other. A walk lists the open orders, or the fills since some time, or first the one and then the other.

use std::time::Duration;

use ordergate_base::time::{Time, ms, secs};
use ordergate_protocol::Name;
use ordergate_venue::{LinkId, MarketId, Profile, Query};
use rustc_hash::FxHashSet;

use super::pages::Pages;
use super::{FAILURES_TO_GIVE_UP, View};
use crate::alarm::Alarm;
use crate::orders::Order;
use crate::retry::Backoff;

/// How long a reconnect waits to hear whether the venue replays the gap.
const REPLAY_WAIT: Duration = ms(500);
/// How long a walk waits for more of its links to come up.
const LINK_WAIT: Duration = secs(1);
/// How long a reported fill may take to come by the stream.
pub(super) const FILL_WAIT: Duration = secs(2);
/// A fill that is missing is first looked for this far back, and then as far back as its order goes.
const RECENT: Duration = secs(60);
/// While a market's reports are down, it is first read this long after they failed, and then at growing
/// intervals between these bounds, since the reads spend from the budget of healthy markets.
const POLL_AFTER: Duration = secs(2);
const POLL_EVERY: (Duration, Duration) = (secs(5), secs(30));
/// Covers the difference between the venue's clock and ours.
const SLACK: Duration = secs(30);

pub(super) struct Listings {
    markets: Vec<Market>,
    scopes: Vec<Scope>,
    /// Where the gap of a market that is added begins.
    first_gap: Time,
    /// When the last run made its last record, if it crashed. It may have traded after that.
    crashed_at: Option<Time>,
}

#[derive(Clone)]
struct Market {
    scope: usize,
    /// Its orders are known, and reported as they change.
    synced: bool,
    was_ever_synced: bool,
    /// The orders of a whole listing have been taken in.
    was_ever_listed: bool,
    /// When the last listing of its orders that succeeded began.
    listed: Option<Time>,
    /// It was synced when its link went down, so a replay makes it so again.
    resumable: bool,
    /// Reports have been missed since this time, and the fills have not been read since.
    gap: Option<Time>,
}

struct Scope {
    walk: Option<Walk>,
    orders_at: Time,
    fills_at: Time,
    /// Fills since then are wanted, beside those that orders lack.
    fills_since: Option<Time>,
    /// When the last walk for fills that orders lack began.
    owed_read: Time,
    /// When the last listing began.
    listed: Time,
    not_before: Time,
    fills_not_before: Time,
    /// How many walks in a row have failed, and why the last did.
    failure: Option<(u32, String)>,
    /// The venue refused the key or the account.
    denied: bool,
    backoff: Backoff,
    fills_backoff: Backoff,
}

pub(super) struct Walk {
    pub started: Time,
    /// The markets whose reports have been up since the start, if it lists the open orders.
    pub covered: Vec<MarketId>,
    seen: FxHashSet<Name>,
    pub fills_since: Option<Time>,
    lists_orders: bool,
    seeks_owed: bool,
    pages: Pages,
    begun: bool,
}

impl Listings {
    pub fn new(first_gap: Time) -> Listings {
        Listings { markets: Vec::new(), scopes: Vec::new(), first_gap, crashed_at: None }
    }

    pub fn look_back_to_crash(&mut self, at: Option<Time>) {
        self.crashed_at = at;
    }

    pub fn apply_profile(&mut self, now: Time, profile: &Profile) {
        self.scopes.resize_with(profile.scopes, || Scope {
            walk: None,
            orders_at: now,
            fills_at: Time::NEVER,
            fills_since: None,
            owed_read: Time(0),
            listed: Time(0),
            not_before: Time(0),
            fills_not_before: Time(0),
            failure: None,
            denied: false,
            backoff: Backoff::new(secs(1), secs(30)),
            fills_backoff: Backoff::new(secs(4), secs(120)),
        });
        for spec in &profile.markets[self.markets.len()..] {
            let gap = Some(self.first_gap);
            self.markets.push(Market {
                scope: spec.scope,
                synced: false,
                was_ever_synced: false,
                was_ever_listed: false,
                listed: None,
                resumable: false,
                gap,
            });
            self.scopes[spec.scope].orders_at = now;
        }
    }

    /// Adds a market that the wildcard's walks and reports have covered so far, so it needs no walk of its own.
    pub fn add_under(&mut self, wildcard: MarketId) {
        let id = self.markets.len();
        let market = self.markets[wildcard].clone();
        if let Some(walk) = self.scopes[market.scope].walk.as_mut().filter(|walk| walk.covered.contains(&wildcard)) {
            walk.covered.push(id);
        }
        self.markets.push(market);
    }

    pub fn is_synced(&self, market: MarketId) -> bool {
        self.markets[market].synced
    }

    pub fn has_gap(&self, market: MarketId) -> bool {
        self.markets[market].gap.is_some()
    }

    pub fn gap(&self, market: MarketId) -> Option<Time> {
        self.markets[market].gap
    }

    pub fn was_ever_listed(&self, market: MarketId) -> bool {
        self.markets[market].was_ever_listed
    }

    pub fn was_ever_synced(&self, market: MarketId) -> bool {
        self.markets[market].was_ever_synced
    }

    pub fn on_synced(&mut self, market: MarketId) {
        self.markets[market].was_ever_synced = true;
    }

    /// The orders of a listing of the market's scope have been taken in.
    pub fn on_applied(&mut self, market: MarketId) {
        let market = &mut self.markets[market];
        market.was_ever_listed = market.listed.is_some();
    }

    pub fn listed_at(&self, market: MarketId) -> Option<Time> {
        self.markets[market].listed
    }

    /// Why the market's orders cannot be followed, if reading them keeps failing or the key is refused.
    pub fn failure(&self, market: MarketId) -> Option<&str> {
        let market = &self.markets[market];
        let scope = &self.scopes[market.scope];
        let (count, why) = scope.failure.as_ref()?;
        (scope.denied || (!market.synced && *count >= FAILURES_TO_GIVE_UP)).then_some(why)
    }

    pub fn on_reports_lost(&mut self, profile: &Profile, link: LinkId, last_heard: Time) {
        for (id, market) in self.markets.iter_mut().enumerate().filter(|(id, _)| profile.markets[*id].reports == link) {
            market.resumable = std::mem::take(&mut market.synced);
            market.gap = Some(market.gap.map_or(last_heard, |gap| gap.min(last_heard)));
            if let Some(walk) = &mut self.scopes[market.scope].walk {
                walk.covered.retain(|other| *other != id);
            }
        }
    }

    pub fn on_reports_back(&mut self, now: Time, profile: &Profile, link: LinkId) {
        for (market, _) in self.markets.iter().zip(&profile.markets).filter(|(_, spec)| spec.reports == link) {
            let at = if market.resumable && profile.links[link].replays { now + REPLAY_WAIT } else { now };
            let scope = &mut self.scopes[market.scope];
            scope.orders_at = scope.orders_at.min(at);
            scope.not_before = scope.not_before.min(now);
        }
    }

    /// A replay has no fills, so the gap is still read, but nothing waits for that.
    pub fn on_replayed(&mut self, now: Time, profile: &Profile, link: LinkId, complete: bool) {
        for (market, _) in self.markets.iter_mut().zip(&profile.markets).filter(|(_, spec)| spec.reports == link) {
            market.synced |= std::mem::take(&mut market.resumable) && complete;
            if !complete {
                self.scopes[market.scope].orders_at = now;
            }
        }
    }

    /// After a sweep the fills must be read before the market trades again.
    pub fn distrust_replay(&mut self, market: MarketId) {
        self.markets[market].resumable = false;
    }

    /// Lists the market's open orders at `at`, or sooner.
    pub fn list_by(&mut self, market: MarketId, at: Time) {
        let scope = &mut self.scopes[self.markets[market].scope];
        scope.orders_at = scope.orders_at.min(at);
    }

    /// Lists them without the pause between two walks, unless walks are failing.
    pub fn list_now(&mut self, now: Time, market: MarketId) {
        let scope = &mut self.scopes[self.markets[market].scope];
        scope.orders_at = now;
        if scope.failure.is_none() {
            scope.not_before = now;
        }
    }

    /// What made walks fail has been mended, so they need not wait out their backoff.
    pub fn retry_now(&mut self, now: Time) {
        self.scopes.iter_mut().for_each(|scope| scope.not_before = scope.not_before.min(now));
    }

    /// An order in the market has lacked fills since `since`. Returns when they are to be read.
    pub fn on_owed(&mut self, market: MarketId, since: Time) -> Time {
        let scope = &mut self.scopes[self.markets[market].scope];
        scope.fills_at = scope.fills_at.min((since + FILL_WAIT).max(scope.fills_not_before));
        if scope.walk.is_some() { Time::NEVER } else { scope.fills_at.max(scope.not_before) }
    }

    pub fn read_fills(&mut self, scope: usize, since: Time) {
        let wanted = &mut self.scopes[scope].fills_since;
        *wanted = Some(wanted.map_or(since, |other| other.min(since)));
    }

    /// Whether a walk of the scope is under way, or about to be for the fills that were asked for.
    pub fn is_busy(&self, scope: usize) -> bool {
        let scope = &self.scopes[scope];
        scope.failure.is_none() && (scope.walk.is_some() || scope.fills_since.is_some())
    }

    /// Whether a read of the market's fills is called for, is under way, or has failed.
    pub fn owes_fills(&self, market: MarketId) -> bool {
        let scope = &self.scopes[self.markets[market].scope];
        scope.fills_since.is_some() || scope.walk.as_ref().is_some_and(|walk| walk.fills_since.is_some())
    }

    /// Whether fills of the market are being read, or have been missed and no read has been tried since.
    pub fn is_catching_up(&self, market: MarketId) -> bool {
        let market = &self.markets[market];
        let scope = &self.scopes[market.scope];
        let is_reading = scope.walk.as_ref().is_some_and(|walk| walk.begun && walk.fills_since.is_some());
        is_reading || (scope.failure.is_none() && market.gap.is_some_and(|gap| scope.listed <= gap))
    }

    pub fn wanted(&mut self, view: &View<'_>, alarm: &mut Alarm, queries: &mut Vec<Query>) {
        for scope in 0..self.scopes.len() {
            // One that has not begun is planned afresh, for the links that are up by then. That happens in each upkeep
            // while it waits for its budget, so planning must not go through the orders.
            if !self.scopes[scope].walk.as_ref().is_some_and(|walk| walk.begun) {
                self.scopes[scope].walk = self.plan(scope, view, alarm);
            }
            queries.extend(self.scopes[scope].walk.as_ref().and_then(|walk| walk.pages.wanted()));
        }
    }

    fn plan(&mut self, id: usize, view: &View<'_>, alarm: &mut Alarm) -> Option<Walk> {
        let now = view.now;
        let scope = &self.scopes[id];
        let fills_at = if scope.fills_since.is_some() { now } else { scope.fills_at };
        let markets =
            || (0..self.markets.len()).filter(|market| self.markets[*market].scope == id && view.used[*market]);
        let first_blind = markets().filter_map(|market| blind_since(market, view)).min();
        let poll_at = first_blind.map_or(Time::NEVER, |since| {
            let interval = scope.listed.since(since).clamp(POLL_EVERY.0, POLL_EVERY.1);
            (since + POLL_AFTER).max(scope.listed + interval)
        });
        if !alarm.has_come(now, scope.orders_at.min(fills_at).min(poll_at).max(scope.not_before)) {
            return None;
        }
        let reports = |market: MarketId| view.profile.markets[market].reports;
        let mut covered: Vec<_> = markets().filter(|market| view.links.is_up(reports(*market))).collect();
        // One walk serves the links that come up together.
        let more_coming = markets().any(|market| view.links.is_coming(reports(market)));
        let orders_at = if more_coming { scope.orders_at + LINK_WAIT } else { scope.orders_at };
        let polls = alarm.has_come(now, poll_at);
        let lists_orders = polls || (!covered.is_empty() && alarm.has_come(now, orders_at));
        if !lists_orders {
            covered.clear();
        }
        let is_read = |market: &MarketId| {
            covered.binary_search(market).is_ok() || (polls && blind_since(*market, view).is_some())
        };
        let read: Vec<_> = markets().filter(is_read).collect();
        let seeks_owed = alarm.has_come(now, scope.fills_at);
        let owed = if seeks_owed { self.owed_since(id, view) } else { None };
        let wanted = [self.missed_since(&read, view), owed, scope.fills_since];
        if seeks_owed && owed.is_none() {
            self.scopes[id].fills_at = Time::NEVER;
        }
        let fills_since = wanted.into_iter().flatten().min().map(|since| since - SLACK);
        let first = match fills_since {
            _ if lists_orders => Query::OpenOrders { scope: id, cursor: None },
            Some(since) => Query::Fills { scope: id, since, cursor: None },
            None => return None,
        };
        let seen = FxHashSet::default();
        let pages = Pages::new(first);
        let seeks_owed = owed.is_some();
        Some(Walk { started: now, covered, seen, fills_since, lists_orders, seeks_owed, pages, begun: false })
    }

    /// From when these markets may have fills of ours that nobody has heard of.
    fn missed_since(&self, markets: &[MarketId], view: &View<'_>) -> Option<Time> {
        let gap = |market: MarketId| self.markets[market].gap;
        markets.iter().find_map(|market| gap(*market))?;
        let of_orders = markets.iter().filter_map(|id| Some(gap(*id)?.max(view.orders.sent_since(*id)?)));
        // The venue may have closed a position. Without a record of the gap, that cannot be told from older ones.
        let held = markets.iter().filter(|market| view.positions.is_held(**market));
        let is_first = markets.iter().any(|market| !self.markets[*market].was_ever_synced);
        let unrecorded = if is_first { self.crashed_at } else { None };
        held.filter_map(|market| gap(*market)).filter(|gap| *gap > Time(0)).chain(of_orders).chain(unrecorded).min()
    }

    fn owed_since(&self, scope: usize, view: &View<'_>) -> Option<Time> {
        let since = |order: &Order| {
            if self.markets[order.market()].scope != scope {
                return None;
            }
            let owed = order.owed_since()?;
            let tried = owed + FILL_WAIT <= self.scopes[scope].owed_read;
            let from = self.markets[order.market()].gap.unwrap_or(owed).min(owed - RECENT);
            Some(if tried { order.first_sent()? } else { from.max(order.first_sent()?) })
        };
        view.orders.owed().filter_map(since).min()
    }

    pub fn on_sent(&mut self, now: Time, scope: usize) {
        let scope = &mut self.scopes[scope];
        let Some(walk) = &mut scope.walk else { return };
        walk.pages.on_sent();
        if std::mem::replace(&mut walk.begun, true) {
            return;
        }
        // Whatever asks for them from now on needs another walk.
        walk.started = now;
        scope.fills_since = None;
        if walk.lists_orders {
            scope.orders_at = Time::NEVER;
            scope.listed = now;
        }
    }

    /// A page of open orders has come.
    pub fn on_orders(
        &mut self,
        scope: usize,
        ids: impl Iterator<Item = Name>,
        next: Option<String>,
    ) -> Result<bool, String> {
        let Some(walk) = &mut self.scopes[scope].walk else { return Ok(false) };
        walk.seen.extend(ids);
        walk.pages.turn(next)
    }

    pub fn on_fills(&mut self, scope: usize, next: Option<String>) -> Result<bool, String> {
        self.scopes[scope].walk.as_mut().map_or(Ok(false), |walk| walk.pages.turn(next))
    }

    /// The open orders are complete. Returns the listing, and whether the walk goes on to the fills.
    pub fn end_listing(&mut self, scope: usize) -> Option<(Listing, bool)> {
        let walk = self.scopes[scope].walk.as_mut()?;
        walk.covered.iter().for_each(|market| self.markets[*market].listed = Some(walk.started));
        if let Some(since) = walk.fills_since {
            walk.pages = Pages::new(Query::Fills { scope, since, cursor: None });
        }
        Some((
            Listing { scope, started: walk.started, seen: std::mem::take(&mut walk.seen) },
            walk.fills_since.is_some(),
        ))
    }

    /// Returns the walk, which is over.
    pub fn end_walk(&mut self, now: Time, id: usize, every: Duration, random: &mut fastrand::Rng) -> Option<Walk> {
        let scope = &mut self.scopes[id];
        let walk = scope.walk.take()?;
        scope.backoff.reset();
        scope.failure = None;
        scope.denied = false;
        for market in &walk.covered {
            let market = &mut self.markets[*market];
            market.synced = true;
            market.gap = None;
        }
        if walk.lists_orders {
            let behind = self.markets.iter().any(|market| market.scope == id && !market.synced);
            scope.orders_at = scope.orders_at.min(now + every);
            scope.not_before = if behind { now } else { now + secs(1) };
        }
        if walk.seeks_owed {
            if now > scope.fills_not_before + RECENT {
                scope.fills_backoff.reset();
            }
            scope.fills_at = Time::NEVER;
            scope.owed_read = walk.started;
            scope.fills_not_before = now + scope.fills_backoff.next(random);
        }
        Some(walk)
    }

    /// A walk that failed has shown nothing to be absent, and is done again.
    pub fn on_failed(&mut self, now: Time, id: usize, (why, denied): (&str, bool), random: &mut fastrand::Rng) {
        let Some(walk) = self.scopes[id].walk.take() else { return };
        if let Some(since) = walk.fills_since {
            self.read_fills(id, since + SLACK);
        }
        let scope = &mut self.scopes[id];
        if walk.lists_orders {
            scope.orders_at = now;
        }
        let count = scope.failure.as_ref().map_or(0, |(count, _)| *count);
        scope.failure = Some((count + 1, why.to_owned()));
        scope.denied = scope.denied || denied;
        scope.not_before = now + scope.backoff.next(random);
    }
}

/// Since when the market's reports have been down, if something is at stake in it.
fn blind_since(market: MarketId, view: &View<'_>) -> Option<Time> {
    if view.is_at_stake(market) { view.links.failing_since(view.profile.markets[market].reports) } else { None }
}

/// The ids of all that one scope had open.
pub struct Listing {
    pub scope: usize,
    pub started: Time,
    pub seen: FxHashSet<Name>,
}
