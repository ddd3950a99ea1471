//! One protective stop is right on every venue that has stops, and what a market lacks is refused by name.

use ordergate_base::time::{ms, secs};
use ordergate_engine::Input;
use ordergate_protocol::{Decimal, OrderState};
use ordergate_sim::faults::Forced;
use serde_json::{Value, json};

use super::{on_each, on_each_future};
use crate::scenarios::world::{World, verdict};

/// A protective stop for a long position, 100 ticks below the market.
fn stop(world: &mut World, qty: &str) -> Value {
    let trigger = world.price(0, -100);
    let limit = world.price(0, -150);
    json!({"side": "sell", "qty": qty, "trigger_price": trigger, "price": limit, "protective": true})
}

/// Runs the test in each market that has stops, with a position of 2, a `stop` for it, and a `quote`.
fn with_a_stop(test: impl Fn(&mut World)) {
    let guarded = |world: &mut World| {
        if world.facts.orders.stops.is_none() {
            return assert!(!world.market_info().takes("protective"));
        }
        world.take(0, "buy", "2");
        let held = world.position_of("a").normalize().to_string();
        let stop = stop(world, &held);
        assert_eq!(verdict(world.place(0, "stop", stop)), "ok");
        world.await_order(0, "stop", OrderState::Open, secs(1));
        world.rest(0, 0, "quote");
        test(world);
    };
    on_each_future(guarded);
    on_each("--still", "", guarded);
}

#[track_caller]
fn assert_only_the_stop_is_left(world: &mut World) {
    let sides: Vec<_> = world.backend().floor.open().map(|order| order.buy).collect();
    assert_eq!(sides, [false]);
}

#[test]
fn an_option_is_refused_by_name_exactly_where_the_market_does_not_list_it() {
    on_each("--still", "", |world| {
        let market = world.market_info();
        let below = world.price(0, -300);
        let above = world.price(0, 300);
        let mut refused = 0;
        for (option, changes) in [
            ("reduce_only", json!({"reduce_only": true})),
            ("trigger_price", json!({"trigger_price": below})),
            ("trigger_by", json!({"trigger_price": below, "trigger_by": "mark"})),
            ("close_on_trigger", json!({"trigger_price": below, "close_on_trigger": true})),
            ("protective", json!({"trigger_price": below, "protective": true})),
            ("take_profit", json!({"take_profit": above})),
            ("stop_loss", json!({"stop_loss": below})),
            ("trailing_distance", json!({"type": "market", "price": null, "trailing_distance": "5"})),
            ("self_trade_prevention", json!({"self_trade_prevention": "cancel_taker"})),
            ("borrow", json!({"borrow": true})),
            ("quote_qty", json!({"type": "market", "price": null, "qty": null, "quote_qty": "100"})),
        ] {
            let error = world.place(0, option, changes)["error"].take();
            assert_eq!(error["code"] == "unsupported", !market.takes(option), "{option}: {error}");
            if !market.takes(option) {
                let names = |field: &str| error["message"].as_str().unwrap().contains(&format!("`{field}`"));
                assert!(
                    names(option) || (names("trigger_price") && !market.takes("trigger_price")),
                    "{option}: {error}"
                );
                refused += 1;
            }
        }
        assert!(refused >= 2);
    });
}

#[test]
fn the_stop_outlives_its_strategy_and_its_fill_is_there_when_the_strategy_is_back() {
    with_a_stop(|world| {
        world.leave(0);
        world.run(secs(5));
        assert_only_the_stop_is_left(world);
        world.move_price(-110);
        world.rejoin(0);
        let bot = &world.bots[0];
        let market = world.markets[0];
        let stop = &bot.orders["stop"];
        assert_eq!((stop.state, stop.triggered, stop.protective), (OrderState::Filled, true, true));
        assert_eq!((bot.reason("quote"), bot.position(market)), ("disconnect", Decimal::ZERO));
    });
}

#[test]
fn the_stop_outlives_a_missed_heartbeat() {
    with_a_stop(|world| {
        world.leave(0);
        world.connect(0, 1000);
        world.ask(0, json!({"op": "hello", "strategy": "a", "heartbeat_ms": 500}));
        world.rest(0, 0, "second");
        world.run(secs(5));
        assert_eq!(world.bots[0].client, None);
        assert_only_the_stop_is_left(world);
    });
}

#[test]
fn the_stop_outlives_a_shutdown_and_a_start_without_its_strategy() {
    with_a_stop(|world| {
        world.input(Input::Stop);
        world.until(secs(3), |world| world.gateway().engine.is_stopped());
        assert_only_the_stop_is_left(world);
        world.crash();
        world.start();
        world.run(secs(300));
        assert_only_the_stop_is_left(world);
        world.rejoin(0);
        let orders = &world.ask(0, json!({"op": "orders"}))["orders"];
        assert_eq!((&orders[0]["client_order_id"], &orders[0]["protective"]), (&json!("stop"), &json!(true)));
    });
}

#[test]
fn the_stop_outlives_a_crash_that_its_strategy_does_not_come_back_from() {
    with_a_stop(|world| {
        world.crash();
        world.start();
        world.run(secs(300));
        assert_only_the_stop_is_left(world);
    });
}

