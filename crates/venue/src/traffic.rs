//! The lines of a capture: what went to a venue and came from it, without keys, tokens or signatures.

use std::collections::BTreeMap;

use ordergate_protocol::Name;
use serde::{Deserialize, Serialize};

use super::{Query, Venue, Verb, redact};
use crate::wire::{HttpRequest, HttpResponse, SocketId, WireId};

const MASK: &str = "[secret]";
/// A JSON member whose name holds one of these words is masked.
const SECRET_WORDS: [&str; 9] =
    ["token", "secret", "signature", "apikey", "api_key", "publickey", "authorizer", "password", "jwt"];
/// Only headers whose names begin so keep their values.
const PLAIN_HEADERS: [&str; 13] = [
    "content-type",
    "date",
    "retry-after",
    "traceid",
    "x-api-quota-",
    "x-bapi-limit",
    "x-bapi-recv-window",
    "x-bapi-timestamp",
    "x-ratelimit-global",
    "x-ratelimit-limit",
    "x-ratelimit-re",
    "bx-nonce",
    "bx-timestamp",
];
/// A longer text is cut, so that one line cannot fill a reader's queue.
const MAX_TEXT: usize = 256 * 1024;

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Line {
    /// What it takes to build a decoder that reads the rest.
    Start {
        version: String,
        venue: Name,
        tier: Name,
        markets: Vec<Name>,
        tag: u32,
    },
    Dial {
        socket: SocketId,
        link: Name,
        request: Call,
    },
    Opened {
        socket: SocketId,
        link: Name,
    },
    Refused {
        socket: SocketId,
        link: Name,
        response: Response,
    },
    Sent {
        socket: SocketId,
        link: Name,
        text: String,
    },
    Received {
        socket: SocketId,
        link: Name,
        text: String,
    },
    Closed {
        socket: SocketId,
        link: Name,
        why: String,
    },
    Call {
        id: WireId,
        purpose: Purpose,
        request: Call,
    },
    Response {
        id: WireId,
        purpose: Purpose,
        response: Response,
    },
    /// The call got no response.
    Failed {
        id: WireId,
        why: String,
    },
    /// The reader fell behind, and missed so many lines.
    Lost {
        lines: u64,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Call {
    method: Name,
    url: String,
    headers: BTreeMap<String, String>,
    body: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Response {
    pub status: u16,
    pub headers: BTreeMap<String, String>,
    pub body: String,
}

/// What a REST call is for. A number is a market's place in the start line, or else as its name says.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(tag = "for", rename_all = "snake_case")]
pub enum Purpose {
    Task {
        task: usize,
    },
    Rules {
        market: usize,
    },
    RuleList {
        market: usize,
    },
    Sweep {
        market: usize,
    },
    OpenOrders {
        scope: usize,
    },
    Fills {
        scope: usize,
    },
    Positions {
        scope: usize,
    },
    Lookup {
        market: usize,
    },
    Balances,
    Marks,
    Strategy,
    Place {
        count: usize,
    },
    Amend {
        count: usize,
    },
    Cancel {
        count: usize,
    },
    /// The gateway had stopped waiting for it.
    Late,
}

impl Purpose {
    pub fn of_query(query: &Query) -> Purpose {
        match *query {
            Query::Task(task) => Purpose::Task { task },
            Query::Rules(market) => Purpose::Rules { market },
            Query::RuleList(market) => Purpose::RuleList { market },
            Query::Sweep(market) => Purpose::Sweep { market },
            Query::OpenOrders { scope, .. } => Purpose::OpenOrders { scope },
            Query::Fills { scope, .. } => Purpose::Fills { scope },
            Query::Positions { scope, .. } => Purpose::Positions { scope },
            Query::Lookup { market, .. } => Purpose::Lookup { market },
            Query::Balances => Purpose::Balances,
            Query::Marks(_) => Purpose::Marks,
            Query::Raw(_) => Purpose::Strategy,
        }
    }

    pub fn of_orders(verb: Verb, count: usize) -> Purpose {
        match verb {
            Verb::Place => Purpose::Place { count },
            Verb::Amend => Purpose::Amend { count },
            Verb::Cancel => Purpose::Cancel { count },
        }
    }
}

impl Call {
    pub fn of(venue: &dyn Venue, request: &HttpRequest) -> Call {
        Call {
            method: request.method.clone(),
            url: redact(venue, &request.url),
            headers: request.headers.iter().map(|(name, value)| mask_header(name, value)).collect(),
            body: request.body.as_deref().map(|body| mask(venue, body)),
        }
    }
}

impl Response {
    pub fn of(venue: &dyn Venue, response: &HttpResponse) -> Response {
        Response {
            status: response.status,
            headers: response.headers.iter().map(|(name, value)| mask_header(name, value)).collect(),
            body: mask(venue, &response.body),
        }
    }
}

fn mask_header(name: &str, value: &str) -> (String, String) {
    let is_plain = PLAIN_HEADERS.iter().any(|plain| name.starts_with(plain));
    (name.to_owned(), if is_plain { value } else { MASK }.to_owned())
}

/// A frame or a body as it was, but for its secrets. Masking goes by name too, since a new token is not known yet.
pub fn mask(venue: &dyn Venue, text: &str) -> String {
    let mut masked = mask_members(&redact(venue, venue.without_credentials(text)));
    masked.truncate(masked.floor_char_boundary(MAX_TEXT));
    masked
}

/// Works on the text, so that all else stays exactly as it came, also where that is not valid JSON.
fn mask_members(text: &str) -> String {
    let mut masked = String::with_capacity(text.len());
    let mut rest = text;
    let mut after_secret_name = false;
    while let Some((between, from_quote)) = rest.split_once('"') {
        let (content, after) = from_quote.split_at(string_length(from_quote));
        let is_secret = after_secret_name && between.trim() == ":" && !content.is_empty();
        masked.extend([between, "\"", if is_secret { MASK } else { content }]);
        let name = content.to_ascii_lowercase();
        after_secret_name = SECRET_WORDS.iter().any(|word| name.contains(word));
        rest = after.strip_prefix('"').unwrap_or(after);
        masked.extend((!after.is_empty()).then_some('"'));
    }
    masked + rest
}

/// Up to the closing quote, or else the end.
fn string_length(text: &str) -> usize {
    let mut escaped = false;
    let is_end = |byte| {
        let is_end = byte == b'"' && !escaped;
        escaped = byte == b'\\' && !escaped;
        is_end
    };
    text.bytes().position(is_end).unwrap_or(text.len())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_values_of_secret_members_change() {
        for (text, masked) in [
            (r#"{"access_token" : "a\"b","price":"1.50"}"#, r#"{"access_token" : "[secret]","price":"1.50"}"#),
            (r#"[{"rateLimitToken":"r"},{"apiKey":"k"}]"#, r#"[{"rateLimitToken":"[secret]"},{"apiKey":"[secret]"}]"#),
            (r#"{"message":"bad token","code":"7"}"#, r#"{"message":"bad token","code":"7"}"#),
            (r#"{"token":"cut sho"#, r#"{"token":"[secret]"#),
            ("<html>é", "<html>é"),
        ] {
            assert_eq!(mask_members(text), masked);
        }
    }
}
