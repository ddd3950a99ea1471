//! The public topics of one account. Each is subscribed at the venue once, for all who want it.

use std::any::Any;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use ordergate_base::json::object::Object;
use ordergate_engine::{AccountId, Input, RelayRequest};
use ordergate_protocol::Name;
use tokio::time::{Instant, timeout_at};

use super::topic::{Feed, Need, Status, Topic};
use crate::dialect::MarketData;
use crate::engine::Engine;
use crate::sockets::{Outbox, Utf8Bytes};

pub struct Topics {
    engine: Rc<Engine>,
    dialect: Rc<dyn MarketData>,
    account: AccountId,
    /// By the engine's name for each.
    links: BTreeMap<&'static str, RefCell<Link>>,
}

#[derive(Default)]
struct Link {
    topics: BTreeMap<Name, Topic>,
    heard: Option<Instant>,
}

/// Why a topic does not run. The first three hold its name.
pub enum TopicError {
    NoSuchTopic(String),
    /// The link has as many topics as it may.
    NoRoom(String),
    /// The venue has not answered the subscription in time.
    Unanswered(String),
    /// In the venue's words.
    Refused {
        message: String,
    },
}

impl Topics {
    pub(super) fn new(engine: Rc<Engine>, dialect: Rc<dyn MarketData>, account: AccountId) -> Topics {
        let links = dialect.public_links().iter().map(|link| (*link, RefCell::default())).collect();
        Topics { engine, dialect, account, links }
    }

    pub(crate) fn has_link(&self, link: &str) -> bool {
        self.links.contains_key(link)
    }

    /// Starts the topic unless it runs.
    pub(super) fn want(&self, link: &str, name: &str, need: Need) -> Result<(), TopicError> {
        let no_such_topic = || TopicError::NoSuchTopic(name.into());
        let topics = &mut self.links.get(link).ok_or_else(no_such_topic)?.borrow_mut().topics;
        let topic = match topics.get_mut(name) {
            Some(topic) => topic,
            None => {
                let feed = self.dialect.new_feed(name).ok_or_else(no_such_topic)?;
                if !self.make_room(link, topics, name.len(), need) {
                    return Err(TopicError::NoRoom(name.into()));
                }
                topics.entry(name.into()).or_insert(Topic::new(feed))
            }
        };
        topic.on_wanted(need);
        if topic.needs_subscribing(Instant::now()) {
            self.follow(link, name, topic);
        }
        Ok(())
    }

    /// Ends topics that are kept for a lesser need: the least first, and of those the longest unused. Returns whether
    /// a name of this length fits now.
    fn make_room(&self, link: &str, topics: &mut BTreeMap<Name, Topic>, length: usize, need: Need) -> bool {
        let now = Instant::now();
        while topics.keys().map(|name| name.len()).sum::<usize>() + length > self.dialect.max_topic_characters() {
            let Some((name, least)) = topics.iter().min_by_key(|(_, topic)| (topic.need(now), topic.used)) else {
                return false;
            };
            if least.need(now) >= Some(need) || !self.unfollow(link, name) {
                return false;
            }
            topics.remove(&name.clone());
        }
        true
    }

    /// Subscribes again to a topic that has been silent for so long. A book or a ticker then brings a snapshot.
    pub(super) fn renew(&self, link: &str, name: &str, silence: Duration) {
        self.with(link, name, |topic, _| {
            if topic.is_silent_for(silence, Instant::now()) {
                self.follow(link, name, topic);
            }
        });
    }

    fn follow(&self, link: &str, name: &str, topic: &mut Topic) {
        let request = RelayRequest::Follow { link: link.into(), topic: name.into() };
        if self.engine.try_tell(Input::Relay(self.account, request)) {
            topic.on_asked();
        }
    }

    /// Says whether the engine could be told.
    fn unfollow(&self, link: &str, name: &Name) -> bool {
        let request = RelayRequest::Unfollow { link: link.into(), topic: name.clone() };
        self.engine.try_tell(Input::Relay(self.account, request))
    }

