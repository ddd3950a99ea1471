//! One public topic: who wants it, what its frames add up to, and when it is to be subscribed again.

use std::any::Any;
use std::rc::Rc;
use std::time::Duration;

use ordergate_base::json::object::Object;
use ordergate_base::time::{ms, secs};
use tokio::sync::Notify;
use tokio::time::Instant;

use super::candles::Candles;
use crate::call::ANSWER_WITHIN;
use crate::sockets::{Outbox, Utf8Bytes};

/// A subscription without an answer or a snapshot is asked for again after this.
const START_WAIT: Duration = secs(5);
/// Likewise, for a book that had begun and has broken.
const RESTART_WAIT: Duration = secs(1);
/// Prices that have been silent for longer answer no read, since their topic may be dead.
const CURRENT_FOR: Duration = ms(3500);
/// Only a new subscription tells a quiet market from a dead topic.
const SILENCE: Duration = secs(30);
/// A candle is pushed at least once a minute.
const CANDLES_SILENCE: Duration = secs(61);
/// How long a topic stays after its last use, since most bots poll. Candles are read only once an interval.
const LINGER: Duration = secs(60);
const CANDLES_LINGER: Duration = secs(20 * 60);
/// How long the venue's refusal of a topic is repeated to whoever asks for it.
const REFUSAL_LIFE: Duration = secs(10);

/// What the frames of one topic add up to.
pub trait Feed: Any {
    fn kind(&self) -> FeedKind;

    /// `text` is the frame's.
    fn on_frame(&mut self, frame: &Object<'_>, text: &Utf8Bytes);

    /// Whether it can make nothing of a frame until a snapshot comes, as at the start or after a gap.
    fn lacks_snapshot(&self) -> bool;

    /// What the venue would send a new subscriber first.
    fn snapshot(&self, topic: &str) -> Option<String>;

    /// Frames have been missed.
    fn clear(&mut self);

    /// `Some` for [`FeedKind::Candles`].
    fn candles(&mut self) -> Option<&mut Candles>;
}

#[derive(Clone, Copy, PartialEq)]
pub enum FeedKind {
    /// A book or a ticker. Each new subscription brings a snapshot.
    Prices,
    Candles,
    /// It answers no read, and may be silent for long.
    Other,
}

pub(super) struct Topic {
    pub status: Status,
    pub feed: Box<dyn Feed>,
    pub subscribers: Vec<Rc<Outbox>>,
    /// It has been answered for, or has had a frame.
    pub changed: Rc<Notify>,
    /// When it was last subscribed at the venue.
    pub asked: Option<Instant>,
    /// When it last had a frame.
    heard: Instant,
    /// When it was last wanted.
    pub used: Instant,
    /// The subscriptions since its last frame.
    silent_tries: u32,
    is_used_again: bool,
    /// Until then somebody may be waiting for it who has no other way.
    needed_until: Instant,
}

/// What a topic is wanted for. Where room is short, the lesser gives way.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Need {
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
    /// In the venue's words.
    Refused(String),
}

impl Topic {
    pub fn new(feed: Box<dyn Feed>) -> Topic {
        let now = Instant::now();
        Topic {
            status: Status::Starting,
            feed,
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

    /// Whether it can answer a read. `link_heard` is when its connection last had any frame.
    pub fn is_current(&self, link_heard: Option<Instant>) -> bool {
        if self.status != Status::Running || self.feed.lacks_snapshot() {
            return false;
        }
        if self.feed.kind() == FeedKind::Candles {
            let is_link_alive = link_heard.is_some_and(|heard| heard.elapsed() < CURRENT_FOR);
            return is_link_alive && self.heard.elapsed() < CANDLES_SILENCE;
        }
        self.heard.elapsed() < CURRENT_FOR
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

    pub fn on_answered(&mut self, refusal: Option<String>, close_reason: &str) {
        if refusal.is_some() {
            self.on_lost(close_reason);
        }
        self.status = refusal.map_or(Status::Running, Status::Refused);
        self.changed.notify_waiters();
    }

    /// A delta that follows a gap is kept from the subscribers. They get the next snapshot.
    pub fn on_frame(&mut self, frame: &Object<'_>, text: &Utf8Bytes) {
        self.feed.on_frame(frame, text);
        if !self.feed.lacks_snapshot() {
            self.status = Status::Running;
            self.heard = Instant::now();
            self.silent_tries = 0;
            for subscriber in &self.subscribers {
                subscriber.push(text.clone());
            }
            self.changed.notify_waiters();
        }
    }

    /// Its subscribers are cut off, as they would be without the gateway, and so learn that they have missed frames.
    pub fn on_lost(&mut self, close_reason: &str) {
        for subscriber in self.subscribers.drain(..) {
            subscriber.close(close_reason);
        }
        self.status = Status::Starting;
        self.feed.clear();
    }

    /// Whether it is to be subscribed at the venue now, for the first time or again.
    pub fn needs_subscribing(&self, now: Instant) -> bool {
        let Some(asked) = self.asked else { return true };
        match &self.status {
            Status::Refused(_) => false,
            Status::Starting => now >= asked + START_WAIT,
            Status::Running if self.feed.lacks_snapshot() => {
                let has_broken = self.heard > asked;
                now >= asked + if has_broken { RESTART_WAIT } else { START_WAIT }
            }
            Status::Running => self.is_silent_for(self.longest_silence(), now),
        }
    }

    /// Where a new subscription need not bring a frame, each one that has brought none doubles the wait.
    fn longest_silence(&self) -> Duration {
        let backoff = 1 << self.silent_tries.saturating_sub(1).min(4);
        match self.feed.kind() {
            FeedKind::Prices => SILENCE,
            FeedKind::Candles if self.silent_tries == 0 => CANDLES_SILENCE,
            FeedKind::Candles => (START_WAIT * backoff).min(CANDLES_SILENCE),
            FeedKind::Other => SILENCE * backoff,
        }
    }

    /// Whether it runs, and has neither been heard from nor been asked for in that time.
    pub fn is_silent_for(&self, span: Duration, now: Instant) -> bool {
        self.status == Status::Running && self.asked.is_some_and(|asked| now >= asked.max(self.heard) + span)
    }

    /// Whether it is to be unsubscribed and forgotten.
    pub fn has_expired(&self, now: Instant) -> bool {
        if matches!(self.status, Status::Refused(_)) {
            return self.asked.is_none_or(|asked| now >= asked + REFUSAL_LIFE);
        }
        let linger = if self.feed.kind() == FeedKind::Candles { CANDLES_LINGER } else { LINGER };
        self.subscribers.is_empty() && now >= self.used + linger
    }

    /// What it is kept for. `None` after a read that nobody has repeated, as in a download.
    pub fn need(&self, now: Instant) -> Option<Need> {
        if !self.subscribers.is_empty() || now < self.needed_until {
            Some(Need::OnlyWay)
        } else if !self.is_used_again && now >= self.used + LINGER {
            None
        } else if self.feed.kind() == FeedKind::Candles {
            Some(Need::Candles)
        } else {
            Some(Need::Prices)
        }
    }
}
