//! The daemon when it is held up, or when something on its host is.

use std::os::unix::net::UnixDatagram;
use std::time::Instant;

use nix::sys::signal::Signal;
use ordergate::sim::Simulator;
use serde_json::json;

use crate::rig::*;

#[test]
fn a_place_that_is_written_while_the_daemon_is_stopped_expires() {
    let (sim, gateway) = Gateway::on("rails", &["--still"], "");
    let mut peer = gateway.strategy("a");
    let process = gateway.process.as_ref().unwrap();
    peer.rest("main", "rails", "before");
    process.signal(Signal::SIGSTOP);
    let stat = format!("/proc/{}/stat", process.0.id());
    wait_until(|| std::fs::read_to_string(&stat).unwrap().contains(") T "));
    let mut late = order("main", "rails", "late");
    let written = Instant::now();
    late["ttl_ms"] = 100.into();
    peer.write(format!("{late}\n"));
    wait_until(|| written.elapsed().as_millis() > 300);
    process.signal(Signal::SIGCONT);
    assert!(peer.order_event("late", "expired")["error"]["message"].as_str().unwrap().contains("stalled"));
    peer.rest("main", "rails", "after");
    assert_eq!([&sim.stats()["accepted"], &sim.stats()["open"]], [2, 2]);
}

#[test]
fn a_service_manager_that_has_stopped_reading_holds_up_no_cancel() {
    let sim = Simulator::start("rails", &["--still"]).unwrap();
    let mut gateway = Gateway::prepare(&account("main", "rails", sim.address()));
    let _unread = UnixDatagram::bind(gateway.path("notify")).unwrap();
    let mut command = gateway.command(&["run"]);
    command.env("NOTIFY_SOCKET", gateway.path("notify")).env("WATCHDOG_USEC", "3000").env("ORDERGATE_LOG", "debug");
    gateway.spawn(command);
    let mut peer = gateway.strategy("a");
    peer.rest("main", "rails", "o");
    // Each turn of the loop may notify, until the socket is full.
    wait_until(|| peer.call(json!({"op": "ping"}))["ok"] == true && gateway.log().contains("cannot notify systemd"));
    peer.call(json!({"op": "cancel", "account": "main", "client_order_id": "o"}));
    peer.order_event("o", "cancelled");
}
