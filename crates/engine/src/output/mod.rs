//! What the engine wants done, and who is there to be told. Nothing may happen before its records are in the journal.

mod held;

use std::mem::take;
use std::ops::Range;

use bytes::Bytes;
use ordergate_base::lines::write::{rest_line, write_event_line, write_orders_line};
use ordergate_base::time::{Time, WallClock};
use ordergate_protocol::{Error, ErrorCode, Id, Name, OrderEvent, Reply};
use ordergate_records::Record;
use ordergate_records::format::{EventEntry, write_event};
use ordergate_venue::wire::{NetAction, WireId};
use rustc_hash::{FxHashMap, FxHashSet};

use self::held::{Held, HeldLine, Turn};
use super::command::{Answer, Message, is_native_client};
use super::relay::Relayed;

pub type ClientId = u64;
/// An index into the accounts, in the order of the settings.
pub type AccountId = usize;

/// Calls and queries that one client may have unanswered.
const MAX_OWED: usize = 256;
/// What the buffers keep between turns.
const KEPT: usize = 256 << 10;

#[derive(Default)]
pub struct Output {
    pub(super) records: Vec<Record>,
    /// Orders and events, in the journal's format.
    pub(super) chunk: Vec<u8>,
    /// Each request for places or amends can be taken back until it is carried out.
    net: Vec<(AccountId, NetAction, Option<Unsent>)>,
    lines: Vec<(ClientId, Line)>,
    text: String,
    messages: Vec<(ClientId, Box<Message>)>,
    relayed: Vec<(AccountId, Relayed)>,
    /// Clients to disconnect, once their lines are written.
    pub close: Vec<ClientId>,
    /// The replies in `lines` that say that something is recorded.
    promised: Vec<(usize, Option<Id>, Promise)>,
    /// By strategy: who gets its events as they come, and the `seq` of its latest in this run.
    owners: FxHashMap<Name, (Option<ClientId>, u64)>,
    /// Their backlog is over the soft limit, so they get no market data.
    congested: FxHashSet<ClientId>,
    /// How many replies each client is still to get.
    owed: FxHashMap<ClientId, usize>,
    held: Held,
    /// By which the times in events are given.
    pub wall_clock: WallClock,
}

pub(super) struct Unsent {
    pub first: WireId,
    pub count: usize,
    /// The earliest of its orders' deadlines.
    pub deadline: Time,
    /// For an urgent exit: when it leaves though etcd has not confirmed its record.
    pub goes_anyway: Option<Time>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Promise {
    /// It is taken back if it cannot be recorded.
    Order,
    /// It is in force either way, but only a record makes it outlast a restart.
    Setting,
    /// An amend, an urgent exit, or the repeat of a place. An event tells if it is taken back, so the reply stands.
    Change,
}

enum Line {
    /// Part of this turn's text, which spares it an allocation.
    Own(Range<usize>),
    Shared(Bytes),
    /// For a client of the native API.
    Message(Box<Message>),
}

/// Whom a reply goes to that cannot be given at once.
pub(super) struct Caller {
    pub client: ClientId,
    pub id: Option<Id>,
}

impl Line {
    fn reply(client: ClientId, id: Option<&Id>, reply: Reply) -> Line {
        match id {
            _ if !is_native_client(client) => Line::Shared(reply.to_line(id)),
            Some(id) => Line::message(Message::Reply(id.clone(), Answer::Gateway(Box::new(reply)))),
            None => Line::Shared(Bytes::new()),
        }
    }

    fn message(message: Message) -> Line {
        Line::Message(Box::new(message))
    }

    /// `text` is the turn's, and `start` is how the event begins as a line.
    fn is_order_event(&self, text: &str, seq: u64, start: &str) -> bool {
        match self {
            Line::Own(range) => text[range.clone()].starts_with(start),
            Line::Shared(bytes) => bytes.starts_with(start.as_bytes()),
            Line::Message(message) => matches!(&**message, Message::Order(event) if event.seq == seq),
        }
    }
}

impl Output {
    fn write(&mut self, write: impl FnOnce(&mut String)) -> Line {
        let start = self.text.len();
        write(&mut self.text);
        Line::Own(start..self.text.len())
    }

