//! Where connections come from: the socket itself, or in a cluster the node that holds it.

use std::io;
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Poll, ready};

use ordergate_base::time::Time;
use ordergate_protocol::Name;
use tokio::net::UnixListener;
use tokio::sync::mpsc;

pub(crate) enum Acceptor {
    Listener(UnixListener),
    Queue(mpsc::Receiver<Arrival>),
}

pub(crate) struct Arrival {
    pub stream: UnixStream,
    /// The user and group.
    pub who: (u32, u32),
    /// Set if it has waited for a leader: when it connected.
    pub since: Option<Time>,
    pub remote: Option<Arc<Remote>>,
}

/// A client of another node, which has checked its right to connect.
pub(crate) struct Remote {
    pub node: Name,
    pub admin: bool,
    stranded: AtomicBool,
    /// The stream's first so many bytes may have been written as long ago as this.
    old: Mutex<Option<(u64, Time)>>,
}

impl Arrival {
    pub fn local(stream: tokio::net::UnixStream) -> io::Result<Arrival> {
        let who = stream.peer_cred()?;
        Ok(Arrival { stream: stream.into_std()?, who: (who.uid(), who.gid()), since: None, remote: None })
    }
}

impl Acceptor {
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Arrival>> {
        match self {
            Acceptor::Listener(listener) => listener.poll_accept(cx).map(|accepted| Arrival::local(accepted?.0)),
            Acceptor::Queue(queue) => {
                ready!(queue.poll_recv(cx)).map_or(Poll::Pending, |arrival| Poll::Ready(Ok(arrival)))
            }
        }
    }
}

impl Remote {
    pub fn new(node: Name, admin: bool) -> Remote {
        Remote { node, admin, stranded: AtomicBool::new(false), old: Mutex::new(None) }
    }

    /// The stream is about to end for want of the node, and not because the client has gone.
    pub fn strand(&self) {
        self.stranded.store(true, Ordering::Release);
    }

    pub(super) fn is_stranded(&self) -> bool {
        self.stranded.load(Ordering::Acquire)
    }

    /// Call it before the bytes up to `end` are written to the stream.
    pub fn backdate(&self, end: u64, written: Time) {
        let mut old = self.old.lock().unwrap_or_else(PoisonError::into_inner);
        *old = Some((end, old.map_or(written, |(_, earlier)| earlier.min(written))));
    }

    pub(super) fn take_backdating(&self) -> Option<(u64, Time)> {
        self.old.lock().unwrap_or_else(PoisonError::into_inner).take()
    }
}
