//! `order/cancel-all`.

use futures::future::join_all;
use ordergate_base::json::object::Object;
use ordergate_engine::{Input, RelayRequest};
use ordergate_protocol::Place;
use ordergate_venue::Verb;
use serde_json::json;

use super::{cancel, count, ids, is_position_stop, is_trailing};
use crate::answer::{Answer, Done, Refusal};
use crate::call::Call;
use crate::fields::Fields;
use crate::ledger::State;
use crate::market::{Category, Scope};

/// Cancels the bot's own orders one by one, since Bybit's cancel-all would take everybody's.
pub async fn cancel_all(call: Call, body: String) -> Answer {
    let mut fields = Fields::parse(&body)?;
    let category = Category::required(fields.text("category")?.as_deref())?;
    let mut scope = Scope::new(category, fields.text("symbol")?, fields.text("baseCoin")?, fields.text("settleCoin")?);
    scope.check()?;
    let filter = fields.text("orderFilter")?.or((scope.category == Category::Spot).then(|| "Order".into()));
    let only_plain_stops = fields.text("stopOrderType")?.is_some();
    call.bot.session(call.answer_by).await?;
    scope.read_spot_markets(&call).await?;
    let mut orders = call.account.ledger.borrow().live(&call.bot.name);
    orders.retain(|order| {
        let state = order.state();
        scope.covers(&state.event.market)
            && passes_filter(&state, filter.as_deref())
            && !(only_plain_stops && is_position_stop(&state.event))
    });
    // Whether a voided stop was a plain one is not kept, so it stays.
    let takes_stops = matches!(filter.as_deref(), None | Some("StopOrder")) && !only_plain_stops;
    let takes_others = matches!(filter.as_deref(), None | Some("Order" | "OpenOrder"));
    let is_cancelled = Box::new(move |place: &Place| {
        scope.covers(&place.market) && if place.is_conditional() { takes_stops } else { takes_others }
    });
    let call_off = RelayRequest::CallOff { strategy: call.bot.name.clone(), is_cancelled };
    call.layer.engine.tell(Input::Relay(call.account.id, call_off)).await;
    let outcomes = join_all(orders.into_iter().map(|order| cancel(&call, order))).await;
    outcomes.iter().for_each(|outcome| count(&call, Verb::Cancel, outcome.as_ref().err()));
    let open: Vec<_> =
        outcomes.iter().filter_map(|outcome| outcome.as_ref().err()).filter(|why| !why.is_gone()).collect();
    if let Some(first) = open.first() {
        let message = format!("{} of {} cancels are not confirmed: {}", open.len(), outcomes.len(), first.message);
        return Err(Refusal { message, ..(*first).clone() });
    }
    let list: Vec<_> = outcomes.iter().flatten().map(|order| ids(order)).collect();
    Ok(Done::of(json!({"list": list, "success": "1"})))
}

/// Whether an order is of the kind that an `orderFilter` names.
pub fn passes_filter(state: &State, filter: Option<&str>) -> bool {
    let is_waiting_stop = (state.event.trigger_price.is_some() || is_trailing(state)) && !state.event.triggered;
    let kind = state.row.as_ref().map(|(row, _)| Object::parse(row).text("stopOrderType") == "tpslOrder");
    match filter {
        None => true,
        Some("Order" | "OpenOrder") => !is_waiting_stop,
        Some("StopOrder") => is_waiting_stop && kind != Some(true),
        Some("tpslOrder") => is_waiting_stop && kind != Some(false),
        Some(_) => false,
    }
}
