//! `position/trading-stop`. To Bybit a trailing stop is a setting of the position, and to the engine it is an order.

use std::rc::Rc;
use std::time::Duration;

use tokio::task::spawn_local;
use tokio::time::{Instant, sleep, timeout_at};

use super::count;
use super::single::{cancel, mint, place, unanswered};
use crate::base::time::secs;
use crate::native::answer::{Answer, Done, LATER, Refusal, UNKNOWN};
use crate::native::call::Call;
use crate::native::fields::{Fields, missing};
use crate::native::ledger::{Order, State, Trail};
use crate::native::market::Category;
use crate::native::terms::LEGS;
use crate::protocol::{Decimal, Name, Native, OrderState, Place, Request, Side, StateQuery};
use crate::venue::Verb;

/// No `orderLinkId` has a colon.
const TRAILING_PREFIX: &str = "trailing:";
/// How long each step of a replacement is tried.
const PATIENCE: Duration = secs(60);

pub(super) fn is_trailing(state: &State) -> bool {
    state.event.client_order_id.starts_with(TRAILING_PREFIX)
}

/// The bot's own position, as an order that would close it.
struct Guarded {
    market: Name,
    leg: Option<u8>,
    side: Side,
    qty: Decimal,
}

impl Guarded {
    async fn find(call: &Call, market: Name, leg: Option<u8>) -> Result<Guarded, Refusal> {
        let query = StateQuery { market: Some(market.clone()), ..StateQuery::new(&call.account.name) };
        let positions = call.ask(Request::Positions(query)).await?.positions.unwrap_or_default();
        if let Some(row) = positions.iter().find(|row| row.position_index == leg && !row.own.is_zero()) {
            let side = if row.own > Decimal::ZERO { Side::Sell } else { Side::Buy };
            return Ok(Guarded { market, leg, side, qty: row.own.abs() });
        }
        // The bot may have read of its entry's fill before the stream has told of it.
        let live = call.account.ledger.borrow().live(&call.bot.name);
        let may_have_filled = live.iter().any(|order| order.state().event.market == market);
        let message = format!("{} has no position in {market}", call.bot.name);
        Err(if may_have_filled { Refusal::later(message + " yet") } else { Refusal::invalid(message) })
    }

    fn present_stop(&self, call: &Call) -> Option<Rc<Order>> {
        call.account.ledger.borrow().live(&call.bot.name).into_iter().find(|order| {
            let state = order.state();
            is_trailing(&state) && state.event.market == self.market && state.event.side == self.side
        })
    }

    fn new_stop(&self, call: &Call, trail: Trail, native: Native) -> Place {
        Place {
            trailing_distance: Some(trail.distance),
            activation_price: trail.activation_price,
            position_index: self.leg,
            native: Some(Box::new(native)),
            ..Place::market(&call.account.name, &self.market, &mint(call, TRAILING_PREFIX), self.side, self.qty)
        }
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

/// The stop replaces the bot's earlier one. A distance of zero only removes that.
pub(in crate::native) async fn trading_stop(call: &Call, body: &str) -> Answer {
    let mut fields = Fields::parse(body)?;
    let (category, symbol) = (Category::required(fields.text("category")?.as_deref())?, fields.required("symbol")?);
    if fields.amount("takeProfit")?.or(fields.amount("stopLoss")?).is_some() {
        let advice = "attach it to the entry, or place a reduce-only order with `triggerPrice`";
        return Err(Refusal::invalid(format!(
            "a position is the account's, so it takes no take-profit or stop-loss; {advice}"
        )));
    }
    let (leg, distance) = (fields.word("positionIdx", &LEGS)?.flatten(), fields.amount("trailingStop")?);
    let distance = distance.ok_or_else(|| missing("trailingStop"))?;
    let trail = Trail { distance, activation_price: fields.positive("activePrice")? };
    let position = Guarded::find(call, category.market(&symbol), leg).await?;
    let (verb, outcome) = match position.present_stop(call) {
        None if distance.is_zero() => return Ok(Done::of("{}")),
        None => (Verb::Place, position.set_stop(call, trail).await),
        Some(earlier) if distance.is_zero() => (Verb::Cancel, remove(call, earlier).await),
        // A new one would forget the best price so far.
        Some(earlier) if is_standing_as(&earlier.state(), trail) => return Ok(Done::of("{}")),
        Some(earlier) => {
            // The cancel could go by socket in a ban that nobody has met yet, and the new stop could not.
            let query = [("category".into(), category.name().into()), ("symbol".into(), symbol)];
            call.get("/v5/position/list", query.into()).await?;
            (Verb::Place, replace(call, position, earlier, trail).await)
        }
    };
    count(call, verb, outcome.as_ref().err());
    outcome.map(|()| Done::of("{}"))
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
    call.ask(Request::Place(position.new_stop(call, trail, trial))).await?;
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
    let (strategy, market) = (&call.bot.name, &position.market);
    tracing::error!(%strategy, %market, "its trailing stop has ended, and no other was set: {}", refusal.message);
    Err(Refusal::unknown(format!("the earlier trailing stop has ended, and the new one failed: {}", refusal.message)))
}
