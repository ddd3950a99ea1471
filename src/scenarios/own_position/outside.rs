//! What others and the venue do to a position.

use ordergate_sim::faults::Forced;
use ordergate_sim::features::Feature;

use super::*;
use crate::scenarios::world::venue_names;
use crate::sim;

#[test]
fn a_close_by_hand_reaches_the_holders_and_ends_their_stops() {
    on_each_guarded(|world| {
        by_hand(world, false, "3");
        world.run(secs(1));
        assert_eq!(told(world, HOLDER), [(PositionCause::Manual, "-2".into(), true)]);
        assert_eq!(told(world, NEIGHBOUR), [(PositionCause::Manual, "-1".into(), true)]);
        world.run(secs(120));
        assert_eq!((books(world), at_venue(world), told(world, HOLDER).len()), (vec![], (vec![], 2), 1));
    });
}

#[test]
fn one_in_part_while_the_gateway_is_down_is_told_once_with_its_price_and_trims_the_stop() {
    on_each_guarded(|world| {
        world.run(secs(30));
        world.crash();
        by_hand(world, false, "1.5");
        start_again(world);
        world.crash();
        start_again(world);
        assert_eq!(books(world), ["a 1", "b 0.5"]);
        assert_eq!(told(world, HOLDER), [(PositionCause::Manual, "-1".into(), true)]);
        assert_eq!(at_venue(world).0, Vec::from_iter(has_stops(world).then_some(Decimal::ONE)));
    });
}

#[test]
fn a_close_and_a_new_buy_while_the_gateway_is_down_are_both_booked_once() {
    on_each_guarded(|world| {
        world.run(secs(30));
        world.crash();
        for buy in [false, true] {
            world.run(secs(1));
            by_hand(world, buy, "3");
        }
        start_again(world);
        world.crash();
        start_again(world);
        assert_eq!(books(world), ["(unowned) 3"]);
        assert_eq!(told(world, HOLDER), [(PositionCause::Manual, "-2".into(), true)]);
        assert_eq!(at_venue(world).0, []);
    });
}

#[test]
fn a_trade_by_hand_right_after_the_start_is_booked_after_those_that_were_missed() {
    for delay in (0..25).map(|tenths| ms(100 * tenths)) {
        let mut world = with_positions("bybit", "", false);
        world.crash();
        for buy in [false, true] {
            by_hand(&mut world, buy, "1.5");
            world.run(secs(1));
        }
        world.start();
        world.run(delay);
        by_hand(&mut world, false, "1");
        world.run(secs(20));
        assert_eq!(books(&mut world), ["(unowned) 0.5", "a 1", "b 0.5"], "{delay:?}");
    }
}

/// Another program sells a little every 0.4 s, for 6 s.
fn keep_selling(world: &mut World) {
    for _ in 0..15 {
        by_hand(world, false, "0.06");
        world.run(ms(400));
    }
}

#[test]
fn a_missed_trade_is_booked_while_another_program_goes_on_trading() {
    for is_down in [false, true] {
        on_each_guarded(|world| {
            world.run(secs(30));
            if is_down {
                world.crash()
            } else {
                world.cut_sockets()
            }
            by_hand(world, false, "1.5");
            if is_down {
                start_and_rejoin(world);
            }
            keep_selling(world);
            assert_eq!(books(world), ["a 0.4", "b 0.2"]);
            assert!(told(world, HOLDER).iter().all(|(.., has_price)| *has_price));
            assert_eq!(at_venue(world).0, Vec::from_iter(has_stops(world).then(|| number("0.4"))));
        });
    }
}

#[test]
fn so_is_one_that_the_venues_list_of_fills_lacks() {
    let mut world = guarded("bybit", false);
    world.run(secs(30));
    world.crash();
    by_hand(&mut world, false, "1.5");
    world.rewrite("execId", |body| {
        if let Some(list) = body.pointer_mut("/result/list") {
            *list = json!([]);
        }
    });
    world.start();
    world.rejoin(HOLDER);
    world.run(ms(1500));
    keep_selling(&mut world);
    assert_eq!(
        (books(&mut world), at_venue(&mut world).0),
        (vec!["a 0.4".into(), "b 0.2".into()], vec![number("0.4")])
    );
    let without_price: Vec<_> = told(&world, HOLDER).into_iter().filter(|(.., has_price)| !has_price).collect();
    assert_eq!(without_price.len(), 1);
}

