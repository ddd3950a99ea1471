//! Orders and fills. Each market has a ladder of other people's orders around a price that wanders; the account's
//! orders take from it, and rest until the price comes to them.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use rust_decimal::Decimal;
use serde_json::Value;

use super::faults::Forced;
use super::holding::Holding;
pub use super::market::{Levels, Market};

pub const RUNGS: i64 = 10;
const MOVE_EVERY: u64 = 200;
/// Ended orders and fills that are remembered.
const HISTORY: usize = 100_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Pending,
    Active,
    Cancelling,
    Modifying,
    /// Waits for its trigger price.
    Untriggered,
    Filled,
    Cancelled,
    Modified,
    Rejected,
}

#[derive(Clone, Debug)]
pub struct Order {
    pub id: u64,
    pub owner: usize,
    pub client_id: String,
    pub market: usize,
    pub buy: bool,
    pub price: Decimal,
    pub size: Decimal,
    pub filled: Decimal,
    /// Its fills' prices times their quantities.
    pub value: Decimal,
    /// The sums of its fills' `fee` and `base_fee`.
    pub fees: Decimal,
    pub base_fees: Decimal,
    /// The position that it trades: 0, or in hedge mode 1 for the long one and 2 for the short one.
    pub leg: u8,
    pub state: State,
    /// The worst price at which it may take. `None` is no bound.
    pub reach: Option<Decimal>,
    pub rests: bool,
    pub post_only: bool,
    pub reduce_only: bool,
    /// Why the venue itself placed it.
    pub forced: Option<Forced>,
    pub created: u64,
    pub updated: u64,
    /// Whatever else the venue shows of it.
    pub extra: Value,
}

impl Order {
    pub fn limit(market: usize, client_id: &str, buy: bool, price: Decimal, size: Decimal) -> Order {
        Order {
            id: 0,
            owner: 0,
            client_id: client_id.into(),
            market,
            buy,
            price,
            size,
            filled: Decimal::ZERO,
            value: Decimal::ZERO,
            fees: Decimal::ZERO,
            base_fees: Decimal::ZERO,
            leg: 0,
            state: State::Pending,
            reach: Some(price),
            rests: true,
            post_only: false,
            reduce_only: false,
            forced: None,
            created: 0,
            updated: 0,
            extra: Value::Null,
        }
    }

    pub fn is_open(&self) -> bool {
        !matches!(self.state, State::Filled | State::Cancelled | State::Modified | State::Rejected)
    }

    pub fn left(&self) -> Decimal {
        (self.size - self.filled).normalize()
    }

    pub fn is_on_book(&self) -> bool {
        matches!(self.state, State::Active | State::Cancelling | State::Modifying)
    }

    pub fn reaches(&self, price: Decimal) -> bool {
        self.reach.is_none_or(|reach| if self.buy { price <= reach } else { price >= reach })
    }
}

/// A trade. It is one of the account's fills if it has an `order`.
#[derive(Clone, Debug)]
pub struct Trade {
    pub id: u64,
    pub at: u64,
    pub market: usize,
    pub price: Decimal,
    pub qty: Decimal,
    pub taker_buys: bool,
    /// As it stood just after.
    pub order: Option<Order>,
    /// How much of a position it closed, and what that earned.
    pub closed: Decimal,
    pub pnl: Decimal,
    /// The fees that were paid to enter what it closed.
    pub entry_fee: Decimal,
}

impl Trade {
    pub fn new(id: u64, at: u64, market: usize, price: Decimal, qty: Decimal, taker_buys: bool) -> Trade {
        let qty = qty.normalize();
        let zero = Decimal::ZERO;
        Trade { id, at, market, price, qty, taker_buys, order: None, closed: zero, pnl: zero, entry_fee: zero }
    }

    pub fn is_maker(&self) -> bool {
        self.order.as_ref().is_some_and(|order| order.buy != self.taker_buys)
    }

    pub fn fee(&self) -> Decimal {
        (self.price * self.base_fee()).normalize()
    }

    /// The fee, where it is taken in the base coin.
    pub fn base_fee(&self) -> Decimal {
        (self.qty * self.fee_rate()).normalize()
    }

    pub fn fee_rate(&self) -> Decimal {
        fee_rate(self.is_maker())
    }
}

pub fn fee_rate(maker: bool) -> Decimal {
    Decimal::new(if maker { 2 } else { 5 }, 4)
}

pub struct Floor {
    pub markets: Vec<Market>,
    pub orders: BTreeMap<u64, Order>,
    pub fills: VecDeque<Trade>,
    pub last_fill: u64,
    /// Orders that were created under a client id that an earlier one had.
    pub duplicates: u64,
    pub still: bool,
    /// By owner, market and leg.
    holdings: BTreeMap<(usize, usize, u8), Holding>,
    by_client_id: BTreeMap<(usize, String), u64>,
    open: BTreeSet<u64>,
    ended: VecDeque<u64>,
    last_id: u64,
    moved: u64,
    random: fastrand::Rng,
}

