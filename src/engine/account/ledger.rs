//! Keeps the account's indexes, the journal and the strategies in step with each order.

use std::time::Duration;

use super::Account;
use super::chase::ANSWER_WAIT;
use crate::base::time::{Time, secs};
use crate::engine::order::write_order;
use crate::engine::order::{Cancel, Order, OrderKey, Phase};
use crate::engine::queue::Lane;
use crate::engine::shared::Shared;
use crate::net::wire::WireId;
use crate::protocol::{Error, ErrorCode, Name, OrderEvent, OrderState};
use crate::venue::{AmendStyle, MarketId, Verb};

/// How long, and how many, final orders are kept for frames that come late.
pub(super) const LINGER: Duration = secs(60);
const MAX_LINGERING: usize = 2000;
const MAX_WIRES: usize = 8;

impl Account {
    /// Changes an order, and then everything that depends on it.
    pub(super) fn change(&mut self, sh: &mut Shared, key: OrderKey, change: impl FnOnce(&mut Order)) {
        if let Some(order) = self.orders.get_mut(&key) {
            let cancelling = order.cancel_wanted();
            change(order);
            let market = &mut self.markets[order.live.market];
            market.cancelling = market.cancelling + u32::from(order.cancel_wanted()) - u32::from(cancelling);
            self.reindex(sh, key);
            self.announce(sh, key);
        }
    }

    pub(super) fn insert(&mut self, sh: &mut Shared, key: OrderKey, order: Order) {
        let mut order = Box::new(order);
        // What it has filled so far is in the position already.
        order.live.stake.filled = order.filled();
        self.by_client_id.insert((order.strategy.clone(), order.place.client_order_id.clone()), key);
        self.by_venue_id.extend(order.legs.iter().filter_map(|leg| Some((leg.venue_id.clone()?, key))));
        self.markets[order.live.market].cancelling += u32::from(order.cancel_wanted());
        self.orders.insert(key, order);
        self.reindex(sh, key);
    }

    pub(super) fn remember_wire(&mut self, key: OrderKey, wire: WireId, verb: Verb) {
        let Some(order) = self.orders.get_mut(&key) else { return };
        if order.live.wires.len() == MAX_WIRES {
            // The first is the place, by which a lookup may have to find the order.
            self.by_wire.remove(&order.live.wires.remove(1));
        }
        order.live.wires.push(wire);
        self.by_wire.insert(wire, (key, verb));
    }

