//! Bybit in the end-to-end tests.

use std::time::UNIX_EPOCH;

use serde_json::{Value, json};

use crate::venue_client::{Client, Codes, Headers, InCluster, Liquidation, RegionBlock, Venue, now, outcome, sign};

pub static VENUE: Venue = Venue {
    name: "bybit",
    log_in: |_| None,
    call_headers,
    dial_headers: |_| Vec::new(),
    lists_eth: |client| client.get("/v5/market/instruments-info?category=linear").to_string().contains("ETHUSDT"),
    open_orders: |client| client.get("/v5/order/realtime?category=linear&settleCoin=USDT")["result"]["list"].take(),
    place: |client| outcome(place(client, json!({})), json!(0)),
    call_for_limit: |client| client.call("/v5/order/create", r#"{"category":"linear"}"#),
    codes: Codes { delisted: "10001", disabled: "10001", rate_limited: "10006", cap_full: "110020" },
    liquidation: Some(Liquidation {
        market: "linear:BTCUSDT",
        position: |client| {
            client.get("/v5/position/list?category=linear&settleCoin=USDT")["result"]["list"][0]["size"].clone()
        },
        history: |client| client.get("/v5/execution/list?category=linear"),
        mark: r#""execType":"BustTrade""#,
    }),
    region_block: Some(RegionBlock {
        call_path: "/v5/market/time",
        socket_path: "/v5/private",
        words: "configured to block access from your country",
    }),
    cluster: InCluster { flags: &["--still"], limits: "", exit_waits_for_a_way: false },
};

const POSITION: &str = "/v5/position/list?category=linear&symbol=ETHUSDT";

fn call_headers(client: &Client, path: &str, body: &str) -> Headers {
    let key = client.key.clone();
    let stamp = now().to_string();
    let query = path.split_once('?').map_or("", |(_, query)| query);
    let signature = sign(&client.secret, &format!("{stamp}{key}{query}{body}"));
    vec![("x-bapi-api-key", key), ("x-bapi-timestamp", stamp), ("x-bapi-sign", signature)]
}

/// Places a buy of ETH with these changes, and returns the code.
fn place(client: &Client, changes: Value) -> Value {
    let mut order = json!({"category": "linear", "symbol": "ETHUSDT", "side": "Buy", "orderType": "Limit", "price": "2400", "qty": "1"});
    order.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    client.call("/v5/order/create", &order.to_string()).json["retCode"].take()
}

#[test]
fn a_spot_pair_is_absent_until_it_is_listed_and_then_takes_only_limit_orders() {
    let client = Client::start(&VENUE, &["--delist", "spot:ETHUSDT"]);
    let rows = || client.get("/v5/market/instruments-info?category=spot&symbol=ETHUSDT")["result"]["list"].take();
    let mut socket = client.dial("/v5/public/spot").unwrap();
    let mut subscribe = || socket.ask(json!({"op": "subscribe", "args": ["tickers.ETHUSDT"]}))["ret_msg"].take();
    assert_eq!((rows(), subscribe()), (json!([]), json!("Invalid symbol :[tickers.ETHUSDT]")));
    client.switch("delist?market=spot:ETHUSDT&undo");
    assert_eq!((rows()[0]["status"].take(), subscribe()), (json!("Trading"), json!("subscribe")));
    assert_eq!(rows()[0].get("launchTime"), None);
    assert_eq!(place(&client, json!({"category": "spot", "orderType": "Market", "qty": "500"})), 170159);
    assert_eq!(place(&client, json!({"category": "spot"})), 0);
}

#[test]
fn a_position_is_opened_by_hand_laddered_down_and_delivered() {
    let client = Client::start(&VENUE, &["--hedge"]);
    client.switch("trade?market=ETH&side=sell&qty=3&position=2");
    client.switch("liquidate?market=ETH&qty=1&cause=ladder");
    client.switch("expire?market=ETH&");
    let rows = client.get("/v5/execution/list?category=linear")["result"]["list"].take();
    let fills: Value = rows.as_array().unwrap().iter().map(|row| json!([row["createType"], row["execQty"]])).collect();
    assert_eq!(fills, json!([["CreateBySettle", "2"], ["CreateByLiq", "1"], ["CreateByUser", "3"]]));
}

#[test]
fn a_balance_is_set() {
    let client = Client::start(&VENUE, &[]);
    client.switch("balance?to=1.5&asset=ETH");
    let wallet = client.get("/v5/account/wallet-balance?accountType=UNIFIED&coin=ETH");
    assert_eq!(wallet["result"]["list"][0]["coin"][0]["walletBalance"], "1.5");
}

#[test]
fn another_clients_stop_loss_is_listed_until_it_is_undone() {
    let client = Client::start(&VENUE, &[]);
    client.switch("order?market=ETH&side=buy&price=2510&qty=2");
    client.switch("tpsl?market=ETH&trigger=2400&qty=1");
    assert_eq!(client.open_orders().unwrap()[0]["stopOrderType"], "PartialStopLoss");
    client.switch("tpsl?undo");
    assert_eq!(client.open_orders(), Some(vec![]));
}

#[test]
fn hedge_mode_has_two_positions_and_wants_their_index() {
    let client = Client::start(&VENUE, &["--hedge"]);
    let positions = || {
        let rows = client.get(POSITION)["result"]["list"].take();
        rows.as_array().unwrap().iter().map(|row| json!([row["positionIdx"], row["size"]])).collect::<Value>()
    };
    assert_eq!(positions(), json!([[1, "0"], [2, "0"]]));
    client.switch("hedge?undo");
    assert_eq!((positions(), place(&client, json!({"positionIdx": 1}))), (json!([[0, "0"]]), json!(10001)));
    client.switch("hedge");
    assert_eq!(client.place(), Err("10001".into()));
    assert_eq!(place(&client, json!({"positionIdx": 1, "price": "2510", "qty": "3"})), 0);
    assert_eq!(place(&client, json!({"positionIdx": 2, "price": "2490", "side": "Sell"})), 0);
    assert_eq!(positions(), json!([[1, "3"], [2, "1"]]));
    assert_eq!(place(&client, json!({"positionIdx": 2, "price": "2510", "qty": "5"})), 0);
    assert_eq!(positions(), json!([[1, "3"], [2, "0"]]), "a buy can only close the short");
    assert_eq!(client.try_switch("hedge?undo").status, 400);
}

#[test]
fn an_expired_key_fails_every_signed_call_while_its_sockets_stay_up() {
    let client = Client::start(&VENUE, &[]);
    let mut socket = client.dial("/v5/trade").unwrap();
    let expires = now() + 600_000;
    let auth = json!({"op": "auth", "args": ["demo", expires, sign("demo", &format!("GET/realtime{expires}"))]});
    assert_eq!(socket.ask(auth.clone())["retCode"], 0);
    client.switch("expired-key");
    let order = json!({"op": "order.create", "header": {"X-BAPI-TIMESTAMP": now()}, "args": [{"category": "linear"}]});
    assert_eq!(socket.ask(order)["retCode"], 33004);
    assert_eq!(client.dial("/v5/trade").unwrap().ask(auth)["retCode"], 33004);
    assert_eq!(client.get("/v5/user/query-api")["retCode"], 33004);
    assert_eq!(place(&client, json!({"category": "spot"})), -2015);
    client.switch("expired-key?undo");
    assert_eq!(client.place(), Ok(()));
}

#[test]
fn the_key_the_account_and_the_clock_can_be_read() {
    let client = Client::start(&VENUE, &["--tier", "vip2"]);
    let key = client.get("/v5/user/query-api")["result"].take();
    assert_eq!(json!([key["userID"], key["readOnly"], key["ips"], key["vipLevel"]]), json!([71, 0, ["*"], "VIP-2"]));
    assert_eq!(client.get("/v5/account/info")["result"]["marginMode"], "REGULAR_MARGIN");
    let reply = client.call("/v5/market/tickers?category=linear&symbol=ETHUSDT", "");
    assert_eq!(reply.json["result"]["list"][0]["ask1Price"], "2500.05");
    let time = UNIX_EPOCH + std::time::Duration::from_millis(reply.json["time"].as_u64().unwrap());
    assert!(reply.whole.contains(&format!("date: {}\r\n", httpdate::fmt_http_date(time))), "{}", reply.whole);
}

#[test]
fn a_bad_call_is_refused_with_its_reason() {
    let client = Client::start(&VENUE, &[]);
    client.assert_refused("expire?market=spot:ETHUSDT", "does not expire");
    client.assert_refused("balance?asset=XYZ&to=1", "no such coin");
    client.assert_refused("tpsl?market=ETH&trigger=2400&qty=1", "needs a position");
}
