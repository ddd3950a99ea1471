//! Risk limits, halts, heartbeats and what an admin sees.

use ordergate_base::time::{ms, secs};
use ordergate_protocol::{AccountState, Event, OrderState};
use serde_json::{Value, json};

use super::world::{World, account_table, venue_names, verdict};

#[test]
fn each_limit_refuses_by_name_for_a_strategy_and_for_an_account() {
    for table in ["[strategies.a.risk]", "[strategies.'*'.risk]", "[accounts.main.risk]"] {
        for (limit, second, named) in [
            ("max_order_qty = 1.5", json!({"qty": "1.501"}), "max_order_qty 1.5"),
            ("max_order_qty = 9\nmarkets.ETH-USDT.max_order_qty = 1", json!({"qty": "2"}), "max_order_qty 1"),
            (
                "max_order_value = 2500",
                json!({"type": "market", "price": "1"}),
                "order value 2500.25 is over max_order_value",
            ),
            ("max_open_orders = 1", json!({}), "max_open_orders"),
            ("max_open_value = 4979", json!({}), "open value 4980 is over max_open_value"),
            ("max_position = 1.9", json!({}), "max_position"),
            ("max_orders_per_second = 1", json!({}), "max_orders_per_second"),
            ("price_collar_percent = 1", json!({"price": "2526"}), "collar of 2474.7525 to 2525.2525"),
        ] {
            let mut world = World::ready("rails --still", &format!("{table}\n{limit}"));
            world.rest(0, 0, "first");
            let reply = world.place(0, "second", second);
            assert!(
                reply["error"]["code"] == "risk_limit" && verdict(reply.clone()).contains(named),
                "{table} {limit}: {reply}"
            );
            world.cancel(0, "first");
            world.run(secs(1));
            world.rest(0, 0, "third");
        }
    }
}

#[test]
fn an_accounts_limit_counts_all_strategies_and_amends() {
    let mut world = World::ready("rails --still", "risk = { max_position = 3 }");
    let other = world.join("b");
    world.rest(0, 0, "o");
    world.rest(other, 0, "o");
    assert_eq!(verdict(world.amend(0, "o", json!({"qty": "2"}))), "ok");
    assert!(verdict(world.amend(other, "o", json!({"qty": "2"}))).starts_with("main: position"));
    assert_eq!(verdict(world.place(other, "sell", json!({"side": "sell", "price": "2600", "qty": "3"}))), "ok");
}

#[test]
fn exits_are_never_blocked_and_positions_outlast_a_restart() {
    let mut world = World::ready(
        "rails --still",
        "[strategies.a.risk]\nmax_position = 4\nmax_order_qty = 2\nprice_collar_percent = 1",
    );
    for id in ["a", "b"] {
        world.place(0, id, json!({"price": "2501", "qty": "2"}));
        world.await_order(0, id, OrderState::Filled, secs(1));
    }
    world.restart();
    assert_eq!(world.ask(0, json!({"op": "status"}))["positions"][0]["qty"], "4");
    assert!(verdict(world.place(0, "more", json!({}))).contains("max_position"));
    let sell = |qty| json!({"side": "sell", "price": "2900", "qty": qty});
    assert!(verdict(world.place(0, "flip", sell("4.001"))).contains("max_order_qty"));
    assert_eq!(verdict(world.place(0, "exit", sell("4"))), "ok");
    assert!(verdict(world.place(0, "twice", sell("4"))).contains("max_order_qty"));

    let other = world.join("b");
    let admin = world.admin();
    assert_eq!(world.ask(other, json!({"op": "status"}))["positions"], json!([]));
    world.ask(admin, json!({"op": "set_position", "strategy": "a", "account": "main", "market": "ETH-USDT", "qty": 0}));
    world.rest(0, 0, "more");
}

#[test]
fn a_collar_without_a_live_book_refuses() {
    let mut world = World::ready("bybit --still", "risk = { price_collar_percent = 5 }");
    world.net.faults.no_sockets = true;
    let now = world.now;
    let linear = world.net.sockets()[2];
    world.net.cut(now, now.millis(), &mut *world.venue, linear);
    world.run(ms(10));
    assert!(verdict(world.place(0, "o", json!({}))).contains("no live book"));
}

#[test]
fn a_halt_cancels_refuses_and_holds_until_resumed() {
    for (scope, open) in [(json!({}), 0), (json!({"account": "main"}), 0), (json!({"strategy": "a"}), 1)] {
        let mut world = World::ready("rails --still", "");
        let other = world.join("b");
        for bot in [0, other] {
            world.rest(bot, 0, "o");
        }
        let request = |op: &str| {
            let mut request = scope.clone();
            request["op"] = op.into();
            request
        };
        assert_eq!(world.ask(0, request("halt"))["error"]["code"], "forbidden");
        let operator = world.admin();
        assert_eq!(world.ask(operator, request("halt"))["count"], 2 - open);
        world.restart();
        assert_eq!((world.stat("open"), world.status().state == AccountState::Halted), (open, open == 0));
        assert_eq!(world.place(0, "p", json!({}))["error"]["code"], "halted");
        assert_eq!(world.ask(0, request("resume"))["error"]["code"], "forbidden");
        let operator = world.admin();
        assert_eq!(
            world.ask(operator, json!({"op": "resume", "account": "main", "strategy": "a"}))["error"]["code"],
            "halted"
        );
        world.ask(operator, request("resume"));
        world.restart();
        world.rest(0, 0, "p");
    }
}

