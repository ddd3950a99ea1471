//! What every simulated venue is: a state machine over requests and frames. Times are Unix milliseconds.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::Options;
use super::faults::FaultHooks;
use super::floor::Floor;
use super::keys::Keys;

pub type Conn = u64;

pub trait Exchange: FaultHooks + Send {
    fn backend(&mut self) -> &mut Backend;
    fn http(&mut self, now: u64, request: &Request) -> Response;
    fn connect(&mut self, now: u64, conn: Conn, request: &Request) -> Result<(), Response>;
    fn frame(&mut self, now: u64, conn: Conn, text: &str);
    fn closed(&mut self, now: u64, conn: Conn);
    /// Moves the markets and the timers. Called every few tens of milliseconds.
    fn tick(&mut self, now: u64);
    fn ban(&mut self, now: u64);
    /// A planned restart, with whatever notice the venue gives.
    fn restart(&mut self, now: u64);

    /// Every order of every account that the floor remembers, oldest first, if the venue can list them.
    fn orders(&self) -> Option<Vec<Value>> {
        None
    }

    /// The resting orders that the new price has passed fill at once, and stops go off with the next tick.
    fn move_price(&mut self, now: u64, market: usize, price: rust_decimal::Decimal) {
        for id in self.backend().floor.move_price(market, price) {
            let floor = &self.backend().floor;
            let qty = floor.fillable(&floor.orders[&id]);
            if !qty.is_zero() {
                self.fill_foreign(now, id, qty);
            }
        }
        self.trigger_stops(now);
    }

    /// Fires the stops that the price has reached, for a venue that does so at once and not at its next tick.
    fn trigger_stops(&mut self, _now: u64) {}
}

#[derive(Clone)]
pub struct Request {
    /// The client's address, where there is a real network.
    pub from: Option<std::net::IpAddr>,
    pub method: String,
    pub path: String,
    /// As it was sent, for signatures.
    pub raw_query: String,
    /// Names are in lower case.
    pub headers: Vec<(String, String)>,
    pub body: String,
}

impl Request {
    pub fn header(&self, name: &str) -> &str {
        self.headers.iter().find(|(key, _)| key == name).map_or("", |(_, value)| value)
    }

    pub fn query(&self, name: &str) -> Option<String> {
        url::form_urlencoded::parse(self.raw_query.as_bytes())
            .find(|(key, _)| key == name)
            .map(|(_, value)| value.into_owned())
    }

    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap_or_default()
    }
}

pub struct Response {
    pub status: u16,
    pub headers: Vec<(&'static str, String)>,
    pub body: String,
}

impl Response {
    pub fn new(status: u16, body: impl ToString) -> Response {
        Response { status, headers: Vec::new(), body: body.to_string() }
    }

    pub fn header(mut self, name: &'static str, value: impl ToString) -> Response {
        self.headers.push((name, value.to_string()));
        self
    }
}

pub enum Push {
    Text(String),
    /// With a close code, or abruptly.
    Close(Option<u16>),
}

/// The parts that all venues have.
pub struct Backend {
    pub floor: Floor,
    pub keys: Keys,
    pub out: Vec<(Conn, Push)>,
    pub random: fastrand::Rng,
    pub quirks: u64,
    /// How many irregularities there have been.
    pub quirks_met: u64,
    pub reads_refused_until: u64,
    counts: BTreeMap<&'static str, u64>,
    /// When each counted thing happened, if a test asks for that.
    pub trace: Option<Vec<(u64, &'static str)>>,
}

impl Backend {
    pub fn new(options: &Options, floor: Floor) -> Backend {
        let of_limits = ["accepted", "violations", "rate_limited", "cap_refusals", "bans", "dials"];
        let names = of_limits.into_iter().chain(["self_trades", "self_trades_prevented"]);
        let counts = names.map(|name| (name, 0)).collect();
        Backend {
            floor,
            keys: Keys::new(&options.key, &options.secret),
            out: Vec::new(),
            random: fastrand::Rng::with_seed(options.seed),
            quirks: options.quirks,
            quirks_met: 0,
            reads_refused_until: 0,
            counts,
            trace: None,
        }
    }

    /// Puts counts into the stats before anything has been counted.
    pub fn show_from_zero(&mut self, names: &[&'static str]) {
        self.counts.extend(names.iter().map(|name| (*name, 0)));
    }

    pub fn count(&mut self, now: u64, what: &'static str) {
        *self.counts.entry(what).or_default() += 1;
        if let Some(trace) = &mut self.trace {
            trace.push((now, what));
        }
    }

    /// The client broke a rule of the venue.
    pub fn violation(&mut self, now: u64, what: &'static str) {
        self.count(now, "violations");
        self.count(now, what);
    }

    pub fn stats(&self) -> Value {
        let mut stats = json!(self.counts);
        stats["open"] = self.floor.open().count().into();
        stats["fills"] = self.floor.last_fill.into();
        stats["duplicates"] = self.floor.duplicates.into();
        stats
    }

    /// One of `kinds` irregularities, or usually none.
    pub fn quirk(&mut self, kinds: u64) -> Option<u64> {
        if self.quirks == 0 || self.random.u64(..100) >= self.quirks {
            return None;
        }
        self.quirks_met += 1;
        Some(self.random.u64(..kinds))
    }

    /// Whether a read of orders, fills or positions is refused. That is no fault of the client's.
    pub fn refuses_read(&mut self, now: u64) -> bool {
        let refused = now < self.reads_refused_until;
        if refused {
            self.count(now, "reads_refused");
        }
        refused
    }

    /// The frames that wait to be sent.
    pub fn frames(&self) -> Vec<Value> {
        let parse = |(_, push): &(Conn, Push)| match push {
            Push::Text(text) => serde_json::from_str(text).ok(),
            Push::Close(_) => None,
        };
        self.out.iter().filter_map(parse).collect()
    }

    pub fn send(&mut self, conn: Conn, frame: impl ToString) {
        self.out.push((conn, Push::Text(frame.to_string())));
    }
}

/// `value` with more members, but for those that are null.
pub fn with(mut value: Value, more: Value) -> Value {
    if let (Some(members), Value::Object(more)) = (value.as_object_mut(), more) {
        members.extend(more.into_iter().filter(|(_, member)| !member.is_null()));
    }
    value
}

/// A member that is a string or a number, as text.
pub fn text(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Number(number) => number.to_string(),
        _ => String::new(),
    }
}

pub fn decimal(value: &Value) -> Option<rust_decimal::Decimal> {
    let number = rust_decimal::Decimal::from_str_exact(&text(value)).ok()?;
    (number.abs() < rust_decimal::Decimal::from(100_000_000_000_000_u64)).then(|| number.normalize())
}
