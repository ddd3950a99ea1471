//! The bots' orders in one account, as the engine has told of them: whose each is, and how it stands.

use std::cell::{Ref, RefCell};
use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::rc::Rc;

use ordergate_base::json::object::Object;
use ordergate_protocol::{Decimal, Error, FillEvent, Name, OrderEvent};
use ordergate_venue::{Cover, Verb};
use tokio::sync::{Mutex, MutexGuard, Notify};
use tokio::time::{Instant, timeout_at};

/// Of each bot. The journal knows the owners of older ones.
const MAX_ENDED: usize = 1000;
/// More than can be on their way to the engine. Those that it refuses stay until they are pushed out.
const MAX_EXPECTED: usize = 2048;
const MAX_EXECUTIONS: usize = 100;

pub(super) struct Order {
    pub bot: Name,
    state: RefCell<State>,
    changed: Notify,
    amend_turn: Mutex<()>,
}

pub(super) struct State {
    pub event: OrderEvent,
    /// How many of its places, amends and cancels the venue has acknowledged.
    acknowledged: [u32; 3],
    /// How many of its amends have failed, and why the latest did.
    pub failed_amends: (u32, Option<Box<Error>>),
    /// Bybit's latest row, and the connection of the private stream that has vouched for it since.
    pub row: Option<(String, u64)>,
    pub executions: Vec<Execution>,
    /// The time of its last fill, as the journal has it from an earlier run.
    recalled_fill_ms: Option<u64>,
    /// Its attached stops were asked for with `tpslMode` Partial, in this run.
    pub attaches_parts: bool,
    is_cancel_asked: bool,
    /// Of a trailing stop that was set in this run. No event tells it.
    pub trail: Option<Trail>,
}

pub(super) struct Execution {
    id: Name,
    qty: Decimal,
    time_ms: u64,
    pub row: String,
}

/// How a trailing stop follows the price.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Trail {
    pub distance: Decimal,
    pub activation_price: Option<Decimal>,
}

impl State {
    pub fn acknowledged(&self, verb: Verb) -> u32 {
        self.acknowledged[verb as usize]
    }

    pub fn has_all_executions(&self) -> bool {
        let shown = self.row.as_ref().and_then(|(row, _)| Object::parse(row).amount("cumExecQty"));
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
    pub async fn amend_turn(&self) -> MutexGuard<'_, ()> {
        self.amend_turn.lock().await
    }

    pub fn keep_row(&self, row: &str, connection: u64) {
        self.state.borrow_mut().row = Some((row.to_owned(), connection));
        self.changed.notify_waiters();
    }

    pub fn keep_trail(&self, trail: Trail) {
        self.state.borrow_mut().trail = Some(trail);
    }

    /// Returns whether its bot has asked to cancel it before.
    pub fn note_cancel_asked(&self) -> bool {
        std::mem::replace(&mut self.state.borrow_mut().is_cancel_asked, true)
    }

    /// `text` is the row's.
    pub fn keep_execution(&self, row: &Object<'_>, text: &str) {
        let (Some(id), Some(qty)) = (row.id("execId"), row.amount("execQty")) else { return };
        let executions = &mut self.state.borrow_mut().executions;
        if executions.len() < MAX_EXECUTIONS && executions.iter().all(|known| known.id != id) {
            executions.push(Execution { id, qty, time_ms: row.whole("execTime").unwrap_or(0), row: text.to_owned() });
        }
    }
}

#[derive(Default)]
pub(super) struct Ledger {
    /// By bot and client order id.
    orders: BTreeMap<(Name, Name), Rc<Order>>,
    by_venue_id: HashMap<Name, Rc<Order>>,
    /// By bot, oldest first.
    ended: BTreeMap<Name, VecDeque<Rc<Order>>>,
    /// The bots that have had earlier orders than those.
    with_earlier: BTreeSet<Name>,
    /// The latest creates whose attached stops are partial ones, by bot and client order id, until the engine tells of them.
    attaching_parts: VecDeque<(Name, Name)>,
}

impl Ledger {
    pub fn find(&self, bot: &Name, client_order_id: &Name) -> Option<Rc<Order>> {
        self.orders.get(&(bot.clone(), client_order_id.clone())).cloned()
    }

    /// Any bot's.
    pub fn find_at_venue(&self, venue_id: &str) -> Option<Rc<Order>> {
        self.by_venue_id.get(venue_id).cloned()
    }

    /// The bot's orders that are not final.
    pub fn live(&self, bot: &Name) -> Vec<Rc<Order>> {
        let own = self.orders.range((bot.clone(), Name::default())..).take_while(|((owner, _), _)| owner == bot);
        own.map(|(_, order)| order).filter(|order| !order.is_final()).cloned().collect()
    }

    /// It has to be known before the order's first event, which may come together with its fill and its stops.
    pub fn expect_attached(&mut self, bot: &Name, client_order_id: &Name, cover: Cover) {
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
    pub fn on_recalled(&mut self, bot: &Name, fills: Vec<FillEvent>, are_all: bool) {
        for fill in fills {
            if let Some(order) = self.find(bot, &fill.client_order_id).filter(|order| order.is_final()) {
                order.state.borrow_mut().recalled_fill_ms = fill.time_ms;
            }
        }
        self.with_earlier.extend((!are_all).then(|| bot.clone()));
    }

    /// Returns the order's venue id, if that is news.
    pub fn on_event(&mut self, bot: &Name, mut event: OrderEvent) -> Option<Name> {
        let known = self.find(bot, &event.client_order_id);
        if known.as_ref().is_some_and(|order| order.state().event.seq > event.seq) {
            return None;
        }
        let is_moved = event.reason.as_deref() == Some("moved");
        // An id is free again after an order that never reached the venue.
        let is_earlier =
            |order: &Rc<Order>| order.is_final() && (order.venue_id().is_none() || !event.state.is_final());
        let known = known.filter(|order| !is_earlier(order));
        let venue_id = event.venue_order_id.take();
        let was_final = known.as_ref().is_some_and(|order| order.is_final());
        let order = known.unwrap_or_else(|| self.add(bot, event.clone()));
        let mut state = order.state.borrow_mut();
        if let Some(error) = event.amend_error.take() {
            state.failed_amends = (state.failed_amends.0 + 1, Some(error));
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

    /// Likewise.
    pub fn on_acknowledged(&mut self, bot: &Name, id: &Name, verb: Verb, venue_id: Option<Name>) -> Option<Name> {
        let order = self.find(bot, id)?;
        order.state.borrow_mut().acknowledged[verb as usize] += 1;
        self.learn_id(&order, venue_id)
    }

    fn add(&mut self, bot: &Name, event: OrderEvent) -> Rc<Order> {
        let key = (bot.clone(), event.client_order_id.clone());
        let expected = self.attaching_parts.iter().position(|other| *other == key);
        let state = State {
            event,
            acknowledged: [0; 3],
            failed_amends: (0, None),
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
        let venue_id = venue_id.filter(|_| order.venue_id().is_none())?;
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
        if let Some(id) =
            order.venue_id().filter(|id| self.by_venue_id.get(id).is_some_and(|known| Rc::ptr_eq(known, order)))
        {
            self.by_venue_id.remove(&id);
        }
    }

    /// The engine no longer tells of its orders. Returns how many were live.
    pub fn forget_bot(&mut self, bot: &Name) -> usize {
        let live = self.live(bot);
        let ended = self.ended.remove(bot).unwrap_or_default();
        live.iter().chain(&ended).for_each(|order| self.forget(order));
        live.len()
    }
}
