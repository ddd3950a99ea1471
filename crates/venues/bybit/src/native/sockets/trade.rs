//! A bot's socket at `/v5/trade`. Its orders take the same way as those that come by REST.

use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;

use futures::future::LocalBoxFuture;
use ordergate_base::json::object::{Object, quote};
use ordergate_native::shares::Share;
use ordergate_native::sockets::{Outbox, Peer, Socket, Unanswered};
use ordergate_native::{Call, Cause, Purpose, Refusal};
use ordergate_protocol::Name;
use serde_json::json;

use super::signer;
use crate::native::answer::{self, Answer, Done};
use crate::native::codes::{self, DUPLICATE_REQUEST_ID, NO_SUCH_OP, REPEATED_AUTH};
use crate::native::orders::{self, Endpoint};
use crate::native::rest::check_timestamp;

/// How many of its `reqId`s a socket remembers.
const MAX_IDS: usize = 256;

/// On this socket 10003 means too many sessions, after which a client would keep trying its wrong key.
fn as_bad_signature(refusal: Refusal) -> Refusal {
    if refusal.cause == Cause::UnknownKey { Refusal { cause: Cause::BadSignature, ..refusal } } else { refusal }
}

#[derive(Default)]
pub(super) struct TradeSocket {
    requests: Unanswered,
    recent_ids: VecDeque<Name>,
}

/// What it takes to answer a request later.
struct Reply {
    outbox: Rc<Outbox>,
    /// The members that name the request and the connection.
    head: String,
}

impl Reply {
    fn to(peer: &Peer, request: &Object<'_>) -> Reply {
        let id = request.id("reqId").map_or(String::new(), |id| format!(r#""reqId":{},"#, quote(&id)));
        let head = format!(r#"{id}"op":{},"connId":{}"#, quote(&request.text("op")), quote(&peer.connection_id));
        Reply { outbox: peer.outbox.clone(), head }
    }

    fn send(self, answer: &Answer, share: Option<Share>, now_ms: u64) {
        let header = json!(BTreeMap::from_iter(answer::headers(share, answer, now_ms)));
        let (code, message, data, more) = match answer {
            Ok(Done::Result(data, more)) => (0, "OK", data.as_str(), more.as_str()),
            Ok(Done::Verbatim(_)) => (0, "OK", "{}", "{}"),
            Err(refusal) => (codes::of(refusal), refusal.message.as_str(), "{}", "{}"),
        };
        let head = self.head;
        let message = quote(message);
        let frame = format!(
            r#"{{{head},"retCode":{code},"retMsg":{message},"data":{data},"retExtInfo":{more},"header":{header}}}"#
        );
        self.outbox.push(frame.into());
    }
}

impl Socket for TradeSocket {
    fn purpose(&self) -> Purpose {
        Purpose::Write
    }

    fn on_text<'a>(&'a mut self, peer: &'a mut Peer, text: &'a str) -> LocalBoxFuture<'a, ()> {
        Box::pin(async move { self.on_frame(peer, &Object::parse(text)) })
    }
}

impl TradeSocket {
    fn on_frame(&mut self, peer: &mut Peer, request: &Object<'_>) {
        let reply = Reply::to(peer, request);
        let now_ms = peer.layer.now_ms();
        let answer = match &*request.text("op") {
            "ping" => {
                let now = now_ms.to_string();
                let id = &peer.connection_id;
                return peer.send(json!({"retCode": 0, "retMsg": "OK", "op": "pong", "data": [now], "connId": id}));
            }
            "auth" if peer.bot().is_some() => Err(codes::refusal(REPEATED_AUTH, "repeat auth")),
            "auth" => signer(peer, request).map_err(as_bad_signature).map(|bot| {
                peer.sign_in(&bot);
                Done::of("{}")
            }),
            op => match self.admit(peer, op, request) {
                Ok((call, endpoint, body)) => return self.start(call, endpoint, body, reply),
                Err(refusal) => Err(refusal),
            },
        };
        reply.send(&answer, None, now_ms);
    }

    fn admit(&mut self, peer: &Peer, op: &str, request: &Object<'_>) -> Result<(Call, Endpoint, String), Refusal> {
        let Some(endpoint) = op.strip_prefix("order.").and_then(Endpoint::parse) else {
            return Err(codes::refusal(NO_SUCH_OP, "op type is not found"));
        };
        let Some(bot) = peer.bot() else {
            return Err(Refusal::new(Cause::BadSignature, "the socket is not authenticated"));
        };
        let [body] = request.array("args").unwrap_or_default()[..] else {
            return Err(Refusal::invalid("`args` must hold one object"));
        };
        let header = request.object("header");
        let valid_for =
            check_timestamp(&header.text("X-BAPI-TIMESTAMP"), &header.text("X-BAPI-RECV-WINDOW"), peer.layer.now_ms())?;
        let call = Call::new(&peer.layer, &peer.account, bot.clone(), valid_for, &header.text("Referer"));
        self.requests.check_room(endpoint.verb)?;
        if let Some(id) = request.id("reqId") {
            if self.recent_ids.contains(&id) {
                return Err(codes::refusal(DUPLICATE_REQUEST_ID, "reqId is duplicated"));
            }
            self.recent_ids.truncate(MAX_IDS - 1);
            self.recent_ids.push_front(id);
        }
        Ok((call, endpoint, body.to_owned()))
    }

    fn start(&mut self, call: Call, endpoint: Endpoint, body: String, reply: Reply) {
        let layer = call.layer.clone();
        let entered = orders::enter(call, endpoint, body);
        self.requests.start(async move {
            let (answer, share) = entered.await;
            reply.send(&answer, share, layer.now_ms());
        });
    }
}
