//! A stand-in for a venue that only reflects: it checks nothing and keeps no orders, so that it is not what is
//! measured. It speaks TLS, and its frames have the fields, and so the size, of the real ones.

mod connection;

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read};
use std::net::{SocketAddr, TcpListener};
use std::sync::{Arc, Mutex};
use std::time::{SystemTime, UNIX_EPOCH};

use tokio_tungstenite::tungstenite::handshake::derive_accept_key;

use self::connection::{Connection, Reader};
use crate::venue::Venue;

/// The first byte of a WebSocket frame of each kind.
const TEXT: u8 = 0x81;
const CLOSE: u8 = 0x88;
const PING: u8 = 0x89;
const PONG: u8 = 0x8a;

/// Sockets by path. Each client's paths begin with a name of its own.
type Sockets = Arc<Mutex<HashMap<String, Arc<Connection>>>>;

pub struct Mirror {
    pub venue: &'static Venue,
    pub address: SocketAddr,
    sockets: Sockets,
}

/// WebSocket frames to send. Every venue answers an order twice, and the second answer goes in a write of its own.
#[derive(Default)]
pub struct Answers {
    replies: Vec<u8>,
    updates: Vec<u8>,
}

impl Answers {
    pub fn reply(&mut self, text: &str) {
        frame(&mut self.replies, text);
    }

    pub fn update(&mut self, text: &str) {
        frame(&mut self.updates, text);
    }
}

impl Mirror {
    pub fn start(venue: &'static Venue) -> Mirror {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let sockets = Sockets::default();
        let mirror = Mirror { venue, address: listener.local_addr().unwrap(), sockets: sockets.clone() };
        let config = crate::tls::server_config();
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let connection = Arc::new(Connection::new(stream, config.clone()));
                let sockets = sockets.clone();
                std::thread::spawn(move || Session::new(venue, connection, sockets).serve());
            }
        });
        mirror
    }

    /// The base of one client's WebSockets.
    pub fn url(&self, name: &str) -> String {
        format!("wss://{}/{name}", self.address)
    }

    pub fn has(&self, path: &str) -> bool {
        self.sockets.lock().unwrap().contains_key(path)
    }

    /// Returns how many it cut.
    pub fn cut_all(&self) -> usize {
        self.sockets.lock().unwrap().drain().filter(|(_, socket)| socket.cut()).count()
    }

    /// Sends frames, in one write, on the WebSocket with this path.
    pub fn push(&self, path: &str, texts: impl Iterator<Item = String>) {
        let mut out = Vec::new();
        for text in texts {
            frame(&mut out, &text);
        }
        let socket = self.sockets.lock().unwrap()[path].clone();
        socket.send(&out).unwrap();
    }
}

pub fn now() -> u128 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis()
}

/// The value after `key`, up to the next quote, space or ampersand.
pub fn field<'a>(text: &'a str, key: &str) -> &'a str {
    let start = memchr::memmem::find(text.as_bytes(), key.as_bytes()).map_or(text.len(), |at| at + key.len());
    let rest = text[start..].trim_start_matches(['"', ':', ' ']);
    &rest[..rest.find(['"', '&', ' ']).unwrap_or(rest.len())]
}

fn frame(out: &mut Vec<u8>, text: &str) {
    match text.len() {
        short @ ..126 => out.extend([TEXT, short as u8]),
        long => out.extend([TEXT, 126, (long >> 8) as u8, long as u8]),
    }
    out.extend_from_slice(text.as_bytes());
}

struct Session {
    venue: &'static Venue,
    connection: Arc<Connection>,
    reader: BufReader<Reader>,
    sockets: Sockets,
    answers: Answers,
}

impl Session {
    fn new(venue: &'static Venue, connection: Arc<Connection>, sockets: Sockets) -> Session {
        let reader = BufReader::with_capacity(1 << 16, Reader::new(connection.clone()));
        Session { venue, connection, reader, sockets, answers: Answers::default() }
    }

    fn serve(mut self) -> Option<()> {
        loop {
            let mut head = String::with_capacity(1024);
            while self.reader.read_line(&mut head).ok()? > "\r\n".len() {}
            let target = head.split(' ').nth(1)?;
            let header = |name: &str| {
                let mut headers = head.lines().filter_map(|line| line.split_once(": "));
                headers.find(|(own, _)| own.eq_ignore_ascii_case(name)).map(|(_, value)| value)
            };
            let updates_path = format!("/{}{}", target.split('/').nth(1)?, self.venue.mirror.updates_path);
            let mut body = vec![0; header("content-length").map_or(Some(0), |length| length.parse().ok())?];
            if head.starts_with("GET")
                && let Some(key) = header("sec-websocket-key")
            {
                let path = target.split('?').next()?;
                let accept = derive_accept_key(key.as_bytes());
                self.sockets.lock().unwrap().insert(path.to_owned(), self.connection.clone());
                let upgrade = format!(
                    "HTTP/1.1 101 OK\r\nconnection: upgrade\r\nupgrade: websocket\r\nsec-websocket-accept: {accept}\r\n\r\n"
                );
                self.connection.send(upgrade.as_bytes()).ok()?;
                return self.converse(path, &updates_path);
            }
            self.reader.read_exact(&mut body).ok()?;
            let body = (self.venue.mirror.respond)(target, std::str::from_utf8(&body).ok()?, &mut self.answers);
            let response = format!("HTTP/1.1 200 OK\r\ncontent-length: {}\r\n\r\n{body}", body.len());
            self.answers.replies.extend_from_slice(response.as_bytes());
            self.flush(&updates_path)?;
        }
    }

    fn converse(&mut self, path: &str, updates_path: &str) -> Option<()> {
        let mut payload = Vec::new();
        loop {
            let mut head = [0; 2];
            let mut long = [0; 2];
            let mut mask = [0; 4];
            self.reader.read_exact(&mut head).ok()?;
            if head[0] == CLOSE {
                return None;
            }
            let length = if head[1] == 0xfe {
                self.reader.read_exact(&mut long).ok()?;
                u16::from_be_bytes(long)
            } else {
                (head[1] & 0x7f).into()
            };
            payload.resize(length.into(), 0);
            self.reader.read_exact(&mut mask).ok()?;
            self.reader.read_exact(&mut payload).ok()?;
            for (byte, mask) in payload.iter_mut().zip(mask.iter().cycle()) {
                *byte ^= mask;
            }
            if head[0] == PING {
                self.answers.replies.extend([&[PONG, length as u8][..], &payload].concat());
            } else {
                let text = std::str::from_utf8(&payload).ok()?;
                (self.venue.mirror.reflect)(path, text, &mut self.answers);
            }
            if self.reader.buffer().is_empty() {
                self.flush(updates_path)?;
            }
        }
    }

    fn flush(&mut self, updates_path: &str) -> Option<()> {
        let Answers { replies, updates } = &mut self.answers;
        self.connection.send(replies).ok()?;
        let socket = self.sockets.lock().unwrap().get(updates_path).cloned();
        if let Some(socket) = socket
            && !updates.is_empty()
        {
            // A client may have closed that socket, and still use this one.
            let _ = socket.send(updates);
        }
        replies.clear();
        updates.clear();
        Some(())
    }
}
