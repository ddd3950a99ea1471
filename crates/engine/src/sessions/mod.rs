//! Who is connected, as which strategy and with what rights, and what happens when a client goes or falls silent.

mod replay;
mod rights;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use ordergate_base::time::{Time, ms, secs};
use ordergate_protocol::{Error, ErrorCode, Hello, Name, Reply};
use ordergate_records::{Record, StrategyRow};
use ordergate_venue::MarketId;

pub(super) use self::replay::Journal;
pub(super) use self::rights::policy_of;
use super::grants::Grants;
use super::orders::Reason;
use super::output::{AccountId, ClientId, Output};
use super::settings::Settings;

const MAX_SUBSCRIPTIONS: usize = 1024;
/// Strategies that are connected, or have orders or positions.
const MAX_STRATEGIES: usize = 4096;
/// How often a strategy that is away is looked at, to be forgotten once it has nothing at stake.
const ABSENT_CHECK: Duration = secs(10);

/// A channel of the whole account has no market.
pub(super) type Subscription = (AccountId, Option<MarketId>, Name);

pub(super) struct Sessions {
    clients: BTreeMap<ClientId, Client>,
    strategies: BTreeMap<Name, Strategy>,
    /// When a heartbeat may run out, and when a strategy that is away needs a look.
    heartbeats_at: Time,
    absent_at: Time,
}

struct Client {
    uid: u32,
    admin: bool,
    /// The node of the cluster that has passed it on.
    node: Option<Name>,
    greeted: bool,
    strategy: Option<Name>,
    /// It is reading the journal, and has had everything up to this `seq`.
    replayed: Option<u64>,
    subscriptions: BTreeSet<Subscription>,
    heard: Time,
    heartbeat: Option<Duration>,
}

struct Strategy {
    client: Option<ClientId>,
    /// The user whose name it is. `None` until it has connected.
    uid: Option<u32>,
    cancel_on_disconnect: bool,
    /// Its orders are cancelled then and for that reason, unless it has come back.
    grace: Option<(Time, Reason)>,
}

/// A client, as far as its requests are concerned.
pub(super) struct Identity {
    pub greeted: bool,
    pub admin: bool,
    pub strategy: Option<Name>,
}

/// The most that a strategy has in any account.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stake {
    None,
    Position,
    Orders,
}

/// What has to be done about a client or a strategy.
#[derive(Debug, PartialEq)]
pub(super) enum Action {
    CancelOrders(Name, Reason),
    /// Its heartbeat has run out.
    Expel(ClientId),
    /// It has no connection, no orders and no position.
    Forget(Name),
}

/// A client's `hello`.
pub(super) struct Greeting {
    pub now: Time,
    pub client: ClientId,
    pub hello: Hello,
    /// Of the strategy that it names.
    pub stake: Stake,
}

impl Sessions {
    pub fn new(now: Time) -> Sessions {
        Sessions { clients: BTreeMap::new(), strategies: BTreeMap::new(), heartbeats_at: Time::NEVER, absent_at: now }
    }

    /// Takes back a strategy that has orders or a position in the journal.
    pub fn restore(&mut self, now: Time, row: &StrategyRow, settings: &Settings, grants: &mut Grants) {
        let StrategyRow { name, uid, cancel_on_disconnect } = row;
        let grace = cancel_on_disconnect.then(|| (now + settings.restart_grace, Reason::OWNER_ABSENT));
        self.strategies.insert(
            name.clone(),
            Strategy { client: None, uid: Some(*uid), cancel_on_disconnect: *cancel_on_disconnect, grace },
        );
        grants.set(name, rights::grant(settings, name, Some(*uid), false));
    }

    /// The strategy has been given orders, perhaps before it has ever connected.
    pub fn expect(&mut self, now: Time, name: &Name, settings: &Settings, grants: &mut Grants) {
        if !self.strategies.contains_key(name) {
            self.strategies
                .insert(name.clone(), Strategy { client: None, uid: None, cancel_on_disconnect: false, grace: None });
            grants.set(name, rights::grant(settings, name, None, false));
            self.absent_at = now;
        }
    }

    pub fn connect(&mut self, now: Time, id: ClientId, uid: u32, admin: bool) {
        let subscriptions = BTreeSet::new();
        let client = Client {
            uid,
            admin,
            node: None,
            greeted: false,
            strategy: None,
            replayed: None,
            subscriptions,
            heard: now,
            heartbeat: None,
        };
        self.clients.insert(id, client);
    }

    pub fn set_node(&mut self, id: ClientId, node: Name) {
        self.clients.entry(id).and_modify(|client| client.node = Some(node));
    }

