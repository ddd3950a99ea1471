//! `position/trading-stop`: a stop-loss, a take-profit and a trailing stop for the bot's share of a position.

use std::rc::Rc;

use futures::future::try_join_all;

use super::single::{cancel, mint, place, send_amend};
use super::stop_forms::{StopKind, is_stop_id, position_stops, stop_id};
use super::{count, trailing};
use crate::json::object::{Object, quote};
use crate::native::answer::{Answer, Done, Refusal};
use crate::native::call::{Call, text};
use crate::native::claim::claim;
use crate::native::fields::{Fields, missing};
use crate::native::ledger::{Order, Trail};
use crate::native::market::Category;
use crate::native::positions::{Leg, read_share};
use crate::native::terms::{COVERS, LEGS, REFERENCES, TYPES};
use crate::protocol::{Amend, Cover, Decimal, Native, OrderType, Place, Side, TriggerBy, TriggerDirection};
use crate::venue::Verb;

const NOT_MODIFIED: i64 = 34040;

/// What a request says of a stop-loss or a take-profit.
#[derive(Clone, Copy)]
struct Level {
    kind: StopKind,
    /// Zero takes it away.
    price: Decimal,
    reference: Option<(&'static str, TriggerBy)>,
    /// Of a partial one.
    size: Option<Decimal>,
    limit: Option<Decimal>,
}

impl Level {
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
        let rises = (kind == StopKind::TakeProfit) == (self.side == Side::Sell);
        if rises { TriggerDirection::Rise } else { TriggerDirection::Fall }
    }

    fn stop(&self, call: &Call, level: &Level, (cover, qty): (Cover, Decimal), suffix: &str) -> Place {
        let id = stop_id(level.kind, cover, suffix);
        Place {
            order_type: if level.limit.is_some() { OrderType::Limit } else { OrderType::Market },
            price: level.limit,
            trigger_price: Some(level.price),
            trigger_direction: Some(self.direction(level.kind)),
            trigger_by: level.reference.map(|(_, reference)| reference),
            reduce_only: true,
            close_on_trigger: true,
            position_index: self.leg.index,
            native: Some(Box::new(Native { covers: Some(cover), ..Native::default() })),
            ..Place::market(&call.account.name, &self.leg.market, &id, self.side, qty)
        }
    }
}

