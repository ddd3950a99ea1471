//! The judge. It looks at the world after everything that happens in it, keeps the record, and calls the checks.
//!
//! Deadlines, risk and cancels are judged as a packet leaves the gateway: what the network then does to it is not the
//! gateway's doing.

mod books;
mod cancel;
mod deadline;
mod exit;
mod isolation;
mod limits;
mod once;
mod rate;
mod risk;
mod selection;
mod state;
mod stops;
mod truth;

use std::time::Duration;

use ordergate_base::time::{Time, ms};
use ordergate_protocol::{Decimal, Event, OrderEvent, PositionCause};
use ordergate_sim::wire::Command;

use self::books::Books;
use self::limits::Refusals;
use self::rate::Departures;
pub use self::selection::{Checks, Counts};
use super::conditions::Conditions;
use super::plan::{Plan, STRATEGIES};
use super::record::{Record, Request};
use super::sub_account::SUB_NAMES;
use crate::scenarios::world::World;

/// How often the checks that watch a clock run.
const LOOK_EVERY: Duration = ms(100);

pub struct Judge {
    pub plan: Plan,
    pub record: Record,
    pub conditions: Conditions,
    pub refusals: Refusals,
    pub checks: Checks,
    books: Books,
    departures: Departures,
    seen: Seen,
    look_at: Time,
}

/// How far each source has been read.
#[derive(Default)]
struct Seen {
    events: [usize; STRATEGIES],
    venue_order: u64,
    fills: usize,
    trace: usize,
    /// Fills and `position` events, at the venue and as told.
    moves: Option<usize>,
}

impl Judge {
    pub fn new(plan: Plan, checks: Checks, world: &mut World) -> Judge {
        let mut record = Record::default();
        for (market, name) in record.markets.iter_mut().zip(plan.markets) {
            market.number = world.backend().floor.market(name).unwrap();
        }
        let (conditions, refusals, books, departures, seen) = Default::default();
        Judge { plan, record, conditions, refusals, checks, books, departures, seen, look_at: world.now }
    }

    pub fn wait(&mut self, world: &mut World, span: Duration) {
        world.within(span, |world| {
            self.watch(world);
            false
        });
    }

    fn watch(&mut self, world: &mut World) {
        self.conditions.watch(world, self.record.markets.each_ref().map(|market| market.number));
        self.read_trace(world);
        self.follow_swaps(world);
        self.read_venue_orders(world);
        self.read_venue_fills(world);
        self.read_replies(world);
        self.read_events(world);
        self.note_flat_positions(world);
        self.read_packets(world);
        if world.now >= self.look_at {
            self.look_at = world.now + LOOK_EVERY;
            self.cancels_leave_in_time(world);
            self.first_exits_leave_in_time(world);
            self.foreign_orders_are_untouched(world);
        }
    }

    fn read_trace(&mut self, world: &mut World) {
        let now = world.now;
        let backend = world.backend();
        let trace = backend.trace.as_deref().unwrap_or_default();
        for index in std::mem::replace(&mut self.seen.trace, trace.len())..trace.len() {
            let what = trace[index].1;
            match what {
                "bans" => self.refusals.note_ban(),
                // The next entry says which rule was broken.
                "violations" => self.no_limit_is_crossed(now, trace[index + 1].1, &backend.floor),
                "accepted" => self.checks.count("limits"),
                _ => {}
            }
            self.conditions.note(now, what);
        }
    }

    fn read_venue_orders(&mut self, world: &mut World) {
        let now = world.now;
        for (number, order) in world.backend().floor.orders.range(self.seen.venue_order + 1..) {
            self.seen.venue_order = *number;
            let is_outside = self.record.foreign.contains(number) || self.record.by_hand.contains(number);
            if order.forced.is_some() || is_outside || order.owner != 0 {
                continue;
            }
            let replaced = order.extra["replaces"].as_u64();
            let index = if let Some(old) = replaced {
                self.record.by_venue_order.get(&old).copied()
            } else if let Some(parent) = order.extra["parent"].as_str() {
                self.checks.count("stops.attached");
                Some(self.record.add_child(now, self.record.by_client_id[parent], order))
            } else if let Ok(distance) = serde_json::from_value::<Decimal>(order.extra["distance"].clone()) {
                self.checks.count("stops.trailing");
                let asked = self.record.by_distance[&distance];
                let is_reversed = self.record.orders[asked].buy != order.buy;
                Some(if is_reversed { self.record.add_child(now, asked, order) } else { asked })
            } else {
                self.record.by_client_id.get(&order.client_id).copied()
            };
            if replaced.is_none() {
                self.order_arrives_once(index, order);
            }
            if let Some(index) = index {
                self.record.by_venue_order.insert(*number, index);
                self.record.orders[index].venue_orders.push(*number);
                self.record.orders[index].arrived = now;
            }
        }
    }

