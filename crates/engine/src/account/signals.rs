//! Routes what the network and the venue report to the part that it concerns.

use std::time::Duration;

use ordergate_base::text::printable;
use ordergate_base::time::{Time, secs};
use ordergate_protocol::{Error, ErrorCode, Name, Reply, TradeEvent};
use ordergate_records::Record;
use ordergate_venue::wire::{HttpResponse, NetEvent, SocketId, Unsent, WireId};
use ordergate_venue::{BudgetId, Cost, Found, HoldKind, MarketId, Outcome, Query, Signal, Verb, Via};

use super::Account;
use super::capture::Scene;
use crate::orders::Heard;
use crate::recovery::Answer;
use crate::relay::Relayed;
use crate::scheduler::{Flight, Reader, Request};
use crate::shared::Shared;
use crate::viewers::Topic;

/// How long a link is left alone after the venue has refused it because its market is closed.
const CLOSED_LINK_WAIT: Duration = secs(30);
/// For this long after a limit has fallen, a reply that names a higher one is taken to be from before.
const OVERTAKEN_FOR: Duration = secs(1);
/// The room for signals that is kept after a long message.
const KEPT_SIGNALS: usize = 1024;

/// What the signals came from.
pub(super) enum Source {
    Way(Via),
    /// The answer to a call that is neither an order nor a sweep.
    Read(Cost, Reader),
}

impl Account {
    pub fn on_net(&mut self, shared: &mut Shared, event: NetEvent) {
        let now = shared.now;
        if self.capture.is_on() {
            let flight = if let NetEvent::Response(id, _) = &event { self.scheduler.flights.get(*id) } else { None };
            let scene = Scene { now, venue: &*self.venue, links: &self.links };
            self.capture.on_event(scene, &event, flight.map(|flight| &flight.request), &mut shared.out);
        }
        match event {
            NetEvent::Opened(socket) => {
                self.scheduler.flights.settle(&mut shared.budgets, now, socket);
                if self.links.on_opened(now, socket) {
                    self.ask(shared, |venue, cx| venue.on_open(socket, cx));
                    self.alarm.set(now);
                }
            }
            NetEvent::Refused(socket, mut response) => {
                response.body = self.redact(&response.body);
                let why = self.ask(shared, |venue, cx| venue.on_refused(socket, &response, cx));
                self.on_socket_gone(shared, socket, Some(&format!("{why} (from {})", response.host)));
            }
            NetEvent::Frame(socket, text) => {
                if let Some(link) = self.links.on_heard(now, socket, &mut self.alarm) {
                    self.ask(shared, |venue, cx| venue.on_frame(socket, &text, cx));
                    self.drain_signals(shared, Some(&Source::Way(Via::Link(link))));
                    self.relay_from(shared, socket, |link| Relayed::Frame { link, text: text.to_string() });
                }
            }
            NetEvent::Closed(socket, why) => self.on_socket_gone(shared, socket, Some(&why)),
            NetEvent::Response(id, Ok(mut response)) => {
                // An error's text is cut short later, and half a secret would then not be recognised.
                if response.status != 200 {
                    response.body = self.redact(&response.body);
                }
                self.on_response(shared, id, &response);
            }
            NetEvent::Response(id, Err(why)) => self.lose_flight(shared, id, &why),
            NetEvent::Unsent(id, unsent) => self.on_unsent(shared, id, unsent),
        }
        self.drain_signals(shared, None);
    }

    fn on_response(&mut self, shared: &mut Shared, id: WireId, response: &HttpResponse) {
        let (source, found) = match self.scheduler.flights.get(id).map(|flight| &flight.request) {
            Some(Request::Query(query, _)) => {
                let (query, reader) = (query.clone(), Reader::of(query));
                let source = match query {
                    Query::Sweep(_) => Source::Way(Via::Rest),
                    _ => Source::Read(self.venue.cost(&query), reader),
                };
                let public_url = self.public_url(shared, &query);
                let found = self.ask(shared, |venue, cx| venue.on_response(&query, id, response, cx));
                if let Some(url) = public_url.filter(|_| found.is_ok()) {
                    shared.public_reads.on_answered(shared.now, self.id, url, response);
                }
                (source, found)
            }
            Some(Request::Orders { verb, count, route: Some(route) }) => {
                let verb = *verb;
                let count = *count;
                let route = route.clone();
                self.ask(shared, |venue, cx| venue.on_order_response(verb, &route, id, count, response, cx));
                (Source::Way(Via::Rest), Ok(Found::Raw))
            }
            _ => return,
        };
        let denied = self.signals.iter().any(|signal| matches!(signal, Signal::Denied(_)));
        if matches!(source, Source::Read(..)) && self.signals.iter().any(|signal| matches!(signal, Signal::Hold { .. }))
        {
            // A refused read says that nothing is left, which would close the budget to orders as well.
            self.signals.retain(|signal| !matches!(signal, Signal::Usage { .. }));
        }
        self.drain_signals(shared, Some(&source));
        match self.scheduler.flights.settle(&mut shared.budgets, shared.now, id) {
            Some(Flight { request: Request::Query(_, Some(caller)), .. }) => {
                shared.out.answer_from_venue(&caller, response.status, self.redact(&response.body));
            }
            Some(Flight { request: Request::Query(query, None), sent, .. }) => {
                let found = found.map_err(|why| format!("{} (from {})", self.redact(&why), response.host));
                let readable = self.can_look_up(shared);
                self.on_answer(shared, sent, Answer { id, query, found, denied, readable });
            }
            _ => {}
        }
    }

