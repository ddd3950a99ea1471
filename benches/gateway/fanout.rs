//! Book updates to many subscribers, against a broadcast of the venue's bytes.

use std::io::BufRead;
use std::time::Instant;

use crate::mirror::Mirror;
use crate::rig::*;
use crate::strategy::*;
use crate::venue::*;
use crate::venues::bybit;

const SUBSCRIBERS: usize = 100;

/// Deliveries a second. Each burst waits until every subscriber has read it, so that none is dropped as slow.
fn rate(mirror: &Mirror, name: &str, lines: &mut [Line], next: &mut u64, burst: u64, bursts: u64) -> f64 {
    let start = Instant::now();
    for _ in 0..bursts {
        bybit::push_book(mirror, name, *next..*next + burst);
        *next += burst;
        lines.iter_mut().for_each(|line| (0..burst).for_each(|_| assert!(line.reader.skip_until(b'\n').unwrap() > 0)));
    }
    (burst * bursts * SUBSCRIBERS as u64) as f64 / start.elapsed().as_secs_f64()
}

pub fn run() {
    let mirror = Mirror::start(&bybit::VENUE);
    let gateway = Server::gateway(&mirrored(&mirror, "main", "gateway", 1, Rates::Unlimited));
    let relay = Server::relay(&[format!("{}/v5/public/linear", mirror.url("relay"))]);
    let subscriber = |index| {
        let mut line = gateway.strategy(&format!("s{index}"));
        line.subscribe("linear:M00USDT", "book");
        line.until(r#""event":"book""#);
        line
    };
    let mut gated: Vec<_> = (0..SUBSCRIBERS).map(subscriber).collect();
    let mut relayed: Vec<_> = (0..SUBSCRIBERS).map(|_| relay.connect()).collect();
    // The relay answers nothing of its own, so a ping that comes back to all shows that it has accepted them.
    relayed[SUBSCRIBERS - 1].send(r#"{"op":"ping"}"#);
    relayed.iter_mut().for_each(|line| line.until("pong"));
    let mut next = [1, 1];
    for (burst, bursts) in [(1, 500), (50, 100)] {
        let rounds: Vec<_> = (0..7)
            .map(|_| {
                [
                    rate(&mirror, "relay", &mut relayed, &mut next[0], burst, bursts),
                    rate(&mirror, "gateway", &mut gated, &mut next[1], burst, bursts),
                ]
            })
            .collect();
        let [bare, own] =
            [0, 1].map(|side| percentile(&rounds.iter().map(|round| round[side]).collect::<Vec<_>>(), 50.0));
        println!(
            "{burst:2} at a time: bare broadcast {bare:.0}, ordergate {own:.0} deliveries a second ({:.2}x)",
            own / bare
        );
    }
}
