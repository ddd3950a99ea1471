//! The order commands in what the gateway sends, read by the venues' documents and without the gateway's codecs.

use rust_decimal::Decimal;
use serde_json::Value;

/// How the judge reads one venue's traffic.
pub struct Reader {
    pub frame: fn(frame: &Value) -> Vec<Command>,
    pub call: fn(method: &str, url: &str, body: &Value) -> Vec<Command>,
    /// The gateway's number for the request that has this client id. `last` is the latest number that it has used.
    pub request_of: fn(client_id: &str, last: u64) -> u64,
}

impl Reader {
    /// `packet` is a frame, or a call's method, URL and body with spaces between them.
    pub fn commands(&self, packet: &str) -> Vec<Command> {
        let json = |text| serde_json::from_str::<Value>(text).unwrap_or_default();
        match packet.splitn(3, ' ').collect::<Vec<_>>()[..] {
            ["GET", ..] => Vec::new(),
            [method @ ("POST" | "PUT" | "DELETE"), url, body] => (self.call)(method, url, &json(body)),
            _ => (self.frame)(&json(packet)),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Terms {
    pub price: Option<Decimal>,
    /// The total size, unless it is an amend that names what is to be left.
    pub qty: Option<Decimal>,
    pub trigger: Option<Decimal>,
}

pub enum Target {
    VenueId(String),
    ClientId(String),
}

pub enum Command {
    Place {
        client_id: String,
        terms: Terms,
    },
    /// Sets a position's trailing stop at this distance.
    Trail(Decimal),
    Amend(Target, Terms),
    Cancel(Target),
    /// Cancels all orders in the market of this symbol, or in every market.
    Sweep(Option<String>),
}

/// What a venue calls the members of an order.
pub struct Names {
    pub client_id: &'static str,
    pub venue_id: &'static str,
    pub price: &'static str,
    pub qty: &'static str,
    pub trigger: Option<&'static str>,
}

impl Names {
    pub fn place(&self, order: &Value) -> Option<Command> {
        Some(Command::Place { client_id: text(&order[self.client_id])?, terms: self.terms(order) })
    }

    pub fn amend(&self, order: &Value) -> Option<Command> {
        Some(Command::Amend(self.target(order)?, self.terms(order)))
    }

    pub fn cancel(&self, order: &Value) -> Option<Command> {
        self.target(order).map(Command::Cancel)
    }

    fn target(&self, order: &Value) -> Option<Target> {
        match text(&order[self.venue_id]) {
            Some(id) => Some(Target::VenueId(id)),
            None => text(&order[self.client_id]).map(Target::ClientId),
        }
    }

    fn terms(&self, order: &Value) -> Terms {
        let trigger = self.trigger.and_then(|name| number(&order[name]));
        Terms { price: number(&order[self.price]), qty: number(&order[self.qty]), trigger }
    }
}

/// A string that is not empty.
pub fn text(value: &Value) -> Option<String> {
    value.as_str().filter(|text| !text.is_empty()).map(str::to_owned)
}

/// A number that is written as a string.
pub fn number(value: &Value) -> Option<Decimal> {
    value.as_str()?.parse().ok()
}

/// A parameter in a URL's query.
pub fn parameter(url: &str, name: &str) -> Option<String> {
    let (_, query) = url.split_once('?')?;
    url::form_urlencoded::parse(query.as_bytes()).find(|(key, _)| key == name).map(|(_, value)| value.into_owned())
}
