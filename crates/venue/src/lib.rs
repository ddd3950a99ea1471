//! The seam between the engine and the exchanges.
//!
//! A venue is a codec with a table of limits. It says what each request costs, writes it, and reads the answers into
//! [`Signal`]s. It decides nothing about when to send, and has no way to send on its own.

pub mod access;
mod adapter;
pub mod checkup;
pub mod clock;
pub mod command;
mod identity;
pub mod inspection;
pub mod keys;
mod leg;
mod margin;
mod placement;
mod profile;
#[cfg(feature = "testing")]
pub mod replay;
pub mod rules;
mod signal;
pub mod signing;
pub mod traffic;
pub mod wildcard;
pub mod wire;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use secrecy::SecretString;

pub use access::{Access, Reach};
pub use leg::{Leg, LegKind};
pub use margin::{MarginMode, MarginSettings, MarginState};
pub use placement::{Cover, Native, NativeFields, Placement};
pub use profile::*;
pub use signal::*;

use ordergate_base::time::Time;
use ordergate_protocol::{Balance, Decimal, Error, ErrorCode, Name, Place, RestCall, SelfTradePrevention, Side};

use crate::wire::{HttpRequest, HttpResponse, SocketId, WireId};

pub use self::adapter::{Adapter, DemoScript, new};
pub use self::rules::{Rules, is_off_step};

/// What a venue needs to know of an account's config.
#[derive(Clone, Debug)]
pub struct Settings {
    pub adapter: &'static Adapter,
    pub tier: Option<Name>,
    /// An entry may be a [`wildcard`].
    pub markets: Vec<Name>,
    /// The wildcards among them that a reload has taken out of the config. No market is taken on under those.
    pub dropped: Vec<Name>,
    pub margin: Option<MarginSettings>,
    pub environment: Option<Name>,
    /// Without a trailing slash.
    pub rest: Option<String>,
    pub ws: Option<String>,
    pub key: SecretString,
    pub secret: SecretString,
    pub limits: BTreeMap<Name, Limit>,
    /// The venue's own settings, from `[accounts.NAME.options]`.
    pub options: BTreeMap<Name, String>,
    /// Marks this gateway's client ids, so that its orders are recognised even without the journal.
    pub tag: u32,
    /// In a cluster, a node that takes over needs room for its sockets beside those of the old leader.
    pub has_standbys: bool,
}

impl Settings {
    /// The first key that differs, of those that a running venue cannot change.
    pub fn fixed_difference(&self, other: &Settings) -> Option<&'static str> {
        let differences = [
            ("venue", self.adapter.name != other.adapter.name),
            ("tier", self.tier != other.tier),
            ("environment", self.environment != other.environment),
            ("endpoints", (&self.rest, &self.ws) != (&other.rest, &other.ws)),
            ("options", self.options != other.options),
        ];
        differences.into_iter().find(|(_, differs)| *differs).map(|(key, _)| key)
    }

    pub fn market_id(&self, name: &str) -> Option<MarketId> {
        self.markets.iter().position(|market| market == name)
    }

    pub fn option<T: std::str::FromStr>(
        &self,
        name: &str,
        expected: &str,
        valid: impl Fn(&T) -> bool,
    ) -> Result<Option<T>, String> {
        let read =
            |text: &String| text.parse().ok().filter(&valid).ok_or(format!("options.{name}: must be {expected}"));
        self.options.get(name).map(read).transpose()
    }

    /// How long an IP ban lasts. Only a simulator's can be shorter than the venue's.
    pub fn ban_length(&self, usual: Duration) -> Result<Duration, String> {
        let local = self.rest.as_ref().is_some_and(|url| url.starts_with("http://127."));
        let set = self.option("ban_seconds", "no shorter than the venue's ban, except on loopback", |set: &u32| {
            local || u64::from(*set) >= usual.as_secs()
        })?;
        Ok(set.map_or(usual, |seconds| Duration::from_secs(seconds.into())) + Duration::from_secs(1))
    }

    /// Refuses an option that is not one of `known`.
    pub fn check_options(&self, known: &[&str]) -> Result<(), String> {
        match self.options.keys().find(|name| !known.contains(&name.as_str())) {
            Some(name) if known.is_empty() => Err(format!("options.{name}: {} has no options", self.adapter.name)),
            Some(name) => {
                Err(format!("options.{name}: unknown option; {} has {}", self.adapter.name, known.join(", ")))
            }
            None => Ok(()),
        }
    }
}

