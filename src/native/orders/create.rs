//! A create, up to the engine: what its size means, and whether the bot may open a position at all.

use std::rc::Rc;

use super::single::{mint, place};
use crate::native::answer::Refusal;
use crate::native::call::Call;
use crate::native::fields::Fields;
use crate::native::ledger::Order;
use crate::native::market::Category;
use crate::native::modes;
use crate::native::positions::{Leg, read_share};
use crate::native::terms::{self, Create};
use crate::protocol::{Cover, Decimal, Place, Side};

pub(super) async fn create(call: &Call, category: Category, fields: Fields<'_>) -> Result<Rc<Order>, Refusal> {
    let Create { place: mut new, attached } = terms::create(&call.account.name, category, fields, || mint(call, "n-"))?;
    let leg = Leg { market: new.market.clone(), index: new.position_index };
    call.bot.session(call.send_by).await?;
    if new.qty.is_zero() && new.quote_qty.is_none() {
        size_to_share(call, &leg, &mut new).await?;
    } else if !new.only_closes() {
        admit(call, &leg, new.side, new.qty).await?;
    }
    if new.has_attached() {
        call.account.ledger.borrow_mut().expect_attached(&call.bot.name, &new.client_order_id, attached);
    }
    place(call, new).await
}

/// What the bot's orders on this side of the market may still fill, stops apart.
fn open_qty(call: &Call, leg: &Leg, side: Side) -> Decimal {
    let left = |order: &Rc<Order>| {
        let event = &order.state().event;
        let counts =
            event.market == leg.market && event.side == side && (event.trigger_price.is_none() || event.triggered);
        counts.then(|| event.qty - event.filled)
    };
    call.account.ledger.borrow().live(&call.bot.name).iter().filter_map(left).sum()
}

/// Bybit would close the whole position, which may be partly a neighbour's.
async fn size_to_share(call: &Call, leg: &Leg, new: &mut Place) -> Result<(), Refusal> {
    let mut share = call.account.positions.borrow().books.share(&call.bot, leg);
    // The bot may have heard of its entry's fill before the gateway has.
    if share.closing_side() != Some(new.side) || !open_qty(call, leg, new.side.opposite()).is_zero() {
        (share, _) = read_share(call, leg).await?;
    }
    if share.closing_side() != Some(new.side) {
        return Err(Refusal::no_position(format!("{} has no position in {} to close", call.bot.name, leg.market)));
    }
    new.qty = share.qty.abs();
    new.native.get_or_insert_default().covers = new.trigger_price.map(|_| Cover::Whole);
    Ok(())
}

/// Holds back an order that may open a position, unless the account is set up as the bot has asked.
pub(super) async fn admit(call: &Call, leg: &Leg, side: Side, qty: Decimal) -> Result<(), Refusal> {
    if Category::Spot.symbol_of(&leg.market).is_some() || modes::is_as_asked(call, &leg.market) {
        return Ok(());
    }
    let share = call.account.positions.borrow().books.share(&call.bot, leg);
    let is_exit =
        share.closing_side() == Some(side) && qty.saturating_add(open_qty(call, leg, side)) <= share.qty.abs();
    if is_exit { Ok(()) } else { modes::admit_entry(call, &leg.market).await }
}
