//! HTTP requests, WebSocket dials and their responses as plain data, between the venues that write and read them and
//! the drivers that move them.
//!
//! Requests carry credentials, so they have no `Debug`.

use std::time::Duration;

use smol_str::SmolStr;
use tungstenite::Utf8Bytes;

/// Names one WebSocket connection, from its dial to its close. Never reused.
pub type SocketId = u64;

/// Names one request to a venue. Never reused, across restarts too, so venues build their client ids from it.
pub type WireId = u64;

pub struct HttpRequest {
    pub method: SmolStr,
    pub url: String,
    pub headers: Vec<(&'static str, String)>,
    pub body: Option<String>,
    /// It is not to be written later than this after it is handed over.
    pub send_within: Option<Duration>,
}

impl HttpRequest {
    pub fn new(method: &str, url: String) -> HttpRequest {
        HttpRequest { method: method.into(), url, headers: Vec::with_capacity(8), body: None, send_within: None }
    }

    pub fn header(mut self, name: &'static str, value: impl Into<String>) -> HttpRequest {
        self.headers.push((name, value.into()));
        self
    }

    pub fn json(mut self, body: Option<String>) -> HttpRequest {
        self.body = body;
        if self.body.is_some() { self.header("content-type", "application/json") } else { self }
    }
}

#[derive(Clone, Default)]
pub struct HttpResponse {
    /// Who answered.
    pub host: String,
    pub status: u16,
    /// Names are in lower case.
    pub headers: Vec<(String, String)>,
    pub body: String,
}

impl HttpResponse {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(key, _)| key == name).map(|(_, value)| value.trim())
    }

    pub fn number(&self, name: &str) -> Option<u64> {
        self.header(name)?.parse().ok()
    }
}

/// What the network reports.
pub enum NetEvent {
    Opened(SocketId),
    /// The server answered the handshake with something other than 101.
    Refused(SocketId, HttpResponse),
    /// The text is part of the socket's read buffer, so it is not for keeping.
    Frame(SocketId, Utf8Bytes),
    /// The dial failed, or the connection ended.
    Closed(SocketId, String),
    /// After an error, the request may or may not have arrived.
    Response(WireId, Result<HttpResponse, String>),
    /// Nothing of the request was written.
    Unsent(WireId, Unsent),
}

pub enum Unsent {
    /// Its time ran out first.
    Late(String),
    Unreachable(String),
}

/// What the network is asked to do.
pub enum NetAction {
    Dial(SocketId, HttpRequest),
    Send(SocketId, String),
    Close(SocketId),
    Http(WireId, HttpRequest),
    /// Close the account's idle HTTP connections.
    DropHttp,
    /// Keep a connection ready for calls to this URL's host; with none, no longer.
    KeepWarm(Option<String>),
    /// Have this many connections ready to this URL's host, for calls that may follow.
    OpenAhead(String, usize),
}
