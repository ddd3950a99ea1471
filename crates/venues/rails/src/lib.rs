//! Rails perpetuals: orders and market data on one kind of socket, a bearer token, and REST for the rest.

mod adapter;
mod frames;
mod limits;
mod login;
mod quota;
mod records;
mod rest;

use std::collections::BTreeMap;

use ordergate_base::json::object::{Object, quote};
use ordergate_base::time::Time;
use ordergate_protocol::{
    Decimal, Error, ErrorCode, Level, Name, OrderType, RestCall, SelfTradePrevention, Side, TimeInForce,
};
use ordergate_venue::checkup::{self, Probe};
use ordergate_venue::keys::{Key, Keys};
use ordergate_venue::rules::{Rules, invalid, market_limit, slipped};
use ordergate_venue::wire::{HttpRequest, HttpResponse, SocketId, WireId};
use ordergate_venue::{
    Access, Cost, Cx, Found, Frame, Hosts, Item, LinkId, MarketId, Placement, Profile, Query, Route, Settings, Signal,
    Venue, Verb, Wire, refuse_options, refuse_other_options, url,
};
use secrecy::{ExposeSecret, SecretString};
use smallvec::smallvec;

pub use self::adapter::ADAPTER;
use self::limits::{ACCOUNT, ACCOUNT_WRITES, NEW_KEY, Tier};
use self::quota::Quota;
use self::records::Failure;

/// Of a market order that names none.
const DEFAULT_SLIPPAGE: Decimal = Decimal::from_parts(2, 0, 0, false, 2);

fn new(settings: &Settings) -> Result<Box<dyn Venue>, String> {
    settings.check_options(&[])?;
    let tier = match &settings.tier {
        Some(name) => Some(Tier::parse(name).ok_or(format!("tier: `{name}` is not one of retail, market_maker"))?),
        None => None,
    };
    let domain = match settings.environment.as_deref() {
        Some("production") => "rails.xyz",
        Some("sandbox") | None => "sandbox.rails.xyz",
        Some(other) => return Err(format!("environment: `{other}` is not one of sandbox, production")),
    };
    let is_market =
        |name: &str| name != "ALL" && name.bytes().all(|b| b.is_ascii_uppercase() || b.is_ascii_digit() || b == b'-');
    if let Some(market) = settings.markets.iter().find(|name| !is_market(name)) {
        return Err(format!("markets: `{market}` is not a Rails market name such as BTC-USDT"));
    }
    let rest = |host| settings.rest.clone().unwrap_or_else(|| format!("https://{host}.{domain}"));
    let profile = limits::profile(settings, tier.unwrap_or(Tier::Retail))?;
    Ok(Box::new(Rails {
        hosts: Urls {
            token: rest("api-auth"),
            order: rest("order"),
            account: rest("user-account"),
            market_data: rest("market-data"),
            ws: settings.ws.clone().unwrap_or_else(|| format!("wss://ws.{domain}")),
        },
        configured_tier: tier,
        keys: Keys::new(Key::new(settings, ())),
        user: None,
        account_type: None,
        token: None,
        quota: Quota::default(),
        clock: None,
        rules: None,
        sessions: vec![None; profile.links.len()],
        sockets: BTreeMap::new(),
        asked: BTreeMap::new(),
        profile,
        settings: settings.clone(),
    }))
}

struct Rails {
    settings: Settings,
    hosts: Urls,
    profile: Profile,
    configured_tier: Option<Tier>,
    keys: Keys<()>,
    /// Whose account it is, if the token says.
    user: Option<Name>,
    account_type: Option<Name>,
    token: Option<Token>,
    quota: Quota,
    /// Rails' Unix second when it issued the latest token, and our time on receiving it.
    clock: Option<(u64, Time)>,
    /// By market, once read. `None` for a market that Rails does not list.
    rules: Option<Vec<Option<Rules>>>,
    /// By link: the id that makes Rails replay what a reconnect missed.
    sessions: Vec<Option<WireId>>,
    sockets: BTreeMap<SocketId, Socket>,
    /// Snapshot and subscription requests that are not answered yet.
    asked: BTreeMap<WireId, FeedRequest>,
}

#[derive(Clone, Copy, PartialEq)]
struct FeedRequest {
    socket: SocketId,
    market: MarketId,
    channel: &'static str,
}

