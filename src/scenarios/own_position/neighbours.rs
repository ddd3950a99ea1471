//! What one strategy can do to another's position.

use super::*;
use crate::sim;

#[test]
fn a_flat_strategy_cannot_reduce_a_neighbours_position() {
    let mut world = with_positions("bybit", "", false);
    let flat = world.join("c");
    let mut close = close(&mut world, "1");
    close["reduce_only"] = true.into();
    let stop = market_stop(&mut world, -100, "1");
    assert_eq!([close, stop].map(|order| code(world.place(flat, "o", order))), ["no_position"; 2]);
}

#[test]
fn a_stop_is_held_to_its_strategys_share_as_that_changes() {
    let mut world = with_positions("bybit", "", false);
    let stop = market_stop(&mut world, -100, "5");
    rest(&mut world, HOLDER, "stop", stop);
    let mut after = |side, qty| {
        world.take(HOLDER, side, qty);
        world.run(secs(2));
        at_venue(&mut world).0
    };
    assert_eq!([after("buy", "1"), after("buy", "4"), after("sell", "3")], [[3.into()], [5.into()], [4.into()]]);
    assert_eq!(after("sell", "4"), []);
    world.move_price(-200);
    assert_eq!(books(&mut world), ["b 1"]);
}

#[test]
fn an_opposite_position_voids_neither_a_stop_nor_a_take_profit() {
    for ticks in [-200, 200] {
        let mut world = with_positions("bybit", "", false);
        let stop = market_stop(&mut world, -100, "2");
        let profit = world.price(0, 100);
        rest(&mut world, HOLDER, "stop", stop);
        rest(&mut world, HOLDER, "profit", json!({"side": "sell", "qty": "2", "price": profit, "reduce_only": true}));
        world.take(NEIGHBOUR, "sell", "6");
        world.crash();
        start_again(&mut world);
        assert_eq!(Vec::from_iter(&world.bots[HOLDER].live), ["profit", "stop"]);
        world.move_price(ticks);
        world.run(secs(5));
        assert_eq!((books(&mut world), world.stat("open")), (vec!["b -5".to_owned()], 0));
        assert_eq!(world.bots[HOLDER].state(if ticks < 0 { "stop" } else { "profit" }), Some(OrderState::Filled));
    }
}

#[test]
fn opposite_holders_keep_their_stops_through_a_halt_a_ban_and_a_restart() {
    let mut world = guarded("bybit", false);
    world.take(NEIGHBOUR, "sell", "1");
    let price = world.price(0, -20);
    world.place(NEIGHBOUR, "short", json!({"side": "sell", "qty": "2", "price": price}));
    world.await_order(NEIGHBOUR, "short", OrderState::Filled, secs(2));
    let trigger = world.price(0, 100);
    let stop = json!({"type": "market", "price": null, "qty": "2", "trigger_price": trigger, "protective": true});
    rest(&mut world, NEIGHBOUR, "stop", stop);

    world.ask(ADMIN, json!({"op": "halt"}));
    world.ban();
    world.run(secs(70));
    world.restart();
    world.run(secs(1500));
    assert_eq!((books(&mut world), at_venue(&mut world)), (vec!["a 2".into(), "b -2".into()], (vec![Decimal::TWO], 1)));
    world.move_price(-110);
    world.run(secs(2));
    assert_eq!(books(&mut world), ["b -2"]);
    world.move_price(220);
    world.run(secs(2));
    assert_eq!((books(&mut world), world.stat("open")), (vec![], 0));
}

#[test]
fn what_two_exits_close_twice_is_traded_back() {
    for (venue, restarts) in venues_with_stops().map(|venue| (venue, false)).chain([("bybit", true)]) {
        let mut world = guarded(venue, false);
        world.take(NEIGHBOUR, "buy", "4");
        let profit = world.price(0, 100);
        rest(&mut world, HOLDER, "profit", json!({"side": "sell", "qty": "2", "price": profit}));
        world.stall();
        for ticks in [110, -220] {
            world.move_price(ticks);
        }
        assert_eq!(world.venue_position(), 3.into());
        world.wake();
        world.run(ms(100));
        if restarts {
            world.crash();
            start_again(&mut world);
        }
        world.run(secs(5));
        assert_eq!(books(&mut world), ["b 5"], "{venue}");
    }
}

