//! The sockets that strategies and bots connect to. systemd holds them over a restart: the Unix socket for its socket
//! unit, and each native port in the service's store of file descriptors, where the first process puts it.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener};
use std::os::fd::AsFd;
use std::os::unix::net::UnixListener;
use std::time::{Duration, Instant};

use anyhow::Context;
use listenfd::ListenFd;
use ordergate_base::time::{ms, secs};
use ordergate_native::{Listener, Settings};
use tokio::net::TcpSocket;

use super::Systemd;

/// The connections that may wait at a port, as they do during a restart.
const BACKLOG: u32 = 4096;
/// systemd takes a moment to close a port that it has been told to forget.
const RELEASE_WAIT: Duration = secs(2);

/// What systemd has passed to this process.
#[derive(Default)]
pub(crate) struct Inherited {
    pub socket: Option<UnixListener>,
    ports: Vec<(SocketAddr, TcpListener)>,
}

impl Inherited {
    /// Only a `service` has any.
    pub fn take(service: bool) -> anyhow::Result<Inherited> {
        let mut passed = if service { ListenFd::from_env() } else { ListenFd::empty() };
        let mut inherited = Inherited::default();
        for index in 0..passed.len() {
            if let Ok(Some(port)) = passed.take_tcp_listener(index) {
                inherited.ports.push((port.local_addr()?, port));
            } else {
                let socket = passed.take_unix_listener(index).context("the socket from systemd is unusable")?;
                inherited.socket = inherited.socket.or(socket);
            }
        }
        Ok(inherited)
    }

    /// Each account's port: the inherited one with its address, or else a new one.
    pub fn native_ports(&mut self, settings: &Settings, systemd: &Systemd) -> anyhow::Result<Vec<Listener>> {
        let is_wanted = |address| settings.accounts.iter().any(|account| account.port.address == address);
        let mut released_by = Instant::now();
        for (address, _) in self.ports.extract_if(.., |(address, _)| !is_wanted(*address)) {
            tracing::warn!("closing the port {address} from systemd, which is no account's `native_api`");
            systemd.forget(&name_in_store(address));
            released_by = Instant::now() + RELEASE_WAIT;
        }
        let mut listeners = Vec::new();
        for account in &settings.accounts {
            let name = &account.name;
            let address = account.port.address;
            let listener = match self.ports.iter().position(|(inherited, _)| *inherited == address) {
                Some(at) => Listener { socket: self.ports.swap_remove(at).1, outlives_us: true },
                None => {
                    let socket = bind_by(address, released_by)
                        .with_context(|| format!("accounts.{name}.native_api: cannot listen on {address}"))?;
                    // Port 0 is another port in each process.
                    let outlives_us = address.port() != 0 && systemd.store(&name_in_store(address), socket.as_fd());
                    Listener { socket, outlives_us }
                }
            };
            listener.socket.set_nonblocking(true)?;
            tracing::info!("native API of {name} on {}", listener.socket.local_addr()?);
            listeners.push(listener);
        }
        Ok(listeners)
    }
}

/// systemd allows no colon in it.
fn name_in_store(address: SocketAddr) -> String {
    format!("native-{address}").replace(':', "-")
}

fn bind_by(address: SocketAddr, deadline: Instant) -> io::Result<TcpListener> {
    loop {
        match bind(address) {
            Err(error) if error.kind() == ErrorKind::AddrInUse && Instant::now() < deadline => {
                std::thread::sleep(ms(10));
            }
            bound => return bound,
        }
    }
}

fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)?.into_std()
}
