//! A node's Unix socket. Each connection goes to the gateway on this node, or to the leader, or else to the lobby.

use std::cell::Cell;
use std::io::Write;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use ordergate_base::time::{millis, ms};
use ordergate_protocol::{Error, Reply, Status};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::watch;
use tokio::task::spawn_local;
use tokio::time::sleep;

use super::link::{self, Link, Purpose};
use super::node_state::{NodeState, Route};
use super::roster::Leader;
use super::{lobby, passing};
use crate::runner::{ClusterNode, ConnectionLimits, STALL, Source, TICK};
use crate::server::{Arrival, check_room};

pub(super) struct Clients {
    pub node_state: Arc<NodeState>,
    source: Source,
    started: Instant,
    /// Those that no gateway on this node has taken over.
    count: watch::Sender<usize>,
    /// Set at a stop: whether the strategies' orders are to go.
    stopping: watch::Sender<Option<bool>>,
    /// When this thread last ran, and when its latest stall began and ended.
    awake: Cell<Instant>,
    stall: Cell<Option<(Instant, Instant)>>,
}

/// Where a connection is to go.
pub(super) enum Way {
    Local(Arc<super::node_state::GatewayChannels>),
    Remote(Leader, Link),
    None(Error),
}

/// Waits out a takeover, if one may be under way.
pub(super) async fn find_way(node_state: &NodeState, purpose: impl Fn() -> Purpose) -> Way {
    let began = Instant::now();
    loop {
        let leader = match node_state.await_route().await {
            Route::Local(channels) if !channels.socket.is_closed() => return Way::Local(channels),
            Route::Local(_) => None,
            Route::Remote(leader) => Some(leader),
            Route::None(_) => return Way::None(node_state.no_leader(None)),
        };
        let mut why = "the gateway on this node is stopping".to_owned();
        if let Some(leader) = leader {
            let dialled = tokio::select! {
                dialled = link::dial(node_state, &leader.address, purpose()) => dialled,
                () = node_state.until_leader_is_not(&leader) => continue,
            };
            match dialled {
                Ok(link) => return Way::Remote(leader, link),
                Err(failure) => why = failure.why,
            }
        }
        if began.elapsed() > node_state.patience() {
            return Way::None(node_state.no_leader(Some(why)));
        }
        sleep(ms(10)).await;
    }
}

impl Clients {
    pub fn new(node_state: Arc<NodeState>, source: Source) -> Clients {
        let started = Instant::now();
        let count = watch::Sender::new(0);
        let stopping = watch::Sender::new(None);
        Clients { node_state, source, started, count, stopping, awake: Cell::new(started), stall: Cell::new(None) }
    }

    pub async fn serve(self: Rc<Clients>, listener: UnixListener) {
        while self.stopping.borrow().is_none() {
            let accepted = tokio::time::timeout(TICK, listener.accept()).await;
            let connected = self.recent_stall().unwrap_or_else(Instant::now);
            match accepted.map(|accepted| Arrival::local(accepted?.0)) {
                Ok(Ok(arrival)) => self.admit(arrival, connected),
                Ok(Err(error)) => {
                    tracing::warn!("cannot accept a connection: {error}");
                    sleep(TICK).await;
                }
                Err(_) => {}
            }
        }
    }

    fn admit(self: &Rc<Clients>, mut arrival: Arrival, connected: Instant) {
        let admitted = self.node_state.config().peers.admit(arrival.who);
        let most = ConnectionLimits::of(&self.node_state.config()).clients;
        let admin = match admitted.and_then(|admin| check_room(*self.count.borrow(), most, admin).map(|()| admin)) {
            Ok(admin) => admin,
            Err(error) => {
                let _ = arrival.stream.write(&Reply::from(error).to_line(None));
                return;
            }
        };
        self.count.send_modify(|count| *count += 1);
        let clients = self.clone();
        spawn_local(async move {
            let _ = clients.attend(arrival, admin, connected).await;
            clients.count.send_modify(|count| *count -= 1);
        });
    }

    async fn attend(&self, arrival: Arrival, admin: bool, connected: Instant) -> std::io::Result<()> {
        let (uid, gid) = arrival.who;
        match find_way(&self.node_state, || Purpose::Client { uid, gid, admin }).await {
            Way::Local(channels) => {
                let since = Some(self.node_state.clock.now() - connected.elapsed());
                drop(channels.socket.send(Arrival { since, ..arrival }).await);
            }
            Way::Remote(leader, link) => {
                let client = passing::Client {
                    stream: UnixStream::from_std(arrival.stream)?,
                    who: (uid, gid),
                    admin,
                    connected,
                };
                passing::pass(self, client, &leader, link).await;
            }
            Way::None(error) => lobby::serve(self, UnixStream::from_std(arrival.stream)?, (uid, gid), error).await?,
        }
        Ok(())
    }

    /// When a stall of this thread began, if one has only just ended.
    pub fn recent_stall(&self) -> Option<Instant> {
        let now = Instant::now();
        let awake = self.awake.replace(now);
        if now > awake + STALL && self.stopping.borrow().is_none() {
            self.stall.set(Some((awake, now)));
        }
        self.stall.get().filter(|(_, ended)| now < *ended + TICK).map(|(began, _)| began)
    }

    /// With `cancel`, the leader hears that this node's strategies have gone. Otherwise they get their time to return.
    pub fn stop(&self, cancel: bool) {
        self.stopping.send_modify(|stopping| *stopping = stopping.or(Some(cancel)));
    }

    pub async fn until_strategies_must_go(&self) {
        let _ = self.stopping.subscribe().wait_for(|stopping| *stopping == Some(true)).await;
    }

    pub async fn until_released(&self) {
        if *self.stopping.borrow() == Some(true) {
            let _ = self.count.subscribe().wait_for(|count| *count == 0).await;
        }
    }

    /// For a node on which no gateway runs.
    pub fn reload(&self) -> Result<(), String> {
        let result = self.source.reload(&self.node_state.config()).map(|config| self.node_state.set_config(config));
        Source::log_reload(&result);
        result
    }

    /// A `reload` is for the node whose socket it came by.
    pub fn answer_reload(&self, uid: u32) -> Reply {
        if !self.node_state.config().peers.is_admin(uid) {
            return Error::not_admin().into();
        }
        self.reload().map_or_else(|why| Error::reload_failed(&why).into(), |()| Reply::ok())
    }

    /// Of a node on which no gateway runs.
    pub fn status(&self) -> Status {
        Status {
            version: env!("CARGO_PKG_VERSION").into(),
            uptime_ms: millis(self.started.elapsed()),
            journal_error: None,
            journal_doubt: None,
            accounts: Default::default(),
            strategies: Default::default(),
            halts: Vec::new(),
            positions: Vec::new(),
            cluster: Some(self.node_state.status()),
        }
    }
}
