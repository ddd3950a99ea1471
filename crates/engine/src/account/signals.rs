//! Routes what the network and the venue report to the part that it concerns.

use ordergate_base::text::printable;
use ordergate_base::time::Time;
use ordergate_protocol::{Error, ErrorCode, Name, Reply, TradeEvent};
use ordergate_records::Record;
use ordergate_venue::wire::{HttpResponse, NetAction, NetEvent, SocketId, Unsent, WireId};
use ordergate_venue::{Found, MarginState, MarketId, Outcome, Query, Signal, Verb, Via};

use super::{Account, FoundOrphan};
use crate::capture::Scene;
use crate::links::Role;
use crate::markets::CLOSED_LINK_WAIT;
use crate::orders::Heard;
use crate::recovery::{Answer, Cue};
use crate::relay::Relayed;
use crate::scheduler::{Closed, Flight, Hold, Reader, Request, Source};
use crate::shared::Shared;
use crate::viewers::Topic;
use crate::{connections, failover};

/// The room for signals that is kept after a long message.
const KEPT_SIGNALS: usize = 1024;

/// Whether such signals come with every order or price. An upkeep for each would be too costly, so the parts that they
/// reach ask for one when they need it. Any other signal is followed by an upkeep.
fn is_routine(signal: &Signal) -> bool {
    use Signal::*;
    let is_of_orders = matches!(signal, Answer(..) | Doubt(..) | Order(_) | Fill(_) | Usage { .. } | Limit { .. });
    let is_of_feeds = matches!(signal, Book { .. } | Trade { .. } | Mark(..) | Data { .. } | Position(_) | Balance(_));
    let needs_no_decision = matches!(signal, Send(..) | Memo(_) | Unread(_) | UnknownCode(_) | Warn(_));
    is_of_orders || is_of_feeds || needs_no_decision
}

