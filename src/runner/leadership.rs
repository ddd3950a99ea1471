//! The run loop as a cluster's leader: what it tells its node, and when it should give the lead away.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use ordergate_base::time::{Time, ms};
use ordergate_engine::Lead;
use ordergate_protocol::{ClusterStatus, Error, Name};

use super::Gateway;
use super::losses::{Loss, Losses};
use crate::config::Config;

const REPORT_EVERY: Duration = ms(50);
const LOSSES_EVERY: Duration = ms(200);

/// What a leader's run loop needs of the node that it runs on.
pub(crate) trait ClusterNode: Send + Sync {
    fn status(&self) -> ClusterStatus;

    /// A standby that could take over now: the one that is `wanted`, or else any.
    fn choose_successor(&self, wanted: Option<&Name>) -> Result<Name, Error>;

    /// Whether this node reaches others, and none reaches it.
    fn is_unreached(&self) -> bool;

    /// A gateway is fenced while it cannot be sure of its lead. `problem` is why it refuses entries.
    fn report(&self, is_fenced: bool, problem: Option<String>);

    /// The accounts that the gateway cannot use.
    fn report_losses(&self, lost: BTreeMap<Name, Loss>);

    /// After a reload.
    fn set_config(&self, config: Config);
}

pub(super) struct Leadership {
    pub node: Arc<dyn ClusterNode>,
    /// The node that the lead is going to.
    pub successor: Option<Name>,
    pub losses: Losses,
    next_report: Time,
    next_loss_report: Time,
}

impl Leadership {
    pub fn new(node: Arc<dyn ClusterNode>) -> Leadership {
        Leadership { node, successor: None, losses: Losses::default(), next_report: Time(0), next_loss_report: Time(0) }
    }

    /// Returns why the gateway should step down, if it should.
    pub fn tend(&mut self, now: Time, gateway: &mut Gateway) -> Option<String> {
        for request in gateway.engine.take_handover_requests() {
            let chosen = match &self.successor {
                Some(node) => Ok(node.clone()),
                None => self.node.choose_successor(request.to.as_ref()),
            };
            self.successor = chosen.clone().ok();
            gateway.engine.answer_handover(request, chosen);
        }
        if now >= self.next_report {
            self.next_report = now + REPORT_EVERY;
            let doubt = if let Lead::InDoubt(why) = gateway.lead() { Some(why.clone()) } else { None };
            let failure = gateway.journal_failure().map(|cause| format!("the journal cannot be written: {cause}"));
            self.node.report(doubt.is_some(), doubt.or(failure.clone()));
            gateway.engine.set_cluster(self.node.status());
            if failure.is_some() || self.node.is_unreached() {
                self.look_for_successor();
            }
            if gateway.replica().is_some_and(|replica| replica.should_resign(now)) {
                return Some("the leader has had to drop records that etcd did not take".into());
            }
        }
        if now >= self.next_loss_report {
            self.next_loss_report = now + LOSSES_EVERY;
            self.node.report_losses(self.losses.find(now, &gateway.engine).collect());
        }
        self.successor.as_ref().map(|node| format!("the lead is moving to {node}"))
    }

    pub fn look_for_successor(&mut self) {
        if self.successor.is_none() {
            self.successor = self.node.choose_successor(None).ok();
        }
    }
}