    fn read_venue_fills(&mut self, world: &mut World) {
        let now = world.now;
        let fills = &world.backend().floor.fills;
        for fill in fills.range(std::mem::replace(&mut self.seen.fills, fills.len())..) {
            let order = fill.order.as_ref().unwrap();
            let market = self.record.market_of(fill.market);
            if order.owner != 0 {
                self.books.on_sub_account_fill(order, fill.qty);
                continue;
            }
            self.strategies_do_not_trade_together(fill);
            let Some(index) = self.record.by_venue_order.get(&order.id).copied() else {
                let market = &mut self.record.markets[market];
                market.is_opened_from_outside |= fill.closed < fill.qty;
                if order.forced.is_some() {
                    market.last_forced = now;
                }
                let volume = if order.forced.is_some() { &mut market.forced_fills } else { &mut market.foreign_fills };
                volume.add(order.buy, fill.qty);
                continue;
            };
            self.record.orders[index].venue_filled += fill.qty;
            if order.buy && !self.plan.is_derivative(market) && self.plan.venue.markets.takes_spot_fee_in_coin {
                self.record.markets[market].base_fees[self.record.orders[index].bot] += fill.base_fee();
            }
            self.refused_order_never_traded(index);
        }
    }

    fn read_replies(&mut self, world: &World) {
        let is_over = |id: &u64, (bot, _): &mut (usize, Request)| {
            world.bots[*bot].client.is_none() || world.bots[*bot].replies.contains_key(id)
        };
        for (id, (bot, request)) in self.record.requests.extract_if(.., is_over).collect::<Vec<_>>() {
            let Some(reply) = world.bots[bot].replies.get(&id) else { continue };
            if world.net.verbose {
                println!("{} * s{bot} reads {reply}", world.now.millis());
            }
            match (request, reply["ok"] == true) {
                (Request::Place(index), true) => self.record.orders[index].accepted = true,
                (Request::Place(index), false) => {
                    self.bystander_is_not_refused(index, &reply["error"]);
                    self.first_exit_is_not_refused(world, index, &reply["error"]);
                }
                (Request::Amend(index), true) => {
                    let amends = &mut self.record.orders[index].amends;
                    amends.iter_mut().for_each(|amend| amend.accepted |= amend.request == id);
                }
                (Request::Amend(index), false) => {
                    self.record.orders[index].amends.retain(|amend| amend.request != id);
                    self.bystander_is_not_refused(index, &reply["error"]);
                }
                (Request::Cancel(index), true) => self.record.want_cancel(world.now, index),
                (Request::CancelAll(count), true) => self.record.want_all_cancelled(world.now, bot, count, |_| false),
                (Request::Cancel(_) | Request::CancelAll(_), false) => self.cancel_was_refused(bot, reply),
            }
        }
    }

    fn read_events(&mut self, world: &mut World) {
        for bot in 0..STRATEGIES.min(world.bots.len()) {
            let events = &world.bots[bot].events;
            for event in &events[std::mem::replace(&mut self.seen.events[bot], events.len())..].to_vec() {
                if world.net.verbose {
                    println!("{} * s{bot} reads {}", world.now.millis(), serde_json::json!(event));
                }
                self.read_event(world, bot, event);
            }
        }
    }

    fn read_event(&mut self, world: &mut World, bot: usize, event: &Event) {
        let now = world.now;
        // A garbled row can give a child an id that the venue never had, and the gateway cannot know that.
        let is_garbled = |id: &str| world.net.tamper.is_some() && self.record.is_made_up(&*world.venue, id);
        match event {
            Event::Order(event) if is_garbled(&event.client_order_id) => println!("garbled: {}", event.client_order_id),
            Event::Fill(fill) if is_garbled(&fill.client_order_id) => {}
            Event::Order(event) => {
                let index = self.record.meet(now, &*world.venue, (bot, self.market_named(&event.market)), event);
                self.event_reaches_owner(bot, index);
                self.record.note_event(index, event);
                if !event.state.is_final() && event.reason.is_some() {
                    self.record.want_cancel(now, index);
                }
                if event.state.is_final() {
                    self.refused_order_never_traded(index);
                    self.bystander_loses_no_order(index, event);
                    self.protection_stays(index, event);
                    self.no_close_is_voided(world, index);
                }
            }
            Event::Fill(fill) => {
                let index = self.record.index_of(&*world.venue, &fill.client_order_id);
                self.event_reaches_owner(bot, index);
                self.record.orders[index].told_fills += fill.qty;
                self.books.on_fill(&self.record.orders[index], fill);
            }
            Event::Position(event) => {
                self.only_outside_trades_move_a_position(bot, event);
                let market = &mut self.record.markets[usize::from(event.market != self.plan.markets[0])];
                market.changes.push((now, bot, event.change));
                if matches!(event.cause, PositionCause::Liquidation | PositionCause::Adl | PositionCause::Stop) {
                    market.forced_told.add(event.change > Decimal::ZERO, event.change.abs());
                }
            }
            _ => {}
        }
    }

