//! Bullish: its limits, logins and nonces. Where Bullish's documents are silent, this takes the harsher reading.

mod account;
mod commands;
mod facts;
mod faults;
mod queries;
mod rows;
mod sockets;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ordergate_sim::exchange::{Backend, Conn, Exchange, Push, Request, Response, text};
use ordergate_sim::floor::{Floor, Market};
use ordergate_sim::funds::Transfers;
use ordergate_sim::keys::KeyId;
use ordergate_sim::meters::{Meter, Outsider};
use ordergate_sim::verify::{digest_hex, is_signed, public_key};
use ordergate_sim::{Model, Options};
use serde_json::json;

use self::sockets::Socket;

const ACCOUNT: &str = "111000000000042";
const RATE_TOKEN: &str = "5c1f0a7e9b3d4c2f8a6e1d0b7c9f3a5e2d4b6c8a0f1e3d5c7b9a2f4e6d8c0b1a";
const DAY: u64 = 86_400_000;
/// The lowest figure that has been reported.
const MAX_SESSIONS: usize = 10;
const REGION_PAGE: &str = "<!DOCTYPE html><html><body><p>Bullish is not available in your location.</p></body></html>";

pub static MODEL: Model = Model {
    name: "bullish",
    title: "Bullish",
    venues: &[facts::FACTS],
    declare_flags: |command| command,
    open: |options, now| Ok(Box::new(Bullish::new(options, now)?)),
};

struct Bullish {
    backend: Backend,
    options: Options,
    ip: Meter,
    /// Unauthenticated, `/orders`, and other authenticated.
    categories: [Meter; 3],
    /// In place of the rate of the `/orders` category.
    lowered_rate: Option<u64>,
    /// In place of the usual cap on open orders.
    cap: Option<usize>,
    region_blocked: bool,
    outsider: Outsider,
    blocked_until: u64,
    /// When a request was first told of the block.
    block_told: Option<u64>,
    breach_until: u64,
    /// When each JWT expires, the key that it came from, and the address that logged in.
    sessions: BTreeMap<String, (u64, KeyId, Option<IpAddr>)>,
    /// Those within the window of the highest.
    nonces: BTreeSet<u64>,
    dead_man: Option<u64>,
    sockets: BTreeMap<Conn, Socket>,
    /// Each book's sequence number.
    sequences: Vec<u64>,
    last_request: u64,
    /// An order has changed since the balances were last pushed.
    funds_moved: bool,
    transfers: Transfers,
}

fn error(status: u16, code: u64, name: &str) -> Response {
    Response::new(
        status,
        json!({"errorCode": code, "errorCodeName": name, "message": name.to_ascii_lowercase().replace('_', " ")}),
    )
}

fn unauthorized() -> Response {
    error(401, 401, "UNAUTHORIZED")
}

impl Bullish {
    pub fn new(options: &Options, now: u64) -> Result<Bullish, String> {
        if let Some(tier) = options.tier.as_ref().filter(|tier| *tier != "default") {
            return Err(format!(
                "Bullish has no tier {tier}; --limit raises the rate for requests that bear the account's token"
            ));
        }
        let mut markets = vec![
            Market::new("BTCUSDC", "0.1", "0.00000001", 60_000),
            Market::new("ETHUSDC", "0.01", "0.00000001", 2500),
            Market::new("SOLUSDC", "0.01", "0.00000001", 150),
            Market::new("BTC-USDC-PERP", "0.1", "0.00000001", 60_000),
        ];
        markets.extend(Market::numbered(options.more_markets, "", "USDC"));
        Ok(Bullish {
            sequences: vec![900; markets.len()],
            backend: Backend::new(options, Floor::new(markets, options)),
            options: options.clone(),
            ip: Meter::rolling(500, 10_000),
            categories: [0; 3].map(|_| Meter::rolling(50, 1000)),
            lowered_rate: None,
            cap: None,
            region_blocked: false,
            outsider: Outsider::new(now, 50, 1000, options.outside),
            blocked_until: 0,
            block_told: None,
            breach_until: 0,
            sessions: BTreeMap::new(),
            nonces: BTreeSet::new(),
            dead_man: None,
            sockets: BTreeMap::new(),
            last_request: 0,
            funds_moved: false,
            transfers: Transfers::default(),
        })
    }

