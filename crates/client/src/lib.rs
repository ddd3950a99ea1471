//! A client for the gateway's socket that survives a restart of the gateway.
//!
//! When the connection ends it connects again, resumes from the last `seq`, renews its subscriptions and repeats the
//! requests that are safe to repeat. A fill that the gateway tells again is dropped, if it is among the last 100,000.
//!
//! ```no_run
//! use ordergate_client::protocol::{Decimal, Event, Hello, Place, Request, Side};
//! use ordergate_client::{Client, Error, Message};
//!
//! async fn buy_one() -> Result<(), Error> {
//!     let mut client = Client::connect("/run/ordergate/ordergate.sock", Hello::new("my-strategy")).await?;
//!     let bid = Place::limit("main", "ETH-USDT", "bid-1", Side::Buy, Decimal::from(2400), Decimal::ONE);
//!     client.call(Request::Place(bid)).await?;
//!     loop {
//!         if let Message::Event(Event::Order(order)) = client.next().await?
//!             && order.state.is_final()
//!         {
//!             println!("{} has ended as {:?}", order.client_order_id, order.state);
//!             return Ok(());
//!         }
//!     }
//! }
//! ```
//!
//! The repository's `examples/market_maker.rs` is a whole strategy.

mod book;
mod error;
mod repeats;

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::task::{Context, Waker};
use std::time::Duration;

#[doc(inline)]
pub use ordergate_protocol as protocol;
use ordergate_protocol::{ErrorCode, Event, Hello, OrderRef, Reply, Request, Subscription, to_line};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Interest};
use tokio::net::UnixStream;
use tokio::time::Instant;

pub use self::book::Book;
pub use self::error::Error;
use self::repeats::Repeats;

/// Messages that [`Client::call`] keeps while it waits for its reply.
const MAX_KEPT: usize = 100_000;
/// The id of the requests that the client makes by itself. Their replies are not passed on.
const OWN_ID: u64 = 0;
/// What the gateway gives a request that has no `ttl_ms`.
const DEFAULT_TTL_MS: u64 = 1000;
const HELLO_TIMEOUT: Duration = Duration::from_secs(10);
/// The pause between two tries to connect doubles from the first to the longest.
const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
/// How many heartbeats go within `heartbeat_ms`.
const HEARTBEATS_PER_LIMIT: u32 = 3;

/// What the gateway sends.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Message {
    /// The reply to the request that [`Client::send`] gave this id.
    Reply(u64, Reply),
    Event(Event),
    /// The connection was lost and is back. Books are stale until their next snapshot.
    Reconnected,
    /// The gateway took `hello` with a warning, such as that its journal lacks events. It precedes the connection's events.
    Warning(String),
}

pub struct Client {
    path: PathBuf,
    hello: Hello,
    patience: Duration,
    last_heartbeat: Instant,
    stream: Option<BufReader<UnixStream>>,
    incoming: Vec<u8>,
    outgoing: Vec<u8>,
    last_id: u64,
    unanswered: BTreeMap<u64, (Request, Instant)>,
    subscriptions: Vec<Subscription>,
    kept: VecDeque<Message>,
    /// Requests that were unanswered when the connection ended, and are not safe to repeat.
    lost: VecDeque<u64>,
    /// Of the latest `hello`, until it is passed on.
    warning: Option<String>,
    repeats: Repeats,
}

#[derive(Serialize)]
struct Envelope<'a> {
    id: u64,
    #[serde(flatten)]
    request: &'a Request,
}

impl Client {
    /// Connects and says `hello`.
    pub async fn connect(socket: impl AsRef<Path>, hello: Hello) -> Result<Client, Error> {
        let mut client = Client {
            path: socket.as_ref().to_owned(),
            hello,
            patience: Duration::from_secs(30),
            last_heartbeat: Instant::now(),
            stream: None,
            incoming: Vec::new(),
            outgoing: Vec::new(),
            last_id: 0,
            unanswered: BTreeMap::new(),
            subscriptions: Vec::new(),
            kept: VecDeque::new(),
            lost: VecDeque::new(),
            warning: None,
            repeats: Repeats::default(),
        };
        client.greet().await?;
        Ok(client)
    }

    /// How long it tries to connect again before it fails; 30 s unless set.
    pub fn reconnect_for(&mut self, patience: Duration) {
        self.patience = patience;
    }

    /// The `seq` to give as `since` in order to carry on from the last event that was read from the socket.
    pub fn last_seq(&self) -> u64 {
        self.hello.since.unwrap_or(0)
    }

    /// Queues a request and returns its id. It is written by the next [`Client::next`] or [`Client::call`].
    pub fn send(&mut self, request: Request) -> u64 {
        self.last_id += 1;
        self.outgoing.extend_from_slice(&to_line(&Envelope { id: self.last_id, request: &request }));
        self.unanswered.insert(self.last_id, (request, Instant::now()));
        self.last_id
    }

