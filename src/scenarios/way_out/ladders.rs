//! A market maker that holds inventory, and wants more than the budget has.

use std::time::Duration;

use ordergate_base::time::ms;
use ordergate_protocol::{ErrorCode, Event, Side};
use serde_json::json;

use super::*;

const LEVELS: i64 = 4;

fn level_price(world: &mut World, side: &str, level: i64, shift: i64) -> Decimal {
    let ticks = 100 + 10 * level + shift;
    world.price(0, if side == "buy" { -ticks } else { ticks })
}

fn levels() -> impl Iterator<Item = (&'static str, i64)> {
    ["sell", "buy"].into_iter().flat_map(|side| (0..LEVELS).map(move |level| (side, level)))
}

/// The asks together are no more than the holder has, so each is an exit.
fn place_ladder(world: &mut World) {
    for (side, level) in levels() {
        let id = format!("{side}{level}");
        let price = level_price(world, side, level, 0);
        world.place(HOLDER, &id, json!({"side": side, "price": price, "qty": "0.5", "ttl_ms": 60_000}));
        world.await_order(HOLDER, &id, OrderState::Open, secs(60));
    }
}

/// Every quote gets a price that it has not had for a while, 20 times a second.
fn requote_for(world: &mut World, span: Duration) {
    for turn in 1..=span.as_millis() as i64 / 50 {
        for (side, level) in levels() {
            let price = level_price(world, side, level, turn % 499);
            world.amend(HOLDER, &format!("{side}{level}"), json!({"price": price}));
        }
        world.run(ms(50));
    }
}

fn moves(world: &World, side: Side) -> usize {
    let mut prices = std::collections::BTreeMap::new();
    let has_moved = |event: &&Event| match event {
        Event::Order(order) if order.side == side => {
            prices.insert(order.client_order_id.clone(), order.price).is_some_and(|old| old != order.price)
        }
        _ => false,
    };
    world.bots[HOLDER].events.iter().filter(has_moved).count()
}

#[test]
fn both_sides_move_alike_and_a_close_goes_at_once_through_the_quotes() {
    for venue in venues_with_futures() {
        let mut world = with_positions(venue, "", false);
        place_ladder(&mut world);
        requote_for(&mut world, secs(40));
        let bids = moves(&world, Side::Buy);
        let asks = moves(&world, Side::Sell);
        assert!(bids > 50 && bids.abs_diff(asks) <= 8, "{bids} and {asks}");
        assert_can_close(&mut world);
        world.run(secs(5));
        assert_eq!((world.position_of("a"), world.position_of("b")), (Decimal::ZERO, Decimal::ONE));
        world.assert_clean();
    }
}

#[test]
fn with_budget_to_spare_quotes_leave_in_the_order_in_which_they_were_written() {
    let mut world = with_positions("rails", "", false);
    world.run(secs(5));
    for (side, level) in levels() {
        let mut place = world.order(0, &format!("{side}{level}"));
        (place["side"], place["price"]) = (side.into(), json!(level_price(&mut world, side, level, 0)));
        world.write(HOLDER, place);
    }
    world.run(secs(1));
    let are_buys: Vec<_> = world.backend().floor.open().map(|order| order.buy).collect();
    assert_eq!(are_buys, levels().map(|(side, _)| side == "buy").collect::<Vec<_>>());
}

#[test]
fn asks_that_could_overshoot_a_limit_make_way_for_a_close() {
    for venue in venues_with_futures() {
        let mut world = with_positions(venue, "[strategies.a.risk]\nmax_position = 2\n", false);
        for id in ["older", "newer"] {
            let ask = json!({"side": "sell", "qty": "2", "price": world.price(0, 100)});
            world.place(HOLDER, id, ask);
            world.await_order(HOLDER, id, OrderState::Open, secs(1));
        }
        assert_can_close(&mut world);
        assert_eq!(world.bots[HOLDER].reason("newer"), "made_way");
    }
}