impl Account {
    /// Returns the open orders that bear our tag, and that this account has no record of.
    pub fn on_net(&mut self, shared: &mut Shared, event: NetEvent) -> Vec<FoundOrphan> {
        let now = shared.now;
        if self.capture.is_on() {
            let flight = if let NetEvent::Response(id, _) = &event { self.flights.get(*id) } else { None };
            let scene = Scene { now, venue: &*self.venue, links: &self.links };
            self.capture.on_event(scene, &event, flight.map(|flight| &flight.request), &mut shared.out);
        }
        match event {
            NetEvent::Opened(socket) => {
                self.flights.settle(&mut shared.budgets, now, socket);
                if self.links.on_opened(now, socket, &mut self.alarm) {
                    self.ask(shared, |venue, cx| venue.on_open(socket, cx));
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
        std::mem::take(&mut self.orphans)
    }

    fn on_response(&mut self, shared: &mut Shared, id: WireId, response: &HttpResponse) {
        let (source, found) = match self.flights.get(id).map(|flight| &flight.request) {
            Some(Request::Query(query, _)) => {
                let query = query.clone();
                let source = match query {
                    Query::Sweep(_) => Source::Way(Via::Rest),
                    _ => Source::Read(self.venue.cost(&query), Reader::of(&query)),
                };
                let public_url = self.public_url(shared, &query);
                let found = self.ask(shared, |venue, cx| venue.on_response(&query, id, response, cx));
                if let (Some(url), Ok(_)) = (public_url, &found) {
                    shared.public_reads.on_answered(shared.now, self.id, url, response);
                }
                (source, found)
            }
            Some(&Request::Orders { verb, count, route: Some(ref route) }) => {
                let route = route.clone();
                self.ask(shared, |venue, cx| venue.on_order_response(verb, &route, id, count, response, cx));
                (Source::Way(Via::Rest), Ok(Found::Raw))
            }
            _ => return,
        };
        let denied = self.signals.iter().any(|signal| matches!(signal, Signal::Denied(_)));
        let is_held = self.signals.iter().any(|signal| matches!(signal, Signal::Hold { .. }));
        if is_held && matches!(source, Source::Read(..)) {
            // A refused read says that nothing is left, which would close the budget to orders as well.
            self.signals.retain(|signal| !matches!(signal, Signal::Usage { .. }));
        }
        self.drain_signals(shared, Some(&source));
        match self.flights.settle(&mut shared.budgets, shared.now, id) {
            Some(Flight { request: Request::Query(_, Some(caller)), .. }) => {
                shared.out.answer_from_venue(&caller, response.status, self.redact(&response.body));
            }
            Some(Flight { request: Request::Query(query, None), sent, .. }) => {
                let found = found.map_err(|why| format!("{} (from {})", self.redact(&why), response.host));
                self.on_answer(shared, sent, Answer { id, query, found, denied });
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
        match self.flights.get(id).map(|flight| &flight.request) {
            Some(&Request::Orders { verb: Verb::Place | Verb::Amend, count, .. }) => {
                self.warn(shared.now, &format!("an order was not sent: {why}"));
                self.withdraw(shared, id, count, &error);
            }
            Some(Request::Query(_, Some(caller))) => {
                shared.out.answer(caller, error);
                self.flights.refund(&mut shared.budgets, id);
            }
            _ => self.lose_flight(shared, id, &why),
        }
    }

    /// A request will get no answer.
    pub(super) fn lose_flight(&mut self, shared: &mut Shared, id: WireId, why: &str) {
        let Some(flight) = self.flights.settle(&mut shared.budgets, shared.now, id) else { return };
        let why = printable(&self.redact(why), 300);
        match flight.request {
            Request::Dial => self.abandon(shared, id, &why),
            Request::Frame(None) => {}
            Request::Frame(Some(caller)) | Request::Query(_, Some(caller)) => {
                let message = format!("the call may or may not have been carried out: {why}");
                shared.out.answer(&caller, Error::new(ErrorCode::OutcomeUnknown, message));
            }
            Request::Query(query, None) => {
                self.on_answer(shared, flight.sent, Answer { id, query, found: Err(why), denied: false });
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
        self.edit(shared, |books| {
            for wire in (first..).take(count) {
                books.orders.on_outcome(books.now, wire, Outcome::Unknown);
            }
        });
    }

    /// Passing one signal on may bring more, so this goes on until none is left.
    pub(super) fn drain_signals(&mut self, shared: &mut Shared, source: Option<&Source>) {
        self.checkpoint.set_venue_clock(|at| self.venue.time_ms(at));
        while !self.signals.is_empty() {
            let mut signals = std::mem::take(&mut self.signals);
            for signal in signals.drain(..) {
                if !is_routine(&signal) {
                    self.alarm.ring();
                }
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
            // The gateway's own ids are unique, so there the first request stands. One that was kept may be anybody's.
            Signal::IdInUse(id, error) => {
                if self.orders.of_request(id).is_some_and(|(order, _)| order.place().keeps_client_id()) {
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
                let scope = self.venue.profile().markets[position.leg.market].scope;
                self.holdings.positions_mut(scope).on_update(now, position.leg, position);
                self.viewers.touch(Topic::Positions, &mut self.alarm);
            }
            Signal::Balance(balance) => {
                if let Some(market) = self.positions.surprised_by(&balance) {
                    self.doubt_position(shared, market);
                }
                self.holdings.balances.on_update(now, balance.asset.clone(), balance);
                self.viewers.touch(Topic::Balances, &mut self.alarm);
            }
            Signal::Mark(market, mark) => self.feeds.on_mark(now, market, mark, &mut shared.out),
            Signal::Usage { id, budget, class, used } => {
                if let Some(flight) = self.flights.get(id) {
                    self.scheduler.on_usage(&mut shared.budgets, now, flight.sent, budget, class, used);
                }
            }
            Signal::Limit { budget, limit } => self.scheduler.on_limit(&mut shared.budgets, now, budget, limit),
            Signal::Hold { budget, wait, kind } => self.on_hold(shared, Hold { budget, wait, kind }, source),
            Signal::Denied(text) => self.on_denied(now, &text, source),
            Signal::MarketClosed(market, why) => self.on_market_closed(now, market, &why),
            Signal::Book { socket, market, snapshot, bids, asks } => {
                self.feeds.on_book(now, (socket, market), snapshot, (bids, asks), &mut shared.out, &mut self.alarm);
            }
            Signal::Trade { market, id, side, price, qty, time_ms } => {
                // `feeds` fills in the names.
                let unnamed = Name::default;
                let trade =
                    TradeEvent { account: unnamed(), market: unnamed(), trade_id: id, side, price, qty, time_ms };
                self.feeds.on_trade(now, market, trade, &mut shared.out, &mut self.alarm);
            }
            Signal::Data { market, channel, leg, data } => {
                self.feeds.on_data(now, (market, leg), Name::new_static(channel), data, &mut shared.out);
            }
            Signal::FeedLost { socket, market, channel } => {
                self.feeds.on_lost(now, socket, market, &channel, &mut shared.out)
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
                    self.cue(now, Cue::Replayed { link, complete });
                }
            }
            Signal::Retiring(socket) => self.links.on_retiring(now, socket),
            Signal::Close(socket, why) => self.hang_up(shared, socket, Some(&why)),
            Signal::Doubt(socket, refusal) => self.on_doubt(shared, socket, refusal),
            Signal::Unread(what) => self.unread.on_message(&self.settings.name, &self.redact(&what)),
            Signal::UnknownCode(code) => self.unread.on_code(&self.settings.name, &self.redact(&code)),
            Signal::Rekeyed(verdict) => self.on_rekeyed(now, verdict),
            Signal::Memo(memo) => shared.out.record(Record::Memo { account: self.name().clone(), memo }),
            Signal::Task(task) => self.cue(now, Cue::TaskDue(task)),
            Signal::ProfileChanged => self.apply_profile(shared),
            Signal::MarketsTakenOn => self.on_markets_taken_on(shared),
            Signal::Margin(state) => self.on_margin_state(now, state),
            Signal::Warn(text) => self.warn(now, &text),
        }
    }

    fn relay_from(&self, shared: &mut Shared, socket: SocketId, news: impl FnOnce(Name) -> Relayed) {
        self.relay.tell_of_socket(self.venue.profile(), &self.links, socket, &mut shared.out, news);
    }

    /// Any of the socket's unanswered messages may be the one that was refused, so it is known only if it is alone.
    fn on_doubt(&mut self, shared: &mut Shared, socket: SocketId, refusal: Option<Box<Error>>) {
        let flights = self.flights.on_socket(socket);
        let refusal = if flights.len() == 1 { refusal } else { None };
        for first in flights {
            let orders = match self.flights.get(first).map(|flight| &flight.request) {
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
            self.warnings.on_key_refused(&self.redact(&why));
            return self.warn(now, &self.key_warning().unwrap_or_default());
        }
        tracing::info!(account = %self.name(), "the new key is in use");
        self.warnings.forget_latest();
        self.cue(now, Cue::KeyChanged);
        self.links.retry_now(now);
    }

    fn on_outcome(&mut self, shared: &mut Shared, id: WireId, mut outcome: Outcome) {
        if let Outcome::Refused(error) | Outcome::TryAgain(error) | Outcome::Stale(error) = &mut outcome {
            self.redact_error(error);
        }
        match self.flights.get(id).map(|flight| &flight.request) {
            // A strategy's call is answered by its outcome, not by its receipt.
            Some(Request::Frame(Some(_))) if matches!(outcome, Outcome::Received(_)) => return,
            Some(Request::Dial | Request::Query(..)) => return,
            _ => {}
        }
        match self.flights.settle(&mut shared.budgets, shared.now, id).map(|flight| flight.request) {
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
                self.relay.on_outcome(&self.orders, &shared.grants, id, &outcome, &mut shared.out);
                self.edit(shared, |books| books.orders.on_outcome(books.now, id, outcome));
            }
        }
    }

    pub(super) fn redact_error(&self, error: &mut Error) {
        error.message = self.redact(&error.message);
        error.venue_message = error.venue_message.take().map(|text| self.redact(&text).into());
    }

    fn on_hold(&mut self, shared: &mut Shared, hold: Hold, source: Option<&Source>) {
        let now = shared.now;
        let wait = hold.wait;
        let profile = self.venue.profile();
        match self.scheduler.on_hold(&mut shared.budgets, now, profile, hold, source, &mut shared.out.records) {
            Closed::Already => {}
            Closed::Budget(name) => self.warn(now, &format!("the venue closed the budget `{name}` for {wait:.1?}")),
            Closed::Reads { class, may_be_a_ban } => {
                self.warn(
                    now,
                    &format!("the venue refused a call, so calls on the budget `{class}` wait for {wait:.1?}"),
                );
                // A listing shows whether the refusal concerns the whole account.
                if may_be_a_ban && let Some(market) = self.markets.used().iter().position(|used| *used) {
                    self.cue(now, Cue::ListNow(market));
                }
            }
        }
    }

    fn on_denied(&mut self, now: Time, text: &str, source: Option<&Source>) {
        self.warn(now, text);
        if let Some(Source::Way(via)) = source {
            self.scheduler.on_denied(now, *via);
            for market in self.markets.ids() {
                self.cue(now, Cue::ListBy(market, now));
            }
        }
    }

    fn on_market_closed(&mut self, now: Time, market: MarketId, why: &str) {
        let link = self.venue.profile().markets[market].reports;
        if !self.links.is_up(link) {
            self.links.put_off(link, now + CLOSED_LINK_WAIT);
        }
        self.markets.on_closed(now, market, self.redact(why));
    }

    fn on_margin_state(&mut self, now: Time, mut state: MarginState) {
        match (&mut state, self.settings.venue.margin) {
            (MarginState::Failed(error), _) => self.redact_error(error),
            (MarginState::AsWanted, Some(wanted)) => {
                tracing::info!(account = %self.name(), "the account is in {} margin", wanted.mode.word());
            }
            _ => {}
        }
        self.readiness.set_margin(state);
        self.markets.on_terms_changed(now);
    }

    fn on_up(&mut self, now: Time, socket: SocketId) {
        let Some((link, was_down)) = self.links.on_up(now, socket) else { return };
        if was_down {
            self.cue(now, Cue::ReportsBack(link));
        }
        tracing::info!(account = %self.name(), link = %self.venue.profile().links[link].name, "connected");
    }

    /// Gives up on a socket that the venue may still think alive.
    pub(super) fn abandon(&mut self, shared: &mut Shared, socket: SocketId, why: &str) {
        if let Some((slot, until)) = self.links.abandon(shared.now, self.venue.profile(), socket) {
            shared.out.record(connections::abandoned_record(self.name(), slot, socket, until));
        }
        self.hang_up(shared, socket, Some(why));
    }

    pub(super) fn hang_up(&mut self, shared: &mut Shared, socket: SocketId, why: Option<&str>) {
        let scene = Scene { now: shared.now, venue: &*self.venue, links: &self.links };
        self.capture.on_hang_up(scene, socket, why, &mut shared.out);
        shared.out.act(self.id, NetAction::Close(socket));
        self.on_socket_gone(shared, socket, why);
    }

    fn on_socket_gone(&mut self, shared: &mut Shared, socket: SocketId, why: Option<&str>) {
        let now = shared.now;
        let Some(dropped) = self.links.on_dropped(now, socket, &mut shared.random, &mut self.alarm) else { return };
        self.venue.forget(socket);
        self.flights.settle(&mut shared.budgets, now, socket);
        self.scheduler.drop_frames(socket);
        if dropped.role == Role::InUse {
            self.cue(now, Cue::ReportsLost { link: dropped.link, last_heard: dropped.last_heard });
            self.relay.tell(self.venue.profile(), dropped.link, &mut shared.out, |link| Relayed::Lost { link });
            // The end may be a ban's cut. While a dial finds out, each sweep that would follow gets its connection.
            let sweeps = failover::sweeps_to_expect(&self.for_failover(shared));
            if sweeps > 0 {
                shared.out.act(self.id, NetAction::OpenAhead(self.venue.hosts().cancels, sweeps));
            }
        }
        self.feeds.on_socket_lost(now, socket, &mut shared.out);
        for flight in self.flights.on_socket(socket) {
            self.lose_flight(shared, flight, "the connection ended");
        }
        if let Some(why) = why
            && dropped.role != Role::Replaced
        {
            let what = if dropped.role == Role::InUse { "ended" } else { "failed" };
            self.warn(now, &format!("connection {} {what}: {why}", self.venue.profile().links[dropped.link].name));
        }
    }
}
