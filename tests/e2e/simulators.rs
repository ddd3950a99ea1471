//! The simulators' switches, seen by a client that speaks to the venue itself.

use std::cell::Cell;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::{SystemTime, UNIX_EPOCH};

use ordergate::sim::Simulator;
use ring::{digest, hmac};
use serde_json::{Value, json};
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::tungstenite::{self, HandshakeError, Message, WebSocket};

use crate::rig::{PATIENCE, market};

const VENUES: [&str; 3] = ["rails", "bybit", "bullish"];
const BULLISH_ACCOUNT: &str = "111000000000042";
const RAILS_ORDERS: &str = "/?product=perpetuals&market=ETH-USDT";
const BYBIT_POSITION: &str = "/v5/position/list?category=linear&symbol=ETHUSDT";

fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as u64
}

fn sign(secret: &str, message: &str) -> String {
    hex::encode(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()), message.as_bytes()))
}

struct Reply {
    status: u16,
    /// With the headers.
    whole: String,
    json: Value,
}

#[derive(Debug)]
struct Socket(WebSocket<TcpStream>);

impl Socket {
    /// The next frame, or null once the socket is closed.
    fn next(&mut self) -> Value {
        loop {
            match self.0.read() {
                Ok(Message::Text(text)) => return serde_json::from_str(&text).unwrap(),
                Ok(_) => {}
                Err(_) => return Value::Null,
            }
        }
    }

    fn ask(&mut self, frame: Value) -> Value {
        self.0.send(Message::text(frame.to_string())).unwrap();
        self.next()
    }
}

struct Client {
    sim: Simulator,
    venue: &'static str,
    /// The key and its secret.
    login: (String, String),
    token: String,
    nonce: Cell<u64>,
}

impl Client {
    fn start(venue: &'static str, flags: &[&str]) -> Client {
        let sim = Simulator::start(venue, &[&["--still"], flags].concat()).unwrap();
        let mut client = Client { sim, venue, login: Default::default(), token: String::new(), nonce: Cell::new(0) };
        client.log_in("demo", "demo");
        client
    }

    fn stream(&self) -> TcpStream {
        let stream = TcpStream::connect(self.sim.address()).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream
    }

    fn http(&self, method: &str, path: &str, headers: &[(&str, &str)], body: &str) -> Reply {
        let headers: String = headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        let request = format!("{method} {path} HTTP/1.0\r\n{headers}content-length: {}\r\n\r\n{body}", body.len());
        let mut stream = self.stream();
        let mut whole = String::new();
        stream.write_all(request.as_bytes()).unwrap();
        stream.read_to_string(&mut whole).unwrap();
        let json = serde_json::from_str(whole.split_once("\r\n\r\n").unwrap().1).unwrap_or_default();
        Reply { status: whole[9..12].parse().unwrap(), whole, json }
    }

    /// In `call`, `ETH` stands for the venue's ETH market.
    fn try_switch(&self, call: &str) -> Reply {
        self.http("POST", &format!("/sim/{}", call.replace("=ETH&", &format!("={}&", market(self.venue)))), &[], "")
    }

    #[track_caller]
    fn switch(&self, call: &str) {
        let reply = self.try_switch(call);
        assert_eq!(reply.status, 200, "{} {call}: {}", self.venue, reply.json);
    }

    /// Whether the key then opens the account.
    fn log_in(&mut self, key: &str, secret: &str) -> bool {
        self.login = (key.into(), secret.into());
        let path = "/trading-api/v1/users/hmac/login";
        let signature = sign(secret, &format!("11GET{path}"));
        let bullish = [("bx-public-key", key), ("bx-timestamp", "1"), ("bx-nonce", "1"), ("bx-signature", &signature)];
        let rails = [("x-api-key", key), ("x-api-secret", secret)];
        let token = match self.venue {
            "rails" => self.http("POST", "/api/v1/token", &rails, "").json["access_token"].take(),
            "bullish" => self.http("GET", path, &bullish, "").json["token"].take(),
            _ => Value::Null,
        };
        self.token = token.as_str().unwrap_or_default().into();
        self.open_orders().is_some()
    }

