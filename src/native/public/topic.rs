//! One public topic: who listens, and what its frames add up to.

use std::rc::Rc;
use std::time::Duration;

use serde_json::{Map, Value, json};
use tokio::time::Instant;
use tokio_tungstenite::tungstenite::Utf8Bytes;

use super::book::Book;
use super::candles::{Candles, length_ms};
use crate::base::time::secs;
use crate::json::object::{Object, tree};
use crate::native::sockets::Outbox;

const MAX_TICKER_FIELDS: usize = 200;
/// A subscription without an answer or a snapshot is asked for again after this, and a broken book after the second.
const START_WAIT: Duration = secs(5);
const RESTART_WAIT: Duration = secs(1);
/// A new snapshot then tells a quiet market from a dead topic.
const SILENCE: Duration = secs(30);

pub(super) struct Topic {
    pub status: Status,
    pub state: State,
    pub subscribers: Vec<Rc<Outbox>>,
    /// When it was last subscribed at the venue, last had a frame, and was last wanted.
    pub asked: Option<Instant>,
    pub heard: Instant,
    pub used: Instant,
}

#[derive(Clone, PartialEq)]
pub(super) enum Status {
    Starting,
    Running,
    /// In Bybit's words.
    Refused(String),
}

pub(super) enum State {
    /// `None` until a snapshot comes, as with the next.
    Book(Option<Book>),
    Ticker(Option<Ticker>),
    Candles(Candles),
    /// Its frames are only passed on.
    Stateless,
}

/// Its fields with every delta merged in, and the `cs` and `ts` of the latest.
pub(super) struct Ticker {
    pub fields: Map<String, Value>,
    sequence: Option<u64>,
    sent_ms: u64,
}

impl Ticker {
    fn after(ticker: Option<Ticker>, frame: &Object<'_>) -> Option<Ticker> {
        let mut fields = if frame.text("type") == "delta" { ticker?.fields } else { Map::new() };
        fields.extend(tree::<Map<_, _>>(frame.raw("data")?)?);
        let ticker = Ticker { fields, sequence: frame.whole("cs"), sent_ms: frame.whole("ts")? };
        (ticker.fields.len() <= MAX_TICKER_FIELDS).then_some(ticker)
    }
}

impl Topic {
    pub fn new(name: &str) -> Topic {
        let mut parts = name.split('.');
        let state = match (parts.next(), parts.next().and_then(length_ms)) {
            (Some("orderbook"), _) => State::Book(None),
            (Some("tickers"), _) => State::Ticker(None),
            (Some("kline"), Some(length_ms)) => State::Candles(Candles::new(length_ms)),
            _ => State::Stateless,
        };
        let now = Instant::now();
        Topic { status: Status::Starting, state, subscribers: Vec::new(), asked: None, heard: now, used: now }
    }

    pub fn lacks_snapshot(&self) -> bool {
        matches!(self.state, State::Book(None) | State::Ticker(None))
    }

    /// A delta that follows a gap is kept from the subscribers. They get the next snapshot.
    pub fn on_frame(&mut self, frame: &Object<'_>, text: &Utf8Bytes) {
        match &mut self.state {
            State::Book(book) => *book = Book::after(book.take(), frame),
            State::Ticker(ticker) => *ticker = Ticker::after(ticker.take(), frame),
            State::Candles(candles) => candles.on_frame(frame),
            State::Stateless => {}
        }
        if !self.lacks_snapshot() {
            (self.status, self.heard) = (Status::Running, Instant::now());
            self.subscribers.iter().for_each(|subscriber| subscriber.push(text.clone()));
        }
    }

    /// What Bybit would send a new subscriber first.
    pub fn snapshot(&self, name: &str) -> Option<String> {
        match &self.state {
            State::Book(book) => Some(book.as_ref()?.snapshot(name)),
            State::Ticker(ticker) => {
                let Ticker { fields, sequence, sent_ms } = ticker.as_ref()?;
                Some(
                    json!({"topic": name, "type": "snapshot", "data": fields, "cs": sequence, "ts": sent_ms})
                        .to_string(),
                )
            }
            State::Candles(_) | State::Stateless => None,
        }
    }

    /// Its subscribers are cut off, as they would be without the gateway, and so learn that they have missed frames.
    pub fn on_lost(&mut self) {
        self.subscribers.drain(..).for_each(|subscriber| subscriber.close("the connection to Bybit was lost"));
        self.status = Status::Starting;
        match &mut self.state {
            State::Book(book) => *book = None,
            State::Ticker(ticker) => *ticker = None,
            State::Candles(candles) => candles.clear(),
            State::Stateless => {}
        }
    }

    /// Whether it is to be subscribed at the venue now, for the first time or again.
    pub fn is_due(&self, now: Instant) -> bool {
        let Some(asked) = self.asked else { return true };
        match (&self.status, &self.state) {
            (Status::Refused(_), _) => false,
            (Status::Starting, _) => now >= asked + START_WAIT,
            (_, _) if self.lacks_snapshot() => {
                now >= asked + if self.heard > asked { RESTART_WAIT } else { START_WAIT }
            }
            (_, State::Book(_) | State::Ticker(_)) => now >= asked.max(self.heard) + SILENCE,
            _ => false,
        }
    }

    /// It stays for a while, since most bots poll. Candles are read once an interval.
    pub fn is_spent(&self, now: Instant) -> bool {
        match (&self.status, &self.state) {
            (Status::Refused(_), _) => self.asked.is_none_or(|asked| now >= asked + secs(10)),
            _ if !self.subscribers.is_empty() => false,
            (_, State::Candles(_)) => now >= self.used + secs(20 * 60),
            _ => now >= self.used + secs(60),
        }
    }
}
