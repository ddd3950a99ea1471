//! Strategies that hold positions, where stops have no `reduce_only` and every order is a call of its own.

use std::cell::RefCell;
use std::rc::Rc;

use ordergate_base::time::{ms, secs};
use ordergate_protocol::{Decimal, OrderState, PositionCause};
use ordergate_sim::faults::Forced;
use serde_json::json;

use crate::scenarios::own_position::{books, by_hand, number, start_again, told};
use crate::scenarios::way_out::{HOLDER, NEIGHBOUR, at_venue, close, guarded, with_positions};

#[test]
fn a_stop_that_fires_after_a_close_by_hand_while_the_gateway_is_down_is_traded_back() {
    let mut world = guarded("bullish", false);
    world.run(secs(30));
    world.crash();
    by_hand(&mut world, false, "3");
    world.run(secs(1));
    world.move_price(-110);
    assert_eq!(world.venue_position(), -Decimal::TWO);
    start_again(&mut world);
    assert_eq!((books(&mut world), told(&world, HOLDER)), (vec![], vec![(PositionCause::Manual, "-2".into(), true)]));
}

/// On Bullish only its order says that a trade is a liquidation.
#[test]
fn a_liquidation_is_booked_once_if_a_reading_comes_between_its_trade_and_its_order() {
    let mut world = guarded("bullish", false);
    world.run(secs(30));
    world.skew_ms += 3000;
    let held_back = Rc::new(RefCell::new(Vec::new()));
    let reports = held_back.clone();
    world.net.tamper = Some(Box::new(move |text| {
        if text.contains(r#""isLiquidation":true"#) {
            reports.borrow_mut().push(text.to_owned());
            return Vec::new();
        }
        vec![text.into()]
    }));
    let market = world.market_number(0);
    world.venue.force_fill(world.venue_now(), market, number("0.6"), Forced::Liquidation).unwrap();
    world.tell(HOLDER, json!({"op": "positions", "account": "main"}));
    world.until(secs(2), |world| !told(world, HOLDER).is_empty());

    world.inject("V1TAOrder", held_back.borrow_mut().pop().unwrap());
    world.rest(NEIGHBOUR, 0, "another");
    assert_eq!((books(&mut world), told(&world, HOLDER).len()), (vec!["a 1.6".into(), "b 0.8".into()], 1));
}

#[test]
fn a_stop_stays_until_the_venue_has_taken_the_smaller_one() {
    let mut world = guarded("bullish", false);
    let half = close(&mut world, "1");
    world.place(HOLDER, "half", half);
    world.until(secs(1), |world| world.venue_position() == Decimal::TWO);
    world.venue.set_cap(0);
    world.run(secs(10));
    assert_eq!(at_venue(&mut world).0, [Decimal::TWO]);
    world.venue.restore_cap();
    world.until(secs(120), |world| at_venue(world).0 == [Decimal::ONE]);
}

#[test]
fn a_neighbours_mass_cancel_does_not_hold_a_close_behind_its_sweep() {
    let mut world = with_positions("bullish", "exclusive = true\n", false);
    (0..150).for_each(|index| world.rest(NEIGHBOUR, 0, &format!("q{index}")));
    world.run(secs(2));
    world.ask(NEIGHBOUR, json!({"op": "cancel_all", "account": "main"}));
    let close = close(&mut world, "2");
    world.place(HOLDER, "close", close);
    world.await_order(HOLDER, "close", OrderState::Filled, ms(100));
    world.until(secs(3), |world| world.stat("open") == 0);
}

#[test]
fn the_order_rate_holds_through_a_new_connection_and_for_orders_that_have_waited() {
    let mut world = with_positions("bullish", "[strategies.'*'.risk]\nmax_orders_per_second = 2\n", false);
    world.run(secs(2));
    let flat = world.join("c");
    let before = world.times(&["accepted"]).len();
    for round in 0..40 {
        world.place(flat, &format!("o{round}"), json!({"time_in_force": "ioc", "ttl_ms": 5000}));
        world.run(ms(100));
        if round % 3 == 0 && world.bots[flat].live.is_empty() {
            world.leave(flat);
            world.rejoin(flat);
        }
    }
    world.run(secs(5));
    let times = world.times(&["accepted"]).split_off(before);
    assert!(times.len() >= 8 && times.windows(3).all(|three| three[2] - three[0] >= 990), "{times:?}");
}
