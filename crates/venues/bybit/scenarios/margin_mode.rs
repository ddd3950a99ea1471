//! `margin_mode` in an account's table.

use ordergate_base::time::secs;
use ordergate_engine::{Command, Input};
use ordergate_protocol::{AccountState, Decimal, OrderState, RestCall};
use serde_json::{Value, json};

use crate::scenarios::world::{World, account_table, verdict};

const ISOLATED: &str = "margin_mode = 'isolated'\n";
const SET_PATH: &str = "/v5/account/set-margin-mode";
const REFUSAL: &str = r#"{"retCode":3400045,"retMsg":"Set margin mode failed",
    "result":{"reasons":[{"reasonCode":"3400000","reasonMsg":"Equity is too low"}]}}"#;

fn starting(more: &str) -> World {
    let mut world = World::new("bybit --still", more);
    world.net.sent = Some(Vec::new());
    world.join("a");
    world
}

fn reload(world: &mut World, more: &str) {
    world.reload(&(account_table("main", "bybit", "demo") + more));
}

fn mode_at_venue(world: &mut World) -> Value {
    let read = json!({"op": "request", "account": "main", "method": "GET", "path": "/v5/account/info"});
    world.ask(0, read)["body"]["result"]["marginMode"].clone()
}

fn set_mode(world: &mut World, body: Value) -> Value {
    world.ask(0, json!({"op": "request", "account": "main", "method": "POST", "path": SET_PATH, "body": body}))
}

#[test]
fn the_mode_is_set_before_the_first_entry_and_after_a_reload() {
    let mut world = starting(ISOLATED);
    world.net.swallow = Some(SET_PATH);
    assert_eq!(verdict(world.place(0, "early", json!({}))), "ok");
    world.await_order(0, "early", OrderState::Expired, secs(2));
    assert!(world.bots[0].orders["early"].error.as_ref().unwrap().message.contains("margin mode"));
    world.rest(0, 1, "spot");
    world.net.swallow = None;
    world.rest(0, 0, "waits");
    assert_eq!(mode_at_venue(&mut world), "ISOLATED_MARGIN");

    let changes = world.count_sent(SET_PATH);
    world.restart();
    world.run(secs(200));
    assert_eq!(world.count_sent(SET_PATH), changes, "a mode that is right is only read");
    reload(&mut world, "margin_mode = 'cross'");
    assert_eq!(verdict(world.place(0, "next", json!({}))), "ok");
    world.await_order(0, "next", OrderState::Open, secs(1));
    assert_eq!(mode_at_venue(&mut world), "REGULAR_MARGIN");
    world.assert_clean();
}

#[test]
fn without_the_key_the_mode_is_neither_read_nor_kept() {
    let mut world = starting("");
    world.run(secs(200));
    assert_eq!(world.count_sent("account/info") + world.count_sent(SET_PATH), 0);
    reload(&mut world, ISOLATED);
    world.run(secs(5));
    reload(&mut world, "");
    world.run(secs(70));
    let readings = world.count_sent("account/info");
    assert_eq!(set_mode(&mut world, json!({"setMarginMode": "REGULAR_MARGIN"}))["body"]["retCode"], 0);
    world.run(secs(200));
    assert_eq!((world.count_sent("account/info"), mode_at_venue(&mut world)), (readings, json!("REGULAR_MARGIN")));
}

