//! The private socket, and the sockets for books, trades and ticks.

use std::collections::BTreeMap;

use ordergate_base::decimal;
use ordergate_base::json::object::{self, Object};
use ordergate_base::text::printable;
use ordergate_protocol::{Decimal, Level};
use ordergate_venue::wire::{SocketId, WireId};
use ordergate_venue::{Cost, Cx, Frame, LinkId, Mark, MarketId, Outcome, Signal, Status};
use serde_json::{Value, json};

use super::Bullish;
use super::codes::blames_nonce;
use super::limits::{PRIVATE, SESSION, SOCKETS};
use super::orders::{balance, liquidation};

const MAX_OPEN: usize = 50_000;

pub(super) struct Socket {
    link: LinkId,
    /// Each subscribed market: its request, and the last of its books.
    markets: BTreeMap<MarketId, (WireId, BookStamp)>,
    /// The private subscriptions that are not acknowledged yet.
    opening: Vec<WireId>,
    /// It has shown all open orders.
    pub has_listed: bool,
    holdings: Option<Holdings>,
}

/// The subscription to balances and positions.
struct Holdings {
    topics: &'static str,
    /// Its request, until that is acknowledged.
    asked: Option<WireId>,
}

#[derive(Clone, Copy, Default)]
struct BookStamp {
    number: Option<u64>,
    time_ms: Option<u64>,
}

impl Socket {
    pub fn is_private(&self) -> bool {
        self.link == PRIVATE
    }

    pub fn new(link: LinkId) -> Socket {
        Socket { link, markets: BTreeMap::new(), opening: Vec::new(), has_listed: false, holdings: None }
    }

    pub fn follows(&self, topics: &str) -> bool {
        self.holdings.as_ref().is_some_and(|holdings| holdings.asked.is_none() && holdings.topics == topics)
    }
}

pub(super) fn command(method: &str, params: Value, cx: &mut Cx<'_>) -> Frame {
    let id = cx.next_id();
    Frame {
        id,
        text: json!({"jsonrpc": "2.0", "type": "command", "method": method, "params": params, "id": id.to_string()})
            .to_string(),
        cost: Cost::new(),
    }
}

fn send(socket: SocketId, method: &str, params: Value, cx: &mut Cx<'_>) -> WireId {
    let frame = command(method, params, cx);
    let id = frame.id;
    cx.emit(Signal::Send(socket, frame));
    id
}

