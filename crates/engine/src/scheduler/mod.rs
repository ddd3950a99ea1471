//! What one account sends next, and by which route.
//!
//! Requests wait in a pool for each budget, and strategies take turns in each pool by weight. So a strategy is charged
//! only on the budget that it spent.

mod attempts;
mod budget;
mod budgets;
mod call;
mod caps;
mod flights;
mod lane;
mod permits;
mod pool;
mod queue;
mod quota;
mod refusals;
mod routes;
mod terms;
#[cfg(test)]
mod tests;
mod usage;
mod wait;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use ordergate_base::time::{Time, millis};
use ordergate_protocol::{CapStatus, Name, WaitStatus};
use ordergate_records::Record;
use ordergate_venue::wire::SocketId;
use ordergate_venue::{BudgetId, CapId, Frame, MarketId, Profile, Query, Route, Venue, Verb, Via};
use smallvec::SmallVec;

pub(super) use self::attempts::Attempt;
use self::attempts::Attempts;
use self::budget::Priority;
pub(super) use self::budgets::Budgets;
pub use self::call::Vetted;
pub(super) use self::call::{Call, CallContent};
use self::caps::Caps;
pub(super) use self::flights::{Flight, Flights, Request};
use self::lane::quoted_side;
use self::permits::Permits;
pub(super) use self::permits::{Permit, Reader};
use self::pool::Pool;
pub(super) use self::pool::Rank;
use self::queue::Lane;
pub(super) use self::queue::OrderLane;
pub(super) use self::quota::Quota;
pub(super) use self::refusals::{Closed, Hold, Source};
pub(super) use self::routes::Ways;
use self::routes::{NoRoute, Routes};
pub(super) use self::usage::Usage;
use self::usage::Usages;
pub(super) use self::wait::{Gate, Wait};
use self::wait::{blocker, merge_wait};
use super::alarm::Alarm;
use super::orders::Orders;
use super::orders::{Change, Order, OrderKey};
use super::positions::{Entry, Positions, side_of};
use super::settings::AccountSettings;

/// Control frames that one turn looks at, so that a long blocked queue costs little.
const FRAMES_AT_ONCE: usize = 32;

pub(super) struct Scheduler {
    permits: Permits,
    caps: Caps,
    routes: Routes,
    pools: Vec<Pool>,
    attempts: Attempts,
    /// By ticket.
    calls: BTreeMap<u64, Call>,
    last_ticket: u64,
    /// No call expires before this time.
    calls_expire: Time,
    /// Control frames, which go after cancels and exits and before the rest.
    frames: VecDeque<(SocketId, Frame)>,
    usage: Usages,
}

/// Whose turn it is.
pub(super) enum Turn {
    Call(Call, Permit),
    Orders(Batch, OrderKey),
}

/// A request for orders that is being filled.
pub(super) struct Batch {
    pub lane: OrderLane,
    pub route: Route,
    priority: Priority,
    /// How many orders it may hold.
    pub room: u32,
    pool: usize,
    rank: Rank,
}

impl Scheduler {
    pub fn new(budgets: &mut Budgets, profile: &Profile, settings: &AccountSettings) -> Scheduler {
        let mut scheduler = Scheduler {
            permits: Permits::new(budgets, profile, settings),
            caps: Caps::default(),
            routes: Routes::default(),
            pools: Vec::new(),
            attempts: Attempts::default(),
            calls: BTreeMap::new(),
            last_ticket: 0,
            calls_expire: Time::NEVER,
            frames: VecDeque::new(),
            usage: Usages::default(),
        };
        scheduler.apply_profile(budgets, profile, settings);
        scheduler
    }

    pub fn apply_profile(&mut self, budgets: &mut Budgets, profile: &Profile, settings: &AccountSettings) {
        self.permits.apply_profile(budgets, profile, settings);
        self.caps.apply_profile(profile);
    }

    fn pool(&mut self, budget: BudgetId) -> &mut Pool {
        let index = self.pools.iter().position(|pool| pool.budget == budget).unwrap_or_else(|| {
            self.pools.push(Pool::new(budget));
            self.pools.len() - 1
        });
        &mut self.pools[index]
    }

