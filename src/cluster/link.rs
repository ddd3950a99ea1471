//! A connection between two nodes: mutual TLS, a greeting that says what it is for, and frames.
//!
//! A frame is its length (u32, lowest byte first) and its bytes. Nodes of different releases talk to each other in a
//! rolling upgrade, so the messages here and the heartbeats of `roster` may only gain fields that have defaults.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ordergate_base::time::secs;
use ordergate_io::Transport;
use ordergate_protocol::Name;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::node_state::NodeState;
use crate::config::cluster::parse_address;
use crate::net::Connector;

const MAX_FRAME: usize = 1 << 20;
/// For the connection, the handshake and the greeting together.
const SETUP_WAIT: Duration = secs(2);

const SAME_NAME: &str = "both nodes have the same name";

pub(super) type Link = Box<dyn Transport>;

#[derive(Serialize, Deserialize)]
pub(super) struct Greeting {
    cluster: Name,
    pub node: Name,
    /// See [`NodeState::instance`].
    instance: u64,
    pub purpose: Purpose,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Purpose {
    Gossip,
    Copy,
    Client { uid: u32, gid: u32, admin: bool },
    Native { account: Name, has_tls: bool },
    Trial { account: Name },
}

pub(super) struct DialFailure {
    pub why: String,
    pub finding: Finding,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Finding {
    /// The host has answered that nothing listens there, so the node's process is gone.
    Closed,
    /// Another process is there, with this node's name.
    Namesake,
    Nothing,
}

impl From<String> for DialFailure {
    fn from(why: String) -> DialFailure {
        DialFailure { why, finding: Finding::Nothing }
    }
}

/// The frame is all the parts together. It is not flushed.
pub(super) async fn write_frame(to: &mut (impl AsyncWrite + Unpin), parts: &[&[u8]]) -> io::Result<()> {
    let length: usize = parts.iter().map(|part| part.len()).sum();
    let mut frame = (length as u32).to_le_bytes().to_vec();
    for part in parts {
        frame.extend_from_slice(part);
    }
    to.write_all(&frame).await
}

pub(super) async fn read_frame(from: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
    let length = from.read_u32_le().await? as usize;
    if length > MAX_FRAME {
        return Err(io::Error::other("it does not speak as a node does; do both or neither have `tls`?"));
    }
    let mut frame = vec![0; length];
    from.read_exact(&mut frame).await?;
    Ok(frame)
}

pub(super) async fn send(link: &mut Link, message: &impl Serialize) -> io::Result<()> {
    write_frame(link, &[&serde_json::to_vec(message)?]).await?;
    link.flush().await
}

pub(super) async fn receive<T: DeserializeOwned>(link: &mut Link) -> io::Result<T> {
    Ok(serde_json::from_slice(&read_frame(link).await?)?)
}

pub(super) async fn dial(node_state: &NodeState, address: &str, purpose: Purpose) -> Result<Link, DialFailure> {
    let settings = node_state.settings();
    let open = async {
        let origin = crate::net::Origin { tls: settings.tls.is_some(), ..parse_address(address)? };
        let stream = TcpStream::connect((origin.host.as_str(), origin.port)).await.map_err(|error| DialFailure {
            finding: if error.kind() == io::ErrorKind::ConnectionRefused { Finding::Closed } else { Finding::Nothing },
            why: format!("cannot connect to {address}: {error}"),
        })?;
        let failed = |error: io::Error| format!("{address}: {error}");
        stream.set_nodelay(true).map_err(failed)?;
        let mut link: Link = match &settings.tls {
            Some(tls) => Connector::with_tls(tls.client.clone()).secure(&origin, stream).await?,
            None => Box::new(stream),
        };
        let greeting = Greeting {
            cluster: settings.name.clone(),
            node: settings.node.clone(),
            instance: node_state.instance,
            purpose,
        };
        send(&mut link, &greeting).await.map_err(failed)?;
        let answer: Result<(), String> = receive(&mut link).await.map_err(failed)?;
        let Err(why) = answer else { return Ok(link) };
        let finding = if why == SAME_NAME { Finding::Namesake } else { Finding::Nothing };
        Err(DialFailure { why: format!("{address} refuses: {why}"), finding })
    };
    timeout(SETUP_WAIT, open).await.unwrap_or_else(|_| Err(format!("{address} does not answer").into()))
}

/// The greeting is to be answered with a `Result<(), String>`.
pub(super) async fn accept(node_state: &NodeState, stream: TcpStream) -> io::Result<(Link, Greeting)> {
    let settings = node_state.settings();
    let open = async {
        stream.set_nodelay(true)?;
        let is_trusted = settings.tls.is_some() || is_of_own_user(stream.peer_addr()?, stream.local_addr()?)?;
        let mut link: Link = match &settings.tls {
            Some(tls) => Box::new(TlsAcceptor::from(tls.server.clone()).accept(stream).await?),
            None => Box::new(stream),
        };
        let greeting: Greeting = receive(&mut link).await?;
        let why = if !is_trusted {
            "without `tls`, all nodes must run as the same user".to_owned()
        } else if greeting.cluster != settings.name {
            format!("it is a node of the cluster {}", settings.name)
        } else if greeting.instance == node_state.instance {
            "the node has dialled itself".to_owned()
        } else if greeting.node == settings.node {
            SAME_NAME.to_owned()
        } else {
            return Ok((link, greeting));
        };
        send(&mut link, &Err::<(), _>(&why)).await?;
        Err(io::Error::other(why))
    };
    timeout(SETUP_WAIT, open).await?
}

/// A node is believed when it says who its client is. So on loopback, where it needs no certificate, the kernel has to
/// say that the connection is this user's or root's.
fn is_of_own_user(peer: SocketAddr, own: SocketAddr) -> io::Result<bool> {
    let path = if peer.is_ipv4() { "/proc/self/net/tcp" } else { "/proc/self/net/tcp6" };
    // A reading can miss a row while sockets come and go.
    let owner = (0..3).find_map(|_| owner_of(&std::fs::read_to_string(path).ok()?, peer, own));
    let uid = owner.ok_or(io::ErrorKind::UnexpectedEof)?;
    Ok(uid == 0 || uid == nix::unistd::geteuid().as_raw())
}

fn owner_of(table: &str, from: SocketAddr, to: SocketAddr) -> Option<u32> {
    let [from, to] = [from, to].map(|address| {
        let octets = match address.ip() {
            IpAddr::V4(ip) => ip.octets().to_vec(),
            IpAddr::V6(ip) => ip.octets().to_vec(),
        };
        let words = octets.as_chunks().0.iter().map(|word| format!("{:08X}", u32::from_ne_bytes(*word)));
        format!("{}:{:04X}", words.collect::<String>(), address.port())
    });
    // Only an established socket counts, since one that has been closed shows as root's.
    table.lines().find_map(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, local, remote, "01", _, _, _, uid, ..] if local == from && remote == to => uid.parse().ok(),
        _ => None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[cfg(target_endian = "little")]
    fn a_connection_on_loopback_has_an_owner_only_while_it_is_established() {
        let row = |state, uid| {
            format!("3: 0100007F:9C40 0100007F:1BBD {state} 00000000:00000000 00:00000000 00000000 {uid} 0 1")
        };
        let from = "127.0.0.1:40000".parse().unwrap();
        let to = "127.0.0.1:7101".parse().unwrap();
        assert_eq!(owner_of(&row("01", 1000), from, to), Some(1000));
        assert_eq!(owner_of(&row("01", 1000), to, from), None);
        assert_eq!(owner_of(&row("05", 0), from, to), None);
    }
}
