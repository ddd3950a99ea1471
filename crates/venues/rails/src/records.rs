//! The objects that Rails uses on both the socket and REST: orders, fills and errors.

use std::collections::BTreeMap;

use ordergate_base::errors::venue_error;
use ordergate_base::json::object::Object;
use ordergate_protocol::{Balance, Decimal, Error, ErrorCode, PositionCause};
use ordergate_venue::{
    Author, Cx, Execution, Forced, Leg, LegKind, Mark, MarketId, Position, Report, Signal, Status, price_of,
};

use super::Rails;

impl Rails {
    /// `market` is for an order that names none.
    pub(super) fn report(&self, order: &Object<'_>, market: Option<MarketId>) -> Option<Report> {
        let filled = order.amount("filledQuantity");
        let named = order.text("market");
        Some(Report {
            market: if named.is_empty() { market } else { self.market_id(&named) },
            elsewhere: false,
            venue_id: order.id("orderId")?,
            wire: self.wire_id(&order.text("clientRequestId")),
            native_id: None,
            made_from: None,
            status: match &*order.text("orderStatus") {
                "pending" => Status::Pending,
                // Rails calls a filled order active, with nothing left.
                "active" if order.amount("quantity").is_some_and(|rest| rest.is_zero()) => Status::Filled,
                "active" => Status::Open,
                "cancelling" => Status::Cancelling,
                "modifying" => Status::Amending,
                "filled" => Status::Filled,
                "cancelled" => Status::Cancelled(None),
                "modified" => Status::Replaced,
                "rejected" => Status::Rejected(Box::new(venue_error(ErrorCode::VenueRejected, "", "order rejected"))),
                _ => Status::Unreadable,
            },
            side: order.side("orderType"),
            leg: LegKind::Net,
            reduce_only: false,
            is_liquidation: false,
            closes_all: false,
            conditional: false,
            // A market order's price is what it expected or got, not a term of the order.
            price: if order.text("tradeType") == "market" { None } else { order.positive("price") },
            // `quantity` is what remains.
            size: order.amount("quantity").zip(filled).map(|(rest, filled)| (rest + filled).normalize()),
            filled,
            avg_price: order.positive("avgFillPrice"),
            trigger: None,
            trigger_direction: None,
            triggered: false,
            updated_ms: order.whole("updatedAt"),
        })
    }

    pub(super) fn execution(&self, row: &Object<'_>) -> Option<Execution> {
        let cause = match &*row.text("triggerType") {
            "liquidation" => Some(PositionCause::Liquidation),
            "take_profit" | "stop_loss" => Some(PositionCause::Stop),
            _ => None,
        };
        let forced =
            |cause| Some(Forced { market: self.market_id(&row.text("market"))?, side: row.side("orderType")?, cause });
        Some(Execution {
            is_closing: None,
            market: self.market_id(&row.text("market")),
            author: Author::Unknown,
            venue_id: row.id("orderId")?,
            fill_id: row.id("matchId")?,
            side: row.side("orderType"),
            price: row.positive("price")?,
            qty: row.positive("quantity")?,
            inverse: false,
            fee: row.decimal("fees"),
            fee_asset: None,
            base_fee: Decimal::ZERO,
            rebate: None,
            forced: cause.and_then(forced),
            maker: match &*row.text("executionType") {
                "maker" => Some(true),
                "taker" => Some(false),
                _ => None,
            },
            time_ms: row.whole("orderFilledAt").or_else(|| row.whole("filledAt")),
        })
    }

    /// `None` for a market that the config does not list. A short's `quantity` is negative.
    pub(super) fn position(&self, row: &Object<'_>) -> Result<Option<Position>, String> {
        let Some(market) = self.market_id(&row.text("market")) else { return Ok(None) };
        let qty = row.decimal("quantity").ok_or("a position has no `quantity`")?;
        let qty = if row.text("type") == "SHORT" { -qty.abs() } else { qty };
        // `value` is at the entry price, and `notionalValue` at the mark.
        let entry_price = row.decimal("value").and_then(|value| price_of(value, qty));
        Ok(Some(Position { leg: Leg::net(market), qty, entry_price }))
    }

