//! A create, up to the engine: what its size means, and whether the bot may open a position at all.

use std::rc::Rc;

use ordergate_protocol::Side;
use ordergate_venue::{Cover, Placement};

use super::single::{mint, place};
use crate::answer::Refusal;
use crate::call::Call;
use crate::fields::Fields;
use crate::ledger::Order;
use crate::market::Category;
use crate::modes;
use crate::positions::{Leg, read_share};
use crate::terms::{self, Create};

pub(super) async fn create(call: &Call, category: Category, fields: Fields<'_>) -> Result<Rc<Order>, Refusal> {
    let Create { place: mut new, attached } = terms::create(&call.account.name, category, fields, || mint(call, "n-"))?;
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
                Err(refusal) if refusal.is_for_no_position() => {}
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

/// Bybit would close the whole position, which may be partly a neighbour's.
async fn size_to_share(call: &Call, leg: &Leg, new: &mut Placement) -> Result<(), Refusal> {
    let mut share = call.account.positions.borrow().books.share(&call.bot, leg);
    // The bot may have heard of its entry's fill before the gateway has.
    if share.closing_side() != Some(new.side) || is_entering(call, leg, new.side) {
        (share, _) = read_share(call, leg).await?;
    }
    if share.closing_side() != Some(new.side) {
        return Err(Refusal::no_position(format!("{} has no position in {} to close", call.bot.name, leg.market)));
    }
    new.qty = share.qty.abs();
    new.native.get_or_insert_default().covers = new.trigger_price.map(|_| Cover::Whole);
    Ok(())
}
