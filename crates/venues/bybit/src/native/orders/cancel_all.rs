//! `order/cancel-all`.

use ordergate_base::json::object::Object;
use ordergate_native::fields::Fields;
use ordergate_native::ledger::State;
use ordergate_native::modes::MarketSet;
use ordergate_native::stops::is_position_stop;
use ordergate_native::{Call, orders};
use ordergate_protocol::Place;
use serde_json::json;

use super::ids;
use crate::Category;
use crate::native::answer::{Answer, Done};
use crate::native::market::Scope;

pub async fn cancel_all(call: Call, body: String) -> Answer {
    let mut fields = Fields::parse(&body)?;
    let category = Category::required(fields.text("category")?.as_deref())?;
    let mut scope = Scope::new(category, fields.text("symbol")?, fields.text("baseCoin")?, fields.text("settleCoin")?);
    scope.check()?;
    let filter = fields.text("orderFilter")?.or((scope.category == Category::Spot).then(|| "Order".into()));
    let only_plain_stops = fields.text("stopOrderType")?.is_some();
    scope.read_spot_markets(&call).await?;
    let is_asked_for = |state: &State| {
        scope.covers(&state.event.market)
            && passes_filter(state, filter.as_deref())
            && !(only_plain_stops && is_position_stop(&state.event))
    };
    // Whether a voided stop was a plain one is not kept, so it stays.
    let takes_stops = matches!(filter.as_deref(), None | Some("StopOrder")) && !only_plain_stops;
    let takes_others = matches!(filter.as_deref(), None | Some("Order" | "OpenOrder"));
    let markets = scope.clone();
    let is_called_off = move |place: &Place| {
        let takes_its_kind = if place.is_conditional() { takes_stops } else { takes_others };
        takes_its_kind && markets.covers(&place.market)
    };
    let cancelled = orders::cancel_all(&call, is_asked_for, is_called_off).await?;
    let list: Vec<_> = cancelled.iter().map(|order| ids(order)).collect();
    Ok(Done::of(json!({"list": list, "success": "1"})))
}

/// Whether an order is of the kind that an `orderFilter` names.
pub fn passes_filter(state: &State, filter: Option<&str>) -> bool {
    let is_waiting_stop = orders::is_waiting_stop(state);
    // Without its row, a stop passes for either kind.
    let is_tpsl = state.row.as_ref().map(|row| Object::parse(&row.text).text("stopOrderType") == "tpslOrder");
    match filter {
        None => true,
        Some("Order" | "OpenOrder") => !is_waiting_stop,
        Some("StopOrder") => is_waiting_stop && is_tpsl != Some(true),
        Some("tpslOrder") => is_waiting_stop && is_tpsl != Some(false),
        Some(_) => false,
    }
}
