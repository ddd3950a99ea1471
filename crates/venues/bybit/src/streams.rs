//! The sockets: authentication, subscriptions, and the private and public topics.

use std::collections::{BTreeMap, BTreeSet};

use ordergate_base::decimal;
use ordergate_base::json::object::{self, MAX_TREE, Object};
use ordergate_protocol::{Decimal, Level, Name};
use ordergate_venue::wire::{SocketId, WireId};
use ordergate_venue::{Cost, Cx, Frame, LegKind, LinkId, MarketId, Outcome, Signal};
use serde_json::{Value, json};

use super::codes::TOO_MANY_SESSIONS;
use super::limits::{self, PRIVATE, TRADE, TRADE_FRAMES};
use super::rows::{balances, leg, mark};
use super::table::PRODUCTS;
use super::{Bybit, Category};

pub(super) struct Socket {
    pub link: LinkId,
    pub up: bool,
    /// Who wants each topic.
    topics: BTreeMap<String, BTreeSet<User>>,
    /// The last `u` of each book that is in step.
    books: BTreeMap<MarketId, u64>,
    /// The trade socket's control frame that awaits its answer, which bears no id.
    asked: Option<WireId>,
    /// The subscription whose acknowledgement makes the private socket usable.
    opening: Option<WireId>,
    /// Topics of the native API, each with its subscription that is still to be answered.
    relayed: BTreeMap<Name, WireId>,
}

/// Somebody who wants a topic.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum User {
    /// A market's channel, or [`OWN_USE`].
    Feed(MarketId, Name),
    NativeApi,
}

/// In place of a channel, for a topic that this crate reads for itself, as for the price band.
const OWN_USE: Name = Name::new_static("");
/// The wallet belongs to no market, and its data is passed on under the first.
const WALLET_MARKET: MarketId = 0;
/// A longer ticker is not read.
const MAX_TICKER_BYTES: usize = 8192;
/// Deltas are not merged into a ticker that has grown beyond this many fields.
const MAX_TICKER_FIELDS: usize = 200;

impl Socket {
    pub fn new(link: LinkId) -> Socket {
        Socket {
            link,
            up: false,
            topics: BTreeMap::new(),
            books: BTreeMap::new(),
            asked: None,
            opening: None,
            relayed: BTreeMap::new(),
        }
    }
}

impl Bybit {
    pub(super) fn control(&mut self, socket: SocketId, op: &str, args: Option<Value>, cx: &mut Cx<'_>) -> Frame {
        let id = cx.next_id();
        let mut frame = json!({"op": op});
        if let Some(args) = args {
            frame["args"] = args;
        }
        let mut cost = Cost::new();
        match self.sockets.get_mut(&socket) {
            Some(state) if state.link == TRADE => {
                state.asked = Some(id);
                cost.push(TRADE_FRAMES);
            }
            _ => frame["req_id"] = id.to_string().into(),
        }
        Frame { id, text: frame.to_string(), cost }
    }

    fn send(&mut self, socket: SocketId, op: &str, args: Value, cx: &mut Cx<'_>) -> WireId {
        let frame = self.control(socket, op, Some(args), cx);
        let id = frame.id;
        cx.emit(Signal::Send(socket, frame));
        id
    }

    pub(super) fn greet(&mut self, socket: SocketId, cx: &mut Cx<'_>) {
        let Some(link) = self.sockets.get(&socket).map(|state| state.link) else { return };
        if matches!(link, PRIVATE | TRADE) {
            // Far enough ahead to pass even before the clock's offset is known.
            let expires = self.clock.millis(cx.now) + 60_000;
            let key = self.keys.current();
            let args = json!([key.id(), expires, key.signer.sign(&format!("GET/realtime{expires}"))]);
            self.send(socket, "auth", args, cx);
            return;
        }
        self.go_up(socket, cx);
    }

    fn go_up(&mut self, socket: SocketId, cx: &mut Cx<'_>) {
        self.sockets.entry(socket).and_modify(|state| state.up = true);
        cx.emit(Signal::Up(socket));
        self.follow(socket, cx);
    }

