//! Holds the layer's parts, and passes the engine's news to the one that it concerns.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep, timeout};

use super::bots::{Bot, Bots};
use super::bridge::{FIRST_CLIENT, FarEnd, Inbox, News};
use super::engine::{Engine, SHARED};
use super::ledger::Ledger;
use super::market::Category;
use super::public::Public;
use super::settings::{BOT_UID, Served, Settings};
use super::shares::Shares;
use super::sockets::PrivateStream;
use crate::base::time::{ms, secs};
use crate::engine::{AccountId, ClientId, Input, RelayRequest, Relayed};
use crate::json::object::Object;
use crate::protocol::parse::Parsed;
use crate::protocol::{Error, Event, Hello, Name, OrderEvent, OrderRef, Request, Subscription};

const TICK: Duration = ms(250);
/// For the layer's own requests, which no bot waits for.
const PATIENCE: Duration = secs(3600);

/// Order requests, by the labels `account`, `strategy` and `outcome`.
pub(crate) type Outcomes = Family<[(&'static str, String); 3], Counter>;

/// The time that bots stamp their requests with.
pub enum Clock {
    Host,
    /// It showed these milliseconds at that instant.
    #[cfg(test)]
    Simulated(u64, Instant),
}

impl Clock {
    pub fn now_ms(&self) -> u64 {
        match self {
            Clock::Host => SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64,
            #[cfg(test)]
            Clock::Simulated(then, at) => then + at.elapsed().as_millis() as u64,
        }
    }
}

pub struct Layer {
    pub(super) clock: Clock,
    pub(super) engine: Rc<Engine>,
    pub(super) bots: RefCell<Bots>,
    pub(super) outcomes: Outcomes,
    pub accounts: Vec<Rc<Account>>,
    /// Whose events each session brings.
    sessions: RefCell<HashMap<ClientId, Name>>,
}

pub struct Account {
    pub(super) id: AccountId,
    pub(super) name: Name,
    pub(super) config: RefCell<Served>,
    pub(super) ledger: RefCell<Ledger>,
    pub(super) stream: PrivateStream,
    pub(super) public: Public,
    pub(super) shares: RefCell<Shares>,
}

impl Layer {
    /// Returns the layer, and its work, which ends when the run loop has.
    pub fn start(far: FarEnd, clock: Clock, outcomes: Outcomes) -> (Rc<Layer>, impl Future<Output = ()>) {
        let (engine, mut reloads) = (Rc::new(Engine::new(far.inputs)), far.settings);
        let settings = reloads.borrow_and_update().clone();
        let account = |served: &Served| Account {
            id: served.id,
            name: served.name.clone(),
            config: served.clone().into(),
            ledger: RefCell::default(),
            stream: PrivateStream::default(),
            public: Public::new(engine.clone(), served),
            shares: RefCell::default(),
        };
        let accounts = settings.accounts.iter().map(account).map(Rc::new).collect();
        let (bots, sessions) = Default::default();
        let layer = Rc::new(Layer { clock, engine, bots, outcomes, accounts, sessions });
        let own = layer.clone();
        let work = async move {
            let upkeep = async {
                own.open_shared_session().await;
                loop {
                    if let Ok(Ok(())) = timeout(TICK, reloads.changed()).await {
                        own.configure(&reloads.borrow_and_update());
                    }
                    own.accounts.iter().for_each(|account| account.public.topics.tend());
                }
            };
            tokio::select! { biased; () = own.listen(far.inbox) => {}, () = upkeep => {} }
        };
        layer.configure(&settings);
        (layer, work)
    }

    fn configure(self: &Rc<Layer>, settings: &Settings) {
        for (account, served) in self.accounts.iter().zip(&settings.accounts) {
            account.config.replace(served.clone());
        }
        for bot in self.bots.borrow_mut().configure(&settings.bots) {
            spawn_local(self.clone().keep_session(bot));
        }
    }

    async fn open_shared_session(&self) {
        let mut inputs = vec![Input::Connected { client: SHARED, uid: BOT_UID, admin: true }];
        let request = |request| Input::Request(SHARED, Parsed { id: None, request: Ok(request) });
        inputs.push(request(Request::Hello(Hello::observer())));
        for account in &self.accounts {
            inputs.push(Input::Relay(account.id, RelayRequest::Open));
            inputs.push(request(Request::Subscribe(Subscription::new(&account.name, "", "budget"))));
        }
        for input in inputs {
            self.engine.tell(input).await;
        }
    }

    /// Keeps the bot connected to the engine for as long as the config has it. A bot that has gone idle is
    /// disconnected for a moment, which cancels its orders.
    async fn keep_session(self: Rc<Layer>, bot: Rc<Bot>) {
        let mut idle_since = None;
        while !bot.is_removed() {
            let client = FIRST_CLIENT + self.engine.next_id();
            self.sessions.borrow_mut().insert(client, bot.name.clone());
            self.engine.tell(Input::Connected { client, uid: BOT_UID, admin: false }).await;
            match self.greet(client, &bot.name).await {
                Ok(()) => {
                    bot.set_session(Some(client));
                    idle_since = until_idle_or_removed(&bot, idle_since).await;
                    bot.set_session(None);
                }
                Err(error) => {
                    tracing::warn!(strategy = %bot.name, "the native API cannot serve it yet: {}", error.message);
                    sleep(secs(5)).await;
                }
            }
            self.engine.tell(Input::Disconnected(client)).await;
            self.sessions.borrow_mut().remove(&client);
        }
        self.accounts.iter().for_each(|account| account.ledger.borrow_mut().forget_bot(&bot.name));
    }

    async fn greet(&self, client: ClientId, bot: &Name) -> Result<(), Error> {
        self.engine.ask(client, Request::Hello(Hello::new(bot)), Instant::now() + PATIENCE).await?;
        self.catch_up(client, bot).await
    }

    /// Reads the bot's live orders, and what has become of those that we took for live.
    async fn catch_up(&self, client: ClientId, bot: &Name) -> Result<(), Error> {
        let ask =
            async |request| self.engine.ask(client, request, Instant::now() + PATIENCE).await.map(|reply| reply.orders);
        let mut events = ask(Request::Orders).await?.unwrap_or_default();
        for account in &self.accounts {
            let live = account.ledger.borrow().live(bot);
            for id in live.iter().map(|order| order.client_order_id()) {
                if !events.iter().any(|event| (&event.account, &event.client_order_id) == (&account.name, &id)) {
                    let order = ask(Request::Order(OrderRef::new(&account.name, &id))).await;
                    events.extend(order.ok().flatten().into_iter().flatten());
                }
            }
        }
        events.into_iter().for_each(|event| self.on_order(bot, event));
        Ok(())
    }

    async fn listen(self: &Rc<Layer>, mut inbox: Inbox) {
        while let Some(turn) = inbox.next().await {
            for news in turn {
                match news {
                    News::Line(client, line) => self.on_line(client, line),
                    News::Relayed(id, news) => {
                        if let Some(account) = self.accounts.iter().find(|account| account.id == id) {
                            account.on_relayed(news);
                        }
                    }
                    News::Missed => self.on_missed(),
                }
            }
        }
    }

    fn on_line(&self, client: ClientId, line: String) {
        // A reply can be long, and begins with its id.
        if let Some((id, _)) = line.strip_prefix(r#"{"id":"#).and_then(|rest| rest.split_once(',')) {
            if let Ok(id) = id.parse() {
                self.engine.on_reply(id, line);
            }
            return;
        }
        if !matches!(&*Object::parse(&line).text("event"), "order" | "budget") {
            return;
        }
        let bot = self.sessions.borrow().get(&client).cloned();
        match (serde_json::from_str(&line), bot) {
            (Ok(Event::Order(event)), Some(bot)) => self.on_order(&bot, event),
            (Ok(Event::Budget(event)), _) => {
                if let Some(account) = self.account(&event.account) {
                    account.shares.borrow_mut().on_budgets(event.budgets);
                }
            }
            _ => {}
        }
    }

    fn account(&self, name: &Name) -> Option<&Rc<Account>> {
        self.accounts.iter().find(|account| account.name == *name)
    }

    fn on_order(&self, bot: &Name, event: OrderEvent) {
        let Some(account) = self.account(&event.account) else { return };
        let learnt = account.ledger.borrow_mut().on_event(bot, event);
        account.on_venue_id(learnt);
    }

    /// It is as if every connection to the venue had been cut.
    fn on_missed(self: &Rc<Layer>) {
        tracing::error!(
            "the native API fell behind the gateway; its sockets are closed, and it reads the orders again"
        );
        self.engine.give_up_waiting();
        for account in &self.accounts {
            account.stream.on_lost();
            Category::ALL.into_iter().for_each(|category| account.public.topics.on_lost(category));
        }
        let layer = self.clone();
        spawn_local(async move {
            for account in &layer.accounts {
                layer.engine.tell(Input::Relay(account.id, RelayRequest::Open)).await;
            }
            let sessions = layer.sessions.borrow().clone();
            for (client, bot) in sessions {
                let _ = layer.catch_up(client, &bot).await;
            }
        });
    }
}

/// Returns when the silence began that has outlasted the bot's idle timeout. `known` is one that has been acted on.
async fn until_idle_or_removed(bot: &Bot, known: Option<Instant>) -> Option<Instant> {
    // The silence is counted in ticks, so that a stall of the gateway's is none of the bot's.
    let (mut since, mut silence) = (bot.heard(), Duration::ZERO);
    while !bot.is_removed() {
        sleep(TICK).await;
        silence = if bot.heard() == since { silence + TICK } else { Duration::ZERO };
        since = bot.heard();
        if Some(since) != known && bot.policy().idle_timeout.is_some_and(|limit| silence >= limit) {
            tracing::warn!(strategy = %bot.name, "silent for its `idle_timeout`; cancelling its orders");
            return Some(since);
        }
    }
    None
}

impl Account {
    fn on_relayed(&self, news: Relayed) {
        match news {
            Relayed::Frame { link, text } => match Category::parse(&link) {
                Some(category) => self.public.topics.on_frame(category, text),
                None => self.stream.on_frame(&self.ledger.borrow(), &text),
            },
            Relayed::Up { link } if Category::parse(&link).is_none() => self.stream.on_up(),
            Relayed::Up { .. } => {}
            Relayed::Lost { link } => match Category::parse(&link) {
                Some(category) => self.public.topics.on_lost(category),
                None => self.stream.on_lost(),
            },
            Relayed::TopicAnswered { link, topic, refusal } => {
                if let Some(category) = Category::parse(&link) {
                    self.public.topics.on_answered(category, &topic, refusal);
                }
            }
            Relayed::Acknowledged { strategy, client_order_id, verb, venue_id } => {
                let learnt = self.ledger.borrow_mut().on_acknowledged(&strategy, &client_order_id, verb, venue_id);
                self.on_venue_id(learnt);
            }
        }
    }

    fn on_venue_id(&self, learnt: Option<Name>) {
        if let Some(venue_id) = learnt {
            self.stream.release(&self.ledger.borrow(), &venue_id);
        }
    }
}
