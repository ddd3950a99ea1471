//! How much of each venue's limit greedy clients get, at the real limits and in real time, as the simulators count it.

use std::time::{Duration, Instant};

use ordergate::sim::Simulator;

use crate::peer::Peer;
use crate::rig::*;
use crate::strategy::{Line, place, place_with, uuid};
use crate::venues::{self, bybit};

/// How long is counted, after the first minute. In a single one, a request more or less at its edge is 0.4% on Rails.
const MINUTES: u64 = 3;

pub fn count(sim: &Simulator, keys: &[&str]) -> u64 {
    keys.iter().map(|key| sim.stats()[key].as_u64().unwrap_or(0)).sum()
}

/// What each strategy does, again and again.
#[derive(Clone, Copy)]
enum Style {
    /// It places a bid that may wait, and cancels it.
    Patient,
    /// Likewise with bids and asks, after it has bought enough for each ask to be an exit.
    Holding,
    /// It places a bid with the default ttl, and cancels it.
    DefaultTtl,
}

impl Style {
    fn words(self) -> &'static str {
        match self {
            Style::Patient => "",
            Style::Holding => " with positions",
            Style::DefaultTtl => " with the default ttl",
        }
    }

    fn trade(self, mut line: Line, market: &str, window: usize) {
        if let Style::Holding = self {
            line.send(&place_with(market, "in", r#""side":"buy","price":"2510","qty":"1","ttl_ms":600000"#));
            line.until(r#""state":"filled""#);
        }
        line.churn_with(0..1_000_000, window, |number, id| match self {
            Style::Holding if number % 2 == 1 => {
                place_with(market, id, r#""side":"sell","price":"2510","qty":"0.01","ttl_ms":600000"#)
            }
            Style::Patient | Style::Holding => place(market, id, ""),
            Style::DefaultTtl => place_with(market, id, r#""side":"buy","price":"2490","qty":"1""#),
        });
    }
}

pub fn run() {
    let mut runs = Vec::new();
    for venue in venues::ALL {
        let market = venue.facts().markets.eth;
        let mut rows = Vec::from([1, 4, 16, 64].map(|strategies| (strategies, Style::Patient)));
        rows.extend([(1, Style::Holding), (4, Style::Holding)]);
        if let Some(strategies) = venue.quota.impatient_strategies {
            rows.push((strategies, Style::DefaultTtl));
        }
        for (strategies, style) in rows {
            let sim = venue.simulator(&[]);
            let gateway = Server::gateway(&venue.simulated(sim.address(), &[market.into()]));
            let window = if let Style::DefaultTtl = style { 1 } else { venue.quota.in_flight.div_ceil(strategies) };
            for line in (0..strategies).map(|index| gateway.strategy(&format!("s{index}"))) {
                std::thread::spawn(move || style.trade(line, market, window));
            }
            let name = format!("{:8} {strategies:2} strategies{}", venue.name, style.words());
            runs.push((name, &venue.quota, sim, gateway));
        }
    }
    let counts_after = |minutes: u64| {
        std::thread::sleep(Duration::from_secs(60 * minutes));
        runs.iter().map(|(_, quota, sim, _)| count(sim, &[quota.count])).collect::<Vec<_>>()
    };
    let before = counts_after(1);
    let after = counts_after(MINUTES);
    for (index, (name, quota, sim, _)) in runs.iter().enumerate() {
        let used = after[index] - before[index];
        let limit = quota.per_minute * MINUTES;
        println!(
            "{name}: {used} of {limit} ({:.1}%), {} violations",
            used as f64 * 100.0 / limit as f64,
            count(sim, &["violations"])
        );
    }
}

/// Clients that each keep to the 10 places a second that Bybit documents, alone and as four that share the account.
pub fn peers() {
    const SECONDS: u64 = 10;
    // A careful user leaves a margin for jitter.
    const SPACING_MS: u64 = 102;
    for (rule, flags) in [("count", &[][..]), ("are free", &["--free-refusals"])] {
        println!("If refused requests {rule}: accepted / refused in {SECONDS} s");
        for name in ["ordergate"].into_iter().chain(Peer::names()) {
            let [one, four] = [1, 4].map(|processes| {
                let sim = bybit::VENUE.simulator(flags);
                if name == "ordergate" {
                    pace_strategies(&sim, processes, Duration::from_secs(SECONDS), Duration::from_millis(SPACING_MS));
                } else {
                    let start = |_| Peer::start(name, sim.address(), &format!("wss://{}", sim.address()), true);
                    let mut peers: Vec<_> = (0..processes).map(start).collect();
                    let command = format!("paced {SECONDS} {SPACING_MS}");
                    std::thread::scope(|scope| {
                        peers.iter_mut().for_each(|peer| drop(scope.spawn(|| peer.ask(&command))))
                    });
                }
                format!("{:3} / {:3}", count(&sim, &["accepted"]), count(&sim, &["violations"]))
            });
            println!("{name:10} one process {one}, four {four}");
        }
    }
}

/// They send as the peers do. What the gateway has no budget for waits there.
fn pace_strategies(sim: &Simulator, strategies: usize, span: Duration, spacing: Duration) {
    const MARKET: &str = "linear:ETHUSDT";
    let gateway = Server::gateway(&bybit::VENUE.simulated(sim.address(), &[MARKET.into()]));
    let mut lines: Vec<_> = (0..strategies).map(|index| gateway.strategy(&format!("s{index}"))).collect();
    let start = Instant::now();
    while start.elapsed() < span {
        lines.iter_mut().for_each(|line| line.send(&place(MARKET, uuid(), "")));
        std::thread::sleep(spacing);
    }
}