    /// Counts a request against the IP and its categories. Returns the limit headers, or the refusal.
    fn admit(
        &mut self,
        now: u64,
        categories: &[usize],
        has_token: bool,
    ) -> Result<Vec<(&'static str, String)>, Response> {
        self.backend.count(now, "http");
        if self.region_blocked {
            self.backend.count(now, "region_refusals");
            return Err(Response::new(403, REGION_PAGE));
        }
        if self.ip.take(now).is_err() && now >= self.blocked_until {
            self.backend.violation(now, "ip_limited");
            self.ban(now);
        }
        if now < self.blocked_until {
            // Requests that were on their way when the first was refused could not have known.
            if now > *self.block_told.get_or_insert(now) + 1000 {
                self.backend.violation(now, "calls_in_ban");
            }
            return Err(error(429, 96100, "RATE_LIMIT_EXCEEDED"));
        }
        self.spend_outside(now);
        let mut headers = Vec::new();
        let mut tightest = u64::MAX;
        for category in categories {
            let meter = &mut self.categories[*category];
            let lowered = if *category == 1 { self.lowered_rate } else { None };
            let configured = if has_token { self.options.limit } else { None };
            meter.limit = lowered.or(configured).unwrap_or(50);
            let limit = meter.limit;
            let taken = meter.take(now);
            let figures = [
                ("x-ratelimit-limit", limit),
                ("x-ratelimit-remaining", taken.map_or(0, |used| limit - used)),
                ("x-ratelimit-reset", now + taken.err().unwrap_or(1000)),
            ];
            // A request of two categories is told of the tighter one.
            if limit <= tightest || taken.is_err() {
                tightest = limit;
                headers = figures.map(|(name, value)| (name, value.to_string())).into();
            }
            if taken.is_err() {
                self.backend.violation(now, "rate_limited");
                return Err(Response { headers, ..error(429, 96000, "RATE_LIMIT_EXCEEDED") });
            }
        }
        headers.push(("x-ratelimit-global-breach", (now < self.breach_until).to_string()));
        Ok(headers)
    }

    fn spend_outside(&mut self, now: u64) {
        for _ in 0..self.outsider.due(now) {
            let meter = &mut self.categories[1];
            if meter.used(now) < meter.limit && meter.take(now).is_ok() {
                self.backend.count(now, "outside");
            }
        }
    }

    /// The key behind a JWT that still works.
    fn session_key(&self, now: u64, jwt: &str) -> Option<KeyId> {
        let (expires, key, _) = *self.sessions.get(jwt)?;
        (now < expires && self.backend.keys.is_valid(key)).then_some(key)
    }

    /// A JWT works only from the address that logged in.
    fn check_address(&mut self, now: u64, jwt: &str, request: &Request) -> Result<(), Response> {
        if self.sessions.get(jwt).is_none_or(|(.., from)| *from == request.from) {
            return Ok(());
        }
        self.backend.count(now, "logins_from_elsewhere");
        Err(unauthorized())
    }

    fn check_signature(&mut self, now: u64, key: KeyId, message: &str, signature: &str) -> Result<(), Response> {
        if is_signed(&self.backend.keys.get(key).secret, message, signature) {
            return Ok(());
        }
        self.backend.violation(now, "bad_signatures");
        Err(error(400, 6029, "INVALID_SIGNATURE"))
    }

