//! Restarts, replay, and a journal that fails.

use ordergate_base::time::{ms, secs};
use ordergate_journal::Store;
use ordergate_protocol::{AccountState, OrderState};
use serde_json::json;

use super::bot::Bot;
use super::world::World;

fn restart(world: &mut World) {
    world.crash();
    world.run(ms(100));
    world.start();
}

#[test]
fn orders_go_back_to_their_strategies_and_an_absent_one_loses_them() {
    let mut world = World::ready("rails --still", "");
    let absent = world.join("absent");
    let keeper = world.join("keeper");
    world.leave(keeper);
    world.bots[keeper].keep_orders = true;
    world.rejoin(keeper);
    for bot in [0, absent, keeper] {
        world.rest(bot, 0, "o");
    }
    world.place(0, "in-flight", json!({}));
    restart(&mut world);
    world.rejoin(0);
    world.await_order(0, "in-flight", OrderState::Open, secs(5));
    world.run(secs(25));
    assert_eq!(world.stat("open"), 4);
    world.run(secs(6));
    world.rejoin(absent);
    assert_eq!((world.stat("open"), world.bots[absent].reason("o")), (3, "owner_absent"));
    world.cancel(0, "o");
    world.await_order(0, "o", OrderState::Cancelled, secs(1));
    world.assert_clean();
}

#[test]
fn a_ban_outlasts_a_restart() {
    let mut world = World::ready("rails --still", "");
    world.ban();
    world.await_state(AccountState::Banned, secs(2));
    let dials = world.stat("dials");
    restart(&mut world);
    world.await_state(AccountState::Banned, ms(1));
    world.run(secs(295));
    assert_eq!(world.stat("dials"), dials);
    world.await_state(AccountState::Ready, secs(15));
    world.assert_clean();
}

#[test]
fn a_replay_is_whole_or_refused() {
    let mut world = World::ready("rails --still --tier market_maker", "");
    world.config.retention = secs(600);
    for index in 0..600 {
        world.rest(0, 0, &format!("o{index}"));
        world.cancel(0, &format!("o{index}"));
    }
    world.run(secs(1));
    restart(&mut world);
    let first = std::mem::replace(&mut world.bots[0], Bot { name: "a".into(), ..Bot::default() });
    assert_eq!(world.rejoin(0)["last_seq"], first.last_seq);
    assert_eq!(world.bots[0].orders, first.orders);
    world.leave(0);
    world.run(secs(700));
    for (since, ok) in [(0, false), (first.last_seq + 9_000_000, false), (first.last_seq, true)] {
        world.bots[0].last_seq = since;
        let reply = world.rejoin(0);
        assert!(if ok { reply["ok"] == true } else { reply["error"]["code"] == "replay_unavailable" }, "{reply}");
    }
    assert_eq!(world.cancel(0, "o1")["error"]["code"], "unknown_order");
}

#[test]
fn on_a_full_disk_places_are_refused_and_cancels_work() {
    let mut world = World::ready("rails --still", "");
    world.rest(0, 0, "o");
    world.gateway().store().as_ref().unwrap().sql("PRAGMA max_page_count = 1");
    let mut placed = 1;
    let error = loop {
        let reply = world.place(0, &format!("{placed:0>120}"), json!({"time_in_force": "ioc"}));
        if reply["ok"] == false {
            break reply["error"].clone();
        }
        placed += 1;
        world.run(ms(100));
    };
    assert!(error["code"] == "journal_unavailable" && error["message"].as_str().unwrap().contains("full"), "{error}");
    world.cancel(0, "o");
    world.await_order(0, "o", OrderState::Cancelled, secs(1));
    assert_eq!(world.stat("accepted"), placed, "an order went out unrecorded");
    world.gateway().store().as_ref().unwrap().sql("PRAGMA max_page_count = 1000000");
    world.run(secs(2));
    world.rest(0, 0, "after");
    restart(&mut world);
    world.rejoin(0);
    assert_eq!(world.cancel(0, "o")["state"], "cancelled");
}

