//! One account's channels: one upstream subscription for all who want each, the books, and how fresh they are.

mod book;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;

use self::book::Book;
use super::alarm::Alarm;
use super::links::Links;
use super::output::{ClientId, Output};
use super::recent::Recent;
use crate::base::time::{Time, ms, secs};
use crate::net::wire::SocketId;
use crate::protocol::{BookEvent, DataEvent, Decimal, Event, GapEvent, Level, Name, TradeEvent, to_line};
use crate::venue::{LinkId, MarketId};

pub(super) const BOOK: Name = Name::new_static("book");
const TRADES: Name = Name::new_static("trades");
/// The gateway's own channels. They concern the whole account, and are filed under its first market.
pub(super) const BUDGET: Name = Name::new_static("budget");
pub(super) const ORDERS: Name = Name::new_static("orders");
pub(super) const TRAFFIC: Name = Name::new_static("traffic");

const BUDGET_EVERY: Duration = ms(250);
/// How long an account waits, before it is ready, for the books that its risk limits read.
const BOOK_WAIT: Duration = secs(5);
/// An unused feed stays up this long, so that a restarting strategy costs no quota.
const LINGER: Duration = secs(30);
/// How long a book's subscription may go without its snapshot. It doubles while none comes, up to the second figure.
const SNAPSHOT_WAIT: (Duration, Duration) = (secs(5), secs(120));
/// How long a feed may be silent before it is subscribed again. It doubles while the market proves to be just quiet.
const BOOK_SILENCE: (Duration, Duration) = (secs(10), secs(60));
const OTHER_SILENCE: (Duration, Duration) = (secs(60), secs(600));
/// A trade changes the book, so one that is still silent this long after a trade is not just quiet.
const TRADE_LAG: Duration = secs(3);
/// The wait before a feed that broke is started again. It doubles while the feed keeps breaking.
const RESTART_WAIT: (Duration, Duration) = (secs(1), secs(60));

pub(super) struct Feeds {
    account: Name,
    feeds: BTreeMap<(MarketId, Name), Feed>,
    /// Somebody watches every order. It spares each event a search for that.
    orders_watched: bool,
    budget_at: Time,
}

struct Feed {
    market_name: Name,
    /// `None` for a channel of the gateway's own.
    link: Option<LinkId>,
    /// Each with whether it has missed anything.
    subscribers: Vec<(ClientId, bool)>,
    unused_since: Time,
    /// Since when a risk limit has read it.
    pinned: Option<Time>,
    upstream: Upstream,
    /// How many times in a row it broke, brought no snapshot, or proved to be quiet. The waits double with it.
    repeats: u32,
    /// The socket whose snapshot the book is built on. Without one the book is stale.
    source: Option<SocketId>,
    book: Option<Book>,
    trades: Recent,
    /// The latest line of a channel whose every message is its whole state. Positions have one for each leg.
    latest: BTreeMap<u8, Bytes>,
}

#[derive(Clone, Copy)]
enum Upstream {
    /// It may be started at this time.
    Stopped(Time),
    /// A book that waits for its snapshot.
    Starting { socket: SocketId, since: Time },
    /// `traded` is when the market first traded after `heard`.
    Running { socket: SocketId, since: Time, heard: Time, traded: Option<Time> },
}

/// A subscription for the venue to start or stop.
#[derive(Debug, PartialEq)]
pub(super) struct Switch {
    pub socket: SocketId,
    pub market: MarketId,
    pub channel: Name,
    pub on: bool,
}

fn doubled((first, longest): (Duration, Duration), times: u32) -> Duration {
    (first * (1 << times.min(8))).min(longest)
}

impl Feed {
    fn socket(&self) -> Option<SocketId> {
        match self.upstream {
            Upstream::Stopped(_) => None,
            Upstream::Starting { socket, .. } | Upstream::Running { socket, .. } => Some(socket),
        }
    }

    fn hear(&mut self, now: Time) {
        if let Upstream::Running { heard, traded, .. } = &mut self.upstream {
            (*heard, *traded) = (now, None);
        }
    }

    /// The line is encoded once. A congested client is only marked as having missed it.
    fn fan_out(&mut self, out: &mut Output, line: &Bytes) {
        for (client, missed) in &mut self.subscribers {
            if out.is_congested(*client) {
                *missed = true;
            } else {
                out.send(*client, line.clone());
            }
        }
    }

