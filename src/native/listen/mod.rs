//! An account's port: connections, TLS, and the limits on both.

mod http;
mod websocket;

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_rustls::TlsAcceptor;

use super::layer::{Account, Layer};
use crate::base::time::{ms, secs};

const MAX_CONNECTIONS: usize = 512;
/// So many more are told why they are not served. Further ones are just closed.
const MAX_TURNED_AWAY: usize = 64;
/// For a new connection's first request, and then for each next one, the writing of the last response included.
const FIRST_REQUEST_WAIT: Duration = secs(10);
const NEXT_REQUEST_WAIT: Duration = secs(120);

/// One connection. It counts against the port's limit until the last part that serves it has ended.
struct Connection {
    layer: Rc<Layer>,
    account: Rc<Account>,
    has_tls: bool,
    is_turned_away: bool,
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

pub(super) async fn serve(layer: Rc<Layer>, account: Rc<Account>, listener: TcpListener) {
    let open = Rc::new(Cell::new(0));
    loop {
        let stream = match listener.accept().await {
            Ok((stream, _)) if open.get() < MAX_CONNECTIONS + MAX_TURNED_AWAY => stream,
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
            has_tls: tls.is_some(),
            is_turned_away: open.get() > MAX_CONNECTIONS,
            closes_at: Cell::new(Instant::now() + FIRST_REQUEST_WAIT),
            open: open.clone(),
        });
        spawn_local(async move {
            tokio::select! { () = converse(&connection, stream, tls) => {}, () = connection.until_idle() => {} }
        });
    }
}

async fn converse(connection: &Rc<Connection>, stream: TcpStream, tls: Option<TlsAcceptor>) {
    let _ = stream.set_nodelay(true);
    match tls {
        None => http::serve(connection, stream).await,
        Some(tls) => {
            if let Ok(stream) = tls.accept(stream).await {
                http::serve(connection, stream).await;
            }
        }
    }
}
