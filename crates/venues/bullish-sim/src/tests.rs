//! Bullish's rules for stop orders, self-crosses and balances, and what its queries show.

use ordergate_sim::Options;
use ordergate_sim::exchange::{Exchange, Request, Response, with};
use ordergate_sim::faults::{FaultHooks, Forced};
use rust_decimal::Decimal;
use serde_json::{Value, json};

use super::sockets::Socket;
use super::{ACCOUNT, Bullish, DAY};

static MODELS: ordergate_sim::Models = &[&crate::MODEL];
const NOW: u64 = 1_790_000_000_000;

fn venue() -> Bullish {
    Bullish::new(&Options::parse(["bullish", "--still"], MODELS).unwrap(), NOW).unwrap()
}

fn body(answer: Result<Response, Response>) -> Value {
    serde_json::from_str(&answer.unwrap_or_else(|refusal| refusal).body).unwrap()
}

fn command(bullish: &mut Bullish, path: &str, terms: Value) -> Value {
    body(bullish.command(NOW, path, &with(json!({"tradingAccountId": ACCOUNT, "symbol": "ETHUSDC"}), terms)))
}

fn query(bullish: &mut Bullish, now: u64, path: &str) -> Value {
    let raw_query = format!("tradingAccountId={ACCOUNT}&status=OPEN");
    let request =
        Request { from: None, method: "GET".into(), path: path.into(), raw_query, headers: vec![], body: "".into() };
    body(bullish.private_query(now, path, &request))
}

#[test]
fn a_stop_order_is_gtc_on_a_tick_and_never_amended() {
    let mut bullish = venue();
    let mut stop = |life: &str, price: &str| {
        let terms = json!({
            "commandType": "V3CreateOrder", "type": "STOP_LIMIT", "side": "BUY", "price": "2600", "quantity": "1",
            "timeInForce": life, "stopPrice": price,
        });
        command(&mut bullish, "/v2/orders", terms)
    };
    assert_eq!(stop("IOC", "2590")["type"], "HttpInvalidParameterException");
    assert_eq!(stop("GTC", "2590.001")["errorCode"], 6018);
    let id = stop("GTC", "2590")["orderId"].take();
    let amend = |kind| json!({"commandType": "V1AmendOrder", "orderId": id, "price": "2601", "type": kind});
    assert_eq!(command(&mut bullish, "/v2/command", amend("STOP_LIMIT"))["type"], "HttpInvalidParameterException");
    command(&mut bullish, "/v2/command", amend("LIMIT"));
    assert_eq!(query(&mut bullish, NOW, "/v2/orders")[0]["price"], "2600.0000");
}

#[test]
fn a_maker_gets_a_rebate_and_a_taker_pays_a_fee() {
    let mut bullish = venue();
    let resting = bullish.place_foreign(NOW, 1, true, 2400.into(), Decimal::ONE);
    bullish.fill_foreign(NOW, resting, Decimal::ONE);
    bullish.place_foreign(NOW, 1, true, 2510.into(), Decimal::ONE);
    let trades = query(&mut bullish, NOW, "/v1/trades");
    let costs = |row: &Value| json!([row["quoteFee"], row["tradeRebateAmount"], row["tradeRebateAssetSymbol"]]);
    assert_eq!(costs(&trades[0]), json!(["1.2500", null, null]));
    assert_eq!(costs(&trades[1]), json!(["0.0000", "0.2400", "USDC"]));
}

#[test]
fn rest_stamps_an_order_with_the_time_of_the_reply_and_lists_it_for_a_day() {
    let mut bullish = venue();
    bullish.place_foreign(NOW, 1, true, 2400.into(), Decimal::ONE);
    assert_eq!(query(&mut bullish, NOW + DAY, "/v2/orders")[0]["publishedAtTimestamp"], (NOW + DAY).to_string());
    assert_eq!(query(&mut bullish, NOW + DAY + 1, "/v2/orders"), json!([]));
}

fn listen(bullish: &mut Bullish, topic: &str) {
    let topics = [topic.to_owned()].into();
    let socket = Socket { path: "private-data", jwt: Some(String::new()), account: None, topics, heard: NOW };
    bullish.sockets.insert(1, socket);
}

