//! What goes wrong during the play.

use ordergate_base::time::{Time, ms};
use ordergate_protocol::Decimal;
use ordergate_sim::faults::Forced;
use serde_json::json;

use super::plan::{OFFENDER, Profile, STRATEGIES};
use super::run::{Run, ask_as_admin};

impl Run {
    pub fn disturb(&mut self) {
        if self.judge.plan.profile == Profile::Narrow {
            self.narrow_fault(OFFENDER, self.judge.plan.faulty_market);
            return;
        }
        let random = &mut self.world.random;
        let bot = random.usize(..STRATEGIES);
        let market = random.usize(..2);
        if random.bool() {
            self.narrow_fault(bot, market);
        } else {
            self.wide_fault();
        }
    }

    pub fn end_some_faults(&mut self) {
        let faults = &mut self.world.net.faults;
        if self.world.random.u8(..20) == 0 && (faults.no_sockets || faults.unreachable) {
            faults.no_sockets = false;
            faults.unreachable = false;
            self.judge.conditions.trouble = self.world.now;
        }
        if self.world.random.u8(..12) == 0 {
            self.resume();
        }
        if self.disk_freed_at.is_some_and(|at| self.world.now >= at) {
            self.free_disk();
        }
        for market in 0..2 {
            if self.world.now >= self.reopen_at[market] {
                self.reopen_market(market);
            }
        }
    }

    /// Something that should cost no order but those of `bot`, or in `market`.
    fn narrow_fault(&mut self, bot: usize, market: usize) {
        match self.world.random.u8(..16) {
            0 => self.close_market(market),
            1 => self.refuse_reads(),
            2 => self.leave(bot),
            3 => self.halt(Some(bot)),
            4 => self.reload(),
            5 | 6 => self.force_fill(),
            7 | 8 | 14 | 15 if self.judge.plan.is_exclusive => {}
            7 | 8 => self.place_foreign(),
            14 | 15 => self.close_by_hand(),
            9 | 10 => self.end_foreign(),
            _ => self.misbehave(bot),
        }
    }

    fn wide_fault(&mut self) {
        let sockets = self.world.net.sockets();
        let fault = self.world.random.u8(..19);
        let socket = self.world.random.choice(sockets);
        self.narrate(format_args!("wide fault {fault}, socket {socket:?}"));
        // A crash that loses records is one of the endings.
        if (7..=9).contains(&fault) {
            self.free_disk();
        }
        let world = &mut self.world;
        // These leave a way open, which the checks hold the gateway to.
        match fault {
            0 => return self.halt(None),
            1 if world.stat("bans") == 0 => return world.ban(),
            2 => return self.lower_limit(),
            3 => return self.lower_cap(),
            17 | 18 => return self.fill_disk(),
            _ => (self.judge.conditions.trouble, self.judge.conditions.knowledge_lost) = (world.now, world.now),
        }
        match (fault, socket) {
            (4, Some(socket)) => world.net.cut(world.now, world.venue_now(), &mut *world.venue, socket),
            (5, Some(socket)) => world.net.half_open(socket),
            (6, _) => world.cut_sockets(),
            (7 | 8, _) => self.crash(),
            (9, _) => {
                self.commit_requests();
                self.crash();
            }
            (10, _) => self.stall(),
            (11, _) => {
                self.commit_requests();
                self.stall();
            }
            (12, _) => world.venue.restart(world.venue_now()),
            (13, _) => world.net.faults.no_sockets = true,
            (14, _) => world.net.faults.unreachable = true,
            // The venue's clock steps. Backwards would make its own windows longer than it says they are.
            _ => world.skew_ms += world.random.i64(0..3000),
        }
    }

    pub fn fill_disk(&mut self) {
        self.narrate(format_args!("the disk is full"));
        self.disk_freed_at = Some(self.world.now + ms(self.world.random.u64(1000..30_000)));
        self.world.set_disk_full(true);
    }

