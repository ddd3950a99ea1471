//! Round trips, as a strategy sees them.

use std::io::Write;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crate::mirror::Mirror;
use crate::peer::Peer;
use crate::relay;
use crate::rig::*;
use crate::strategy::{self, CANCELLED, Line, OPEN, uuid};
use crate::venue::*;
use crate::venues::{self, bybit, rails};

const ROUNDS: usize = 20;
const EACH: usize = 500;

pub fn timed(line: &mut Line, request: &str, mark: &str) -> f64 {
    let start = Instant::now();
    line.send(request);
    line.until(mark);
    micros(start)
}

/// Sends on a fixed schedule, and counts each from when it was due, so that a stall shows in all that it delays.
pub fn open_loop(line: &mut Line, requests: Vec<String>, every: Duration, mark: &str) -> Vec<f64> {
    let start = Instant::now() + every;
    let mut writer = line.reader.get_ref().try_clone().unwrap();
    let count = requests.len() as u32;
    let sender = std::thread::spawn(move || {
        for (request, index) in requests.iter().zip(0..) {
            std::thread::sleep((start + every * index).saturating_duration_since(Instant::now()));
            writer.write_all(format!("{request}\n").as_bytes()).unwrap();
        }
    });
    let samples = (0..count).map(|index| (line.until(mark), micros(start + every * index)).1).collect();
    sender.join().unwrap();
    samples
}

/// Each series against the first.
pub fn report(series: &[(impl AsRef<str>, Vec<f64>)]) {
    let figures = |samples: &[f64]| [50.0, 99.0].map(|percent| percentile(samples, percent));
    let base = figures(&series[0].1);
    for (name, samples) in series {
        let (name, [p50, p99]) = (name.as_ref(), figures(samples));
        let ratios = [p50 / base[0], p99 / base[1]];
        let most = percentile(samples, 100.0) / 1e3;
        println!(
            "{name:32} p50 {p50:7.1} us ({:5.2}x)   p99 {p99:7.1} us ({:5.2}x)   most {most:5.1} ms",
            ratios[0], ratios[1]
        );
    }
}

/// A strategy on a relay or on a gateway.
struct Route {
    _server: Server,
    line: Line,
    venue: &'static Venue,
    is_relay: bool,
}

impl Route {
    fn relay(mirror: &Mirror, name: &str) -> Route {
        let server = Server::relay(&relay::urls(mirror, name));
        Route { line: server.connect(), _server: server, venue: mirror.venue, is_relay: true }
    }

    /// `setting` is a line of its config.
    fn gateway(mirror: &Mirror, name: &str, binary: PathBuf, setting: &str) -> Route {
        let server =
            Server::start(binary, &format!("{setting}\n{}", mirrored(mirror, "main", name, 1, Rates::Unbatched)));
        Route { line: server.strategy("a"), _server: server, venue: mirror.venue, is_relay: false }
    }

    /// The microseconds until each of `count` places is confirmed. Without a spacing, each waits for the one before.
    fn round(&mut self, count: usize, spacing: Option<Duration>) -> Vec<f64> {
        let ids: Vec<_> = (0..count).map(|_| uuid()).collect();
        let market = self.venue.markets(1).remove(0);
        let (requests, mark): (Vec<_>, _) = if self.is_relay {
            let requests = (0..count).map(|number| (self.venue.relay.place)(number as u64));
            (requests.collect(), self.venue.relay.confirmation)
        } else {
            (ids.iter().map(|id| strategy::place(&market, id, "")).collect(), OPEN)
        };
        let samples = match spacing {
            Some(every) => open_loop(&mut self.line, requests, every, mark),
            None => requests.iter().map(|request| timed(&mut self.line, request, mark)).collect(),
        };
        if !self.is_relay {
            self.line.cancel_each(&ids);
            settle();
        }
        samples
    }
}

/// The relay, and then each daemon.
fn routes(mirror: &Mirror) -> Vec<(String, Route)> {
    let gateways =
        binaries().into_iter().map(|(name, binary)| (name.clone(), Route::gateway(mirror, &name, binary, "")));
    [("bare relay".to_owned(), Route::relay(mirror, "relay"))].into_iter().chain(gateways).collect()
}

