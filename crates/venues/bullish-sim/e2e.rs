//! Bullish in the end-to-end tests.

use ring::digest;
use serde_json::{Value, json};

use crate::venue_client::{Client, Codes, Headers, InCluster, Liquidation, RegionBlock, Venue, now, outcome, sign};

pub static VENUE: Venue = Venue {
    name: "bullish",
    log_in,
    call_headers,
    dial_headers: |_| Vec::new(),
    lists_eth: |client| get(client, "/v1/markets?").to_string().contains("ETHUSDC"),
    open_orders: |client| get(client, "/v2/orders?status=OPEN&"),
    place,
    call_for_limit: |client| client.call("/trading-api/v2/orders", ""),
    codes: Codes { delisted: "2009", disabled: "6044", rate_limited: "96000", cap_full: "2021" },
    liquidation: Some(Liquidation {
        market: "BTC-USDC-PERP",
        position: |client| get(client, "/v1/derivatives-positions?")[0]["quantity"].clone(),
        history: |client| get(client, "/v2/orders?"),
        mark: r#""isLiquidation":true"#,
    }),
    region_block: Some(RegionBlock {
        call_path: "/trading-api/v1/time",
        socket_path: "/trading-api/v1/private-data",
        words: "content-type: text/html",
    }),
    cluster: InCluster { flags: &["--still"], limits: "", exit_waits_for_a_way: false },
};

const ACCOUNT: &str = "111000000000042";

fn log_in(client: &Client) -> Option<String> {
    let path = "/trading-api/v1/users/hmac/login";
    let headers = [
        ("bx-public-key", client.key.clone()),
        ("bx-timestamp", "1".into()),
        ("bx-nonce", "1".into()),
        ("bx-signature", sign(&client.secret, &format!("11GET{path}"))),
    ];
    client.http("GET", path, &headers, "").json["token"].as_str().map(str::to_owned)
}

fn call_headers(client: &Client, path: &str, body: &str) -> Headers {
    let stamp = now().to_string();
    let nonce = client.next_nonce().to_string();
    let hash = digest::digest(&digest::SHA256, format!("{stamp}{nonce}POST{path}{body}").as_bytes());
    vec![
        ("authorization", format!("Bearer {}", client.token)),
        ("bx-timestamp", stamp),
        ("bx-nonce", nonce),
        ("bx-signature", sign(&client.secret, &hex::encode(hash))),
    ]
}

/// `path` ends where another parameter may follow.
fn get(client: &Client, path: &str) -> Value {
    client.get(&format!("/trading-api{path}tradingAccountId={ACCOUNT}"))
}

fn place(client: &Client) -> Result<(), String> {
    let order = json!({
        "commandType": "V3CreateOrder", "tradingAccountId": ACCOUNT, "symbol": "ETHUSDC",
        "type": "LIMIT", "side": "BUY", "price": "2400", "quantity": "1", "timeInForce": "GTC",
    });
    let ack = client.call("/trading-api/v2/orders", &order.to_string()).json;
    let Some(id) = ack["orderId"].as_str() else { return Err(ack["errorCode"].to_string()) };
    outcome(get(client, &format!("/v2/orders/{id}?"))["statusReasonCode"].take(), json!("6014"))
}

#[test]
fn a_bad_call_is_refused_with_its_reason() {
    let client = Client::start(&VENUE, &[]);
    client.assert_refused("balance?to=-1&asset=ETH", "from 0 to");
    client.assert_refused("expired-key", "no expiry");
}

#[test]
fn the_account_can_be_read() {
    let client = Client::start(&VENUE, &[]);
    assert_eq!(get(&client, "/v1/accounts/trading-accounts?")[0]["isDefaulted"], "false");
}