    pub fn node_of(&self, id: ClientId) -> Option<&Name> {
        self.clients.get(&id)?.node.as_ref()
    }

    pub fn greeted(&self) -> impl Iterator<Item = ClientId> {
        self.clients.iter().filter(|(_, client)| client.greeted).map(|(id, _)| *id)
    }

    /// A request has come from the client.
    pub fn hear(&mut self, now: Time, id: ClientId) -> Option<Identity> {
        let client = self.clients.get_mut(&id)?;
        client.heard = now;
        Some(Identity { greeted: client.greeted, admin: client.admin, strategy: client.strategy.clone() })
    }

    pub fn hello(
        &mut self,
        Greeting { now, client: id, hello, stake }: Greeting,
        settings: &Settings,
        journal: &Journal<'_>,
        grants: &mut Grants,
        out: &mut Output,
    ) -> Result<Reply, Error> {
        let mut reply = Reply::ok();
        let uid = self.clients[&id].uid;
        if self.clients[&id].greeted {
            return Err(Error::new(ErrorCode::BadRequest, "this connection has said `hello` already"));
        }
        if let Some(name) = &hello.strategy {
            rights::check_name(settings, name, Some(uid))?;
            let owner = self.check_vacant(settings, name, &self.clients[&id], stake)?;
            reply = replay::check(name, hello.since, journal, out)?;
            let cancel_on_disconnect = hello.cancel_on_disconnect;
            self.strategies.insert(
                name.clone(),
                Strategy { client: Some(id), uid: Some(owner), cancel_on_disconnect, grace: None },
            );
            grants.set(name, rights::grant(settings, name, Some(uid), true));
            out.set_listener(name, hello.since.is_none().then_some(id));
            out.record(Record::Strategy(StrategyRow { name: name.clone(), uid: owner, cancel_on_disconnect }));
            out.record(Record::Alive { at: now, strategies: vec![name.clone()] });
            tracing::info!(strategy = %name, uid, "connected");
        }
        let heartbeat = hello.heartbeat_ms.map(ms);
        self.heartbeats_at = self.heartbeats_at.min(heartbeat.map_or(Time::NEVER, |limit| now + limit));
        self.clients.entry(id).and_modify(|client| {
            client.replayed = if hello.strategy.is_some() { hello.since } else { None };
            client.greeted = true;
            client.strategy = hello.strategy;
            client.heartbeat = heartbeat;
        });
        Ok(reply)
    }

    /// Returns the user whose name it is from now on. An admin may act on a position without taking the name.
    fn check_vacant(&self, settings: &Settings, name: &Name, client: &Client, stake: Stake) -> Result<u32, Error> {
        let is_tied = settings.policy(name).is_some_and(|policy| policy.uid.is_some());
        let known = self.strategies.get(name);
        let other_user = known.and_then(|known| known.uid).filter(|owner| !is_tied && *owner != client.uid);
        let (code, why) = match (other_user, stake) {
            _ if known.is_some_and(|known| known.client.is_some()) => {
                (ErrorCode::StrategyInUse, "is connected already")
            }
            (Some(_), Stake::Orders) => (ErrorCode::Forbidden, "has open orders of another user"),
            (Some(owner), Stake::Position) if client.admin => return Ok(owner),
            (Some(_), Stake::Position) => (ErrorCode::Forbidden, "has a position of another user"),
            _ if known.is_none() && self.strategies.len() >= MAX_STRATEGIES => (
                ErrorCode::TooManyClients,
                "is one too many: 4096 strategies are connected, or have orders or positions",
            ),
            _ => return Ok(client.uid),
        };
        Err(Error::new(code, format!("the strategy {name} {why}")))
    }

    /// Parts a client from its strategy. Returns that, if its orders are to go with the connection.
    pub fn release(&mut self, now: Time, id: ClientId, out: &mut Output) -> Option<Name> {
        let name = self.clients.get(&id)?.strategy.clone()?;
        let strategy = self.strategies.get_mut(&name).filter(|strategy| strategy.client == Some(id))?;
        strategy.client = None;
        out.set_listener(&name, None);
        self.absent_at = now;
        tracing::info!(strategy = %name, "disconnected");
        strategy.cancel_on_disconnect.then_some(name)
    }

    /// The strategy's orders are to go once `at` has come and the lead is certain, unless it is back by then.
    pub fn put_off_cancel(&mut self, at: Time, name: &Name, reason: Reason) {
        if let Some(strategy) = self.strategies.get_mut(name) {
            strategy.grace = Some((at, reason));
        }
    }

