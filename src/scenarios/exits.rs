//! Getting out comes first, for each strategy.

use ordergate_base::time::{ms, secs};
use ordergate_protocol::{AccountState, OrderState};
use serde_json::{Value, json};

use super::world::{World, venue_names, verdict};

fn close(world: &mut World) -> Value {
    json!({"side": "sell", "price": world.price(0, -20), "time_in_force": "ioc"})
}

fn stop_loss() -> Value {
    json!({"side": "sell", "type": "market", "price": null, "reduce_only": true, "trigger_price": "2400", "trigger_direction": "fall"})
}

#[test]
fn a_cancel_does_not_wait_behind_a_dead_neighbours_backlog() {
    let mut world = World::ready("bybit --still", "");
    let dying = world.join("b");
    for id in ["o", "kept"] {
        world.rest(0, 0, id);
    }
    (0..240).for_each(|index| world.rest(dying, 0, &format!("o{index}")));
    world.leave(dying);
    world.run(ms(100));
    world.cancel(0, "o");
    // The budget comes back once a second.
    world.await_order(0, "o", OrderState::Cancelled, ms(1100));
    assert!(world.stat("open") > 150);
}

#[test]
fn an_exit_goes_at_once_beside_greedy_neighbours_and_its_own_cancels() {
    for venue in venue_names() {
        let mut world = World::ready(&format!("{venue} --still"), "");
        world.take(0, "buy", "1");
        (0..20).for_each(|index| world.rest(0, 0, &format!("q{index}")));
        for name in ["b", "c", "d"] {
            let bot = world.join(name);
            world.make_greedy(bot, 0, 50, false);
        }
        world.run(secs(20));
        world.ask(0, json!({"op": "cancel_all", "account": "main"}));
        let exit = close(&mut world);
        world.place(0, "exit", exit);
        world.await_order(0, "exit", OrderState::Filled, secs(1));
        world.assert_clean();
    }
}

#[test]
fn a_neighbour_cannot_take_the_last_slot_of_the_cap() {
    let mut world = World::ready("rails --still", "");
    world.take(0, "buy", "1");
    let quoter = world.join("b");
    (0..25).for_each(|index| drop(world.place(quoter, &format!("q{index}"), json!({"ttl_ms": 60_000}))));
    world.run(secs(1));
    let exit = close(&mut world);
    world.place(0, "exit", exit);
    world.await_order(0, "exit", OrderState::Filled, ms(100));
    world.until(secs(1), |world| world.stat("open") == 20);
}

#[test]
fn in_an_outage_quotes_go_and_the_stop_stays_and_a_close_gets_through() {
    let mut world = World::ready("bybit --still", "");
    world.take(0, "buy", "2");
    world.rest(0, 0, "quote");
    world.place(0, "stop", stop_loss());
    world.await_order(0, "stop", OrderState::Open, secs(1));
    world.net.faults.no_sockets = true;
    world.cut_sockets();
    world.await_order(0, "quote", OrderState::Cancelled, secs(10));
    assert_eq!(world.place(0, "more", json!({}))["error"]["code"], "venue_down");
    let exit = close(&mut world);
    assert_eq!(verdict(world.place(0, "exit", exit)), "ok");
    world.await_order(0, "exit", OrderState::Filled, secs(10));
    assert_eq!((world.bots[0].state("stop"), world.stat("open")), (Some(OrderState::Open), 1));
}

#[test]
fn in_a_ban_of_http_the_stop_stays_and_a_close_goes_by_the_socket() {
    let mut world = World::ready("bybit --still", "");
    world.take(0, "buy", "2");
    world.place(0, "stop", stop_loss());
    world.rest(0, 0, "quote");
    world.ban();
    world.await_state(AccountState::Banned, secs(61));
    world.await_order(0, "quote", OrderState::Cancelled, secs(1));
    let exit = close(&mut world);
    world.place(0, "exit", exit);
    world.await_order(0, "exit", OrderState::Filled, secs(1));
    assert_eq!(world.bots[0].state("stop"), Some(OrderState::Open));
}

#[test]
fn rest_takes_a_cancel_that_the_socket_keeps_losing() {
    let mut world = World::ready("bybit --still", "");
    world.rest(0, 0, "o");
    let order = world.backend().floor.open().next().unwrap().id;
    world.net.swallow = Some(r#""op":"order.cancel""#);
    world.cancel(0, "o");
    world.until(secs(20), |world| !world.backend().floor.orders[&order].is_open());
    assert_eq!(world.stat("rest_orders"), 1);
}

#[test]
fn a_stop_without_reduce_only_is_still_protection_after_a_restart() {
    let mut world = World::ready("bybit --still", "");
    world.take(0, "buy", "1");
    let mut stop = stop_loss();
    stop["reduce_only"] = false.into();
    world.place(0, "stop", stop);
    world.rest(0, 0, "quote");
    world.restart();
    world.net.faults.no_sockets = true;
    world.cut_sockets();
    world.await_order(0, "quote", OrderState::Cancelled, secs(10));
    assert_eq!(world.bots[0].state("stop"), Some(OrderState::Open));
}

#[test]
fn a_cap_refusal_that_nothing_explains_holds_no_exit() {
    for reads_fail in [false, true] {
        let mut world = World::ready("bybit --still", "");
        world.take(0, "buy", "1");
        world.net.swallow = Some("order/realtime").filter(|_| reads_fail);
        world.venue.set_cap(0);
        world.place(0, "refused", json!({}));
        world.await_order(0, "refused", OrderState::Rejected, secs(1));
        world.venue.set_cap(500);
        world.run(secs(3));
        let exit = close(&mut world);
        world.place(0, "exit", exit);
        world.await_order(0, "exit", OrderState::Filled, secs(1));
    }
}
