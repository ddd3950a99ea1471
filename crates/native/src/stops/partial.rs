//! A stop-loss and a take-profit for a fixed part of a bot's share. They are added to those that it has.

use std::rc::Rc;

use ordergate_protocol::Decimal;
use ordergate_venue::Cover;

use super::{Exit, Level};
use crate::call::Call;
use crate::ledger::Order;
use crate::orders::{new_id, place};
use crate::refusal::{Cause, Refusal};

/// How many stops a bot may have in one market.
pub struct StopCaps {
    /// The venue's own cap.
    pub alone: usize,
    /// Where others need room for their stops too.
    pub shared: usize,
}

/// The levels become one pair of this size: when either triggers, the other is cancelled.
pub async fn add_partial(
    call: &Call,
    exit: &Exit,
    levels: &[Level],
    size: Decimal,
    caps: StopCaps,
) -> Result<(), Refusal> {
    let market = &exit.leg.market;
    let is_waiting_here = |order: &Rc<Order>| {
        let event = &order.state().event;
        event.market == *market && event.trigger_price.is_some() && !event.triggered && event.parent.is_none()
    };
    let waiting = call.account.ledger.borrow().live(&call.bot.name).into_iter().filter(is_waiting_here).count();
    let is_shared = call.neighbours().any(|bot| bot.may_use(market))
        || !call.account.positions.borrow().books.is_alone(&call.bot, &exit.leg);
    let most = if is_shared { caps.shared } else { caps.alone };
    if waiting + levels.len() > most {
        let message = format!("partial stops go only as far as {most} stops in {market}");
        return Err(Refusal::new(Cause::TooManyStops, message));
    }
    let suffix = new_id(call, "");
    for level in levels {
        place(call, exit.stop(call, level, Cover::Part, size, &suffix)).await?;
    }
    Ok(())
}
