//! A position's stop-loss, take-profit and trailing stop. The venue's own would close a neighbour's position too, so
//! the gateway places a reduce-only stop for the bot's share.

mod forms;
mod full;
mod partial;
mod trailing;

use ordergate_protocol::{Decimal, OrderType, Place, Side, TriggerBy, TriggerDirection};
use ordergate_venue::{Cover, Native, Placement};
use tokio::sync::OwnedMutexGuard;

use self::forms::stop_id;
pub use self::forms::{StopKind, is_position_stop, is_stop_id, placed_as};
pub(crate) use self::forms::{position_stops, sibling_to_cancel};
pub use self::full::set_full;
pub use self::partial::{StopCaps, add_partial};
pub(crate) use self::trailing::is_trailing;
pub use self::trailing::{set_trailing, trailing_stop};
use crate::call::Call;
use crate::positions::{Leg, PositionRow, read_share};
use crate::refusal::Refusal;

/// What a request says of a stop-loss or a take-profit.
#[derive(Clone, Copy)]
pub struct Level {
    pub kind: StopKind,
    /// Zero takes it away.
    pub price: Decimal,
    pub trigger_by: Option<TriggerBy>,
    /// Without one, it closes at the market.
    pub limit_price: Option<Decimal>,
}

/// The bot's share of a position, as an order that would close it.
pub struct Exit {
    pub leg: Leg,
    pub side: Side,
    pub qty: Decimal,
}

/// One request at a time changes a bot's stops on a leg. Its turn ends when the guard is dropped.
pub async fn take_turn(call: &Call, leg: &Leg) -> Result<OwnedMutexGuard<()>, Refusal> {
    call.bot.session(call.send_by).await?;
    call.account.stop_turns.take((call.bot.name.clone(), leg.clone()), call).await
}

impl Exit {
    /// Also returns the venue's row of the position, unless the venue could not be asked.
    pub async fn read(call: &Call, leg: &Leg) -> Result<(Exit, Option<PositionRow>), Refusal> {
        let (share, row) = read_share(call, leg).await?;
        let Some(side) = share.closing_side() else {
            return Err(Refusal::invalid(format!("{} has no position in {}", call.bot.name, leg.market)));
        };
        Ok((Exit { leg: leg.clone(), side, qty: share.qty.abs() }, row))
    }

    /// Which way the price has to go for such a stop to trigger.
    pub fn direction(&self, kind: StopKind) -> TriggerDirection {
        match kind {
            StopKind::StopLoss => TriggerDirection::at_a_loss(self.side),
            StopKind::TakeProfit => TriggerDirection::at_a_profit(self.side),
        }
    }

    /// The two stops of a pair have the same `suffix` in their ids.
    fn stop(&self, call: &Call, level: &Level, cover: Cover, qty: Decimal, suffix: &str) -> Placement {
        let id = stop_id(level.kind, cover, suffix);
        let place = Place {
            order_type: if level.limit_price.is_some() { OrderType::Limit } else { OrderType::Market },
            price: level.limit_price,
            trigger_price: Some(level.price),
            trigger_direction: Some(self.direction(level.kind)),
            trigger_by: level.trigger_by,
            reduce_only: true,
            close_on_trigger: true,
            position_index: self.leg.index,
            ..Place::market(&call.account.name, &self.leg.market, &id, self.side, qty)
        };
        Placement { place, native: Some(Box::new(Native { covers: Some(cover), ..Native::default() })) }
    }
}
