//! A bot's socket at `/v5/public/CHANNEL`.

use std::rc::Rc;

use futures::future::LocalBoxFuture;
use ordergate_base::json::object::Object;
use ordergate_native::public::{Subscriptions, TopicError};
use ordergate_native::sockets::{Outbox, Peer, Socket};
use ordergate_native::{Account, Purpose};
use serde_json::{Value, json};

use super::{acknowledge, acknowledgement, arguments};
use crate::Category;

pub(super) struct PublicSocket {
    /// `None` on a channel that is not a category's.
    category: Option<Category>,
    subscriptions: Subscriptions,
}

impl Socket for PublicSocket {
    fn purpose(&self) -> Purpose {
        Purpose::PublicSocket
    }

    fn on_text<'a>(&'a mut self, peer: &'a mut Peer, text: &'a str) -> LocalBoxFuture<'a, ()> {
        Box::pin(async move { self.on_frame(peer, &Object::parse(text)).await })
    }
}

impl PublicSocket {
    pub fn new(account: &Rc<Account>, channel: &'static str, outbox: &Rc<Outbox>) -> PublicSocket {
        let subscriptions = Subscriptions::new(account.clone(), channel, outbox.clone());
        PublicSocket { category: Category::parse(channel), subscriptions }
    }

    async fn on_frame(&mut self, peer: &Peer, request: &Object<'_>) {
        let category = self.category;
        let topics = arguments(request);
        let success = acknowledgement(peer, request, true, "");
        match &*request.text("op") {
            "ping" if category == Some(Category::Option) => {
                peer.send(json!({"args": [peer.layer.now_ms().to_string()], "op": "pong"}));
            }
            "ping" => acknowledge(peer, request, true, "pong"),
            "subscribe" => {
                let write = move |topics: &[String], outcome| answer(category, success, topics, outcome).to_string();
                self.subscriptions.subscribe(topics, write).await;
            }
            "unsubscribe" => {
                self.subscriptions.unsubscribe(&topics);
                peer.send(answer(category, success, &topics, Ok(())));
            }
            _ => acknowledge(peer, request, false, "error:the op must be subscribe, unsubscribe or ping"),
        }
    }
}

/// `answer` is the one that futures give for a success.
fn answer(category: Option<Category>, mut answer: Value, topics: &[String], outcome: Result<(), TopicError>) -> Value {
    if category == Some(Category::Option) {
        let data = match outcome {
            Ok(()) => json!({"failTopics": [], "successTopics": topics}),
            Err(_) => json!({"failTopics": topics, "successTopics": []}),
        };
        return json!({"success": true, "conn_id": answer["conn_id"], "data": data, "type": "COMMAND_RESP"});
    }
    if let Err(error) = outcome {
        answer["success"] = false.into();
        answer["ret_msg"] = message_of(error).into();
    } else if category == Some(Category::Spot) {
        answer["ret_msg"] = answer["op"].clone();
    }
    answer
}

fn message_of(error: TopicError) -> String {
    match error {
        TopicError::NoSuchTopic(topic) => format!("error:handler not found,topic:{topic}"),
        TopicError::NoRoom(topic) => format!("error:the gateway follows as many topics as it may,topic:{topic}"),
        TopicError::Unanswered(topic) => format!("error:the gateway has no answer from Bybit yet,topic:{topic}"),
        TopicError::Refused { message } => message,
    }
}
