//! Each order's story from three sides: what its strategy wrote and was told, what left the gateway, and what the
//! venue made of it.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use super::plan::STRATEGIES;
use super::wire::{Target, Terms};
use crate::base::time::Time;
use crate::protocol::{Decimal, OrderEvent};
use crate::sim::exchange::Exchange;
use crate::sim::floor::{self, Floor};

#[derive(Default)]
pub struct Order {
    /// Its place in [`Record::orders`].
    pub index: usize,
    pub bot: usize,
    /// 0 or 1.
    pub market: usize,
    pub buy: bool,
    pub is_market: bool,
    pub is_ioc: bool,
    pub post_only: bool,
    pub reduce_only: bool,
    /// The lowest and the highest that it has been given.
    pub trigger: Option<(Decimal, Decimal)>,
    pub protective: bool,
    pub is_trailing: bool,
    /// Its size on the wire is what it spends.
    pub spends: bool,
    /// The venue made it, for this one.
    pub parent: Option<usize>,
    /// The smaller stops that the gateway has tried in its place, oldest first.
    pub stand_ins: Vec<usize>,
    pub written: Time,
    pub deadline: Time,
    /// Whether the place was answered with `ok`.
    pub accepted: bool,
    /// Those that were not refused.
    pub amends: Vec<Amend>,
    /// Its strategy has written a cancel for it.
    pub is_cancel_asked: bool,
    /// Since when the gateway has been bound to cancel it.
    pub cancel_wanted: Option<Time>,
    /// The latest event.
    pub told: Option<OrderEvent>,
    /// The sum of its fill events.
    pub told_fills: Decimal,
    /// The size that last left.
    pub sent_qty: Option<Decimal>,
    /// When its place, or an amend of it, last left.
    pub last_sent: Option<Time>,
    pub lowest_sent_price: Option<Decimal>,
    pub cancel_sent: Option<Time>,
    /// The venue's orders: more than one where an amend replaces the order.
    pub venue_orders: Vec<u64>,
    /// When the last of those came to be.
    pub arrived: Time,
    pub venue_filled: Decimal,
}

pub struct Amend {
    pub request: u64,
    pub written: Time,
    pub deadline: Time,
    pub terms: Terms,
    pub accepted: bool,
    /// An event since has told of new terms, of a failed amend, or of the order's end.
    pub answered: bool,
}

impl Order {
    pub fn id(&self) -> String {
        self.told.as_ref().map_or(format!("o{}", self.index), |told| told.client_order_id.to_string())
    }

    pub fn is_stop(&self) -> bool {
        self.trigger.is_some() || self.is_trailing
    }

    pub fn is_immediate(&self) -> bool {
        !self.is_stop() && (self.is_ioc || self.is_market)
    }

    /// Its strategy has said that it is protective, or has been told so.
    pub fn is_protective(&self) -> bool {
        self.protective || self.told.as_ref().is_some_and(|told| told.protective)
    }

    pub fn is_told_final(&self) -> bool {
        self.told.as_ref().is_some_and(|told| told.state.is_final())
    }

    pub fn at_venue<'a>(&self, floor: &'a Floor) -> Option<&'a floor::Order> {
        self.venue_orders.last().map(|number| &floor.orders[number])
    }

    /// What has filled without its strategy having been told.
    pub fn unheard(&self) -> Decimal {
        if self.venue_filled.is_zero() {
            return Decimal::ZERO;
        }
        (self.venue_filled - self.told_fills).max(Decimal::ZERO)
    }
}

impl fmt::Display for Order {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.reduce_only {
            f.write_str("reduce-only ")?;
        }
        if self.protective {
            f.write_str("protective ")?;
        }
        if self.is_stop() {
            f.write_str(if self.is_trailing { "trailing " } else { "conditional " })?;
        }
        write!(f, "{} of s{}", self.id(), self.bot)?;
        match self.told.as_ref().and_then(|told| told.venue_order_id.as_ref()) {
            Some(id) => write!(f, " ({id})"),
            None => Ok(()),
        }
    }
}

/// A request whose reply is awaited.
#[derive(Clone, Copy)]
pub enum Request {
    Place(usize),
    Amend(usize),
    Cancel(usize),
    /// With the number of orders that were written before it.
    CancelAll(usize),
}

/// Sizes sold and bought.
#[derive(Clone, Copy, Default)]
pub struct Volume([Decimal; 2]);

impl Volume {
    pub fn add(&mut self, buy: bool, qty: Decimal) {
        self.0[usize::from(buy)] += qty;
    }

