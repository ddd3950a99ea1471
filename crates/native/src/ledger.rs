//! The bots' orders in one account, as the engine has told of them: whose each is, and how it stands.

use std::cell::{Ref, RefCell};
use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::rc::Rc;

use ordergate_protocol::{Decimal, Error, FillEvent, Name, OrderEvent};
use ordergate_venue::{Cover, Verb};
use tokio::sync::{Mutex, MutexGuard, Notify};
use tokio::time::{Instant, timeout_at};

use crate::record::{OrderFacts, Record, RecordKind};

/// The ended orders that are kept of each bot. The journal knows the owners of older ones.
const MAX_ENDED: usize = 1000;
/// The length of `attaching_parts`: more than can be on their way to the engine. Creates that it refuses stay in the
/// list until newer ones push them out.
const MAX_EXPECTED: usize = 2048;
const MAX_EXECUTIONS: usize = 100;

pub struct Order {
    pub bot: Name,
    state: RefCell<State>,
    changed: Notify,
    amend_turn: Mutex<()>,
}

pub struct State {
    pub event: OrderEvent,
    /// How many of its places, amends and cancels the venue has acknowledged.
    pub(crate) acknowledged: Acknowledged,
    /// How many of its amends have failed, and why the latest did.
    pub(crate) failed_amends: u32,
    pub(crate) amend_error: Option<Box<Error>>,
    pub row: Option<OrderRow>,
    pub executions: Vec<Execution>,
    /// The time of its last fill, as the journal has it from an earlier run.
    recalled_fill_ms: Option<u64>,
    /// Its attached stops were asked for as partial ones, in this run.
    pub(crate) attaches_parts: bool,
    is_cancel_asked: bool,
    /// Of a trailing stop that was set in this run. No event tells it.
    pub trail: Option<Trail>,
}

#[derive(Default)]
pub(crate) struct Acknowledged {
    pub places: u32,
    pub amends: u32,
    pub cancels: u32,
}

/// The venue's latest row of an order.
pub struct OrderRow {
    pub text: String,
    pub(crate) facts: OrderFacts,
    /// The connection of the private stream that would have told of any change since.
    connection: u64,
}

pub struct Execution {
    id: Name,
    qty: Decimal,
    time_ms: u64,
    pub row: String,
}

/// How a trailing stop follows the price.
#[derive(Clone, Copy, PartialEq)]
pub struct Trail {
    pub distance: Decimal,
    pub activation_price: Option<Decimal>,
}

impl State {
    pub fn has_all_executions(&self) -> bool {
        let shown = self.row.as_ref().map(|row| row.facts.filled);
        let filled = self.event.filled.max(shown.unwrap_or_default());
        self.executions.iter().map(|execution| execution.qty).sum::<Decimal>() >= filled
    }

    pub fn last_fill_ms(&self) -> Option<u64> {
        if self.has_all_executions() {
            return self.executions.iter().map(|execution| execution.time_ms).max();
        }
        self.recalled_fill_ms
    }
}

