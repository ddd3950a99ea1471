use std::time::Duration;

use serde_json::json;

use crate::load::{Strategy, Style, Until, judge};
use crate::rig::*;

#[test]
fn sigterm_cancels_unless_told_not_to() {
    for (setting, open) in [("", 0), ("cancel_on_shutdown = false\n", 1)] {
        let sim = ordergate::sim::Simulator::start("rails", &["--still"]).unwrap();
        let mut gateway = Gateway::run(&format!("{setting}{}", account("main", "rails", sim.address())));
        let mut peer = gateway.strategy("a");
        peer.rest("main", "rails", "q");
        assert!(gateway.stop().success() && !gateway.path("og.sock").exists());
        assert_eq!(sim.stats()["open"], open);
        gateway.start();
        assert_eq!(gateway.strategy("a").call(json!({"op": "orders"}))["orders"].as_array().unwrap().len(), open);
    }
}

#[test]
fn sigterm_keeps_its_deadline_when_the_venue_is_gone() {
    let sim = ordergate::sim::Simulator::start("rails", &["--still"]).unwrap();
    let mut gateway = Gateway::run(&format!("shutdown_timeout = '200ms'\n{}", account("main", "rails", sim.address())));
    let mut peer = gateway.strategy("a");
    peer.rest("main", "rails", "q");
    drop(sim);
    assert!(gateway.stop().code() == Some(1) && gateway.log().contains("orders may still rest"));
}

#[test]
fn a_second_daemon_on_the_same_state_is_refused() {
    let (_sim, gateway) = Gateway::on("rails", &[], "");
    let second = gateway.command(&["run"]).output().unwrap();
    assert!(!second.status.success() && text(&second).contains("another ordergate"), "{}", text(&second));
    assert_eq!(gateway.status()["ok"], true);
}

#[test]
fn a_damaged_journal_refuses_places_and_its_orders_are_cancelled() {
    let (sim, mut gateway) = Gateway::on("rails", &["--still"], "");
    let mut peer = gateway.strategy("a");
    peer.rest("main", "rails", "q");
    gateway.process = None;
    std::fs::remove_file(gateway.path("state/journal.sqlite-wal")).unwrap();
    std::fs::write(gateway.path("state/journal.sqlite"), [7; 8192]).unwrap();
    gateway.start();
    let error = &gateway.join("a").call(order("main", "rails", "p"))["error"];
    assert!(
        error["code"] == "journal_unavailable" && error["message"].as_str().unwrap().contains("not a database"),
        "{error}"
    );
    wait_until(|| sim.stats()["open"] == 0);
    assert_eq!(std::fs::read(gateway.path("state/journal.sqlite")).unwrap(), [7; 8192]);
}

#[test]
fn a_journal_from_a_later_release_is_left_alone() {
    let (_sim, mut gateway) = Gateway::on("rails", &[], "");
    gateway.stop();
    rusqlite::Connection::open(gateway.path("state/journal.sqlite"))
        .unwrap()
        .pragma_update(None, "user_version", 99)
        .unwrap();
    let refused = gateway.command(&["run"]).output().unwrap();
    assert!(!refused.status.success() && text(&refused).contains("format 99"));
}

#[test]
fn a_hundred_kills_under_load_lose_and_double_nothing() {
    // Short windows, so that a hundred logins and dials fit into the test, and the order limit still binds.
    let limits = "limits = { account = { limit = 600, window = '2100ms' }, connects = { limit = 60, window = '2100ms' }, tokens = { limit = 20, window = '2100ms' }, open_orders = 1000 }";
    let flags = ["--still", "--tier", "market_maker", "--window", "2100ms", "--limit", "600", "--open-orders", "1000"];
    let (sim, mut gateway) = Gateway::on("rails", &flags, limits);
    drop(gateway.strategy("first"));
    let strategies = ["a", "b", "c"].map(|name| Strategy::start(gateway.path("og.sock"), name, "rails", Style::Greedy));
    wait_until(|| gateway.status()["strategies"].as_object().unwrap().keys().eq(["a", "b", "c"]));
    let mut random = fastrand::Rng::with_seed(1);
    for round in 0..100 {
        // Most kills come while orders flow; some come in the middle of starting.
        let accepted = sim.stats()["accepted"].clone();
        wait_until(|| round % 5 == 4 || sim.stats()["accepted"] != accepted);
        std::thread::sleep(Duration::from_micros(random.u64(..20_000)));
        gateway.process = None;
        gateway.spawn(gateway.command(&["run"]));
    }
    assert_eq!(judge(&sim, &strategies, Until::AllEnded), 0, "events were told twice");
}
