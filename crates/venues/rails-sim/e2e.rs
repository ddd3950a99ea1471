//! Rails in the end-to-end tests.

use serde_json::{Value, json};

use crate::venue_client::{Client, Codes, InCluster, Liquidation, Venue, outcome};

pub static VENUE: Venue = Venue {
    name: "rails",
    log_in,
    call_headers: |client, _, _| vec![("authorization", format!("Bearer {}", client.token))],
    dial_headers: |client| vec![("sec-websocket-protocol", format!("authorization#{}", client.token))],
    lists_eth: |client| client.get("/api/v1/markets").to_string().contains("ETH-USDT"),
    open_orders: |client| client.get("/api/v1/open-orders")["openOrders"].take(),
    place,
    call_for_limit: |client| client.call("/api/v1/order", ""),
    codes: Codes { delisted: "SYS-0015", disabled: "PRP-0110", rate_limited: "SYS-0003", cap_full: "PRP-0104" },
    liquidation: Some(Liquidation {
        market: "BTC-USDT",
        position: |client| client.get("/api/v1/positions")["positions"][0]["quantity"].clone(),
        history: |client| client.get("/api/v1/completed-orders"),
        mark: r#""triggerType":"liquidation""#,
    }),
    region_block: None,
    cluster: InCluster { flags: &CLUSTER_FLAGS, limits: CLUSTER_LIMITS, exit_waits_for_a_way: true },
};

/// Short windows, so that many logins and dials fit into a test, and the order limit still binds.
pub const CLUSTER_FLAGS: [&str; 9] =
    ["--still", "--tier", "market_maker", "--window", "2100ms", "--limit", "300", "--open-orders", "1000"];
pub const CLUSTER_LIMITS: &str = "limits = { account = { limit = 300, window = '2100ms' }, \
    connects = { limit = 60, window = '2100ms' }, tokens = { limit = 20, window = '2100ms' }, open_orders = 1000 }\n";

const ORDERS: &str = "/?product=perpetuals&market=ETH-USDT";

fn log_in(client: &Client) -> Option<String> {
    let headers = [("x-api-key", client.key.clone()), ("x-api-secret", client.secret.clone())];
    client.http("POST", "/api/v1/token", &headers, "").json["access_token"].as_str().map(str::to_owned)
}

fn place(client: &Client) -> Result<(), String> {
    let order =
        json!({"market": "ETH-USDT", "price": "2400", "quantity": "1", "orderType": "buy", "tradeType": "limit"});
    let mut socket = client.dial("/?product=perpetuals&market=ALL").unwrap();
    let mut answer = socket.ask(json!({"message": "createOrder", "content": order}));
    assert!(answer["data"]["statusCode"].is_u64(), "{answer}");
    outcome(answer["data"]["error"]["code"].take(), Value::Null)
}

#[test]
fn a_soft_ban_blocks_only_sockets_for_orders() {
    let client = Client::start(&VENUE, &[]);
    let feed_path = format!("{ORDERS}&subscriptions=publicTrades");
    let mut orders = client.dial(ORDERS).unwrap();
    let mut feed = client.dial(&feed_path).unwrap();
    client.switch("ban");
    assert_eq!((orders.next(), client.dial(ORDERS).unwrap_err().0), (Value::Null, 403));
    assert_eq!(feed.ask(json!({"message": "ping"}))["resultType"], "pong");
    assert!(client.dial(&feed_path).is_ok() && client.open_orders().is_some());
    assert_eq!(feed.ask(json!({"message": "subscribe", "content": {"subscriptions": ["orders"]}})), Value::Null);
}

#[test]
fn an_expired_key_does_not_log_in_and_a_new_one_does() {
    let mut client = Client::start(&VENUE, &["--expired-key"]);
    assert!(!client.log_in("demo", "demo"));
    client.switch("key?key=new&secret=other");
    assert!(client.log_in("new", "other"), "a new key has not expired");
}
