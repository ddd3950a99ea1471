//! Holds the layer's parts, and passes the engine's news to the one that it concerns.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use tokio::task::spawn_local;
use tokio::time::timeout;

use super::bots::Bots;
use super::bridge::{FarEnd, Inbox, News};
use super::engine::Engine;
use super::ledger::Ledger;
use super::public::{Channel, Public};
use super::sessions::Sessions;
use super::settings::{Served, Settings};
use super::shares::Shares;
use super::sockets::PrivateStream;
use crate::base::time::{millis, ms};
use crate::engine::{AccountId, ClientId, Relayed};
use crate::json::object::Object;
use crate::protocol::{Event, Name, OrderEvent};

const TICK: Duration = ms(250);

/// Order requests, by the labels `account`, `strategy` and `outcome`.
pub(crate) type Outcomes = Family<[(&'static str, String); 3], Counter>;

/// The time that bots stamp their requests with.
pub enum Clock {
    Host,
    /// It showed these milliseconds at that instant.
    #[cfg(test)]
    Simulated(u64, tokio::time::Instant),
}

impl Clock {
    pub fn now_ms(&self) -> u64 {
        match self {
            Clock::Host => millis(SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()),
            #[cfg(test)]
            Clock::Simulated(then, at) => then + millis(at.elapsed()),
        }
    }
}

pub struct Layer {
    pub(super) clock: Clock,
    pub(super) engine: Rc<Engine>,
    pub(super) bots: RefCell<Bots>,
    pub(super) outcomes: Outcomes,
    pub accounts: Vec<Rc<Account>>,
    sessions: Rc<Sessions>,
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
        let accounts: Vec<_> = settings.accounts.iter().map(account).map(Rc::new).collect();
        let (bots, sessions) = (RefCell::default(), Sessions::new(engine.clone(), accounts.clone()));
        let layer = Rc::new(Layer { clock, engine, bots, outcomes, accounts, sessions });
        let own = layer.clone();
        let work = async move {
            let upkeep = async {
                own.sessions.open_shared().await;
                loop {
                    match timeout(TICK, reloads.changed()).await {
                        Ok(Ok(())) => own.configure(&reloads.borrow_and_update()),
                        // The loop has ended, and its last news is still to be read.
                        Ok(Err(_)) => std::future::pending().await,
                        Err(_) => own.accounts.iter().for_each(|account| account.public.topics.tend()),
                    }
                }
            };
            tokio::select! { biased; () = own.listen(far.inbox) => {}, () = upkeep => {} }
        };
        layer.configure(&settings);
        (layer, work)
    }

    fn configure(&self, settings: &Settings) {
        for (account, served) in self.accounts.iter().zip(&settings.accounts) {
            account.config.replace(served.clone());
        }
        for bot in self.bots.borrow_mut().configure(&settings.bots) {
            // An alert sees a counter rise only if it was there before.
            self.accounts.iter().for_each(|account| self.count(account, &bot.name, "unknown", 0));
            spawn_local(self.sessions.clone().keep(bot));
        }
    }

    pub(super) fn count(&self, account: &Account, bot: &str, outcome: &str, requests: u64) {
        let labels = [("account", &*account.name), ("strategy", bot), ("outcome", outcome)];
        self.outcomes.get_or_create(&labels.map(|(label, value)| (label, value.to_owned()))).inc_by(requests);
    }

    async fn listen(&self, mut inbox: Inbox) {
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
        match serde_json::from_str(&line) {
            Ok(Event::Order(event)) => self.sessions.on_order(client, event),
            Ok(Event::Budget(event)) => {
                if let Some(account) = self.accounts.iter().find(|account| account.name == event.account) {
                    account.shares.borrow_mut().on_budgets(event.budgets);
                }
            }
            _ => {}
        }
    }

    /// It is as if every connection to the venue had been cut.
    fn on_missed(&self) {
        tracing::error!(
            "the native API fell behind the gateway; its sockets are closed, and it reads the orders again"
        );
        self.engine.give_up_waiting();
        for account in &self.accounts {
            account.stream.on_lost();
            Channel::all().for_each(|channel| account.public.topics.on_lost(channel));
        }
        spawn_local(self.sessions.clone().catch_up_all());
    }
}

impl Account {
    pub(super) fn on_order(&self, bot: &Name, event: OrderEvent) {
        let learnt = self.ledger.borrow_mut().on_event(bot, event);
        self.on_venue_id(learnt);
    }

    fn on_relayed(&self, news: Relayed) {
        match news {
            Relayed::Frame { link, text } => match Channel::parse(&link) {
                Some(channel) => self.public.topics.on_frame(channel, text),
                None => self.stream.on_frame(&self.ledger.borrow(), &text),
            },
            Relayed::Up { link } if Channel::parse(&link).is_none() => self.stream.on_up(),
            Relayed::Up { .. } => {}
            Relayed::Lost { link } => match Channel::parse(&link) {
                Some(channel) => self.public.topics.on_lost(channel),
                None => self.stream.on_lost(),
            },
            Relayed::TopicAnswered { link, topic, refusal } => {
                if let Some(channel) = Channel::parse(&link) {
                    self.public.topics.on_answered(channel, &topic, refusal);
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
