//! Reconciliation: reads the venue's open orders and fills at the start, after each gap and periodically.

use std::time::Duration;

use rustc_hash::FxHashSet;

use super::Account;
use super::calls::Purpose;
use super::chase::ANSWER_WAIT;
use crate::base::time::{Time, ms, secs};
use crate::engine::budget::Priority;
use crate::engine::order::Order;
use crate::engine::retry::Retry;
use crate::engine::shared::Shared;
use crate::net::wire::SocketId;
use crate::protocol::Name;
use crate::venue::{Found, LinkId, MarketId, Query};

/// How long a reconnect waits to hear whether the venue replays the gap.
const REPLAY_WAIT: Duration = ms(500);
/// How long a reported fill may take to come by the stream.
const FILL_WAIT: Duration = secs(2);
/// Fills that are still missing after this long, though every walk was complete, are given up.
const FILL_PATIENCE: Duration = secs(900);
/// Covers the difference between the venue's clock and ours.
const SLACK: Duration = secs(30);
const MAX_PAGES: usize = 5000;

pub(super) struct Sync {
    walk: Option<Walk>,
    /// When the open orders are next read, and the fills.
    orders_at: Time,
    fills_at: Time,
    not_before: Time,
    fills_not_before: Time,
    /// Reports have been missed since this time, and the fills have not been read since.
    gap: Option<Time>,
    /// Markets that were in step when their link went down, so that a replay makes them whole.
    resumable: Vec<MarketId>,
    retry: Retry,
    fills_retry: Retry,
}

struct Walk {
    started: Time,
    /// The next page to ask for; `None` while one is awaited.
    next: Option<Query>,
    asked: Query,
    lists_orders: bool,
    fills_since: Option<Time>,
    /// The markets whose reports have been up since the start.
    covered: Vec<MarketId>,
    seen: FxHashSet<Name>,
    cursors: FxHashSet<String>,
}

impl Sync {
    pub fn new() -> Sync {
        Sync {
            walk: None,
            orders_at: Time::NEVER,
            fills_at: Time::NEVER,
            not_before: Time(0),
            fills_not_before: Time(0),
            gap: Some(Time(0)),
            resumable: Vec::new(),
            retry: Retry::new(secs(1), secs(30)),
            fills_retry: Retry::new(secs(4), secs(120)),
        }
    }

    /// Markets have been added, and their open orders are unknown.
    pub fn start_over(&mut self, now: Time) {
        self.orders_at = now;
    }

    /// A replay has no fills, and after a sweep those must be read before the account is ready.
    pub fn distrust_replay(&mut self) {
        self.resumable.clear();
    }

    /// An order has lacked fills since `since`. Returns when they are to be read.
    pub fn want_fills(&mut self, since: Time) -> Time {
        self.fills_at = self.fills_at.min((since + FILL_WAIT).max(self.fills_not_before));
        if self.walk.is_some() { Time::NEVER } else { self.fills_at.max(self.not_before) }
    }
}

impl Account {
    fn markets_on(&self, link: LinkId) -> Vec<MarketId> {
        (0..self.markets.len()).filter(|id| self.venue.profile().markets[*id].reports == link).collect()
    }

    pub(super) fn on_reports_lost(&mut self, link: LinkId, last_heard: Time) {
        for market in self.markets_on(link) {
            self.sync.resumable.retain(|other| *other != market);
            if std::mem::take(&mut self.markets[market].synced) {
                self.sync.resumable.push(market);
            }
            self.sync.walk.iter_mut().for_each(|walk| walk.covered.retain(|other| *other != market));
            self.sync.gap = Some(self.sync.gap.map_or(last_heard, |gap| gap.min(last_heard)));
        }
    }

    pub(super) fn on_reports_back(&mut self, now: Time, link: LinkId) {
        let markets = self.markets_on(link);
        if !markets.is_empty() {
            let may_resume =
                self.venue.profile().links[link].replays && markets.iter().all(|id| self.sync.resumable.contains(id));
            self.sync.orders_at = self.sync.orders_at.min(if may_resume { now + REPLAY_WAIT } else { now });
            self.sync.not_before = self.sync.not_before.min(now);
        }
    }

