//! `position/trading-stop`: a stop-loss, a take-profit and a trailing stop for the bot's share of a position.

use std::rc::Rc;

use ordergate_base::json::object::Object;
use ordergate_protocol::{Decimal, OrderType, Place, Side, TriggerBy, TriggerDirection};
use ordergate_venue::{Cover, Native, Placement, Verb};

use super::single::{mint, place};
use super::stop_forms::{StopKind, stop_id};
use super::{count, full_stops, trailing};
use crate::answer::{Answer, Done, Refusal};
use crate::call::{Call, text};
use crate::claim::claim;
use crate::fields::{Fields, missing};
use crate::ledger::{Order, Trail};
use crate::market::Category;
use crate::positions::{Leg, read_share};
use crate::terms::{COVERS, LEGS, REFERENCES, TYPES};

const NOT_MODIFIED: i64 = 34040;
const TOO_MANY_STOPS: i64 = 110061;
/// Bybit's cap on a symbol's conditional orders, and how much of it one bot may fill where others need their stops too.
const MOST_STOPS: usize = 10;
const MOST_STOPS_OF_SHARED: usize = 6;

/// What a request says of a stop-loss or a take-profit.
#[derive(Clone, Copy)]
pub(super) struct Level {
    pub kind: StopKind,
    /// Zero takes it away.
    pub price: Decimal,
    pub reference: Option<(&'static str, TriggerBy)>,
    /// Of a partial one.
    size: Option<Decimal>,
    limit: Option<Decimal>,
}

impl Level {
    /// For the whole share.
    pub fn at(kind: StopKind, price: Decimal, reference: Option<(&'static str, TriggerBy)>) -> Level {
        Level { kind, price, reference, size: None, limit: None }
    }

    fn read(fields: &mut Fields<'_>, kind: StopKind, cover: Cover) -> Result<Option<Level>, Refusal> {
        let [price, by, size, order_type, limit] = match kind {
            StopKind::StopLoss => ["stopLoss", "slTriggerBy", "slSize", "slOrderType", "slLimitPrice"],
            StopKind::TakeProfit => ["takeProfit", "tpTriggerBy", "tpSize", "tpOrderType", "tpLimitPrice"],
        };
        let Some(price) = fields.amount(price)?.filter(|price| cover == Cover::Whole || !price.is_zero()) else {
            return Ok(None);
        };
        let reference = fields.word(by, &REFERENCES.map(|reference| (reference.0, reference)))?;
        let is_limit = fields.word(order_type, &TYPES)? == Some(OrderType::Limit);
        if is_limit && cover == Cover::Whole {
            return Err(Refusal::invalid(format!("`{order_type}` can be Limit only with `tpslMode` Partial")));
        }
        let mut required = |name| fields.positive(name)?.ok_or_else(|| missing(name));
        let size = (cover == Cover::Part).then(|| required(size)).transpose()?;
        Ok(Some(Level { kind, price, reference, size, limit: is_limit.then(|| required(limit)).transpose()? }))
    }
}

/// The bot's share, as an order that would close it.
pub(super) struct Guarded {
    pub leg: Leg,
    pub side: Side,
    pub qty: Decimal,
}

impl Guarded {
    fn direction(&self, kind: StopKind) -> TriggerDirection {
        match kind {
            StopKind::StopLoss => TriggerDirection::at_a_loss(self.side),
            StopKind::TakeProfit => TriggerDirection::at_a_profit(self.side),
        }
    }

