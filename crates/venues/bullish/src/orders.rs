//! Market rules, order commands and their acknowledgements, and order and trade rows.

use ordergate_base::json::object::{self, Object};
use ordergate_base::time::{Time, secs};
use ordergate_protocol::{
    Balance, Decimal, Error, ErrorCode, Name, OrderType, Place, PositionCause, Side, TimeInForce,
};
use ordergate_venue::rules::{Rules, invalid, market_limit, within};
use ordergate_venue::wire::{HttpRequest, HttpResponse, WireId};
use ordergate_venue::{
    Author, Cx, Execution, Forced, HoldKind, Item, Leg, LegKind, MarketId, Outcome, Position, Report, Signal, Status,
    Verb, price_of, refuse_options, refuse_other_options,
};
use serde::Serialize;

use super::Bullish;
use super::codes::{CATEGORY_SPENT, blames_nonce, is_known, outcome, reason};
use super::commands::Refusal;
use super::limits::{self, ORDERS};
use super::rest::{is_web_page, named_limit};

pub(super) struct Listing {
    pub rules: Rules,
    min_price: Option<Decimal>,
    max_price: Option<Decimal>,
    order_types: Option<Vec<Name>>,
    pub closed: bool,
    /// The base and the quote asset.
    pub assets: [Option<Name>; 2],
}

impl Listing {
    pub fn read(row: &Object<'_>) -> Listing {
        Listing {
            rules: Rules {
                tick: row.positive("tickSize"),
                lot: row.whole("quantityPrecision").and_then(|places| Decimal::try_new(1, places).ok()),
                min_qty: row.positive("minQuantityLimit"),
                max_qty: row.positive("maxQuantityLimit"),
                min_value: row.positive("minCostLimit"),
                max_value: row.positive("maxCostLimit"),
            },
            min_price: row.positive("minPriceLimit"),
            max_price: row.positive("maxPriceLimit"),
            order_types: row
                .array("orderTypes")
                .filter(|types| !types.is_empty())
                .map(|types| types.into_iter().map(|kind| object::scalar(kind).into()).collect()),
            closed: ["marketEnabled", "createOrderEnabled"].iter().any(|flag| row.flag(flag) == Some(false)),
            assets: [row.id("baseSymbol"), row.id("quoteSymbol")],
        }
    }
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct OrderCommand<'a> {
    command_type: &'static str,
    symbol: &'a str,
    trading_account_id: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    order_id: Option<&'a str>,
    #[serde(flatten)]
    terms: Option<Terms>,
    #[serde(flatten)]
    new: Option<NewOrder>,
}

/// Of a place or an amend.
#[derive(Serialize)]
struct Terms {
    #[serde(rename = "type")]
    kind: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    price: Option<Decimal>,
    quantity: Decimal,
}

/// What only a place says.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct NewOrder {
    client_order_id: String,
    side: &'static str,
    time_in_force: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    stop_price: Option<Decimal>,
    #[serde(skip_serializing_if = "Option::is_none")]
    allow_borrow: Option<bool>,
}

/// Bullish has two spellings of an order's type.
struct TypeNames {
    in_command: &'static str,
    in_listing: &'static str,
}

fn type_names(order: &Place) -> TypeNames {
    if order.is_conditional() {
        TypeNames { in_command: "STOP_LIMIT", in_listing: "STOP_LIMIT" }
    } else if order.post_only {
        TypeNames { in_command: "POST_ONLY", in_listing: "POST_ONLY" }
    } else if order.order_type == OrderType::Limit || order.max_slippage.is_some() {
        TypeNames { in_command: "LIMIT", in_listing: "LMT" }
    } else {
        TypeNames { in_command: "MARKET", in_listing: "MKT" }
    }
}

impl Bullish {
    pub(super) fn listing(&self, market: MarketId) -> Option<&Listing> {
        self.listings[market].as_ref()?.as_ref()
    }

    pub(super) fn check_order(
        &self,
        market: MarketId,
        order: &Place,
        price: Option<Decimal>,
        qty: Decimal,
    ) -> Result<(), Error> {
        let is_limit = order.order_type == OrderType::Limit;
        let spec = &self.profile.markets[market];
        let venue = if order.borrow && spec.has_position { "A Bullish contract" } else { "Bullish" };
        refuse_other_options(venue, order, spec.options)?;
        refuse_options(
            "Bullish",
            &[
                ("`time_in_force` rpi", order.time_in_force == Some(TimeInForce::Rpi)),
                (
                    "`trigger_price` on a market or post-only order",
                    order.is_conditional() && (!is_limit || order.post_only),
                ),
                ("`trigger_price` with a `time_in_force` other than gtc", order.is_conditional() && !order.rests()),
            ],
        )?;
        if matches!(self.listings[market], Some(None)) {
            return Err(Error::new(ErrorCode::UnknownMarket, format!("Bullish does not list {}", order.market)));
        }
        let Some(listing) = self.listing(market) else { return Ok(()) };
        if listing.closed {
            return Err(invalid(format!("{} takes no new orders at present", order.market)));
        }
        let names = type_names(order);
        if listing.order_types.as_ref().is_some_and(|types| !types.iter().any(|known| known == names.in_listing)) {
            return Err(invalid(format!("{} takes no {} orders", order.market, names.in_command)));
        }
        listing.rules.check_stop_ticks(order)?;
        let limit = if is_limit { price } else { None };
        listing.rules.check(limit, price, qty)?;
        match limit {
            Some(limit) => within("price", limit, listing.min_price, listing.max_price),
            None => Ok(()),
        }
    }

