//! One account's channels: one upstream subscription for all who want each, the books, and how fresh they are.

mod audience;
mod book;
mod feed;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use ordergate_base::time::{Time, ms, secs};
use ordergate_protocol::{BookEvent, DataEvent, Decimal, Event, Level, MarkEvent, Name, TradeEvent, to_line};
use ordergate_venue::wire::SocketId;
use ordergate_venue::{LegKind, LinkId, Mark, MarketId};

use self::audience::Audience;
use self::book::Book;
use self::feed::{BOOK_SILENCE, Feed, Overdue, SNAPSHOT_WAIT, TRADE_LAG, Upstream, doubled};
use super::alarm::Alarm;
use super::links::Links;
use super::output::{ClientId, Output};
use super::recent::Recent;

pub(super) const BOOK: Name = Name::new_static("book");
pub(super) const BBO: Name = Name::new_static("bbo");
pub(super) const MARK: Name = Name::new_static("mark");
const TRADES: Name = Name::new_static("trades");
/// The gateway's own channels. They concern the whole account, and are filed under its first market.
pub(super) const BUDGET: Name = Name::new_static("budget");
pub(super) const ORDERS: Name = Name::new_static("orders");
pub(super) const TRAFFIC: Name = Name::new_static("traffic");

pub const BUDGET_EVERY: Duration = ms(250);
/// How long an account waits, before it is ready, for the books that its risk limits read.
const BOOK_WAIT: Duration = secs(5);
/// An unused feed stays up this long, so that a restarting strategy costs no quota.
const LINGER: Duration = secs(30);
/// The wait before a feed that broke is started again. It doubles while the feed keeps breaking.
const RESTART_WAIT: (Duration, Duration) = (secs(1), secs(60));

pub(super) struct Feeds {
    account: Name,
    feeds: BTreeMap<(MarketId, Name), Feed>,
    /// Somebody watches every order. It spares each event a search for that.
    orders_watched: bool,
    budget_at: Time,
}

