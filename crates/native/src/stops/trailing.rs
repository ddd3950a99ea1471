//! To Bybit a trailing stop is a setting of the position, and to the engine it is an order.

use std::rc::Rc;
use std::time::Duration;

use ordergate_base::time::secs;
use ordergate_engine::Command;
use ordergate_protocol::{OrderState, Place};
use ordergate_venue::{Native, Placement};
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep, timeout_at};

use super::single::{cancel, mint, place, unanswered};
use super::trading_stop::Guarded;
use crate::answer::{LATER, Refusal, UNKNOWN};
use crate::call::Call;
use crate::ledger::{Order, State, Trail};

/// No `orderLinkId` has a colon. The engine gives one that it adopts such an id too.
const TRAILING_PREFIX: &str = "trailing:";
/// How long each step of a replacement is tried.
const PATIENCE: Duration = secs(60);

pub(super) fn is_trailing(state: &State) -> bool {
    state.event.client_order_id.starts_with(TRAILING_PREFIX)
}

impl Guarded {
    pub(super) fn trailing_stop(&self, call: &Call) -> Option<Rc<Order>> {
        call.account.ledger.borrow().live(&call.bot.name).into_iter().find(|order| {
            let state = order.state();
            is_trailing(&state) && state.event.market == self.leg.market && state.event.side == self.side
        })
    }

    fn new_stop(&self, call: &Call, trail: Trail, native: Native) -> Placement {
        let place = Place {
            trailing_distance: Some(trail.distance),
            activation_price: trail.activation_price,
            position_index: self.leg.index,
            ..Place::market(&call.account.name, &self.leg.market, &mint(call, TRAILING_PREFIX), self.side, self.qty)
        };
        Placement { place, native: Some(Box::new(native)) }
    }

    async fn set_stop(&self, call: &Call, trail: Trail) -> Result<(), Refusal> {
        place(call, self.new_stop(call, trail, Native::default())).await?.keep_trail(trail);
        Ok(())
    }

    /// Tries again after each refusal that will pass.
    async fn insist_on_stop(&self, call: &Call, trail: Trail) -> Result<(), Refusal> {
        let call = call.extended(PATIENCE);
        loop {
            match self.set_stop(&call, trail).await {
                Err(Refusal { code: LATER, wait, .. }) if Instant::now() + wait < call.send_by => sleep(wait).await,
                outcome => return outcome,
            }
        }
    }
}

/// The stop replaces the bot's earlier one, and a distance of zero only removes that. Returns whether anything has changed.
pub(super) async fn set(
    call: &Call,
    position: Guarded,
    trail: Trail,
    has_rest_answered: bool,
) -> Result<bool, Refusal> {
    match position.trailing_stop(call) {
        None if trail.distance.is_zero() => return Ok(false),
        None => position.set_stop(call, trail).await?,
        Some(earlier) if trail.distance.is_zero() => remove(call, earlier).await?,
        // A new one would forget the best price so far.
        Some(earlier) if is_standing_as(&earlier.state(), trail) => return Ok(false),
        Some(_) if !has_rest_answered => {
            return Err(Refusal::later("the trailing stop stays, since a new one needs REST, which does not answer"));
        }
        Some(earlier) => replace(call, position, earlier, trail).await?,
    }
    Ok(true)
}

fn is_standing_as(state: &State, trail: Trail) -> bool {
    state.trail == Some(trail) && state.event.state == OrderState::Open
}

async fn remove(call: &Call, stop: Rc<Order>) -> Result<(), Refusal> {
    let stop = cancel(call, stop).await?;
    until_ended(call, &stop).await.map(drop)
}

async fn until_ended(call: &Call, stop: &Order) -> Result<OrderState, Refusal> {
    let ended = stop.until(call.answer_by, |state| Some(state.event.state).filter(|state| state.is_final())).await;
    ended.ok_or_else(|| unanswered("cancel", stop))
}

/// A position has one trailing stop, so the earlier one has to end first. It stays unless the new one passes the
/// engine's checks, and from then on the work goes on without its caller.
async fn replace(call: &Call, position: Guarded, earlier: Rc<Order>, trail: Trail) -> Result<(), Refusal> {
    let trial = Native { tried_instead_of: Some(earlier.client_order_id()), ..Native::default() };
    call.ask(Command::Place(position.new_stop(call, trail, trial))).await?;
    let work = spawn_local(swap(call.extended(PATIENCE), position, earlier, trail));
    let outcome = timeout_at(call.answer_by, work).await.ok().and_then(Result::ok);
    outcome.unwrap_or_else(|| Err(Refusal::unknown("the gateway goes on replacing the trailing stop")))
}

/// If Bybit refuses the new stop, the earlier one is set again.
async fn swap(call: Call, position: Guarded, earlier: Rc<Order>, trail: Trail) -> Result<(), Refusal> {
    let earlier_trail = earlier.state().trail;
    // Whatever Bybit answers, the engine goes on cancelling, so only the stop's end counts.
    let _ = cancel(&call, earlier.clone()).await;
    if until_ended(&call, &earlier).await? == OrderState::Filled {
        return Err(Refusal::invalid("the earlier trailing stop has closed the position"));
    }
    let refusal = match position.insist_on_stop(&call, trail).await {
        Err(refusal) if refusal.code != UNKNOWN => refusal,
        outcome => return outcome,
    };
    if let Some(trail) = earlier_trail
        && position.insist_on_stop(&call, trail).await.is_ok()
    {
        return Err(refusal);
    }
    let strategy = &call.bot.name;
    let market = &position.leg.market;
    tracing::error!(%strategy, %market, "its trailing stop has ended, and no other was set: {}", refusal.message);
    Err(Refusal::unknown(format!("the earlier trailing stop has ended, and the new one failed: {}", refusal.message)))
}