impl Bullish {
    /// An account that trades only spot may have no right to positions.
    pub(super) fn holding_topics(&self) -> &'static str {
        let has_contracts = self.profile.markets.iter().any(|market| market.has_position);
        if has_contracts { "assetAccounts+derivativesPositionsV2" } else { "assetAccounts" }
    }

    pub(super) fn greet(&mut self, socket: SocketId, cx: &mut Cx<'_>) {
        let account = self.account().to_owned();
        let holding_topics = self.holding_topics();
        match self.sockets.get_mut(&socket) {
            Some(state) if state.link == PRIVATE => {
                let mut subscribe =
                    |topic| send(socket, "subscribe", json!({"topic": topic, "tradingAccountId": account}), cx);
                state.opening = ["orders", "trades"].map(&mut subscribe).into();
                // Orders do not wait for these. If they are refused, they are read by REST.
                state.holdings = Some(Holdings { topics: holding_topics, asked: Some(subscribe(holding_topics)) });
            }
            _ => cx.emit(Signal::Up(socket)),
        }
    }

    pub(super) fn switch(&mut self, socket: SocketId, market: MarketId, on: bool, cx: &mut Cx<'_>) {
        let Some(state) = self.sockets.get_mut(&socket) else { return };
        let topic = SOCKETS[state.link].topic;
        let params = json!({"topic": topic, "symbol": self.settings.markets[market]});
        // A repeated subscription gets no reply, and so no snapshot.
        if state.markets.remove(&market).is_some() {
            send(socket, "unsubscribe", params.clone(), cx);
        }
        if on {
            let request = send(socket, "subscribe", params, cx);
            state.markets.insert(market, (request, BookStamp::default()));
        }
    }

    pub(super) fn read_frame(&mut self, socket: SocketId, text: &str, cx: &mut Cx<'_>) {
        let frame = Object::parse(text);
        let snapshot = frame.text("type") == "snapshot";
        // A snapshot is an array, and an update one object.
        let rows = || {
            let one = Some(frame.object("data")).filter(|row| !row.is_empty());
            frame.rows("data").unwrap_or_default().chain(one)
        };
        if frame.raw("data").is_some_and(|data| data.starts_with('[')) && frame.rows("data").is_none() {
            return cx.unread("a frame whose list is malformed");
        }
        match &*frame.text("dataType") {
            "V1TAOrder" => {
                if snapshot {
                    self.open.clear();
                    self.sockets.entry(socket).and_modify(|state| state.has_listed = true);
                }
                for row in rows() {
                    self.read_order(&row, snapshot, cx);
                }
            }
            "V1TATrade" => {
                for row in rows() {
                    let fill = cx.counted("a fill", self.execution(&row, cx.id_horizon()));
                    cx.signals.extend(fill.map(Signal::Fill));
                }
            }
            "V1TAAssetAccount" => {
                for row in rows() {
                    let balance = cx.counted("a balance", balance(&row));
                    cx.signals.extend(balance.map(Signal::Balance));
                }
            }
            "V1TADerivativesPosition" => {
                for row in rows() {
                    let position = cx.counted("a position", self.position(&row).ok()).flatten();
                    cx.signals.extend(position.map(Signal::Position));
                }
            }
            "V1TATickerResponse" => cx.signals.extend(self.mark(&frame.object("data"))),
            "V1TAErrorResponse" => {
                for row in rows() {
                    self.read_error(socket, &row, cx);
                }
            }
            "V1TALevel2" => self.read_book(socket, &frame.object("data"), cx),
            // The opening snapshot repeats trades from before the subscription.
            "V1TAAnonymousTradeUpdate" if !snapshot => {
                let trades = frame.object("data").rows("trades").unwrap_or_default();
                cx.signals.extend(trades.filter_map(|row| {
                    // The row has the side of one of the two orders, and a trade has that of the taker.
                    let side = row.side("side")?;
                    let side = if row.flag("isTaker") == Some(false) { side.opposite() } else { side };
                    let market = self.settings.market_id(&row.text("symbol"))?;
                    let id = row.id("tradeId")?;
                    let time_ms = row.whole("createdAtTimestamp");
                    Some(Signal::Trade {
                        market,
                        id,
                        side,
                        price: row.positive("price")?,
                        qty: row.positive("quantity")?,
                        time_ms,
                    })
                }));
            }
            "V1TAAnonymousTradeUpdate" | "V1TAHeartbeat" => {}
            "" if frame.is_empty() => cx.unread("a frame that is not a JSON object"),
            "" => self.read_reply(socket, &frame, cx),
            kind => cx.unread(format!("a frame of the kind `{kind}`")),
        }
    }

    fn mark(&self, tick: &Object<'_>) -> Option<Signal> {
        let price = tick.positive("markPrice")?;
        let funding_rate = tick.decimal("fundingRate").map(|percent| (percent / Decimal::ONE_HUNDRED).normalize());
        let mark = Mark { price, index_price: None, funding_rate, next_funding_ms: None };
        Some(Signal::Mark(self.settings.market_id(&tick.text("symbol"))?, mark))
    }

    fn read_reply(&mut self, socket: SocketId, frame: &Object<'_>, cx: &mut Cx<'_>) {
        let (Some(id), Some(state)) = (frame.whole("id"), self.sockets.get_mut(&socket)) else { return };
        cx.emit(Signal::Answer(id, Outcome::Done));
        let opening = state.opening.contains(&id);
        state.opening.retain(|asked| *asked != id);
        let why = frame
            .raw("error")
            .map(|_| format!("a subscription was refused: {}", frame.object("error").text("errorCodeName")));
        if why.is_none()
            && let Some(holdings) = &mut state.holdings
            && holdings.asked == Some(id)
        {
            holdings.asked = None;
        }
        match why {
            Some(why) if opening => cx.emit(Signal::Close(socket, why)),
            Some(why) => {
                for (market, _) in state.markets.extract_if(.., |_, (asked, _)| *asked == id) {
                    cx.emit(Signal::Warn(why.clone()));
                    let channel = SOCKETS[state.link].channel;
                    cx.emit(Signal::FeedLost { socket, market, channel: channel.into() });
                }
            }
            None if opening && state.opening.is_empty() => cx.emit(Signal::Up(socket)),
            None => {}
        }
    }

    fn read_order(&mut self, row: &Object<'_>, snapshot: bool, cx: &mut Cx<'_>) {
        let Some(report) = self.report(row, cx.id_horizon()) else { return cx.unread("an order") };
        if report.status.is_open()
            && self.open.len() < MAX_OPEN
            && let Some(made) = row.whole("createdAtTimestamp")
        {
            self.open.insert(report.venue_id.clone(), (made, report.clone()));
        } else {
            self.open.remove(&report.venue_id);
        }
        let is_news_of_ours = !snapshot && report.wire.is_some();
        if is_news_of_ours
            && matches!(report.status, Status::Rejected(_))
            && let Some(code) = row.whole("statusReasonCode")
        {
            self.nonces.answered(None, blames_nonce(code));
            self.obey(code, cx);
        }
        cx.signals.extend(liquidation(row, &report).map(Signal::Fill));
        cx.emit(Signal::Order(report));
    }

    /// An error that cannot be tied to its command is left to the lookup that follows any silence.
    fn read_error(&mut self, socket: SocketId, error: &Object<'_>, cx: &mut Cx<'_>) {
        let code = error.whole("errorCode").unwrap_or(0);
        if code == 401 {
            self.session.refused(cx.now);
            cx.emit(Signal::Task(SESSION));
            cx.emit(Signal::Close(socket, "the login was refused".into()));
            return;
        }
        let refusal = (code, printable(&error.text("message"), 1000));
        match error.id("requestId").and_then(|request| self.commands.on_error(request, refusal)) {
            Some((id, refusal)) => {
                let outcome = self.read_refusal(refusal, cx);
                cx.emit(Signal::Answer(id, outcome));
            }
            // Whoever's it is, a fresh nonce does no harm.
            None => self.nonces.answered(None, blames_nonce(code)),
        }
    }

    /// Every frame is the whole book, so a gap needs no resync. One that is older than the last is dropped, but a
    /// lower number with a later time means that the numbers have started again.
    fn read_book(&mut self, socket: SocketId, data: &Object<'_>, cx: &mut Cx<'_>) {
        let Some(market) = self.settings.market_id(&data.text("symbol")) else { return };
        let Some((_, last)) = self.sockets.get_mut(&socket).and_then(|state| state.markets.get_mut(&market)) else {
            return;
        };
        let number = data.array("sequenceNumberRange").and_then(|range| object::scalar(range.last()?).parse().ok());
        let time_ms = data.whole("timestamp");
        let restarted = number < last.number && time_ms > last.time_ms;
        match levels(data, "bids").zip(levels(data, "asks")) {
            _ if number.is_some() && number <= last.number && !restarted => {}
            Some((bids, asks)) => {
                *last = BookStamp { number, time_ms };
                cx.emit(Signal::Book { socket, market, snapshot: true, bids, asks });
            }
            None => {
                cx.unread("a book");
                cx.emit(Signal::FeedLost { socket, market, channel: "book".into() });
            }
        }
    }
}

fn levels(data: &Object<'_>, side: &str) -> Option<Vec<Level>> {
    let number = |raw| decimal::lenient(&object::scalar(raw)).filter(|number| *number >= Decimal::ZERO);
    data.array(side)?.chunks(2).map(|pair| number(pair[0]).zip(number(pair.get(1)?))).collect()
}