    /// A GET if there is no body. It bears the credentials of all three venues, and each reads its own.
    fn call(&self, path: &str, body: &str) -> Reply {
        let ((key, secret), stamp) = (&self.login, now().to_string());
        self.nonce.set((self.nonce.get() + 1).max(now() * 1000));
        let nonce = self.nonce.get().to_string();
        let hash = digest::digest(&digest::SHA256, format!("{stamp}{nonce}POST{path}{body}").as_bytes());
        let query = path.split_once('?').map_or("", |(_, query)| query);
        let headers = [
            ("authorization", &*format!("Bearer {}", self.token)),
            ("x-bapi-api-key", key),
            ("x-bapi-timestamp", &stamp),
            ("x-bapi-sign", &sign(secret, &format!("{stamp}{key}{query}{body}"))),
            ("bx-timestamp", &stamp),
            ("bx-nonce", &nonce),
            ("bx-signature", &sign(secret, &hex::encode(hash))),
        ];
        self.http(if body.is_empty() { "GET" } else { "POST" }, path, &headers, body)
    }

    fn get(&self, path: &str) -> Value {
        match self.venue {
            "bullish" => self.call(&format!("/trading-api{path}tradingAccountId={BULLISH_ACCOUNT}"), "").json,
            _ => self.call(path, "").json,
        }
    }

    /// The error is the status and the body of a refused handshake.
    fn dial(&self, path: &str) -> Result<Socket, (u16, String)> {
        let mut request = format!("ws://{}{path}", self.sim.address()).into_client_request().unwrap();
        let offer = format!("authorization#{}", self.token);
        request.headers_mut().insert("sec-websocket-protocol", offer.parse().unwrap());
        match tungstenite::client(request, self.stream()) {
            Ok((socket, _)) => Ok(Socket(socket)),
            Err(HandshakeError::Failure(tungstenite::Error::Http(reply))) => {
                Err((reply.status().as_u16(), String::from_utf8(reply.body().clone().unwrap_or_default()).unwrap()))
            }
            Err(error) => panic!("{error}"),
        }
    }

    fn open_orders(&self) -> Option<Vec<Value>> {
        let rows = match self.venue {
            "rails" => self.get("/api/v1/open-orders")["openOrders"].take(),
            "bybit" => self.get("/v5/order/realtime?category=linear&settleCoin=USDT")["result"]["list"].take(),
            _ => self.get("/v2/orders?status=OPEN&"),
        };
        rows.as_array().cloned()
    }

    /// Places a buy of ETH that rests. The error is the venue's code.
    fn place(&self) -> Result<(), String> {
        let (code, good) = match self.venue {
            "rails" => {
                let order = json!({"market": "ETH-USDT", "price": "2400", "quantity": "1", "orderType": "buy", "tradeType": "limit"});
                let mut socket = self.dial("/?product=perpetuals&market=ALL").unwrap();
                let mut answer = socket.ask(json!({"message": "createOrder", "content": order}));
                assert!(answer["data"]["statusCode"].is_u64(), "{answer}");
                (answer["data"]["error"]["code"].take(), Value::Null)
            }
            "bybit" => (self.bybit_order(json!({})), json!(0)),
            _ => {
                let order = json!({
                    "commandType": "V3CreateOrder", "tradingAccountId": BULLISH_ACCOUNT, "symbol": "ETHUSDC",
                    "type": "LIMIT", "side": "BUY", "price": "2400", "quantity": "1", "timeInForce": "GTC",
                });
                let ack = self.call("/trading-api/v2/orders", &order.to_string()).json;
                let Some(id) = ack["orderId"].as_str() else { return Err(ack["errorCode"].to_string()) };
                (self.get(&format!("/v2/orders/{id}?"))["statusReasonCode"].take(), json!("6014"))
            }
        };
        if code == good { Ok(()) } else { Err(code.to_string().replace('"', "")) }
    }