#[test]
fn a_hung_strategy_loses_its_orders() {
    let mut world = World::ready("rails --still", "");
    world.leave(0);
    world.connect(0, 1000);
    world.ask(0, json!({"op": "hello", "strategy": "a", "heartbeat_ms": 500, "cancel_on_disconnect": false}));
    world.rest(0, 0, "o");
    for _ in 0..10 {
        world.run(ms(400));
        world.ask(0, json!({"op": "ping"}));
    }
    assert_eq!(world.stat("open"), 1);
    world.run(ms(510));
    assert_eq!((world.stat("open"), world.bots[0].client), (0, None));
    world.rejoin(0);
    assert_eq!(world.bots[0].reason("o"), "heartbeat");
}

#[test]
fn only_an_admin_sees_and_cancels_every_strategys_orders() {
    let mut world = World::ready("rails --still", "");
    let other = world.join("b");
    let admin = world.admin();
    let watch = json!({"op": "subscribe", "account": "main", "channel": "orders"});
    let cancel = json!({"op": "cancel", "account": "main", "client_order_id": "o", "strategy": "a"});
    world.ask(admin, watch.clone());
    world.rest(0, 0, "o");
    assert!(
        [watch, cancel.clone()].into_iter().all(|request| world.ask(other, request)["error"]["code"] == "forbidden")
    );
    assert_eq!(world.ask(admin, json!({"op": "orders"}))["orders"][0]["strategy"], "a");
    world.ask(admin, cancel);
    world.await_order(admin, "o", OrderState::Cancelled, secs(1));
    assert!(world.bots[admin].orders["o"].strategy.as_deref() == Some("a") && world.bots[other].orders.is_empty());
}

#[test]
fn a_strategy_can_follow_its_budget() {
    let mut world = World::ready("rails --still", "");
    world.ask(0, json!({"op": "subscribe", "account": "main", "channel": "budget"}));
    world.run(secs(1));
    world.rest(0, 0, "o");
    world.run(secs(1));
    let left: Vec<_> = world.bots[0]
        .events
        .iter()
        .filter_map(
            |event| if let Event::Budget(event) = event { Some(event.budgets["account"].remaining) } else { None },
        )
        .collect();
    // The place, and the cancel that is now held back for it.
    assert!(matches!(left[..], [before, after] if before == after + 2), "{left:?}");
}

#[test]
fn a_neighbours_position_makes_no_exit() {
    let mut world = World::ready("bybit --still", "risk = { max_order_qty = 2, price_collar_percent = 1 }");
    (0..5).for_each(|_| world.take(0, "buy", "2"));
    let flat = world.join("b");
    for (order, limit) in [
        (json!({"side": "sell", "price": "2499", "qty": "10"}), "max_order_qty"),
        (json!({"side": "sell", "price": "2499", "qty": "5", "reduce_only": true}), "no position"),
        (json!({"side": "sell", "price": "2450", "qty": "1"}), "collar"),
    ] {
        assert!(verdict(world.place(flat, "o", order)).contains(limit));
    }
    let other_leg = json!({"side": "sell", "price": "2499", "qty": "3", "position_index": 2});
    assert!(verdict(world.place(0, "o", other_leg)).contains("max_order_qty"));
    world.take(0, "sell", "10");
}

#[test]
fn an_amend_is_checked_with_the_one_before_it_in_flight() {
    let mut world = World::ready("bybit --still", "risk = { max_order_value = 2500 }");
    world.place(0, "o", json!({"price": "250", "qty": "10"}));
    world.await_order(0, "o", OrderState::Open, secs(1));
    assert_eq!(verdict(world.amend(0, "o", json!({"price": "2400", "qty": "1"}))), "ok");
    assert!(verdict(world.amend(0, "o", json!({"qty": "10"}))).contains("order value 24000"));
}

#[test]
fn a_conditional_order_is_collared_around_its_trigger() {
    let mut world = World::ready("bybit --still", "risk = { price_collar_percent = 1 }");
    let stop = |price| json!({"side": "sell", "price": price, "trigger_price": "2000", "trigger_direction": "fall"});
    assert!(verdict(world.place(0, "o", stop("100"))).contains("collar of 1980 to 2020"));
    assert_eq!(verdict(world.place(0, "o", stop("1990"))), "ok");
}