    pub fn is_empty(&self) -> bool {
        self.0 == [Decimal::ZERO; 2]
    }

    pub fn side(&self, buy: bool) -> Decimal {
        self.0[usize::from(buy)]
    }
}

/// What has moved the positions in a market, other than the strategies' orders.
#[derive(Default)]
pub struct Market {
    /// Its place in the venue's floor.
    pub number: usize,
    pub foreign_fills: Volume,
    pub forced_fills: Volume,
    /// The part of those that `position` events have passed on.
    pub forced_told: Volume,
    /// What trailing stops have closed, some of which may have been a neighbour's.
    pub trailed: Volume,
    /// Every `position` event: when it came, to whom, and its change.
    pub changes: Vec<(Time, usize, Decimal)>,
    /// By strategy: the fees that the venue took in the base coin.
    pub base_fees: [Decimal; STRATEGIES],
    /// When a forced fill last came.
    pub last_forced: Time,
    /// By strategy and by whether a buy closes it: when the gateway could last take such a position to be next to none.
    /// Never, while it still can.
    pub flat_at: [[Time; 2]; STRATEGIES],
}

#[derive(Default)]
pub struct Record {
    pub orders: Vec<Order>,
    pub markets: [Market; 2],
    /// By request id, with the bot that wrote it.
    pub requests: BTreeMap<u64, (usize, Request)>,
    /// No size is written twice, so a place on the wire names its order by it.
    pub by_size: BTreeMap<Decimal, usize>,
    /// Likewise for a stop, whose size the gateway may lower.
    pub by_trigger: BTreeMap<Decimal, usize>,
    /// The stops that the gateway has placed in place of larger ones, by their client order ids.
    by_stand_in: BTreeMap<String, usize>,
    /// Likewise for a trailing stop, which has no size on the wire.
    pub by_distance: BTreeMap<Decimal, usize>,
    /// By the id that the gateway gave the order on the wire.
    pub by_client_id: BTreeMap<String, usize>,
    pub by_venue_order: BTreeMap<u64, usize>,
    /// The orders whose cancel is wanted, and that may still be open.
    pub cancelling: BTreeSet<usize>,
    /// By strategy: when a cancel last left.
    pub last_cancel_sent: [Time; STRATEGIES],
    /// Other people's orders that have not been seen to end.
    pub foreign: BTreeSet<u64>,
    pub halted: [bool; STRATEGIES],
    /// By strategy: when it last wrote a `cancel_all`.
    pub cancel_all_asked: [Time; STRATEGIES],
    /// The first exits that have yet to leave.
    pub first_exits: BTreeSet<usize>,
}

impl Record {
    pub fn index_of(&self, venue: &dyn Exchange, client_order_id: &str) -> usize {
        match client_order_id.split_once('-') {
            Some(("stop", _)) => self.by_stand_in[client_order_id],
            Some((_, venue_id)) => self.find(venue, &Target::VenueId(venue_id.into())).expect("a made-up child"),
            None => client_order_id[1..].parse().unwrap(),
        }
    }

    /// Whether the id is a child's, and names an order that the venue never made.
    pub fn is_made_up(&self, venue: &dyn Exchange, client_order_id: &str) -> bool {
        let venue_id = client_order_id.split_once('-').filter(|(kind, _)| *kind != "stop");
        venue_id.is_some_and(|(_, id)| self.find(venue, &Target::VenueId(id.into())).is_none())
    }

    /// The venue has made `made` for the order at `parent`.
    pub fn add_child(&mut self, now: Time, parent: usize, made: &floor::Order) -> usize {
        let (index, Order { bot, market, .. }) = (self.orders.len(), &self.orders[parent]);
        let trigger: Option<Decimal> = serde_json::from_value(made.extra["triggerPrice"].clone()).ok();
        self.orders.push(Order {
            index,
            bot: *bot,
            market: *market,
            buy: made.buy,
            is_market: true,
            reduce_only: true,
            trigger: trigger.zip(trigger),
            is_trailing: trigger.is_none(),
            protective: trigger.is_some(),
            parent: Some(parent),
            written: now,
            ..Order::default()
        });
        index
    }

    fn add_stand_in(&mut self, old: usize) -> usize {
        let (index, Order { bot, market, buy, trigger, .. }) = (self.orders.len(), &self.orders[old]);
        let (bot, market, buy, trigger, deadline) = (*bot, *market, *buy, *trigger, Time::NEVER);
        self.orders.push(Order {
            index,
            bot,
            market,
            buy,
            trigger,
            deadline,
            protective: true,
            parent: Some(old),
            ..Order::default()
        });
        self.orders[old].stand_ins.push(index);
        index
    }

