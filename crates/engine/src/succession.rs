//! What passes between a leader and the node that may follow it: budget for a trial, the exits that wait, and the
//! cancels and halts that etcd may lack.

use std::collections::BTreeMap;

use ordergate_base::time::Time;
use ordergate_protocol::{AccountState, AccountStatus, Name, Scope};
use ordergate_records::{Record, Saved};
use serde::{Deserialize, Serialize};

use super::Engine;
use super::account::Account;
use super::orders::OrderKey;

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
pub struct Loan {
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

impl Engine {
    /// By account.
    pub fn access(&self) -> impl Iterator<Item = Access> {
        self.accounts.iter().map(|account| Access {
            account: account.name().clone(),
            unready: (account.state() != AccountState::Ready).then(|| account.status(&self.shared)),
            cancels_by_rest_only: account.cancels_by_rest_only(),
        })
    }

    /// Returns whether the request may be sent, within the next few seconds.
    pub fn lend(&mut self, now: Time, loan: &Loan) -> bool {
        self.shared.now = self.shared.now.max(now);
        self.account(&loan.account).is_ok_and(|account| self.accounts[account].lend(&mut self.shared, loan))
    }

    pub fn asks(&self) -> Asks {
        let cancels = self.accounts.iter().flat_map(Account::asked_cancels).collect();
        Asks { cancels, halts: self.shared.halts.all().to_vec() }
    }

    /// Whether a cancel has yet to reach the venue.
    pub fn has_cancels_out(&self) -> bool {
        self.accounts.iter().any(Account::has_cancels_out)
    }

    /// Nothing may be sent after this.
    pub(super) fn leave_waiting_exits(&mut self) {
        let exits: WaitingExits = self.accounts.iter().flat_map(|own| own.waiting_exits(&self.shared)).collect();
        if !exits.is_empty() {
            let body = serde_json::to_string(&exits).expect("its keys are numbers");
            self.shared.out.records.push(Record::Checkpoint { account: EXITS, body });
        }
    }

    /// Only the leader that follows directly can be sure that none of them has been sent.
    pub(super) fn take_waiting_exits(&mut self, saved: &Saved) -> WaitingExits {
        let Some(json) = saved.checkpoint(&EXITS) else { return WaitingExits::new() };
        self.shared.out.records.push(Record::Checkpoint { account: EXITS, body: String::new() });
        if saved.predecessor.is_none() {
            return WaitingExits::new();
        }
        serde_json::from_str(json).unwrap_or_default()
    }
}
