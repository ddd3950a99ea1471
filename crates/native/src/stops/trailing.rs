//! To a bot a trailing stop is a setting of the position, and to the engine it is an order.

use std::rc::Rc;
use std::time::Duration;

use ordergate_base::time::secs;
use ordergate_engine::Command;
use ordergate_protocol::{OrderState, Place};
use ordergate_venue::{Native, Placement};
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep, timeout_at};

use super::Exit;
use crate::call::Call;
use crate::ledger::{Order, State, Trail};
use crate::orders::{cancel, new_id, place, unanswered};
use crate::refusal::{Cause, Refusal};

/// No dialect may let a bot's own id begin so. The engine gives such an id to a trailing stop that it adopts, too.
const TRAILING_PREFIX: &str = "trailing:";
/// How long each step of a replacement is tried.
const RETRY_FOR: Duration = secs(60);

pub(crate) fn is_trailing(state: &State) -> bool {
    state.event.client_order_id.starts_with(TRAILING_PREFIX)
}

pub fn trailing_stop(call: &Call, exit: &Exit) -> Option<Rc<Order>> {
    call.account.ledger.borrow().live(&call.bot.name).into_iter().find(|order| {
        let state = order.state();
        is_trailing(&state) && state.event.market == exit.leg.market && state.event.side == exit.side
    })
}

fn new_stop(call: &Call, exit: &Exit, trail: Trail, native: Native) -> Placement {
    let id = new_id(call, TRAILING_PREFIX);
    let place = Place {
        trailing_distance: Some(trail.distance),
        activation_price: trail.activation_price,
        position_index: exit.leg.index,
        ..Place::market(&call.account.name, &exit.leg.market, &id, exit.side, exit.qty)
    };
    Placement { place, native: Some(Box::new(native)) }
}

async fn place_stop(call: &Call, exit: &Exit, trail: Trail) -> Result<(), Refusal> {
    let stop = place(call, new_stop(call, exit, trail, Native::default())).await?;
    stop.keep_trail(trail);
    Ok(())
}

/// Tries again after each refusal that will pass.
async fn place_with_retries(call: &Call, exit: &Exit, trail: Trail) -> Result<(), Refusal> {
    let call = call.extended(RETRY_FOR);
    loop {
        match place_stop(&call, exit, trail).await {
            Err(Refusal { cause: Cause::Later, wait, .. }) if Instant::now() + wait < call.send_by => sleep(wait).await,
            outcome => return outcome,
        }
    }
}

/// The stop replaces the bot's earlier one, and a distance of zero only removes that. Returns whether anything has
/// changed. `has_rest_answered` says that the venue could be asked for the position just now.
pub async fn set_trailing(call: &Call, exit: Exit, trail: Trail, has_rest_answered: bool) -> Result<bool, Refusal> {
    match trailing_stop(call, &exit) {
        None if trail.distance.is_zero() => return Ok(false),
        None => place_stop(call, &exit, trail).await?,
        Some(earlier) if trail.distance.is_zero() => remove(call, earlier).await?,
        // A new one would forget the best price so far.
        Some(earlier) if is_open_with(&earlier.state(), trail) => return Ok(false),
        Some(_) if !has_rest_answered => {
            return Err(Refusal::later("the trailing stop stays, since a new one needs REST, which does not answer"));
        }
        Some(earlier) => replace(call, exit, earlier, trail).await?,
    }
    Ok(true)
}

fn is_open_with(state: &State, trail: Trail) -> bool {
    state.trail == Some(trail) && state.event.state == OrderState::Open
}

async fn remove(call: &Call, stop: Rc<Order>) -> Result<(), Refusal> {
    let stop = cancel(call, stop).await?;
    until_ended(call, &stop).await.map(drop)
}

async fn until_ended(call: &Call, stop: &Order) -> Result<OrderState, Refusal> {
    let ended = stop.until(call.answer_by, |state| Some(state.event.state).filter(|state| state.is_final())).await;
    ended.ok_or_else(|| unanswered(call, "cancel", stop))
}

/// A position has one trailing stop, so the earlier one has to end first. It stays unless the new one passes the
/// engine's checks, and from then on the work goes on without its caller.
async fn replace(call: &Call, exit: Exit, earlier: Rc<Order>, trail: Trail) -> Result<(), Refusal> {
    let trial = Native { tried_instead_of: Some(earlier.client_order_id()), ..Native::default() };
    call.ask(Command::Place(new_stop(call, &exit, trail, trial))).await?;
    let work = spawn_local(swap(call.extended(RETRY_FOR), exit, earlier, trail));
    let outcome = timeout_at(call.answer_by, work).await.ok().and_then(Result::ok);
    outcome.unwrap_or_else(|| Err(Refusal::unknown("the gateway goes on replacing the trailing stop")))
}

/// If the venue refuses the new stop, the earlier one is set again.
async fn swap(call: Call, exit: Exit, earlier: Rc<Order>, trail: Trail) -> Result<(), Refusal> {
    let earlier_trail = earlier.state().trail;
    // Whatever the venue answers, the engine goes on cancelling, so only the stop's end counts.
    let _ = cancel(&call, earlier.clone()).await;
    if until_ended(&call, &earlier).await? == OrderState::Filled {
        return Err(Refusal::invalid("the earlier trailing stop has closed the position"));
    }
    let refusal = match place_with_retries(&call, &exit, trail).await {
        Err(refusal) if refusal.cause != Cause::OutcomeUnknown => refusal,
        outcome => return outcome,
    };
    if let Some(trail) = earlier_trail
        && place_with_retries(&call, &exit, trail).await.is_ok()
    {
        return Err(refusal);
    }
    let strategy = &call.bot.name;
    let market = &exit.leg.market;
    tracing::error!(%strategy, %market, "its trailing stop has ended, and no other was set: {}", refusal.message);
    Err(Refusal::unknown(format!("the earlier trailing stop has ended, and the new one failed: {}", refusal.message)))
}