impl Floor {
    pub fn new(markets: Vec<Market>, options: &super::Options) -> Floor {
        Floor {
            markets,
            orders: BTreeMap::new(),
            fills: VecDeque::new(),
            last_fill: 0,
            duplicates: 0,
            still: options.still,
            holdings: BTreeMap::new(),
            by_client_id: BTreeMap::new(),
            open: BTreeSet::new(),
            ended: VecDeque::new(),
            last_id: 0,
            moved: 0,
            random: fastrand::Rng::with_seed(options.seed),
        }
    }

    pub fn market(&self, name: &str) -> Option<usize> {
        self.markets.iter().position(|market| market.name == name)
    }

    /// The market as a client finds it, to whom a delisted one is unknown.
    pub fn listed(&self, name: &str) -> Option<usize> {
        self.market(name).filter(|market| self.markets[*market].listed)
    }

    pub fn open_in(&self, market: usize) -> Vec<u64> {
        self.open().filter(|order| order.market == market).map(|order| order.id).collect()
    }

    pub fn open(&self) -> impl DoubleEndedIterator<Item = &Order> {
        self.open.iter().map(|id| &self.orders[id])
    }

    pub fn by_client_id(&self, owner: usize, client_id: &str) -> Option<&Order> {
        self.orders.get(self.by_client_id.get(&(owner, client_id.to_owned()))?)
    }

    pub fn add(&mut self, now: u64, order: Order) -> u64 {
        self.last_id += 1;
        let id = self.last_id;
        if !order.client_id.is_empty() && self.by_client_id.insert((order.owner, order.client_id.clone()), id).is_some()
        {
            self.duplicates += 1;
        }
        self.orders.insert(id, Order { id, created: now, updated: now, ..order });
        self.open.insert(id);
        id
    }

    /// Returns the order as it now stands.
    pub fn set(&mut self, now: u64, id: u64, state: State) -> Order {
        let order = self.orders.get_mut(&id).expect("open orders are never forgotten");
        order.state = state;
        order.updated = now;
        let order = order.clone();
        if !order.is_open() && self.open.remove(&id) {
            self.ended.push_back(id);
            let surplus = self.ended.len() > HISTORY;
            if let Some(old) = self.ended.pop_front_if(|_| surplus).and_then(|id| self.orders.remove(&id)) {
                self.by_client_id.remove(&(old.owner, old.client_id));
            }
        }
        order
    }

    /// Moves the market to a new home. Returns the resting orders that its price has passed.
    pub fn move_price(&mut self, market: usize, price: Decimal) -> Vec<u64> {
        (self.markets[market].mid, self.markets[market].home) = (price, price);
        let is_passed = |order: &&Order| order.market == market && order.is_on_book() && self.would_take(order);
        self.open().filter(is_passed).map(|order| order.id).collect()
    }

    /// What is left of the order, but for a reduce-only one no more than the position that it closes.
    pub fn fillable(&self, order: &Order) -> Decimal {
        if !order.reduce_only {
            return order.left();
        }
        let position = self.holding(order.owner, order.market, order.leg).qty;
        let closable = if order.buy { -position } else { position };
        closable.clamp(Decimal::ZERO, order.left())
    }

    /// Closes up to `qty` of the first account's position at the touch, by an order of the venue's own. In hedge
    /// mode that is the larger of the two.
    pub fn force(&mut self, now: u64, market: usize, qty: Decimal, cause: Forced, extra: Value) -> Option<Trade> {
        let legs = (0..=2).map(|leg| (leg, self.holding(0, market, leg).qty));
        let (leg, position) = legs.max_by_key(|(_, held)| held.abs())?;
        let buy = position < Decimal::ZERO;
        let qty = qty.min(position.abs());
        if qty <= Decimal::ZERO {
            return None;
        }
        let price = self.markets[market].rung(!buy, 1);
        let plain = Order::limit(market, "", buy, price, qty);
        let id = self.add(now, Order { leg, rests: false, reduce_only: true, forced: Some(cause), extra, ..plain });
        Some(self.fill(now, id, price, qty, buy))
    }

    /// Fills up to `qty` of a resting order at its own price.
    pub fn fill_resting(&mut self, now: u64, id: u64, qty: Decimal) -> Option<Trade> {
        let order = self.orders.get(&id).filter(|order| order.is_on_book())?;
        Some(self.fill(now, id, order.price, qty.min(order.left()), !order.buy))
    }