    /// A place or an amend that never left needs no lookup, and a strategy's call is known to have had no effect.
    fn on_unsent(&mut self, shared: &mut Shared, id: WireId, unsent: Unsent) {
        let (error, why) = match unsent {
            Unsent::Late(why) => (Error::new(ErrorCode::Expired, format!("not sent within its ttl: {why}")), why),
            Unsent::Unreachable(why) => (Error::new(ErrorCode::VenueDown, format!("not sent: {why}")), why),
        };
        match self.scheduler.flights.get(id).map(|flight| &flight.request) {
            Some(Request::Orders { verb: Verb::Place | Verb::Amend, count, .. }) => {
                let count = *count;
                self.warn(shared.now, &format!("an order was not sent: {why}"));
                self.withdraw(shared, id, count, &error);
            }
            Some(Request::Query(_, Some(caller))) => {
                shared.out.answer(caller, error);
                self.scheduler.flights.refund(&mut shared.budgets, id);
            }
            _ => self.lose_flight(shared, id, &why),
        }
    }

    /// A request will get no answer.
    pub(super) fn lose_flight(&mut self, shared: &mut Shared, id: WireId, why: &str) {
        let Some(flight) = self.scheduler.flights.settle(&mut shared.budgets, shared.now, id) else { return };
        let why = printable(&self.redact(why), 300);
        match flight.request {
            Request::Dial => self.abandon(shared, id, &why),
            Request::Frame(None) => {}
            Request::Frame(Some(caller)) | Request::Query(_, Some(caller)) => {
                let message = format!("the call may or may not have been carried out: {why}");
                shared.out.answer(&caller, Error::new(ErrorCode::OutcomeUnknown, message));
            }
            Request::Query(query, None) => {
                self.on_answer(
                    shared,
                    flight.sent,
                    Answer { id, query, found: Err(why), denied: false, readable: false },
                );
            }
            Request::Orders { verb, count, route } => {
                if verb == Verb::Cancel && route.is_some() {
                    self.warn(shared.now, &format!("a cancel by REST got no answer: {why}"));
                }
                self.doubt_orders(shared, id, count);
            }
        }
    }

    fn doubt_orders(&mut self, shared: &mut Shared, first: WireId, count: usize) {
        (first..).take(count).for_each(|wire| self.orders.on_outcome(shared.now, wire, Outcome::Unknown));
        self.apply_changes(shared);
    }

    pub(super) fn drain_signals(&mut self, shared: &mut Shared, source: Option<&Source>) {
        self.recovery.checkpoint.set_venue_clock(|at| self.venue.time_ms(at));
        while !self.signals.is_empty() {
            let mut signals = std::mem::take(&mut self.signals);
            for signal in signals.drain(..) {
                self.on_signal(shared, signal, source);
            }
            if self.signals.is_empty() {
                signals.shrink_to(KEPT_SIGNALS);
                self.signals = signals;
            }
        }
    }

