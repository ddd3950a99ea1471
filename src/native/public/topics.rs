//! The public topics of one account. Each is subscribed at the venue once, for all who want it.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};
use tokio_tungstenite::tungstenite::Utf8Bytes;

use super::topic::{Status, Topic};
use crate::engine::{AccountId, Input, RelayRequest};
use crate::json::object::Object;
use crate::native::engine::Engine;
use crate::native::market::Category;
use crate::native::sockets::Outbox;
use crate::protocol::Name;

/// Of one category's topic names together. Bybit allows a connection 21,000, and the engine has topics of its own.
const MAX_CHARACTERS: usize = 16_000;

pub(in crate::native) struct Topics {
    engine: Rc<Engine>,
    account: AccountId,
    links: [RefCell<Link>; 4],
    /// A topic has been answered for, or has had its snapshot.
    started: Notify,
}

#[derive(Default)]
struct Link {
    topics: BTreeMap<Name, Topic>,
    heard: Option<Instant>,
}

impl Topics {
    pub(super) fn new(engine: Rc<Engine>, account: AccountId) -> Topics {
        Topics { engine, account, links: Default::default(), started: Notify::new() }
    }

    fn link(&self, category: Category) -> &RefCell<Link> {
        &self.links[category as usize]
    }

    /// Starts the topic unless it runs. The error is in Bybit's words.
    pub fn want(&self, category: Category, name: &str) -> Result<(), String> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b".-_".contains(&byte);
        if name.len() > 80 || !name.contains('.') || !name.bytes().all(is_plain) {
            return Err(format!("error:handler not found,topic:{name}"));
        }
        let topics = &mut self.link(category).borrow_mut().topics;
        if !topics.contains_key(name)
            && topics.keys().map(|known| known.len()).sum::<usize>() + name.len() > MAX_CHARACTERS
        {
            return Err(format!("error:the gateway follows as many topics as it may,topic:{name}"));
        }
        let topic = topics.entry(name.into()).or_insert_with(|| Topic::new(name));
        topic.used = Instant::now();
        self.follow_if_due(category, name, topic);
        Ok(())
    }

    fn follow_if_due(&self, category: Category, name: &str, topic: &mut Topic) {
        let request = || RelayRequest::Follow { link: category.name().into(), topic: name.into() };
        if topic.is_due(Instant::now()) && self.engine.try_tell(Input::Relay(self.account, request())) {
            topic.asked = Some(Instant::now());
        }
    }

    /// `read` is also given when the topic's connection was last heard from.
    pub(super) fn with<T>(
        &self,
        category: Category,
        name: &str,
        read: impl FnOnce(&mut Topic, Option<Instant>) -> Option<T>,
    ) -> Option<T> {
        let Link { topics, heard } = &mut *self.link(category).borrow_mut();
        read(topics.get_mut(name)?, *heard)
    }

    /// Waits until a topic that is wanted runs, and has its snapshot if `whole`.
    pub async fn until_running(
        &self,
        category: Category,
        name: &str,
        whole: bool,
        deadline: Instant,
    ) -> Result<(), String> {
        loop {
            let started = self.started.notified();
            let outcome = self.with(category, name, |topic, _| match &topic.status {
                Status::Refused(why) => Some(Err(why.clone())),
                Status::Running if !(whole && topic.lacks_snapshot()) => Some(Ok(())),
                _ => None,
            });
            if let Some(outcome) = outcome {
                return outcome;
            }
            if timeout_at(deadline, started).await.is_err() {
                return Err(format!("error:the gateway has no answer from Bybit yet,topic:{name}"));
            }
        }
    }

    /// The subscriber gets a snapshot first, where the topic has one.
    pub fn join(&self, category: Category, name: &str, subscriber: &Rc<Outbox>) {
        self.with(category, name, |topic, _| {
            topic.subscribers.push(subscriber.clone());
            topic.snapshot(name).map(|snapshot| subscriber.push(snapshot.into()))
        });
    }

    pub fn leave(&self, category: Category, name: &str, subscriber: &Rc<Outbox>) {
        self.with(category, name, |topic, _| {
            topic.subscribers.retain(|other| !Rc::ptr_eq(other, subscriber));
            topic.used = Instant::now();
            Some(())
        });
    }

    pub fn on_frame(&self, category: Category, text: String) {
        let (text, link) = (Utf8Bytes::from(text), &mut *self.link(category).borrow_mut());
        let frame = Object::parse(&text);
        link.heard = Some(Instant::now());
        let Some(topic) = link.topics.get_mut(&*frame.text("topic")) else { return };
        if topic.status != Status::Running || topic.lacks_snapshot() {
            self.started.notify_waiters();
        }
        topic.on_frame(&frame, &text);
    }

    pub fn on_answered(&self, category: Category, name: &str, refusal: Option<String>) {
        self.with(category, name, |topic, _| {
            if refusal.is_some() {
                topic.on_lost();
            }
            topic.status = refusal.map_or(Status::Running, Status::Refused);
            Some(())
        });
        self.started.notify_waiters();
    }

    pub fn on_lost(&self, category: Category) {
        let link = &mut *self.link(category).borrow_mut();
        link.heard = None;
        link.topics.values_mut().for_each(Topic::on_lost);
    }

    /// Ends the topics that nobody wants, and starts those again that have broken.
    pub fn tend(&self) {
        for category in Category::ALL {
            self.link(category).borrow_mut().topics.retain(|name, topic| {
                if !topic.is_spent(Instant::now()) {
                    self.follow_if_due(category, name, topic);
                    return true;
                }
                let request = RelayRequest::Unfollow { link: category.name().into(), topic: name.clone() };
                !self.engine.try_tell(Input::Relay(self.account, request))
            });
        }
    }
}
