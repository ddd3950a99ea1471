//! What is kept of each kind of public topic.

use ordergate_base::json::object::Object;
use ordergate_native::public::{Candles, Feed, FeedKind};
use ordergate_native::sockets::Utf8Bytes;

use super::book::{Book, Kind};
use super::candles::{self, length_ms};
use super::pools::Pools;
use super::ticker::Ticker;

/// A book or a ticker is `None` until a snapshot comes.
pub(super) enum State {
    Book(Kind, Option<Book>),
    Ticker(Option<Ticker>),
    Candles(Candles),
    Pools(Pools),
    /// Its frames are only passed on.
    Stateless,
}

impl State {
    pub fn of_topic(name: &str) -> State {
        let mut parts = name.split('.');
        match (parts.next(), parts.next().unwrap_or_default()) {
            // It has deltas only, which a bot applies to a reading of REST.
            (Some("orderbook"), "full") => State::Stateless,
            (Some("orderbook"), "rpi") => State::Book(Kind::WithRpi, None),
            (Some("orderbook"), _) => State::Book(Kind::Plain, None),
            (Some("tickers"), _) => State::Ticker(None),
            (Some("kline"), interval) => length_ms(interval).map(Candles::new).map_or(State::Stateless, State::Candles),
            (Some("insurance"), _) => State::Pools(Pools::default()),
            _ => State::Stateless,
        }
    }
}

impl Feed for State {
    fn kind(&self) -> FeedKind {
        match self {
            State::Book(..) | State::Ticker(_) => FeedKind::Prices,
            State::Candles(_) => FeedKind::Candles,
            State::Pools(_) | State::Stateless => FeedKind::Other,
        }
    }

    fn on_frame(&mut self, frame: &Object<'_>, text: &Utf8Bytes) {
        match self {
            State::Book(kind, book) => *book = Book::after(book.take(), *kind, frame),
            State::Ticker(ticker) => *ticker = Ticker::after(ticker.take(), frame, text),
            State::Candles(held) => candles::on_frame(held, frame),
            State::Pools(pools) => pools.on_frame(frame),
            State::Stateless => {}
        }
    }

    fn lacks_snapshot(&self) -> bool {
        matches!(self, State::Book(_, None) | State::Ticker(None))
    }

    fn snapshot(&self, topic: &str) -> Option<String> {
        match self {
            State::Book(_, book) => Some(book.as_ref()?.snapshot(topic)),
            State::Ticker(ticker) => ticker.as_ref()?.snapshot(),
            State::Pools(pools) => pools.snapshot(topic),
            State::Candles(_) | State::Stateless => None,
        }
    }

    fn clear(&mut self) {
        match self {
            State::Book(_, book) => *book = None,
            State::Ticker(ticker) => *ticker = None,
            State::Candles(held) => held.clear(),
            State::Pools(pools) => *pools = Pools::default(),
            State::Stateless => {}
        }
    }

    fn candles(&mut self) -> Option<&mut Candles> {
        match self {
            State::Candles(held) => Some(held),
            _ => None,
        }
    }
}
