//! Takes orders from the queues to the wire, as the budgets and caps allow.

use smallvec::SmallVec;

use super::Account;
use super::chase::ANSWER_WAIT;
use super::permits::Cargo;
use crate::engine::budget::Priority;
use crate::engine::order::{Amending, Cancel, Leg, OrderKey, Phase};
use crate::engine::queue::Lane;
use crate::engine::shared::Shared;
use crate::net::wire::NetAction;
use crate::protocol::{Decimal, Error, ErrorCode};
use crate::venue::{AmendStyle, Cost, Cx, HoldKind, Item, MarketId, Route, Verb, Via, Wire};

/// An order with the price and size that it is sent with.
type Batch = SmallVec<[(OrderKey, Option<Decimal>, Decimal); 1]>;

/// This many waiting requests of one kind are a backlog.
const BACKLOG: u32 = 8;

type Lanes = SmallVec<[Lane; 8]>;

fn priority(verb: Verb) -> Priority {
    if verb == Verb::Cancel { Priority::Cancel } else { Priority::Order }
}

impl Account {
    /// The routes of the best way that is up and not banned.
    pub(super) fn usable_routes<'a>(
        &'a self,
        sh: &'a Shared,
        market: MarketId,
        verb: Verb,
    ) -> impl Iterator<Item = (usize, &'a Route)> {
        let routes = self.venue.profile().markets[market].routes(verb);
        let via = routes.iter().find(|route| self.is_usable(sh, route)).map(|route| route.via);
        routes.iter().enumerate().filter(move |(_, route)| Some(route.via) == via && self.is_usable(sh, route))
    }

    fn is_usable(&self, sh: &Shared, route: &Route) -> bool {
        let up = match route.via {
            Via::Link(link) => self.links[link].socket.is_some(),
            Via::Rest => self.venue.authorised(sh.now),
        };
        up && !matches!(self.route_hold(sh, route), Some((_, HoldKind::Ban)))
    }

    /// A route with room, and how many orders it takes now. A backlog goes in batches, which spares the host's limit
    /// on requests. Otherwise the venue's order of routes holds.
    fn pick_route(&mut self, sh: &mut Shared, lane: (MarketId, Verb, bool), waiting: usize) -> Option<(Route, u32)> {
        let batch = if waiting >= BACKLOG as usize { self.route_for(sh, lane, BACKLOG) } else { None };
        batch.or_else(|| self.route_for(sh, lane, 1))
    }

    /// The first route with room for `least` orders in one request.
    fn route_for(
        &mut self,
        sh: &mut Shared,
        (market, verb, conditional): (MarketId, Verb, bool),
        least: u32,
    ) -> Option<(Route, u32)> {
        let mut way = None;
        for index in 0..self.venue.profile().markets[market].routes(verb).len() {
            let route = &self.venue.profile().markets[market].routes(verb)[index];
            if !self.is_usable(sh, route)
                || *way.get_or_insert(route.via) != route.via
                || conditional && !route.conditional
            {
                continue;
            }
            if route.batch < least as usize {
                continue;
            }
            if let Some(until) = (route.via == Via::Rest).then(|| self.venue.busy_until(sh.now)).flatten() {
                self.retry_at = self.retry_at.min(until);
                continue;
            }
            let route =
                Route { cost: Cost::from_slice(&route.cost), item_cost: Cost::from_slice(&route.item_cost), ..*route };
            if self.room(sh, &route.cost, priority(verb), 1) == 1
                && let room = self.room(sh, &route.item_cost, priority(verb), route.batch as u32)
                && room >= least
            {
                return Some((route, room));
            }
        }
        None
    }

    /// Whether the market takes a place or an amend now, budgets apart.
    pub(super) fn blocker(&self, market: MarketId, verb: Verb, conditional: bool) -> Option<&'static str> {
        let needs_slot = verb == Verb::Place || self.venue.profile().amend == AmendStyle::Replace;
        if !self.markets[market].synced || !self.has_rules() {
            Some("the account is connecting")
        } else if self.sweeps.contains_key(&None) || self.sweeps.contains_key(&Some(market)) {
            Some("a cancel-all is under way")
        } else if needs_slot && !self.has_slot(market, conditional) {
            Some("the open-order cap is reached")
        } else {
            None
        }
    }

    pub(super) fn send_cancels(&mut self, sh: &mut Shared) {
        let mut stuck = SmallVec::<[MarketId; 4]>::new();
        // The oldest cancel of any market that can still send.
        while let Some(market) = self
            .cancel_heads()
            .filter(|(market, _)| !stuck.contains(market))
            .min_by_key(|(_, ticket)| *ticket)
            .map(|(m, _)| m)
        {
            let Some((route, room)) = self.pick_route(sh, (market, Verb::Cancel, false), self.cancels.len()) else {
                self.consider_express_sweep(sh, market);
                stuck.push(market);
                continue;
            };
            let markets = &self.venue.profile().markets;
            let same_group = |((other, _), _): &(&(MarketId, u64), _)| markets[*other].group == markets[market].group;
            let waiting = self.cancels.range((market, 0)..).chain(self.cancels.range(..(market, 0))).filter(same_group);
            let batch: Batch = waiting.take(room as usize).map(|(_, (key, _))| (*key, None, Decimal::ZERO)).collect();
            for (key, ..) in &batch {
                self.count_sent(sh, *key, false);
            }
            self.dispatch(sh, Verb::Cancel, route, batch);
        }
    }

    fn cancel_heads(&self) -> impl Iterator<Item = (MarketId, u64)> {
        let first_from = |market| self.cancels.range((market, 0)..).next().map(|(head, _)| *head);
        std::iter::successors(first_from(0), move |(market, _)| first_from(market + 1))
    }

    /// Sends at most one request from each market group, and says whether the queues moved.
    pub fn send_one(&mut self, sh: &mut Shared) -> bool {
        let mut moved = false;
        for group in 0..self.queues.len() {
            if self.queues[group].is_empty() {
                continue;
            }
            self.update_reserves(sh);
            // Only the lane whose turn it is needs to be open, and it usually is.
            let mut shut = Lanes::new();
            while let Some((lane, item)) = self.queues[group].next(|lane| !shut.contains(&lane)) {
                let sent = match lane {
                    Lane::Call(_) => self.call_fits(sh, item).then(|| self.send_call(sh, item)),
                    Lane::Order(..) => self.send_orders(sh, group, lane, item),
                };
                if sent.is_some() {
                    moved = true;
                    break;
                }
                shut.push(lane);
            }
        }
        moved
    }

    /// Sends the order whose turn it is, with those that can share its request. `None` if its lane is shut.
    fn send_orders(&mut self, sh: &mut Shared, group: usize, lane: Lane, first: OrderKey) -> Option<()> {
        let Lane::Order(market, verb, conditional) = lane else { return None };
        if self.blocker(market, verb, conditional).is_some() {
            return None;
        }
        let (route, room) = self.pick_route(sh, (market, verb, conditional), self.queues[group].count(verb))?;
        let (mut batch, mut next, mut shut) = (Batch::new(), Some(first), Lanes::new());
        while let Some(key) = next {
            match self.terms(sh, key, verb) {
                Ok((price, size)) => {
                    self.count_sent(sh, key, true);
                    self.take_off_queue(sh, key, verb, price, size);
                    batch.push((key, price, size));
                }
                Err(error) => {
                    let now = sh.now;
                    self.change(sh, key, |order| match order.live.amend.take() {
                        Some(_) => order.live.amend_error = Some(Box::new(error)),
                        None => order.reject(now, Box::new(error)),
                    });
                    break;
                }
            }
            if batch.len() == room as usize {
                break;
            }
            next = self.next_for_batch(group, verb, &route, &mut shut);
        }
        self.dispatch(sh, verb, route, batch);
        Some(())
    }

    fn next_for_batch(&self, group: usize, verb: Verb, route: &Route, shut: &mut Lanes) -> Option<OrderKey> {
        loop {
            let fits = |lane| matches!(lane, Lane::Order(_, of, conditional) if of == verb && (route.conditional || !conditional));
            match self.queues[group].next(|lane| fits(lane) && !shut.contains(&lane))? {
                (Lane::Order(market, _, conditional), key) if self.blocker(market, verb, conditional).is_none() => {
                    return Some(key);
                }
                (lane, _) => shut.push(lane),
            }
        }
    }

    /// The price and size to send, checked against the rules as they are now.
    fn terms(&self, sh: &Shared, key: OrderKey, verb: Verb) -> Result<(Option<Decimal>, Decimal), Error> {
        let order = &self.orders[&key];
        let (mut price, mut size) = (order.price, order.size);
        if let Some(amend) = order.live.amend.as_ref().filter(|_| verb == Verb::Amend) {
            let total = amend.qty.unwrap_or(order.qty());
            if total <= order.filled() {
                return Err(Error::new(
                    ErrorCode::InvalidOrder,
                    format!("qty {total} is not above the {} already filled", order.filled()),
                ));
            }
            price = amend.price.or(price);
            self.check_amendable(order)?;
            if self.venue.profile().amend == AmendStyle::InPlace && (price, total) == (order.price, order.size) {
                return Err(Error::new(ErrorCode::InvalidOrder, "the amend changes nothing"));
            }
            size = if self.venue.profile().amend == AmendStyle::Replace {
                (total - order.filled()).normalize()
            } else {
                total
            };
        } else if order.live.checked && order.shown.is_none() {
            return Ok((price, size));
        }
        self.venue.check(order.live.market, &order.place, &mut price, size, sh.now)?;
        Ok((price, size))
    }

    fn count_sent(&mut self, sh: &mut Shared, key: OrderKey, in_turn: bool) {
        let order = &self.orders[&key];
        if let Some(owner) = sh.strategies.get_mut(&order.strategy) {
            owner.sent += 1;
            let group = self.venue.profile().markets[order.live.market].group;
            self.queues[group].charge(&order.strategy, owner.policy.weight, in_turn);
        }
    }

    /// Takes the order's slot, so that the rest of the batch sees it taken. [`Account::dispatch`] fills in the id.
    fn take_off_queue(&mut self, sh: &mut Shared, key: OrderKey, verb: Verb, price: Option<Decimal>, size: Decimal) {
        let sent = sh.now;
        self.change(sh, key, |order| {
            if verb == Verb::Place {
                (order.phase, order.price) = (Phase::Sent, price);
                order.legs.push(Leg::new(0, sent, None));
            } else {
                let total = order.live.amend.take().and_then(|amend| amend.qty).unwrap_or(order.qty());
                order.amending = Some(Box::new(Amending { wire: 0, sent, price, size, total }));
            }
            order.live.lookups = 0;
            order.check_by(sent + ANSWER_WAIT);
        });
    }

    fn dispatch(&mut self, sh: &mut Shared, verb: Verb, route: Route, batch: Batch) {
        if batch.is_empty() {
            return;
        }
        let count = batch.len();
        let permit = self
            .permit(sh, &route.cost, &route.item_cost, count as u32, priority(verb))
            .expect("the route was picked for its room");
        let (now, first) = (sh.now, sh.last_id + 1);
        sh.last_id += count as u64;
        for ((key, ..), wire) in batch.iter().zip(first..) {
            self.remember_wire(*key, wire, verb);
            match (verb, self.orders.get_mut(key)) {
                (Verb::Place, Some(order)) => order.legs[0].wire = wire,
                (Verb::Amend, Some(order)) => order.amending.iter_mut().for_each(|amend| amend.wire = wire),
                _ => self.change(sh, *key, |order| {
                    order.live.cancel = Cancel::Sent(now);
                    order.live.cancels_sent += 1;
                    order.check_by(now + ANSWER_WAIT);
                }),
            }
        }
        let items = batch.iter().zip(first..).map(|((key, price, qty), id)| {
            let order = &self.orders[key];
            let venue_id = order.venue_id().map_or("", |id| id.as_str());
            Item { id, market: order.live.market, order: &order.place, venue_id, price: *price, qty: *qty }
        });
        let items: SmallVec<[Item<'_>; 1]> = items.collect();
        let wire = self.venue.encode(
            verb,
            &route,
            &items,
            &mut Cx { now, signals: &mut self.signals, last_id: &mut sh.last_id },
        );
        drop(items);
        let (action, route) = match (wire, route.via) {
            (Wire::Frame(text), Via::Link(link)) => {
                (NetAction::Send(self.links[link].socket.unwrap_or_default(), text), None)
            }
            (Wire::Http(request), _) => (NetAction::Http(first, request), Some(Box::new(route))),
            (Wire::Frame(_), Via::Rest) => unreachable!("a venue writes a REST route as HTTP"),
        };
        if verb != Verb::Cancel {
            sh.out.risky.push((sh.out.net.len(), first, count));
        }
        self.launch(sh, first, permit, Cargo::Orders { verb, count, route }, action);
    }
}