#[test]
fn a_missed_liquidation_is_booked_although_a_quote_once_lost_an_amend() {
    let mut world = guarded("bybit", false);
    world.net.swallow = Some("order.amend");
    world.amend(NEIGHBOUR, "quote", json!({"qty": "2"}));
    world.until(secs(30), |world| world.bots[NEIGHBOUR].orders["quote"].amend_error.is_some());

    // Neither the stream nor the list of fills has it.
    world.rewrite("execId", |message| match message.pointer_mut("/result/list") {
        Some(list) => *list = json!([]),
        None => message["data"] = json!([]),
    });
    let market = world.market_number(0);
    world.venue.force_fill(world.venue_now(), market, number("3"), Forced::Liquidation).unwrap();
    world.run(secs(120));
    assert_eq!((books(&mut world), world.bots[NEIGHBOUR].state("quote")), (vec![], Some(OrderState::Open)));
}

#[test]
fn in_hedge_mode_trades_that_cancel_out_are_booked_on_their_own_legs() {
    for (second_leg, left) in [(1, &["(unowned) 5", "b -5"][..]), (2, &[])] {
        let mut world = World::ready("bybit --still --hedge", "");
        world.join("b");
        for (bot, side, leg) in [(HOLDER, "buy", 1), (NEIGHBOUR, "sell", 2)] {
            let entry = json!({"type": "market", "price": null, "side": side, "qty": "5", "position_index": leg});
            world.place(bot, "entry", entry);
        }
        world.run(secs(30));
        world.crash();
        for (buy, leg) in [(false, 1), (true, second_leg)] {
            let market = world.market_number(0);
            world.venue.trade_by_hand(world.venue_now(), market, buy, 5.into(), leg).unwrap();
            world.run(secs(1));
        }
        start_again(&mut world);
        let mut held = books(&mut world);
        held.sort();
        assert_eq!(held, left);
        assert_eq!(told(&world, HOLDER), [(PositionCause::Manual, "-5".into(), true)]);
    }
}

#[test]
fn a_round_trip_that_was_booked_before_a_crash_is_not_booked_again() {
    on_each_guarded(|world| {
        for buy in [false, true] {
            by_hand(world, buy, "1.5");
            world.run(secs(3));
        }
        let before = books(world);
        assert_eq!(before, ["(unowned) 1.5", "a 1", "b 0.5"]);
        world.crash();
        start_again(world);
        assert_eq!((books(world), told(world, HOLDER).len()), (before, 1));
    });
}

#[test]
fn a_crash_does_not_hide_who_held_the_position_when_it_was_closed() {
    for delay in (0..25).map(|tenths| ms(100 * tenths)) {
        let mut world = with_positions("bybit", "", false);
        let price = world.price(0, -50);
        rest(&mut world, NEIGHBOUR, "bid", json!({"qty": "3", "price": price}));
        world.run(secs(30));
        world.crash();
        by_hand(&mut world, false, "3");
        world.run(secs(1));
        world.move_price(-60);
        world.start();
        world.run(delay);
        world.crash();
        start_again(&mut world);
        assert_eq!(books(&mut world), ["b 3"], "{delay:?}");
        assert_eq!(world.gateway().engine.status().positions[0].entry_price, Some(price));
    }
}

#[test]
fn positions_that_offset_each_other_outlast_a_markets_suspension() {
    let mut world = with_positions("bybit", "", false);
    world.take(NEIGHBOUR, "sell", "3");
    world.set_market_closed(0, true);
    world.ask(ADMIN, json!({"op": "inspect", "account": "main", "refresh": true}));
    world.run(secs(300));
    assert_eq!(books(&mut world), ["a 2", "b -2"]);
}

#[test]
fn what_is_bought_by_hand_is_nobodys_and_is_the_first_to_be_sold() {
    on_each_guarded(|world| {
        by_hand(world, true, "2");
        world.run(secs(5));
        by_hand(world, false, "1");
        world.run(secs(5));
        assert_eq!(
            (books(world), told(world, HOLDER)),
            (["(unowned) 1", "a 2", "b 1"].map(String::from).into(), vec![])
        );
    });
}

