//! Readiness, the status line, the store of file descriptors, and the watchdog.
//! The run loop feeds the watchdog, so a stuck engine is restarted.

use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::os::fd::BorrowedFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

use ordergate_base::time::{Time, secs};
use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, sendmsg};

const TELL_EVERY: Duration = secs(1);
/// The watchdog is fed at least this many times within its limit.
const FEEDS_PER_LIMIT: u32 = 3;

pub(crate) struct Systemd {
    /// It never blocks: a service manager that has stopped reading must not stop the order thread.
    socket: Option<(UnixDatagram, SocketAddr)>,
    watchdog: Option<Duration>,
    told_ready: bool,
    due: Time,
}

fn open(name: &std::ffi::OsStr) -> io::Result<(UnixDatagram, SocketAddr)> {
    let address = match name.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name)?,
        None => SocketAddr::from_pathname(name)?,
    };
    let socket = UnixDatagram::unbound()?;
    socket.set_nonblocking(true)?;
    Ok((socket, address))
}

/// It waits a moment for a service manager that is busy, so it is only for a start.
fn send_descriptors(to: &SocketAddr, message: &str, descriptors: &[BorrowedFd<'_>]) -> io::Result<()> {
    let socket = UnixDatagram::unbound()?;
    socket.connect_addr(to)?;
    socket.set_write_timeout(Some(secs(1)))?;
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    control.push(SendAncillaryMessage::ScmRights(descriptors));
    sendmsg(&socket, &[IoSlice::new(message.as_bytes())], &mut control, SendFlags::empty())?;
    Ok(())
}

impl Systemd {
    pub fn new(service: bool) -> Systemd {
        let name = if service { std::env::var_os("NOTIFY_SOCKET") } else { None };
        let socket = name.and_then(|name| {
            open(&name).inspect_err(|error| tracing::error!("cannot use NOTIFY_SOCKET: {error}")).ok()
        });
        Systemd { socket, watchdog: sd_notify::watchdog_enabled(), told_ready: false, due: Time(0) }
    }

    /// Whether it was sent.
    fn notify(&self, message: &str) -> bool {
        let Some((socket, address)) = &self.socket else { return false };
        let sent = socket.send_to_addr(message.as_bytes(), address);
        sent.inspect_err(|error| tracing::debug!("cannot notify systemd: {error}")).is_ok()
    }

    /// Has systemd hold the descriptor until the service is stopped, and pass it to each new process. Says whether it
    /// was sent.
    pub fn store(&self, name: &str, descriptor: BorrowedFd<'_>) -> bool {
        let Some((_, address)) = &self.socket else { return false };
        let sent = send_descriptors(address, &format!("FDSTORE=1\nFDNAME={name}\n"), &[descriptor]);
        sent.inspect_err(|error| tracing::warn!("systemd will not keep {name} open over a restart: {error}")).is_ok()
    }

    pub fn forget(&self, name: &str) {
        self.notify(&format!("FDSTOREREMOVE=1\nFDNAME={name}\n"));
    }

    pub fn stopping(&self) {
        self.notify("STOPPING=1\n");
    }

    pub fn is_due(&self, now: Time) -> bool {
        self.socket.is_some() && now >= self.due
    }

    pub fn tell(&mut self, now: Time, summary: &str) {
        self.due = now + self.watchdog.map_or(TELL_EVERY, |limit| (limit / FEEDS_PER_LIMIT).min(TELL_EVERY));
        self.told_ready = self.told_ready || self.notify("READY=1\n");
        let watchdog = if self.watchdog.is_some() { "WATCHDOG=1\n" } else { "" };
        self.notify(&format!("STATUS={summary}\n{watchdog}"));
    }
}
