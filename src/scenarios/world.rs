//! A gateway, a simulated venue, strategies and the network between them.

mod etcd;
mod stall;
mod steps;

use std::task::Waker;
use std::time::Duration;

use ordergate_base::lines::parse::{Parsed, parse};
use ordergate_base::time::{Time, ms, secs};
use ordergate_engine::Input;
use ordergate_journal::{Origin, Store};
use ordergate_native::Bridge;
use ordergate_protocol::{AccountState, AccountStatus, OrderState};
use ordergate_sim::Options;
use ordergate_sim::exchange::{Backend, Exchange};
use ordergate_sim::facts::Facts;
use serde_json::{Value, json};

use self::stall::Stall;
pub use self::steps::verdict;
use super::bot::Bot;
use super::network::{Network, Packet};
use crate::config::Config;
use crate::runner::Gateway;
use crate::sim;

/// The names of the venues, for a test that needs no more of their facts than its world has.
pub fn venue_names() -> impl Iterator<Item = &'static str> {
    sim::venues().map(|venue| venue.name)
}

/// Those that keep a position in the first of the usual markets.
pub fn venues_with_eth_future() -> impl Iterator<Item = &'static str> {
    sim::venues().filter(|venue| (venue.markets.is_derivative)(venue.markets.eth)).map(|venue| venue.name)
}

/// The two markets that an account has, unless a test gives it others.
pub fn usual_markets(venue: &str) -> [&'static str; 2] {
    let markets = &sim::facts(venue).markets;
    [markets.eth, markets.sol]
}

pub struct World {
    pub now: Time,
    /// How far the venue's clock is ahead of ours.
    pub skew_ms: i64,
    pub venue: Box<dyn Exchange>,
    pub facts: &'static Facts,
    pub net: Network,
    pub gateway: Option<Gateway>,
    /// The journal, while no gateway runs.
    pub store: Option<Result<Store, String>>,
    pub config: Config,
    pub bots: Vec<Bot>,
    /// To the native API, if a test serves that.
    pub bridge: Option<Bridge>,
    pub markets: [&'static str; 2],
    pub random: fastrand::Rng,
    /// Once a test has made the gateway the leader of a cluster.
    etcd: Option<etcd::Etcd>,
    stall: Option<Stall>,
    tick_at: Time,
    last_id: u64,
    /// Of the state folder at the next start.
    pub origin: Origin,
}

pub fn account_table(name: &str, venue: &str, key: &str) -> String {
    let markets = usual_markets(venue);
    format!(
        "[accounts.{name}]\nvenue = '{venue}'\nmarkets = {markets:?}\napi_key = '{key}'\napi_secret = 'demo'\n\
         endpoints = {{ rest = 'http://127.0.0.1:1', ws = 'ws://127.0.0.1:1' }}\n"
    )
}

fn read_config(text: &str) -> Config {
    let mut config = Config::from_text(text).unwrap();
    config.set_tag(0xabcd);
    config
}

impl World {
    /// `sim_args` are those of `ordergate sim`. `account` continues the `[accounts.main]` table.
    pub fn new(sim_args: &str, account: &str) -> World {
        let options = sim::options(sim_args.split_whitespace()).unwrap();
        World::with_config(&options, &(account_table("main", &options.venue, "demo") + account))
    }

    pub fn with_config(options: &Options, config: &str) -> World {
        let mut random = fastrand::Rng::with_seed(options.seed);
        let now = Time(1_790_000_000_000_000 + random.u64(..60_000_000));
        let mut world = World {
            now,
            skew_ms: 0,
            venue: sim::model(&options.venue).unwrap().exchange(options, now.millis()).unwrap(),
            facts: sim::facts(&options.venue),
            net: Network::new(options.seed),
            gateway: None,
            store: Some(Ok(Store::in_memory())),
            config: read_config(config),
            bots: Vec::new(),
            bridge: None,
            markets: usual_markets(&options.venue),
            random,
            etcd: None,
            stall: None,
            tick_at: now,
            last_id: 0,
            origin: Origin::New,
        };
        world.backend().trace = Some(Vec::new());
        world.start();
        world
    }

    /// A world whose account is ready, with one strategy, numbered 0.
    pub fn ready(sim_args: &str, account: &str) -> World {
        let mut world = World::new(sim_args, account);
        world.await_state(AccountState::Ready, secs(10));
        world.join("a");
        world
    }

    pub fn start(&mut self) {
        self.open();
        self.step();
    }

    pub fn start_on_a_full_disk(&mut self) {
        self.open();
        self.set_disk_full(true);
        self.step();
    }

