//! Public reads that go to the venue. Identical ones that overlap go once, and some are kept for a while.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::{LocalBoxFuture, Shared};
use ordergate_engine::Vetted;
use ordergate_protocol::{Name, RestCall};
use tokio::task::spawn_local;
use tokio::time::Instant;

use super::kept::{Kept, Key};
use crate::call::text;
use crate::dialect::Dialect;
use crate::engine::{Engine, SHARED};
use crate::refusal::Refusal;

type Read = Shared<LocalBoxFuture<'static, Result<Bytes, Refusal>>>;

pub(super) struct Reads {
    engine: Rc<Engine>,
    dialect: Rc<dyn Dialect>,
    account: Name,
    in_flight: RefCell<HashMap<Key, Read>>,
    pub kept: RefCell<Kept>,
}

impl Reads {
    pub fn new(engine: Rc<Engine>, dialect: Rc<dyn Dialect>, account: Name) -> Rc<Reads> {
        Rc::new(Reads { engine, dialect, account, in_flight: RefCell::default(), kept: RefCell::default() })
    }

    /// The read goes on when its first caller has gone, since others may have joined it.
    pub async fn get(self: &Rc<Reads>, key: &Key, deadline: Instant) -> Result<Bytes, Refusal> {
        if let Some(body) = self.kept.borrow().current(key) {
            return Ok(body);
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
        let call = RestCall { query: key.query.clone(), ..RestCall::new(&self.account, "GET", &key.path) };
        let asked = Instant::now();
        let outcome = self.engine.call(&*self.dialect, SHARED, call, Vetted::No, deadline).await;
        self.in_flight.borrow_mut().remove(&key);
        if let Ok(body) = &outcome
            && let Some(lifetime) = self.dialect.lifetime(&key)
            && self.dialect.refusal_in(text(body)).is_none()
        {
            self.kept.borrow_mut().keep(key, asked, lifetime, body.clone());
        }
        outcome
    }
}
