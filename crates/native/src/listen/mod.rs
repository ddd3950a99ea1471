//! An account's port: connections, TLS, and how both end when the gateway stops.

mod http;
mod purpose;
mod room;
mod websocket;

use std::cell::Cell;
use std::io;
use std::rc::Rc;
use std::sync::Weak;
use std::time::Duration;

use futures::FutureExt;
use ordergate_base::time::{ms, secs};
use ordergate_io::Transport;
use tokio::net::{TcpListener, TcpStream, UnixStream};
use tokio::sync::{mpsc, watch};
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_rustls::TlsAcceptor;

pub use self::http::refuse_all;
pub use self::purpose::Purpose;
use self::room::{GRACE, Place, Room};
use crate::account::Account;
use crate::layer::Layer;

/// For a new connection's first request, and then for each next one, the writing of the last response included.
pub const FIRST_REQUEST_WAIT: Duration = secs(10);
const NEXT_REQUEST_WAIT: Duration = secs(120);

/// Where connections come from: the port itself, or in a cluster the node that holds it.
pub enum Door {
    Listener {
        socket: TcpListener,
        /// systemd keeps it open for the next process.
        outlives_us: bool,
    },
    Queue(mpsc::Receiver<Arrival>),
}

pub enum Arrival {
    Local(std::net::TcpStream),
    /// From another node, which has taken off the TLS.
    Remote {
        stream: std::os::unix::net::UnixStream,
        has_tls: bool,
    },
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Stage {
    Serving,
    /// Each connection is closed once it has had its answer.
    Stopping,
    /// The engine has gone, and the sockets are closed too.
    Ended,
}

impl Door {
    async fn next(&mut self) -> io::Result<Arrival> {
        match self {
            Door::Listener { socket, .. } => Ok(Arrival::Local(socket.accept().await?.0.into_std()?)),
            Door::Queue(queue) => match queue.recv().await {
                Some(arrival) => Ok(arrival),
                None => std::future::pending().await,
            },
        }
    }
}

pub(super) struct Port {
    layer: Rc<Layer>,
    account: Rc<Account>,
    room: Room,
    stage: watch::Receiver<Stage>,
    /// Each connection holds it for as long as it speaks HTTP, which is how the run loop knows to wait at a stop.
    talking: Weak<()>,
}

/// One connection. It keeps its place until the last part that serves it has ended.
struct Connection {
    port: Rc<Port>,
    place: Rc<Place>,
    has_tls: bool,
    opened: Instant,
    last_request: Cell<Option<Instant>>,
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.port.room.leave(&self.place);
    }
}

impl Connection {
    async fn until_idle(&self) {
        let closes_at =
            || self.last_request.get().map_or(self.opened + FIRST_REQUEST_WAIT, |at| at + NEXT_REQUEST_WAIT);
        while Instant::now() < closes_at() {
            sleep_until(closes_at()).await;
        }
    }

    /// Ends at a stop, once a request that was on its way has had time to be read.
    async fn until_dismissed(&self) {
        self.port.until(Stage::Stopping).await;
        sleep(ms(1)).await;
        if self.last_request.get().is_none() {
            sleep_until(self.opened + GRACE).await;
        }
    }
}

impl Port {
    pub fn new(
        layer: &Rc<Layer>,
        account: &Rc<Account>,
        max_connections: usize,
        stage: watch::Receiver<Stage>,
        talking: Weak<()>,
    ) -> Rc<Port> {
        Rc::new(Port {
            layer: layer.clone(),
            account: account.clone(),
            room: Room::new(max_connections),
            stage,
            talking,
        })
    }

    async fn until(&self, stage: Stage) {
        let _ = self.stage.clone().wait_for(|reached| *reached >= stage).await;
    }

    fn is_stopping(&self) -> bool {
        *self.stage.borrow() >= Stage::Stopping
    }

    /// Ends after a stop, once every connection has.
    pub async fn serve(self: Rc<Port>, mut door: Door) {
        // Those who wait at a port that outlives us are better served by the next process.
        let outlives_us = matches!(door, Door::Listener { outlives_us: true, .. });
        loop {
            let arrival = tokio::select! {
                biased;
                () = self.until(if outlives_us { Stage::Stopping } else { Stage::Ended }) => break,
                arrival = door.next() => arrival,
            };
            match arrival {
                Ok(arrival) => self.admit(arrival).await,
                Err(error) => {
                    tracing::warn!(account = %self.account.name, "the native API cannot accept a connection: {error}");
                    sleep(ms(250)).await;
                }
            }
        }
        if let Door::Queue(queue) = &mut door {
            queue.close();
        }
        while !outlives_us && let Some(Ok(arrival)) = door.next().now_or_never() {
            self.admit(arrival).await;
        }
        drop(door);
        self.room.until_empty().await;
    }

    async fn admit(self: &Rc<Port>, arrival: Arrival) {
        let talking = self.talking.upgrade();
        let place = self.room.enter().await;
        let tls = self.account.config.borrow().port.certificate.as_ref().map(|config| config.0.clone().into());
        let has_tls = match arrival {
            Arrival::Local(_) => tls.is_some(),
            Arrival::Remote { has_tls, .. } => has_tls,
        };
        let connection = Rc::new(Connection {
            port: self.clone(),
            place,
            has_tls,
            opened: Instant::now(),
            last_request: Cell::new(None),
        });
        spawn_local(async move {
            tokio::select! {
                biased;
                () = connection.place.until_taken_back() => {}
                _ = serve_connection(&connection, arrival, tls) => {}
                () = connection.until_idle() => {}
            }
            drop(talking);
        });
    }
}

async fn serve_connection(connection: &Rc<Connection>, arrival: Arrival, tls: Option<TlsAcceptor>) -> io::Result<()> {
    let stream = match arrival {
        Arrival::Local(stream) => secure(TcpStream::from_std(stream)?, tls).await?,
        Arrival::Remote { stream, .. } => Box::new(UnixStream::from_std(stream)?),
    };
    http::serve(connection, stream).await;
    Ok(())
}

/// A bot's connection, after its TLS handshake if the port has one.
pub async fn secure(stream: TcpStream, tls: Option<TlsAcceptor>) -> io::Result<Box<dyn Transport>> {
    stream.set_nodelay(true)?;
    Ok(match tls {
        None => Box::new(stream),
        Some(tls) => Box::new(tls.accept(stream).await?),
    })
}