    /// Brings the caps, the reserves and the queues up to date with an order.
    pub fn apply(&mut self, now: Time, profile: &Profile, order: &Order, change: &Change) {
        let before = &change.before;
        let after = &change.after;
        let market = order.market();
        if (before.slots, before.conditional) != (after.slots, after.conditional) {
            self.caps.count_own(profile, market, before.conditional, before.slots, 0);
            self.caps.count_own(profile, market, after.conditional, 0, after.slots);
        }
        if (before.slots > 0) != (after.slots > 0) {
            self.permits.count_working(market, after.slots > 0);
        }
        if matches!(change.refusal, Some((Verb::Cancel, _))) && after.cancelling {
            self.routes.on_cancel_refused(now, market);
        } else if before.cancelling && !after.live {
            self.routes.on_cancelled(market);
        }
        if before.wants == after.wants {
            return;
        }
        if let Some(want) = before.wants {
            let lane = OrderLane::of(order, want);
            self.pool(lane.budget(profile)).remove(order.strategy(), Lane::Order(lane), want.ticket, now);
        }
        if let Some(want) = after.wants {
            let lane = OrderLane::of(order, want);
            self.pool(lane.budget(profile)).push(order.strategy(), Lane::Order(lane), (want.ticket, change.key), now);
        }
    }

    /// A strategy that opens a position has a first exit again.
    pub fn on_entry(&mut self, entry: &Entry) {
        let after = entry.holding.qty;
        let before = after - entry.change;
        if !after.is_zero() && (before.is_zero() || side_of(before) != side_of(after)) {
            self.attempts.renew(&entry.owner, entry.leg.market);
        }
    }

    // Budgets.

    pub fn quota<'a>(&'a self, budgets: &'a Budgets, now: Time) -> Quota<'a> {
        Quota { now, permits: &self.permits, budgets }
    }

    pub fn begin_turn(&mut self) {
        self.permits.begin_turn();
    }

    /// Tells the budgets how many orders they may have to cancel.
    pub fn update_reserves(&mut self, budgets: &mut Budgets) {
        self.permits.update_reserves(budgets);
    }

    /// Holds back what the market's positions need to get out.
    pub fn reserve_exits(&mut self, budgets: &mut Budgets, profile: &Profile, positions: &Positions, market: MarketId) {
        self.permits.reserve_exits(budgets, profile, market, positions.strategies_in(market).count() as u32);
    }

    /// A link that carries orders is a way out, so it may use what is kept for exits. The error says when to try again.
    pub fn permit_dial(
        &mut self,
        budgets: &mut Budgets,
        now: Time,
        cost: &[BudgetId],
        carries_orders: bool,
    ) -> Result<Permit, Time> {
        let priority = if carries_orders { Priority::Way } else { Priority::Upkeep };
        self.permits.permit(budgets, now, cost, priority).ok_or(self.permits.retry_at())
    }

    /// Likewise for one of the gateway's own calls.
    pub fn permit_query(
        &mut self,
        budgets: &mut Budgets,
        now: Time,
        venue: &dyn Venue,
        query: &Query,
    ) -> Result<Permit, Time> {
        let cost = venue.cost(query);
        let permit = match query {
            Query::Sweep(_) => self.permits.permit(budgets, now, &cost, Priority::Cancel),
            // Cancels may be waiting for a login.
            Query::Task(_) if !venue.authorised(now) => self.permits.permit(budgets, now, &cost, Priority::Way),
            _ => self.permits.permit_read(budgets, now, &cost, Reader::of(query)),
        };
        permit.ok_or(self.permits.retry_at())
    }

    /// For a read that a standby sends.
    pub fn permit_loan(&mut self, budgets: &mut Budgets, now: Time, cost: &[BudgetId]) -> Option<Permit> {
        self.permits.permit_read(budgets, now, cost, Reader::Gateway)
    }

    /// For the batch's request, once it holds this many orders.
    pub fn permit_batch(&mut self, budgets: &mut Budgets, now: Time, batch: &Batch, count: u32) -> Permit {
        let permit = self.permits.permit_orders(budgets, now, &batch.route, count, batch.priority);
        permit.expect("the route was picked for its room")
    }

    /// The venue's count of a budget, or of the narrower `class`, when a request that left at `sent` arrived.
    pub fn on_usage(
        &self,
        budgets: &mut Budgets,
        now: Time,
        sent: Time,
        budget: BudgetId,
        class: Option<BudgetId>,
        used: u32,
    ) {
        self.permits.observe(budgets, (now, sent), budget, class, used);
    }

    /// The venue has named a budget's true limit.
    pub fn on_limit(&self, budgets: &mut Budgets, now: Time, budget: BudgetId, limit: u32) {
        self.permits.on_limit(budgets, now, budget, limit);
    }

