//! The WebSocket, HTTP and TLS drivers. They move bytes, and never send or retry on their own.

mod connect;
mod http;
mod opener;
mod pool;
mod proxy;
pub(crate) mod ready;
#[cfg(test)]
mod tests;
mod ws;

use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use anyhow::Context as _;
use ordergate_base::time::secs;
use ordergate_venue::wire::{HttpRequest, HttpResponse, NetAction, NetEvent, SocketId, Unsent};
use rustc_hash::FxHashMap;
use tokio::sync::mpsc;
use tokio::task::{AbortHandle, spawn_local};
use tokio::time::Instant;

pub(crate) use self::connect::{Connector, Egress, IpVersion, Origin, read_roots};
use self::opener::Opener;
use self::pool::Pool;
pub(crate) use self::proxy::{Proxy, ProxyKind};
use self::ws::{Socket, Stream};
use crate::net::ready::{Ready, Token};

/// Events that one source gives in one turn.
const TURN: usize = 256;
/// For a whole call or handshake, its connection included.
const TIMEOUT: Duration = secs(10);

/// What a task has come back with.
enum Call {
    Dialled(SocketId, Box<Stream>),
    Event(NetEvent),
}

pub(crate) struct Net {
    /// By account.
    pools: Vec<Rc<Pool>>,
    /// By account: the task that keeps a connection warm.
    warmers: FxHashMap<usize, AbortHandle>,
    dials: FxHashMap<SocketId, AbortHandle>,
    /// Each with its account.
    sockets: FxHashMap<SocketId, (usize, Box<Socket>)>,
    /// Sockets that have been given frames since the last flush.
    unflushed: Vec<SocketId>,
    /// Calls have been made since [`Net::let_calls_leave`].
    has_new_calls: bool,
    ready: Ready,
    calls: mpsc::Receiver<(usize, Call)>,
    to_calls: mpsc::Sender<(usize, Call)>,
    calls_waker: Waker,
}

/// A listener that any thread's runtime can take on.
pub(crate) fn listen(address: std::net::SocketAddr) -> std::io::Result<std::net::TcpListener> {
    let listener = std::net::TcpListener::bind(address)?;
    listener.set_nonblocking(true)?;
    Ok(listener)
}

