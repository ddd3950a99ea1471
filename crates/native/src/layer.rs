//! Holds the layer's parts, and passes the engine's news to the one that it concerns.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use ordergate_base::time::{millis, ms};
use ordergate_engine::{AccountId, ClientId, Message, Relayed};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use tokio::task::spawn_local;
use tokio::time::timeout;

use crate::account::Account;
use crate::bots::{Bots, Caller};
use crate::bridge::{FarEnd, Inbox, News};
use crate::engine::Engine;
use crate::refusal::Refusal;
use crate::sessions::Sessions;
use crate::settings::Settings;
use crate::standby;

const TICK: Duration = ms(250);

/// Order requests, by the labels `account`, `strategy` and `outcome`.
pub type Outcomes = Family<[(&'static str, String); 3], Counter>;

/// The time that bots stamp their requests with.
pub enum Clock {
    Host,
    /// It showed these milliseconds at that instant.
    #[cfg(any(test, feature = "testing"))]
    Simulated(u64, tokio::time::Instant),
}

impl Clock {
    pub fn now_ms(&self) -> u64 {
        match self {
            Clock::Host => millis(SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()),
            #[cfg(any(test, feature = "testing"))]
            Clock::Simulated(then, at) => then + millis(at.elapsed()),
        }
    }
}

pub struct Layer {
    clock: Clock,
    pub(crate) engine: Rc<Engine>,
    pub(crate) bots: RefCell<Bots>,
    outcomes: Outcomes,
    pub accounts: Vec<Rc<Account>>,
    sessions: Rc<Sessions>,
}

impl Layer {
    /// Returns the layer, and its work, which ends when the run loop has.
    pub fn start(far: FarEnd, clock: Clock, outcomes: Outcomes) -> (Rc<Layer>, impl Future<Output = ()>) {
        let engine = Rc::new(Engine::new(far.inputs));
        let mut reloads = far.settings;
        let settings = reloads.borrow_and_update().clone();
        let account = |served| Account::new(&engine, served);
        let accounts: Vec<_> = settings.accounts.iter().map(account).map(Rc::new).collect();
        let bots = RefCell::default();
        let sessions = Sessions::new(engine.clone(), accounts.clone());
        let layer = Rc::new(Layer { clock, engine, bots, outcomes, accounts, sessions });
        let own = layer.clone();
        let work = async move {
            let upkeep = async {
                own.sessions.open_shared().await;
                for account in &own.accounts {
                    spawn_local(standby::keep_ready(own.clone(), account.clone()));
                }
                loop {
                    match timeout(TICK, reloads.changed()).await {
                        Ok(Ok(())) => own.configure(&reloads.borrow_and_update()),
                        // The loop has ended, and its last news is still to be read.
                        Ok(Err(_)) => std::future::pending().await,
                        Err(_) => {
                            for account in &own.accounts {
                                account.on_tick(own.now_ms());
                            }
                        }
                    }
                }
            };
            tokio::select! { biased; () = own.listen(far.inbox) => {}, () = upkeep => {} }
        };
        layer.configure(&settings);
        (layer, work)
    }

    /// The time that the bots' timestamps are held to.
    pub fn now_ms(&self) -> u64 {
        self.clock.now_ms()
    }

    /// The bot whose local key this is, if `signature` is the HMAC-SHA256 of `text` by its secret, in hex.
    pub fn verify(&self, key: &str, text: &[u8], signature: &str) -> Result<Rc<Caller>, Refusal> {
        self.bots.borrow().verify(key, text, signature)
    }

    fn configure(&self, settings: &Settings) {
        for (account, served) in self.accounts.iter().zip(&settings.accounts) {
            account.config.replace(served.clone());
        }
        for bot in self.bots.borrow_mut().configure(&settings.bots) {
            // An alert sees a counter rise only if it was there before.
            for account in &self.accounts {
                self.count(account, &bot.name, "unknown", 0);
            }
            spawn_local(self.sessions.clone().keep(bot));
        }
    }

    pub(crate) fn count(&self, account: &Account, bot: &str, outcome: &str, requests: u64) {
        let labels = [("account", &*account.name), ("strategy", bot), ("outcome", outcome)];
        self.outcomes.get_or_create(&labels.map(|(label, value)| (label, value.to_owned()))).inc_by(requests);
    }

    async fn listen(&self, mut inbox: Inbox) {
        while let Some(turn) = inbox.next().await {
            for news in turn {
                match news {
                    News::Message(client, message) => self.on_message(client, *message),
                    News::Relayed(id, news) => self.on_relayed(id, news),
                    News::Missed => self.on_missed(),
                }
            }
            let now_ms = self.clock.now_ms();
            for account in &self.accounts {
                account.end_turn(now_ms);
            }
        }
    }

    fn on_relayed(&self, id: AccountId, news: Relayed) {
        let Some(account) = self.accounts.iter().find(|account| account.id == id) else { return };
        match news {
            Relayed::Recalled(recalled) => self.sessions.on_recalled(account, &recalled),
            news => account.on_relayed(news),
        }
    }

    fn on_message(&self, client: ClientId, message: Message) {
        match message {
            Message::Reply(id, answer) => self.engine.on_reply(&id, answer),
            Message::Order(event) => self.sessions.on_order(client, event),
        }
    }

    /// It is as if every connection to the venue had been cut.
    fn on_missed(&self) {
        tracing::error!(
            "the native API fell behind the gateway; its sockets are closed, and it reads the orders again"
        );
        self.engine.give_up_waiting();
        for account in &self.accounts {
            account.on_missed_news();
        }
        spawn_local(self.sessions.clone().catch_up_all());
    }
}
