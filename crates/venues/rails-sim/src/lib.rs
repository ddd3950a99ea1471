//! Rails: its connections, limits and bans. Where Rails' documents are silent, this takes the harsher reading.

mod account;
mod commands;
mod facts;
mod faults;
mod frames;
mod rest;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use clap::Args;
use ordergate_sim::exchange::{Backend, Conn, Exchange, Push, Request, Response};
use ordergate_sim::floor::{Floor, Market};
use ordergate_sim::keys::KeyId;
use ordergate_sim::meters::{Meter, Outsider};
use ordergate_sim::{Model, Options, span};
use serde_json::{Value, json};

use self::commands::Step;
use self::frames::{envelope, error, levels};

const STREAMS: [&str; 4] = ["orders", "trades", "publicTrades", "publicOrderBook"];
const MINUTE: u64 = 60_000;
/// Under the SDK's model, the limit of each [`Class`] as a multiple of the account's.
const POOL_FACTORS: [u64; 6] = [1, 1, 2, 1, 1, 1];

#[derive(Clone, Copy, PartialEq)]
enum Class {
    Create,
    Modify,
    Cancel,
    Read,
    Write,
    Message,
}

pub static MODEL: Model = Model {
    name: "rails",
    title: "Rails",
    venues: &[facts::FACTS],
    declare_flags: Flags::augment_args,
    open: |options, now| Ok(Box::new(Rails::new(options, now)?)),
};

/// The flags of `ordergate sim` that only this simulator reads.
#[derive(Args)]
#[group(skip)]
struct Flags {
    /// Which of Rails' two published limit models to enforce
    #[arg(long, default_value = "page", value_parser = ["page", "sdk"])]
    model: String,
    /// Replaces the length of Rails' one-minute windows, as in 5s
    #[arg(long, value_parser = span)]
    window: Option<Duration>,
}

struct Rails {
    backend: Backend,
    options: Options,
    market_maker: bool,
    cap: usize,
    /// What the simulator started with.
    usual_cap: usize,
    usual_limit: u64,
    window: u64,
    ban_length: u64,
    /// One pool under the page's model; one for each [`Class`] under the SDK's.
    pools: Vec<Meter>,
    dials: Meter,
    logins: Meter,
    outsider: Outsider,
    /// When each expires, and the key that it came from.
    tokens: BTreeMap<String, (u64, KeyId)>,
    sockets: BTreeMap<Conn, Socket>,
    /// Sessions without a socket.
    away: BTreeMap<String, Away>,
    request_ids: (BTreeSet<String>, VecDeque<(u64, String)>),
    /// What has had its 202 and is still to be carried out.
    steps: Vec<(u64, Step)>,
    limit_strikes: Vec<u64>,
    cap_strikes: Vec<u64>,
    banned_until: u64,
    probed: bool,
    creation_banned_until: u64,
    leverage: BTreeMap<usize, String>,
    margin_modes: BTreeMap<usize, String>,
}

/// Since when, for which market, and the order frames that it has missed, each with its market.
type Away = (u64, Option<usize>, Vec<(usize, String)>);

struct Socket {
    /// `None` for `ALL`.
    market: Option<usize>,
    streams: BTreeSet<String>,
    session: Option<String>,
    heard: u64,
    close_at: u64,
}

