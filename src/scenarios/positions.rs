//! The venue has the last word on positions.

use ordergate_base::time::secs;
use ordergate_protocol::{Decimal, Event, OrderState, PositionCause};
use ordergate_sim::faults::Forced;
use serde_json::json;

use super::world::{World, account_table, venues_with_eth_future, verdict};

fn force(world: &mut World, qty: u32, cause: Forced) {
    let market = world.market_number(0);
    world.venue.force_fill(world.venue_now(), market, qty.into(), cause).unwrap();
}

fn told(world: &World, bot: usize) -> Vec<(PositionCause, Decimal)> {
    let change = |event: &Event| match event {
        Event::Position(event) => Some((event.cause, event.change)),
        _ => None,
    };
    world.bots[bot].events.iter().filter_map(change).collect()
}

#[test]
fn what_the_venue_closes_is_shared_by_the_holders_and_named() {
    for (forced, cause) in [
        (Forced::Liquidation, PositionCause::Liquidation),
        (Forced::Adl, PositionCause::Adl),
        (Forced::Stop, PositionCause::Stop),
    ] {
        let mut world = World::ready("bybit --still", "");
        let other = world.join("b");
        let flat = world.join("c");
        world.take(0, "buy", "6");
        world.take(other, "buy", "2");
        force(&mut world, 4, forced);
        world.run(secs(10));
        assert_eq!(told(&world, 0), [(cause, Decimal::from(-3))]);
        assert_eq!((told(&world, other), told(&world, flat)), (vec![(cause, -Decimal::ONE)], vec![]));
        assert_eq!(world.gateway().engine.status().positions.len(), 2);
    }
}

#[test]
fn a_liquidation_while_the_gateway_is_down_is_told_once_and_leaves_no_exit() {
    for venue in venues_with_eth_future() {
        let mut world = World::ready(&format!("{venue} --still"), "[strategies.a.risk]\nmax_order_qty = 2");
        (0..2).for_each(|_| world.take(0, "buy", "2"));
        world.run(secs(30));
        world.crash();
        force(&mut world, 4, Forced::Liquidation);
        world.start();
        world.run(secs(10));
        world.restart();
        assert_eq!(told(&world, 0), [(PositionCause::Liquidation, Decimal::from(-4))], "{venue}");
        let short = json!({"side": "sell", "price": "2600", "qty": "4"});
        assert!(verdict(world.place(0, "short", short)).contains("max_order_qty"));
    }
}

#[test]
fn what_somebody_else_bought_is_nobodys_and_any_strategy_may_close_it() {
    let mut world = World::ready("bybit --still", "risk = { max_position = 3, max_order_qty = 1 }");
    let order = world.place_foreign(-100, 3);
    world.venue.fill_foreign(world.venue_now(), order, Decimal::from(3));
    world.until(secs(10), |world| world.position_of("(unowned)") == Decimal::from(3));
    assert!(verdict(world.place(0, "more", json!({}))).contains("max_position"));
    let close = json!({"side": "sell", "price": "2499", "qty": "3", "reduce_only": true});
    assert_eq!(verdict(world.place(0, "close", close)), "ok");
    world.await_order(0, "close", OrderState::Filled, secs(1));
    world.run(secs(10));
    assert!(world.gateway().engine.status().positions.is_empty() && world.bots[0].position("linear:ETHUSDT").is_zero());
}

#[test]
fn a_fee_in_the_coin_is_not_held() {
    let mut world = World::ready("bybit --still", "");
    let market = world.markets[1];
    world.place(0, "buy", json!({"market": market, "price": "151", "qty": "10"}));
    world.await_order(0, "buy", OrderState::Filled, secs(1));
    world.run(secs(1));
    let held = world.position_of("a");
    assert!(held < Decimal::TEN && held == world.bots[0].position(market), "{held}");
    world.place(0, "sell", json!({"market": market, "side": "sell", "price": "149", "qty": held}));
    world.await_order(0, "sell", OrderState::Filled, secs(1));
    assert!(world.gateway().engine.status().positions.is_empty());
}

#[test]
fn an_exit_that_rests_through_a_restart_goes_with_its_position() {
    let mut world = World::ready("rails --still", "risk = { max_order_qty = 1 }");
    (0..3).for_each(|_| world.take(0, "buy", "1"));
    world.place(0, "exit", json!({"side": "sell", "price": "2600", "qty": "3"}));
    world.await_order(0, "exit", OrderState::Open, secs(1));
    world.restart();
    force(&mut world, 2, Forced::Liquidation);
    world.await_order(0, "exit", OrderState::Cancelled, secs(10));
    assert_eq!(world.bots[0].reason("exit"), "risk_limit");
}

#[test]
fn a_position_that_was_closed_by_hand_lets_no_short_past_the_limits() {
    let mut world = World::ready("bybit --still", "risk = { max_order_qty = 1 }");
    (0..3).for_each(|_| world.take(0, "buy", "1"));
    let market = world.market_number(0);
    let price = world.price(0, -20);
    world.venue.place_foreign(world.venue_now(), market, false, price, Decimal::from(3));
    world.until(secs(1), |world| world.position_of("a").is_zero());
    let short = json!({"side": "sell", "price": "2600", "qty": "3"});
    assert!(verdict(world.place(0, "short", short)).contains("max_order_qty"));
}

#[test]
fn a_position_outlasts_its_markets_absence_from_the_config() {
    let mut world = World::ready("rails --still", "");
    world.take(0, "buy", "2");
    world.run(secs(1));
    let both = account_table("main", "rails", "demo");
    world.configure(&both.replace(r#""ETH-USDT", "#, ""));
    world.restart();
    world.reload(&both);
    world.take(0, "buy", "1");
    world.run(secs(10));
    assert_eq!((world.position_of("a"), world.position_of("(unowned)")), (Decimal::from(3), Decimal::ZERO));
}
