//! One place, amend or cancel, from the engine's queue to the venue's answer.

use std::rc::Rc;
use std::time::Duration;

use ordergate_base::json::object::{Object, quote};
use ordergate_base::time::ms;
use ordergate_engine::{Amendment, Command, Input, RelayRequest};
use ordergate_protocol::{Decimal, Name, OrderRef, OrderState, Request};
use ordergate_venue::{Placement, Verb};
use smol_str::format_smolstr;
use tokio::time::{Instant, timeout_at};

use super::stop_forms::is_position_stop;
use crate::answer::Refusal;
use crate::call::Call;
use crate::claim::claim;
use crate::fields::Fields;
use crate::ledger::{Order, State};
use crate::modes;
use crate::terms::{self, Change, Named};

/// How long the stream may take to show an order that Bybit has acknowledged.
const ROW_WAIT: Duration = ms(300);

pub(super) fn mint(call: &Call, prefix: &str) -> Name {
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

pub(super) fn unanswered(what: &str, order: &Order) -> Refusal {
    Refusal::unknown(format!("Bybit has not answered the {what} of `{}` in time", order.client_order_id()))
}

pub(super) async fn place(call: &Call, mut place: Placement) -> Result<Rc<Order>, Refusal> {
    call.bot.session(call.send_by).await?;
    let id = place.client_order_id.clone();
    let market = place.market.clone();
    place.ttl_ms = call.ttl_ms();
    place.native.get_or_insert_default().broker.clone_from(&call.broker);
    while_caller_waits(call, &id, async {
        call.ask(Command::Place(place)).await?;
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

/// The bot's own order, which may have ended. One that nobody owns becomes the bot's.
async fn find(call: &Call, market: Option<Name>, named: &Named) -> Result<Rc<Order>, Refusal> {
    call.bot.session(call.answer_by).await?;
    let ledger = &call.account.ledger;
    let bot = &call.bot.name;
    let own = || match named {
        Named::LinkId(id) => ledger.borrow().find(bot, id),
        Named::VenueId(id) => ledger.borrow().find_at_venue(id).filter(|order| order.bot == *bot),
    };
    if own().is_none() {
        let is_nameless =
            |order: &Rc<Order>| order.venue_id().is_none() && order.state().event.state == OrderState::Unknown;
        if matches!(named, Named::VenueId(_)) && ledger.borrow().live(bot).iter().any(is_nameless) {
            return Err(Refusal::later("the gateway is still asking Bybit for the id of one of the caller's orders"));
        }
        let (Named::LinkId(id) | Named::VenueId(id)) = named;
        if let Some(refusal) = claim(call, market, id).await.err().filter(Refusal::will_pass) {
            return Err(refusal);
        }
    }
    own().ok_or_else(too_late)
}

fn too_late() -> Refusal {
    Refusal::no_such_order("order not exists or too late")
}

pub(super) async fn cancel_named(call: &Call, market: Option<Name>, named: &Named) -> Result<Rc<Order>, Refusal> {
    let order = find(call, market, named).await?;
    // At Bybit a stop would have outlasted its position, so the bot's first cancel of one that the engine has ended passes.
    let is_first = !order.note_cancel_asked();
    let has_lost_position = {
        let event = &order.state().event;
        let is_own_stop = event.trigger_price.is_some() && !event.triggered && !is_position_stop(event);
        is_own_stop && matches!(event.reason.as_deref(), Some("position_closed" | "position_reduced"))
    };
    if !order.is_final() {
        return cancel(call, order).await;
    }
    if !(is_first && has_lost_position) {
        return Err(too_late());
    }
    // It may be waiting to be placed again.
    call.ask(Request::Cancel(OrderRef::new(&call.account.name, &order.client_order_id()))).await?;
    Ok(order)
}

pub(super) async fn amend(call: &Call, market: Option<Name>, fields: Fields<'_>) -> Result<Rc<Order>, Refusal> {
    let Change { named, amend: Amendment { amend, mut native_fields }, attached } =
        terms::amend(&call.account.name, fields)?;
    let order = Some(find(call, market, &named).await?).filter(|order| !order.is_final()).ok_or_else(too_late)?;
    let market = order.state().event.market.clone();
    let filled = order.state().event.filled;
    if let Some(qty) = amend.qty.filter(|qty| *qty <= filled) {
        return Err(Refusal::not_above_filled(format!("qty {qty} is not above the {filled} already filled")));
    }
    for (name, price) in attached {
        native_fields.extend(changed_attached(call, &order, name, price).await?);
    }
    if (amend.price, amend.qty, amend.trigger_price) == (None, None, None) && native_fields.is_empty() {
        return Err(Refusal::invalid("the amend changes nothing"));
    }
    if amend.qty.is_some_and(|qty| qty > order.state().event.qty) && !only_closes(&order) {
        modes::admit_entry(call, &market).await?;
    }
    send_amend(call, order, Amendment { amend, native_fields }).await
}

fn only_closes(order: &Order) -> bool {
    let state = order.state();
    state.event.protective
        || state.row.as_ref().is_some_and(|(row, _)| Object::parse(row).flag("reduceOnly") == Some(true))
}

/// The field that gives the order's attached stop a new price, unless it has that already. The engine has to know from the
/// start which stops an order will have, so none can be added.
async fn changed_attached(
    call: &Call,
    order: &Order,
    name: &str,
    price: Decimal,
) -> Result<Option<(Name, String)>, Refusal> {
    let has_price = |state: &State| state.row.as_ref().map(|(row, _)| Object::parse(row).positive(name));
    let known = order.until(call.send_by.min(Instant::now() + ROW_WAIT), has_price).await;
    match known {
        Some(Some(old)) if old != price => Ok(Some((name.into(), quote(&price.to_string())))),
        Some(Some(_)) => Ok(None),
        Some(None) if price.is_zero() => Ok(None),
        None if price.is_zero() => Ok(Some((name.into(), quote("0")))),
        Some(None) => Err(Refusal::invalid(format!(
            "`{name}` cannot be added to an order; use position/trading-stop once it has filled"
        ))),
        None => Err(Refusal::invalid(format!("read the order from order/realtime before you change its `{name}`"))),
    }
}

/// It fills in which order the amend is for.
pub(super) async fn send_amend(call: &Call, order: Rc<Order>, amendment: Amendment) -> Result<Rc<Order>, Refusal> {
    let Amendment { mut amend, native_fields } = amendment;
    let is_placed = order.until(call.send_by, placed).await.is_some();
    let Some(turn) = timeout_at(call.send_by, order.amend_turn()).await.ok().filter(|_| is_placed) else {
        return Err(Refusal::later("Bybit has yet to answer an earlier request for the order"));
    };
    let acknowledged = order.state().acknowledged(Verb::Amend);
    let failed = order.state().failed_amends.0;
    let amended = |state: &State| match &state.failed_amends {
        (count, Some(error)) if *count > failed => Some(Err(Refusal::from((**error).clone()))),
        _ if state.acknowledged(Verb::Amend) > acknowledged => Some(Ok(())),
        _ => None,
    };
    // If the order has ended meanwhile, the answer may still be on its way, and the stream tells what it was.
    let has_ended = |state: &State| state.event.state.is_final() || state.event.state == OrderState::Cancelling;
    let id = order.client_order_id();
    let terms = (amend.price, amend.qty, amend.trigger_price);
    amend.account = call.account.name.clone();
    amend.client_order_id = id.clone();
    amend.ttl_ms = call.ttl_ms();
    while_caller_waits(call, &id, async {
        call.ask(Command::Amend(Amendment { amend, native_fields })).await?;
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
pub(super) async fn cancel(call: &Call, order: Rc<Order>) -> Result<Rc<Order>, Refusal> {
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
