//! One request of a bot's: who asks, on which account, and how long it may take.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use ordergate_base::time::{millis, ms, secs};
use ordergate_engine::{Command, Vetted};
use ordergate_protocol::{Name, Reply, RestCall};
use tokio::time::Instant;

use super::answer::Refusal;
use super::bots::Bot;
use super::layer::{Account, Layer};

/// The longest that an order waits in the queue.
const SEND_WITHIN: Duration = secs(2);
/// Clients give up after 10 s, and NautilusTrader asks after an order at 5 s.
pub(super) const ANSWER_WITHIN: Duration = ms(4500);
const DEFAULT_WINDOW_MS: u64 = 5000;

pub(super) type Query = BTreeMap<String, String>;

#[derive(Clone)]
pub(super) struct Call {
    pub layer: Rc<Layer>,
    pub account: Rc<Account>,
    pub bot: Rc<Bot>,
    pub broker: Option<Name>,
    /// An order that has not left by then is dropped.
    pub send_by: Instant,
    pub answer_by: Instant,
}

impl Call {
    /// Holds the request's timestamp to Bybit's rule, by this host's clock.
    pub fn new(
        (layer, account, bot): (&Rc<Layer>, &Rc<Account>, Rc<Bot>),
        [stamp, window, broker]: [&str; 3],
    ) -> Result<Call, Refusal> {
        let now = Instant::now();
        let now_ms = layer.clock.now_ms();
        let window = if window.is_empty() { Ok(DEFAULT_WINDOW_MS) } else { window.parse() };
        let (Ok(stamp), Ok(window)) = (stamp.parse::<u64>(), window) else {
            return Err(Refusal::invalid("X-BAPI-TIMESTAMP and X-BAPI-RECV-WINDOW must be whole milliseconds"));
        };
        let Some(left) = stamp.saturating_add(window).checked_sub(now_ms).filter(|_| stamp < now_ms + 1000) else {
            let times = format!("req_timestamp[{stamp}],server_timestamp[{now_ms}],recv_window[{window}]");
            return Err(Refusal::new(10002, format!("check your timestamp and recv_window: {times}")));
        };
        let is_fit = (1..=64).contains(&broker.len()) && broker.bytes().all(|byte| byte.is_ascii_graphic());
        bot.hear();
        Ok(Call {
            layer: layer.clone(),
            account: account.clone(),
            bot,
            broker: is_fit.then(|| broker.into()),
            send_by: now + SEND_WITHIN.min(ms(left)),
            answer_by: now + ANSWER_WITHIN,
        })
    }

    /// For work that goes on whether or not the caller waits.
    pub fn extended(&self, span: Duration) -> Call {
        let send_by = Instant::now() + span;
        Call { send_by, answer_by: send_by + ANSWER_WITHIN, ..self.clone() }
    }

    pub fn ttl_ms(&self) -> Option<u64> {
        Some(millis(self.send_by - Instant::now()))
    }

    /// Asks the engine in the bot's name.
    pub async fn ask(&self, request: impl Into<Command>) -> Result<Reply, Refusal> {
        Ok(self.layer.engine.ask(self.bot.session(self.answer_by).await?, request, self.answer_by).await?)
    }

    /// Calls the venue in the bot's turn.
    pub async fn forward(&self, call: RestCall, vetted: Vetted) -> Result<Bytes, Refusal> {
        self.layer.engine.call(self.bot.session(self.answer_by).await?, call, vetted, self.answer_by).await
    }

    pub async fn get(&self, path: &str, query: Query) -> Result<Bytes, Refusal> {
        self.forward(RestCall { query, ..RestCall::new(&self.account.name, "GET", path) }, Vetted::Yes).await
    }

    /// Likewise, with Bybit's refusal as an error.
    pub async fn read(&self, path: &str, query: Query) -> Result<Bytes, Refusal> {
        let body = self.get(path, query).await?;
        Refusal::in_body(&body).map_or(Ok(body), Err)
    }

    /// The other bots that may use the account.
    pub fn neighbours(&self) -> impl Iterator<Item = Rc<Bot>> {
        let is_neighbour = |bot: &Rc<Bot>| bot.name != self.bot.name && bot.check_account(&self.account.name).is_ok();
        self.layer.bots.borrow().all().into_iter().filter(is_neighbour)
    }

    pub fn post(&self, path: &str, body: &str) -> RestCall {
        RestCall {
            body: Some(body.to_owned()),
            ttl_ms: self.ttl_ms(),
            ..RestCall::new(&self.account.name, "POST", path)
        }
    }
}

/// How many rows a page is to have. As at Bybit, a larger `limit` than the most is cut down.
pub(super) fn limit_of(query: &Query, (usual, most): (usize, usize)) -> Result<usize, Refusal> {
    match query.get("limit").map(|limit| limit.parse::<usize>()) {
        None | Some(Ok(0)) => Ok(usual),
        Some(Ok(limit)) => Ok(limit.min(most)),
        Some(Err(_)) => Err(Refusal::invalid("`limit` must be a whole number")),
    }
}

/// The engine hands on only text.
pub(super) fn text(body: &Bytes) -> &str {
    std::str::from_utf8(body).unwrap_or_default()
}
