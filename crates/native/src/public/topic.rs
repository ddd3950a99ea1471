//! One public topic: who wants it, what its frames add up to, and when it is to be subscribed again.

use std::rc::Rc;
use std::time::Duration;

use ordergate_base::json::object::Object;
use ordergate_base::time::secs;
use tokio::sync::Notify;
use tokio::time::Instant;
use tokio_tungstenite::tungstenite::Utf8Bytes;

use super::book::{Book, Kind};
use super::candles::{Candles, length_ms};
use super::pools::Pools;
use super::ticker::Ticker;
use crate::call::ANSWER_WITHIN;
use crate::sockets::Outbox;

/// A subscription without an answer or a snapshot is asked for again after this, and a broken book after the second.
const START_WAIT: Duration = secs(5);
const RESTART_WAIT: Duration = secs(1);
/// Only a new subscription tells a quiet market from a dead topic.
const SILENCE: Duration = secs(30);
/// Bybit pushes a candle at least once a minute.
pub(super) const CANDLES_SILENCE: Duration = secs(61);
const LINGER: Duration = secs(60);

pub(super) struct Topic {
    pub status: Status,
    pub state: State,
    pub subscribers: Vec<Rc<Outbox>>,
    /// It has been answered for, or has had a frame.
    pub changed: Rc<Notify>,
    /// When it was last subscribed at the venue, last had a frame, and was last wanted.
    pub asked: Option<Instant>,
    pub heard: Instant,
    pub used: Instant,
    /// The subscriptions since its last frame.
    silent_tries: u32,
    is_used_again: bool,
    /// Until then somebody may be waiting for it who has no other way.
    needed_until: Instant,
}

/// What a topic is wanted for. Where room is short, the lesser gives way.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Need {
    /// To spare the venue reads of candles.
    Candles,
    /// To spare it reads of a book or a ticker.
    Prices,
    /// For a socket, or for a read that the venue cannot answer.
    OnlyWay,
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
    Book(Kind, Option<Book>),
    Ticker(Option<Ticker>),
    Candles(Candles),
    Pools(Pools),
    /// Its frames are only passed on.
    Stateless,
}

impl Topic {
    pub fn new(name: &str) -> Topic {
        let mut parts = name.split('.');
        let state = match (parts.next(), parts.next().unwrap_or_default()) {
            // It has deltas only, which a bot applies to a reading of REST.
            (Some("orderbook"), "full") => State::Stateless,
            (Some("orderbook"), "rpi") => State::Book(Kind::WithRpi, None),
            (Some("orderbook"), _) => State::Book(Kind::Plain, None),
            (Some("tickers"), _) => State::Ticker(None),
            (Some("kline"), interval) => length_ms(interval).map(Candles::new).map_or(State::Stateless, State::Candles),
            (Some("insurance"), _) => State::Pools(Pools::default()),
            _ => State::Stateless,
        };
        let now = Instant::now();
        Topic {
            status: Status::Starting,
            state,
            subscribers: Vec::new(),
            changed: Rc::default(),
            asked: None,
            heard: now,
            used: now,
            silent_tries: 0,
            is_used_again: false,
            needed_until: now,
        }
    }

    pub fn lacks_snapshot(&self) -> bool {
        matches!(self.state, State::Book(_, None) | State::Ticker(None))
    }

    pub fn on_wanted(&mut self, need: Need) {
        self.used = Instant::now();
        self.is_used_again = self.asked.is_some();
        if need == Need::OnlyWay {
            self.needed_until = self.used + ANSWER_WITHIN;
        }
    }

    pub fn on_asked(&mut self) {
        self.asked = Some(Instant::now());
        self.silent_tries = self.silent_tries.saturating_add(1);
    }

    pub fn on_answered(&mut self, refusal: Option<String>) {
        if refusal.is_some() {
            self.on_lost();
        }
        self.status = refusal.map_or(Status::Running, Status::Refused);
        self.changed.notify_waiters();
    }

