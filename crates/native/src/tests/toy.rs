//! A spot venue that has only public data, and whose API is like no real one's.
//!
//! Its socket takes a topic's name as a text. A frame is `{"t": TOPIC, ...}`, and a refusal is `{"error": CODE}`.

use std::borrow::Cow;
use std::future::ready;
use std::rc::Rc;
use std::time::Duration;

use futures::future::LocalBoxFuture;
use ordergate_base::json::object::Object;
use ordergate_base::time::secs;
use ordergate_protocol::{Name, TriggerBy};

use crate::modes::{Setting, Value};
use crate::positions::PositionRow;
use crate::public::{Candles, Feed, FeedKind, Key, Subscriptions, TopicError};
use crate::sockets::{Outbox, Peer, Socket, Utf8Bytes};
use crate::{
    Account, AccountData, Call, Cause, Dialect, Errors, Layer, MarketData, Purpose, Query, Refusal, Request, Response,
};

pub(super) const LINK: &str = "prices";
const BUSY: i64 = -1;

pub(super) struct Toy;

impl Dialect for Toy {
    fn purpose(&self, _: &Request) -> Purpose {
        Purpose::PublicRead
    }

    fn serve<'a>(
        &'a self,
        layer: &'a Rc<Layer>,
        account: &'a Rc<Account>,
        request: Request,
    ) -> LocalBoxFuture<'a, Response> {
        Box::pin(async move {
            match account.public.fetch(&Key { path: request.path, query: Query::new() }).await {
                Ok(body) => Response { headers: Vec::new(), body },
                Err(refusal) => self.refuse(refusal, layer.now_ms()),
            }
        })
    }

    fn open_socket(&self, account: &Rc<Account>, outbox: &Rc<Outbox>, _: &str) -> Result<Box<dyn Socket>, Refusal> {
        Ok(Box::new(PriceSocket(Subscriptions::new(account.clone(), LINK, outbox.clone()))))
    }
}

struct PriceSocket(Subscriptions);

impl Socket for PriceSocket {
    fn purpose(&self) -> Purpose {
        Purpose::PublicSocket
    }

    fn on_text<'a>(&'a mut self, _: &'a mut Peer, text: &'a str) -> LocalBoxFuture<'a, ()> {
        let answer = |_: &[String], outcome: Result<(), TopicError>| outcome.map_or("no", |()| "yes").to_owned();
        Box::pin(self.0.subscribe(vec![text.to_owned()], answer))
    }
}

impl Errors for Toy {
    fn venue(&self) -> &'static str {
        "Toy"
    }

    fn refuse(&self, refusal: Refusal, _: u64) -> Response {
        let code = refusal.venue_code.unwrap_or(if refusal.cause == Cause::Later { BUSY } else { -2 });
        Response { headers: Vec::new(), body: format!(r#"{{"error":{code}}}"#).into() }
    }

    fn cause_of(&self, code: i64) -> Option<Cause> {
        (code < 0).then_some(Cause::Invalid)
    }

    fn is_passing(&self, code: i64) -> bool {
        code == BUSY
    }

    fn check_response(&self, status: u16, _: &str, _: bool) -> Result<(), Refusal> {
        if status == 200 { Ok(()) } else { Err(Refusal::later("Toy is busy")) }
    }

    fn refusal_in(&self, body: &str) -> Option<Refusal> {
        Some(Refusal::of_venue(Cause::Invalid, Object::parse(body).whole("error")?, ""))
    }

    fn in_own_terms(&self, message: &str) -> String {
        message.to_owned()
    }
}

impl MarketData for Toy {
    fn public_links(&self) -> &'static [&'static str] {
        &[LINK]
    }

    fn max_topic_characters(&self) -> usize {
        4
    }

    fn new_feed(&self, _: &str) -> Option<Box<dyn Feed>> {
        Some(Box::new(LastFrame(None)))
    }

    fn topic_of<'a>(&self, frame: &Object<'a>) -> Cow<'a, str> {
        frame.text("t")
    }

    fn lifetime(&self, _: &Key) -> Option<Duration> {
        Some(secs(60))
    }

    fn candles_in(&self, _: &str) -> Option<Vec<(u64, String)>> {
        None
    }
}

struct LastFrame(Option<String>);

impl Feed for LastFrame {
    fn kind(&self) -> FeedKind {
        FeedKind::Prices
    }

    fn on_frame(&mut self, _: &Object<'_>, text: &Utf8Bytes) {
        self.0 = Some(text.to_string());
    }

    fn lacks_snapshot(&self) -> bool {
        self.0.is_none()
    }

    fn snapshot(&self, _: &str) -> Option<String> {
        self.0.clone()
    }

    fn clear(&mut self) {
        self.0 = None;
    }

    fn candles(&mut self) -> Option<&mut Candles> {
        None
    }
}

/// It has no accounts, so there is nothing to read or to change.
impl AccountData for Toy {
    fn is_spot(&self, _: &str) -> bool {
        true
    }

    fn is_inverse(&self, _: &str) -> bool {
        false
    }

    fn on_private_frame(&self, _: &Account, text: &str) {
        panic!("a public frame was taken for a private one: {text}");
    }

    fn send_position(&self, _: &Account, _: &PositionRow, _: u64) {
        unreachable!("spot has no positions");
    }

    fn read_positions<'a>(&'a self, _: &'a Call, _: &'a str) -> LocalBoxFuture<'a, Result<Vec<PositionRow>, Refusal>> {
        Box::pin(ready(Ok(Vec::new())))
    }

    fn read_positions_ahead<'a>(
        &'a self,
        _: &'a Account,
        _: &'a str,
        _: u64,
    ) -> LocalBoxFuture<'a, Result<(), Refusal>> {
        Box::pin(ready(Ok(())))
    }

    fn read_wallet_ahead<'a>(&'a self, _: &'a Account, _: u64) -> LocalBoxFuture<'a, bool> {
        Box::pin(ready(true))
    }

    fn read_setting<'a>(&'a self, _: &'a Call, _: &'a Setting) -> LocalBoxFuture<'a, Result<Option<Value>, Refusal>> {
        Box::pin(ready(Ok(None)))
    }

    fn setting_request(&self, _: &Setting, _: &Value) -> (&'static str, String) {
        unreachable!("spot has no leverage");
    }

    fn trigger_field(&self, _: TriggerBy) -> (Name, String) {
        unreachable!("spot has no position stops");
    }
}