    pub fn on_hold(
        &self,
        budgets: &mut Budgets,
        now: Time,
        profile: &Profile,
        hold: Hold,
        source: Option<&Source>,
        records: &mut Vec<Record>,
    ) -> Closed {
        refusals::close(&self.permits, budgets, now, profile, hold, source, records)
    }

    /// From now on spends from the budgets of `other`. Returns whether that is news.
    pub fn share(&mut self, budgets: &mut Budgets, other: &Scheduler) -> bool {
        self.permits.share(budgets, &other.permits)
    }

    // Routes.

    /// The venue has refused the key on this way.
    pub fn on_denied(&mut self, now: Time, via: Via) {
        self.routes.on_denied(now, via);
    }

    /// Whether cancels by REST are being lost, so that the batch is to go on new connections.
    pub fn take_fresh_start(&mut self, now: Time, batch: &Batch) -> bool {
        batch.route.via == Via::Rest && self.routes.take_fresh_start(now, batch.lane)
    }

    // Caps.

    /// Somebody else's order has been opened, or has ended.
    pub fn count_foreign(&mut self, profile: &Profile, market: MarketId, conditional: bool, open: bool) {
        self.caps.count_foreign(profile, market, conditional, open);
    }

    pub fn on_cap_refusal(&mut self, now: Time, profile: &Profile, order: &Order, alarm: &mut Alarm) {
        let request = order.last_request().unwrap_or_default();
        self.caps.on_refusal((now, request), profile, order.market(), order.counts_as_conditional());
        alarm.ring();
    }

    /// The market's open orders have been listed, from `started` on.
    pub fn on_listing(&mut self, now: Time, profile: &Profile, orders: &Orders, market: MarketId, started: Time) {
        self.caps.on_listing(now, profile, orders, market, started);
    }

    pub fn tend_caps(&mut self, now: Time, profile: &Profile, orders: &Orders, alarm: &mut Alarm) {
        self.caps.tend(now, profile, orders, alarm);
    }

    /// A cap of the order's that open orders fill.
    pub fn full_cap(&self, profile: &Profile, order: &Order) -> Option<CapId> {
        self.caps.full(profile, order.market(), order.counts_as_conditional())
    }

    pub fn caps_status(&self, profile: &Profile, markets: impl Iterator<Item = MarketId>) -> BTreeMap<Name, CapStatus> {
        self.caps.status(profile, markets)
    }

    // Queues.

    /// What the urgent exit that the order has queued counts as.
    pub fn attempt(&self, now: Time, order: &Order) -> Attempt {
        self.attempts.next(now, order.strategy(), OrderLane::of_queued(order))
    }

    pub fn queue_call(&mut self, now: Time, profile: &Profile, call: Call) {
        self.last_ticket += 1;
        let ticket = self.last_ticket;
        self.pool(call.budget(profile)).push(&call.strategy, Lane::Call(call.class()), (ticket, ticket), now);
        self.calls_expire = self.calls_expire.min(call.deadline);
        self.calls.insert(ticket, call);
    }

    pub fn take_expired_calls(&mut self, now: Time, profile: &Profile) -> Vec<Call> {
        if now < self.calls_expire {
            return Vec::new();
        }
        let expired = self.take_calls(profile, |call| call.deadline <= now);
        self.calls_expire = self.calls.values().map(|call| call.deadline).fold(Time::NEVER, Time::min);
        expired
    }

    /// When something that waits may find room, or runs out of time.
    pub fn deadline(&self) -> Time {
        self.permits.retry_at().min(self.calls_expire)
    }

    /// Takes the calls that pass the test off their queues.
    pub fn take_calls(&mut self, profile: &Profile, mut test: impl FnMut(&Call) -> bool) -> Vec<Call> {
        let tickets: Vec<_> = self.calls.iter().filter(|(_, call)| test(call)).map(|(ticket, _)| *ticket).collect();
        tickets.into_iter().filter_map(|ticket| self.take_call(profile, ticket)).collect()
    }

    fn take_call(&mut self, profile: &Profile, ticket: u64) -> Option<Call> {
        let call = self.calls.remove(&ticket)?;
        // How long a call has waited says nothing of the strategy's quotes.
        self.pool(call.budget(profile)).remove(&call.strategy, Lane::Call(call.class()), ticket, Time(0));
        Some(call)
    }

    pub fn queue_frame(&mut self, socket: SocketId, frame: Frame) {
        self.frames.push_back((socket, frame));
    }

