//! A bot's socket at `/v5/trade`. Its orders take the same way as those that come by REST.

use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;

use ordergate_base::json::object::{Object, quote};
use ordergate_protocol::Name;
use ordergate_venue::Verb;
use serde_json::json;
use tokio::task::JoinSet;

use super::{Outbox, Peer};
use crate::answer::{Answer, Done, Refusal};
use crate::call::Call;
use crate::orders::{self, Endpoint};
use crate::shares::{self, Share};

/// Requests that may be unanswered. Cancels have as much room again, so that no backlog of places shuts them out.
const MAX_UNANSWERED: usize = 256;
/// How many of its `reqId`s a socket remembers.
const MAX_IDS: usize = 256;
const BAD_SIGNATURE: i64 = 10004;

/// On this socket 10003 means too many sessions, after which a client would keep trying its wrong key.
fn as_bad_signature(refusal: Refusal) -> Refusal {
    Refusal { code: if refusal.code == 10003 { BAD_SIGNATURE } else { refusal.code }, ..refusal }
}

#[derive(Default)]
pub(super) struct TradeSocket {
    /// They end with the socket, which drops the orders that are still queued.
    requests: JoinSet<()>,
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
        let header = json!(BTreeMap::from_iter(shares::headers(share, answer, now_ms)));
        let (code, message, data, more) = match answer {
            Ok(Done::Result(data, more)) => (0, "OK", data.as_str(), more.as_str()),
            Ok(Done::Verbatim(_)) => (0, "OK", "{}", "{}"),
            Err(refusal) => (refusal.code, refusal.message.as_str(), "{}", "{}"),
        };
        let head = self.head;
        let message = quote(message);
        let frame = format!(
            r#"{{{head},"retCode":{code},"retMsg":{message},"data":{data},"retExtInfo":{more},"header":{header}}}"#
        );
        self.outbox.push(frame.into());
    }
}

impl TradeSocket {
    pub fn on_frame(&mut self, peer: &mut Peer, request: &Object<'_>) {
        let reply = Reply::to(peer, request);
        let now_ms = peer.layer.clock.now_ms();
        let answer = match &*request.text("op") {
            "ping" => {
                let now = now_ms.to_string();
                let id = &peer.connection_id;
                return peer.send(json!({"retCode": 0, "retMsg": "OK", "op": "pong", "data": [now], "connId": id}));
            }
            "auth" if peer.bot.is_some() => Err(Refusal::new(20001, "repeat auth")),
            "auth" => peer.signer(request).map_err(as_bad_signature).map(|bot| {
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
            return Err(Refusal::new(10404, "op type is not found"));
        };
        let Some((bot, _)) = &peer.bot else {
            return Err(Refusal::new(BAD_SIGNATURE, "the socket is not authenticated"));
        };
        let Some([body]) = request.array("args").as_deref().and_then(|args| <[&str; 1]>::try_from(args).ok()) else {
            return Err(Refusal::invalid("`args` must hold one object"));
        };
        let header = request.object("header");
        let [stamp, window, broker] =
            ["X-BAPI-TIMESTAMP", "X-BAPI-RECV-WINDOW", "Referer"].map(|name| header.text(name));
        let call = Call::new((&peer.layer, &peer.account, bot.clone()), [&stamp, &window, &broker])?;
        while self.requests.try_join_next().is_some() {}
        if self.requests.len() >= MAX_UNANSWERED * if endpoint.verb == Verb::Cancel { 2 } else { 1 } {
            return Err(Refusal::later(format!("{} requests of this socket are unanswered", self.requests.len())));
        }
        if let Some(id) = request.id("reqId") {
            if self.recent_ids.contains(&id) {
                return Err(Refusal::new(20006, "reqId is duplicated"));
            }
            self.recent_ids.truncate(MAX_IDS - 1);
            self.recent_ids.push_front(id);
        }
        Ok((call, endpoint, body.to_owned()))
    }

    fn start(&mut self, call: Call, endpoint: Endpoint, body: String, reply: Reply) {
        let layer = call.layer.clone();
        let entered = orders::enter(call, endpoint, body);
        self.requests.spawn_local(async move {
            let (answer, share) = entered.await;
            reply.send(&answer, share, layer.clock.now_ms());
        });
    }
}
