//! Bybit's rules for listings, sizes and waiting orders, and what the other tests share.

mod account;
mod events;
mod market_data;
mod matching;
mod stops;
mod wallet;

use ordergate_sim::Options;
use ordergate_sim::exchange::{Exchange, Request, with};
use ordergate_sim::faults::{FaultHooks, Forced};
use rust_decimal::Decimal;
use serde_json::{Value, json};

use super::Bybit;
use super::rows::Via;

static MODELS: ordergate_sim::Models = &[&crate::MODEL];
const NOW: u64 = 1_790_000_000_000;
const LINEAR_ETH: usize = 1;
const OPTION: usize = 3;
const SPOT_ETH: usize = 5;

fn venue() -> Bybit {
    Bybit::new(&Options::parse(["bybit", "--still", "--limit", "1000"], MODELS).unwrap(), NOW).unwrap()
}

/// Gives the code of the answer.
fn ask(bybit: &mut Bybit, now: u64, verb: &str, changes: Value) -> i64 {
    let order = json!({"category": "linear", "symbol": "ETHUSDT", "side": "Buy", "orderType": "Limit", "price": "2490", "qty": "1"});
    bybit.order_request(now, 0, verb, &with(order, changes)).outcome.map_or_else(|(code, _)| code, |_| 0)
}

fn get(path: &str, query: &str) -> Request {
    Request {
        from: None,
        method: "GET".into(),
        path: path.into(),
        raw_query: query.into(),
        headers: vec![],
        body: "".into(),
    }
}

fn trading_stop(bybit: &mut Bybit, terms: Value) -> i64 {
    let body = with(json!({"category": "linear", "symbol": "ETHUSDT"}), terms);
    bybit.trading_stop(NOW, 0, &body).map_or_else(|(code, _)| code, |_| 0)
}

/// Opens a private socket of the first account, with every topic.
fn listen(bybit: &mut Bybit) {
    assert!(bybit.connect(NOW, 1, &get("/v5/private", "")).is_ok());
    let socket = bybit.sockets.get_mut(&1).unwrap();
    socket.owner = Some(0);
    socket.topics.extend(["order", "execution", "position", "wallet"].map(String::from));
}

/// Some members of each row that a topic has pushed.
fn pushed(bybit: &Bybit, topic: &str, names: &[&str]) -> Value {
    let frames = bybit.backend.frames().into_iter().filter(|frame| frame["topic"] == topic);
    frames.map(|frame| names.iter().map(|name| frame["data"][0][name].clone()).collect::<Value>()).collect()
}

fn go_long(bybit: &mut Bybit, qty: &str) {
    assert_eq!(ask(bybit, NOW, "create", json!({"orderType": "Market", "qty": qty})), 0);
}

#[test]
fn a_premarket_perpetual_is_listed_only_when_asked_for_and_trades() {
    let mut bybit = venue();
    let mut count = |query: &str| {
        let request = get("", &format!("category=linear&symbol=PREUSDT{query}"));
        bybit.market_call(NOW, "instruments-info", &request).unwrap()["list"].as_array().unwrap().len()
    };
    assert_eq!((count(""), count("&status=PreLaunch")), (0, 1));
    assert_eq!(ask(&mut bybit, NOW, "create", json!({"symbol": "PREUSDT", "price": "99"})), 0);
}

#[test]
fn a_listing_takes_market_orders_after_five_minutes() {
    let mut bybit = venue();
    bybit.set_market_listed(NOW, SPOT_ETH, false);
    bybit.set_market_listed(NOW + 1000, SPOT_ETH, true);
    let order = json!({"category": "spot", "orderType": "Market", "qty": "500"});
    assert_eq!(ask(&mut bybit, NOW + 300_999, "create", order.clone()), 170159);
    assert_eq!(ask(&mut bybit, NOW + 301_000, "create", order), 0);
}

#[test]
fn a_listing_has_a_wider_band_and_no_conditional_orders_at_first() {
    let mut bybit = venue();
    let order = |side, price| json!({"category": "spot", "symbol": "NEWUSDT", "side": side, "price": price});
    let terms = [("Sell", "95"), ("Sell", "94.99"), ("Buy", "10000"), ("Buy", "10000.01")];
    let mut codes = |now| terms.map(|(side, price)| ask(&mut bybit, now, "create", order(side, price)));
    assert_eq!(codes(NOW), [0, 170194, 0, 170193]);
    assert_eq!(codes(NOW + 300_000), [170194, 170194, 170193, 170193]);
    assert_eq!(ask(&mut venue(), NOW, "create", with(order("Buy", "99"), json!({"triggerPrice": "98"}))), 170206);
}