    fn on_signal(&mut self, shared: &mut Shared, signal: Signal, source: Option<&Source>) {
        let now = shared.now;
        match signal {
            Signal::Answer(id, outcome) => self.on_outcome(shared, id, outcome),
            // The gateway's own ids are unique, so there the first request stands. A bot's may be anybody's.
            Signal::IdInUse(id, error) => {
                if self.orders.of_request(id).is_some_and(|(order, _)| order.place().native.is_some()) {
                    self.on_outcome(shared, id, Outcome::Refused(error));
                }
            }
            Signal::Order(report) => {
                if let Some(Source::Way(Via::Link(link))) = source {
                    self.links.on_report(*link);
                }
                self.on_report(shared, report);
            }
            Signal::Fill(fill) => self.on_fill(shared, &fill, Heard::Streamed),
            Signal::Position(position) => {
                let kept = self.holdings.positions_mut(self.venue.profile().markets[position.leg.market].scope);
                kept.on_update(now, position.leg, position);
                self.touch(Topic::Positions);
            }
            Signal::Balance(balance) => {
                if let Some(market) = self.positions.surprised_by(&balance) {
                    self.doubt_position(now, market);
                }
                self.holdings.balances.on_update(now, balance.asset.clone(), balance);
                self.touch(Topic::Balances);
            }
            Signal::Mark(market, mark) => self.feeds.on_mark(now, market, mark, &mut shared.out),
            Signal::Usage { id, budget, class, used } => {
                if let Some(flight) = self.scheduler.flights.get(id) {
                    self.scheduler.permits.observe(&mut shared.budgets, (now, flight.sent), budget, class, used);
                }
            }
            Signal::Limit { budget, limit } => self.on_limit(shared, budget, limit),
            Signal::Hold { budget, wait, kind } => self.on_hold(shared, budget, (wait, kind), source),
            Signal::Denied(text) => self.on_denied(now, &text, source),
            Signal::MarketClosed(market, why) => self.on_market_closed(now, market, &why),
            Signal::Book { socket, market, snapshot, bids, asks } => {
                self.feeds.on_book(now, (socket, market), snapshot, (bids, asks), &mut shared.out, &mut self.alarm);
            }
            Signal::Trade { market, id, side, price, qty, time_ms } => {
                let trade = TradeEvent {
                    account: Name::default(),
                    market: Name::default(),
                    trade_id: id,
                    side,
                    price,
                    qty,
                    time_ms,
                };
                self.feeds.on_trade(now, market, trade, &mut shared.out, &mut self.alarm);
            }
            Signal::Data { market, channel, leg, data } => {
                self.feeds.on_data(now, (market, leg), Name::new_static(channel), data, &mut shared.out)
            }
            Signal::FeedLost { socket, market, channel } => {
                self.feeds.on_lost(now, socket, market, &channel, &mut shared.out);
                self.wake();
            }
            Signal::TopicAnswered { socket, topic, refusal } => {
                self.relay_from(shared, socket, |link| Relayed::TopicAnswered { link, topic, refusal });
            }
            Signal::Send(socket, frame) => {
                if self.links.link_of(socket).is_some() {
                    self.scheduler.queue_frame(socket, frame);
                }
            }
            Signal::Up(socket) => {
                self.on_up(now, socket);
                self.relay_from(shared, socket, |link| Relayed::Up { link });
            }
            Signal::Replayed { socket, complete } => {
                if let Some(link) = self.links.link_of(socket) {
                    self.recovery.listings.on_replayed(now, self.venue.profile(), link, complete);
                    self.wake();
                }
            }
            Signal::Retiring(socket) => {
                self.links.on_retiring(now, socket);
                self.wake();
            }
            Signal::Close(socket, why) => self.hang_up(shared, socket, Some(&why)),
            Signal::Doubt(socket, refusal) => self.on_doubt(shared, socket, refusal),
            Signal::Unread(what) => self.unread.on_message(&self.settings.name, &self.redact(&what)),
            Signal::UnknownCode(code) => self.unread.on_code(&self.settings.name, &self.redact(&code)),
            Signal::Rekeyed(verdict) => self.on_rekeyed(now, verdict),
            Signal::Memo(memo) => shared.out.records.push(Record::Memo { account: self.name().clone(), memo }),
            Signal::Task(task) => {
                self.recovery.tasks.hasten(now, task);
                self.wake();
            }
            Signal::ProfileChanged => self.apply_profile(shared),
            Signal::MarketsTakenOn => self.on_markets_taken_on(shared),
            Signal::Margin(state) => self.on_margin_state(now, state),
            Signal::Warn(text) => self.warn(now, &text),
        }
    }

    fn on_limit(&mut self, shared: &mut Shared, budget: BudgetId, limit: u32) {
        let (stated, lowered_at) = self.stated_limits.entry(budget).or_insert((limit, Time(0)));
        if limit < *stated {
            *lowered_at = shared.now;
        } else if limit > *stated && shared.now < *lowered_at + OVERTAKEN_FOR {
            return;
        }
        *stated = limit;
        self.scheduler.permits.set_limit(&mut shared.budgets, budget, limit);
    }

    /// Any of the socket's unanswered messages may be the one that was refused, so it is known only if it is alone.
    fn on_doubt(&mut self, shared: &mut Shared, socket: SocketId, refusal: Option<Box<Error>>) {
        let flights = self.scheduler.flights.on_socket(socket);
        let refusal = refusal.filter(|_| flights.len() == 1);
        for first in flights {
            let orders = match self.scheduler.flights.get(first).map(|flight| &flight.request) {
                Some(Request::Orders { count, .. }) => *count,
                _ => 0,
            };
            match &refusal {
                Some(error) => {
                    for id in (first..).take(orders.max(1)) {
                        self.on_outcome(shared, id, Outcome::TryAgain(error.clone()));
                    }
                }
                // Each keeps its cost until it is known.
                None => self.doubt_orders(shared, first, orders),
            }
        }
    }