    /// The key that signed a login. HMAC logins are GETs, and ECDSA logins are POSTs.
    fn check_login(&mut self, now: u64, request: &Request) -> Result<KeyId, Response> {
        let keys = &self.backend.keys;
        if request.method == "GET" {
            let key = keys.find(|key| key.name == request.header("bx-public-key")).ok_or_else(unauthorized)?;
            let message =
                format!("{}{}GET{}", request.header("bx-timestamp"), request.header("bx-nonce"), request.path);
            self.check_signature(now, key, &message, request.header("bx-signature"))?;
            return Ok(key);
        }
        let body = request.json();
        let payload = &body["loginPayload"];
        let offered = public_key(&text(&body["publicKey"])).ok_or_else(unauthorized)?;
        let key = keys.find(|key| public_key(&key.secret).as_ref() == Some(&offered)).ok_or_else(unauthorized)?;
        if payload["expirationTime"].as_u64().is_none_or(|expires| expires < now / 1000) {
            return Err(unauthorized());
        }
        let members = ["userId", "nonce", "expirationTime", "biometricsUsed", "sessionKey"]
            .map(|name| format!("\"{name}\":{}", payload[name]));
        self.check_signature(now, key, &format!("{{{}}}", members.join(",")), &text(&body["signature"]))?;
        Ok(key)
    }

    fn login(&mut self, now: u64, request: &Request) -> Result<Response, Response> {
        let key = self.check_login(now, request)?;
        self.sessions.retain(|_, (expires, key, _)| now < *expires && self.backend.keys.is_valid(*key));
        if self.sessions.len() >= MAX_SESSIONS {
            self.backend.violation(now, "logins_limited");
            return Err(error(400, 8400, "MAX_SESSION_COUNT_REACHED"));
        }
        self.backend.count(now, "tokens");
        let token = format!("eyJhbGciOiJub25lIn0.e30.{:032x}", self.backend.random.u128(..));
        self.sessions.insert(token.clone(), (now + DAY, key, request.from));
        Ok(Response::new(200, json!({"authorizer": "0A1B2C3D", "ownerAuthorizer": "0A1B2C3D", "token": token})))
    }

    /// The signature and the nonce of a POST.
    fn check_command(&mut self, now: u64, key: KeyId, request: &Request) -> Result<(), Response> {
        let stamp = request.header("bx-timestamp");
        let nonce = request.header("bx-nonce");
        let message = format!("{stamp}{nonce}POST{}{}", request.path, request.body);
        let is_ecdsa = public_key(&self.backend.keys.get(key).secret).is_some();
        let message = if is_ecdsa { message } else { digest_hex(&message) };
        self.check_signature(now, key, &message, request.header("bx-signature"))?;
        let window = if request.header("bx-nonce-window-enabled") == "true" { 100 } else { 0 };
        let today = now / DAY * DAY * 1000;
        let highest = self.nonces.last().copied().unwrap_or(0);
        let in_range = |number: &u64| (today..=today + 86_399_999_000).contains(number) && !nonce.starts_with('0');
        if !nonce
            .parse()
            .ok()
            .filter(in_range)
            .is_some_and(|number| number + window > highest && self.nonces.insert(number))
        {
            self.backend.count(now, "bad_nonces");
            return Err(error(400, 2035, "INVALID_NONCE"));
        }
        while self.nonces.len() > 100 {
            self.nonces.pop_first();
        }
        Ok(())
    }

    fn route(&mut self, now: u64, path: &str, request: &Request) -> Result<Response, Response> {
        let jwt = request.header("authorization").strip_prefix("Bearer ").unwrap_or_default();
        let route = (&*request.method, path);
        if matches!(route, ("GET", "/v1/users/hmac/login") | ("POST", "/v2/users/login")) {
            return self.login(now, request);
        }
        if is_public(path) {
            return self.public_query(now, path, request);
        }
        self.check_address(now, jwt, request)?;
        let key = self.session_key(now, jwt).ok_or_else(unauthorized)?;
        match route {
            ("GET", "/v1/users/logout") => {
                self.sessions.remove(jwt);
                self.backend.count(now, "logouts");
                Ok(Response::new(200, ""))
            }
            ("GET", _) if self.backend.quirk(2) == Some(0) => Err(Response::new(502, "<html>Bad Gateway</html>")),
            ("GET", _) => self.private_query(now, path, request),
            ("POST", "/v2/orders" | "/v2/command") => {
                self.check_command(now, key, request).and_then(|()| self.command(now, path, &request.json()))
            }
            _ => Err(Response::new(404, "")),
        }
    }
}

fn is_public(path: &str) -> bool {
    ["/v1/time", "/v1/nonce", "/v1/markets", "/v1/assets"].iter().any(|public| path.starts_with(public))
}

