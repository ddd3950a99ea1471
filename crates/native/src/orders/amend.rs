//! An amend, from the engine's queue to the venue's answer.

use std::rc::Rc;

use ordergate_engine::{Amendment, Command};
use ordergate_protocol::{Amend, Name, OrderEvent, OrderState};
use tokio::time::timeout_at;

use super::create::outcome_of_place;
use super::find::{Named, find, too_late};
use super::{unanswered, while_caller_waits};
use crate::call::Call;
use crate::ledger::{Order, State};
use crate::modes;
use crate::refusal::{Cause, Refusal};

/// The bot's order, if it is open and has not filled the amend's size already.
pub async fn find_to_amend(
    call: &Call,
    market: Option<Name>,
    named: &Named,
    amend: &Amend,
) -> Result<Rc<Order>, Refusal> {
    let order = find(call, market, named).await?;
    if order.is_final() {
        return Err(too_late());
    }
    let filled = order.state().event.filled;
    if let Some(qty) = amend.qty.filter(|qty| *qty <= filled) {
        return Err(Refusal::new(Cause::NotAboveFilled, format!("qty {qty} is not above the {filled} already filled")));
    }
    Ok(order)
}

/// An amend that makes an entry larger is held back as a new entry would be.
pub async fn amend(call: &Call, order: Rc<Order>, amendment: Amendment) -> Result<Rc<Order>, Refusal> {
    let Amend { price, qty, trigger_price, .. } = amendment.amend;
    if price.is_none() && qty.is_none() && trigger_price.is_none() && amendment.native_fields.is_empty() {
        return Err(Refusal::invalid("the amend changes nothing"));
    }
    let grows = qty.is_some_and(|qty| qty > order.state().event.qty);
    if grows && !only_closes(&order.state()) {
        let market = order.state().event.market.clone();
        modes::admit_entry(call, &market).await?;
    }
    send_amend(call, order, amendment).await
}

fn only_closes(state: &State) -> bool {
    state.event.protective || state.row.as_ref().is_some_and(|row| row.facts.is_reduce_only)
}

/// It fills in which order the amend is for.
pub(crate) async fn send_amend(call: &Call, order: Rc<Order>, mut amendment: Amendment) -> Result<Rc<Order>, Refusal> {
    let still_busy = || Refusal::later(format!("{} has yet to answer an earlier request for the order", call.venue()));
    if order.until(call.send_by, |state| outcome_of_place(call, state)).await.is_none() {
        return Err(still_busy());
    }
    let turn = timeout_at(call.send_by, order.amend_turn()).await.map_err(|_| still_busy())?;
    let id = order.client_order_id();
    amendment.amend.account = call.account.name.clone();
    amendment.amend.client_order_id = id.clone();
    amendment.amend.ttl_ms = call.ttl_ms();

    let asked = amendment.amend.clone();
    let acknowledged_before = order.state().acknowledged.amends;
    let failed_before = order.state().failed_amends;
    let outcome = |state: &State| {
        if state.failed_amends > failed_before
            && let Some(error) = &state.amend_error
        {
            return Some(Err(call.refusal((**error).clone())));
        }
        if state.acknowledged.amends > acknowledged_before {
            return Some(Ok(()));
        }
        // If the order has ended meanwhile, the answer may still be on its way, and the stream tells what it was.
        let has_ended = state.event.state.is_final() || state.event.state == OrderState::Cancelling;
        has_ended.then(|| check_ended_as_asked(&state.event, &asked))
    };
    while_caller_waits(call, &id, async {
        call.ask(Command::Amend(amendment)).await?;
        order.until(call.answer_by, outcome).await.unwrap_or_else(|| Err(unanswered(call, "amend", &order)))
    })
    .await?;
    drop(turn);
    Ok(order)
}

fn check_ended_as_asked(event: &OrderEvent, amend: &Amend) -> Result<(), Refusal> {
    let terms = [(amend.price, event.price), (amend.qty, Some(event.qty)), (amend.trigger_price, event.trigger_price)];
    if terms.into_iter().all(|(asked, shown)| asked.is_none() || asked == shown) {
        return Ok(());
    }
    Err(Refusal::new(Cause::NoSuchOrder, "order not exists or too late to replace"))
}
