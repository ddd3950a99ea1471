//! What one account sends next, and by which route.
//!
//! Requests wait in a pool for each budget, and strategies take turns in each pool by weight. So a strategy is charged
//! only on the budget that it spent.

mod attempts;
mod budget;
mod budgets;
mod caps;
mod flights;
mod permits;
mod pool;
mod queue;
mod routes;
mod terms;
#[cfg(test)]
mod tests;
mod wait;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

pub(super) use self::attempts::Attempt;
use self::attempts::Attempts;
pub(super) use self::budget::Priority;
pub(super) use self::budgets::Budgets;
use self::caps::Caps;
use self::flights::Flights;
pub(super) use self::flights::{Flight, Request};
use self::permits::Permits;
pub(super) use self::permits::{Permit, Reader};
use self::pool::Pool;
pub(super) use self::pool::Rank;
use self::queue::Lane;
pub(super) use self::queue::OrderLane;
pub(super) use self::routes::Ways;
use self::routes::{NoRoute, Routes};
pub(super) use self::wait::{Gate, Wait};
use ordergate_base::time::{Time, micros, millis};
use ordergate_protocol::{Name, Side, WaitStatus};
use ordergate_venue::wire::SocketId;
use ordergate_venue::{BudgetId, Cost, Frame, LinkId, MarketId, Profile, Query, Route, Verb, Via};

use self::wait::{blocker, merge_wait};
use super::orders::{Change, Class, Order, OrderKey, Want};
use super::output::Caller;
use super::settings::AccountSettings;

/// Control frames that one turn looks at, so that a long blocked queue costs little.
const FRAMES_AT_ONCE: usize = 32;

/// Its four helpers each own their state, and the account uses them directly.
pub(super) struct Scheduler {
    pub permits: Permits,
    pub caps: Caps,
    pub routes: Routes,
    pub flights: Flights,
    pools: Vec<Pool>,
    attempts: Attempts,
    /// By ticket.
    calls: BTreeMap<u64, Call>,
    last_ticket: u64,
    /// No call expires before this time.
    calls_expire: Time,
    /// Control frames, which go after cancels and exits and before the rest.
    frames: VecDeque<(SocketId, Frame)>,
    usage: FxHashMap<Name, Usage>,
}

/// A strategy's request that is no order.
pub(super) struct Call {
    pub caller: Caller,
    pub strategy: Name,
    pub cost: Cost,
    pub deadline: Time,
    pub content: CallContent,
}

pub(super) enum CallContent {
    Rest(Query, Vetted),
    Frame(LinkId, Frame),
}

#[derive(Clone, Copy, Default)]
pub(super) struct Usage {
    pub sent: u64,
    /// Moving averages for its places, in microseconds: their time in the queue, and the venue's time to answer.
    pub wait: u64,
    pub latency: u64,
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
    pub priority: Priority,
    /// How many orders it may hold.
    pub room: u32,
    pool: usize,
    rank: Rank,
}

/// The side of a place or an amend of an order that rests on the book.
fn quoted_side(order: &Order, verb: Verb) -> Option<Side> {
    let place = order.place();
    (verb != Verb::Cancel && place.rests() && place.trigger_price.is_none()).then_some(place.side)
}

impl OrderLane {
    pub fn of(order: &Order, Want { verb, class, is_blocked, retry, .. }: Want) -> OrderLane {
        // Any route that cancels takes a conditional order's cancel.
        let conditional = verb != Verb::Cancel && order.place().trigger_price.is_some();
        let trailing = verb == Verb::Place && order.place().is_trailing();
        let side = quoted_side(order, verb);
        OrderLane { market: order.market(), verb, conditional, trailing, class, is_blocked, side, retry }
    }

    /// Of the place or the amend that the order has queued.
    pub fn of_queued(order: &Order) -> OrderLane {
        let verb = if order.is_queued() { Verb::Place } else { Verb::Amend };
        let clearance = order.clearance();
        let want = Want { verb, class: clearance.class, is_blocked: clearance.is_blocked, retry: None, ticket: 0 };
        OrderLane::of(order, want)
    }

    pub fn is_urgent_exit(self) -> bool {
        self.class == Class::UrgentExit
    }

    fn fits(self, route: &Route) -> bool {
        (route.conditional || !self.conditional) && route.trailing == self.trailing
    }

    fn budget(self, profile: &Profile) -> BudgetId {
        profile.markets[self.market].routes(self.verb)[0].cost[0]
    }
}

impl Call {
    fn class(&self) -> BudgetId {
        self.cost.last().copied().unwrap_or_default()
    }

    /// It takes turns with the orders if it draws on their budget, and otherwise on its narrowest.
    fn budget(&self, profile: &Profile) -> BudgetId {
        let of_orders = profile.markets[0].routes.iter().map(|routes| routes[0].cost[0]);
        of_orders.into_iter().find(|budget| self.cost.contains(budget)).unwrap_or(self.class())
    }
}

impl Scheduler {
    pub fn new(budgets: &mut Budgets, profile: &Profile, settings: &AccountSettings) -> Scheduler {
        let mut scheduler = Scheduler {
            permits: Permits::new(budgets, profile, settings),
            caps: Caps::default(),
            routes: Routes::default(),
            flights: Flights::default(),
            pools: Vec::new(),
            attempts: Attempts::default(),
            calls: BTreeMap::new(),
            last_ticket: 0,
            calls_expire: Time::NEVER,
            frames: VecDeque::new(),
            usage: FxHashMap::default(),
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

    /// The strategy has opened a position in the market.
    pub fn on_position_opened(&mut self, strategy: &Name, market: MarketId) {
        self.attempts.renew(strategy, market);
    }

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
        self.permits.retry_at().min(self.flights.deadline()).min(self.calls_expire)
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
        self.usage_of(order.strategy()).sent += 1;
    }

    pub fn charge_call(&mut self, profile: &Profile, call: &Call, weight: u32) {
        self.pool(call.budget(profile)).charge(&call.strategy, weight, Rank::Ordinary, None);
        self.usage_of(&call.strategy).sent += 1;
    }

    fn usage_of(&mut self, strategy: &Name) -> &mut Usage {
        self.usage.entry(strategy.clone()).or_default()
    }

    pub fn note_timing(&mut self, strategy: &Name, wait: Duration, latency: Duration) {
        // An average moves an eighth of the way to a new sample. The first sample sets it.
        let blend =
            |average: u64, sample| if average == 0 { micros(sample) } else { (average * 7 + micros(sample)) / 8 };
        if let Some(usage) = self.usage.get_mut(strategy) {
            usage.wait = blend(usage.wait, wait);
            usage.latency = blend(usage.latency, latency);
        }
    }

    pub fn usage(&self, strategy: &Name) -> Usage {
        self.usage.get(strategy).copied().unwrap_or_default()
    }

    pub fn forget(&mut self, strategy: &Name) {
        self.pools.iter_mut().for_each(|pool| pool.forget(strategy));
        self.attempts.forget(strategy);
        self.usage.remove(strategy);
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
                        ["place", "amend", "cancel"][lane.verb as usize],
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

/// Whether a call's sender has held it against the strategy's markets and its neighbours already.
#[derive(Clone, Copy, PartialEq)]
pub enum Vetted {
    Yes,
    No,
}