/// Some members of the last row that was pushed.
fn last_pushed(bullish: &Bullish, names: &[&str]) -> Value {
    let frame = bullish.backend.frames().pop().unwrap();
    let row = frame["data"].get(0).unwrap_or(&frame["data"]);
    names.iter().map(|name| row[name].clone()).collect()
}

fn last_status(bullish: &Bullish) -> Value {
    last_pushed(bullish, &["status", "statusReasonCode", "quantityFilled"])
}

/// Gives the order's id.
fn create(bullish: &mut Bullish, terms: Value) -> Value {
    let order = json!({"commandType": "V3CreateOrder", "type": "LIMIT", "side": "BUY", "timeInForce": "GTC"});
    command(bullish, "/v2/orders", with(order, terms))["orderId"].take()
}

#[test]
fn a_taker_ends_where_it_meets_an_own_order() {
    let mut bullish = venue();
    listen(&mut bullish, "orders");
    // The ladder has 100 at 2500.05.
    create(&mut bullish, json!({"side": "SELL", "price": "2500.07", "quantity": "1"}));
    create(&mut bullish, json!({"price": "2501", "quantity": "100"}));
    assert_eq!(last_status(&bullish), json!(["CLOSED", 6002, "100.00000000"]));
    create(&mut bullish, json!({"price": "2501", "quantity": "102"}));
    assert_eq!(last_status(&bullish), json!(["CLOSED", 6007, "100.00000000"]));
    create(&mut bullish, json!({"price": "2501", "quantity": "102", "timeInForce": "FOK"}));
    assert_eq!(last_status(&bullish), json!(["REJECTED", 3064, "0.00000000"]));
    let id = create(&mut bullish, json!({"price": "2490", "quantity": "102"}));
    command(&mut bullish, "/v2/command", json!({"commandType": "V1AmendOrder", "orderId": id, "price": "2501"}));
    assert_eq!(last_status(&bullish), json!(["CLOSED", 6011, "100.00000000"]));
    let stats = bullish.backend.stats();
    assert_eq!(["open", "self_trades", "self_trades_prevented", "violations"].map(|name| &stats[name]), [1, 0, 3, 0]);
}

#[test]
fn a_tick_has_its_funding_rate_in_percent() {
    assert_eq!(venue().tick_frame(NOW, 3, "update")["data"]["fundingRate"], "0.001200");
}

#[test]
fn a_trade_by_hand_is_a_market_order_without_a_client_id() {
    let mut bullish = venue();
    listen(&mut bullish, "orders");
    bullish.trade_by_hand(NOW, 3, true, Decimal::ONE, 0).unwrap();
    assert_eq!(last_pushed(&bullish, &["type", "clientOrderId", "statusReasonCode"]), json!(["MKT", null, 6002]));
    assert!(bullish.force_fill(NOW, 3, Decimal::ONE, Forced::Ladder).is_none());
}

#[test]
fn a_withdrawal_is_pushed() {
    let mut bullish = venue();
    listen(&mut bullish, "assetAccounts");
    bullish.set_balance(NOW, "USDC", Decimal::TEN).unwrap();
    assert_eq!(last_pushed(&bullish, &["assetSymbol", "availableQuantity"]), json!(["USDC", "10.00000000"]));
}

#[test]
fn a_spot_sell_needs_its_coins_when_it_is_placed_amended_or_triggered() {
    let mut bullish = venue();
    listen(&mut bullish, "orders");
    let stop = json!({"type": "STOP_LIMIT", "side": "SELL", "price": "2400", "stopPrice": "2450", "quantity": "2"});
    create(&mut bullish, stop);
    bullish.set_balance(NOW, "ETH", Decimal::ONE).unwrap();
    create(&mut bullish, json!({"side": "SELL", "price": "2510", "quantity": "2"}));
    assert_eq!(last_status(&bullish), json!(["REJECTED", 3005, "0.00000000"]));
    let id = create(&mut bullish, json!({"side": "SELL", "price": "2510", "quantity": "1"}));
    command(&mut bullish, "/v2/command", json!({"commandType": "V1AmendOrder", "orderId": id, "quantity": "2"}));
    assert_eq!(last_pushed(&bullish, &["errorCode"]), json!([3005]));
    bullish.move_price(NOW, 1, 2440.into());
    bullish.tick(NOW + 1000);
    assert_eq!(last_pushed(&bullish, &["type", "status", "statusReasonCode"]), json!(["STOP_LIMIT", "REJECTED", 3005]));
}
