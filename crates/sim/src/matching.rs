//! What a taking order meets. It walks the ladder and its own account's resting orders together, in price order. At one
//! price the account's orders come first, and the oldest of those.

use std::collections::VecDeque;

use rust_decimal::Decimal;

use super::floor::{Floor, Order, RUNGS, Trade};

/// How far a taking order has got.
pub struct Walk {
    taker: u64,
    /// The next rung of the ladder.
    rung: i64,
    /// The account's orders that lie ahead.
    own: VecDeque<u64>,
}

/// Whether the taker gets to `price` before it gets to `other`.
fn comes_before(taker: &Order, price: Decimal, other: Decimal) -> bool {
    if taker.buy { price < other } else { price > other }
}

impl Floor {
    /// The prices of the rungs that the order reaches.
    fn rungs_in_reach(&self, order: &Order) -> impl Iterator<Item = Decimal> {
        let market = &self.markets[order.market];
        (1..=RUNGS).map(|rung| market.rung(!order.buy, rung)).take_while(|price| order.reaches(*price))
    }

    /// How much of the order could trade with the ladder at once.
    pub fn available(&self, order: &Order) -> Decimal {
        self.markets[order.market].depth * Decimal::from(self.rungs_in_reach(order).count())
    }

    /// Whether the order reaches the ladder.
    pub fn would_take(&self, order: &Order) -> bool {
        order.reaches(self.markets[order.market].rung(!order.buy, 1))
    }

    /// How much a market order trades for this much money, in whole lots.
    pub fn worth(&self, index: usize, buy: bool, mut money: Decimal) -> Decimal {
        let market = &self.markets[index];
        let mut qty = Decimal::ZERO;
        for price in (1..=RUNGS).map(|rung| market.rung(!buy, rung)) {
            let taken = ((money / price / market.lot).floor() * market.lot).min(market.depth);
            qty += taken;
            money -= taken * price;
        }
        qty.normalize()
    }

    /// The account's own resting orders that the order's price reaches, in the order in which it would meet them.
    pub fn own_in_reach(&self, order: &Order) -> Vec<u64> {
        let opposite = |own: &&Order| {
            own.buy != order.buy && own.market == order.market && own.owner == order.owner && own.is_on_book()
        };
        let mut own: Vec<_> = self.open().filter(opposite).filter(|own| order.reaches(own.price)).collect();
        own.sort_by_key(|own| if own.buy { -own.price } else { own.price });
        own.iter().map(|own| own.id).collect()
    }

    /// Whether the order would get as far as one of the account's own. A post-only order never gets past the ladder.
    pub fn meets_own(&self, order: &Order) -> bool {
        let Some(first) = self.own_in_reach(order).first().map(|id| &self.orders[id]) else { return false };
        let rungs = self.rungs_in_reach(order).filter(|price| comes_before(order, *price, first.price)).count();
        if order.post_only {
            return rungs == 0;
        }
        self.markets[order.market].depth * Decimal::from(rungs) < self.fillable(order)
    }

    /// Lets an order that meets none of the account's own take what it reaches.
    pub fn take(&mut self, now: u64, id: u64) -> Vec<Trade> {
        self.advance(now, &mut Walk { taker: id, rung: 1, own: VecDeque::new() }).0
    }

    pub fn walk(&self, id: u64) -> Walk {
        Walk { taker: id, rung: 1, own: self.own_in_reach(&self.orders[&id]).into() }
    }

    /// Takes from the ladder until the order is done, or meets one of the account's own. Returns the fills and the
    /// order that it met. It meets that one again until the two have traded or one has ended.
    pub fn advance(&mut self, now: u64, walk: &mut Walk) -> (Vec<Trade>, Option<u64>) {
        let mut trades = Vec::new();
        loop {
            let order = &self.orders[&walk.taker];
            let wanted = self.fillable(order);
            if !order.is_open() || wanted.is_zero() {
                return (trades, None);
            }
            while walk.own.pop_front_if(|id| !self.can_make(*id)).is_some() {}
            let market = &self.markets[order.market];
            let price = market.rung(!order.buy, walk.rung);
            let has_rung = walk.rung <= RUNGS && order.reaches(price);
            let own = walk.own.front().copied();
            if !has_rung || own.is_some_and(|id| !comes_before(order, price, self.orders[&id].price)) {
                return (trades, own);
            }
            trades.push(self.fill(now, walk.taker, price, wanted.min(market.depth), order.buy));
            walk.rung += 1;
        }
    }

    fn can_make(&self, id: u64) -> bool {
        self.orders.get(&id).is_some_and(|order| order.is_on_book() && !self.fillable(order).is_zero())
    }

    /// Two of an account's orders trade at the resting one's price. Returns the maker's fill and the taker's.
    pub fn cross(&mut self, now: u64, maker: u64, taker: u64) -> (Trade, Trade) {
        let resting = &self.orders[&maker];
        let taking = &self.orders[&taker];
        let price = resting.price;
        let taker_buys = taking.buy;
        let qty = self.fillable(resting).min(self.fillable(taking));
        (self.fill(now, maker, price, qty, taker_buys), self.fill(now, taker, price, qty, taker_buys))
    }
}
