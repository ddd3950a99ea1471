//! Bots that speak Bybit's own API, with the layer that serves them on the same simulated clock as the rest.

mod access;
mod failures;
mod lists;
mod modes;
mod moving_in;
mod orders;
mod ownership;
mod position_stops;
mod positions;
mod public;
mod rates;
mod seeded;
mod trailing;

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use hyper::HeaderMap;
use ordergate_base::time::{ms, secs};
use ordergate_native::sockets::Session;
use ordergate_native::testing::{Clock, bridge};
use ordergate_native::{Layer, Request};
use ordergate_protocol::AccountState;
use ring::hmac;
use serde_json::{Value, json};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::mpsc;
use tokio::task::{JoinHandle, LocalSet};

use crate::scenarios::world::{World, account_table};

const STEP: Duration = ms(1);
const LINEAR: &str = "category=linear&symbol=ETHUSDT";

/// A world with the bots `x` and `y`. Each has its name as its key, and `secret` as its secret.
struct Desk {
    world: World,
    layer: Rc<Layer>,
    tasks: LocalSet,
    runtime: Runtime,
}

/// A request that waits for its response. That is the body, with the headers under `headers`.
struct Pending(JoinHandle<()>, Rc<RefCell<Option<Value>>>);

struct Socket {
    to_gateway: mpsc::Sender<String>,
    frames: Rc<RefCell<Vec<Value>>>,
    closed: Rc<RefCell<Option<String>>>,
}

/// `account` continues the account's table, and `x` that bot's.
fn config(account: &str, x: &str) -> String {
    let bot = |name| format!("[strategies.{name}]\napi_key = '{name}'\napi_secret = 'secret'\n");
    format!("native_api = '127.0.0.1:0'\n{account}\n{}{}{x}\n", bot("y"), bot("x"))
}

fn sign(text: &str) -> String {
    hex::encode(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, b"secret"), text.as_bytes()))
}

fn with_header(mut request: Request, name: &'static str, value: &str) -> Request {
    request.headers.insert(name, value.parse().unwrap());
    request
}

fn auth(bot: &str, expires: u64) -> Value {
    json!({"op": "auth", "args": [bot, expires, sign(&format!("GET/realtime{expires}"))]})
}

fn start_layer(world: &mut World, runtime: &Runtime) -> (Rc<Layer>, LocalSet) {
    let (near, far) = bridge(world.config.native.clone());
    let tasks = LocalSet::new();
    let now_ms = world.now.millis();
    world.bridge = Some(near);
    let layer = tasks.block_on(runtime, async {
        let (layer, work) =
            Layer::start(far, Clock::Simulated(now_ms, tokio::time::Instant::now()), Default::default());
        tokio::task::spawn_local(work);
        layer
    });
    (layer, tasks)
}

impl Desk {
    fn new(account: &str, x: &str) -> Desk {
        Desk::on("bybit --still", account, x)
    }

    fn on(sim: &str, account: &str, x: &str) -> Desk {
        let mut world = World::ready(sim, &config(account, x));
        world.net.sent = Some(Vec::new());
        let runtime = Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        let (layer, tasks) = start_layer(&mut world, &runtime);
        let mut desk = Desk { world, layer, tasks, runtime };
        desk.run(secs(1));
        desk
    }

    /// As after `kill -9`.
    fn restart(&mut self) {
        self.world.crash();
        self.start();
    }

    fn start(&mut self) {
        self.world.start();
        (self.layer, self.tasks) = start_layer(&mut self.world, &self.runtime);
    }

    fn reload(&mut self, config: &str) {
        self.world.reload(&(account_table("main", "bybit", "demo") + config));
        self.run(STEP);
    }

    fn run(&mut self, span: Duration) {
        self.within(span, |_| false);
    }

    fn within(&mut self, span: Duration, mut condition: impl FnMut(&mut Desk) -> bool) -> bool {
        let end = self.world.now + span;
        while !condition(self) {
            if self.world.now >= end {
                return false;
            }
            self.tasks.block_on(&self.runtime, async { tokio::time::sleep(STEP).await });
            let _on_its_clock = self.runtime.enter();
            self.world.run(STEP);
        }
        true
    }

    #[track_caller]
    fn until(&mut self, span: Duration, condition: impl FnMut(&mut Desk) -> bool) {
        assert!(self.within(span, condition), "not within {span:?}: {}", self.world.backend().stats());
    }

    fn await_state(&mut self, state: AccountState) {
        self.until(secs(10), |desk| desk.world.status().state == state);
    }

    /// Bybit's 403, which the gateway meets at its next listing.
    fn ban(&mut self) {
        self.world.ban();
        assert_eq!(self.get("y", "account/info")["retCode"], 10006);
        self.await_state(AccountState::Banned);
    }

