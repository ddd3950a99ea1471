//! A node's port of the native API. A standby takes off the TLS, and passes the rest to the leader unread: a bot is
//! known by its key.

use std::io;
use std::rc::Rc;
use std::sync::Arc;

use tokio::io::copy_bidirectional;
use tokio::net::{TcpListener, TcpStream, UnixStream};
use tokio::sync::mpsc;
use tokio::task::spawn_local;
use tokio::time::{sleep, timeout};

use super::board::Board;
use super::clients::{Way, find_way};
use super::link::{Link, Purpose};
use super::passing::LAST_WORDS;
use crate::base::time::ms;
use crate::daemon::Room;
use crate::native::{Arrival, FIRST_REQUEST_WAIT, refuse_all, secure};

/// `index` counts the accounts that have a port.
pub(super) async fn serve(board: Arc<Board>, index: usize, listener: TcpListener) {
    let (open, most) = (Rc::new(()), Room::of(&board.config()).bots);
    loop {
        match listener.accept().await {
            Ok(_) if Rc::strong_count(&open) > 2 * most => {}
            Ok((stream, _)) => {
                let (board, open) = (board.clone(), open.clone());
                spawn_local(async move { drop((attend(&board, index, stream).await, open)) });
            }
            Err(error) => {
                tracing::warn!("the native API cannot accept a connection: {error}");
                sleep(ms(250)).await;
            }
        }
    }
}

async fn attend(board: &Board, index: usize, stream: TcpStream) -> io::Result<()> {
    let served = board.config().native.accounts[index].clone();
    let tls = served.port.certificate.map(|certificate| certificate.0.into());
    let (account, has_tls) = (served.name, tls.is_some());
    match find_way(board, || Purpose::Native { account: account.clone(), has_tls }).await {
        Way::Local(doors) => drop(doors.native[index].send(Arrival::Local(stream.into_std()?)).await),
        Way::Remote(leader, mut link) => {
            let mut stream = timeout(FIRST_REQUEST_WAIT, secure(stream, tls)).await??;
            let moved = async {
                board.until_leader_is_not(&leader).await;
                sleep(LAST_WORDS).await;
            };
            tokio::select! { _ = copy_bidirectional(&mut stream, &mut link) => {}, () = moved => {} }
        }
        Way::None(error) => {
            let stream = timeout(FIRST_REQUEST_WAIT, secure(stream, tls)).await??;
            timeout(FIRST_REQUEST_WAIT, refuse_all(stream, error)).await?;
        }
    }
    Ok(())
}

/// The leader's half.
pub(super) async fn receive(door: &mpsc::Sender<Arrival>, mut link: Link, has_tls: bool) -> io::Result<()> {
    let (mut near, far) = UnixStream::pair()?;
    door.send(Arrival::Remote { stream: far.into_std()?, has_tls }).await.map_err(|_| io::ErrorKind::NotConnected)?;
    copy_bidirectional(&mut near, &mut link).await.map(drop)
}
