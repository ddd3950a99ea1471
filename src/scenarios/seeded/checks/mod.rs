//! The judge. It looks at the world after everything that happens in it, keeps the record, and calls the checks.
//!
//! Deadlines, risk and cancels are judged as a packet leaves the gateway: what the network then does to it is not the
//! gateway's doing.

mod cancel;
mod deadline;
mod exit;
mod isolation;
mod limits;
mod once;
mod risk;
mod selection;
mod state;
mod stops;
mod truth;

use std::time::Duration;

use self::limits::Refusals;
pub use self::selection::{Checks, Counts};
use super::conditions::Conditions;
use super::plan::{Plan, STRATEGIES};
use super::record::{Record, Request};
use super::wire::{Command, commands};
use crate::base::time::{Time, ms};
use crate::protocol::{Decimal, Event, OrderState, PositionCause};
use crate::scenarios::world::World;

/// How often the checks that watch a clock run.
const LOOK_EVERY: Duration = ms(100);

pub struct Judge {
    pub plan: Plan,
    pub record: Record,
    pub conditions: Conditions,
    pub refusals: Refusals,
    pub checks: Checks,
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
        let (conditions, refusals, seen) = Default::default();
        Judge { plan, record, conditions, refusals, checks, seen, look_at: world.now }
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
        let (now, backend) = (world.now, world.backend());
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
            if order.forced.is_some() || self.record.foreign.contains(number) {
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
            let (order, market) = (fill.order.as_ref().unwrap(), self.record.market_of(fill.market));
            let Some(index) = self.record.by_venue_order.get(&order.id).copied() else {
                let market = &mut self.record.markets[market];
                if order.forced.is_some() {
                    market.last_forced = now;
                }
                let volume = if order.forced.is_some() { &mut market.forced_fills } else { &mut market.foreign_fills };
                volume.add(order.buy, fill.qty);
                continue;
            };
            self.record.orders[index].venue_filled += fill.qty;
            if self.record.orders[index].is_trailing {
                self.record.markets[market].last_forced = now;
                self.record.markets[market].trailed.add(order.buy, fill.qty);
            }
            if order.buy && self.plan.markets[market].starts_with("spot:") {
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

    fn read_events(&mut self, world: &World) {
        for (bot, state) in world.bots.iter().enumerate().take(STRATEGIES) {
            for event in &state.events[std::mem::replace(&mut self.seen.events[bot], state.events.len())..] {
                if world.net.verbose {
                    println!("{} * s{bot} reads {}", world.now.millis(), serde_json::json!(event));
                }
                self.read_event(world, bot, event);
            }
        }
    }

    fn read_event(&mut self, world: &World, bot: usize, event: &Event) {
        let now = world.now;
        // A garbled row can give a child an id that the venue never had, and the gateway cannot know that.
        let is_garbled = |id: &str| world.net.tamper.is_some() && self.record.is_made_up(&*world.venue, id);
        match event {
            Event::Order(event) if is_garbled(&event.client_order_id) => println!("garbled: {}", event.client_order_id),
            Event::Fill(fill) if is_garbled(&fill.client_order_id) => {}
            Event::Order(event) => {
                self.record.meet(&*world.venue, event);
                let index = self.record.index_of(&*world.venue, &event.client_order_id);
                self.event_reaches_owner(bot, index);
                self.record.note_event(index, event);
                if event.state == OrderState::Cancelling {
                    self.record.want_cancel(now, index);
                }
                if event.state.is_final() {
                    self.refused_order_never_traded(index);
                    self.bystander_loses_no_order(index, event);
                    self.protection_stays(index, event);
                }
            }
            Event::Fill(fill) => {
                let index = self.record.index_of(&*world.venue, &fill.client_order_id);
                self.event_reaches_owner(bot, index);
                self.record.orders[index].told_fills += fill.qty;
            }
            Event::Position(event) => {
                let market = &mut self.record.markets[usize::from(event.market != self.plan.markets[0])];
                market.changes.push((now, bot, event.change));
                if matches!(event.cause, PositionCause::Liquidation | PositionCause::Adl | PositionCause::Stop) {
                    market.forced_told.add(event.change > Decimal::ZERO, event.change.abs());
                }
            }
            _ => {}
        }
    }

    fn read_packets(&mut self, world: &mut World) {
        for (at, packet) in world.net.sent.replace(Vec::new()).unwrap_or_default() {
            for command in commands(&packet) {
                self.read_command(world, at, command);
            }
        }
    }

    fn read_command(&mut self, world: &mut World, at: Time, command: Command) {
        match command {
            Command::Place { client_id, mut terms } => {
                let Some(index) = self.record.placed(&world.backend().floor, at, terms) else { return };
                self.record.by_client_id.insert(client_id, index);
                self.place_leaves_by_deadline(at, index);
                self.first_exit_leaves(world, at, index);
                if self.record.orders[index].spends {
                    terms.qty = terms.qty.map(|money| self.least_bought(world, index, money));
                }
                self.place_is_within_limits(world, index, terms);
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
                // The gateway shrinks a protective stop unasked.
                if !self.may_guard(world, &self.record.orders[index]) || terms.qty.is_none() {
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
