//! Requests other than orders: the gateway's own errands, the venue's tasks, and strategies' calls.

use std::time::Duration;

use super::Account;
use super::permits::{Cargo, Flight, Permit};
use crate::base::text::printable;
use crate::base::time::{Time, ms, secs};
use crate::engine::budget::Priority;
use crate::engine::order::OrderKey;
use crate::engine::queue::Lane;
use crate::engine::retry::Retry;
use crate::engine::shared::{ClientId, Shared};
use crate::net::wire::{HttpResponse, NetAction, SocketId, WireId};
use crate::protocol::{Decimal, Error, ErrorCode, Id, Name, Reply, RestCall};
use crate::venue::{Access, Cost, Found, Frame, HoldKind, LinkId, MarketId, Query};

const DEFAULT_TTL: Duration = secs(10);
/// Calls that one client may have unanswered.
const MAX_CALLS: usize = 256;
/// Errands that one pump looks at, so that a long blocked queue costs little.
const ERRANDS_AT_ONCE: usize = 32;

/// Whom a reply goes to.
pub(in crate::engine) struct Caller {
    pub client: ClientId,
    pub id: Option<Id>,
}

pub(super) struct Call {
    caller: Caller,
    strategy: Name,
    cost: Cost,
    deadline: Time,
    what: Request,
}

enum Request {
    Rest(Query),
    Frame(LinkId, Frame),
}

/// Goes after cancels and before orders.
pub(super) enum Errand {
    Frame(SocketId, Frame),
    Lookup(OrderKey),
}

pub(super) enum Purpose {
    Task(usize),
    Sweep(Option<MarketId>),
    Sync,
    Lookup { key: OrderKey, decisive: bool },
    Call(Caller),
}

pub(super) struct Task {
    due: Time,
    /// However often the venue asks for it.
    not_before: Time,
    running: bool,
    done: bool,
    retry: Retry,
}

impl Task {
    pub fn new() -> Task {
        Task { due: Time(0), not_before: Time(0), running: false, done: false, retry: Retry::new(secs(2), secs(30)) }
    }
}

impl Account {
    pub(super) fn has_rules(&self) -> bool {
        self.tasks.iter().zip(&self.venue.profile().tasks).all(|(task, spec)| task.done || !spec.required)
    }

    /// Nothing is dialled before the tasks have brought the credentials.
    pub fn delay_start(&mut self, until: Time) {
        self.tasks.iter_mut().for_each(|task| task.not_before = until);
    }

    pub fn recall(&mut self, memo: &str) {
        self.venue.recall(memo);
    }

    pub(super) fn hasten_task(&mut self, now: Time, task: usize) {
        self.tasks[task].due = self.tasks[task].due.min(now);
        self.wake(now);
    }

    pub(super) fn tend_tasks(&mut self, sh: &mut Shared) {
        for index in 0..self.tasks.len() {
            let task = &self.tasks[index];
            let able = !task.running && (!self.venue.profile().tasks[index].signed || self.venue.authorised(sh.now));
            let due = able && self.due(sh.now, task.due.max(task.not_before));
            if due && self.try_query(sh, Query::Task(index), Purpose::Task(index), Priority::Upkeep) {
                // If the venue asks for it again meanwhile, it is due again.
                (self.tasks[index].running, self.tasks[index].due) = (true, Time::NEVER);
            }
        }
    }

    /// Sends a query of the upkeep if the budgets allow. If not, upkeep runs again when they may.
    pub(super) fn try_query(&mut self, sh: &mut Shared, query: Query, purpose: Purpose, priority: Priority) -> bool {
        let Some(permit) = self.permit(sh, &self.venue.cost(&query), &[], 0, priority) else {
            self.wake(self.retry_at);
            return false;
        };
        self.send_query(sh, permit, query, purpose);
        true
    }

    fn send_query(&mut self, sh: &mut Shared, permit: Permit, query: Query, purpose: Purpose) {
        let request = self.ask(sh, |venue, cx| venue.request(&query, cx));
        let id = sh.next_id();
        self.launch(sh, id, permit, Cargo::Query(query, purpose), NetAction::Http(id, request));
    }

    pub(super) fn send_errands(&mut self, sh: &mut Shared) {
        let (mut index, now) = (0, sh.now);
        while index < self.errands.len().min(ERRANDS_AT_ONCE) {
            let (cost, lookup) = match &self.errands[index] {
                Errand::Frame(_, frame) => (frame.cost.clone(), None),
                Errand::Lookup(key) => match self.lookup(now, *key) {
                    Some(lookup) => (self.venue.cost(&lookup.0), Some(lookup)),
                    None => {
                        let key = *key;
                        self.errands.remove(index);
                        self.change(sh, key, |order| order.live.looking = false);
                        continue;
                    }
                },
            };
            let able = lookup.is_none() || self.venue.authorised(now);
            let Some(permit) = able.then(|| self.permit(sh, &cost, &[], 0, Priority::Upkeep)).flatten() else {
                index += 1;
                continue;
            };
            match (self.errands.remove(index), lookup) {
                (Some(Errand::Frame(socket, frame)), _) => {
                    self.note_frame_sent(now, socket, frame.id);
                    self.launch(sh, frame.id, permit, Cargo::Control(None), NetAction::Send(socket, frame.text));
                }
                (_, Some((query, purpose))) => self.send_query(sh, permit, query, purpose),
                _ => {}
            }
        }
    }