    fn reindex(&mut self, sh: &mut Shared, key: OrderKey) {
        self.restake(sh, key);
        let Some(order) = self.orders.get_mut(&key) else { return };
        let profile = self.venue.profile();
        let (now, market) = (sh.now, order.live.market);
        let (spec, conditional) = (&profile.markets[market], order.place.is_conditional());
        let replaces = profile.amend == AmendStyle::Replace;

        let slots = u32::from(order.is_out()) + u32::from(replaces && order.amending.is_some());
        if slots != order.live.slots {
            for cap in &spec.caps[usize::from(conditional)] {
                self.caps[*cap].own = self.caps[*cap].own + slots - order.live.slots;
            }
            self.markets[market].out = self.markets[market].out + slots.min(1) - order.live.slots.min(1);
            for reserve in self.markets[market].reserves.iter().copied() {
                self.reserves[reserve].orders = self.reserves[reserve].orders + slots.min(1) - order.live.slots.min(1);
            }
            (order.live.slots, self.slots_changed) = (slots, true);
        }

        // A cancel needs the id, and a replacing amend is about to change that.
        let replacing = order
            .amending
            .as_ref()
            .filter(|_| replaces)
            .map(|amend| amend.sent + ANSWER_WAIT)
            .filter(|until| now < *until);
        if matches!(order.live.cancel, Cancel::Pause(until) if until <= now) {
            order.live.cancel = Cancel::Ready;
        }
        let verb = match order.phase {
            Phase::Queued => Some(Verb::Place),
            _ if order.cancel_wanted() => {
                let ready = order.live.cancel == Cancel::Ready && order.venue_id().is_some() && !order.live.superseded;
                (ready && replacing.is_none()).then_some(Verb::Cancel)
            }
            Phase::Open if order.live.amend.is_some() && order.amending.is_none() => Some(Verb::Amend),
            _ => None,
        };
        if verb != order.live.queued.map(|(verb, _)| verb) {
            let owner = sh.strategies.get_mut(&order.strategy);
            let mut queued = 0_isize;
            match order.live.queued.take() {
                Some((Verb::Cancel, ticket)) => drop(self.cancels.remove(&(market, ticket))),
                Some((verb, ticket)) => {
                    self.queues[spec.group].remove(&order.strategy, Lane::Order(market, verb, conditional), ticket);
                    queued -= 1;
                }
                None => {}
            }
            if let Some(verb) = verb {
                sh.last_id += 1;
                order.live.queued = Some((verb, sh.last_id));
                if verb == Verb::Cancel {
                    self.cancels.insert((market, sh.last_id), (key, now));
                } else {
                    self.queues[spec.group].push(
                        &order.strategy,
                        Lane::Order(market, verb, conditional),
                        sh.last_id,
                        key,
                        now,
                    );
                    queued += 1;
                }
            }
            sh.queued = sh.queued.saturating_add_signed(queued);
            if let Some(owner) = owner {
                owner.queued = owner.queued.saturating_add_signed(queued);
            }
        }

        if order.live.counted == order.is_final() {
            order.live.counted = !order.is_final();
            if let Some(owner) = sh.strategies.get_mut(&order.strategy) {
                owner.orders = if order.live.counted { owner.orders + 1 } else { owner.orders - 1 };
            }
            if order.is_final() {
                self.lingering.push_back(key);
            }
        }

        if order.is_owed_fills() {
            let since = *order.live.owed_since.get_or_insert(now);
            self.upkeep_at = self.upkeep_at.min(self.sync.want_fills(since));
        } else {
            order.live.owed_since = None;
        }

        let timer = if order.is_final() {
            (!order.is_owed_fills()).then(|| (order.live.ended + LINGER).max(now))
        } else {
            let pause = if let Cancel::Pause(until) = order.live.cancel { Some(until) } else { None };
            let expiry = (order.phase == Phase::Queued).then_some(order.live.deadline);
            let amend = order.live.amend.as_ref().map(|amend| amend.deadline);
            let check = order.live.check_at.filter(|_| !order.live.looking);
            [expiry, amend, check, pause, replacing.filter(|_| order.cancel_wanted())].into_iter().flatten().min()
        };
        if !std::mem::replace(&mut order.live.dirty, true) {
            self.dirty.push(key);
        }
        order.live.due = timer;
        // Moving a timer costs more than an early one does, and most are dropped before they are due.
        if timer.is_some_and(|at| order.live.timer.is_none_or(|filed| at < filed)) {
            self.refile(key);
        }
    }

    /// Moves the order's timer to when it is due.
    pub(super) fn refile(&mut self, key: OrderKey) {
        let Some(order) = self.orders.get_mut(&key) else { return };
        std::mem::replace(&mut order.live.timer, order.live.due).map(|at| self.timers.remove(&(at, key)));
        self.timers.extend(order.live.due.map(|at| (at, key)));
    }

    /// Tells the owner what has changed.
    pub(super) fn announce(&mut self, sh: &mut Shared, key: OrderKey) {
        let Some(order) = self.orders.get_mut(&key) else { return };
        if order.take_news() {
            order.seq = sh.next_seq();
            let event = OrderEvent { amend_error: order.live.amend_error.take(), ..order.event() };
            let line = sh.record_order_event(&order.strategy, &event);
            self.publish(sh, &self.orders[&key].strategy, event.seq, line);
        }
    }

    /// An order that went at once never shows as `queued`.
    pub fn end_pump(&mut self, sh: &mut Shared) {
        for index in 0..self.fresh.len() {
            let key = self.fresh[index];
            if self.orders.get(&key).is_some_and(|order| order.shown.is_none()) {
                self.announce(sh, key);
            }
        }
        self.fresh.clear();
        for index in 0..self.dirty.len() {
            self.save(sh, self.dirty[index]);
        }
        self.dirty.clear();
        while self.lingering.len() > MAX_LINGERING
            || self.lingering.front().is_some_and(|key| !self.orders.contains_key(key))
        {
            let Some(key) = self.lingering.pop_front() else { break };
            if self.orders.get(&key).is_some_and(|order| !order.is_owed_fills()) {
                self.forget(sh, key);
            }
        }
    }

