//! Takes requests from the scheduler's queues to the wire, and takes back those that did not leave after all.

use ordergate_base::time::Time;
use ordergate_protocol::{Error, ErrorCode, OrderState};
use ordergate_venue::wire::{NetAction, SocketId, WireId};
use ordergate_venue::{Frame, Item, Query, Verb, Via, Wire};
use smallvec::SmallVec;

use super::Account;
use crate::calls;
use crate::capture::Scene;
use crate::departure::{self, Departure};
use crate::orders::{OrderKey, Stage, Terms};
use crate::output::{Caller, Unsent};
use crate::scheduler::{Batch, Call, CallContent, Permit, Rank, Request, Turn, Ways};
use crate::shared::Shared;

impl Account {
    /// Takes at most one turn in each pool, and says whether any queue moved.
    pub fn send_one(&mut self, shared: &mut Shared, rank: Rank) -> bool {
        let now = shared.now;
        let mut moved = false;
        for pool in 0..self.scheduler.pool_count() {
            if !self.scheduler.has_waiting(pool, rank) {
                continue;
            }
            let ways = Ways { now, venue: &*self.venue, links: &self.links };
            let gate = self.readiness.gate(now, self.venue.profile(), &self.recovery, &self.sweeps, &self.positions);
            match self.scheduler.next((pool, rank), &mut shared.budgets, ways, &gate) {
                Some(Turn::Orders(batch, first)) => self.send_orders(shared, batch, first),
                Some(Turn::Call(call, permit)) => self.send_call(shared, call, permit),
                None => continue,
            }
            moved = true;
        }
        moved
    }

    /// Sends the order whose turn it is, with those that can share its request.
    fn send_orders(&mut self, shared: &mut Shared, batch: Batch, first: OrderKey) {
        if batch.lane.is_urgent_exit() && batch.lane.verb == Verb::Place {
            shared.ids.mark_next_id(self.orders[first].strategy());
        }
        let first_id = shared.ids.last_id() + 1;
        let mut departures = SmallVec::<[Departure; 1]>::new();
        let mut next = Some(first);
        while let Some(key) = next {
            departures.extend(self.together(shared, |account, shared| account.take_off_queue(shared, &batch, key)));
            // The route was picked for the first order's market, so without that order it has to be picked again.
            if departures.is_empty() || departures.len() == batch.room as usize {
                break;
            }
            next = self.scheduler.next_in_batch(&batch, self.venue.profile(), &self.view(shared).gate());
        }
        if !departures.is_empty() {
            self.launch_orders(shared, batch, first_id, &departures);
        }
    }

    /// The order leaves its lane in any case: for the wire under the next request id, for another lane, or for good.
    fn take_off_queue(&mut self, shared: &mut Shared, batch: &Batch, key: OrderKey) -> Option<Departure> {
        let departure = if batch.lane.verb == Verb::Cancel {
            let by_rest = batch.route.via == Via::Rest;
            self.edit(shared, |books| books.orders.send_cancel(key, books.now, books.ids.next_id(), by_rest));
            Departure::cancel(key)
        } else {
            let terms = self.final_terms(shared, key)?;
            self.send_terms(shared, key, terms)
        };
        let order = &self.orders[key];
        let weight = shared.grants.weight(order.strategy());
        self.scheduler.charge_order(shared.now, batch, order, weight, &mut shared.random);
        Some(departure)
    }

    /// The terms to send. `None` if the place or amend has been turned away, or now belongs in another lane.
    fn final_terms(&mut self, shared: &mut Shared, key: OrderKey) -> Option<Terms> {
        let was_urgent = self.orders[key].is_urgent();
        let verdict = if departure::is_too_late(shared.now, &self.orders[key]) {
            Err(departure::expiry(&self.view(shared), key))
        } else {
            admission!(self, shared).check_leaving(key)
        };
        match verdict {
            Ok(None) => Some(self.orders[key].terms(Stage::Queued)),
            Ok(Some((terms, clearance))) => {
                self.edit(shared, |books| books.orders.set_clearance(key, clearance));
                let keeps_its_lane = self.orders[key].is_urgent() == was_urgent && !clearance.is_blocked;
                keeps_its_lane.then_some(terms)
            }
            Err(error) => {
                self.edit(shared, |books| books.orders.turn_away(key, books.now, error));
                None
            }
        }
    }

    fn send_terms(&mut self, shared: &mut Shared, key: OrderKey, terms: Terms) -> Departure {
        let view = view!(self, shared);
        let order = &view.orders[key];
        let departure = Departure::with_terms(&view, key, terms);
        if departure::is_paced(order, terms) {
            self.rates.on_sent(view.now, view.limits(order.strategy()), order.strategy());
        }
        let asked = order.terms(Stage::Queued).qty;
        self.edit(shared, |books| {
            books.orders.send(key, books.now, books.ids.next_id(), terms, departure.size);
            if terms.qty < asked {
                books.orders.note_cut(key, asked);
            }
        });
        departure
    }

