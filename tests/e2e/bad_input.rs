use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::json;

use crate::rig::*;

#[test]
fn bad_lines_get_errors_and_the_connection_goes_on() {
    let (_sim, gateway) = Gateway::on("rails", &["--still"], "");
    let mut peer = gateway.connect();
    assert_eq!(peer.call(order("main", "rails", "q"))["error"]["code"], "hello_required");
    let mut peer = gateway.strategy("a");
    let long = format!("{{\"id\":\"long\",\"op\":\"{}\"}}\n", "x".repeat(20 << 20));
    for (line, id, code) in [
        (&b"nonsense\n"[..], json!(null), "bad_json"),
        (b"{\"id\":\"u\",\"op\":\"\xff\"}\n", json!("u"), "bad_json"),
        (long.as_bytes(), json!("long"), "too_large"),
    ] {
        peer.write(line);
        let reply = peer.find(|reply| reply["ok"] == false);
        assert_eq!((&reply["id"], &reply["error"]["code"]), (&id, &json!(code)));
    }
    assert_eq!(peer.call(order("other", "rails", "q"))["error"]["code"], "unknown_account");
    peer.write("\r\n\n");
    peer.rest("main", "rails", "'); DROP TABLE orders; -- \"é漢\" &a=b#");
    assert_eq!(gateway.status()["journal_error"], json!(null));
}

#[test]
fn a_client_that_never_reads_is_dropped_and_delays_nobody() {
    let (sim, gateway) = Gateway::on("rails", &["--still"], "");
    let mut deaf = gateway.strategy("deaf");
    let mut other = gateway.strategy("other");
    deaf.rest("main", "rails", "q");
    let flood = "{\"op\":\"status\"}\n".repeat(500);
    let dropped = (0..200).any(|round| {
        assert_eq!(other.call(json!({"op": "ping"}))["ok"], true, "{round}");
        deaf.stream.get_mut().write_all(flood.as_bytes()).is_err()
    });
    assert!(dropped);
    wait_until(|| sim.stats()["open"] == 0);
}

#[test]
fn a_slow_reader_gets_every_reply_in_order() {
    let (_sim, gateway) = Gateway::on("rails", &[], "");
    let mut peer = gateway.connect();
    peer.write((0..2000).map(|id| format!("{{\"id\":{id},\"op\":\"status\"}}\n")).collect::<String>());
    assert!((0..2000).all(|id| peer.read().unwrap()["id"] == id));
    // It is still heard once its backlog is gone, and a second backlog survives the end of its requests.
    peer.write((0..2000).map(|id| format!("{{\"id\":{id},\"op\":\"status\"}}\n")).collect::<String>());
    peer.stream.get_ref().shutdown(std::net::Shutdown::Write).unwrap();
    assert!((0..2000).all(|id| peer.read().unwrap()["id"] == id) && peer.read().is_none());
}

#[test]
fn clients_beyond_the_limit_are_told_so() {
    let (_sim, gateway) = Gateway::on("rails", &[], "");
    let mut peers: Vec<_> = (0..280).map(|_| gateway.connect()).collect();
    assert_eq!(peers.last_mut().unwrap().read().unwrap()["error"]["code"], "too_many_clients");
    assert_eq!(peers[0].call(json!({"op": "ping"}))["ok"], true);
}

#[test]
fn a_client_that_floods_the_socket_starves_nobody() {
    let (_sim, gateway) = Gateway::on("rails", &["--still"], "");
    let mut flooder = gateway.connect();
    let mut other = gateway.strategy("other");
    let done = AtomicBool::new(false);
    let blank_lines = vec![b'\n'; 1 << 20];
    std::thread::scope(|scope| {
        let flood = scope.spawn(|| {
            (0..10_000).any(|_| {
                flooder.write(&blank_lines);
                done.load(Ordering::Relaxed)
            })
        });
        (0..5).for_each(|index| other.rest("main", "rails", &format!("q{index}")));
        done.store(true, Ordering::Relaxed);
        assert!(flood.join().unwrap(), "the orders waited for the flood to end");
    });
}
