//! The orders with their indexes and timers. It notices each change, and hands it out as a value.

use std::collections::{BTreeSet, VecDeque};

use ordergate_base::time::Time;
use ordergate_protocol::{Error, Name};
use ordergate_records::format::write_order;
use ordergate_venue::wire::WireId;
use ordergate_venue::{AmendStyle, Execution, MarketId, OrderRef, Verb};
use rustc_hash::{FxHashMap, FxHashSet};

use super::change::{self, Change, Footprint};
use super::order::Order;
use super::reason::Reason;
use super::stored::store;
use super::{OrderKey, timers};
use crate::recent::Recent;

/// Final orders that are kept for frames that come late.
const MAX_LINGERING: usize = 2000;
const MAX_WIRES: usize = 8;

pub(super) struct Table {
    style: AmendStyle,
    rows: FxHashMap<OrderKey, Box<Row>>,
    strategies: FxHashMap<Name, Owned>,
    by_venue_id: FxHashMap<Name, OrderKey>,
    by_wire: FxHashMap<WireId, (OrderKey, Verb)>,
    /// The orders whose client ids the venue sees. All strategies draw these from one stock.
    by_kept_id: FxHashMap<Name, OrderKey>,
    /// The orders that have a parent, and those that lack fills. Both are few.
    children: FxHashSet<OrderKey>,
    owed: FxHashSet<OrderKey>,
    /// Venue ids of orders that are over, so that a stale frame cannot revive them.
    ended: Recent,
    timers: BTreeSet<(Time, OrderKey)>,
    changed: VecDeque<OrderKey>,
    unsaved: Vec<OrderKey>,
    /// Oldest first.
    lingering: VecDeque<OrderKey>,
    markets: FxHashMap<MarketId, MarketCounts>,
    sent: FxHashMap<MarketId, Sent>,
    queued: usize,
    last_ticket: u64,
}

struct Row {
    order: Order,
    /// As the latest change gave it.
    footprint: Footprint,
    fills: Vec<Execution>,
    refusal: Option<(Verb, Box<Error>)>,
    /// When it next needs attention, and where `timers` has it, which may be earlier.
    due: Option<Time>,
    timer: Option<Time>,
    changed: bool,
    unsaved: bool,
    /// It counts among its market's orders that were sent.
    was_sent: bool,
}

#[derive(Default)]
struct Owned {
    by_client_id: FxHashMap<Name, OrderKey>,
    counts: StrategyCounts,
}

#[derive(Clone, Copy, Default)]
pub struct StrategyCounts {
    /// Orders that are not final.
    pub live: u32,
    /// Places and amends that wait.
    pub queued: u32,
}

#[derive(Clone, Copy, Default)]
pub struct MarketCounts {
    /// Orders that the venue may hold; those of them that are to be cancelled; those of these that a sweep covers.
    pub working: u32,
    pub cancelling: u32,
    pub swept: u32,
}

/// A market's orders that were sent and are still held, final ones too.
struct Sent {
    count: u32,
    /// None of them left earlier.
    since: Time,
}

fn recount(count: &mut u32, before: bool, after: bool) {
    *count = *count + u32::from(after) - u32::from(before);
}

fn is_queued(footprint: &Footprint) -> bool {
    footprint.wants.is_some_and(|want| want.verb != Verb::Cancel)
}

impl Table {
    pub fn new(style: AmendStyle) -> Table {
        Table {
            style,
            rows: FxHashMap::default(),
            strategies: FxHashMap::default(),
            by_venue_id: FxHashMap::default(),
            by_wire: FxHashMap::default(),
            by_kept_id: FxHashMap::default(),
            children: FxHashSet::default(),
            owed: FxHashSet::default(),
            ended: Recent::new(10_000),
            timers: BTreeSet::new(),
            changed: VecDeque::new(),
            unsaved: Vec::new(),
            lingering: VecDeque::new(),
            markets: FxHashMap::default(),
            sent: FxHashMap::default(),
            queued: 0,
            last_ticket: 0,
        }
    }