#[test]
fn a_liquidation_in_steps_is_named() {
    let mut world = guarded("bybit", false);
    let market = world.market_number(0);
    world.venue.force_fill(world.venue_now(), market, number("1.5"), Forced::Ladder).unwrap();
    world.run(secs(10));
    assert_eq!(told(&world, HOLDER), [(PositionCause::Liquidation, "-1".into(), true)]);
    assert_eq!((books(&mut world), at_venue(&mut world).0), (vec!["a 1".into(), "b 0.5".into()], vec![Decimal::ONE]));
}

#[test]
fn an_expiry_ends_every_position_also_while_the_gateway_is_down() {
    for is_down in [false, true] {
        let mut world = with_positions("bybit", "", false);
        let stop = market_stop(&mut world, -100, "2");
        rest(&mut world, HOLDER, "stop", stop);
        world.take(NEIGHBOUR, "sell", "2");
        world.run(secs(30));
        if is_down {
            world.crash();
        }
        let market = world.market_number(0);
        world.venue.expire_market(world.venue_now(), market).unwrap();
        if is_down {
            start_again(&mut world);
        }
        world.run(secs(10));
        assert!(world.gateway().engine.status().positions.is_empty(), "{is_down}");
        for bot in [HOLDER, NEIGHBOUR] {
            assert!(told(&world, bot).iter().all(|(cause, ..)| *cause == PositionCause::Delivery));
            assert_eq!(world.bots[bot].position(world.markets[0]), Decimal::ZERO);
        }
        world.until(secs(60), |world| world.bots[HOLDER].live.is_empty());
    }
}

/// The holder has bought 10 coins, and guards what the fee has left. The account has no others.
fn with_coins(venue: &str) -> (World, Decimal) {
    let mut world = World::ready(&format!("{venue} --still"), "");
    world.markets.swap(0, 1);
    world.venue.set_balance(world.venue_now(), "SOL", Decimal::ZERO).unwrap();
    world.join("b");
    world.take(HOLDER, "buy", "10");
    world.run(secs(90));
    let held = world.position_of("a");
    let trigger = world.price(0, -100);
    let limit = world.price(0, -150);
    let stop = json!({"side": "sell", "qty": held, "trigger_price": trigger, "price": limit, "protective": true});
    rest(&mut world, HOLDER, "stop", stop);
    (world, held)
}

#[test]
fn a_spot_position_goes_by_the_coins_balance() {
    for venue in venue_names().filter(|venue| sim::facts(venue).has(Feature::SpotCoins)) {
        let (mut world, held) = with_coins(venue);
        let mut after_balance = |coins: Decimal| {
            world.venue.set_balance(world.venue_now(), "SOL", coins).unwrap();
            world.run(secs(70));
            (world.position_of("a"), world.position_of("(unowned)"), at_venue(&mut world).0)
        };
        assert_eq!(after_balance(held + Decimal::ONE), (held, Decimal::ZERO, vec![held]), "{venue}");
        assert_eq!(after_balance(4.into()), (4.into(), Decimal::ZERO, vec![4.into()]));
        assert_eq!(after_balance(Decimal::ZERO), (Decimal::ZERO, Decimal::ZERO, vec![]));
    }
}

#[test]
fn a_spot_position_shrinks_while_another_program_goes_on_selling_its_coins() {
    let (mut world, held) = with_coins("bybit");
    world.venue.set_balance(world.venue_now(), "SOL", held + number("0.1")).unwrap();
    world.run(secs(70));
    for _ in 0..20 {
        by_hand(&mut world, false, "0.3");
        world.run(ms(400));
    }
    let behind = world.position_of("a") - (held - number("5.9"));
    assert!((Decimal::ZERO..=number("2.1")).contains(&behind), "{behind}");
    world.run(secs(5));
    assert_eq!(world.position_of("a"), held - number("5.9"));
}

#[test]
fn a_neighbour_that_has_sold_spare_coins_does_not_hide_the_loss_of_the_holders() {
    let (mut world, held) = with_coins("bybit");
    world.venue.set_balance(world.venue_now(), "SOL", held + Decimal::TEN).unwrap();
    world.run(secs(3));
    world.take(NEIGHBOUR, "sell", "10");
    world.run(secs(3));
    world.venue.set_balance(world.venue_now(), "SOL", 4.into()).unwrap();
    world.run(secs(10));
    assert_eq!(
        (world.position_of("a"), world.position_of("b"), at_venue(&mut world).0),
        (4.into(), (-10).into(), vec![4.into()])
    );
}

