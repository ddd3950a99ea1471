//! How a seed may end: with a crash in the midst of trading that loses the latest records, or the whole journal. No
//! strategy comes back, since each would hear of things twice.

use ordergate_base::time::{ms, secs};
use ordergate_journal::Store;
use ordergate_protocol::{Decimal, OrderState, Status};
use ordergate_sim::floor::State;
use serde_json::json;

use super::plan::{Profile, STRATEGIES};
use super::run::{Run, ask_as_admin};
use crate::scenarios::bot::Bot;

/// A stop cannot be trimmed to much less than this.
const DUST: Decimal = Decimal::from_parts(5, 0, 0, false, 2);

impl Run {
    pub fn lose_records(&mut self) {
        let ending = self.world.random.u8(..4);
        if ending > 1 {
            return;
        }
        self.trade_for_turns(40);
        // What follows concerns every strategy and market.
        self.judge.plan.profile = Profile::Wide;
        self.wait(secs(3));
        if ending == 0 { self.crash_on_a_full_disk() } else { self.lose_the_journal() }
    }

    fn trade_for_turns(&mut self, turns: usize) {
        for _ in 0..turns {
            let bot = self.world.random.usize(..STRATEGIES);
            let pause = ms(self.world.random.u64(..400));
            self.trade_if_connected(bot);
            self.wait(pause);
        }
    }

    fn crash_now(&mut self) {
        self.wait(ms(0));
        self.world.crash();
        self.judge.conditions.trouble = self.world.now;
        self.wait(secs(2));
    }

    fn status(&mut self) -> Status {
        self.world.gateway().engine.status()
    }

    /// Each exit that left without a record is booked once, to its owner.
    fn crash_on_a_full_disk(&mut self) {
        let began = self.world.now;
        self.fill_disk();
        self.trade_for_turns(10);
        for bot in 0..STRATEGIES {
            let market = self.world.random.usize(..2);
            self.close(bot, market);
        }
        let pause = ms(self.world.random.u64(..1000));
        self.wait(pause);
        self.crash_now();
        self.world.set_disk_full(false);
        // The second start must not book them again.
        for _ in 0..2 {
            self.world.start();
            self.wait(secs(60));
            self.crash_now();
        }
        self.world.start();
        self.wait(secs(60));
        let status = self.status();
        if let Some(doubt) = &status.journal_doubt {
            self.judge.checks.fail("records.unrecorded", doubt);
        }
        for (market, name) in self.judge.plan.markets.into_iter().enumerate() {
            let rows = || status.positions.iter().filter(|row| row.market == name);
            // Only a `position` event would say who has closed what nobody owns, or what a trailing stop has taken.
            let record = &self.judge.record.markets[market];
            let has_unowned = [record.foreign_fills, record.forced_fills].iter().any(|fills| !fills.is_empty());
            if has_unowned || record.last_forced >= began {
                continue;
            }
            for bot in 0..STRATEGIES {
                let booked: Decimal = rows().filter(|row| row.strategy == format!("s{bot}")).map(|row| row.qty).sum();
                let real = self.judge.real_position(bot, market);
                self.judge.checks.count("records.unrecorded");
                if booked != real {
                    let message = format!("s{bot} holds {real} in {name}, and is booked with {booked}");
                    self.judge.checks.fail("records.unrecorded", message);
                }
            }
        }
    }

    /// The loss is said, quotes go, stops stay, entries wait, and the position can be closed.
    fn lose_the_journal(&mut self) {
        self.trade_for_turns(3);
        self.crash_now();
        let is_damaged = self.world.random.bool();
        self.world.store = Some(if is_damaged { Err("file is not a database".into()) } else { Ok(Store::in_memory()) });
        let before = self.guarded();
        // The judge's record follows the strategies' events, which end here.
        self.world.start();
        self.world.run(secs(120));
        self.judge.checks.count("records.lost");
        let mut faults = Vec::new();
        if self.status().journal_doubt.is_none() {
            faults.push("the loss is not noticed".to_owned());
        }
        for (index, (before, after)) in before.into_iter().zip(self.guarded()).enumerate() {
            if after + DUST < before {
                faults.push(format!("stops guarded {before} in market {}, and now only {after}", index / 2));
            }
        }
        let foreign = &self.judge.record.foreign;
        let floor = &self.world.venue.backend().floor;
        let quotes = floor.open().filter(|order| order.state != State::Untriggered && !foreign.contains(&order.id));
        faults.extend(quotes.map(|quote| format!("the quote {} is left", quote.id)));
        faults.extend(self.try_entry_and_close().err());
        if !faults.is_empty() {
            let status = ask_as_admin(&mut self.world, json!({"op": "status"}));
            self.judge.checks.fail("records.lost", format!("{}\n{status}", faults.join("; ")));
        }
    }

    /// By market and side: how much the stops at the venue would close. Nothing bounds that in a spot market.
    fn guarded(&mut self) -> [Decimal; 4] {
        let floor = &self.world.venue.backend().floor;
        [(0, false), (0, true), (1, false), (1, true)].map(|(market, buy)| {
            let number = self.judge.record.markets[market].number;
            let stops = floor.open().filter(|order| order.state == State::Untriggered && order.owner == 0);
            let sum: Decimal =
                stops.filter(|order| (order.market, order.buy) == (number, buy)).map(|stop| stop.left()).sum();
            let legs = (0..=2).map(|leg| floor.holding(0, number, leg).qty);
            let held = legs.map(|qty| if buy { -qty } else { qty }).fold(Decimal::ZERO, Decimal::max);
            if self.judge.plan.is_derivative(market) { sum.min(held) } else { sum }
        })
    }

    fn try_entry_and_close(&mut self) -> Result<(), String> {
        let world = &mut self.world;
        world.bots.push(Bot { name: "s0".into(), account: "main".into(), ..Bot::default() });
        let bot = world.bots.len() - 1;
        world.connect(bot, 1000);
        world.ask(bot, json!({"op": "hello", "strategy": "s0"}));
        if world.place(bot, "entry", json!({}))["ok"] == true {
            return Err("an entry is accepted".into());
        }
        let leg = self.judge.plan.leg(0, 0);
        let number = world.market_number(0);
        let held = world.backend().floor.holding(0, number, leg).qty;
        if held.abs() < Decimal::ONE || !self.judge.plan.is_derivative(0) || self.judge.conditions.is_limit_lowered {
            return Ok(());
        }
        let (side, ticks) = if held > Decimal::ZERO { ("sell", -20) } else { ("buy", 20) };
        let mut close = json!({"side": side, "price": world.price(0, ticks), "qty": "1", "time_in_force": "ioc"});
        if leg > 0 {
            close["position_index"] = leg.into();
        }
        let reply = world.place(bot, "close", close);
        world.run(secs(2));
        let is_filled = world.bots[bot].state("close") == Some(OrderState::Filled);
        if is_filled { Ok(()) } else { Err(format!("a close of {held} gets {reply}: {:?}", world.bots[bot].orders)) }
    }
}