#[test]
fn a_refused_change_refuses_entries_with_bybits_words_and_lets_a_position_out() {
    let mut world = starting("");
    world.take(0, "buy", "2");
    world.rest(0, 0, "quote");
    world.net.canned = Some((SET_PATH, 200, REFUSAL));
    reload(&mut world, ISOLATED);
    world.run(secs(2));
    let refusal = world.place(0, "entry", json!({}));
    assert_eq!(refusal["error"]["code"], "conflict");
    for text in [verdict(refusal), world.status().last_error.unwrap()] {
        assert!(text.contains("is in cross margin") && text.contains("Equity is too low"), "{text}");
    }
    assert_eq!(world.amend(0, "quote", json!({"qty": "2"}))["error"]["code"], "conflict");
    assert_eq!(verdict(world.amend(0, "quote", json!({"qty": "0.5"}))), "ok");
    world.rest(0, 1, "spot");
    let stop = json!({
        "side": "sell", "type": "market", "price": null, "qty": "2", "reduce_only": true,
        "trigger_price": world.price(0, -500), "trigger_direction": "fall",
    });
    assert_eq!(verdict(world.place(0, "stop", stop)), "ok");
    world.await_order(0, "stop", OrderState::Open, secs(1));
    world.take(0, "sell", "1");
    world.cancel(0, "quote");
    world.await_order(0, "quote", OrderState::Cancelled, secs(1));
    assert_eq!(world.venue_position(), Decimal::ONE);

    world.run(secs(300));
    assert!((10..30).contains(&world.count_sent(SET_PATH)), "{} tries", world.count_sent(SET_PATH));
    world.net.canned = None;
    world.run(secs(31));
    world.rest(0, 0, "again");
    assert_eq!(mode_at_venue(&mut world), "ISOLATED_MARGIN");
}

#[test]
fn a_change_by_hand_is_noticed_and_undone_and_a_failed_reading_changes_nothing() {
    let mut world = starting(&format!("{ISOLATED}reconcile_every = '20s'"));
    world.await_state(AccountState::Ready, secs(5));
    world.net.canned = Some(("account/info", 200, r#"{"retCode":10016,"retMsg":"server error"}"#));
    world.run(secs(25));
    world.rest(0, 0, "stands");
    world.net.canned = None;
    world.run(secs(30));
    let changes = world.count_sent(SET_PATH);
    world.net.canned = Some(("account/info", 200, r#"{"retCode":0,"result":{"marginMode":"PORTFOLIO_MARGIN"}}"#));
    world.until(secs(21), |world| world.count_sent(SET_PATH) > changes);
    assert!(world.status().last_error.unwrap().contains("is in portfolio margin"));
}

#[test]
fn a_mode_that_cannot_be_read_refuses_entries() {
    let mut world = starting("");
    world.net.canned = Some(("account/info", 200, r#"{"retCode":10016,"retMsg":"server error"}"#));
    reload(&mut world, ISOLATED);
    world.run(secs(3));
    assert!(verdict(world.place(0, "entry", json!({}))).contains("the margin mode cannot be read"));
}

#[test]
fn no_call_sets_another_mode() {
    let mut world = starting(ISOLATED);
    let neighbour = world.join("b");
    world.take(neighbour, "buy", "1");
    let twice = json!({"setMarginMode": "ISOLATED_MARGIN", "setmarginmode": "REGULAR_MARGIN"});
    for body in [json!({"setMarginMode": "REGULAR_MARGIN"}), twice, json!({})] {
        let reply = set_mode(&mut world, body);
        assert!(reply["error"]["code"] == "conflict" && verdict(reply).contains("`margin_mode`"));
    }
    assert_eq!(set_mode(&mut world, json!({"setMarginMode": "ISOLATED_MARGIN"}))["body"]["retCode"], 0);

    // As the native API sends it.
    let body = Some(r#"{"setMarginMode":"REGULAR_MARGIN"}"#.to_owned());
    let call = RestCall { body, ..RestCall::new("main", "POST", SET_PATH) };
    let client = world.bots[0].client.unwrap();
    let changes = world.count_sent(SET_PATH);
    world.input(Input::Command { client, id: Some(999.into()), command: Command::VettedCall(call), waited: secs(0) });
    world.run(secs(3));
    assert_eq!(world.bots[0].replies[&999]["error"]["code"], "conflict");
    assert_eq!(world.count_sent(SET_PATH), changes);
}

#[test]
fn a_guest_leaves_the_mode_as_it_is() {
    let mut world = starting("");
    world.crash();
    world.configure(&(account_table("main", "bybit", "demo") + ISOLATED));
    world.config.engine.guest = true;
    world.start();
    world.rejoin(0);
    world.await_state(AccountState::Ready, secs(5));
    assert_eq!(world.place(0, "entry", json!({}))["error"]["code"], "conflict");
    world.run(secs(130));
    assert_eq!((world.count_sent(SET_PATH), mode_at_venue(&mut world)), (0, json!("REGULAR_MARGIN")));
}