/// A subscription for the venue to start or stop.
#[derive(Debug, PartialEq)]
pub(super) struct Switch {
    pub socket: SocketId,
    pub market: MarketId,
    pub channel: Name,
    pub on: bool,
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
            subscribers: Audience::default(),
            bbo_subscribers: Audience::default(),
            bbo: None,
            mark: None,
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
        alarm: &mut Alarm,
    ) -> Vec<Bytes> {
        alarm.ring();
        self.orders_watched |= *channel == ORDERS;
        let account = self.account.clone();
        if *channel == BBO {
            let feed = self.open(now, market, market_name, &BOOK, link);
            feed.bbo_subscribers.add(client);
            feed.bbo = feed.best(&account);
            return feed.bbo_line().into_iter().collect();
        }
        let feed = self.open(now, market, market_name, channel, link);
        feed.subscribers.add(client);
        feed.catch_up(&account, channel, false)
    }

    pub fn unsubscribe(&mut self, now: Time, client: ClientId, market: MarketId, channel: &Name, alarm: &mut Alarm) {
        alarm.ring();
        let key = (market, if *channel == BBO { BOOK } else { channel.clone() });
        let Some(feed) = self.feeds.get_mut(&key) else { return };
        let audience = if *channel == BBO { &mut feed.bbo_subscribers } else { &mut feed.subscribers };
        audience.remove(client);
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
            if !feed.is_used() && alarm.has_come(now, feed.unused_since + LINGER) {
                if let Some(socket) = feed.socket() {
                    switch(socket, false);
                }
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
            feed.source = Some(socket);
            feed.book = Some(book);
            if !unchanged {
                feed.tell_state(out, &self.account, &BOOK);
            }
            return;
        }
        if feed.source != Some(socket) {
            return;
        }
        let Some(book) = &mut feed.book else { return };
        book.apply(snapshot, &bids, &asks);
        feed.hear(now);
        if std::mem::take(&mut feed.repeats) > 0 {
            alarm.set(now + BOOK_SILENCE.0);
        }
        if snapshot {
            return feed.tell_state(out, &self.account, &BOOK);
        }
        feed.tell_bbo(out, &self.account);
        if !feed.subscribers.is_empty() {
            let account = self.account.clone();
            let market = feed.market_name.clone();
            feed.subscribers
                .tell(out, &to_line(&Event::Book(BookEvent { account, market, snapshot, stale: false, bids, asks })));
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
        feed.subscribers.tell(out, &to_line(&Event::Trade(event)));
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
        (market, leg): (MarketId, LegKind),
        channel: Name,
        data: serde_json::Value,
        out: &mut Output,
    ) {
        let Some(feed) = self.feeds.get_mut(&(market, channel.clone())) else { return };
        let account = self.account.clone();
        let market = feed.market_name.clone();
        let line = to_line(&Event::Data(DataEvent { account, market, channel, data }));
        feed.hear(now);
        feed.repeats = 0;
        feed.subscribers.tell(out, &line);
        feed.latest.insert(leg, line);
    }

    /// The markets whose mark prices somebody wants, where no stream has them.
    pub fn polled_marks(&self) -> impl Iterator<Item = MarketId> {
        let polled = self.feeds.iter().filter(|((_, channel), feed)| feed.link.is_none() && *channel == MARK);
        polled.map(|((market, _), _)| *market)
    }

    pub fn on_mark(&mut self, now: Time, market: MarketId, mark: Mark, out: &mut Output) {
        let Some(feed) = self.feeds.get_mut(&(market, MARK)) else { return };
        feed.hear(now);
        feed.repeats = 0;
        if feed.mark.replace(mark) == Some(mark) && !feed.latest.is_empty() {
            return;
        }
        let Mark { price: mark_price, index_price, funding_rate, next_funding_ms } = mark;
        let account = self.account.clone();
        let market = feed.market_name.clone();
        let time_ms = out.wall_clock.unix_ms(now);
        let event = MarkEvent { account, market, mark_price, index_price, funding_rate, next_funding_ms, time_ms };
        let line = to_line(&Event::Mark(event));
        feed.subscribers.tell(out, &line);
        feed.latest.insert(LegKind::Net, line);
    }

    /// A poll has failed, so the last mark price is not to be trusted or passed on.
    pub fn on_mark_lost(&mut self, market: MarketId, out: &mut Output) {
        if let Some(feed) = self.feeds.get_mut(&(market, MARK)).filter(|feed| !feed.latest.is_empty()) {
            feed.latest.clear();
            feed.tell_state(out, &self.account, &MARK);
        }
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
                feed.upstream = Upstream::Stopped(now);
                feed.repeats = 0;
            }
        }
    }

    /// The client has read its backlog, and gets what it missed meanwhile.
    pub fn on_decongested(&mut self, client: ClientId, out: &mut Output) {
        for ((_, channel), feed) in &mut self.feeds {
            if feed.bbo_subscribers.take_missed(client)
                && let Some(line) = feed.bbo_line()
            {
                out.send(client, line);
            }
            if feed.subscribers.take_missed(client) {
                for line in feed.catch_up(&self.account, channel, true) {
                    out.send(client, line);
                }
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
            feed.subscribers.tell(out, &named.into());
        }
    }

    /// Tells the budgets to their subscribers if it is time and they have changed.
    pub fn tend_budgets(&mut self, now: Time, event: impl FnOnce() -> Event, out: &mut Output, alarm: &mut Alarm) {
        let Some(feed) = self.feeds.get_mut(&(0, BUDGET)) else { return };
        if alarm.has_come(now, self.budget_at) {
            self.budget_at = now + BUDGET_EVERY;
            alarm.set(self.budget_at);
            let line = to_line(&event());
            if feed.latest.insert(LegKind::Net, line.clone()).as_ref() != Some(&line) {
                feed.subscribers.tell(out, &line);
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
