//! Gathers what the run loop works with: for a gateway on its own, or for one term of a cluster's leader.

use std::any::Any;
use std::sync::Arc;

use anyhow::{Context, anyhow};
use ordergate_journal::{OpenError, Origin, StateDir, Store};
use ordergate_native::{self as native, Bridge, Doors, Outcomes};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tokio::task::spawn_local;

use super::{
    CONTROL_QUEUE, Clock, ClusterNode, ConnectionLimits, Control, Gateway, Inherited, Source, Systemd, Takeover,
    metrics,
};
use crate::config::Config;
use crate::server::{self, Acceptor};

pub(crate) struct Parts {
    pub config: Config,
    pub source: Source,
    pub clock: Clock,
    pub gateway: Gateway,
    pub acceptor: Acceptor,
    pub native: Option<(Bridge, native::Thread)>,
    pub control: mpsc::Receiver<Control>,
    pub systemd: Systemd,
    pub node: Option<Arc<dyn ClusterNode>>,
    /// The socket file and the state folder's lock, unless a node holds them.
    pub held: Box<dyn Any>,
}

/// What a node that has been elected brings. It keeps the sockets, and passes their connections in.
pub(crate) struct TermParts {
    pub config: Config,
    pub source: Source,
    pub origin: Origin,
    pub clock: Clock,
    pub takeover: Takeover,
    pub node: Arc<dyn ClusterNode>,
    pub control: mpsc::Receiver<Control>,
    pub clients: mpsc::Receiver<server::Arrival>,
    pub bots: Vec<mpsc::Receiver<native::Arrival>>,
    pub outcomes: Outcomes,
}

/// A `service` gets the process's signals through it.
pub(crate) fn control_channel(service: bool) -> anyhow::Result<(mpsc::Sender<Control>, mpsc::Receiver<Control>)> {
    let (to_control, control) = mpsc::channel(CONTROL_QUEUE);
    if service {
        forward(SignalKind::terminate(), &to_control, || Control::Stop)?;
        forward(SignalKind::interrupt(), &to_control, || Control::Stop)?;
        forward(SignalKind::user_defined2(), &to_control, || Control::StopForRestart)?;
        forward(SignalKind::hangup(), &to_control, || Control::Reload)?;
    }
    Ok((to_control, control))
}

fn forward(kind: SignalKind, to: &mpsc::Sender<Control>, control: fn() -> Control) -> anyhow::Result<()> {
    let mut signals = signal(kind)?;
    let to = to.clone();
    spawn_local(async move { while signals.recv().await.is_some() && to.send(control()).await.is_ok() {} });
    Ok(())
}

pub(crate) fn serve_metrics(
    config: &Config,
    control: &mpsc::Sender<Control>,
    outcomes: &Outcomes,
) -> anyhow::Result<()> {
    let Some(address) = config.metrics else { return Ok(()) };
    metrics::serve(address, control.clone(), outcomes.clone())
        .with_context(|| format!("cannot serve metrics on {address}"))
}

impl Parts {
    /// A `service` owns the process: it takes the signals, and talks to systemd.
    pub fn alone(mut config: Config, source: Source, service: bool) -> anyhow::Result<(Parts, mpsc::Sender<Control>)> {
        let (to_control, control) = control_channel(service)?;
        let dir = StateDir::lock(&config.state_dir)?;
        let (tag, origin) = dir.identify()?;
        let clock = Clock::resume(&dir);
        config.set_tag(tag);
        let store = match Store::open_or_read(&dir.path) {
            Err(error @ OpenError::Newer { .. }) => return Err(error.into()),
            store => store.map_err(|error| error.to_string()),
        };
        let gateway =
            Gateway::new(config.engine.clone(), store, origin, config.retention, clock.now(), fastrand::u64(..))
                .map_err(|error| anyhow!(error))?;
        let outcomes = Outcomes::default();
        let systemd = Systemd::new(service);
        let mut inherited = Inherited::take(service)?;
        let ports = Doors::Listeners(inherited.native_ports(&config.native, &systemd)?);
        let native = native::start(&config.native, ConnectionLimits::of(&config).bots, ports, outcomes.clone())?;
        serve_metrics(&config, &to_control, &outcomes)?;
        let (listener, socket_file) = server::listen(&config.socket, inherited.socket)?;
        let acceptor = Acceptor::Listener(tokio::net::UnixListener::from_std(listener)?);
        tracing::info!("listening on {}", config.socket.display());
        let held = Box::new((socket_file, dir));
        Ok((Parts { config, source, clock, gateway, acceptor, native, control, systemd, node: None, held }, to_control))
    }

    pub fn for_term(term: TermParts) -> anyhow::Result<Parts> {
        let TermParts { config, source, origin, clock, takeover, node, control, clients, bots, outcomes } = term;
        let journal = (Store::open(&config.state_dir)?, origin);
        let settings = config.engine.clone();
        let gateway = Gateway::take_over(settings, journal, takeover, config.retention, clock.now(), fastrand::u64(..))
            .map_err(|error| anyhow!(error))?;
        let acceptor = Acceptor::Queue(clients);
        let native = native::start(&config.native, ConnectionLimits::of(&config).bots, Doors::Queues(bots), outcomes)?;
        let systemd = Systemd::new(false);
        let node = Some(node);
        let held = Box::new(());
        Ok(Parts { config, source, clock, gateway, acceptor, native, control, systemd, node, held })
    }
}
