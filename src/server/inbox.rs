//! What one peer has written and the engine has yet to see. It is handed over in shares, so that no peer's requests
//! can occupy the order thread.

use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use ordergate_base::lines::parse::Parsed;
use ordergate_base::time::Time;
use ordergate_protocol::Request;

use super::lines::Lines;

/// How long one peer's requests may take in one turn. The one that crosses this is finished.
const SHARE: Duration = Duration::from_micros(200);

#[derive(Default)]
pub(super) struct Inbox {
    lines: Lines,
    /// Read from the socket, and left for a later turn.
    unread: Vec<u8>,
    /// This many of the next bytes may have been written as long ago as this.
    old: Option<(usize, Time)>,
    /// The last request was one with a long reply.
    asked_for_much: bool,
    skips_long_replies: bool,
}

impl Inbox {
    pub fn has_unread(&self) -> bool {
        !self.unread.is_empty()
    }

    pub fn has_asked_for_much(&self) -> bool {
        self.asked_for_much
    }

    /// The peer can read no more. Requests that only ask for a long reply would delay its cancels, and its end.
    pub fn skip_long_replies(&mut self) {
        self.skips_long_replies = true;
    }

    /// Nothing was read since `since`, and the socket now holds `waiting` bytes.
    pub fn backdate(&mut self, waiting: usize, since: Time) {
        let since = self.old.map_or(since, |(_, earlier)| earlier.min(since));
        self.old = Some((self.unread.len() + waiting, since)).filter(|(count, _)| *count > 0);
    }

    /// Hands on one share of the requests in `bytes`, and keeps the rest. Each comes with its time, if it is old.
    /// Returns how long they took.
    pub fn feed(&mut self, bytes: &[u8], mut request: impl FnMut(Parsed, Option<Time>)) -> Duration {
        let mut spent = Duration::ZERO;
        let began = Instant::now();
        let written = self.old.map(|(_, since)| since);
        let of_one_age = self.old.map_or(bytes.len(), |(count, _)| count.min(bytes.len()));
        let taken = self.lines.feed(&bytes[..of_one_age], |parsed| {
            let is_long = matches!(parsed.request, Ok(Request::Orders | Request::Status));
            if !(is_long && self.skips_long_replies) {
                self.asked_for_much = is_long;
                request(parsed, written);
            }
            spent = began.elapsed();
            if spent < SHARE { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
        self.old = self.old.map(|(count, since)| (count - taken, since)).filter(|(count, _)| *count > 0);
        self.unread = bytes[taken..].to_vec();
        spent
    }

    pub fn feed_unread(&mut self, request: impl FnMut(Parsed, Option<Time>)) -> Duration {
        let unread = std::mem::take(&mut self.unread);
        self.feed(&unread, request)
    }

    pub fn finish(&mut self) -> Option<Parsed> {
        self.lines.finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PING: &[u8] = b"{\"op\":\"ping\"}\n";

    #[test]
    fn only_long_replies_are_skipped_for_a_peer_that_has_gone() {
        let mut inbox = Inbox::default();
        let mut requests = Vec::new();
        inbox.skip_long_replies();
        inbox.feed(&[b"{\"op\":\"orders\"}\n{\"op\":\"status\"}\n", PING].concat(), |parsed, _| requests.push(parsed));
        while inbox.has_unread() {
            inbox.feed_unread(|parsed, _| requests.push(parsed));
        }
        assert!(matches!(requests[..], [Parsed { request: Ok(Request::Ping), .. }]));
    }

    #[test]
    fn a_slow_request_ends_the_share_and_only_old_bytes_are_dated() {
        let mut inbox = Inbox::default();
        let mut turns = vec![Vec::new()];
        inbox.backdate(PING.len() * 2, Time(7));
        let slowly = |turn: &mut Vec<_>, written| {
            let began = Instant::now();
            turn.push(written);
            while began.elapsed() < SHARE {}
        };
        inbox.feed(&PING.repeat(3), |_, written| slowly(&mut turns[0], written));
        while inbox.has_unread() {
            let mut turn = Vec::new();
            inbox.feed_unread(|_, written| slowly(&mut turn, written));
            turns.push(turn);
        }
        assert_eq!(turns, [[Some(Time(7))], [Some(Time(7))], [None]]);
    }
}
