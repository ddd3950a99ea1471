//! The port for the other nodes.

use std::cell::Cell;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use ordergate_base::time::{ms, secs};
use ordergate_protocol::Name;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Mutex, Semaphore};
use tokio::task::spawn_local;
use tokio::time::sleep;

use super::link::{self, Greeting, Link, Purpose};
use super::node_state::{NodeState, Route};
use super::roster::SILENCE;
use super::{copy, gossip, native, passing, trial};
use crate::runner::ConnectionLimits;
use crate::server::Remote;

struct Port {
    node_state: Arc<NodeState>,
    /// For connections that have yet to show whose they are.
    strangers: Semaphore,
    copy_turn: Arc<Mutex<()>>,
    /// When a refusal was last logged.
    logged: Cell<Option<Instant>>,
}

pub(super) async fn serve(node_state: Arc<NodeState>, listener: TcpListener) {
    let port = Rc::new(Port {
        strangers: Semaphore::new(ConnectionLimits::of(&node_state.config()).strangers),
        node_state,
        copy_turn: Arc::default(),
        logged: Cell::new(None),
    });
    loop {
        match listener.accept().await {
            Ok((stream, _)) => {
                spawn_local(port.clone().attend(stream));
            }
            Err(error) => {
                tracing::warn!("cannot accept a connection of another node: {error}");
                sleep(ms(250)).await;
            }
        }
    }
}

/// Counted in ticks, so that a stall of this node's is no silence of the other's.
pub(super) async fn until_silent(node_state: &NodeState, node: &Name) {
    let mut misses = 0;
    while misses < 2 {
        sleep(SILENCE / 10).await;
        misses = if node_state.read(|roster, now| roster.is_heard(now, node)) { 0 } else { misses + 1 };
    }
}

impl Port {
    async fn attend(self: Rc<Port>, stream: TcpStream) -> io::Result<()> {
        let from = stream.peer_addr()?;
        let Ok(stranger) = self.strangers.try_acquire() else { return Ok(()) };
        let greeted = link::accept(&self.node_state, stream).await;
        drop(stranger);
        match greeted {
            Ok((link, greeting)) => self.converse(link, greeting).await,
            // It has given up, as when the lead has moved meanwhile.
            Err(error) if matches!(error.kind(), io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset) => {
                Ok(())
            }
            Err(error) => {
                if self.logged.get().is_none_or(|at| at.elapsed() > secs(10)) {
                    tracing::warn!("a connection from {} to the cluster's port is refused: {error}", from.ip());
                    self.logged.set(Some(Instant::now()));
                }
                Ok(())
            }
        }
    }

    async fn converse(&self, mut link: Link, Greeting { node, purpose, .. }: Greeting) -> io::Result<()> {
        let node_state = &*self.node_state;
        let accepted = &Ok::<(), &str>(());
        match (purpose, node_state.route()) {
            (Purpose::Gossip, _) => {
                link::send(&mut link, accepted).await?;
                gossip::answer(node_state, &node, link).await
            }
            (Purpose::Copy, Route::Local(_)) => {
                link::send(&mut link, accepted).await?;
                let dir = node_state.config().state_dir.clone();
                let give = copy::give(link, &dir, self.copy_turn.clone());
                tokio::select! { result = give => result, () = until_silent(node_state, &node) => Ok(()) }
            }
            (Purpose::Client { uid, gid, admin }, Route::Local(channels)) if !channels.socket.is_closed() => {
                link::send(&mut link, accepted).await?;
                passing::receive(node_state, &channels, link, (uid, gid), Remote::new(node, admin)).await
            }
            (Purpose::Native { account, has_tls }, Route::Local(channels)) if !channels.socket.is_closed() => {
                let index = node_state.config().native.accounts.iter().position(|served| served.name == account);
                let Some(channel) = index.and_then(|index| channels.native.get(index)) else {
                    let why = format!("its config has no `native_api` for the account {account}");
                    return link::send(&mut link, &Err::<(), _>(why)).await;
                };
                link::send(&mut link, accepted).await?;
                tokio::select! {
                    result = native::receive(channel, link, has_tls) => result,
                    () = until_silent(node_state, &node) => Ok(()),
                }
            }
            (Purpose::Trial { account }, _) => {
                link::send(&mut link, accepted).await?;
                trial::undergo(node_state, &account, link).await
            }
            _ => link::send(&mut link, &Err::<(), _>("it does not lead")).await,
        }
    }
}