#[test]
fn a_stop_gets_the_venues_flag_back_once_nobody_takes_the_other_side() {
    let mut world = guarded("bybit", false);
    let other = world.join("c");
    let is_flagged = |world: &mut World| world.backend().floor.open().any(|order| order.reduce_only);
    world.take(other, "sell", "1");
    world.take(other, "buy", "1");
    assert!(!is_flagged(&mut world));
    world.leave(other);
    world.run(secs(1));
    assert_eq!((is_flagged(&mut world), at_venue(&mut world).0), (true, vec![Decimal::TWO]));
    assert_eq!(world.bots[HOLDER].state("stop"), Some(OrderState::Open));
}

#[test]
fn no_entry_voids_a_stop_that_was_set_by_hand() {
    let mut world = World::ready("bybit --still", "");
    by_hand(&mut world, true, "4");
    let market = world.market_number(0);
    let trigger = world.price(0, -100);
    world.venue.place_foreign_tpsl(world.venue_now(), market, trigger, 4.into()).unwrap();
    world.run(secs(3));
    let sell = close(&mut world, "4");
    assert_eq!(code(world.place(0, "short", sell)), "conflict");
}

/// One buyer can fill both. If the reduce-only one fills first, the other opens a short.
#[test]
fn two_asks_that_each_close_a_position_count_as_the_opposite_side() {
    for flags in [[false, true], [true, false]] {
        for is_attached in [false, true] {
            let mut world = with_positions("bybit", "", false);
            if is_attached {
                let price = world.price(0, 20);
                let loss = world.price(0, -300);
                world.place(NEIGHBOUR, "entry", json!({"price": price, "qty": "1", "stop_loss": loss}));
            } else {
                let stop = market_stop(&mut world, -300, "1");
                rest(&mut world, NEIGHBOUR, "stop", stop);
            }
            world.run(secs(1));
            let price = world.price(0, 100);
            let [first, second] =
                flags.map(|flag| json!({"side": "sell", "qty": "2", "price": price, "reduce_only": flag}));
            rest(&mut world, HOLDER, "first", first);
            if is_attached {
                assert_eq!(code(world.place(HOLDER, "second", second)), "conflict");
            } else {
                rest(&mut world, HOLDER, "second", second);
                world.run(ms(100));
                let stops: Vec<_> = world.backend().floor.open().filter(|order| order.left() == Decimal::ONE).collect();
                assert!(matches!(stops[..], [stop] if !stop.reduce_only), "{flags:?}");
            }
        }
    }
}

#[test]
fn an_entry_waits_until_a_neighbours_trailing_stop_has_gone() {
    let mut world = with_positions("bybit", "", false);
    world.take(NEIGHBOUR, "sell", "1");
    let trailing = json!({"type": "market", "price": null, "side": "sell", "qty": "2", "trailing_distance": "20"});
    rest(&mut world, HOLDER, "trailing", trailing);
    world.cancel(HOLDER, "trailing");
    assert_eq!(code(world.place(NEIGHBOUR, "entry", json!({"type": "market", "price": null}))), "ok");
    assert_ne!(world.bots[NEIGHBOUR].state("entry"), Some(OrderState::Sent));
    world.await_order(NEIGHBOUR, "entry", OrderState::Filled, ms(250));
    assert_eq!(world.bots[HOLDER].state("trailing"), Some(OrderState::Cancelled));
}

#[test]
fn attached_stops_are_trimmed_while_their_entry_rests() {
    let mut world = with_positions("bybit", "", false);
    let bot = world.join("c");
    let price = world.price(0, -30);
    let loss = world.price(0, -300);
    rest(&mut world, bot, "entry", json!({"price": price, "qty": "10", "stop_loss": loss}));
    let entry = world.backend().floor.open().next().unwrap().id;
    world.venue.fill_foreign(world.venue_now(), entry, 4.into());
    world.run(secs(1));
    world.take(bot, "sell", "3");
    world.run(secs(2));
    assert_eq!(at_venue(&mut world), (vec![Decimal::ONE], 1));
}

