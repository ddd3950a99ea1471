//! Puts a simulated venue on a port: HTTP and WebSocket, plain or over TLS.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, anyhow};
use axum::body::Body;
use axum::extract::ws::{CloseFrame, Message, WebSocket};
use axum::extract::{FromRequestParts, State, WebSocketUpgrade};
use axum::serve::ListenerExt;
use futures::{SinkExt, StreamExt};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use serde_json::json;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;

use super::exchange::{Conn, Exchange, Push, Request, Response};
use super::switches::{self, Switches};
use super::{Model, Options};

const MAX_FRAME: usize = 256_000;
const SEND_QUEUE: usize = 100_000;

struct Venue {
    exchange: Box<dyn Exchange>,
    switches: Switches,
    conns: HashMap<Conn, mpsc::Sender<Push>>,
    last_conn: Conn,
    now: u64,
}

#[derive(Clone)]
struct Shared(Arc<Mutex<Venue>>);

fn unix_millis() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64
}

impl Shared {
    /// Works on the venue, then hands out its frames.
    fn with<T>(&self, work: impl FnOnce(&mut Venue, u64) -> T) -> T {
        let venue = &mut *self.0.lock().unwrap_or_else(PoisonError::into_inner);
        venue.now = venue.now.max(unix_millis());
        let result = work(venue, venue.now);
        for (conn, push) in venue.exchange.backend().out.drain(..) {
            if venue.conns.get(&conn).is_some_and(|queue| queue.try_send(push).is_err()) {
                venue.conns.remove(&conn);
            }
        }
        result
    }
}