impl Rails {
    pub fn new(options: &Options, now: u64) -> Result<Rails, String> {
        let market_maker = match options.tier.as_deref() {
            None | Some("retail") => false,
            Some("market_maker") => true,
            Some(other) => return Err(format!("Rails has the tiers retail and market_maker, not {other}")),
        };
        let flags: Flags = options.own_flags()?;
        let window = flags.window.map_or(MINUTE, |window| window.as_millis() as u64);
        let limit = options.limit.unwrap_or(if market_maker { 10_000 } else { 250 });
        let cap = options.open_orders.unwrap_or(if market_maker { 80 } else { 20 });
        let mut markets = vec![
            Market::new("BTC-USDT", "0.01", "0.0000001", 60_000),
            Market::new("ETH-USDT", "0.05", "0.001", 2500),
            Market::new("SOL-USDT", "0.01", "0.01", 150),
            Market::new("BNB-USDT", "0.01", "0.01", 600),
            Market::new("LTC-USDT", "0.01", "0.01", 100),
        ];
        markets.extend(Market::numbered(options.more_markets, "", "-USDT"));
        let mut rails = Rails {
            backend: Backend::new(options, Floor::new(markets, options)),
            options: options.clone(),
            market_maker,
            cap,
            usual_cap: cap,
            usual_limit: limit,
            window,
            ban_length: options.ban.map_or(5 * MINUTE, |ban| ban.as_millis() as u64),
            pools: match &*flags.model {
                "page" => vec![Meter::opened(limit, window)],
                _ => POOL_FACTORS.map(|factor| Meter::weighted(limit * factor, window)).into(),
            },
            dials: Meter::rolling(if market_maker { 60 } else { 20 }, window),
            logins: Meter::rolling(20, window),
            outsider: Outsider::new(now, limit, window, options.outside),
            tokens: BTreeMap::new(),
            sockets: BTreeMap::new(),
            away: BTreeMap::new(),
            request_ids: Default::default(),
            steps: Vec::new(),
            limit_strikes: Vec::new(),
            cap_strikes: Vec::new(),
            banned_until: 0,
            probed: false,
            creation_banned_until: 0,
            leverage: BTreeMap::new(),
            margin_modes: BTreeMap::new(),
        };
        rails.publish_books(now);
        Ok(rails)
    }

    fn is_page(&self) -> bool {
        self.pools.len() == 1
    }

    fn pool(&mut self, class: Class) -> &mut Meter {
        let index = if self.is_page() { 0 } else { class as usize };
        &mut self.pools[index]
    }

    /// The count so far, or the count and the seconds to wait.
    fn meter(&mut self, now: u64, class: Class) -> Result<u64, (u64, u64)> {
        self.spend_outside(now);
        match self.pool(class).take(now) {
            Ok(used) => {
                self.backend.count(now, "metered");
                Ok(used)
            }
            Err(wait) => {
                self.backend.violation(now, "rate_limited");
                if strike(&mut self.limit_strikes, now, self.window, self.options.strikes) {
                    self.ban(now);
                }
                Err((self.pool(class).used(now), wait.div_ceil(1000)))
            }
        }
    }

    /// The other user backs off when the limit is reached, as a sane one would.
    fn spend_outside(&mut self, now: u64) {
        for _ in 0..self.outsider.due(now) {
            let pool = self.pool(Class::Create);
            if pool.used(now) < pool.limit && pool.take(now).is_ok() {
                self.backend.count(now, "outside");
            }
        }
    }

    fn ban_notice(&self) -> Response {
        Response::new(403, format!("user soft banned till {}\n", self.banned_until / 1000))
    }

    fn is_valid(&self, now: u64, token: &str) -> bool {
        self.tokens.get(token).is_some_and(|(expires, key)| now < *expires && self.backend.keys.is_valid(*key))
    }

    fn has_slot(&self, market: Option<usize>) -> bool {
        let count = |test: &dyn Fn(&Socket) -> bool| self.sockets.values().filter(|socket| test(socket)).count();
        match (market, self.market_maker) {
            (Some(_), true) => count(&|socket| socket.market == market) < 4,
            (None, true) => count(&|socket| socket.market.is_none()) < 4 * self.backend.floor.markets.len(),
            (_, false) => count(&|socket| socket.market.is_some() == market.is_some()) < 5,
        }
    }

    fn cut(&mut self, now: u64, conn: Conn, code: Option<u16>) {
        self.backend.out.push((conn, Push::Close(code)));
        self.closed(now, conn);
    }

    fn cut_all(&mut self, now: u64, test: impl Fn(&Socket) -> bool) {
        let doomed = self.sockets.iter().filter(|(_, socket)| test(socket));
        for conn in doomed.map(|(conn, _)| *conn).collect::<Vec<_>>() {
            self.cut(now, conn, None);
        }
    }

