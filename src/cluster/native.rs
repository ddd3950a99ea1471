//! A node's ports of the native API. A standby takes off the TLS, and passes the rest to the leader unread: a bot is
//! known by its key.

use std::cell::Cell;
use std::io;
use std::rc::Rc;
use std::sync::Arc;

use ordergate_base::time::ms;
use ordergate_native::{Arrival, FIRST_REQUEST_WAIT, Listener, refuse_all, secure};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, split};
use tokio::net::{TcpListener, TcpStream, UnixStream};
use tokio::sync::mpsc::error::SendError;
use tokio::sync::{mpsc, watch};
use tokio::task::spawn_local;
use tokio::time::{sleep, timeout};

use super::clients::{Way, find_way};
use super::link::{Link, Purpose};
use super::node_state::NodeState;
use super::passing::LAST_WORDS;
use crate::runner::ConnectionLimits;

pub(super) struct Ports {
    node_state: Arc<NodeState>,
    /// For each port, the connections that no gateway on this node has taken over.
    open: watch::Sender<Vec<usize>>,
    is_stopping: watch::Sender<bool>,
}

impl Ports {
    /// There is a listener for each account that has a port.
    pub fn serve(node_state: &Arc<NodeState>, listeners: Vec<Listener>) -> io::Result<Rc<Ports>> {
        let open = watch::Sender::new(vec![0; listeners.len()]);
        let is_stopping = watch::Sender::new(false);
        let ports = Rc::new(Ports { node_state: node_state.clone(), open, is_stopping });
        for (index, Listener { socket, outlives_us }) in listeners.into_iter().enumerate() {
            let ports = ports.clone();
            let socket = TcpListener::from_std(socket)?;
            spawn_local(async move {
                // Those who wait at a port that outlives us are better served by the next process.
                tokio::select! { biased; () = ports.until_stopping(), if outlives_us => {}, () = ports.accept(index, socket) => {} }
            });
        }
        Ok(ports)
    }

    pub fn begin_to_stop(&self) {
        self.is_stopping.send_replace(true);
    }

    /// Waits for the answers that are still to come.
    pub async fn close(&self) {
        self.begin_to_stop();
        let _ = self.open.subscribe().wait_for(|open| open.iter().all(|count| *count == 0)).await;
    }

    async fn until_stopping(&self) {
        let _ = self.is_stopping.subscribe().wait_for(|is_stopping| *is_stopping).await;
    }

    /// It holds more than the leader does, which therefore decides who gives way.
    async fn accept(self: &Rc<Ports>, index: usize, listener: TcpListener) {
        let most = 2 * ConnectionLimits::of(&self.node_state.config()).bots;
        loop {
            let _ = self.open.subscribe().wait_for(|open| open[index] < most).await;
            match listener.accept().await {
                Ok((stream, _)) => {
                    let ports = self.clone();
                    ports.open.send_modify(|open| open[index] += 1);
                    spawn_local(async move {
                        let _ = ports.attend(index, stream).await;
                        ports.open.send_modify(|open| open[index] -= 1);
                    });
                }
                Err(error) => {
                    tracing::warn!("the native API cannot accept a connection: {error}");
                    sleep(ms(250)).await;
                }
            }
        }
    }

    async fn attend(&self, index: usize, mut stream: TcpStream) -> io::Result<()> {
        let served = self.node_state.config().native.accounts[index].clone();
        let tls = served.port.certificate.map(|certificate| certificate.0.into());
        let account = served.name;
        let has_tls = tls.is_some();
        loop {
            match find_way(&self.node_state, || Purpose::Native { account: account.clone(), has_tls }).await {
                Way::Local(doors) => {
                    let sent = doors.native[index].send(Arrival::Local(stream.into_std()?)).await;
                    // The term has just ended.
                    let Err(SendError(Arrival::Local(back))) = sent else { return Ok(()) };
                    stream = TcpStream::from_std(back)?;
                    sleep(ms(10)).await;
                }
                Way::Remote(leader, link) => {
                    let stream = timeout(FIRST_REQUEST_WAIT, secure(stream, tls)).await??;
                    let is_owed = Cell::new(true);
                    let moved = async {
                        self.node_state.until_leader_is_not(&leader).await;
                        sleep(LAST_WORDS).await;
                    };
                    let answered = async {
                        self.until_stopping().await;
                        loop {
                            // An answer may come in several pieces.
                            let was_owed = is_owed.get();
                            sleep(ms(20)).await;
                            if !was_owed && !is_owed.get() {
                                break;
                            }
                        }
                    };
                    tokio::select! { _ = carry(stream, link, &is_owed) => {}, () = moved => {}, () = answered => {} }
                    return Ok(());
                }
                Way::None(error) => {
                    let stream = timeout(FIRST_REQUEST_WAIT, secure(stream, tls)).await??;
                    return Ok(timeout(FIRST_REQUEST_WAIT, refuse_all(stream, served.port.dialect, error)).await?);
                }
            }
        }
    }
}

/// The leader's half.
pub(super) async fn receive(door: &mpsc::Sender<Arrival>, link: Link, has_tls: bool) -> io::Result<()> {
    let (near, far) = UnixStream::pair()?;
    door.send(Arrival::Remote { stream: far.into_std()?, has_tls }).await.map_err(|_| io::ErrorKind::NotConnected)?;
    carry(link, near, &Cell::default()).await
}

/// Ends when the gateway has closed, since a bot that keeps a connection in a pool may not notice that for hours.
/// `is_owed` says whether the bot has spoken last.
async fn carry(
    bot: impl AsyncRead + AsyncWrite,
    gateway: impl AsyncRead + AsyncWrite,
    is_owed: &Cell<bool>,
) -> io::Result<()> {
    let (from_bot, to_bot) = split(bot);
    let (from_gateway, to_gateway) = split(gateway);
    let asking = async {
        // What the gateway has said is still passed on if it no longer listens.
        let _ = pour(from_bot, to_gateway, || is_owed.set(true)).await;
        std::future::pending().await
    };
    tokio::select! { () = asking => Ok(()), ended = pour(from_gateway, to_bot, || is_owed.set(false)) => ended }
}

async fn pour(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    on_passed: impl Fn(),
) -> io::Result<()> {
    let mut buffer = vec![0; 8 << 10];
    while let Ok(length @ 1..) = from.read(&mut buffer).await {
        to.write_all(&buffer[..length]).await?;
        to.flush().await?;
        on_passed();
    }
    to.shutdown().await
}