    pub(super) fn on_replayed(&mut self, now: Time, socket: SocketId, complete: bool) {
        let Some(link) = self.sockets.get(&socket).map(|socket| socket.link) else { return };
        for market in self.markets_on(link) {
            let resumable = self.sync.resumable.contains(&market);
            self.sync.resumable.retain(|other| *other != market);
            self.markets[market].synced |= complete && resumable;
        }
        if !complete {
            self.sync.orders_at = now;
        }
        self.wake(now);
    }

    pub(super) fn tend_sync(&mut self, sh: &mut Shared) {
        if self.sync.walk.is_none() {
            self.sync.walk = self.plan_walk(sh.now);
        }
        let Some(query) = self.sync.walk.as_mut().and_then(|walk| walk.next.take()) else { return };
        let sent = self.venue.authorised(sh.now) && self.try_query(sh, query.clone(), Purpose::Sync, Priority::Upkeep);
        if let Some(walk) = &mut self.sync.walk {
            if sent {
                walk.asked = query;
            } else if walk.cursors.is_empty()
                && walk.seen.is_empty()
                && matches!(query, Query::OpenOrders { scope: 0, .. })
            {
                // A walk that has not begun is planned afresh, for the connections that are up by then.
                self.sync.walk = None;
            } else {
                walk.next = Some(query);
            }
        }
    }

    fn plan_walk(&mut self, now: Time) -> Option<Walk> {
        let up = |id: &MarketId| self.links[self.venue.profile().markets[*id].reports].socket.is_some();
        let covered: Vec<_> = (0..self.markets.len()).filter(up).collect();
        // One walk serves all the links that are being dialled in a row.
        let more_coming = self
            .links
            .iter()
            .enumerate()
            .any(|(id, link)| link.next.is_some() && link.socket.is_none() && !self.markets_on(id).is_empty());
        let cap_full =
            self.markets.iter().filter_map(|market| market.cap_full).min().map_or(Time::NEVER, |at| at + secs(1));
        let orders_at = if covered.is_empty() {
            Time::NEVER
        } else {
            self.sync.orders_at.min(cap_full) + if more_coming { secs(1) } else { secs(0) }
        };
        let lists_orders = self.due(now, orders_at.max(self.sync.not_before));
        if !lists_orders && !self.due(now, self.sync.fills_at.max(self.sync.not_before)) {
            return None;
        }
        let owed = self.first_sent(Order::is_owed_fills).filter(|_| now >= self.sync.fills_at);
        let missed =
            self.sync.gap.filter(|_| lists_orders).zip(self.first_sent(|_| true)).map(|(gap, first)| gap.max(first));
        let fills_since = owed.into_iter().chain(missed).min().map(|since| since - SLACK);
        let first = match fills_since {
            _ if lists_orders => Query::OpenOrders { scope: 0, cursor: None },
            Some(since) => Query::Fills { scope: 0, since, cursor: None },
            None => {
                self.sync.fills_at = Time::NEVER;
                return None;
            }
        };
        let (seen, cursors) = Default::default();
        Some(Walk {
            started: now,
            next: Some(first.clone()),
            asked: first,
            lists_orders,
            fills_since,
            covered,
            seen,
            cursors,
        })
    }

