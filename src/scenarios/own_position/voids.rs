//! Bybit ends attached stops and resting reduce-only orders when the account is flat. Here the holder's two stops both
//! fill, and so sell the neighbour's position too. The neighbour is long 2, with a stop 300 ticks down.

use super::*;

fn before_the_drop(is_attached: bool) -> World {
    let mut world = with_positions("bybit", "", false);
    world.take(NEIGHBOUR, "sell", "1");
    let loss = world.price(0, -300);
    let price = world.price(0, 20);
    world.place(NEIGHBOUR, "entry", json!({"price": price, "qty": "2", "stop_loss": is_attached.then_some(loss)}));
    world.run(secs(1));
    for (bot, id, ticks) in [(HOLDER, "stop", -100), (HOLDER, "second", -120), (NEIGHBOUR, "stop", -300)] {
        let stop = market_stop(&mut world, ticks, "2");
        if bot == HOLDER || !is_attached {
            rest(&mut world, bot, id, stop);
        }
    }
    world
}

/// The gateway is down meanwhile.
fn drop_by(world: &mut World, ticks: i64) {
    world.crash();
    for ticks in [-150, 150 - ticks] {
        world.move_price(ticks);
    }
    assert_eq!(world.stat("open"), 0);
}

/// Starts, and runs until the neighbour has heard that its stop is gone.
fn start_until_voided(world: &mut World) {
    start_and_rejoin(world);
    world.until(secs(10), |world| world.bots[NEIGHBOUR].live.is_empty());
}

#[track_caller]
fn assert_guarded_again(world: &mut World) {
    assert_eq!((books(world), at_venue(world).0), (vec!["b 2".into()], vec![Decimal::TWO]));
    world.move_price(-200);
    world.run(secs(1));
    assert_eq!((books(world), world.stat("open")), (vec![], 0));
}

#[test]
fn a_voided_stop_is_placed_again() {
    let mut world = before_the_drop(true);
    drop_by(&mut world, 150);
    start_again(&mut world);
    assert_guarded_again(&mut world);
}

#[test]
fn one_whose_trigger_the_market_has_passed_is_carried_out() {
    // The venue has cancelled the attached one, and has triggered the other with nothing to close.
    for is_attached in [false, true] {
        let mut world = before_the_drop(is_attached);
        drop_by(&mut world, 400);
        start_again(&mut world);
        assert_eq!((books(&mut world), world.stat("open")), (vec![], 0));
    }
}

#[test]
fn a_crash_on_the_way_neither_loses_it_nor_doubles_it() {
    for delay in (0..40).chain([100, 500, 1000, 2000, 3000]).map(ms) {
        let mut world = before_the_drop(true);
        drop_by(&mut world, 150);
        start_until_voided(&mut world);
        world.run(delay);
        world.crash();
        start_again(&mut world);
        world.run(secs(10));
        assert_guarded_again(&mut world);
    }
}

#[test]
fn a_stop_is_tried_until_the_venue_takes_it_and_a_take_profit_does_not_outlast_a_halt() {
    let mut world = before_the_drop(true);
    let profit = json!({"side": "sell", "qty": "2", "price": world.price(0, 300), "reduce_only": true});
    rest(&mut world, NEIGHBOUR, "profit", profit);
    drop_by(&mut world, 150);
    start_until_voided(&mut world);
    let admin = world.admin();
    world.ask(admin, json!({"op": "halt"}));
    world.set_market_closed(0, true);
    world.run(secs(120));
    assert_eq!(world.stat("open"), 0);
    world.restart();
    world.set_market_closed(0, false);
    world.run(secs(120));
    let admin = world.admin();
    world.ask(admin, json!({"op": "resume"}));
    world.run(secs(60));
    assert_guarded_again(&mut world);
}

#[test]
fn a_new_stop_of_the_owners_takes_its_place() {
    let mut world = before_the_drop(true);
    drop_by(&mut world, 150);
    start_until_voided(&mut world);
    let stop = market_stop(&mut world, -100, "2");
    rest(&mut world, NEIGHBOUR, "own", stop);
    world.run(secs(60));
    assert_eq!(at_venue(&mut world).0, [Decimal::TWO]);
    world.cancel(NEIGHBOUR, "own");
    world.run(secs(60));
    assert_eq!(world.stat("open"), 0);
}

#[test]
fn a_cancel_of_its_id_or_of_all_orders_takes_it_too() {
    for is_of_all in [false, true] {
        let mut world = before_the_drop(true);
        let id = world.bots[NEIGHBOUR].orders.keys().find(|id| id.starts_with("stop_loss-")).unwrap().to_string();
        drop_by(&mut world, 150);
        start_until_voided(&mut world);
        let reply = if is_of_all {
            world.ask(NEIGHBOUR, json!({"op": "cancel_all", "account": "main"}))
        } else {
            world.cancel(NEIGHBOUR, &id)
        };
        assert_eq!(verdict(reply), "ok");
        world.run(secs(60));
        assert_eq!((books(&mut world), world.stat("open")), (vec!["b 2".into()], 0));
    }
}

#[test]
fn a_stop_limit_that_is_carried_out_rests_beside_a_take_profit_and_outlasts_its_owner_and_a_halt() {
    let mut world = before_the_drop(false);
    world.cancel(NEIGHBOUR, "stop");
    let stop_limit = stop(&mut world, -300, "2");
    rest(&mut world, NEIGHBOUR, "stop-limit", stop_limit);
    drop_by(&mut world, 400);
    start_until_voided(&mut world);
    let profit = json!({"side": "sell", "qty": "2", "price": world.price(0, 900), "reduce_only": true});
    rest(&mut world, NEIGHBOUR, "profit", profit);
    world.run(secs(10));

    world.leave(NEIGHBOUR);
    let admin = world.admin();
    world.ask(admin, json!({"op": "halt"}));
    world.run(secs(5));
    world.restart();
    world.run(secs(60));
    assert_eq!((books(&mut world), at_venue(&mut world).0), (vec!["b 2".into()], vec![Decimal::TWO]));
    world.move_price(100);
    world.run(secs(1));
    assert_eq!((books(&mut world), world.stat("open")), (vec![], 0));
}