    fn market_named(&self, name: &str) -> usize {
        usize::from(name != self.plan.markets[0])
    }

    /// Only the gateway can say which of its orders has which of the venue's.
    fn follow_swaps(&mut self, world: &World) {
        let Some(gateway) = &world.gateway else { return };
        for (copy, request) in self.record.unswapped.clone() {
            let owner = gateway.engine.order_of_request(request);
            if owner.as_ref().is_some_and(|order| order.parent.is_none()) {
                self.checks.count("books.unflagged");
                self.record.swap(copy);
                self.record.unswapped.remove(&copy);
            }
        }
    }

    /// The main account's order that a place on the wire is for.
    fn placed(&mut self, world: &mut World, client_id: &str) -> Option<usize> {
        let engine = &world.gateway.as_ref()?.engine;
        let request = (self.plan.venue.wire.request_of)(client_id, engine.counters().1);
        let order: OrderEvent = engine.order_of_request(request)?;
        let owner = order.strategy.as_deref()?;
        if let Some(which) = SUB_NAMES.iter().position(|name| *name == owner) {
            self.books.on_sub_account_place(client_id, which);
            return None;
        }
        let whose = (owner[1..].parse().ok()?, self.market_named(&order.market));
        let index = self.record.meet(world.now, &*world.venue, whose, &order);
        if self.record.orders[index].is_copy {
            self.record.unswapped.insert(index, request);
        }
        Some(index)
    }

    fn read_packets(&mut self, world: &mut World) {
        for (at, packet) in world.net.sent.replace(Vec::new()).unwrap_or_default() {
            for command in self.plan.venue.wire.commands(&packet) {
                self.read_command(world, at, command);
            }
        }
    }

    fn read_command(&mut self, world: &mut World, at: Time, command: Command) {
        match command {
            Command::Place { client_id, mut terms } => {
                let Some(index) = self.placed(world, &client_id) else { return };
                self.record.by_client_id.insert(client_id, index);
                self.place_leaves_by_deadline(at, index);
                self.first_exit_leaves(world, at, index);
                if self.record.orders[index].spends {
                    terms.qty = terms.qty.map(|money| self.least_bought(world, index, money));
                }
                if !self.record.orders[index].is_copy {
                    self.place_is_within_limits(world, index, terms);
                    self.rate_holds(at, index);
                }
                self.close_reaches_no_neighbour(world, index, terms);
                self.record.note_sent(at, index, terms);
            }
            Command::Trail(distance) => {
                if let Some(index) = self.record.by_distance.get(&distance).copied() {
                    self.place_leaves_by_deadline(at, index);
                    self.record.orders[index].last_sent = Some(at);
                }
            }
            Command::Amend(target, terms) => {
                let Some(index) = self.record.find(&*world.venue, &target) else { return };
                // The gateway resizes a stop, a reduce-only order, and one that a fill has made too large.
                let order = &self.record.orders[index];
                let is_overfilled = order.venue_orders.len() > 1 && !order.venue_filled.is_zero();
                let may_be_resized = self.may_guard(world, order) || order.reduce_only || is_overfilled;
                let old_price = order.at_venue(&world.backend().floor).map(|held| held.price);
                if terms.price.is_some_and(|price| {
                    Some(price) != old_price && order.told.as_ref().is_some_and(|told| told.price != Some(price))
                }) {
                    self.rate_holds(at, index);
                }
                if !may_be_resized || terms.qty.is_none() {
                    self.amend_leaves_by_deadline(at, index);
                }
                self.amend_is_within_limits(world, index, terms);
                self.record.note_sent(at, index, terms);
            }
            Command::Cancel(target) => {
                if let Some(index) = self.record.find(&*world.venue, &target) {
                    self.position_keeps_a_stop(world, index);
                    self.cancel_leaves(world, at, index);
                }
            }
            Command::Sweep(symbol) => {
                for index in 0..self.record.orders.len() {
                    let order = &self.record.orders[index];
                    let name = self.plan.markets[order.market];
                    let is_open = order.at_venue(&world.backend().floor).is_some_and(|order| order.is_open());
                    if is_open && symbol.as_ref().is_none_or(|symbol| name.ends_with(symbol)) {
                        self.position_keeps_a_stop(world, index);
                        self.cancel_leaves(world, at, index);
                    }
                }
            }
        }
    }
}
