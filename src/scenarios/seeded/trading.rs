//! What the strategies write. The gateway reads it at its next step.

use ordergate_base::time::ms;
use ordergate_protocol::Decimal;
use ordergate_sim::wire::Terms;
use serde_json::{Value, json};

use super::record::{Amend, Order, Request};
use super::run::Run;

/// A size that every market of the play accepts.
const STEP: Decimal = Decimal::from_parts(1, 0, 0, false, 2);

/// A place, before it has its id and its final size.
pub struct Draft {
    pub order: Order,
    pub qty: Decimal,
    pub fields: Value,
}

impl Run {
    pub fn trade(&mut self, bot: usize) {
        if self.may_trail(bot) {
            return self.place_trailing(bot);
        }
        let live = &self.world.bots[bot].live;
        let random = &mut self.world.random;
        let record = &self.judge.record;
        let venue = &*self.world.venue;
        let target =
            random.choice(live).filter(|id| !record.is_made_up(venue, id)).map(|id| record.index_of(venue, id));
        match (random.u8(..22), target) {
            (0..=4, Some(index)) => self.cancel(index),
            (5..=8, Some(index)) => self.amend(index),
            (9, Some(index)) => {
                // The second meets the first in flight.
                self.amend(index);
                self.wait(ms(0));
                self.amend(index);
            }
            (10, _) if random.bool() => self.cancel_all(bot),
            (11, _) => {
                let market = self.world.random.usize(..2);
                self.close(bot, market);
            }
            _ => self.place(bot),
        }
    }

    fn write(&mut self, bot: usize, request: Request, mut fields: Value) -> u64 {
        fields["account"] = "main".into();
        self.narrate(format_args!("s{bot} writes {fields}"));
        let id = self.world.write(bot, fields);
        self.judge.record.requests.insert(id, (bot, request));
        id
    }

    fn cancel(&mut self, index: usize) {
        self.judge.record.orders[index].is_cancel_asked = true;
        let order = &self.judge.record.orders[index];
        self.write(order.bot, Request::Cancel(index), json!({"op": "cancel", "client_order_id": order.id()}));
    }

    pub fn cancel_all(&mut self, bot: usize) {
        let record = &mut self.judge.record;
        record.cancel_all_asked[bot] = self.world.now;
        record.first_exits.retain(|index| record.orders[*index].bot != bot);
        self.write(bot, Request::CancelAll(self.judge.record.orders.len()), json!({"op": "cancel_all"}));
    }

    fn random_size(&mut self) -> Decimal {
        STEP * Decimal::from(self.world.random.u32(100..=1000))
    }

    /// The nearest size that is still free: a smaller one if there is any, so that an exit stays one.
    fn claim_size(&mut self, index: usize, wanted: Decimal) -> Decimal {
        let sizes = &mut self.judge.record.by_size;
        let mut size = wanted;
        while sizes.contains_key(&size) && size > STEP * Decimal::TEN {
            size -= STEP;
        }
        while sizes.contains_key(&size) {
            size += STEP;
        }
        sizes.insert(size, index);
        size.normalize()
    }

    /// A price that many ticks on the passive side of the mid.
    pub fn price(&mut self, market: usize, buy: bool, ticks: i64) -> Decimal {
        self.world.price(market, if buy { -ticks } else { ticks })
    }

    /// A price 5% on the passive side of the mid: beyond every collar, and within the venues' own bands.
    pub fn far_price(&mut self, market: usize, buy: bool) -> Decimal {
        let factor = Decimal::new(if buy { 95 } else { 105 }, 2);
        (self.world.price(market, 0) * factor).round()
    }

    fn amend(&mut self, index: usize) {
        let Order { market, buy, .. } = self.judge.record.orders[index];
        let kind = self.world.random.u8(..10);
        let ticks = self.world.random.i64(-6..30);
        let mut price = match kind {
            0..=5 => Some(self.price(market, buy, ticks)),
            6 => Some(self.far_price(market, buy)),
            _ => None,
        };
        let mut qty = None;
        if kind >= 4 {
            let wanted = self.random_size();
            qty = Some(self.claim_size(index, wanted));
        }
        let trigger = self.new_trigger(index);
        if trigger.is_some() && self.judge.record.orders[index].is_market {
            price = None;
        }
        self.write_amend(index, Terms { price, qty, trigger });
    }