    pub fn insert(&mut self, key: OrderKey, order: Order) {
        let owned = self.strategies.entry(order.strategy.clone()).or_default();
        owned.by_client_id.insert(order.place.client_order_id.clone(), key);
        if order.place.keeps_client_id() {
            self.by_kept_id.insert(order.place.client_order_id.clone(), key);
        }
        self.by_venue_id.extend(order.venue_orders.iter().filter_map(|known| Some((known.venue_id.clone()?, key))));
        self.children.extend(order.parent.is_some().then_some(key));
        // What it has filled so far is in the position already.
        let footprint = Footprint { filled: order.filled(), avg_price: order.avg_price(), ..Footprint::default() };
        let row = Row {
            order,
            footprint,
            fills: Vec::new(),
            refusal: None,
            due: None,
            timer: None,
            changed: true,
            unsaved: false,
            was_sent: false,
        };
        self.rows.insert(key, Box::new(row));
        self.changed.push_back(key);
    }

    pub fn get(&self, key: OrderKey) -> Option<&Order> {
        self.rows.get(&key).map(|row| &row.order)
    }

    pub fn footprint(&self, key: OrderKey) -> Footprint {
        self.rows.get(&key).map(|row| row.footprint).unwrap_or_default()
    }

    fn touch(&mut self, key: OrderKey) -> Option<&mut Row> {
        let row = self.rows.get_mut(&key)?;
        if !std::mem::replace(&mut row.changed, true) {
            self.changed.push_back(key);
        }
        Some(row)
    }

    /// The order, which will be part of a change.
    pub fn change(&mut self, key: OrderKey) -> Option<&mut Order> {
        self.touch(key).map(|row| &mut row.order)
    }

    /// The order, for an edit that concerns no other part and can wait to be journalled with the next change.
    pub fn annotate(&mut self, key: OrderKey) -> Option<&mut Order> {
        self.rows.get_mut(&key).map(|row| &mut row.order)
    }

    pub fn note_fill(&mut self, key: OrderKey, fill: Execution) {
        if let Some(row) = self.touch(key) {
            row.fills.push(fill);
        }
    }

    pub fn note_refusal(&mut self, key: OrderKey, verb: Verb, error: &Error) {
        if let Some(row) = self.touch(key) {
            row.refusal = Some((verb, Box::new(error.clone())));
        }
    }

    pub fn by_client_id(&self, strategy: &Name, id: &Name) -> Option<OrderKey> {
        self.strategies.get(strategy)?.by_client_id.get(id).copied()
    }

    pub fn by_venue_id(&self, id: &Name) -> Option<OrderKey> {
        self.by_venue_id.get(id).copied()
    }

    pub fn by_wire(&self, wire: WireId) -> Option<(OrderKey, Verb)> {
        self.by_wire.get(&wire).copied()
    }

    pub fn by_kept_id(&self, id: &Name) -> Option<OrderKey> {
        self.by_kept_id.get(id).copied()
    }

    pub fn by_ref(&self, reference: &OrderRef) -> Option<OrderKey> {
        match reference {
            OrderRef::Venue(id) => self.by_venue_id(id),
            OrderRef::Wire(wire) => self.by_wire(*wire).map(|(key, _)| key),
            OrderRef::Native(id) => self.by_kept_id(id),
        }
    }

    pub fn index_venue_id(&mut self, id: Name, key: OrderKey) {
        self.by_venue_id.insert(id, key);
    }

    pub fn index_wire(&mut self, key: OrderKey, wire: WireId, verb: Verb) {
        let Some(row) = self.rows.get_mut(&key) else { return };
        if row.order.wires.len() == MAX_WIRES {
            // The first is the place, by which a lookup may have to find the order.
            self.by_wire.remove(&row.order.wires.remove(1));
        }
        row.order.wires.push(wire);
        self.by_wire.insert(wire, (key, verb));
    }

    /// From now on the order's venue ids and requests lead to it, whichever order had them before.
    pub fn reindex(&mut self, key: OrderKey) {
        let Some(Row { order, .. }) = self.rows.get(&key).map(|row| &**row) else { return };
        self.by_venue_id.extend(order.venue_orders.iter().filter_map(|known| Some((known.venue_id.clone()?, key))));
        for wire in &order.wires {
            self.by_wire.entry(*wire).and_modify(|(owner, _)| *owner = key);
        }
    }

