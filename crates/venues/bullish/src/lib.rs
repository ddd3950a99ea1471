//! Bullish: signed commands by REST, a JWT, and sockets that only report.

mod adapter;
mod block;
mod codes;
mod commands;
mod limits;
mod nonces;
mod orders;
mod probes;
mod rest;
mod session;
mod streams;
mod trial;

use std::collections::BTreeMap;
use std::time::Duration;

use ordergate_base::time::{Time, secs};
use ordergate_protocol::{Decimal, Error, Name, RestCall};
use ordergate_venue::checkup::Probe;
use ordergate_venue::clock::VenueClock;
use ordergate_venue::keys::{Key, Keys};
use ordergate_venue::signing::Signer;
use ordergate_venue::wire::{HttpRequest, HttpResponse, SocketId, WireId};
use ordergate_venue::{
    Access, Cost, Cx, Found, Frame, Hosts, Item, LinkId, MarketId, Placement, Profile, Query, Report, Route, Rules,
    Settings, Venue, Verb, Wire,
};
use secrecy::{ExposeSecret, SecretString};

pub use self::adapter::ADAPTER;
use self::block::Refusals;
use self::commands::Commands;
use self::limits::{BOOKS, NEW_KEY, PRIVATE, SOCKETS, TICKS, TRADES};
use self::nonces::Nonces;
use self::orders::Listing;
use self::session::{Session, Step};
use self::streams::Socket;

const PREFIX: &str = "/trading-api";
/// A client id is 4 digits of the gateway's tag and then the request's id modulo this, which keeps it under 10^17.
const ID_SPAN: u64 = 10_000_000_000_000;

struct Bullish {
    settings: Settings,
    profile: Profile,
    keys: Keys<Signer>,
    /// A login with a new key, until its trading accounts have been read.
    trial_jwt: Option<SecretString>,
    clock: VenueClock,
    rest: String,
    ws: String,
    ban: Duration,
    dead_man_seconds: Option<u64>,
    session: Session,
    /// The login task's next request, and the one that is out.
    step: Step,
    asked: Step,
    nonces: Nonces,
    /// By market: `None` until read; `Some(None)` if Bullish does not list it.
    listings: Vec<Option<Option<Listing>>>,
    sockets: BTreeMap<SocketId, Socket>,
    /// Open orders as the socket shows them, with when each was made. REST lists only the last day's.
    open: BTreeMap<Name, (u64, Report)>,
    commands: Commands,
    refusals: Refusals,
    /// How many global breaches in a row have been reported.
    breaches: u32,
}

fn new(settings: &Settings) -> Result<Box<dyn Venue>, String> {
    settings.check_options(&["trading_account_id", "dead_man_seconds", "ban_seconds"])?;
    if let Some(tier) = settings.tier.as_ref().filter(|tier| *tier != "default") {
        return Err(format!("tier: Bullish has no tier `{tier}`; a raised limit is learned from its replies"));
    }
    let host = match settings.environment.as_deref() {
        Some("production") => "api.exchange.bullish.com",
        Some("sandbox") | None => "api.simnext.bullish-test.com",
        Some(other) => return Err(format!("environment: `{other}` is not one of sandbox, production")),
    };
    let is_market = |name: &str| name.bytes().all(|b| b.is_ascii_uppercase() || b.is_ascii_digit() || b == b'-');
    if let Some(market) = settings.markets.iter().find(|name| name.is_empty() || !is_market(name)) {
        return Err(format!("markets: `{market}` is not a Bullish market name such as BTCUSDC or BTC-USDC-PERP"));
    }
    let delays = [5, 10, 15, 20, 25, 30, 40, 50, 60];
    let dead_man_seconds =
        settings
            .option("dead_man_seconds", "one of 5, 10, 15, 20, 25, 30, 40, 50, 60", |delay| delays.contains(delay))?;
    let base = |set: &Option<String>, scheme| {
        set.as_ref().map_or(format!("{scheme}://{host}"), |url| url.trim_end_matches(PREFIX).to_owned())
    };
    Ok(Box::new(Bullish {
        profile: limits::profile(settings, dead_man_seconds.is_some())?,
        keys: Keys::new(key(settings)?),
        trial_jwt: None,
        clock: VenueClock::default(),
        rest: base(&settings.rest, "https"),
        ws: base(&settings.ws, "wss"),
        ban: settings.ban_length(secs(60))?,
        dead_man_seconds,
        session: Session::default(),
        step: Step::Time,
        asked: Step::Time,
        nonces: Nonces::default(),
        listings: settings.markets.iter().map(|_| None).collect(),
        sockets: BTreeMap::new(),
        open: BTreeMap::new(),
        commands: Commands::default(),
        refusals: Refusals::default(),
        breaches: 0,
        settings: settings.clone(),
    }))
}