    /// A client of the native API gets no lines.
    pub(super) fn send(&mut self, client: ClientId, line: Bytes) {
        if !is_native_client(client) {
            self.lines.push((client, Line::Shared(line)));
        }
    }

    pub(super) fn reply(&mut self, client: ClientId, id: Option<&Id>, reply: impl Into<Reply>) {
        self.lines.push((client, Line::reply(client, id, reply.into())));
    }

    pub(super) fn reply_with_orders(
        &mut self,
        client: ClientId,
        id: Option<&Id>,
        orders: impl Iterator<Item = OrderEvent>,
    ) {
        if is_native_client(client) {
            return self.reply(client, id, Reply { orders: Some(orders.collect()), ..Reply::ok() });
        }
        let line = self.write(|text| write_orders_line(id, orders, text));
        self.lines.push((client, line));
    }

    /// The next reply rests on this turn's records.
    pub(super) fn promise(&mut self, id: Option<&Id>, promise: Promise) {
        self.promised.push((self.lines.len(), id.cloned(), promise));
    }

    pub(super) fn keep_promises(&mut self) {
        self.promised.clear();
    }

    /// Replaces this turn's replies that have made this promise.
    pub(super) fn break_promises(&mut self, broken: Promise, error: &Error) {
        for (index, id, _) in self.promised.extract_if(.., |(.., promise)| *promise == broken) {
            let (client, line) = &mut self.lines[index];
            *line = Line::reply(*client, id.as_ref(), error.clone().into());
        }
        // An order of an earlier turn has had events, and ends in one.
        if broken == Promise::Setting {
            self.held.refuse_settings(error);
        }
    }

    pub(super) fn act(&mut self, account: AccountId, action: NetAction) {
        self.net.push((account, action, None));
    }

    pub(super) fn relay(&mut self, account: AccountId, news: Relayed) {
        self.relayed.push((account, news));
    }

    /// For the native API's clients, once [`Output::take_lines`] has set them aside.
    pub fn take_messages(&mut self) -> impl Iterator<Item = (ClientId, Box<Message>)> {
        self.messages.drain(..)
    }

    /// For the native API, which is to get it after this turn's messages.
    pub fn take_relayed(&mut self) -> impl Iterator<Item = (AccountId, Relayed)> {
        self.relayed.drain(..)
    }

    /// The latest action sends these places or amends.
    pub(super) fn note_unsent(&mut self, unsent: Unsent) {
        if let Some((.., slot)) = self.net.last_mut() {
            *slot = Some(unsent);
        }
    }

    pub(super) fn has_unsent_due_before(&self, time: Time) -> bool {
        let mut unsent = self.net.iter().filter_map(|(.., unsent)| unsent.as_ref());
        unsent.any(|unsent| unsent.deadline < time) || self.held.has_order_due_before(time)
    }

    /// Removes the requests for places and amends that pass the test.
    pub(super) fn take_back(&mut self, test: impl Fn(&Unsent) -> bool) -> Vec<(AccountId, Unsent)> {
        let taken = self.net.extract_if(.., |(.., unsent)| unsent.as_ref().is_some_and(&test));
        let mut taken: Vec<_> = taken.filter_map(|(account, _, unsent)| Some((account, unsent?))).collect();
        taken.extend(self.take_back_held(|_, unsent| test(unsent)));
        taken
    }

