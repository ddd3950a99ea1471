//! Risk limits hold through ordinary sequences.

use super::*;

#[test]
fn an_entry_waits_for_the_first_reading_of_the_position() {
    let mut world = guarded("bybit", false);
    world.crash();
    by_hand(&mut world, true, "4");
    world.configure(&(config("bybit", &world.markets) + "risk = { max_position = 10 }\n"));
    world.start();
    world.rejoin(HOLDER);
    assert_eq!(verdict(world.place(HOLDER, "more", json!({"qty": "3", "ttl_ms": 10_000}))), "ok");
    world.await_order(HOLDER, "more", OrderState::Rejected, secs(10));
    assert_eq!(world.bots[HOLDER].reason("more"), "risk_limit");
}

#[test]
fn what_a_rails_amend_overfills_is_trimmed_at_once() {
    let mut world = with_positions("rails", "", false);
    let price = world.price(0, -50);
    let nearer = world.price(0, -40);
    rest(&mut world, HOLDER, "bid", json!({"price": price, "qty": "10"}));
    let bid = world.backend().floor.open().next().unwrap().id;
    world.amend(HOLDER, "bid", json!({"price": nearer}));
    world.venue.fill_foreign(world.venue_now(), bid, 9.into());
    world.run(secs(1));
    let left: Vec<_> = world.backend().floor.open().map(|order| (order.price, order.left())).collect();
    assert_eq!((left, world.bots[HOLDER].orders["bid"].qty), (vec![(nearer, Decimal::ONE)], Decimal::TEN));
}

#[test]
fn a_market_entry_stays_within_the_collar_and_a_close_is_free_of_it() {
    for venue in venues_with_futures() {
        let mut world = with_positions(venue, "risk = { price_collar_percent = 1 }\n", false);
        let market = world.market_number(0);
        let mid = world.price(0, 0);
        let price = world.facts.orders.market_order_needs_price.then_some(mid);
        let order =
            |side| json!({"type": "market", "side": side, "price": price, "max_slippage": price.map(|_| "0.5")});
        assert_eq!(verdict(world.place(HOLDER, "entry", order("buy"))), "ok");
        // A venue that measures the slippage from its own book follows the move, so the bound is what is looked at.
        world.venue.move_price(world.venue_now(), market, (mid * number("1.03")).round());
        world.run(secs(1));
        let entry = world.backend().floor.orders.values().next_back().unwrap().clone();
        let bound = entry.reach.unwrap_or(Decimal::MAX);
        let most = if world.facts.orders.slippage_is_from_book { "1.042" } else { "1.011" };
        assert!(bound <= mid * number(most), "{entry:?}");
        world.place(HOLDER, "close", order("sell"));
        world.await_order(HOLDER, "close", OrderState::Filled, secs(1));
    }
}

/// Two quotes leave just before the `interruption`, or as it ends, and two more are placed right after it.
fn assert_order_rate_holds_through(interruption: impl Fn(&mut World)) {
    // Only on Rails is an account ready within a second of a start.
    let mut world = with_positions("rails", "[strategies.'*'.risk]\nmax_orders_per_second = 2\n", false);
    world.run(secs(2));
    let before = world.times(&["accepted"]).len();
    let write_quotes = |world: &mut World, ids: [&str; 2]| {
        for id in ids {
            let mut order = world.order(0, id);
            order["ttl_ms"] = json!(10_000);
            world.write(HOLDER, order);
        }
    };
    write_quotes(&mut world, ["a", "b"]);
    interruption(&mut world);
    write_quotes(&mut world, ["c", "d"]);
    world.run(secs(5));
    let times = world.times(&["accepted"]).split_off(before);
    assert!(times.len() == 4 && times[2] - times[0] >= 990, "{times:?}");
}

#[test]
fn the_order_rate_holds_through_a_restart() {
    assert_order_rate_holds_through(|world| {
        world.run(ms(20));
        world.crash();
        world.start();
        world.rejoin(HOLDER);
    });
}

#[test]
fn the_order_rate_holds_through_a_stall() {
    assert_order_rate_holds_through(|world| {
        world.commit();
        world.stall();
        world.run(secs(2));
        world.send_committed();
        world.wake();
    });
}

#[test]
fn the_limits_of_the_star_apply_where_a_strategy_sets_none() {
    let tables = "[strategies.'*'.risk]\nmax_order_qty = 3\nmax_position = 4\n[strategies.a.risk]\nmax_order_qty = 5\n";
    let mut world = with_positions("bybit", tables, false);
    assert!(verdict(world.place(HOLDER, "o", json!({"qty": "4"}))).contains("max_position 4"));
    assert!(verdict(world.place(NEIGHBOUR, "o", json!({"qty": "4"}))).contains("max_order_qty 3"));
}
