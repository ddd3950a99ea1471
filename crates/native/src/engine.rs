//! The layer's way to the engine: requests out, and each reply back to whoever waits for it.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::time::Duration;

use bytes::Bytes;
use ordergate_base::time::millis;
use ordergate_engine::{Answer, ClientId, Command, FIRST_NATIVE_CLIENT, Input, Vetted};
use ordergate_protocol::{Error, ErrorCode, Id, Reply, Request, RestCall};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout_at};

use crate::call::SEND_WITHIN;
use crate::dialect::Errors;
use crate::refusal::Refusal;

/// The session that reads public data and looks at everybody's orders. It is an admin without a strategy.
pub(crate) const SHARED: ClientId = FIRST_NATIVE_CLIENT;

pub(crate) struct Engine {
    inputs: mpsc::Sender<(Input, Instant)>,
    waiting: RefCell<HashMap<Id, oneshot::Sender<Answer>>>,
    last_id: Cell<u64>,
}

/// Takes a request off the list of those that are waited for, however the wait ends.
struct Waiting<'a>(&'a Engine, Id);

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

    async fn exchange(&self, client: ClientId, command: Command, deadline: Instant) -> Result<Answer, Error> {
        let id = Id::from(self.next_id());
        let (sender, reply) = oneshot::channel();
        let input = Input::Command { client, id: Some(id.clone()), command, waited: Duration::ZERO };
        self.waiting.borrow_mut().insert(id.clone(), sender);
        let _waiting = Waiting(self, id);
        if !matches!(timeout_at(deadline, self.inputs.send((input, Instant::now()))).await, Ok(Ok(()))) {
            return Err(Error::new(ErrorCode::QueueFull, "the gateway is too busy, or is stopping"));
        }
        let answer = timeout_at(deadline, reply).await.ok().and_then(Result::ok);
        answer.ok_or_else(|| Error::new(ErrorCode::OutcomeUnknown, "no answer came in time"))
    }

    pub async fn ask(&self, client: ClientId, command: impl Into<Command>, deadline: Instant) -> Result<Reply, Error> {
        match self.exchange(client, command.into(), deadline).await? {
            Answer::Gateway(mut reply) => reply.error.take().map_or(Ok(*reply), |error| Err(*error)),
            Answer::Venue { .. } => Err(Error::new(ErrorCode::OutcomeUnknown, "the reply is that of a REST call")),
        }
    }

    /// The venue's own body. It may hold an error, though none that will pass.
    pub async fn call(
        &self,
        dialect: &dyn Errors,
        client: ClientId,
        mut call: RestCall,
        vetted: Vetted,
        deadline: Instant,
    ) -> Result<Bytes, Refusal> {
        let may_queue_for = (deadline - Instant::now()).min(SEND_WITHIN);
        call.ttl_ms.get_or_insert(millis(may_queue_for).max(1));
        let is_read = call.method == "GET";
        let command = if vetted == Vetted::Yes { Command::VettedCall(call) } else { Request::Rest(call).into() };
        let error = match self.exchange(client, command, deadline).await {
            Ok(Answer::Venue { status, body }) => {
                dialect.check_response(status, &body, is_read)?;
                return Ok(Bytes::copy_from_slice(body.trim().as_bytes()));
            }
            Ok(Answer::Gateway(reply)) => *reply.error.ok_or_else(|| Refusal::unknown("the reply has no status"))?,
            Err(error) => error,
        };
        Err(Refusal::of_engine(error, dialect))
    }

    pub fn on_reply(&self, id: &Id, answer: Answer) {
        if let Some(waiter) = self.waiting.borrow_mut().remove(id) {
            let _ = waiter.send(answer);
        }
    }

    /// Their replies may be among the news that was dropped.
    pub fn give_up_waiting(&self) {
        self.waiting.borrow_mut().clear();
    }
}

/// A request whose reply nobody waits for.
pub(crate) fn unanswered(client: ClientId, request: Request) -> Input {
    Input::Command { client, id: None, command: request.into(), waited: Duration::ZERO }
}
