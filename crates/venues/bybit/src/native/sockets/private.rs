//! A bot's socket at `/v5/private`.

use std::rc::Rc;

use ordergate_base::json::object::Object;
use ordergate_engine::{Input, RelayRequest};
use serde_json::json;
use tokio::time::Instant;

use super::stream::{Subscriber, Topic};
use super::{Peer, arguments, request_id};
use crate::answer::Refusal;
use crate::bots::Bot;
use crate::call::ANSWER_WITHIN;

#[derive(Default)]
pub(super) struct PrivateSocket {
    subscriber: Option<Rc<Subscriber>>,
}

impl PrivateSocket {
    pub async fn on_frame(&mut self, peer: &mut Peer, request: &Object<'_>) {
        match (&*request.text("op"), &self.subscriber) {
            ("ping", _) => {
                let id = request_id(request);
                let now = peer.layer.clock.now_ms().to_string();
                peer.send(json!({"req_id": id, "op": "pong", "args": [now], "conn_id": peer.connection_id}));
            }
            ("auth", Some(_)) => peer.acknowledge(request, false, "error:already authenticated"),
            ("auth", None) => match reader(peer, request) {
                Ok(bot) => {
                    peer.sign_in(&bot);
                    let subscriber = Subscriber { bot, outbox: peer.outbox.clone(), topics: Default::default() };
                    self.subscriber = Some(Rc::new(subscriber));
                    peer.acknowledge(request, true, "");
                }
                Err(refusal) => peer.acknowledge(request, false, &refusal.message),
            },
            (_, None) => peer.acknowledge(request, false, "Request not authorized"),
            ("subscribe", Some(subscriber)) => subscribe(peer, subscriber, request).await,
            ("unsubscribe", Some(subscriber)) => {
                let topics = arguments(request);
                subscriber.topics.borrow_mut().retain(|topic| !topics.contains(&topic.name));
                peer.acknowledge(request, true, "");
            }
            _ => peer.acknowledge(request, false, "error:the op must be auth, subscribe, unsubscribe or ping"),
        }
    }
}

/// The socket shows the account's money, so a good signature is not enough.
fn reader(peer: &Peer, request: &Object<'_>) -> Result<Rc<Bot>, Refusal> {
    let bot = peer.signer(request)?;
    bot.check_account(&peer.account.name)?;
    Ok(bot)
}

/// An acknowledgement promises that no row is missed from then on.
async fn subscribe(peer: &Peer, subscriber: &Rc<Subscriber>, request: &Object<'_>) {
    let topics = arguments(request);
    let deadline = Instant::now() + ANSWER_WITHIN;
    if let Some(topic) = topics.iter().find(|topic| Topic::parse(topic).is_none()) {
        return peer.acknowledge(request, false, &format!("error:handler not found,topic:{topic}"));
    }
    if subscriber.bot.session(deadline).await.is_err() || !peer.account.stream.is_up_by(deadline).await {
        return peer.outbox.close("the gateway has no connection to Bybit");
    }
    // The gateway's own connection has the others anyway.
    if let Some(topic) = topics.iter().find(|topic| *topic == "greeks") {
        let follow = RelayRequest::Follow { link: "private".into(), topic: topic.into() };
        peer.layer.engine.tell(Input::Relay(peer.account.id, follow)).await;
    }
    subscriber.topics.borrow_mut().extend(topics.iter().filter_map(|topic| Topic::parse(topic)));
    peer.account.stream.join(subscriber);
    peer.acknowledge(request, true, "");
}
