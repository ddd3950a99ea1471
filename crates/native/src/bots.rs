//! The bots: who has signed a request, and each one's session with the engine.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::rc::Rc;

use ordergate_engine::{ClientId, Policy};
use ordergate_protocol::Name;
use ring::hmac;
use secrecy::ExposeSecret;
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use crate::refusal::{Cause, Refusal};
use crate::settings;

/// A bot as the layer knows it at run time. It outlasts a reload, which replaces only its config.
pub struct Caller {
    pub name: Name,
    config: RefCell<settings::Bot>,
    /// Its session with the engine, once the ledger has all its orders.
    session: watch::Sender<Option<ClientId>>,
    /// It rises when its key or its accounts change, which ends its sockets.
    generation: watch::Sender<u64>,
    is_removed: Cell<bool>,
    heard: Cell<Instant>,
    /// The accounts and markets that it has traded in since the start.
    uses: RefCell<BTreeSet<(Name, Name)>>,
}

impl Caller {
    pub(crate) fn policy(&self) -> Policy {
        self.config.borrow().policy.clone()
    }

    pub fn may_use(&self, market: &Name) -> bool {
        self.config.borrow().policy.allows_market(market)
    }

    pub fn check_account(&self, account: &Name) -> Result<(), Refusal> {
        if self.config.borrow().policy.allows_account(account) {
            return Ok(());
        }
        Err(Refusal::forbidden(format!("{} may not use {account}", self.name)))
    }

    pub(crate) fn weight(&self) -> u32 {
        self.config.borrow().policy.weight
    }

    pub(crate) fn is_removed(&self) -> bool {
        self.is_removed.get()
    }

    /// A request has come from it, so it is not idle.
    pub(crate) fn hear(&self) {
        self.heard.set(Instant::now());
    }

    pub(crate) fn heard(&self) -> Instant {
        self.heard.get()
    }

    pub(crate) fn set_session(&self, client: Option<ClientId>) {
        self.session.send_replace(client);
    }

    pub async fn session(&self, deadline: Instant) -> Result<ClientId, Refusal> {
        let mut session = self.session.subscribe();
        let client = timeout_at(deadline, session.wait_for(Option::is_some)).await.ok().and_then(|got| *got.ok()?);
        client.ok_or_else(|| Refusal::later(format!("{} has no session with the gateway yet", self.name)))
    }

    /// It changes when what the bot has proved by its key no longer holds.
    pub(crate) fn generation(&self) -> watch::Receiver<u64> {
        self.generation.subscribe()
    }

    pub(crate) fn note_use(&self, account: &Name, market: &Name) {
        self.uses.borrow_mut().insert((account.clone(), market.clone()));
    }

    pub(crate) fn traded_in(&self, account: &Name) -> Vec<Name> {
        self.uses.borrow().iter().filter(|(of, _)| of == account).map(|(_, market)| market.clone()).collect()
    }
}

#[derive(Default)]
pub(crate) struct Bots {
    by_name: BTreeMap<Name, Rc<Caller>>,
    by_key: HashMap<String, (hmac::Key, Rc<Caller>)>,
}

impl Bots {
    /// Returns the bots that are new.
    pub fn configure(&mut self, configs: &[settings::Bot]) -> Vec<Rc<Caller>> {
        let mut old = std::mem::take(self).by_name;
        let mut added = Vec::new();
        for config in configs {
            let bot = old.remove(&config.name).unwrap_or_else(|| {
                let bot = Rc::new(Caller {
                    name: config.name.clone(),
                    config: RefCell::new(config.clone()),
                    session: watch::Sender::new(None),
                    generation: watch::Sender::new(0),
                    is_removed: Cell::new(false),
                    heard: Cell::new(Instant::now()),
                    uses: RefCell::default(),
                });
                added.push(bot.clone());
                bot
            });
            if !has_same_access(&bot.config.replace(config.clone()), config) {
                bot.generation.send_modify(|count| *count += 1);
            }
            let secret = hmac::Key::new(hmac::HMAC_SHA256, config.key.secret.expose_secret().as_bytes());
            self.by_key.insert(config.key.key.expose_secret().to_owned(), (secret, bot.clone()));
            self.by_name.insert(config.name.clone(), bot);
        }
        for bot in old.values() {
            bot.is_removed.set(true);
            bot.generation.send_modify(|count| *count += 1);
        }
        added
    }

    pub fn all(&self) -> Vec<Rc<Caller>> {
        self.by_name.values().cloned().collect()
    }

    pub fn find(&self, name: &Name) -> Option<&Rc<Caller>> {
        self.by_name.get(name)
    }

    /// The bot that has signed `text`. The signature is compared in constant time.
    pub fn verify(&self, key: &str, text: &[u8], signature: &str) -> Result<Rc<Caller>, Refusal> {
        let Some((secret, bot)) = self.by_key.get(key) else {
            return Err(Refusal::new(
                Cause::UnknownKey,
                "API key is invalid: no strategy of the gateway's config has it",
            ));
        };
        if hmac::verify(secret, text, &hex::decode(signature).unwrap_or_default()).is_err() {
            return Err(Refusal::new(
                Cause::BadSignature,
                "error sign: the signature is not that of this key's local secret",
            ));
        }
        Ok(bot.clone())
    }
}

fn has_same_access(old: &settings::Bot, new: &settings::Bot) -> bool {
    old.key.key.expose_secret() == new.key.key.expose_secret()
        && old.key.secret.expose_secret() == new.key.secret.expose_secret()
        && old.policy.accounts == new.policy.accounts
}
