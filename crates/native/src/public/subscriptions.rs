//! The public topics that one socket of a bot's has subscribed to.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use ordergate_base::time::secs;
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::topic::Need;
use super::topics::TopicError;
use crate::account::Account;
use crate::call::ANSWER_WITHIN;
use crate::sockets::Outbox;

/// Subscriptions that may wait for the venue side by side, before the socket's next frame waits for one of them.
const MAX_STARTING: usize = 256;
/// A bot that asks for a topic which has been this quiet may have given it up for dead. It gets a new subscription.
const SUSPECT_SILENCE: Duration = secs(5);

/// Dropping it leaves each topic.
pub struct Subscriptions {
    subscriber: Rc<Subscriber>,
    starting: JoinSet<()>,
}

struct Subscriber {
    account: Rc<Account>,
    link: &'static str,
    outbox: Rc<Outbox>,
    topics: RefCell<BTreeMap<String, Membership>>,
}

#[derive(PartialEq)]
enum Membership {
    /// The bot has not been answered yet, and gets no frames.
    Asked,
    Joined,
}

impl Drop for Subscriber {
    fn drop(&mut self) {
        for topic in self.topics.take().keys() {
            self.account.public.topics.leave(self.link, topic, &self.outbox);
        }
    }
}

impl Subscriptions {
    pub fn new(account: Rc<Account>, link: &'static str, outbox: Rc<Outbox>) -> Subscriptions {
        let subscriber = Rc::new(Subscriber { account, link, outbox, topics: RefCell::default() });
        Subscriptions { subscriber, starting: JoinSet::new() }
    }

    /// The frame that `answer` writes is sent once the venue has taken every topic, and before any of their frames.
    /// One bad topic fails them all.
    pub async fn subscribe(
        &mut self,
        topics: Vec<String>,
        answer: impl FnOnce(&[String], Result<(), TopicError>) -> String + 'static,
    ) {
        let subscriber = self.subscriber.clone();
        if let Err(error) = subscriber.ask_for(&topics) {
            return subscriber.outbox.push(answer(&topics, Err(error)).into());
        }
        while self.starting.try_join_next().is_some() {}
        if self.starting.len() >= MAX_STARTING {
            self.starting.join_next().await;
        }
        self.starting.spawn_local(async move {
            let outcome = subscriber.until_running(&topics).await;
            let are_running = outcome.is_ok();
            subscriber.outbox.push(answer(&topics, outcome).into());
            if are_running {
                subscriber.join(&topics);
            } else {
                subscriber.give_up(&topics);
            }
        });
    }

    pub fn unsubscribe(&self, topics: &[String]) {
        let subscriber = &self.subscriber;
        for topic in topics {
            if subscriber.topics.borrow_mut().remove(topic).is_some() {
                subscriber.account.public.topics.leave(subscriber.link, topic, &subscriber.outbox);
            }
        }
    }
}

impl Subscriber {
    fn ask_for(&self, topics: &[String]) -> Result<(), TopicError> {
        let shared = &self.account.public.topics;
        for topic in topics {
            shared.want(self.link, topic, Need::OnlyWay)?;
        }
        for topic in topics {
            shared.renew(self.link, topic, SUSPECT_SILENCE);
            self.topics.borrow_mut().entry(topic.clone()).or_insert(Membership::Asked);
        }
        Ok(())
    }

    /// It waits for each of them, and returns the first error.
    async fn until_running(&self, topics: &[String]) -> Result<(), TopicError> {
        let deadline = Instant::now() + ANSWER_WITHIN;
        let mut outcome = Ok(());
        for topic in topics {
            outcome = outcome.and(self.account.public.topics.until(self.link, topic, deadline, |_, _| true).await);
        }
        outcome
    }

    /// The bot may have unsubscribed from some meanwhile, or have had them before.
    fn join(&self, topics: &[String]) {
        for topic in topics {
            if let Some(membership @ Membership::Asked) = self.topics.borrow_mut().get_mut(topic) {
                *membership = Membership::Joined;
                self.account.public.topics.join(self.link, topic, &self.outbox);
            }
        }
    }

    fn give_up(&self, topics: &[String]) {
        self.topics
            .borrow_mut()
            .retain(|topic, membership| *membership == Membership::Joined || !topics.contains(topic));
    }
}
