//! Bybit V5: a trade socket with REST behind it, a private stream, and a public stream for each category.

mod account;
mod adapter;
mod answers;
mod breaches;
mod checks;
mod codes;
mod limits;
mod margin;
mod markets;
mod native;
mod orders;
mod probes;
mod rest;
mod rows;
mod streams;
mod table;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ordergate_base::json::object::Object;
use ordergate_base::time::{Time, secs};
use ordergate_protocol::{Decimal, Error, ErrorCode, Name, RestCall};
use ordergate_venue::checkup::Probe;
use ordergate_venue::clock::VenueClock;
use ordergate_venue::keys::{Key, Keys};
use ordergate_venue::signing::Signer;
use ordergate_venue::wire::{HttpRequest, HttpResponse, SocketId, WireId};
use ordergate_venue::{
    Access, BudgetId, BuyQuota, Cost, Cx, Found, Frame, Hosts, Item, LinkId, MarketId, Placement, Profile, Query,
    Route, Rules, Settings, Venue, Verb, Wire,
};
use rustc_hash::FxHashMap;
use secrecy::ExposeSecret;

use self::account::AccountCall;
pub use self::adapter::ADAPTER;
use self::checks::{Instrument, Spot};
use self::codes::{Meaning, meaning};
use self::limits::{MarketTerms, PRIVATE, TRADE};
use self::margin::Margin;
pub use self::native::dialect;
use self::streams::Socket;
use self::table::Tier;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Category {
    Linear,
    Inverse,
    Option,
    Spot,
}

impl Category {
    const ALL: [Category; 4] = [Category::Linear, Category::Inverse, Category::Option, Category::Spot];

    /// It is the name of its public link, too.
    fn name(self) -> &'static str {
        ["linear", "inverse", "option", "spot"][self as usize]
    }

    fn parse(name: &str) -> Option<Category> {
        Category::ALL.into_iter().find(|category| category.name() == name)
    }

    /// An index into [`table::PRODUCTS`].
    fn product(self) -> usize {
        match self {
            Category::Linear | Category::Inverse => 0,
            Category::Option => 1,
            Category::Spot => 2,
        }
    }
}

struct Market {
    category: Category,
    symbol: Name,
    /// `None` until the rules are read; `Some(None)` if Bybit does not list it.
    instrument: Option<Option<Instrument>>,
    /// The ordinary list lacks it, so the next request asks the list of pre-market contracts.
    asks_pre_market: bool,
    /// A client has named it under a wildcard, and Bybit has not listed it since. It may be mistyped.
    is_unproven: bool,
    spot: Spot,
    /// The ticker's fields, with every delta merged in.
    ticker: serde_json::Map<String, serde_json::Value>,
}

impl Market {
    /// An option's base coin.
    fn coin(&self) -> &str {
        self.symbol.split('-').next().unwrap_or_default()
    }

    /// Whether one open-order cap covers both.
    fn shares_cap(&self, category: Category, symbol: &str) -> bool {
        self.category == category
            && !self.is_wildcard()
            && match category {
                Category::Spot => true,
                Category::Option => symbol.split('-').next() == Some(self.coin()),
                _ => self.symbol == symbol,
            }
    }
}

struct Bybit {
    settings: Settings,
    profile: Profile,
    tier: Tier,
    keys: Keys<Signer>,
    clock: VenueClock,
    rest: String,
    ws: String,
    public_ws: String,
    markets: Vec<Market>,
    /// By category and symbol.
    market_ids: [FxHashMap<Name, MarketId>; 4],
    /// By category.
    wildcards: [Option<MarketId>; 4],
    market_terms: MarketTerms,
    margin: Margin,
    /// What our client ids begin with.
    link_prefix: String,
    /// The first market of each listing.
    scopes: Vec<MarketId>,
    endpoints: BTreeMap<Name, BudgetId>,
    sockets: BTreeMap<SocketId, Socket>,
    ban: Duration,
    correct_prices: bool,
    dcp_seconds: Option<u32>,
    /// The Adventure Zone's cap on one coin's holdings, in the quote currency.
    adventure_cap: Option<Decimal>,
    /// Coins held, as last heard.
    wallet: BTreeMap<Name, Decimal>,
    uid: Option<Name>,
    /// What remains of the account task.
    account_calls: Vec<AccountCall>,
    /// Orders that the last lookup did not find among the recent ones, so the next asks the history.
    not_recent: BTreeSet<String>,
    /// Open take-profit and stop-loss orders in spot markets, whose cancel must say what they are.
    spot_tpsl: BTreeSet<Name>,
}

