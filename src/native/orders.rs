//! Order entry. Each order goes through the engine as its bot's own, and is answered once the venue has answered.

use std::rc::Rc;

use futures::future::join_all;
use futures::{FutureExt, TryFutureExt};
use serde_json::{Value, json};
use smol_str::format_smolstr;
use tokio::task::spawn_local;
use tokio::time::timeout_at;

use super::answer::{Answer, Done, LATER, Refusal, UNKNOWN};
use super::call::Call;
use super::fields::{Fields, missing};
use super::ledger::{Order, State};
use super::market::{Category, Scope};
use super::shares::Share;
use super::terms::{self, LEGS, Named};
use crate::engine::{Input, RelayRequest};
use crate::json::object::{self, Object};
use crate::protocol::{Decimal, Name, Native, OrderRef, OrderState, Place, Request, Side, StateQuery};
use crate::venue::Verb;

const VERBS: [(&str, Verb); 3] = [("create", Verb::Place), ("amend", Verb::Amend), ("cancel", Verb::Cancel)];
const TRAILING_PREFIX: &str = "trailing-";

/// An endpoint under `/v5/order/`, which is also an op of the trade socket.
#[derive(Clone, Copy)]
pub(super) struct Endpoint {
    pub verb: Verb,
    is_batch: bool,
}

impl Endpoint {
    pub fn parse(name: &str) -> Option<Endpoint> {
        let single = name.strip_suffix("-batch");
        let (_, verb) = VERBS.into_iter().find(|(word, _)| *word == single.unwrap_or(name))?;
        Some(Endpoint { verb, is_batch: single.is_some() })
    }

    fn budget(self, category: Category) -> String {
        format!("{}_{}{}", category.product(), VERBS[self.verb as usize].0, if self.is_batch { "_batch" } else { "" })
    }
}

/// A cancel goes on when its caller has gone. A place or an amend that is still queued then is dropped.
pub(super) fn enter(call: Call, endpoint: Endpoint, body: String) -> impl Future<Output = (Answer, Option<Share>)> {
    let work = async move {
        let category = Category::required(Some(&Object::parse(&body).text("category")));
        let share = category.as_ref().ok().map(|category| endpoint.budget(*category));
        let share = share.and_then(|budget| call.account.shares.borrow_mut().spend(&budget, &call.bot));
        (serve(&call, endpoint, &body).await, share)
    };
    if endpoint.verb == Verb::Cancel {
        let stopped = |_| (Err(Refusal::unknown("the gateway is stopping")), None);
        return spawn_local(work).unwrap_or_else(stopped).left_future();
    }
    work.right_future()
}

async fn serve(call: &Call, Endpoint { verb, is_batch }: Endpoint, body: &str) -> Answer {
    let mut fields = Fields::parse(body)?;
    let category = Category::required(fields.text("category")?.as_deref())?;
    if !is_batch {
        return Ok(Done::of(ids(&*enter_one(call, category, verb, Ok(fields)).await?)));
    }
    let (items, most) =
        (fields.raw("request").and_then(object::array), if category == Category::Spot { 10 } else { 20 });
    let Some(items) = items.filter(|items| (1..=most).contains(&items.len())) else {
        return Err(Refusal::invalid(format!("`request` must list 1 to {most} orders")));
    };
    let outcomes = join_all(items.iter().map(|item| enter_one(call, category, verb, Fields::parse(item)))).await;
    let (mut rows, mut codes) = (Vec::new(), Vec::new());
    for (item, outcome) in items.into_iter().map(Object::parse).zip(outcomes) {
        let (mut row, code, created) = match outcome {
            Ok(order) => (ids(&order), json!({"code": 0, "msg": "OK"}), call.layer.clock.now_ms().to_string()),
            Err(Refusal { code, message, .. }) => {
                let row = json!({"orderId": item.text("orderId"), "orderLinkId": item.text("orderLinkId")});
                (row, json!({"code": code, "msg": message}), String::new())
            }
        };
        (row["category"], row["symbol"]) = (category.name().into(), item.text("symbol").into());
        if verb == Verb::Place {
            row["createAt"] = created.into();
        }
        rows.push(row);
        codes.push(code);
    }
    Ok(Done::Result(json!({"list": rows}).to_string(), json!({"list": codes}).to_string()))
}

/// What the venue made has no `orderLinkId`, whatever the gateway calls it.
fn ids(order: &Order) -> Value {
    let event = &order.state().event;
    let has_link_id = event.parent.is_none() && !event.client_order_id.starts_with(TRAILING_PREFIX);
    let link_id = if has_link_id { event.client_order_id.as_str() } else { "" };
    json!({"orderId": event.venue_order_id.as_deref().unwrap_or_default(), "orderLinkId": link_id})
}

