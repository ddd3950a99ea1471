//! What Bybit's fields and calls mean for a position.

use ordergate_base::time::secs;
use ordergate_protocol::{Decimal, OrderState};
use serde_json::json;

use crate::scenarios::own_position::{books, rest};
use crate::scenarios::world::World;

#[test]
fn a_trailing_stop_with_an_activation_price_is_its_owners() {
    let mut world = World::ready("bybit --still", "");
    world.take(0, "buy", "2");
    let distance = world.price(0, 50) - world.price(0, 0);
    let activation = world.price(0, 100);
    let mut stop = json!({"type": "market", "price": null, "side": "sell", "qty": "2"});
    stop["trailing_distance"] = json!(distance);
    stop["activation_price"] = json!(activation);
    rest(&mut world, 0, "trail", stop);
    for ticks in [120, -100] {
        world.move_price(ticks);
    }
    assert_eq!((world.bots[0].state("trail"), books(&mut world)), (Some(OrderState::Filled), vec![]));
}

#[test]
fn a_fee_in_a_third_coin_is_not_taken_off_the_position() {
    let mut world = World::ready("bybit --still", "");
    world.markets.swap(0, 1);
    world.rewrite(r#""topic":"execution"#, |message| message["data"][0]["feeCurrency"] = "MNT".into());
    world.take(0, "buy", "10");
    world.run(secs(1));
    assert_eq!(world.position_of("a"), Decimal::TEN);
}

#[test]
fn no_more_of_a_coin_is_available_than_the_account_has_free() {
    let mut world = World::new("bybit --still", "");
    world.rewrite("totalAvailableBalance", |message| {
        let wallets = if message["data"].is_array() { &mut message["data"] } else { &mut message["result"]["list"] };
        (wallets[0]["totalAvailableBalance"], wallets[0]["totalInitialMargin"]) = ("50".into(), "900".into());
    });
    let bot = world.join("a");
    let reply = world.ask(bot, json!({"op": "balances", "account": "main"}));
    let dollars = reply["balances"].as_array().unwrap().iter().find(|row| row["asset"] == "USDT").unwrap();
    assert_eq!(dollars["available"], "50");
}