impl FeedRequest {
    fn lost(self) -> Signal {
        Signal::FeedLost { socket: self.socket, market: self.market, channel: self.channel.into() }
    }
}

struct Urls {
    token: String,
    order: String,
    account: String,
    market_data: String,
    ws: String,
}

struct Token {
    text: SecretString,
    expires: Time,
}

#[derive(Default)]
struct Socket {
    /// `None` on a `market=ALL` socket.
    market: Option<MarketId>,
    books: BTreeMap<MarketId, BookSync>,
    trades: Vec<MarketId>,
}

enum BookSync {
    /// Deltas held back, with their `ts`, until the snapshot comes.
    Waiting(Vec<(u64, Vec<Level>, Vec<Level>)>),
    /// Deltas from this `ts` on apply.
    From(u64),
}

impl Rails {
    /// A version 4 UUID that holds the gateway's tag and the request's id: `TTTTTTTT-0067-4a7e-8HHH-LLLLLLLLLLLL`, with
    /// the tag, the id's high 12 bits and its low 48.
    fn uuid(&self, id: WireId) -> String {
        let high = (id >> 48) & 0xfff;
        let low = id & 0xffff_ffff_ffff;
        format!("{:08x}-0067-4a7e-8{high:03x}-{low:012x}", self.settings.tag)
    }

    /// The reverse of [`Rails::uuid`]; `None` for anybody else's id.
    fn wire_id(&self, uuid: &str) -> Option<WireId> {
        let hex = |from, to| u64::from_str_radix(uuid.get(from..to)?, 16).ok();
        let is_ours = uuid.len() == 36
            && hex(0, 8)? == u64::from(self.settings.tag)
            && uuid.get(8..20)?.eq_ignore_ascii_case("-0067-4a7e-8");
        if !is_ours {
            return None;
        }
        let high = hex(20, 23)?;
        let low = hex(24, 36)?;
        Some((high << 48) | low)
    }

    fn market_id(&self, name: &str) -> Option<MarketId> {
        self.settings.market_id(name)
    }

    fn bearer(&self) -> &str {
        self.token.as_ref().map_or("", |token| token.text.expose_secret())
    }

    /// `fields` is empty, or JSON members with a leading comma.
    fn message(&self, name: &str, id: WireId, fields: std::fmt::Arguments<'_>) -> String {
        format!(r#"{{"message":"{name}","content":{{"clientRequestId":"{}"{fields}}}}}"#, self.uuid(id))
    }

    fn control(&self, name: &str, fields: std::fmt::Arguments<'_>, cx: &mut Cx<'_>) -> Frame {
        let id = cx.next_id();
        Frame { id, text: self.message(name, id, fields), cost: smallvec![ACCOUNT] }
    }
}

/// The price for a market order that is not to slip, if its own slippage could take it outside its collar.
fn collared_price(item: &Item<'_>, tick: Option<Decimal>) -> Option<Decimal> {
    let order = item.order;
    let limit = item.collar?.limit;
    let own_limit = slipped(order.price?, order.side, order.max_slippage.unwrap_or(DEFAULT_SLIPPAGE));
    let is_outside = if order.side == Side::Buy { own_limit > limit } else { own_limit < limit };
    if is_outside { market_limit(item, tick) } else { None }
}

impl Venue for Rails {
    fn profile(&self) -> &Profile {
        &self.profile
    }

    fn hosts(&self) -> Hosts {
        let Urls { token, order, account, market_data, ws } = &self.hosts;
        Hosts { cancels: order.clone(), others: [token, account, market_data, ws].map(String::clone).into() }
    }

    fn reconfigure(&mut self, settings: &Settings, cx: &mut Cx<'_>) -> Result<(), String> {
        let mut profile = limits::profile(settings, Tier::parse(&self.profile.tier).unwrap_or(Tier::Retail))?;
        // Sockets are open, so markets stay on the links that they have.
        profile.markets[..self.profile.markets.len()].clone_from_slice(&self.profile.markets);
        self.sessions.resize(profile.links.len(), None);
        self.profile = profile;
        self.settings = settings.clone();
        self.keys.offer(Key::new(settings, ()), NEW_KEY, cx);
        Ok(())
    }

