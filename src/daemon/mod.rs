//! The wiring: the run loop, signals, systemd and metrics.

mod clock;
mod descriptors;
mod gateway;
mod listeners;
mod losses;
mod metrics;
mod metrics_port;
mod replica;
mod run;
mod seat;
mod source;
mod start;
mod systemd;

use std::path::{Path, PathBuf};

use anyhow::{anyhow, ensure};
use ordergate_io::block_on;
use tokio::sync::{mpsc, oneshot};

pub(crate) use self::clock::Clock;
pub(crate) use self::descriptors::Room;
pub(crate) use self::gateway::{Gateway, Takeover};
pub(crate) use self::listeners::Inherited;
pub(crate) use self::losses::Loss;
#[cfg(test)]
pub(crate) use self::losses::Losses;
pub(crate) use self::replica::{Outbox, decode_records, replica};
use self::run::Runner;
pub(crate) use self::run::{STALL, TICK};
pub(crate) use self::source::Source;
use self::start::Parts;
pub(crate) use self::start::{TermParts, control_channel, serve_metrics};
pub(crate) use self::systemd::Systemd;
use ordergate_base::thread::JoinOnDrop;
use ordergate_engine::{Asks, Loan};
use ordergate_protocol::{Name, Status};
use ordergate_records::HoldingRow;

use crate::cluster::Node;
use crate::config::Config;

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
    /// The reply says whether it is granted.
    Lend(Loan, oneshot::Sender<bool>),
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

/// A gateway on a thread of its own. Dropping it stops it as SIGTERM would.
pub struct Daemon {
    socket: PathBuf,
    control: mpsc::Sender<Control>,
    /// See [`Gateway::left_positions`].
    pub(crate) left_positions: Vec<HoldingRow>,
    _thread: JoinOnDrop,
}

impl Daemon {
    /// Starts a gateway from a config file, and returns once its socket accepts clients. It handles no signals.
    pub fn start(config: impl AsRef<Path>) -> Result<Daemon, Box<dyn std::error::Error + Send + Sync>> {
        Ok(Daemon::spawn(Config::load(config.as_ref(), true)?, Some(config.as_ref().to_owned()))?)
    }

    pub(crate) fn spawn(config: Config, source: Option<PathBuf>) -> anyhow::Result<Daemon> {
        let (socket, (started, starting)) = (config.socket.clone(), std::sync::mpsc::channel());
        let thread = JoinOnDrop::spawn("ordergate", move || {
            let served = block_on(serve(config, source, false, |start| drop(started.send(Ok(start)))));
            served.unwrap_or_else(|error| drop(started.send(Err(error))));
        })?;
        let (control, left_positions) = starting.recv().map_err(|_| anyhow!("the gateway's thread ended"))??;
        Ok(Daemon { socket, control, left_positions, _thread: thread })
    }

    /// The path that strategies connect to.
    pub fn socket(&self) -> &Path {
        &self.socket
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        while matches!(self.control.try_send(Control::Stop), Err(mpsc::error::TrySendError::Full(_))) {
            std::thread::yield_now();
        }
    }
}

/// Runs the gateway as this process's job, until a signal stops it.
pub(crate) fn run(config: Config, source: PathBuf) -> anyhow::Result<()> {
    block_on(serve(config, Some(source), true, drop))
}

/// `started` is called once the socket accepts clients.
async fn serve(
    config: Config,
    source: Option<PathBuf>,
    service: bool,
    started: impl FnOnce((mpsc::Sender<Control>, Vec<HoldingRow>)),
) -> anyhow::Result<()> {
    if service {
        descriptors::raise_limit(&config);
    }
    if config.cluster.is_some() {
        let (node, control) = Node::new(config, Source::new(source), service)?;
        started((control, Vec::new()));
        node.serve().await?;
    } else {
        let (mut parts, control) = Parts::alone(config, Source::new(source), service)?;
        let left_positions = std::mem::take(&mut parts.gateway.left_positions);
        let runner = Runner::new(parts)?;
        started((control, left_positions));
        ensure!(runner.serve().await?.ending() != Ending::StoppedWithCancelsOut, CANCELS_UNCONFIRMED);
    }
    tracing::info!("stopped");
    Ok(())
}

/// Runs a leader's gateway on this thread. `ended` is told once the sockets are closed.
pub(crate) fn run_term(parts: TermParts, ended: oneshot::Sender<Result<TermEnd, String>>) {
    match block_on(async { Runner::new(Parts::for_term(parts)?)?.serve_term().await }) {
        Ok((end, _gateway)) => drop(ended.send(Ok(end))),
        Err(error) => drop(ended.send(Err(format!("{error:#}")))),
    }
}
