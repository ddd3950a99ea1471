//! A stop stays for as long as it has a position to guard, and can be moved.

use super::*;

const LIMITED: &str = "[strategies.a.risk]\nmax_position = 2\nmax_order_qty = 2\nmax_open_orders = 1\n";

#[test]
fn a_stop_that_only_reduces_outlives_its_strategy_without_the_flag() {
    on_each_guarded(|world| {
        assert!(world.bots[HOLDER].orders.get("stop").is_none_or(|stop| stop.protective));
        world.leave(HOLDER);
        world.run(secs(60));
        assert_stop_stays_beside(world, 1);
    });
}

#[test]
fn a_stop_that_follows_the_cancel_of_the_old_one_waits_for_that() {
    for venue in venues_with_stops() {
        let mut world = with_positions(venue, LIMITED, false);
        let old = stop(&mut world, -100, "2");
        let new = stop(&mut world, -80, "2");
        world.place(HOLDER, "old", old);
        world.await_order(HOLDER, "old", OrderState::Open, secs(1));
        world.cancel(HOLDER, "old");
        assert_eq!(verdict(world.place(HOLDER, "new", new)), "ok");
        world.await_order(HOLDER, "new", OrderState::Open, secs(1));
        assert_stop_stays_beside(&mut world, 0);
    }
}

#[test]
fn a_stop_loss_is_an_exit_beside_a_take_profit_for_the_same_position() {
    let mut world = with_positions("bybit", LIMITED, false);
    for (id, ticks) in [("profit", 300), ("loss", -100)] {
        let stop = stop(&mut world, ticks, "2");
        assert_eq!(verdict(world.place(HOLDER, id, stop)), "ok");
        world.await_order(HOLDER, id, OrderState::Open, secs(1));
    }
    world.leave(HOLDER);
    world.run(secs(5));
    assert_eq!(at_venue(&mut world).0, [Decimal::TWO; 2]);
}

#[test]
fn an_order_that_fills_just_before_a_sweep_ends_as_filled() {
    let mut world = with_positions("rails", "", false);
    world.rest(HOLDER, 0, "bid");
    world.ban();
    // The gateway hears of neither, and the sweep's count is the one that it expects.
    let number = world.market_number(0);
    let price = world.price(0, -210);
    world.venue.move_price(world.venue_now(), number, price);
    world.place_foreign(-500, 1);
    world.await_order(HOLDER, "bid", OrderState::Filled, secs(400));
    assert_eq!(world.bots[HOLDER].orders["bid"].filled, Decimal::ONE);
}
