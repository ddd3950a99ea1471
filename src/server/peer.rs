//! One connection to the Unix socket. Reading and writing never wait.

use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use ordergate_base::lines::parse::Parsed;
use ordergate_base::time::{Time, secs};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::acceptor::{Arrival, Remote};
use super::allowance::{Allowance, Cost};
use super::backlog::Backlog;
use super::inbox::Inbox;

/// A peer that asks for long replies is not read while it has left this much unread.
const PAUSE_LIMIT: usize = 1 << 20;
/// It may have a cancel behind those requests, or be unable to read until it has written them all.
const LONGEST_PAUSE: Duration = secs(1);

pub(super) struct Peer {
    /// Its user and group.
    pub who: (u32, u32),
    pub remote: Option<Arc<Remote>>,
    bytes_read: u64,
    /// `None` once it has failed.
    stream: Option<AsyncFd<UnixStream>>,
    waker: Waker,
    inbox: Inbox,
    allowance: Allowance,
    /// It has more to say, and has used up its allowance.
    resting: bool,
    paused_since: Option<Time>,
    /// It has let a pause run out, and gets no other until its backlog is gone.
    has_outlasted_pause: bool,
    pub backlog: Backlog,
    /// The socket took less than it was given. Only then is it watched for room: otherwise the kernel would wake the
    /// gateway each time that the peer reads.
    pub blocked: bool,
    /// It will send nothing more, but may still read.
    pub ended: bool,
    pub congested: bool,
}

/// The function is deprecated for descriptors that it does not own. It owns this one.
#[allow(deprecated)]
fn watch(stream: UnixStream, interest: Interest) -> io::Result<AsyncFd<UnixStream>> {
    AsyncFd::with_interest(stream, interest)
}

impl Peer {
    pub fn new(Arrival { stream, who, remote, .. }: Arrival, waker: Waker) -> io::Result<Peer> {
        let stream = Some(watch(stream, Interest::READABLE)?);
        let inbox = Inbox::default();
        let backlog = Backlog::default();
        Ok(Peer {
            who,
            remote,
            bytes_read: 0,
            stream,
            waker,
            inbox,
            allowance: Allowance::default(),
            resting: false,
            paused_since: None,
            has_outlasted_pause: false,
            backlog,
            blocked: false,
            ended: false,
            congested: false,
        })
    }

    /// It has not been read since then, so what waits may be that old.
    pub fn backdate(&mut self, since: Time) {
        let waiting = self.stream.as_ref().and_then(|stream| rustix::io::ioctl_fionread(stream).ok());
        self.inbox.backdate(waiting.unwrap_or(0) as usize, since);
    }

    /// When [`Peer::on_timer`] has to end its rest.
    pub fn deadline(&self) -> Time {
        if self.resting { self.allowance.rests_until() } else { Time::NEVER }
    }

    pub fn on_timer(&mut self, now: Time) {
        if now >= self.deadline() {
            self.resting = false;
            self.waker.wake_by_ref();
        }
        if self.paused_since.is_some_and(|since| now >= since + LONGEST_PAUSE) {
            self.has_outlasted_pause = true;
            self.waker.wake_by_ref();
        }
    }

    /// Hands on one share of its requests, reading at most one `buffer`. Returns whether that was the end.
    pub fn read(
        &mut self,
        now: Time,
        cost: Cost,
        buffer: &mut [u8],
        mut request: impl FnMut(Parsed, Option<Time>),
    ) -> bool {
        self.resting = now < self.allowance.rests_until();
        if self.resting {
            return false;
        }
        if self.backlog.len() > PAUSE_LIMIT && self.inbox.has_asked_for_much() && !self.has_outlasted_pause {
            self.paused_since.get_or_insert(now);
            return false;
        }
        if let Some(since) = self.paused_since.take() {
            self.backdate(since);
        }
        if self.inbox.has_unread() {
            let spent = self.inbox.feed_unread(request);
            self.allowance.charge(now, spent, self.cost(cost));
            self.waker.wake_by_ref();
            return false;
        }
        let cx = &mut Context::from_waker(&self.waker);
        if self.ended {
            return false;
        }
        let Some(stream) = &self.stream else { return false };
        let Poll::Ready(ready) = stream.poll_read_ready(cx) else { return false };
        let read = ready.and_then(|mut ready| {
            let read = stream.get_ref().read(buffer);
            // A short read has emptied the socket, which spares the read that would say so.
            let is_empty = match &read {
                Ok(count) => *count < buffer.len(),
                Err(error) => error.kind() == ErrorKind::WouldBlock,
            };
            if is_empty {
                ready.clear_ready();
            }
            read
        });
        match read {
            Ok(count @ 1..) => {
                if let Some((end, written)) = self.remote.as_ref().and_then(|remote| remote.take_backdating()) {
                    self.inbox.backdate(end.saturating_sub(self.bytes_read) as usize, written);
                }
                self.bytes_read += count as u64;
                let spent = self.inbox.feed(&buffer[..count], request);
                self.allowance.charge(now, spent, self.cost(cost));
            }
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
            _ => {
                if let Some(parsed) = self.inbox.finish() {
                    request(parsed, None);
                }
                self.ended = true;
            }
        }
        if !self.ended && (self.inbox.has_unread() || stream.poll_read_ready(cx).is_ready()) {
            self.waker.wake_by_ref();
        }
        self.ended
    }

    fn cost(&self, least: Cost) -> Cost {
        if self.inbox.has_asked_for_much() { Cost::High } else { least }
    }

    /// Writes what the socket takes now. Returns whether the peer is still there.
    pub fn write(&mut self) -> bool {
        while !self.backlog.is_empty()
            && let Some(stream) = &self.stream
        {
            let mut room = None;
            if self.blocked {
                match stream.poll_write_ready(&mut Context::from_waker(&self.waker)) {
                    Poll::Pending => return true,
                    Poll::Ready(ready) => room = ready.ok(),
                }
            }
            match stream.get_ref().write(self.backlog.front()) {
                Ok(count) => self.backlog.advance(count),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => match room {
                    Some(mut room) => room.clear_ready(),
                    None if self.blocked => return false,
                    None => self.set_blocked(true),
                },
                // What it sent before it went is still to be read, and may be a cancel. Reading finds the end.
                Err(_) if !self.ended => {
                    self.backlog = Backlog::default();
                    self.inbox.skip_long_replies();
                }
                Err(_) => return false,
            }
        }
        if self.blocked {
            self.has_outlasted_pause = false;
            self.set_blocked(false);
        }
        self.stream.is_some()
    }

    fn set_blocked(&mut self, blocked: bool) {
        let interest = if blocked { Interest::READABLE | Interest::WRITABLE } else { Interest::READABLE };
        self.stream = self.stream.take().and_then(|stream| watch(stream.into_inner(), interest).ok());
        self.blocked = blocked;
        // The new registration knows no waker for reading.
        self.waker.wake_by_ref();
    }
}