    fn open(&mut self) {
        let settings = self.config.engine.clone();
        let store = self.store.take().unwrap();
        self.gateway = Some(
            Gateway::new(settings, store, self.origin, self.config.retention, self.now, self.random.u64(..)).unwrap(),
        );
        self.origin = Origin::ThisHost;
    }

    pub fn crash(&mut self) {
        self.store = Some(std::mem::replace(self.gateway.take().unwrap().store(), Err(String::new())));
        self.stall = None;
        self.bridge = None;
        self.net.crash(self.now);
        for bot in &mut self.bots {
            bot.client = None;
        }
    }

    /// The gateway takes the requests that have been written and records what it does, but nothing leaves it yet.
    pub fn commit(&mut self) {
        let now = self.now;
        for (client, request) in self.take_requests() {
            self.gateway().handle(now, Input::Request(client, request));
        }
        if let (Some(bridge), Some(gateway)) = (&mut self.bridge, &mut self.gateway) {
            bridge.poll(Waker::noop(), |input| gateway.handle(now, input));
        }
        self.gateway().step(now);
    }

    /// Sets the config for the next start.
    pub fn configure(&mut self, config: &str) {
        self.config = read_config(config);
    }

    /// Applies it to the running gateway as well.
    pub fn reload(&mut self, config: &str) {
        self.configure(config);
        let settings = self.config.engine.clone();
        self.gateway().engine.reload(settings).unwrap();
        if let Some(bridge) = &self.bridge {
            bridge.reload(self.config.native.clone());
        }
        self.step();
    }

    pub fn gateway(&mut self) -> &mut Gateway {
        self.gateway.as_mut().unwrap()
    }

    pub fn backend(&mut self) -> &mut Backend {
        self.venue.backend()
    }

    pub fn venue_now(&self) -> u64 {
        self.now.millis().saturating_add_signed(self.skew_ms)
    }

    pub fn stat(&mut self, name: &str) -> u64 {
        self.backend().stats()[name].as_u64().unwrap_or(0)
    }

    /// When the venue counted each of these, in milliseconds.
    pub fn times(&mut self, names: &[&str]) -> Vec<u64> {
        self.backend().trace.iter().flatten().filter(|(_, what)| names.contains(what)).map(|(at, _)| *at).collect()
    }

    #[track_caller]
    pub fn assert_clean(&mut self) {
        assert_eq!((self.stat("violations"), self.stat("duplicates")), (0, 0), "{}", self.backend().stats());
    }

    pub fn status(&mut self) -> AccountStatus {
        self.gateway().engine.status().accounts.remove("main").unwrap()
    }

    pub fn input(&mut self, input: Input) {
        let now = self.now;
        self.gateway().handle(now, input);
        self.step();
    }

    pub fn join(&mut self, name: &str) -> usize {
        self.bots.push(Bot { name: name.into(), account: "main".into(), ..Bot::default() });
        let bot = self.bots.len() - 1;
        assert_eq!(self.rejoin(bot)["ok"], true);
        bot
    }

    pub fn connect(&mut self, bot: usize, uid: u32) {
        self.last_id += 1;
        self.bots[bot].client = Some(self.last_id);
        self.input(Input::Connected { client: self.last_id, uid, admin: uid == 0 });
    }

    /// Connects, and resumes from the last event that the strategy saw.
    pub fn rejoin(&mut self, bot: usize) -> Value {
        self.connect(bot, 1000);
        let state = &self.bots[bot];
        self.ask(bot, json!({"op": "hello", "strategy": state.name, "since": state.last_seq, "cancel_on_disconnect": !state.keep_orders}))
    }

    pub fn leave(&mut self, bot: usize) {
        if let Some(client) = self.bots[bot].client.take() {
            self.input(Input::Disconnected(client));
        }
    }

    /// Writes a request that the gateway has yet to read, and returns its id.
    pub fn write(&mut self, bot: usize, mut request: Value) -> u64 {
        self.last_id += 1;
        request["id"] = self.last_id.into();
        self.bots[bot].outbox.push(request);
        self.last_id
    }

    /// Sends a request, and returns its id.
    pub fn tell(&mut self, bot: usize, request: Value) -> u64 {
        let id = self.write(bot, request);
        self.step();
        id
    }

    /// Sends a request, and runs until its reply comes.
    #[track_caller]
    pub fn ask(&mut self, bot: usize, request: Value) -> Value {
        let id = self.tell(bot, request);
        self.until(secs(30), |world| world.bots[bot].replies.contains_key(&id));
        self.bots[bot].replies[&id].clone()
    }

    pub fn ban(&mut self) {
        self.venue.ban(self.venue_now());
        self.net.collect(self.now, &mut *self.venue);
    }

