//! Reads Rails' WebSocket frames.

use ordergate_base::json::object::Object;
use ordergate_base::time::secs;
use ordergate_protocol::{Level, Side};
use ordergate_venue::wire::SocketId;
use ordergate_venue::{BudgetId, Cx, HoldKind, MarketId, Outcome, Signal, Status};

use super::limits::{ACCOUNT, ACCOUNT_WRITES, CANCEL, CREATE, MODIFY};
use super::records::Failure;
use super::{BookSync, FeedRequest, Rails};

/// More deltas than this ahead of a snapshot, and the snapshot is asked for again.
const MAX_HELD_DELTAS: usize = 2000;

impl Rails {
    pub(super) fn read_frame(&mut self, socket: SocketId, text: &str, cx: &mut Cx<'_>) {
        let frame = Object::parse(text);
        let Some(state) = self.sockets.get(&socket) else { return };
        let named = frame.text("market");
        let market = if named.is_empty() { state.market } else { self.market_id(&named) };
        let data = frame.object("data");
        match &*frame.text("resultType") {
            "createOrder" => self.read_reply(CREATE, &data, market, cx),
            "modifyOrder" => self.read_reply(MODIFY, &data, market, cx),
            "cancelOrder" => self.read_reply(CANCEL, &data, market, cx),
            "updateMargin" => self.read_reply(ACCOUNT_WRITES, &data, market, cx),
            // The frame's kind ends the order; its `orderStatus` may still say active.
            "completeFillOrder" => self.read_order(&data, market, Some(Status::Filled), cx),
            "rejectOrder" => {
                let error = Failure::read(400, &data, "").error();
                self.read_order(&data, market, Some(Status::Rejected(error)), cx);
            }
            "partialFillOrder" => self.read_order(&data, market, None, cx),
            "completedOrdersDelta" => {
                // Every socket gets every market's fills, and reads only its own.
                let own = |row: &Object<'_>| match (state.market, row.text("market")) {
                    (Some(market), named) if !named.is_empty() => self.market_id(&named) == Some(market),
                    _ => true,
                };
                let rows = cx.counted("a list of fills", frame.rows("data")).unwrap_or_default();
                for row in rows.filter(own) {
                    let fill = cx.counted("a fill", self.execution(&row));
                    cx.signals.extend(fill.map(Signal::Fill));
                }
            }
            "sessionBackfill" => {
                let expired = data.array("expiredMarkets").is_none_or(|markets| !markets.is_empty());
                cx.emit(Signal::Replayed { socket, complete: data.flag("resumed") == Some(true) && !expired });
            }
            "connectionShutdown" => cx.emit(Signal::Retiring(socket)),
            "publicOrderBookDelta" => self.read_delta(socket, market, &data, cx),
            "publicCompletedOrdersDelta" => {
                let Some(market) = market.filter(|market| state.trades.contains(market)) else { return };
                // Each match is listed for its maker and for its taker.
                let rows = data.rows("orders").unwrap_or_default();
                cx.signals.extend(rows.filter(|row| row.text("executionType") == "taker").filter_map(|row| {
                    let id = row.id("matchId")?;
                    let side = row.side("orderType")?;
                    let time_ms = row.whole("updatedAt");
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
            kind @ ("pong"
            | "subscribed"
            | "unsubscribed"
            | "subscribe"
            | "unsubscribe"
            | "publicOrderBook"
            | "emitPublicOrderBook") => self.read_control(socket, kind, market, &data, cx),
            "" if frame.has("statusCode") => {
                let failure = Failure::read(frame.whole("statusCode").unwrap_or(500), &frame, "");
                self.obey(&failure, cx);
                cx.emit(Signal::Warn(format!("a message was refused unread: {}", failure.error().message)));
                cx.emit(Signal::Doubt(socket, (failure.status == 429).then(|| failure.error())));
                self.give_up_feeds(socket, cx);
            }
            "" => cx.unread("a frame without a `resultType`"),
            "publicCompletedOrders" => {}
            kind => cx.unread(format!("a frame of the kind `{kind}`")),
        }
    }

    fn read_order(&self, data: &Object<'_>, market: Option<MarketId>, status: Option<Status>, cx: &mut Cx<'_>) {
        if let Some(mut report) = cx.counted("an order", self.report(&data.object("order"), market)) {
            report.status = status.unwrap_or(report.status);
            cx.emit(Signal::Order(report));
        }
    }

    /// The reply to a command, which may be another connection's.
    fn read_reply(&mut self, class: BudgetId, data: &Object<'_>, market: Option<MarketId>, cx: &mut Cx<'_>) {
        let id = self.wire_id(&data.text("clientRequestId"));
        let status = data.whole("statusCode").unwrap_or(0);
        let used = data.whole("apiQuotaUsed");
        if let Some(used) = used {
            self.quota.on_reply(&self.profile, status, used, cx);
        }
        if let (Some(id), Some(used)) = (id, used) {
            cx.emit(Signal::Usage { id, budget: ACCOUNT, class: Some(class), used });
        }
        if (200..300).contains(&status) {
            let mut report = self.report(&data.object("order"), market);
            if let Some(report) = &mut report {
                match class {
                    // The request's id stands in when the order lacks its own.
                    CREATE | MODIFY => report.wire = report.wire.or(id),
                    _ if status == 200 && report.status.is_open() => report.status = Status::Cancelled(None),
                    _ => {}
                }
            }
            cx.signals.extend(report.map(Signal::Order));
            let outcome =
                if status == 200 && class == ACCOUNT_WRITES { Outcome::Done } else { Outcome::Received(None) };
            cx.signals.extend(id.map(|id| Signal::Answer(id, outcome)));
            return;
        }
        let failure = Failure::read(status, data, "");
        // Another connection's 429 or ban is the account's, and so ours.
        self.obey(&failure, cx);
        failure.note_closed(market, cx);
        let outcome = outcome(class, &failure);
        cx.signals.extend(id.map(|id| Signal::Answer(id, outcome.clone())));
        if class == CREATE
            && data.raw("order").is_some()
            && matches!(outcome, Outcome::Refused(_) | Outcome::TryAgain(_))
        {
            self.read_order(data, market, Some(Status::Rejected(failure.error())), cx);
        }
    }

    /// Holds the budgets that a refusal on the socket calls for.
    fn obey(&self, failure: &Failure, cx: &mut Cx<'_>) {
        failure.note_unknown(cx);
        if failure.is_soft_ban() {
            self.soft_ban(failure, None, cx);
        } else if failure.is_creation_ban() {
            let wait = secs(failure.wait_secs.unwrap_or(300).saturating_add(1));
            cx.signals.extend([CREATE, MODIFY].map(|budget| Signal::Hold { budget, wait, kind: HoldKind::CreateBan }));
        } else if failure.status == 429 && failure.code != "SYS-0012" {
            let wait = failure.wait_secs.map_or(self.profile.budgets[ACCOUNT].window, |wait| secs(wait.max(1)));
            cx.emit(Signal::Hold { budget: ACCOUNT, wait, kind: HoldKind::Throttle });
        } else if failure.code == "SYS-0014" {
            cx.emit(Signal::Warn(format!("Rails refuses a command: {}", failure.error().message)));
        }
    }

    fn read_control(
        &mut self,
        socket: SocketId,
        kind: &str,
        market: Option<MarketId>,
        data: &Object<'_>,
        cx: &mut Cx<'_>,
    ) {
        let id = self.wire_id(&data.text("clientRequestId"));
        cx.signals.extend(id.map(|id| Signal::Answer(id, Outcome::Done)));
        let asked = id.and_then(|id| self.asked.remove(&id));
        let status = data.whole("statusCode").unwrap_or(200);
        if status >= 400 {
            let failure = Failure::read(status, data, "");
            self.obey(&failure, cx);
            cx.emit(Signal::Warn(format!("{kind} failed: {}", failure.error().message)));
            cx.signals.extend(asked.map(FeedRequest::lost));
        } else if kind == "publicOrderBook" {
            self.read_snapshot(socket, asked.map(|asked| asked.market).or(market), data, cx);
        } else if let Some(FeedRequest { market, channel: "book", .. }) = asked {
            // Asked for only now, so that no delta falls between the snapshot and the stream.
            let frame = self.control(
                "emitPublicOrderBook",
                format_args!(r#","market":"{}""#, self.settings.markets[market]),
                cx,
            );
            self.asked.insert(frame.id, FeedRequest { socket, market, channel: "book" });
            cx.emit(Signal::Send(socket, frame));
        }
    }

    /// After a bare error any of the socket's open requests may be the one that was dropped.
    fn give_up_feeds(&mut self, socket: SocketId, cx: &mut Cx<'_>) {
        for (_, asked) in self.asked.extract_if(.., |_, asked| asked.socket == socket) {
            cx.emit(asked.lost());
        }
    }

    fn book_sync(&mut self, socket: SocketId, market: Option<MarketId>) -> Option<(MarketId, &mut BookSync)> {
        Some((market?, self.sockets.get_mut(&socket)?.books.get_mut(&market?)?))
    }

    fn read_snapshot(&mut self, socket: SocketId, market: Option<MarketId>, data: &Object<'_>, cx: &mut Cx<'_>) {
        let Some((market, sync)) = self.book_sync(socket, market) else { return };
        let BookSync::Waiting(held) = sync else { return };
        let Some((bids, asks)) = levels(data) else {
            return cx.emit(Signal::FeedLost { socket, market, channel: "book".into() });
        };
        let from = data.whole("ts").unwrap_or(0);
        cx.emit(Signal::Book { socket, market, snapshot: true, bids, asks });
        for (_, bids, asks) in held.drain(..).filter(|(ts, ..)| *ts >= from) {
            cx.emit(Signal::Book { socket, market, snapshot: false, bids, asks });
        }
        *sync = BookSync::From(from);
    }

    fn read_delta(&mut self, socket: SocketId, market: Option<MarketId>, data: &Object<'_>, cx: &mut Cx<'_>) {
        let Some((market, sync)) = self.book_sync(socket, market) else { return };
        let ts = data.whole("ts").unwrap_or(u64::MAX);
        match (levels(data), &mut *sync) {
            (Some((bids, asks)), BookSync::Waiting(held)) if held.len() < MAX_HELD_DELTAS => {
                held.push((ts, bids, asks))
            }
            (Some((bids, asks)), BookSync::From(from)) => {
                if ts >= *from {
                    cx.emit(Signal::Book { socket, market, snapshot: false, bids, asks });
                }
            }
            // A level that is skipped would stay wrong for good.
            _ => {
                *sync = BookSync::Waiting(Vec::new());
                cx.emit(Signal::FeedLost { socket, market, channel: "book".into() });
            }
        }
    }
}

fn levels(data: &Object<'_>) -> Option<(Vec<Level>, Vec<Level>)> {
    let mut bids = Vec::new();
    let mut asks = Vec::new();
    for row in data.rows("orders")? {
        let side = if row.side("orderType")? == Side::Buy { &mut bids } else { &mut asks };
        side.push((row.positive("price")?, row.amount("quantity")?));
    }
    Some((bids, asks))
}

fn outcome(class: BudgetId, failure: &Failure) -> Outcome {
    let error = failure.error();
    match (class, &*failure.code, failure.status) {
        // The first request with this id stands.
        (_, "SYS-0010", _) => Outcome::Unknown,
        (_, "SYS-0005", _) | (_, "SYS-0004", 400..500) | (_, _, 429) => Outcome::TryAgain(error),
        (_, "SYS-0002" | "SYS-0009" | "PRP-0109" | "PRP-0310" | "PRP-0311", _) => Outcome::Unknown,
        (_, _, ..400 | 408 | 500..) => Outcome::Unknown,
        // Another cancel is under way, and its outcome will come.
        (CANCEL, "PRP-0202", _) => Outcome::Received(None),
        (CANCEL, _, 409) if failure.text.contains("already being cancelled") => Outcome::Received(None),
        (CANCEL, "PRP-0201", _) | (MODIFY, "PRP-0304", _) => Outcome::TryAgain(error),
        (CANCEL, _, 404 | 409) | (MODIFY, _, 404 | 409) => Outcome::Stale(error),
        (MODIFY, "PRP-0303" | "PRP-0305" | "PRP-0306" | "PRP-0307" | "PRP-0312", _) => Outcome::Stale(error),
        (CREATE, _, 409) => Outcome::Unknown,
        _ => Outcome::Refused(error),
    }
}
