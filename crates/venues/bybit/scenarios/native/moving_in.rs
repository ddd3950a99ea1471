//! A bot that moves behind the gateway with orders and a position.

use super::*;

fn stop(qty: &str) -> Value {
    json!({"side": "Sell", "orderType": "Market", "qty": qty, "reduceOnly": true, "triggerPrice": "2400", "triggerDirection": 2})
}

/// Before the gateway starts, the account buys 2, guards that, and bids for 1 more. Returns the ids of the three orders.
fn moved() -> (Desk, [String; 3]) {
    let mut desk = Desk::new("", "");
    desk.world.crash();
    let orders = [json!({"orderType": "Market", "qty": "2"}), stop("2"), json!({"orderLinkId": "bid"})];
    let ids = orders.map(|order| desk.place_directly(order));
    desk.world.run(secs(60));
    desk.start();
    (desk, ids)
}

fn status_of(desk: &mut Desk, bot: &str, id: &str) -> Vec<String> {
    desk.listed(bot, &format!("order/realtime?{LINEAR}&orderId={id}"), "orderStatus")
}

#[test]
fn an_order_becomes_the_bots_when_it_names_it_and_a_stop_brings_its_position() {
    let (mut desk, [bought, stop, bid]) = moved();
    assert_eq!(status_of(&mut desk, "x", &bid), ["New"], "it is answered while the gateway still reads the account");
    desk.run(secs(5));
    assert_eq!((desk.open_ids("x"), desk.world.position_of("(unowned)")), (vec![bid.clone()], 2.into()));
    assert_eq!([status_of(&mut desk, "x", &bought), status_of(&mut desk, "x", &stop)], [["Filled"], ["Untriggered"]]);
    assert_eq!([desk.world.position_of("x"), desk.world.position_of("(unowned)")], [2.into(), 0.into()]);

    assert!(status_of(&mut desk, "y", &stop).is_empty());
    assert_eq!(desk.post("y", "order/cancel", in_eth(json!({"orderLinkId": "bid"})))["retCode"], 110001);
    assert_eq!(desk.position("y", ["size"]), ["0"]);

    desk.restart();
    desk.run(secs(60));
    assert_eq!(desk.open_ids("x"), [bid.as_str(), &stop], "they outlast a restart, like any order of a bot's");
    let fills = desk.stream("x", &["execution"]);
    desk.move_price(-2500);
    desk.run(secs(1));
    assert_eq!((fills.rows("execution", "orderId"), desk.world.position_of("x")), (vec![bid], 3.into()));
}

#[test]
fn an_amend_or_a_cancel_takes_the_order_too_and_a_cancel_all_does_not() {
    let (mut desk, [_, stop, bid]) = moved();
    desk.run(secs(5));
    assert_eq!(desk.post("x", "order/cancel-all", in_eth(json!({})))["result"]["list"], json!([]));
    let moved = desk.post("x", "order/amend", in_eth(json!({"orderId": stop, "triggerPrice": "2410"})));
    assert_eq!(moved["result"], json!({"orderId": stop, "orderLinkId": ""}));
    let cancelled = desk.post("x", "order/cancel", in_eth(json!({"orderLinkId": "bid"})));
    assert_eq!(cancelled["result"], json!({"orderId": bid, "orderLinkId": "bid"}));
    desk.run(ms(100));
    assert_eq!(desk.listed("x", &format!("order/realtime?{LINEAR}"), "triggerPrice"), ["2410"]);
}

#[test]
fn what_an_admin_has_adopted_for_a_bot_outlasts_a_restart_and_can_be_amended() {
    let (mut desk, [_, stop, bid]) = moved();
    desk.run(secs(5));
    let admin = desk.world.admin();
    assert_eq!(desk.world.ask(admin, json!({"op": "adopt", "strategy": "x", "account": "main"}))["count"], 2);
    desk.restart();
    desk.run(secs(60));
    assert_eq!(desk.open_ids("x"), [bid.as_str(), &stop]);
    assert_eq!(desk.post("x", "order/amend", in_eth(json!({"orderId": bid, "price": "2470"})))["retCode"], 0);
}

#[test]
fn a_bot_takes_no_order_of_a_strategy_on_the_socket_and_hears_why_it_cannot_have_one_in_another_market() {
    let mut desk = Desk::new("", "markets = ['spot:SOLUSDT']");
    let by_hand = desk.place_directly(json!({}));
    desk.run(ms(100));
    assert_eq!(desk.get("x", &format!("order/realtime?{LINEAR}&orderId={by_hand}"))["retCode"], 10005);
    let admin = desk.world.admin();
    let adopt = json!({"op": "adopt", "strategy": "a", "account": "main", "order_id": by_hand});
    assert_eq!(desk.world.ask(admin, adopt)["count"], 1);
    assert!(status_of(&mut desk, "y", &by_hand).is_empty());
    assert_eq!(desk.post("y", "order/cancel", in_eth(json!({"orderId": by_hand})))["retCode"], 110001);
    assert_eq!(desk.world.stat("open"), 1);
}

#[test]
fn a_halt_leaves_the_stop_that_a_bot_has_put_on_a_position_that_nobody_owns() {
    let mut desk = Desk::new("", "");
    desk.place_directly(json!({"orderType": "Market", "qty": "2"}));
    desk.run(secs(5));
    let stop = desk.place("x", stop("2"));
    desk.place("x", json!({}));
    let admin = desk.world.admin();
    assert_eq!(desk.world.ask(admin, json!({"op": "halt"}))["ok"], true);
    desk.run(secs(5));
    assert_eq!(desk.open_ids("x"), [stop]);
}

