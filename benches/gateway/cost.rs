//! CPU and memory under saturation.

use std::path::PathBuf;
use std::time::Instant;

use crate::mirror::Mirror;
use crate::peer::Peer;
use crate::rig::*;
use crate::strategy::Line;
use crate::venue::*;
use crate::venues::{bybit, rails};

/// Orders in flight, over all strategies.
const WINDOW: usize = 320;
const ROUNDS: u64 = 5;
const TURNS: u64 = 10;
/// In one turn: what a gateway places and cancels, and what a peer places.
const TURN_ORDERS: u64 = 2400;
const PEER_ORDERS: u64 = 640;

struct Shape {
    binary: PathBuf,
    strategies: usize,
    markets: usize,
    resting: u64,
    batches: bool,
    ascending_ids: bool,
}

impl Default for Shape {
    fn default() -> Shape {
        Shape { binary: binary(), strategies: 4, markets: 4, resting: 0, batches: false, ascending_ids: false }
    }
}

struct Load {
    name: String,
    gateway: Server,
    strategies: Vec<Line>,
    markets: Vec<String>,
    last_id: u64,
    /// The CPU microseconds for a message in each round, and the messages a second in each turn.
    costs: Vec<f64>,
    rates: Vec<f64>,
}

impl Load {
    fn new(mirror: &Mirror, name: &str, shape: Shape) -> Load {
        let limits = if shape.batches { Rates::Unlimited } else { Rates::Unbatched };
        let url_name = name.replace([' ', ','], "-");
        let gateway = Server::start(shape.binary, &mirrored(mirror, "main", &url_name, shape.markets, limits));
        let mut strategies: Vec<_> =
            (0..shape.strategies).map(|index| gateway.strategy(&format!("s{index}"))).collect();
        strategies.iter_mut().for_each(|line| line.ascending_ids = shape.ascending_ids);
        let markets = mirror.venue.markets(shape.markets);
        strategies[0].rest(&markets[0], 0..shape.resting);
        let name = name.to_owned();
        let last_id = shape.resting;
        Load { name, gateway, strategies, markets, last_id, costs: Vec::new(), rates: Vec::new() }
    }

    /// Places and cancels this many orders.
    fn run(&mut self, orders: u64) {
        let count = self.strategies.len();
        let start = Instant::now();
        let ids = self.last_id..self.last_id + orders / count as u64;
        self.last_id = ids.end;
        std::thread::scope(|scope| {
            for line in &mut self.strategies {
                scope.spawn(|| line.churn(&self.markets, ids.clone(), WINDOW / count, ""));
            }
        });
        self.rates.push((orders * 2) as f64 / start.elapsed().as_secs_f64());
    }
}

/// The host's speed changes from one second to the next, so all take short turns. Each gets a cost for each round.
fn measure(loads: &mut [Load], peers: &mut [(Peer, Vec<f64>)]) {
    let cpu_seconds = |loads: &[Load], peers: &[(Peer, _)]| -> Vec<f64> {
        let processes =
            loads.iter().map(|load| &load.gateway.process).chain(peers.iter().map(|(peer, _)| &peer.process));
        processes.map(Process::cpu_seconds).collect()
    };
    for _ in 0..ROUNDS {
        let before = cpu_seconds(loads, peers);
        for _ in 0..TURNS {
            loads.iter_mut().for_each(|load| load.run(TURN_ORDERS));
            peers.iter_mut().for_each(|(peer, _)| drop(peer.ask(&format!("burst {PEER_ORDERS}"))));
        }
        settle();
        let after = cpu_seconds(loads, peers);
        let of_loads = loads.iter_mut().map(|load| (&mut load.costs, 2 * TURN_ORDERS));
        let of_peers = peers.iter_mut().map(|(_, costs)| (costs, PEER_ORDERS));
        for (index, (costs, messages)) in of_loads.chain(of_peers).enumerate() {
            costs.push((after[index] - before[index]) * 1e6 / (TURNS * messages) as f64);
        }
    }
}

