//! How long getting back, and getting out, take at a distance from the venue. The simulators are the judges.

use std::io::{Read, Write};
use std::time::{Duration, Instant};

use ordergate::sim::Simulator;

use crate::quota::count;
use crate::rig::*;
use crate::strategy::Line;
use crate::venue::{RISK, Venue};
use crate::venues::{self, rails};
use crate::{delay, tls};

const ROUND_TRIP: Duration = Duration::from_millis(60);
const RUNS: usize = 3;
/// A connection that ends sooner than this after it came up is dialled again only after a pause.
const STEADY: Duration = Duration::from_secs(11);

/// A gateway with one order resting in each market, at the venue's real limits.
struct Desk {
    sim: Simulator,
    gateway: Server,
    _strategy: Line,
}

impl Desk {
    fn new(venue: &Venue, markets: usize) -> Desk {
        let sim = venue.simulator(&["--more-markets", "100", "--tier", venue.tier_for_100_markets]);
        let markets = venue.markets(markets);
        let gateway = Server::gateway(&(venue.simulated(delay::start(sim.address(), ROUND_TRIP), &markets) + RISK));
        let mut strategy = gateway.connect();
        strategy.send(r#"{"op":"hello","strategy":"a","cancel_on_disconnect":false}"#);
        markets.iter().zip(0..).for_each(|(market, id)| strategy.rest(market, id..id + 1));
        Desk { sim, gateway, _strategy: strategy }
    }

    /// Returns the milliseconds until it is ready again.
    fn cut_sockets(&self) -> f64 {
        let mut control = tls::connect(self.sim.address());
        let start = Instant::now();
        control.write_all(b"POST /sim/drop HTTP/1.1\r\nhost: sim\r\ncontent-length: 0\r\n\r\n").unwrap();
        control.read_exact(&mut [0]).unwrap();
        wait_for(|| (!self.gateway.is_ready()).then_some(()));
        self.gateway.await_ready();
        micros(start) / 1000.0
    }
}

pub fn ready() {
    let mut desks: Vec<_> =
        venues::ALL.iter().map(|venue| (venue.name, Desk::new(venue, 100), Vec::new(), Vec::new())).collect();
    for _ in 0..RUNS {
        std::thread::sleep(STEADY);
        for (_, desk, reconnects, _) in &mut desks {
            reconnects.push(desk.cut_sockets().round());
        }
        for (_, desk, _, restarts) in &mut desks {
            restarts.push(desk.gateway.restart().1.round());
        }
    }
    for (venue, desk, reconnects, restarts) in desks {
        let [open, violations] = ["open", "violations"].map(|key| count(&desk.sim, &[key]));
        println!(
            "{venue:8} ready after a restart {restarts:?} ms, after a reconnect {reconnects:?} ms; {open} orders rest, {violations} violations"
        );
    }
}

pub fn ban() {
    for markets in [1, 5, 100] {
        let desks: Vec<_> = (0..RUNS).map(|_| Desk::new(&rails::VENUE, markets)).collect();
        std::thread::sleep(STEADY);
        for Desk { sim, .. } in &desks {
            let dials = count(sim, &["dials"]);
            let cut = Instant::now();
            sim.ban();
            let trips_until = |is_done: &dyn Fn() -> bool| {
                wait_for(|| is_done().then_some(()));
                cut.elapsed().div_duration_f64(ROUND_TRIP)
            };
            // The dial begins when the cut has arrived, and ends when the refusal has: half a trip after each.
            let dial = trips_until(&|| count(sim, &["dials"]) > dials);
            let empty = trips_until(&|| count(sim, &["open"]) == 0);
            println!("{markets:3} markets: empty after {empty:.2} round trips, {:.2} without the dial", empty - dial);
        }
    }
}
