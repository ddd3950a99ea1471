//! One account's HTTP connections, kept between calls.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use ordergate_base::time::{ms, secs};
use ordergate_io::Transport;
use rustc_hash::FxHashMap;
use tokio::sync::oneshot;
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep, timeout};

use super::TIMEOUT;
use super::connect::{Connector, Origin};
use super::opener::Opener;

/// A connection that has been idle for longer may have been dropped on the way without a word.
const MAX_IDLE: Duration = secs(50);
/// For one host. A ban on Rails needs one for each market with orders.
const MAX_KEPT: usize = 128;
/// The warm connection gets its successor at this age.
const RENEW_AFTER: Duration = secs(40);
/// The least time between two connections that are opened for warmth alone, and the most while they fail.
const WARM_PAUSE: (Duration, Duration) = (secs(5), secs(60));

pub(super) struct Pool {
    connector: Arc<Connector>,
    /// Without one, connections are opened on this thread.
    opener: Option<Rc<Opener>>,
    hosts: RefCell<FxHashMap<Origin, Host>>,
    /// Connections from before the last [`Pool::clear`] are not kept.
    generation: Cell<u64>,
}

#[derive(Default)]
struct Host {
    /// Oldest first, each with when it became idle.
    idle: VecDeque<(Connection, Instant)>,
    waiting: VecDeque<oneshot::Sender<Connection>>,
    opening_ahead: usize,
}

pub(super) struct Connection {
    pub sender: SendRequest<String>,
    generation: u64,
    kept: bool,
}

impl Connection {
    /// It has been in the pool, so the venue may have closed it meanwhile.
    pub fn is_kept(&self) -> bool {
        self.kept
    }
}

impl Host {
    fn drop_dead(&mut self) {
        let now = Instant::now();
        self.idle.retain(|(connection, since)| !connection.sender.is_closed() && now < *since + MAX_IDLE);
        self.waiting.retain(|waiter| !waiter.is_closed());
    }
}

impl Pool {
    pub fn new(connector: Connector, opener: Option<Rc<Opener>>) -> Rc<Pool> {
        Rc::new(Pool { connector: Arc::new(connector), opener, hosts: RefCell::default(), generation: Cell::new(0) })
    }

    fn host<T>(&self, origin: &Origin, work: impl FnOnce(&mut Host) -> T) -> T {
        let mut hosts = self.hosts.borrow_mut();
        let host = match hosts.get_mut(origin) {
            Some(host) => host,
            None => hosts.entry(origin.clone()).or_default(),
        };
        host.drop_dead();
        work(host)
    }

    #[cfg(test)]
    pub fn opening_ahead(&self) -> usize {
        self.hosts.borrow().values().map(|host| host.opening_ahead).sum()
    }

    #[cfg(test)]
    pub fn idle(&self) -> usize {
        self.hosts.borrow().values().map(|host| host.idle.len()).sum()
    }

    #[cfg(test)]
    pub fn opener(&self) -> Option<Rc<Opener>> {
        self.opener.clone()
    }

    pub fn clear(&self) {
        self.generation.set(self.generation.get() + 1);
        self.hosts.borrow_mut().values_mut().for_each(|host| host.idle.clear());
    }

    /// A new connection, which is the caller's alone.
    pub async fn open(&self, origin: &Origin) -> Result<Connection, String> {
        let generation = self.generation.get();
        let stream = timeout(TIMEOUT, self.connect(origin)).await;
        let stream = stream.map_err(|_| format!("no connection to {origin} in 10 s"))??;
        let handshake = http1::handshake(TokioIo::new(stream)).await;
        let (sender, driver) = handshake.map_err(|error| format!("{origin}: {error}"))?;
        spawn_local(driver.with_upgrades());
        Ok(Connection { sender, generation, kept: false })
    }

    async fn connect(&self, origin: &Origin) -> Result<Box<dyn Transport>, String> {
        let Some(opener) = &self.opener else { return self.connector.open(origin).await };
        let connector = self.connector.clone();
        let origin = origin.clone();
        opener.run(async move { connector.open(&origin).await }).await
    }

    /// An idle connection; or else a new one or one that comes free, whichever is first.
    pub async fn take(self: &Rc<Pool>, origin: &Origin) -> Result<Connection, String> {
        if let Some((connection, _)) = self.host(origin, |host| host.idle.pop_back()) {
            return Ok(connection);
        }
        let (to_waiter, freed) = oneshot::channel();
        let (to_caller, opened) = oneshot::channel();
        self.host(origin, |host| host.waiting.push_back(to_waiter));
        let pool = self.clone();
        let own_origin = origin.clone();
        // A task of its own, so that the connection is kept even if its caller no longer needs it.
        spawn_local(async move {
            if let Err(Ok(connection)) = to_caller.send(pool.open(&own_origin).await) {
                pool.keep(&own_origin, connection);
            }
        });
        tokio::select! {
            biased;
            Ok(connection) = freed => Ok(connection),
            opened = opened => opened.unwrap_or_else(|_| Err(format!("no connection to {origin}"))),
        }
    }

    /// Keeps a connection whose response has been read, once it can take another request.
    pub fn give_back(self: Rc<Pool>, origin: Origin, mut connection: Connection) {
        if connection.sender.is_ready() {
            return self.keep(&origin, connection);
        }
        spawn_local(async move {
            if let Ok(Ok(())) = timeout(secs(1), connection.sender.ready()).await {
                self.keep(&origin, connection);
            }
        });
    }

    fn keep(&self, origin: &Origin, mut connection: Connection) {
        if connection.generation != self.generation.get() || connection.sender.is_closed() {
            return;
        }
        connection.kept = true;
        self.host(origin, |host| {
            while let Some(waiter) = host.waiting.pop_front() {
                match waiter.send(connection) {
                    Ok(()) => return,
                    Err(unwanted) => connection = unwanted,
                }
            }
            if host.idle.len() == MAX_KEPT {
                host.idle.pop_front();
            }
            host.idle.push_back((connection, Instant::now()));
        });
    }

    /// Opens connections until this many are idle or on their way, for calls that may follow.
    pub fn open_ahead(self: &Rc<Pool>, origin: &Origin, count: usize) {
        let lacking = self.host(origin, |host| {
            let lacking = count.min(MAX_KEPT).saturating_sub(host.idle.len() + host.opening_ahead);
            host.opening_ahead += lacking;
            lacking
        });
        for _ in 0..lacking {
            let pool = self.clone();
            let origin = origin.clone();
            spawn_local(async move {
                // The same turn's dials go first.
                tokio::task::yield_now().await;
                let opened = pool.open(&origin).await;
                pool.host(&origin, |host| host.opening_ahead -= 1);
                if let Ok(connection) = opened {
                    pool.keep(&origin, connection);
                }
            });
        }
    }

    /// Sees to it that a connection is idle, so that a cancel need not wait for TCP and TLS. It sends no request, and
    /// so spends no budget. It runs until it is dropped.
    pub async fn keep_warm(self: Rc<Pool>, origin: Origin) {
        let mut pause = WARM_PAUSE.0;
        loop {
            sleep(ms(500)).await;
            if self.host(&origin, |host| host.idle.back().is_some_and(|(_, since)| since.elapsed() < RENEW_AFTER)) {
                continue;
            }
            match self.open(&origin).await {
                Ok(connection) => {
                    self.keep(&origin, connection);
                    pause = WARM_PAUSE.0;
                }
                Err(_) => pause = (pause * 2).min(WARM_PAUSE.1),
            }
            sleep(pause).await;
        }
    }
}
