//! What the native API adds to a bot's order: the same request to the mirror, and through the gateway.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::time::Instant;

use ring::hmac;
use tokio_tungstenite::tungstenite::{self, Message, WebSocket};

use crate::latency::report;
use crate::mirror::{Mirror, now};
use crate::rig::*;
use crate::strategy::uuid;
use crate::venue::*;
use crate::venues::bybit;

const ROUNDS: u64 = 20;
const EACH: u64 = 250;

fn sign(text: &str) -> String {
    hex::encode(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, b"secret"), text.as_bytes()))
}

/// It ends by itself, so that no orders pile up.
fn order(id: &str) -> String {
    let terms = r#""side":"Buy","orderType":"Limit","qty":"1","price":"2490","timeInForce":"IOC""#;
    format!(r#"{{"category":"linear","symbol":"M00USDT",{terms},"orderLinkId":"{id}"}}"#)
}

trait Transport: Read + Write {}
impl<T: Read + Write> Transport for T {}
type Stream = Box<dyn Transport>;

/// To the venue over TLS, and to the gateway's local port without.
fn connect(venue: SocketAddr, gateway: SocketAddr) -> [Stream; 2] {
    let local = TcpStream::connect(gateway).unwrap();
    local.set_nodelay(true).unwrap();
    [Box::new(crate::tls::connect(venue)), Box::new(local)]
}

fn by_rest(stream: &mut BufReader<Stream>, id: &str) -> f64 {
    let body = order(id);
    let stamp = now();
    let request = format!(
        "POST /v5/order/create HTTP/1.1\r\nx-bapi-api-key: bot\r\nx-bapi-timestamp: {stamp}\r\nx-bapi-sign: {}\r\ncontent-length: {}\r\n\r\n{body}",
        sign(&format!("{stamp}bot{body}")),
        body.len()
    );
    let start = Instant::now();
    stream.get_mut().write_all(request.as_bytes()).unwrap();
    let head = stream.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty());
    let mut reply = vec![0; head.filter_map(|line| line.strip_prefix("content-length: ")?.parse::<usize>().ok()).sum()];
    stream.read_exact(&mut reply).unwrap();
    let took = micros(start);
    assert!(reply.starts_with(br#"{"retCode":0,"#), "{}", String::from_utf8_lossy(&reply));
    took
}

fn exchange(socket: &mut WebSocket<Stream>, frame: String) -> f64 {
    let start = Instant::now();
    socket.send(Message::text(frame)).unwrap();
    let reply = socket.read().unwrap();
    let took = micros(start);
    assert!(reply.to_text().unwrap().contains(r#""retCode":0,"#), "{reply}");
    took
}

fn trade_socket(stream: Stream) -> WebSocket<Stream> {
    let (mut socket, _) = tungstenite::client("ws://127.0.0.1/v5/trade", stream).ok().unwrap();
    let expires = now() + 10_000;
    exchange(
        &mut socket,
        format!(r#"{{"op":"auth","args":["bot",{expires},"{}"]}}"#, sign(&format!("GET/realtime{expires}"))),
    );
    socket
}

fn by_socket(socket: &mut WebSocket<Stream>, id: &str) -> f64 {
    let header = format!(r#""header":{{"X-BAPI-TIMESTAMP":"{}"}}"#, now());
    exchange(socket, format!(r#"{{"reqId":"{id}",{header},"op":"order.create","args":[{}]}}"#, order(id)))
}

pub fn run() {
    let mirror = Mirror::start(&bybit::VENUE);
    let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let bot = format!("native_api = '{port}'\n[strategies.bot]\napi_key = 'bot'\napi_secret = 'secret'\n");
    let _gateway = Server::gateway(&(mirrored(&mirror, "main", "gateway", 1, Rates::Unlimited) + &bot));
    let mut streams = connect(mirror.address, port).map(BufReader::new);
    let mut sockets = connect(mirror.address, port).map(trade_socket);
    let mut rest = [("REST, direct", Vec::new()), ("REST, native API", Vec::new())];
    let mut trade = [("trade socket, direct", Vec::new()), ("trade socket, native API", Vec::new())];
    for _ in 0..ROUNDS {
        for way in 0..2 {
            rest[way].1.extend((0..EACH).map(|_| by_rest(&mut streams[way], &uuid())));
            trade[way].1.extend((0..EACH).map(|_| by_socket(&mut sockets[way], &uuid())));
        }
    }
    report(&rest);
    report(&trade);
}
