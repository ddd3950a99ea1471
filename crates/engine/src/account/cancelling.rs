//! Which orders a cancel takes, and what stays.

use ordergate_protocol::{Error, ErrorCode, Name, Reply};
use ordergate_venue::MarketId;

use super::Account;
use super::intake::Asker;
use super::succession::waits_for_next_leader;
use crate::orders::{Class, Order, OrderKey, Reason};
use crate::shared::Shared;

impl Account {
    pub fn cancel(&mut self, shared: &mut Shared, asker: Asker<'_>, id: &Name) -> Result<Reply, Error> {
        Ok(match self.find_live(asker, id)? {
            Ok(key) => {
                let keys = [vec![key], self.orders.stand_ins(key)].concat();
                self.cancel_each(shared, &keys, Reason::REQUESTED);
                Reply::ok()
            }
            Err(state) => {
                self.stops.call_off(Some(asker.strategy), |place| place.client_order_id == *id);
                Reply { state: Some(state), ..Reply::ok() }
            }
        })
    }

    /// Cancels the orders of one strategy or of all, and says how many that is. Only a cancel that is requested takes
    /// stops that guard a position and closes on their way. A bot's orders also outlast its absence, unless it has an
    /// idle timeout.
    pub fn cancel_all(
        &mut self,
        shared: &mut Shared,
        strategy: Option<&Name>,
        market: Option<MarketId>,
        reason: Reason,
    ) -> u64 {
        let is_admins = reason == Reason::REQUESTED || reason == Reason::HALTED;
        let is_absence = !is_admins && reason != Reason::MARKET_REMOVED;
        let mut keys = self.orders.select(strategy, |order| {
            !order.is_final()
                && market.is_none_or(|id| order.market() == id)
                && (is_admins || !may_be_twins(shared, order))
                && !(is_absence && self.outlives_its_bot(shared, order))
        });
        if reason == Reason::REQUESTED {
            let name = market.map(|market| self.market_name(market).clone());
            self.stops.call_off(strategy, |place| name.as_ref().is_none_or(|name| *name == place.market));
        } else {
            keys.retain(|key| !self.spare(*key));
        }
        self.cancel_each(shared, &keys, reason);
        keys.len() as u64
    }

    fn outlives_its_bot(&self, shared: &Shared, order: &Order) -> bool {
        let may_idle = || shared.grants.get(order.strategy()).is_none_or(|grant| grant.policy.idle_timeout.is_none());
        order.place().native.is_some() && (may_idle() || self.is_protection(order))
    }

    /// Drops the order's place or amend, if that is still queued.
    pub fn withdraw_queued(&mut self, shared: &mut Shared, strategy: &Name, id: &Name) {
        if let Some(key) = self.orders.find(strategy, id) {
            self.orders.turn_away(key, shared.now, Error::new(ErrorCode::Expired, "not sent: its caller has gone"));
            self.apply_changes(shared);
        }
    }

    pub(super) fn cancel_each(&mut self, shared: &mut Shared, keys: &[OrderKey], reason: Reason) {
        for key in keys {
            self.orders.cancel(*key, shared.now, reason.clone());
        }
        self.apply_changes(shared);
    }

    /// Ends what is queued and would no longer be admitted.
    pub fn turn_away(&mut self, shared: &mut Shared) {
        let refusal = |market| Class::ALL.map(|class| self.admit(shared, market, class).err());
        let refusals: Vec<_> = self.markets.ids().map(refusal).collect();
        if refusals.iter().flatten().all(Option::is_none) {
            return;
        }
        let is_waiting_here = |order: &Order| order.deadline().is_some() && !waits_for_next_leader(shared, order);
        for key in self.orders.select(None, is_waiting_here) {
            let order = &self.orders[key];
            let class = self.admitted_as(order.market(), order.place(), order.clearance().class);
            if let Some(error) = refusals[order.market()][class as usize].clone() {
                self.orders.turn_away(key, shared.now, error);
            }
        }
        self.apply_changes(shared);
    }
}

/// An order from the journal may be a twin's, until its strategy has come to this gateway.
pub(super) fn may_be_twins(shared: &Shared, order: &Order) -> bool {
    let claimed = || shared.grants.get(order.strategy()).is_some_and(|grant| grant.greeted);
    shared.twin.is_suspected() && order.is_inherited() && !claimed()
}
