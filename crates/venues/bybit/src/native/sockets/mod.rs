//! Bybit's three kinds of socket. Each has its own forms of pong and acknowledgement.

mod private;
mod public;
pub(super) mod stream;
mod trade;

use std::rc::Rc;

use ordergate_base::json::object::{self, Object};
use ordergate_native::sockets::{Outbox, Peer, Socket};
use ordergate_native::{Account, Caller, Refusal};
use serde_json::{Value, json};

use self::private::PrivateSocket;
use self::public::PublicSocket;
use self::trade::TradeSocket;
use super::codes::{self, NO_SUCH_ROUTE};
use super::public::CHANNELS;

pub(super) fn open(account: &Rc<Account>, outbox: &Rc<Outbox>, path: &str) -> Result<Box<dyn Socket>, Refusal> {
    let channel = CHANNELS.iter().find(|channel| path.strip_prefix("/v5/public/") == Some(channel));
    match (path, channel) {
        (_, Some(channel)) => Ok(Box::new(PublicSocket::new(account, channel, outbox))),
        ("/v5/private", _) => Ok(Box::new(PrivateSocket::default())),
        ("/v5/trade", _) => Ok(Box::new(TradeSocket::default())),
        _ => Err(codes::refusal(NO_SUCH_ROUTE, "the sockets are /v5/public/CATEGORY, /v5/private and /v5/trade")),
    }
}

/// The answer of the public and private sockets to a request.
fn acknowledgement(peer: &Peer, request: &Object<'_>, success: bool, message: &str) -> Value {
    let op = request.text("op");
    let id = request_id(request);
    json!({"success": success, "ret_msg": message, "conn_id": peer.connection_id, "req_id": id, "op": op})
}

fn acknowledge(peer: &Peer, request: &Object<'_>, success: bool, message: &str) {
    peer.send(acknowledgement(peer, request, success, message));
}

/// The bot that has signed an `auth`. Clients write `expires` as a number or as a text.
fn signer(peer: &Peer, request: &Object<'_>) -> Result<Rc<Caller>, Refusal> {
    let [key, expires, signature] = &arguments(request)[..] else {
        return Err(Refusal::invalid("`args` must be the key, when the signature expires, and the signature"));
    };
    let signed = format!("GET/realtime{expires}");
    let bot = peer.layer.verify(key, signed.as_bytes(), signature)?;
    if !expires.parse::<u64>().is_ok_and(|expires| expires > peer.layer.now_ms()) {
        return Err(Refusal::invalid("Params Error: `expires` must be a time to come, in milliseconds"));
    }
    Ok(bot)
}

/// Bybit returns it as a text, whatever it was sent as.
fn request_id(request: &Object<'_>) -> String {
    request.text("req_id").into_owned()
}

fn arguments(request: &Object<'_>) -> Vec<String> {
    request.array("args").unwrap_or_default().into_iter().map(|item| object::scalar(item).into_owned()).collect()
}