    fn has_untried_key(&self) -> bool {
        self.keys.has_untried()
    }

    fn time_ms(&self, now: Time) -> Option<u64> {
        self.clock.map(|_| self.venue_millis(now))
    }

    fn stated_tier(&self) -> Option<&Name> {
        self.account_type.as_ref()
    }

    fn rules(&self, market: MarketId) -> Option<&Rules> {
        self.rules.as_ref()?.get(market)?.as_ref()
    }

    fn assets(&self, market: MarketId) -> [Option<Name>; 2] {
        let assets = self.settings.markets[market].split_once('-');
        [assets.map(|(base, _)| base.into()), assets.map(|(_, quote)| quote.into())]
    }

    fn probes(&self) -> Vec<Probe> {
        let positions = Probe::new("positions", "/api/v1/positions", |body, checkup| {
            let open = checkup::rows(&body["positions"]).len();
            checkup.ok("position mode", format!("one position in each market, as always on Rails; {open} are open"));
        });
        // The reply to a lookup is sure to name the account's limit, also for an order that does not exist.
        let lookup = self.settings.markets.first().map(|market| Probe {
            market: Some(market.clone()),
            query: vec![("market", market.to_string()), ("client-request-id", self.uuid(0))],
            status: 404,
            ..Probe::new("limits", "/api/v1/order", |_, _| {})
        });
        [positions].into_iter().chain(lookup).collect()
    }

    fn check(
        &self,
        market: MarketId,
        order: &Placement,
        price: &mut Option<Decimal>,
        qty: Decimal,
        _: Time,
    ) -> Result<(), Error> {
        refuse_other_options("Rails", order, limits::OPTIONS)?;
        let cancels_maker = order.self_trade_prevention.is_some_and(|mode| mode != SelfTradePrevention::CancelTaker);
        refuse_options(
            "Rails",
            &[
                ("`time_in_force` rpi", order.time_in_force == Some(TimeInForce::Rpi)),
                ("`time_in_force` fok", order.time_in_force == Some(TimeInForce::Fok)),
                ("`self_trade_prevention` other than cancel_taker", cancels_maker),
            ],
        )?;
        if price.is_none() {
            return Err(invalid("a market order on Rails needs `price`, the price that you expect".into()));
        }
        match self.rules.as_ref().and_then(|rules| rules.get(market)) {
            Some(Some(rules)) => rules.check(*price, *price, qty),
            Some(None) => Err(Error::new(ErrorCode::UnknownMarket, format!("Rails does not list {}", order.market))),
            None => Ok(()),
        }
    }

    fn blames_rules(&self, error: &Error) -> bool {
        ordergate_venue::has_code(error, &["PRP-0102", "PRP-0302"])
    }

    fn authorised(&self, now: Time) -> bool {
        self.token.as_ref().is_some_and(|token| now < token.expires)
    }

    fn dial(&mut self, link: LinkId, socket: SocketId, cx: &mut Cx<'_>) -> HttpRequest {
        let market = limits::market_of(link);
        self.sockets.insert(socket, Socket { market, ..Socket::default() });
        let session = *self.sessions[link].get_or_insert_with(|| cx.next_id());
        let query = [
            ("product", "perpetuals"),
            ("market", &self.profile.links[link].name),
            ("subscriptions", "orders,trades"),
            ("sessionId", &self.uuid(session)),
        ];
        HttpRequest::new("GET", url(&self.hosts.ws, "/", query))
            .header("sec-websocket-protocol", format!("authorization#{}", self.bearer()))
    }

    fn on_open(&mut self, socket: SocketId, cx: &mut Cx<'_>) {
        cx.emit(Signal::Up(socket));
    }

    fn on_refused(&mut self, socket: SocketId, response: &HttpResponse, cx: &mut Cx<'_>) -> String {
        let failure = Failure::read(response.status, &Object::parse(&response.body), &response.body);
        failure.note_closed(self.sockets.get(&socket).and_then(|socket| socket.market), cx);
        self.read_refusal(response, limits::CONNECTS, cx)
    }

    fn on_frame(&mut self, socket: SocketId, text: &str, cx: &mut Cx<'_>) {
        self.read_frame(socket, text, cx);
    }