    pub(super) fn follow_all(&mut self, cx: &mut Cx<'_>) {
        for socket in self.sockets.keys().copied().collect::<Vec<_>>() {
            self.follow(socket, cx);
        }
    }

    /// Subscribes to what the venue reads for itself and the socket lacks. One bad topic fails its whole request, so
    /// each goes alone.
    fn follow(&mut self, socket: SocketId, cx: &mut Cx<'_>) {
        for id in 0..self.markets.len() {
            let Some(state) = self.sockets.get(&socket).filter(|state| state.up) else { return };
            let market = &self.markets[id];
            let may_be_listed =
                !(market.is_wildcard() || market.is_unproven || matches!(market.instrument, Some(None)));
            let mut topics = Vec::new();
            if state.link == PRIVATE && self.dcp_seconds.is_some() {
                topics.push(PRODUCTS[market.category.product()].dcp_topic.to_owned());
            } else if market.category == Category::Spot
                && state.link == limits::public_link(Category::Spot)
                && may_be_listed
            {
                topics
                    .extend(["priceLimit", "tickers", "orderbook.1"].map(|topic| format!("{topic}.{}", market.symbol)));
            }
            let user = User::Feed(id, OWN_USE);
            topics.retain(|topic| state.topics.get(topic).is_none_or(|users| !users.contains(&user)));
            for topic in topics {
                self.want(socket, topic, user.clone(), true, cx);
            }
        }
    }

    /// Adds a user of a topic or removes one, and subscribes or unsubscribes if that is called for.
    fn want(&mut self, socket: SocketId, topic: String, user: User, on: bool, cx: &mut Cx<'_>) {
        let Some(state) = self.sockets.get_mut(&socket) else { return };
        let users = state.topics.entry(topic.clone()).or_default();
        let was_wanted = !users.is_empty();
        // A user who asks again is after a snapshot, and only a new subscription brings one.
        let restarts = on && users.contains(&user);
        if on {
            users.insert(user);
        } else {
            users.remove(&user);
        }
        let is_wanted = !users.is_empty();
        if restarts || (was_wanted && !is_wanted) {
            self.send(socket, "unsubscribe", json!([topic]), cx);
        }
        if restarts || (is_wanted && !was_wanted) {
            self.send(socket, "subscribe", json!([topic]), cx);
        }
    }

    pub(super) fn switch(&mut self, socket: SocketId, id: MarketId, channel: &str, on: bool, cx: &mut Cx<'_>) {
        let market = &self.markets[id];
        let option = market.category == Category::Option;
        let topic = match channel {
            "book" => format!("orderbook.{}.{}", book_depth(market.category), market.symbol),
            "trades" => format!("publicTrade.{}", if option { market.coin() } else { &market.symbol }),
            "ticker" | "mark" => format!("tickers.{}", market.symbol),
            // The private socket always has these topics.
            _ => return,
        };
        // A topic that runs already brings no snapshot.
        let is_running = |state: &Socket| state.topics.get(&topic).is_some_and(|users| !users.is_empty());
        if on && channel == "mark" && self.sockets.get(&socket).is_some_and(is_running) {
            cx.signals.extend(mark(&market.ticker).map(|mark| Signal::Mark(id, mark)));
        }
        if channel == "book"
            && let Some(state) = self.sockets.get_mut(&socket)
        {
            state.books.remove(&id);
        }
        self.want(socket, topic, User::Feed(id, channel.into()), on, cx);
    }

    pub(super) fn switch_relayed(&mut self, socket: SocketId, topic: &Name, on: bool, cx: &mut Cx<'_>) {
        let Some(state) = self.sockets.get_mut(&socket) else { return };
        // Joining a topic that runs already would bring no snapshot, but asking for it again does.
        if on
            && let Some(users) = state.topics.get_mut(topic.as_str())
            && !users.is_empty()
        {
            users.insert(User::NativeApi);
        }
        self.want(socket, topic.to_string(), User::NativeApi, on, cx);
        let Some(state) = self.sockets.get_mut(&socket) else { return };
        if on {
            state.relayed.insert(topic.clone(), *cx.last_id);
        } else {
            state.relayed.remove(topic);
            state.topics.retain(|_, users| !users.is_empty());
        }
    }

