//! A bot's sockets, as texts in and texts out. What the texts mean is the dialect's.

mod outbox;
mod stream;
mod unanswered;

use std::rc::Rc;

use futures::future::LocalBoxFuture;
use serde_json::Value;
use tokio::sync::watch;
use tokio::time::Instant;
pub use tokio_tungstenite::tungstenite::Utf8Bytes;

pub use self::outbox::Outbox;
pub use self::stream::{Audience, PrivateStream, Subscriber};
pub use self::unanswered::Unanswered;
use crate::account::Account;
use crate::bots::Caller;
use crate::call::ANSWER_WITHIN;
use crate::layer::Layer;
use crate::listen::Purpose;
use crate::refusal::Refusal;

/// One of the venue's kinds of socket.
pub trait Socket {
    /// Any but a public socket is closed unless its bot signs in soon.
    fn purpose(&self) -> Purpose;

    /// The next text is not read until this is done.
    fn on_text<'a>(&'a mut self, peer: &'a mut Peer, text: &'a str) -> LocalBoxFuture<'a, ()>;
}

/// One socket of a bot's. Dropping it stands for the bot going away.
pub struct Session {
    peer: Peer,
    socket: Box<dyn Socket>,
}

/// What every kind of socket knows.
pub struct Peer {
    pub layer: Rc<Layer>,
    pub account: Rc<Account>,
    pub outbox: Rc<Outbox>,
    pub connection_id: String,
    login: Option<Login>,
}

/// A bot has proved its key.
struct Login {
    bot: Rc<Caller>,
    /// It changes when a reload has changed the key, or what that gives access to.
    generation: watch::Receiver<u64>,
}

impl Session {
    /// Fails if the venue has no socket at this path.
    pub fn open(layer: &Rc<Layer>, account: &Rc<Account>, path: &str) -> Result<Session, Refusal> {
        let outbox = Rc::<Outbox>::default();
        let socket = account.dialect.open_socket(account, &outbox, path)?;
        let connection_id = format!("ordergate-{}", layer.engine.next_id());
        let peer = Peer { layer: layer.clone(), account: account.clone(), outbox, connection_id, login: None };
        Ok(Session { peer, socket })
    }

    pub fn outbox(&self) -> Rc<Outbox> {
        self.peer.outbox.clone()
    }

    pub(crate) fn purpose(&self) -> Purpose {
        self.socket.purpose()
    }

    pub(crate) fn awaits_auth(&self) -> bool {
        self.purpose() != Purpose::PublicSocket && self.peer.login.is_none()
    }

    /// Ends when a reload has taken away what the bot has proved.
    pub(crate) async fn until_revoked(&mut self) {
        match &mut self.peer.login {
            Some(login) => drop(login.generation.changed().await),
            None => std::future::pending().await,
        }
    }

    pub async fn on_text(&mut self, text: &str) {
        if let Some(login) = &self.peer.login {
            if login.generation.has_changed().unwrap_or(true) {
                return self.peer.outbox.close("the key is no longer valid");
            }
            login.bot.hear();
        }
        if !self.peer.outbox.is_closed() {
            self.socket.on_text(&mut self.peer, text).await;
        }
    }
}

impl Peer {
    pub fn send(&self, frame: Value) {
        self.outbox.push(frame.to_string().into());
    }

    pub fn sign_in(&mut self, bot: &Rc<Caller>) {
        bot.hear();
        self.login = Some(Login { bot: bot.clone(), generation: bot.generation() });
    }

    /// The bot that has signed in.
    pub fn bot(&self) -> Option<&Rc<Caller>> {
        self.login.as_ref().map(|login| &login.bot)
    }

    /// Waits until a subscriber would miss none of the bot's rows. If that takes too long, it closes the socket and
    /// returns false.
    pub async fn await_private_stream(&self, bot: &Caller) -> bool {
        let deadline = Instant::now() + ANSWER_WITHIN;
        let is_ready = bot.session(deadline).await.is_ok() && self.account.stream.is_up_by(deadline).await;
        if !is_ready {
            self.outbox.close(&format!("the gateway has no connection to {}", self.account.dialect.venue()));
        }
        is_ready
    }
}