    /// `None` if there is no such topic. `read` is also given when the topic's connection was last heard from.
    pub(super) fn with<T>(
        &self,
        link: &str,
        name: &str,
        read: impl FnOnce(&mut Topic, Option<Instant>) -> T,
    ) -> Option<T> {
        let Link { topics, heard } = &mut *self.links.get(link)?.borrow_mut();
        Some(read(topics.get_mut(name)?, *heard))
    }

    /// Reads a topic's feed, as the dialect has made it, if the topic is known to be current.
    pub fn read<F: Feed, T>(&self, link: &str, name: &str, read: impl FnOnce(&F) -> Option<T>) -> Option<T> {
        self.with(link, name, |topic, link_heard| {
            let feed: &dyn Any = &*topic.feed;
            if topic.is_current(link_heard) { read(feed.downcast_ref()?) } else { None }
        })?
    }

    /// Waits until the venue has taken a topic that is wanted, and `is_met` holds of it.
    pub(super) async fn until(
        &self,
        link: &str,
        name: &str,
        deadline: Instant,
        is_met: impl Fn(&mut Topic, Option<Instant>) -> bool,
    ) -> Result<(), TopicError> {
        while let Some(changed) = self.with(link, name, |topic, _| topic.changed.clone()) {
            let outcome = self.with(link, name, |topic, link_heard| match &topic.status {
                Status::Refused(message) => Some(Err(TopicError::Refused { message: message.clone() })),
                Status::Running => is_met(topic, link_heard).then_some(Ok(())),
                Status::Starting => None,
            });
            if let Some(outcome) = outcome.flatten() {
                return outcome;
            }
            if timeout_at(deadline, changed.notified()).await.is_err() {
                break;
            }
        }
        Err(TopicError::Unanswered(name.into()))
    }

    /// The subscriber gets a snapshot first, where the topic has one.
    pub(super) fn join(&self, link: &str, name: &str, subscriber: &Rc<Outbox>) {
        self.with(link, name, |topic, _| {
            topic.subscribers.push(subscriber.clone());
            if let Some(snapshot) = topic.feed.snapshot(name) {
                subscriber.push(snapshot.into());
            }
        });
    }

    pub(super) fn leave(&self, link: &str, name: &str, subscriber: &Rc<Outbox>) {
        self.with(link, name, |topic, _| {
            topic.subscribers.retain(|other| !Rc::ptr_eq(other, subscriber));
            topic.used = Instant::now();
        });
    }

    pub(crate) fn on_frame(&self, link: &str, text: String) {
        let Some(mut link) = self.links.get(link).map(RefCell::borrow_mut) else { return };
        let text = Utf8Bytes::from(text);
        let frame = Object::parse(&text);
        link.heard = Some(Instant::now());
        if let Some(topic) = link.topics.get_mut(&*self.dialect.topic_of(&frame)) {
            topic.on_frame(&frame, &text);
        }
    }

    /// After a refusal, the topic's subscribers are closed with `close_reason`.
    pub(crate) fn on_answered(&self, link: &str, name: &str, refusal: Option<String>, close_reason: &str) {
        let Some(mut link) = self.links.get(link).map(RefCell::borrow_mut) else { return };
        link.heard = Some(Instant::now());
        if let Some(topic) = link.topics.get_mut(name) {
            topic.on_answered(refusal, close_reason);
        }
    }

    pub(crate) fn on_lost(&self, link: &str, close_reason: &str) {
        let Some(mut link) = self.links.get(link).map(RefCell::borrow_mut) else { return };
        link.heard = None;
        for topic in link.topics.values_mut() {
            topic.on_lost(close_reason);
        }
    }

    /// Ends the topics that nobody wants, and starts those again that have broken or fallen silent.
    pub(crate) fn on_tick(&self) {
        let now = Instant::now();
        for link in self.dialect.public_links() {
            self.links[link].borrow_mut().topics.retain(|name, topic| {
                if topic.has_expired(now) {
                    return !self.unfollow(link, name);
                }
                if topic.needs_subscribing(now) {
                    self.follow(link, name, topic);
                }
                true
            });
        }
    }
}
