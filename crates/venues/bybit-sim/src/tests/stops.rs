//! A position's own stops, and the orders whose size the venue works out.

use ordergate_sim::exchange::with;
use serde_json::{Value, json};

use super::account::{column, post, read};
use super::{Bybit, NOW, ask, go_long, listen, pushed, trading_stop, venue};

const POSITION: &str = "position/list?category=linear&symbol=ETHUSDT";

fn open(bybit: &mut Bybit, name: &str) -> Vec<String> {
    column(bybit, "order/realtime?category=linear&symbol=ETHUSDT", name)
}

fn position(bybit: &mut Bybit, names: &[&str]) -> Value {
    let row = read(bybit, POSITION)["list"][0].clone();
    names.iter().map(|name| row[name].clone()).collect()
}

#[test]
fn a_request_that_changes_nothing_gets_34040_and_a_flat_position_10001() {
    let mut bybit = venue();
    assert_eq!(trading_stop(&mut bybit, json!({"stopLoss": "0"})), 10001);
    go_long(&mut bybit, "1");
    for name in ["stopLoss", "trailingStop"] {
        let codes = ["0", "2400", "2400.00", "0", "0"].map(|to| trading_stop(&mut bybit, json!({name: to})));
        assert_eq!(codes, [34040, 0, 34040, 0, 34040], "{name}");
    }
    assert_eq!(trading_stop(&mut bybit, json!({})), 34040);
}

#[test]
fn a_refused_request_changes_nothing() {
    let mut bybit = venue();
    go_long(&mut bybit, "2");
    assert_eq!(
        trading_stop(&mut bybit, json!({"trailingStop": "20", "takeProfit": "2600", "stopLoss": "2500"})),
        10001
    );
    let unequal =
        json!({"tpslMode": "Partial", "takeProfit": "2600", "tpSize": "1", "stopLoss": "2400", "slSize": "2"});
    assert_eq!(trading_stop(&mut bybit, unequal), 10001);
    assert_eq!(bybit.backend.floor.open().count(), 0);
}

#[test]
fn a_full_stop_keeps_its_id_and_follows_the_position() {
    let mut bybit = venue();
    go_long(&mut bybit, "1");
    listen(&mut bybit);
    assert_eq!(trading_stop(&mut bybit, json!({"stopLoss": "2400"})), 0);
    let id = open(&mut bybit, "orderId");
    assert_eq!(trading_stop(&mut bybit, json!({"stopLoss": "2450"})), 0);
    go_long(&mut bybit, "2");
    assert_eq!((open(&mut bybit, "orderId"), open(&mut bybit, "qty")), (id, vec!["3".to_owned()]));
    assert_eq!(pushed(&bybit, "position", &["size", "stopLoss"]), json!([["1", "2400"], ["1", "2450"], ["3", "2450"]]));
}

#[test]
fn two_that_were_set_together_are_cancelled_together_until_one_is_changed() {
    let left = [None, Some("2450")].map(|changed| {
        let mut bybit = venue();
        go_long(&mut bybit, "1");
        assert_eq!(trading_stop(&mut bybit, json!({"stopLoss": "2400", "takeProfit": "2600"})), 0);
        if let Some(price) = changed {
            assert_eq!(trading_stop(&mut bybit, json!({"stopLoss": price})), 0);
        }
        let id = open(&mut bybit, "orderId").remove(1);
        assert_eq!(ask(&mut bybit, NOW, "cancel", json!({"orderId": id})), 0);
        open(&mut bybit, "stopOrderType").join(",")
    });
    assert_eq!(left, ["", "StopLoss"]);
}

#[test]
fn attached_stops_can_be_amended_and_show_in_the_position() {
    let mut bybit = venue();
    assert_eq!(ask(&mut bybit, NOW, "create", json!({"orderLinkId": "a", "takeProfit": "2600", "stopLoss": "0"})), 0);
    let change = json!({"orderLinkId": "a", "takeProfit": "0", "stopLoss": "2400"});
    assert_eq!([(); 2].map(|()| ask(&mut bybit, NOW, "amend", change.clone())), [0, 10001]);
    assert_eq!(ask(&mut bybit, NOW, "amend", json!({"orderLinkId": "a", "price": "2510"})), 0);
    assert_eq!(position(&mut bybit, &["size", "takeProfit", "stopLoss"]), json!(["1", "0", "2400"]));
}

