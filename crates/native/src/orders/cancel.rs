//! Cancels, from the engine's queue to the venue's answer.

use std::rc::Rc;

use futures::future::join_all;
use ordergate_engine::{Input, RelayRequest};
use ordergate_protocol::{Name, OrderEvent, OrderRef, OrderState, Place, Request};
use ordergate_venue::Verb;

use super::count;
use super::find::{Named, find, too_late};
use crate::call::Call;
use crate::ledger::{Order, State};
use crate::refusal::{Cause, Refusal};
use crate::stops::is_position_stop;

pub async fn cancel_named(call: &Call, market: Option<Name>, named: &Named) -> Result<Rc<Order>, Refusal> {
    let order = find(call, market, named).await?;
    let was_asked_before = order.note_cancel_asked();
    if !order.is_final() {
        return cancel(call, order).await;
    }
    // At the venue a stop would have outlasted its position, so the bot's first cancel of one that the engine has ended
    // succeeds.
    if was_asked_before || !has_ended_with_position(&order.state().event) {
        return Err(too_late());
    }
    // It may be waiting to be placed again.
    call.ask(Request::Cancel(OrderRef::new(&call.account.name, &order.client_order_id()))).await?;
    Ok(order)
}

fn has_ended_with_position(event: &OrderEvent) -> bool {
    let is_bots_own_stop = event.trigger_price.is_some() && !event.triggered && !is_position_stop(event);
    is_bots_own_stop && matches!(event.reason.as_deref(), Some("position_closed" | "position_reduced"))
}

/// The engine goes on trying after the caller has had its answer.
pub(crate) async fn cancel(call: &Call, order: Rc<Order>) -> Result<Rc<Order>, Refusal> {
    let acknowledged_before = order.state().acknowledged.cancels;
    let has_venue_taken_one = acknowledged_before > 0 && order.state().event.state == OrderState::Cancelling;
    call.ask(Request::Cancel(OrderRef::new(&call.account.name, &order.client_order_id()))).await?;
    let outcome = |state: &State| {
        let event = &state.event;
        if state.acknowledged.cancels > acknowledged_before || event.state == OrderState::Cancelled {
            Some(Ok(()))
        } else if event.state.is_final() {
            Some(Err(Refusal::new(Cause::NoSuchOrder, "order not exists or too late to cancel")))
        } else if let Some(error) = &event.error {
            Some(Err(call.refusal((**error).clone())))
        } else {
            has_venue_taken_one.then_some(Ok(()))
        }
    };
    let Some(outcome) = order.until(call.answer_by, outcome).await else {
        let venue = call.venue();
        return Err(Refusal::unknown(format!(
            "{venue} has yet to confirm the cancel, which the gateway goes on sending"
        )));
    };
    outcome.map(|()| order)
}

/// Cancels some of the bot's own orders one by one, since the venue's cancel-all would take everybody's. Returns those
/// that were cancelled.
///
/// `is_asked_for` picks among its live orders. `is_called_off` picks among those that the venue has voided, and that
/// the engine would place again.
pub async fn cancel_all(
    call: &Call,
    is_asked_for: impl Fn(&State) -> bool,
    is_called_off: impl Fn(&Place) -> bool + Send + 'static,
) -> Result<Vec<Rc<Order>>, Refusal> {
    call.bot.session(call.answer_by).await?;
    let mut orders = call.account.ledger.borrow().live(&call.bot.name);
    orders.retain(|order| is_asked_for(&order.state()));
    let call_off = RelayRequest::CallOff { strategy: call.bot.name.clone(), is_cancelled: Box::new(is_called_off) };
    call.layer.engine.tell(Input::Relay(call.account.id, call_off)).await;

    let total = orders.len();
    let mut cancelled = Vec::new();
    let mut unconfirmed = Vec::new();
    for outcome in join_all(orders.into_iter().map(|order| cancel(call, order))).await {
        count(call, Verb::Cancel, outcome.as_ref().err());
        match outcome {
            Ok(order) => cancelled.push(order),
            Err(refusal) if refusal.cause == Cause::NoSuchOrder => {}
            Err(refusal) => unconfirmed.push(refusal),
        }
    }
    let Some(first) = unconfirmed.first() else { return Ok(cancelled) };
    let message = format!("{} of {total} cancels are not confirmed: {}", unconfirmed.len(), first.message);
    Err(Refusal { message, ..first.clone() })
}