impl Order {
    pub fn state(&self) -> Ref<'_, State> {
        self.state.borrow()
    }

    pub fn venue_id(&self) -> Option<Name> {
        self.state().event.venue_order_id.clone()
    }

    pub fn client_order_id(&self) -> Name {
        self.state().event.client_order_id.clone()
    }

    pub fn is_final(&self) -> bool {
        self.state().event.state.is_final()
    }

    /// What `read` finds in its state, once it finds anything. `None` at the deadline.
    pub async fn until<T>(&self, deadline: Instant, read: impl Fn(&State) -> Option<T>) -> Option<T> {
        loop {
            let changed = self.changed.notified();
            if let Some(found) = read(&self.state()) {
                return Some(found);
            }
            timeout_at(deadline, changed).await.ok()?;
        }
    }

    /// The engine merges amends that wait, and each caller needs an answer of its own.
    pub(crate) async fn amend_turn(&self) -> MutexGuard<'_, ()> {
        self.amend_turn.lock().await
    }

    /// The venue's row, if it cannot have changed unseen. `connection` is the private stream's present one.
    pub fn current_row(&self, connection: Option<u64>) -> Option<String> {
        let state = self.state();
        let row = state.row.as_ref()?;
        let is_followed = connection == Some(row.connection) && !self.is_final();
        (is_followed || !row.facts.is_open).then(|| row.text.clone())
    }

    /// Keeps the order's row or one of its executions. `connection` will tell of any later change.
    pub(crate) fn keep(&self, record: &Record<'_>, connection: u64) {
        let mut state = self.state.borrow_mut();
        match &record.kind {
            RecordKind::Order(facts) => {
                state.row = Some(OrderRow { text: record.text.to_owned(), facts: *facts, connection });
                self.changed.notify_waiters();
            }
            RecordKind::Fill { id: Some(id), qty: Some(qty), time_ms } => {
                let executions = &mut state.executions;
                if executions.len() < MAX_EXECUTIONS && executions.iter().all(|known| known.id != *id) {
                    let row = record.text.to_owned();
                    executions.push(Execution { id: id.clone(), qty: *qty, time_ms: *time_ms, row });
                }
            }
            RecordKind::Fill { .. } | RecordKind::Payment { .. } => {}
        }
    }

    pub fn keep_trail(&self, trail: Trail) {
        self.state.borrow_mut().trail = Some(trail);
    }

    /// Returns whether its bot has asked to cancel it before.
    pub(crate) fn note_cancel_asked(&self) -> bool {
        std::mem::replace(&mut self.state.borrow_mut().is_cancel_asked, true)
    }
}

#[derive(Default)]
pub struct Ledger {
    /// By bot and client order id.
    orders: BTreeMap<(Name, Name), Rc<Order>>,
    by_venue_id: HashMap<Name, Rc<Order>>,
    /// By bot, oldest first.
    ended: BTreeMap<Name, VecDeque<Rc<Order>>>,
    /// The bots that have had earlier orders than those.
    with_earlier: BTreeSet<Name>,
    /// The latest creates whose attached stops are partial ones, by bot and client order id, until the engine tells of
    /// them.
    attaching_parts: VecDeque<(Name, Name)>,
}

impl Ledger {
    pub fn find(&self, bot: &Name, client_order_id: &Name) -> Option<Rc<Order>> {
        self.orders.get(&(bot.clone(), client_order_id.clone())).cloned()
    }

    /// The order with this id at the venue, whichever bot owns it.
    pub fn find_at_venue(&self, venue_id: &str) -> Option<Rc<Order>> {
        self.by_venue_id.get(venue_id).cloned()
    }

    /// The bot's orders that are not final.
    pub fn live(&self, bot: &Name) -> Vec<Rc<Order>> {
        let own = self.orders.range((bot.clone(), Name::default())..).take_while(|((owner, _), _)| owner == bot);
        own.map(|(_, order)| order).filter(|order| !order.is_final()).cloned().collect()
    }

    /// Notes what a create's attached stops are to cover. That has to be known before the order's first event, which
    /// may come together with its fill and its stops.
    pub(crate) fn expect_attached(&mut self, bot: &Name, client_order_id: &Name, cover: Cover) {
        let key = (bot.clone(), client_order_id.clone());
        self.attaching_parts.retain(|other| *other != key);
        if cover == Cover::Part {
            self.attaching_parts.truncate(MAX_EXPECTED - 1);
            self.attaching_parts.push_front(key);
        }
    }

    /// Latest first.
    pub fn ended(&self, bot: &Name) -> impl Iterator<Item = Rc<Order>> {
        self.ended.get(bot).into_iter().flatten().rev().cloned()
    }

    /// Whether it has each order of the bot's that the journal has.
    pub fn has_all_of(&self, bot: &Name) -> bool {
        !self.with_earlier.contains(bot)
    }

    /// The bot's orders of earlier runs have been told again. `fills` are theirs, oldest first.
    pub(crate) fn on_recalled(&mut self, bot: &Name, fills: Vec<FillEvent>, are_all: bool) {
        for fill in fills {
            if let Some(order) = self.find(bot, &fill.client_order_id).filter(|order| order.is_final()) {
                order.state.borrow_mut().recalled_fill_ms = fill.time_ms;
            }
        }
        if !are_all {
            self.with_earlier.insert(bot.clone());
        }
    }

