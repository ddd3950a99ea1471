//! Reading an account and changing an order from the shell.

use serde_json::{Map, Value, json};

use crate::rig::*;

/// Whether the command succeeded, and what it printed.
fn run(gateway: &Gateway, line: &str) -> (bool, String) {
    let output = gateway.command(&line.split(' ').collect::<Vec<_>>()).output().unwrap();
    (output.status.success(), text(&output))
}

#[track_caller]
fn succeed(gateway: &Gateway, line: &str) -> String {
    let (has_succeeded, printed) = run(gateway, line);
    assert!(has_succeeded, "{line}: {printed}");
    printed
}

#[test]
fn markets_positions_and_balances_are_shown_on_every_venue() {
    for venue in venue_names() {
        let markets = &facts(venue).markets;
        let (_sim, gateway) = Gateway::on(venue, &["--still"], "");
        gateway.strategy("waits");
        succeed(&gateway, &format!("place --market {} --side buy --qty 1.5 --price 2501", market(venue)));
        for (command, cell) in [("markets", markets.eth_tick), ("positions", "1.5"), ("balances", markets.quote_asset)]
        {
            let table = succeed(&gateway, command);
            assert!(table.split_whitespace().any(|word| word == cell), "{venue}: {table}");
            let printed = succeed(&gateway, &format!("{command} --json"));
            let mut rows = printed.lines().map(|line| serde_json::from_str::<Map<_, _>>(line).unwrap());
            assert!(rows.any(|row| row.values().any(|value| value == cell)), "{venue}: {printed}");
        }
    }
}

#[test]
fn an_amend_waits_for_the_venue_and_a_stop_from_the_shell_outlives_the_gateway() {
    let (sim, mut gateway) = Gateway::on("bybit", &["--still"], "");
    gateway.strategy("waits");
    let place = "place --market linear:ETHUSDT --qty 1";
    succeed(&gateway, &format!("{place} --side buy --type market"));
    succeed(&gateway, &format!("{place} --side buy --price 2400 --id quote"));
    succeed(&gateway, &format!("{place} --side sell --type market --trigger-price 2450 --protective --id stop"));
    assert!(succeed(&gateway, "amend quote --price 2401.5").contains("2401.5"));
    assert!(succeed(&gateway, "amend stop --trigger-price 2460").contains("2460"));
    let (has_succeeded, printed) = run(&gateway, "amend quote --price 2401.555");
    assert!(!has_succeeded && printed.contains("tick"), "{printed}");
    assert!(gateway.stop().success());
    assert_eq!((&sim.stats()["modifies"], &sim.stats()["open"]), (&json!(2), &json!(1)));
}

#[test]
fn request_prints_the_venues_answer_and_fails_with_it() {
    let (_sim, gateway) = Gateway::on("bybit", &["--still"], "");
    gateway.strategy("waits");
    let printed = succeed(&gateway, "request /v5/market/tickers?category=linear --query symbol=ETHUSDT");
    assert_eq!(serde_json::from_str::<Value>(&printed).unwrap()["result"]["list"][0]["symbol"], "ETHUSDT");
    let (has_succeeded, printed) = run(&gateway, "request /v5/market/tickers?category=none");
    assert!(!has_succeeded && printed.contains("retCode"), "{printed}");
    let (has_succeeded, printed) = run(&gateway, "request /v5/order/create --body {}");
    assert!(!has_succeeded && printed.contains("forbidden"), "{printed}");
}

#[test]
fn a_place_with_an_earlier_id_says_that_it_placed_nothing_and_fails_if_that_order_is_gone() {
    let (sim, gateway) = Gateway::on("rails", &["--still"], "");
    gateway.strategy("waits");
    let place = "place --market ETH-USDT --side buy --qty 1 --price 2400 --id first";
    assert!(!succeed(&gateway, place).contains("nothing was placed"));
    assert!(succeed(&gateway, place).contains("nothing was placed"));
    succeed(&gateway, "cancel first");
    let (has_succeeded, printed) = run(&gateway, place);
    assert!(!has_succeeded && printed.contains("earlier order, which is cancelled"), "{printed}");
    assert_eq!(sim.stats()["accepted"], 1);
}