#[test]
fn an_order_whose_record_fails_is_not_sent() {
    let mut world = World::ready("rails --still", "");
    world.gateway().store().as_ref().unwrap().sql("PRAGMA query_only = ON");
    assert_eq!(world.place(0, "o", json!({}))["error"]["code"], "journal_unavailable");
    world.run(secs(5));
    assert_eq!((world.stat("accepted"), world.status().caps["ETH-USDT"].open), (0, 0));
}

#[test]
fn without_its_journal_the_gateway_cancels_what_bears_its_tag() {
    for store in [Err("file is not a database".to_owned()), Ok(Store::in_memory())] {
        let mut world = World::ready("rails --still", "");
        world.rest(0, 0, "o");
        world.crash();
        let damaged = store.is_err();
        world.store = Some(store);
        world.start();
        world.until(secs(10), |world| world.stat("open") == 0);
        world.connect(0, 1000);
        world.ask(0, json!({"op": "hello", "strategy": "a"}));
        let refusal = if damaged { "journal_unavailable" } else { "halted" };
        assert_eq!(world.place(0, "p", json!({}))["error"]["code"], refusal);
    }
}

#[test]
fn a_strategy_is_held_to_its_user_accounts_and_markets() {
    let mut world = World::ready("rails --still", "[strategies.tied]\nuser = '1234'\nmarkets = ['SOL-USDT']");
    world.rest(0, 0, "o");
    world.bots.push(Bot::default());
    let hello = |world: &mut World, uid, name: &str| {
        world.connect(1, uid);
        world.ask(1, json!({"op": "hello", "strategy": name}))["error"]["code"].as_str().map(str::to_owned)
    };
    assert_eq!(hello(&mut world, 1000, "a").as_deref(), Some("strategy_in_use"));
    assert_eq!(hello(&mut world, 1000, "tied").as_deref(), Some("forbidden"));
    restart(&mut world);
    assert_eq!(hello(&mut world, 1001, "a").as_deref(), Some("forbidden"));
    assert_eq!(hello(&mut world, 1234, "tied"), None);
    assert_eq!(world.place(1, "p", json!({}))["error"]["code"], "forbidden");
    world.rest(1, 1, "p");
}

#[test]
fn a_full_queue_refuses_and_leaves_others_alone() {
    let mut world = World::ready("rails --still", "");
    for index in 0..10_100 {
        let mut place = world.order(0, &format!("o{index}"));
        place["id"] = (1_000_000 + index).into();
        world.bots[0].outbox.push(place);
    }
    world.step();
    assert_eq!(world.bots[0].replies.values().filter(|reply| reply["error"]["code"] == "queue_full").count(), 100);
    let other = world.join("b");
    world.rest(other, 1, "o");
}

/// An order as format 1 stores it. Every later release must restore it.
#[test]
fn an_order_in_format_1_is_restored() {
    let mut world = World::new("rails --still", "");
    world.crash();
    let place = r#"{"account":"main","market":"ETH-USDT","client_order_id":"o","side":"buy","type":"limit","price":"2490","qty":"3","post_only":true}"#;
    let legs = r#"[{"wire":1,"sent":1,"venue_id":"X","reported":"1","executed":"1","fills":["f"]}]"#;
    let amend = r#"{"wire":2,"sent":2,"price":"2491","size":"2","total":"3"}"#;
    let body = format!(
        r#"{{"strategy":"a","place":{place},"phase":"open","price":"2490","size":"3","legs":{legs},"amending":{amend},"seq":2,"shown":["open","2490","3","1"]}}"#
    );
    let rows = format!(
        "INSERT INTO orders VALUES (1, 'a', 'main', 'o', NULL, '{body}'); INSERT INTO strategies VALUES ('a', 1000, 0, 0)"
    );
    world.store = Some(Ok(Store::from_format_1(&rows)));
    world.start();
    world.join("a");
    let order = &world.ask(0, json!({"op": "orders"}))["orders"][0];
    assert_eq!([&order["state"], &order["qty"], &order["filled"], &order["venue_order_id"]], ["open", "3", "1", "X"]);
}
