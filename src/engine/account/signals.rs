//! Routes what the network and the venue report to the part of the account that it concerns.

use super::Account;
use super::permits::Cargo;
use crate::engine::shared::Shared;
use crate::net::wire::{NetEvent, SocketId, WireId};
use crate::protocol::{Error, ErrorCode, Reply};
use crate::store::Record;
use crate::venue::{BudgetSpec, Outcome, Signal};

impl Account {
    pub fn on_net(&mut self, sh: &mut Shared, event: NetEvent) {
        match event {
            NetEvent::Opened(socket) => self.on_opened(sh, socket),
            NetEvent::Refused(socket, mut response) => {
                response.body = self.redact(&response.body);
                let why = self.ask(sh, |venue, cx| venue.on_refused(socket, &response, cx));
                self.on_closed(sh, socket, &why);
            }
            NetEvent::Frame(socket, text) => {
                if self.note_heard(sh.now, socket) {
                    self.ask(sh, |venue, cx| venue.on_frame(socket, &text, cx));
                }
            }
            NetEvent::Closed(socket, why) => self.on_closed(sh, socket, &why),
            NetEvent::Response(id, Ok(mut response)) => {
                // An error's text is cut short later, and half a secret would then not be recognised.
                if response.status != 200 {
                    response.body = self.redact(&response.body);
                }
                self.on_response(sh, id, &response);
            }
            NetEvent::Response(id, Err(why)) => self.lose_flight(sh, id, &why),
        }
        self.drain_signals(sh);
    }

    pub(super) fn drain_signals(&mut self, sh: &mut Shared) {
        while !self.signals.is_empty() {
            let mut signals = std::mem::take(&mut self.signals);
            for signal in signals.drain(..) {
                self.on_signal(sh, signal);
            }
            if self.signals.is_empty() {
                self.signals = signals;
            }
        }
    }

    fn on_signal(&mut self, sh: &mut Shared, signal: Signal) {
        let now = sh.now;
        match signal {
            Signal::Answer(id, outcome) => self.on_answer(sh, id, outcome),
            Signal::Usage { id, budget, class, used } => self.observe_usage(sh, id, budget, class, used),
            Signal::Hold { budget, wait, kind } => {
                let index = self.budgets[budget];
                if sh.budgets[index].held(now).is_none() {
                    self.warn(
                        now,
                        &format!("the venue closed the budget `{}` for {wait:.1?}", sh.budgets[index].spec.name),
                    );
                }
                sh.budgets[index].note_refusal(now);
                sh.hold(index, now + wait, kind);
            }
            Signal::Limit { budget, limit } => {
                let budget = &mut sh.budgets[self.budgets[budget]];
                // A limit in the config is the operator's ceiling.
                let ceiling = self.settings.venue.limits.get(&budget.spec.name).map_or(u32::MAX, |set| set.limit);
                if limit.min(ceiling) != budget.spec.limit {
                    budget.set_spec(BudgetSpec { limit: limit.min(ceiling), ..budget.spec.clone() });
                }
            }
            Signal::CapFull(market) => {
                self.markets[market].cap_full = Some(now);
                self.wake(now);
            }
            Signal::Order(report) => self.on_report(sh, report),
            Signal::Fill(fill) => self.on_fill(sh, fill),
            Signal::Book { socket, market, snapshot, bids, asks } => {
                self.on_book(sh, socket, market, snapshot, bids, asks)
            }
            Signal::Trade { market, id, side, price, qty, time_ms } => {
                self.on_trade(sh, market, id, side, (price, qty), time_ms)
            }
            Signal::Data { market, channel, data } => self.on_data(sh, market, channel, data),
            Signal::Close(socket, why) => self.hang_up(sh, socket, Some(&why)),
            Signal::Memo(memo) => sh.out.records.push(Record::Memo { account: self.name().clone(), memo }),
            Signal::FeedLost { socket, market, channel } => self.on_feed_lost(sh, socket, market, channel),
            Signal::Send(socket, frame) => self.queue_frame(socket, frame),
            Signal::Up(socket) => self.on_up(sh, socket),
            Signal::Replayed { socket, complete } => self.on_replayed(now, socket, complete),
            Signal::Retiring(socket) => self.on_retiring(now, socket),
            Signal::Doubt(socket) => self.doubt_socket(sh, socket),
            Signal::Task(task) => self.hasten_task(now, task),
            Signal::ProfileChanged => self.apply_profile(sh),
            Signal::Warn(text) | Signal::Denied(text) | Signal::MarketClosed(_, text) => self.warn(now, &text),
        }
    }

    fn on_answer(&mut self, sh: &mut Shared, id: WireId, outcome: Outcome) {
        match self.flights.get(&id).map(|flight| &flight.cargo) {
            // A strategy's call is answered by its outcome, not by its receipt.
            Some(Cargo::Control(Some(_))) if matches!(outcome, Outcome::Received(_)) => {}
            Some(Cargo::Control(_)) => {
                if let Some(Cargo::Control(Some(caller))) = self.land(sh, id).map(|flight| flight.cargo) {
                    match outcome {
                        Outcome::Refused(error) | Outcome::TryAgain(error) | Outcome::Stale(error) => {
                            caller.fail(sh, *error)
                        }
                        Outcome::Unknown => caller.fail(
                            sh,
                            Error::new(ErrorCode::OutcomeUnknown, "the venue could not say whether it was done"),
                        ),
                        _ => caller.reply(sh, &Reply::ok()),
                    }
                }
            }
            Some(Cargo::Orders { .. }) => {
                self.land(sh, id);
                self.on_outcome(sh, id, outcome);
            }
            _ => self.on_outcome(sh, id, outcome),
        }
    }

    /// A request will get no answer.
    pub(super) fn lose_flight(&mut self, sh: &mut Shared, id: WireId, why: &str) {
        let Some(flight) = self.land(sh, id) else { return };
        match flight.cargo {
            Cargo::Dial => self.abandon(sh, id, why),
            Cargo::Control(Some(caller)) => {
                caller.fail(sh, Error::new(ErrorCode::OutcomeUnknown, "the venue did not answer"))
            }
            Cargo::Control(None) => {}
            Cargo::Orders { count, .. } => {
                (id..).take(count).for_each(|wire| self.on_outcome(sh, wire, Outcome::Unknown))
            }
            Cargo::Query(_, purpose) => self.on_found(sh, purpose, flight.sent, Err(why.into())),
        }
    }

    pub(super) fn flights_on(&self, socket: SocketId) -> Vec<WireId> {
        self.launches
            .iter()
            .map(|(id, _)| *id)
            .filter(|id| self.flights.get(id).is_some_and(|flight| flight.socket == Some(socket)))
            .collect()
    }

    /// Any of the socket's unanswered orders may be the one that was dropped. Each keeps its cost until it is known.
    fn doubt_socket(&mut self, sh: &mut Shared, socket: SocketId) {
        for id in self.flights_on(socket) {
            if let Some(Cargo::Orders { count, .. }) = self.flights.get(&id).map(|flight| &flight.cargo) {
                (id..).take(*count).for_each(|wire| self.on_outcome(sh, wire, Outcome::Unknown));
            }
        }
    }
}