#[test]
fn a_qty_of_zero_closes_the_position_if_it_has_both_flags() {
    let mut bybit = venue();
    let close = json!({"side": "Sell", "orderType": "Market", "qty": "0", "reduceOnly": true, "closeOnTrigger": true});
    assert_eq!(ask(&mut bybit, NOW, "create", close.clone()), 110017);
    go_long(&mut bybit, "3");
    assert_eq!(ask(&mut bybit, NOW, "create", with(close.clone(), json!({"closeOnTrigger": false}))), 10001);
    assert_eq!(ask(&mut bybit, NOW, "create", close), 0);
    assert_eq!(position(&mut bybit, &["size"]), json!(["0"]));
}

#[test]
fn a_spot_sell_in_the_quote_coin_is_sized_by_the_bids() {
    let mut bybit = venue();
    let sell =
        json!({"category": "spot", "side": "Sell", "orderType": "Market", "marketUnit": "quoteCoin", "qty": "2499.95"});
    assert_eq!(ask(&mut bybit, NOW, "create", sell), 0);
    assert_eq!(column(&mut bybit, "execution/list?category=spot", "execQty"), ["1"]);
}

#[test]
fn fast_executions_name_only_a_taker_and_greeks_follow_an_options_fill() {
    let mut bybit = venue();
    listen(&mut bybit);
    bybit.message(NOW, 1, &json!({"op": "subscribe", "args": ["execution.fast.linear", "greeks"]}));
    assert_eq!(ask(&mut bybit, NOW, "create", json!({"orderLinkId": "maker", "price": "2500"})), 0);
    assert_eq!(ask(&mut bybit, NOW, "create", json!({"orderLinkId": "taker", "price": "2500", "side": "Sell"})), 0);
    let call =
        json!({"category": "option", "symbol": "ETH-25DEC37-3000-C", "orderLinkId": "c", "price": "101", "qty": "2"});
    assert_eq!(ask(&mut bybit, NOW, "create", call), 0);
    let fast = pushed(&bybit, "execution.fast.linear", &["isMaker", "orderLinkId"]);
    assert_eq!(fast, json!([[true, ""], [false, "taker"]]));
    assert_eq!(pushed(&bybit, "greeks", &["baseCoin", "totalDelta"]), json!([["ETH", "0.8"]]));
}

#[test]
fn a_position_row_follows_the_margin_mode() {
    let mut bybit = venue();
    go_long(&mut bybit, "1");
    let rows = ["REGULAR_MARGIN", "ISOLATED_MARGIN", "PORTFOLIO_MARGIN"].map(|mode| {
        assert_eq!(post(&mut bybit, "account/set-margin-mode", json!({"setMarginMode": mode})), 0);
        position(&mut bybit, &["leverage", "liqPrice"])
    });
    assert_eq!(rows, [json!(["5", ""]), json!(["5", "2012.54"]), json!(["", ""])]);
}

#[test]
fn positions_come_in_pages() {
    let mut bybit = venue();
    go_long(&mut bybit, "1");
    assert_eq!(ask(&mut bybit, NOW, "create", json!({"symbol": "BTCUSDT", "orderType": "Market"})), 0);
    let call = "position/list?category=linear&settleCoin=USDT&limit=1";
    let first = read(&mut bybit, call);
    let second = read(&mut bybit, &format!("{call}&cursor={}", first["nextPageCursor"].as_str().unwrap()));
    let seen = json!([first["list"][0]["symbol"], second["list"][0]["symbol"], second["nextPageCursor"]]);
    assert_eq!(seen, json!(["BTCUSDT", "ETHUSDT", ""]));
}

#[test]
fn an_amend_changes_the_price_that_a_trigger_follows() {
    let mut bybit = venue();
    let stop = json!({"orderLinkId": "a", "triggerPrice": "2400", "triggerDirection": 2});
    assert_eq!(ask(&mut bybit, NOW, "create", stop), 0);
    assert_eq!(ask(&mut bybit, NOW, "amend", json!({"orderLinkId": "a", "triggerBy": "MarkPrice"})), 0);
    assert_eq!(open(&mut bybit, "triggerBy"), ["MarkPrice"]);
}