/// Against `base`, round by round, since the host's speed drifts.
fn report(name: &str, costs: &[f64], base: &[f64]) {
    let ratios: Vec<_> = costs.iter().zip(base).map(|(cost, base)| cost / base).collect();
    let [least, ratio, most] = [0.0, 50.0, 100.0].map(|percent| percentile(&ratios, percent));
    let cost = percentile(costs, 50.0);
    println!(
        "{name:32} {cost:6.1} us of CPU a message, {:6.0} a CPU second ({ratio:5.2}x; rounds {least:.2} to {most:.2})",
        1e6 / cost
    );
}

pub fn throughput() {
    let bybit = Mirror::start(&bybit::VENUE);
    let rails = Mirror::start(&rails::VENUE);
    let sim = bybit::VENUE.simulator(&[]);
    let mut loads = Vec::new();
    for mirror in [&bybit, &rails] {
        for (name, binary) in binaries() {
            let name = format!("{name}, {}", mirror.venue.name);
            loads.push(Load::new(mirror, &name, Shape { binary, ..Shape::default() }));
        }
    }
    loads.push(Load::new(&bybit, "ordergate, bybit in batches", Shape { batches: true, ..Shape::default() }));
    let start = |name| (Peer::start(name, sim.address(), &bybit.url(name), false), Vec::new());
    let mut peers: Vec<_> = Peer::names().into_iter().map(start).collect();
    measure(&mut loads, &mut peers);
    loads.iter().for_each(|load| report(&load.name, &load.costs, &loads[0].costs));
    peers.iter().for_each(|(peer, costs)| report(peer.name, costs, &loads[0].costs));
    println!("ordergate carries {:.0} a second of the clock", percentile(&loads[0].rates, 50.0));
}

/// UUIDs against ids that count upwards.
pub fn ids() {
    let mirror = Mirror::start(&bybit::VENUE);
    let shapes =
        [("ascending", true), ("UUIDs", false), ("ascending, large journal", true), ("UUIDs, large journal", false)];
    let mut loads =
        shapes.map(|(name, ascending_ids)| Load::new(&mirror, name, Shape { ascending_ids, ..Shape::default() }));
    // Ten times what the others hold in the middle round.
    loads[2..].iter_mut().for_each(|load| load.run(10 * TURN_ORDERS * TURNS * ROUNDS / 2));
    settle();
    measure(&mut loads, &mut []);
    loads.iter().for_each(|load| report(&load.name, &load.costs, &loads[0].costs));
    for load in loads.iter_mut().filter(|load| load.name.starts_with("UUIDs")) {
        let size = std::fs::metadata(load.gateway.path("state/journal.sqlite")).unwrap().len() >> 20;
        let starts: Vec<_> = (0..5).map(|_| load.gateway.restart().0).collect();
        println!("a journal of {size} MB starts in {:.0} ms", percentile(&starts, 50.0));
    }
}

pub fn scale() {
    let mirror = Mirror::start(&bybit::VENUE);
    let base = || Shape { resting: 1000, ..Shape::default() };
    let shapes = [
        ("base", base()),
        ("ten times the strategies", Shape { strategies: 40, ..base() }),
        ("ten times the markets", Shape { markets: 40, ..base() }),
        ("ten times the open orders", Shape { resting: 10_000, ..base() }),
    ];
    let mut loads = shapes.map(|(name, shape)| Load::new(&mirror, name, shape));
    measure(&mut loads, &mut []);
    loads.iter().for_each(|load| report(&load.name, &load.costs, &loads[0].costs));
}

pub fn memory() {
    let mirror = Mirror::start(&bybit::VENUE);
    let mut load = Load::new(&mirror, "gateway", Shape { strategies: 10, resting: 1000, ..Shape::default() });
    println!("10 strategies, 1,000 open orders: (MB, descriptors) {:?}", load.gateway.process.footprint());
    let steps: Vec<_> = (0..5).map(|_| (load.run(200_000), load.gateway.process.footprint()).1).collect();
    println!("after each 200,000 orders at full speed: {steps:?}");
    drop(load);

    // Redials back off, so it takes many accounts to make many in little time.
    let mirror = Mirror::start(&bybit::VENUE);
    let gateway = Server::gateway(
        &(0..40)
            .map(|index| {
                mirrored(&mirror, &format!("a{index}"), &format!("a{index}"), 1, Rates::Unlimited)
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
