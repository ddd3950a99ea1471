//! The Unix socket's peers: reading their requests, and writing to them without ever waiting.

mod lines;
mod listen;

use std::io::ErrorKind;
use std::rc::Rc;

use bytes::{Buf, BytesMut};
use rustc_hash::FxHashMap;
use tokio::io::AsyncReadExt;
use tokio::net::unix::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::mpsc;
use tokio::task::{AbortHandle, spawn_local};

use self::lines::Lines;
pub(crate) use self::listen::listen;
use crate::config::Peers;
use crate::engine::{ClientId, Input};
use crate::protocol::parse::Parsed;
use crate::protocol::{Error, ErrorCode, Reply};
use crate::time::ms;

const MAX_CLIENTS: usize = 256;
/// Room beyond that for admins, so that a flood of strategies cannot lock the operator out.
const ADMIN_ROOM: usize = 16;
/// Over this backlog a peer gets no market data; over the hard limit it is disconnected.
const SOFT_LIMIT: usize = 256 << 10;
const HARD_LIMIT: usize = 8 << 20;

pub(crate) enum PeerEvent {
    Accepted(UnixStream),
    Request(ClientId, Parsed),
    /// It will send nothing more, but may still read.
    Ended(ClientId),
    Writable(ClientId),
}

pub(crate) struct Server {
    pub peers: Peers,
    connected: FxHashMap<ClientId, Peer>,
    /// Peers with something new to write.
    touched: Vec<ClientId>,
    ended: Vec<ClientId>,
    last_id: ClientId,
    events: mpsc::Sender<PeerEvent>,
}

struct Peer {
    stream: Rc<OwnedWriteHalf>,
    backlog: BytesMut,
    congested: bool,
    reader: AbortHandle,
    /// Waits for the socket to take more.
    waiter: Option<AbortHandle>,
}

impl Drop for Peer {
    fn drop(&mut self) {
        self.reader.abort();
        self.waiter.iter().for_each(AbortHandle::abort);
    }
}

impl Server {
    pub fn new(listener: UnixListener, peers: Peers, events: mpsc::Sender<PeerEvent>) -> Server {
        let accepted = events.clone();
        spawn_local(async move {
            loop {
                match listener.accept().await {
                    Ok((stream, _)) => drop(accepted.send(PeerEvent::Accepted(stream)).await),
                    Err(error) => {
                        tracing::warn!("cannot accept a connection: {error}");
                        tokio::time::sleep(ms(250)).await;
                    }
                }
            }
        });
        Server { peers, connected: FxHashMap::default(), touched: Vec::new(), ended: Vec::new(), last_id: 0, events }
    }

    /// What the event means to the engine.
    pub fn handle(&mut self, event: PeerEvent) -> Option<Input> {
        match event {
            PeerEvent::Accepted(stream) => self.accept(stream),
            PeerEvent::Request(client, parsed) => Some(Input::Request(client, parsed)),
            PeerEvent::Ended(client) => {
                self.ended.push(client);
                Some(Input::Ended(client))
            }
            PeerEvent::Writable(client) => {
                self.connected.get_mut(&client)?.waiter = None;
                self.touched.push(client);
                None
            }
        }
    }

    fn accept(&mut self, stream: UnixStream) -> Option<Input> {
        let who = stream.peer_cred().ok()?;
        let (uid, admin) = (who.uid(), self.peers.is_admin(who.uid()));
        let refusal = if !self.peers.may_connect(uid, who.gid()) {
            Some(Error::new(ErrorCode::Forbidden, format!("the config's `access` does not let user {uid} connect")))
        } else {
            let full = self.connected.len() >= MAX_CLIENTS + if admin { ADMIN_ROOM } else { 0 };
            full.then(|| {
                Error::new(ErrorCode::TooManyClients, format!("{} clients are connected already", self.connected.len()))
            })
        };
        if let Some(error) = refusal {
            let _ = stream
                .into_std()
                .and_then(|mut stream| std::io::Write::write(&mut stream, &Reply::from(error).to_line(None)));
            return None;
        }
        self.last_id += 1;
        let (incoming, stream) = stream.into_split();
        let stream = Rc::new(stream);
        let reader = spawn_local(read(incoming, self.last_id, self.events.clone())).abort_handle();
        self.connected
            .insert(self.last_id, Peer { stream, backlog: BytesMut::new(), congested: false, reader, waiter: None });
        Some(Input::Connected { client: self.last_id, uid, admin })
    }

    pub fn queue(&mut self, client: ClientId, line: &[u8]) {
        // One line may be long, so the limit is on what is there before it.
        if let Some(peer) = self.connected.get_mut(&client).filter(|peer| peer.backlog.len() <= HARD_LIMIT) {
            if peer.backlog.is_empty() || self.touched.last() != Some(&client) && peer.waiter.is_some() {
                self.touched.push(client);
            }
            peer.backlog.extend_from_slice(line);
        }
    }

    /// Writes what the sockets take now. `owed` says whether a peer that has ended still has replies to come.
    pub fn flush(&mut self, inputs: &mut Vec<Input>, owed: impl Fn(ClientId) -> bool) {
        for client in std::mem::take(&mut self.touched) {
            let Some(peer) = self.connected.get_mut(&client) else { continue };
            let overflowed = peer.backlog.len() > HARD_LIMIT;
            if overflowed {
                tracing::warn!(client, "disconnecting a client that has left 8 MiB unread");
            }
            if overflowed || !peer.write() {
                inputs.extend(self.close(client));
                continue;
            }
            if !peer.backlog.is_empty() && peer.waiter.is_none() {
                let (stream, events) = (peer.stream.clone(), self.events.clone());
                let waiter = spawn_local(async move {
                    let _ = stream.writable().await;
                    events.send(PeerEvent::Writable(client)).await.ok()
                });
                peer.waiter = Some(waiter.abort_handle());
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

    pub fn close(&mut self, client: ClientId) -> Option<Input> {
        self.connected.remove(&client).map(|_| Input::Disconnected(client))
    }
}

impl Peer {
    /// Whether the peer is still there.
    fn write(&mut self) -> bool {
        while !self.backlog.is_empty() && self.waiter.is_none() {
            match self.stream.try_write(&self.backlog) {
                Ok(count) => self.backlog.advance(count),
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                // What it sent before it went is still to be read, and may be a cancel. The reader reports the end.
                Err(_) if !self.reader.is_finished() => self.backlog.clear(),
                Err(_) => return false,
            }
        }
        if self.backlog.is_empty() && self.congested {
            self.backlog = BytesMut::new();
        }
        true
    }
}

async fn read(mut stream: OwnedReadHalf, client: ClientId, events: mpsc::Sender<PeerEvent>) {
    let (mut lines, mut requests, mut buffer) = (Lines::default(), Vec::new(), vec![0; 8192]);
    let mut open = true;
    while open {
        match stream.read(&mut buffer).await {
            Ok(count @ 1..) => lines.feed(&buffer[..count], &mut requests),
            _ => {
                requests.extend(lines.finish());
                open = false;
            }
        }
        for parsed in requests.drain(..) {
            let _ = events.send(PeerEvent::Request(client, parsed)).await;
        }
    }
    let _ = events.send(PeerEvent::Ended(client)).await;
}
