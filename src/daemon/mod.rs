//! The wiring: the run loop, signals, systemd and metrics.

mod clock;
mod gateway;
mod metrics;
mod run;
mod systemd;

use std::path::{Path, PathBuf};
use std::thread::JoinHandle;

use anyhow::{Context, anyhow};
use tokio::sync::{mpsc, oneshot};

pub(crate) use self::clock::Clock;
pub(crate) use self::gateway::Gateway;
use self::run::Runner;
use crate::config::Config;
use crate::protocol::Status;

/// What the loop can be asked, other than by the socket.
enum Control {
    Stop,
    /// Stop, and leave the orders resting.
    StopForRestart,
    Reload,
    Status(oneshot::Sender<Status>),
}

/// A gateway on a thread of its own. Dropping it stops it as SIGTERM would.
pub struct Daemon {
    socket: PathBuf,
    control: mpsc::Sender<Control>,
    thread: Option<JoinHandle<()>>,
}

impl Daemon {
    /// Starts a gateway from a config file, and returns once its socket accepts clients. It handles no signals.
    pub fn start(config: impl AsRef<Path>) -> Result<Daemon, Box<dyn std::error::Error + Send + Sync>> {
        Ok(Daemon::spawn(Config::load(config.as_ref(), true)?, Some(config.as_ref().to_owned()))?)
    }

    pub(crate) fn spawn(config: Config, source: Option<PathBuf>) -> anyhow::Result<Daemon> {
        let (socket, (started, starting)) = (config.socket.clone(), std::sync::mpsc::channel());
        let thread = std::thread::Builder::new().name("ordergate".into()).spawn(move || {
            let served = block_on(async {
                let (runner, control) = Runner::new(config, source, false)?;
                let _ = started.send(Ok(control));
                runner.serve().await
            });
            served.unwrap_or_else(|error| drop(started.send(Err(error))));
        })?;
        let control = starting.recv().map_err(|_| anyhow!("the gateway's thread ended"))??;
        Ok(Daemon { socket, control, thread: Some(thread) })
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
        self.thread.take().map(JoinHandle::join);
    }
}

/// Runs the gateway as this process's job, until a signal stops it.
pub(crate) fn run(config: Config, source: PathBuf) -> anyhow::Result<()> {
    block_on(async { Runner::new(config, Some(source), true)?.0.serve().await })
}

/// Everything runs on one thread, so that an order passes no lock and wakes no other core.
pub(crate) fn block_on<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().build().context("cannot start the runtime")?;
    let result = tokio::task::LocalSet::new().block_on(&runtime, work);
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    result
}
