//! Sessions: who is connected, as which strategy, and what happens when it goes.

use super::shared::{Client, ClientId};
use super::{Engine, History, Record, StrategyRow};
use crate::base::time::{Time, ms, secs};
use crate::protocol::{self, Error, ErrorCode, Hello, Id, Name, Reply, to_line};

const REPLAY_PAGE: usize = 500;
/// Strategies that are connected or have orders.
const MAX_STRATEGIES: usize = 4096;

impl Engine {
    pub(super) fn connect(&mut self, id: ClientId, uid: u32, admin: bool) {
        let client = Client {
            uid,
            admin,
            greeted: false,
            strategy: None,
            congested: false,
            replayed: None,
            feeds: Default::default(),
            calls: 0,
            heard: self.shared.now,
            heartbeat: None,
        };
        self.shared.clients.insert(id, client);
    }

    pub(super) fn hello(
        &mut self,
        client: ClientId,
        id: Option<&Id>,
        hello: Hello,
        history: &dyn History,
    ) -> Result<(), Error> {
        let Some(state) = self.shared.clients.get(&client) else { return Ok(()) };
        if state.greeted {
            return Err(Error::new(ErrorCode::BadRequest, "this connection has said `hello` already"));
        }
        let uid = state.uid;
        let mut reply = Reply { protocol: Some(protocol::VERSION), ..Reply::ok() };
        if let Some(name) = &hello.strategy {
            self.may_take(name, uid)?;
            let last_seq = self.check_replay(name, hello.since, history)?;
            reply.last_seq = Some(last_seq);
            let strategy = self.strategy(name, uid);
            (strategy.client, strategy.uid, strategy.grace) = (Some(client), uid, None);
            strategy.cancel_on_disconnect = hello.cancel_on_disconnect;
            let row = StrategyRow { name: name.clone(), uid, cancel_on_disconnect: hello.cancel_on_disconnect };
            self.shared.out.records.push(Record::Strategy(row));
            self.shared.out.records.push(Record::Alive { at: self.shared.now, strategies: vec![name.clone()] });
            tracing::info!(strategy = %name, uid, "connected");
        }
        let sh = &mut self.shared;
        sh.clients
            .entry(client)
            .and_modify(|state| (state.greeted, state.strategy, state.replayed) = (true, hello.strategy, hello.since));
        if let Some((state, limit)) = sh.clients.get_mut(&client).zip(hello.heartbeat_ms.map(ms)) {
            state.heartbeat = Some(limit);
            self.heartbeats_at = self.heartbeats_at.min(sh.now + limit);
        }
        sh.reply(client, id, reply);
        for account in &self.accounts {
            if sh.may_see(&sh.clients[&client], account.name()) {
                sh.out.send(client, to_line(&account.state_event(false)));
            }
        }
        Ok(())
    }

    fn may_take(&self, name: &Name, uid: u32) -> Result<(), Error> {
        let tied = self.settings.policy(name).and_then(|policy| policy.uid);
        let known = self.shared.strategies.get(name);
        let (code, why) = if !self.settings.strategies.contains_key(name) && !self.settings.allow_unlisted {
            (ErrorCode::Forbidden, "is not listed in the config")
        } else if tied.is_some_and(|owner| owner != uid) {
            (ErrorCode::Forbidden, "belongs to another user")
        } else if known.is_some_and(|known| known.client.is_some()) {
            (ErrorCode::StrategyInUse, "is connected already")
        } else if tied.is_none() && known.is_some_and(|known| known.orders > 0 && known.uid != uid) {
            (ErrorCode::Forbidden, "has open orders of another user")
        } else if known.is_none() && self.shared.strategies.len() >= MAX_STRATEGIES {
            (ErrorCode::TooManyClients, "is one too many: 4096 strategies are connected or have orders")
        } else {
            return Ok(());
        };
        Err(Error::new(code, format!("the strategy {name} {why}")))
    }

    /// Returns the `seq` of the strategy's latest event.
    fn check_replay(&self, name: &Name, since: Option<u64>, history: &dyn History) -> Result<u64, Error> {
        let unavailable = |why: String| {
            Error::new(ErrorCode::ReplayUnavailable, format!("{why}; say `hello` without `since`, and read `orders`"))
        };
        let in_this_run = self.shared.strategies.get(name).map_or(0, |known| known.last_seq);
        let span = self
            .shared
            .journal_error
            .clone()
            .map_or_else(|| history.span(name), Err)
            .map(|span| (span.last, span.pruned));
        match (since, span) {
            (None, span) => Ok(span.map_or(0, |(last, _)| last).max(in_this_run)),
            (Some(_), Err(cause)) => Err(unavailable(format!("the journal is unavailable: {cause}"))),
            (Some(since), Ok((_, oldest))) if since < oldest => {
                Err(unavailable(format!("events up to seq {oldest} have been pruned")))
            }
            (Some(since), _) if since > self.shared.last_seq => {
                Err(unavailable(format!("the journal ends before seq {since}")))
            }
            (_, Ok((last, _))) => Ok(last.max(in_this_run)),
        }
    }

