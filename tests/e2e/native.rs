//! The native API's port: origins, limits, TLS, and a caller that hangs up.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use ordergate::sim::Simulator;
use ring::hmac;
use serde_json::{Value, json};
use tokio_tungstenite::tungstenite::{self, Message, WebSocket};

use crate::rig::*;

pub const BOT: &str = "[strategies.bot]\napi_key = 'local-key'\napi_secret = 'local-secret'\n";
pub const ORDER: &str =
    r#"{"category":"linear","symbol":"ETHUSDT","side":"Buy","orderType":"Limit","qty":"1","price":"2480"}"#;
pub const BID: &str = r#"{"category":"linear","symbol":"ETHUSDT","side":"Buy","orderType":"Limit","qty":"1",
    "price":"2470","orderLinkId":"bid"}"#;
pub const TIME: &str = "GET /v5/market/time HTTP/1.1\r\n\r\n";

pub fn logged_address(gateway: &Gateway, words: &str) -> SocketAddr {
    wait_for(|| gateway.log().rsplit_once(words)?.1.split_whitespace().next()?.parse().ok())
}

fn port(gateway: &Gateway) -> SocketAddr {
    gateway.strategy("ready");
    logged_address(gateway, "native API of main on ")
}

fn serving(more: &str) -> (Simulator, Gateway, SocketAddr) {
    let (sim, gateway) = Gateway::on("bybit", &["--still"], &format!("native_api = '127.0.0.1:0'\n{more}\n{BOT}"));
    let address = port(&gateway);
    (sim, gateway, address)
}

