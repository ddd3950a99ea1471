//! The run loop: takes a batch of inputs, steps the gateway, and carries out what it says.

use std::any::Any;
use std::path::PathBuf;
use std::task::Poll;

use anyhow::{Context, anyhow};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tokio::task::spawn_local;
use tokio::time::Instant;

use super::systemd::Systemd;
use super::{Clock, Control, Gateway, metrics};
use crate::config::Config;
use crate::engine::Input;
use crate::net::Net;
use crate::server::{self, PeerEvent, Server};
use crate::store::{OpenError, StateDir, Store};
use crate::time::{Time, secs};
use crate::wire::NetEvent;

/// Inputs of one kind that share one commit.
const BATCH: usize = 256;

pub(super) struct Runner {
    config: Config,
    source: Option<PathBuf>,
    clock: Clock,
    gateway: Gateway,
    net: Net,
    server: Server,
    systemd: Systemd,
    from_net: mpsc::Receiver<(usize, NetEvent)>,
    from_peers: mpsc::Receiver<PeerEvent>,
    control: mpsc::Receiver<Control>,
    /// When a stop gives up waiting for its cancels.
    stop_at: Time,
    /// The socket file and the state folder's lock.
    _held: Box<dyn Any>,
}

impl Runner {
    /// A `service` owns the process: it takes the signals, and talks to systemd.
    pub fn new(
        mut config: Config,
        source: Option<PathBuf>,
        service: bool,
    ) -> anyhow::Result<(Runner, mpsc::Sender<Control>)> {
        let (to_control, control) = mpsc::channel(16);
        if service {
            forward(SignalKind::terminate(), &to_control, || Control::Stop)?;
            forward(SignalKind::interrupt(), &to_control, || Control::Stop)?;
            forward(SignalKind::hangup(), &to_control, || Control::Reload)?;
        }
        let dir = StateDir::lock(&config.state_dir)?;
        let ((tag, first_use), clock) = (dir.tag(), Clock::resume(&dir));
        config.set_tag(tag);
        let store = match Store::open(&dir.path) {
            Err(error @ OpenError::Newer { .. }) => return Err(error.into()),
            store => store.map_err(|error| error.to_string()),
        };
        let gateway =
            Gateway::new(config.engine.clone(), store, !first_use, config.retention, clock.now(), fastrand::u64(..))
                .map_err(|error| anyhow!(error))?;
        let ((to_engine, from_net), (to_server, from_peers)) = (mpsc::channel(BATCH * 2), mpsc::channel(BATCH));
        let net = Net::new(&config.roots, to_engine)?;
        if let Some(address) = config.metrics {
            metrics::serve(address, to_control.clone())
                .with_context(|| format!("cannot serve metrics on {address}"))?;
        }
        let (listener, socket_file) = server::listen(&config.socket, service)?;
        let server = Server::new(tokio::net::UnixListener::from_std(listener)?, config.peers.clone(), to_server);
        tracing::info!("listening on {}", config.socket.display());
        let (systemd, _held) = (Systemd::new(service), Box::new((socket_file, dir)));
        Ok((
            Runner {
                config,
                source,
                clock,
                gateway,
                net,
                server,
                systemd,
                from_net,
                from_peers,
                control,
                stop_at: Time::NEVER,
                _held,
            },
            to_control,
        ))
    }

    /// As a task among the sockets' tasks: waking the runtime's main future instead costs a system call each time.
    pub async fn serve(self) -> anyhow::Result<()> {
        Ok(spawn_local(self.run()).await?)
    }

