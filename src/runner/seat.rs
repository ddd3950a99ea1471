//! The run loop's place in a cluster: what it tells its node, and when it should give the lead away.

use std::sync::Arc;
use std::time::Duration;

use ordergate_base::time::{Time, ms};
use ordergate_engine::Lead;
use ordergate_protocol::Name;

use super::Gateway;
use super::losses::Losses;
use crate::cluster::Board;

const REPORT_EVERY: Duration = ms(50);
const LOSSES_EVERY: Duration = ms(200);

pub(super) struct Seat {
    pub board: Arc<Board>,
    /// The node that the lead is going to.
    pub successor: Option<Name>,
    pub losses: Losses,
    due: Time,
    losses_due: Time,
}

impl Seat {
    pub fn new(board: Arc<Board>) -> Seat {
        Seat { board, successor: None, losses: Losses::default(), due: Time(0), losses_due: Time(0) }
    }

    /// Returns why the gateway should step down, if it should.
    pub fn tend(&mut self, now: Time, gateway: &mut Gateway) -> Option<String> {
        for request in gateway.engine.take_handover_requests() {
            let chosen = self.successor.clone().map_or_else(|| self.board.choose_successor(request.to.as_ref()), Ok);
            self.successor = chosen.clone().ok();
            gateway.engine.answer_handover(request, chosen);
        }
        if now >= self.due {
            self.due = now + REPORT_EVERY;
            let doubt = if let Lead::InDoubt(why) = gateway.lead() { Some(why.clone()) } else { None };
            let failure = gateway.journal_failure().map(|cause| format!("the journal cannot be written: {cause}"));
            self.board.report(doubt.is_some(), doubt.or(failure.clone()));
            gateway.engine.set_cluster(self.board.status());
            if failure.is_some() || self.board.is_unreached() {
                self.look_for_successor();
            }
            if gateway.replica().is_some_and(|replica| replica.should_resign(now)) {
                return Some("the leader has had to drop records that etcd did not take".into());
            }
        }
        if now >= self.losses_due {
            self.losses_due = now + LOSSES_EVERY;
            self.board.report_losses(self.losses.find(now, &gateway.engine).collect());
        }
        self.successor.as_ref().map(|node| format!("the lead is moving to {node}"))
    }

    pub fn look_for_successor(&mut self) {
        self.successor = self.successor.take().or_else(|| self.board.choose_successor(None).ok());
    }
}
