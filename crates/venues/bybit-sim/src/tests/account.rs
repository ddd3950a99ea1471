//! An account's settings, and the lists of its orders and fills.

use ordergate_sim::exchange::{Exchange, text, with};
use serde_json::{Value, json};

use super::{Bybit, LINEAR_ETH, NOW, ask, get, go_long, venue};

pub(super) fn read(bybit: &mut Bybit, call: &str) -> Value {
    let (path, query) = call.split_once('?').unwrap_or((call, ""));
    bybit.read(NOW, 0, path, &get("", query)).unwrap()
}

/// One member of each row.
pub(super) fn column(bybit: &mut Bybit, call: &str, name: &str) -> Vec<String> {
    read(bybit, call)["list"].as_array().unwrap().iter().map(|row| text(&row[name])).collect()
}

fn positions(bybit: &mut Bybit, symbol: &str, name: &str) -> Vec<String> {
    column(bybit, &format!("position/list?category=linear&symbol={symbol}"), name)
}

/// Gives the code of the answer.
pub(super) fn post(bybit: &mut Bybit, path: &str, body: Value) -> i64 {
    bybit.write(NOW, 0, path, &with(json!({"category": "linear"}), body)).map_or_else(|(code, _)| code, |_| 0)
}

fn switch(bybit: &mut Bybit, mode: u8) -> i64 {
    post(bybit, "position/switch-mode", json!({"symbol": "ETHUSDT", "mode": mode}))
}

fn lever(bybit: &mut Bybit, buy: &str, sell: &str) -> i64 {
    post(bybit, "position/set-leverage", json!({"symbol": "ETHUSDT", "buyLeverage": buy, "sellLeverage": sell}))
}

#[test]
fn a_symbols_mode_changes_only_while_it_has_no_order_and_no_position() {
    let mut bybit = venue();
    assert_eq!([0, 3, 3, 1].map(|mode| switch(&mut bybit, mode)), [110025, 0, 110025, 10001]);
    assert_eq!(positions(&mut bybit, "ETHUSDT", "positionIdx"), ["1", "2"]);
    assert_eq!(positions(&mut bybit, "BTCUSDT", "positionIdx"), ["0"]);
    assert_eq!(bybit.legs(1, LINEAR_ETH), [0], "another account keeps its mode");
    assert_eq!(ask(&mut bybit, NOW, "create", json!({"positionIdx": 1})), 0);
    assert_eq!(switch(&mut bybit, 0), 110028);
    assert_eq!(ask(&mut bybit, NOW, "create", json!({"positionIdx": 1, "orderType": "Market"})), 0);
    assert_eq!(switch(&mut bybit, 0), 110024);
}

#[test]
fn a_switch_by_coin_passes_over_what_it_cannot_change() {
    let mut bybit = venue();
    go_long(&mut bybit, "1");
    for mode in [0, 3] {
        assert_eq!(post(&mut bybit, "position/switch-mode", json!({"coin": "USDT", "mode": mode})), 0);
    }
    assert_eq!(["ETHUSDT", "BTCUSDT"].map(|symbol| positions(&mut bybit, symbol, "size").len()), [1, 2]);
}

#[test]
fn the_sides_differ_in_leverage_only_when_hedged_and_isolated() {
    let mut bybit = venue();
    let asked = [("5", "5"), ("0", "0"), ("51", "51"), ("2", "3"), ("2", "2"), ("2.0", "2")];
    assert_eq!(asked.map(|(buy, sell)| lever(&mut bybit, buy, sell)), [110043, 10001, 110013, 10001, 0, 110043]);
    assert_eq!((switch(&mut bybit, 3), lever(&mut bybit, "2", "3")), (0, 10001));
    assert_eq!(post(&mut bybit, "account/set-margin-mode", json!({"setMarginMode": "ISOLATED_MARGIN"})), 0);
    assert_eq!(lever(&mut bybit, "2", "3"), 0);
    assert_eq!(positions(&mut bybit, "ETHUSDT", "leverage"), ["2", "3"]);
    assert_eq!(post(&mut bybit, "account/set-margin-mode", json!({"setMarginMode": "REGULAR_MARGIN"})), 110073);
    assert_eq!(read(&mut bybit, "account/info")["marginMode"], "ISOLATED_MARGIN");
}

#[test]
fn an_ended_order_and_its_fills_are_found_by_either_id() {
    let mut bybit = venue();
    let order = json!({"orderType": "Market", "orderLinkId": "first", "position_idx": 0});
    assert_eq!([(); 2].map(|()| ask(&mut bybit, NOW, "create", order.clone())), [0, 110072]);
    go_long(&mut bybit, "2");
    ask(&mut bybit, NOW, "create", json!({}));
    let all = bybit.orders().unwrap();
    assert_eq!(all.iter().map(|row| text(&row["orderStatus"])).collect::<Vec<_>>(), ["Filled", "Filled", "New"]);
    for id in ["orderLinkId=first".into(), format!("orderId={}", text(&all[0]["orderId"]))] {
        assert_eq!(column(&mut bybit, &format!("order/realtime?category=linear&{id}"), "avgPrice"), ["2500.05"]);
        assert_eq!(column(&mut bybit, &format!("execution/list?category=linear&{id}"), "execQty"), ["1"]);
    }
    assert!(column(&mut bybit, "execution/list?category=linear&execType=Funding", "execId").is_empty());
    assert_eq!(column(&mut bybit, "order/realtime?category=linear&symbol=ETHUSDT&openOnly=1", "qty"), ["2", "1"]);
    assert!(column(&mut bybit, "order/history?category=linear&orderStatus=Cancelled", "qty").is_empty());
}

#[test]
fn a_closed_pnl_is_net_of_both_fees() {
    let mut bybit = venue();
    go_long(&mut bybit, "2");
    bybit.move_price(NOW, LINEAR_ETH, 2600.into());
    ask(&mut bybit, NOW, "create", json!({"side": "Sell", "orderType": "Market"}));
    let row = ["avgEntryPrice", "avgExitPrice", "openFee", "closeFee", "closedPnl"]
        .map(|name| column(&mut bybit, "position/closed-pnl?category=linear", name).concat());
    assert_eq!(row, ["2500.05", "2599.95", "1.250025", "1.299975", "97.35"]);
    assert_eq!(column(&mut bybit, "account/transaction-log", "size"), ["1", "2"]);
    assert_eq!(column(&mut bybit, "account/transaction-log", "cashBalance"), ["100000096.099975", "99999997.49995"]);
}

#[test]
fn a_spot_buy_is_logged_in_both_coins_and_pays_the_listed_rate_in_the_base() {
    let mut bybit = venue();
    ask(&mut bybit, NOW, "create", json!({"category": "spot", "price": "2501"}));
    assert_eq!(column(&mut bybit, "account/fee-rate?category=spot&symbol=ETHUSDT", "takerFeeRate"), ["0.0005"]);
    assert_eq!(column(&mut bybit, "account/transaction-log", "change"), ["0.9995", "-2500.05"]);
    assert_eq!(column(&mut bybit, "account/transaction-log?currency=ETH", "cashBalance"), ["10000.9995"]);
    assert_eq!(read(&mut bybit, "asset/coin/query-info?coin=ETH")["rows"][0]["coin"], "ETH");
}
