//! The Unix socket's peers: reading their requests, and writing to them without ever waiting.

mod acceptor;
mod allowance;
mod backlog;
mod inbox;
mod lines;
mod listen;
mod peer;

use std::io::Write;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use ordergate_base::time::{Time, ms};
use ordergate_engine::{ClientId, Input};
use ordergate_protocol::{Error, ErrorCode, Reply};
use rustc_hash::FxHashMap;
use tokio::time::Sleep;

pub(crate) use self::acceptor::{Acceptor, Arrival, Remote};
use self::allowance::Cost;
pub(crate) use self::listen::listen;
use self::peer::Peer;
use crate::config::Peers;
use crate::net::ready::{Ready, Token};

/// Room beyond the limit on clients for admins, so that a flood of strategies cannot lock the operator out.
const ADMIN_ROOM: usize = 16;
/// Over this backlog a peer gets no market data; over the hard limit it is disconnected.
const SOFT_LIMIT: usize = 256 << 10;
const HARD_LIMIT: usize = 8 << 20;
/// What is read from one peer in one turn.
const TURN_BYTES: usize = 16 << 10;
/// A connection that is accepted this soon after a stall may have been made during it.
const JUST_AFTER_STALL: Duration = ms(50);
/// After a failure to accept.
const ACCEPT_PAUSE: Duration = ms(250);

pub(crate) struct Server {
    peers: Peers,
    max_clients: usize,
    acceptor: Acceptor,
    listener_waker: Waker,
    /// After a failure to accept, as for want of descriptors.
    pause: Option<Pin<Box<Sleep>>>,
    ready: Ready,
    connected: FxHashMap<ClientId, Peer>,
    /// Peers with something new to write.
    touched: Vec<ClientId>,
    ended: Vec<ClientId>,
    last_id: ClientId,
    /// When the latest stall began and ended.
    stall: (Time, Time),
    /// What everybody's requests are charged at.
    cost: Cost,
    /// No peer's rest ends before this.
    deadline: Time,
    buffer: Box<[u8]>,
}

/// Whether one more client may join those that are connected.
pub(crate) fn check_room(connected: usize, max_clients: usize, admin: bool) -> Result<(), Error> {
    let most = if admin { max_clients + ADMIN_ROOM } else { max_clients };
    if connected < most {
        return Ok(());
    }
    Err(Error::new(ErrorCode::TooManyClients, format!("{connected} clients are connected already")))
}

impl Server {
    pub fn new(acceptor: Acceptor, peers: Peers, max_clients: usize, ready: Ready) -> Server {
        Server {
            peers,
            max_clients,
            acceptor,
            listener_waker: ready.add(Token::Listener),
            pause: None,
            ready,
            connected: FxHashMap::default(),
            touched: Vec::new(),
            ended: Vec::new(),
            last_id: 0,
            stall: (Time(0), Time(0)),
            cost: Cost::Usual,
            deadline: Time::NEVER,
            buffer: vec![0; TURN_BYTES].into(),
        }
    }

    /// Hands on what the token's source means to the engine.
    pub fn poll(&mut self, now: Time, token: Token, mut input: impl FnMut(Input)) {
        let Token::Peer(client) = token else { return self.poll_acceptor(now, input) };
        let Some(peer) = self.connected.get_mut(&client) else { return };
        if peer.blocked {
            self.touched.push(client);
        }
        let request = |parsed, written| match written {
            Some(written) => input(Input::Delayed(client, parsed, written)),
            None => input(Input::Request(client, parsed)),
        };
        if peer.read(now, self.cost, &mut self.buffer, request) {
            self.ended.push(client);
            let is_stranded = peer.remote.as_ref().is_some_and(|remote| remote.is_stranded());
            input(if is_stranded { Input::Stranded(client) } else { Input::Ended(client) });
        }
        self.deadline = self.deadline.min(peer.deadline());
    }

    /// The gateway has not run since then, so the requests that wait may be that old.
    pub fn on_stall(&mut self, since: Time, now: Time) {
        self.stall = (since, now);
        for peer in self.connected.values_mut() {
            peer.backdate(since);
        }
    }

    /// Those who ask the most then slow down, before the journal has to refuse everybody's orders.
    pub fn set_journal_behind(&mut self, behind: bool) {
        self.cost = if behind { Cost::High } else { Cost::Usual };
    }

    pub fn deadline(&self) -> Time {
        self.deadline
    }

    pub fn on_timer(&mut self, now: Time) {
        for peer in self.connected.values_mut() {
            peer.on_timer(now);
        }
        self.deadline = self.connected.values().map(Peer::deadline).min().unwrap_or(Time::NEVER);
    }

