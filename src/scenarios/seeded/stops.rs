//! The stops that the strategies write.

use std::collections::btree_map::Entry;

use ordergate_protocol::Decimal;
use serde_json::json;

use super::plan::STRATEGIES;
use super::record::Order;
use super::run::Run;
use super::trading::Draft;

impl Run {
    /// The nearest trigger that is still free, from `distance` ticks on.
    fn claim_trigger(&mut self, index: usize, (market, buy): (usize, bool), mut distance: i64) -> Decimal {
        loop {
            let trigger = self.price(market, buy, -distance);
            if let Entry::Vacant(free) = self.judge.record.by_trigger.entry(trigger) {
                free.insert(index);
                return trigger;
            }
            distance += 1;
        }
    }

    /// A stop: it buys on a rise, or sells on a fall.
    pub fn make_conditional(&mut self, draft: &mut Draft) {
        let Order { market, buy, .. } = draft.order;
        let distance = self.world.random.i64(5..60);
        let trigger = self.claim_trigger(self.judge.record.orders.len(), (market, buy), distance);
        match self.world.random.u8(..4) {
            0 if self.judge.plan.stops(|stops| stops.at_market) => self.make_market_order(draft),
            1 => draft.fields["price"] = json!(self.far_price(market, !buy)),
            _ => draft.fields["price"] = json!(self.price(market, buy, -distance - 10)),
        }
        draft.order.trigger = Some((trigger, trigger));
        draft.fields["trigger_price"] = json!(trigger);
        if self.judge.plan.stops(|stops| stops.name_their_direction) && self.judge.plan.is_derivative(market) {
            draft.fields["trigger_direction"] = if buy { "rise" } else { "fall" }.into();
            draft.fields["trigger_by"] = json!(self.world.random.choice(["last", "mark", "index"]));
        }
    }

    pub fn make_protective(&mut self, draft: &mut Draft) {
        self.make_conditional(draft);
        draft.order.protective = true;
        draft.fields["protective"] = true.into();
        draft.order.reduce_only = self.judge.plan.has_reduce_only(draft.order.market);
    }

    /// A take-profit, a stop-loss or both, near enough to trigger often.
    pub fn attach(&mut self, draft: &mut Draft) {
        let Order { market, buy, .. } = draft.order;
        let kinds = self.world.random.u8(..3);
        let distance = self.world.random.i64(15..80);
        if kinds != 0 {
            draft.fields["take_profit"] = json!(self.price(market, buy, -distance));
        }
        if kinds != 1 {
            draft.fields["stop_loss"] = json!(self.price(market, buy, distance));
        }
    }

    /// Half of the amends of a stop move its trigger, where the venue can do that.
    pub fn new_trigger(&mut self, index: usize) -> Option<Decimal> {
        let Order { market, buy, trigger, .. } = self.judge.record.orders[index];
        let (low, high) = trigger?;
        let moves = self.judge.plan.stops(|stops| stops.trigger_can_move) && self.world.random.bool();
        if !moves {
            return None;
        }
        let distance = self.world.random.i64(5..60);
        let trigger = self.claim_trigger(index, (market, buy), distance);
        self.judge.record.orders[index].trigger = Some((low.min(trigger), high.max(trigger)));
        Some(trigger)
    }

    /// A trailing stop needs a sole holder, which is rare, so a strategy often takes that chance.
    pub fn may_trail(&mut self, bot: usize) -> bool {
        let holds = |bot: usize| !self.world.bots[bot].position(self.world.markets[0]).is_zero();
        let is_sole_holder = (0..STRATEGIES).all(|other| holds(other) == (other == bot));
        let can_trail = self.judge.plan.stops(|stops| stops.can_trail) && self.judge.plan.is_derivative(0);
        can_trail && is_sole_holder && self.world.random.u8(..3) == 0
    }

    pub fn place_trailing(&mut self, bot: usize) {
        let position = self.world.bots[bot].position(self.world.markets[0]);
        let tick = self.world.price(0, 1) - self.world.price(0, 0);
        let ticks = self.world.random.i64(5..60);
        let mut distance = tick * Decimal::from(ticks);
        let record = &mut self.judge.record;
        while record.by_distance.contains_key(&distance) {
            distance += tick;
        }
        record.by_distance.insert(distance, record.orders.len());
        let buy = position < Decimal::ZERO;
        let protective = self.world.random.bool();
        let order =
            Order { bot, buy, is_market: true, is_trailing: true, reduce_only: true, protective, ..Order::default() };
        let fields = json!({"type": "market", "trailing_distance": distance, "protective": protective});
        self.submit(Draft { order, qty: position.abs(), fields });
    }
}