fn new(settings: &Settings) -> Result<Box<dyn Venue>, String> {
    Ok(Box::new(build(settings)?))
}

fn build(settings: &Settings) -> Result<Bybit, String> {
    settings.check_options(&["correct_prices", "dcp_seconds", "adventure_cap", "ban_seconds"])?;
    let name = settings.tier.as_deref().unwrap_or("default");
    let tier = Tier::parse(name)
        .ok_or(format!("tier: `{name}` is not one of default, vip1 to vip5, supreme, pro1 to pro6, mm1 to mm3"))?;
    let (private, public) = match settings.environment.as_deref() {
        Some("production") => ("", ""),
        Some("sandbox") | None => ("-testnet", "-testnet"),
        Some("demo") => ("-demo", ""),
        Some(other) => return Err(format!("environment: `{other}` is not one of sandbox, demo, production")),
    };
    let (profile, market_terms) = limits::profile(settings, tier)?;
    let ws = |host| settings.ws.clone().unwrap_or_else(|| format!("wss://stream{host}.bybit.com"));
    let mut bybit = Bybit {
        tier,
        keys: Keys::new(key(settings)?),
        clock: VenueClock::default(),
        rest: settings.rest.clone().unwrap_or_else(|| format!("https://api{private}.bybit.com")),
        ws: ws(private),
        public_ws: ws(public),
        market_ids: Default::default(),
        wildcards: [None; 4],
        market_terms,
        link_prefix: format!("og{:08x}-", settings.tag),
        markets: Vec::new(),
        scopes: Vec::new(),
        margin: Margin::new(settings.margin),
        endpoints: profile
            .budgets
            .iter()
            .enumerate()
            .filter(|(_, budget)| budget.name.contains('/'))
            .map(|(id, budget)| (budget.name.clone(), id))
            .collect(),
        sockets: BTreeMap::new(),
        ban: settings.ban_length(secs(600))?,
        correct_prices: settings.option("correct_prices", "true or false", |_| true)?.unwrap_or(false),
        dcp_seconds: settings.option("dcp_seconds", "from 3 to 300", |seconds| (3..=300).contains(seconds))?,
        adventure_cap: settings.option("adventure_cap", "an amount above zero", |cap| *cap > Decimal::ZERO)?,
        wallet: BTreeMap::new(),
        uid: None,
        account_calls: Vec::new(),
        not_recent: BTreeSet::new(),
        spot_tpsl: BTreeSet::new(),
        profile,
        settings: Settings { markets: Vec::new(), ..settings.clone() },
    };
    settings.markets.iter().try_for_each(|name| bybit.push_market(name))?;
    Ok(bybit)
}

fn key(settings: &Settings) -> Result<Key<Signer>, String> {
    match Signer::new(settings.secret.expose_secret())? {
        Signer::Ecdsa(_) => Err("api_secret: Bybit takes an HMAC secret or an RSA key".into()),
        signer => Ok(Key::new(settings, signer)),
    }
}

fn from_hex(digits: &[u8]) -> Option<u64> {
    let digits = Some(digits).filter(|digits| (1..=16).contains(&digits.len()))?;
    digits.iter().try_fold(0, |number, digit| Some(number << 4 | u64::from(char::from(*digit).to_digit(16)?)))
}

impl Bybit {
    fn link_id(&self, id: WireId) -> String {
        format!("{}{id:x}", self.link_prefix)
    }

    /// The reverse of [`Bybit::link_id`]; `None` for anybody else's id.
    fn wire_id(&self, link_id: &str) -> Option<WireId> {
        from_hex(link_id.strip_prefix(&self.link_prefix)?.as_bytes())
    }

    fn market_id(&self, category: Category, symbol: &str) -> Option<MarketId> {
        self.market_ids[category as usize].get(symbol).copied()
    }

    fn products(&self) -> BTreeSet<usize> {
        self.markets.iter().map(|market| market.category.product()).collect()
    }
}

