//! Which of the venue's orders and executions a bot sees: its own, and its part of those that nobody owns, such as a
//! close by hand, a liquidation or funding.

use std::rc::Rc;

use ordergate_base::prefixes::{ATTACHED_STOP_LOSS, ATTACHED_TAKE_PROFIT};
use ordergate_protocol::{Decimal, Name, OrderRef, OrderState, Request};
use smol_str::format_smolstr;

use crate::bots::Caller;
use crate::call::Call;
use crate::claim::{Claim, claim};
use crate::ledger::{Order, State};
use crate::positions::{Books, Split};
use crate::record::{Record, RecordKind};
use crate::refusal::{Cause, Refusal};
use crate::stops::StopKind;

/// How a row is to be shown to a bot.
pub enum View {
    /// It is of the bot's own order. The ledger lacks that if only the journal remembers it.
    Own(Option<Rc<Order>>),
    /// It is nobody's, and is shown as it is.
    Whole,
    /// It is shown without this much of what has filled, which has come off other strategies' positions.
    Less(Decimal),
    /// This fraction of a payment is shown. It is negative for a share on the other side than the account's position.
    Fraction(Decimal),
}

/// What the books say of a row that is nobody's.
pub(crate) enum Booking {
    Unknown,
    /// It has changed only other strategies' positions.
    Others,
    Own(View),
}

/// Whether the id has the form of those that the gateway gives to orders from its socket.
pub fn is_gateway_id(client_id: &str) -> bool {
    let Some((tag, _)) = client_id.strip_prefix("og").and_then(|rest| rest.split_once('-')) else { return false };
    tag.len() == 8 && tag.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// How the caller is to see a row of a list, if at all. `is_named` says that it has asked for the order by an id: an
/// open one that nobody owns then becomes its own.
pub async fn view_of_listed(call: &Call, record: &Record<'_>, is_named: bool) -> Result<Option<View>, Refusal> {
    let venue_id = record.venue_id.clone().unwrap_or_default();
    if !record.is_payment() {
        if let Some(order) = call.account.ledger.borrow().find_at_venue(&venue_id) {
            return Ok((order.bot == call.bot.name).then_some(View::Own(Some(order))));
        }
        if is_own(call, record).await? {
            return Ok(Some(View::Own(None)));
        }
    }
    if record.is_open_order() {
        if !is_named || is_from_socket(record) {
            return Ok(None);
        }
        let outcome = claim(call, Some(record.market.clone()), &venue_id).await?;
        return Ok((outcome != Claim::OwnedByAnother).then_some(View::Whole));
    }
    let booking = booking_of(&call.account.positions.borrow().books, &call.bot, record);
    match booking {
        Booking::Own(view) => Ok(Some(view)),
        Booking::Others => Ok(None),
        Booking::Unknown => Ok(may_see_unbooked(call, record, is_named).await?.then_some(View::Whole)),
    }
}

/// For a row that the books know nothing of: it has not traded, or did so before they began.
async fn may_see_unbooked(call: &Call, record: &Record<'_>, is_named: bool) -> Result<bool, Refusal> {
    if is_from_socket(record) || !call.bot.may_use(&record.market) {
        return Ok(false);
    }
    if is_named {
        return Ok(!is_a_neighbours(call, record).await?);
    }
    let has_traded = matches!(record.kind, RecordKind::Fill { .. }) || !record.filled().is_zero();
    // An order with a client id may be one of a neighbour's that the journal has forgotten.
    let has_client_id = !record.client_id.is_empty() || !record.parent_client_id.is_empty();
    let may_be_a_neighbours = has_client_id && call.neighbours().any(|bot| bot.may_use(&record.market));
    Ok(has_traded && !may_be_a_neighbours)
}

pub(crate) fn booking_of(books: &Books, bot: &Caller, record: &Record<'_>) -> Booking {
    if let RecordKind::Payment { position_size, time_ms } = record.kind {
        return match books.fraction_at(bot, &record.market, position_size, time_ms) {
            Some(fraction) if fraction == Decimal::ONE => Booking::Own(View::Whole),
            Some(fraction) if fraction.is_zero() => Booking::Others,
            Some(fraction) => Booking::Own(View::Fraction(fraction)),
            None if bot.may_use(&record.market) => Booking::Own(View::Whole),
            None => Booking::Others,
        };
    }
    let venue_id = record.venue_id.as_deref().unwrap_or_default();
    let Split { own, others } = books.split(bot, &record.market, venue_id, record.fill_id());
    match (own.is_zero(), others.is_zero()) {
        (true, true) => Booking::Unknown,
        (true, false) => Booking::Others,
        (false, true) => Booking::Own(View::Whole),
        (false, false) => Booking::Own(View::Less(others)),
    }
}

fn is_from_socket(record: &Record<'_>) -> bool {
    is_gateway_id(&record.client_id) || is_gateway_id(&record.parent_client_id)
}

/// What the journal would call the row's order, if that is a bot's.
fn client_order_id(record: &Record<'_>) -> Option<Name> {
    if is_gateway_id(&record.client_id) {
        return None;
    }
    if !record.client_id.is_empty() {
        return Some(Name::new(&record.client_id));
    }
    let prefix = match record.stop_kind? {
        StopKind::StopLoss => ATTACHED_STOP_LOSS,
        StopKind::TakeProfit => ATTACHED_TAKE_PROFIT,
    };
    Some(format_smolstr!("{prefix}{}", record.venue_id.as_deref().unwrap_or_default()))
}

/// Whether the order may be at the venue, under an id that the gateway has yet to hear.
fn is_in_doubt(state: &State) -> bool {
    let event = &state.event;
    event.venue_order_id.is_none() && event.state != OrderState::Queued && !event.state.is_final()
}

async fn is_own(call: &Call, record: &Record<'_>) -> Result<bool, Refusal> {
    let Some(id) = client_order_id(record) else { return Ok(false) };
    let with_same_id = call.account.ledger.borrow().find(&call.bot.name, &id);
    let Some(order) = with_same_id.filter(|order| is_in_doubt(&order.state())) else {
        return is_in_journal(call, &call.bot.name, record).await;
    };
    // The venue's answer is lost or late. The row may be this order, or an older one that had its id.
    let settled = order.until(call.answer_by, |state| (!is_in_doubt(state)).then_some(())).await;
    settled.ok_or_else(|| Refusal::later(format!("the gateway is still looking for `{id}`")))?;
    Ok(order.venue_id() == record.venue_id)
}

async fn is_a_neighbours(call: &Call, record: &Record<'_>) -> Result<bool, Refusal> {
    for bot in call.neighbours() {
        if is_in_journal(call, &bot.name, record).await? {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Two bots may have used one client id in turn, so it is the venue's id that decides.
async fn is_in_journal(call: &Call, bot: &Name, record: &Record<'_>) -> Result<bool, Refusal> {
    let Some(id) = client_order_id(record) else { return Ok(false) };
    let order = OrderRef { strategy: Some(bot.clone()), ..OrderRef::new(&call.account.name, &id) };
    match call.ask_as_admin(Request::Order(order)).await {
        Ok(reply) => Ok(reply.orders.iter().flatten().any(|order| order.venue_order_id == record.venue_id)),
        Err(refusal) if refusal.cause == Cause::NoSuchOrder => Ok(false),
        Err(refusal) => Err(refusal),
    }
}