    fn on_rekeyed(&mut self, now: Time, verdict: Result<(), String>) {
        if let Err(why) = verdict {
            self.key_refusal = Some(printable(&self.redact(&why), 300));
            self.warn(now, &self.key_warning().unwrap_or_default());
        } else {
            tracing::info!(account = %self.settings.name, "the new key is in use");
            self.warnings.forget_latest();
            self.recovery.tasks.retry_now(now);
            self.recovery.listings.retry_now(now);
            self.links.retry_now(now);
        }
        self.wake();
    }

    fn on_outcome(&mut self, shared: &mut Shared, id: WireId, mut outcome: Outcome) {
        if let Outcome::Refused(error) | Outcome::TryAgain(error) | Outcome::Stale(error) = &mut outcome {
            self.redact_error(error);
        }
        match self.scheduler.flights.get(id).map(|flight| &flight.request) {
            // A strategy's call is answered by its outcome, not by its receipt.
            Some(Request::Frame(Some(_))) if matches!(outcome, Outcome::Received(_)) => return,
            Some(Request::Dial | Request::Query(..)) => return,
            _ => {}
        }
        match self.scheduler.flights.settle(&mut shared.budgets, shared.now, id).map(|flight| flight.request) {
            Some(Request::Frame(None)) => {}
            Some(Request::Frame(Some(caller))) => {
                let reply = match outcome {
                    Outcome::Refused(error) | Outcome::TryAgain(error) | Outcome::Stale(error) => Reply::from(*error),
                    Outcome::Unknown => {
                        Error::new(ErrorCode::OutcomeUnknown, "the venue could not say whether it was done").into()
                    }
                    Outcome::Received(_) | Outcome::Done => Reply::ok(),
                };
                shared.out.answer(&caller, reply);
            }
            _ => {
                self.relay_outcome(shared, id, &outcome);
                self.orders.on_outcome(shared.now, id, outcome);
                self.apply_changes(shared);
            }
        }
    }

    pub(super) fn redact_error(&self, error: &mut Error) {
        error.message = self.redact(&error.message);
        error.venue_message = error.venue_message.take().map(|text| self.redact(&text).into());
    }

    /// A refused read closes only reads of its class, unless the venue bans one of the gateway's own calls.
    fn on_hold(
        &mut self,
        shared: &mut Shared,
        budget: BudgetId,
        (wait, kind): (Duration, HoldKind),
        source: Option<&Source>,
    ) {
        let now = shared.now;
        let permits = &self.scheduler.permits;
        let (cost, up_to) = match (source, kind) {
            (Some(Source::Read(cost, Reader::Strategy)), HoldKind::Ban) => (cost, Reader::Strategy),
            (Some(Source::Read(cost, _)), HoldKind::Throttle) if permits.carries_cancels(budget) => {
                (cost, Reader::Gateway)
            }
            _ => {
                if let Some(name) =
                    permits.hold(&mut shared.budgets, now, budget, (wait, kind), &mut shared.out.records)
                {
                    self.warn(now, &format!("the venue closed the budget `{name}` for {wait:.1?}"));
                }
                return;
            }
        };
        permits.hold_reads(&mut shared.budgets, now, cost, wait, up_to);
        let class = &self.venue.profile().budgets[cost.last().copied().unwrap_or(budget)].name;
        self.warn(now, &format!("the venue refused a call, so calls on the budget `{class}` wait for {wait:.1?}"));
        if kind == HoldKind::Ban {
            self.probe(now);
        }
    }

    /// A listing shows whether a refusal concerns the whole account.
    fn probe(&mut self, now: Time) {
        if let Some(market) = self.markets.used().iter().position(|used| *used) {
            self.recovery.listings.list_now(now, market);
            self.wake();
        }
    }

    fn on_denied(&mut self, now: Time, text: &str, source: Option<&Source>) {
        self.warn(now, text);
        if let Some(Source::Way(via)) = source {
            self.scheduler.routes.on_denied(now, *via);
            self.markets.ids().for_each(|market| self.recovery.listings.list_by(market, now));
            self.wake();
        }
    }

    fn on_market_closed(&mut self, now: Time, market: MarketId, why: &str) {
        let link = self.venue.profile().markets[market].reports;
        if !self.links.is_up(link) {
            self.links.put_off(link, now + CLOSED_LINK_WAIT);
        }
        self.markets.on_closed(now, market, self.redact(why));
        self.wake();
    }

    fn on_up(&mut self, now: Time, socket: SocketId) {
        let Some((link, was_down)) = self.links.on_up(now, socket) else { return };
        let profile = self.venue.profile();
        if was_down {
            self.recovery.listings.on_reports_back(now, profile, link);
        }
        tracing::info!(account = %self.settings.name, link = %profile.links[link].name, "connected");
        self.wake();
    }
}
