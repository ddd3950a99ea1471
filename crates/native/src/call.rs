//! One request of a bot's: who asks, on which account, and how long it may take.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use ordergate_base::time::{millis, ms, secs};
use ordergate_engine::{Command, Vetted};
use ordergate_protocol::{Error, Name, Reply, Request, RestCall};
use tokio::time::Instant;

use crate::account::Account;
use crate::bots::Caller;
use crate::engine::SHARED;
use crate::layer::Layer;
use crate::refusal::Refusal;

/// The longest that a request waits in the queue.
pub(crate) const SEND_WITHIN: Duration = secs(2);
/// Clients give up after 10 s, and NautilusTrader asks after an order at 5 s.
pub const ANSWER_WITHIN: Duration = ms(4500);
/// How far a bot's clock may be ahead of this host's.
const CLOCK_LEAD_MS: u64 = 1000;

pub type Query = BTreeMap<String, String>;

#[derive(Clone)]
pub struct Call {
    pub layer: Rc<Layer>,
    pub account: Rc<Account>,
    pub bot: Rc<Caller>,
    pub(crate) broker: Option<Name>,
    /// An order that has not left by then is dropped.
    pub send_by: Instant,
    pub answer_by: Instant,
}

impl Call {
    /// `valid_for` is the [`time_left`] of the request. `broker` is the id that its client goes by at the venue, or
    /// empty.
    pub fn new(layer: &Rc<Layer>, account: &Rc<Account>, bot: Rc<Caller>, valid_for: Duration, broker: &str) -> Call {
        let now = Instant::now();
        let is_broker_id = (1..=64).contains(&broker.len()) && broker.bytes().all(|byte| byte.is_ascii_graphic());
        bot.hear();
        Call {
            layer: layer.clone(),
            account: account.clone(),
            bot,
            broker: is_broker_id.then(|| broker.into()),
            send_by: now + SEND_WITHIN.min(valid_for),
            answer_by: now + ANSWER_WITHIN,
        }
    }

    pub(crate) fn venue(&self) -> &'static str {
        self.account.dialect.venue()
    }

    pub(crate) fn refusal(&self, error: Error) -> Refusal {
        Refusal::of_engine(error, &*self.account.dialect)
    }

    /// For work that goes on whether or not the caller waits.
    pub(crate) fn extended(&self, span: Duration) -> Call {
        let send_by = Instant::now() + span;
        Call { send_by, answer_by: send_by + ANSWER_WITHIN, ..self.clone() }
    }

    pub(crate) fn ttl_ms(&self) -> Option<u64> {
        Some(millis(self.send_by - Instant::now()))
    }

    /// Asks the engine in the bot's name.
    pub(crate) async fn ask(&self, command: impl Into<Command>) -> Result<Reply, Refusal> {
        let session = self.bot.session(self.answer_by).await?;
        self.layer.engine.ask(session, command, self.answer_by).await.map_err(|error| self.refusal(error))
    }

    /// Asks the engine in the session that sees every strategy's orders.
    pub async fn ask_as_admin(&self, request: Request) -> Result<Reply, Refusal> {
        self.layer.engine.ask(SHARED, request, self.answer_by).await.map_err(|error| self.refusal(error))
    }

    /// Reads from the venue in the bot's turn. The body may hold the venue's refusal.
    pub async fn get(&self, path: &str, query: Query) -> Result<Bytes, Refusal> {
        self.forward(RestCall { query, ..RestCall::new(&self.account.name, "GET", path) }, Vetted::Yes).await
    }

    /// Like [`Call::get`], with the venue's refusal as an error.
    pub async fn read(&self, path: &str, query: Query) -> Result<Bytes, Refusal> {
        let body = self.get(path, query).await?;
        match self.account.dialect.refusal_in(text(&body)) {
            Some(refusal) => Err(refusal),
            None => Ok(body),
        }
    }

    /// Writes to the venue in the bot's turn, if the config allows the bot that path.
    pub async fn post(&self, path: &str, body: &str) -> Result<Bytes, Refusal> {
        self.forward(self.write(path, body), Vetted::No).await
    }

    /// For a write that has been held against the bot's markets and its neighbours already.
    pub async fn post_vetted(&self, path: &str, body: &str) -> Result<Bytes, Refusal> {
        self.forward(self.write(path, body), Vetted::Yes).await
    }

    fn write(&self, path: &str, body: &str) -> RestCall {
        let call = RestCall::new(&self.account.name, "POST", path);
        RestCall { body: Some(body.to_owned()), ttl_ms: self.ttl_ms(), ..call }
    }

    async fn forward(&self, call: RestCall, vetted: Vetted) -> Result<Bytes, Refusal> {
        let session = self.bot.session(self.answer_by).await?;
        self.layer.engine.call(&*self.account.dialect, session, call, vetted, self.answer_by).await
    }

    /// The other bots that may use the account.
    pub(crate) fn neighbours(&self) -> impl Iterator<Item = Rc<Caller>> {
        let is_neighbour =
            |bot: &Rc<Caller>| bot.name != self.bot.name && bot.check_account(&self.account.name).is_ok();
        self.layer.bots.borrow().all().into_iter().filter(is_neighbour)
    }
}

/// How much is left of a request's receive window. `None` if that is over, or if its timestamp lies in the future.
pub fn time_left(stamp_ms: u64, window_ms: u64, now_ms: u64) -> Option<Duration> {
    if stamp_ms >= now_ms + CLOCK_LEAD_MS {
        return None;
    }
    stamp_ms.saturating_add(window_ms).checked_sub(now_ms).map(ms)
}

/// A body as text. Empty unless it is UTF-8.
pub fn text(body: &Bytes) -> &str {
    std::str::from_utf8(body).unwrap_or_default()
}