    pub(super) fn write_order(&mut self, verb: Verb, item: &Item<'_>, now: Time) -> HttpRequest {
        let order = item.order;
        let tick = self.listing(item.market).and_then(|listing| listing.rules.tick);
        let price = if order.order_type == OrderType::Limit { item.price } else { market_limit(item, tick) };
        let is_place = verb == Verb::Place;
        let kind = if item.collar.is_some() { "LIMIT" } else { type_names(order).in_command };
        let life = match order.time_in_force {
            _ if order.rests() => "GTC",
            Some(TimeInForce::Fok) => "FOK",
            _ => "IOC",
        };
        let command = OrderCommand {
            command_type: match verb {
                Verb::Place => "V3CreateOrder",
                Verb::Amend => "V1AmendOrder",
                Verb::Cancel => "V3CancelOrder",
            },
            symbol: &order.market,
            trading_account_id: self.account(),
            order_id: (!is_place).then_some(item.venue_id),
            terms: (verb != Verb::Cancel).then_some(Terms { kind, price, quantity: item.qty }),
            new: is_place.then(|| NewOrder {
                client_order_id: self.client_id(item.id).to_string(),
                side: if order.side == Side::Buy { "BUY" } else { "SELL" },
                time_in_force: life,
                stop_price: order.trigger_price,
                allow_borrow: order.borrow.then_some(true),
            }),
        };
        let body = serde_json::to_string(&command).expect("its keys are strings");
        self.command("POST", if is_place { "/v2/orders" } else { "/v2/command" }, body, Some(item.id), now)
    }

    /// An acknowledgement means received. The socket or a query tells the outcome.
    pub(super) fn read_ack(&mut self, verb: Verb, id: WireId, response: &HttpResponse, cx: &mut Cx<'_>) {
        // Which category the headers of `/v2/command` speak of is unstated.
        self.read_quota(id, (verb == Verb::Place).then_some(ORDERS), response, cx);
        let body = Object::parse(&response.body);
        let outcome = if response.status == 200 {
            self.nonces.answered(Some(id), false);
            match body.id("requestId").and_then(|request| self.commands.on_ack(request, id)) {
                Some(refusal) => self.read_refusal(refusal, cx),
                None => Outcome::Received(body.id("orderId")),
            }
        } else {
            let (code, error) = self.read_failure(response, ORDERS, cx);
            // The code of a refused nonce is not certain, and a cancel has few other ways to be a bad request.
            let unexplained = verb == Verb::Cancel && response.status == 400 && !code.is_some_and(is_known);
            self.nonces.answered(Some(id), unexplained || code.is_some_and(blames_nonce));
            // Whichever category has refused a command, the next ones must keep to its limit.
            if verb != Verb::Place
                && code == Some(CATEGORY_SPENT)
                && let Some(limit) = named_limit(response)
            {
                cx.emit(Signal::Limit { budget: ORDERS, limit });
            }
            match response.status {
                401 | 429 => Outcome::TryAgain(Box::new(error)),
                403 if is_web_page(response) => Outcome::TryAgain(Box::new(error)),
                400 | 403 | 404 => outcome(code.unwrap_or(0), error),
                _ => Outcome::Unknown,
            }
        };
        cx.emit(Signal::Answer(id, outcome));
    }

    /// The outcome of a command that an error frame has refused.
    pub(super) fn read_refusal(&mut self, (code, text): Refusal, cx: &mut Cx<'_>) -> Outcome {
        self.nonces.answered(None, blames_nonce(code));
        self.obey(code, cx);
        outcome(code, reason(code, true, &text))
    }

    /// Acts on a reason code, wherever it came.
    pub(super) fn obey(&mut self, code: u64, cx: &mut Cx<'_>) {
        match code {
            3034 => cx.emit(Signal::Hold { budget: ORDERS, wait: secs(1), kind: HoldKind::Throttle }),
            3035 | 2106 | 6050 => self.slow_down(cx),
            _ if blames_nonce(code) => cx.emit(Signal::Task(limits::TIME)),
            _ if code != 0 && !is_known(code) => cx.emit(Signal::UnknownCode(code.to_string())),
            _ => {}
        }
    }