/// An override from `[accounts.NAME.limits]`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Limit {
    pub limit: u32,
    pub window: Option<Duration>,
}

/// What a venue may use while it reads or writes a message.
pub struct Cx<'a> {
    pub now: Time,
    pub signals: &'a mut Vec<Signal>,
    pub last_id: &'a mut WireId,
}

impl Cx<'_> {
    pub fn emit(&mut self, signal: Signal) {
        self.signals.push(signal);
    }

    pub fn unread(&mut self, what: impl Into<String>) {
        self.emit(Signal::Unread(what.into()));
    }

    /// Passes on what was read of `what`, and counts it if that is nothing.
    pub fn counted<T>(&mut self, what: &str, read: Option<T>) -> Option<T> {
        if read.is_none() {
            self.unread(what);
        }
        read
    }

    /// No request id is above this, not even one of another gateway with our tag: ids begin at the time of a start.
    pub fn id_horizon(&self) -> WireId {
        (self.now + Duration::from_secs(86_400)).0.max(*self.last_id)
    }

    pub fn next_id(&mut self) -> WireId {
        *self.last_id += 1;
        *self.last_id
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Verb {
    Place,
    Amend,
    Cancel,
}

/// One order in a place, an amend or a cancel. The items of a batch have consecutive ids.
pub struct Item<'a> {
    pub id: WireId,
    pub market: MarketId,
    pub order: &'a Placement,
    /// Empty in a place.
    pub venue_id: &'a str,
    pub price: Option<Decimal>,
    /// The size that the venue is to hold: see [`AmendStyle`].
    pub qty: Decimal,
    /// In an amend, only if it is to change.
    pub trigger: Option<Decimal>,
    /// Whether the venue is to stop it at the account's position.
    pub reduce_only: bool,
    pub self_trade_prevention: Option<SelfTradePrevention>,
    pub collar: Option<Collar>,
}

/// What a market order must not trade beyond.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Collar {
    /// The worst price. It need not be on a tick.
    pub limit: Decimal,
    /// How far that is from the price that the order meets.
    pub percent: Decimal,
}

impl Collar {
    pub fn around(price: Decimal, side: Side, percent: Decimal) -> Collar {
        let share = percent / Decimal::ONE_HUNDRED;
        let factor = if side == Side::Buy { Decimal::ONE + share } else { Decimal::ONE - share };
        Collar { limit: price.saturating_mul(factor), percent }
    }
}

pub enum Wire {
    Frame(String),
    Http(HttpRequest),
}

/// A REST call.
#[derive(Clone, Debug)]
pub enum Query {
    /// An index into [`Profile::tasks`].
    Task(usize),
    /// A market's trading rules; see [`Profile::rules_together`].
    Rules(MarketId),
    /// Those of one of the [`Profile::rule_lists`], which is named by its first market.
    RuleList(MarketId),
    /// Cancel every order in a market.
    Sweep(MarketId),
    /// `scope` counts up to [`Profile::scopes`].
    OpenOrders {
        scope: usize,
        cursor: Option<String>,
    },
    Fills {
        scope: usize,
        since: Time,
        cursor: Option<String>,
    },
    Positions {
        scope: usize,
        cursor: Option<String>,
    },
    Lookup {
        market: MarketId,
        key: OrderRef,
    },
    Balances,
    Marks(Vec<MarketId>),
    Raw(Box<RestCall>),
}