    pub(super) fn on_page(&mut self, sh: &mut Shared, found: Result<Found, String>) {
        let Some(mut walk) = self.sync.walk.take() else { return };
        let cursor = match found {
            Ok(Found::Orders(reports, cursor)) => {
                for report in reports {
                    walk.seen.insert(report.venue_id.clone());
                    self.on_report(sh, report);
                }
                cursor
            }
            Ok(Found::Fills(mut fills, cursor)) => {
                fills.sort_by_key(|fill| fill.time_ms);
                fills.into_iter().for_each(|fill| self.on_fill(sh, fill));
                cursor
            }
            other => return self.fail_walk(sh, &other.err().unwrap_or_default()),
        };
        match &cursor {
            Some(cursor) if !walk.cursors.insert(cursor.clone()) || walk.cursors.len() > MAX_PAGES => {
                return self.fail_walk(sh, "its pages go round in a circle");
            }
            Some(_) => {}
            None => walk.cursors.clear(),
        }
        let scopes = self.venue.profile().scopes;
        let step =
            |scope: usize| if cursor.is_some() { Some(scope) } else { Some(scope + 1).filter(|next| *next < scopes) };
        walk.next = match walk.asked {
            Query::OpenOrders { scope, .. } => match step(scope) {
                Some(scope) => Some(Query::OpenOrders { scope, cursor }),
                None => walk.fills_since.map(|since| Query::Fills { scope: 0, since, cursor: None }),
            },
            Query::Fills { scope, since, .. } => step(scope).map(|scope| Query::Fills { scope, since, cursor }),
            _ => None,
        };
        if walk.next.is_some() { self.sync.walk = Some(walk) } else { self.finish_walk(sh, walk) }
    }

    /// A walk that failed has shown nothing to be absent.
    fn fail_walk(&mut self, sh: &mut Shared, why: &str) {
        self.sync.not_before = sh.now + self.sync.retry.next(&mut sh.random);
        self.warn(sh.now, &format!("reading the open orders and fills failed: {why}"));
    }

    fn finish_walk(&mut self, sh: &mut Shared, walk: Walk) {
        let now = sh.now;
        self.sync.retry.reset();
        if walk.lists_orders {
            self.settle_listing(sh, &walk);
        }
        let Some(since) = walk.fills_since else { return };
        self.sync.fills_at = Time::NEVER;
        self.sync.fills_not_before = now + self.sync.fills_retry.next(&mut sh.random);
        let mut owed: Vec<_> =
            self.orders.iter().filter(|(_, order)| order.is_owed_fills()).map(|(key, _)| *key).collect();
        owed.sort_unstable();
        if owed.is_empty() {
            self.sync.fills_retry.reset();
        }
        for key in owed {
            let mut lost = false;
            self.change(sh, key, |order| {
                let read = order.legs.first().is_some_and(|leg| leg.sent >= since);
                order.fills_pending &= !(read && order.live.ended + FILL_WAIT <= walk.started);
                lost = read && order.live.owed_since.is_some_and(|at| at + FILL_PATIENCE < now);
                if lost {
                    order.legs.iter_mut().for_each(|leg| leg.executed = leg.filled());
                }
            });
            if lost {
                self.warn(now, "the venue reported more of an order filled than its list of fills shows");
            }
        }
    }

    fn settle_listing(&mut self, sh: &mut Shared, walk: &Walk) {
        let now = sh.now;
        // The listing may lag and is no snapshot, so an order that it lacks is only looked up.
        let absent = |order: &Order| order.is_out() && !order.venue_id().is_some_and(|id| walk.seen.contains(id));
        for key in self.select(absent) {
            self.change(sh, key, |order| {
                let sent = order.legs.last().map_or(now, |leg| leg.sent);
                if sent < walk.started && order.live.check_at.is_none() {
                    order.check_by(now.max(sent + ANSWER_WAIT));
                }
            });
        }
        let gone = self
            .foreign
            .iter()
            .filter(|(id, order)| order.seen + ANSWER_WAIT < walk.started && !walk.seen.contains(*id));
        for id in gone.map(|(id, _)| id.clone()).collect::<Vec<_>>() {
            self.drop_foreign(&id);
        }
        for id in &walk.covered {
            let market = &mut self.markets[*id];
            market.synced = true;
            market.cap_full.take_if(|at| *at < walk.started);
        }
        if walk.covered.len() == self.markets.len() {
            self.sync.gap = None;
        }
        let up = |id: usize| self.links[self.venue.profile().markets[id].reports].socket.is_some();
        let behind = self.markets.iter().enumerate().any(|(id, market)| !market.synced && up(id));
        self.sync.orders_at = if behind { now } else { now + self.settings.reconcile_every };
        self.sync.not_before = if behind { now } else { now + secs(1) };
    }
}