/// Goes to the back of the tasks that can run. Unlike tokio's `yield_now`, it makes no system call.
async fn let_others_run() {
    let mut has_yielded = false;
    std::future::poll_fn(|cx| {
        if std::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

fn origin_of(url: &str) -> Option<Origin> {
    Origin::of(&url.parse().ok()?)
}

/// For calls that are no venue's.
#[derive(Clone)]
pub(crate) struct HttpClient(Rc<Pool>);

impl HttpClient {
    pub fn new(connector: Connector) -> HttpClient {
        HttpClient(Pool::new(connector, None))
    }

    /// After an error, the request may or may not have arrived.
    pub async fn call(&self, request: HttpRequest) -> Result<HttpResponse, String> {
        match http::call(self.0.clone(), 0, request, None).await {
            NetEvent::Response(_, response) => response,
            NetEvent::Unsent(_, Unsent::Late(why) | Unsent::Unreachable(why)) => Err(why),
            _ => unreachable!("a call has no socket"),
        }
    }
}

impl Net {
    pub fn new(egresses: &[Egress], ready: Ready) -> anyhow::Result<Net> {
        let opener = Rc::new(Opener::start().context("cannot start the thread that opens connections")?);
        let mut pools = Vec::new();
        for egress in egresses {
            pools.push(Pool::new(Connector::new(egress)?, Some(opener.clone())));
        }
        let (to_calls, calls) = mpsc::channel(TURN);
        Ok(Net {
            pools,
            warmers: Default::default(),
            dials: Default::default(),
            sockets: Default::default(),
            unflushed: Vec::new(),
            has_new_calls: false,
            calls_waker: ready.add(Token::Calls),
            ready,
            calls,
            to_calls,
        })
    }

    /// Frames leave with the next [`Net::flush`].
    pub fn act(&mut self, account: usize, action: NetAction) {
        match action {
            NetAction::Dial(id, request) => {
                let pool = self.pools[account].clone();
                let dial = async move {
                    ws::dial(&pool, id, request)
                        .await
                        .map_or_else(Call::Event, |stream| Call::Dialled(id, Box::new(stream)))
                };
                self.dials.insert(id, self.spawn(account, dial));
            }
            NetAction::Send(id, text) => {
                if let Some((_, socket)) = self.sockets.get_mut(&id) {
                    socket.queue(text);
                    if !self.unflushed.contains(&id) {
                        self.unflushed.push(id);
                    }
                }
            }
            NetAction::Close(id) => {
                if let Some(dial) = self.dials.remove(&id) {
                    dial.abort();
                }
                if let Some((_, socket)) = self.sockets.remove(&id) {
                    spawn_local(socket.close());
                }
            }
            NetAction::Http(id, request) => {
                let send_by = request.send_within.and_then(|within| Instant::now().checked_add(within));
                let call = http::call(self.pools[account].clone(), id, request, send_by);
                self.spawn(account, async move { Call::Event(call.await) });
                self.has_new_calls = true;
            }
            NetAction::DropHttp => self.pools[account].clear(),
            NetAction::KeepWarm(url) => {
                if let Some(warmer) = self.warmers.remove(&account) {
                    warmer.abort();
                }
                if let Some(origin) = url.as_deref().and_then(origin_of) {
                    let warmer = spawn_local(self.pools[account].clone().keep_warm(origin));
                    self.warmers.insert(account, warmer.abort_handle());
                }
            }
            NetAction::OpenAhead(url, count) => {
                if let Some(origin) = origin_of(&url) {
                    self.pools[account].open_ahead(&origin, count);
                }
            }
        }
    }

    pub fn flush(&mut self) {
        for id in self.unflushed.drain(..) {
            if let Some((_, socket)) = self.sockets.get_mut(&id) {
                socket.write();
            }
        }
    }

    /// Lets the new HTTP calls that find a connection be written. It waits for nothing else.
    pub async fn let_calls_leave(&mut self) {
        if std::mem::take(&mut self.has_new_calls) {
            // A call's task hands its request to the connection's task, which writes it.
            let_others_run().await;
            let_others_run().await;
        }
    }

    /// Hands on what the token's source has to report, each event with its account.
    pub fn poll(&mut self, token: Token, mut report: impl FnMut(usize, NetEvent)) {
        let Token::Socket(id) = token else { return self.poll_calls(report) };
        let Some((account, socket)) = self.sockets.get_mut(&id) else { return };
        if let Err(why) = socket.poll(TURN, |text| report(*account, NetEvent::Frame(id, text))) {
            report(*account, NetEvent::Closed(id, why));
            self.sockets.remove(&id);
        }
    }

    fn poll_calls(&mut self, mut report: impl FnMut(usize, NetEvent)) {
        // No task runs meanwhile, so this ends with the channel's capacity.
        while let Poll::Ready(Some((account, call))) = self.calls.poll_recv(&mut Context::from_waker(&self.calls_waker))
        {
            match call {
                Call::Dialled(id, stream) if self.dials.remove(&id).is_some() => {
                    self.sockets
                        .insert(id, (account, Box::new(Socket::new(*stream, self.ready.add(Token::Socket(id))))));
                    report(account, NetEvent::Opened(id));
                }
                Call::Dialled(..) => {}
                Call::Event(event) => {
                    if let NetEvent::Refused(id, _) | NetEvent::Closed(id, _) = &event {
                        self.dials.remove(id);
                    }
                    report(account, event);
                }
            }
        }
    }

    fn spawn(&self, account: usize, call: impl Future<Output = Call> + 'static) -> AbortHandle {
        let calls = self.to_calls.clone();
        spawn_local(async move { calls.send((account, call.await)).await.is_ok() }).abort_handle()
    }
}