    async fn run(mut self) {
        self.systemd.ready();
        let mut timer = Box::pin(tokio::time::sleep(secs(0)));
        let mut armed = Time(0);
        loop {
            // Asking the kernel again and again spares the next input the time that waking a core takes.
            let spin_until =
                (!self.config.busy_poll.is_zero()).then(|| armed.min(self.clock.now() + self.config.busy_poll));
            while spin_until.is_some_and(|until| self.clock.now() < until)
                && self.from_net.is_empty()
                && self.from_peers.is_empty()
                && self.control.is_empty()
            {
                tokio::task::yield_now().await;
            }
            tokio::select! {
                biased;
                Some(control) = self.control.recv() => self.obey(control),
                Some((account, event)) = self.from_net.recv() => self.gateway.handle(self.clock.now(), Input::Net(account, event)),
                Some(event) = self.from_peers.recv() => self.take(event),
                () = &mut timer => armed = Time::NEVER,
            }
            for _ in 0..BATCH {
                let Ok((account, event)) = self.from_net.try_recv() else { break };
                self.gateway.handle(self.clock.now(), Input::Net(account, event));
            }
            for _ in 0..BATCH {
                let Ok(event) = self.from_peers.try_recv() else { break };
                self.take(event);
            }
            let now = self.step().await;
            if self.gateway.engine.is_stopped() || now >= self.stop_at {
                break;
            }
            let deadline = self.gateway.deadline().min(self.stop_at).min(self.systemd.tend(now, &self.gateway.engine));
            // Moving the timer costs more than an early wake does.
            if deadline < armed {
                armed = deadline;
                timer.as_mut().reset(Instant::now() + deadline.since(now).min(secs(3600)));
            }
        }
        if !self.gateway.engine.is_stopped() {
            tracing::error!("stopping with cancels unconfirmed: orders may still rest at the venue");
        }
        self.gateway.close(self.clock.now());
        tracing::info!("stopped");
    }

    fn take(&mut self, event: PeerEvent) {
        if let Some(input) = self.server.handle(event) {
            self.gateway.handle(self.clock.now(), input);
        }
    }

    async fn step(&mut self) -> Time {
        loop {
            let now = self.clock.now();
            if self.gateway.engine.wants_reload() {
                self.reload();
            }
            self.gateway.step(now);
            let out = self.gateway.engine.output();
            if !out.net.is_empty() {
                out.net.drain(..).for_each(|(account, action)| self.net.act(account, action));
                // The orders leave before their strategies are told.
                after_ready_tasks().await;
            }
            out.lines.drain(..).for_each(|(client, line)| self.server.queue(client, &line));
            let (close, mut inputs) = (std::mem::take(&mut out.close), Vec::new());
            self.server.flush(&mut inputs, |client| self.gateway.engine.owes_replies(client));
            inputs.extend(close.into_iter().filter_map(|client| self.server.close(client)));
            if inputs.is_empty() {
                return now;
            }
            inputs.into_iter().for_each(|input| self.gateway.handle(now, input));
        }
    }

    fn reload(&mut self) {
        let result = self
            .source
            .as_ref()
            .ok_or("this gateway has no config file".to_owned())
            .and_then(|path| Config::load(path, true))
            .and_then(|new| {
                self.config
                    .fixed_difference(&new)
                    .map_or(Ok(()), |key| Err(format!("{key}: changing it needs a restart")))?;
                self.gateway.engine.reload(new.engine.clone())?;
                (self.gateway.retention, self.server.peers, self.config) = (new.retention, new.peers.clone(), new);
                Ok(())
            });
        match &result {
            Ok(()) => tracing::info!("the config is reloaded"),
            Err(why) => tracing::error!("the reload changed nothing: {why}"),
        }
        self.gateway.engine.answer_reloads(&result);
    }

    fn obey(&mut self, control: Control) {
        let now = self.clock.now();
        match control {
            Control::Stop if self.stop_at == Time::NEVER => {
                tracing::info!("stopping");
                self.systemd.stopping();
                self.stop_at = now + self.config.shutdown_timeout;
                self.gateway.handle(now, Input::Stop);
            }
            Control::Stop => {}
            Control::Reload => self.reload(),
            Control::Status(reply) => drop(reply.send(self.gateway.engine.status())),
        }
    }
}

fn forward(kind: SignalKind, to: &mpsc::Sender<Control>, control: fn() -> Control) -> anyhow::Result<()> {
    let (mut signals, to) = (signal(kind)?, to.clone());
    spawn_local(async move { while signals.recv().await.is_some() && to.send(control()).await.is_ok() {} });
    Ok(())
}

/// Lets the tasks that are ready run. Unlike `yield_now`, it does not ask the kernel for more.
async fn after_ready_tasks() {
    let mut waited = false;
    std::future::poll_fn(|cx| {
        if std::mem::replace(&mut waited, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
