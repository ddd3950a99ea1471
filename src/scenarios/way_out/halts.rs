//! A halt pulls quotes and refuses entries, and costs no protection.

use serde_json::{Value, json};

use super::*;

fn refusal(world: &mut World, bot: usize, id: &str, changes: Value) -> Value {
    world.place(bot, id, changes)["error"]["code"].take()
}

#[test]
fn a_halt_keeps_the_stop_names_the_position_and_lets_only_an_urgent_exit_pass() {
    on_each_guarded(|world| {
        let reply = world.ask(ADMIN, json!({"op": "halt", "strategy": "a"}));
        let named = &reply["open_positions"];
        assert_eq!((named.as_array().unwrap().len(), &named[0]["qty"]), (1, &json!("2")), "{reply}");
        world.run(secs(5));
        assert_stop_stays_beside(world, 1);

        let ask = json!({"side": "sell", "price": world.price(0, 200)});
        let too_much = close(world, "3");
        for (id, changes) in [("entry", json!({})), ("ask", ask), ("too-much", too_much)] {
            assert_eq!(refusal(world, HOLDER, id, changes), "halted", "{id}");
        }
        assert_can_close(world);
        world.run(secs(5));
        // Left there, the stop would sell the neighbour's position.
        assert_eq!(at_venue(world), (vec![], 1));
    });
}

#[test]
fn a_position_can_be_given_a_stop_in_a_halt_and_both_outlast_a_restart() {
    for venue in venues_with_stops() {
        let mut world = with_positions(venue, "", false);
        world.ask(ADMIN, json!({"op": "halt"}));
        let stop = stop(&mut world, -100, "2");
        assert_eq!(verdict(world.place(HOLDER, "stop", stop)), "ok");
        world.await_order(HOLDER, "stop", OrderState::Open, secs(1));
        world.restart();
        world.run(secs(60));
        assert_stop_stays_beside(&mut world, 0);
        assert_eq!(refusal(&mut world, HOLDER, "entry", json!({})), "halted");
    }
}

#[test]
fn resume_lifts_only_the_halt_that_it_names() {
    let mut world = with_positions("rails", "", false);
    for scope in [json!({"strategy": "a"}), json!({"market": "SOL-USDT"}), json!({})] {
        let mut halt = scope;
        halt["op"] = "halt".into();
        world.ask(ADMIN, halt);
    }
    let reply = world.ask(ADMIN, json!({"op": "resume"}));
    assert!(reply["count"] == 1 && reply["warning"].is_string(), "{reply}");
    world.restart();
    world.rejoin(NEIGHBOUR);
    assert_eq!(refusal(&mut world, HOLDER, "entry", json!({})), "halted");
    assert_eq!(refusal(&mut world, NEIGHBOUR, "other", json!({"market": "SOL-USDT", "price": "100"})), "halted");
    world.rest(NEIGHBOUR, 0, "entry");
}

#[test]
fn a_market_that_is_taken_out_of_the_config_keeps_the_stop_and_can_be_left() {
    for restarts in [false, true] {
        on_each_guarded(|world| {
            let config = config(&world.status().venue, &world.markets[1..]);
            if restarts {
                world.configure(&config);
                world.restart();
                world.rejoin(NEIGHBOUR);
            } else {
                world.reload(&config);
            }
            world.run(secs(40));
            assert_stop_stays_beside(world, 0);
            assert_ne!(verdict(world.place(NEIGHBOUR, "entry", json!({}))), "ok");
            assert_can_close(world);
        });
    }
}

#[test]
fn an_admin_closes_one_strategys_position_and_the_strategy_is_told() {
    on_each_guarded(|world| {
        let ask = json!({"side": "sell", "qty": "2", "price": world.price(0, 200)});
        world.place(NEIGHBOUR, "ask", ask);
        let market = world.markets[0];
        let price = world.price(0, -20);
        let request =
            json!({"op": "close_position", "account": "main", "market": market, "strategy": "a", "price": price});
        assert_eq!(world.ask(NEIGHBOUR, request.clone())["error"]["code"], "forbidden");
        assert_eq!(verdict(world.ask(ADMIN, request.clone())), "ok");
        assert_ne!(verdict(world.ask(ADMIN, request.clone())), "ok", "a second close is on its way");
        world.until(secs(1), |world| world.bots[HOLDER].position(market).is_zero());
        assert_eq!(world.ask(ADMIN, request)["orders"], json!([]));
        assert_eq!((world.venue_position(), world.position_of("b")), (Decimal::ONE, Decimal::ONE));
    });
}

#[test]
fn two_holders_keep_their_stops_through_a_halt_a_ban_and_a_restart() {
    for venue in venues_with_stops() {
        let mut world = guarded(venue, false);
        let neighbours = stop(&mut world, -120, "1");
        world.place(NEIGHBOUR, "stop", neighbours);
        world.await_order(NEIGHBOUR, "stop", OrderState::Open, secs(1));
        world.ask(ADMIN, json!({"op": "halt"}));
        world.ban();
        world.run(secs(70));
        world.restart();
        world.run(secs(1500));
        assert_eq!(at_venue(&mut world), (vec![Decimal::TWO, Decimal::ONE], 0));
        assert_can_close(&mut world);
        world.run(secs(5));
        assert_eq!((at_venue(&mut world), world.position_of("b")), ((vec![Decimal::ONE], 0), Decimal::ONE));
    }
}