pub(in crate::native) async fn trading_stop(call: &Call, body: &str) -> Answer {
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

    let sets_whole = cover == Cover::Whole && !levels.is_empty();
    let shown = Object::parse(row.as_deref().unwrap_or_default());
    let shows_level = shown.positive("stopLoss").or(shown.positive("takeProfit")).is_some();
    let shown_distance = shown.positive("trailingStop").filter(|_| position.trailing_stop(call).is_none());
    let has_stops_from_elsewhere = (sets_whole && shows_level) || (trail.is_some() && shown_distance.is_some());
    let claimed = if has_stops_from_elsewhere { claim_bybits_own(call, &position).await? } else { Vec::new() };
    if let Some((stop, distance)) = position.trailing_stop(call).zip(shown_distance) {
        stop.keep_trail(Trail { distance, activation_price: None });
    }

    let mut has_changed = match cover {
        Cover::Whole => set_whole(call, &position, &levels, claimed).await?,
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
    let what = if level.kind == StopKind::StopLoss { "stopLoss" } else { "takeProfit" };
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
    let suffix = mint(call, "");
    for level in levels {
        place(call, position.stop(call, level, (Cover::Part, size), &suffix)).await?;
    }
    Ok(true)
}

/// One of the stops that guard the whole position.
struct Standing {
    kind: StopKind,
    order: Rc<Order>,
    /// It grows with the position. An attached one does not.
    follows: bool,
    /// Bybit has made it, and cancels it together with the other one of its pair.
    is_paired: bool,
}

async fn set_whole(
    call: &Call,
    position: &Guarded,
    levels: &[Level],
    mut standing: Vec<Standing>,
) -> Result<bool, Refusal> {
    for (kind, order) in
        position_stops(&call.account.ledger.borrow(), &call.bot.name, &position.leg.market, position.side)
    {
        let (follows, id) = (is_stop_id(&order.client_order_id()), order.client_order_id());
        standing.push(Standing { kind, order, follows, is_paired: !follows && !id.starts_with("restored-") });
    }
    let (removed, set): (Vec<Level>, Vec<Level>) = levels.iter().partition(|level| level.price.is_zero());
    let mut has_changed = false;
    for level in &set {
        has_changed |= move_to(call, position, level, &standing).await?;
    }
    let mut going: Vec<_> =
        standing.iter().filter(|stop| removed.iter().any(|level| level.kind == stop.kind)).collect();
    if let [Level { kind, .. }] = removed[..]
        && going.iter().any(|stop| stop.is_paired)
    {
        going.extend(replace_partners(call, position, kind.other(), &standing).await?);
    }
    try_join_all(going.iter().map(|stop| remove(call, stop.order.clone()))).await?;
    Ok(has_changed || !going.is_empty())
}

/// The other one of a pair may have taken it along.
async fn remove(call: &Call, stop: Rc<Order>) -> Result<(), Refusal> {
    cancel(call, stop).await.map(drop).or_else(|refusal| if refusal.is_gone() { Ok(()) } else { Err(refusal) })
}

/// Moves the stops of the level's kind, and places one for what they leave unguarded. No stop is gone meanwhile.
async fn move_to(call: &Call, position: &Guarded, level: &Level, standing: &[Standing]) -> Result<bool, Refusal> {
    let alike: Vec<_> = standing.iter().filter(|stop| stop.kind == level.kind).collect();
    let amends: Vec<_> =
        alike.iter().filter_map(|stop| Some((stop.order.clone(), amend_for(call, &stop.order, level)?))).collect();
    let has_moved = !amends.is_empty();
    try_join_all(amends.into_iter().map(|(order, amend)| send_amend(call, order, amend))).await?;
    let unguarded = position.qty - alike.iter().map(|stop| stop.order.state().event.qty).sum::<Decimal>();
    if alike.iter().any(|stop| stop.follows) || unguarded <= Decimal::ZERO {
        return Ok(has_moved);
    }
    place(call, position.stop(call, level, (Cover::Whole, unguarded), &mint(call, ""))).await?;
    Ok(true)
}

/// `None` if the stop is as asked already.
fn amend_for(call: &Call, stop: &Order, level: &Level) -> Option<Amend> {
    let state = stop.state();
    let has_reference = |word| state.row.as_ref().is_some_and(|(row, _)| Object::parse(row).text("triggerBy") == word);
    let reference = level.reference.map(|(word, _)| word).filter(|word| !has_reference(*word));
    let trigger_price = Some(level.price).filter(|price| state.event.trigger_price != Some(*price));
    let native_fields = reference.map(|word| ("triggerBy".into(), quote(word))).into_iter().collect();
    let amend = Amend { trigger_price, native_fields, ..Amend::new(&call.account.name, "", None, None) };
    (trigger_price.is_some() || reference.is_some()).then_some(amend)
}

/// Bybit would cancel the paired stops of this kind along with their partners. So one that stays takes over all of the
/// position first, and they are returned.
async fn replace_partners<'a>(
    call: &Call,
    position: &Guarded,
    kind: StopKind,
    standing: &'a [Standing],
) -> Result<Vec<&'a Standing>, Refusal> {
    let partners: Vec<_> = standing.iter().filter(|stop| stop.kind == kind && stop.is_paired).collect();
    let Some(latest) = partners.last() else { return Ok(partners) };
    if let Some(own) = standing.iter().find(|stop| stop.kind == kind && stop.follows && !stop.is_paired) {
        if own.order.state().event.qty < position.qty {
            send_amend(call, own.order.clone(), Amend::new(&call.account.name, "", None, Some(position.qty))).await?;
        }
        return Ok(partners);
    }
    let level = {
        let state = latest.order.state();
        let word = state.row.as_ref().map(|(row, _)| Object::parse(row).text("triggerBy").into_owned());
        let reference = REFERENCES.into_iter().find(|(known, _)| Some(*known) == word.as_deref());
        Level { kind, price: state.event.trigger_price.unwrap_or_default(), reference, size: None, limit: None }
    };
    place(call, position.stop(call, &level, (Cover::Whole, position.qty), &mint(call, ""))).await?;
    Ok(partners)
}

/// The bot takes over the stops that were set on the position at Bybit itself, as before it moved. Returns all but the
/// trailing one.
async fn claim_bybits_own(call: &Call, position: &Guarded) -> Result<Vec<Standing>, Refusal> {
    let (category, mut query) = Category::query_for(&position.leg.market)?;
    query.extend([("orderFilter".into(), "StopOrder".into()), ("limit".into(), "50".into())]);
    let (body, mut standing) = (call.read("/v5/order/realtime", query).await?, Vec::new());
    for text in Object::parse(text(&body)).object("result").array("list").unwrap_or_default() {
        let row = Object::parse(text);
        let kind = match &*row.text("stopOrderType") {
            "StopLoss" => Some(StopKind::StopLoss),
            "TakeProfit" => Some(StopKind::TakeProfit),
            "TrailingStop" | "TrailingProfit" => None,
            _ => continue,
        };
        let Some(id) = row.id("orderId").filter(|_| Leg::of_row(category, &row) == position.leg) else { continue };
        if row.side("side") == Some(position.side) {
            claim(call, Some(position.leg.market.clone()), &id).await?;
        }
        let order = call.account.ledger.borrow().find_at_venue(&id).filter(|order| order.bot == call.bot.name);
        standing.extend(order.zip(kind).map(|(order, kind)| Standing { kind, order, follows: true, is_paired: true }));
    }
    Ok(standing)
}
