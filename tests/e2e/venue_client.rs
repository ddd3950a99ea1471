//! A client that speaks to a simulated venue itself, with none of the gateway's code.

use std::cell::Cell;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::{SystemTime, UNIX_EPOCH};

use ordergate::sim::Simulator;
use ring::hmac;
use serde_json::Value;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::tungstenite::{self, HandshakeError, Message, WebSocket};

use crate::rig::{PATIENCE, market};

/// What these tests need of a venue, beyond its `Facts`.
pub struct Venue {
    /// As the config names it.
    pub name: &'static str,
    /// The token that the client's key gets, if the venue has tokens.
    pub log_in: fn(&Client) -> Option<String>,
    /// The credentials of a REST call.
    pub call_headers: fn(&Client, path: &str, body: &str) -> Headers,
    /// Those of a WebSocket's handshake.
    pub dial_headers: fn(&Client) -> Headers,
    pub lists_eth: fn(&Client) -> bool,
    /// An array, unless the call is refused.
    pub open_orders: fn(&Client) -> Value,
    /// Places a buy of ETH that rests. The error is the venue's code.
    pub place: fn(&Client) -> Result<(), String>,
    /// A call whose answer has the order limit in a header.
    pub call_for_limit: fn(&Client) -> Reply,
    pub codes: Codes,
    pub liquidation: Option<Liquidation>,
    pub region_block: Option<RegionBlock>,
    pub cluster: InCluster,
}

/// What the venue refuses a place with.
pub struct Codes {
    pub delisted: &'static str,
    pub disabled: &'static str,
    pub rate_limited: &'static str,
    pub cap_full: &'static str,
}

pub struct Liquidation {
    /// A future of BTC.
    pub market: &'static str,
    /// The size of the position there, or null.
    pub position: fn(&Client) -> Value,
    /// The list that tells of a liquidation, and the text in it that does.
    pub history: fn(&Client) -> Value,
    pub mark: &'static str,
}

pub struct RegionBlock {
    pub call_path: &'static str,
    pub socket_path: &'static str,
    /// Text in the answer to a blocked call.
    pub words: &'static str,
}

pub struct InCluster {
    /// The simulator's flags, and the lines of the account's table that match them.
    pub flags: &'static [&'static str],
    pub limits: &'static str,
    /// Whether an exit waits while the gateway has no way to the venue. Otherwise it is refused at once.
    pub exit_waits_for_a_way: bool,
}

pub type Headers = Vec<(&'static str, String)>;

pub fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as u64
}

pub fn sign(secret: &str, message: &str) -> String {
    hex::encode(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()), message.as_bytes()))
}

pub struct Reply {
    pub status: u16,
    /// With the headers.
    pub whole: String,
    pub json: Value,
}

#[derive(Debug)]
pub struct Socket(WebSocket<TcpStream>);

impl Socket {
    /// The next frame, or null once the socket is closed.
    pub fn next(&mut self) -> Value {
        loop {
            match self.0.read() {
                Ok(Message::Text(text)) => return serde_json::from_str(&text).unwrap(),
                Ok(_) => {}
                Err(_) => return Value::Null,
            }
        }
    }

    pub fn ask(&mut self, frame: Value) -> Value {
        self.0.send(Message::text(frame.to_string())).unwrap();
        self.next()
    }
}

pub struct Client {
    pub sim: Simulator,
    venue: &'static Venue,
    pub key: String,
    pub secret: String,
    pub token: String,
    nonce: Cell<u64>,
}

impl Client {
    pub fn start(venue: &'static Venue, flags: &[&str]) -> Client {
        let sim = Simulator::start(venue.name, &[&["--still"], flags].concat()).unwrap();
        let mut client =
            Client { sim, venue, key: String::new(), secret: String::new(), token: String::new(), nonce: Cell::new(0) };
        client.log_in("demo", "demo");
        client
    }

    fn stream(&self) -> TcpStream {
        let stream = TcpStream::connect(self.sim.address()).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream
    }

    pub fn http(&self, method: &str, path: &str, headers: &[(&str, String)], body: &str) -> Reply {
        let headers: String = headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        let request = format!("{method} {path} HTTP/1.0\r\n{headers}content-length: {}\r\n\r\n{body}", body.len());
        let mut stream = self.stream();
        let mut whole = String::new();
        stream.write_all(request.as_bytes()).unwrap();
        stream.read_to_string(&mut whole).unwrap();
        let json = serde_json::from_str(whole.split_once("\r\n\r\n").unwrap().1).unwrap_or_default();
        Reply { status: whole[9..12].parse().unwrap(), whole, json }
    }

    /// In `call`, `ETH` stands for the venue's ETH market.
    pub fn try_switch(&self, call: &str) -> Reply {
        self.http(
            "POST",
            &format!("/sim/{}", call.replace("=ETH&", &format!("={}&", market(self.venue.name)))),
            &[],
            "",
        )
    }

    #[track_caller]
    pub fn switch(&self, call: &str) {
        let reply = self.try_switch(call);
        assert_eq!(reply.status, 200, "{} {call}: {}", self.venue.name, reply.json);
    }

    /// Whether the key then opens the account.
    pub fn log_in(&mut self, key: &str, secret: &str) -> bool {
        self.key = key.into();
        self.secret = secret.into();
        self.token = (self.venue.log_in)(self).unwrap_or_default();
        self.open_orders().is_some()
    }

    /// The time in microseconds, and above the one before.
    pub fn next_nonce(&self) -> u64 {
        self.nonce.set((self.nonce.get() + 1).max(now() * 1000));
        self.nonce.get()
    }

    /// A GET if there is no body.
    pub fn call(&self, path: &str, body: &str) -> Reply {
        let method = if body.is_empty() { "GET" } else { "POST" };
        self.http(method, path, &(self.venue.call_headers)(self, path, body), body)
    }

    pub fn get(&self, path: &str) -> Value {
        self.call(path, "").json
    }

    /// The error is the status and the body of a refused handshake.
    pub fn dial(&self, path: &str) -> Result<Socket, (u16, String)> {
        let mut request = format!("ws://{}{path}", self.sim.address()).into_client_request().unwrap();
        for (name, value) in (self.venue.dial_headers)(self) {
            request.headers_mut().insert(name, value.parse().unwrap());
        }
        match tungstenite::client(request, self.stream()) {
            Ok((socket, _)) => Ok(Socket(socket)),
            Err(HandshakeError::Failure(tungstenite::Error::Http(reply))) => {
                Err((reply.status().as_u16(), String::from_utf8(reply.body().clone().unwrap_or_default()).unwrap()))
            }
            Err(error) => panic!("{error}"),
        }
    }

    pub fn open_orders(&self) -> Option<Vec<Value>> {
        (self.venue.open_orders)(self).as_array().cloned()
    }

    pub fn place(&self) -> Result<(), String> {
        (self.venue.place)(self)
    }

    /// A call under `/sim/` must be refused, with the reason in its error.
    #[track_caller]
    pub fn assert_refused(&self, call: &str, reason: &str) {
        let reply = self.try_switch(call);
        assert!(reply.status == 400 && reply.json["error"].to_string().contains(reason), "{call}: {}", reply.whole);
    }
}

/// A venue's code for a place, as a result. `accepted` is its code for success.
pub fn outcome(code: Value, accepted: Value) -> Result<(), String> {
    if code == accepted { Ok(()) } else { Err(code.to_string().replace('"', "")) }
}
