//! `position/trading-stop`. To Bybit a trailing stop is a setting of the position, and to the engine it is an order.

use super::count;
use super::single::{cancel, mint, place, unanswered};
use crate::native::answer::{Answer, Done, Refusal};
use crate::native::call::Call;
use crate::native::fields::{Fields, missing};
use crate::native::ledger::State;
use crate::native::market::Category;
use crate::native::terms::LEGS;
use crate::protocol::{Decimal, Native, Place, Request, Side, StateQuery};
use crate::venue::Verb;

/// No `orderLinkId` has a colon.
const TRAILING_PREFIX: &str = "trailing:";

pub(super) fn is_trailing(state: &State) -> bool {
    state.event.client_order_id.starts_with(TRAILING_PREFIX)
}

/// The stop replaces the bot's earlier one. A distance of zero only removes that.
pub(in crate::native) async fn trading_stop(call: &Call, body: &str) -> Answer {
    let mut fields = Fields::parse(body)?;
    let market = Category::required(fields.text("category")?.as_deref())?.market(&fields.required("symbol")?);
    if fields.amount("takeProfit")?.or(fields.amount("stopLoss")?).is_some() {
        let advice = "attach it to the entry, or place a reduce-only order with `triggerPrice`";
        return Err(Refusal::invalid(format!(
            "a position is the account's, so it takes no take-profit or stop-loss; {advice}"
        )));
    }
    let (leg, distance) = (fields.word("positionIdx", &LEGS)?.flatten(), fields.amount("trailingStop")?);
    let (distance, activation_price) =
        (distance.ok_or_else(|| missing("trailingStop"))?, fields.positive("activePrice")?);
    let query = StateQuery { market: Some(market.clone()), ..StateQuery::new(&call.account.name) };
    let positions = call.ask(Request::Positions(query)).await?.positions.unwrap_or_default();
    let Some(held) = positions.iter().find(|row| row.position_index == leg && !row.own.is_zero()).map(|row| row.own)
    else {
        return Err(Refusal::invalid(format!("{} has no position in {market}", call.bot.name)));
    };
    let side = if held > Decimal::ZERO { Side::Sell } else { Side::Buy };
    let mut earlier = call.account.ledger.borrow().live(&call.bot.name);
    earlier.retain(|order| {
        let state = order.state();
        is_trailing(&state) && state.event.market == market && state.event.side == side
    });
    for order in earlier {
        let order = cancel(call, order).await?;
        let ended = order.until(call.answer_by, |state| state.event.state.is_final().then_some(())).await;
        ended.ok_or_else(|| unanswered("cancel", &order))?;
    }
    if !distance.is_zero() {
        let stop = Place {
            trailing_distance: Some(distance),
            activation_price,
            position_index: leg,
            native: Some(Box::new(Native::default())),
            ..Place::market(&call.account.name, &market, &mint(call, TRAILING_PREFIX), side, held.abs())
        };
        let outcome = place(call, stop).await;
        count(call, Verb::Place, outcome.as_ref().err());
        outcome?;
    }
    Ok(Done::of("{}"))
}
