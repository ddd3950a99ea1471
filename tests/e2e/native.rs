//! The native API's port: origins, limits, TLS, and a caller that hangs up.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use ordergate::sim::Simulator;
use ring::hmac;
use serde_json::{Value, json};
use tokio_tungstenite::tungstenite::{self, Message};

use crate::rig::*;

pub const BOT: &str = "[strategies.bot]\napi_key = 'local-key'\napi_secret = 'local-secret'\n";
pub const ORDER: &str =
    r#"{"category":"linear","symbol":"ETHUSDT","side":"Buy","orderType":"Limit","qty":"1","price":"2480"}"#;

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
    let stamp = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis();
    let key = hmac::Key::new(hmac::HMAC_SHA256, b"local-secret");
    let signature = hex::encode(hmac::sign(&key, format!("{stamp}local-key60000{body}").as_bytes()));
    format!(
        "POST /v5/order/create HTTP/1.1\r\nX-BAPI-API-KEY: local-key\r\nX-BAPI-TIMESTAMP: {stamp}\r\n\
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
    let (own, rebound) = (address.to_string(), format!("page.example:{}", address.port()));
    assert_eq!(upgrade(&own, "http://127.0.0.1:3000"), 403);
    assert_eq!(upgrade(&rebound, &format!("http://{rebound}")), 403);
    assert_eq!(upgrade(&own, &format!("http://{own}")), 101, "as pybit connects");
    assert_eq!(sim.stats()["accepted"], 0);
}

#[test]
fn what_is_too_large_too_slow_or_too_many_is_refused_in_bybits_form() {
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

    let time = "GET /v5/market/time HTTP/1.1\r\n\r\n";
    let mut held = Vec::new();
    while held.len() < 512 {
        let stream = connect(address);
        held.extend((ask(&stream, time) == (200, Some(0))).then_some(stream));
    }
    assert_eq!(ask(connect(address), &create("", ORDER)), (200, Some(10006)));
    drop(held);
    wait_until(|| ask(connect(address), &create("", ORDER)) == (200, Some(0)));
    assert_eq!(sim.stats()["accepted"], 1);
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
    let (sim, identity) =
        (Simulator::start("bybit", &[]).unwrap(), rcgen::generate_simple_self_signed(["localhost".into()]).unwrap());
    let tls = "native_api = '127.0.0.1:0'\nnative_api_tls = { cert_file = 'cert.pem', key_file = 'key.pem' }";
    let mut gateway =
        Gateway::prepare(&format!("metrics = '127.0.0.1:0'\n{}{tls}\n{BOT}", account("main", "bybit", sim.address())));
    std::fs::write(gateway.path("cert.pem"), identity.cert.pem()).unwrap();
    std::fs::write(gateway.path("key.pem"), identity.signing_key.serialize_pem()).unwrap();
    gateway.start();
    let (address, mut roots) = (port(&gateway), rustls::RootCertStore::empty());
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