    fn launch_orders(&mut self, shared: &mut Shared, batch: Batch, first: WireId, departures: &[Departure]) {
        let now = shared.now;
        let count = departures.len();
        let permit = self.scheduler.permit_batch(&mut shared.budgets, now, &batch, count as u32);
        if self.scheduler.take_fresh_start(now, &batch) {
            shared.out.act(self.id, NetAction::DropHttp);
            self.venue.start_afresh();
        }
        let Batch { lane, route, .. } = batch;
        let verb = lane.verb;
        let stakes = self.risk.stakes(&self.positions);
        let profile = self.venue.profile();
        let item = |(departure, id): (&Departure, WireId)| departure.item(profile, &self.orders, stakes, verb, id);
        let items: SmallVec<[Item<'_>; 1]> = departures.iter().zip(first..).map(item).collect();
        let wire = self.venue.encode(verb, &route, &items, &mut shared.ids.cx(now, &mut self.signals));
        drop(items);

        let deadline = departures.iter().map(|departure| departure.deadline).fold(Time::NEVER, Time::min);
        let (action, route) = match (wire, route.via) {
            (Wire::Frame(text), Via::Link(link)) => {
                let socket = self.links.socket(link).expect("the route was picked for being up");
                self.links.on_sent(now, socket, first, &mut self.alarm);
                (NetAction::Send(socket, text), None)
            }
            (Wire::Http(mut request), _) => {
                request.send_within = (verb != Verb::Cancel).then(|| deadline.since(now));
                (NetAction::Http(first, request), Some(Box::new(route)))
            }
            (Wire::Frame(_), Via::Rest) => unreachable!("a venue writes a REST route as HTTP"),
        };
        self.launch(shared, first, Request::Orders { verb, count, route }, permit, action);
        if let Some(unsent) = departure::unsent(now, lane, first, count, deadline) {
            shared.out.note_unsent(unsent);
        }
        if lane.is_urgent_exit() {
            shared.authority.on_urgent_exit_sent(now, self.orders[departures[0].key].strategy());
        }
    }

    fn send_call(&mut self, shared: &mut Shared, call: Call, permit: Permit) {
        if let Err(error) = calls::check_leaving(&self.view(shared), &call) {
            return shared.out.answer(&call.caller, error);
        }
        self.scheduler.charge_call(self.venue.profile(), &call, shared.grants.weight(&call.strategy));
        match call.content {
            CallContent::Rest(query, _) => {
                self.send_query(shared, permit, query, Some(call.caller), Some(call.deadline));
            }
            CallContent::Frame(link, frame) => {
                let socket = self.links.socket(link).expect("the call was picked for its link being up");
                self.send_frame(shared, permit, socket, frame, Some(call.caller));
            }
        }
    }

    /// Control frames and lookups go after cancels and exits, and before other orders.
    pub fn send_frames_and_lookups(&mut self, shared: &mut Shared) {
        let now = shared.now;
        while let Some((socket, frame, permit)) = self.scheduler.next_frame(&mut shared.budgets, now) {
            self.send_frame(shared, permit, socket, frame, None);
        }
        while let Some(order) = self.recovery.next_lookup()
            && self.venue.authorised(now)
        {
            let Some((market, key, decisive)) = self.edit(shared, |books| books.orders.lookup(order, now)) else {
                self.recovery.skip_lookup();
                continue;
            };
            let query = Query::Lookup { market, key };
            let Ok(permit) = self.scheduler.permit_query(&mut shared.budgets, now, &*self.venue, &query) else { break };
            let id = self.send_query(shared, permit, query, None, None);
            self.recovery.on_lookup_sent(id, decisive);
        }
    }

    fn send_frame(
        &mut self,
        shared: &mut Shared,
        permit: Permit,
        socket: SocketId,
        frame: Frame,
        caller: Option<Caller>,
    ) {
        self.links.on_sent(shared.now, socket, frame.id, &mut self.alarm);
        self.launch(shared, frame.id, Request::Frame(caller), permit, NetAction::Send(socket, frame.text));
    }

    /// With a `caller`, it is a strategy's. It is not written after `deadline`.
    pub(super) fn send_query(
        &mut self,
        shared: &mut Shared,
        permit: Permit,
        query: Query,
        caller: Option<Caller>,
        deadline: Option<Time>,
    ) -> WireId {
        let mut request = self.ask(shared, |venue, cx| venue.request(&query, cx));
        request.send_within = deadline.map(|deadline| deadline.since(shared.now));
        let id = shared.ids.next_id();
        self.launch(shared, id, Request::Query(query, caller), permit, NetAction::Http(id, request));
        id
    }

    /// The engine's only way to the wire.
    pub(super) fn launch(
        &mut self,
        shared: &mut Shared,
        id: WireId,
        request: Request,
        permit: Permit,
        action: NetAction,
    ) {
        if self.capture.is_on() {
            let scene = Scene { now: shared.now, venue: &*self.venue, links: &self.links };
            self.capture.on_action(scene, &action, &request, &mut shared.out);
        }
        let action = self.flights.launch(&mut shared.budgets, shared.now, (id, request), permit, action);
        shared.out.act(self.id, action);
    }

    /// These places or amends did not leave after all.
    pub fn withdraw(&mut self, shared: &mut Shared, first: WireId, count: usize, error: &Error) {
        self.flights.refund(&mut shared.budgets, first);
        self.together(shared, |account, shared| {
            for wire in (first..).take(count) {
                if let Some((order, Verb::Place)) = account.orders.of_request(wire)
                    && order.state() == OrderState::Sent
                {
                    shared.out.retract(order.event().seq);
                }
                account.edit(shared, |books| books.orders.withdraw(wire, books.now, error.clone()));
            }
        });
    }

    pub fn is_overtaken(&self, now: Time, unsent: &Unsent) -> bool {
        departure::is_overtaken(now, &self.orders, &self.flights, unsent)
    }

    /// These places or amends stay back, since a cancel has overtaken them.
    pub fn withdraw_overtaken(&mut self, shared: &mut Shared, &Unsent { first, count, .. }: &Unsent) {
        let error = Error::new(ErrorCode::Expired, "not sent: a cancel overtook its request, which waited for etcd");
        self.together(shared, |account, shared| {
            for wire in (first..).take(count) {
                account.edit(shared, |books| books.orders.cancel_unsent(wire, books.now));
            }
            account.withdraw(shared, first, count, &error);
        });
    }
}
