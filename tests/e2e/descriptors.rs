//! The limit on open files, and the listeners' shares of it.

use std::io::Read;
use std::process::{Command, Stdio};

use ordergate::sim::Simulator;
use serde_json::json;

use crate::native::{BOT, TIME, ask, connect, logged_address};
use crate::rig::*;

fn run_with_limits(config: &str, soft: u32, hard: u32) -> Gateway {
    let mut gateway = Gateway::prepare(config);
    let mut command = Command::new("/bin/sh");
    command.arg("-c").arg(format!(r#"ulimit -Sn {soft} && ulimit -Hn {hard} && exec "$0" run --config "$1""#));
    command.arg(env!("CARGO_BIN_EXE_ordergate")).arg(gateway.path("og.toml")).env_clear().stdin(Stdio::null());
    gateway.spawn(command);
    gateway
}

#[test]
fn the_soft_limit_is_raised_to_the_hard_one() {
    let sim = Simulator::start("rails", &[]).unwrap();
    let gateway = run_with_limits(&account("main", "rails", sim.address()), 64, 1024);
    let mut peers: Vec<_> = (0..100).map(|_| gateway.connect()).collect();
    assert!(peers.iter_mut().all(|peer| peer.call(json!({"op": "ping"}))["ok"] == true));
}

#[test]
fn full_ports_leave_an_admin_and_the_venue_their_connections() {
    let sims = [(); 2].map(|()| Simulator::start("bybit", &["--still"]).unwrap());
    let served = |name, sim: &Simulator| account(name, "bybit", sim.address()) + "native_api = '127.0.0.1:0'\n";
    let config = format!("metrics = '127.0.0.1:0'\n{}{}{BOT}", served("main", &sims[0]), served("other", &sims[1]));
    let gateway = run_with_limits(&config, 320, 320);
    let mut strategy = gateway.strategy("a");
    strategy.rest("main", "bybit", "bid");
    gateway.await_log("40 connections on the socket, and 16 on each native port");

    let mut held = Vec::new();
    for name in ["main", "other"] {
        let address = logged_address(&gateway, &format!("native API of {name} on "));
        held.extend((0..16).map(|_| connect(address)));
        assert_eq!(ask(connect(address), TIME), (200, Some(0)));
        held.extend((0..120).map(|_| connect(address)));
    }
    let metrics = logged_address(&gateway, "metrics on ");
    held.extend((0..120).map(|_| connect(metrics)));
    let mut refusal = String::new();
    held.last().unwrap().read_to_string(&mut refusal).unwrap();
    assert!(refusal.starts_with("HTTP/1.1 503") && refusal.ends_with("\r\n\r\ntoo many connections\n"), "{refusal}");

    http(sims[0].address(), "POST /sim/drop");
    assert!(gateway.command(&["cancel-all"]).output().unwrap().status.success());
    assert_eq!(sims[0].stats()["open"], 0);
    gateway.strategy("b").rest("main", "bybit", "next");
    assert!(!gateway.log().contains("Too many open files"));
}
