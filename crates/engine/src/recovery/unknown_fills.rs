//! Fills of orders that we have not heard of and that may be ours: a take-profit or a stop-loss that the venue has made,
//! or an order that left without a record. Such a fill waits until its order has been reported or looked up.

use std::collections::BTreeMap;
use std::time::Duration;

use ordergate_base::time::{Time, ms};
use ordergate_protocol::Name;
use ordergate_venue::{Author, Execution, MarketId, OrderRef, Query};

use crate::alarm::Alarm;

const MAX_FILLS: usize = 1000;
/// The wait before each lookup.
const LOOKUP_WAIT: Duration = ms(250);
const LOOKUPS: u32 = 4;
/// Where a fill does not name its order's client id, most are other people's. So only this many orders are looked up.
const MAX_GUESSES: u32 = 24;

#[derive(Default)]
pub(super) struct UnknownFills {
    /// By the venue's order id.
    orders: BTreeMap<Name, UnknownOrder>,
    guesses: u32,
}

struct UnknownOrder {
    market: MarketId,
    fills: Vec<Execution>,
    /// Never, while a lookup is out.
    due: Time,
    lookups: u32,
    is_unrecorded: bool,
}

impl UnknownFills {
    pub fn is_empty(&self) -> bool {
        self.orders.is_empty()
    }

    /// Returns whether there was room.
    pub fn hold(&mut self, now: Time, market: MarketId, fill: &Execution) -> bool {
        if self.orders.values().map(|order| order.fills.len()).sum::<usize>() >= MAX_FILLS {
            return false;
        }
        let new = UnknownOrder { market, fills: Vec::new(), due: now + LOOKUP_WAIT, lookups: 0, is_unrecorded: false };
        self.orders.entry(fill.venue_id.clone()).or_insert(new).fills.push(fill.clone());
        true
    }

    /// Likewise. Its order is old enough for the venue to know it, so it is looked up at once.
    pub fn hold_unrecorded(&mut self, now: Time, market: MarketId, fill: &Execution) -> bool {
        let is_new = !self.orders.contains_key(&fill.venue_id);
        let is_guess = is_new && fill.author == Author::Unknown;
        if (is_guess && self.guesses == MAX_GUESSES) || !self.hold(now, market, fill) {
            return false;
        }
        self.guesses += u32::from(is_guess);
        if is_new && let Some(order) = self.orders.get_mut(&fill.venue_id) {
            order.due = now;
            order.is_unrecorded = true;
        }
        true
    }

    /// Whether a position may still change by an order that left without a record.
    pub fn may_be_ours(&self) -> bool {
        self.orders.values().any(|order| order.is_unrecorded)
    }

    pub fn release(&mut self, venue_id: &Name) -> Vec<Execution> {
        self.orders.remove(venue_id).map(|order| order.fills).unwrap_or_default()
    }

    pub fn wanted(&self, now: Time, alarm: &mut Alarm, queries: &mut Vec<Query>) {
        for (id, order) in self.orders.iter().filter(|(_, order)| alarm.has_come(now, order.due)) {
            queries.push(Query::Lookup { market: order.market, key: OrderRef::Venue(id.clone()) });
        }
    }

    pub fn on_sent(&mut self, venue_id: &Name) {
        if let Some(order) = self.orders.get_mut(venue_id) {
            order.due = Time::NEVER;
            order.lookups += 1;
        }
    }

    /// A lookup has not shown the order. After the last, returns its fills, which then count as nobody's.
    /// `is_absent` says that the venue answered, and has no such order.
    pub fn on_missed(&mut self, now: Time, venue_id: &Name, is_absent: bool) -> Vec<Execution> {
        match self.orders.get_mut(venue_id) {
            Some(order) if order.lookups < LOOKUPS && !(is_absent && order.is_unrecorded) => {
                order.due = now + LOOKUP_WAIT * (1 << order.lookups);
                Vec::new()
            }
            _ => self.release(venue_id),
        }
    }
}
