//! The gateway says only what it knows, and whatever it accepted ends in an event.

use ordergate_base::time::secs;
use ordergate_protocol::{AccountState, Event, OrderState};
use serde_json::json;

use super::world::{World, account_table, verdict};

#[test]
fn a_name_that_matches_nothing_is_refused_or_warned_of() {
    let mut world = World::ready("rails --still", "");
    let admin = world.admin();
    assert!(
        verdict(world.ask(0, json!({"op": "cancel_all", "account": "main", "market": "eth-usdt"})))
            .contains("ETH-USDT")
    );
    assert!(verdict(world.ask(admin, json!({"op": "halt", "account": "Main"}))).contains("the config has main"));
    let warning = world.ask(admin, json!({"op": "halt", "strategy": "A"}))["warning"].clone();
    assert!(warning.as_str().unwrap().contains("never seen"));
    assert!(world.ask(admin, json!({"op": "halt", "strategy": "a"}))["warning"].is_null());
}

#[test]
fn an_order_in_a_market_that_left_the_config_during_a_crash_is_cancelled() {
    let mut world = World::ready("rails --still", "");
    world.rest(0, 0, "kept");
    world.rest(0, 1, "o");
    world.crash();
    world.configure(&account_table("main", "rails", "demo").replace(r#", "SOL-USDT""#, ""));
    world.start();
    world.rejoin(0);
    world.await_order(0, "o", OrderState::Cancelled, secs(10));
    assert_eq!(world.stat("open"), 1);
}

#[test]
fn a_halt_that_cannot_be_recorded_is_in_force_and_says_so() {
    let mut world = World::ready("rails --still", "");
    world.rest(0, 0, "o");
    let admin = world.admin();
    world.gateway().store().as_ref().unwrap().sql("PRAGMA query_only = ON");
    assert!(verdict(world.ask(admin, json!({"op": "halt"}))).contains("a restart would undo it"));
    world.await_order(0, "o", OrderState::Cancelled, secs(1));
}

#[test]
fn an_amend_that_a_crash_takes_from_the_queue_ends_in_an_event() {
    let mut world = World::ready("bybit --still", "");
    world.rest(0, 0, "o");
    world.net.faults.unreachable = true;
    world.cut_sockets();
    world.run(secs(1));
    assert_eq!(verdict(world.amend(0, "o", json!({"qty": "2", "ttl_ms": 60_000}))), "ok");
    world.net.faults.unreachable = false;
    world.restart();
    let failed = |event: &Event| matches!(event, Event::Order(order) if order.amend_error.is_some());
    assert!(world.bots[0].events.iter().any(failed), "{:?}", world.bots[0].events);
}

#[test]
fn a_key_that_expires_while_the_sockets_stay_up_takes_the_account_down() {
    let mut world = World::ready("bybit --still", "");
    let expire = |text: &str| {
        let signed_read = text.contains("retCode") && text.contains("nextPageCursor") && !text.contains("priceFilter");
        vec![if signed_read { r#"{"retCode":33004,"retMsg":"Your api key has expired."}"#.into() } else { text.into() }]
    };
    world.net.tamper = Some(Box::new(expire));
    world.await_state(AccountState::Down, secs(70));
    assert!(world.status().last_error.unwrap().contains("33004"));
    world.net.tamper = None;
    world.await_state(AccountState::Ready, secs(60));
}

#[test]
fn a_strategy_without_a_connection_or_orders_is_forgotten() {
    let mut world = World::ready("rails --still", "");
    world.rest(0, 0, "o");
    world.leave(0);
    world.until(secs(20), |world| world.gateway().engine.status().strategies.is_empty());
    world.rejoin(0);
    assert_eq!(world.bots[0].reason("o"), "disconnect");
}