#[test]
fn a_streamed_ticker_names_its_bid_by_category() {
    let bybit = venue();
    let bids = |market| {
        let frame = bybit.snapshot(NOW, market, "tickers").unwrap();
        json!([frame["data"]["bid1Price"], frame["data"]["bidPrice"]])
    };
    let expected = [json!(["2499.95", null]), json!([null, "99.5"]), json!([null, null])];
    assert_eq!([LINEAR_ETH, OPTION, SPOT_ETH].map(bids), expected);
}

#[test]
fn only_a_reduce_only_order_may_exceed_the_maximum_size() {
    let mut bybit = venue();
    go_long(&mut bybit, "1000");
    go_long(&mut bybit, "1000");
    let close = json!({"side": "Sell", "orderType": "Market", "qty": "2000"});
    assert_eq!(ask(&mut bybit, NOW, "create", close.clone()), 10001);
    assert_eq!(ask(&mut bybit, NOW, "create", with(close, json!({"reduceOnly": true}))), 0);
}

#[test]
fn a_positions_tpsl_orders_have_their_own_cap_and_go_with_it() {
    let mut bybit = venue();
    go_long(&mut bybit, "5");
    let partial = json!({"tpslMode": "Partial", "takeProfit": "2600", "tpSize": "0.1"});
    let codes: Vec<_> = (0..21).map(|_| trading_stop(&mut bybit, partial.clone())).collect();
    assert_eq!(codes[19..], [0, 110061]);
    let stop = json!({"triggerPrice": "2400", "triggerDirection": 2});
    let codes: Vec<_> = (0..11).map(|_| ask(&mut bybit, NOW, "create", stop.clone())).collect();
    assert_eq!(codes[9..], [0, 110009]);
    bybit.force_fill(NOW, LINEAR_ETH, Decimal::TEN, Forced::Liquidation).unwrap();
    assert_eq!(bybit.backend.floor.open().count(), 10);
}

#[test]
fn a_full_stop_loss_replaces_the_last_and_closes_the_whole_position() {
    let mut bybit = venue();
    go_long(&mut bybit, "1");
    assert_eq!(trading_stop(&mut bybit, json!({"stopLoss": "2600"})), 10001);
    assert_eq!(trading_stop(&mut bybit, json!({"stopLoss": "2400", "takeProfit": "2600"})), 0);
    assert_eq!(trading_stop(&mut bybit, json!({"stopLoss": "2490"})), 0);
    go_long(&mut bybit, "2");
    let row = bybit.position_row(0, LINEAR_ETH, 0, Via::Rest).value();
    assert_eq!(json!([row["size"], row["avgPrice"], row["stopLoss"]]), json!(["3", "2500.05", "2490"]));
    bybit.backend.floor.markets[LINEAR_ETH].mid = 2489.into();
    bybit.tick(NOW + 1000);
    let floor = &bybit.backend.floor;
    assert_eq!((floor.position(0, LINEAR_ETH), floor.open().count()), (Decimal::ZERO, 0));
}

#[test]
fn a_spot_tpsl_order_has_its_own_cap_and_its_own_filter() {
    let mut bybit = venue();
    for filter in ["tpslOrder", "StopOrder"] {
        let order = |index| json!({"category": "spot", "triggerPrice": "2400", "orderFilter": filter, "orderLinkId": format!("{filter}{index}")});
        let codes: Vec<_> = (0..31).map(|index| ask(&mut bybit, NOW, "create", order(index))).collect();
        assert_eq!(codes[29..], [0, 170810]);
    }
    let codes = ["Order", "StopOrder", "tpslOrder"].map(|filter| {
        ask(&mut bybit, NOW, "cancel", json!({"category": "spot", "orderLinkId": "tpslOrder0", "orderFilter": filter}))
    });
    assert_eq!(codes, [170213, 170213, 0]);
    let left = ["Order", "StopOrder", "tpslOrder"].map(|filter| {
        bybit.write(NOW, 0, "order/cancel-all", &json!({"category": "spot", "orderFilter": filter})).unwrap();
        bybit.backend.floor.open().count()
    });
    assert_eq!(left, [59, 29, 0]);
}