    pub(super) fn report(&self, row: &Object<'_>, last_id: WireId) -> Option<Report> {
        let code = row.whole::<u64>("statusReasonCode").unwrap_or(0);
        let kind = row.text("type");
        let size = row.positive("quantity");
        let filled = row.amount("quantityFilled");
        Some(Report {
            market: self.settings.market_id(&row.text("symbol")),
            elsewhere: false,
            venue_id: row.id("orderId")?,
            wire: self.wire_id(row.whole("clientOrderId").or_else(|| row.whole("handle")), last_id),
            native_id: None,
            made_from: None,
            status: match (&*row.text("status"), code) {
                ("OPEN", _) => Status::Open,
                ("CLOSED", 6002 | 6015) => Status::Filled,
                ("CLOSED", _) if size.is_some() && filled >= size => Status::Filled,
                // An immediate order that found nothing ends as it does on every venue.
                ("REJECTED" | "CLOSED", 3064) if kind != "POST_ONLY" => Status::Cancelled(None),
                ("REJECTED", _) | ("CLOSED", 3064) => {
                    Status::Rejected(Box::new(reason(code, kind == "POST_ONLY", &row.text("statusReason"))))
                }
                ("CLOSED" | "CANCELLED", _) => Status::Cancelled((code == 6007).then(|| "self_trade".into())),
                _ => Status::Unreadable,
            },
            side: row.side("side"),
            leg: LegKind::Net,
            reduce_only: false,
            is_liquidation: row.flag("isLiquidation") == Some(true),
            closes_all: false,
            conditional: kind == "STOP_LIMIT",
            price: row.positive("price"),
            size,
            filled,
            avg_price: row.positive("averageFillPrice"),
            trigger: row.positive("stopPrice"),
            trigger_direction: None,
            // No field says so. Only a fill shows it.
            triggered: false,
            updated_ms: row.whole("publishedAtTimestamp"),
        })
    }

    pub(super) fn execution(&self, row: &Object<'_>, last_id: WireId) -> Option<Execution> {
        let in_base = row.decimal("baseFee").is_some_and(|fee| !fee.is_zero());
        let market = self.settings.market_id(&row.text("symbol"));
        let listing = market.and_then(|market| self.listing(market));
        Some(Execution {
            is_closing: None,
            market,
            author: self.wire_id(row.whole("clientOrderId"), last_id).map_or(Author::Other, Author::Gateway),
            venue_id: row.id("orderId")?,
            fill_id: row.id("tradeId")?,
            side: row.side("side"),
            price: row.positive("price")?,
            qty: row.positive("quantity")?,
            inverse: false,
            fee: row.decimal(if in_base { "baseFee" } else { "quoteFee" }),
            fee_asset: listing.and_then(|listing| {
                let [base, quote] = &listing.assets;
                if in_base { base.clone() } else { quote.clone() }
            }),
            base_fee: row.decimal("baseFee").unwrap_or_default(),
            rebate: row.positive("tradeRebateAmount").map(|amount| (amount, row.id("tradeRebateAssetSymbol"))),
            forced: None,
            maker: row.flag("isTaker").map(|taker| !taker),
            time_ms: row.whole("createdAtTimestamp"),
        })
    }

    /// `None` for a market that the config does not list.
    pub(super) fn position(&self, row: &Object<'_>) -> Result<Option<Position>, String> {
        let Some(market) = self.settings.market_id(&row.text("symbol")) else { return Ok(None) };
        let size = row.decimal("quantity").ok_or("a position has no `quantity`")?.abs();
        let qty = match row.side("side") {
            Some(Side::Sell) => -size,
            None if !size.is_zero() => return Err("a position has no `side`".into()),
            _ => size,
        };
        let entry_price = row.decimal("entryNotional").and_then(|value| price_of(value, qty));
        Ok(Some(Position { leg: Leg::net(market), qty, entry_price }))
    }
}

pub(super) fn balance(row: &Object<'_>) -> Option<Balance> {
    let available = row.decimal("availableQuantity")?;
    let amount = |key| row.amount(key).unwrap_or_default();
    let total = (available + amount("lockedQuantity")).normalize();
    Some(Balance { asset: row.id("assetSymbol")?, total, available, borrowed: amount("borrowedQuantity") })
}

/// A trade does not say that it liquidates. Its order does, and so the order's whole fill is taken once it has ended.
pub(super) fn liquidation(row: &Object<'_>, report: &Report) -> Option<Execution> {
    if report.status.is_open() || !report.is_liquidation {
        return None;
    }
    Some(Execution {
        is_closing: None,
        market: report.market,
        author: Author::Other,
        venue_id: report.venue_id.clone(),
        fill_id: report.venue_id.clone(),
        side: report.side,
        price: row.positive("averageFillPrice").unwrap_or_default(),
        qty: row.positive("quantityFilled")?,
        inverse: false,
        fee: None,
        fee_asset: None,
        base_fee: Decimal::ZERO,
        rebate: None,
        maker: None,
        time_ms: row.whole("createdAtTimestamp"),
        forced: Some(Forced { market: report.market?, side: report.side?, cause: PositionCause::Liquidation }),
    })
}