    /// Both orders, which will be part of a change.
    pub fn change_both(&mut self, keys: [OrderKey; 2]) -> Option<[&mut Order; 2]> {
        keys.into_iter().try_for_each(|key| self.touch(key).map(drop))?;
        let [first, second] = self.rows.get_disjoint_mut(keys.each_ref());
        Some([&mut first?.order, &mut second?.order])
    }

    pub fn retire_venue_id(&mut self, id: &Name) {
        self.by_venue_id.remove(id);
        self.ended.insert(id);
    }

    pub fn is_retired(&self, id: &Name) -> bool {
        self.ended.contains(id)
    }

    /// One strategy's orders or everybody's, final ones too, in no order.
    pub fn each(&self, strategy: Option<&Name>, mut visit: impl FnMut(OrderKey, &Order)) {
        match strategy {
            None => self.rows.iter().for_each(|(key, row)| visit(*key, &row.order)),
            Some(name) => {
                let keys = self.strategies.get(name).into_iter().flat_map(|owned| owned.by_client_id.values());
                keys.for_each(|key| visit(*key, &self.rows[key].order));
            }
        }
    }

    pub fn children(&self) -> impl Iterator<Item = (OrderKey, &Order)> {
        self.children.iter().map(|key| (*key, &self.rows[key].order))
    }

    pub fn owed(&self) -> impl Iterator<Item = &Order> {
        self.owed.iter().map(|key| &self.rows[key].order)
    }

    pub fn of_strategy(&self, strategy: &Name) -> StrategyCounts {
        self.strategies.get(strategy).map(|owned| owned.counts).unwrap_or_default()
    }

    pub fn of_market(&self, market: MarketId) -> MarketCounts {
        self.markets.get(&market).copied().unwrap_or_default()
    }

    pub fn sent_since(&self, market: MarketId) -> Option<Time> {
        self.sent.get(&market).filter(|sent| sent.count > 0).map(|sent| sent.since)
    }

    pub fn queued(&self) -> usize {
        self.queued
    }

    pub fn next_change(&mut self, now: Time) -> Option<Change> {
        let key = self.changed.pop_front()?;
        let row = self.rows.get_mut(&key).expect("an order with a change is not forgotten");
        let order = &mut row.order;
        let before = row.footprint;
        let mut after = change::footprint(order, now, self.style);
        if let Some(want) = &mut after.wants {
            want.ticket = match before.wants {
                Some(old) if (old.verb, old.retry) == (want.verb, want.retry) => old.ticket,
                _ => self.last_ticket + 1,
            };
            self.last_ticket = self.last_ticket.max(want.ticket);
        }
        if (before.live, is_queued(&before)) != (after.live, is_queued(&after))
            && let Some(owned) = self.strategies.get_mut(&order.strategy)
        {
            recount(&mut owned.counts.live, before.live, after.live);
            recount(&mut owned.counts.queued, is_queued(&before), is_queued(&after));
            self.queued = self.queued + usize::from(is_queued(&after)) - usize::from(is_queued(&before));
        }
        if (before.slots, before.cancelling, before.swept) != (after.slots, after.cancelling, after.swept) {
            let counts = self.markets.entry(order.market).or_default();
            recount(&mut counts.working, before.slots > 0, after.slots > 0);
            recount(&mut counts.cancelling, before.cancelling, after.cancelling);
            recount(&mut counts.swept, before.swept, after.swept);
        }
        if before.live && !after.live {
            self.lingering.push_back(key);
        }
        if !row.was_sent
            && let Some(at) = order.first_sent()
        {
            let sent = self.sent.entry(order.market).or_insert(Sent { count: 0, since: at });
            sent.since = if sent.count == 0 { at } else { sent.since.min(at) };
            sent.count += 1;
            row.was_sent = true;
        }
        if order.is_owed_fills() {
            order.owed_since.get_or_insert(now);
            self.owed.insert(key);
        } else if order.owed_since.take().is_some() {
            self.owed.remove(&key);
        }
        // An order that goes in the turn that took it never shows as queued.
        let news = !(order.is_queued() && order.is_fresh()) && order.take_news();
        row.due = timers::due(order, now, self.style);
        // Moving a timer costs more than an early one does, and most are dropped before they are due.
        if row.due.is_some_and(|due| row.timer.is_none_or(|filed| due < filed)) {
            refile(&mut self.timers, key, row);
        }
        if !std::mem::replace(&mut row.unsaved, true) {
            self.unsaved.push(key);
        }
        row.footprint = after;
        row.changed = false;
        Some(Change { key, before, after, fills: std::mem::take(&mut row.fills), refusal: row.refusal.take(), news })
    }

