//! What the benchmarks have to know of each venue.

use std::net::SocketAddr;

use ordergate::sim::Simulator;
use ordergate_sim::facts::Facts;

use crate::mirror::{Answers, Mirror};
use crate::tls;

pub struct Venue {
    /// As the config names it.
    pub name: &'static str,
    pub mirror: Reflection,
    pub relay: Relayed,
    pub quota: Quota,
    /// The lowest tier on which a hundred markets can each have an order.
    pub tier_for_100_markets: &'static str,
    /// Whether the other client libraries that are measured can trade there.
    pub has_peers: bool,
}

/// How the mirror stands in for the venue.
pub struct Reflection {
    /// Of the WebSocket that reports what becomes of orders.
    pub updates_path: &'static str,
    /// The body of the answer to an HTTP request.
    pub respond: fn(target: &str, body: &str, answers: &mut Answers) -> String,
    /// Answers a frame that came on the WebSocket with this path.
    pub reflect: fn(path: &str, text: &str, answers: &mut Answers),
    /// The tier of an account on the mirror, and the members of its `limits`.
    pub tier: &'static str,
    pub limits: fn(Rates) -> String,
}

/// The rates for orders of an account on the mirror, where the venue has such a choice. Its other limits are out of
/// reach.
#[derive(Clone, Copy)]
pub enum Rates {
    /// Out of reach, and with batches allowed.
    Unlimited,
    /// Likewise, with one order in each frame.
    Unbatched,
    /// 200 places a second, and as many again by batch.
    Professional,
}

/// What the bare relay sends and waits for.
pub struct Relayed {
    pub orders_go_by: Way,
    /// A place in the venue's own form, in the first of the numbered markets.
    pub place: fn(number: u64) -> String,
    /// What only the venue's confirmation of that place has in it.
    pub confirmation: &'static str,
}

pub enum Way {
    UpdatesSocket,
    /// These have the path.
    Socket(&'static str),
    Post(&'static str),
}

/// The limit that greedy strategies meet on the simulator's lowest tier.
pub struct Quota {
    /// The simulator's count of what the limit counts.
    pub count: &'static str,
    pub per_minute: u64,
    /// The orders in flight that are enough to fill it.
    pub in_flight: usize,
    /// How many strategies with one order each, at the default ttl, make a further row.
    pub impatient_strategies: Option<usize>,
}

/// Every check is switched on, and out of reach.
pub const RISK: &str = "risk = { max_order_qty = 9, max_order_value = 1e6, max_open_orders = 1000000, \
    max_open_value = 1e12, max_position = 1e9, max_orders_per_second = 1000000 }\n";

impl Venue {
    /// Whether `VENUE` names it, or none.
    pub fn is_chosen(&self) -> bool {
        std::env::var("VENUE").map_or(true, |name| name == self.name)
    }

    pub fn facts(&self) -> &'static Facts {
        ordergate::sim::facts(self.name)
    }

    /// As the mirror and `ordergate sim --more-markets` name them.
    pub fn markets(&self, count: usize) -> Vec<String> {
        self.facts().markets.numbered(count)
    }

    /// A simulator with TLS, and with prices that stand still.
    pub fn simulator(&self, flags: &[&str]) -> Simulator {
        let cert = tls::file("cert");
        let key = tls::file("key");
        Simulator::start(self.name, &[&["--still", "--tls-cert", &cert, "--tls-key", &key], flags].concat()).unwrap()
    }

    /// The account `main` on a simulator.
    pub fn simulated(&self, address: SocketAddr, markets: &[String]) -> String {
        self.account("main", "demo", &address.to_string(), markets)
    }

    fn account(&self, name: &str, key: &str, base: &str, markets: &[String]) -> String {
        format!(
            "[accounts.{name}]\nvenue = '{}'\nmarkets = {markets:?}\napi_key = '{key}'\napi_secret = 'demo'\n\
             endpoints = {{ rest = 'https://{base}', ws = 'wss://{base}', ca_file = '{}' }}\n",
            self.name,
            tls::file("ca")
        )
    }
}

/// An account on the mirror, whose paths there begin with `url_name`.
pub fn mirrored(mirror: &Mirror, name: &str, url_name: &str, markets: usize, rates: Rates) -> String {
    let tier = mirror.venue.mirror.tier;
    let limits = (mirror.venue.mirror.limits)(rates);
    let base = format!("{}/{url_name}", mirror.address);
    mirror.venue.account(name, name, &base, &mirror.venue.markets(markets))
        + &format!("tier = '{tier}'\nreconcile_every = '1d'\nlimits = {{ open_orders = 100000, {limits} }}\n{RISK}")
}
