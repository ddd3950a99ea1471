//! Trailing stops, which Bybit keeps on the position and not as orders of ours.

use ordergate_base::time::secs;
use ordergate_protocol::{Decimal, OrderState};
use serde_json::{Value, json};

use crate::scenarios::world::{World, verdict};

/// It sells 100 ticks below the best price.
fn trailing(world: &mut World, qty: &str) -> Value {
    let distance = world.price(0, 100) - world.price(0, 0);
    json!({"type": "market", "price": null, "side": "sell", "qty": qty, "trailing_distance": distance})
}

fn trailed(changes: Value) -> World {
    let mut world = World::ready("bybit --still", "");
    world.take(0, "buy", "2");
    let mut stop = trailing(&mut world, "2");
    stop.as_object_mut().unwrap().extend(changes.as_object().cloned().unwrap());
    assert_eq!(verdict(world.place(0, "trail", stop)), "ok");
    world.await_order(0, "trail", OrderState::Open, secs(1));
    world
}

#[test]
fn it_follows_the_price_and_its_fill_reaches_the_strategy() {
    let mut world = trailed(json!({"protective": true}));
    world.leave(0);
    for ticks in [-90, 300, -90] {
        world.move_price(ticks);
    }
    assert_eq!(world.venue_position(), 2.into());
    world.crash();
    world.move_price(-20);
    world.start();
    world.rejoin(0);
    world.await_order(0, "trail", OrderState::Filled, secs(10));
    world.run(secs(60));
    assert_eq!([world.bots[0].fills["trail"], world.position_of("a")], [2, 0].map(Decimal::from));
    world.assert_clean();
}

#[test]
fn it_waits_for_its_activation_price() {
    let activation = World::ready("bybit --still", "").price(0, 200);
    let mut world = trailed(json!({"activation_price": activation}));
    world.move_price(-150);
    world.move_price(360);
    assert_eq!(world.bots[0].state("trail"), Some(OrderState::Open));
    world.move_price(-110);
    assert_eq!(world.bots[0].state("trail"), Some(OrderState::Filled));
}

#[test]
fn it_outlives_its_strategy_without_the_flag() {
    let mut world = trailed(json!({}));
    world.leave(0);
    world.run(secs(60));
    assert_eq!(world.stat("open"), 1);
    world.assert_clean();
}

#[test]
fn it_is_refused_where_it_would_close_more_or_change_another() {
    let mut world = trailed(json!({}));
    let whole = trailing(&mut world, "2");
    let part = trailing(&mut world, "1");
    assert!(verdict(world.place(0, "second", whole.clone())).contains("has a trailing stop already"));
    assert_eq!(world.amend(0, "trail", json!({"qty": "1"}))["error"]["code"], "unsupported");
    world.cancel(0, "trail");
    world.await_order(0, "trail", OrderState::Cancelled, secs(1));
    assert!(verdict(world.place(0, "part", part)).contains("`qty` must be the 2"));
    let other = world.join("b");
    world.take(other, "buy", "1");
    assert!(verdict(world.place(0, "shared", whole)).contains("does not hold"));
    assert_eq!(world.stat("open"), 0);
}

#[test]
fn it_keeps_a_neighbour_out_of_the_position_that_it_would_close() {
    let mut world = trailed(json!({}));
    let other = world.join("b");
    for side in ["buy", "sell"] {
        assert_eq!(world.place(other, side, json!({"side": side}))["error"]["code"], "conflict");
    }
    world.move_price(-110);
    world.take(other, "buy", "3");
    assert_eq!([world.position_of("a"), world.position_of("b"), world.venue_position()], [0, 3, 3].map(Decimal::from));
}

#[test]
fn one_that_lands_on_a_position_that_has_just_changed_sides_is_taken_off_again() {
    let mut world = World::ready("bybit --still", "");
    world.take(0, "buy", "2");
    let stop = trailing(&mut world, "2");
    let number = world.market_number(0);
    let price = world.price(0, -20);
    world.place(0, "trail", stop);
    world.venue.place_foreign(world.venue_now(), number, false, price, 5.into());
    world.run(secs(1));
    assert_eq!((world.stat("accepted"), world.stat("open"), world.bots[0].live.len()), (2, 0, 0));
    assert_eq!(world.bots[0].reason("trail"), "position_closed");
}

#[test]
fn one_whose_report_is_lost_can_be_cancelled_within_seconds() {
    let mut world = World::ready("bybit --still", "");
    world.take(0, "buy", "2");
    let is_its_report = |text: &str| text.contains("TrailingStop") && text.contains("topic");
    world.net.tamper = Some(Box::new(move |text| if is_its_report(text) { Vec::new() } else { vec![text.into()] }));
    let stop = trailing(&mut world, "2");
    world.place(0, "trail", stop);
    world.until(secs(1), |world| world.stat("open") == 1);
    world.cancel(0, "trail");
    world.until(secs(6), |world| world.stat("open") == 0);
}

#[test]
fn one_whose_answer_is_lost_is_found_and_set_once() {
    let mut world = World::ready("bybit --still", "");
    world.take(0, "buy", "2");
    let stop = trailing(&mut world, "2");
    world.bots[0].keep_orders = true;
    world.place(0, "trail", stop);
    world.restart();
    world.await_order(0, "trail", OrderState::Open, secs(30));
    assert_eq!((world.stat("accepted"), world.stat("open")), (2, 1));
    world.cancel(0, "trail");
    world.until(secs(1), |world| world.stat("open") == 0);
}