    /// Queues a control frame behind the other frames, and ahead of the lookups.
    pub(super) fn queue_frame(&mut self, socket: SocketId, frame: Frame) {
        if self.sockets.contains_key(&socket) {
            let at = self
                .errands
                .iter()
                .position(|errand| matches!(errand, Errand::Lookup(_)))
                .unwrap_or(self.errands.len());
            self.errands.insert(at, Errand::Frame(socket, frame));
        }
    }

    pub fn rest_call(&mut self, sh: &mut Shared, strategy: &Name, caller: Caller, call: RestCall) -> Result<(), Error> {
        let plain = |segment: &str| {
            segment.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-' || b == b'_') && !segment.is_empty()
        };
        if call.path.len() > 256 || !call.path.strip_prefix('/').is_some_and(|path| path.split('/').all(plain)) {
            let message = format!(
                "`path` must be like /api/v1/positions, with parameters in `query`: got `{}`",
                printable(&call.path, 64)
            );
            return Err(Error::new(ErrorCode::BadRequest, message));
        }
        if !matches!(&*call.method, "GET" | "POST" | "PUT" | "DELETE") || (call.method == "GET" && call.body.is_some())
        {
            return Err(Error::new(
                ErrorCode::BadRequest,
                "`method` must be GET, without a `body`, or POST, PUT or DELETE",
            ));
        }
        let forbidden = |why| Err(Error::new(ErrorCode::Forbidden, format!("{} {} {why}", call.method, call.path)));
        match self.venue.access(&call) {
            Access::Never => return forbidden("is order entry or a credential, which `request` never reaches"),
            Access::Listed if !self.settings.allow_writes.contains(&call.path) => {
                return forbidden("is not in the account's `allow_writes`");
            }
            _ => {}
        }
        let ttl = call.ttl_ms.map_or(DEFAULT_TTL, ms);
        let query = Query::Raw(Box::new(call));
        self.queue_call(
            sh,
            Call {
                caller,
                strategy: strategy.clone(),
                cost: self.venue.cost(&query),
                deadline: sh.now + ttl,
                what: Request::Rest(query),
            },
        )
    }

    pub fn update_margin(
        &mut self,
        sh: &mut Shared,
        strategy: &Name,
        caller: Caller,
        market: MarketId,
        margin: Decimal,
    ) -> Result<(), Error> {
        let (link, frame) = self.ask(sh, |venue, cx| venue.update_margin(market, margin, cx))?;
        let cost = frame.cost.clone();
        self.queue_call(
            sh,
            Call {
                caller,
                strategy: strategy.clone(),
                cost,
                deadline: sh.now + DEFAULT_TTL,
                what: Request::Frame(link, frame),
            },
        )
    }

    fn queue_call(&mut self, sh: &mut Shared, call: Call) -> Result<(), Error> {
        if let Some((until, _)) = call
            .cost
            .iter()
            .filter_map(|id| sh.budgets[self.budgets[*id]].held(sh.now))
            .find(|(_, kind)| *kind == HoldKind::Ban)
        {
            return Err(self.ban_error(sh.now, until));
        }
        match sh.clients.get_mut(&call.caller.client) {
            Some(client) if client.calls < MAX_CALLS => client.calls += 1,
            _ => {
                return Err(Error::new(
                    ErrorCode::QueueFull,
                    format!("{MAX_CALLS} requests of this connection are unanswered already"),
                ));
            }
        }
        let ticket = sh.next_id();
        self.queues[0].push(&call.strategy, call.lane(), ticket, ticket, sh.now);
        self.wake(call.deadline);
        self.calls.insert(ticket, call);
        Ok(())
    }

    fn take_call(&mut self, ticket: u64) -> Option<Call> {
        let call = self.calls.remove(&ticket)?;
        self.queues[0].remove(&call.strategy, call.lane(), ticket);
        Some(call)
    }

    pub(super) fn tend_calls(&mut self, sh: &mut Shared) {
        let over = |call: &Call| call.deadline <= sh.now || !sh.clients.contains_key(&call.caller.client);
        for ticket in self.calls.iter().filter(|(_, call)| over(call)).map(|(ticket, _)| *ticket).collect::<Vec<_>>() {
            if let Some(call) = self.take_call(ticket) {
                call.caller
                    .fail(sh, Error::new(ErrorCode::Expired, "not sent within its ttl: no budget or no connection"));
            }
        }
        self.wake(self.calls.values().map(|call| call.deadline).min().unwrap_or(Time::NEVER));
    }