    /// Applies new rules of access to those who are connected, too.
    pub fn set_peers(&mut self, peers: Peers) -> Vec<Input> {
        let old = std::mem::replace(&mut self.peers, peers);
        let mut inputs = Vec::new();
        self.connected.retain(|client, Peer { who: (uid, gid), remote, .. }| {
            // Its own node sees to its rights.
            if remote.is_some() {
                return true;
            }
            let stays = self.peers.may_connect(*uid, *gid);
            let admin = self.peers.is_admin(*uid);
            if !stays {
                inputs.push(Input::Disconnected(*client));
            } else if admin != old.is_admin(*uid) {
                inputs.push(Input::Admin(*client, admin));
            }
            stays
        });
        inputs
    }

    fn poll_acceptor(&mut self, now: Time, input: impl FnMut(Input)) {
        let cx = &mut Context::from_waker(&self.listener_waker);
        if self.pause.as_mut().is_some_and(|pause| pause.as_mut().poll(cx).is_pending()) {
            return;
        }
        self.pause = None;
        let Poll::Ready(arrival) = self.acceptor.poll(cx) else { return };
        self.listener_waker.wake_by_ref();
        match arrival {
            Ok(arrival) => self.accept(now, arrival, input),
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                self.pause = Some(Box::pin(tokio::time::sleep(ACCEPT_PAUSE)));
            }
        }
    }

    fn admit(&self, arrival: &Arrival) -> Result<bool, Error> {
        let admin = match &arrival.remote {
            Some(remote) => remote.admin,
            None => self.peers.admit(arrival.who)?,
        };
        check_room(self.connected.len(), self.max_clients, admin).map(|()| admin)
    }

    fn accept(&mut self, now: Time, mut arrival: Arrival, mut input: impl FnMut(Input)) {
        let admin = match self.admit(&arrival) {
            Ok(admin) => admin,
            Err(error) => {
                let _ = arrival.stream.write(&Reply::from(error).to_line(None));
                return;
            }
        };
        self.last_id += 1;
        let client = self.last_id;
        let (stall_began, stall_ended) = self.stall;
        let follows_stall = now < stall_ended + JUST_AFTER_STALL;
        let since = arrival.since.or(follows_stall.then_some(stall_began));
        let Ok(mut peer) = Peer::new(arrival, self.ready.add(Token::Peer(client))) else { return };
        if let Some(since) = since {
            peer.backdate(since);
        }
        input(Input::Connected { client, uid: peer.who.0, admin });
        if let Some(remote) = &peer.remote {
            input(Input::Via(client, remote.node.clone()));
        }
        self.connected.insert(client, peer);
    }

    pub fn queue(&mut self, client: ClientId, line: &[u8]) {
        // One line may be long, so the limit is on what is there before it.
        if let Some(peer) = self.connected.get_mut(&client).filter(|peer| peer.backlog.len() <= HARD_LIMIT) {
            let is_listed = self.touched.last() == Some(&client);
            if peer.backlog.is_empty() || (peer.blocked && !is_listed) {
                self.touched.push(client);
            }
            peer.backlog.push(line);
        }
    }

    /// Writes what the sockets take now. `owed` says whether a peer that has ended still has replies to come.
    pub fn flush(&mut self, inputs: &mut Vec<Input>, owed: impl Fn(ClientId) -> bool) {
        for client in self.touched.drain(..) {
            let Some(peer) = self.connected.get_mut(&client) else { continue };
            let overflowed = peer.backlog.len() > HARD_LIMIT;
            if overflowed {
                tracing::warn!(client, "disconnecting a client that has left 8 MiB unread");
            }
            if overflowed || !peer.write() {
                inputs.extend(self.connected.remove(&client).map(|_| Input::Disconnected(client)));
                continue;
            }
            let congested = if peer.congested { !peer.backlog.is_empty() } else { peer.backlog.len() > SOFT_LIMIT };
            if std::mem::replace(&mut peer.congested, congested) != congested {
                inputs.push(Input::Congested(client, congested));
            }
        }
        for client in std::mem::take(&mut self.ended) {
            match self.connected.get(&client) {
                Some(peer) if owed(client) || !peer.backlog.is_empty() => self.ended.push(client),
                _ => inputs.extend(self.close(client)),
            }
        }
    }

    /// Disconnects the clients of this host.
    pub fn close_local(&mut self) -> Vec<Input> {
        let local = self.connected.extract_if(|_, peer| peer.remote.is_none());
        local.map(|(client, _)| Input::Disconnected(client)).collect()
    }

    pub fn close(&mut self, client: ClientId) -> Option<Input> {
        self.connected.remove(&client).map(|_| Input::Disconnected(client))
    }
}
