//! One channel of one market: its subscribers, its upstream subscription, and the latest that it has said.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use ordergate_base::time::{Time, secs};
use ordergate_protocol::{BboEvent, BookEvent, Event, GapEvent, Name, to_line};
use ordergate_venue::wire::SocketId;
use ordergate_venue::{LegKind, LinkId, Mark};

use super::BOOK;
use super::audience::Audience;
use super::book::Book;
use crate::alarm::Alarm;
use crate::output::Output;
use crate::recent::Recent;

/// How long a book's subscription may go without its snapshot. It doubles while none comes, up to the second figure.
pub(super) const SNAPSHOT_WAIT: (Duration, Duration) = (secs(5), secs(120));
/// How long a feed may be silent before it is subscribed again. It doubles while the market proves to be just quiet.
pub(super) const BOOK_SILENCE: (Duration, Duration) = (secs(10), secs(60));
const OTHER_SILENCE: (Duration, Duration) = (secs(60), secs(600));
/// A trade changes the book, so one that is still silent this long after a trade is not just quiet.
pub(super) const TRADE_LAG: Duration = secs(3);

pub(super) struct Feed {
    pub market_name: Name,
    /// `None` for a channel of the gateway's own, and for one that is polled.
    pub link: Option<LinkId>,
    pub subscribers: Audience,
    /// For a book: those who want only its best bid and ask, and what they were last told.
    pub bbo_subscribers: Audience,
    pub bbo: Option<BboEvent>,
    /// For `mark`: what its subscribers were last told.
    pub mark: Option<Mark>,
    pub unused_since: Time,
    /// Since when a risk limit has read it.
    pub pinned: Option<Time>,
    pub upstream: Upstream,
    /// How many times in a row it broke, brought no snapshot, or proved to be quiet. The waits double with it.
    pub repeats: u32,
    /// The socket whose snapshot the book is built on. Without one the book is stale.
    pub source: Option<SocketId>,
    pub book: Option<Book>,
    pub trades: Recent,
    /// The latest line of a channel whose every message is its whole state. Positions have one for each leg.
    pub latest: BTreeMap<LegKind, Bytes>,
}

#[derive(Clone, Copy)]
pub(super) enum Upstream {
    /// Not subscribed at the venue. It may be subscribed from this time on.
    Stopped(Time),
    /// A book that waits for its snapshot.
    Starting { socket: SocketId, since: Time },
    /// `traded` is when the market first traded after `heard`.
    Running { socket: SocketId, since: Time, heard: Time, traded: Option<Time> },
}

/// A wait that starts at `first`, doubled so many times, up to `longest`.
pub(super) fn doubled((first, longest): (Duration, Duration), times: u32) -> Duration {
    // Enough to reach the longest of any wait here, and too few to overflow.
    const MAX_DOUBLINGS: u32 = 8;
    let factor = 2_u32.pow(times.min(MAX_DOUBLINGS));
    (first * factor).min(longest)
}

impl Feed {
    pub fn socket(&self) -> Option<SocketId> {
        match self.upstream {
            Upstream::Stopped(_) => None,
            Upstream::Starting { socket, .. } | Upstream::Running { socket, .. } => Some(socket),
        }
    }

    pub fn hear(&mut self, now: Time) {
        if let Upstream::Running { heard, traded, .. } = &mut self.upstream {
            *heard = now;
            *traded = None;
        }
    }

    /// What brings a subscriber up to date: the book as it stands, or word of a gap if it has `missed` anything.
    pub fn catch_up(&self, account: &Name, channel: &Name, missed: bool) -> Vec<Bytes> {
        let account = account.clone();
        let market = self.market_name.clone();
        if *channel == BOOK {
            let Some((bids, asks)) = self.book.as_ref().map(Book::levels) else { return Vec::new() };
            let stale = self.source.is_none();
            return vec![to_line(&Event::Book(BookEvent { account, market, snapshot: true, stale, bids, asks }))];
        }
        if self.latest.is_empty() && missed {
            return vec![to_line(&Event::Gap(GapEvent { account, market, channel: channel.clone() }))];
        }
        self.latest.values().cloned().collect()
    }

    pub fn tell_state(&mut self, out: &mut Output, account: &Name, channel: &Name) {
        if !self.subscribers.is_empty() {
            for line in self.catch_up(account, channel, true) {
                self.subscribers.tell(out, &line);
            }
        }
        self.tell_bbo(out, account);
    }

    /// Its best bid and ask, once it has had a book.
    pub fn best(&self, account: &Name) -> Option<BboEvent> {
        let stale = self.source.is_none();
        let book = self.book.as_ref()?;
        let (bid, bid_qty) = if stale { (None, None) } else { book.best_bid().unzip() };
        let (ask, ask_qty) = if stale { (None, None) } else { book.best_ask().unzip() };
        Some(BboEvent { account: account.clone(), market: self.market_name.clone(), bid, bid_qty, ask, ask_qty, stale })
    }

    pub fn tell_bbo(&mut self, out: &mut Output, account: &Name) {
        if self.bbo_subscribers.is_empty() {
            return;
        }
        let Some(best) = self.best(account) else { return };
        if self.bbo.as_ref() != Some(&best) {
            self.bbo = Some(best.clone());
            self.bbo_subscribers.tell(out, &to_line(&Event::Bbo(best)));
        }
    }

    pub fn bbo_line(&self) -> Option<Bytes> {
        self.bbo.clone().map(|best| to_line(&Event::Bbo(best)))
    }

    pub fn is_used(&self) -> bool {
        !self.subscribers.is_empty() || !self.bbo_subscribers.is_empty() || self.pinned.is_some()
    }

    pub fn go_stale(&mut self, out: &mut Output, account: &Name) {
        if self.source.take().is_some() {
            self.tell_state(out, account, &BOOK);
        }
    }

    /// Whether it is to be subscribed on `socket` now, for the first time or because its data is overdue.
    pub fn is_due(&mut self, now: Time, socket: SocketId, book: bool, alarm: &mut Alarm) -> Option<Overdue> {
        match self.upstream {
            Upstream::Stopped(at) => alarm.has_come(now, at).then_some(Overdue::No),
            _ if self.socket() != Some(socket) => Some(Overdue::No),
            Upstream::Starting { since, .. } => {
                // A book that is still trusted gets the shortest wait.
                let wait = doubled(SNAPSHOT_WAIT, if self.source.is_some() { 0 } else { self.repeats });
                alarm.has_come(now, since + wait).then_some(Overdue::Dead)
            }
            Upstream::Running { traded: Some(at), .. } if alarm.has_come(now, at + TRADE_LAG) => Some(Overdue::Dead),
            Upstream::Running { heard, .. } => {
                let silence = doubled(if book { BOOK_SILENCE } else { OTHER_SILENCE }, self.repeats);
                alarm.has_come(now, heard + silence).then_some(Overdue::MaybeQuiet)
            }
        }
    }
}

/// Why a feed is to be subscribed now.
#[derive(PartialEq)]
pub(super) enum Overdue {
    /// Nothing is late: it is just not subscribed on this socket yet.
    No,
    /// A new snapshot tells a quiet market from a dead feed.
    MaybeQuiet,
    /// Its snapshot never came, or the market has traded and the book has not moved.
    Dead,
}