    /// To every socket that has the stream for this market.
    fn publish(&mut self, stream: &str, market: usize, frame: &Value) {
        let text = frame.to_string();
        let covers = |scope: Option<usize>| stream == "trades" || scope.is_none_or(|own| own == market);
        for (conn, _) in
            self.sockets.iter().filter(|(_, socket)| covers(socket.market) && socket.streams.contains(stream))
        {
            self.backend.send(*conn, &text);
        }
        let missing = self
            .away
            .values_mut()
            .filter(|(_, scope, missed)| stream == "orders" && covers(*scope) && missed.len() < 5000);
        missing.for_each(|(.., missed)| missed.push((market, text.clone())));
    }

    fn publish_books(&mut self, now: u64) {
        for market in 0..self.backend.floor.markets.len() {
            let watched = |socket: &Socket| {
                socket.streams.contains("publicOrderBook") && socket.market.is_none_or(|own| own == market)
            };
            if self.sockets.values().any(watched) || self.backend.floor.book(market).is_empty() {
                self.publish_book(now, market);
            }
        }
    }

    fn publish_book(&mut self, now: u64, market: usize) {
        let changed = self.backend.floor.publish(market);
        if !changed.is_empty() {
            let data = json!({"orders": levels(&changed), "statusCode": 200, "ts": now});
            self.publish("publicOrderBook", market, &envelope("publicOrderBookDelta", self.name(market), data));
        }
    }

    fn name(&self, market: usize) -> &'static str {
        self.backend.floor.markets[market].name
    }

    fn resume(&mut self, now: u64, conn: Conn, session: &str) {
        let live = self.sockets.values().any(|socket| socket.session.as_deref() == Some(session)).then_some((
            now,
            None,
            Vec::new(),
        ));
        let found = self.away.remove(session).filter(|(left, ..)| now < left + MINUTE).or(live);
        let (from, _, missed) = found.clone().unwrap_or_default();
        let markets: BTreeSet<_> = missed.iter().map(|(market, _)| *market).collect();
        let (whole, expired): (Vec<_>, Vec<_>) =
            markets.into_iter().partition(|market| missed.iter().filter(|(of, _)| of == market).count() <= 500);
        let replayed: Vec<_> = missed.into_iter().filter(|(market, _)| whole.contains(market)).collect();
        let names = |markets: &[usize]| markets.iter().map(|market| self.name(*market)).collect::<Vec<_>>();
        let data = json!({
            "sessionId": session, "resumed": found.is_some(), "from": from, "to": now, "events": replayed.len(),
            "backfilledMarkets": names(&whole), "expiredMarkets": names(&expired),
        });
        self.backend.send(conn, json!({"resultType": "sessionBackfill", "data": data}));
        for (_, frame) in replayed {
            self.backend.send(conn, frame);
        }
    }
}

/// Notes a violation, and says whether there are now enough within a window for a ban.
fn strike(strikes: &mut Vec<u64>, now: u64, window: u64, enough: usize) -> bool {
    strikes.retain(|at| now < at + window);
    strikes.push(now);
    let banned = strikes.len() >= enough;
    if banned {
        strikes.clear();
    }
    banned
}

fn is_uuid(text: &str) -> bool {
    text.split('-').map(str::len).eq([8, 4, 4, 4, 12]) && text.bytes().all(|b| b == b'-' || b.is_ascii_hexdigit())
}

impl Exchange for Rails {
    fn backend(&mut self) -> &mut Backend {
        &mut self.backend
    }

    fn http(&mut self, now: u64, request: &Request) -> Response {
        self.rest(now, request)
    }

