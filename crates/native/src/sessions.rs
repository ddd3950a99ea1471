//! The layer's sessions with the engine: one for each bot, for as long as the config has it, and the shared one.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;
use std::time::Duration;

use ordergate_base::time::{ms, secs};
use ordergate_engine::{ClientId, FIRST_NATIVE_CLIENT, Input, Recalled, RelayRequest};
use ordergate_protocol::{Error, Event, Hello, Name, OrderEvent, OrderRef, Request};
use tokio::time::{Instant, sleep};

use crate::account::Account;
use crate::bots::Caller;
use crate::engine::{Engine, SHARED, unanswered};
use crate::settings::BOT_UID;
use crate::stops::sibling_to_cancel;

const TICK: Duration = ms(250);
/// For the layer's own requests, which no bot waits for.
const OWN_WAIT: Duration = secs(3600);

pub(crate) struct Sessions {
    engine: Rc<Engine>,
    accounts: Vec<Rc<Account>>,
    /// Whose events each session brings.
    bots: RefCell<HashMap<ClientId, Name>>,
}

impl Sessions {
    pub fn new(engine: Rc<Engine>, accounts: Vec<Rc<Account>>) -> Rc<Sessions> {
        Rc::new(Sessions { engine, accounts, bots: RefCell::default() })
    }

    pub async fn open_shared(&self) {
        self.engine.tell(Input::Connected { client: SHARED, uid: BOT_UID, admin: true }).await;
        self.engine.tell(unanswered(SHARED, Request::Hello(Hello::observer()))).await;
        for account in &self.accounts {
            self.engine.tell(Input::Relay(account.id, RelayRequest::Open)).await;
        }
    }

    /// Keeps the bot's session open until a reload removes the bot. A bot that has gone idle is disconnected for
    /// a moment, which cancels its orders.
    pub async fn keep(self: Rc<Sessions>, bot: Rc<Caller>) {
        let mut idle_since = None;
        for account in &self.accounts {
            self.engine.tell(Input::Relay(account.id, RelayRequest::Recall { strategy: bot.name.clone() })).await;
        }
        while !bot.is_removed() {
            let client = FIRST_NATIVE_CLIENT + self.engine.next_id();
            self.bots.borrow_mut().insert(client, bot.name.clone());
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
            self.bots.borrow_mut().remove(&client);
        }
        let orders: usize = self.accounts.iter().map(|account| account.ledger.borrow_mut().forget_bot(&bot.name)).sum();
        if orders > 0 {
            tracing::warn!(strategy = %bot.name, orders, "no longer has a key, and its orders stay on the book");
        }
    }

    async fn greet(&self, client: ClientId, bot: &Name) -> Result<(), Error> {
        self.engine.ask(client, Request::Hello(Hello::new(bot)), Instant::now() + OWN_WAIT).await?;
        self.catch_up(client, bot).await
    }

    /// Reads the bot's live orders, and what has become of those that we took for live.
    async fn catch_up(&self, client: ClientId, bot: &Name) -> Result<(), Error> {
        let ask =
            async |request| self.engine.ask(client, request, Instant::now() + OWN_WAIT).await.map(|reply| reply.orders);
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
        for event in events {
            self.on_order(client, event);
        }
        Ok(())
    }

    /// After news has been missed.
    pub async fn catch_up_all(self: Rc<Sessions>) {
        for account in &self.accounts {
            self.engine.tell(Input::Relay(account.id, RelayRequest::Open)).await;
        }
        let bots = self.bots.borrow().clone();
        for (client, bot) in bots {
            // If more is missed meanwhile, this runs again.
            let _ = self.catch_up(client, &bot).await;
        }
    }

    pub fn on_order(&self, client: ClientId, event: OrderEvent) {
        let bot = self.bots.borrow().get(&client).cloned();
        let account = self.accounts.iter().find(|account| account.name == event.account);
        if let Some((bot, account)) = bot.zip(account) {
            let sibling = sibling_to_cancel(&account.ledger.borrow(), &bot, &event);
            account.on_order(&bot, event);
            if let Some(sibling) = sibling {
                let cancel = Request::Cancel(OrderRef::new(&account.name, &sibling.client_order_id()));
                self.engine.try_tell(unanswered(client, cancel));
            }
        }
    }

    /// Takes the bot's ended orders from its events of earlier runs.
    pub fn on_recalled(&self, account: &Account, recalled: &Recalled) {
        let bot = &recalled.strategy;
        let mut fills = Vec::new();
        for event in recalled.events() {
            match event {
                Event::Order(order) if order.account == account.name && order.state.is_final() => {
                    account.on_order(bot, order);
                }
                Event::Fill(fill) if fill.account == account.name => fills.push(fill),
                _ => {}
            }
        }
        account.ledger.borrow_mut().on_recalled(bot, fills, recalled.are_all);
    }
}

/// Returns when the silence began that has outlasted the bot's idle timeout. `known` is one that has been acted on.
async fn until_idle_or_removed(bot: &Caller, known: Option<Instant>) -> Option<Instant> {
    // The silence is counted in ticks, so that a stall of the gateway's is none of the bot's.
    let mut since = bot.heard();
    let mut silence = Duration::ZERO;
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
