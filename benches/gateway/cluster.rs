//! What `[cluster]` costs: the same orders through a gateway on its own, a leader, and a standby.

#[allow(dead_code)]
#[path = "../../tests/e2e/cluster/etcd.rs"]
mod etcd;

use std::time::Instant;

use self::etcd::{Etcd, loopback_address};
use crate::latency::{report, timed};
use crate::mirror::Mirror;
use crate::rig::*;
use crate::strategy::*;
use crate::venue::*;
use crate::venues::bybit;

const ROUNDS: u64 = 20;
const EACH: u64 = 100;
const MARKET: &str = "linear:M00USDT";
/// Orders for the throughput, and how many of them are in flight.
const ORDERS: u64 = 30_000;
const WINDOW: usize = 256;

pub fn run() {
    if std::process::Command::new("etcd").arg("--version").output().is_err() {
        return println!("left out, since etcd is not installed");
    }
    let mirror = Mirror::start(&bybit::VENUE);
    let etcd = Etcd::start(loopback_address(), None);
    let alone = Server::gateway(&mirrored(&mirror, "main", "alone", 1, Rates::Unlimited));
    let [leader, standby] = [("a", 7101), ("b", 7102)].map(|(node, port)| {
        let urls = [0, 1, 2].map(|member| etcd.url(member));
        let host = etcd.host;
        let table = format!("[cluster]\nname = 'bench'\nnode = '{node}'\netcd = {urls:?}\nlisten = '{host}:{port}'\n");
        Server::gateway(&(table + &mirrored(&mirror, "main", "cluster", 1, Rates::Unlimited)))
    });
    let names = ["on its own", "on the leader", "on a standby"];
    let mut lines = [alone.strategy("a"), leader.strategy("a"), standby.strategy("b")];
    let [mut places, mut cancels] = [(); 2].map(|()| names.map(|name| (name, Vec::new())));
    for _ in 0..ROUNDS {
        let ids: Vec<_> = (0..EACH).map(|_| uuid()).collect();
        for (way, line) in lines.iter_mut().enumerate() {
            places[way].1.extend(ids.iter().map(|id| timed(line, &place(MARKET, id, ""), OPEN)));
            cancels[way].1.extend(ids.iter().map(|id| timed(line, &cancel(id), CANCELLED)));
        }
    }
    println!("place to confirmation");
    report(&places);
    println!("cancel to confirmation");
    report(&cancels);
    for (name, line) in names.iter().zip(&mut lines) {
        let start = Instant::now();
        line.churn(&[MARKET.into()], 0..ORDERS, WINDOW, "");
        println!("{name:32} {:.0} order messages a second", 2e6 * ORDERS as f64 / micros(start));
    }
}