pub struct Running {
    pub address: SocketAddr,
    shared: Shared,
    stop: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Running {
    pub fn start(model: &'static Model, options: &Options) -> anyhow::Result<Running> {
        let exchange = model.exchange(options, unix_millis()).map_err(|error| anyhow!(error))?;
        let switches = Switches::new(model, options.models);
        let venue = Venue { exchange, switches, conns: HashMap::new(), last_conn: 0, now: 0 };
        let shared = Shared(Arc::new(Mutex::new(venue)));
        let tls = acceptor(options)?;
        let listener = std::net::TcpListener::bind(options.listen)
            .with_context(|| format!("cannot listen on {}", options.listen))?;
        listener.set_nonblocking(true)?;
        let address = listener.local_addr()?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let listener = {
            let _inside = runtime.enter();
            TcpListener::from_std(listener)?
        };
        let (stop, stopped) = oneshot::channel();
        let served = serve(listener, tls, shared.clone());
        let thread = std::thread::Builder::new().name("simulator".into()).spawn(move || {
            runtime.spawn(served);
            let _ = runtime.block_on(stopped);
        })?;
        Ok(Running { address, shared, stop: Some((stop, thread)) })
    }

    pub fn with<T>(&self, work: impl FnOnce(&mut dyn Exchange, u64) -> T) -> T {
        self.shared.with(|venue, now| work(&mut *venue.exchange, now))
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.stop.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

fn acceptor(options: &Options) -> anyhow::Result<Option<TlsAcceptor>> {
    let (Some(cert), Some(key)) = (&options.tls_cert, &options.tls_key) else { return Ok(None) };
    let chain = CertificateDer::pem_file_iter(cert).and_then(Iterator::collect).context("cannot read --tls-cert")?;
    let key = PrivateKeyDer::from_pem_file(key).context("cannot read --tls-key")?;
    // rustls deprecates `ring` for its lack of post-quantum key exchange.
    #[allow(deprecated)]
    let crypto = Arc::new(rustls::crypto::ring::default_provider());
    let builder = rustls::ServerConfig::builder_with_provider(crypto).with_safe_default_protocol_versions()?;
    Ok(Some(Arc::new(builder.with_no_client_auth().with_single_cert(chain, key)?).into()))
}

type TlsStream = tokio_rustls::server::TlsStream<TcpStream>;

/// Its handshakes go side by side, so that a distant client holds up no other.
struct TlsListener {
    listener: TcpListener,
    acceptor: TlsAcceptor,
    handshakes: JoinSet<Option<(TlsStream, SocketAddr)>>,
}

impl axum::serve::Listener for TlsListener {
    type Io = TlsStream;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (TlsStream, SocketAddr) {
        loop {
            tokio::select! {
                (stream, peer) = axum::serve::Listener::accept(&mut self.listener) => {
                    let _ = stream.set_nodelay(true);
                    let handshake = tokio::time::timeout(Duration::from_secs(2), self.acceptor.accept(stream));
                    self.handshakes.spawn(async move { Some((handshake.await.ok()?.ok()?, peer)) });
                }
                Some(ended) = self.handshakes.join_next() => {
                    if let Ok(Some(connection)) = ended {
                        return connection;
                    }
                }
            }
        }
    }

    fn local_addr(&self) -> std::io::Result<SocketAddr> {
        self.listener.local_addr()
    }
}

async fn serve(listener: TcpListener, tls: Option<TlsAcceptor>, shared: Shared) {
    let app = axum::Router::new().fallback(handle).with_state(shared.clone());
    let app = app.into_make_service_with_connect_info::<SocketAddr>();
    tokio::spawn(async move {
        loop {
            shared.with(|venue, now| venue.exchange.tick(now));
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    });
    let _ = match tls {
        Some(acceptor) => {
            axum::serve(TlsListener { listener, acceptor, handshakes: JoinSet::new() }.tap_io(|_| {}), app).await
        }
        None => axum::serve(listener.tap_io(|stream| drop(stream.set_nodelay(true))), app).await,
    };
}

async fn handle(State(shared): State<Shared>, request: axum::extract::Request) -> axum::response::Response {
    let (mut parts, body) = request.into_parts();
    let upgrade = WebSocketUpgrade::from_request_parts(&mut parts, &()).await.ok();
    let request = Request {
        from: parts.extensions.get::<axum::extract::ConnectInfo<SocketAddr>>().map(|peer| peer.ip()),
        method: parts.method.to_string(),
        path: parts.uri.path().to_owned(),
        raw_query: parts.uri.query().unwrap_or_default().to_owned(),
        headers: parts
            .headers
            .iter()
            .map(|(name, value)| (name.to_string(), value.to_str().unwrap_or_default().to_owned()))
            .collect(),
        body: String::from_utf8_lossy(&axum::body::to_bytes(body, 1 << 20).await.unwrap_or_default()).into_owned(),
    };
    let Some(upgrade) = upgrade else { return shared.with(|venue, now| respond(now, call(venue, now, &request))) };
    let (queue, pushes) = mpsc::channel(SEND_QUEUE);
    let opened = shared.with(|venue, now| {
        venue.last_conn += 1;
        venue.exchange.connect(now, venue.last_conn, &request).map_err(|refusal| (now, refusal))?;
        venue.conns.insert(venue.last_conn, queue);
        Ok(venue.last_conn)
    });
    match opened {
        Ok(conn) => {
            let open = Open { shared, conn };
            let offered = Some(request.header("sec-websocket-protocol").to_owned()).filter(|offer| !offer.is_empty());
            upgrade
                .protocols(offered)
                .read_buffer_size(8192)
                .max_message_size(MAX_FRAME)
                .on_upgrade(move |socket| converse(socket, open, pushes))
        }
        Err((now, refusal)) => respond(now, refusal),
    }
}

fn call(venue: &mut Venue, now: u64, request: &Request) -> Response {
    let Some(name) = request.path.strip_prefix("/sim/") else { return venue.exchange.http(now, request) };
    let refuse = |status, why: String| Response::new(status, json!({"error": why}));
    match (&*request.method, name) {
        ("GET", "stats") => {}
        ("GET", "orders") => {
            return match venue.switches.list_orders(&*venue.exchange) {
                Ok(orders) => Response::new(200, json!({"orders": orders})),
                Err(why) => refuse(400, why),
            };
        }
        ("POST", "ban") => venue.exchange.ban(now),
        ("POST", "restart") => venue.exchange.restart(now),
        ("POST", "drop") => venue.conns.clear(),
        ("POST", _) if switches::names().any(|switch| switch == name) => {
            if let Err(why) = venue.switches.call(&mut *venue.exchange, now, name, request) {
                return refuse(400, why);
            }
        }
        _ => {
            let known = switches::names().collect::<Vec<_>>().join(", ");
            return refuse(
                404,
                format!("under /sim/ there is GET stats and orders, and POST ban, restart, drop, {known}"),
            );
        }
    }
    Response::new(200, venue.exchange.backend().stats())
}

fn respond(now: u64, response: Response) -> axum::response::Response {
    let kind = match response.body.chars().next() {
        Some('{' | '[') => "application/json",
        Some('<') => "text/html",
        _ => "text/plain",
    };
    let builder = axum::response::Response::builder()
        .status(response.status)
        .header("content-type", kind)
        .header("date", httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_millis(now)));
    let builder = response.headers.into_iter().fold(builder, |builder, (name, value)| builder.header(name, value));
    builder.body(Body::from(response.body)).unwrap_or_default()
}

/// Tells the venue when a connection is gone, even one whose upgrade never finished.
struct Open {
    shared: Shared,
    conn: Conn,
}

impl Drop for Open {
    fn drop(&mut self) {
        self.shared.with(|venue, now| {
            venue.conns.remove(&self.conn);
            venue.exchange.closed(now, self.conn);
        });
    }
}

async fn converse(socket: WebSocket, open: Open, mut pushes: mpsc::Receiver<Push>) {
    let (mut sink, mut source) = socket.split();
    let read = async {
        while let Some(Ok(message)) = source.next().await {
            if let Message::Text(text) = message {
                open.shared.with(|venue, now| venue.exchange.frame(now, open.conn, &text));
            }
        }
    };
    let write = async {
        let mut pings =
            tokio::time::interval_at(tokio::time::Instant::now() + Duration::from_secs(15), Duration::from_secs(15));
        loop {
            let message = tokio::select! {
                push = pushes.recv() => match push? {
                    Push::Text(text) => Message::text(text),
                    Push::Close(code) => {
                        sink.flush().await.ok()?;
                        let frame = CloseFrame { code: code?, reason: "Service restarting. Please reconnect.".into() };
                        return sink.send(Message::Close(Some(frame))).await.ok();
                    }
                },
                _ = pings.tick() => Message::Ping(Default::default()),
            };
            sink.feed(message).await.ok()?;
            if pushes.is_empty() {
                sink.flush().await.ok()?;
            }
        }
    };
    tokio::select! { () = read => {}, _ = write => {} }
}
