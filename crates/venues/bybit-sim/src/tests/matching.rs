//! An account's orders that meet each other. ETH's asks are 100 each, at 2500.05, 2500.1 and so on.

use ordergate_sim::exchange::{Exchange, with};
use serde_json::{Value, json};

use super::{Bybit, LINEAR_ETH, NOW, ask, listen, pushed, venue};

/// With an own sell of 1 between the first two asks.
fn with_maker() -> Bybit {
    let mut bybit = venue();
    assert_eq!(ask(&mut bybit, NOW, "create", json!({"side": "Sell", "price": "2500.07", "orderLinkId": "m"})), 0);
    listen(&mut bybit);
    bybit
}

fn buy(bybit: &mut Bybit, terms: Value) {
    assert_eq!(ask(bybit, NOW, "create", with(json!({"price": "2501", "qty": "102", "orderLinkId": "t"}), terms)), 0);
}

fn counts(bybit: &Bybit) -> Value {
    let stats = bybit.backend.stats();
    json!([stats["self_trades"], stats["self_trades_prevented"], stats["violations"]])
}

#[test]
fn without_prevention_they_trade_in_price_order() {
    let mut bybit = with_maker();
    buy(&mut bybit, json!({}));
    let fills = json!([
        ["t", "2500.05", "100", false],
        ["m", "2500.07", "1", true],
        ["t", "2500.07", "1", false],
        ["t", "2500.1", "1", false]
    ]);
    assert_eq!(pushed(&bybit, "execution", &["orderLinkId", "execPrice", "execQty", "isMaker"]), fills);
    assert_eq!((counts(&bybit), bybit.backend.floor.position(0, LINEAR_ETH)), (json!([1, 0, 0]), 101.into()));
}

#[test]
fn an_order_that_fills_on_the_way_meets_nothing() {
    let mut bybit = with_maker();
    buy(&mut bybit, json!({"qty": "100", "smpType": "CancelBoth"}));
    assert_eq!(pushed(&bybit, "order", &["orderLinkId", "orderStatus"]), json!([["t", "Filled"]]));
    assert_eq!(counts(&bybit), json!([0, 0, 0]));
}

#[test]
fn prevention_acts_as_they_meet() {
    let first = json!(["t", "PartiallyFilled", "100", "UNKNOWN"]);
    let maker = json!(["m", "Cancelled", "0", "CancelBySmp"]);
    let taker = json!(["t", "Cancelled", "100", "CancelBySmp"]);
    for (kind, rows) in [
        ("CancelMaker", json!([first, maker, ["t", "Filled", "102", "UNKNOWN"]])),
        ("CancelTaker", json!([first, taker])),
        ("CancelBoth", json!([first, maker, taker])),
    ] {
        let mut bybit = with_maker();
        buy(&mut bybit, json!({"smpType": kind}));
        assert_eq!(pushed(&bybit, "order", &["orderLinkId", "orderStatus", "cumExecQty", "cancelType"]), rows);
        assert_eq!(counts(&bybit), json!([0, 1, 0]));
    }
}

#[test]
fn inside_the_spread_a_post_only_order_is_cancelled_and_a_plain_one_rests() {
    let mut bybit = venue();
    ask(&mut bybit, NOW, "create", json!({"side": "Sell", "price": "2500"}));
    listen(&mut bybit);
    for life in ["PostOnly", "GTC"] {
        ask(&mut bybit, NOW, "create", json!({"price": "2500", "timeInForce": life, "smpType": "CancelMaker"}));
    }
    let rows = json!([
        ["Buy", "Cancelled", "EC_PostOnlyWillTakeLiquidity"],
        ["Sell", "Cancelled", "EC_NoError"],
        ["Buy", "New", "EC_NoError"]
    ]);
    assert_eq!(pushed(&bybit, "order", &["side", "orderStatus", "rejectReason"]), rows);
}

#[test]
fn a_fill_or_kill_order_counts_own_orders_only_if_it_may_trade_with_them() {
    for (kind, fills) in [("None", 3), ("CancelMaker", 0), ("CancelTaker", 0)] {
        let mut bybit = with_maker();
        buy(&mut bybit, json!({"price": "2500.07", "qty": "101", "timeInForce": "FOK", "smpType": kind}));
        assert_eq!(bybit.backend.stats()["fills"], fills, "{kind}");
    }
}

#[test]
fn an_amend_and_a_triggered_stop_meet_own_orders_too() {
    let mut amended = with_maker();
    buy(&mut amended, json!({"price": "2490"}));
    assert_eq!(ask(&mut amended, NOW, "amend", json!({"orderLinkId": "t", "price": "2501", "qty": "102"})), 0);
    let mut stopped = with_maker();
    buy(&mut stopped, json!({"triggerPrice": "2500.01", "triggerDirection": 1}));
    stopped.move_price(NOW, LINEAR_ETH, "2500.01".parse().unwrap());
    stopped.tick(NOW + 1000);
    for bybit in [amended, stopped] {
        assert_eq!(pushed(&bybit, "execution", &["orderLinkId"]), json!([["t"], ["m"], ["t"], ["t"]]));
    }
}
