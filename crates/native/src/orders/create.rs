//! A new order: what its size means, whether the bot may open a position at all, and the wait for the venue's answer.

use std::rc::Rc;

use ordergate_engine::Command;
use ordergate_protocol::Side;
use ordergate_venue::{Cover, Placement};

use super::{unanswered, while_caller_waits};
use crate::call::Call;
use crate::ledger::{Order, State};
use crate::modes;
use crate::positions::{Leg, read_share};
use crate::refusal::{Cause, Refusal};

/// An order without a size is to close the bot's whole share. `attached` is what its attached stops were asked to
/// cover.
pub async fn create(call: &Call, mut new: Placement, attached: Cover) -> Result<Rc<Order>, Refusal> {
    let leg = Leg { market: new.market.clone(), index: new.position_index };
    call.bot.session(call.send_by).await?;
    if new.qty.is_zero() && new.quote_qty.is_none() {
        size_to_share(call, &leg, &mut new).await?;
    }
    if !new.only_closes() && !modes::is_as_asked(call, &leg.market) {
        // An exit must not wait for the leverage, and only the engine can tell whether this is one.
        if call.account.positions.borrow().books.share(&call.bot, &leg).closing_side() == Some(new.side) {
            let mut exit = new.clone();
            exit.native.get_or_insert_default().must_not_open = true;
            match place(call, exit).await {
                // The engine has found that it is an entry after all.
                Err(refusal) if refusal.cause == Cause::NoPosition && refusal.is_ours() => {}
                outcome => return outcome,
            }
        }
        modes::admit_entry(call, &leg.market).await?;
    }
    if new.has_attached() {
        call.account.ledger.borrow_mut().expect_attached(&call.bot.name, &new.client_order_id, attached);
    }
    place(call, new).await
}

/// Whether the bot has an order out that may add to the share which `side` closes.
fn is_entering(call: &Call, leg: &Leg, side: Side) -> bool {
    let live = call.account.ledger.borrow().live(&call.bot.name);
    live.iter().any(|order| order.state().event.market == leg.market && order.state().event.side != side)
}

/// The venue would close the whole position, which may be partly a neighbour's.
async fn size_to_share(call: &Call, leg: &Leg, new: &mut Placement) -> Result<(), Refusal> {
    let mut share = call.account.positions.borrow().books.share(&call.bot, leg);
    // The bot may have heard of its entry's fill before the gateway has.
    if share.closing_side() != Some(new.side) || is_entering(call, leg, new.side) {
        (share, _) = read_share(call, leg).await?;
    }
    if share.closing_side() != Some(new.side) {
        let message = format!("{} has no position in {} to close", call.bot.name, leg.market);
        return Err(Refusal::new(Cause::NoPosition, message));
    }
    new.qty = share.qty.abs();
    new.native.get_or_insert_default().covers = new.trigger_price.map(|_| Cover::Whole);
    Ok(())
}

/// Hands the order to the engine as it is, and waits until the venue has it.
pub(crate) async fn place(call: &Call, mut place: Placement) -> Result<Rc<Order>, Refusal> {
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
        let outcome = order.until(call.answer_by, |state| outcome_of_place(call, state)).await;
        outcome.unwrap_or_else(|| Err(unanswered(call, "place", &order)))?;
        Ok(order)
    })
    .await
}

/// `None` while the place is unanswered. An order that has an id is placed, even if it has been cancelled at once, as a
/// post-only order can be.
pub(super) fn outcome_of_place(call: &Call, state: &State) -> Option<Result<(), Refusal>> {
    let event = &state.event;
    if event.venue_order_id.is_some() || state.acknowledged.places > 0 {
        return Some(Ok(()));
    }
    if !event.state.is_final() {
        return None;
    }
    let refusal = match (&event.error, event.reason.as_deref().unwrap_or_default()) {
        (Some(error), _) => call.refusal((**error).clone()),
        // To try again would undo the bot's own cancel.
        (None, "requested") => Refusal::invalid("the order was cancelled before it was sent"),
        (None, reason) => Refusal::later(format!("the order was cancelled before it was sent: {reason}")),
    };
    Some(Err(refusal))
}