    /// Sends a request and waits for its reply. What comes meanwhile is kept for [`Client::next`].
    pub async fn call(&mut self, request: Request) -> Result<Reply, Error> {
        let id = self.send(request);
        loop {
            match self.receive().await? {
                Message::Reply(to, reply) if to == id => return checked(reply),
                other => self.kept.push_back(other),
            }
            if self.kept.len() >= MAX_KEPT {
                return Err(Error::Io(io::Error::other("100,000 messages are unread; call `next`")));
            }
        }
    }

    /// The next reply or event. Safe to use in `select!`: dropping the future loses nothing.
    pub async fn next(&mut self) -> Result<Message, Error> {
        match self.kept.pop_front() {
            Some(message) => Ok(message),
            None => self.receive().await,
        }
    }

    async fn receive(&mut self) -> Result<Message, Error> {
        if let Some(warning) = self.warning.take() {
            return Ok(Message::Warning(warning));
        }
        if let Some(id) = self.lost.pop_front() {
            return Ok(Message::Reply(id, lost(ErrorCode::OutcomeUnknown, "the connection ended before the reply")));
        }
        loop {
            let Some(stream) = &mut self.stream else {
                self.reconnect().await?;
                return Ok(Message::Reconnected);
            };
            // The heartbeat goes only while the caller is reading, so a caller that hangs lets it run out.
            let limit = self.hello.heartbeat_ms.map(Duration::from_millis);
            let next_heartbeat = limit.map(|limit| self.last_heartbeat + limit / HEARTBEATS_PER_LIMIT);
            if next_heartbeat.is_some_and(|at| at <= Instant::now()) {
                self.last_heartbeat = Instant::now();
                self.outgoing.extend_from_slice(&to_line(&Envelope { id: OWN_ID, request: &Request::Ping }));
                continue;
            }
            let read = exchange(stream, &mut self.incoming, &mut self.outgoing);
            let read = match next_heartbeat {
                Some(at) => tokio::time::timeout_at(at, read).await.ok(),
                None => Some(read.await),
            };
            match read {
                None => {}
                Some(Ok(())) => {
                    let message = decode(&self.incoming);
                    self.incoming.clear();
                    if let Some(message) = self.note(message?) {
                        return Ok(message);
                    }
                }
                Some(Err(_)) => self.stream = None,
            }
        }
    }

    /// `None` for a reply to the client's own request, and for a fill that has been heard before.
    fn note(&mut self, mut message: Message) -> Option<Message> {
        match &mut message {
            // An event that names its strategy is an admin's copy.
            Message::Event(Event::Order(order)) if order.strategy.is_none() => self.hello.since = Some(order.seq),
            Message::Event(Event::Position(moved)) if moved.strategy.is_none() => self.hello.since = Some(moved.seq),
            Message::Event(Event::Fill(fill)) if fill.strategy.is_none() => self.hello.since = Some(fill.seq),
            Message::Reply(id, reply) => match self.unanswered.remove(id)?.0 {
                Request::Subscribe(to) if reply.ok && !self.subscriptions.contains(&to) => self.subscriptions.push(to),
                Request::Unsubscribe(from) => self.subscriptions.retain(|other| *other != from),
                // It was too old to repeat, so it was only looked up.
                Request::Place(_) => match (&reply.error, reply.orders.take()) {
                    (Some(error), _) if error.code == ErrorCode::UnknownOrder => {
                        *reply = lost(ErrorCode::Expired, "its ttl passed before it reached the gateway")
                    }
                    (_, Some(orders)) => reply.state = orders.first().map(|order| order.state),
                    _ => {}
                },
                _ => {}
            },
            _ => {}
        }
        let is_repeat = matches!(&message, Message::Event(event) if self.repeats.is_repeat(event));
        (!is_repeat).then_some(message)
    }

    async fn greet(&mut self) -> Result<(), Error> {
        let mut stream = BufReader::new(UnixStream::connect(&self.path).await?);
        // A gateway that refuses the connection says why before it closes, so a failed write is not the news.
        let _ =
            stream.write_all(&to_line(&Envelope { id: OWN_ID, request: &Request::Hello(self.hello.clone()) })).await;
        let mut line = Vec::new();
        tokio::time::timeout(HELLO_TIMEOUT, exchange(&mut stream, &mut line, &mut Vec::new()))
            .await
            .map_err(io::Error::from)??;
        let Message::Reply(_, reply) = decode(&line)? else {
            return Err(io::Error::other("the gateway did not answer `hello`").into());
        };
        let reply = checked(reply)?;
        self.hello.since = self.hello.since.or(reply.last_seq);
        self.warning = reply.warning;
        self.incoming.clear();
        self.stream = Some(stream);
        Ok(())
    }

