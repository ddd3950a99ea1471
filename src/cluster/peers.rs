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

use super::board::{Board, Route};
use super::link::{self, Greeting, Link, Purpose};
use super::roster::SILENCE;
use super::{copy, gossip, native, passing, trial};
use crate::runner::Room;
use crate::server::Remote;

struct Port {
    board: Arc<Board>,
    /// For connections that have yet to show whose they are.
    strangers: Semaphore,
    copy_turn: Arc<Mutex<()>>,
    /// When a refusal was last logged.
    logged: Cell<Option<Instant>>,
}

pub(super) async fn serve(board: Arc<Board>, listener: TcpListener) {
    let port = Rc::new(Port {
        strangers: Semaphore::new(Room::of(&board.config()).strangers),
        board,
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
pub(super) async fn until_silent(board: &Board, node: &Name) {
    let mut misses = 0;
    while misses < 2 {
        sleep(SILENCE / 10).await;
        misses = if board.read(|roster, now| roster.is_heard(now, node)) { 0 } else { misses + 1 };
    }
}

impl Port {
    async fn attend(self: Rc<Port>, stream: TcpStream) -> io::Result<()> {
        let from = stream.peer_addr()?;
        let Ok(stranger) = self.strangers.try_acquire() else { return Ok(()) };
        let greeted = link::accept(&self.board, stream).await;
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
        let board = &*self.board;
        let accepted = &Ok::<(), &str>(());
        match (purpose, board.route()) {
            (Purpose::Gossip, _) => {
                link::send(&mut link, accepted).await?;
                gossip::answer(board, &node, link).await
            }
            (Purpose::Copy, Route::Local(_)) => {
                link::send(&mut link, accepted).await?;
                let dir = board.config().state_dir.clone();
                let give = copy::give(link, &dir, self.copy_turn.clone());
                tokio::select! { result = give => result, () = until_silent(board, &node) => Ok(()) }
            }
            (Purpose::Client { uid, gid, admin }, Route::Local(channels)) if !channels.socket.is_closed() => {
                link::send(&mut link, accepted).await?;
                passing::receive(board, &channels, link, (uid, gid), Remote::new(node, admin)).await
            }
            (Purpose::Native { account, has_tls }, Route::Local(channels)) if !channels.socket.is_closed() => {
                let index = board.config().native.accounts.iter().position(|served| served.name == account);
                let Some(channel) = index.and_then(|index| channels.native.get(index)) else {
                    let why = format!("its config has no `native_api` for the account {account}");
                    return link::send(&mut link, &Err::<(), _>(why)).await;
                };
                link::send(&mut link, accepted).await?;
                tokio::select! {
                    result = native::receive(channel, link, has_tls) => result,
                    () = until_silent(board, &node) => Ok(()),
                }
            }
            (Purpose::Trial { account }, _) => {
                link::send(&mut link, accepted).await?;
                trial::undergo(board, &account, link).await
            }
            _ => link::send(&mut link, &Err::<(), _>("it does not lead")).await,
        }
    }
}