    /// `target` is under `/v5/`. A request with a body is a POST.
    fn request(&self, bot: &str, target: &str, body: Option<Value>) -> Request {
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let timestamp = self.world.now.millis().to_string();
        let payload = body.as_ref().map_or(query.to_owned(), Value::to_string);
        let request = Request {
            method: if body.is_some() { "POST" } else { "GET" }.into(),
            path: format!("/v5/{path}"),
            query: query.into(),
            body: body.map(|body| body.to_string()).unwrap_or_default().into(),
            headers: HeaderMap::new(),
        };
        let signature = sign(&format!("{timestamp}{bot}{payload}"));
        let headers = [("x-bapi-api-key", bot), ("x-bapi-timestamp", &timestamp), ("x-bapi-sign", &signature)];
        headers.into_iter().fold(request, |request, (name, value)| with_header(request, name, value))
    }

    fn begin(&mut self, request: Request) -> Pending {
        let layer = self.layer.clone();
        let slot = Rc::new(RefCell::new(None));
        let filled = slot.clone();
        let task = self.tasks.spawn_local(async move {
            let account = &layer.accounts[0];
            let response = account.dialect.serve(&layer, account, request).await;
            let mut body: Value = serde_json::from_slice(&response.body).unwrap();
            body["headers"] = response.headers.into_iter().collect();
            filled.replace(Some(body));
        });
        Pending(task, slot)
    }

    /// Every request is answered within five seconds.
    #[track_caller]
    fn finish(&mut self, Pending(_, slot): Pending) -> Value {
        self.until(secs(5), |_| slot.borrow().is_some());
        slot.take().unwrap()
    }

    #[track_caller]
    fn send(&mut self, request: Request) -> Value {
        let pending = self.begin(request);
        self.finish(pending)
    }

    #[track_caller]
    fn get(&mut self, bot: &str, target: &str) -> Value {
        self.send(self.request(bot, target, None))
    }

    #[track_caller]
    fn post(&mut self, bot: &str, path: &str, body: Value) -> Value {
        self.send(self.request(bot, path, Some(body)))
    }

