//! The layer's way to the engine: requests out, and each reply back to whoever waits for it.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;

use bytes::Bytes;
use ordergate_base::json::object::Object;
use ordergate_base::lines::parse::Parsed;
use ordergate_base::time::{millis, secs};
use ordergate_bybit::is_passing as is_passing_at_bybit;
use ordergate_engine::{ClientId, Input};
use ordergate_protocol::{Error, ErrorCode, Reply, Request, RestCall};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout_at};

use super::answer::Refusal;
use super::bridge::FIRST_CLIENT;

/// The session that reads public data and looks at everybody's orders. It is an admin without a strategy.
pub(super) const SHARED: ClientId = FIRST_CLIENT;

pub(super) struct Engine {
    inputs: mpsc::Sender<(Input, Instant)>,
    waiting: RefCell<HashMap<u64, oneshot::Sender<String>>>,
    last_id: Cell<u64>,
}

/// Takes a request off the list of those that are waited for, however the wait ends.
struct Waiting<'a>(&'a Engine, u64);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.waiting.borrow_mut().remove(&self.1);
    }
}

impl Engine {
    pub fn new(inputs: mpsc::Sender<(Input, Instant)>) -> Engine {
        Engine { inputs, waiting: RefCell::default(), last_id: Cell::new(0) }
    }

    /// For a request, a client or a connection.
    pub fn next_id(&self) -> u64 {
        self.last_id.update(|id| id + 1);
        self.last_id.get()
    }

    pub async fn tell(&self, input: Input) {
        let _ = self.inputs.send((input, Instant::now())).await;
    }

    /// Says whether the queue had room.
    pub fn try_tell(&self, input: Input) -> bool {
        self.inputs.try_send((input, Instant::now())).is_ok()
    }

    async fn exchange(&self, client: ClientId, request: Request, deadline: Instant) -> Result<String, Error> {
        let (id, (sender, reply)) = (self.next_id(), oneshot::channel());
        let input = Input::Request(client, Parsed { id: Some(id.into()), request: Ok(request) });
        self.waiting.borrow_mut().insert(id, sender);
        let _waiting = Waiting(self, id);
        if !matches!(timeout_at(deadline, self.inputs.send((input, Instant::now()))).await, Ok(Ok(()))) {
            return Err(Error::new(ErrorCode::QueueFull, "the gateway is too busy, or is stopping"));
        }
        let line = timeout_at(deadline, reply).await.ok().and_then(Result::ok);
        line.ok_or_else(|| Error::new(ErrorCode::OutcomeUnknown, "no answer came in time"))
    }

    pub async fn ask(&self, client: ClientId, request: Request, deadline: Instant) -> Result<Reply, Error> {
        read_reply(&self.exchange(client, request, deadline).await?)
    }

    /// The venue's own body. It may hold an error, though none that will pass.
    pub async fn call(&self, client: ClientId, mut call: RestCall, deadline: Instant) -> Result<Bytes, Refusal> {
        call.ttl_ms.get_or_insert(millis((deadline - Instant::now()).min(secs(2))).max(1));
        let is_read = call.method == "GET";
        let line = self.exchange(client, Request::Rest(call), deadline).await?;
        let reply = Object::parse(&line);
        let (Some(status), body) = (reply.whole::<u16>("status"), reply.object("body")) else {
            return Err(read_reply(&line)
                .err()
                .map_or_else(|| Refusal::unknown("the reply has no status"), Refusal::from));
        };
        match (status, body.whole("retCode")) {
            (200, Some(code)) if is_passing_at_bybit(code) => {
                Err(Refusal::later(format!("Bybit answered {code} {}", body.text("retMsg"))))
            }
            (200, Some(_)) => Ok(Bytes::copy_from_slice(reply.raw("body").unwrap_or_default().as_bytes())),
            (403 | 429, _) => Err(Refusal::later(format!("Bybit answered HTTP {status}"))),
            (400..500, _) => Err(Refusal::invalid(format!("Bybit answered HTTP {status}"))),
            _ if is_read => Err(Refusal::new(10016, format!("Bybit answered HTTP {status}, and no result"))),
            _ => Err(Refusal::unknown(format!("Bybit answered HTTP {status}, and no result"))),
        }
    }

    pub fn on_reply(&self, id: u64, line: String) {
        if let Some(waiter) = self.waiting.borrow_mut().remove(&id) {
            let _ = waiter.send(line);
        }
    }

    /// Their replies may be among the news that was dropped.
    pub fn give_up_waiting(&self) {
        self.waiting.borrow_mut().clear();
    }
}

fn read_reply(line: &str) -> Result<Reply, Error> {
    let unreadable = |error| Error::new(ErrorCode::OutcomeUnknown, format!("the reply cannot be read: {error}"));
    let mut reply: Reply = serde_json::from_str(line).map_err(unreadable)?;
    reply.error.take().map_or(Ok(reply), |error| Err(*error))
}