    /// Rails has a row for each figure of each market and source. Its own figure counts before another source's.
    pub(super) fn marks(&self, rows: &[Object<'_>]) -> Vec<(MarketId, Mark)> {
        let mut figures = BTreeMap::new();
        for row in rows {
            let Some((market, value)) = self.market_id(&row.text("market")).zip(row.decimal("value")) else { continue };
            let figure = figures.entry((market, row.text("type"))).or_insert(value);
            if row.text("index") == "RAILS" {
                *figure = value;
            }
        }
        let mark = |market| {
            let figure = |kind: &'static str| figures.get(&(market, kind.into())).copied();
            let price = figure("MARK").filter(|price| *price > Decimal::ZERO)?;
            // `FUNDING` is the rate that was paid last hour.
            let index_price = figure("INDEX");
            let funding_rate = figure("NEXT_FUNDING");
            Some((market, Mark { price, index_price, funding_rate, next_funding_ms: None }))
        };
        (0..self.settings.markets.len()).filter_map(mark).collect()
    }
}

/// The account has one balance, in what all markets settle in.
pub(super) fn balance(row: &Object<'_>) -> Option<Balance> {
    let total = row.decimal("totalBalance")?;
    let available = row.decimal("availableBalance")?;
    Some(Balance { asset: "USDT".into(), total, available, borrowed: Decimal::ZERO })
}

/// A failure, from a frame or from a REST body.
pub(super) struct Failure {
    pub status: u16,
    pub code: String,
    pub text: String,
    pub wait_secs: Option<u64>,
}

impl Failure {
    /// `fallback` is the text for a body that is not JSON.
    pub fn read(status: u16, object: &Object<'_>, fallback: &str) -> Failure {
        let text = [object.text("body"), object.text("message")].into_iter().find(|text| !text.is_empty());
        Failure {
            status,
            code: object.object("error").text("code").into_owned(),
            text: text.map_or_else(|| fallback.to_owned(), Into::into),
            wait_secs: object.whole("retryAfterSec").or_else(|| object.whole("RetryAfterSec")),
        }
    }

    /// The Unix second at which a soft ban ends.
    pub fn ban_deadline(&self) -> Option<u64> {
        let (_, after) = self.text.split_once("soft banned till ")?;
        after.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok()
    }

    pub fn is_soft_ban(&self) -> bool {
        self.code == "SYS-0011" || (self.status == 403 && self.text.contains("soft banned"))
    }

    /// Some of Rails' material gives this ban another code, but always a 403 with a wait.
    pub fn is_creation_ban(&self) -> bool {
        self.code == "PRP-0105" || (self.status == 403 && self.wait_secs.is_some() && !self.is_soft_ban())
    }

    pub fn note_closed(&self, market: Option<MarketId>, cx: &mut Cx<'_>) {
        if let (Some(market), "SYS-0015" | "PRP-0110" | "PRP-0204") = (market, &*self.code) {
            cx.emit(Signal::MarketClosed(market, format!("{}, {}", self.code, self.error().message)));
        }
    }

    /// Counts a code that is outside the ranges of Rails' table.
    pub fn note_unknown(&self, cx: &mut Cx<'_>) {
        let parts = self.code.split_once('-').map(|(family, number)| (family, number.parse::<u32>()));
        let known = matches!(
            parts,
            Some(
                ("SYS", Ok(1..=15))
                | ("PRP", Ok(100..=110 | 200..=204 | 300..=315 | 600..=601 | 700..=702 | 800..=806 | 901)),
            )
        );
        if !known && !self.code.is_empty() {
            cx.emit(Signal::UnknownCode(self.code.clone()));
        }
    }

    pub fn is_cap(&self) -> bool {
        matches!(&*self.code, "PRP-0104" | "PRP-0307") || self.text.contains("maximum open orders")
    }

    pub fn error(&self) -> Box<Error> {
        let code = match &*self.code {
            _ if self.is_soft_ban() => ErrorCode::Banned,
            _ if self.is_creation_ban() => ErrorCode::CreateBanned,
            _ if self.is_cap() => ErrorCode::OpenOrderCap,
            _ if self.status == 429 => ErrorCode::RateLimited,
            "PRP-0601" | "PRP-0309" => ErrorCode::PostOnly,
            "PRP-0101" | "PRP-0301" | "PRP-0803" => ErrorCode::InsufficientFunds,
            _ => ErrorCode::VenueRejected,
        };
        let error = venue_error(code, &self.code, &self.text);
        Box::new(Error { retry_after_ms: self.wait_secs.map(|secs| secs.saturating_mul(1000)), ..error })
    }
}