    pub fn look_again(&mut self, now: Time) {
        self.absent_at = now;
    }

    /// Forgets a client that has been released. Returns its subscriptions.
    pub fn remove(&mut self, id: ClientId) -> BTreeSet<Subscription> {
        self.clients.remove(&id).map(|client| client.subscriptions).unwrap_or_default()
    }

    pub fn check_room(&self, id: ClientId, subscription: &Subscription) -> Result<(), Error> {
        let own = &self.clients[&id].subscriptions;
        if own.len() < MAX_SUBSCRIPTIONS || own.contains(subscription) {
            return Ok(());
        }
        Err(Error::new(
            ErrorCode::TooManySubscriptions,
            format!("a connection may have {MAX_SUBSCRIPTIONS} subscriptions"),
        ))
    }

    pub fn note_subscription(&mut self, id: ClientId, subscription: Subscription, on: bool) {
        let Some(client) = self.clients.get_mut(&id) else { return };
        if on {
            client.subscriptions.insert(subscription);
        } else {
            client.subscriptions.remove(&subscription);
        }
    }

    pub fn subscriptions(&self) -> Vec<(ClientId, Subscription)> {
        self.clients.iter().flat_map(|(id, client)| client.subscriptions.iter().map(|own| (*id, own.clone()))).collect()
    }

    /// Sends a line to every client that may see the account, and the market.
    pub fn announce(&self, (account, market): (&Name, Option<&Name>), line: &Bytes, grants: &Grants, out: &mut Output) {
        for id in self.clients.keys().filter(|id| self.may_see(**id, account, market, grants)) {
            out.send(*id, line.clone());
        }
    }

    /// Each strategy that is connected or has something at stake, and whether it is connected.
    pub fn strategies(&self) -> impl Iterator<Item = (&Name, bool)> {
        self.strategies.iter().map(|(name, strategy)| (name, strategy.client.is_some()))
    }

    pub fn deadline(&self) -> Time {
        self.heartbeats_at.min(self.absent_at)
    }

    /// `leads` says that no other node can be leading.
    pub fn tend(&mut self, now: Time, leads: bool, stake_of: impl Fn(&Name) -> Stake) -> Vec<Action> {
        let mut due = Vec::new();
        if now >= self.heartbeats_at {
            self.tend_heartbeats(now, &mut due);
        }
        if now >= self.absent_at {
            self.tend_absent(now, leads, stake_of, &mut due);
        }
        due
    }

    /// A client that has gone quiet loses its orders, whatever it chose for a disconnect, and its connection.
    fn tend_heartbeats(&mut self, now: Time, due: &mut Vec<Action>) {
        self.heartbeats_at = Time::NEVER;
        for (id, client) in &self.clients {
            let Some(at) = client.heartbeat.map(|limit| client.heard + limit) else { continue };
            if now < at {
                self.heartbeats_at = self.heartbeats_at.min(at);
                continue;
            }
            let is_own = |name: &Name| self.strategies.get(name).is_some_and(|strategy| strategy.client == Some(*id));
            if let Some(name) = client.strategy.clone().filter(is_own) {
                tracing::warn!(strategy = %name, "its heartbeat ran out; cancelling its orders");
                due.push(Action::CancelOrders(name, Reason::HEARTBEAT));
            }
            due.push(Action::Expel(*id));
        }
    }

    fn tend_absent(&mut self, now: Time, leads: bool, stake_of: impl Fn(&Name) -> Stake, due: &mut Vec<Action>) {
        self.absent_at = Time::NEVER;
        self.strategies.retain(|name, strategy| {
            if strategy.client.is_some() {
                return true;
            }
            let stake = stake_of(name);
            if stake == Stake::None {
                due.push(Action::Forget(name.clone()));
                return false;
            }
            let overdue = strategy.grace.take_if(|(until, _)| leads && *until <= now);
            if let Some((_, reason)) = overdue
                && stake == Stake::Orders
            {
                tracing::warn!(strategy = %name, "it has not come back; cancelling its orders");
                due.push(Action::CancelOrders(name.clone(), reason));
            }
            let next = match &strategy.grace {
                Some((until, _)) if now < *until => *until,
                _ => now + ABSENT_CHECK,
            };
            self.absent_at = self.absent_at.min(next);
            true
        });
    }

    /// The gateway did not run for this long, which is no silence of a strategy's.
    pub fn excuse(&mut self, stall: Duration) {
        self.clients.values_mut().for_each(|client| client.heard = client.heard + stall);
        for (until, _) in self.strategies.values_mut().filter_map(|strategy| strategy.grace.as_mut()) {
            *until = *until + stall;
        }
    }
}
