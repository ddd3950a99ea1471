//! Random trading under random faults, judged afterwards from the venue's side.
//!
//! `SEEDS=10000` runs that many seeds; `SEED=n` replays one, and prints its traffic.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use super::network::Faults;
use super::world::{VENUES, World};
use crate::base::time::{ms, secs};
use crate::protocol::{AccountState, Decimal, OrderState};
use crate::venue::testing::{mutate, rounds};

const STRATEGIES: usize = 3;

struct Run {
    world: World,
    /// Each order has a size of its own, by which the venue's records name it.
    sizes: BTreeMap<Decimal, (usize, String)>,
    /// The places that were answered with `ok`.
    promised: Vec<(usize, String)>,
}

impl Run {
    fn new(seed: u64) -> Run {
        let mut random = fastrand::Rng::with_seed(seed);
        let venue = VENUES[seed as usize % VENUES.len()].0;
        let mut pick = |options: &[&'static str]| options[random.usize(..options.len())];
        let mut sim = format!("{venue} --seed {seed} --ban 40s --quirks {}", pick(&["0", "5", "25"]));
        if venue == "rails" {
            sim += &format!(
                " --tier {} --model {} --outside {}",
                pick(&["retail", "market_maker"]),
                pick(&["page", "sdk"]),
                pick(&["0", "0", "10"])
            );
        }
        let mut world = World::new(&sim, &format!("on_ban = '{}'", pick(&["cancel_all", "hold"])));
        world.await_state(AccountState::Ready, secs(120));
        for bot in 0..STRATEGIES {
            world.join(&format!("s{bot}"));
            world.bots[bot].keep_orders = random.bool();
        }
        let mut rate = |most| if random.bool() { random.u32(..most) } else { 0 };
        world.net.faults = Faults {
            jitter_ms: rate(150).into(),
            drop: rate(30),
            repeat: rate(100),
            reorder: rate(100),
            ..Faults::default()
        };
        Run { world, sizes: BTreeMap::new(), promised: Vec::new() }
    }

    fn trade(&mut self, bot: usize) {
        let world = &mut self.world;
        let live = &world.bots[bot].live;
        let target = live.iter().nth(world.random.usize(..live.len().max(1))).cloned();
        match (world.random.u8(..20), target) {
            (0..=4, Some(id)) => drop(world.cancel(bot, &id)),
            (5..=8, Some(id)) => {
                let order = &world.bots[bot].orders[&id];
                let (market, sign) = (
                    usize::from(order.market != world.markets[0]),
                    if order.side == crate::protocol::Side::Buy { -1 } else { 1 },
                );
                let ticks = world.random.i64(-6..30) * sign;
                let price = world.price(market, ticks);
                world.amend(bot, &id, json!({"price": price}));
            }
            (9, _) if world.random.bool() => drop(world.ask(bot, json!({"op": "cancel_all", "account": "main"}))),
            _ => self.place(bot),
        }
    }

    fn place(&mut self, bot: usize) {
        let world = &mut self.world;
        let (id, size) = (format!("o{}", self.sizes.len()), Decimal::ONE + Decimal::new(self.sizes.len() as i64, 1));
        let (market, buy, ticks) = (world.random.usize(..2), world.random.bool(), world.random.i64(-8..40));
        let mut changes = json!({
            "market": world.markets[market], "side": if buy { "buy" } else { "sell" }, "qty": size,
            "price": world.price(market, if buy { -ticks } else { ticks }), "ttl_ms": world.random.u64(1..3000),
        });
        match world.random.u8(..8) {
            0 => changes["time_in_force"] = "ioc".into(),
            1 | 2 => changes["post_only"] = true.into(),
            _ => {}
        }
        self.sizes.insert(size, (bot, id.clone()));
        // Some strategies repeat a place.
        for _ in 0..1 + u8::from(world.random.u8(..10) == 0) {
            if world.place(bot, &id, changes.clone())["ok"] == true {
                self.promised.push((bot, id.clone()));
            }
        }
    }

    fn disturb(&mut self) {
        let world = &mut self.world;
        let (bot, sockets) = (world.random.usize(..STRATEGIES), world.net.sockets());
        let socket = world.random.choice(sockets);
        match (world.random.u8(..12), socket) {
            (0, Some(socket)) => world.net.cut(world.now, world.venue_now(), &mut *world.venue, socket),
            (1, Some(socket)) => world.net.half_open(socket),
            (2, _) => world.cut_sockets(),
            (3 | 4, _) => {
                world.crash();
                let down = ms(world.random.u64(..8000));
                world.run(down);
                world.start();
            }
            (5 | 6, _) => world.leave(bot),
            (7, _) if world.stat("bans") == 0 && world.random.bool() => world.ban(),
            (8, _) => world.venue.restart(world.venue_now()),
            (9, _) => world.net.faults.no_sockets = true,
            (10, _) => world.net.faults.unreachable = true,
            // The venue's clock steps. Backwards would make its own windows longer than it says they are.
            _ => world.skew_ms += world.random.i64(0..3000),
        }
    }

    fn play(&mut self) {
        let calm = self.world.random.u32(10..120);
        for _ in 0..250 {
            let world = &mut self.world;
            let (bot, pause) = (world.random.usize(..STRATEGIES), [0, 2, 40, 900][world.random.usize(..4)]);
            let pause = ms(world.random.u64(0..=pause) * 2);
            world.run(pause);
            if world.random.u8(..20) == 0 {
                (world.net.faults.no_sockets, world.net.faults.unreachable) = (false, false);
            }
            if world.random.u32(..calm) == 0 {
                self.disturb();
            } else if world.bots[bot].client.is_some() {
                self.trade(bot);
            } else if world.random.u8(..4) == 0 {
                assert_eq!(world.rejoin(bot)["ok"], true);
            }
        }
    }

    /// The faults stop, and every strategy cancels everything.
    fn calm_down(&mut self) {
        let world = &mut self.world;
        (world.net.faults, world.backend().quirks) = (Faults::default(), 0);
        for bot in 0..STRATEGIES {
            if world.bots[bot].client.is_none() {
                assert_eq!(world.rejoin(bot)["ok"], true);
            }
            world.ask(bot, json!({"op": "cancel_all", "account": "main"}));
        }
        world.until(secs(900), |world| world.bots.iter().all(|bot| bot.live.is_empty()));
        world.await_state(AccountState::Ready, secs(900));
    }

    /// By strategy and client order id: how much the venue has filled.
    fn venue_fills(&mut self) -> BTreeMap<(usize, String), Decimal> {
        let (mut firsts, mut filled) = (BTreeSet::new(), BTreeMap::new());
        let orders = &self.world.venue.backend().floor.orders;
        for order in orders.values() {
            let replaced = |order: &&crate::sim::floor::Order| order.extra["replaces"].as_u64().map(|id| &orders[&id]);
            let first = std::iter::successors(Some(order), replaced).last().unwrap();
            let owner = self.sizes.get(&first.size).expect("the venue has an order that nobody placed");
            assert!(first.id != order.id || firsts.insert(owner), "{owner:?} was placed twice");
            *filled.entry(owner.clone()).or_default() += order.filled;
        }
        filled
    }

    fn judge(&mut self) {
        let filled = self.venue_fills();
        let told =
            |world: &World, (bot, id): &(usize, String)| world.bots[*bot].fills.get(id).copied().unwrap_or_default();
        self.world.within(secs(300), |world| filled.iter().all(|(order, qty)| told(world, order) == *qty));
        let world = &mut self.world;
        for (key @ (bot, id), qty) in &filled {
            let order = world.bots[*bot].orders.get(id).unwrap_or_else(|| panic!("{key:?} has no owner"));
            assert_eq!(told(world, key), *qty, "the fills of {order:?}");
            assert!(
                order.state != OrderState::Expired && (order.state != OrderState::Filled || *qty >= order.qty),
                "{order:?}, but {qty} filled"
            );
        }
        for (bot, id) in &self.promised {
            assert!(world.bots[*bot].state(id).is_some_and(OrderState::is_final), "{id} had no final event");
        }
        assert_eq!(world.stat("open"), 0, "orders are left open");
        assert!(world.status().caps.values().all(|cap| cap.open == 0));
        // A crash or a lost response can hide the one probe that told of a ban, and then another is needed.
        let (stats, probes): (Value, _) =
            (world.backend().stats(), world.stat("dials_in_ban") + world.stat("calls_in_ban"));
        assert!(world.stat("violations") == probes && probes <= 3 && world.stat("duplicates") == 0, "{stats}");
    }
}

fn play(seed: u64, verbose: bool) -> u64 {
    let mut run = Run::new(seed);
    run.world.net.verbose = verbose;
    run.play();
    run.calm_down();
    run.judge();
    run.world.stat("accepted")
}

#[test]
fn no_order_is_lost_or_doubled() {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
    if let Some(seed) = number("SEED") {
        return println!("{} orders reached the venue", play(seed, true));
    }
    let (seeds, threads) = (number("SEEDS").unwrap_or(300), std::thread::available_parallelism().unwrap().get());
    let results: Vec<_> = std::thread::scope(|scope| {
        let share = |first| {
            move || {
                (first as u64..seeds)
                    .step_by(threads)
                    .map(|seed| (seed, std::panic::catch_unwind(|| play(seed, false)).ok()))
                    .collect::<Vec<_>>()
            }
        };
        (0..threads)
            .map(|first| scope.spawn(share(first)))
            .collect::<Vec<_>>()
            .into_iter()
            .flat_map(|thread| thread.join().unwrap())
            .collect()
    });
    let failed: Vec<_> = results.iter().filter(|(_, orders)| orders.is_none()).map(|(seed, _)| *seed).collect();
    assert!(failed.is_empty(), "replay with SEED=n: {failed:?}");
    let orders: u64 = results.iter().filter_map(|(_, orders)| *orders).sum();
    println!("{seeds} seeds, {orders} orders reached the venues");
    assert!(orders > seeds * 20);
}

#[test]
fn a_seed_replays_exactly() {
    let story = || {
        let mut run = Run::new(7);
        run.play();
        (run.world.bots[0].events.clone(), run.world.backend().stats())
    };
    assert!(story() == story());
}

/// The venue's frames and bodies are garbled while strategies trade. Nothing may panic, spin or tell a strategy of
/// anything twice.
#[test]
fn garbled_venue_messages_are_survived() {
    for seed in 0..rounds(30) as u64 {
        println!("seed {seed}");
        let mut run = Run::new(seed);
        for channel in ["book", "trades"] {
            run.world.ask(
                0,
                json!({"op": "subscribe", "account": "main", "market": run.world.markets[0], "channel": channel}),
            );
        }
        let mut random = fastrand::Rng::with_seed(seed);
        let garble = move |text: &str| {
            vec![if random.u8(..4) == 0 {
                String::from_utf8_lossy(&mutate(&mut random, text)).into()
            } else {
                text.into()
            }]
        };
        run.world.net.tamper = Some(Box::new(garble));
        run.play();
        let world = &mut run.world;
        (world.net.tamper, world.net.faults) = (None, Faults::default());
        assert_eq!(world.stat("duplicates"), 0);
        let bot = world.join("after");
        assert_eq!(world.ask(bot, json!({"op": "orders"}))["orders"], json!([]));
    }
}
