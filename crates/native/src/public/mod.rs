//! Public data, fetched once for all bots. A REST read is answered from a subscription while that is known to be
//! current, and otherwise by the venue.

#[path = "../../../venues/bybit/src/native/public/book.rs"]
mod book;
mod candles;
#[path = "../../../venues/bybit/src/native/public/channel.rs"]
mod channel;
mod kept;
#[path = "../../../venues/bybit/src/native/public/pools.rs"]
mod pools;
mod reads;
#[path = "../../../venues/bybit/src/native/public/streamed.rs"]
mod streamed;
#[path = "../../../venues/bybit/src/native/public/ticker.rs"]
mod ticker;
mod topic;
mod topics;

use std::rc::Rc;
use std::time::Duration;

use tokio::time::Instant;

pub(super) use self::channel::Channel;
use self::kept::Key;
use self::reads::Reads;
use self::streamed::{KLINE, Kind, Streamed, is_fresh};
pub(super) use self::topic::Need;
use self::topic::{State, Topic};
pub(super) use self::topics::Topics;
use ordergate_base::json::object::Object;
use ordergate_base::time::secs;

use super::answer::{Answer, Done};
use super::call::{ANSWER_WITHIN, Query, text};
use super::engine::Engine;
use super::settings::Served;

/// How long a read waits for a subscription that has just been asked for, before it goes to the venue.
const START_WAIT: Duration = secs(1);
/// How long it waits for one once the venue has failed it.
const LAST_WAIT: Duration = secs(3);

pub(super) struct Public {
    pub topics: Topics,
    reads: Rc<Reads>,
}

impl Public {
    pub fn new(engine: Rc<Engine>, account: &Served) -> Public {
        Public { topics: Topics::new(engine.clone(), account.id), reads: Reads::new(engine, account.name.clone()) }
    }

    pub async fn read(&self, path: &str, query: Query, now_ms: u64) -> Answer {
        let key = (path.to_owned(), query);
        let deadline = Instant::now() + ANSWER_WITHIN;
        let streamed = Streamed::parse(path, &key.1, now_ms);
        if let Some(read) = &streamed
            && let Some(result) = self.try_stream(read, deadline).await
        {
            return Ok(Done::of(result));
        }
        let refusal = match self.reads.get(&key, deadline).await {
            Ok(body) => return Ok(Done::Verbatim(body)),
            Err(refusal) => refusal,
        };
        let answer = match &streamed {
            Some(read) => self.await_stream(read, deadline.min(Instant::now() + LAST_WAIT)).await.map(Done::of),
            None => self.reads.kept.borrow().last_rules(&key),
        };
        answer.ok_or(refusal)
    }

    /// Starts the read's topics, and waits a moment for those that are new.
    async fn try_stream(&self, read: &Streamed<'_>, deadline: Instant) -> Option<String> {
        let channel = read.category.into();
        read.topics.iter().try_for_each(|name| self.topics.want(channel, name, read.need())).ok()?;
        for name in &read.topics {
            let asked = self.topics.with(channel, name, |topic, _| topic.asked)?;
            self.topics.until(channel, name, asked + START_WAIT, |topic, _| !topic.lacks_snapshot()).await.ok()?;
        }
        self.fill_candles(read, deadline).await;
        read.result(&self.topics)
    }

    /// Reads the newest page of candles, if the read needs any that the stream has not brought.
    async fn fill_candles(&self, read: &Streamed<'_>, deadline: Instant) -> Option<()> {
        let Kind::Candles { interval, range, now_ms } = read.kind else { return None };
        let breaks = read.with_state(&self.topics, |state| match state {
            State::Candles(held) if held.needs_reading(range, now_ms) => Some(held.breaks()),
            _ => None,
        })?;
        let query =
            [("category", read.category.name()), ("symbol", read.symbol), ("interval", interval), ("limit", "1000")];
        let body = self.reads.get(&key(KLINE, query), deadline).await.ok()?;
        let page = Object::parse(text(&body)).object("result").array("list")?;
        read.with_state(&self.topics, |state| match state {
            State::Candles(held) => held.needs_reading(range, now_ms).then(|| held.on_history(breaks, &page)),
            _ => None,
        })
    }

    /// For a read that the venue has failed, as in a ban. A quiet topic is subscribed again, which shows that it is
    /// current, and the stream is given time to begin the next candle.
    async fn await_stream(&self, read: &Streamed<'_>, deadline: Instant) -> Option<String> {
        let channel = read.category.into();
        if let Kind::Candles { .. } = read.kind {
            // No stream brings the past.
            let has_history = |topic: &Topic| matches!(&topic.state, State::Candles(held) if held.has_history());
            self.topics.with(channel, &read.topics[0], |topic, _| has_history(topic).then_some(()))?;
        }
        for name in &read.topics {
            self.topics.want(channel, name, Need::OnlyWay).ok()?;
            // A new subscription could lose the frame that closes a candle.
            let is_current = self.topics.with(channel, name, |topic, link_heard| Some(is_fresh(topic, link_heard)));
            if read.need() == Need::Prices || is_current == Some(false) {
                self.topics.renew(channel, name, START_WAIT);
            }
        }
        let is_ready = |topic: &Topic, link_heard| match (read.kind, &topic.state) {
            (Kind::Candles { range, now_ms, .. }, State::Candles(held)) if held.needs_reading(range, now_ms) => false,
            _ => is_fresh(topic, link_heard),
        };
        for name in &read.topics {
            self.topics.until(channel, name, deadline, is_ready).await.ok()?;
        }
        read.result(&self.topics)
    }
}

fn key<const N: usize>(path: &str, query: [(&str, &str); N]) -> Key {
    (path.to_owned(), query.map(|(name, value)| (name.to_owned(), value.to_owned())).into())
}