    pub fn cut_sockets(&mut self) {
        for id in self.net.sockets() {
            self.net.cut(self.now, self.venue_now(), &mut *self.venue, id);
        }
    }

    /// What a strategy wrote while it had no connection is dropped.
    fn take_requests(&mut self) -> Vec<(u64, Parsed)> {
        let mut requests = Vec::new();
        for bot in &mut self.bots {
            for request in bot.outbox.drain(..) {
                if let Some(client) = bot.client {
                    requests.push((client, parse(request.to_string().as_bytes()).unwrap()));
                }
            }
        }
        requests
    }

    fn carry_output(&mut self) {
        let gateway = self.gateway.as_mut().unwrap();
        gateway.release(self.now);
        let out = gateway.engine.output();
        out.take_actions().for_each(|(account, action)| self.net.send(self.now, account, action));
        out.take_lines(|client, line| {
            self.bots.iter_mut().filter(|bot| bot.client == Some(client)).for_each(|bot| bot.receive(line));
        });
        if let Some(bridge) = &mut self.bridge {
            bridge.flush(out);
        }
        for client in out.close.drain(..) {
            for bot in &mut self.bots {
                if bot.client == Some(client) {
                    bot.client = None;
                }
            }
        }
    }

    /// Passes requests and lines between the strategies and the gateway until neither has any.
    pub fn step(&mut self) {
        if !self.is_running() {
            return;
        }
        for round in 0.. {
            assert!(round < 10_000, "the gateway does not come to rest");
            self.commit();
            self.carry_output();
            if let Some(etcd) = &mut self.etcd {
                etcd.tend(self.now);
            }
            if self.gateway().deadline() > self.now && self.bots.iter().all(|bot| bot.outbox.is_empty()) {
                break;
            }
        }
    }

    /// Moves to the next thing that happens, but not past `end`.
    fn advance(&mut self, end: Time) {
        let deadline = match &self.gateway {
            Some(gateway) if self.is_running() => gateway.deadline(),
            _ => Time::NEVER,
        };
        let confirmation = self.etcd.as_ref().map_or(Time::NEVER, etcd::Etcd::next_at);
        self.now = self.now.max(end.min(deadline).min(confirmation).min(self.tick_at).min(self.net.next_at()));
        let now = self.now;
        let venue_now = self.venue_now();
        // A leader's loop runs often enough to notice that its lead is in doubt.
        let mut stirred = now >= deadline || self.etcd.as_mut().is_some_and(|etcd| etcd.tend(now) || etcd.is_down);
        if now >= self.tick_at {
            self.tick_at = now + ms(50);
            self.venue.tick(venue_now);
        }
        while let Some(packet) = self.net.pop(now) {
            match (packet, &mut self.gateway) {
                (Packet::Out(account, action), _) => {
                    self.net.deliver(now, venue_now, &mut *self.venue, account, action)
                }
                (Packet::In(account, event), Some(gateway)) => match &mut self.stall {
                    Some(stall) => stall.events.push((account, event)),
                    None => {
                        gateway.handle(now, Input::Net(account, event));
                        stirred = true;
                    }
                },
                (Packet::In(..), None) => {}
            }
        }
        self.net.collect(now, &mut *self.venue);
        if stirred {
            self.step();
        }
    }

    pub fn run(&mut self, span: Duration) {
        self.within(span, |_| false);
    }

    /// Runs until the condition holds or the time is up, and says which.
    pub fn within(&mut self, span: Duration, mut condition: impl FnMut(&mut World) -> bool) -> bool {
        let end = self.now + span;
        self.step();
        while !condition(self) {
            if self.now >= end {
                return false;
            }
            self.advance(end);
        }
        true
    }

    #[track_caller]
    pub fn until(&mut self, span: Duration, condition: impl FnMut(&mut World) -> bool) {
        if !self.within(span, condition) {
            let live: Vec<_> = self
                .bots
                .iter()
                .flat_map(|bot| bot.orders.values().filter(|order| !order.state.is_final()))
                .take(4)
                .cloned()
                .collect();
            panic!(
                "not within {span:?}\nvenue: {}\nlive: {live:?}\ngateway: {}",
                self.backend().stats(),
                json!(self.status())
            );
        }
    }

    #[track_caller]
    pub fn await_state(&mut self, state: AccountState, span: Duration) {
        self.until(span, |world| world.gateway().engine.summary().contains(&format!("main {}", state.word())));
    }

    #[track_caller]
    pub fn await_order(&mut self, bot: usize, id: &str, state: OrderState, span: Duration) {
        self.until(span, |world| world.bots[bot].state(id).is_some_and(|now| now == state || now.is_final()));
        assert_eq!(self.bots[bot].state(id), Some(state), "{:?}", self.bots[bot].orders[id]);
    }
}
