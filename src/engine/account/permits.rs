//! The one way to the wire: every dial, frame and REST call leaves through [`Account::launch`].

use std::time::Duration;

use smallvec::SmallVec;

use super::Account;
use super::calls::{Caller, Purpose};
use crate::base::time::{Time, secs};
use crate::engine::budget::Priority;
use crate::engine::pace::Pace;
use crate::engine::shared::Shared;
use crate::net::wire::{NetAction, SocketId, WireId};
use crate::venue::{BudgetId, HoldKind, Query, Route, Verb};

/// A request with no answer by then has arrived or never will. The drivers give up sooner.
const FLIGHT_TIMEOUT: Duration = secs(15);

pub(super) type Charge = SmallVec<[(BudgetId, u32); 4]>;

/// Proof that the budgets had room. Only [`Account::permit`] makes one.
pub(super) struct Permit(Charge);

/// A budget that cancels draw on.
pub(super) struct Reserve {
    budget: BudgetId,
    /// The account's orders whose cancels would, and how many of them the budget has been told of.
    pub orders: u32,
    claimed: u32,
}

pub(super) struct Flight {
    charge: Charge,
    pub sent: Time,
    pub socket: Option<SocketId>,
    pub cargo: Cargo,
}

pub(super) enum Cargo {
    Dial,
    Control(Option<Caller>),
    /// The route is kept for a request by REST, whose response the venue reads by it.
    Orders {
        verb: Verb,
        count: usize,
        route: Option<Box<Route>>,
    },
    Query(Query, Purpose),
}

impl Account {
    /// How many units every one of the budgets allows now, up to `want`. If none, the pump runs again in time.
    pub(super) fn room(&mut self, sh: &mut Shared, cost: &[BudgetId], priority: Priority, want: u32) -> u32 {
        let mut room = want;
        for id in cost {
            let budget = &mut sh.budgets[self.budgets[*id]];
            room = budget.room(sh.now, priority, room);
            if room == 0 {
                self.retry_at = self.retry_at.min(budget.retry_at(sh.now));
                break;
            }
        }
        room
    }

    /// A permit for one unit of each of `cost`, and `items` units of each of `item_cost`.
    pub(super) fn permit(
        &mut self,
        sh: &mut Shared,
        cost: &[BudgetId],
        item_cost: &[BudgetId],
        items: u32,
        priority: Priority,
    ) -> Option<Permit> {
        let fits = self.room(sh, cost, priority, 1) == 1 && self.room(sh, item_cost, priority, items) == items;
        fits.then(|| Permit(cost.iter().map(|id| (*id, 1)).chain(item_cost.iter().map(|id| (*id, items))).collect()))
    }

    pub(super) fn launch(
        &mut self,
        sh: &mut Shared,
        id: WireId,
        Permit(charge): Permit,
        cargo: Cargo,
        action: NetAction,
    ) {
        for (budget, units) in &charge {
            sh.spend(self.budgets[*budget], *units);
        }
        let socket = match &action {
            NetAction::Dial(socket, _) | NetAction::Send(socket, _) => Some(*socket),
            _ => None,
        };
        if let NetAction::Send(socket, _) = &action {
            self.note_sent(sh.now, *socket);
        }
        self.flights.insert(id, Flight { charge, sent: sh.now, socket, cargo });
        self.launches.push_back((id, sh.now));
        sh.out.net.push((self.id, action));
    }

    /// Settles a request's cost.
    pub(super) fn land(&mut self, sh: &mut Shared, id: WireId) -> Option<Flight> {
        let flight = self.flights.remove(&id)?;
        while self.launches.pop_front_if(|(id, _)| !self.flights.contains_key(id)).is_some() {}
        for (budget, units) in &flight.charge {
            sh.budgets[self.budgets[*budget]].settle(sh.now, *units);
        }
        Some(flight)
    }

    pub(super) fn flight_deadline(&self) -> Time {
        self.launches.front().map_or(Time::NEVER, |(_, sent)| *sent + FLIGHT_TIMEOUT)
    }