    fn save(&mut self, sh: &mut Shared, key: OrderKey) {
        let Some(order) = self.orders.get_mut(&key).filter(|order| order.live.dirty) else { return };
        order.live.dirty = false;
        let done = order.is_final() && !order.is_owed_fills();
        write_order(&mut sh.out.chunk, key, done.then_some(sh.now), order);
    }

    /// Leaves a final order to the journal.
    pub(super) fn forget(&mut self, sh: &mut Shared, key: OrderKey) {
        self.save(sh, key);
        let Some(order) = self.orders.remove(&key) else { return };
        order.live.timer.map(|at| self.timers.remove(&(at, key)));
        for id in order.legs.iter().filter_map(|leg| leg.venue_id.as_ref()) {
            self.by_venue_id.remove(id);
            // An order that we wrongly took for gone must be free to be found, and cancelled, by a listing.
            if !matches!(order.reason.as_deref(), Some("not_found")) {
                self.ended.insert(id);
            }
        }
        for wire in &order.live.wires {
            self.by_wire.remove(wire);
        }
        self.by_client_id.remove(&(order.strategy, order.place.client_order_id));
    }

    /// Takes back an order from the journal. Nothing that was queued is sent: its deadline is unknown.
    pub fn restore(&mut self, sh: &mut Shared, key: OrderKey, mut order: Order) -> Result<(), String> {
        order.live.market = *self
            .market_ids
            .get(&order.place.market)
            .ok_or(format!("the config no longer lists {}", order.place.market))?;
        order.live.ended = sh.now;
        order.live.unknown = order.phase == Phase::Sent;
        if order.phase == Phase::Sent || order.amending.is_some() {
            order.check_by(sh.now + ANSWER_WAIT);
        }
        let amends = [&order.amending, &order.lost_amend].into_iter().flatten().map(|amend| (amend.wire, Verb::Amend));
        let wires: Vec<_> = order.legs.first().map(|leg| (leg.wire, Verb::Place)).into_iter().chain(amends).collect();
        self.insert(sh, key, order);
        for (wire, verb) in wires {
            self.remember_wire(key, wire, verb);
        }
        let now = sh.now;
        self.change(sh, key, |order| {
            if order.phase == Phase::Queued {
                order.error =
                    Some(Box::new(Error::new(ErrorCode::Expired, "the gateway restarted before the order was sent")));
                order.end(now, OrderState::Expired, Some("restart".into()));
            }
        });
        Ok(())
    }

    /// The orders that are not final and pass the test, oldest first.
    pub(super) fn select(&self, test: impl Fn(&Order) -> bool) -> Vec<OrderKey> {
        let mut keys: Vec<_> =
            self.orders.iter().filter(|(_, order)| !order.is_final() && test(order)).map(|(key, _)| *key).collect();
        keys.sort_unstable();
        keys
    }

    /// One strategy's orders that are not final, or all of them with their owners.
    pub fn orders_of(&self, strategy: Option<&Name>) -> impl Iterator<Item = OrderEvent> {
        let orders = self
            .select(|order| strategy.is_none_or(|name| order.strategy == *name))
            .into_iter()
            .map(|key| &self.orders[&key]);
        orders.map(move |order| OrderEvent {
            strategy: strategy.is_none().then(|| order.strategy.clone()),
            ..order.event()
        })
    }

    pub(super) fn has_slot(&self, market: MarketId, conditional: bool) -> bool {
        let profile = self.venue.profile();
        let free = |cap: &usize| self.caps[*cap].own + self.caps[*cap].foreign < profile.caps[*cap].limit;
        self.markets[market].cap_full.is_none()
            && profile.markets[market].caps[usize::from(conditional)].iter().all(free)
    }

    /// Whether any of our orders may still be at the venue, waiting for its cancel.
    pub fn is_cancelling(&self) -> bool {
        self.markets.iter().any(|market| market.cancelling > 0)
    }

    pub fn forget_strategy(&mut self, strategy: &Name) {
        self.queues.iter_mut().for_each(|queue| queue.forget(strategy));
        self.forget_exposure(strategy);
    }

    pub(super) fn first_sent(&self, test: impl Fn(&Order) -> bool) -> Option<Time> {
        self.orders.values().filter(|order| test(order)).filter_map(|order| Some(order.legs.first()?.sent)).min()
    }
}
