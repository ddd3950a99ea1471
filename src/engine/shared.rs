//! The state that all accounts share.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use rustc_hash::FxHashMap;

use super::budget::Budget;
use super::output::{Line, Output};
use super::settings::Policy;
use crate::base::time::{Time, secs};
use crate::net::wire::WireId;
use crate::protocol::{Error, ErrorCode, Event, FillEvent, Id, Name, OrderEvent, Reply, Scope, to_line};
use crate::store::format::{EventEntry, write_event};
use crate::store::{HoldRow, Record};
use crate::venue::{HoldKind, MarketId};

pub(crate) type ClientId = u64;
/// An index into the accounts, in the order of the settings.
pub(crate) type AccountId = usize;

pub(super) struct Client {
    pub uid: u32,
    pub admin: bool,
    pub greeted: bool,
    pub strategy: Option<Name>,
    /// Its backlog is over the soft limit, so it gets no market data.
    pub congested: bool,
    /// It is reading the journal, and has had everything up to this `seq`.
    pub replayed: Option<u64>,
    /// Each subscription, and whether it has missed anything.
    pub feeds: BTreeMap<(AccountId, MarketId, Name), bool>,
    /// Requests whose reply waits for the venue.
    pub calls: usize,
    pub heard: Time,
    pub heartbeat: Option<Duration>,
}

pub(super) struct Strategy {
    pub policy: Policy,
    pub client: Option<ClientId>,
    pub uid: u32,
    pub cancel_on_disconnect: bool,
    /// Its orders are cancelled then, unless it has come back.
    pub grace: Option<Time>,
    /// Orders that are not final.
    pub orders: u64,
    pub queued: usize,
    pub sent: u64,
    /// Moving averages, in microseconds.
    pub wait: u64,
    pub latency: u64,
    /// Of its latest event in this run.
    pub last_seq: u64,
}

pub(super) struct Shared {
    pub now: Time,
    pub budgets: Vec<Budget>,
    /// Indexes of the budgets that have been held, and of those with spends to journal.
    pub held: Vec<usize>,
    pub unsaved: Vec<(usize, u32)>,
    pub strategies: FxHashMap<Name, Strategy>,
    pub clients: BTreeMap<ClientId, Client>,
    pub queued: usize,
    pub last_seq: u64,
    pub last_id: WireId,
    pub random: fastrand::Rng,
    pub journal_error: Option<String>,
    pub stopping: bool,
    pub halts: Vec<Scope>,
    /// A hold has changed, which may concern any account.
    pub stirred: bool,
    pub out: Output,
}

impl Shared {
    pub fn next_id(&mut self) -> WireId {
        self.last_id += 1;
        self.last_id
    }

    pub fn next_seq(&mut self) -> u64 {
        self.last_seq += 1;
        self.last_seq
    }

    pub fn reply(&mut self, client: ClientId, id: Option<&Id>, reply: impl Into<Reply>) {
        let line = self.out.write(|text| reply.into().write_line(id, text));
        self.out.lines.push((client, line));
    }

    /// Answers a request that waited for the venue.
    pub fn answer(&mut self, client: ClientId, line: Bytes) {
        if let Some(state) = self.clients.get_mut(&client) {
            state.calls -= 1;
            self.out.send(client, line);
        }
    }

    /// Journals the event, and returns its line.
    pub fn record_order_event(&mut self, strategy: &Name, event: &OrderEvent) -> Line {
        write_event(&mut self.out.chunk, strategy, self.now, event);
        self.out.write(|text| event.write_line(text))
    }

    pub fn record_fill(&mut self, strategy: &Name, fill: FillEvent) -> Line {
        let (seq, line) = (fill.seq, to_line(&Event::Fill(fill)));
        EventEntry { seq, at: self.now, strategy: strategy.as_bytes(), body: &line }.write(&mut self.out.chunk);
        Line::Shared(line)
    }

    /// Sends an event that is recorded to its owner.
    pub fn publish(&mut self, strategy: &Name, seq: u64, line: Line) {
        if let Some(owner) = self.strategies.get_mut(strategy) {
            owner.last_seq = seq;
            let listening = |id: &ClientId| self.clients.get(id).is_some_and(|client| client.replayed.is_none());
            self.out.lines.extend(owner.client.filter(listening).map(|client| (client, line)));
        }
    }

    pub fn may_see(&self, client: &Client, account: &Name) -> bool {
        let strategy = client.strategy.as_ref().and_then(|name| self.strategies.get(name));
        client.greeted && strategy.is_none_or(|strategy| strategy.policy.allows_account(account))
    }

    pub fn broadcast(&mut self, account: &Name, event: &Event) {
        let line = to_line(event);
        let clients: Vec<_> =
            self.clients.iter().filter(|(_, client)| self.may_see(client, account)).map(|(id, _)| *id).collect();
        clients.into_iter().for_each(|client| self.out.send(client, line.clone()));
    }

    pub fn spend(&mut self, index: usize, units: u32) {
        self.budgets[index].spend(self.now, units);
        if self.budgets[index].is_journalled() {
            match self.unsaved.iter_mut().find(|(budget, _)| *budget == index) {
                Some((_, total)) => *total += units,
                None => self.unsaved.push((index, units)),
            }
        }
    }

    pub fn hold(&mut self, index: usize, until: Time, kind: HoldKind) {
        let budget = &mut self.budgets[index];
        let before = budget.hold;
        // A wait that a venue garbled must not close a budget for good.
        budget.close(self.now, until.min(self.now + secs(86_400)), kind);
        if let Some((until, kind)) = budget.hold.filter(|_| budget.hold != before) {
            self.out.records.push(Record::Hold(HoldRow { budget: budget.key.clone(), until, kind }));
            if !self.held.contains(&index) {
                self.held.push(index);
            }
            self.stirred = true;
        }
    }

    /// The halt that covers this strategy in this account; with no strategy, all of the account.
    pub fn halt(&self, account: &Name, strategy: Option<&Name>) -> Result<(), Error> {
        let halt = self.halts.iter().find(|halt| halt.covers(Some(account), strategy));
        halt.map_or(Ok(()), |halt| Err(Error::new(ErrorCode::Halted, format!("an operator has halted {halt}"))))
    }

    /// Why no place or amend is taken on any account.
    pub fn intake(&self) -> Result<(), Error> {
        match &self.journal_error {
            _ if self.stopping => Err(Error::new(ErrorCode::ShuttingDown, "the gateway is shutting down")),
            Some(cause) => {
                Err(Error::new(ErrorCode::JournalUnavailable, format!("orders cannot be recorded: {cause}")))
            }
            None => Ok(()),
        }
    }
}

/// Moves an average an eighth of the way to a new sample. The first sample sets it.
pub(super) fn blend(average: &mut u64, sample: Duration) {
    let sample = crate::base::time::micros(sample);
    *average = if *average == 0 { sample } else { (*average * 7 + sample) / 8 };
}