    pub(super) fn read_frame(&mut self, socket: SocketId, text: &str, cx: &mut Cx<'_>) {
        let frame = Object::parse(text);
        let Some(link) = self.sockets.get(&socket).map(|state| state.link) else { return };
        let op = frame.text("op");
        let topic = frame.text("topic");
        match link {
            _ if frame.is_empty() => cx.unread("a frame that is not a JSON object"),
            TRADE if op != "auth" && op != "pong" => self.read_trade_reply(socket, &frame, cx),
            _ if topic.is_empty() => self.read_control(socket, &op, &frame, cx),
            PRIVATE => self.read_private(&topic, &frame, cx),
            _ => {
                // The other public links carry only the native API's topics.
                if let Some(category) = limits::category_of(link) {
                    self.read_public(socket, category, &topic, &frame, cx);
                }
            }
        }
    }

    fn read_control(&mut self, socket: SocketId, op: &str, frame: &Object<'_>, cx: &mut Cx<'_>) {
        let Some(state) = self.sockets.get_mut(&socket) else { return };
        let id = frame.whole("req_id").or_else(|| state.asked.take());
        cx.signals.extend(id.map(|id| Signal::Answer(id, Outcome::Done)));
        let why = [frame.text("ret_msg"), frame.text("retMsg")].concat();
        let ok = frame.flag("success") == Some(true)
            || matches!(frame.whole("retCode"), Some(0 | 20001))
            || why.contains("already subscribed");
        // An acknowledgement may lack its id, and the opening subscription is the socket's first.
        let opening =
            op == "subscribe" && state.opening.take_if(|opening| id.is_none_or(|id| id == *opening)).is_some();
        state.relayed.retain(|topic, asked| {
            // An option's answer has no id, and lists its topics.
            let lists = |key| frame.object("data").raw(key).is_some_and(|list| list.contains(&object::quote(topic)));
            let is_refused = lists("failTopics") || (id == Some(*asked) && !ok);
            let is_answered = is_refused || id == Some(*asked) || lists("successTopics");
            if is_answered {
                let refusal = is_refused.then(|| why.clone());
                cx.emit(Signal::TopicAnswered { socket, topic: topic.clone(), refusal });
            }
            !is_answered
        });
        match (op, state.link) {
            _ if !ok && (op == "auth" || opening) => {
                cx.emit(Signal::Task(limits::TIME));
                let advice = match (op, state.link, frame.whole("retCode")) {
                    ("auth", TRADE, Some(TOO_MANY_SESSIONS)) => "; close other programs' trade sockets on this account",
                    ("auth", ..) => "; check `api_key`, `api_secret` and `environment`",
                    _ => "",
                };
                cx.emit(Signal::Close(socket, format!("{op} was refused: {} {why}{advice}", frame.text("retCode"))));
            }
            ("auth", TRADE) => cx.emit(Signal::Up(socket)),
            ("auth", PRIVATE) => {
                let opening = self.send(socket, "subscribe", json!(["order", "execution", "position", "wallet"]), cx);
                self.sockets.entry(socket).and_modify(|state| state.opening = Some(opening));
            }
            _ if opening => {
                self.go_up(socket, cx);
                cx.emit(Signal::Task(limits::ACCOUNT));
            }
            _ => {
                let failed = frame
                    .object("data")
                    .array("failTopics")
                    .unwrap_or_default()
                    .into_iter()
                    .map(|topic| object::scalar(topic).into_owned());
                let named = if op == "subscribe" && !ok { refused_topic(&why).map(str::to_owned) } else { None };
                for topic in failed.chain(named) {
                    let users = state.topics.remove(&topic).unwrap_or_default();
                    // A bot's typo is told to that bot.
                    let is_only_a_bots = users.len() == 1 && users.contains(&User::NativeApi);
                    if !is_only_a_bots {
                        cx.emit(Signal::Warn(format!("Bybit refused the topic {topic}")));
                    }
                    for user in users {
                        if let User::Feed(market, channel) = user {
                            cx.emit(Signal::FeedLost { socket, market, channel });
                        }
                    }
                }
            }
        }
    }