    /// The orders that were taken in this turn and are still queued.
    pub fn untold(&self) -> Vec<OrderKey> {
        self.unsaved.iter().copied().filter(|key| self.get(*key).is_some_and(Order::is_fresh)).collect()
    }

    pub fn deadline(&self) -> Time {
        self.timers.first().map_or(Time::NEVER, |(at, _)| *at)
    }

    /// An order that needs attention. Its timer is set again by its next change.
    pub fn next_due(&mut self, now: Time) -> Option<OrderKey> {
        while let Some((_, key)) = self.timers.first().copied().filter(|(at, _)| *at <= now) {
            let row = self.rows.get_mut(&key).expect("a forgotten order has no timer");
            let due = row.due.take_if(|due| *due <= now).is_some();
            refile(&mut self.timers, key, row);
            if due {
                return Some(key);
            }
        }
        None
    }

    /// Writes the turn's changes for the journal, and lets go of the oldest final orders if there are too many.
    pub fn save(&mut self, now: Time, chunk: &mut Vec<u8>) {
        for key in self.unsaved.drain(..) {
            let Some(row) = self.rows.get_mut(&key) else { continue };
            row.unsaved = false;
            write_order(chunk, key, &row.order.strategy, row.order.is_done().then_some(now), &store(&row.order));
        }
        while self.lingering.len() > MAX_LINGERING
            || self.lingering.front().is_some_and(|key| !self.rows.contains_key(key))
        {
            let Some(key) = self.lingering.pop_front() else { break };
            self.forget(key);
        }
    }

    /// Leaves a final order to the journal, unless the journal or the order still lacks something.
    pub fn forget(&mut self, key: OrderKey) -> bool {
        if self.rows.get(&key).is_none_or(|row| row.changed || row.unsaved || !row.order.is_done()) {
            return false;
        }
        let Some(row) = self.rows.remove(&key) else { return false };
        let order = &row.order;
        if row.was_sent {
            self.sent.entry(order.market).and_modify(|sent| sent.count -= 1);
        }
        self.children.remove(&key);
        self.owed.remove(&key);
        row.timer.map(|at| self.timers.remove(&(at, key)));
        for id in order.venue_orders.iter().filter_map(|known| known.venue_id.as_ref()) {
            self.by_venue_id.remove(id);
            // An order that we wrongly took for gone must be free to be found, and cancelled, by a listing.
            if order.reason() != Some(&Reason::NOT_FOUND) {
                self.ended.insert(id);
            }
        }
        for wire in &order.wires {
            self.by_wire.remove(wire);
        }
        // Its owner may have used the id again, if this order never reached the venue.
        let id = &order.place.client_order_id;
        if order.place.keeps_client_id() && self.by_kept_id(id) == Some(key) {
            self.by_kept_id.remove(id);
        }
        if let Some(owned) = self.strategies.get_mut(&order.strategy)
            && (!order.place.keeps_client_id() || owned.by_client_id.get(id) == Some(&key))
        {
            owned.by_client_id.remove(id);
            if owned.by_client_id.is_empty() {
                self.strategies.remove(&order.strategy);
            }
        }
        true
    }

    /// Looks at the order again then.
    pub fn postpone(&mut self, key: OrderKey, until: Time) {
        if let Some(row) = self.rows.get_mut(&key) {
            row.due = Some(until);
            refile(&mut self.timers, key, row);
        }
    }
}

/// Moves the order's timer to when it is due.
fn refile(timers: &mut BTreeSet<(Time, OrderKey)>, key: OrderKey, row: &mut Row) {
    if let Some(at) = std::mem::replace(&mut row.timer, row.due) {
        timers.remove(&(at, key));
    }
    timers.extend(row.due.map(|at| (at, key)));
}