#[test]
fn a_neighbour_keeps_its_share_beside_a_ladder_of_exits() {
    let mut world = with_positions("rails", "", false);
    place_ladder(&mut world);
    world.make_greedy(NEIGHBOUR, 0, 5, true);
    let sent =
        |world: &World| [moves(world, Side::Buy) + moves(world, Side::Sell), world.bots[NEIGHBOUR].accepted as usize];
    // The neighbour is alone at first, and gets the burst.
    requote_for(&mut world, secs(5));
    let before = sent(&world);
    requote_for(&mut world, secs(90));
    let [ladder, neighbour] = [0, 1].map(|index| sent(&world)[index] - before[index]);
    assert!(neighbour >= ladder - 8 && ladder * 3 > neighbour * 2, "{ladder} and {neighbour}");
    world.assert_clean();
}

#[test]
fn max_orders_per_second_holds_the_amends_of_asks_and_not_a_close() {
    let mut world = with_positions("bybit", "[strategies.a.risk]\nmax_orders_per_second = 3\n", false);
    let ask = json!({"side": "sell", "price": world.price(0, 100)});
    world.place(HOLDER, "ask", ask);
    world.run(secs(2));
    for turn in 1..=100 {
        let price = world.price(0, 100 + turn);
        world.amend(HOLDER, "ask", json!({"price": price}));
        world.run(ms(50));
    }
    assert!((10..=18).contains(&moves(&world, Side::Sell)), "{}", moves(&world, Side::Sell));
    assert_can_close(&mut world);
}

#[test]
fn closes_that_miss_and_a_stop_that_is_moved_cannot_spend_a_neighbours_way_out() {
    for venue in venues_with_futures() {
        let mut world = with_positions(venue, "", false);
        if has_stops(&world) {
            let stop = stop(&mut world, -100, "1");
            world.place(NEIGHBOUR, "stop", stop);
        }
        for turn in 0..1000 {
            let beyond = world.price(0, 100);
            let trigger = world.price(0, -101 - turn);
            let miss = json!({"side": "sell", "price": beyond, "time_in_force": "ioc"});
            world.place(NEIGHBOUR, &format!("miss{turn}"), miss);
            world.amend(NEIGHBOUR, "stop", json!({"trigger_price": trigger}));
            world.run(ms(20));
        }
        assert_can_close(&mut world);
        world.assert_clean();
    }
}

#[test]
fn an_amend_that_keeps_being_superseded_is_reported() {
    let mut world = with_positions("rails", "", false);
    world.rest(HOLDER, 0, "bid");
    world.net.faults.no_sockets = true;
    world.cut_sockets();
    for turn in 1..=6 {
        let price = world.price(0, -200 - turn);
        world.amend(HOLDER, "bid", json!({"price": price}));
        world.run(ms(300));
    }
    let is_report = |event: &Event| match event {
        Event::Order(order) => order.amend_error.as_ref().is_some_and(|error| error.code == ErrorCode::Expired),
        _ => false,
    };
    assert!(world.bots[HOLDER].events.iter().any(is_report));
}

#[test]
fn an_order_that_misses_its_deadline_in_a_stall_gives_its_unit_back_and_was_never_sent() {
    let mut world = with_positions("rails", "", false);
    world.run(secs(70));
    let place = world.order(0, "late");
    let used = world.status().budgets["account"].used;
    world.write(HOLDER, place);
    world.commit();
    world.now = world.now + secs(2);
    let now = world.now;
    assert!(world.gateway().withdraw_late(now));
    world.step();
    assert!(world.status().budgets["account"].used <= used);
    world.run(secs(1));
    let states = world.bots[HOLDER].states("late");
    assert!(states.last() == Some(&OrderState::Expired) && !states.contains(&OrderState::Sent), "{states:?}");
    assert_eq!(world.stat("accepted"), 2);
}