    /// Moves a quote to this many ticks from the mid.
    pub fn move_to(&mut self, index: usize, ticks: i64) {
        let Order { market, buy, .. } = self.judge.record.orders[index];
        let price = Some(self.price(market, buy, ticks));
        self.write_amend(index, Terms { price, qty: None, trigger: None });
    }

    fn write_amend(&mut self, index: usize, terms: Terms) {
        let (bot, Terms { price, qty, trigger }) = (self.judge.record.orders[index].bot, terms);
        let written = self.world.now;
        let ttl = self.world.random.u64(1..3000);
        let mut fields = json!({"op": "amend", "client_order_id": self.judge.record.orders[index].id(), "ttl_ms": ttl});
        for (key, value) in [("price", price), ("qty", qty), ("trigger_price", trigger)] {
            if let Some(value) = value {
                fields[key] = json!(value);
            }
        }
        let request = self.write(bot, Request::Amend(index), fields);
        let deadline = written + ms(ttl);
        let amend = Amend { request, written, deadline, terms, accepted: false, answered: false };
        self.judge.record.orders[index].amends.push(amend);
    }

    pub fn limit_order(&mut self, bot: usize, market: usize, buy: bool, ticks: i64) -> Draft {
        let fields = json!({"price": self.price(market, buy, ticks)});
        Draft { order: Order { bot, market, buy, ..Order::default() }, qty: self.random_size(), fields }
    }

    /// An immediate order for the strategy's position, if it has one.
    pub fn close(&mut self, bot: usize, market: usize) {
        let position = self.world.bots[bot].position(self.world.markets[market]);
        if position.abs() < Decimal::ONE {
            return;
        }
        let mut draft = self.limit_order(bot, market, position < Decimal::ZERO, -20);
        draft.qty = position.abs().min(Decimal::from(40)).trunc_with_scale(2);
        draft.fields["time_in_force"] = "ioc".into();
        draft.fields["ttl_ms"] = 3000.into();
        self.submit(draft);
    }

    pub fn place(&mut self, bot: usize) {
        let random = &mut self.world.random;
        let market = random.usize(..2);
        let mut buy = random.bool();
        let ticks = random.i64(-8..40);
        let position = self.world.bots[bot].position(self.world.markets[market]);
        let closes = position.abs() >= Decimal::ONE && random.u8(..5) == 0;
        if closes {
            buy = position < Decimal::ZERO;
        }
        let mut draft = self.limit_order(bot, market, buy, ticks);
        if closes {
            draft.qty = position.abs().min(Decimal::from(40)).trunc_with_scale(2);
        }
        let orders = &self.judge.plan.venue.orders;
        let is_derivative = self.judge.plan.is_derivative(market);
        match self.world.random.u8(..16) {
            0..=5 if closes && orders.stops.is_some() => self.make_protective(&mut draft),
            0 | 1 => draft.fields["time_in_force"] = "ioc".into(),
            2..=4 => {
                draft.order.post_only = true;
                draft.fields["post_only"] = true.into();
            }
            5 => self.make_market_order(&mut draft),
            6 => {
                let passive = self.world.random.bool();
                draft.fields["price"] = json!(self.far_price(market, buy == passive));
            }
            7 | 8 if orders.stops.is_some() => self.make_conditional(&mut draft),
            9 if orders.has_quote_qty && !is_derivative && buy => self.make_spending(&mut draft),
            _ => {}
        }
        let one_in = if closes { 2 } else { 8 };
        if self.judge.plan.has_reduce_only(market) && self.world.random.u8(..one_in) == 0 {
            draft.order.reduce_only = true;
            draft.fields["reduce_only"] = true.into();
        }
        let can_attach = is_derivative && self.judge.plan.stops(|stops| stops.can_be_attached);
        if can_attach && !draft.order.reduce_only && self.world.random.u8(..4) == 0 {
            self.attach(&mut draft);
        }
        if orders.chooses_self_trade_mode && self.world.random.u8(..8) == 0 {
            let mode = self.world.random.choice(["cancel_maker", "cancel_taker", "cancel_both"]);
            draft.fields["self_trade_prevention"] = json!(mode);
        }
        self.submit(draft);
    }

