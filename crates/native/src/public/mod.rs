//! Public data, fetched once for all bots. A REST read is answered from a subscription while that is known to be
//! current, and otherwise by the venue.

mod candles;
mod kept;
mod reads;
mod subscriptions;
mod topic;
mod topics;

use std::cell::Ref;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use ordergate_base::time::secs;
use tokio::time::Instant;

pub use self::candles::{Candles, MAX_CANDLES, Range};
pub use self::kept::{Kept, Key};
use self::reads::Reads;
pub use self::subscriptions::Subscriptions;
pub use self::topic::{Feed, FeedKind};
use self::topic::{Need, Topic};
pub use self::topics::{TopicError, Topics};
use crate::call::{ANSWER_WITHIN, text};
use crate::dialect::Dialect;
use crate::engine::Engine;
use crate::refusal::Refusal;
use crate::settings::Served;

/// How long a read waits for a subscription that has just been asked for, before it goes to the venue.
const START_WAIT: Duration = secs(1);
/// How long it waits for one once the venue has failed it.
const LAST_WAIT: Duration = secs(3);

pub struct Public {
    pub(crate) topics: Topics,
    reads: Rc<Reads>,
    dialect: Rc<dyn Dialect>,
}

/// Where the answer to a read can be had without asking the venue.
pub struct Source {
    pub link: &'static str,
    /// At least one. A read of candles has theirs first.
    pub topics: Vec<String>,
    pub candles: Option<CandleRead>,
}

pub struct CandleRead {
    pub range: Range,
    pub now_ms: u64,
    /// The read that brings the newest [`MAX_CANDLES`].
    pub newest_page: Key,
}

pub enum Reading {
    /// What the dialect has made of the topics.
    Streamed(String),
    /// The venue's own body.
    Fetched(Bytes),
}

impl Public {
    pub(crate) fn new(engine: &Rc<Engine>, dialect: &Rc<dyn Dialect>, account: &Served) -> Public {
        Public {
            topics: Topics::new(engine.clone(), dialect.clone(), account.id),
            reads: Reads::new(engine.clone(), dialect.clone(), account.name.clone()),
            dialect: dialect.clone(),
        }
    }

    pub fn kept(&self) -> Ref<'_, Kept> {
        self.reads.kept.borrow()
    }

    /// For a read that no subscription can answer.
    pub async fn fetch(&self, key: &Key) -> Result<Bytes, Refusal> {
        self.reads.get(key, Instant::now() + ANSWER_WITHIN).await
    }

    /// `answer` writes the answer from the source's topics, if they hold all of it.
    pub async fn read(
        &self,
        key: &Key,
        source: &Source,
        answer: impl Fn(&Topics) -> Option<String>,
    ) -> Result<Reading, Refusal> {
        let deadline = Instant::now() + ANSWER_WITHIN;
        if self.start_topics(source).await.is_some() {
            self.fill_candles(source, deadline).await;
            if let Some(answer) = answer(&self.topics) {
                return Ok(Reading::Streamed(answer));
            }
        }
        let refusal = match self.reads.get(key, deadline).await {
            Ok(body) => return Ok(Reading::Fetched(body)),
            Err(refusal) => refusal,
        };
        let is_ready = self.await_topics(source, deadline.min(Instant::now() + LAST_WAIT)).await;
        is_ready.and_then(|()| answer(&self.topics)).map(Reading::Streamed).ok_or(refusal)
    }

    /// Starts the source's topics, and waits a moment for those that are new. `None` unless they all run.
    async fn start_topics(&self, source: &Source) -> Option<()> {
        let need = if source.candles.is_some() { Need::Candles } else { Need::Prices };
        for name in &source.topics {
            self.topics.want(source.link, name, need).ok()?;
        }
        for name in &source.topics {
            let asked = self.topics.with(source.link, name, |topic, _| topic.asked).flatten()?;
            let has_snapshot = |topic: &mut Topic, _| !topic.feed.lacks_snapshot();
            self.topics.until(source.link, name, asked + START_WAIT, has_snapshot).await.ok()?;
        }
        Some(())
    }

    /// Reads the newest page of candles, if the read needs any that the stream has not brought.
    async fn fill_candles(&self, source: &Source, deadline: Instant) -> Option<()> {
        let read = source.candles.as_ref()?;
        let breaks = self.with_lacking_candles(source, read, |candles| candles.breaks())?;
        let body = self.reads.get(&read.newest_page, deadline).await.ok()?;
        let page = self.dialect.candles_in(text(&body))?;
        self.with_lacking_candles(source, read, |candles| candles.on_history(breaks, page))
    }

    /// `None` unless the topic is current, and its candles lack some that are asked for.
    fn with_lacking_candles<T>(
        &self,
        source: &Source,
        read: &CandleRead,
        work: impl FnOnce(&mut Candles) -> T,
    ) -> Option<T> {
        self.topics.with(source.link, &source.topics[0], |topic, link_heard| {
            let is_current = topic.is_current(link_heard);
            let candles = topic.feed.candles()?;
            (is_current && candles.needs_reading(read.range, read.now_ms)).then(|| work(candles))
        })?
    }

    /// For a read that the venue has failed, as in a ban. A quiet topic is subscribed again, which shows that it is
    /// current, and the stream is given time to begin the next candle. `None` unless the topics are ready then.
    async fn await_topics(&self, source: &Source, deadline: Instant) -> Option<()> {
        let link = source.link;
        if source.candles.is_some() {
            // No stream brings the past.
            let has_history = |topic: &mut Topic, _| topic.feed.candles().is_some_and(|held| held.has_history());
            if !self.topics.with(link, &source.topics[0], has_history)? {
                return None;
            }
        }
        for name in &source.topics {
            self.topics.want(link, name, Need::OnlyWay).ok()?;
            // A new subscription could lose the frame that closes a candle.
            let is_current = self.topics.with(link, name, |topic, link_heard| topic.is_current(link_heard));
            if source.candles.is_none() || is_current == Some(false) {
                self.topics.renew(link, name, START_WAIT);
            }
        }
        let is_ready = |topic: &mut Topic, link_heard| {
            let lacks_candles = match (&source.candles, topic.feed.candles()) {
                (Some(read), Some(held)) => held.needs_reading(read.range, read.now_ms),
                _ => false,
            };
            !lacks_candles && topic.is_current(link_heard)
        };
        for name in &source.topics {
            self.topics.until(link, name, deadline, is_ready).await.ok()?;
        }
        Some(())
    }
}
