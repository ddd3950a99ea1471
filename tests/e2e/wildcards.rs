//! The commands, on an account whose markets are wildcards.

use ordergate::sim::Simulator;
use serde_json::json;

use crate::rig::{Gateway, account, http, text};

/// The account has two orders and a position from before. No gateway runs yet.
fn moved_in(more: &str) -> (Simulator, Gateway) {
    let sim = Simulator::start("bybit", &["--still"]).unwrap();
    http(sim.address(), "POST /sim/order?market=linear:ETHUSDT&side=buy&price=2400&qty=1");
    http(sim.address(), "POST /sim/order?market=spot:SOLUSDT&side=buy&price=149&qty=1");
    http(sim.address(), "POST /sim/trade?market=linear:BTCUSDT&side=buy&qty=0.01");
    let table = account("main", "bybit", sim.address()).replace("'linear:ETHUSDT'", "'linear:*', 'spot:*'");
    assert_eq!(sim.stats()["open"], 2);
    (sim, Gateway::prepare(&(table + more)))
}

#[track_caller]
fn assert_says(gateway: &Gateway, line: &str, succeeds: bool, words: &str) {
    let output = gateway.command(&Vec::from_iter(line.split(' '))).output().unwrap();
    let said = text(&output);
    assert!(output.status.success() == succeeds && said.contains(words), "{line}: {said}");
}

#[test]
fn what_the_account_had_is_adopted_cancelled_and_flattened() {
    let (sim, mut gateway) = moved_in("");
    gateway.start();
    assert_says(&gateway, "adopt --strategy bot", true, "bot's long position of 0.01 in linear:BTCUSDT");
    assert_says(&gateway, "status", true, "linear:*");
    for command in ["halt", "flatten", "cancel-all", "adopt --strategy bot"] {
        assert_says(&gateway, &format!("{command} --market linear:BTCUSTD"), false, "does not list it");
        assert_says(&gateway, &format!("{command} --market linear:*"), false, "no market");
    }
    assert_eq!(gateway.status()["halts"], json!([]));
    assert_says(&gateway, "cancel-all --market linear:PREUSDT", true, "0 orders are cancelled");
    assert_says(&gateway, "cancel-all", true, "2 orders are cancelled");
    assert_says(&gateway, "flatten", true, "closed 0.01 of bot in linear:BTCUSDT");
    assert_eq!([&sim.stats()["open"], &sim.stats()["violations"]], [0, 0]);
}

#[test]
fn without_the_daemon_every_market_is_reached_and_the_margin_mode_stays() {
    let (sim, gateway) = moved_in("margin_mode = 'isolated'");
    assert_says(&gateway, "check", true, "linear:*: each market is taken on at its first use");
    assert_says(&gateway, "cancel-all --direct --market spot:SOLUSTD", false, "MAY STILL BE OPEN");
    assert_says(&gateway, "cancel-all --direct --market spot:SOLUSDT", true, "no order is left open");
    assert_eq!(sim.stats()["open"], 1);
    assert_says(&gateway, "cancel-all --direct", true, "no order is left open");
    assert_says(&gateway, "flatten --direct", true, "closed 0.01 of (unowned) in linear:BTCUSDT");
    assert_eq!([&sim.stats()["open"], &sim.stats()["violations"]], [0, 0]);
    assert_says(&gateway, "doctor", true, "margin mode: it is not isolated");
}

#[test]
fn without_its_journal_flatten_does_not_call_spot_flat() {
    let (_sim, mut gateway) = moved_in("");
    gateway.start();
    let mut bot = gateway.strategy("bot");
    bot.call(json!({
        "op": "place", "account": "main", "market": "spot:ETHUSDT", "client_order_id": "in",
        "side": "buy", "price": "2510", "qty": "1", "ttl_ms": 10_000,
    }));
    bot.order_event("in", "filled");
    gateway.stop();
    std::fs::remove_file(gateway.path("state/journal.sqlite")).unwrap();
    gateway.start();
    assert_says(&gateway, "flatten", false, "spot:* in main");
}

#[test]
fn doctor_trades_in_a_market_that_only_a_wildcard_covers() {
    let (_sim, gateway) = moved_in("");
    assert_says(&gateway, "doctor", true, "ok    market linear:*");
    assert_says(&gateway, "doctor --trade --market spot:ETHUSDT", true, "ok    cancel");
}