    pub fn fill(&mut self, now: u64, id: u64, price: Decimal, qty: Decimal, taker_buys: bool) -> Trade {
        let order = self.orders.get_mut(&id).expect("open orders are never forgotten");
        order.filled = (order.filled + qty).normalize();
        let base_fee = qty * fee_rate(order.buy != taker_buys);
        order.value += price * qty;
        order.fees += price * base_fee;
        order.base_fees += base_fee;
        let state = if order.left().is_zero() { State::Filled } else { order.state };
        let order = self.set(now, id, state);
        self.last_id += 1;
        self.last_fill += 1;
        let key = (order.owner, order.market, order.leg);
        let buy = order.buy;
        let mut trade = Trade::new(self.last_id, now, order.market, price, qty, taker_buys);
        trade.order = Some(order);
        self.holdings.entry(key).or_default().add(&mut trade, buy);
        if self.fills.len() == HISTORY {
            self.fills.pop_front();
        }
        self.fills.push_back(trade.clone());
        trade
    }

    /// Moves the prices if it is time. Returns the trades that this brings, or `None` if it is not.
    pub fn wander(&mut self, now: u64) -> Option<Vec<Trade>> {
        if now < self.moved + MOVE_EVERY {
            return None;
        }
        self.moved = now;
        let mut trades = Vec::new();
        for index in
            (0..self.markets.len()).filter(|index| !self.still && self.markets[*index].trades()).collect::<Vec<_>>()
        {
            let market = &mut self.markets[index];
            let step = market.tick * Decimal::from(self.random.i64(-5..=5));
            // It stays near home, so that an order placed far away never fills.
            market.mid +=
                if (market.mid + step - market.home).abs() > market.tick * Decimal::from(50) { -step } else { step };
            let taker_buys = self.random.bool();
            let touch = market.rung(!taker_buys, 1);
            let lot = market.lot;
            let hit = |order: &&Order| {
                order.market == index && order.is_on_book() && order.buy != taker_buys && order.reaches(touch)
            };
            let mut hits: Vec<_> = self
                .open()
                .filter(hit)
                .map(|order| (if order.buy { -order.price } else { order.price }, order.id))
                .collect();
            hits.sort();
            for (_, id) in hits {
                let order = &self.orders[&id];
                let half = (order.left() / lot / Decimal::TWO).ceil() * lot;
                let qty = if self.random.bool() { half } else { order.left() };
                let qty = qty.min(self.fillable(order));
                if !qty.is_zero() {
                    trades.push(self.fill(now, id, order.price, qty, taker_buys));
                }
            }
            self.last_id += 1;
            let qty = lot * Decimal::from(self.random.u32(1..=100));
            trades.push(Trade::new(self.last_id, now, index, touch, qty, taker_buys));
        }
        Some(trades)
    }

    /// The book as it was last published, by side and price.
    pub fn book(&self, market: usize) -> &Levels {
        &self.markets[market].published
    }

    /// Publishes the book as it stands, and returns the levels that changed. Zero removes a level.
    pub fn publish(&mut self, index: usize) -> Levels {
        let market = &self.markets[index];
        let mut book: Levels = [true, false]
            .iter()
            .flat_map(|buy| (1..=RUNGS).map(|rung| ((*buy, market.rung(*buy, rung)), market.depth)))
            .collect();
        // An order that the price has passed is about to fill, and must not cross the book meanwhile.
        let shown =
            |order: &&Order| order.market == index && order.is_on_book() && !order.reaches(market.rung(!order.buy, 1));
        for order in self.open().filter(shown) {
            *book.entry((order.buy, order.price)).or_default() += order.left();
        }
        let old = std::mem::replace(&mut self.markets[index].published, book);
        let book = self.book(index);
        let gone = old.keys().filter(|level| !book.contains_key(level)).map(|level| (*level, Decimal::ZERO));
        gone.chain(book.iter().filter(|(level, qty)| old.get(level) != Some(qty)).map(|(level, qty)| (*level, *qty)))
            .collect()
    }

    pub fn holding(&self, owner: usize, market: usize, leg: u8) -> Holding {
        self.holdings.get(&(owner, market, leg)).copied().unwrap_or_default()
    }

    /// The owner and the market of each position that is not flat.
    pub fn held(&self) -> impl Iterator<Item = (usize, usize)> {
        self.holdings.iter().filter(|(_, held)| !held.qty.is_zero()).map(|((owner, market, _), _)| (*owner, *market))
    }

    /// The market of each position that is not flat, on any account.
    pub fn held_markets(&self) -> impl Iterator<Item = usize> {
        self.held().map(|(_, market)| market)
    }

    /// Long is positive. In hedge mode it is the net of both legs.
    pub fn position(&self, owner: usize, market: usize) -> Decimal {
        let legs = self.holdings.range((owner, market, 0)..=(owner, market, 2));
        legs.map(|(_, held)| held.qty).sum::<Decimal>().normalize()
    }
}