#[test]
fn strategies_do_not_trade_with_each_other_and_an_exit_does_not_give_way() {
    for venue in venues_with_futures() {
        let mut world = with_positions(venue, "", false);
        let flat = world.join("c");
        let inside = world.price(0, 0);
        let sell = close(&mut world, "2");
        rest(&mut world, NEIGHBOUR, "bid", json!({"price": inside}));
        world.place(flat, "entry", sell.clone());
        world.run(secs(1));
        assert_eq!((world.bots[NEIGHBOUR].state("bid"), world.position_of("c")), (Some(OrderState::Open), 0.into()));
        world.place(HOLDER, "close", sell);
        world.await_order(HOLDER, "close", OrderState::Filled, ms(250));
        world.run(secs(1));
        assert_eq!((books(&mut world), world.stat("self_trades")), (vec!["b 1".to_owned()], 0));
    }
}

fn set_leverage(world: &mut World, bot: usize) -> String {
    let body = json!({"category": "linear", "symbol": "ETHUSDT", "buyLeverage": "5", "sellLeverage": "5"});
    code(world.ask(bot, json!({"op": "request", "account": "main", "method": "POST", "path": "/v5/position/set-leverage", "body": body})))
}

#[test]
fn leverage_is_changed_neither_under_a_neighbour_nor_in_a_halt() {
    let mut world = with_positions("bybit", "allow_writes = ['/v5/position/set-leverage']\n", false);
    assert_eq!(set_leverage(&mut world, HOLDER), "conflict");
    world.take(NEIGHBOUR, "sell", "1");
    world.ask(ADMIN, json!({"op": "halt"}));
    assert_eq!(set_leverage(&mut world, HOLDER), "halted");
    world.ask(ADMIN, json!({"op": "resume"}));
    assert_eq!(set_leverage(&mut world, HOLDER), "ok");
}

#[test]
fn margin_is_not_changed_under_a_neighbour_on_rails() {
    let mut world = with_positions("rails", "", false);
    let update = json!({"op": "update_margin", "account": "main", "market": "ETH-USDT", "margin": "900"});
    assert_eq!(code(world.ask(HOLDER, update)), "conflict");
}

#[test]
fn a_strategy_that_is_tied_to_markets_reads_nobodys_orders() {
    let mut world = with_positions("bybit", "[strategies.a]\nmarkets = ['linear:ETHUSDT']\n[strategies.b]\n", false);
    let mut read =
        |path: &str| {
            let query = json!({"category": "linear", "symbol": "ETHUSDT"});
            code(world.ask(
                HOLDER,
                json!({"op": "request", "account": "main", "method": "GET", "path": path, "query": query}),
            ))
        };
    assert_eq!([read("/v5/order/realtime"), read("/v5/market/tickers")], ["forbidden", "ok"]);
}

#[test]
fn a_name_stays_with_its_user_while_it_has_a_position() {
    let mut world = with_positions("rails", "", false);
    world.crash();
    world.start();
    world.run(secs(120));
    let mut hello = |uid| {
        world.connect(HOLDER, uid);
        let reply = world.ask(HOLDER, json!({"op": "hello", "strategy": "a"}));
        world.leave(HOLDER);
        code(reply)
    };
    assert_eq!([1001, 0, 1001, 1000].map(&mut hello), ["forbidden", "ok", "forbidden", "ok"]);
}

#[test]
fn request_reaches_nothing_that_trades() {
    for venue in sim::venues() {
        for path in venue.messages.other_trading_paths {
            let mut world = World::ready(&format!("{venue} --still"), "");
            let reply =
                world.ask(0, json!({"op": "request", "account": "main", "method": "POST", "path": path, "body": {}}));
            assert!(verdict(reply).contains("never reaches"), "{path}");
        }
    }
}
