//! A neighbour's cancels, and the gateway's memory, while one client floods it with one kind of request.

use std::io::{self, Write};
use std::net::Shutdown;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crate::latency::open_loop;
use crate::mirror::Mirror;
use crate::rig::*;
use crate::strategy::*;
use crate::venue::*;
use crate::venues::bybit;

const MARKET: &str = "linear:M00USDT";
const FLOODED: &str = "linear:M01USDT";
/// What the flooding strategy has open, so that its lists are long.
const RESTING: u64 = 2000;
const ROUNDS: u64 = 3;
const CANCELS: u64 = 1000;
/// The last round's flood goes on for this long, since memory may fill slowly.
const SUSTAINED: Duration = Duration::from_secs(10);
const HELLO: &str = r#"{"op":"hello","strategy":"flood","cancel_on_disconnect":false}"#;

/// The request with this number.
type Request = fn(u64) -> String;

enum Flood {
    /// Writes as fast as the gateway reads, and reads every reply.
    Requests(Request),
    /// Likewise, but reads nothing. It comes back when it is disconnected.
    Unread(Request),
    /// Asks for all of its events, again and again.
    Replays,
}

fn op(name: &str, fields: &str) -> String {
    format!(r#"{{"id":7,"op":"{name}"{fields}}}"#)
}

fn on_account(name: &str, fields: &str) -> String {
    op(name, &format!(r#","account":"main"{fields}"#))
}

fn on_order(name: &str, id: u64, fields: &str) -> String {
    on_account(name, &format!(r#","client_order_id":"{id}"{fields}"#))
}

fn on_market(name: &str, fields: &str) -> String {
    on_account(name, &format!(r#","market":"{FLOODED}"{fields}"#))
}

fn floods() -> Vec<(&'static str, Flood)> {
    use Flood::*;
    vec![
        ("ping", Requests(|_| op("ping", ""))),
        ("bad JSON", Requests(|_| "{\"op\":".into())),
        ("hello", Requests(|_| HELLO.into())),
        ("status", Requests(|_| op("status", ""))),
        ("orders", Requests(|_| op("orders", ""))),
        ("orders, unread", Unread(|_| op("orders", ""))),
        ("order, unknown ids", Requests(|_| on_order("order", fastrand::u64(RESTING..), ""))),
        ("place, taken", Requests(|n| place(FLOODED, RESTING + n, r#","time_in_force":"ioc""#))),
        ("place, unread", Unread(|n| place(FLOODED, RESTING + n, r#","time_in_force":"ioc""#))),
        ("place, repeated", Requests(|n| place(FLOODED, n % RESTING, ""))),
        ("amend", Requests(|n| on_order("amend", n % RESTING, &format!(r#","price":"{}""#, 2400 + n % 7)))),
        ("cancel, unknown ids", Requests(|_| on_order("cancel", fastrand::u64(RESTING..), ""))),
        ("cancel_all", Requests(|_| on_account("cancel_all", &format!(r#","market":"{MARKET}""#)))),
        ("subscribe", Requests(|n| on_market(["subscribe", "unsubscribe"][n as usize % 2], r#","channel":"book""#))),
        ("request", Requests(|_| on_account("request", r#","path":"/v5/position/list""#))),
        ("update_margin", Requests(|_| on_market("update_margin", r#","margin":"1""#))),
        ("halt, resume", Requests(|n| op(["halt", "resume"][n as usize % 2], r#","strategy":"other""#))),
        ("set_position", Requests(|n| on_market("set_position", &format!(r#","strategy":"flood","qty":"{}""#, n % 9)))),
        ("reload", Requests(|_| op("reload", ""))),
        ("replay", Replays),
    ]
}

/// The name is free once the gateway has seen the last connection end.
fn greet(gateway: &Server, hello: &str) -> (Line, String) {
    wait_for(|| {
        let mut line = gateway.connect();
        line.send(hello);
        let reply = line.next().to_owned();
        reply.contains(r#""ok":true"#).then_some((line, reply))
    })
}

impl Flood {
    /// One connection's worth, or until `done`. `sent` counts the requests.
    fn connect(&self, gateway: &Server, sent: &mut u64, done: &AtomicBool) {
        let (Flood::Requests(request) | Flood::Unread(request)) = self else {
            let (mut line, reply) = greet(gateway, &HELLO.replace('}', r#","since":0}"#));
            let last = serde_json::from_str::<serde_json::Value>(&reply).unwrap()["last_seq"].to_string();
            *sent += 1;
            return line.until(&format!(r#""seq":{last},"#));
        };
        let mut reader = greet(gateway, HELLO).0.reader;
        let mut writer = reader.get_ref().try_clone().unwrap();
        writer.set_write_timeout(Some(Duration::from_secs(2))).unwrap();
        std::thread::scope(|scope| {
            if matches!(self, Flood::Requests(_)) {
                scope.spawn(|| io::copy(&mut reader, &mut io::sink()));
            }
            while !done.load(Ordering::Relaxed) {
                let lines: String = (*sent..*sent + 1000).map(|number| request(number) + "\n").collect();
                *sent += 1000;
                if writer.write_all(lines.as_bytes()).is_err() {
                    break;
                }
            }
            let _ = writer.shutdown(Shutdown::Both);
        });
    }
}

fn cancels(victim: &mut Line, first: u64) -> Vec<f64> {
    open_loop(victim, (first..first + CANCELS).map(cancel).collect(), Duration::from_millis(1), CANCELLED)
}

pub fn run() {
    let only = std::env::var("FLOOD").unwrap_or_default();
    for (name, flood) in floods().into_iter().filter(|(name, _)| name.starts_with(&only)) {
        let mirror = Mirror::start(&bybit::VENUE);
        let gateway = Server::gateway(&mirrored(&mirror, "main", "gateway", 2, Rates::Unlimited));
        let (mut victim, (mut flooder, _)) = (gateway.strategy("victim"), greet(&gateway, HELLO));
        victim.rest(MARKET, 0..CANCELS * ROUNDS * 2);
        flooder.rest(FLOODED, 0..RESTING);
        drop(flooder);
        gateway.reload(&mirrored(&mirror, "main", "gateway", 2, Rates::Professional));
        let mut idle = Vec::new();
        let mut flooded = Vec::new();
        let mut sent = 0;
        for round in 0..ROUNDS {
            idle.extend(cancels(&mut victim, round * 2 * CANCELS));
            let done = AtomicBool::new(false);
            std::thread::scope(|scope| {
                scope.spawn(|| {
                    while !done.load(Ordering::Relaxed) {
                        flood.connect(&gateway, &mut sent, &done);
                    }
                });
                flooded.extend(cancels(&mut victim, (round * 2 + 1) * CANCELS));
                if round + 1 == ROUNDS {
                    std::thread::sleep(SUSTAINED);
                    // The journal still takes a neighbour's order.
                    victim.rest(MARKET, CANCELS * ROUNDS * 2..CANCELS * ROUNDS * 2 + 1);
                }
                done.store(true, Ordering::Relaxed);
            });
            // The gateway has worked off what the flood had written.
            greet(&gateway, HELLO);
        }
        let [idle, p50, p99] =
            [(&idle, 99.0), (&flooded, 50.0), (&flooded, 99.0)].map(|(of, at)| percentile(of, at) / 1e3);
        let peak = gateway.process.megabytes("VmHWM:");
        let verdict = if p99 <= (idle * 2.0).max(5.0) && peak < 100.0 { "" } else { "  MISSED" };
        println!(
            "{name:20} idle p99 {idle:5.2} ms; flooded p50 {p50:5.2}, p99 {p99:6.2} ms; peak {peak:5.1} MB; {sent} sent{verdict}"
        );
    }
}
