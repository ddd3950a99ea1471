//! A bot's socket at `/v5/private`.

use std::rc::Rc;

use futures::future::LocalBoxFuture;
use ordergate_base::json::object::Object;
use ordergate_native::sockets::{Peer, Socket, Subscriber};
use ordergate_native::{Caller, Purpose, Refusal};
use serde_json::json;

use super::stream::Topic;
use super::{acknowledge, arguments, request_id, signer};

#[derive(Default)]
pub(super) struct PrivateSocket {
    subscriber: Option<Rc<Subscriber>>,
}

impl Socket for PrivateSocket {
    fn purpose(&self) -> Purpose {
        Purpose::PrivateRead
    }

    fn on_text<'a>(&'a mut self, peer: &'a mut Peer, text: &'a str) -> LocalBoxFuture<'a, ()> {
        Box::pin(async move { self.on_frame(peer, &Object::parse(text)).await })
    }
}

impl PrivateSocket {
    async fn on_frame(&mut self, peer: &mut Peer, request: &Object<'_>) {
        match (&*request.text("op"), &self.subscriber) {
            ("ping", _) => {
                let id = request_id(request);
                let now = peer.layer.now_ms().to_string();
                peer.send(json!({"req_id": id, "op": "pong", "args": [now], "conn_id": peer.connection_id}));
            }
            ("auth", Some(_)) => acknowledge(peer, request, false, "error:already authenticated"),
            ("auth", None) => match reader(peer, request) {
                Ok(bot) => {
                    peer.sign_in(&bot);
                    let subscriber = Subscriber { bot, outbox: peer.outbox.clone(), topics: Default::default() };
                    self.subscriber = Some(Rc::new(subscriber));
                    acknowledge(peer, request, true, "");
                }
                Err(refusal) => acknowledge(peer, request, false, &refusal.message),
            },
            (_, None) => acknowledge(peer, request, false, "Request not authorized"),
            ("subscribe", Some(subscriber)) => subscribe(peer, subscriber, request).await,
            ("unsubscribe", Some(subscriber)) => {
                let topics = arguments(request);
                subscriber.topics.borrow_mut().retain(|topic| !topics.contains(topic));
                acknowledge(peer, request, true, "");
            }
            _ => acknowledge(peer, request, false, "error:the op must be auth, subscribe, unsubscribe or ping"),
        }
    }
}

/// The socket shows the account's money, so a good signature is not enough.
fn reader(peer: &Peer, request: &Object<'_>) -> Result<Rc<Caller>, Refusal> {
    let bot = signer(peer, request)?;
    bot.check_account(&peer.account.name)?;
    Ok(bot)
}

/// An acknowledgement promises that no row is missed from then on.
async fn subscribe(peer: &Peer, subscriber: &Rc<Subscriber>, request: &Object<'_>) {
    let topics = arguments(request);
    if let Some(topic) = topics.iter().find(|topic| Topic::parse(topic).is_none()) {
        return acknowledge(peer, request, false, &format!("error:handler not found,topic:{topic}"));
    }
    if !peer.await_private_stream(&subscriber.bot).await {
        return;
    }
    // The gateway's own connection has the others anyway.
    if topics.iter().any(|topic| topic == "greeks") {
        peer.account.follow("private", "greeks").await;
    }
    subscriber.topics.borrow_mut().extend(topics);
    peer.account.stream.join(subscriber);
    acknowledge(peer, request, true, "");
}
