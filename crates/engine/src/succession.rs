//! What passes between a leader and the node that may follow it: budget for a trial, the exits that wait, and the
//! cancels and halts that etcd may lack.

use std::collections::BTreeMap;

use ordergate_base::time::Time;
use ordergate_protocol::{AccountState, AccountStatus, Name, Scope};
use ordergate_records::{Record, Saved};
use ordergate_venue::{BudgetId, MarketSpec, SharedBy, Verb, Via};
use serde::{Deserialize, Serialize};

use super::Engine;
use super::cancels::waits_for_next_leader;
use super::failover::has_cancels_out;
use super::orders::{Order, OrderKey};
use super::view::View;

/// The checkpoint that holds [`WaitingExits`].
const EXITS: Name = Name::new_static("(exits)");

/// Each with its deadline. The journal has the rest of each, as an order that is queued.
pub(super) type WaitingExits = BTreeMap<OrderKey, Time>;

/// How well an account's venue can be used.
pub struct Access {
    pub account: Name,
    /// `None` while it is ready.
    pub unready: Option<AccountStatus>,
    /// It counts as ready while its sockets are up, and that does not show that it can cancel.
    pub cancels_by_rest_only: bool,
}

/// A unit of each of these budgets, for one request that a standby sends.
#[derive(Clone)]
pub struct TrialBudget {
    pub account: Name,
    pub budgets: Vec<Name>,
    /// The venue sees the standby at another address, so the limits and bans of this one do not concern it.
    pub is_from_elsewhere: bool,
}

/// What strategies and admins have asked for, and what must not end with this leader.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Asks {
    pub cancels: Vec<AskedCancel>,
    pub halts: Vec<Scope>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AskedCancel {
    pub account: Name,
    pub strategy: Name,
    pub client_order_id: Name,
    /// The venue's id of a bot's order, since a bot may use a client id again.
    pub only_if_id: Option<Name>,
}

impl Asks {
    pub fn is_empty(&self) -> bool {
        self.cancels.is_empty() && self.halts.is_empty()
    }
}

impl TrialBudget {
    /// The budgets that it spends here. `None` in a ban that would meet the standby too.
    pub(super) fn cost(&self, view: &View<'_>) -> Option<Vec<BudgetId>> {
        let specs = &view.profile().budgets;
        let is_common = |id: &BudgetId| !(self.is_from_elsewhere && specs[*id].shared_by == SharedBy::Address);
        let common = (0..specs.len()).filter(is_common);
        if view.quota().is_banned(common.clone()) {
            return None;
        }
        Some(common.filter(|id| self.budgets.contains(&specs[*id].name)).collect())
    }
}

fn asked_cancels(view: &View<'_>) -> Vec<AskedCancel> {
    let describe = |key| {
        let order: &Order = &view.orders[key];
        AskedCancel {
            account: view.name().clone(),
            strategy: order.strategy().clone(),
            client_order_id: order.place().client_order_id.clone(),
            only_if_id: if order.place().keeps_client_id() { order.venue_id().cloned() } else { None },
        }
    };
    view.orders.select(None, Order::is_cancelling_on_request).into_iter().map(describe).collect()
}

fn waiting_exits(view: &View<'_>) -> WaitingExits {
    let keys = view.orders.select(None, |order| waits_for_next_leader(view, order));
    keys.into_iter().filter_map(|key| Some((key, view.orders[key].deadline()?))).collect()
}

impl Engine {
    /// By account.
    pub fn access(&self) -> impl Iterator<Item = Access> {
        let cancels_by_rest =
            |market: &MarketSpec| market.routes(Verb::Cancel).iter().all(|route| route.via == Via::Rest);
        self.accounts.iter().map(move |account| {
            let view = account.view(&self.shared);
            let (state, _) = view.markets.account_state();
            Access {
                account: account.name().clone(),
                unready: (state != AccountState::Ready).then(|| account.status(&self.shared)),
                cancels_by_rest_only: view.profile().markets.iter().any(cancels_by_rest),
            }
        })
    }

    /// Returns whether the request may be sent, within the next few seconds.
    pub fn lend(&mut self, now: Time, loan: &TrialBudget) -> bool {
        self.shared.now = self.shared.now.max(now);
        self.account(&loan.account).is_ok_and(|account| self.accounts[account].lend(&mut self.shared, loan))
    }

    pub fn asks(&self) -> Asks {
        let cancels = self.views().flat_map(|view| asked_cancels(&view)).collect();
        Asks { cancels, halts: self.shared.authority.halts().all().to_vec() }
    }

    /// Whether a cancel has yet to reach the venue.
    pub fn has_cancels_out(&self) -> bool {
        self.views().any(|view| has_cancels_out(&view))
    }

    /// Nothing may be sent after this.
    pub(super) fn leave_waiting_exits(&mut self) {
        let exits: WaitingExits = self.views().flat_map(|view| waiting_exits(&view)).collect();
        if !exits.is_empty() {
            let body = serde_json::to_string(&exits).expect("its keys are numbers");
            self.shared.out.record(Record::Checkpoint { account: EXITS, body });
        }
    }

    /// Only the leader that follows directly can be sure that none of them has been sent.
    pub(super) fn take_waiting_exits(&mut self, saved: &Saved) -> WaitingExits {
        let Some(json) = saved.checkpoint(&EXITS) else { return WaitingExits::new() };
        self.shared.out.record(Record::Checkpoint { account: EXITS, body: String::new() });
        if saved.predecessor.is_none() {
            return WaitingExits::new();
        }
        serde_json::from_str(json).unwrap_or_default()
    }
}