    /// What brings a subscriber up to date: the book as it stands, or word of a gap if it has `missed` anything.
    fn catch_up(&self, account: &Name, channel: &Name, missed: bool) -> Vec<Bytes> {
        let (account, market) = (account.clone(), self.market_name.clone());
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

    fn tell_state(&mut self, out: &mut Output, account: &Name, channel: &Name) {
        if !self.subscribers.is_empty() {
            self.catch_up(account, channel, true).iter().for_each(|line| self.fan_out(out, line));
        }
    }

    fn go_stale(&mut self, out: &mut Output, account: &Name) {
        if self.source.take().is_some() {
            self.tell_state(out, account, &BOOK);
        }
    }

    /// Whether it is to be subscribed on `socket` now, for the first time or because its data is overdue.
    fn is_due(&mut self, now: Time, socket: SocketId, book: bool, alarm: &mut Alarm) -> Option<Overdue> {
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

#[derive(PartialEq)]
enum Overdue {
    No,
    /// A new snapshot tells a quiet market from a dead feed.
    MaybeQuiet,
    Dead,
}

impl Feeds {
    pub fn new(account: Name) -> Feeds {
        Feeds { account, feeds: BTreeMap::new(), orders_watched: false, budget_at: Time(0) }
    }

    fn open(
        &mut self,
        now: Time,
        market: MarketId,
        market_name: &Name,
        channel: &Name,
        link: Option<LinkId>,
    ) -> &mut Feed {
        self.feeds.entry((market, channel.clone())).or_insert_with(|| Feed {
            market_name: market_name.clone(),
            link,
            subscribers: Vec::new(),
            unused_since: now,
            pinned: None,
            upstream: Upstream::Stopped(now),
            repeats: 0,
            source: None,
            book: None,
            trades: Recent::new(2000),
            latest: BTreeMap::new(),
        })
    }

    /// Returns what brings the subscriber up to date.
    pub fn subscribe(
        &mut self,
        now: Time,
        client: ClientId,
        (market, market_name): (MarketId, &Name),
        channel: &Name,
        link: Option<LinkId>,
    ) -> Vec<Bytes> {
        self.orders_watched |= *channel == ORDERS;
        let account = self.account.clone();
        let feed = self.open(now, market, market_name, channel, link);
        if feed.subscribers.iter().all(|(other, _)| *other != client) {
            feed.subscribers.push((client, false));
        }
        feed.catch_up(&account, channel, false)
    }

    pub fn unsubscribe(&mut self, now: Time, client: ClientId, market: MarketId, channel: &Name) {
        let key = (market, channel.clone());
        let Some(feed) = self.feeds.get_mut(&key) else { return };
        feed.subscribers.retain(|(other, _)| *other != client);
        feed.unused_since = now;
        if feed.link.is_none() && feed.subscribers.is_empty() {
            self.feeds.remove(&key);
            self.orders_watched &= *channel != ORDERS;
        }
    }

    /// Keeps a book up for the risk limits, by this link; with none, no longer.
    pub fn pin_book(&mut self, now: Time, market: MarketId, market_name: &Name, link: Option<LinkId>) {
        if link.is_some() {
            self.open(now, market, market_name, &BOOK, link).pinned.get_or_insert(now);
        } else if let Some(feed) = self.feeds.get_mut(&(market, BOOK)) {
            feed.pinned = None;
        }
    }

    /// Whether a risk limit reads the market's book, and it is still worth waiting for.
    pub fn awaits_book(&self, now: Time, market: MarketId, alarm: &mut Alarm) -> bool {
        let pinned = self.feeds.get(&(market, BOOK)).filter(|feed| feed.book.is_none()).and_then(|feed| feed.pinned);
        pinned.is_some_and(|since| !alarm.has_come(now, since + BOOK_WAIT))
    }

    /// The best bid and ask, while the book is live.
    pub fn touch(&self, market: MarketId) -> Option<(Decimal, Decimal)> {
        self.feeds.get(&(market, BOOK)).filter(|feed| feed.source.is_some())?.book.as_ref()?.touch()
    }

    /// The market and link of each feed that the venue carries.
    pub fn links(&self) -> impl Iterator<Item = (MarketId, LinkId)> {
        self.feeds.iter().filter_map(|((market, _), feed)| Some((*market, feed.link?)))
    }

    /// What has to be started or stopped. `link_of` gives a channel's link, or `None` if its market is not to be had.
    pub fn tend(
        &mut self,
        now: Time,
        links: &Links,
        link_of: impl Fn(MarketId, &Name) -> Option<LinkId>,
        out: &mut Output,
        alarm: &mut Alarm,
    ) -> Vec<Switch> {
        let mut switches = Vec::new();
        self.feeds.retain(|(market, channel), feed| {
            let mut switch =
                |socket, on| switches.push(Switch { socket, market: *market, channel: channel.clone(), on });
            if feed.link.is_none() {
                return true;
            }
            if feed.subscribers.is_empty() && feed.pinned.is_none() && alarm.has_come(now, feed.unused_since + LINGER) {
                feed.socket().into_iter().for_each(|socket| switch(socket, false));
                alarm.set(now);
                return false;
            }
            let Some(link) = link_of(*market, channel) else {
                feed.go_stale(out, &self.account);
                feed.upstream = Upstream::Stopped(now);
                return true;
            };
            feed.link = Some(link);
            let Some(socket) = links.socket(link) else { return true };
            let Some(overdue) = feed.is_due(now, socket, *channel == BOOK, alarm) else { return true };
            if overdue == Overdue::Dead {
                feed.repeats = if feed.source.is_some() { 0 } else { feed.repeats + 1 };
                feed.go_stale(out, &self.account);
            }
            feed.upstream = if *channel == BOOK {
                Upstream::Starting { socket, since: now }
            } else {
                feed.repeats += u32::from(overdue == Overdue::MaybeQuiet);
                Upstream::Running { socket, since: now, heard: now, traded: None }
            };
            switch(socket, true);
            alarm.set(now + SNAPSHOT_WAIT.0);
            true
        });
        switches
    }

    pub fn on_book(
        &mut self,
        now: Time,
        (socket, market): (SocketId, MarketId),
        snapshot: bool,
        (bids, asks): (Vec<Level>, Vec<Level>),
        out: &mut Output,
        alarm: &mut Alarm,
    ) {
        let Some(feed) = self.feeds.get_mut(&(market, BOOK)) else { return };
        let opening = snapshot && matches!(feed.upstream, Upstream::Starting { socket: on, .. } if on == socket);
        if opening {
            let mut book = Book::default();
            book.apply(true, &bids, &asks);
            let unchanged = feed.source == Some(socket) && feed.book.as_ref() == Some(&book);
            feed.repeats = if unchanged { feed.repeats + 1 } else { 0 };
            feed.upstream = Upstream::Running { socket, since: now, heard: now, traded: None };
            alarm.set(if feed.source.is_none() { now } else { now + BOOK_SILENCE.0 });
            (feed.source, feed.book) = (Some(socket), Some(book));
            if !unchanged {
                feed.tell_state(out, &self.account, &BOOK);
            }
            return;
        }
        let Some(book) = feed.book.as_mut().filter(|_| feed.source == Some(socket)) else { return };
        book.apply(snapshot, &bids, &asks);
        feed.hear(now);
        if std::mem::take(&mut feed.repeats) > 0 {
            alarm.set(now + BOOK_SILENCE.0);
        }
        if snapshot {
            feed.tell_state(out, &self.account, &BOOK);
        } else if !feed.subscribers.is_empty() {
            let (account, market) = (self.account.clone(), feed.market_name.clone());
            feed.fan_out(
                out,
                &to_line(&Event::Book(BookEvent { account, market, snapshot, stale: false, bids, asks })),
            );
        }
    }

    /// The event's account and market are filled in here.
    pub fn on_trade(&mut self, now: Time, market: MarketId, trade: TradeEvent, out: &mut Output, alarm: &mut Alarm) {
        let Some(feed) = self.feeds.get_mut(&(market, TRADES)) else { return };
        if !feed.trades.insert(&trade.trade_id) {
            return;
        }
        feed.hear(now);
        feed.repeats = 0;
        let event = TradeEvent { account: self.account.clone(), market: feed.market_name.clone(), ..trade };
        feed.fan_out(out, &to_line(&Event::Trade(event)));
        if let Some(Feed { upstream: Upstream::Running { heard, traded: traded @ None, .. }, .. }) =
            self.feeds.get_mut(&(market, BOOK))
            // The book's word of a trade may come just before the trade's own.
            && now >= *heard + secs(1)
        {
            *traded = Some(now);
            alarm.set(now + TRADE_LAG);
        }
    }

    pub fn on_data(
        &mut self,
        now: Time,
        (market, leg): (MarketId, u8),
        channel: Name,
        data: serde_json::Value,
        out: &mut Output,
    ) {
        let Some(feed) = self.feeds.get_mut(&(market, channel.clone())) else { return };
        let (account, market) = (self.account.clone(), feed.market_name.clone());
        let line = to_line(&Event::Data(DataEvent { account, market, channel, data }));
        feed.hear(now);
        feed.repeats = 0;
        feed.fan_out(out, &line);
        feed.latest.insert(leg, line);
    }

    /// The channel broke, and must be started again.
    pub fn on_lost(&mut self, now: Time, socket: SocketId, market: MarketId, channel: &Name, out: &mut Output) {
        let Some(feed) = self.feeds.get_mut(&(market, channel.clone())) else { return };
        if feed.source == Some(socket) {
            feed.go_stale(out, &self.account);
        }
        if feed.socket() != Some(socket) {
            return;
        }
        // A feed that had run for a while restarts at once; one that fails as it starts waits.
        let stable = matches!(feed.upstream, Upstream::Running { since, .. } if now >= since + BOOK_SILENCE.0);
        feed.repeats = if stable { 0 } else { feed.repeats + 1 };
        feed.upstream = Upstream::Stopped(if stable { now } else { now + doubled(RESTART_WAIT, feed.repeats - 1) });
        feed.latest.clear();
        if *channel != BOOK {
            feed.tell_state(out, &self.account, channel);
        }
    }

    pub fn on_socket_lost(&mut self, now: Time, socket: SocketId, out: &mut Output) {
        let on_it = self.feeds.iter().filter(|(_, feed)| feed.socket() == Some(socket) || feed.source == Some(socket));
        for key in on_it.map(|(key, _)| key.clone()).collect::<Vec<_>>() {
            self.on_lost(now, socket, key.0, &key.1, out);
            // The dials are paced already.
            if let Some(feed) = self.feeds.get_mut(&key).filter(|feed| feed.socket().is_none()) {
                (feed.upstream, feed.repeats) = (Upstream::Stopped(now), 0);
            }
        }
    }

    /// The client has read its backlog, and gets what it missed meanwhile.
    pub fn on_decongested(&mut self, client: ClientId, out: &mut Output) {
        for ((_, channel), feed) in &mut self.feeds {
            let Some((_, missed)) = feed.subscribers.iter_mut().find(|(other, _)| *other == client) else { continue };
            if std::mem::take(missed) {
                feed.catch_up(&self.account, channel, true).into_iter().for_each(|line| out.send(client, line));
            }
        }
    }

    pub fn are_orders_watched(&self) -> bool {
        self.orders_watched
    }

    /// Passes an event of a strategy's to the admins who watch, with the strategy's name in it.
    pub fn on_owned_event(&mut self, strategy: &Name, line: &[u8], out: &mut Output) {
        if let Some(feed) = self.feeds.get_mut(&(0, ORDERS)) {
            // A strategy's name holds nothing that JSON escapes.
            let named = [&line[..line.len() - 2], b",\"strategy\":\"", strategy.as_bytes(), b"\"}\n"].concat();
            feed.fan_out(out, &named.into());
        }
    }

    /// Tells the budgets to their subscribers if it is time and they have changed.
    pub fn tend_budgets(&mut self, now: Time, event: impl FnOnce() -> Event, out: &mut Output, alarm: &mut Alarm) {
        let Some(feed) = self.feeds.get_mut(&(0, BUDGET)) else { return };
        if alarm.has_come(now, self.budget_at) {
            self.budget_at = now + BUDGET_EVERY;
            alarm.set(self.budget_at);
            let line = to_line(&event());
            if feed.latest.insert(0, line.clone()).as_ref() != Some(&line) {
                feed.fan_out(out, &line);
            }
        }
    }

    /// We were stalled for this long, which is no silence of a feed's.
    pub fn excuse(&mut self, stall: Duration) {
        for feed in self.feeds.values_mut() {
            match &mut feed.upstream {
                Upstream::Stopped(_) => {}
                Upstream::Starting { since, .. } => *since = *since + stall,
                Upstream::Running { heard, traded, .. } => (*heard, *traded) = (*heard + stall, None),
            }
        }
    }
}
