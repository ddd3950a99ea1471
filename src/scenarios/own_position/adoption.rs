//! An admin gives a strategy what nobody owns, or what another strategy has.

use super::*;

fn adopt(world: &mut World, strategy: &str, from: Option<&str>) -> Value {
    world.ask(ADMIN, json!({"op": "adopt", "account": "main", "strategy": strategy, "from": from}))
}

#[test]
fn an_adopted_order_is_the_strategys_from_then_on_and_its_earlier_fills_count_once() {
    on_each_guarded(|world| {
        let order = world.place_foreign(-100, 5);
        world.venue.fill_foreign(world.venue_now(), order, 2.into());
        world.run(secs(5));
        let reply = adopt(world, "c", None);
        assert_eq!((&reply["count"], &reply["open_positions"][0]["qty"]), (&json!(1), &json!("2")), "{reply}");
        world.crash();
        start_again(world);
        let bot = world.join("c");
        world.venue.fill_foreign(world.venue_now(), order, 1.into());
        world.run(secs(70));
        assert_eq!(books(world), ["a 2", "b 1", "c 3"]);
        assert_eq!(world.bots[bot].position(world.markets[0]), 3.into());
        let id = reply["orders"][0]["client_order_id"].as_str().unwrap();
        world.cancel(bot, id);
        world.await_order(bot, id, OrderState::Cancelled, secs(1));
    });
}

#[test]
fn a_renamed_strategy_takes_its_position_its_cost_and_its_stop_along() {
    on_each_guarded(|world| {
        let cost = world.gateway().engine.status().positions[0].entry_price;
        assert_eq!(verdict(adopt(world, "c", Some("a"))), "ok");
        world.run(secs(5));
        assert_eq!((books(world), world.bots[HOLDER].live.len()), (vec!["b 1".into(), "c 2".into()], 0));
        assert!(cost.is_some() && world.gateway().engine.status().positions[1].entry_price == cost);
        world.crash();
        start_again(world);
        let bot = world.join("c");
        assert_eq!(world.bots[bot].state("quote"), Some(OrderState::Open));
        if has_stops(world) {
            world.move_price(-110);
            assert_eq!(world.bots[bot].state("stop"), Some(OrderState::Filled));
            assert_eq!(books(world), ["b 1"]);
        }
    });
}

#[test]
fn nothing_is_adopted_before_the_venue_has_shown_it_or_by_a_strategy_that_may_not_have_it() {
    let mut world =
        with_positions("bybit", "[strategies.'*']\n[strategies.spot-only]\nmarkets = ['spot:SOLUSDT']\n", false);
    by_hand(&mut world, true, "1");
    world.run(ms(100));
    assert_eq!(code(adopt(&mut world, "a", None)), "venue_down");
    world.run(secs(3));
    assert_eq!(["spot_only", "spot-only"].map(|name| code(adopt(&mut world, name, None))), ["forbidden", "ok"]);
    assert_eq!(books(&mut world), ["(unowned) 1", "a 2", "b 1"]);
}
