//! Takes the cancels and halts that a deposed leader has answered, and that etcd never got, to the next leader.
//!
//! It asks for them as an admin would. They wait in the state folder until a leader has taken them.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use ordergate_base::time::{ms, secs};
use ordergate_engine::{AskedCancel, Asks};
use ordergate_journal::StateDir;
use ordergate_protocol::{ErrorCode, Hello, OrderRef, Reply, Request, Scope, to_line};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines, ReadHalf, WriteHalf};
use tokio::net::UnixStream;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::clients::{Way, find_way};
use super::link::{self, Link, Purpose};
use super::node_state::NodeState;
use crate::server::{Arrival, Remote};

const FILE: &str = "unrecorded";
const RETRY: Duration = ms(250);
/// For the replies to one round of requests.
const PATIENCE: Duration = secs(5);
const ROUND: usize = 64;

pub(super) struct Courier<'a> {
    node_state: &'a NodeState,
    dir: &'a StateDir,
    waiting: watch::Sender<Asks>,
}

impl<'a> Courier<'a> {
    pub fn new(node_state: &'a NodeState, dir: &'a StateDir) -> Courier<'a> {
        let saved = dir.read(FILE).and_then(|json| serde_json::from_str(&json).ok());
        Courier { node_state, dir, waiting: watch::Sender::new(saved.unwrap_or_default()) }
    }

    /// `recorded` are the halts that etcd is known to have.
    pub fn add(&self, mut asks: Asks, recorded: &[Scope]) {
        asks.halts.retain(|halt| !recorded.contains(halt));
        self.change(|waiting| {
            waiting.halts.retain(|halt| !asks.halts.contains(halt));
            waiting.cancels.retain(|cancel| !asks.cancels.contains(cancel));
            waiting.halts.extend(asks.halts);
            waiting.cancels.extend(asks.cancels);
        });
    }

    fn change(&self, change: impl FnOnce(&mut Asks)) {
        self.waiting.send_modify(change);
        let json = serde_json::to_string(&*self.waiting.borrow()).expect("it has no maps");
        if let Err(error) = self.dir.write(FILE, &json) {
            tracing::error!("the cancels and halts for the next leader cannot be saved: {error}");
        }
    }

    pub async fn run(&self) -> Infallible {
        loop {
            let _ = self.waiting.subscribe().wait_for(|asks| !asks.is_empty()).await;
            self.node_state.until_leader().await;
            if self.deliver().await.is_err() {
                sleep(RETRY).await;
            }
        }
    }

    /// All may be asked for twice, so after a failure it starts over.
    pub async fn deliver(&self) -> io::Result<()> {
        let asks = self.waiting.borrow().clone();
        if asks.is_empty() {
            return Ok(());
        }
        let mut leader = Session::open(self.node_state).await?;
        let cancels = leader.select_cancels(&asks.cancels).await?;
        leader.ask(cancels).await?;
        let replies = leader.ask(asks.halts.iter().cloned().map(Request::Halt).collect()).await?;
        for (halt, error) in asks.halts.iter().zip(replies).filter_map(|(halt, reply)| Some((halt, reply.error?))) {
            tracing::error!("the leader refuses the halt of {halt}: {}", error.message);
        }
        let cancels = asks.cancels.len();
        let halts = asks.halts.len();
        tracing::warn!("the leader has been given {cancels} cancels and {halts} halts that etcd did not get from here");
        self.change(|waiting| {
            waiting.halts.retain(|halt| !asks.halts.contains(halt));
            waiting.cancels.retain(|cancel| !asks.cancels.contains(cancel));
        });
        Ok(())
    }
}

/// An admin's connection to the leader, on whichever node that is.
struct Session<'a> {
    node_state: &'a NodeState,
    replies: Lines<BufReader<ReadHalf<Link>>>,
    requests: WriteHalf<Link>,
    /// See [`super::passing`].
    is_framed: bool,
}

