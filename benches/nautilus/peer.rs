//! NautilusTrader's Bybit client, taking the same arguments and commands as `benches/peer.py`.
//! An order counts as answered when its update has come on the private stream, as it does for the gateway.

use std::time::{Duration, Instant};

use futures::StreamExt;
use futures::stream::LocalBoxStream;
use nautilus_bybit::common::enums::BybitEnvironment;
use nautilus_bybit::websocket::client::BybitWebSocketClient;
use nautilus_bybit::websocket::messages::{BybitWsMessage, BybitWsPlaceOrderParams};

const WINDOW: u64 = 32;

struct Peer {
    trade: BybitWebSocketClient,
    _private: BybitWebSocketClient,
    replies: LocalBoxStream<'static, BybitWsMessage>,
    updates: LocalBoxStream<'static, BybitWsMessage>,
    order: BybitWsPlaceOrderParams,
    last_id: u64,
}

impl Peer {
    async fn connect(base: &str) -> Peer {
        let (demo, url) = (|| Some("demo".to_owned()), |path| Some(format!("{base}/v5/{path}")));
        let testnet = BybitEnvironment::Testnet;
        let mut private =
            BybitWebSocketClient::new_private(testnet, demo(), demo(), url("private"), 20, Default::default(), None);
        let mut trade =
            BybitWebSocketClient::new_trade(testnet, demo(), demo(), url("trade"), 20, Default::default(), None);
        for client in [&mut private, &mut trade] {
            client.connect().await.unwrap();
            client.wait_until_active(10.0).await.unwrap();
        }
        private.subscribe_orders().await.unwrap();
        let order = serde_json::json!({
            "category": "linear", "symbol": "ETHUSDT", "side": "Buy", "orderType": "Limit", "qty": "1", "price": "2490"
        });
        Peer {
            replies: trade.stream().boxed_local(),
            updates: private.stream().boxed_local(),
            trade,
            _private: private,
            order: serde_json::from_value(order).unwrap(),
            last_id: 0,
        }
    }

    /// Returns when each has its acknowledgement.
    async fn send(&mut self, count: u64) {
        for _ in 0..count {
            self.last_id += 1;
            let order_link_id = Some(format!("{:08x}-0000-4000-8000-{:012x}", std::process::id(), self.last_id));
            self.trade.place_order(BybitWsPlaceOrderParams { order_link_id, ..self.order.clone() }).await.unwrap();
        }
        for _ in 0..count {
            let is_reply = |message| matches!(message, BybitWsMessage::OrderResponse(_) | BybitWsMessage::Error(_));
            while !is_reply(self.replies.next().await.unwrap()) {}
        }
    }

    /// Returns the microseconds until each has its update.
    async fn place(&mut self, count: u64) -> f64 {
        let start = Instant::now();
        self.send(count).await;
        for _ in 0..count {
            while !matches!(self.updates.next().await.unwrap(), BybitWsMessage::AccountOrder(_)) {}
        }
        start.elapsed().as_secs_f64() * 1e6
    }

    /// It has no rate limiter for this socket, so its user spaces the orders.
    async fn pace(&mut self, span: Duration, spacing: Duration) {
        let (start, mut ticks) = (Instant::now(), tokio::time::interval(spacing));
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        while ticks.tick().await.into_std() < start + span {
            self.send(1).await;
        }
    }
}

#[tokio::main]
async fn main() {
    let is_loopback = |url: &String| url.starts_with("wss://127.0.0.1:");
    let mut peer = Peer::connect(&std::env::args().nth(3).filter(is_loopback).expect("a loopback URL")).await;
    for line in std::io::stdin().lines() {
        let line = line.unwrap();
        let (command, numbers) = line.split_once(' ').unwrap();
        let numbers: Vec<u64> = numbers.split(' ').map(|number| number.parse().unwrap()).collect();
        let mut samples = Vec::new();
        if command == "paced" {
            peer.pace(Duration::from_secs(numbers[0]), Duration::from_millis(numbers[1])).await;
        } else {
            let each = if command == "burst" { WINDOW } else { 1 };
            for _ in 0..numbers[0] / each {
                samples.push(peer.place(each).await.to_string());
            }
        }
        println!("{}", samples.join(" "));
    }
}
