//! `position/trading-stop`: a stop-loss, a take-profit and a trailing stop for the bot's share of a position.

use ordergate_base::json::object::Object;
use ordergate_native::fields::{Fields, missing};
use ordergate_native::ledger::Trail;
use ordergate_native::positions::Leg;
use ordergate_native::stops::{self, Exit, Level, StopCaps, StopKind};
use ordergate_native::{Call, Refusal, claim, orders, text};
use ordergate_protocol::{Decimal, OrderType, TriggerBy, TriggerDirection};
use ordergate_venue::{Cover, Verb};

use crate::Category;
use crate::native::answer::{Answer, Done};
use crate::native::codes::{self, STOPS_UNCHANGED};
use crate::native::positions::leg_of;
use crate::native::terms::{COVERS, LEGS, TRIGGER_PRICES, TYPES, field_of};

/// Bybit allows a symbol ten conditional orders.
const STOP_CAPS: StopCaps = StopCaps { alone: 10, shared: 6 };

/// What a request asks for.
struct Asked {
    leg: Leg,
    cover: Cover,
    /// The stop-loss is first.
    levels: Vec<Level>,
    /// Of each level, if they are partial ones.
    sizes: Vec<Decimal>,
    trail: Option<Trail>,
}

impl Asked {
    fn parse(body: &str) -> Result<Asked, Refusal> {
        let mut fields = Fields::parse(body)?;
        let category = Category::required(fields.text("category")?.as_deref())?;
        let market = category.market(&fields.required("symbol")?);
        let leg = Leg { market, index: fields.word("positionIdx", &LEGS)?.flatten() };
        let cover = fields.word("tpslMode", &COVERS)?.unwrap_or(Cover::Whole);
        let mut asked = Asked { leg, cover, levels: Vec::new(), sizes: Vec::new(), trail: None };
        for kind in StopKind::BOTH {
            asked.read_level(&mut fields, kind)?;
        }
        let activation_price = fields.positive("activePrice")?;
        asked.trail = fields.amount("trailingStop")?.map(|distance| Trail { distance, activation_price });
        if !category.is_future() {
            return Err(Refusal::invalid("`category` must be linear or inverse"));
        }
        Ok(asked)
    }

    fn read_level(&mut self, fields: &mut Fields<'_>, kind: StopKind) -> Result<(), Refusal> {
        let [by, size, order_type, limit] = match kind {
            StopKind::StopLoss => ["slTriggerBy", "slSize", "slOrderType", "slLimitPrice"],
            StopKind::TakeProfit => ["tpTriggerBy", "tpSize", "tpOrderType", "tpLimitPrice"],
        };
        let Some(price) = fields.amount(field_of(kind))? else { return Ok(()) };
        let is_partial = self.cover == Cover::Part;
        if is_partial && price.is_zero() {
            return Ok(());
        }
        let trigger_by = fields.word(by, &TRIGGER_PRICES)?;
        let is_limit = fields.word(order_type, &TYPES)? == Some(OrderType::Limit);
        if is_limit && !is_partial {
            return Err(Refusal::invalid(format!("`{order_type}` can be Limit only with `tpslMode` Partial")));
        }
        let mut required = |name| fields.positive(name)?.ok_or_else(|| missing(name));
        if is_partial {
            self.sizes.push(required(size)?);
        }
        let limit_price = if is_limit { Some(required(limit)?) } else { None };
        self.levels.push(Level { kind, price, trigger_by, limit_price });
        Ok(())
    }
}

pub async fn trading_stop(call: &Call, body: &str) -> Answer {
    let outcome = change(call, body).await;
    orders::count(call, Verb::Place, outcome.as_ref().err());
    let has_changed = outcome?;
    if has_changed { Ok(Done::of("{}")) } else { Err(codes::in_bybits_words(STOPS_UNCHANGED, "not modified")) }
}

