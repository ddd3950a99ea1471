//! Bybit V5: its accounts, limits and IP ban. Where Bybit's documents are silent, this takes the harsher reading.

mod account;
mod attached;
mod book;
mod candles;
mod facts;
mod faults;
mod instruments;
mod klines;
mod ledger;
mod market;
mod matching;
mod orders;
mod paging;
mod public;
mod rest;
mod rows;
mod settings;
mod sockets;
mod stops;
#[cfg(test)]
mod tests;
mod trading_stop;
mod trailing;
mod wallet;

use std::collections::{BTreeMap, BTreeSet};

use clap::Args;
use ordergate_sim::exchange::{Backend, Conn, Exchange, Push, Request, Response};
use ordergate_sim::floor::{Floor, Market};
use ordergate_sim::funds::Transfers;
use ordergate_sim::keys::{KeyId, Standing};
use ordergate_sim::meters::{Meter, Outsider};
use ordergate_sim::{Model, Options};
use serde_json::{Value, json};

use self::book::Sequence;
use self::candles::Chart;
use self::settings::Settings;
use self::sockets::{Kind, Notice, Socket};

/// An error code and its text.
type Refusal = (i64, &'static str);

const TOO_MANY: Refusal = (10006, "Too many visits!");
const BAD_PARAMS: Refusal = (10001, "Request parameter error.");
const BAD_KEY: Refusal = (10003, "API key is invalid.");
const REGION_PAGE: &str =
    "{ error: The Amazon CloudFront distribution is configured to block access from your country }";
const FIRST_UID: usize = 71;
const BIZ_TYPES: [&str; 3] = ["DERIVATIVES", "OPTIONS", "SPOT"];

pub static MODEL: Model = Model {
    name: "bybit",
    title: "Bybit",
    venues: &[facts::FACTS],
    declare_flags: Flags::augment_args,
    open: |options, now| Ok(Box::new(Bybit::new(options, now)?)),
};

/// The flags of `ordergate sim` that only this simulator reads.
#[derive(Args)]
#[group(skip)]
struct Flags {
    /// Requests that are refused for crossing a rate limit do not count against it (Bybit)
    #[arg(long)]
    free_refusals: bool,
}

struct Bybit {
    backend: Backend,
    options: Options,
    flags: Flags,
    started: u64,
    /// The rates of the tier for futures and options, and for spot.
    tier_rates: Option<(u64, u64)>,
    pro_level: u64,
    /// By account and product, as `/v5/apilimit/set` left them.
    set_rates: BTreeMap<(usize, usize), u64>,
    /// In place of the tier's rate for single creates and cancels.
    lowered_rate: Option<u64>,
    /// In place of the usual cap on open orders.
    cap: Option<usize>,
    region_blocked: bool,
    /// By account, path and product.
    meters: BTreeMap<(usize, String, usize), Meter>,
    http: Meter,
    dials: Meter,
    frames: Meter,
    outsider: Outsider,
    banned_until: u64,
    /// When a request was first told of the ban.
    ban_told: Option<u64>,
    sockets: BTreeMap<Conn, Socket>,
    /// By account and product: the window in seconds, and when a subscribed connection was last alive.
    dcp: BTreeMap<(usize, usize), (u64, Option<u64>)>,
    /// By account: whether spot prices are moved to the band, and whether futures prices are refused.
    price_actions: BTreeMap<usize, (bool, bool)>,
    settings: Settings,
    /// One for each market.
    sequences: Vec<Sequence>,
    charts: Vec<Chart>,
    /// When the unfinished candles were last pushed.
    candles_pushed: u64,
    /// Stream frames that lag behind their acknowledgements, each with its time.
    late: Vec<(u64, Notice)>,
    /// The accounts whose orders have changed since their wallets were last pushed.
    funds_moved: BTreeSet<usize>,
    transfers: Transfers,
}

impl Bybit {
    pub fn new(options: &Options, now: u64) -> Result<Bybit, String> {
        let tier = options.tier.as_deref().unwrap_or("default");
        let pro_level = tier
            .strip_prefix("pro")
            .and_then(|level| level.parse().ok())
            .filter(|level| (1..=6).contains(level))
            .unwrap_or(0);
        let tier_rates = match tier {
            "vip1" => Some((20, 25)),
            "vip2" => Some((40, 30)),
            "vip3" | "vip4" | "vip5" | "supreme" => Some((60, 40)),
            _ if tier == "default" || pro_level > 0 => None,
            other => {
                return Err(format!(
                    "Bybit has the tiers default, vip1 to vip5, supreme and pro1 to pro6, not {other}"
                ));
            }
        };
        let mut markets = vec![
            Market::new("linear:BTCUSDT", "0.1", "0.001", 60_000),
            Market::new("linear:ETHUSDT", "0.01", "0.01", 2500),
            Market::new("inverse:BTCUSD", "0.5", "1", 60_000),
            Market::new("option:ETH-25DEC37-3000-C", "0.1", "0.1", 100),
            Market::new("spot:BTCUSDT", "0.1", "0.000001", 60_000),
            Market::new("spot:ETHUSDT", "0.01", "0.0001", 2500),
            Market::new("spot:SOLUSDT", "0.01", "0.001", 150),
            // An Adventure Zone coin, and one that is listed as the simulator starts.
            Market::new("spot:ADVUSDT", "0.01", "0.01", 100),
            Market { listed_at: now, ..Market::new("spot:NEWUSDT", "0.01", "0.01", 100) },
            // A pre-market perpetual.
            Market::new("linear:PREUSDT", "0.01", "0.01", 100),
        ];
        markets.extend(Market::numbered(options.more_markets, "linear:", "USDT"));
        let raised = options.limit.map_or(1, |limit| limit.div_ceil(10));
        let chart = |(market, number)| Chart::new(now, market, options.seed.wrapping_add(number));
        let charts: Vec<_> = markets.iter().zip(0..).map(chart).collect();
        let mut backend = Backend::new(options, Floor::new(markets, options));
        backend.show_from_zero(&["http", "market_reads", "public_subscriptions"]);
        Ok(Bybit {
            sequences: vec![Sequence::new(now); charts.len()],
            charts,
            candles_pushed: now,
            backend,
            options: options.clone(),
            flags: options.own_flags()?,
            started: now,
            tier_rates: options.limit.map(|limit| (limit, limit)).or(tier_rates),
            pro_level,
            set_rates: BTreeMap::new(),
            lowered_rate: None,
            cap: None,
            region_blocked: false,
            meters: BTreeMap::new(),
            http: Meter::rolling(600, 5000),
            dials: Meter::rolling(500, 300_000),
            frames: Meter::rolling(3000.max(raised * 60), 1000),
            outsider: Outsider::new(now, options.limit.unwrap_or(10), 1000, options.outside),
            banned_until: 0,
            ban_told: None,
            sockets: BTreeMap::new(),
            dcp: BTreeMap::new(),
            price_actions: BTreeMap::new(),
            settings: Settings::default(),
            late: Vec::new(),
            funds_moved: BTreeSet::new(),
            transfers: Transfers::default(),
        })
    }

    /// The account that a key opens: `KEY-n` is account n, and the key itself is another key of account 0.
    fn account(&self, name: &str) -> Option<(usize, KeyId)> {
        let keys = &self.backend.keys;
        if let Some(key) = keys.find(|key| key.name == name) {
            return Some((0, key));
        }
        let (stem, number) = name.rsplit_once('-')?;
        Some((number.parse().ok().filter(|number| *number < 1000)?, keys.find(|key| key.name == stem)?))
    }

    /// Spot has a code of its own for an expired key.
    fn check_key(&mut self, now: u64, key: KeyId, category: &str) -> Result<(), Refusal> {
        let refusal = match self.backend.keys.get(key).standing {
            Standing::Valid => return Ok(()),
            Standing::Expired => (if category == "spot" { -2015 } else { 33004 }, "Your api key has expired."),
            Standing::Revoked => BAD_KEY,
        };
        self.backend.count(now, "key_refusals");
        Err(refusal)
    }

    /// The CDN refuses before Bybit counts anything.
    fn check_region(&mut self, now: u64) -> Result<(), Response> {
        if !self.region_blocked {
            return Ok(());
        }
        self.backend.count(now, "region_refusals");
        Err(Response::new(403, REGION_PAGE))
    }

    fn rate(&self, owner: usize, product: usize) -> u64 {
        let of_tier = self.tier_rates.unwrap_or((10, 20));
        self.set_rates.get(&(owner, product)).copied().unwrap_or(if product == 2 { of_tier.1 } else { of_tier.0 })
    }

    /// The limit of an endpoint, its window, and whether each product has its own count.
    fn limit(&self, owner: usize, path: &str, product: usize) -> (u64, u64, bool) {
        if let Some(rate) = self.lowered_rate
            && matches!(path, "order/create" | "order/cancel")
        {
            return (rate, 1000, true);
        }
        let raised = self.tier_rates.is_some() || self.set_rates.contains_key(&(owner, product));
        let (limit, window) = match path {
            "order/amend" if product == 2 && !raised => return (10, 1000, true),
            "order/cancel-all" if product == 1 => return (1, 1000, true),
            "order/create" | "order/amend" | "order/cancel" | "order/cancel-all" | "order/create-batch"
            | "order/amend-batch" | "order/cancel-batch" => {
                return (self.rate(owner, product), 1000, true);
            }
            "order/disconnected-cancel-all"
            | "account/fee-rate"
            | "account/query-dcp-info"
            | "account/set-margin-mode"
            | "asset/coin/query-info" => (5, 1),
            "position/set-leverage"
            | "position/switch-mode"
            | "position/trading-stop"
            | "account/set-limit-px-action"
            | "user/query-api" => (10, 1),
            "account/transaction-log" => (25, 1),
            "asset/transfer/query-asset-info" => (60, 60),
            "asset/deposit/query-record" => (100, 60),
            _ => (50, 1),
        };
        (limit, window * 1000, false)
    }

    fn meter(&mut self, owner: usize, path: &str, product: usize) -> &mut Meter {
        let (limit, window, by_product) = self.limit(owner, path, product);
        let meter = self
            .meters
            .entry((owner, path.to_owned(), if by_product { product } else { 0 }))
            .or_insert_with(|| Meter::rolling(limit, window));
        meter.limit = limit;
        meter
    }

    /// Spends up to `units`. Returns how many fit, and the three limit headers.
    fn spend(
        &mut self,
        now: u64,
        owner: usize,
        path: &str,
        product: usize,
        units: usize,
    ) -> (usize, [(&'static str, String); 3]) {
        self.spend_outside(now);
        let take = if self.flags.free_refusals { Meter::take_if_free } else { Meter::take };
        let meter = self.meter(owner, path, product);
        let results: Vec<_> = (0..units).map(|_| take(meter, now)).collect();
        let limit = meter.limit;
        let left = meter.limit.saturating_sub(meter.used(now));
        let wait = results.iter().filter_map(|result| result.err()).max();
        if wait.is_some() {
            self.backend.violation(now, "rate_limited");
        }
        let headers = [
            ("X-Bapi-Limit", limit),
            ("X-Bapi-Limit-Status", left),
            ("X-Bapi-Limit-Reset-Timestamp", now + wait.unwrap_or(0)),
        ];
        (results.iter().filter(|result| result.is_ok()).count(), headers.map(|(name, value)| (name, value.to_string())))
    }

    fn spend_outside(&mut self, now: u64) {
        for _ in 0..self.outsider.due(now) {
            let meter = self.meter(0, "order/create", 0);
            if meter.used(now) < meter.limit && meter.take(now).is_ok() {
                self.backend.count(now, "outside");
            }
        }
    }

    fn fire_dcp(&mut self, now: u64) {
        for ((owner, product), (window, alive)) in self.dcp.clone() {
            let topic = ["dcp.future", "dcp.option", "dcp.spot"][product];
            let heard =
                self.sockets.values().any(|socket| socket.owner == Some(owner) && socket.topics.contains(topic));
            let fires = !heard && alive.is_some_and(|at| now >= at + window * 1000);
            let alive = if heard {
                Some(now)
            } else if fires {
                None
            } else {
                alive
            };
            self.dcp.insert((owner, product), (window, alive));
            let doomed = self.backend.floor.open().filter(|order| {
                fires && order.owner == owner && market::product(self.category(order.market)) == product
            });
            for id in doomed.map(|order| order.id).collect::<Vec<_>>() {
                self.end(now, id, "CancelByDCP", "EC_NoError");
            }
        }
    }
}

fn is_timely(now: u64, stamp: &str, window: &str) -> bool {
    stamp
        .parse::<u64>()
        .is_ok_and(|stamp| now.saturating_sub(window.parse().unwrap_or(5000)) <= stamp && stamp < now + 1000)
}

impl Exchange for Bybit {
    fn backend(&mut self) -> &mut Backend {
        &mut self.backend
    }

    fn http(&mut self, now: u64, request: &Request) -> Response {
        self.backend.count(now, "http");
        if let Err(refusal) = self.check_region(now) {
            return refusal;
        }
        if self.http.take(now).is_err() && now >= self.banned_until {
            self.backend.violation(now, "ip_limited");
            self.ban(now);
        }
        if now < self.banned_until {
            // Requests that were on their way when the first was refused could not have known.
            if now > *self.ban_told.get_or_insert(now) + 1000 {
                self.backend.violation(now, "calls_in_ban");
            }
            return Response::new(403, "access too frequent");
        }
        self.rest(now, request)
    }

    fn connect(&mut self, now: u64, conn: Conn, request: &Request) -> Result<(), Response> {
        self.backend.count(now, "dials");
        self.check_region(now)?;
        if self.dials.take(now).is_err() {
            self.backend.violation(now, "dials_limited");
            return Err(Response::new(403, "access too frequent"));
        }
        let kind = match &*request.path {
            "/v5/trade" => Kind::Trade,
            "/v5/private" => Kind::Private,
            path => Kind::Public(
                market::CATEGORIES
                    .into_iter()
                    .find(|name| path.strip_prefix("/v5/public/") == Some(name))
                    .ok_or(Response::new(404, ""))?,
            ),
        };
        if matches!(kind, Kind::Public(_)) && self.sockets.values().filter(|socket| socket.kind == kind).count() >= 1000
        {
            self.backend.violation(now, "connections_limited");
            return Err(Response::new(403, "too many connections"));
        }
        self.sockets.insert(
            conn,
            Socket {
                kind,
                owner: None,
                key: 0,
                topics: BTreeSet::new(),
                heard: now,
                close_at: u64::MAX,
                request_ids: BTreeSet::new(),
            },
        );
        Ok(())
    }

    fn frame(&mut self, now: u64, conn: Conn, text: &str) {
        if let Some(socket) = self.sockets.get_mut(&conn) {
            socket.heard = now;
            self.message(now, conn, &serde_json::from_str(text).unwrap_or(json!({})));
        }
    }

    fn closed(&mut self, _: u64, conn: Conn) {
        self.sockets.remove(&conn);
    }

    fn tick(&mut self, now: u64) {
        self.spend_outside(now);
        for (_, notice) in self.late.extract_if(.., |(at, ..)| *at <= now).collect::<Vec<_>>() {
            self.push_private(now, &notice);
        }
        self.report_wallets(now);
        let Some(trades) = self.backend.floor.wander(now) else { return };
        self.report_trades(now, &trades);
        self.trigger_stops(now);
        self.fire_dcp(now);
        self.publish_markets(now);
        self.publish_candles(now);
        for (conn, _) in self.sockets.extract_if(.., |_, socket| now >= socket.close_at.min(socket.heard + 600_000)) {
            self.backend.out.push((conn, Push::Close(None)));
        }
    }

    fn trigger_stops(&mut self, now: u64) {
        self.fire_triggers(now);
        self.trail(now);
    }

    fn orders(&self) -> Option<Vec<Value>> {
        Some(self.backend.floor.orders.values().map(|order| self.order_summary(order)).collect())
    }

    fn ban(&mut self, now: u64) {
        self.backend.count(now, "bans");
        self.banned_until = now + self.options.ban.map_or(600_000, |ban| ban.as_millis() as u64);
        self.ban_told = None;
    }

    /// The trade sockets answer 10019 for a while, and then close.
    fn restart(&mut self, now: u64) {
        self.sockets
            .values_mut()
            .filter(|socket| socket.kind == Kind::Trade)
            .for_each(|socket| socket.close_at = socket.close_at.min(now + 10_000));
    }
}