    /// Learns the id of a stand-in from one of its events.
    pub fn meet(&mut self, venue: &dyn Exchange, event: &OrderEvent) {
        let id = event.client_order_id.as_str();
        let is_new = id.starts_with("stop-") && !self.by_stand_in.contains_key(id);
        let Some(parent) = event.parent.as_ref().filter(|_| is_new) else { return };
        let parent = self.index_of(venue, parent);
        let is_unnamed = |index: &usize| !self.by_stand_in.values().any(|named| named == index);
        let unnamed = self.orders[parent].stand_ins.iter().copied().find(is_unnamed);
        let index = unnamed.unwrap_or_else(|| self.add_stand_in(parent));
        self.by_stand_in.insert(id.to_owned(), index);
    }

    /// The stand-in that a smaller stop on the wire is, or is itself to replace.
    fn stand_in(&mut self, floor: &Floor, old: usize) -> usize {
        let has_failed = |order: &Order| {
            let is_live = order.at_venue(floor).is_some_and(|held| held.is_open());
            order.last_sent.is_some() && !is_live && order.stand_ins.is_empty()
        };
        let is_old_open = self.orders[old].cancel_sent.is_none();
        let latest = self.orders[old].stand_ins.last().copied();
        latest
            .filter(|index| !(is_old_open && has_failed(&self.orders[*index])))
            .unwrap_or_else(|| self.add_stand_in(old))
    }

    /// The order that a place on the wire is for. A stop's trigger comes again with each stand-in.
    pub fn placed(&mut self, floor: &Floor, now: Time, terms: Terms) -> Option<usize> {
        let Some(trigger) = terms.trigger else { return self.by_size.get(&terms.qty?).copied() };
        let mut index = *self.by_trigger.get(&trigger)?;
        // One that a crash kept from leaving can be replaced too.
        let is_resized = self.by_size.get(&terms.qty?) != Some(&index);
        let is_replaced =
            |order: &Order| order.sent_qty.map_or(is_resized && now > order.deadline, |sent| Some(sent) > terms.qty);
        while is_replaced(&self.orders[index]) {
            index = self.stand_in(floor, index);
        }
        Some(index)
    }

    pub fn market_of(&self, number: usize) -> usize {
        usize::from(self.markets[0].number != number)
    }

    pub fn find(&self, venue: &dyn Exchange, target: &Target) -> Option<usize> {
        match target {
            Target::VenueId(id) => self.by_venue_order.get(&venue.order_number(id)?).copied(),
            Target::ClientId(id) => self.by_client_id.get(id).copied(),
        }
    }

    pub fn want_cancel(&mut self, now: Time, index: usize) {
        self.orders[index].cancel_wanted.get_or_insert(now);
        self.cancelling.insert(index);
    }

    /// Of the first `count` orders, those of one strategy that the gateway must know of, and that are not spared.
    pub fn want_all_cancelled(&mut self, now: Time, bot: usize, count: usize, is_spared: impl Fn(&Order) -> bool) {
        for index in 0..count {
            let order = &self.orders[index];
            let is_unknown = order.parent.is_some() && order.told.is_none();
            if order.bot == bot && !order.is_told_final() && !is_unknown && !is_spared(order) {
                self.want_cancel(now, index);
            }
        }
    }

    pub fn note_sent(&mut self, at: Time, index: usize, terms: Terms) {
        let order = &mut self.orders[index];
        order.last_sent = Some(at);
        order.sent_qty = terms.qty.or(order.sent_qty);
        order.lowest_sent_price = order.lowest_sent_price.into_iter().chain(terms.price).min();
    }

    pub fn note_cancel_sent(&mut self, now: Time, index: usize) {
        self.orders[index].cancel_sent = Some(now);
        self.last_cancel_sent[self.orders[index].bot] = now;
    }

    pub fn note_event(&mut self, index: usize, event: &OrderEvent) {
        let (order, terms) =
            (&mut self.orders[index], |event: &OrderEvent| (event.price, event.qty, event.trigger_price));
        let new_terms = order.told.as_ref().is_none_or(|old| terms(old) != terms(event));
        if new_terms || event.amend_error.is_some() || event.state.is_final() {
            order.amends.iter_mut().for_each(|amend| amend.answered = true);
        }
        order.told = Some(event.clone());
    }
}