    pub fn make_market_order(&mut self, draft: &mut Draft) {
        draft.order.is_market = true;
        draft.fields = json!({"type": "market"});
        if self.judge.plan.venue.orders.market_order_needs_price {
            draft.fields["price"] = json!(self.world.price(draft.order.market, 0));
        }
    }

    /// A market buy whose size is in the quote currency.
    fn make_spending(&mut self, draft: &mut Draft) {
        self.make_market_order(draft);
        draft.order.spends = true;
        draft.qty = (draft.qty * self.world.price(draft.order.market, 0)).round_dp(2);
    }

    pub fn submit(&mut self, Draft { mut order, qty, mut fields }: Draft) {
        let index = self.judge.record.orders.len();
        let bot = order.bot;
        let ttl = fields["ttl_ms"].as_u64().unwrap_or_else(|| self.world.random.u64(1..3000));
        order.index = index;
        order.written = self.world.now;
        order.deadline = self.world.now + ms(ttl);
        order.is_ioc = fields["time_in_force"] == "ioc";
        let leg = self.judge.plan.leg(bot, order.market);
        if leg > 0 {
            fields["position_index"] = leg.into();
            order.reduce_only |= order.buy == (leg == 2);
        }
        fields["op"] = "place".into();
        fields["market"] = self.world.markets[order.market].into();
        fields["client_order_id"] = order.id().into();
        fields["side"] = if order.buy { "buy" } else { "sell" }.into();
        let size = if order.is_trailing { qty } else { self.claim_size(index, qty) };
        fields[if order.spends { "quote_qty" } else { "qty" }] = json!(size);
        fields["ttl_ms"] = ttl.into();
        self.judge.record.orders.push(order);
        self.judge.note_if_first_exit(&mut self.world, index, size);
        // Some strategies repeat a place.
        if self.world.random.u8(..10) == 0 {
            self.write(bot, Request::Place(index), fields.clone());
        }
        self.write(bot, Request::Place(index), fields);
    }

    /// Many places at once, in one market and far from its price. They rest, or end by themselves.
    pub fn flood_places(&mut self, bot: usize, rest: bool) {
        // Orders that rest keep their slots, of which a venue may have few.
        let count = if rest { self.judge.plan.venue.limits.resting_flood } else { 120 };
        let market = self.world.random.usize(..2);
        for _ in 0..count {
            let mut draft = self.limit_order(bot, market, true, 120);
            draft.fields["ttl_ms"] = 10_000.into();
            if !rest {
                draft.fields["time_in_force"] = "ioc".into();
            }
            self.submit(draft);
        }
    }

    /// Cancels each order that the strategy has, several times over.
    pub fn flood_cancels(&mut self, bot: usize) {
        let world = &self.world;
        let record = &self.judge.record;
        let real = world.bots[bot].live.iter().filter(|id| !record.is_made_up(&*world.venue, id));
        let live: Vec<_> = real.map(|id| record.index_of(&*world.venue, id)).collect();
        for _ in 0..3 {
            live.iter().for_each(|index| self.cancel(*index));
        }
    }

    /// Orders that the gateway or the venue refuses: off the tick, outside the band, or post-only and crossing.
    pub fn flood_refused_orders(&mut self, bot: usize) {
        let market = self.world.random.usize(..2);
        for kind in 0..45 {
            let mut draft = self.limit_order(bot, market, true, -30);
            let mid = self.world.price(market, 0);
            match kind % 3 {
                0 => draft.fields["price"] = json!(mid + Decimal::new(1, 5)),
                1 => draft.fields["price"] = json!(mid * Decimal::TWO),
                _ => {}
            }
            draft.order.post_only = true;
            draft.fields["post_only"] = true.into();
            self.submit(draft);
        }
    }
}
