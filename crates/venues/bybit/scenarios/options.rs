//! The order options that only Bybit has in full.

use ordergate_base::time::secs;
use ordergate_protocol::{Decimal, OrderState};
use serde_json::{Value, json};

use crate::scenarios::world::{World, verdict};

fn spend(amount: &str) -> Value {
    json!({"market": "spot:SOLUSDT", "type": "market", "price": null, "qty": null, "quote_qty": amount})
}

#[test]
fn a_stop_tells_when_it_has_triggered_and_until_then_its_trigger_can_move() {
    let mut world = World::ready("bybit --still", "");
    world.take(0, "buy", "2");
    let far = world.price(0, -300);
    let near = world.price(0, -100);
    let limit = world.price(0, 50);
    let stop = json!({
        "side": "sell", "price": limit, "trigger_price": far, "trigger_direction": "fall", "trigger_by": "index",
        "close_on_trigger": true,
    });
    world.place(0, "stop", stop);
    world.await_order(0, "stop", OrderState::Open, secs(1));
    let held = world.backend().floor.open().next().unwrap().clone();
    assert!(held.reduce_only && held.extra["closeOnTrigger"] == true && held.extra["triggerBy"] == "IndexPrice");
    world.amend(0, "stop", json!({"trigger_price": near}));
    world.until(secs(1), |world| world.bots[0].orders["stop"].trigger_price == Some(near));
    assert!(!world.bots[0].orders["stop"].triggered);
    world.move_price(-110);
    let stop = &world.bots[0].orders["stop"];
    assert_eq!((stop.state, stop.triggered, stop.filled), (OrderState::Open, true, Decimal::ZERO));
    assert_eq!(world.amend(0, "stop", json!({"trigger_price": far}))["error"]["code"], "invalid_order");
    world.assert_clean();
}

#[test]
fn a_market_stop_fills_however_far_its_trigger_was() {
    let mut world = World::ready("bybit --still", "");
    world.take(0, "buy", "1");
    let stop = json!({"side": "sell", "type": "market", "price": null, "trigger_price": "2300", "protective": true});
    world.place(0, "stop", stop);
    world.await_order(0, "stop", OrderState::Open, secs(1));
    world.move_price(-21_000);
    let best_bid = world.price(0, -5);
    assert_eq!(world.bots[0].orders["stop"].avg_price, Some(best_bid));
}

#[test]
fn self_trade_prevention_cancels_the_order_that_it_names() {
    for (mode, cancelled) in
        [("cancel_maker", [true, false]), ("cancel_taker", [false, true]), ("cancel_both", [true, true])]
    {
        let mut world = World::ready("bybit --still", "");
        let mid = world.price(0, 0);
        world.place(0, "maker", json!({"price": mid}));
        world.run(secs(1));
        world.place(0, "taker", json!({"side": "sell", "price": mid, "self_trade_prevention": mode}));
        world.run(secs(1));
        assert_eq!(["maker", "taker"].map(|id| world.bots[0].reason(id) == "self_trade"), cancelled, "{mode}");
        assert!(world.bots[0].fills.is_empty());
    }
}

#[test]
fn a_spot_sell_of_more_than_is_held_needs_borrow() {
    let mut world = World::ready("bybit --still", "");
    let far = world.price(1, 50);
    let near = world.price(1, -20);
    let sell = |price, qty, borrow| json!({"market": "spot:SOLUSDT", "side": "sell", "price": price, "qty": qty, "borrow": borrow});
    let balance = |world: &mut World| {
        let reply = world.ask(0, json!({"op": "balances", "account": "main"}));
        reply["balances"].as_array().unwrap().iter().find(|row| row["asset"] == "SOL").unwrap().clone()
    };
    for index in 0..100 {
        world.place(0, &format!("o{index}"), sell(far, "1000", false));
        world.await_order(0, &format!("o{index}"), OrderState::Open, secs(1));
    }
    world.until(secs(1), |world| balance(world)["available"] == "0");
    world.place(0, "own", sell(near, "1", false));
    world.place(0, "lent", sell(near, "1", true));
    world.await_order(0, "lent", OrderState::Filled, secs(1));
    assert_eq!(world.bots[0].reason("own"), "insufficient_funds");
}

#[test]
fn a_buy_in_the_quote_currency_spends_that_much_and_ends_with_what_it_bought() {
    let mut world = World::ready("bybit --still", "");
    world.run(secs(2));
    assert_eq!(verdict(world.place(0, "o", spend("1000"))), "ok");
    world.await_order(0, "o", OrderState::Filled, secs(1));
    world.run(secs(1));
    let order = &world.bots[0].orders["o"];
    let bought = world.bots[0].fills["o"];
    assert_eq!([order.qty, order.filled], [bought; 2]);
    let spent = bought * order.avg_price.unwrap();
    assert!(spent > 998.into() && spent <= 1000.into(), "{spent}");
    assert_eq!(world.place(0, "o", spend("1000"))["state"], "filled");
    world.assert_clean();
}

#[test]
fn a_buy_in_the_quote_currency_is_held_to_the_limits_by_its_value_and_by_its_size() {
    for (limit, refusal) in [("max_order_value = 1000", "max_order_value"), ("max_order_qty = 7", "max_order_qty")] {
        let mut world = World::ready("bybit --still", &format!("[strategies.a.risk]\n{limit}"));
        world.run(secs(2));
        assert_eq!(world.price(1, 0).round(), 150.into());
        assert!(verdict(world.place(0, "large", spend("1100"))).contains(refusal));
        assert_eq!(verdict(world.place(0, "small", spend("1000"))), "ok");
    }
}

#[test]
fn a_buy_in_the_quote_currency_is_not_sized_by_a_dead_feed() {
    let mut world = World::ready("bybit --still", "");
    world.run(secs(2));
    world.net.faults.no_sockets = true;
    world.cut_sockets();
    world.run(secs(1));
    assert_eq!(world.place(0, "o", spend("1000"))["error"]["code"], "venue_down");
}
