//! Requests that have left and whose cost is not settled. [`Flights::launch`] takes the permit without which nothing is sent.

use std::collections::VecDeque;
use std::time::Duration;

use ordergate_base::time::{Time, secs};
use ordergate_venue::wire::{NetAction, SocketId, WireId};
use ordergate_venue::{Query, Route, Verb};
use rustc_hash::FxHashMap;

use super::budgets::Budgets;
use super::permits::{Charge, Permit};
use crate::output::Caller;

/// A request with no answer by then has arrived or never will. The drivers give up sooner.
const TIMEOUT: Duration = secs(15);

#[derive(Default)]
pub struct Flights {
    flights: FxHashMap<WireId, Flight>,
    /// Their ids and when each times out, oldest first. Only the first is sure to be in `flights` still.
    timeouts: VecDeque<(WireId, Time)>,
}

pub struct Flight {
    charge: Charge,
    socket: Option<SocketId>,
    pub sent: Time,
    pub request: Request,
}

/// With a `Caller`, it is a strategy's.
pub enum Request {
    Dial,
    Frame(Option<Caller>),
    /// The route is kept for a request by REST, whose response the venue reads by it.
    Orders {
        verb: Verb,
        count: usize,
        route: Option<Box<Route>>,
    },
    Query(Query, Option<Caller>),
}

impl Flights {
    /// Spends the permit, and hands back the action for the network to carry out.
    #[must_use]
    pub fn launch(
        &mut self,
        budgets: &mut Budgets,
        now: Time,
        (id, request): (WireId, Request),
        permit: Permit,
        action: NetAction,
    ) -> NetAction {
        for (budget, units) in &permit.0 {
            budgets.spend(now, *budget, *units);
        }
        let socket = match &action {
            NetAction::Dial(socket, _) | NetAction::Send(socket, _) => Some(*socket),
            _ => None,
        };
        self.flights.insert(id, Flight { charge: permit.0, socket, sent: now, request });
        self.timeouts.push_back((id, now + TIMEOUT));
        action
    }

    pub fn get(&self, id: WireId) -> Option<&Flight> {
        self.flights.get(&id)
    }

    /// The request has arrived by now, or never will.
    pub fn settle(&mut self, budgets: &mut Budgets, now: Time, id: WireId) -> Option<Flight> {
        let flight = self.remove(id)?;
        for (budget, units) in &flight.charge {
            budgets[*budget].settle(now, *units);
        }
        Some(flight)
    }

    /// The request did not leave, so it costs nothing.
    pub fn refund(&mut self, budgets: &mut Budgets, id: WireId) {
        for (budget, units) in self.remove(id).into_iter().flat_map(|flight| flight.charge) {
            budgets[budget].refund(units);
        }
    }

    fn remove(&mut self, id: WireId) -> Option<Flight> {
        let flight = self.flights.remove(&id)?;
        while self.timeouts.pop_front_if(|(id, _)| !self.flights.contains_key(id)).is_some() {}
        Some(flight)
    }

    pub fn deadline(&self) -> Time {
        self.timeouts.front().map_or(Time::NEVER, |(_, at)| *at)
    }

    pub fn overdue(&self, now: Time) -> Option<WireId> {
        self.timeouts.front().filter(|(_, at)| *at <= now).map(|(id, _)| *id)
    }

    pub fn is_sweep(&self, id: WireId) -> bool {
        self.get(id).is_some_and(|flight| matches!(flight.request, Request::Query(Query::Sweep(_), _)))
    }

    pub fn any_with_orders(&self) -> bool {
        self.flights.values().any(|flight| matches!(flight.request, Request::Orders { .. }))
    }

    pub fn on_socket(&self, socket: SocketId) -> Vec<WireId> {
        let ids = self.timeouts.iter().map(|(id, _)| *id);
        ids.filter(|id| self.get(*id).is_some_and(|flight| flight.socket == Some(socket))).collect()
    }

    /// We were stalled for this long, and their answers may be waiting.
    pub fn excuse(&mut self, stall: Duration) {
        self.timeouts.iter_mut().for_each(|(_, at)| *at = *at + stall);
    }
}
