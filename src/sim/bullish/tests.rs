//! Bullish's rules for stop orders, and what its queries show.

use rust_decimal::Decimal;
use serde_json::{Value, json};

use super::{ACCOUNT, Bullish, DAY};
use crate::sim::Options;
use crate::sim::exchange::{Request, Response, with};
use crate::sim::faults::FaultHooks;

const NOW: u64 = 1_790_000_000_000;

fn venue() -> Bullish {
    Bullish::new(&Options::from_args(["bullish", "--still"]).unwrap(), NOW).unwrap()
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
