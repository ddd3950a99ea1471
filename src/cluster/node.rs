//! A node as a process: its state folder, sockets and signals, and the thread that talks to etcd.

use std::any::Any;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use futures::future::join;
use ordergate_base::time::{ms, secs};
use ordergate_io::block_on;
use ordergate_journal::StateDir;
use ordergate_native::Outcomes;
use ordergate_protocol::Status;
use tokio::net::{TcpListener, UnixListener};
use tokio::sync::{mpsc, oneshot};
use tokio::task::spawn_local;
use tokio::time::{interval, timeout};

use super::clients::Clients;
use super::follower::Follower;
use super::leader::NodeContext;
use super::native::Ports;
use super::node_state::NodeState;
use super::roster::Stop;
use super::{gossip, member, peers};
use crate::config::Config;
use crate::runner::{self, Clock, Control, Inherited, Source, Systemd};
use crate::server;

/// How long a stop waits for the leader to hear that this node's strategies have gone, and for bots' answers.
const FAREWELL: Duration = secs(2);

pub(crate) struct Node {
    node_state: Arc<NodeState>,
    clients: Rc<Clients>,
    ports: Rc<Ports>,
    control: mpsc::Receiver<Control>,
    systemd: Systemd,
    /// The thread that talks to etcd ends with this.
    ended: oneshot::Receiver<anyhow::Result<()>>,
    _socket_file: Box<dyn Any>,
}

impl Node {
    /// A `service` owns the process: it takes the signals, and talks to systemd.
    pub fn new(config: Config, source: Source, service: bool) -> anyhow::Result<(Node, mpsc::Sender<Control>)> {
        let (to_control, control) = runner::control_channel(service)?;
        let dir = StateDir::lock(&config.state_dir)?;
        let identity = dir.identify()?;
        let follower = Follower::open(&dir.path)?;
        let node_state = NodeState::new(config, Clock::resume(&dir));
        let outcomes = Outcomes::default();
        let config = node_state.config();
        let settings = node_state.settings();
        let address = settings.listen;
        let peers =
            crate::net::listen(address).with_context(|| format!("cluster.listen: cannot listen on {address}"))?;
        let systemd = Systemd::new(service);
        let mut inherited = Inherited::take(service)?;
        let ports = Ports::serve(&node_state, inherited.native_ports(&config.native, &systemd)?)?;
        runner::serve_metrics(&config, &to_control, &outcomes)?;
        let (listener, socket_file) = server::listen(&config.socket, inherited.socket)?;
        tracing::info!("node {} of the cluster {}, on {address}", settings.node, settings.name);
        tracing::info!("listening on {}", config.socket.display());
        let clients = Rc::new(Clients::new(node_state.clone(), source.clone()));
        spawn_local(clients.clone().serve(UnixListener::from_std(listener)?));
        spawn_local(peers::serve(node_state.clone(), TcpListener::from_std(peers)?));
        spawn_local(gossip::run(node_state.clone()));
        let context = NodeContext { node_state: node_state.clone(), dir, source, outcomes };
        let (to_ended, ended) = oneshot::channel();
        std::thread::Builder::new().name("cluster".into()).spawn(move || {
            let result = block_on(member::run(&context, identity, follower));
            drop(context);
            let _ = to_ended.send(result);
        })?;
        let _socket_file = Box::new(socket_file);
        Ok((Node { node_state, clients, ports, control, systemd, ended, _socket_file }, to_control))
    }

    pub async fn serve(mut self) -> anyhow::Result<()> {
        let mut tick = interval(ms(250));
        let started = Instant::now();
        let result = loop {
            tokio::select! {
                Some(control) = self.control.recv() => self.obey(control),
                _ = tick.tick() => self.tend_systemd(started).await,
                result = &mut self.ended => break result.map_err(|_| anyhow!("the cluster's thread ended"))?,
            }
        };
        let _ = timeout(FAREWELL, join(self.clients.until_released(), self.ports.close())).await;
        result
    }

    fn obey(&mut self, control: Control) {
        if matches!(control, Control::Stop | Control::StopForRestart) {
            self.systemd.stopping();
            let cancels = matches!(control, Control::Stop) && self.node_state.config().engine.cancel_on_shutdown;
            let stop = if cancels { Stop::Cancelling } else { Stop::LeavingOrders };
            self.node_state.update_own(|own| own.stop = own.stop.or(Some(stop)));
            self.clients.stop(cancels);
            self.ports.begin_to_stop();
        }
        let unheard = match self.node_state.channels() {
            Some(channels) => match channels.control.try_send(control) {
                Err(mpsc::error::TrySendError::Closed(control)) => control,
                _ => return,
            },
            None => control,
        };
        match unheard {
            Control::Reload => {
                // It logs its own result.
                let _ = self.clients.reload();
            }
            Control::Status(reply) => {
                let _ = reply.send(self.clients.status());
            }
            Control::Stop | Control::StopForRestart | Control::Deposed(_) => {}
            Control::HandOver { .. } | Control::Lend(..) => {}
        }
    }

    /// While this node leads, the watchdog is fed only if the order thread answers.
    async fn tend_systemd(&mut self, started: Instant) {
        // The node's own clock can be set, so this one counts from the start.
        let now = ordergate_base::time::Time(0) + started.elapsed();
        if !self.systemd.is_due(now) {
            return;
        }
        let (ask, answer) = oneshot::channel();
        self.obey(Control::Status(ask));
        if let Ok(Ok(status)) = timeout(ms(200), answer).await {
            self.systemd.tell(now, &summary(&status));
        }
    }
}

fn summary(status: &Status) -> String {
    let own = status.cluster.iter().filter_map(|cluster| Some((&cluster.node, cluster.nodes.get(&cluster.node)?)));
    let role = own.map(|(node, own)| format!("{node} is {}", own.role.word()));
    let accounts = status.accounts.iter().map(|(name, account)| format!("{name} {}", account.state.word()));
    role.chain(accounts).collect::<Vec<_>>().join(", ")
}