pub fn connect(address: SocketAddr) -> TcpStream {
    let stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

pub fn create(headers: &str, body: &str) -> String {
    post("order/create", headers, body)
}

pub fn cancel_bid() -> String {
    post("order/cancel", "", r#"{"category":"linear","symbol":"ETHUSDT","orderLinkId":"bid"}"#)
}

fn post(path: &str, headers: &str, body: &str) -> String {
    let stamp = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis();
    let key = hmac::Key::new(hmac::HMAC_SHA256, b"local-secret");
    let signature = hex::encode(hmac::sign(&key, format!("{stamp}local-key60000{body}").as_bytes()));
    format!(
        "POST /v5/{path} HTTP/1.1\r\nX-BAPI-API-KEY: local-key\r\nX-BAPI-TIMESTAMP: {stamp}\r\n\
         X-BAPI-RECV-WINDOW: 60000\r\nX-BAPI-SIGN: {signature}\r\n{headers}Content-Length: {}\r\n\r\n{body}",
        body.len()
    )
}

/// The status and the `retCode`, which an upgrade lacks.
pub fn ask(mut stream: impl Read + Write, request: &str) -> (u16, Option<i64>) {
    stream.write_all(request.as_bytes()).unwrap();
    let mut reader = BufReader::new(stream);
    let head: Vec<_> = (&mut reader).lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
    let length = head.iter().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    let mut body = vec![0; length.unwrap_or(0)];
    reader.read_exact(&mut body).unwrap();
    let code = serde_json::from_slice::<Value>(&body).ok().and_then(|body| body["retCode"].as_i64());
    (head[0][9..12].parse().unwrap(), code)
}

#[test]
fn a_web_page_reaches_nothing() {
    let (sim, _gateway, address) = serving("");
    for origin in ["https://page.example".to_owned(), "null".into(), format!("http://{address}")] {
        let request = create(&format!("Host: {address}\r\nOrigin: {origin}\r\n"), ORDER);
        assert_eq!(ask(connect(address), &request), (403, Some(10005)), "{origin}");
    }
    let upgrade = |host: &str, origin: &str| {
        let request = format!(
            "GET /v5/trade HTTP/1.1\r\nHost: {host}\r\nOrigin: {origin}\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\
             Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\nSec-WebSocket-Version: 13\r\n\r\n"
        );
        ask(connect(address), &request).0
    };
    let own = address.to_string();
    let rebound = format!("page.example:{}", address.port());
    assert_eq!(upgrade(&own, "http://127.0.0.1:3000"), 403);
    assert_eq!(upgrade(&rebound, &format!("http://{rebound}")), 403);
    assert_eq!(upgrade(&own, &format!("http://{own}")), 101, "as pybit connects");
    assert_eq!(sim.stats()["accepted"], 0);
}

#[test]
fn what_is_too_large_or_too_slow_is_refused_in_bybits_form() {
    let (sim, _gateway, address) = serving("");
    let mut slow = connect(address);
    slow.write_all(create("", ORDER).trim_end_matches('}').as_bytes()).unwrap();
    assert_eq!(ask(connect(address), &create(&format!("X-Pad: {}\r\n", "a".repeat(9000)), ORDER)), (431, Some(10001)));
    assert_eq!(ask(connect(address), &create("", &" ".repeat((64 << 10) + 1))), (413, Some(10001)));
    assert_eq!(ask(connect(address), &create("", "{")), (200, Some(10001)));
    let (mut socket, _) = tungstenite::client(format!("ws://{address}/v5/public/linear"), connect(address)).unwrap();
    socket.send(Message::text(" ".repeat((64 << 10) + 1))).unwrap();
    assert!(!matches!(socket.read(), Ok(Message::Text(_))));
    assert_eq!(ask(slow, ""), (408, Some(10001)));
    assert_eq!(sim.stats()["accepted"], 0);
}

/// A socket, unless the port refuses it.
fn open_socket(address: SocketAddr, path: &str) -> Option<WebSocket<TcpStream>> {
    tungstenite::client(format!("ws://{address}/v5/{path}"), connect(address)).ok().map(|(socket, _)| socket)
}

#[test]
fn idle_and_silent_connections_give_way_to_an_order() {
    let (_sim, _gateway, address) = serving("");
    let trader = connect(address);
    assert_eq!(ask(&trader, &create("", ORDER)), (200, Some(0)));
    let has_read = |stream: &TcpStream| assert_eq!(ask(stream, TIME), (200, Some(0)));
    let _idle: Vec<_> = (0..400).map(|_| connect(address)).inspect(has_read).collect();
    let _silent: Vec<_> = (0..300).map(|_| connect(address)).collect();
    assert_eq!(ask(connect(address), &create("", ORDER)), (200, Some(0)));
    assert_eq!(ask(&trader, &create("", ORDER)), (200, Some(0)), "a trader's connection goes last");
}

#[test]
fn a_port_that_is_full_of_sockets_still_takes_a_cancel_and_an_exit() {
    let (sim, gateway, address) = serving("");
    assert_eq!(ask(connect(address), &create("", BID)), (200, Some(0)));
    assert_eq!(ask(connect(address), &create("", &ORDER.replace("Limit", "Market"))), (200, Some(0)));
    wait_until(|| gateway.status()["positions"][0]["qty"] == "1");
    let fill = |path| std::iter::from_fn(|| open_socket(address, path)).collect::<Vec<_>>();
    let held = ["public/linear", "private", "trade"].map(fill);
    assert_eq!(held.each_ref().map(Vec::len), [256, 192, 64]);
    assert_eq!(ask(connect(address), "GET /v5/market/tickers?category=spot HTTP/1.1\r\n\r\n"), (200, Some(10006)));
    assert_eq!(ask(connect(address), TIME), (200, Some(0)), "it need not wait");
    assert_eq!(ask(connect(address), &create("", ORDER)), (200, Some(10006)));
    assert_eq!(ask(connect(address), &cancel_bid()), (200, Some(0)));
    let exit = ORDER.replace("Limit", "Market").replace("Buy", "Sell");
    assert_eq!(ask(connect(address), &create("", &exit)), (200, Some(0)));
    wait_until(|| sim.stats()["open"] == 0 && gateway.status()["positions"][0].is_null());
}

/// Acknowledges each subscription, and then pushes one frame that names the socket's path.
fn echo_topics(stream: TcpStream) -> Option<()> {
    let mut path = String::new();
    #[allow(clippy::result_large_err)] // The library's own signature.
    let note_path = |request: &tungstenite::handshake::server::Request, response| {
        path = request.uri().path().to_owned();
        Ok(response)
    };
    let mut socket = tungstenite::accept_hdr(stream, note_path).ok()?;
    loop {
        let request: Value = serde_json::from_str(socket.read().ok()?.to_text().ok()?).ok()?;
        let answer = json!({"success": true, "op": request["op"], "req_id": request["req_id"]});
        socket.send(Message::text(answer.to_string())).ok()?;
        if request["op"] == "subscribe" && path.contains("public") {
            // The gateway passes on only what follows its own acknowledgement.
            let frame = json!({"topic": request["args"][0], "data": path}).to_string();
            while socket.send(Message::text(&frame)).is_ok() {
                std::thread::sleep(std::time::Duration::from_millis(20));
            }
        }
    }
}

#[test]
fn bybits_other_public_sockets_are_passed_on() {
    let sim = Simulator::start("bybit", &[]).unwrap();
    let venue = TcpListener::bind("127.0.0.1:0").unwrap();
    let rest = sim.address();
    let sockets = venue.local_addr().unwrap();
    std::thread::spawn(move || {
        venue.incoming().flatten().for_each(|stream| drop(std::thread::spawn(|| echo_topics(stream))))
    });
    let config = account("main", "bybit", rest).replace(&format!("ws://{rest}"), &format!("ws://{sockets}"));
    let gateway = Gateway::run(&(config + "native_api = '127.0.0.1:0'"));
    let address = logged_address(&gateway, "native API of main on ");
    for (path, topic) in [
        ("public/misc/status", "system.status"),
        ("public/spread", "publicTrade.SOLUSDT_SOL/USDT"),
        ("public/rfq", "rfq.open.public.trades"),
        ("public/inverse", "undotted"),
    ] {
        let mut socket = open_socket(address, path).unwrap();
        socket.send(Message::text(json!({"op": "subscribe", "args": [topic]}).to_string())).unwrap();
        let mut next = || serde_json::from_str::<Value>(socket.read().unwrap().to_text().unwrap()).unwrap();
        assert_eq!(next()["success"], true, "{topic}");
        assert_eq!(next(), json!({"topic": topic, "data": format!("/v5/{path}")}));
    }
}

#[test]
fn an_order_whose_caller_hangs_up_leaves_the_queue() {
    let (_sim, gateway, address) = serving("limits = { open_orders = 1 }");
    assert_eq!(ask(connect(address), &create("", ORDER)), (200, Some(0)));
    let mut admin = gateway.connect();
    admin.call(json!({"op": "hello"}));
    admin.call(json!({"op": "subscribe", "account": "main", "channel": "orders"}));
    let mut caller = connect(address);
    caller.write_all(create("", ORDER).as_bytes()).unwrap();
    admin.find(|event| event["state"] == "queued");
    drop(caller);
    let ended = admin.find(|event| event["state"] == "expired");
    assert_eq!(ended["error"]["message"], "not sent: its caller has gone");
}

#[test]
fn it_is_served_over_tls_and_counted_and_no_secret_is_logged() {
    let sim = Simulator::start("bybit", &[]).unwrap();
    let identity = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    let tls = "native_api = '127.0.0.1:0'\nnative_api_tls = { cert_file = 'cert.pem', key_file = 'key.pem' }";
    let mut gateway =
        Gateway::prepare(&format!("metrics = '127.0.0.1:0'\n{}{tls}\n{BOT}", account("main", "bybit", sim.address())));
    std::fs::write(gateway.path("cert.pem"), identity.cert.pem()).unwrap();
    std::fs::write(gateway.path("key.pem"), identity.signing_key.serialize_pem()).unwrap();
    gateway.start();
    let address = port(&gateway);
    let mut roots = rustls::RootCertStore::empty();
    roots.add(identity.cert.der().clone()).unwrap();
    #[allow(deprecated)] // As in `net::crypto`.
    let builder = rustls::ClientConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
    let builder = builder.with_safe_default_protocol_versions().unwrap();
    let config = Arc::new(builder.with_root_certificates(roots).with_no_client_auth());
    let session = rustls::ClientConnection::new(config, "localhost".try_into().unwrap()).unwrap();
    assert_eq!(ask(rustls::StreamOwned::new(session, connect(address)), &create("", ORDER)), (200, Some(0)));
    let metrics = http(logged_address(&gateway, "metrics on "), "GET /metrics");
    assert!(
        metrics.contains(r#"ordergate_native_orders_total{account="main",strategy="bot",outcome="done"} 1"#),
        "{metrics}"
    );
    assert!(gateway.stop().success());
    assert_eq!((sim.stats()["open"].as_u64(), gateway.log().contains("local-secret")), (Some(1), false));
}
