//! The public topics of one account. Each is subscribed at the venue once, for all who want it.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use ordergate_base::json::object::Object;
use ordergate_engine::{AccountId, Input, RelayRequest};
use ordergate_protocol::Name;
use tokio::time::{Instant, timeout_at};
use tokio_tungstenite::tungstenite::Utf8Bytes;

use super::channel::Channel;
use super::topic::{Need, Status, Topic};
use crate::engine::Engine;
use crate::sockets::Outbox;

/// Of one channel's topic names together. Bybit allows a connection 21,000, and the engine has topics of its own.
const MAX_CHARACTERS: usize = 16_000;

pub struct Topics {
    engine: Rc<Engine>,
    account: AccountId,
    links: [RefCell<Link>; Channel::COUNT],
}

#[derive(Default)]
struct Link {
    topics: BTreeMap<Name, Topic>,
    heard: Option<Instant>,
}

impl Topics {
    pub(super) fn new(engine: Rc<Engine>, account: AccountId) -> Topics {
        Topics { engine, account, links: Default::default() }
    }

    fn link(&self, channel: Channel) -> &RefCell<Link> {
        &self.links[channel.index()]
    }

    /// Starts the topic unless it runs. The error is in Bybit's words.
    pub fn want(&self, channel: Channel, name: &str, need: Need) -> Result<(), String> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b".-_/".contains(&byte);
        if !(1..=80).contains(&name.len()) || !name.bytes().all(is_plain) {
            return Err(format!("error:handler not found,topic:{name}"));
        }
        let topics = &mut self.link(channel).borrow_mut().topics;
        if !topics.contains_key(name) && self.make_room(channel, topics, name.len(), need).is_none() {
            return Err(format!("error:the gateway follows as many topics as it may,topic:{name}"));
        }
        let topic = topics.entry(name.into()).or_insert_with(|| Topic::new(name));
        topic.on_wanted(need);
        if topic.is_due(Instant::now()) {
            self.follow(channel, name, topic);
        }
        Ok(())
    }

    /// Ends topics that are kept for a lesser need: the least first, and of those the longest unused.
    fn make_room(&self, channel: Channel, topics: &mut BTreeMap<Name, Topic>, length: usize, need: Need) -> Option<()> {
        let now = Instant::now();
        while topics.keys().map(|name| name.len()).sum::<usize>() + length > MAX_CHARACTERS {
            let (name, least) = topics.iter().min_by_key(|(_, topic)| (topic.need(now), topic.used))?;
            if least.need(now) >= Some(need) || !self.unfollow(channel, name) {
                return None;
            }
            topics.remove(&name.clone());
        }
        Some(())
    }

    /// Subscribes again to a topic that has been silent for so long. A book or a ticker then brings a snapshot.
    pub fn renew(&self, channel: Channel, name: &str, silence: Duration) {
        self.with(channel, name, |topic, _| {
            topic.is_silent_for(silence, Instant::now()).then(|| self.follow(channel, name, topic))
        });
    }

    fn follow(&self, channel: Channel, name: &str, topic: &mut Topic) {
        let request = RelayRequest::Follow { link: channel.name().into(), topic: name.into() };
        if self.engine.try_tell(Input::Relay(self.account, request)) {
            topic.on_asked();
        }
    }

    /// Says whether the engine could be told.
    fn unfollow(&self, channel: Channel, name: &Name) -> bool {
        let request = RelayRequest::Unfollow { link: channel.name().into(), topic: name.clone() };
        self.engine.try_tell(Input::Relay(self.account, request))
    }

    /// `read` is also given when the topic's connection was last heard from.
    pub(super) fn with<T>(
        &self,
        channel: Channel,
        name: &str,
        read: impl FnOnce(&mut Topic, Option<Instant>) -> Option<T>,
    ) -> Option<T> {
        let Link { topics, heard } = &mut *self.link(channel).borrow_mut();
        read(topics.get_mut(name)?, *heard)
    }

    /// Waits until `is_met` holds of a topic that is wanted, and that Bybit has taken.
    pub(super) async fn until(
        &self,
        channel: Channel,
        name: &str,
        deadline: Instant,
        is_met: impl Fn(&Topic, Option<Instant>) -> bool,
    ) -> Result<(), String> {
        while let Some(changed) = self.with(channel, name, |topic, _| Some(topic.changed.clone())) {
            let outcome = self.with(channel, name, |topic, link_heard| match &topic.status {
                Status::Refused(why) => Some(Err(why.clone())),
                Status::Running if is_met(topic, link_heard) => Some(Ok(())),
                _ => None,
            });
            if let Some(outcome) = outcome {
                return outcome;
            }
            if timeout_at(deadline, changed.notified()).await.is_err() {
                break;
            }
        }
        Err(format!("error:the gateway has no answer from Bybit yet,topic:{name}"))
    }

    pub async fn until_running(&self, channel: Channel, name: &str, deadline: Instant) -> Result<(), String> {
        self.until(channel, name, deadline, |_, _| true).await
    }

    /// The subscriber gets a snapshot first, where the topic has one.
    pub fn join(&self, channel: Channel, name: &str, subscriber: &Rc<Outbox>) {
        self.with(channel, name, |topic, _| {
            topic.subscribers.push(subscriber.clone());
            topic.snapshot(name).map(|snapshot| subscriber.push(snapshot.into()))
        });
    }

    pub fn leave(&self, channel: Channel, name: &str, subscriber: &Rc<Outbox>) {
        self.with(channel, name, |topic, _| {
            topic.subscribers.retain(|other| !Rc::ptr_eq(other, subscriber));
            topic.used = Instant::now();
            Some(())
        });
    }

    pub fn on_frame(&self, channel: Channel, text: String) {
        let text = Utf8Bytes::from(text);
        let link = &mut *self.link(channel).borrow_mut();
        let frame = Object::parse(&text);
        link.heard = Some(Instant::now());
        if let Some(topic) = link.topics.get_mut(&*frame.text("topic")) {
            topic.on_frame(&frame, &text);
        }
    }

    pub fn on_answered(&self, channel: Channel, name: &str, refusal: Option<String>) {
        let link = &mut *self.link(channel).borrow_mut();
        link.heard = Some(Instant::now());
        if let Some(topic) = link.topics.get_mut(name) {
            topic.on_answered(refusal);
        }
    }

    pub fn on_lost(&self, channel: Channel) {
        let link = &mut *self.link(channel).borrow_mut();
        link.heard = None;
        link.topics.values_mut().for_each(Topic::on_lost);
    }

    /// Ends the topics that nobody wants, and starts those again that have broken or fallen silent.
    pub fn tend(&self) {
        let now = Instant::now();
        for channel in Channel::all() {
            self.link(channel).borrow_mut().topics.retain(|name, topic| {
                if topic.is_spent(now) {
                    return !self.unfollow(channel, name);
                }
                if topic.is_due(now) {
                    self.follow(channel, name, topic);
                }
                true
            });
        }
    }
}
