//! Rails' self-trade refusals, its funding rates, and orders that others send. ETH's asks are 100 each, at 2500.25,
//! 2500.5 and so on.

use ordergate_sim::Options;
use ordergate_sim::exchange::with;
use ordergate_sim::faults::{FaultHooks, Forced};
use ordergate_sim::floor::Order;
use rust_decimal::Decimal;
use serde_json::{Value, json};

use super::commands::Step;
use super::frames::order_id;
use super::{Rails, Socket};

static MODELS: ordergate_sim::Models = &[&crate::MODEL];
const NOW: u64 = 1_790_000_000_000;
const ETH: usize = 1;

/// With a socket that hears of orders.
fn venue() -> Rails {
    let mut rails = Rails::new(&Options::parse(["rails", "--still"], MODELS).unwrap(), NOW).unwrap();
    let streams = ["orders".to_owned()].into();
    rails.sockets.insert(1, Socket { market: None, streams, session: None, heard: NOW, close_at: u64::MAX });
    rails
}

fn last_frame(rails: &Rails) -> Value {
    rails.backend.frames().pop().unwrap()
}

/// Gives the error code of the last answer.
fn buy(rails: &mut Rails, name: &str, terms: Value) -> Value {
    let order = json!({"orderType": "buy", "tradeType": "limit", "price": "2501", "quantity": "101"});
    rails.command(NOW, 1, name, ETH, &with(order, terms));
    rails.run_steps(NOW);
    last_frame(rails)["data"]["error"]["code"].take()
}

#[test]
fn only_an_order_that_gets_as_far_as_an_own_one_is_refused() {
    let mut rails = venue();
    rails.place_foreign(NOW, ETH, false, "2500.3".parse().unwrap(), Decimal::ONE);
    let bid = rails.place_foreign(NOW, ETH, true, 2400.into(), Decimal::ONE);
    assert_eq!(buy(&mut rails, "createOrder", json!({})), "PRP-0107");
    assert_eq!(buy(&mut rails, "modifyOrder", json!({"orderId": order_id(bid)})), "PRP-0313");
    assert_eq!(buy(&mut rails, "createOrder", json!({"postOnly": true})), "PRP-0601");
    assert_eq!(buy(&mut rails, "createOrder", json!({"quantity": "100"})), Value::Null);
    let stats = rails.backend.stats();
    assert_eq!(["open", "fills", "self_trades_prevented", "violations"].map(|name| &stats[name]), [2, 1, 2, 0]);
}

#[test]
fn a_pending_order_is_refused_if_an_own_one_has_come_into_its_way() {
    let mut rails = venue();
    let order = rails.backend.floor.add(NOW, Order::limit(ETH, "late", true, 2500.into(), Decimal::ONE));
    rails.steps.push((NOW + 1, Step::Activate { order, announce: true }));
    rails.place_foreign(NOW, ETH, false, 2500.into(), Decimal::ONE);
    rails.run_steps(NOW + 1);
    let data = last_frame(&rails)["data"].take();
    let told = [&data["clientRequestId"], &data["error"]["code"], &data["order"]["orderStatus"]];
    assert_eq!(told, ["late", "PRP-0107", "rejected"]);
}

#[test]
fn the_last_funding_rate_differs_from_the_next() {
    let rows = venue().market_data(NOW, "ETH-USDT");
    let rate = |kind| &rows.as_array().unwrap().iter().find(|row| row["type"] == kind).unwrap()["value"];
    assert_eq!([rate("FUNDING"), rate("NEXT_FUNDING")], ["-0.00002", "0.00001"]);
}

#[test]
fn a_trade_by_hand_is_a_market_order_without_a_client_id() {
    let mut rails = venue();
    rails.trade_by_hand(NOW, ETH, false, Decimal::TWO, 0).unwrap();
    let frame = last_frame(&rails);
    let order = &frame["data"]["order"];
    let told = json!([frame["resultType"], order["tradeType"], order["filledQuantity"], order["clientRequestId"]]);
    assert_eq!(told, json!(["completeFillOrder", "market", "2", null]));
    assert!(rails.force_fill(NOW, ETH, Decimal::ONE, Forced::Ladder).is_none());
}