    pub fn drop_frames(&mut self, socket: SocketId) {
        self.frames.retain(|(on, _)| *on != socket);
    }

    pub fn next_frame(&mut self, budgets: &mut Budgets, now: Time) -> Option<(SocketId, Frame, Permit)> {
        let mut waiting = self.frames.iter().take(FRAMES_AT_ONCE).enumerate();
        let (index, permit) = waiting.find_map(|(index, (_, frame))| {
            Some((index, self.permits.permit(budgets, now, &frame.cost, Priority::Upkeep)?))
        })?;
        self.frames.remove(index).map(|(socket, frame)| (socket, frame, permit))
    }

    pub fn pool_count(&self) -> usize {
        self.pools.len()
    }

    pub fn has_waiting(&self, pool: usize, rank: Rank) -> bool {
        !self.pools[pool].queue(rank).is_empty()
    }

    pub fn waiting_cancels(&self) -> usize {
        self.pools.iter().map(|pool| pool.queue(Rank::Urgent).count(Verb::Cancel)).sum()
    }

    /// The request in this pool whose turn it is, of those that can go now.
    pub fn next(
        &mut self,
        (pool, rank): (usize, Rank),
        budgets: &mut Budgets,
        ways: Ways<'_>,
        gate: &impl Gate,
    ) -> Option<Turn> {
        enum Found {
            Call(Permit),
            Orders(Batch),
        }
        self.permits.update_reserves(budgets);
        let now = ways.now;
        let profile = ways.venue.profile();
        let queue = self.pools[pool].queue(rank);
        // Markets of one group draw on the same budgets, so what one of them has no room for, none has.
        let mut no_room = SmallVec::<[(OrderLane, Priority); 4]>::new();
        let (found, item) = queue.next(|strategy, lane, item| {
            let lane = match lane {
                Lane::Order(lane) => lane,
                Lane::Call(_) => {
                    let call = self.calls.get(&item)?;
                    let via = if let CallContent::Frame(link, _) = call.content { Via::Link(link) } else { Via::Rest };
                    let permit =
                        ways.is_up(via).then(|| self.permits.permit_read(budgets, now, &call.cost, Reader::Strategy));
                    return permit.flatten().map(Found::Call);
                }
            };
            let attempt = lane.is_urgent_exit().then(|| self.attempts.next(now, strategy, lane));
            let priority = match (rank, attempt) {
                (Rank::Urgent, None) => Priority::Cancel,
                (Rank::Urgent, Some(Attempt::First)) => Priority::FirstExit,
                // It leaves their reserve to the cancels, unless they would take every unit that comes free.
                (Rank::Urgent, Some(Attempt::Again)) if is_contested(queue, &self.routes, now) => Priority::Cancel,
                (Rank::Urgent, Some(Attempt::Again)) => Priority::Exit,
                (Rank::Ordinary, None | Some(Attempt::Routine)) => Priority::Order,
                // It is for the other queue to take.
                _ => return None,
            };
            let class = (OrderLane { market: profile.markets[lane.market].group, side: None, ..lane }, priority);
            if no_room.contains(&class) || blocker(&self.caps, profile, gate, strategy, lane).is_some() {
                return None;
            }
            if let Some(until) = self.routes.backs_off_until(lane).filter(|until| now < *until) {
                self.permits.retry_by(until);
                return None;
            }
            // An urgent exit has a request to itself, whose id names its owner.
            let waiting = if lane.is_urgent_exit() { 1 } else { queue.count(lane.verb) };
            match self.routes.pick((ways, &mut self.permits, budgets), lane, priority, waiting) {
                Ok((route, room)) => return Some(Found::Orders(Batch { lane, route, priority, room, pool, rank })),
                Err(NoRoute::NoRoom) => no_room.push(class),
                Err(NoRoute::NoneIsUp) => {}
            }
            None
        })?;
        match found {
            Found::Orders(batch) => Some(Turn::Orders(batch, item)),
            Found::Call(permit) => Some(Turn::Call(self.take_call(profile, item)?, permit)),
        }
    }

    /// The next order in turn that can share the batch's request. The ones before it must have left their queue.
    pub fn next_in_batch(&self, batch: &Batch, profile: &Profile, gate: &impl Gate) -> Option<OrderKey> {
        let fits = |strategy: &Name, lane, _| {
            let Lane::Order(lane) = lane else { return None };
            let alike = (lane.verb, lane.retry) == (batch.lane.verb, batch.lane.retry)
                && profile.markets[lane.market].group == profile.markets[batch.lane.market].group
                && lane.fits(&batch.route)
                && !lane.is_urgent_exit()
                && !batch.lane.is_urgent_exit();
            let open = || {
                self.routes.backs_off_until(lane).is_none()
                    && blocker(&self.caps, profile, gate, strategy, lane).is_none()
            };
            (alike && open()).then_some(())
        };
        self.pools[batch.pool].queue(batch.rank).next(fits).map(|((), key)| key)
    }

