//! Public reads that go to the venue. Identical ones that overlap go once, and instruments are kept for a minute.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::{LocalBoxFuture, Shared};
use tokio::task::spawn_local;
use tokio::time::Instant;

use crate::base::time::secs;
use crate::json::object::Object;
use crate::native::answer::Refusal;
use crate::native::call::{Query, text};
use crate::native::engine::{Engine, SHARED};
use crate::protocol::{Name, RestCall};

const KEPT_PATHS: [&str; 2] = ["/v5/market/instruments-info", "/v5/market/risk-limit"];
const KEPT_FOR: Duration = secs(60);
const MAX_KEPT_BYTES: usize = 32 << 20;

type Key = (String, Query);
type Read = Shared<LocalBoxFuture<'static, Result<Bytes, Refusal>>>;

pub(super) struct Reads {
    engine: Rc<Engine>,
    account: Name,
    in_flight: RefCell<HashMap<Key, Read>>,
    /// Each with when it is too old. A body keeps Bybit's `time`, which shows its age.
    kept: RefCell<HashMap<Key, (Instant, Bytes)>>,
}

impl Reads {
    pub fn new(engine: Rc<Engine>, account: Name) -> Rc<Reads> {
        Rc::new(Reads { engine, account, in_flight: RefCell::default(), kept: RefCell::default() })
    }

    /// The read goes on when its first caller has gone, since others may have joined it.
    pub async fn get(self: &Rc<Reads>, path: &str, query: Query, deadline: Instant) -> Result<Bytes, Refusal> {
        let key = (path.to_owned(), query);
        if let Some((_, body)) = self.kept.borrow().get(&key).filter(|(until, _)| Instant::now() < *until) {
            return Ok(body.clone());
        }
        let start = || {
            let task = spawn_local(self.clone().fetch(key.clone(), deadline));
            task.map(|joined| joined.unwrap_or_else(|_| Err(Refusal::later("the gateway is stopping"))))
                .boxed_local()
                .shared()
        };
        let read = self.in_flight.borrow_mut().entry(key.clone()).or_insert_with(start).clone();
        read.await
    }

    async fn fetch(self: Rc<Reads>, key: Key, deadline: Instant) -> Result<Bytes, Refusal> {
        let call = RestCall { query: key.1.clone(), ..RestCall::new(&self.account, "GET", &key.0) };
        let (asked, outcome) = (Instant::now(), self.engine.call(SHARED, call, deadline).await);
        self.in_flight.borrow_mut().remove(&key);
        if let Ok(body) = &outcome
            && KEPT_PATHS.contains(&key.0.as_str())
            && Object::parse(text(body)).whole("retCode") == Some(0)
        {
            let mut kept = self.kept.borrow_mut();
            kept.retain(|_, (until, _)| Instant::now() < *until);
            if kept.values().map(|(_, body)| body.len()).sum::<usize>() < MAX_KEPT_BYTES {
                kept.insert(key, (asked + KEPT_FOR, body.clone()));
            }
        }
        outcome
    }
}
