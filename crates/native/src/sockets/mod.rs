//! Bybit's three kinds of socket, as texts in and texts out. Each has its own forms of pong and acknowledgement.

mod outbox;
#[path = "../../../venues/bybit/src/native/sockets/private.rs"]
mod private;
#[path = "../../../venues/bybit/src/native/sockets/public.rs"]
mod public;
mod stream;
#[path = "../../../venues/bybit/src/native/sockets/trade.rs"]
mod trade;

use std::rc::Rc;

use serde_json::{Value, json};
use tokio::sync::watch;

pub use self::outbox::Outbox;
use self::private::PrivateSocket;
use self::public::PublicSocket;
pub(super) use self::stream::{Frame, PrivateStream};
use ordergate_base::json::object::{self, Object};

use self::trade::TradeSocket;
use super::answer::Refusal;
use super::bots::Bot;
use super::layer::{Account, Layer};
use super::public::Channel;

/// One socket of a bot's. Dropping it stands for the bot going away.
pub struct Session {
    peer: Peer,
    kind: Kind,
}

enum Kind {
    Public(PublicSocket),
    Private(PrivateSocket),
    Trade(TradeSocket),
}

/// What every kind of socket knows.
struct Peer {
    layer: Rc<Layer>,
    account: Rc<Account>,
    outbox: Rc<Outbox>,
    connection_id: String,
    /// Once it has proved its key. The second changes when that no longer holds.
    bot: Option<(Rc<Bot>, watch::Receiver<u64>)>,
}

impl Session {
    /// `None` if Bybit has no socket at this path.
    pub fn open(layer: &Rc<Layer>, account: &Rc<Account>, path: &str) -> Option<Session> {
        let outbox = Rc::<Outbox>::default();
        let kind = match path.strip_prefix("/v5/")? {
            "private" => Kind::Private(PrivateSocket::default()),
            "trade" => Kind::Trade(TradeSocket::default()),
            other => {
                let channel = Channel::parse(other.strip_prefix("public/")?)?;
                Kind::Public(PublicSocket::new(account.clone(), channel, outbox.clone()))
            }
        };
        let connection_id = format!("ordergate-{}", layer.engine.next_id());
        Some(Session {
            peer: Peer { layer: layer.clone(), account: account.clone(), outbox, connection_id, bot: None },
            kind,
        })
    }

    pub fn outbox(&self) -> Rc<Outbox> {
        self.peer.outbox.clone()
    }

    pub fn awaits_auth(&self) -> bool {
        !matches!(self.kind, Kind::Public(_)) && self.peer.bot.is_none()
    }

    /// Ends when a reload has taken away what the bot has proved.
    pub async fn until_revoked(&mut self) {
        match &mut self.peer.bot {
            Some((_, generation)) => drop(generation.changed().await),
            None => std::future::pending().await,
        }
    }

    pub async fn on_text(&mut self, text: &str) {
        if let Some((bot, generation)) = &self.peer.bot {
            if generation.has_changed().unwrap_or(true) {
                return self.peer.outbox.close("the key is no longer valid");
            }
            bot.hear();
        }
        if self.peer.outbox.is_closed() {
            return;
        }
        let frame = Object::parse(text);
        match &mut self.kind {
            Kind::Public(socket) => socket.on_frame(&self.peer, &frame).await,
            Kind::Private(socket) => socket.on_frame(&mut self.peer, &frame).await,
            Kind::Trade(socket) => socket.on_frame(&mut self.peer, &frame),
        }
    }
}

impl Peer {
    fn send(&self, frame: Value) {
        self.outbox.push(frame.to_string().into());
    }

    /// The answer of the public and private sockets to a request.
    fn acknowledgement(&self, request: &Object<'_>, success: bool, message: &str) -> Value {
        let op = request.text("op");
        let id = request_id(request);
        json!({"success": success, "ret_msg": message, "conn_id": self.connection_id, "req_id": id, "op": op})
    }

    fn acknowledge(&self, request: &Object<'_>, success: bool, message: &str) {
        self.send(self.acknowledgement(request, success, message));
    }

    /// The bot that has signed an `auth`. Clients write `expires` as a number or as a text.
    fn signer(&self, request: &Object<'_>) -> Result<Rc<Bot>, Refusal> {
        let [key, expires, signature] = &arguments(request)[..] else {
            return Err(Refusal::invalid("`args` must be the key, when the signature expires, and the signature"));
        };
        let signed = format!("GET/realtime{expires}");
        let bot = self.layer.bots.borrow().verify(key, signed.as_bytes(), signature)?;
        if !expires.parse::<u64>().is_ok_and(|expires| expires > self.layer.clock.now_ms()) {
            return Err(Refusal::invalid("Params Error: `expires` must be a time to come, in milliseconds"));
        }
        Ok(bot)
    }

    fn sign_in(&mut self, bot: &Rc<Bot>) {
        bot.hear();
        self.bot = Some((bot.clone(), bot.generation()));
    }
}

/// Bybit returns it as a text, whatever it was sent as.
fn request_id(request: &Object<'_>) -> String {
    request.text("req_id").into_owned()
}

fn arguments(request: &Object<'_>) -> Vec<String> {
    request.array("args").unwrap_or_default().into_iter().map(|item| object::scalar(item).into_owned()).collect()
}