    pub(super) fn call_fits(&mut self, sh: &mut Shared, ticket: u64) -> bool {
        let Some(call) = self.calls.get(&ticket) else { return false };
        let able = match &call.what {
            Request::Rest(_) => self.venue.authorised(sh.now),
            Request::Frame(link, _) => self.links[*link].socket.is_some(),
        };
        able && self.room(sh, &call.cost.clone(), Priority::Order, 1) == 1
    }

    pub(super) fn send_call(&mut self, sh: &mut Shared, ticket: u64) {
        let Some(call) = self.take_call(ticket) else { return };
        let Some(permit) = self.permit(sh, &call.cost, &[], 0, Priority::Order) else {
            return call.caller.fail(sh, Error::new(ErrorCode::RateLimited, "the call's budget is spent"));
        };
        let weight = sh.strategies.get_mut(&call.strategy).map_or(1, |owner| {
            owner.sent += 1;
            owner.policy.weight
        });
        self.queues[0].charge(&call.strategy, weight, true);
        match call.what {
            Request::Rest(query) => self.send_query(sh, permit, query, Purpose::Call(call.caller)),
            Request::Frame(link, frame) => {
                let action = NetAction::Send(self.links[link].socket.unwrap_or_default(), frame.text);
                self.launch(sh, frame.id, permit, Cargo::Control(Some(call.caller)), action);
            }
        }
    }

    pub(super) fn on_response(&mut self, sh: &mut Shared, id: WireId, response: &HttpResponse) {
        let Some(flight) = self.flights.get(&id) else { return };
        let found = match &flight.cargo {
            Cargo::Query(query, _) => {
                let query = query.clone();
                self.ask(sh, |venue, cx| venue.on_response(&query, id, response, cx))
            }
            Cargo::Orders { verb, count, route: Some(route) } => {
                let (verb, count, route) = (*verb, *count, route.clone());
                self.ask(sh, |venue, cx| venue.on_order_response(verb, &route, id, count, response, cx));
                Ok(Found::Raw)
            }
            _ => return,
        };
        self.drain_signals(sh);
        match self.land(sh, id) {
            Some(Flight { cargo: Cargo::Query(_, Purpose::Call(caller)), .. }) => {
                sh.answer(
                    caller.client,
                    Reply::rest_line(caller.id.as_ref(), response.status, &self.redact(&response.body)),
                );
            }
            Some(Flight { cargo: Cargo::Query(_, purpose), sent, .. }) => self.on_found(sh, purpose, sent, found),
            _ => {}
        }
    }

    pub(super) fn on_found(&mut self, sh: &mut Shared, purpose: Purpose, sent: Time, found: Result<Found, String>) {
        let now = sh.now;
        self.wake(now);
        match purpose {
            Purpose::Task(index) => {
                let task = &mut self.tasks[index];
                task.running = false;
                if let Ok(Found::More) = found {
                    task.due = now;
                } else if let Ok(Found::Task(again)) = found {
                    task.retry.reset();
                    (task.done, task.due, task.not_before) =
                        (true, task.due.min(now + again), now + again.min(secs(3)));
                } else {
                    (task.due, task.not_before) = (now, now + task.retry.next(&mut sh.random));
                    self.warn(
                        now,
                        &format!(
                            "{} failed: {}",
                            self.venue.profile().tasks[index].name,
                            found.err().unwrap_or_default()
                        ),
                    );
                }
            }
            Purpose::Sweep(scope) => self.on_swept(sh, scope, found),
            Purpose::Sync => self.on_page(sh, found),
            Purpose::Lookup { key, decisive } => {
                self.on_lookup(
                    sh,
                    key,
                    sent,
                    decisive,
                    if let Ok(Found::Order(report)) = found { Some(report) } else { None },
                );
            }
            Purpose::Call(caller) => {
                let cause = printable(&self.redact(&found.err().unwrap_or_default()), 300);
                caller.fail(
                    sh,
                    Error::new(
                        ErrorCode::OutcomeUnknown,
                        format!("the call may or may not have been carried out: {cause}"),
                    ),
                );
            }
        }
    }
}

impl Call {
    fn lane(&self) -> Lane {
        Lane::Call(self.cost.last().copied().unwrap_or_default())
    }
}

impl Caller {
    pub(super) fn fail(self, sh: &mut Shared, error: Error) {
        self.reply(sh, &error.into());
    }

    pub fn reply(self, sh: &mut Shared, reply: &Reply) {
        sh.answer(self.client, reply.to_line(self.id.as_ref()));
    }
}