#[test]
fn coins_that_a_neighbours_two_exits_have_sold_stay_the_holders_and_are_bought_back() {
    let (mut world, held) = with_coins("bybit");
    world.take(NEIGHBOUR, "buy", "5");
    let profit = world.price(0, 30);
    let trigger = world.price(0, -30);
    rest(&mut world, NEIGHBOUR, "profit", json!({"side": "sell", "qty": "4.99", "price": profit}));
    let stop = json!({"type": "market", "price": null, "side": "sell", "qty": "4.99", "trigger_price": trigger});
    rest(&mut world, NEIGHBOUR, "stop", stop);
    world.stall();
    for ticks in [40, -80] {
        world.move_price(ticks);
    }
    world.wake();
    world.run(secs(70));
    assert!(world.bots[NEIGHBOUR].orders.keys().any(|id| id.starts_with("undo-")));
    assert_eq!((world.position_of("a"), at_venue(&mut world).0), (held, vec![held]));

    // The fee of that buy has not come out of the holder's coins, or its stop would fail for want of them.
    world.move_price(-70);
    world.await_order(HOLDER, "stop", OrderState::Filled, secs(1));
}

#[test]
fn in_hedge_mode_each_leg_gets_the_price_of_its_own_trade_by_hand() {
    let mut world = World::ready("bybit --still --hedge", "");
    world.join("b");
    world.place(HOLDER, "long", json!({"type": "market", "price": null, "qty": "5", "position_index": 1}));
    world.run(secs(30));
    world.crash();
    let market = world.market_number(0);
    let mid = world.price(0, 0);
    for leg in [1, 2] {
        world.venue.trade_by_hand(world.venue_now(), market, false, Decimal::TWO, leg).unwrap();
        world.move_price(1000);
    }
    start_again(&mut world);
    let is_at_its_price =
        |event: &Event| matches!(event, Event::Position(told) if told.price.is_some_and(|price| price < mid));
    assert!(world.bots[HOLDER].events.iter().any(is_at_its_price));
    assert_eq!(books(&mut world), ["(unowned) -2", "a 3"]);
}

#[test]
fn a_neighbour_sells_only_the_coins_that_no_strategy_holds() {
    let (mut world, held) = with_coins("bybit");
    let sell = close(&mut world, "2");
    assert_eq!(code(world.place(NEIGHBOUR, "theirs", sell.clone())), "conflict");
    world.venue.set_balance(world.venue_now(), "SOL", held + Decimal::TWO).unwrap();
    world.run(secs(3));
    assert_eq!(code(world.place(NEIGHBOUR, "spare", sell)), "ok");
}

fn set(world: &mut World, strategy: &str, qty: &str, force: bool) -> String {
    let market = world.markets[0];
    let set = json!({"op": "set_position", "account": "main", "market": market, "strategy": strategy, "qty": qty, "force": force});
    code(world.ask(ADMIN, set))
}

#[test]
fn set_position_gives_only_what_the_account_holds() {
    let mut world = with_positions("bybit", "", false);
    by_hand(&mut world, true, "1");
    world.run(secs(5));
    assert_eq!(["3.1", "2.123", "3"].map(|qty| set(&mut world, "a", qty, false)), ["no_position", "bad_request", "ok"]);
    assert_eq!(books(&mut world), ["a 3", "b 1"]);
}

#[test]
fn an_offsetting_pair_of_an_older_journal_is_repaired_once() {
    let mut world = with_positions("bybit", "", false);
    assert_eq!(set(&mut world, "c", "3", true), "ok");
    world.take(HOLDER, "buy", "2");
    world.crash();
    start_again(&mut world);
    assert_eq!(books(&mut world), ["(unowned) -3", "a 4", "b 1", "c 3"]);
    world.crash();
    let store = world.store.as_ref().unwrap().as_ref().unwrap();
    store.sql(r#"UPDATE checkpoints SET body = replace(body, '"is_repaired":true,', '')"#);
    start_again(&mut world);
    assert_eq!(books(&mut world), ["a 4", "b 1"]);
}