fn key(settings: &Settings) -> Result<Key<Signer>, String> {
    match Signer::new(settings.secret.expose_secret())? {
        Signer::Rsa(_) => Err("api_secret: Bullish takes an HMAC secret or an ECDSA key".into()),
        Signer::Ecdsa(_) if session::user_id(settings.key.expose_secret()).is_none() => {
            Err("api_key: with an ECDSA key it must be the key's `metadata`".into())
        }
        signer => Ok(Key::new(settings, signer)),
    }
}

impl Bullish {
    fn url<'a>(&self, path: &str, query: impl IntoIterator<Item = (&'a str, &'a str)>) -> String {
        ordergate_venue::url(&self.rest, &format!("{PREFIX}{path}"), query)
    }

    fn account(&self) -> &str {
        self.session.account.as_deref().unwrap_or_default()
    }

    /// The four digits with which this gateway's client ids begin.
    fn id_prefix(&self) -> u64 {
        1000 + u64::from(self.settings.tag) % 9000
    }

    fn client_id(&self, id: WireId) -> u64 {
        self.id_prefix() * ID_SPAN + id % ID_SPAN
    }

    /// The latest request up to `last_id` that has this client id; `None` for anybody else's.
    fn wire_id(&self, client_id: Option<u64>, last_id: WireId) -> Option<WireId> {
        let client_id = client_id?;
        if client_id / ID_SPAN != self.id_prefix() {
            return None;
        }
        let low_digits = client_id % ID_SPAN;
        let requests_ago = last_id.checked_sub(low_digits)? % ID_SPAN;
        Some(last_id - requests_ago)
    }
}

impl Venue for Bullish {
    fn profile(&self) -> &Profile {
        &self.profile
    }

    fn hosts(&self) -> Hosts {
        Hosts { cancels: self.rest.clone(), others: vec![self.ws.clone()] }
    }

    fn reconfigure(&mut self, settings: &Settings, cx: &mut Cx<'_>) -> Result<(), String> {
        self.profile = limits::profile(settings, self.dead_man_seconds.is_some())?;
        self.listings.resize_with(settings.markets.len(), || None);
        self.settings = settings.clone();
        self.keys.offer(key(settings)?, NEW_KEY, cx);
        Ok(())
    }

    fn has_untried_key(&self) -> bool {
        self.keys.has_untried()
    }

    fn time_ms(&self, now: Time) -> Option<u64> {
        self.clock.known_millis(now)
    }

    fn rules(&self, market: MarketId) -> Option<&Rules> {
        self.listing(market).map(|listing| &listing.rules)
    }

    fn assets(&self, market: MarketId) -> [Option<Name>; 2] {
        self.listing(market).map(|listing| listing.assets.clone()).unwrap_or_default()
    }

    fn streams_holdings(&self) -> bool {
        self.sockets.values().any(|socket| socket.follows(self.holding_topics()))
    }

    fn probes(&self) -> Vec<Probe> {
        probes::list(self.settings.options.get("trading_account_id").cloned())
    }

    fn check(
        &self,
        market: MarketId,
        order: &Placement,
        price: &mut Option<Decimal>,
        qty: Decimal,
        _: Time,
    ) -> Result<(), Error> {
        self.check_order(market, order, *price, qty)
    }

