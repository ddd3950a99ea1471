//! NautilusTrader's Bybit client, taking the same arguments and commands as `benches/peer.py`.
//! It has no rate limiter for this socket.

use std::time::Instant;

use futures::StreamExt;
use nautilus_bybit::common::enums::BybitEnvironment;
use nautilus_bybit::websocket::client::BybitWebSocketClient;
use nautilus_bybit::websocket::messages::{BybitWsMessage, BybitWsPlaceOrderParams};

const WINDOW: u64 = 32;

#[tokio::main]
async fn main() {
    let url = std::env::args().nth(3).filter(|url| url.starts_with("ws://127.0.0.1:")).expect("a loopback URL") + "/v5/trade";
    let demo = || Some("demo".to_owned());
    let mut client = BybitWebSocketClient::new_trade(BybitEnvironment::Testnet, demo(), demo(), Some(url), 20, Default::default(), None);
    client.connect().await.unwrap();
    client.wait_until_active(10.0).await.unwrap();
    let mut messages = Box::pin(client.stream());
    let order = serde_json::json!({"category": "linear", "symbol": "ETHUSDT", "side": "Buy", "orderType": "Limit", "qty": "1", "price": "2490"});
    let (order, mut last_id): (BybitWsPlaceOrderParams, u64) = (serde_json::from_value(order).unwrap(), 0);
    for line in std::io::stdin().lines() {
        let line = line.unwrap();
        let (command, count) = line.split_once(' ').map(|(command, count)| (command, count.parse::<u64>().unwrap())).unwrap();
        let (rounds, each) = match command {
            "latency" => (count, 1),
            "burst" => (count / WINDOW, WINDOW),
            _ => (10_000_000, 1),
        };
        let (mut samples, begun) = (Vec::new(), Instant::now());
        for _ in (0..rounds).take_while(|_| command != "greedy" || begun.elapsed().as_secs() < count) {
            let start = Instant::now();
            for _ in 0..each {
                last_id += 1;
                let order_link_id = Some(format!("n{}-{last_id}", std::process::id()));
                client.place_order(BybitWsPlaceOrderParams { order_link_id, ..order.clone() }).await.unwrap();
            }
            for _ in 0..each {
                while !matches!(messages.next().await.unwrap(), BybitWsMessage::OrderResponse(_) | BybitWsMessage::Error(_)) {}
            }
            samples.push((start.elapsed().as_secs_f64() * 1e6).to_string());
        }
        println!("{}", samples.join(" "));
    }
}
