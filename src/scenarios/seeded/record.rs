//! Each order's story from three sides: what its strategy wrote and was told, what left the gateway, and what the
//! venue made of it.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use ordergate_base::time::Time;
use ordergate_protocol::{Decimal, OrderEvent, Side};
use ordergate_sim::exchange::Exchange;
use ordergate_sim::floor::{self, Floor};
use ordergate_sim::wire::{Target, Terms};

use super::plan::STRATEGIES;

/// How the ids begin of the orders that the gateway places unasked.
const OWN_KINDS: [&str; 4] = ["stop", "stand_in", "undo", "restored"];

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
    /// The venue or the gateway made it, for this one.
    pub parent: Option<usize>,
    /// The gateway has placed it in the stead of its parent, with or without the venue's reduce-only flag.
    pub is_copy: bool,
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
    /// What `position` events have passed on for any cause.
    pub outside_told: Volume,
    /// Somebody else has opened a position, or added to one.
    pub is_opened_from_outside: bool,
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
    /// Every size that has been written, each once.
    pub by_size: BTreeMap<Decimal, usize>,
    /// Likewise every trigger.
    pub by_trigger: BTreeMap<Decimal, usize>,
    /// The orders that the gateway has placed unasked, by their client order ids.
    by_own_id: BTreeMap<String, usize>,
    /// The copies that have yet to change places with their parents, each with its request.
    pub unswapped: BTreeMap<usize, u64>,
    /// A trailing stop has no id on the wire.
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
    pub by_hand: BTreeSet<u64>,
    pub halted: [bool; STRATEGIES],
    /// By strategy: when it last wrote a `cancel_all`.
    pub cancel_all_asked: [Time; STRATEGIES],
    /// The first exits that have yet to leave.
    pub first_exits: BTreeSet<usize>,
}

impl Record {
    pub fn index_of(&self, venue: &dyn Exchange, client_order_id: &str) -> usize {
        match client_order_id.split_once('-') {
            Some((kind, _)) if OWN_KINDS.contains(&kind) => self.by_own_id[client_order_id],
            Some((_, venue_id)) => self.find(venue, &Target::VenueId(venue_id.into())).expect("a made-up child"),
            None => client_order_id[1..].parse().unwrap(),
        }
    }

    /// Whether the id is a child's, and names an order that the venue never made.
    pub fn is_made_up(&self, venue: &dyn Exchange, client_order_id: &str) -> bool {
        let venue_id = client_order_id.split_once('-').filter(|(kind, _)| !OWN_KINDS.contains(kind));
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

    /// The order that an event is of. It may be the first word of one that the gateway has placed unasked.
    pub fn meet(
        &mut self,
        now: Time,
        venue: &dyn Exchange,
        (bot, market): (usize, usize),
        event: &OrderEvent,
    ) -> usize {
        let id = event.client_order_id.as_str();
        let kind = id.split_once('-').map(|(kind, _)| kind).filter(|kind| OWN_KINDS.contains(kind));
        if let Some(kind) = kind.filter(|_| !self.by_own_id.contains_key(id)) {
            let index = self.orders.len();
            let parent = event.parent.as_ref().map(|id| self.index_of(venue, id));
            let model = parent.map(|parent| &self.orders[parent]);
            let order = Order {
                index,
                bot,
                market,
                buy: event.side == Side::Buy,
                is_market: model.is_none_or(|model| model.is_market),
                post_only: model.is_some_and(|model| model.post_only),
                reduce_only: model.is_some_and(|model| model.reduce_only),
                trigger: model.and_then(|model| model.trigger).filter(|_| event.trigger_price.is_some()),
                protective: kind == "stop"
                    || (model.is_some_and(|model| model.protective) && event.trigger_price.is_some()),
                parent,
                is_copy: kind == "stand_in",
                written: now,
                deadline: Time::NEVER,
                ..Order::default()
            };
            self.orders.push(order);
            self.by_own_id.insert(id.to_owned(), index);
        }
        self.index_of(venue, id)
    }

    /// A copy and its parent exchange their orders at the venue.
    pub fn swap(&mut self, copy: usize) {
        let parent = self.orders[copy].parent.unwrap();
        let [first, second] = self.orders.get_disjoint_mut([copy, parent]).unwrap();
        std::mem::swap(&mut first.venue_orders, &mut second.venue_orders);
        std::mem::swap(&mut first.venue_filled, &mut second.venue_filled);
        for index in [copy, parent] {
            self.by_venue_order.extend(self.orders[index].venue_orders.iter().map(|number| (*number, index)));
        }
        for index in self.by_client_id.values_mut().filter(|index| [copy, parent].contains(index)) {
            *index = copy + parent - *index;
        }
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
        let order = &mut self.orders[index];
        let terms = |event: &OrderEvent| (event.price, event.qty, event.trigger_price);
        let new_terms = order.told.as_ref().is_none_or(|old| terms(old) != terms(event));
        if new_terms || event.amend_error.is_some() || event.state.is_final() {
            order.amends.iter_mut().for_each(|amend| amend.answered = true);
        }
        order.told = Some(event.clone());
    }
}
