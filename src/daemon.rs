//! Starts a gateway, on its own or as a node of a cluster: as the process's job, or on a thread of another program.

use std::path::{Path, PathBuf};

use anyhow::{anyhow, ensure};
use ordergate_base::thread::JoinOnDrop;
use ordergate_io::block_on;
use ordergate_records::HoldingRow;
use tokio::sync::mpsc;

use crate::cluster::Node;
use crate::config::Config;
use crate::runner::{self, CANCELS_UNCONFIRMED, Control, Ending, Parts, Runner, Source};

/// A gateway on a thread of its own. Dropping it stops it as SIGTERM would.
pub struct Daemon {
    socket: PathBuf,
    control: mpsc::Sender<Control>,
    /// See [`runner::Gateway::left_positions`].
    pub(crate) left_positions: Vec<HoldingRow>,
    _thread: JoinOnDrop,
}

impl Daemon {
    /// Starts a gateway from a config file, and returns once its socket accepts clients. It handles no signals.
    pub fn start(config: impl AsRef<Path>) -> Result<Daemon, Box<dyn std::error::Error + Send + Sync>> {
        Ok(Daemon::spawn(Config::load(config.as_ref(), true)?, Some(config.as_ref().to_owned()))?)
    }

    pub(crate) fn spawn(config: Config, source: Option<PathBuf>) -> anyhow::Result<Daemon> {
        let socket = config.socket.clone();
        let (started, starting) = std::sync::mpsc::channel();
        let thread = JoinOnDrop::spawn("ordergate", move || {
            let served = block_on(serve(config, source, false, |start| drop(started.send(Ok(start)))));
            if let Err(error) = served {
                let _ = started.send(Err(error));
            }
        })?;
        let start = starting.recv().map_err(|_| anyhow!("the gateway's thread ended"))?;
        let (control, left_positions) = start?;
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

/// A `service` owns the process: it takes the signals, and talks to systemd. `started` is called once the socket
/// accepts clients.
async fn serve(
    config: Config,
    source: Option<PathBuf>,
    service: bool,
    started: impl FnOnce((mpsc::Sender<Control>, Vec<HoldingRow>)),
) -> anyhow::Result<()> {
    if service {
        runner::raise_descriptor_limit(&config);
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
