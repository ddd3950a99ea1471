//! Finds the order that an amend or a cancel names.

use std::rc::Rc;

use ordergate_protocol::{Name, OrderState};

use crate::call::Call;
use crate::claim::claim;
use crate::ledger::Order;
use crate::refusal::{Cause, Refusal};

/// How a request names an order.
pub enum Named {
    VenueId(Name),
    ClientId(Name),
}

/// The bot's own order, which may have ended. One that nobody owns becomes the bot's.
pub(super) async fn find(call: &Call, market: Option<Name>, named: &Named) -> Result<Rc<Order>, Refusal> {
    call.bot.session(call.answer_by).await?;
    if let Some(order) = in_ledger(call, named) {
        return Ok(order);
    }
    if matches!(named, Named::VenueId(_)) && has_order_without_id(call) {
        let venue = call.venue();
        return Err(Refusal::later(format!(
            "the gateway is still asking {venue} for the id of one of the caller's orders"
        )));
    }
    let (Named::ClientId(id) | Named::VenueId(id)) = named;
    match claim(call, market, id).await {
        Err(refusal) if refusal.will_pass() => Err(refusal),
        _ => in_ledger(call, named).ok_or_else(too_late),
    }
}

fn in_ledger(call: &Call, named: &Named) -> Option<Rc<Order>> {
    let ledger = call.account.ledger.borrow();
    match named {
        Named::ClientId(id) => ledger.find(&call.bot.name, id),
        Named::VenueId(id) => ledger.find_at_venue(id).filter(|order| order.bot == call.bot.name),
    }
}

/// Whether the answer to one of the bot's places has been lost.
fn has_order_without_id(call: &Call) -> bool {
    let live = call.account.ledger.borrow().live(&call.bot.name);
    live.iter().any(|order| order.venue_id().is_none() && order.state().event.state == OrderState::Unknown)
}

pub(super) fn too_late() -> Refusal {
    Refusal::new(Cause::NoSuchOrder, "order not exists or too late")
}