    fn read_private(&mut self, topic: &str, frame: &Object<'_>, cx: &mut Cx<'_>) {
        let Some(rows) = cx.counted("a private frame without `data`", frame.rows("data")) else { return };
        let category = |row: &Object<'_>| Category::parse(&row.text("category"));
        if self.wildcards.iter().any(Option::is_some) {
            for row in frame.rows("data").unwrap_or_default() {
                if let Some(category) = category(&row) {
                    self.take_on_row(&row, category, cx);
                }
            }
        }
        match topic {
            "order" => {
                for row in rows {
                    let report =
                        cx.counted("an order", category(&row).and_then(|category| self.report(&row, category)));
                    cx.signals.extend(report.map(Signal::Order));
                }
            }
            "execution" => {
                for row in rows {
                    let fill = cx.counted("a fill", category(&row)).and_then(|category| self.fill(&row, category, cx));
                    cx.signals.extend(fill.map(Signal::Fill));
                }
            }
            "position" | "wallet" => self.read_holdings(topic, frame, cx),
            // It is subscribed only to be passed on.
            "greeks" => {}
            _ => cx.unread(format!("a frame of the topic `{topic}`")),
        }
    }

    fn read_holdings(&mut self, topic: &str, frame: &Object<'_>, cx: &mut Cx<'_>) {
        // The rows are passed on as trees, and all of a frame's are held at once.
        let mut room = MAX_TREE;
        for text in frame.array("data").unwrap_or_default() {
            let row = Object::parse(text);
            let mut pass_on = |market, channel, leg, cx: &mut Cx<'_>| {
                let data = room.checked_sub(text.len()).and_then(|_| object::tree(text));
                room = room.saturating_sub(text.len());
                let data = cx.counted("a row of holdings, which is malformed or too long", data);
                cx.signals.extend(data.map(|data| Signal::Data { market, channel, leg, data }));
            };
            match topic {
                "position" => {
                    let Some(category) = Category::parse(&row.text("category")) else { continue };
                    if let Some(market) = self.market_id(category, &row.text("symbol")) {
                        pass_on(market, "positions", leg(&row), cx);
                    }
                    let position = cx.counted("a position", self.position(&row, category).ok()).flatten();
                    cx.signals.extend(position.map(Signal::Position));
                }
                "wallet" => {
                    for balance in balances(&row) {
                        self.wallet.insert(balance.asset.clone(), balance.total);
                        cx.emit(Signal::Balance(balance));
                    }
                    pass_on(WALLET_MARKET, "wallet", LegKind::Net, cx);
                }
                _ => {}
            }
        }
    }

    fn read_public(&mut self, socket: SocketId, category: Category, topic: &str, frame: &Object<'_>, cx: &mut Cx<'_>) {
        let Some((kind, rest)) = topic.split_once('.') else { return };
        if kind == "publicTrade" {
            let trades = frame.rows("data").unwrap_or_default().filter_map(|row| {
                let market = self.market_id(category, &row.text("s"))?;
                let id = row.id("i")?;
                let side = row.side("S")?;
                Some(Signal::Trade {
                    market,
                    id,
                    side,
                    price: row.positive("p")?,
                    qty: row.positive("v")?,
                    time_ms: row.whole("T"),
                })
            });
            return cx.signals.extend(trades);
        }
        let (depth, symbol) = if kind == "orderbook" { rest.split_once('.').unwrap_or_default() } else { ("", rest) };
        let Some(id) = self.market_id(category, symbol) else { return };
        let data = frame.object("data");
        let now = cx.now;
        let market = &mut self.markets[id];
        match (kind, depth) {
            ("priceLimit", _) => {
                market.spot.band = data.positive("buyLmt").zip(data.positive("sellLmt")).map(|band| (now, band))
            }
            ("tickers", _) => {
                let Some(Ok(Value::Object(fields))) =
                    frame.raw("data").filter(|raw| raw.len() < MAX_TICKER_BYTES).map(serde_json::from_str)
                else {
                    return;
                };
                if frame.text("type") != "delta" || market.ticker.len() > MAX_TICKER_FIELDS {
                    market.ticker.clear();
                }
                market.ticker.extend(fields);
                cx.emit(Signal::Data {
                    market: id,
                    channel: "ticker",
                    leg: LegKind::Net,
                    data: market.ticker.clone().into(),
                });
                cx.signals.extend(mark(&market.ticker).map(|mark| Signal::Mark(id, mark)));
                if category == Category::Spot {
                    market.spot.last = data.positive("lastPrice").map(|last| (now, last));
                    market.spot.first = market.spot.first.or(market.spot.last.map(|(_, last)| last));
                    market.spot.index = data.positive("usdIndexPrice").map(|index| (now, index));
                    market.spot.sample(now);
                }
            }
            ("orderbook", "1") => {
                let best = |side| Some(levels(&data, side)?.first()?.0);
                market.spot.bid = best("b");
                market.spot.mid = best("b").zip(best("a")).map(|(bid, ask)| (now, (bid + ask) / Decimal::TWO));
            }
            ("orderbook", _) if depth == book_depth(category) => {
                self.read_book(socket, id, frame.text("type") == "snapshot", &data, cx);
            }
            _ if self.is_relayed(socket, topic) => {}
            _ => cx.unread(format!("a frame of the topic `{kind}`")),
        }
    }

    fn is_relayed(&self, socket: SocketId, topic: &str) -> bool {
        self.sockets
            .get(&socket)
            .and_then(|state| state.topics.get(topic))
            .is_some_and(|users| users.contains(&User::NativeApi))
    }

    fn read_book(&mut self, socket: SocketId, market: MarketId, snapshot: bool, data: &Object<'_>, cx: &mut Cx<'_>) {
        let Some(state) = self.sockets.get_mut(&socket) else { return };
        let update = data.whole::<u64>("u");
        let last = state.books.get(&market).copied();
        // An update number of 1 follows a restart of the service, and replaces the book.
        let snapshot = snapshot || update == Some(1);
        let is_old = last.is_some_and(|last| update.is_some_and(|update| update <= last));
        match (update, levels(data, "b").zip(levels(data, "a"))) {
            // A delta is of no use before the snapshot, or if the snapshot had it already.
            _ if !snapshot && (last.is_none() || is_old) => {}
            (Some(update), Some((bids, asks))) if snapshot || last == update.checked_sub(1) => {
                state.books.insert(market, update);
                cx.emit(Signal::Book { socket, market, snapshot, bids, asks });
            }
            (update, levels) => {
                if update.is_none() || levels.is_none() {
                    cx.unread("a book");
                }
                state.books.remove(&market);
                cx.emit(Signal::FeedLost { socket, market, channel: "book".into() });
            }
        }
    }
}

fn book_depth(category: Category) -> &'static str {
    if category == Category::Option { "25" } else { "50" }
}

/// The topic that a refused subscription names. Spot words it differently from the other categories.
fn refused_topic(why: &str) -> Option<&str> {
    let of_spot = || Some(why.split_once("Invalid symbol :[")?.1.trim_end_matches(']'));
    why.split_once("topic:").map(|(_, topic)| topic).or_else(of_spot)
}

fn levels(data: &Object<'_>, side: &str) -> Option<Vec<Level>> {
    let level = |text| match object::array(text)?[..] {
        [price, qty, ..] => decimal::lenient(&object::scalar(price))
            .zip(decimal::lenient(&object::scalar(qty)))
            .filter(|(_, qty)| *qty >= Decimal::ZERO),
        _ => None,
    };
    data.array(side)?.into_iter().map(level).collect()
}