    async fn reconnect(&mut self) -> Result<(), Error> {
        let started = Instant::now();
        let mut pause = FIRST_PAUSE;
        while let Err(error) = self.greet().await {
            // The gateway may not have seen the old connection end yet, or its cluster may be between two leaders.
            use ErrorCode::{NoLeader, StrategyInUse, TooManyClients};
            let may_pass = matches!(error.code(), None | Some(StrategyInUse | TooManyClients | NoLeader));
            if !may_pass || started.elapsed() >= self.patience {
                return Err(error);
            }
            tokio::time::sleep(pause).await;
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
        self.outgoing.clear();
        for to in &self.subscriptions {
            self.outgoing
                .extend_from_slice(&to_line(&Envelope { id: OWN_ID, request: &Request::Subscribe(to.clone()) }));
        }
        for (id, (request, sent)) in std::mem::take(&mut self.unanswered) {
            match repeat(&request, sent.elapsed()) {
                Some(again) => {
                    self.outgoing.extend_from_slice(&to_line(&Envelope { id, request: &again }));
                    self.unanswered.insert(id, (request, sent));
                }
                None => self.lost.push_back(id),
            }
        }
        Ok(())
    }
}

/// What to send in place of a request that got no answer, if anything is safe.
fn repeat(request: &Request, age: Duration) -> Option<Request> {
    let mut again = request.clone();
    match &mut again {
        Request::Place(place) => match ttl_left(place.ttl_ms, age) {
            Some(left) => place.ttl_ms = Some(left),
            // It is too late to place it, so it is only looked up.
            None => return Some(Request::Order(OrderRef::new(&place.account, &place.client_order_id))),
        },
        Request::Amend(amend) => amend.ttl_ms = Some(ttl_left(amend.ttl_ms, age)?),
        Request::Rest(call) if call.method != "GET" => return None,
        Request::Adopt(_)
        | Request::UpdateMargin(_)
        | Request::Resume(_)
        | Request::SetPosition(_)
        | Request::Handover(_) => return None,
        _ => {}
    }
    Some(again)
}

/// In whole milliseconds. `None` once none is left.
fn ttl_left(ttl_ms: Option<u64>, age: Duration) -> Option<u64> {
    let age_ms = age.as_micros().div_ceil(1000) as u64;
    ttl_ms.unwrap_or(DEFAULT_TTL_MS).checked_sub(age_ms).filter(|left| *left > 0)
}

fn lost(code: ErrorCode, why: &str) -> Reply {
    protocol::Error::new(code, why).into()
}

fn checked(reply: Reply) -> Result<Reply, Error> {
    match reply.error {
        Some(error) => Err(Error::Refused(error)),
        None => Ok(reply),
    }
}

/// Writes what it can of `outgoing`, and reads until `line` is whole. It reads while it writes, so neither side blocks.
async fn exchange(stream: &mut BufReader<UnixStream>, line: &mut Vec<u8>, outgoing: &mut Vec<u8>) -> io::Result<()> {
    while !line.ends_with(b"\n") {
        if !outgoing.is_empty() {
            match stream.get_ref().try_write(outgoing) {
                Ok(count) => drop(outgoing.drain(..count)),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                // What the gateway sent before it went is still to be read.
                Err(_) => outgoing.clear(),
            }
        }
        if !outgoing.is_empty() && stream.buffer().is_empty() {
            let ready = stream.get_ref().ready(Interest::READABLE | Interest::WRITABLE).await?;
            // Readiness may be stale, so the read must not wait.
            if !ready.is_readable() || !can_read_now(stream) {
                tokio::task::yield_now().await;
                continue;
            }
        }
        let available = stream.fill_buf().await?;
        if available.is_empty() {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let count = available.iter().position(|byte| *byte == b'\n').map_or(available.len(), |at| at + 1);
        line.extend_from_slice(&available[..count]);
        stream.consume(count);
    }
    Ok(())
}

fn can_read_now(stream: &mut BufReader<UnixStream>) -> bool {
    pin!(stream.fill_buf()).poll(&mut Context::from_waker(Waker::noop())).is_ready()
}

fn decode(line: &[u8]) -> io::Result<Message> {
    #[derive(Deserialize)]
    struct Head {
        id: Option<u64>,
    }
    if line.starts_with(b"{\"id\"") {
        Ok(Message::Reply(serde_json::from_slice::<Head>(line)?.id.unwrap_or(OWN_ID), serde_json::from_slice(line)?))
    } else {
        Ok(Message::Event(serde_json::from_slice(line)?))
    }
}