    /// Keeps the order event with this `seq` from its strategy, unless it has been passed on already.
    pub(super) fn retract(&mut self, seq: u64) {
        let start = format!(r#"{{"event":"order","seq":{seq},"#);
        match self.lines.iter().position(|(_, line)| line.is_order_event(&self.text, seq, &start)) {
            Some(index) => self.lines[index].1 = Line::Shared(Bytes::new()),
            None => self.held.retract(|line| line.is_order_event("", seq, &start)),
        }
    }

    /// Removes the requests for places and amends that wait for etcd and pass the test.
    pub(super) fn take_back_held(&mut self, test: impl Fn(AccountId, &Unsent) -> bool) -> Vec<(AccountId, Unsent)> {
        self.held.take(test).into_iter().map(|(account, _, unsent)| (account, unsent)).collect()
    }

    /// Removes the HTTP requests that pass the test.
    pub(super) fn take_back_calls(&mut self, test: impl Fn(AccountId, WireId) -> bool) -> Vec<(AccountId, WireId)> {
        let mut taken = Vec::new();
        self.net.retain(|(account, action, _)| match action {
            NetAction::Http(id, _) if test(*account, *id) => {
                taken.push((*account, *id));
                false
            }
            _ => true,
        });
        taken
    }

    /// Holds this turn's places, amends and lines until `batch` is released. Its other actions, such as cancels, stay.
    pub fn hold(&mut self, batch: u64) {
        let orders = self.net.extract_if(.., |(.., unsent)| unsent.is_some());
        let orders = orders.filter_map(|(account, action, unsent)| Some((account, action, unsent?))).collect();
        let text = Bytes::copy_from_slice(self.text.as_bytes());
        self.text.clear();
        let held_line = |(client, line)| match line {
            Line::Own(range) => HeldLine { client, line: Line::Shared(text.slice(range)), promise: None },
            line => HeldLine { client, line, promise: None },
        };
        let mut lines: Vec<_> = self.lines.drain(..).map(held_line).collect();
        self.promised.drain(..).for_each(|(index, id, promise)| lines[index].promise = Some((id, promise)));
        self.held.push(Turn { batch, orders, lines, relayed: take(&mut self.relayed), close: take(&mut self.close) });
    }

    /// Puts back what was held for the batches up to this one. No place or amend is written after `send_by`.
    pub fn release(&mut self, batch: u64, now: Time, send_by: Time) {
        while let Some(mut turn) = self.held.pop_until(batch) {
            turn.orders.drain(..).for_each(|order| self.let_go(order, now, send_by));
            self.put_back(turn);
        }
    }

    /// Puts back the urgent exits that were to wait for etcd no longer than until `due`.
    pub fn release_exits(&mut self, due: Time, now: Time) {
        for order in self.held.take(|_, unsent| unsent.goes_anyway.is_some_and(|at| at <= due)) {
            self.let_go(order, now, Time::NEVER);
        }
    }

    fn let_go(&mut self, (account, mut action, unsent): (AccountId, NetAction, Unsent), now: Time, send_by: Time) {
        if let NetAction::Http(_, request) = &mut action {
            let send_by = if unsent.goes_anyway.is_some() { unsent.deadline } else { unsent.deadline.min(send_by) };
            request.send_within = Some(send_by.since(now));
        }
        self.net.push((account, action, None));
    }

    /// Puts back what rests on no record, such as refusals and market data, and all for the clients that pass the test.
    pub fn release_unrecorded(&mut self, takes_all: Option<fn(ClientId) -> bool>) {
        let turn = self.held.sift(takes_all);
        self.put_back(turn);
    }

    fn put_back(&mut self, turn: Turn) {
        self.lines.extend(turn.lines.into_iter().map(|held| (held.client, held.line)));
        self.relayed.extend(turn.relayed);
        self.close.extend(turn.close);
    }

    pub(super) fn held_bytes(&self) -> usize {
        self.held.bytes()
    }

    pub(super) fn holds_line_for(&self, client: ClientId) -> bool {
        self.held.has_line_for(client)
    }

    pub fn take_actions(&mut self) -> impl Iterator<Item = (AccountId, NetAction)> {
        self.net.drain(..).map(|(account, action, _)| (account, action))
    }

    /// The client's reply comes later.
    pub(super) fn owe(&mut self, client: ClientId) {
        *self.owed.entry(client).or_default() += 1;
    }

    /// Likewise, unless too many of the client's requests are unanswered already.
    pub(super) fn owe_within_limit(&mut self, client: ClientId) -> Result<(), Error> {
        if self.owed(client) >= MAX_OWED {
            let message = format!("{MAX_OWED} requests of this connection are unanswered already");
            return Err(Error::new(ErrorCode::QueueFull, message));
        }
        self.owe(client);
        Ok(())
    }

    pub(super) fn owed(&self, client: ClientId) -> usize {
        self.owed.get(&client).copied().unwrap_or(0)
    }

    /// Gives a reply that was owed, unless its client has gone.
    pub(super) fn answer(&mut self, caller: &Caller, reply: impl Into<Reply>) {
        self.pay(caller.client, Line::reply(caller.client, caller.id.as_ref(), reply.into()));
    }

    /// Likewise, with the venue's response to a REST call.
    pub(super) fn answer_from_venue(&mut self, caller: &Caller, status: u16, body: String) {
        let line = match &caller.id {
            Some(id) if is_native_client(caller.client) => {
                Line::message(Message::Reply(id.clone(), Answer::Venue { status, body }))
            }
            id => Line::Shared(rest_line(id.as_ref(), status, &body)),
        };
        self.pay(caller.client, line);
    }

    fn pay(&mut self, client: ClientId, line: Line) {
        if let Some(count) = self.owed.get_mut(&client) {
            *count -= 1;
            self.lines.push((client, line));
        }
    }

    pub(super) fn set_congested(&mut self, client: ClientId, congested: bool) {
        if congested {
            self.congested.insert(client);
        } else {
            self.congested.remove(&client);
        }
    }

    pub(super) fn is_congested(&self, client: ClientId) -> bool {
        self.congested.contains(&client)
    }

    pub(super) fn forget_client(&mut self, client: ClientId) {
        self.congested.remove(&client);
        self.owed.remove(&client);
    }

    pub(super) fn set_listener(&mut self, strategy: &Name, client: Option<ClientId>) {
        self.owners.entry(strategy.clone()).or_default().0 = client;
    }

    pub(super) fn last_seq(&self, strategy: &Name) -> u64 {
        self.owners.get(strategy).map_or(0, |(_, seq)| *seq)
    }

    pub(super) fn forget_strategy(&mut self, strategy: &Name) {
        self.owners.remove(strategy);
    }

    /// Journals an order's event, and sends it to its owner.
    pub(super) fn publish_order(&mut self, now: Time, strategy: &Name, event: OrderEvent) {
        write_event(&mut self.chunk, strategy, now, &event);
        let Some(client) = self.listener(strategy, event.seq) else { return };
        let line = if is_native_client(client) {
            Line::message(Message::Order(event))
        } else {
            self.write(|text| write_event_line(&event, text))
        };
        self.lines.push((client, line));
    }

    /// Likewise for a fill or a change of position.
    pub(super) fn publish(&mut self, now: Time, strategy: &Name, seq: u64, line: Bytes) {
        EventEntry { seq, at: now, strategy: strategy.as_bytes(), body: &line }.write(&mut self.chunk);
        if let Some(client) = self.listener(strategy, seq) {
            self.send(client, line);
        }
    }

    /// Notes the strategy's latest event, and returns who is to get it.
    fn listener(&mut self, strategy: &Name, seq: u64) -> Option<ClientId> {
        let (listener, last_seq) = self.owners.get_mut(strategy)?;
        *last_seq = seq;
        *listener
    }

    pub fn record(&mut self, record: Record) {
        self.records.push(record);
    }

    pub fn has_orders_to_record(&self) -> bool {
        !self.chunk.is_empty()
    }

    pub fn take_records(&mut self) -> impl Iterator<Item = Record> {
        if !self.chunk.is_empty() {
            self.records.push(Record::Entries(Bytes::copy_from_slice(&self.chunk)));
            self.chunk.clear();
            self.chunk.shrink_to(KEPT);
        }
        self.records.drain(..)
    }

    pub fn take_lines(&mut self, mut deliver: impl FnMut(ClientId, &[u8])) {
        for (client, line) in self.lines.drain(..) {
            match line {
                Line::Own(range) => deliver(client, self.text[range].as_bytes()),
                // A line that has been retracted is empty.
                Line::Shared(bytes) if bytes.is_empty() => {}
                Line::Shared(bytes) => deliver(client, &bytes),
                Line::Message(message) => self.messages.push((client, message)),
            }
        }
        self.promised.clear();
        self.text.clear();
        self.text.shrink_to(KEPT);
    }
}
