//! Runs one gateway: the engine with its journal, the loop around them, and the signals, systemd and metrics.

mod clock;
mod descriptors;
mod gateway;
mod leadership;
mod listeners;
mod losses;
mod metrics;
mod metrics_port;
mod replica;
mod run;
mod source;
mod start;
mod systemd;

use ordergate_engine::{Asks, TrialBudget};
use ordergate_io::block_on;
use ordergate_protocol::{Name, Status};
use tokio::sync::oneshot;

pub(crate) use self::clock::Clock;
pub(crate) use self::descriptors::{ConnectionLimits, raise_descriptor_limit};
pub(crate) use self::gateway::{Gateway, Takeover};
pub(crate) use self::leadership::ClusterNode;
pub(crate) use self::listeners::Inherited;
pub(crate) use self::losses::Loss;
#[cfg(test)]
pub(crate) use self::losses::Losses;
pub(crate) use self::replica::{Outbox, decode_records, replica};
pub(crate) use self::run::{Runner, STALL, TICK};
pub(crate) use self::source::Source;
pub(crate) use self::start::{Parts, TermParts, control_channel, serve_metrics};
pub(crate) use self::systemd::Systemd;

/// How many of [`Control`] may wait for the loop.
pub(crate) const CONTROL_QUEUE: usize = 16;

/// What the loop can be asked, other than by the socket.
pub(crate) enum Control {
    Stop,
    /// Stop, and leave the orders resting.
    StopForRestart,
    /// Another node of the cluster leads, or may. The text says why.
    Deposed(String),
    /// This standby can use an account that the leader cannot.
    HandOver {
        to: Name,
        why: String,
    },
    /// A standby's trial asks to spend of the gateway's budgets. The reply says whether it may.
    Lend(TrialBudget, oneshot::Sender<bool>),
    Reload,
    Status(oneshot::Sender<Status>),
}

/// How the loop has ended.
#[derive(PartialEq)]
pub(crate) enum Ending {
    /// The orders are left to the next leader.
    SteppedDown {
        successor: Option<Name>,
    },
    Stopped,
    StoppedWithCancelsOut,
}

pub(crate) const CANCELS_UNCONFIRMED: &str = "stopped with cancels unconfirmed: orders may still rest at the venue";

pub(crate) struct TermEnd {
    pub ending: Ending,
    /// Set if etcd may lack the term's last records.
    pub unrecorded: Option<Asks>,
}

/// Runs a leader's gateway on this thread. `ended` is told once the sockets are closed.
pub(crate) fn run_term(parts: TermParts, ended: oneshot::Sender<Result<TermEnd, String>>) {
    match block_on(async { Runner::new(Parts::for_term(parts)?)?.serve_term().await }) {
        // The gateway is dropped after the news has gone, since its journal may take a while to close.
        Ok((end, _gateway)) => {
            let _ = ended.send(Ok(end));
        }
        Err(error) => {
            let _ = ended.send(Err(format!("{error:#}")));
        }
    }
}