impl Query {
    /// No order depends on it, so it must not cost the orders their budget or their login.
    pub fn is_for_strategies(&self) -> bool {
        matches!(self, Query::Balances | Query::Marks(_) | Query::Raw(_))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum OrderRef {
    Venue(Name),
    /// The id of the place or amend that made the order.
    Wire(WireId),
    /// The client id that a bot has chosen, at a venue whose native API is served.
    Native(Name),
}

/// What a REST call found.
#[derive(Debug)]
pub enum Found {
    /// The task is done, and due again after this long.
    Task(Duration),
    /// The task, or the reading of the rules, has another request to make.
    More,
    Rules(Vec<(MarketId, Availability)>),
    /// How many orders the sweep met, if the venue says.
    Swept(Option<usize>),
    Orders(Vec<Report>, Option<String>),
    Fills(Vec<Execution>, Option<String>),
    /// A market that is left out is flat.
    Positions(Vec<Position>, Option<String>),
    Order(Option<Box<Report>>),
    Balances(Vec<Balance>),
    Marks(Vec<(MarketId, Mark)>),
    Raw,
}

/// The URLs that an account uses, without their paths.
pub struct Hosts {
    /// The one that takes cancels by REST.
    pub cancels: String,
    pub others: Vec<String>,
}

impl Hosts {
    pub fn all(&self) -> BTreeSet<&str> {
        self.others.iter().chain([&self.cancels]).map(String::as_str).collect()
    }
}

/// A venue's limit on what may be held and bid for in a market, in the quote currency.
pub struct BuyQuota {
    /// What is left for the gateway's own open buys.
    pub room: Decimal,
    /// The price at which a buy that names none is valued.
    pub last: Option<Decimal>,
}

pub trait Venue {
    fn profile(&self) -> &Profile;
    fn hosts(&self) -> Hosts;

    /// Takes on new limits, and markets added to the end of the list. A new key is tried first, which leads to
    /// [`Signal::Rekeyed`]. Nothing else in the settings has changed.
    fn reconfigure(&mut self, settings: &Settings, cx: &mut Cx<'_>) -> Result<(), String>;
    /// Adds a market that one of its wildcards covers, which leads to [`Signal::MarketsTakenOn`].
    fn take_on(&mut self, _market: &Name, _cx: &mut Cx<'_>) {}
    /// Whether a new key has yet to be accepted or refused.
    fn has_untried_key(&self) -> bool;

    /// The venue's time at `now`, once it has told any.
    fn time_ms(&self, now: Time) -> Option<u64>;
    /// The tier that the login names.
    fn stated_tier(&self) -> Option<&Name> {
        None
    }
    fn rules(&self, market: MarketId) -> Option<&Rules>;
    /// The base and the quote asset, once they are known.
    fn assets(&self, market: MarketId) -> [Option<Name>; 2];
    /// Whether every change of a position or a balance is being signalled at present.
    fn streams_holdings(&self) -> bool {
        false
    }
    /// The first is the cheapest, and is the one that is timed.
    fn probes(&self) -> Vec<checkup::Probe>;

    /// Whether the venue can take an order with these options, at this price and size. `price` may be corrected.
    fn check(
        &self,
        market: MarketId,
        order: &Placement,
        price: &mut Option<Decimal>,
        qty: Decimal,
        now: Time,
    ) -> Result<(), Error>;

    /// How much of the base asset this amount of the quote currency buys at most. `None` without a live price.
    fn base_qty(&self, _market: MarketId, _quote_qty: Decimal) -> Option<Decimal> {
        None
    }

    fn buy_quota(&self, _market: MarketId) -> Option<BuyQuota> {
        None
    }

    /// Whether a refusal suggests that the market's trading rules have changed.
    fn blames_rules(&self, error: &Error) -> bool;

    /// Whether a refusal says that the market has passed the stop's trigger already.
    fn blames_trigger(&self, _error: &Error) -> bool {
        false
    }

    /// Whether a refusal says that the cap is full which the order itself counts against.
    fn blames_cap(&self, error: &Error, _conditional: bool) -> bool {
        error.code == ErrorCode::OpenOrderCap
    }

    /// Whether dials and signed calls can succeed now.
    fn authorised(&self, now: Time) -> bool;

    /// Until when no order may go by REST, for a reason other than a budget.
    fn busy_until(&self, _now: Time) -> Option<Time> {
        None
    }

    /// Cancels are being lost without a word, so whatever orders them, such as a nonce, is to be chosen anew.
    fn start_afresh(&mut self) {}

    /// Takes back the last [`Signal::Memo`] of an earlier run.
    fn recall(&mut self, _memo: &str) {}

    /// The link whose opening snapshot has yet to come, where REST alone does not list every open order.
    fn listing_awaits(&self) -> Option<LinkId> {
        None
    }

    /// The request that ends a login that will not be used again.
    fn farewell(&mut self) -> Option<HttpRequest> {
        None
    }

    fn dial(&mut self, link: LinkId, socket: SocketId, cx: &mut Cx<'_>) -> HttpRequest;
    /// Must lead to [`Signal::Up`], at once or after frames of its own.
    fn on_open(&mut self, socket: SocketId, cx: &mut Cx<'_>);
    fn on_refused(&mut self, socket: SocketId, response: &HttpResponse, cx: &mut Cx<'_>) -> String;
    fn on_frame(&mut self, socket: SocketId, text: &str, cx: &mut Cx<'_>);
    /// The socket is gone, for whatever reason.
    fn forget(&mut self, socket: SocketId);
    fn ping(&mut self, socket: SocketId, cx: &mut Cx<'_>) -> Frame;

    /// The link that carries a channel, if the venue has the channel.
    fn feed(&self, market: MarketId, channel: &str) -> Option<LinkId>;
    /// Starts or stops a channel. Starting `book` must lead to a snapshot, also when it is already running.
    fn subscribe(&mut self, socket: SocketId, market: MarketId, channel: &str, on: bool, cx: &mut Cx<'_>);
    /// Starts or stops a topic of the venue's own naming, for its native API. Starting one must lead to
    /// [`Signal::TopicAnswered`] and to its opening snapshot, also when it is already running.
    fn relay_topic(&mut self, _socket: SocketId, _topic: &Name, _on: bool, _cx: &mut Cx<'_>) {}

    fn encode(&mut self, verb: Verb, route: &Route, items: &[Item<'_>], cx: &mut Cx<'_>) -> Wire;
    /// Reads the answer to `count` items that went by REST.
    fn on_order_response(
        &mut self,
        _verb: Verb,
        _route: &Route,
        _first: WireId,
        _count: usize,
        _response: &HttpResponse,
        _cx: &mut Cx<'_>,
    ) {
    }

    /// The frame that sets an isolated position's margin, and the link that takes it.
    fn update_margin(
        &mut self,
        _market: MarketId,
        _margin: Decimal,
        _cx: &mut Cx<'_>,
    ) -> Result<(LinkId, Frame), Error> {
        Err(Error::new(ErrorCode::Unsupported, "this venue has no `update_margin`; use `request`"))
    }

    /// The path has been checked to hold nothing but plain segments.
    fn access(&self, call: &RestCall) -> Access;
    /// The one market whose leverage or margin the call changes, whether or not the account has it.
    fn market_of(&self, _call: &RestCall) -> Option<Name> {
        None
    }
    fn cost(&self, query: &Query) -> Cost;
    fn request(&mut self, query: &Query, cx: &mut Cx<'_>) -> HttpRequest;
    fn on_response(
        &mut self,
        query: &Query,
        id: WireId,
        response: &HttpResponse,
        cx: &mut Cx<'_>,
    ) -> Result<Found, String>;

    /// Text that must never leave the daemon, in case the venue echoes it.
    fn secrets(&self) -> Vec<&str>;

    /// What a capture shows in place of a frame whose credentials have no names to go by.
    fn without_credentials<'a>(&self, text: &'a str) -> &'a str {
        text
    }
}

pub fn redact(venue: &dyn Venue, text: &str) -> String {
    // Anything shorter is no secret, and would garble ordinary words.
    venue
        .secrets()
        .into_iter()
        .filter(|secret| secret.len() >= 8)
        .fold(text.to_owned(), |text, secret| text.replace(secret, "[secret]"))
}

/// `base` and `path` with the query percent-encoded.
pub fn url<'a>(base: &str, path: &str, query: impl IntoIterator<Item = (&'a str, &'a str)>) -> String {
    let query = url::form_urlencoded::Serializer::new(String::new()).extend_pairs(query).finish().replace('+', "%20");
    if query.is_empty() { format!("{base}{path}") } else { format!("{base}{path}?{query}") }
}

pub fn raw_query(call: &RestCall) -> impl Iterator<Item = (&str, &str)> {
    call.query.iter().map(|(key, value)| (key.as_str(), value.as_str()))
}

/// The price at which a quantity has this value, whatever their signs.
pub fn price_of(value: Decimal, qty: Decimal) -> Option<Decimal> {
    Some(value.checked_div(qty)?.abs().round_sf(12)?.normalize()).filter(|price| !price.is_zero())
}

pub fn has_code(error: &Error, codes: &[&str]) -> bool {
    error.venue_code.as_deref().is_some_and(|code| codes.contains(&code))
}

/// Refuses the first option that the order uses, of those that a venue lacks.
pub fn refuse_options(venue: &str, lacking: &[(&str, bool)]) -> Result<(), Error> {
    lacking.iter().find(|(_, used)| *used).map_or(Ok(()), |(option, _)| Err(unsupported(venue, option)))
}

/// Refuses the first option that the order uses, and that its market does not list.
pub fn refuse_other_options(venue: &str, order: &Place, options: &[&str]) -> Result<(), Error> {
    match order.options().find(|option| !options.contains(option)) {
        Some(option) => Err(unsupported(venue, &format!("`{option}`"))),
        None => Ok(()),
    }
}

pub fn unsupported(venue: &str, option: &str) -> Error {
    Error::new(ErrorCode::Unsupported, format!("{venue} has no {option}"))
}

#[cfg(any(test, feature = "testing"))]
pub mod testing;
