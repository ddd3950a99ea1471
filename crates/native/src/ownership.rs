//! Which of Bybit's rows a bot sees: those of its own orders, and of what nobody owns as far as that concerns it.

use ordergate_base::json::object::Object;
use ordergate_base::prefixes::{ATTACHED_STOP_LOSS, ATTACHED_TAKE_PROFIT};
use ordergate_protocol::{Name, OrderRef, OrderState, Request};
use smol_str::format_smolstr;

use super::{Listing, is_open};
use crate::answer::Refusal;
use crate::call::Call;
use crate::claim::{Claim, claim};
use crate::engine::SHARED;
use crate::ledger::State;
use crate::orders::as_bybit_shows;
use crate::positions::{Part, is_payment, part_of};
use crate::terms::is_gateway_id;

/// The row as the caller is to see it, if at all.
pub(super) async fn of(listing: &Listing<'_>, text: &str) -> Result<Option<String>, Refusal> {
    let row = Object::parse(text);
    let call = listing.call;
    let category = listing.scope.category;
    let venue_id = row.id("orderId").unwrap_or_default();
    let market = category.market(&row.text("symbol"));
    if !is_payment(category, &row) {
        if let Some(order) = call.account.ledger.borrow().find_at_venue(&venue_id) {
            return Ok((order.bot == call.bot.name).then(|| as_bybit_shows(text, Some(&order))));
        }
        if is_own(call, &row).await? {
            return Ok(Some(as_bybit_shows(text, None)));
        }
    }
    let link_ids = ["orderLinkId", "parentOrderLinkId"].map(|field| row.text(field));
    let is_from_socket = link_ids.iter().any(|id| is_gateway_id(id));
    if is_open(&row) {
        if !listing.names_an_order() || is_from_socket {
            return Ok(None);
        }
        return Ok((claim(call, Some(market), &venue_id).await? != Claim::Anothers).then(|| text.to_owned()));
    }
    let part = part_of(&call.account.positions.borrow().books, &call.bot, category, text);
    let is_shown = match part {
        Part::Some(part) => return Ok(Some(part)),
        Part::None => false,
        Part::Unbooked if is_from_socket || !call.bot.may_use(&market) => false,
        Part::Unbooked if listing.names_an_order() => !is_another_bots(call, &row).await?,
        // It is from before the books. One with a client id may be of a neighbour's that the journal has forgotten.
        Part::Unbooked => {
            let has_traded = row.has("execId") || row.positive("cumExecQty").is_some();
            has_traded
                && (link_ids.iter().all(|id| id.is_empty()) || call.neighbours().all(|bot| !bot.may_use(&market)))
        }
    };
    Ok(is_shown.then(|| text.to_owned()))
}

/// What the journal would call the row's order, if that is a bot's.
fn client_order_id(row: &Object<'_>) -> Option<Name> {
    let venue_id = row.text("orderId");
    match (row.id("orderLinkId"), row.text("stopOrderType")) {
        (Some(id), _) => Some(id).filter(|id| !is_gateway_id(id)),
        (None, kind) if kind.ends_with("TakeProfit") => Some(format_smolstr!("{ATTACHED_TAKE_PROFIT}{venue_id}")),
        (None, kind) if kind.ends_with("StopLoss") => Some(format_smolstr!("{ATTACHED_STOP_LOSS}{venue_id}")),
        (None, _) => None,
    }
}

/// Whether the order may be at the venue, under an id that the gateway has yet to hear.
fn is_in_doubt(state: &State) -> bool {
    let event = &state.event;
    event.venue_order_id.is_none() && event.state != OrderState::Queued && !event.state.is_final()
}

async fn is_own(call: &Call, row: &Object<'_>) -> Result<bool, Refusal> {
    let Some(id) = client_order_id(row) else { return Ok(false) };
    let namesake = call.account.ledger.borrow().find(&call.bot.name, &id);
    let Some(order) = namesake.filter(|order| is_in_doubt(&order.state())) else {
        return is_in_journal(call, &call.bot.name, row).await;
    };
    // Bybit's answer is lost or late. The row may be this order, or an older one that had its id.
    let settled = order.until(call.answer_by, |state| (!is_in_doubt(state)).then_some(())).await;
    settled.ok_or_else(|| Refusal::later(format!("the gateway is still looking for `{id}`")))?;
    Ok(order.venue_id() == row.id("orderId"))
}

async fn is_another_bots(call: &Call, row: &Object<'_>) -> Result<bool, Refusal> {
    for bot in call.neighbours() {
        if is_in_journal(call, &bot.name, row).await? {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Two bots may have used one `orderLinkId` in turn, so it is the venue's id that decides.
async fn is_in_journal(call: &Call, bot: &Name, row: &Object<'_>) -> Result<bool, Refusal> {
    let Some(id) = client_order_id(row) else { return Ok(false) };
    let order = OrderRef { strategy: Some(bot.clone()), ..OrderRef::new(&call.account.name, &id) };
    match call.layer.engine.ask(SHARED, Request::Order(order), call.answer_by).await.map_err(Refusal::from) {
        Ok(reply) => Ok(reply.orders.iter().flatten().any(|order| order.venue_order_id == row.id("orderId"))),
        Err(refusal) if refusal.is_gone() => Ok(false),
        Err(refusal) => Err(refusal),
    }
}