    /// Calls the simulator with the account's own key, as a bot does before it moves. Returns the `result`.
    #[track_caller]
    fn directly(&mut self, path: &str, body: Value) -> Value {
        let now = self.world.venue_now();
        let body = body.to_string();
        let signature =
            hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, b"demo"), format!("{now}demo5000{body}").as_bytes());
        let headers = [
            ("x-bapi-api-key", "demo".to_owned()),
            ("x-bapi-timestamp", now.to_string()),
            ("x-bapi-recv-window", "5000".to_owned()),
            ("x-bapi-sign", hex::encode(signature)),
        ];
        let headers = headers.map(|(name, value)| (name.to_owned(), value)).into();
        let method = "POST".into();
        let path = format!("/v5/{path}");
        let raw_query = String::new();
        let request = ordergate_sim::exchange::Request { from: None, method, path, raw_query, headers, body };
        let reply: Value = serde_json::from_str(&self.world.venue.http(now, &request).body).unwrap();
        assert_eq!(reply["retCode"], 0, "{reply}");
        reply["result"].clone()
    }

    /// Returns the order's id.
    #[track_caller]
    fn place_directly(&mut self, changes: Value) -> String {
        self.directly("order/create", order(changes))["orderId"].as_str().unwrap().to_owned()
    }

    /// Trades at the market, and runs until that is booked. Returns the order's id.
    #[track_caller]
    fn trade(&mut self, bot: &str, side: &str, qty: &str) -> String {
        let id = self.place(bot, json!({"orderType": "Market", "side": side, "qty": qty}));
        self.run(ms(150));
        id
    }

    /// These fields of the bot's row of the position in ETHUSDT.
    #[track_caller]
    fn position<const N: usize>(&mut self, bot: &str, fields: [&str; N]) -> [String; N] {
        let reply = self.get(bot, &format!("position/list?{LINEAR}"));
        fields.map(|field| reply["result"]["list"][0][field].as_str().unwrap_or_else(|| panic!("{reply}")).to_owned())
    }

    /// The price of ETHUSDT jumps by some ticks.
    fn move_price(&mut self, ticks: i64) {
        let number = self.world.market_number(0);
        let price = self.world.price(0, ticks);
        self.world.venue.move_price(self.world.venue_now(), number, price);
        self.run(secs(1));
    }

    /// The size of each order that is open at the venue.
    fn sizes_at_venue(&mut self) -> Vec<String> {
        self.world.backend().floor.open().map(|order| order.size.normalize().to_string()).collect()
    }

    fn begin_create(&mut self, bot: &str, changes: Value) -> Pending {
        self.begin(self.request(bot, "order/create", Some(order(changes))))
    }

    #[track_caller]
    fn create(&mut self, bot: &str, changes: Value) -> Value {
        self.post(bot, "order/create", order(changes))
    }

    /// Returns the order's id.
    #[track_caller]
    fn place(&mut self, bot: &str, changes: Value) -> String {
        let reply = self.create(bot, changes);
        reply["result"]["orderId"].as_str().unwrap_or_else(|| panic!("{reply}")).to_owned()
    }

    /// Buys one at the market, and protects it as freqtrade does. Returns the stop's id.
    fn buy_with_stop(&mut self, bot: &str) -> String {
        self.place(bot, json!({"orderType": "Market"}));
        self.run(ms(50));
        let stop = json!({"side": "Sell", "orderType": "Market", "reduceOnly": true, "triggerPrice": "2400", "triggerDirection": 2});
        self.place(bot, stop)
    }

    /// One field of each row of a list.
    #[track_caller]
    fn listed(&mut self, bot: &str, target: &str, field: &str) -> Vec<String> {
        let reply = self.get(bot, target);
        let rows = reply["result"]["list"].as_array().unwrap_or_else(|| panic!("{reply}"));
        rows.iter().map(|row| row[field].as_str().unwrap().to_owned()).collect()
    }

    #[track_caller]
    fn open_ids(&mut self, bot: &str) -> Vec<String> {
        self.listed(bot, &format!("order/realtime?{LINEAR}"), "orderId")
    }

    fn socket(&mut self, path: &str) -> Socket {
        let _on_its_clock = self.runtime.enter();
        let mut session = Session::open(&self.layer, &self.layer.accounts[0], &format!("/v5/{path}")).unwrap();
        let (to_gateway, mut texts) = mpsc::channel::<String>(1024);
        let outbox = session.outbox();
        let socket = Socket { to_gateway, frames: Rc::default(), closed: Rc::default() };
        let frames = socket.frames.clone();
        let closed = socket.closed.clone();
        self.tasks.spawn_local(async move {
            while let Some(text) = texts.recv().await {
                session.on_text(&text).await;
            }
        });
        self.tasks.spawn_local(async move {
            while closed.borrow().is_none() {
                match outbox.next().await {
                    Ok(text) => frames.borrow_mut().push(serde_json::from_str(&text).unwrap()),
                    Err(why) => drop(closed.replace(Some(why))),
                }
            }
        });
        socket
    }

    /// Sends a frame, and returns the first that comes after it.
    #[track_caller]
    fn say(&mut self, socket: &Socket, frame: Value) -> Value {
        let seen = socket.frames.borrow().len();
        socket.to_gateway.try_send(frame.to_string()).unwrap();
        self.until(secs(5), |_| socket.frames.borrow().len() > seen);
        socket.frames.borrow()[seen].clone()
    }

    fn signed_in(&mut self, bot: &str, path: &str) -> Socket {
        let socket = self.socket(path);
        let expires = self.world.now.millis() + 1000;
        let reply = self.say(&socket, auth(bot, expires));
        assert!(reply["success"] == true || reply["retCode"] == 0, "{reply}");
        socket
    }

    fn stream(&mut self, bot: &str, topics: &[&str]) -> Socket {
        let socket = self.signed_in(bot, "private");
        assert_eq!(self.say(&socket, json!({"op": "subscribe", "args": topics}))["success"], true);
        socket
    }

    fn trade_frame(&self, op: &str, id: &str, body: Value) -> Value {
        json!({"reqId": id, "op": op, "header": {"X-BAPI-TIMESTAMP": self.world.now.millis()}, "args": [body]})
    }
}

impl Socket {
    /// One field of each row that a private topic has brought.
    fn rows(&self, topic: &str, field: &str) -> Vec<String> {
        let frames = self.frames.borrow();
        let rows =
            frames.iter().filter(|frame| frame["topic"] == topic).flat_map(|frame| frame["data"].as_array().unwrap());
        rows.map(|row| row[field].as_str().unwrap().to_owned()).collect()
    }
}

fn in_eth(mut fields: Value) -> Value {
    for (name, value) in [("category", "linear"), ("symbol", "ETHUSDT")] {
        fields.as_object_mut().unwrap().entry(name).or_insert(value.into());
    }
    fields
}

/// A buy that is too far from the market to fill.
fn order(changes: Value) -> Value {
    let mut order = json!({"side": "Buy", "orderType": "Limit", "qty": "1", "price": "2480"});
    order.as_object_mut().unwrap().extend(changes.as_object().cloned().unwrap_or_default());
    in_eth(order)
}