async fn enter_one(
    call: &Call,
    category: Category,
    verb: Verb,
    fields: Result<Fields<'_>, Refusal>,
) -> Result<Rc<Order>, Refusal> {
    let outcome = async {
        let mut fields = fields?;
        fields.raw("category");
        match verb {
            Verb::Place => place(call, terms::place(&call.account.name, category, fields, || mint(call, "n-"))?).await,
            Verb::Amend => amend(call, fields).await,
            // Only the id counts, since Hummingbot misspells the symbol.
            Verb::Cancel => cancel(call, find(call, &Named::read(&mut fields)?).await?).await,
        }
    };
    let outcome = outcome.await.map_err(|refusal| refusal.worded_for(category));
    count(call, verb, outcome.as_ref().err());
    outcome
}

fn count(call: &Call, verb: Verb, refusal: Option<&Refusal>) {
    let outcome = match refusal {
        None => "done",
        Some(Refusal { code: LATER, .. }) => "later",
        Some(Refusal { code: UNKNOWN, message, .. }) => {
            let request = VERBS[verb as usize].0;
            tracing::warn!(strategy = %call.bot.name, "told that the outcome of a {request} is unknown: {message}");
            "unknown"
        }
        Some(_) => "refused",
    };
    let labels = [("account", &*call.account.name), ("strategy", &call.bot.name), ("outcome", outcome)];
    call.layer.outcomes.get_or_create(&labels.map(|(label, value)| (label, value.to_owned()))).inc();
}

fn mint(call: &Call, prefix: &str) -> Name {
    format_smolstr!("{prefix}{:x}-{:08x}", call.layer.clock.now_ms(), fastrand::u32(..))
}

/// Takes the order's place or amend out of the queue if the caller goes before it is answered.
struct CallerWatch<'a> {
    call: &'a Call,
    waits_for: Option<Name>,
}

impl Drop for CallerWatch<'_> {
    fn drop(&mut self) {
        if let Some(client_order_id) = self.waits_for.take() {
            let request = RelayRequest::Withdraw { strategy: self.call.bot.name.clone(), client_order_id };
            // Without room in the queue, its ttl ends it.
            self.call.layer.engine.try_tell(Input::Relay(self.call.account.id, request));
        }
    }
}

async fn while_caller_waits<T>(call: &Call, id: &Name, work: impl Future<Output = T>) -> T {
    let mut watch = CallerWatch { call, waits_for: Some(id.clone()) };
    let outcome = work.await;
    watch.waits_for = None;
    outcome
}

fn unanswered(what: &str, order: &Order) -> Refusal {
    Refusal::unknown(format!("Bybit has not answered the {what} of `{}` in time", order.client_order_id()))
}

async fn place(call: &Call, mut place: Place) -> Result<Rc<Order>, Refusal> {
    call.bot.session(call.send_by).await?;
    let (id, market) = (place.client_order_id.clone(), place.market.clone());
    place.ttl_ms = call.ttl_ms();
    place.native.get_or_insert_default().broker.clone_from(&call.broker);
    while_caller_waits(call, &id, async {
        call.ask(Request::Place(place)).await?;
        call.bot.note_use(&call.account.name, &market);
        // Its first event has come in the same turn as the reply.
        let order = call.account.ledger.borrow().find(&call.bot.name, &id);
        let order = order.ok_or_else(|| Refusal::unknown(format!("the gateway has lost sight of `{id}`")))?;
        order.until(call.answer_by, placed).await.unwrap_or_else(|| Err(unanswered("place", &order)))?;
        Ok(order)
    })
    .await
}

/// An order that has an id is placed, even if it has been cancelled at once, as a post-only order can be.
fn placed(state: &State) -> Option<Result<(), Refusal>> {
    let event = &state.event;
    if event.venue_order_id.is_some() || state.acknowledged(Verb::Place) > 0 {
        return Some(Ok(()));
    }
    event.state.is_final().then(|| match (&event.error, event.reason.as_deref().unwrap_or_default()) {
        (Some(error), _) => Err((**error).clone().into()),
        // To try again would undo the bot's own cancel.
        (None, "requested") => Err(Refusal::invalid("the order was cancelled before it was sent")),
        (None, reason) => Err(Refusal::later(format!("the order was cancelled before it was sent: {reason}"))),
    })
}

