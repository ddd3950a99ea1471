//! One account's part in [`crate::succession`].

use ordergate_base::time::Time;
use ordergate_protocol::ErrorCode;
use ordergate_records::LiveOrder;
use ordergate_records::format::read_order;
use ordergate_venue::wire::NetAction;
use ordergate_venue::{BudgetId, SharedBy, Verb, Via};

use super::Account;
use crate::orders::{Order, OrderKey, requeue};
use crate::scheduler::{Reader, Request};
use crate::shared::Shared;
use crate::succession::{AskedCancel, Loan};

/// A leader that steps down leaves a queued urgent exit to the next one. A bot waits for an answer, which only this one can give.
pub(super) fn waits_for_next_leader(shared: &Shared, order: &Order) -> bool {
    let is_stepping_down = shared.stopping.as_ref().is_some_and(|why| why.code == ErrorCode::NoLeader);
    let leads = shared.leads_until().is_some();
    is_stepping_down && leads && order.is_queued() && order.is_urgent() && order.place().native.is_none()
}

impl Account {
    pub fn cancels_by_rest_only(&self) -> bool {
        let markets = &self.venue.profile().markets;
        markets.iter().any(|market| market.routes(Verb::Cancel).iter().all(|route| route.via == Via::Rest))
    }

    pub fn lend(&mut self, shared: &mut Shared, loan: &Loan) -> bool {
        let specs = &self.venue.profile().budgets;
        let is_common = |id: &BudgetId| !(loan.is_from_elsewhere && specs[*id].shared_by == SharedBy::Address);
        let common = (0..specs.len()).filter(is_common);
        let cost: Vec<_> = common.clone().filter(|id| loan.budgets.contains(&specs[*id].name)).collect();
        let permits = &mut self.scheduler.permits;
        if permits.is_banned(&shared.budgets, shared.now, common) {
            return false;
        }
        let Some(permit) = permits.permit_read(&mut shared.budgets, shared.now, &cost, Reader::Gateway) else {
            return false;
        };
        // The standby sends it. Here it is a request that gets no answer, and so counts until it has timed out.
        let request = (shared.next_id(), Request::Frame(None));
        let _ = self.scheduler.flights.launch(&mut shared.budgets, shared.now, request, permit, NetAction::DropHttp);
        true
    }

    pub fn asked_cancels(&self) -> Vec<AskedCancel> {
        let describe = |key| {
            let order = &self.orders[key];
            AskedCancel {
                account: self.name().clone(),
                strategy: order.strategy().clone(),
                client_order_id: order.place().client_order_id.clone(),
                only_if_id: order.place().native.as_ref().and(order.venue_id()).cloned(),
            }
        };
        self.orders.select(None, Order::is_cancelling_on_request).into_iter().map(describe).collect()
    }

    pub fn waiting_exits(&self, shared: &Shared) -> Vec<(OrderKey, Time)> {
        let keys = self.orders.select(None, |order| waits_for_next_leader(shared, order));
        keys.into_iter().filter_map(|key| Some((key, self.orders[key].deadline()?))).collect()
    }

    /// It is checked again as it leaves, like any order that has waited.
    pub fn restore_waiting_exit(&mut self, shared: &mut Shared, row: &LiveOrder, deadline: Time) -> Result<(), String> {
        let stored = read_order(&row.account, &row.client_order_id, &row.body)?;
        let Some(market) = self.markets.find(&stored.place.market) else { return self.restore_order(shared, row) };
        self.orders.restore(row.key, requeue(stored, row.strategy.clone(), market, shared.now, deadline));
        self.apply_changes(shared);
        Ok(())
    }
}