    /// Returns the order's venue id, if that is news.
    pub(crate) fn on_event(&mut self, bot: &Name, mut event: OrderEvent) -> Option<Name> {
        let known = self.find(bot, &event.client_order_id);
        if known.as_ref().is_some_and(|order| order.state().event.seq > event.seq) {
            return None;
        }
        let is_moved = event.reason.as_deref() == Some("moved");
        // An id is free again after an order that never reached the venue.
        let has_only_same_id =
            |order: &Rc<Order>| order.is_final() && (order.venue_id().is_none() || !event.state.is_final());
        let known = known.filter(|order| !has_only_same_id(order));
        let venue_id = event.venue_order_id.take();
        let was_final = known.as_ref().is_some_and(|order| order.is_final());
        let order = known.unwrap_or_else(|| self.add(bot, event.clone()));
        let mut state = order.state.borrow_mut();
        if let Some(error) = event.amend_error.take() {
            state.failed_amends += 1;
            state.amend_error = Some(error);
        }
        state.event = OrderEvent { venue_order_id: state.event.venue_order_id.take(), ..event };
        drop(state);
        let learnt = self.learn_id(&order, venue_id);
        if is_moved {
            self.forget(&order);
        } else if order.is_final() && !was_final {
            self.retire(order);
        }
        learnt
    }

    /// Returns the order's venue id, if that is news.
    pub(crate) fn on_acknowledged(
        &mut self,
        bot: &Name,
        id: &Name,
        verb: Verb,
        venue_id: Option<Name>,
    ) -> Option<Name> {
        let order = self.find(bot, id)?;
        match verb {
            Verb::Place => order.state.borrow_mut().acknowledged.places += 1,
            Verb::Amend => order.state.borrow_mut().acknowledged.amends += 1,
            Verb::Cancel => order.state.borrow_mut().acknowledged.cancels += 1,
        }
        self.learn_id(&order, venue_id)
    }

    fn add(&mut self, bot: &Name, event: OrderEvent) -> Rc<Order> {
        let key = (bot.clone(), event.client_order_id.clone());
        let expected = self.attaching_parts.iter().position(|other| *other == key);
        let state = State {
            event,
            acknowledged: Acknowledged::default(),
            failed_amends: 0,
            amend_error: None,
            row: None,
            executions: Vec::new(),
            recalled_fill_ms: None,
            attaches_parts: expected.and_then(|at| self.attaching_parts.remove(at)).is_some(),
            is_cancel_asked: false,
            trail: None,
        };
        let order = Order { bot: bot.clone(), state: state.into(), changed: Notify::new(), amend_turn: Mutex::new(()) };
        let order = Rc::new(order);
        self.orders.insert(key, order.clone());
        order
    }

    fn learn_id(&mut self, order: &Rc<Order>, venue_id: Option<Name>) -> Option<Name> {
        order.changed.notify_waiters();
        if order.venue_id().is_some() {
            return None;
        }
        let venue_id = venue_id?;
        order.state.borrow_mut().event.venue_order_id = Some(venue_id.clone());
        self.by_venue_id.insert(venue_id.clone(), order.clone());
        Some(venue_id)
    }

    fn retire(&mut self, order: Rc<Order>) {
        let ended = self.ended.entry(order.bot.clone()).or_default();
        ended.push_back(order);
        if ended.len() > MAX_ENDED
            && let Some(oldest) = ended.pop_front()
        {
            self.with_earlier.insert(oldest.bot.clone());
            self.forget(&oldest);
        }
    }

    fn forget(&mut self, order: &Rc<Order>) {
        let key = (order.bot.clone(), order.client_order_id());
        if self.orders.get(&key).is_some_and(|known| Rc::ptr_eq(known, order)) {
            self.orders.remove(&key);
        }
        // It may have been moved to another bot.
        if let Some(id) = order.venue_id()
            && self.by_venue_id.get(&id).is_some_and(|known| Rc::ptr_eq(known, order))
        {
            self.by_venue_id.remove(&id);
        }
    }

    /// The engine no longer tells of its orders. Returns how many were live.
    pub(crate) fn forget_bot(&mut self, bot: &Name) -> usize {
        let live = self.live(bot);
        let ended = self.ended.remove(bot).unwrap_or_default();
        for order in live.iter().chain(&ended) {
            self.forget(order);
        }
        live.len()
    }
}