impl Venue for Bybit {
    fn profile(&self) -> &Profile {
        &self.profile
    }

    fn hosts(&self) -> Hosts {
        Hosts { cancels: self.rest.clone(), others: vec![self.ws.clone(), self.public_ws.clone()] }
    }

    fn reconfigure(&mut self, settings: &Settings, cx: &mut Cx<'_>) -> Result<(), String> {
        let new = build(settings)?;
        let known = self.markets.len();
        self.markets.extend(new.markets.into_iter().skip(known));
        self.profile = new.profile;
        self.market_terms = new.market_terms;
        self.market_ids = new.market_ids;
        self.wildcards = new.wildcards;
        self.scopes = new.scopes;
        let old = std::mem::replace(&mut self.settings, new.settings);
        self.reconsider_margin(old.margin, cx);
        self.keys.offer(new.keys.into_current(), limits::NEW_KEY, cx);
        // Rates that were learned are read again, and disconnect-cancel-all is armed for any new product.
        cx.emit(ordergate_venue::Signal::Task(limits::ACCOUNT));
        self.follow_all(cx);
        Ok(())
    }

    fn take_on(&mut self, market: &Name, cx: &mut Cx<'_>) {
        self.take_on_named(market, cx);
    }

    fn has_untried_key(&self) -> bool {
        self.keys.has_untried()
    }

    fn time_ms(&self, now: Time) -> Option<u64> {
        self.clock.known_millis(now)
    }

    fn rules(&self, market: MarketId) -> Option<&Rules> {
        Some(&self.markets[market].instrument.as_ref()?.as_ref()?.rules)
    }

    fn assets(&self, market: MarketId) -> [Option<Name>; 2] {
        // Every category has markets in dollars, so a limit on value that covers a wildcard is in those.
        if self.markets[market].is_wildcard() {
            return [None, Some("USDT".into())];
        }
        let Some(Some(instrument)) = &self.markets[market].instrument else { return [None, None] };
        [&instrument.base, &instrument.quote].map(|coin| Some(coin.clone()).filter(|coin| !coin.is_empty()))
    }

    fn streams_holdings(&self) -> bool {
        self.sockets.values().any(|socket| socket.link == PRIVATE && socket.up)
    }

    fn probes(&self) -> Vec<Probe> {
        self.list_probes()
    }

    fn check(
        &self,
        market: MarketId,
        order: &Placement,
        price: &mut Option<Decimal>,
        qty: Decimal,
        now: Time,
    ) -> Result<(), Error> {
        let market = &self.markets[market];
        self.find_breach(market, order, price, qty, now).map_err(|breach| breach.into_error(market.category, order))
    }

    fn blames_rules(&self, error: &Error) -> bool {
        let code = error.venue_code.as_deref().and_then(|code| code.parse().ok());
        matches!(code.map(meaning), Some(Meaning::Rules | Meaning::TooNew))
    }

    fn blames_trigger(&self, error: &Error) -> bool {
        ordergate_venue::has_code(error, &["110092", "110093"])
    }

    fn blames_cap(&self, error: &Error, conditional: bool) -> bool {
        match error.venue_code.as_deref().and_then(|code| code.parse().ok()).map(meaning) {
            Some(Meaning::AttachedCap) => false,
            Some(Meaning::StopCap) => conditional,
            _ => error.code == ErrorCode::OpenOrderCap,
        }
    }

    fn base_qty(&self, market: MarketId, quote_qty: Decimal) -> Option<Decimal> {
        Bybit::size_quote_buy(&self.markets[market], quote_qty)
    }

    fn buy_quota(&self, market: MarketId) -> Option<BuyQuota> {
        self.adventure_quota(&self.markets[market])
    }

    /// Every request is signed afresh. That keeps the sockets usable while HTTP is banned.
    fn authorised(&self, _: Time) -> bool {
        true
    }

    fn dial(&mut self, link: LinkId, socket: SocketId, _: &mut Cx<'_>) -> HttpRequest {
        self.sockets.insert(socket, Socket::new(link));
        let host = if link > TRADE { &self.public_ws } else { &self.ws };
        let name = &self.profile.links[link].name;
        HttpRequest::new("GET", format!("{host}/v5/{}{name}", if link > TRADE { "public/" } else { "" }))
    }