    pub(super) fn expire_flights(&mut self, sh: &mut Shared) {
        while self.flight_deadline() <= sh.now {
            let Some((id, _)) = self.launches.front().copied() else { break };
            self.lose_flight(sh, id, "no answer in time");
        }
    }

    pub(super) fn observe_usage(
        &mut self,
        sh: &mut Shared,
        id: WireId,
        budget: BudgetId,
        class: Option<BudgetId>,
        used: u32,
    ) {
        let Some(sent) = self.flights.get(&id).map(|flight| flight.sent) else { return };
        let (now, index) = (sh.now, self.budgets[budget]);
        match class.and_then(|class| sh.budgets.get_disjoint_mut([index, self.budgets[class]]).ok()) {
            Some([pool, narrow]) => pool.observe(now, sent, class, used, || narrow.own_count(now)),
            None => sh.budgets[index].observe(now, sent, None, used, || 0),
        }
        let outside = sh.budgets[index].outside(now);
        if outside > 0 {
            for heir in self.budgets.iter().copied() {
                if sh.budgets[heir].spec.outside_from == Some(budget) {
                    sh.budgets[heir].set_outside(now, outside);
                }
            }
        }
    }

    /// The latest end of a hold of this kind on any of the account's budgets.
    pub(super) fn held_until(&self, sh: &Shared, kind: HoldKind) -> Option<Time> {
        let holds = sh
            .held
            .iter()
            .filter(|index| self.budgets.contains(index))
            .filter_map(|index| sh.budgets[*index].held(sh.now));
        holds.filter(|(_, held)| *held == kind).map(|(until, _)| until).max()
    }

    pub(super) fn route_hold(&self, sh: &Shared, route: &Route) -> Option<(Time, HoldKind)> {
        route
            .cost
            .iter()
            .chain(&route.item_cost)
            .filter_map(|id| sh.budgets[self.budgets[*id]].held(sh.now))
            .max_by_key(|(_, kind)| *kind)
    }

    /// Holds back enough to cancel what is out, and the next order too, up to the configured share.
    pub(super) fn update_reserves(&mut self, sh: &mut Shared) {
        if std::mem::take(&mut self.slots_changed) {
            for Reserve { budget, orders, claimed } in &mut self.reserves {
                let budget = &mut sh.budgets[self.budgets[*budget]];
                // A host's budget holds back for the orders of all its accounts.
                budget.to_cancel = budget.to_cancel + *orders - std::mem::replace(claimed, *orders);
                let most = u64::from(budget.spec.limit) * u64::from(self.settings.cancel_reserve_percent) / 100;
                budget.reserve = (budget.to_cancel + 1).min(most as u32);
            }
        }
    }

    /// Takes over the venue's limits, keeping what has been spent.
    pub(super) fn apply_profile(&mut self, sh: &mut Shared) {
        let profile = self.venue.profile();
        for (spec, index) in profile.budgets.iter().zip(&self.budgets) {
            sh.budgets[*index].set_spec(spec.clone());
            sh.budgets[*index].burst_percent = self.settings.burst_percent;
        }
        self.reserves.iter_mut().for_each(|reserve| reserve.orders = 0);
        for (spec, market) in profile.markets.iter().zip(&mut self.markets) {
            market.reserves.clear();
            for budget in spec.routes(Verb::Cancel).iter().flat_map(|route| route.cost.iter().chain(&route.item_cost)) {
                let at = self.reserves.iter().position(|reserve| reserve.budget == *budget).unwrap_or_else(|| {
                    self.reserves.push(Reserve { budget: *budget, orders: 0, claimed: 0 });
                    self.reserves.len() - 1
                });
                if !market.reserves.contains(&at) {
                    market.reserves.push(at);
                    self.reserves[at].orders += market.out;
                }
            }
        }
        self.slots_changed = true;
        // Spaced dials keep some of the budget for the moment when the venue is back.
        if let Some(dials) = profile.links.first().and_then(|link| link.dial.first()).map(|id| &profile.budgets[*id]) {
            self.dial_pace = Pace::new(sh.now, dials.window * 3 / 2 / dials.limit.max(1), dials.limit / 3);
        }
        self.wake(sh.now);
    }
}