    fn forget(&mut self, socket: SocketId) {
        self.sockets.remove(&socket);
        self.asked.retain(|_, asked| asked.socket != socket);
    }

    fn ping(&mut self, _: SocketId, cx: &mut Cx<'_>) -> Frame {
        self.control("ping", format_args!(""), cx)
    }

    fn feed(&self, market: MarketId, channel: &str) -> Option<LinkId> {
        matches!(channel, "book" | "trades").then(|| self.profile.markets[market].reports)
    }

    fn subscribe(&mut self, socket: SocketId, market: MarketId, channel: &str, on: bool, cx: &mut Cx<'_>) {
        let Some(state) = self.sockets.get_mut(&socket) else { return };
        // A stream covers all of the socket's markets, so it stops only with its last user.
        let (channel, stream, users) = if channel == "book" {
            state.books.remove(&market);
            if on {
                state.books.insert(market, BookSync::Waiting(Vec::new()));
            }
            ("book", "publicOrderBook", state.books.len())
        } else {
            state.trades.retain(|other| *other != market);
            if on {
                state.trades.push(market);
            }
            ("trades", "publicTrades", state.trades.len())
        };
        let request = FeedRequest { socket, market, channel };
        self.asked.retain(|_, asked| *asked != request);
        if on || users == 0 {
            let name = if on { "subscribe" } else { "unsubscribe" };
            let frame = self.control(name, format_args!(r#","subscriptions":["{stream}"]"#), cx);
            if on {
                self.asked.insert(frame.id, request);
            }
            cx.emit(Signal::Send(socket, frame));
        }
    }

    fn encode(&mut self, verb: Verb, _: &Route, items: &[Item<'_>], _: &mut Cx<'_>) -> Wire {
        let Item { id, order, venue_id, qty, price, .. } = &items[0];
        let collared = collared_price(&items[0], self.rules(items[0].market).and_then(|rules| rules.tick));
        let market = &order.market;
        let price = collared.or(*price).unwrap_or_default();
        Wire::Frame(match verb {
            Verb::Place => {
                let side = if order.side == Side::Buy { "buy" } else { "sell" };
                // Rails' immediate-or-cancel is a market order that may not slip.
                let kind = match (order.order_type, order.max_slippage) {
                    _ if order.rests() => format!(r#""limit","postOnly":{}"#, order.post_only),
                    (kind, _) if kind == OrderType::Limit || collared.is_some() => {
                        r#""market","maxSlippage":"0""#.to_owned()
                    }
                    (_, Some(share)) => format!(r#""market","maxSlippage":"{share}""#),
                    (_, None) => r#""market""#.to_owned(),
                };
                let fields = format_args!(
                    r#","market":"{market}","price":"{price}","quantity":"{qty}","orderType":"{side}","tradeType":{kind}"#
                );
                self.message("createOrder", *id, fields)
            }
            Verb::Amend => {
                let order_id = quote(venue_id);
                let fields =
                    format_args!(r#","market":"{market}","orderId":{order_id},"price":"{price}","quantity":"{qty}""#);
                self.message("modifyOrder", *id, fields)
            }
            Verb::Cancel => {
                let order_id = quote(venue_id);
                self.message(
                    "cancelOrder",
                    *id,
                    format_args!(r#","market":"{market}","orderId":{order_id},"cancelBy":"orderId""#),
                )
            }
        })
    }

    fn update_margin(&mut self, market: MarketId, margin: Decimal, cx: &mut Cx<'_>) -> Result<(LinkId, Frame), Error> {
        let spec = &self.profile.markets[market];
        let frame = self.control("updateMargin", format_args!(r#","market":"{}","margin":"{margin}""#, spec.name), cx);
        Ok((spec.reports, Frame { cost: smallvec![ACCOUNT, ACCOUNT_WRITES], ..frame }))
    }

    fn access(&self, call: &RestCall) -> Access {
        rest::access(call, &self.settings)
    }

    fn cost(&self, query: &Query) -> Cost {
        rest::cost(query)
    }

    fn request(&mut self, query: &Query, cx: &mut Cx<'_>) -> HttpRequest {
        if matches!(query, Query::Task(NEW_KEY)) {
            self.keys.begin_trial();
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
        self.keys.secrets().chain([self.bearer()]).collect()
    }
}
