//! An order that passed as an exit is one only for as long as its position lasts.

use super::Account;
use super::intake::{Draft, may_be_twins};
use crate::engine::orders::{Clearance, Order, OrderKey, Orders, Reason, Stage};
use crate::engine::risk::{Exit, Leg};
use crate::engine::shared::Shared;
use crate::protocol::Name;

fn as_it_stands(orders: &Orders, key: OrderKey) -> Draft<'_> {
    let order = &orders[key];
    let (terms, old) = (order.terms(Stage::Queued), orders.standing(key));
    Draft { strategy: order.strategy(), market: order.market(), place: order.place(), terms, old, leaving: true }
}

impl Account {
    /// The journal does not say which orders are exits.
    pub(super) fn classify_restored(&mut self, key: OrderKey) {
        if self.orders[key].is_working() && self.risk.exit(&self.propose(as_it_stands(&self.orders, key))) != Exit::No {
            self.orders.set_clearance(key, Clearance { exit: true, ..self.orders[key].clearance() });
        }
    }

    /// After the strategy's position has moved: an exit that it no longer covers has to pass as any order, or go.
    pub(super) fn review_exits(&mut self, shared: &Shared, strategy: &Name, leg: Leg) {
        if !self.risk.has_excess_exits(strategy, leg) {
            return;
        }
        let is_out = |order: &Order| {
            let is_working_exit = order.is_exit() && order.is_working() && !order.is_cancelling();
            is_working_exit && !order.place().protective && !may_be_twins(shared, order)
        };
        let keys = self.orders.select(Some(strategy), is_out);
        let exits: Vec<_> = keys.into_iter().map(|key| (key, &self.orders[key], self.orders.standing(key))).collect();
        for key in self.risk.lapsed_exits(strategy, leg, &exits) {
            let proposal = self.propose(as_it_stands(&self.orders, key));
            let limits = [shared.grants.limits(strategy), self.settings.risk.as_deref()];
            let allowed = shared.grants.check(strategy, &self.settings.name, Some(&proposal.place.market));
            match allowed.and_then(|()| self.risk.clear(shared.now, limits, &proposal, Exit::No)) {
                Ok(clearance) => self.orders.set_clearance(key, clearance),
                Err(_) => self.orders.cancel(key, shared.now, Reason::RISK_LIMIT),
            }
        }
    }
}