#[derive(Serialize)]
struct Numbered<'a> {
    id: usize,
    #[serde(flatten)]
    request: &'a Request,
}

#[derive(Deserialize)]
struct Number {
    id: usize,
}

impl<'a> Session<'a> {
    async fn open(node_state: &'a NodeState) -> io::Result<Session<'a>> {
        let uid = nix::unistd::geteuid().as_raw();
        let gid = nix::unistd::getegid().as_raw();
        let (link, is_framed): (Link, bool) =
            match find_way(node_state, || Purpose::Client { uid, gid, admin: true }).await {
                Way::Remote(_, link) => (link, true),
                Way::Local(channels) => {
                    let (near, far) = UnixStream::pair()?;
                    let remote = Some(Arc::new(Remote::new(node_state.settings().node.clone(), true)));
                    let arrival = Arrival { stream: far.into_std()?, who: (uid, gid), since: None, remote };
                    channels.socket.send(arrival).await.map_err(|_| io::ErrorKind::NotConnected)?;
                    (Box::new(near), false)
                }
                Way::None(error) => return Err(io::Error::other(error.message)),
            };
        let (replies, requests) = tokio::io::split(link);
        let mut session = Session { node_state, replies: BufReader::new(replies).lines(), requests, is_framed };
        match session.ask(vec![Request::Hello(Hello::observer())]).await?.remove(0).error {
            Some(error) => Err(io::Error::other(error.message)),
            None => Ok(session),
        }
    }

    /// Leaves out a bot's order whose id has come to name another.
    async fn select_cancels(&mut self, cancels: &[AskedCancel]) -> io::Result<Vec<Request>> {
        let name = |cancel: &AskedCancel| OrderRef {
            strategy: Some(cancel.strategy.clone()),
            ..OrderRef::new(&cancel.account, &cancel.client_order_id)
        };
        let (of_bots, mut selected): (Vec<_>, Vec<_>) = cancels.iter().partition(|cancel| cancel.only_if_id.is_some());
        let replies = self.ask(of_bots.iter().map(|cancel| Request::Order(name(cancel))).collect()).await?;
        for (cancel, reply) in of_bots.into_iter().zip(replies) {
            let present = reply.orders.into_iter().flatten().find_map(|order| order.venue_order_id);
            if present.is_none() || present == cancel.only_if_id {
                selected.push(cancel);
            }
        }
        Ok(selected.into_iter().map(|cancel| Request::Cancel(name(cancel))).collect())
    }

    /// The replies, in the same order. It fails on one that says that the leader cannot answer for its request.
    async fn ask(&mut self, requests: Vec<Request>) -> io::Result<Vec<Reply>> {
        let mut replies = Vec::new();
        for round in requests.chunks(ROUND) {
            replies.extend(timeout(PATIENCE, self.ask_round(round)).await??);
        }
        let is_passing = |code| matches!(code, ErrorCode::NoLeader | ErrorCode::JournalUnavailable);
        match replies.iter().filter_map(|reply| reply.error.as_ref()).find(|error| is_passing(error.code)) {
            Some(error) => Err(io::Error::other(error.message.clone())),
            None => Ok(replies),
        }
    }

    async fn ask_round(&mut self, requests: &[Request]) -> io::Result<Vec<Reply>> {
        for (id, request) in requests.iter().enumerate() {
            let line = to_line(&Numbered { id, request });
            if self.is_framed {
                link::write_frame(&mut self.requests, &[&self.node_state.clock.now().0.to_le_bytes(), &line]).await?;
            } else {
                self.requests.write_all(&line).await?;
            }
        }
        self.requests.flush().await?;
        let mut replies = BTreeMap::new();
        while replies.len() < requests.len() {
            let line = self.replies.next_line().await?.ok_or(io::ErrorKind::UnexpectedEof)?;
            // An event has no id.
            if let Ok(Number { id }) = serde_json::from_str(&line) {
                replies.insert(id, serde_json::from_str(&line)?);
            }
        }
        Ok(replies.into_values().collect())
    }
}