/// The bot's own order, unless that has ended.
async fn find(call: &Call, named: &Named) -> Result<Rc<Order>, Refusal> {
    call.bot.session(call.answer_by).await?;
    let (ledger, bot) = (&call.account.ledger, &call.bot.name);
    let order = match named {
        Named::LinkId(id) => ledger.borrow().find(bot, id),
        Named::VenueId(id) => ledger.borrow().find_at_venue(id).filter(|order| order.bot == *bot),
    };
    let is_nameless =
        |order: &Rc<Order>| order.venue_id().is_none() && order.state().event.state == OrderState::Unknown;
    if order.is_none() && matches!(named, Named::VenueId(_)) && ledger.borrow().live(bot).iter().any(is_nameless) {
        return Err(Refusal::later("the gateway is still asking Bybit for the id of one of the caller's orders"));
    }
    order.filter(|order| !order.is_final()).ok_or_else(|| Refusal::no_such_order("order not exists or too late"))
}

async fn amend(call: &Call, fields: Fields<'_>) -> Result<Rc<Order>, Refusal> {
    let (named, mut amend) = terms::amend(&call.account.name, fields)?;
    let order = find(call, &named).await?;
    let is_placed = order.until(call.send_by, placed).await.is_some();
    let Some(turn) = timeout_at(call.send_by, order.amend_turn()).await.ok().filter(|_| is_placed) else {
        return Err(Refusal::later("Bybit has yet to answer an earlier request for the order"));
    };
    let (acknowledged, failed) = (order.state().acknowledged(Verb::Amend), order.state().failed_amends.0);
    let amended = |state: &State| match &state.failed_amends {
        (count, Some(error)) if *count > failed => Some(Err(Refusal::from((**error).clone()))),
        _ if state.acknowledged(Verb::Amend) > acknowledged => Some(Ok(())),
        _ => None,
    };
    // If the order has ended meanwhile, the answer may still be on its way, and the stream tells what it was.
    let has_ended = |state: &State| state.event.state.is_final() || state.event.state == OrderState::Cancelling;
    let (id, terms) = (order.client_order_id(), (amend.price, amend.qty, amend.trigger_price));
    (amend.client_order_id, amend.ttl_ms) = (id.clone(), call.ttl_ms());
    while_caller_waits(call, &id, async {
        call.ask(Request::Amend(amend)).await?;
        let ended = |state: &State| has_ended(state).then(|| shows(state, terms));
        let outcome = order.until(call.answer_by, |state| amended(state).or_else(|| ended(state))).await;
        outcome.unwrap_or_else(|| Err(unanswered("amend", &order)))
    })
    .await?;
    drop(turn);
    Ok(order)
}

/// Whether an order that has ended did so on the amend's terms.
fn shows(
    state: &State,
    (price, qty, trigger): (Option<Decimal>, Option<Decimal>, Option<Decimal>),
) -> Result<(), Refusal> {
    let event = &state.event;
    let pairs = [(price, event.price), (qty, Some(event.qty)), (trigger, event.trigger_price)];
    if pairs.into_iter().all(|(asked, shown)| asked.is_none() || asked == shown) {
        Ok(())
    } else {
        Err(Refusal::no_such_order("order not exists or too late to replace"))
    }
}

/// The engine goes on trying after the caller has had its answer.
async fn cancel(call: &Call, order: Rc<Order>) -> Result<Rc<Order>, Refusal> {
    let acknowledged = order.state().acknowledged(Verb::Cancel);
    let was_taken = acknowledged > 0 && order.state().event.state == OrderState::Cancelling;
    call.ask(Request::Cancel(OrderRef::new(&call.account.name, &order.client_order_id()))).await?;
    let cancelled = |state: &State| match (state.event.state, &state.event.error) {
        _ if state.acknowledged(Verb::Cancel) > acknowledged => Some(Ok(())),
        (OrderState::Cancelled, _) => Some(Ok(())),
        (ended, _) if ended.is_final() => Some(Err(Refusal::no_such_order("order not exists or too late to cancel"))),
        (_, Some(refusal)) => Some(Err(Refusal::from((**refusal).clone()))),
        _ => was_taken.then_some(Ok(())),
    };
    let unconfirmed = || Refusal::unknown("Bybit has yet to confirm the cancel, which the gateway goes on sending");
    order.until(call.answer_by, cancelled).await.unwrap_or_else(|| Err(unconfirmed()))?;
    Ok(order)
}

