//! CPU and memory under saturation.

use std::time::{Duration, Instant};

use ordergate::sim::Simulator;

use crate::mirror::Mirror;
use crate::rig::*;

/// Orders in flight, over all strategies.
const WINDOW: usize = 320;

struct Load {
    gateway: Server,
    strategies: Vec<Line>,
    markets: Vec<String>,
    last_id: u64,
}

impl Load {
    /// `single` sends one order a frame, `random-ids` names its orders at random, and `plain` is the plain build.
    fn new(mirror: &Mirror, name: &str, strategies: usize, markets: usize, resting: u64) -> Load {
        let batches = if name == "single" { ", futures_create_batch = 1, futures_cancel_batch = 1" } else { "" };
        let start = if name == "plain" { Server::plain_gateway } else { Server::gateway };
        let gateway = start(&mirrored(mirror, "main", name, markets, &format!("{NO_LIMITS}{batches}")));
        let mut strategies: Vec<_> = (0..strategies).map(|index| gateway.strategy(&format!("s{index}"))).collect();
        strategies.iter_mut().for_each(|line| line.random_ids = name == "random-ids");
        strategies[0].rest("linear:M0USDT", 0..resting);
        Load {
            gateway,
            strategies,
            markets: (0..markets).map(|index| format!("linear:M{index}USDT")).collect(),
            last_id: resting,
        }
    }

    /// Places and cancels this many orders. Returns the CPU microseconds for each message, and the messages a second.
    fn run(&mut self, orders: u64) -> (f64, f64) {
        let (count, before, start) = (self.strategies.len(), self.gateway.process.cpu_seconds(), Instant::now());
        let ids = self.last_id..self.last_id + orders / count as u64;
        self.last_id = ids.end;
        std::thread::scope(|scope| {
            self.strategies
                .iter_mut()
                .for_each(|line| drop(scope.spawn(|| line.churn(&self.markets, ids.clone(), WINDOW / count, ""))))
        });
        let taken = start.elapsed().as_secs_f64();
        // The journal's thread is part of the cost, and runs up to a quarter of a second behind.
        std::thread::sleep(Duration::from_millis(500));
        ((self.gateway.process.cpu_seconds() - before) * 1e6 / (orders * 2) as f64, (orders * 2) as f64 / taken)
    }
}

pub fn throughput() {
    let (mirror, sim) = (Mirror::start(), Simulator::start("bybit", &[]).unwrap());
    let names = ["ordergate", "single", "random-ids"].into_iter().chain(other_binary().map(|_| "plain"));
    let mut loads: Vec<_> = names.map(|name| (name, Load::new(&mirror, name, 4, 4, 0), Vec::new())).collect();
    let mut peers: Vec<_> = Peer::names()
        .into_iter()
        .map(|name| (Peer::start(name, sim.address(), &mirror.url(name), false), Vec::new()))
        .collect();
    let mut rates = Vec::new();
    for _ in 0..9 {
        peers.iter_mut().for_each(|(peer, costs)| costs.push(peer.cost(3200)));
        for (name, load, costs) in &mut loads {
            let (cost, rate) = load.run(60_000);
            costs.push(cost);
            rates.extend((*name == "ordergate").then_some(rate));
        }
    }
    let own = percentile(&loads[0].2, 50.0);
    let all =
        loads.iter().map(|(name, _, costs)| (*name, costs)).chain(peers.iter().map(|(peer, costs)| (peer.name, costs)));
    for (name, costs) in all {
        let [least, cost, most] = [0.0, 50.0, 100.0].map(|percent| percentile(costs, percent));
        println!(
            "{name:10} {cost:6.1} us of CPU a message ({least:.1} to {most:.1}): {:.0} a CPU second; ordergate does {:.1}x that",
            1e6 / cost,
            cost / own
        );
    }
    println!("ordergate carries {:.0} a second of the clock", percentile(&rates, 50.0));
}

pub fn scale() {
    let mirror = Mirror::start();
    let mut loads = [
        ("base", 4, 4, 1000),
        ("strategies", 40, 4, 1000),
        ("markets", 4, 40, 1000),
        ("open-orders", 4, 4, 10_000),
        ("journal", 4, 4, 1000),
    ]
    .map(|(name, strategies, markets, resting)| {
        (name, Load::new(&mirror, name, strategies, markets, resting), Vec::new())
    });
    // The others have about 60,000 orders in their journals, on average over the rounds.
    loads[4].1.run(600_000);
    for _ in 0..5 {
        loads.iter_mut().for_each(|(_, load, costs)| costs.push(load.run(24_000).0));
    }
    let base = percentile(&loads[0].2, 50.0);
    for (name, load, costs) in &mut loads {
        let size = std::fs::metadata(load.gateway.path("state/journal.sqlite")).unwrap().len() >> 20;
        let starts = if matches!(*name, "base" | "journal") {
            (0..5).map(|_| load.gateway.restart()).collect()
        } else {
            Vec::new()
        };
        let start = if starts.is_empty() {
            String::new()
        } else {
            format!(", a journal of {size} MB starts in {:.0} ms", percentile(&starts, 50.0))
        };
        println!(
            "{name:12} {:5.1} us a message ({:.2}x){start}",
            percentile(costs, 50.0),
            percentile(costs, 50.0) / base
        );
    }
}

pub fn memory() {
    let mirror = Mirror::start();
    let mut load = Load::new(&mirror, "gateway", 10, 4, 1000);
    println!("10 strategies, 1,000 open orders: (MB, descriptors) {:?}", load.gateway.process.footprint());
    let steps: Vec<_> = (0..5).map(|_| (load.run(200_000), load.gateway.process.footprint()).1).collect();
    println!("after each 200,000 orders at full speed: {steps:?}");
    drop(load);

    // Redials back off, so it takes many accounts to make many in little time.
    let mirror = Mirror::start();
    let gateway = Server::gateway(
        &(0..40)
            .map(|index| {
                mirrored(&mirror, &format!("a{index}"), &format!("a{index}"), 1, NO_LIMITS)
                    .split("risk =")
                    .next()
                    .unwrap()
                    .to_owned()
            })
            .collect::<String>(),
    );
    let mut reconnects = 0;
    for _ in 0..7 {
        reconnects += mirror.cut_all();
        wait_for(|| {
            (0..40)
                .all(|index| ["trade", "private"].iter().all(|path| mirror.has(&format!("/a{index}/v5/{path}"))))
                .then_some(())
        });
        gateway.await_ready();
        println!("40 accounts, after {reconnects} reconnects: {:?}", gateway.process.footprint());
    }
}
