//! How much of each venue's limit greedy clients get, at the real limits and in real time, as the simulators count it.

use std::time::Duration;

use ordergate::sim::Simulator;

use crate::rig::*;

/// How long is counted, after the first minute. In a single one, a request more or less at its edge is 0.4% on Rails.
const MINUTES: u64 = 3;

fn count(sim: &Simulator, keys: &[&str]) -> u64 {
    keys.iter().map(|key| sim.stats()[key].as_u64().unwrap_or(0)).sum()
}

pub fn run() {
    // Venue, market, what its limit counts, that limit a minute, and the orders in flight that are enough to fill it.
    let venues: [(_, _, &[&str], u64, usize); 3] = [
        ("rails", "ETH-USDT", &["metered"], 250, 8),
        ("bybit", "linear:ETHUSDT", &["accepted"], 1200, 64),
        ("bullish", "ETHUSDC", &["http"], 3000, 8),
    ];
    let mut runs = Vec::new();
    for (venue, market, keys, limit, window) in venues {
        for strategies in [1, 4, 16, 64] {
            let sim = Simulator::start(venue, &["--still"]).unwrap();
            let address = sim.address();
            let gateway = Server::gateway(&format!(
                "[accounts.main]\nvenue = '{venue}'\nmarkets = ['{market}']\napi_key = 'demo'\napi_secret = 'demo'\nendpoints = {{ rest = 'http://{address}', ws = 'ws://{address}' }}"
            ));
            for mut line in (0..strategies).map(|index| gateway.strategy(&format!("s{index}"))) {
                std::thread::spawn(move || line.churn(&[market.into()], 0..1_000_000, window.div_ceil(strategies), ""));
            }
            runs.push((venue, strategies, keys, limit, sim, gateway));
        }
    }
    let counts = [1, MINUTES].map(|minutes| {
        std::thread::sleep(Duration::from_secs(60 * minutes));
        runs.iter().map(|run| count(&run.4, run.2)).collect::<Vec<_>>()
    });
    for (index, (venue, strategies, _, limit, sim, _)) in runs.iter().enumerate() {
        let (used, limit) = (counts[1][index] - counts[0][index], limit * MINUTES);
        println!(
            "{venue:8} {strategies:2} strategies: {used} of {limit} ({:.1}%), {} violations",
            used as f64 * 100.0 / limit as f64,
            count(sim, &["violations"])
        );
    }
    drop(runs);
    for name in Peer::names() {
        for processes in [1, 4] {
            let sim = Simulator::start("bybit", &["--still"]).unwrap();
            let mut peers: Vec<_> = (0..processes)
                .map(|_| Peer::start(name, sim.address(), &format!("ws://{}", sim.address()), true))
                .collect();
            let before = count(&sim, &["accepted"]);
            std::thread::scope(|scope| peers.iter_mut().for_each(|peer| drop(scope.spawn(|| peer.ask("greedy 10")))));
            println!(
                "{name:8} x{processes} on Bybit for 10 s: {} accepted, {} refused",
                count(&sim, &["accepted"]) - before,
                count(&sim, &["violations"])
            );
        }
    }
}