    /// Counts one of the batch's orders against its strategy.
    pub fn charge_order(&mut self, now: Time, batch: &Batch, order: &Order, weight: u32, random: &mut fastrand::Rng) {
        self.routes.on_sent(now, OrderLane { market: order.market(), ..batch.lane }, random);
        if batch.lane.is_urgent_exit() {
            self.attempts.on_sent(now, order.strategy(), batch.lane);
        }
        let side = quoted_side(order, batch.lane.verb);
        self.pools[batch.pool].charge(order.strategy(), weight, batch.rank, side);
        self.usage.on_sent(order.strategy());
    }

    pub fn charge_call(&mut self, profile: &Profile, call: &Call, weight: u32) {
        self.pool(call.budget(profile)).charge(&call.strategy, weight, Rank::Ordinary, None);
        self.usage.on_sent(&call.strategy);
    }

    pub fn note_timing(&mut self, strategy: &Name, wait: Duration, latency: Duration) {
        self.usage.on_answered(strategy, wait, latency);
    }

    pub fn usage(&self, strategy: &Name) -> Usage {
        self.usage.of(strategy)
    }

    pub fn forget(&mut self, strategy: &Name) {
        self.pools.iter_mut().for_each(|pool| pool.forget(strategy));
        self.attempts.forget(strategy);
        self.usage.forget(strategy);
    }

    pub fn wait_reason(
        &self,
        budgets: &Budgets,
        ways: Ways<'_>,
        gate: &impl Gate,
        strategy: &Name,
        lane: OrderLane,
    ) -> Wait {
        if let Some(wait) = blocker(&self.caps, ways.venue.profile(), gate, strategy, lane) {
            return wait;
        }
        if self.routes.backs_off_until(lane).is_some_and(|until| ways.now < until) {
            return Wait::Refusing;
        }
        let Some(route) = ways.open(&self.permits, budgets, lane.market, lane.verb).find(|route| lane.fits(route))
        else {
            return Wait::NoWay;
        };
        match self.permits.scarce(budgets, ways.now, route) {
            Some((name, true)) => Wait::BudgetClosed(name),
            Some((name, false)) => Wait::BudgetSpent(name),
            None => Wait::Turn,
        }
    }

    pub fn waits(&self, budgets: &Budgets, ways: Ways<'_>, gate: &impl Gate) -> Vec<WaitStatus> {
        let profile = ways.venue.profile();
        let mut waits = Vec::new();
        for rank in [Rank::Urgent, Rank::Ordinary] {
            for (strategy, lane, count, since) in self.pools.iter().flat_map(|pool| pool.queue(rank).waits()) {
                let (market, op, reason) = match lane {
                    _ if rank == Rank::Ordinary && lane.is_urgent_exit() => continue,
                    Lane::Call(budget) => {
                        let name = &profile.budgets[budget].name;
                        (None, "request", format!("the budget `{name}` is spent or closed, or there is no connection"))
                    }
                    Lane::Order(lane) => (
                        Some(profile.markets[lane.market].name.clone()),
                        match lane.verb {
                            Verb::Place => "place",
                            Verb::Amend => "amend",
                            Verb::Cancel => "cancel",
                        },
                        self.wait_reason(budgets, ways, gate, strategy, lane).to_string(),
                    ),
                };
                let strategy = Some(strategy.clone());
                let longest_ms = millis(ways.now.since(since));
                let wait = WaitStatus { strategy, market, op: op.into(), count: count as u64, longest_ms, reason };
                merge_wait(&mut waits, wait);
            }
        }
        waits
    }
}

/// Whether cancels wait that could go as soon as there is budget.
fn is_contested(queue: &queue::FairQueue, routes: &Routes, now: Time) -> bool {
    let can_go =
        |lane: OrderLane| lane.verb == Verb::Cancel && routes.backs_off_until(lane).is_none_or(|until| until <= now);
    queue.count(Verb::Cancel) > 0
        && queue.waits().any(|(_, lane, ..)| matches!(lane, Lane::Order(lane) if can_go(lane)))
}
