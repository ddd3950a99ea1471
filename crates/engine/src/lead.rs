//! What the engine may do as a node of a cluster, where its lead can be in doubt, and how it gives the lead away.

use ordergate_protocol::{ClusterStatus, Error, ErrorCode, Name, Reply};
use ordergate_venue::wire::{NetEvent, Unsent};
use serde_json::json;

use super::output::{Caller, Promise};
use super::{Engine, Lead};

/// An admin's wish to move the lead, to this node or to any.
pub struct HandoverRequest {
    pub(super) caller: Caller,
    pub to: Option<Name>,
}

impl Engine {
    /// Call it before a pump.
    pub fn set_lead(&mut self, lead: Lead) {
        if self.shared.authority.set_lead(lead) {
            self.sessions.look_again(self.shared.now);
        }
    }

    /// While the lead is in doubt: takes back the sweeps, and the orders other than urgent exits, that have yet to leave.
    pub fn fence(&mut self) {
        let Some(why) = self.shared.authority.lead_doubt().map(str::to_owned) else { return };
        let message = format!(
            "this is in force, but a takeover would undo it, except a halt that this node lives to pass on: {why}"
        );
        self.shared.out.break_promises(Promise::Setting, &Error::new(ErrorCode::NoLeader, message));
        self.take_back_unrecorded();
        for (account, id) in
            self.shared.out.take_back_calls(|account, id| self.accounts[account].flights().is_sweep(id))
        {
            self.on_net(account, NetEvent::Unsent(id, Unsent::Late(why.clone())));
        }
        self.save();
    }

    /// A cancel does not wait behind a place or an amend that waits for etcd.
    pub(super) fn withdraw_cancelled(&mut self) {
        let now = self.shared.now;
        let overtaken =
            self.shared.out.take_back_held(|account, unsent| self.accounts[account].is_overtaken(now, unsent));
        for (account, unsent) in overtaken {
            self.accounts[account].withdraw_overtaken(&mut self.shared, &unsent);
        }
    }

    /// For `status`.
    pub fn set_cluster(&mut self, cluster: ClusterStatus) {
        self.cluster = Some(cluster);
    }

    /// Choosing the node is the caller's job.
    pub fn take_handover_requests(&mut self) -> Vec<HandoverRequest> {
        std::mem::take(&mut self.handovers)
    }

    pub fn answer_handover(&mut self, HandoverRequest { caller, .. }: HandoverRequest, successor: Result<Name, Error>) {
        let reply =
            successor.map_or_else(Reply::from, |node| Reply { body: Some(json!({"node": node})), ..Reply::ok() });
        self.shared.out.answer(&caller, reply);
    }

    /// Whether the venue has yet to answer a place, an amend or a cancel.
    pub fn has_orders_in_flight(&self) -> bool {
        self.accounts.iter().any(|account| account.flights().any_with_orders())
    }

    /// Of the lines that wait for etcd.
    pub fn held_bytes(&self) -> usize {
        self.shared.out.held_bytes()
    }

    /// Takes back the places and amends that still wait, and tells the clients why their connections end. It records
    /// exactly when each budget was spent, so that the next leader need not allow for the worst.
    pub fn end_lead(&mut self) {
        self.withdraw(|_| true, &Error::new(ErrorCode::NoLeader, "the leader has stepped down"));
        self.save();
        self.leave_waiting_exits();
        if let Some(why) = self.shared.authority.stepping_down() {
            self.sessions.greeted().for_each(|client| self.shared.out.reply(client, None, why.clone()));
        }
        self.shared.budgets.save_ledgers(self.started, self.shared.now, &mut self.shared.out.records);
    }
}