#[test]
fn a_stop_loss_from_before_the_move_is_moved_and_not_doubled() {
    let (mut desk, _) = moved();
    desk.directly(
        "position/trading-stop",
        in_eth(json!({"stopLoss": "2300", "takeProfit": "2700", "tpslMode": "Full", "positionIdx": 0})),
    );
    desk.run(secs(5));
    assert_eq!(desk.post("x", "position/trading-stop", in_eth(json!({"stopLoss": "2350"})))["retCode"], 0);
    desk.run(ms(100));
    assert_eq!(
        (desk.position("x", ["stopLoss", "takeProfit"]), desk.world.stat("open")),
        (["2350", "2700"].map(String::from), 4)
    );
    assert_eq!(desk.post("x", "position/trading-stop", in_eth(json!({"takeProfit": "0"})))["retCode"], 0);
    desk.run(ms(100));
    assert_eq!(
        (desk.position("x", ["stopLoss", "takeProfit"]), desk.world.stat("open")),
        (["2350", "0"].map(String::from), 3)
    );
}

#[test]
fn a_trailing_stop_from_before_the_move_can_be_replaced_and_removed() {
    let mut desk = Desk::new("", "");
    desk.place_directly(json!({"orderType": "Market"}));
    desk.directly("position/trading-stop", in_eth(json!({"trailingStop": "20", "tpslMode": "Full", "positionIdx": 0})));
    desk.run(secs(5));
    for (distance, code, open) in [("20", 34040, 1), ("30", 0, 1), ("0", 0, 0)] {
        assert_eq!(desk.post("x", "position/trading-stop", in_eth(json!({"trailingStop": distance})))["retCode"], code);
        desk.run(secs(1));
        assert_eq!((desk.position("x", ["trailingStop"]), desk.world.stat("open")), ([distance.to_owned()], open));
    }
}

#[test]
fn a_stop_that_was_set_by_hand_for_a_neighbour_is_not_adopted() {
    let mut desk = Desk::new("", "");
    desk.trade("y", "Buy", "2");
    let stop = desk.place_directly(stop("2"));
    desk.run(secs(1));
    assert_eq!(desk.post("x", "order/cancel", in_eth(json!({"orderId": stop})))["retCode"], 110001);
    let admin = desk.world.admin();
    assert_eq!(desk.world.ask(admin, json!({"op": "adopt", "strategy": "x", "account": "main"}))["count"], 0);
    desk.run(secs(5));
    assert_eq!(desk.world.stat("open"), 1);
}

/// The account holds 1 from before the move, with a stop-loss that was set on the position at Bybit.
fn with_bybits_stop_loss() -> (Desk, usize) {
    let mut desk = Desk::new("", "");
    desk.place_directly(json!({"orderType": "Market"}));
    desk.directly("position/trading-stop", in_eth(json!({"stopLoss": "2400", "tpslMode": "Full", "positionIdx": 0})));
    desk.run(secs(5));
    let admin = desk.world.admin();
    (desk, admin)
}

#[test]
fn no_neighbour_enters_under_an_adopted_stop_for_the_whole_position_until_that_is_replaced() {
    let (mut desk, admin) = with_bybits_stop_loss();
    assert_eq!(desk.world.ask(admin, json!({"op": "adopt", "strategy": "x", "account": "main"}))["count"], 1);
    desk.restart();
    desk.run(secs(5));
    let refusal = desk.create("y", json!({"orderType": "Market", "qty": "2"}));
    assert!(refusal["retMsg"].to_string().contains("closes the account's whole position"), "{refusal}");
    assert_eq!(desk.post("x", "position/trading-stop", in_eth(json!({"stopLoss": "2400"})))["retCode"], 34040);
    desk.trade("y", "Buy", "2");
    assert_eq!((desk.sizes_at_venue(), desk.position("y", ["stopLoss"])), (vec!["1".into()], ["0".into()]));
}

#[test]
fn an_adopted_stop_loss_can_be_removed_in_a_ban() {
    let (mut desk, admin) = with_bybits_stop_loss();
    desk.world.ask(admin, json!({"op": "adopt", "strategy": "x", "account": "main"}));
    desk.run(secs(2));
    desk.ban();
    assert_eq!(desk.post("x", "position/trading-stop", in_eth(json!({"stopLoss": "0"})))["retCode"], 0);
    assert_eq!(desk.world.stat("open"), 0);
}

#[test]
fn a_bot_neither_moves_nor_removes_the_stop_at_bybit_that_guards_a_neighbour_too() {
    let (mut desk, admin) = with_bybits_stop_loss();
    let given =
        json!({"op": "set_position", "strategy": "x", "account": "main", "market": "linear:ETHUSDT", "qty": "1"});
    assert_eq!(desk.world.ask(admin, given)["ok"], true);
    desk.trade("y", "Buy", "2");
    let codes = ["0", "2000"]
        .map(|price| desk.post("y", "position/trading-stop", in_eth(json!({"stopLoss": price})))["retCode"].clone());
    assert_eq!(codes, [10001, 0]);
    desk.trade("y", "Sell", "2");
    desk.run(secs(2));
    assert_eq!((desk.position("x", ["stopLoss"]), desk.sizes_at_venue()), (["2400".into()], vec!["1".into()]));
}
