//! What the benchmarks have to know of each venue.

use std::net::SocketAddr;

use ordergate::sim::Simulator;

use crate::mirror::Mirror;
use crate::tls;

#[derive(Clone, Copy, PartialEq)]
pub enum Venue {
    Rails,
    Bybit,
    Bullish,
}

/// Bybit's limits out of reach, and batches allowed.
pub const NO_LIMITS: &str = "futures_create = 100000, futures_cancel = 100000";
/// Likewise, with one order in each frame.
pub const NO_BATCHES: &str =
    "futures_create = 100000, futures_cancel = 100000, futures_create_batch = 1, futures_cancel_batch = 1";
/// The rate for places of Bybit's PRO 1.
pub const PRO_LIMITS: &str = "futures_create = 200, futures_create_batch = 200, futures_cancel = 100000";

/// Every check is switched on, and out of reach.
pub const RISK: &str = "risk = { max_order_qty = 9, max_order_value = 1e6, max_open_orders = 1000000, \
    max_open_value = 1e12, max_position = 1e9, max_orders_per_second = 1000000 }\n";

impl Venue {
    pub const ALL: [Venue; 3] = [Venue::Rails, Venue::Bybit, Venue::Bullish];

    /// Whether `VENUE` names it, or none.
    pub fn is_chosen(&self) -> bool {
        std::env::var("VENUE").map_or(true, |name| name == self.name())
    }

    pub fn name(self) -> &'static str {
        ["rails", "bybit", "bullish"][self as usize]
    }

    /// As the mirror and `ordergate sim --more-markets` name them.
    pub fn markets(self, count: usize) -> Vec<String> {
        let (prefix, suffix) = [("", "-USDT"), ("linear:", "USDT"), ("", "USDC")][self as usize];
        (0..count).map(|index| format!("{prefix}M{index:02}{suffix}")).collect()
    }

    /// Of the WebSocket that reports what becomes of orders.
    pub fn updates_path(self) -> &'static str {
        ["/", "/v5/private", "/trading-api/v1/private-data"][self as usize]
    }

    /// A simulator with TLS, and with prices that stand still.
    pub fn simulator(self, flags: &[&str]) -> Simulator {
        let cert = tls::file("cert");
        let key = tls::file("key");
        Simulator::start(self.name(), &[&["--still", "--tls-cert", &cert, "--tls-key", &key], flags].concat()).unwrap()
    }

    /// The account `main` on a simulator.
    pub fn simulated(self, address: SocketAddr, markets: &[String]) -> String {
        self.account("main", "demo", &address.to_string(), markets)
    }

    fn account(self, name: &str, key: &str, base: &str, markets: &[String]) -> String {
        format!(
            "[accounts.{name}]\nvenue = '{}'\nmarkets = {markets:?}\napi_key = '{key}'\napi_secret = 'demo'\n\
             endpoints = {{ rest = 'https://{base}', ws = 'wss://{base}', ca_file = '{}' }}\n",
            self.name(),
            tls::file("ca")
        )
    }
}

/// An account on the mirror, whose paths there begin with `url_name`. `bybit_limits` are its rates for orders there.
pub fn mirrored(mirror: &Mirror, name: &str, url_name: &str, markets: usize, bybit_limits: &str) -> String {
    let (tier, limits) = match mirror.venue {
        Venue::Rails => ("market_maker", "account = 100000000".to_owned()),
        Venue::Bybit => {
            ("pro6", format!("{bybit_limits}, pro6_futures = 1000000, trade_frames = 1000000, connects = 100000"))
        }
        Venue::Bullish => ("default", "ip = 10000000, orders = 1000000, other = 1000000".to_owned()),
    };
    let base = format!("{}/{url_name}", mirror.address);
    mirror.venue.account(name, name, &base, &mirror.venue.markets(markets))
        + &format!("tier = '{tier}'\nreconcile_every = '1d'\nlimits = {{ open_orders = 100000, {limits} }}\n{RISK}")
}
