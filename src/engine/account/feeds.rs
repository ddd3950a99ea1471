//! Market data: one upstream subscription for all of a channel's subscribers.

use std::time::Duration;

use bytes::Bytes;

use super::Account;
use crate::engine::book::Book;
use crate::engine::recent::Recent;
use crate::engine::shared::{ClientId, Shared};
use crate::protocol::{
    BookEvent, DataEvent, Decimal, Error, ErrorCode, Event, GapEvent, Level, Name, Side, TradeEvent, to_line,
};
use crate::text::printable;
use crate::time::{Time, secs};
use crate::venue::{LinkId, MarketId};
use crate::wire::SocketId;

const BOOK: Name = Name::new_static("book");
const TRADES: Name = Name::new_static("trades");
const MAX_SUBSCRIPTIONS: usize = 1024;
/// An unused feed stays up this long, so that a restarting strategy costs no quota.
const LINGER: Duration = secs(30);
const SNAPSHOT_WAIT: Duration = secs(20);
const RESTART_WAIT: Duration = secs(1);

pub(super) struct Feed {
    pub link: LinkId,
    clients: Vec<ClientId>,
    unused_since: Time,
    /// The socket that it was started on.
    socket: Option<SocketId>,
    /// When it may be started again; for a book, also when it must be if no snapshot has come.
    start_at: Time,
    /// The socket whose snapshot the book is built on. Without one the book is stale.
    source: Option<SocketId>,
    book: Option<Book>,
    trades: Recent,
    /// The latest line of a channel whose every message is its whole state.
    latest: Option<Bytes>,
}

impl Account {
    pub fn subscribe(
        &mut self,
        sh: &mut Shared,
        client: ClientId,
        market: MarketId,
        channel: &Name,
    ) -> Result<(), Error> {
        let link = self.venue.feed(market, channel).ok_or_else(|| {
            Error::new(
                ErrorCode::Unsupported,
                format!("{} has no channel `{}`", self.settings.venue.venue, printable(channel, 64)),
            )
        })?;
        let Some(state) = sh.clients.get_mut(&client) else { return Ok(()) };
        let key = (self.id, market, channel.clone());
        if state.feeds.len() >= MAX_SUBSCRIPTIONS && !state.feeds.contains_key(&key) {
            return Err(Error::new(
                ErrorCode::TooManySubscriptions,
                format!("a connection may have {MAX_SUBSCRIPTIONS} subscriptions"),
            ));
        }
        let now = sh.now;
        let feed = self.feeds.entry((market, channel.clone())).or_insert_with(|| Feed {
            link,
            clients: Vec::new(),
            unused_since: now,
            socket: None,
            start_at: now,
            source: None,
            book: None,
            trades: Recent::new(2000),
            latest: None,
        });
        if state.feeds.insert(key, false).is_none() {
            feed.clients.push(client);
        }
        self.wake(now);
        Ok(())
    }

    pub fn unsubscribe(&mut self, sh: &mut Shared, client: ClientId, market: MarketId, channel: &Name) {
        sh.clients.get_mut(&client).map(|state| state.feeds.remove(&(self.id, market, channel.clone())));
        if let Some(feed) = self.feeds.get_mut(&(market, channel.clone())) {
            feed.clients.retain(|other| *other != client);
            feed.unused_since = sh.now;
        }
        self.wake(sh.now);
    }

    /// What brings a subscriber up to date: the book as it stands, or word of a gap if it has `missed` anything.
    pub fn catch_up(&self, market: MarketId, channel: &Name, missed: bool) -> Option<Bytes> {
        let feed = self.feeds.get(&(market, channel.clone()))?;
        let (account, market) = (self.name().clone(), self.venue.profile().markets[market].name.clone());
        if *channel == BOOK {
            let (bids, asks) = feed.book.as_ref()?.levels();
            Some(to_line(&Event::Book(BookEvent {
                account,
                market,
                snapshot: true,
                stale: feed.source.is_none(),
                bids,
                asks,
            })))
        } else {
            feed.latest.clone().or_else(|| {
                missed.then(|| to_line(&Event::Gap(GapEvent { account, market, channel: channel.clone() })))
            })
        }
    }

    /// The line is encoded once. A congested client is only marked as having missed it.
    fn fan_out(&self, sh: &mut Shared, market: MarketId, channel: &Name, line: &Bytes) {
        for id in self.feeds.get(&(market, channel.clone())).map_or(&[][..], |feed| &feed.clients) {
            match sh.clients.get_mut(id) {
                Some(client) if client.congested => drop(client.feeds.insert((self.id, market, channel.clone()), true)),
                _ => sh.out.lines.push((*id, line.clone())),
            }
        }
    }