    pub fn stop(&self, call: &Call, level: &Level, (cover, qty): (Cover, Decimal), suffix: &str) -> Placement {
        let id = stop_id(level.kind, cover, suffix);
        let place = Place {
            order_type: if level.limit.is_some() { OrderType::Limit } else { OrderType::Market },
            price: level.limit,
            trigger_price: Some(level.price),
            trigger_direction: Some(self.direction(level.kind)),
            trigger_by: level.reference.map(|(_, reference)| reference),
            reduce_only: true,
            close_on_trigger: true,
            position_index: self.leg.index,
            ..Place::market(&call.account.name, &self.leg.market, &id, self.side, qty)
        };
        Placement { place, native: Some(Box::new(Native { covers: Some(cover), ..Native::default() })) }
    }
}

pub async fn trading_stop(call: &Call, body: &str) -> Answer {
    let outcome = change(call, body).await;
    count(call, Verb::Place, outcome.as_ref().err());
    if outcome? { Ok(Done::of("{}")) } else { Err(Refusal::of_bybit(NOT_MODIFIED, "not modified")) }
}

/// Returns whether anything has changed. The stop-loss comes first, and stays if a later step fails.
async fn change(call: &Call, body: &str) -> Result<bool, Refusal> {
    let mut fields = Fields::parse(body)?;
    let category = Category::required(fields.text("category")?.as_deref())?;
    let leg = Leg {
        market: category.market(&fields.required("symbol")?),
        index: fields.word("positionIdx", &LEGS)?.flatten(),
    };
    let cover = fields.word("tpslMode", &COVERS)?.unwrap_or(Cover::Whole);
    let levels =
        [Level::read(&mut fields, StopKind::StopLoss, cover)?, Level::read(&mut fields, StopKind::TakeProfit, cover)?];
    let levels: Vec<_> = levels.into_iter().flatten().collect();
    let activation_price = fields.positive("activePrice")?;
    let trail = fields.amount("trailingStop")?.map(|distance| Trail { distance, activation_price });
    if !category.is_future() {
        return Err(Refusal::invalid("`category` must be linear or inverse"));
    }

    call.bot.session(call.send_by).await?;
    let _turn = call.account.stop_turns.take((call.bot.name.clone(), leg.clone()), call.send_by).await?;
    let (read, ticker) = futures::join!(read_share(call, &leg), read_ticker(call, &leg, &levels));
    let (share, row) = read?;
    let Some(side) = share.closing_side() else {
        return Err(Refusal::invalid(format!("{} has no position in {}", call.bot.name, leg.market)));
    };
    let position = Guarded { leg, side, qty: share.qty.abs() };
    levels.iter().try_for_each(|level| check_side(&position, level, &Object::parse(&ticker)))?;

    let shown = Object::parse(row.as_deref().unwrap_or_default());
    claim_bybits_own(call, &position, &shown).await?;
    let mut has_changed = match cover {
        Cover::Whole => full_stops::set(call, &position, &levels, &shown).await?,
        Cover::Part => add_partial(call, &position, &levels).await?,
    };
    if let Some(trail) = trail {
        has_changed |= trailing::set(call, position, trail, row.is_some()).await?;
    }
    Ok(has_changed)
}

/// The market's ticker row. It is empty if it is not needed or cannot be read, which holds up no stop.
async fn read_ticker(call: &Call, leg: &Leg, levels: &[Level]) -> String {
    let read = async {
        let (_, query) =
            Category::query_for(&leg.market).ok().filter(|_| levels.iter().any(|level| !level.price.is_zero()))?;
        let body = call.read("/v5/market/tickers", query).await.ok()?;
        Some((*Object::parse(text(&body)).object("result").array("list")?.first()?).to_owned())
    };
    read.await.unwrap_or_default()
}

/// Bybit takes all of a request or none, so no step begins with a trigger that the market has passed.
fn check_side(position: &Guarded, level: &Level, ticker: &Object<'_>) -> Result<(), Refusal> {
    let field = match level.reference.map(|(_, reference)| reference) {
        Some(TriggerBy::Mark) => "markPrice",
        Some(TriggerBy::Index) => "indexPrice",
        _ => "lastPrice",
    };
    let Some(now) = ticker.positive(field).filter(|_| !level.price.is_zero()) else { return Ok(()) };
    let (is_right, word) = match position.direction(level.kind) {
        TriggerDirection::Rise => (level.price > now, "above"),
        TriggerDirection::Fall => (level.price < now, "below"),
    };
    let what = level.kind.field();
    if is_right {
        Ok(())
    } else {
        Err(Refusal::invalid(format!("{what} {} must be {word} the {field} {now}", level.price)))
    }
}

async fn add_partial(call: &Call, position: &Guarded, levels: &[Level]) -> Result<bool, Refusal> {
    let Some(size) = levels.first().and_then(|level| level.size) else { return Ok(false) };
    if levels.iter().any(|level| level.size != Some(size)) || size > position.qty {
        return Err(Refusal::invalid(format!(
            "`tpSize` and `slSize` must be equal, and at most the position {}",
            position.qty
        )));
    }
    let is_waiting_here = |order: &Rc<Order>| {
        let event = &order.state().event;
        event.market == position.leg.market
            && event.trigger_price.is_some()
            && !event.triggered
            && event.parent.is_none()
    };
    let stops = call.account.ledger.borrow().live(&call.bot.name).into_iter().filter(is_waiting_here).count();
    let is_shared = call.neighbours().any(|bot| bot.may_use(&position.leg.market))
        || !call.account.positions.borrow().books.is_alone(&call.bot, &position.leg);
    let most = if is_shared { MOST_STOPS_OF_SHARED } else { MOST_STOPS };
    if stops + levels.len() > most {
        return Err(Refusal::new(
            TOO_MANY_STOPS,
            format!("partial stops go only as far as {most} stops in {}", position.leg.market),
        ));
    }
    let suffix = mint(call, "");
    for level in levels {
        place(call, position.stop(call, level, (Cover::Part, size), &suffix)).await?;
    }
    Ok(true)
}

/// The bot takes over the stops that were set on the position at Bybit itself, as before it moved. The engine allows that only
/// while nobody else holds any of the position. `shown` is Bybit's row of that.
async fn claim_bybits_own(call: &Call, position: &Guarded, shown: &Object<'_>) -> Result<(), Refusal> {
    let distance = shown.positive("trailingStop").filter(|_| position.trailing_stop(call).is_none());
    if distance.is_none() && StopKind::BOTH.iter().all(|kind| shown.positive(kind.field()).is_none()) {
        return Ok(());
    }
    let (category, mut query) = Category::query_for(&position.leg.market)?;
    query.extend([("orderFilter".into(), "StopOrder".into()), ("limit".into(), "50".into())]);
    let body = call.read("/v5/order/realtime", query).await?;
    let is_of_position = |row: &Object<'_>| {
        matches!(&*row.text("stopOrderType"), "StopLoss" | "TakeProfit" | "TrailingStop" | "TrailingProfit")
            && Leg::of_row(category, row) == position.leg
            && row.side("side") == Some(position.side)
    };
    let rows = Object::parse(text(&body)).object("result").rows("list").unwrap_or_default();
    for id in rows.filter(is_of_position).filter_map(|row| row.id("orderId")) {
        claim(call, Some(position.leg.market.clone()), &id).await?;
    }
    if let Some((stop, distance)) = position.trailing_stop(call).zip(distance) {
        stop.keep_trail(Trail { distance, activation_price: None });
    }
    Ok(())
}