    fn bybit_order(&self, changes: Value) -> Value {
        let mut order = json!({"category": "linear", "symbol": "ETHUSDT", "side": "Buy", "orderType": "Limit", "price": "2400", "qty": "1"});
        order.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        self.call("/v5/order/create", &order.to_string()).json["retCode"].take()
    }
}

#[test]
fn a_delisted_market_loses_its_orders_and_its_name() {
    let lists = ["/api/v1/markets", "/v5/market/instruments-info?category=linear", "/v1/markets?"];
    for ((venue, list), code) in VENUES.into_iter().zip(lists).zip(["SYS-0015", "10001", "2009"]) {
        let client = Client::start(venue, &[]);
        let is_listed = || client.get(list).to_string().contains(market(venue).trim_start_matches("linear:"));
        client.place().unwrap();
        client.switch("delist?market=ETH&");
        assert_eq!((is_listed(), client.open_orders(), client.place()), (false, Some(vec![]), Err(code.into())));
        client.switch("delist?market=ETH&undo");
        assert_eq!((is_listed(), client.place()), (true, Ok(())));
    }
}

#[test]
fn a_bybit_spot_pair_is_absent_until_it_is_listed_and_then_takes_only_limit_orders() {
    let client = Client::start("bybit", &["--delist", "spot:ETHUSDT"]);
    let rows = || client.get("/v5/market/instruments-info?category=spot&symbol=ETHUSDT")["result"]["list"].take();
    let mut socket = client.dial("/v5/public/spot").unwrap();
    let mut subscribe = || socket.ask(json!({"op": "subscribe", "args": ["tickers.ETHUSDT"]}))["ret_msg"].take();
    assert_eq!((rows(), subscribe()), (json!([]), json!("Invalid symbol :[tickers.ETHUSDT]")));
    client.switch("delist?market=spot:ETHUSDT&undo");
    assert_eq!((rows()[0]["status"].take(), subscribe()), (json!("Trading"), json!("subscribe")));
    assert_eq!(rows()[0].get("launchTime"), None);
    assert_eq!(client.bybit_order(json!({"category": "spot", "orderType": "Market", "qty": "500"})), 170159);
    assert_eq!(client.bybit_order(json!({"category": "spot"})), 0);
}

#[test]
fn a_disabled_market_keeps_its_orders_and_takes_no_more() {
    for (venue, code) in VENUES.into_iter().zip(["PRP-0110", "10001", "6044"]) {
        let client = Client::start(venue, &["--disable", market(venue)]);
        assert_eq!(client.place(), Err(code.into()));
        client.switch("disable?market=ETH&undo");
        client.place().unwrap();
        client.switch("disable?market=ETH&");
        assert_eq!((client.place(), client.open_orders().unwrap().len()), (Err(code.into()), 1));
    }
}