fn compare(mut routes: Vec<(String, Route)>, mut peers: Vec<Peer>) {
    let names = routes.iter().map(|(name, _)| name.clone()).chain(peers.iter().map(|peer| peer.name.to_owned()));
    let mut series: Vec<_> = names.map(|name| (name, Vec::new())).collect();
    for _ in 0..ROUNDS {
        let of_routes = routes.iter_mut().map(|(_, route)| route.round(EACH, None));
        let of_peers = peers.iter_mut().map(|peer| peer.ask(&format!("latency {EACH}")));
        series.iter_mut().zip(of_routes.chain(of_peers)).for_each(|((_, all), round)| all.extend(round));
    }
    report(&series);
}

pub fn place() {
    for venue in venues::ALL.iter().filter(|venue| venue.is_chosen()) {
        println!("{}", venue.name);
        let mirror = Mirror::start(venue);
        let sim = venue.simulator(&[]);
        let names = if venue.has_peers { Peer::names() } else { Vec::new() };
        let peers = names.into_iter().map(|name| Peer::start(name, sim.address(), &mirror.url(name), false)).collect();
        compare(routes(&mirror), peers);
    }
}

/// What the config's two keys for speed do, on Rails.
pub fn settings() {
    let mirror = Mirror::start(&rails::VENUE);
    let settings = [("default", ""), ("busy_poll", "busy_poll = '300us'"), ("cpu", "cpu = 1")];
    let routes = settings.map(|(name, setting)| (name.to_owned(), Route::gateway(&mirror, name, binary(), setting)));
    compare(routes.into(), Vec::new());
}

/// Five runs at 2,000 places a second, on the venues that take them by a socket.
/// A second relay shows how much of a ratio is the host's noise.
pub fn load() {
    const RATE: usize = 2000;
    const SECONDS: usize = 5;
    for venue in venues::ALL.iter().filter(|venue| venue.is_chosen() && !venue.facts().orders.go_by_rest) {
        let mirror = Mirror::start(venue);
        let mut routes = routes(&mirror);
        routes.push(("a second relay".to_owned(), Route::relay(&mirror, "second")));
        for run in 1..=5 {
            println!("{}, run {run}", venue.name);
            let mut series: Vec<_> = routes.iter().map(|(name, _)| (name.clone(), Vec::new())).collect();
            for _ in 0..SECONDS {
                for ((_, route), (_, samples)) in routes.iter_mut().zip(&mut series) {
                    samples.extend(route.round(RATE, Some(Duration::from_secs(1) / RATE as u32)));
                }
            }
            report(&series);
        }
    }
}

pub fn cancel() {
    const COUNT: u64 = 1000;
    const MARKET: &str = "linear:M00USDT";
    let mirror = Mirror::start(&bybit::VENUE);
    let names = ["idle", "places saturate the budget", "beside a stalled reader"];
    let gateways = ["idle", "saturated", "stalled"]
        .map(|name| Server::gateway(&mirrored(&mirror, "main", name, 2, Rates::Professional)));
    let mut victims = gateways.each_ref().map(|gateway| gateway.strategy("victim"));
    std::thread::scope(|scope| {
        victims.iter_mut().for_each(|victim| drop(scope.spawn(|| victim.rest(MARKET, 0..COUNT * 5))))
    });
    let mut greedy = gateways[1].strategy("greedy");
    std::thread::spawn(move || {
        greedy.churn(&["linear:M01USDT".into()], 0..1_000_000, 5000, r#","time_in_force":"ioc""#)
    });
    let mut stalled = gateways[2].strategy("stalled");
    stalled.subscribe(MARKET, "book");
    bybit::push_book(&mirror, "stalled", 1..20_000);
    let mut series = names.map(|name| (name, Vec::new()));
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for update in (20_000..100_000).take_while(|_| !done.load(Ordering::Relaxed)) {
                bybit::push_book(&mirror, "stalled", update..update + 1);
                std::thread::sleep(Duration::from_millis(20));
            }
        });
        for round in 0..5 {
            for (victim, (_, samples)) in victims.iter_mut().zip(&mut series) {
                samples.extend(open_loop(
                    victim,
                    (round * COUNT..(round + 1) * COUNT).map(strategy::cancel).collect(),
                    Duration::from_millis(1),
                    CANCELLED,
                ));
            }
        }
        done.store(true, Ordering::Relaxed);
    });
    report(&series);
}