/// Returns whether anything has changed. The stop-loss comes first, and stays if a later step fails.
async fn change(call: &Call, body: &str) -> Result<bool, Refusal> {
    let Asked { leg, cover, levels, sizes, trail } = Asked::parse(body)?;
    let _turn = stops::take_turn(call, &leg).await?;
    let (position, ticker) = futures::join!(Exit::read(call, &leg), read_ticker(call, &leg, &levels));
    let (exit, row) = position?;
    let ticker = ticker.unwrap_or_default();
    for level in &levels {
        check_not_passed(&exit, level, &Object::parse(&ticker))?;
    }

    let shown = Object::parse(row.as_ref().map_or("", |row| &row.text));
    let set_at_bybit: Vec<_> =
        StopKind::BOTH.into_iter().filter(|kind| shown.positive(field_of(*kind)).is_some()).collect();
    let has_own_trail = stops::trailing_stop(call, &exit).is_some();
    let unclaimed_trail = if has_own_trail { None } else { shown.positive("trailingStop") };
    if !set_at_bybit.is_empty() || unclaimed_trail.is_some() {
        claim_bybits_own(call, &exit, unclaimed_trail).await?;
    }
    let mut has_changed = match cover {
        Cover::Whole => stops::set_full(call, &exit, &levels, &set_at_bybit).await?,
        Cover::Part => add_partial(call, &exit, &levels, &sizes).await?,
    };
    if let Some(trail) = trail {
        has_changed |= stops::set_trailing(call, exit, trail, row.is_some()).await?;
    }
    Ok(has_changed)
}

/// The market's ticker row. `None` if it is not needed or cannot be read, which holds up no stop.
async fn read_ticker(call: &Call, leg: &Leg, levels: &[Level]) -> Option<String> {
    if levels.iter().all(|level| level.price.is_zero()) {
        return None;
    }
    let (_, query) = Category::query_for(&leg.market).ok()?;
    let body = call.read("/v5/market/tickers", query).await.ok()?;
    let rows = Object::parse(text(&body)).object("result").array("list")?;
    rows.first().map(|row| (*row).to_owned())
}

/// Bybit takes all of a request or none, so no step begins with a trigger that the market has passed.
fn check_not_passed(exit: &Exit, level: &Level, ticker: &Object<'_>) -> Result<(), Refusal> {
    let field = match level.trigger_by {
        Some(TriggerBy::Mark) => "markPrice",
        Some(TriggerBy::Index) => "indexPrice",
        _ => "lastPrice",
    };
    let Some(now) = ticker.positive(field) else { return Ok(()) };
    let (is_ahead, word) = match exit.direction(level.kind) {
        TriggerDirection::Rise => (level.price > now, "above"),
        TriggerDirection::Fall => (level.price < now, "below"),
    };
    if is_ahead || level.price.is_zero() {
        return Ok(());
    }
    Err(Refusal::invalid(format!("{} {} must be {word} the {field} {now}", field_of(level.kind), level.price)))
}

/// Returns whether the request has any to add.
async fn add_partial(call: &Call, exit: &Exit, levels: &[Level], sizes: &[Decimal]) -> Result<bool, Refusal> {
    let Some(&size) = sizes.first() else { return Ok(false) };
    if sizes.iter().any(|other| *other != size) || size > exit.qty {
        let message = format!("`tpSize` and `slSize` must be equal, and at most the position {}", exit.qty);
        return Err(Refusal::invalid(message));
    }
    stops::add_partial(call, exit, levels, size, STOP_CAPS).await?;
    Ok(true)
}

/// The bot takes over the stops that were set on the position at Bybit itself, as before it moved. The engine allows
/// that only while nobody else holds any of the position. `distance` is that of a trailing stop among them.
async fn claim_bybits_own(call: &Call, exit: &Exit, distance: Option<Decimal>) -> Result<(), Refusal> {
    let (category, mut query) = Category::query_for(&exit.leg.market)?;
    query.extend([("orderFilter".into(), "StopOrder".into()), ("limit".into(), "50".into())]);
    let body = call.read("/v5/order/realtime", query).await?;
    let is_of_position = |row: &Object<'_>| {
        matches!(&*row.text("stopOrderType"), "StopLoss" | "TakeProfit" | "TrailingStop" | "TrailingProfit")
            && leg_of(category, row) == exit.leg
            && row.side("side") == Some(exit.side)
    };
    let rows = Object::parse(text(&body)).object("result").rows("list").unwrap_or_default();
    for id in rows.filter(is_of_position).filter_map(|row| row.id("orderId")) {
        claim(call, Some(exit.leg.market.clone()), &id).await?;
    }
    if let Some((stop, distance)) = stops::trailing_stop(call, exit).zip(distance) {
        stop.keep_trail(Trail { distance, activation_price: None });
    }
    Ok(())
}