    /// Waits until the gateway has tried the journal again.
    pub fn free_disk(&mut self) {
        if self.disk_freed_at.take().is_some() {
            self.narrate(format_args!("the disk has room"));
            self.world.set_disk_full(false);
            self.wait(ms(1001));
        }
    }

    pub fn trade_if_connected(&mut self, bot: usize) {
        if self.world.bots[bot].client.is_some() {
            self.trade(bot);
        }
    }

    /// Leaves the gateway between recording some requests and sending them.
    fn commit_requests(&mut self) {
        for bot in 0..STRATEGIES {
            self.trade_if_connected(bot);
        }
        self.world.commit();
    }

    fn crash(&mut self) {
        self.world.crash();
        let down = ms(self.world.random.u64(..8000));
        self.wait(down);
        self.world.start();
    }

    fn stall(&mut self) {
        self.world.stall();
        for _ in 0..4 {
            let bot = self.world.random.usize(..STRATEGIES);
            let pause = ms(self.world.random.u64(..2000));
            self.trade_if_connected(bot);
            self.wait(pause);
        }
        self.narrate(format_args!("the stall ends"));
        self.world.send_committed();
        // That was decided on what the gateway knew before the stall, and must be judged on the same.
        self.wait(ms(0));
        self.world.wake();
    }

    fn leave(&mut self, bot: usize) {
        self.narrate(format_args!("s{bot} leaves"));
        let state = &self.world.bots[bot];
        if state.client.is_some() && !state.keep_orders {
            self.judge.want_quotes_pulled(&self.world, bot);
        }
        self.world.leave(bot);
    }

    /// Halts one strategy, or all.
    fn halt(&mut self, only: Option<usize>) {
        self.narrate(format_args!("halt {only:?}"));
        let mut request = json!({"op": "halt"});
        if let Some(bot) = only {
            request["strategy"] = format!("s{bot}").into();
        }
        ask_as_admin(&mut self.world, request);
        for bot in (0..STRATEGIES).filter(|bot| only.is_none_or(|only| only == *bot)) {
            self.judge.record.halted[bot] = true;
            self.judge.want_quotes_pulled(&self.world, bot);
        }
    }

    pub fn resume(&mut self) {
        if self.judge.record.halted.contains(&true) {
            self.narrate(format_args!("resume"));
            self.judge.record.halted = [false; STRATEGIES];
            for halt in self.world.gateway().engine.status().halts {
                ask_as_admin(&mut self.world, json!({"op": "resume", "strategy": halt.strategy}));
            }
        }
    }

    fn reload(&mut self) {
        self.judge.plan.draw_policies(&mut self.world.random);
        self.narrate(format_args!("reload {:?}", self.judge.plan));
        self.judge.on_limits_changed();
        self.world.reload(&self.judge.plan.config());
    }

    fn misbehave(&mut self, bot: usize) {
        // A seed's cost grows with its orders.
        if self.world.bots[bot].client.is_none() || self.judge.record.orders.len() > 300 {
            return;
        }
        match self.world.random.u8(..4) {
            0 => self.flood_places(bot, false),
            1 => self.flood_refused_orders(bot),
            _ => {
                self.flood_places(bot, true);
                let pause = ms(self.world.random.u64(..10_000));
                self.wait(pause);
                self.flood_cancels(bot);
                // A neighbour wants out behind that backlog.
                self.cancel_all((bot + 1) % STRATEGIES);
            }
        }
    }

    pub fn close_market(&mut self, market: usize) {
        self.narrate(format_args!("{} closes", self.world.markets[market]));
        let world = &mut self.world;
        world.venue.set_market_closed(world.venue_now(), self.judge.record.markets[market].number, true);
        self.reopen_at[market] = world.now + ms(world.random.u64(2000..40_000));
    }

    pub fn reopen_market(&mut self, market: usize) {
        if std::mem::replace(&mut self.reopen_at[market], Time::NEVER) != Time::NEVER {
            self.narrate(format_args!("{} opens", self.world.markets[market]));
            let world = &mut self.world;
            world.venue.set_market_closed(world.venue_now(), self.judge.record.markets[market].number, false);
        }
    }

