//! A bot's socket at `/v5/public/CATEGORY`.

use std::collections::BTreeSet;
use std::rc::Rc;

use serde_json::json;
use tokio::time::Instant;

use super::{Outbox, Peer, arguments};
use crate::json::object::Object;
use crate::native::call::ANSWER_WITHIN;
use crate::native::layer::Account;
use crate::native::market::Category;

pub(super) struct PublicSocket {
    account: Rc<Account>,
    category: Category,
    outbox: Rc<Outbox>,
    topics: BTreeSet<String>,
}

impl Drop for PublicSocket {
    fn drop(&mut self) {
        self.topics.iter().for_each(|topic| self.account.public.topics.leave(self.category, topic, &self.outbox));
    }
}

impl PublicSocket {
    pub fn new(account: Rc<Account>, category: Category, outbox: Rc<Outbox>) -> PublicSocket {
        PublicSocket { account, category, outbox, topics: BTreeSet::new() }
    }

    pub async fn on_frame(&mut self, peer: &Peer, request: &Object<'_>) {
        let topics = arguments(request);
        match &*request.text("op") {
            "ping" if self.category == Category::Option => {
                peer.send(json!({"args": [peer.layer.clock.now_ms().to_string()], "op": "pong"}));
            }
            "ping" => peer.acknowledge(request, true, "pong"),
            "subscribe" => self.subscribe(peer, request, &topics).await,
            "unsubscribe" => {
                for topic in topics.iter().filter(|topic| self.topics.remove(*topic)) {
                    self.account.public.topics.leave(self.category, topic, &self.outbox);
                }
                self.answer(peer, request, &topics, Ok(()));
            }
            _ => peer.acknowledge(request, false, "error:the op must be subscribe, unsubscribe or ping"),
        }
    }

    /// It is acknowledged once Bybit has taken every topic. One bad topic fails the whole request, as it does there.
    async fn subscribe(&mut self, peer: &Peer, request: &Object<'_>, topics: &[String]) {
        let (shared, deadline) = (&self.account.public.topics, Instant::now() + ANSWER_WITHIN);
        let started = async {
            topics.iter().try_for_each(|topic| shared.want(self.category, topic))?;
            for topic in topics {
                shared.until_running(self.category, topic, false, deadline).await?;
            }
            Ok(())
        };
        let outcome = started.await;
        self.answer(peer, request, topics, outcome.clone());
        for topic in topics.iter().filter(|topic| outcome.is_ok() && self.topics.insert((*topic).clone())) {
            shared.join(self.category, topic, &self.outbox);
        }
    }

    fn answer(&self, peer: &Peer, request: &Object<'_>, topics: &[String], outcome: Result<(), String>) {
        if self.category == Category::Option {
            let (taken, failed) = if outcome.is_ok() { (topics, &[][..]) } else { (&[][..], topics) };
            let data = json!({"failTopics": failed, "successTopics": taken});
            return peer
                .send(json!({"success": true, "conn_id": peer.connection_id, "data": data, "type": "COMMAND_RESP"}));
        }
        match outcome {
            Ok(()) if self.category == Category::Spot => peer.acknowledge(request, true, &request.text("op")),
            Ok(()) => peer.acknowledge(request, true, ""),
            Err(why) => peer.acknowledge(request, false, &why),
        }
    }
}
