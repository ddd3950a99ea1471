//! What strategies and operators do in many scenarios.

use ordergate_base::time::secs;
use ordergate_protocol::{Decimal, MarketInfo, OrderState};
use serde_json::{Value, json};

use super::World;
use crate::scenarios::bot::{Bot, Greed};

impl World {
    /// The venue's mid price in one of the two markets, moved by some ticks.
    pub fn price(&mut self, market: usize, ticks: i64) -> Decimal {
        let name = self.markets[market];
        let floor = &self.backend().floor;
        let market = &floor.markets[floor.market(name).unwrap()];
        (market.mid + market.tick * Decimal::from(ticks)).normalize()
    }

    /// A buy that is too far from the market to fill.
    pub fn order(&mut self, market: usize, id: &str) -> Value {
        let price = self.price(market, -200);
        json!({"op": "place", "account": "main", "market": self.markets[market], "client_order_id": id, "side": "buy", "price": price, "qty": "1"})
    }

    pub fn place(&mut self, bot: usize, id: &str, changes: Value) -> Value {
        let mut place = self.order(0, id);
        place.as_object_mut().unwrap().extend(changes.as_object().cloned().unwrap_or_default());
        self.ask(bot, place)
    }

    /// Places an order, and runs until it is open.
    #[track_caller]
    pub fn rest(&mut self, bot: usize, market: usize, id: &str) {
        let mut place = self.order(market, id);
        place["ttl_ms"] = 60_000.into();
        let reply = self.ask(bot, place);
        assert_eq!(reply["ok"], true, "{reply}");
        self.await_order(bot, id, OrderState::Open, secs(60));
    }

    pub fn cancel(&mut self, bot: usize, id: &str) -> Value {
        self.ask(bot, json!({"op": "cancel", "account": "main", "client_order_id": id}))
    }

    pub fn amend(&mut self, bot: usize, id: &str, mut changes: Value) -> Value {
        (changes["op"], changes["account"], changes["client_order_id"]) = ("amend".into(), "main".into(), id.into());
        self.ask(bot, changes)
    }

    /// With `ioc` its orders end by themselves, so that it only ever places.
    pub fn make_greedy(&mut self, bot: usize, market: usize, depth: usize, ioc: bool) {
        let mut order = self.order(market, "");
        (order["ttl_ms"], order["account"]) = (3_600_000.into(), self.bots[bot].account.clone().into());
        if ioc {
            order["time_in_force"] = "ioc".into();
        }
        self.bots[bot].greed = Some(Greed { order, depth, placed: 0 });
        self.bots[bot].top_up();
    }

    /// Trades at once in the first market, and runs until the order is filled.
    #[track_caller]
    pub fn take(&mut self, bot: usize, side: &str, qty: &str) {
        let id = format!("take{}", self.last_id);
        let price = self.price(0, if side == "buy" { 20 } else { -20 });
        let reply = self.place(bot, &id, json!({"side": side, "price": price, "qty": qty, "ttl_ms": 60_000}));
        assert_eq!(reply["ok"], true, "{reply}");
        self.await_order(bot, &id, OrderState::Filled, secs(60));
    }

    /// A new connection of root's, without a strategy.
    pub fn admin(&mut self) -> usize {
        self.observer(0)
    }

    pub fn observer(&mut self, uid: u32) -> usize {
        self.bots.push(Bot::default());
        let bot = self.bots.len() - 1;
        self.connect(bot, uid);
        self.ask(bot, json!({"op": "hello"}));
        bot
    }

    /// Kills the gateway, starts another, and brings the first strategy back.
    pub fn restart(&mut self) {
        self.crash();
        self.start();
        self.rejoin(0);
        self.run(secs(3));
    }

    /// While the disk is full, the journal takes no record, and has no room kept for that.
    pub fn set_disk_full(&mut self, is_full: bool) {
        let store = match &mut self.gateway {
            Some(gateway) => gateway.store(),
            None => self.store.as_mut().unwrap(),
        };
        store.as_ref().unwrap().sql(&format!("PRAGMA query_only = {is_full}"));
    }

    /// The venue's number for one of the two markets.
    pub fn market_number(&mut self, market: usize) -> usize {
        let name = self.markets[market];
        self.backend().floor.market(name).unwrap()
    }

    /// The first market's price jumps by some ticks, and the gateway has a second to hear what follows.
    pub fn move_price(&mut self, ticks: i64) {
        let number = self.market_number(0);
        let price = self.price(0, ticks);
        self.venue.move_price(self.venue_now(), number, price);
        self.run(secs(1));
    }

    /// The venue's own count of the position in the first market.
    pub fn venue_position(&mut self) -> Decimal {
        let number = self.market_number(0);
        self.backend().floor.position(0, number)
    }

    /// The row that `markets` gives for the first market.
    pub fn market_info(&mut self) -> MarketInfo {
        let reply = self.ask(0, json!({"op": "markets", "account": "main", "market": self.markets[0]}));
        serde_json::from_value(reply["markets"][0].clone()).unwrap()
    }

    pub fn set_market_closed(&mut self, market: usize, closed: bool) {
        let number = self.market_number(market);
        self.venue.set_market_closed(self.venue_now(), number, closed);
    }

    /// Somebody else places a buy in the first market, this many ticks from the mid price.
    pub fn place_foreign(&mut self, ticks: i64, qty: u32) -> u64 {
        let number = self.market_number(0);
        let price = self.price(0, ticks);
        self.venue.place_foreign(self.venue_now(), number, true, price, qty.into())
    }

    /// What the gateway holds for a strategy, over all markets.
    pub fn position_of(&mut self, strategy: &str) -> Decimal {
        let positions = self.gateway().engine.status().positions;
        positions.iter().filter(|position| position.strategy == strategy).map(|position| position.qty).sum()
    }

    /// From now on the venue's frames and bodies that contain `mark` are changed as JSON.
    pub fn rewrite(&mut self, mark: &'static str, mut change: impl FnMut(&mut Value) + 'static) {
        self.net.tamper = Some(Box::new(move |text| match serde_json::from_str(text) {
            Ok(mut message) if text.contains(mark) => {
                change(&mut message);
                vec![message.to_string()]
            }
            _ => vec![text.into()],
        }));
    }

    /// The venue sends this on the socket of the next message that contains `mark`, after that message.
    pub fn inject(&mut self, mark: &'static str, frame: String) {
        let mut frame = Some(frame);
        self.net.tamper = Some(Box::new(move |text| {
            [text.to_owned()].into_iter().chain(frame.take_if(|_| text.contains(mark))).collect()
        }));
    }

    /// How many of the frames and calls in `net.sent` contain the text.
    pub fn count_sent(&self, text: &str) -> usize {
        self.net.sent.iter().flatten().filter(|(_, sent)| sent.contains(text)).count()
    }
}

/// The error's message, or `ok`.
pub fn verdict(reply: Value) -> String {
    reply["error"]["message"].as_str().unwrap_or("ok").to_owned()
}
