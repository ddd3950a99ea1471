//! Carries a client's connection from its own node to the leader's gateway.
//!
//! Towards the leader go frames: the time at which a line was written (u64, lowest byte first), and the line. An empty
//! frame says that the client has gone. A link that ends without it has only lost its node, so the strategy gets its time
//! to return. Back come the gateway's lines as they are.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ordergate_base::lines::parse::{Parsed, parse};
use ordergate_base::time::{Time, ms, secs};
use ordergate_protocol::{MAX_LINE, Request};
use tokio::io::{
    AsyncBufRead, AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, BufWriter,
};
use tokio::net::UnixStream;
use tokio::net::unix::ReadHalf;
use tokio::sync::mpsc;
use tokio::time::sleep;

use super::clients::Clients;
use super::link::{self, Link};
use super::node_state::{GatewayChannels, NodeState};
use super::peers::until_silent;
use super::roster::Leader;
use crate::server::{Arrival, Remote};

/// For the last lines of a leader that has stepped down.
pub(super) const LAST_WORDS: Duration = ms(100);
/// The time that a younger line has spent on its way is not counted against its `ttl_ms`.
const FRESH: Duration = ms(20);

pub(super) struct Client {
    pub stream: UnixStream,
    pub who: (u32, u32),
    pub admin: bool,
    pub connected: Instant,
}

/// Reads a line into `piece`, or the next part of one that is too long. Returns its length, which is 0 at the end.
pub(super) async fn read_piece(from: &mut (impl AsyncBufRead + Unpin), piece: &mut Vec<u8>) -> io::Result<usize> {
    piece.clear();
    from.take(MAX_LINE as u64 + 1).read_until(b'\n', piece).await
}

/// The standby's half.
pub(super) async fn pass(clients: &Clients, mut client: Client, leader: &Leader, link: Link) {
    let node_state = &clients.node_state;
    let (uid, gid) = client.who;
    let admin = client.admin;
    let (from_client, to_client) = client.stream.split();
    let (from_leader, to_leader) = tokio::io::split(link);
    let mut to_leader = BufWriter::new(to_leader);
    let (replies, own_replies) = mpsc::channel(4);
    let requests = async {
        let mut reader = DatedLines::new(from_client, client.connected);
        let mut line = Vec::new();
        loop {
            let written = tokio::select! {
                biased;
                () = clients.until_strategies_must_go() => None,
                () = node_state.until_config(|config| !config.peers.may_connect(uid, gid)) => None,
                written = reader.next(clients, &mut line) => written,
            };
            let Some(written) = written else { break };
            match memchr::memmem::find(&line, b"reload").and_then(|_| parse(&line)) {
                Some(Parsed { id, request: Ok(Request::Reload) }) => {
                    let _ = replies.send(clients.answer_reload(uid).to_line(id.as_ref()).to_vec()).await;
                }
                _ => {
                    let written = node_state.clock.now() - written.elapsed();
                    link::write_frame(&mut to_leader, &[&written.0.to_le_bytes(), &line]).await?;
                }
            }
            if !reader.has_line() {
                to_leader.flush().await?;
            }
        }
        link::write_frame(&mut to_leader, &[]).await?;
        to_leader.flush().await
    };
    let moved = async {
        let rights_changed = node_state.until_config(|config| config.peers.admit((uid, gid)) == Ok(!admin));
        tokio::select! { () = node_state.until_leader_is_not(leader) => {}, () = rights_changed => {} }
        sleep(LAST_WORDS).await;
    };
    // The leader ends the link, once it has sent all that it owes.
    let requests = async {
        let _: io::Result<()> = requests.await;
        std::future::pending().await
    };
    tokio::select! {
        () = requests => {}
        _ = deliver(from_leader, own_replies, to_client) => {}
        () = moved => {}
    }
}