#[test]
fn a_book_that_freezes_on_a_live_socket_values_nothing_and_is_subscribed_again() {
    let mut world = World::ready("bybit", "risk = { max_order_value = 1000 }");
    world.net.sent = Some(Vec::new());
    world.net.tamper =
        Some(Box::new(|text| if text.contains("\"topic\":\"orderbook") { vec![] } else { vec![text.into()] }));
    world.run(secs(90));
    let market_buy = json!({"type": "market", "price": "1", "qty": "10"});
    assert!(verdict(world.place(0, "o", market_buy.clone())).contains("no live book"));
    assert!(world.count_sent("orderbook") > 0);
    world.net.tamper = None;
    world.run(secs(120));
    assert!(verdict(world.place(0, "o", market_buy)).contains("is over max_order_value"));
}

#[test]
fn a_quiet_book_stays_live() {
    for venue in venue_names() {
        let mut world = World::ready(&format!("{venue} --still"), "risk = { price_collar_percent = 50 }");
        for index in 0..40 {
            world.run(secs(7));
            world.rest(0, 0, &format!("o{index}"));
            world.cancel(0, &format!("o{index}"));
        }
        world.assert_clean();
    }
}

#[test]
fn lowering_a_size_passes_a_limit_that_has_been_tightened() {
    let mut world = World::ready("bybit --still", "");
    world.place(0, "o", json!({"qty": "5"}));
    world.await_order(0, "o", OrderState::Open, secs(1));
    world.reload(&(account_table("main", "bybit", "demo") + "risk = { max_order_qty = 1 }"));
    assert_eq!(verdict(world.amend(0, "o", json!({"qty": "4"}))), "ok");
    assert!(verdict(world.amend(0, "o", json!({"qty": "4.5"}))).contains("max_order_qty"));
}

/// `a` is long 3 under limits that only an exit of 3 passes, and `b` is long 10.
fn two_holders() -> World {
    let mut world = World::ready("bybit --still", "[strategies.a.risk]\nmax_order_qty = 1\nmax_open_orders = 2");
    let other = world.join("b");
    world.take(other, "buy", "10");
    (0..3).for_each(|_| world.take(0, "buy", "1"));
    world
}

fn take_profit() -> Value {
    json!({"side": "sell", "price": "2600", "qty": "3", "reduce_only": true})
}

fn close(qty: &str) -> Value {
    json!({"side": "sell", "type": "market", "price": null, "qty": qty, "reduce_only": true})
}

#[test]
fn an_exit_can_be_replaced_but_not_piled_up_behind_cancels_that_hang() {
    let mut world = two_holders();
    world.net.swallow = Some("cancel");
    for (id, ok) in [("first", true), ("second", true), ("third", false)] {
        assert_eq!(world.place(0, id, take_profit())["ok"], ok);
        world.run(ms(100));
        world.cancel(0, id);
    }
}

#[test]
fn a_close_passes_beside_a_stop_and_a_take_profit_which_then_go() {
    let mut world = two_holders();
    let mut stop = close("3");
    (stop["trigger_price"], stop["trigger_direction"]) = ("2400".into(), "fall".into());
    world.place(0, "stop", stop);
    world.place(0, "take", take_profit());
    world.place(0, "part", close("1"));
    world.run(secs(1));
    assert_eq!(world.stat("open"), 2, "the rest of the position is still guarded");
    world.place(0, "rest", close("2"));
    world.run(secs(1));
    assert_eq!((world.stat("open"), world.bots[0].reason("stop")), (0, "position_closed"));
}

#[test]
fn a_close_of_any_size_passes_and_is_cut_where_it_could_reach_a_neighbours_position() {
    let mut world = World::ready("bybit --still", "[strategies.a.risk]\nmax_order_qty = 1");
    let other = world.join("b");
    world.take(0, "buy", "1");
    world.take(other, "buy", "2");
    assert_eq!(verdict(world.place(0, "close", close("50"))), "ok");
    world.await_order(0, "close", OrderState::Filled, secs(1));
    assert_eq!((world.bots[0].orders["close"].qty, world.venue_position()), (1.into(), 2.into()));
}

#[test]
fn a_ladder_of_small_exits_is_held_to_the_limits() {
    let mut world = two_holders();
    let step = json!({"side": "sell", "price": "2600", "qty": "0.01"});
    let passed = (0..30).filter(|index| world.place(0, &format!("o{index}"), step.clone())["ok"] == true).count();
    assert_eq!((passed, verdict(world.place(0, "close", close("3")))), (10, "ok".into()));
}

#[test]
fn a_trigger_that_the_market_has_passed_values_and_collars_nothing() {
    for (limit, named) in [("max_order_value = 1000", "order value 24999"), ("price_collar_percent = 1", "collar")] {
        let mut world = World::ready("bybit --still", &format!("risk = {{ {limit} }}"));
        let sell =
            json!({"side": "sell", "price": "1", "qty": "10", "trigger_price": "1", "trigger_direction": "rise"});
        assert!(verdict(world.place(0, "o", sell)).contains(named));
    }
}
