//! A bot's socket at `/v5/public/CHANNEL`.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use ordergate_base::json::object::Object;
use ordergate_base::time::secs;
use serde_json::{Value, json};
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::{Outbox, Peer, arguments};
use crate::call::ANSWER_WITHIN;
use crate::layer::Account;
use crate::market::Category;
use crate::public::{Channel, Need};

/// Subscriptions that may wait for Bybit side by side, before the socket's next frame waits for one of them.
const MAX_STARTING: usize = 256;
/// A bot that asks for a topic which has been this quiet may have given it up for dead. It gets a new subscription.
const SUSPECT_SILENCE: Duration = secs(5);

pub(super) struct PublicSocket {
    subscriber: Rc<Subscriber>,
    starting: JoinSet<()>,
}

struct Subscriber {
    account: Rc<Account>,
    channel: Channel,
    outbox: Rc<Outbox>,
    /// Each with whether it has been joined yet.
    topics: RefCell<BTreeMap<String, bool>>,
}

impl Drop for Subscriber {
    fn drop(&mut self) {
        self.topics.take().keys().for_each(|topic| self.account.public.topics.leave(self.channel, topic, &self.outbox));
    }
}

impl PublicSocket {
    pub fn new(account: Rc<Account>, channel: Channel, outbox: Rc<Outbox>) -> PublicSocket {
        let subscriber = Rc::new(Subscriber { account, channel, outbox, topics: RefCell::default() });
        PublicSocket { subscriber, starting: JoinSet::new() }
    }

    pub async fn on_frame(&mut self, peer: &Peer, request: &Object<'_>) {
        let subscriber = self.subscriber.clone();
        let topics = arguments(request);
        let answer = peer.acknowledgement(request, true, "");
        match &*request.text("op") {
            "ping" if subscriber.channel == Category::Option.into() => {
                peer.send(json!({"args": [peer.layer.clock.now_ms().to_string()], "op": "pong"}));
            }
            "ping" => peer.acknowledge(request, true, "pong"),
            "subscribe" => {
                if let Err(why) = subscriber.want(&topics) {
                    return subscriber.answer(answer, &topics, Err(why));
                }
                while self.starting.try_join_next().is_some() {}
                if self.starting.len() >= MAX_STARTING {
                    self.starting.join_next().await;
                }
                self.starting.spawn_local(async move { subscriber.subscribe(answer, &topics).await });
            }
            "unsubscribe" => {
                for topic in topics.iter().filter(|topic| subscriber.topics.borrow_mut().remove(*topic).is_some()) {
                    subscriber.account.public.topics.leave(subscriber.channel, topic, &subscriber.outbox);
                }
                subscriber.answer(answer, &topics, Ok(()));
            }
            _ => peer.acknowledge(request, false, "error:the op must be subscribe, unsubscribe or ping"),
        }
    }
}

impl Subscriber {
    fn want(&self, topics: &[String]) -> Result<(), String> {
        topics.iter().try_for_each(|topic| self.account.public.topics.want(self.channel, topic, Need::OnlyWay))?;
        for topic in topics {
            self.account.public.topics.renew(self.channel, topic, SUSPECT_SILENCE);
            self.topics.borrow_mut().entry(topic.clone()).or_insert(false);
        }
        Ok(())
    }

    /// It is acknowledged once Bybit has taken every topic. One bad topic fails the whole request, as it does there.
    async fn subscribe(&self, answer: Value, topics: &[String]) {
        let shared = &self.account.public.topics;
        let deadline = Instant::now() + ANSWER_WITHIN;
        let mut outcome = Ok(());
        for topic in topics {
            outcome = outcome.and(shared.until_running(self.channel, topic, deadline).await);
        }
        self.answer(answer, topics, outcome.clone());
        let mut own = self.topics.borrow_mut();
        for topic in topics {
            match own.get_mut(topic) {
                Some(is_joined @ false) if outcome.is_ok() => {
                    *is_joined = true;
                    shared.join(self.channel, topic, &self.outbox);
                }
                Some(false) => drop(own.remove(topic)),
                _ => {}
            }
        }
    }

    /// `answer` is the one that futures give for a success.
    fn answer(&self, mut answer: Value, topics: &[String], outcome: Result<(), String>) {
        match outcome {
            _ if self.channel == Category::Option.into() => {
                let (taken, failed) = if outcome.is_ok() { (topics, &[][..]) } else { (&[][..], topics) };
                let data = json!({"failTopics": failed, "successTopics": taken});
                answer = json!({"success": true, "conn_id": answer["conn_id"], "data": data, "type": "COMMAND_RESP"});
            }
            Err(why) => (answer["success"], answer["ret_msg"]) = (false.into(), why.into()),
            Ok(()) if self.channel == Category::Spot.into() => answer["ret_msg"] = answer["op"].clone(),
            Ok(()) => {}
        }
        self.outbox.push(answer.to_string().into());
    }
}
