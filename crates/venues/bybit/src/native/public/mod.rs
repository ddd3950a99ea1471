//! Bybit's market data: which reads a topic can answer, and what its frames add up to.

mod book;
mod candles;
mod feed;
mod kept;
mod pools;
mod streamed;
mod ticker;

use std::borrow::Cow;
use std::time::Duration;

use ordergate_base::json::object::Object;
use ordergate_native::public::{Feed, Key, Reading};
use ordergate_native::{Account, MarketData};

use self::feed::State;
use self::streamed::Streamed;
use super::Api;
use super::answer::{Answer, Done};

/// The public sockets, as they follow `/v5/public/`. They are the names of the engine's links, too.
pub(super) const CHANNELS: &[&str] = &["linear", "inverse", "option", "spot", "spread", "rfq", "fp", "misc/status"];
const TICKERS: &str = "/v5/market/tickers";

impl MarketData for Api {
    fn public_links(&self) -> &'static [&'static str] {
        CHANNELS
    }

    /// Bybit allows a connection 21,000, and the engine has topics of its own.
    fn max_topic_characters(&self) -> usize {
        16_000
    }

    fn new_feed(&self, topic: &str) -> Option<Box<dyn Feed>> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b".-_/".contains(&byte);
        if !(1..=80).contains(&topic.len()) || !topic.bytes().all(is_plain) {
            return None;
        }
        Some(Box::new(State::of_topic(topic)))
    }

    fn topic_of<'a>(&self, frame: &Object<'a>) -> Cow<'a, str> {
        frame.text("topic")
    }

    fn lifetime(&self, read: &Key) -> Option<Duration> {
        kept::lifetime(read)
    }

    fn candles_in(&self, body: &str) -> Option<Vec<(u64, String)>> {
        candles::of_page(body)
    }
}

pub(super) async fn read(account: &Account, key: &Key, now_ms: u64) -> Answer {
    let public = &account.public;
    let Some(read) = Streamed::parse(key, now_ms) else {
        return match public.fetch(key).await {
            Ok(body) => Ok(Done::Verbatim(body)),
            Err(refusal) => kept::last_rules(&public.kept(), key).ok_or(refusal),
        };
    };
    Ok(match public.read(key, &read.source, |topics| read.result(topics)).await? {
        Reading::Streamed(result) => Done::of(result),
        Reading::Fetched(body) => Done::Verbatim(body),
    })
}