    /// Sends each replaying client that has room its next page. Every event so far must be in the journal.
    /// Returns whether any has more to come.
    pub fn replay(&mut self, history: &dyn History) -> bool {
        let mut more = false;
        let sh = &mut self.shared;
        for (id, client) in sh.clients.iter_mut().filter(|(_, client)| !client.congested) {
            let (Some(seq), Some(strategy)) = (client.replayed, &client.strategy) else { continue };
            match history.events(strategy, seq, REPLAY_PAGE).ok().filter(|_| sh.journal_error.is_none()) {
                Some(page) => {
                    client.replayed = page.last().map(|(seq, _)| *seq).filter(|_| page.len() == REPLAY_PAGE);
                    more |= client.replayed.is_some();
                    page.into_iter().for_each(|(_, line)| sh.out.send(*id, line));
                }
                None => sh.out.close.push(*id),
            }
        }
        more
    }

    pub(super) fn congest(&mut self, id: ClientId, congested: bool) {
        let Some(client) = self.shared.clients.get_mut(&id) else { return };
        client.congested = congested;
        if !congested {
            for ((account, market, channel), missed) in client.feeds.iter_mut().filter(|(_, missed)| **missed) {
                *missed = false;
                if let Some(line) = self.accounts[*account].catch_up(*market, channel, true) {
                    self.shared.out.send(id, line);
                }
            }
        }
    }

    pub(super) fn disconnect(&mut self, id: ClientId) {
        self.release(id);
        let sh = &mut self.shared;
        let Some(client) = sh.clients.remove(&id) else { return };
        for (account, market, channel) in client.feeds.keys() {
            self.accounts[*account].unsubscribe(sh, id, *market, channel);
        }
        // Its queued calls are dropped in the accounts' upkeep.
        sh.stirred |= client.calls > 0;
    }

    /// Parts a client from its strategy.
    pub(super) fn release(&mut self, id: ClientId) {
        let sh = &mut self.shared;
        let Some(name) = sh.clients.get(&id).and_then(|client| client.strategy.clone()) else { return };
        let Some(strategy) = sh.strategies.get_mut(&name).filter(|strategy| strategy.client == Some(id)) else {
            return;
        };
        strategy.client = None;
        tracing::info!(strategy = %name, "disconnected");
        // At a shutdown the settings decide, not the connections that the gateway itself closes.
        if strategy.cancel_on_disconnect && !sh.stopping {
            self.cancel_orders_of(&name, "disconnect");
        }
        self.strategies_at = self.shared.now;
    }

    pub(super) fn cancel_orders_of(&mut self, strategy: &Name, reason: &str) {
        for account in &mut self.accounts {
            account.cancel_all(&mut self.shared, Some(strategy), None, reason);
        }
    }

    /// A client that has gone quiet loses its orders, whatever it chose for a disconnect, and its connection.
    pub(super) fn tend_heartbeats(&mut self) {
        let now = self.shared.now;
        if now < self.heartbeats_at {
            return;
        }
        let due = self.shared.clients.iter().filter_map(|(id, client)| Some((*id, client.heard + client.heartbeat?)));
        let (late, timely): (Vec<_>, Vec<_>) = due.partition(|(_, at)| *at <= now);
        self.heartbeats_at = timely.into_iter().map(|(_, at)| at).min().unwrap_or(Time::NEVER);
        for (id, _) in late {
            let own =
                |name: &Name| self.shared.strategies.get(name).is_some_and(|strategy| strategy.client == Some(id));
            if let Some(name) = self.shared.clients[&id].strategy.clone().filter(own) {
                tracing::warn!(strategy = %name, "its heartbeat ran out; cancelling its orders");
                self.cancel_orders_of(&name, "heartbeat");
            }
            self.shared.reply(
                id,
                None,
                Error::new(ErrorCode::HeartbeatMissed, "no request came within `heartbeat_ms`"),
            );
            self.shared.out.close.push(id);
            self.disconnect(id);
        }
    }

    /// Ends grace periods, and forgets strategies that have neither a connection nor orders.
    pub(super) fn tend_strategies(&mut self) {
        let now = self.shared.now;
        if now < self.strategies_at {
            return;
        }
        self.strategies_at = Time::NEVER;
        let mut absent: Vec<_> = self
            .shared
            .strategies
            .iter()
            .filter(|(_, known)| known.client.is_none())
            .map(|(name, _)| name.clone())
            .collect();
        absent.sort();
        for name in absent {
            let Some(strategy) = self.shared.strategies.get_mut(&name) else { continue };
            if strategy.orders == 0 {
                self.shared.strategies.remove(&name);
                self.accounts.iter_mut().for_each(|account| account.forget_strategy(&name));
                continue;
            }
            let late = strategy.grace.take_if(|until| *until <= now).is_some();
            self.strategies_at = self.strategies_at.min(strategy.grace.unwrap_or(now + secs(10)));
            if late {
                tracing::warn!(strategy = %name, "not back after the restart; cancelling its orders");
                self.cancel_orders_of(&name, "owner_absent");
            }
        }
    }
}