    fn blames_rules(&self, error: &Error) -> bool {
        ordergate_venue::has_code(error, codes::RULE_CODES)
    }

    fn authorised(&self, now: Time) -> bool {
        self.session.is_live(now)
    }

    fn busy_until(&self, now: Time) -> Option<Time> {
        self.nonces.busy_until(now, self.clock.millis(now))
    }

    fn start_afresh(&mut self) {
        self.nonces.answered(None, true);
    }

    fn recall(&mut self, memo: &str) {
        self.restore_session(memo);
    }

    fn listing_awaits(&self) -> Option<LinkId> {
        self.sockets.values().all(|socket| !socket.has_listed).then_some(PRIVATE)
    }

    fn farewell(&mut self) -> Option<HttpRequest> {
        Some(self.session.jwt()).filter(|jwt| !jwt.is_empty()).map(|jwt| self.logout(jwt))
    }

    fn dial(&mut self, link: LinkId, socket: SocketId, _: &mut Cx<'_>) -> HttpRequest {
        self.sockets.insert(socket, Socket::new(link));
        let path = SOCKETS[link].path;
        let request = HttpRequest::new("GET", format!("{}{PREFIX}/v1/{path}", self.ws));
        if link == PRIVATE { request.header("cookie", format!("JWT_COOKIE={}", self.session.jwt())) } else { request }
    }

    fn on_open(&mut self, socket: SocketId, cx: &mut Cx<'_>) {
        self.greet(socket, cx);
    }

    fn on_refused(&mut self, _: SocketId, response: &HttpResponse, cx: &mut Cx<'_>) -> String {
        self.read_failure(response, limits::CONNECTS, cx).1.message
    }

    fn on_frame(&mut self, socket: SocketId, text: &str, cx: &mut Cx<'_>) {
        self.read_frame(socket, text, cx);
    }

    fn forget(&mut self, socket: SocketId) {
        self.sockets.remove(&socket);
    }

    fn ping(&mut self, _: SocketId, cx: &mut Cx<'_>) -> Frame {
        streams::command("keepalivePing", serde_json::json!({}), cx)
    }

    fn feed(&self, market: MarketId, channel: &str) -> Option<LinkId> {
        match channel {
            "book" => Some(BOOKS),
            "trades" => Some(TRADES),
            "mark" if self.profile.markets[market].has_position => Some(TICKS),
            _ => None,
        }
    }

    fn subscribe(&mut self, socket: SocketId, market: MarketId, _: &str, on: bool, cx: &mut Cx<'_>) {
        self.switch(socket, market, on, cx);
    }

    fn encode(&mut self, verb: Verb, _: &Route, items: &[Item<'_>], cx: &mut Cx<'_>) -> Wire {
        Wire::Http(self.write_order(verb, &items[0], cx.now))
    }

    fn on_order_response(
        &mut self,
        verb: Verb,
        _: &Route,
        id: WireId,
        _: usize,
        response: &HttpResponse,
        cx: &mut Cx<'_>,
    ) {
        self.read_ack(verb, id, response, cx);
    }

    fn access(&self, call: &RestCall) -> Access {
        rest::access(call)
    }

    fn cost(&self, query: &Query) -> Cost {
        self.cost_of(query)
    }

    fn request(&mut self, query: &Query, cx: &mut Cx<'_>) -> HttpRequest {
        self.write_request(query, cx.now)
    }

    fn on_response(
        &mut self,
        query: &Query,
        id: WireId,
        response: &HttpResponse,
        cx: &mut Cx<'_>,
    ) -> Result<Found, String> {
        self.read_response(query, id, response, cx)
    }

    fn secrets(&self) -> Vec<&str> {
        let trial_jwt = self.trial_jwt.iter().map(|jwt| jwt.expose_secret());
        self.session.secrets().chain(self.keys.secrets()).chain(trial_jwt).collect()
    }
}
