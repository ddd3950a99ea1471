//! Round trips, as a strategy sees them.

use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use futures::{SinkExt, StreamExt};
use ordergate::sim::Simulator;
use tokio_tungstenite::tungstenite::Message;

use crate::mirror::Mirror;
use crate::relay;
use crate::rig::{self, *};

const ROUNDS: u64 = 40;
const EACH: u64 = 250;
const MARKET: &str = "linear:M0USDT";
const ROW: &str = r#""topic":"order""#;

fn frame(id: u64) -> String {
    let order = format!(
        r#"{{"category":"linear","symbol":"M0USDT","side":"Buy","orderType":"Limit","qty":"1","price":"2490","timeInForce":"GTC","orderLinkId":"og-{id}"}}"#
    );
    format!(
        r#"{{"reqId":"{id}","header":{{"X-BAPI-TIMESTAMP":"1790000000000","X-BAPI-RECV-WINDOW":"5000"}},"op":"order.create","args":[{order}]}}"#
    )
}

pub fn timed(line: &mut Line, request: &str, mark: &str) -> f64 {
    let start = Instant::now();
    line.send(request);
    line.until(mark);
    micros(start)
}

/// Sends on a fixed schedule, and counts each from when it was due, so that a stall shows in all that it delays.
pub fn open_loop(line: &mut Line, requests: Vec<String>, every: Duration, mark: &str) -> Vec<f64> {
    let (start, mut writer, count) =
        (Instant::now() + every, line.reader.get_ref().try_clone().unwrap(), requests.len() as u32);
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
pub fn report(series: &[(&str, Vec<f64>)]) {
    let figures = |samples: &[f64]| [50.0, 99.0].map(|percent| percentile(samples, percent));
    let base = figures(&series[0].1);
    for (name, samples) in series {
        let [p50, p99] = figures(samples);
        println!("{name:32} p50 {p50:7.1} us ({:5.2}x)   p99 {p99:7.1} us ({:5.2}x)", p50 / base[0], p99 / base[1]);
    }
}

pub fn place() {
    let (mirror, sim) = (Mirror::start(), Simulator::start("bybit", &[]).unwrap());
    let sockets = |name| ["trade", "private"].map(|path| format!("{}/v5/{path}", mirror.url(name)));
    let (gateway, relay, runtime) = (
        Server::gateway(&mirrored(&mirror, "main", "gateway", 1, NO_LIMITS)),
        Server::relay(&sockets("relay")),
        relay::runtime(),
    );
    let variants =
        [("polling", "busy_poll = '300us'"), ("pinned", "cpu = 1"), ("random", "")].map(|(name, setting)| {
            Server::gateway(&format!("{setting}\n{}", mirrored(&mirror, "main", name, 1, NO_LIMITS)))
        });
    let plain = other_binary().map(|_| Server::plain_gateway(&mirrored(&mirror, "main", "plain", 1, NO_LIMITS)));
    let mut varied: Vec<_> = variants.iter().chain(&plain).map(|variant| variant.strategy("a")).collect();
    varied[2].random_ids = true;
    let (mut gated, mut relayed) = (gateway.strategy("a"), relay.connect());
    let [mut trade, mut private] = sockets("direct").map(|url| runtime.block_on(relay::dial(&url)));
    let mut peers: Vec<_> =
        Peer::names().into_iter().map(|name| Peer::start(name, sim.address(), &mirror.url(name), false)).collect();
    let names = [
        "bare relay",
        "ordergate",
        "direct tokio-tungstenite",
        "ordergate, busy_poll",
        "ordergate, cpu = 1",
        "ordergate, random ids",
    ]
    .into_iter()
    .chain(plain.is_some().then_some("ordergate, plain build"))
    .chain(Peer::names());
    let mut series: Vec<_> = names.map(|name| (name, Vec::new())).collect();
    let mut loaded = [("bare relay, 2,000/s open loop", Vec::new()), ("ordergate, 2,000/s open loop", Vec::new())];
    for round in 0..ROUNDS {
        let ids = round * EACH * 2..(round * 2 + 1) * EACH;
        let later = ids.end..ids.end + EACH;
        series[0].1.extend(ids.clone().map(|id| timed(&mut relayed, &frame(id), ROW)));
        series[1].1.extend(ids.clone().map(|id| timed(&mut gated, &rig::place(MARKET, id, ""), OPEN)));
        for (line, (_, samples)) in varied.iter_mut().zip(&mut series[3..]) {
            samples.extend(ids.clone().map(|id| timed(line, &rig::place(MARKET, line.id(id), ""), OPEN)));
            line.send(r#"{"op":"cancel_all","account":"main"}"#);
            (0..EACH).for_each(|_| line.until(CANCELLED));
        }
        runtime.block_on(async {
            for id in ids {
                let start = Instant::now();
                trade.send(Message::text(frame(id))).await.unwrap();
                assert!(trade.next().await.is_some() && private.next().await.is_some());
                series[2].1.push(micros(start));
            }
        });
        peers
            .iter_mut()
            .zip(&mut series[3 + varied.len()..])
            .for_each(|(peer, (_, samples))| samples.extend(peer.ask(&format!("latency {EACH}"))));
        let every = Duration::from_micros(500);
        loaded[0].1.extend(open_loop(&mut relayed, later.clone().map(frame).collect(), every, ROW));
        loaded[1].1.extend(open_loop(&mut gated, later.map(|id| rig::place(MARKET, id, "")).collect(), every, OPEN));
        gated.send(r#"{"op":"cancel_all","account":"main"}"#);
        (0..EACH * 2).for_each(|_| gated.until(CANCELLED));
    }
    report(&series);
    report(&loaded);
    series.drain(3..6);
    let path = concat!(env!("CARGO_TARGET_TMPDIR"), "/latency.svg");
    std::fs::write(path, crate::plot::percentiles(&series)).unwrap();
    println!("plot: {path}");
}

pub fn cancel() {
    const COUNT: u64 = 1000;
    let mirror = Mirror::start();
    let names = ["idle", "places saturate the budget", "beside a stalled reader"];
    let gateways =
        ["idle", "saturated", "stalled"].map(|name| Server::gateway(&mirrored(&mirror, "main", name, 2, PRO_LIMITS)));
    let mut victims = gateways.each_ref().map(|gateway| gateway.strategy("victim"));
    std::thread::scope(|scope| {
        victims.iter_mut().for_each(|victim| drop(scope.spawn(|| victim.rest(MARKET, 0..COUNT * 5))))
    });
    let mut greedy = gateways[1].strategy("greedy");
    std::thread::spawn(move || {
        greedy.churn(&["linear:M1USDT".into()], 0..1_000_000, 5000, r#","time_in_force":"ioc""#)
    });
    let mut stalled = gateways[2].strategy("stalled");
    stalled.subscribe(MARKET, "book");
    mirror.push_book("stalled", 1..20_000);
    let (mut series, done) = (names.map(|name| (name, Vec::new())), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for update in (20_000..100_000).take_while(|_| !done.load(Ordering::Relaxed)) {
                mirror.push_book("stalled", update..update + 1);
                std::thread::sleep(Duration::from_millis(20));
            }
        });
        for round in 0..5 {
            for (victim, (_, samples)) in victims.iter_mut().zip(&mut series) {
                samples.extend(open_loop(
                    victim,
                    (round * COUNT..(round + 1) * COUNT).map(rig::cancel).collect(),
                    Duration::from_millis(1),
                    CANCELLED,
                ));
            }
        }
        done.store(true, Ordering::Relaxed);
    });
    report(&series);
}