    pub(super) fn tend_feeds(&mut self, sh: &mut Shared) {
        let now = sh.now;
        for key in self.feeds.keys().cloned().collect::<Vec<_>>() {
            let (market, channel) = (key.0, &key.1);
            let link = self.venue.feed(market, channel).unwrap_or(self.feeds[&key].link);
            let socket = self.links[link].socket;
            let feed = &self.feeds[&key];
            let (started, start_at, unused) =
                (feed.socket, feed.start_at, feed.clients.is_empty().then_some(feed.unused_since));
            let lacks_snapshot = *channel == BOOK && feed.source != socket;
            if unused.is_some_and(|since| self.due(now, since + LINGER)) {
                self.feeds.remove(&key);
                started
                    .inspect(|socket| self.ask(sh, |venue, cx| venue.subscribe(*socket, market, channel, false, cx)));
                self.wake(now);
            } else if let Some(socket) = socket.filter(|_| started != socket || lacks_snapshot) {
                let handover = started.is_some_and(|old| old != socket);
                if handover || self.due(now, start_at) {
                    self.ask(sh, |venue, cx| venue.subscribe(socket, market, channel, true, cx));
                    self.feeds.entry(key).and_modify(|feed| {
                        (feed.link, feed.socket, feed.start_at) = (link, Some(socket), now + SNAPSHOT_WAIT)
                    });
                    self.wake(now + SNAPSHOT_WAIT);
                }
            } else if let Some(feed) = self.feeds.get_mut(&key) {
                feed.link = link;
            }
        }
        self.drain_signals(sh);
    }

    pub(super) fn on_book(
        &mut self,
        sh: &mut Shared,
        socket: SocketId,
        market: MarketId,
        snapshot: bool,
        bids: Vec<Level>,
        asks: Vec<Level>,
    ) {
        let Some(feed) = self.feeds.get_mut(&(market, BOOK)) else { return };
        if snapshot && feed.socket == Some(socket) {
            feed.source = Some(socket);
        }
        if feed.source != Some(socket) {
            return;
        }
        feed.book.get_or_insert_default().apply(snapshot, &bids, &asks);
        let line = if snapshot {
            self.catch_up(market, &BOOK, false)
        } else {
            let (account, market) = (self.name().clone(), self.venue.profile().markets[market].name.clone());
            Some(to_line(&Event::Book(BookEvent { account, market, snapshot, stale: false, bids, asks })))
        };
        line.inspect(|line| self.fan_out(sh, market, &BOOK, line));
    }

    pub(super) fn on_trade(
        &mut self,
        sh: &mut Shared,
        market: MarketId,
        trade_id: Name,
        side: Side,
        (price, qty): (Decimal, Decimal),
        time_ms: Option<u64>,
    ) {
        if self.feeds.get_mut(&(market, TRADES)).is_some_and(|feed| feed.trades.insert(&trade_id)) {
            let (account, name) = (self.name().clone(), self.venue.profile().markets[market].name.clone());
            let event = Event::Trade(TradeEvent { account, market: name, trade_id, side, price, qty, time_ms });
            self.fan_out(sh, market, &TRADES, &to_line(&event));
        }
    }

    pub(super) fn on_data(
        &mut self,
        sh: &mut Shared,
        market: MarketId,
        channel: &'static str,
        data: serde_json::Value,
    ) {
        let channel = Name::new_static(channel);
        let Some(feed) = self.feeds.get_mut(&(market, channel.clone())) else { return };
        let (account, name) = (self.settings.name.clone(), self.venue.profile().markets[market].name.clone());
        let line = to_line(&Event::Data(DataEvent { account, market: name, channel: channel.clone(), data }));
        feed.latest = Some(line.clone());
        self.fan_out(sh, market, &channel, &line);
    }

    pub(super) fn on_feed_lost(&mut self, sh: &mut Shared, socket: SocketId, market: MarketId, channel: Name) {
        let Some(feed) = self.feeds.get_mut(&(market, channel.clone())) else { return };
        let stopped = feed.socket.take_if(|on| *on == socket).is_some();
        let went_stale = feed.source.take_if(|on| *on == socket).is_some();
        if stopped {
            feed.latest = None;
            // A feed that had run for a while restarts at once; one that fails as it starts waits.
            feed.start_at = if sh.now >= feed.start_at {
                sh.now
            } else {
                sh.now + if went_stale { RESTART_WAIT } else { RESTART_WAIT * 5 }
            };
            self.wake(sh.now);
        }
        if went_stale || (stopped && channel != BOOK) {
            self.catch_up(market, &channel, true).inspect(|line| self.fan_out(sh, market, &channel, line));
        }
    }

    pub(super) fn on_feed_socket_lost(&mut self, sh: &mut Shared, socket: SocketId) {
        let on_it = self.feeds.iter().filter(|(_, feed)| feed.socket == Some(socket) || feed.source == Some(socket));
        for key in on_it.map(|(key, _)| key.clone()).collect::<Vec<_>>() {
            self.on_feed_lost(sh, socket, key.0, key.1.clone());
            // The dials are paced already.
            self.feeds
                .entry(key)
                .and_modify(|feed| feed.start_at = if feed.socket.is_none() { sh.now } else { feed.start_at });
        }
    }
}