#[test]
fn the_stop_goes_when_it_is_asked_to() {
    with_a_stop(|world| {
        let admin = world.admin();
        world.ask(admin, json!({"op": "cancel_all", "account": "main", "strategy": "a"}));
        world.until(secs(2), |world| world.stat("open") == 0);
    });
}

#[test]
fn the_stop_goes_with_the_strategys_position_and_spares_a_neighbours() {
    with_a_stop(|world| {
        let other = world.join("b");
        let held = world.position_of("a").normalize().to_string();
        world.take(other, "buy", "5");
        world.take(0, "sell", &held);
        world.await_order(0, "stop", OrderState::Cancelled, secs(1));
        assert_eq!(world.bots[0].reason("stop"), "position_closed");
    });
}

#[test]
fn the_stop_stays_while_missed_fills_are_read_newest_first() {
    with_a_stop(|world| {
        world.bots[0].keep_orders = true;
        world.leave(0);
        world.rejoin(0);
        let bid = world.price(0, -20);
        let ask = world.price(0, 20);
        world.place(0, "buy", json!({"price": bid, "qty": "4"}));
        world.place(0, "sell", json!({"side": "sell", "price": ask, "qty": "3"}));
        world.run(secs(1));
        let resting =
            |world: &mut World, price| world.backend().floor.open().find(|held| held.price == price).unwrap().id;
        let buy = resting(world, bid);
        let sell = resting(world, ask);
        world.crash();
        // More fills than a page holds, after which the position is 3 and has never been less.
        for (order, parts) in [(buy, 400), (sell, 300)] {
            for _ in 0..parts {
                world.venue.fill_foreign(world.venue_now(), order, Decimal::new(1, 2));
                world.run(ms(5));
            }
        }
        world.start();
        world.rejoin(0);
        world.run(secs(30));
        assert_eq!((world.position_of("a"), world.bots[0].state("stop")), (3.into(), Some(OrderState::Open)));
    });
}

#[test]
fn only_a_stop_for_the_strategys_own_position_is_protective() {
    with_a_stop(|world| {
        let other = world.join("b");
        let too_large = stop(world, "3");
        let small = stop(world, "1");
        assert!(verdict(world.place(0, "large", too_large)).contains("needs as much of a position"));
        assert!(verdict(world.place(other, "theirs", small.clone())).contains("b has 0"));
        assert!(verdict(world.place(0, "plain", json!({"protective": true}))).contains("trigger_price"));
        // Both would fill, and reduce-only would not stop the second short of a neighbour's position.
        assert!(verdict(world.place(0, "second", small)).contains("other stops for"));
    });
}

#[test]
fn the_stop_shrinks_with_the_position_and_opens_none_beside_a_neighbour() {
    with_a_stop(|world| {
        let other = world.join("b");
        world.take(other, "buy", "5");
        for qty in ["0.5", "1"] {
            world.take(0, "sell", qty);
        }
        world.leave(0);
        world.run(secs(2));
        let sizes: Vec<_> = world.backend().floor.open().map(|order| order.left()).collect();
        assert_eq!(sizes, [world.position_of("a")]);
        world.move_price(-110);
        world.rejoin(0);
        assert_eq!([world.position_of("a"), world.bots[0].position(world.markets[0])], [Decimal::ZERO; 2]);
    });
}

#[test]
fn the_stop_of_a_dead_strategy_opens_nothing_after_a_liquidation_or_a_close_by_hand() {
    for (liquidated, closed) in [("1.8", "0"), ("0", "2"), ("0", "0.5")] {
        with_a_stop(|world| {
            if world.market_info().spot {
                return;
            }
            world.leave(0);
            let now = world.venue_now();
            let number = world.market_number(0);
            let bid = world.price(0, -20);
            if closed == "0" {
                world.venue.force_fill(now, number, liquidated.parse().unwrap(), Forced::Liquidation);
            } else {
                world.venue.place_foreign(now, number, false, bid, closed.parse().unwrap());
            }
            world.run(secs(90));
            world.move_price(-110);
            assert_eq!(world.venue_position(), Decimal::ZERO);
        });
    }
}

#[test]
fn risk_limits_hold_back_neither_the_stop_beside_a_quote_nor_the_close_beside_the_stop() {
    with_a_stop(|world| {
        let venue = world.status().venue;
        let market = world.markets[0];
        let config = super::account_table("main", &venue, "demo").replace("ETHUSDC", market);
        world.reload(&(config + "risk = { max_order_qty = 1, price_collar_percent = 0.01 }"));
        world.run(secs(3));
        world.cancel(0, "stop");
        let ask = world.price(0, 6);
        let again = stop(world, "2");
        assert_eq!(verdict(world.place(0, "ask", json!({"side": "sell", "price": ask}))), "ok");
        assert_eq!(verdict(world.place(0, "again", again)), "ok");
        world.cancel(0, "ask");
        world.await_order(0, "ask", OrderState::Cancelled, secs(1));
        world.take(0, "sell", "2");
        world.await_order(0, "again", OrderState::Cancelled, secs(1));
    });
}