#[test]
fn a_liquidation_shrinks_the_position_by_a_fill_that_names_its_cause() {
    for (venue, market, fills, mark) in [
        ("rails", "BTC-USDT", "/api/v1/completed-orders", r#""triggerType":"liquidation""#),
        ("bybit", "linear:BTCUSDT", "/v5/execution/list?category=linear", r#""execType":"BustTrade""#),
        ("bullish", "BTC-USDC-PERP", "/v2/orders?", r#""isLiquidation":true"#),
    ] {
        let client = Client::start(venue, &[]);
        let held = || match venue {
            "rails" => client.get("/api/v1/positions")["positions"][0]["quantity"].clone(),
            "bybit" => {
                client.get("/v5/position/list?category=linear&settleCoin=USDT")["result"]["list"][0]["size"].clone()
            }
            _ => client.get("/v1/derivatives-positions?")[0]["quantity"].clone(),
        };
        client.switch(&format!("order?market={market}&side=buy&price=60010&qty=3"));
        client.switch(&format!("liquidate?market={market}&qty=1"));
        assert_eq!(held().as_str().unwrap().trim_end_matches(['0', '.']), "2");
        assert!(client.get(fills).to_string().contains(mark), "{venue}");
        client.switch(&format!("liquidate?market={market}"));
        assert_eq!(held(), Value::Null);
    }
}

#[test]
fn a_position_is_opened_by_hand_laddered_down_and_delivered() {
    let client = Client::start("bybit", &["--hedge"]);
    client.switch("trade?market=ETH&side=sell&qty=3&position=2");
    client.switch("liquidate?market=ETH&qty=1&cause=ladder");
    client.switch("expire?market=ETH&");
    let rows = client.get("/v5/execution/list?category=linear")["result"]["list"].take();
    let fills: Value = rows.as_array().unwrap().iter().map(|row| json!([row["createType"], row["execQty"]])).collect();
    assert_eq!(fills, json!([["CreateBySettle", "2"], ["CreateByLiq", "1"], ["CreateByUser", "3"]]));
}

#[test]
fn a_balance_is_set() {
    let client = Client::start("bybit", &[]);
    client.switch("balance?to=1.5&asset=ETH");
    let wallet = client.get("/v5/account/wallet-balance?accountType=UNIFIED&coin=ETH");
    assert_eq!(wallet["result"]["list"][0]["coin"][0]["walletBalance"], "1.5");
}

#[test]
fn a_lowered_limit_is_told_and_enforced() {
    for (venue, code) in VENUES.into_iter().zip(["SYS-0003", "10006", "96000"]) {
        let client = Client::start(venue, &[]);
        let told = || match venue {
            "rails" => client.call("/api/v1/order", "").whole,
            "bybit" => client.call("/v5/order/create", r#"{"category":"linear"}"#).whole,
            _ => client.call("/trading-api/v2/orders", "").whole,
        };
        client.switch("limit?to=1");
        assert!(told().contains("-limit: 1\r\n"), "{venue}");
        assert!((0..4).any(|_| client.place() == Err(code.into())), "{venue}");
        client.switch("limit?undo");
        assert_eq!(client.place(), Ok(()));
    }
}

#[test]
fn a_lowered_cap_refuses_the_next_order() {
    for (venue, code) in VENUES.into_iter().zip(["PRP-0104", "110020", "2021"]) {
        let client = Client::start(venue, &[]);
        client.switch("cap?to=1");
        assert_eq!([client.place(), client.place()], [Ok(()), Err(code.into())]);
        client.switch("cap?undo");
        assert_eq!(client.place(), Ok(()));
    }
}

#[test]
fn an_expired_key_fails_every_signed_call_while_its_sockets_stay_up() {
    let client = Client::start("bybit", &[]);
    let mut socket = client.dial("/v5/trade").unwrap();
    let expires = now() + 600_000;
    let auth = json!({"op": "auth", "args": ["demo", expires, sign("demo", &format!("GET/realtime{expires}"))]});
    assert_eq!(socket.ask(auth.clone())["retCode"], 0);
    client.switch("expired-key");
    let order = json!({"op": "order.create", "header": {"X-BAPI-TIMESTAMP": now()}, "args": [{"category": "linear"}]});
    assert_eq!(socket.ask(order)["retCode"], 33004);
    assert_eq!(client.dial("/v5/trade").unwrap().ask(auth)["retCode"], 33004);
    assert_eq!(client.get("/v5/user/query-api")["retCode"], 33004);
    assert_eq!(client.bybit_order(json!({"category": "spot"})), -2015);
    client.switch("expired-key?undo");
    assert_eq!(client.place(), Ok(()));

    let mut client = Client::start("rails", &["--expired-key"]);
    assert!(!client.log_in("demo", "demo"));
    client.switch("key?key=new&secret=other");
    assert!(client.log_in("new", "other"), "a new key has not expired");
}

#[test]
fn a_region_block_answers_calls_and_dials_with_the_page_of_the_cdn() {
    for (venue, path, socket, words) in [
        ("bybit", "/v5/market/time", "/v5/private", "configured to block access from your country"),
        ("bullish", "/trading-api/v1/time", "/trading-api/v1/private-data", "content-type: text/html"),
    ] {
        let client = Client::start(venue, &["--region-block"]);
        let reply = client.call(path, "");
        assert!(reply.status == 403 && reply.whole.contains(words), "{}", reply.whole);
        assert_eq!(client.dial(socket).unwrap_err().0, 403);
        client.switch("region-block?undo");
        assert_eq!((client.call(path, "").status, client.sim.stats()["bans"].take()), (200, json!(0)));
        client.switch("region-block");
        assert_eq!(client.call(path, "").status, 403);
    }
}

#[test]
fn another_clients_order_is_listed_until_it_is_undone() {
    for venue in VENUES {
        let client = Client::start(venue, &[]);
        client.place().unwrap();
        client.switch("order?market=ETH&side=sell&price=2600&qty=2");
        assert_eq!(client.open_orders().unwrap().len(), 2);
        client.switch("order?undo");
        let left = client.open_orders().unwrap();
        assert!(left.len() == 1 && left[0]["price"].as_str().unwrap().starts_with("2400"), "{left:?}");
    }
}

#[test]
fn another_clients_stop_loss_is_listed_until_it_is_undone() {
    let client = Client::start("bybit", &[]);
    client.switch("order?market=ETH&side=buy&price=2510&qty=2");
    client.switch("tpsl?market=ETH&trigger=2400&qty=1");
    assert_eq!(client.open_orders().unwrap()[0]["stopOrderType"], "PartialStopLoss");
    client.switch("tpsl?undo");
    assert_eq!(client.open_orders(), Some(vec![]));
}

#[test]
fn hedge_mode_has_two_positions_and_wants_their_index() {
    let client = Client::start("bybit", &["--hedge"]);
    let positions = || {
        let rows = client.get(BYBIT_POSITION)["result"]["list"].take();
        rows.as_array().unwrap().iter().map(|row| json!([row["positionIdx"], row["size"]])).collect::<Value>()
    };
    assert_eq!(positions(), json!([[1, "0"], [2, "0"]]));
    client.switch("hedge?undo");
    assert_eq!((positions(), client.bybit_order(json!({"positionIdx": 1}))), (json!([[0, "0"]]), json!(10001)));
    client.switch("hedge");
    assert_eq!(client.place(), Err("10001".into()));
    assert_eq!(client.bybit_order(json!({"positionIdx": 1, "price": "2510", "qty": "3"})), 0);
    assert_eq!(client.bybit_order(json!({"positionIdx": 2, "price": "2490", "side": "Sell"})), 0);
    assert_eq!(positions(), json!([[1, "3"], [2, "1"]]));
    assert_eq!(client.bybit_order(json!({"positionIdx": 2, "price": "2510", "qty": "5"})), 0);
    assert_eq!(positions(), json!([[1, "3"], [2, "0"]]), "a buy can only close the short");
    assert_eq!(client.try_switch("hedge?undo").status, 400);
}

#[test]
fn a_key_is_replaced_with_or_without_the_old_one() {
    for venue in VENUES {
        let mut client = Client::start(venue, &[]);
        client.switch("key?key=second&secret=two&keep-old");
        assert!(client.open_orders().is_some() && client.log_in("second", "two") && client.place().is_ok());
        assert!(!client.log_in("second", "demo") && client.log_in("demo", "demo"));
        client.switch("key?revoke=demo");
        assert!(client.open_orders().is_none(), "its token goes with it");
        assert!(!client.log_in("demo", "demo") && client.log_in("second", "two"));
        assert_eq!(client.http("POST", "/sim/key", &[], "key=third&secret=a%2Bb").status, 200);
        assert!(!client.log_in("second", "two") && client.log_in("third", "a+b"));
        assert_eq!(client.open_orders().unwrap().len(), 1, "it is the same account");
        client.switch("key?undo");
        assert!(!client.log_in("third", "a+b") && client.log_in("demo", "demo"));
    }
}

#[test]
fn a_rails_soft_ban_blocks_only_sockets_for_orders() {
    let client = Client::start("rails", &[]);
    let feed_path = format!("{RAILS_ORDERS}&subscriptions=publicTrades");
    let mut orders = client.dial(RAILS_ORDERS).unwrap();
    let mut feed = client.dial(&feed_path).unwrap();
    client.switch("ban");
    assert_eq!((orders.next(), client.dial(RAILS_ORDERS).unwrap_err().0), (Value::Null, 403));
    assert_eq!(feed.ask(json!({"message": "ping"}))["resultType"], "pong");
    assert!(client.dial(&feed_path).is_ok() && client.open_orders().is_some());
    assert_eq!(feed.ask(json!({"message": "subscribe", "content": {"subscriptions": ["orders"]}})), Value::Null);
}

#[test]
fn a_bad_call_is_refused_with_its_reason() {
    for (venue, call, reason) in [
        ("rails", "delist", "`market` is missing"),
        ("rails", "delist?market=eth-usdt", "the markets are BTC-USDT, ETH-USDT"),
        ("rails", "disable?market=ETH&undo=false", "`undo` takes no value"),
        ("rails", "limit?to=0", "from 1 to"),
        ("rails", "limit?to=5&undo", "takes no other parameter"),
        ("rails", "cap?too=5", "unknown parameter `too`"),
        ("rails", "order?market=ETH&side=buy&price=2400.01&qty=1", "multiple of 0.05"),
        ("rails", "order?market=ETH&side=buy&price=2400&qty=79228162514264337593543950335", "at most"),
        ("rails", "liquidate?market=ETH&", "no position"),
        ("rails", "key?key=demo&secret=new&keep-old", "same name"),
        ("rails", "key?revoke=other", "no such key"),
        ("rails", "region-block", "only Bybit and Bullish"),
        ("rails", "expire?market=ETH&", "only Bybit"),
        ("rails", "balance?asset=USDT&to=1", "only Bybit and Bullish"),
        ("rails", "trade?market=ETH&side=buy&qty=1&position=1", "position index"),
        ("bybit", "expire?market=spot:ETHUSDT", "does not expire"),
        ("bybit", "balance?asset=XYZ&to=1", "no such coin"),
        ("bullish", "balance?to=-1&asset=ETH", "from 0 to"),
        ("bullish", "hedge", "only Bybit"),
        ("bullish", "expired-key", "no expiry"),
        ("bybit", "tpsl?market=ETH&trigger=2400&qty=1", "needs a position"),
    ] {
        let reply = Client::start(venue, &[]).try_switch(call);
        assert!(reply.status == 400 && reply.json["error"].to_string().contains(reason), "{call}: {}", reply.whole);
    }
    assert_eq!(Client::start("bybit", &[]).try_switch("hedged").status, 404);
    assert_eq!(
        Simulator::start("rails", &["--hedge"]).err().unwrap().to_string(),
        "--hedge: only Bybit has a hedge mode"
    );
}

#[test]
fn the_key_the_account_and_the_clock_can_be_read() {
    let client = Client::start("bybit", &["--tier", "vip2"]);
    let key = client.get("/v5/user/query-api")["result"].take();
    assert_eq!(json!([key["userID"], key["readOnly"], key["ips"], key["vipLevel"]]), json!([71, 0, ["*"], "VIP-2"]));
    assert_eq!(client.get("/v5/account/info")["result"]["marginMode"], "REGULAR_MARGIN");
    let reply = client.call("/v5/market/tickers?category=linear&symbol=ETHUSDT", "");
    assert_eq!(reply.json["result"]["list"][0]["ask1Price"], "2500.05");
    let time = UNIX_EPOCH + std::time::Duration::from_millis(reply.json["time"].as_u64().unwrap());
    assert!(reply.whole.contains(&format!("date: {}\r\n", httpdate::fmt_http_date(time))), "{}", reply.whole);
    assert_eq!(Client::start("bullish", &[]).get("/v1/accounts/trading-accounts?")[0]["isDefaulted"], "false");
}