    fn connect(&mut self, now: u64, conn: Conn, request: &Request) -> Result<(), Response> {
        self.backend.count(now, "dials");
        let metered = self.dials.take(now);
        let bad = |what: &str| Response::new(400, format!("Bad Request: {what}\n"));
        if request.query("product").as_deref() != Some("perpetuals") {
            return Err(bad("Missing or invalid product parameter"));
        }
        let market = request.query("market").ok_or_else(|| bad("Missing required market parameter"))?;
        let session = request.query("sessionId");
        if session.as_deref().is_some_and(|session| !is_uuid(session)) {
            return Err(bad("Invalid sessionId parameter provided"));
        }
        let streams = request.query("subscriptions").filter(|list| !list.is_empty()).unwrap_or("orders".into());
        let streams: BTreeSet<_> = streams.split(',').map(str::to_owned).collect();
        if streams.iter().any(|stream| !STREAMS.contains(&stream.as_str())) {
            return Err(bad("Invalid subscription parameter provided"));
        }
        let token = request
            .header("sec-websocket-protocol")
            .strip_prefix("authorization#")
            .filter(|token| !token.contains(','));
        if !self.is_valid(now, token.ok_or(Response::new(401, "Unauthorized: Authentication required\n"))?) {
            return Err(error(401, "UNAUTHORIZED", "SYS-0001", "Unauthorized"));
        }
        if now < self.banned_until && streams.contains("orders") {
            // Only a dial can tell of the ban, so the first is no violation. Each restarts it.
            if std::mem::replace(&mut self.probed, true) {
                self.backend.violation(now, "dials_in_ban")
            } else {
                self.backend.count(now, "probes")
            }
            self.banned_until = (now + self.ban_length) / 1000 * 1000;
            return Err(self.ban_notice());
        }
        if let Err(wait) = metered {
            self.backend.violation(now, "dials_limited");
            let refusal = error(429, "TOO_MANY_REQUESTS", "SYS-0003", &format!("Too Many Requests: retry in {wait}ms"));
            return Err(refusal.header("retry-after-ms", wait).header("retry-after", wait.div_ceil(1000)));
        }
        let market = match self.backend.floor.listed(&market) {
            None if market != "ALL" => return Err(error(400, "BAD_REQUEST", "SYS-0015", "unknown market")),
            Some(market) if self.backend.floor.markets[market].closed => {
                return Err(error(400, "BAD_REQUEST", "SYS-0015", "market is disabled"));
            }
            market => market,
        };
        if !self.has_slot(market) {
            self.backend.violation(now, "connections_limited");
            return Err(error(403, "FORBIDDEN", "SYS-0013", "too many open connections"));
        }
        if let Some(session) = &session
            && streams.contains("orders")
        {
            self.resume(now, conn, session);
        }
        self.sockets.insert(conn, Socket { market, streams, session, heard: now, close_at: u64::MAX });
        Ok(())
    }

    fn frame(&mut self, now: u64, conn: Conn, text: &str) {
        if let Some(socket) = self.sockets.get_mut(&conn) {
            socket.heard = now;
            self.message(now, conn, text);
            self.run_steps(now);
        }
    }

    fn closed(&mut self, now: u64, conn: Conn) {
        if let Some(Socket { session: Some(session), market, .. }) = self.sockets.remove(&conn)
            && self.sockets.values().all(|socket| socket.session.as_ref() != Some(&session))
        {
            self.away.insert(session, (now, market, Vec::new()));
        }
    }

    fn tick(&mut self, now: u64) {
        self.spend_outside(now);
        self.run_steps(now);
        let Some(trades) = self.backend.floor.wander(now) else { return };
        self.report_trades(&trades);
        self.publish_books(now);
        let over =
            self.sockets.iter().filter(|(_, socket)| now >= socket.close_at || now >= socket.heard + 10 * MINUTE);
        for (conn, planned) in over.map(|(conn, socket)| (*conn, now >= socket.close_at)).collect::<Vec<_>>() {
            self.cut(now, conn, planned.then_some(1012));
        }
        self.away.retain(|_, (left, ..)| now < *left + MINUTE);
        self.tokens.retain(|_, (expires, _)| now < *expires);
        while let Some((_, id)) = self.request_ids.1.pop_front_if(|(at, _)| *at + MINUTE <= now) {
            self.request_ids.0.remove(&id);
        }
    }

    /// A soft ban blocks only Order Creation sockets, which are those with the `orders` stream.
    fn ban(&mut self, now: u64) {
        self.backend.count(now, "bans");
        self.banned_until = (now + self.ban_length).div_ceil(1000) * 1000;
        self.probed = false;
        self.cut_all(now, |socket| socket.streams.contains("orders"));
    }

    fn restart(&mut self, now: u64) {
        for (conn, socket) in self.sockets.iter_mut().filter(|(_, socket)| socket.close_at == u64::MAX) {
            socket.close_at = now + MINUTE;
            self.backend.send(*conn, json!({"resultType": "connectionShutdown", "data": {"forceCloseInMs": MINUTE, "statusCode": 200, "ts": now}}));
        }
    }
}