    fn refuse_reads(&mut self) {
        let span = self.world.random.u64(1000..20_000);
        self.narrate(format_args!("reads are refused for {span} ms"));
        let world = &mut self.world;
        let conditions = &mut self.judge.conditions;
        world.venue.refuse_reads(world.venue_now() + span);
        conditions.reads_refused = conditions.reads_refused.max(world.now + ms(span));
    }

    fn lower_limit(&mut self) {
        let limit = self.world.random.u64(5..10);
        if self.world.venue.lower_limit(limit) {
            self.judge.refusals.note_lowered_limit(self.judge.plan.venue);
            self.judge.conditions.is_limit_lowered = true;
        }
    }

    fn lower_cap(&mut self) {
        self.world.venue.set_cap(self.world.random.usize(4..16));
        self.judge.refusals.note_lowered_cap(self.judge.plan.venue);
        self.judge.conditions.is_limit_lowered = true;
    }

    /// One of the markets that trade, with its number at the venue.
    fn open_market(&mut self) -> Option<(usize, usize)> {
        let open: Vec<_> = (0..2).filter(|market| self.reopen_at[*market] == Time::NEVER).collect();
        self.world.random.choice(open).map(|market| (market, self.judge.record.markets[market].number))
    }

    fn force_fill(&mut self) {
        let Some((_, number)) = self.open_market() else { return };
        let now = self.world.venue_now();
        let world = &mut self.world;
        let held = world.backend().floor.position(0, number).abs();
        let qty = if world.random.bool() { held } else { (held / Decimal::from(3)).trunc_with_scale(2) };
        let cause = [Forced::Liquidation, Forced::Adl, Forced::Stop][world.random.usize(..3)];
        let trade = world.venue.force_fill(now, number, qty, cause);
        if trade.or_else(|| world.venue.force_fill(now, number, qty, Forced::Liquidation)).is_some() {
            self.narrate(format_args!("a forced fill of {qty}"));
        }
    }

    /// Somebody closes the account's position in the venue's app, or a part of it.
    fn close_by_hand(&mut self) {
        let Some((market, number)) = self.open_market() else { return };
        let leg = self.judge.plan.leg(self.world.random.usize(..STRATEGIES), market);
        let now = self.world.venue_now();
        let world = &mut self.world;
        let held = world.backend().floor.holding(0, number, leg).qty;
        let qty = if world.random.bool() { held.abs() } else { (held.abs() / Decimal::from(3)).trunc_with_scale(2) };
        if let Ok(order) = world.venue.trade_by_hand(now, number, held < Decimal::ZERO, qty, leg) {
            self.judge.record.by_hand.insert(order);
            self.narrate(format_args!("{qty} of {held} is closed by hand"));
        }
    }

    fn place_foreign(&mut self) {
        let Some((market, number)) = self.open_market() else { return };
        let world = &mut self.world;
        let buy = world.random.bool();
        let qty = Decimal::from(world.random.u8(1..6));
        let price = world.price(market, if buy { -150 } else { 150 });
        let order = world.venue.place_foreign(world.venue_now(), number, buy, price, qty);
        self.judge.record.foreign.insert(order);
        self.judge.refusals.note_foreign_order();
        self.narrate(format_args!("somebody else places order {order}"));
    }

    /// Somebody else's order is filled, wholly or in part, or they cancel it.
    fn end_foreign(&mut self) {
        let world = &mut self.world;
        let foreign = &mut self.judge.record.foreign;
        let Some(order) = world.random.choice(foreign.iter()).copied() else { return };
        let floor = &world.venue.backend().floor;
        if floor.markets[floor.orders[&order].market].closed {
            return;
        }
        if world.random.bool() {
            world.venue.fill_foreign(world.venue_now(), order, Decimal::from(3));
        } else {
            foreign.remove(&order);
            world.venue.cancel_foreign(world.venue_now(), order);
        }
    }
}