/// Passes on whole lines. A client that can no longer read may still have a cancel on its way, so that ends nothing.
async fn deliver(
    from: impl AsyncRead + Unpin,
    mut own_replies: mpsc::Receiver<Vec<u8>>,
    mut to: impl AsyncWrite + Unpin,
) -> io::Result<()> {
    let mut from = BufReader::with_capacity(64 << 10, from);
    let mut partial = Vec::new();
    loop {
        let lines = tokio::select! {
            Some(reply) = own_replies.recv() => reply,
            bytes = from.fill_buf() => {
                let bytes = bytes?;
                if bytes.is_empty() {
                    return Err(io::ErrorKind::UnexpectedEof.into());
                }
                let count = bytes.len();
                let whole = memchr::memrchr(b'\n', bytes).map(|at| partial.len() + at + 1);
                partial.extend_from_slice(bytes);
                from.consume(count);
                let Some(whole) = whole else { continue };
                let rest = partial.split_off(whole);
                std::mem::replace(&mut partial, rest)
            }
        };
        let _ = to.write_all(&lines).await;
    }
}

/// A client's lines, each with the earliest time at which it may have been written.
struct DatedLines<'a> {
    reader: BufReader<ReadHalf<'a>>,
    /// This many of the next bytes were there already when a wait or a stall ended.
    old_bytes: usize,
    /// When that wait or stall began.
    old_since: Instant,
    known_stall: Option<Instant>,
}

impl<'a> DatedLines<'a> {
    fn new(stream: ReadHalf<'a>, connected: Instant) -> DatedLines<'a> {
        let mut lines =
            DatedLines { reader: BufReader::new(stream), old_bytes: 0, old_since: connected, known_stall: None };
        lines.old_bytes = lines.waiting();
        lines
    }

    fn waiting(&self) -> usize {
        self.reader.buffer().len() + rustix::io::ioctl_fionread(self.reader.get_ref().as_ref()).unwrap_or(0) as usize
    }

    fn has_line(&self) -> bool {
        self.reader.buffer().contains(&b'\n')
    }

    /// `None` at the end.
    async fn next(&mut self, clients: &Clients, line: &mut Vec<u8>) -> Option<Instant> {
        let count = read_piece(&mut self.reader, line).await.ok().filter(|count| *count > 0)?;
        if let Some(began) = clients.recent_stall().filter(|began| self.known_stall != Some(*began)) {
            if self.old_bytes == 0 {
                self.old_since = began;
            }
            self.old_bytes = count + self.waiting();
            self.known_stall = Some(began);
        }
        let written = if self.old_bytes > 0 { self.old_since } else { Instant::now() };
        self.old_bytes = self.old_bytes.saturating_sub(count);
        Some(written)
    }
}

/// The leader's half.
pub(super) async fn receive(
    node_state: &NodeState,
    channels: &GatewayChannels,
    link: Link,
    who: (u32, u32),
    remote: Remote,
) -> io::Result<()> {
    let (mut near, far) = UnixStream::pair()?;
    let remote = Arc::new(remote);
    let arrival =
        Arrival { stream: far.into_std()?, who, since: Some(node_state.clock.now()), remote: Some(remote.clone()) };
    channels.socket.send(arrival).await.map_err(|_| io::ErrorKind::NotConnected)?;
    let (from_gateway, mut to_gateway) = near.split();
    let (from_node, mut to_node) = tokio::io::split(link);
    let mut from_node = BufReader::new(from_node);
    let mut has_gone = false;
    let requests = async {
        let mut passed = 0;
        while let Ok(frame) = link::read_frame(&mut from_node).await {
            let Some((written, line)) = frame.split_first_chunk() else {
                has_gone = true;
                let _ = to_gateway.shutdown().await;
                continue;
            };
            let written = Time(u64::from_le_bytes(*written));
            passed += line.len() as u64;
            if node_state.clock.now() > written + FRESH {
                remote.backdate(passed, written);
            }
            let _ = to_gateway.write_all(line).await;
        }
    };
    let replies = async {
        tokio::io::copy_buf(&mut BufReader::with_capacity(64 << 10, from_gateway), &mut to_node).await?;
        to_node.shutdown().await?;
        // Closing with requests unread would reset the link, and could take the last lines with it.
        sleep(secs(1)).await;
        io::Result::Ok(())
    };
    tokio::select! { () = requests => {}, _ = replies => {}, () = until_silent(node_state, &remote.node) => {} }
    if !has_gone {
        remote.strand();
    }
    Ok(())
}
