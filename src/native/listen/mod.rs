//! An account's port: connections, TLS, and the limits on both.

mod http;
mod websocket;

use std::cell::Cell;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream, UnixStream};
use tokio::sync::mpsc;
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_rustls::TlsAcceptor;

pub(crate) use self::http::refuse_all;
use super::layer::{Account, Layer};
use crate::base::time::{ms, secs};
use crate::net::Transport;

/// For a new connection's first request, and then for each next one, the writing of the last response included.
pub(crate) const FIRST_REQUEST_WAIT: Duration = secs(10);
const NEXT_REQUEST_WAIT: Duration = secs(120);

/// Where connections come from: the port itself, or in a cluster the node that holds it.
pub(crate) enum Door {
    Listener(TcpListener),
    Queue(mpsc::Receiver<Arrival>),
}

pub(crate) enum Arrival {
    Local(std::net::TcpStream),
    /// From another node, which has taken off the TLS.
    Remote {
        stream: std::os::unix::net::UnixStream,
        has_tls: bool,
    },
}

impl Door {
    async fn next(&mut self) -> io::Result<Arrival> {
        match self {
            Door::Listener(listener) => Ok(Arrival::Local(listener.accept().await?.0.into_std()?)),
            Door::Queue(queue) => match queue.recv().await {
                Some(arrival) => Ok(arrival),
                None => std::future::pending().await,
            },
        }
    }
}

/// One connection. It counts against the port's limit until the last part that serves it has ended.
struct Connection {
    layer: Rc<Layer>,
    account: Rc<Account>,
    has_tls: bool,
    /// The port's limit, if this one is beyond it.
    beyond: Option<usize>,
    closes_at: Cell<Instant>,
    open: Rc<Cell<usize>>,
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.open.update(|count| count - 1);
    }
}

impl Connection {
    fn on_request(&self) {
        self.closes_at.set(Instant::now() + NEXT_REQUEST_WAIT);
    }

    async fn until_idle(&self) {
        while Instant::now() < self.closes_at.get() {
            sleep_until(self.closes_at.get()).await;
        }
    }
}

/// Beyond `most` connections, an eighth as many are told why they are not served. Further ones are just closed.
pub(super) async fn serve(layer: Rc<Layer>, account: Rc<Account>, mut door: Door, most: usize) {
    let open = Rc::new(Cell::new(0));
    loop {
        let arrival = match door.next().await {
            Ok(arrival) if open.get() < most + most / 8 => arrival,
            Ok(_) => continue,
            Err(error) => {
                tracing::warn!(account = %account.name, "the native API cannot accept a connection: {error}");
                sleep(ms(250)).await;
                continue;
            }
        };
        let tls = account.config.borrow().port.certificate.as_ref().map(|config| TlsAcceptor::from(config.0.clone()));
        open.update(|count| count + 1);
        let connection = Rc::new(Connection {
            layer: layer.clone(),
            account: account.clone(),
            has_tls: if let Arrival::Remote { has_tls, .. } = arrival { has_tls } else { tls.is_some() },
            beyond: (open.get() > most).then_some(most),
            closes_at: Cell::new(Instant::now() + FIRST_REQUEST_WAIT),
            open: open.clone(),
        });
        spawn_local(async move {
            tokio::select! { _ = converse(&connection, arrival, tls) => {}, () = connection.until_idle() => {} }
        });
    }
}

async fn converse(connection: &Rc<Connection>, arrival: Arrival, tls: Option<TlsAcceptor>) -> io::Result<()> {
    let stream = match arrival {
        Arrival::Local(stream) => secure(TcpStream::from_std(stream)?, tls).await?,
        Arrival::Remote { stream, .. } => Box::new(UnixStream::from_std(stream)?),
    };
    http::serve(connection, stream).await;
    Ok(())
}

/// A bot's connection, after its TLS handshake if the port has one.
pub(crate) async fn secure(stream: TcpStream, tls: Option<TlsAcceptor>) -> io::Result<Box<dyn Transport>> {
    stream.set_nodelay(true)?;
    Ok(match tls {
        None => Box::new(stream),
        Some(tls) => Box::new(tls.accept(stream).await?),
    })
}