    fn on_open(&mut self, socket: SocketId, cx: &mut Cx<'_>) {
        self.greet(socket, cx);
    }

    fn on_refused(&mut self, _: SocketId, response: &HttpResponse, cx: &mut Cx<'_>) -> String {
        self.read_http_failure(response, limits::DIALS, cx).message
    }

    fn on_frame(&mut self, socket: SocketId, text: &str, cx: &mut Cx<'_>) {
        self.read_frame(socket, text, cx);
    }

    fn forget(&mut self, socket: SocketId) {
        let Some(Socket { link, .. }) = self.sockets.remove(&socket) else { return };
        if self.sockets.values().any(|other| other.link == link) {
            return;
        }
        for market in &mut self.markets {
            if link == PRIVATE {
                // The listing after the reconnect brings those that are still open.
                market.spot.foreign_buys.clear();
            } else if link == limits::public_link(market.category) {
                market.spot.bid = None;
                market.ticker.clear();
            }
        }
    }

    fn ping(&mut self, socket: SocketId, cx: &mut Cx<'_>) -> Frame {
        self.control(socket, "ping", None, cx)
    }

    fn feed(&self, market: MarketId, channel: &str) -> Option<LinkId> {
        let category = self.markets[market].category;
        match channel {
            "book" | "trades" | "ticker" => Some(limits::public_link(category)),
            "mark" if category != Category::Spot => Some(limits::public_link(category)),
            "positions" if category != Category::Spot => Some(PRIVATE),
            "wallet" => Some(PRIVATE),
            _ => None,
        }
    }

    fn subscribe(&mut self, socket: SocketId, market: MarketId, channel: &str, on: bool, cx: &mut Cx<'_>) {
        self.switch(socket, market, channel, on, cx);
    }

    fn relay_topic(&mut self, socket: SocketId, topic: &Name, on: bool, cx: &mut Cx<'_>) {
        self.switch_relayed(socket, topic, on, cx);
    }

    fn encode(&mut self, verb: Verb, route: &Route, items: &[Item<'_>], cx: &mut Cx<'_>) -> Wire {
        self.write_orders(verb, route, items, cx.now)
    }

    fn on_order_response(
        &mut self,
        verb: Verb,
        route: &Route,
        first: WireId,
        count: usize,
        response: &HttpResponse,
        cx: &mut Cx<'_>,
    ) {
        self.read_order_response(
            answers::Sent { first, count, verb, budget: limits::route_budget(route) },
            response,
            cx,
        );
    }

    fn access(&self, call: &RestCall) -> Access {
        self.access_of(call)
    }

    fn market_of(&self, call: &RestCall) -> Option<Name> {
        match self.access_of(call) {
            Access::Margin { .. } => rest::named_market(call),
            _ => None,
        }
    }

    fn cost(&self, query: &Query) -> Cost {
        self.cost_of(query)
    }

    fn request(&mut self, query: &Query, cx: &mut Cx<'_>) -> HttpRequest {
        match query {
            Query::Task(limits::NEW_KEY) => self.keys.begin_trial(),
            Query::Task(limits::MARGIN) => self.begin_margin_call(),
            _ => {}
        }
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
        self.keys.secrets().collect()
    }

    fn without_credentials<'a>(&self, text: &'a str) -> &'a str {
        let frame = Object::parse(text);
        if frame.text("op") == "auth" && frame.has("args") { r#"{"op":"auth","args":"[secret]"}"# } else { text }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_reference_signatures_match() {
        let signer = Signer::new("demoSecret").unwrap();
        for (text, signature) in [
            (
                "1760000000000demoKey5000category=linear&symbol=ETHUSDT",
                "9569d2ffa76b5b5fded3ae1cc0a08a8f9134c00e8a195a6ae172c120c05bbb81",
            ),
            (
                r#"1760000000000demoKey5000{"category":"linear","symbol":"ETHUSDT","orderLinkId":"g-1"}"#,
                "209f32c5f402e54462ad06d5e263575c5ab99e26cba96879df51323421bcb89d",
            ),
            ("GET/realtime1760000010000", "13297ec36b789c484b5093eb2083261d7eb8dc400c36e5a589ea28cde5d98fb4"),
        ] {
            assert_eq!(signer.sign(text), signature);
        }
    }
}