    /// A delta that follows a gap is kept from the subscribers. They get the next snapshot.
    pub fn on_frame(&mut self, frame: &Object<'_>, text: &Utf8Bytes) {
        match &mut self.state {
            State::Book(kind, book) => *book = Book::after(book.take(), *kind, frame),
            State::Ticker(ticker) => *ticker = Ticker::after(ticker.take(), frame, text),
            State::Candles(candles) => candles.on_frame(frame),
            State::Pools(pools) => pools.on_frame(frame),
            State::Stateless => {}
        }
        if !self.lacks_snapshot() {
            self.status = Status::Running;
            self.heard = Instant::now();
            self.silent_tries = 0;
            self.subscribers.iter().for_each(|subscriber| subscriber.push(text.clone()));
            self.changed.notify_waiters();
        }
    }

    /// What Bybit would send a new subscriber first.
    pub fn snapshot(&self, name: &str) -> Option<String> {
        match &self.state {
            State::Book(_, book) => Some(book.as_ref()?.snapshot(name)),
            State::Ticker(ticker) => ticker.as_ref()?.snapshot(),
            State::Pools(pools) => pools.snapshot(name),
            State::Candles(_) | State::Stateless => None,
        }
    }

    /// Its subscribers are cut off, as they would be without the gateway, and so learn that they have missed frames.
    pub fn on_lost(&mut self) {
        self.subscribers.drain(..).for_each(|subscriber| subscriber.close("the connection to Bybit was lost"));
        self.status = Status::Starting;
        match &mut self.state {
            State::Book(_, book) => *book = None,
            State::Ticker(ticker) => *ticker = None,
            State::Candles(candles) => candles.clear(),
            State::Pools(pools) => *pools = Pools::default(),
            State::Stateless => {}
        }
    }

    /// Whether it is to be subscribed at the venue now, for the first time or again.
    pub fn is_due(&self, now: Instant) -> bool {
        let Some(asked) = self.asked else { return true };
        match &self.status {
            Status::Refused(_) => false,
            Status::Starting => now >= asked + START_WAIT,
            _ if self.lacks_snapshot() => now >= asked + if self.heard > asked { RESTART_WAIT } else { START_WAIT },
            Status::Running => self.is_silent_for(self.longest_silence(), now),
        }
    }

    /// Where a new subscription need not bring a frame, each one that has brought none doubles the wait.
    fn longest_silence(&self) -> Duration {
        let backoff = 1 << self.silent_tries.saturating_sub(1).min(4);
        match self.state {
            State::Book(..) | State::Ticker(_) => SILENCE,
            State::Candles(_) if self.silent_tries == 0 => CANDLES_SILENCE,
            State::Candles(_) => (START_WAIT * backoff).min(CANDLES_SILENCE),
            State::Pools(_) | State::Stateless => SILENCE * backoff,
        }
    }

    /// Whether it runs, and has neither been heard from nor been asked for in that time.
    pub fn is_silent_for(&self, span: Duration, now: Instant) -> bool {
        self.status == Status::Running && self.asked.is_some_and(|asked| now >= asked.max(self.heard) + span)
    }

    /// It stays for a while, since most bots poll. Candles are read once an interval.
    pub fn is_spent(&self, now: Instant) -> bool {
        match (&self.status, &self.state) {
            (Status::Refused(_), _) => self.asked.is_none_or(|asked| now >= asked + secs(10)),
            _ if !self.subscribers.is_empty() => false,
            (_, State::Candles(_)) => now >= self.used + secs(20 * 60),
            _ => now >= self.used + LINGER,
        }
    }

    /// What it is kept for. `None` after a read that nobody has repeated, as in a download.
    pub fn need(&self, now: Instant) -> Option<Need> {
        match self.state {
            _ if !self.subscribers.is_empty() || now < self.needed_until => Some(Need::OnlyWay),
            _ if !self.is_used_again && now >= self.used + LINGER => None,
            State::Candles(_) => Some(Need::Candles),
            _ => Some(Need::Prices),
        }
    }
}
