//! Market data: one upstream subscription for all of a channel's subscribers.

use std::time::Duration;

use bytes::Bytes;

use super::Account;
use crate::base::text::printable;
use crate::base::time::{Time, ms, secs};
use crate::engine::book::Book;
use crate::engine::output::Line;
use crate::engine::recent::Recent;
use crate::engine::shared::{ClientId, Shared};
use crate::net::wire::SocketId;
use crate::protocol::{
    BookEvent, BudgetEvent, DataEvent, Decimal, Error, ErrorCode, Event, GapEvent, Level, Name, Side, TradeEvent,
    to_line,
};
use crate::venue::{LinkId, MarketId};

const BOOK: Name = Name::new_static("book");
const TRADES: Name = Name::new_static("trades");
/// The gateway's own channels.
const BUDGET: Name = Name::new_static("budget");
const ORDERS: Name = Name::new_static("orders");
const BUDGET_EVERY: Duration = ms(250);
/// How long an account waits, before it is ready, for the books that its risk limits read.
const BOOK_WAIT: Duration = secs(5);
const MAX_SUBSCRIPTIONS: usize = 1024;
/// An unused feed stays up this long, so that a restarting strategy costs no quota.
const LINGER: Duration = secs(30);
const SNAPSHOT_WAIT: Duration = secs(20);
const RESTART_WAIT: Duration = secs(1);

pub(super) struct Feed {
    pub link: LinkId,
    clients: Vec<ClientId>,
    unused_since: Time,
    /// Since when a risk limit has read it.
    pinned: Option<Time>,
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

impl Feed {
    fn new(link: LinkId, now: Time) -> Feed {
        Feed {
            link,
            clients: Vec::new(),
            unused_since: now,
            pinned: None,
            socket: None,
            start_at: now,
            source: None,
            book: None,
            trades: Recent::new(2000),
            latest: None,
        }
    }
}

impl Account {
    pub fn pin_books(&mut self, now: Time, pinned: bool) {
        for market in 0..self.markets.len() {
            let link = self.venue.feed(market, &BOOK).filter(|_| pinned);
            link.map(|link| self.feeds.entry((market, BOOK)).or_insert_with(|| Feed::new(link, now)));
            self.feeds
                .entry((market, BOOK))
                .and_modify(|feed| feed.pinned = pinned.then(|| feed.pinned.unwrap_or(now)));
        }
        self.wake(now);
    }

    pub(super) fn awaits_books(&self, now: Time) -> bool {
        self.feeds.values().any(|feed| feed.book.is_none() && feed.pinned.is_some_and(|since| now < since + BOOK_WAIT))
    }

    /// The best bid and ask, while the book is live.
    pub(super) fn touch(&self, market: MarketId) -> Option<(Decimal, Decimal)> {
        self.feeds.get(&(market, BOOK)).filter(|feed| feed.source.is_some())?.book.as_ref()?.touch()
    }

    /// Sends an order or fill event to its owner, and with the owner's name to the admins who watch.
    pub(super) fn publish(&self, sh: &mut Shared, strategy: &Name, seq: u64, line: Line) {
        if self.feeds.contains_key(&(0, ORDERS)) {
            let line = sh.out.bytes(&line);
            // A strategy's name holds nothing that JSON escapes.
            let named = [&line[..line.len() - 2], b",\"strategy\":\"", strategy.as_bytes(), b"\"}\n"].concat();
            self.fan_out(sh, 0, &ORDERS, &named.into());
        }
        sh.publish(strategy, seq, line);
    }

    fn tend_budget_feed(&mut self, sh: &mut Shared) {
        let now = sh.now;
        if self.feeds.get(&(0, BUDGET)).map(|feed| feed.start_at).is_some_and(|at| self.due(now, at)) {
            let line =
                to_line(&Event::Budget(BudgetEvent { account: self.name().clone(), budgets: self.budget_status(sh) }));
            let Some(feed) = self.feeds.get_mut(&(0, BUDGET)) else { return };
            feed.start_at = now + BUDGET_EVERY;
            if feed.latest.replace(line.clone()).as_ref() != Some(&line) {
                self.fan_out(sh, 0, &BUDGET, &line);
            }
            self.wake(now + BUDGET_EVERY);
        }
    }

    pub fn subscribe(
        &mut self,
        sh: &mut Shared,
        client: ClientId,
        market: MarketId,
        channel: &Name,
    ) -> Result<(), Error> {
        let own = [BUDGET, ORDERS].contains(channel).then(|| self.venue.profile().markets[market].reports);
        let link = own.or_else(|| self.venue.feed(market, channel)).ok_or_else(|| {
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
        let feed = self.feeds.entry((market, channel.clone())).or_insert_with(|| Feed::new(link, now));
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
                _ => sh.out.send(*id, line.clone()),
            }
        }
    }

    pub(super) fn tend_feeds(&mut self, sh: &mut Shared) {
        let now = sh.now;
        self.feeds.retain(|(_, channel), feed| ![BUDGET, ORDERS].contains(channel) || !feed.clients.is_empty());
        self.tend_budget_feed(sh);
        for key in
            self.feeds.keys().filter(|(_, channel)| ![BUDGET, ORDERS].contains(channel)).cloned().collect::<Vec<_>>()
        {
            self.feeds[&key].pinned.map(|since| self.due(now, since + BOOK_WAIT));
            let (market, channel) = (key.0, &key.1);
            let link = self.venue.feed(market, channel).unwrap_or(self.feeds[&key].link);
            let socket = self.links[link].socket;
            let feed = &self.feeds[&key];
            let (started, start_at, unused) = (
                feed.socket,
                feed.start_at,
                (feed.clients.is_empty() && feed.pinned.is_none()).then_some(feed.unused_since),
            );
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
        if feed.book.is_none() {
            self.upkeep_at = sh.now;
        }
        feed.book.get_or_insert_default().apply(snapshot, &bids, &asks);
        if feed.clients.is_empty() {
            return;
        }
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