/// Whether the path is one of the account's orders, trades or positions.
fn is_record(path: &str) -> bool {
    ["/orders", "/trades", "/derivatives-positions"].iter().any(|part| path.contains(part))
}

impl Exchange for Bullish {
    fn backend(&mut self) -> &mut Backend {
        &mut self.backend
    }

    fn http(&mut self, now: u64, request: &Request) -> Response {
        let path = request.path.strip_prefix("/trading-api").unwrap_or_default();
        let categories: &[usize] = match path {
            _ if is_public(path) => &[0],
            "/v2/command" => &[1, 2],
            _ if path.contains("/orders") => &[1],
            _ => &[2],
        };
        match self.admit(now, categories, request.header("bx-ratelimit-token") == RATE_TOKEN) {
            Ok(mut headers) if request.method == "GET" && is_record(path) && self.backend.refuses_read(now) => {
                headers.retain(|(name, _)| *name == "x-ratelimit-limit");
                Response { headers, ..error(429, 96000, "RATE_LIMIT_EXCEEDED") }
                    .header("x-ratelimit-remaining", 0)
                    .header("x-ratelimit-reset", self.backend.reads_refused_until)
            }
            Ok(headers) => Response { headers, ..self.route(now, path, request).unwrap_or_else(|refusal| refusal) },
            Err(refusal) => refusal,
        }
    }

    fn connect(&mut self, now: u64, conn: Conn, request: &Request) -> Result<(), Response> {
        self.backend.count(now, "dials");
        let paths = ["private-data", "market-data/orderbook", "market-data/trades", "market-data/tick"];
        let path = paths
            .into_iter()
            .find(|path| request.path.strip_prefix("/trading-api/v1/") == Some(path))
            .ok_or(Response::new(404, ""))?;
        let private = path == "private-data";
        self.admit(now, &[if private { 2 } else { 0 }], true)?;
        if self.sockets.values().filter(|socket| socket.jwt.is_some() == private).count()
            >= if private { 10 } else { 100 }
        {
            self.backend.violation(now, "connections_limited");
            return Err(Response::new(403, "too many connections"));
        }
        let jwt = request
            .header("cookie")
            .split("; ")
            .find_map(|cookie| cookie.strip_prefix("JWT_COOKIE="))
            .unwrap_or_default();
        self.check_address(now, jwt, request)?;
        self.sockets.insert(
            conn,
            Socket {
                path,
                jwt: private.then(|| jwt.to_owned()),
                account: request.query("tradingAccountId"),
                topics: BTreeSet::new(),
                heard: now,
            },
        );
        Ok(())
    }

    fn frame(&mut self, now: u64, conn: Conn, text: &str) {
        if let Some(socket) = self.sockets.get_mut(&conn) {
            socket.heard = now;
            self.message(now, conn, &serde_json::from_str(text).unwrap_or_default());
        }
    }

    fn closed(&mut self, _: u64, conn: Conn) {
        self.sockets.remove(&conn);
    }

    fn tick(&mut self, now: u64) {
        self.spend_outside(now);
        if self.dead_man.take_if(|at| *at <= now).is_some() {
            self.cancel_all(now, None);
        }
        self.report_balances(now);
        let Some(trades) = self.backend.floor.wander(now) else { return };
        self.report_trades(now, &trades);
        self.fire_stops(now);
        (0..self.sequences.len()).for_each(|market| self.publish_book(now, market));
        (0..self.sequences.len()).for_each(|market| self.publish_tick(now, market));
        for (conn, _) in self.sockets.extract_if(.., |_, socket| now >= socket.heard + 60_000) {
            self.backend.out.push((conn, Push::Close(None)));
        }
    }

    fn ban(&mut self, now: u64) {
        self.backend.count(now, "bans");
        self.blocked_until = now + self.options.ban.map_or(60_000, |ban| ban.as_millis() as u64);
        self.block_told = None;
    }

    /// Bullish announces no restarts. Its nearest trouble is a breach of the global limit, here for ten seconds.
    fn restart(&mut self, now: u64) {
        self.breach_until = now + 10_000;
    }
}