/// Cancels the bot's own orders one by one, since Bybit's cancel-all would take everybody's.
pub(super) async fn cancel_all(call: Call, body: String) -> Answer {
    let mut fields = Fields::parse(&body)?;
    let scope = Scope {
        category: Category::required(fields.text("category")?.as_deref())?,
        symbol: fields.text("symbol")?,
        base_coin: fields.text("baseCoin")?,
        settle_coin: fields.text("settleCoin")?,
    };
    scope.check()?;
    let filter = fields.text("orderFilter")?.or((scope.category == Category::Spot).then(|| "Order".into()));
    let only_plain_stops = fields.text("stopOrderType")?.is_some();
    call.bot.session(call.answer_by).await?;
    let mut orders = call.account.ledger.borrow().live(&call.bot.name);
    orders.retain(|order| {
        let state = order.state();
        scope.covers(&state.event.market)
            && passes_filter(&state, filter.as_deref())
            && !(only_plain_stops && state.event.parent.is_some())
    });
    let outcomes = join_all(orders.into_iter().map(|order| cancel(&call, order))).await;
    outcomes.iter().for_each(|outcome| count(&call, Verb::Cancel, outcome.as_ref().err()));
    let open: Vec<_> =
        outcomes.iter().filter_map(|outcome| outcome.as_ref().err()).filter(|why| !why.is_gone()).collect();
    if let Some(first) = open.first() {
        let message = format!("{} of {} cancels are not confirmed: {}", open.len(), outcomes.len(), first.message);
        return Err(Refusal { message, ..(*first).clone() });
    }
    let list: Vec<_> = outcomes.iter().flatten().map(|order| ids(order)).collect();
    Ok(Done::of(json!({"list": list, "success": "1"})))
}

/// Whether an order is of the kind that an `orderFilter` names.
pub(super) fn passes_filter(state: &State, filter: Option<&str>) -> bool {
    let is_waiting_stop = (state.event.trigger_price.is_some() || is_trailing(state)) && !state.event.triggered;
    let kind = state.row.as_ref().map(|(row, _)| Object::parse(row).text("stopOrderType") == "tpslOrder");
    match filter {
        None => true,
        Some("Order" | "OpenOrder") => !is_waiting_stop,
        Some("StopOrder") => is_waiting_stop && kind != Some(true),
        Some("tpslOrder") => is_waiting_stop && kind != Some(false),
        Some(_) => false,
    }
}

fn is_trailing(state: &State) -> bool {
    state.event.client_order_id.starts_with(TRAILING_PREFIX)
}

/// `position/trading-stop`, for a trailing stop. It becomes an order of the bot's, and replaces its earlier one.
pub(super) async fn trading_stop(call: &Call, body: &str) -> Answer {
    let mut fields = Fields::parse(body)?;
    let market = Category::required(fields.text("category")?.as_deref())?.market(&fields.required("symbol")?);
    if fields.amount("takeProfit")?.or(fields.amount("stopLoss")?).is_some() {
        let advice = "attach it to the entry, or place a reduce-only order with `triggerPrice`";
        return Err(Refusal::invalid(format!(
            "a position is the account's, so it takes no take-profit or stop-loss; {advice}"
        )));
    }
    let (leg, distance) = (fields.word("positionIdx", &LEGS)?.flatten(), fields.amount("trailingStop")?);
    let (distance, activation_price) =
        (distance.ok_or_else(|| missing("trailingStop"))?, fields.positive("activePrice")?);
    let query = StateQuery { market: Some(market.clone()), ..StateQuery::new(&call.account.name) };
    let positions = call.ask(Request::Positions(query)).await?.positions.unwrap_or_default();
    let Some(held) = positions.iter().find(|row| row.position_index == leg && !row.own.is_zero()).map(|row| row.own)
    else {
        return Err(Refusal::invalid(format!("{} has no position in {market}", call.bot.name)));
    };
    let side = if held > Decimal::ZERO { Side::Sell } else { Side::Buy };
    let mut earlier = call.account.ledger.borrow().live(&call.bot.name);
    earlier.retain(|order| {
        let state = order.state();
        is_trailing(&state) && state.event.market == market && state.event.side == side
    });
    for order in earlier {
        let order = cancel(call, order).await?;
        let ended = order.until(call.answer_by, |state| state.event.state.is_final().then_some(())).await;
        ended.ok_or_else(|| unanswered("cancel", &order))?;
    }
    if !distance.is_zero() {
        let stop = Place {
            trailing_distance: Some(distance),
            activation_price,
            position_index: leg,
            native: Some(Box::new(Native::default())),
            ..Place::market(&call.account.name, &market, &mint(call, TRAILING_PREFIX), side, held.abs())
        };
        let outcome = place(call, stop).await;
        count(call, Verb::Place, outcome.as_ref().err());
        outcome?;
    }
    Ok(Done::of("{}"))
}
