//! What holds on every venue. Each test runs the same strategy on all of them, changing only the market.

mod state;
mod stops;

use ordergate_base::time::{ms, secs};
use ordergate_client::{Book, Message};
use ordergate_engine::Input;
use ordergate_protocol::{AccountState, Decimal, Event, OrderState};
use serde_json::json;

use super::world::{World, account_table, venue_names};
use crate::sim;

fn on_each(flags: &str, config: &str, test: impl Fn(&mut World)) {
    for venue in venue_names() {
        println!("on {venue}");
        let mut world = World::ready(&format!("{venue} {flags}"), config);
        test(&mut world);
        world.assert_clean();
    }
}

/// Likewise, but the first market is one in which the venue keeps a position.
fn on_each_future(test: impl Fn(&mut World)) {
    for venue in sim::venues() {
        let Some(future) = venue.markets.future else { continue };
        println!("on {venue}");
        let config = account_table("main", venue.name, "demo").replace(venue.markets.eth, future);
        let mut world = World::with_config(&sim::options([venue.name, "--still"]).unwrap(), &config);
        world.markets[0] = future;
        world.await_state(AccountState::Ready, secs(10));
        world.join("a");
        test(&mut world);
        world.assert_clean();
    }
}

#[test]
fn an_order_is_placed_amended_and_cancelled() {
    on_each("--still", "", |world| {
        world.rest(0, 0, "o");
        let price = world.price(0, -150);
        world.amend(0, "o", json!({"price": price, "qty": 3}));
        world.until(secs(1), |world| world.bots[0].orders["o"].price == Some(price));
        let held: Vec<_> = world.backend().floor.open().map(|order| (order.price, order.size)).collect();
        assert_eq!((held, world.bots[0].orders["o"].qty), (vec![(price, Decimal::from(3))], Decimal::from(3)));
        assert_eq!(world.ask(0, json!({"op": "orders"}))["orders"][0]["state"], "open");
        world.cancel(0, "o");
        world.await_order(0, "o", OrderState::Cancelled, secs(1));
        assert_eq!(world.stat("open"), 0);
    });
}

#[test]
fn orders_that_take_end_as_they_should() {
    on_each("--still", "", |world| {
        let cross = world.price(0, 20);
        let mid = world.price(0, 0);
        for (id, changes, end) in [
            ("limit", json!({"price": cross}), OrderState::Filled),
            ("market", json!({"type": "market", "price": mid, "max_slippage": "0.01"}), OrderState::Filled),
            ("ioc", json!({"time_in_force": "ioc"}), OrderState::Cancelled),
            ("post", json!({"price": cross, "post_only": true}), OrderState::Rejected),
        ] {
            world.place(0, id, changes);
            world.await_order(0, id, end, secs(1));
        }
        world.run(secs(1));
        assert_eq!(world.bots[0].fills.values().collect::<Vec<_>>(), [&Decimal::ONE; 2]);
        assert_eq!(world.bots[0].reason("post"), "post_only");
    });
}

#[test]
fn qty_stays_the_total_across_a_fill_and_an_amend() {
    on_each("--still", "", |world| {
        let price = world.price(0, 5);
        world.place(0, "o", json!({"price": price, "qty": "130"}));
        world.until(secs(1), |world| world.bots[0].fills.contains_key("o"));
        let refusal = &world.amend(0, "o", json!({"qty": "100"}))["error"]["code"];
        if !world.facts.orders.amends_partly_filled {
            return assert_eq!(refusal, "unsupported");
        }
        assert_eq!(refusal, "invalid_order");
        let lower = world.price(0, -100);
        world.amend(0, "o", json!({"price": lower, "qty": "140"}));
        world.run(secs(1));
        let left = world.backend().floor.open().next().unwrap().left();
        let order = &world.bots[0].orders["o"];
        assert_eq!([order.qty, order.filled, left], [140, 100, 40].map(Decimal::from));
    });
}

#[test]
fn an_order_against_the_rules_is_refused_before_the_wire() {
    on_each("--still", "", |world| {
        for (changes, why) in [
            (json!({"price": "2400.00001"}), "tick"),
            (json!({"qty": "1.000000001"}), "lot"),
            (json!({"qty": "0.000000001"}), "lot"),
        ] {
            let error = &world.place(0, "o", changes)["error"];
            assert!(error["code"] == "invalid_order" && error["message"].as_str().unwrap().contains(why), "{error}");
        }
        assert_eq!(world.stat("accepted") + world.stat("rule_refusals"), 0);
    });
}

