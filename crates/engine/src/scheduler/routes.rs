//! Which way a request takes. A way that keeps failing gives way to another, and a market that refuses backs off.

use std::time::Duration;

use ordergate_base::time::{Time, ms, secs};
use ordergate_venue::{Cost, MarketId, Route, Venue, Verb, Via};
use rustc_hash::FxHashMap;

use super::budget::Priority;
use super::budgets::Budgets;
use super::permits::Permits;
use super::queue::OrderLane;
use crate::links::Links;
use crate::orders::CancelFailure;
use crate::retry::Backoff;

/// This many waiting requests of one kind are a backlog.
const BACKLOG: u32 = 8;
/// How long a way on which the key was refused is used only if there is no other.
const DENIED_LASTS: Duration = secs(30);
/// Cancels that were lost together share one fresh start.
const FRESH_START_LASTS: Duration = secs(2);

/// What decides whether a way is up.
#[derive(Clone, Copy)]
pub struct Ways<'a> {
    pub now: Time,
    pub venue: &'a dyn Venue,
    pub links: &'a Links,
}

#[derive(Default)]
pub struct Routes {
    denied: Vec<(Via, Time)>,
    /// Markets that refuse cancels. Those that were refused go again one at a time, until one gets through.
    refusing: FxHashMap<MarketId, (Time, Backoff)>,
    fresh_until: Time,
}

pub(super) enum NoRoute {
    NoneIsUp,
    NoRoom,
}

impl Ways<'_> {
    pub(super) fn is_up(&self, via: Via) -> bool {
        match via {
            Via::Link(link) => self.links.is_up(link),
            Via::Rest => self.venue.authorised(self.now),
        }
    }

    /// The routes for plain orders that are up and not banned, best first.
    pub fn usable<'b>(
        &'b self,
        permits: &'b Permits,
        budgets: &'b Budgets,
        market: MarketId,
        verb: Verb,
    ) -> impl Iterator<Item = &'b Route> {
        self.open(permits, budgets, market, verb).filter(|route| !route.trailing)
    }

    pub(super) fn open<'b>(
        &'b self,
        permits: &'b Permits,
        budgets: &'b Budgets,
        market: MarketId,
        verb: Verb,
    ) -> impl Iterator<Item = &'b Route> {
        let routes = self.venue.profile().markets[market].routes(verb).iter();
        routes.filter(|route| self.is_up(route.via) && !permits.is_banned(budgets, self.now, route.budgets()))
    }
}

impl Routes {
    pub fn on_denied(&mut self, now: Time, via: Via) {
        self.denied.retain(|(other, until)| *other != via && now < *until);
        self.denied.push((via, now + DENIED_LASTS));
    }

    /// Whether the lane's cancels were lost by REST, and are to go without any kept connection or nonce, in case that
    /// was the cause.
    pub fn take_fresh_start(&mut self, now: Time, lane: OrderLane) -> bool {
        let was_lost = lane.retry.is_some_and(|retry| retry.after_rest && retry.failure == CancelFailure::Lost);
        if !was_lost || now < self.fresh_until {
            return false;
        }
        self.fresh_until = now + FRESH_START_LASTS;
        true
    }

    pub(super) fn on_cancel_refused(&mut self, now: Time, market: MarketId) {
        self.refusing.entry(market).or_insert_with(|| (now, Backoff::new(ms(500), secs(30))));
    }

    pub(super) fn on_cancelled(&mut self, market: MarketId) {
        if !self.refusing.is_empty() {
            self.refusing.remove(&market);
        }
    }

    /// When the lane may send again, if it is one of refused cancels in a market that refuses.
    pub(super) fn backs_off_until(&self, lane: OrderLane) -> Option<Time> {
        lane.retry.filter(|retry| retry.failure == CancelFailure::Refused)?;
        self.refusing.get(&lane.market).map(|(at, _)| *at)
    }

    pub(super) fn on_sent(&mut self, now: Time, lane: OrderLane, random: &mut fastrand::Rng) {
        if self.backs_off_until(lane).is_some()
            && let Some((at, backoff)) = self.refusing.get_mut(&lane.market)
        {
            *at = now + backoff.next(random);
        }
    }

    /// Lower is better.
    fn penalty(&self, now: Time, lane: OrderLane, via: Via) -> u8 {
        let denied = self.denied.iter().any(|(way, until)| *way == via && now < *until);
        let failed = lane
            .retry
            .is_some_and(|retry| retry.failure != CancelFailure::Busy && retry.after_rest == (via == Via::Rest));
        2 * u8::from(denied) + u8::from(failed)
    }

    /// A route with room, and how many orders it takes now. A backlog goes in batches, which spares the host's limit on
    /// requests. Ordinary orders keep to the best way that is up; what gets a strategy out takes any that has room.
    pub(super) fn pick(
        &self,
        (ways, permits, budgets): (Ways<'_>, &mut Permits, &mut Budgets),
        lane: OrderLane,
        priority: Priority,
        waiting: usize,
    ) -> Result<(Route, u32), NoRoute> {
        let now = ways.now;
        let all = ways.venue.profile().markets[lane.market].routes(lane.verb);
        let mut best = u8::MAX;
        let mut way = Via::Rest;
        let mut usable = 0_u32;
        for (index, route) in all.iter().enumerate() {
            let penalty = self.penalty(now, lane, route.via);
            if !lane.fits(route)
                || penalty > best
                || !ways.is_up(route.via)
                || permits.is_banned(budgets, now, route.budgets())
            {
                continue;
            }
            if penalty < best {
                best = penalty;
                way = route.via;
                usable = 0;
            }
            if route.via == way || priority != Priority::Order {
                usable |= 1 << index;
            }
        }
        if usable == 0 {
            return Err(NoRoute::NoneIsUp);
        }
        let sizes = if waiting >= BACKLOG as usize { &[BACKLOG, 1][..] } else { &[1] };
        for least in sizes {
            for (index, route) in all.iter().enumerate() {
                if usable & (1 << index) == 0 || route.batch < *least as usize {
                    continue;
                }
                if route.via == Via::Rest
                    && let Some(until) = ways.venue.busy_until(now)
                {
                    permits.retry_by(until);
                } else if permits.room(budgets, now, &route.cost, priority, 1) == 1
                    && let room = permits.room(budgets, now, &route.item_cost, priority, route.batch as u32)
                    && room >= *least
                {
                    let cost = Cost::from_slice(&route.cost);
                    let item_cost = Cost::from_slice(&route.item_cost);
                    return Ok((Route { cost, item_cost, ..*route }, room));
                }
            }
        }
        Err(NoRoute::NoRoom)
    }
}