#[test]
fn a_client_order_id_names_one_order_for_good() {
    on_each("--still", "", |world| {
        world.rest(0, 0, "o");
        assert_eq!(world.place(0, "o", json!({}))["state"], "open");
        world.cancel(0, "o");
        world.run(secs(300));
        assert_eq!(world.place(0, "o", json!({}))["state"], "cancelled");
        assert_eq!(world.place(0, "o", json!({"qty": "2"}))["error"]["code"], "duplicate_order");
        assert_eq!(world.stat("accepted"), 1);
    });
}

#[test]
fn strategies_see_and_cancel_only_their_own_orders() {
    on_each("--still", "", |world| {
        let other = world.join("b");
        world.rest(0, 0, "mine");
        world.rest(other, 0, "theirs");
        assert_eq!(world.cancel(other, "mine")["error"]["code"], "unknown_order");
        assert_eq!(world.ask(other, json!({"op": "cancel_all", "account": "main"}))["count"], 1);
        world.run(secs(1));
        assert_eq!(
            (world.stat("open"), world.bots[other].orders.len(), world.bots[0].state("mine")),
            (1, 1, Some(OrderState::Open))
        );
    });
}

#[test]
fn orders_go_with_their_strategy_unless_it_opted_out() {
    on_each("--still", "", |world| {
        let keeper = world.join("keeper");
        world.leave(keeper);
        world.bots[keeper].keep_orders = true;
        world.rejoin(keeper);
        for bot in [0, keeper] {
            world.rest(bot, 0, "o");
            world.leave(bot);
        }
        world.run(secs(1));
        world.rejoin(0);
        assert_eq!((world.stat("open"), world.bots[0].reason("o")), (1, "disconnect"));
    });
}

#[test]
fn the_book_follows_the_venue_across_a_reconnect() {
    on_each("", "", |world| {
        let market = world.markets[0];
        for channel in ["book", "trades"] {
            world.ask(0, json!({"op": "subscribe", "account": "main", "market": market, "channel": channel}));
        }
        world.run(secs(15));
        world.cut_sockets();
        world.run(secs(15));
        world.backend().floor.still = true;
        world.run(secs(1));
        let mut book = Book::new("main", market);
        for event in &world.bots[0].events {
            book.apply(&Message::Event(event.clone()));
        }
        let floor = &world.venue.backend().floor;
        let side = |buy| {
            floor
                .book(floor.market(market).unwrap())
                .iter()
                .filter(move |((of, _), _)| *of == buy)
                .map(|((_, price), qty)| (*price, *qty))
        };
        assert!(book.bids().eq(side(true).rev()) && book.asks().eq(side(false)) && book.asks().count() > 0);
        assert!(world.bots[0].events.iter().filter(|event| matches!(event, Event::Trade(_))).count() > 100);
    });
}

#[test]
fn what_happens_in_a_gap_is_found() {
    on_each("--still", "failover_after = '10m'", |world| {
        (0..18).for_each(|index| (0..2).for_each(|market| world.rest(0, market, &format!("o{market}-{index}"))));
        world.net.faults.no_sockets = true;
        world.cut_sockets();
        let now = world.venue_now();
        let order = world.backend().floor.open().next().unwrap().clone();
        world.backend().floor.fill(now, order.id, order.price, order.size, false);
        world.run(secs(90));
        world.net.faults.no_sockets = false;
        world.await_order(0, "o0-0", OrderState::Filled, secs(60));
        world.await_state(AccountState::Ready, secs(60));
        assert_eq!((world.bots[0].fills["o0-0"], world.bots[0].live.len()), (Decimal::ONE, 35));
    });
}

#[test]
fn orders_are_cancelled_when_no_socket_can_be_had() {
    on_each("--still", "", |world| {
        world.rest(0, 0, "o");
        world.net.faults.no_sockets = true;
        world.cut_sockets();
        world.await_order(0, "o", OrderState::Cancelled, secs(12));
        assert_eq!(world.stat("open"), 0);
    });
}

#[test]
fn a_stop_refuses_orders_and_cancels() {
    on_each("--still", "", |world| {
        world.rest(0, 0, "o");
        world.input(Input::Stop);
        assert_eq!(world.place(0, "p", json!({}))["error"]["code"], "shutting_down");
        assert!(!world.gateway().engine.is_stopped());
        world.until(ms(100), |world| world.gateway().engine.is_stopped());
        assert_eq!((world.stat("open"), world.bots[0].reason("o")), (0, "shutdown"));
    });
}

#[test]
fn a_crash_loop_under_load_crosses_no_limit() {
    on_each("--still", "", |world| {
        for round in 0..400 {
            (0..12).for_each(|index| {
                drop(world.place(0, &format!("o{round}-{index}"), json!({"time_in_force": "ioc", "ttl_ms": 5000})))
            });
            world.run(ms(if round % 10 == 0 { 1500 } else { 150 }));
            world.crash();
            world.run(ms(20));
            world.start();
            world.rejoin(0);
        }
        assert!(world.stat("accepted") > 40);
    });
}
