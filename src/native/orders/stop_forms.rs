//! A position's take-profit and stop-loss. Bybit's own would close a neighbour's position too, so the gateway places a
//! reduce-only stop for the bot's share. Its id says what it stands for, and the bot sees it in Bybit's form.

use std::rc::Rc;

use smol_str::format_smolstr;

use crate::json::object::Object;
use crate::native::ledger::{Ledger, Order};
use crate::native::row::Row;
use crate::protocol::{Cover, Name, OrderEvent, OrderState, Side};

#[derive(Clone, Copy, PartialEq)]
pub(in crate::native) enum StopKind {
    StopLoss,
    TakeProfit,
}

/// How the ids begin, and Bybit's `stopOrderType`.
const FORMS: [(&str, StopKind, Cover, &str); 4] = [
    ("n-sl-", StopKind::StopLoss, Cover::Whole, "StopLoss"),
    ("n-tp-", StopKind::TakeProfit, Cover::Whole, "TakeProfit"),
    ("n-psl-", StopKind::StopLoss, Cover::Part, "PartialStopLoss"),
    ("n-ptp-", StopKind::TakeProfit, Cover::Part, "PartialTakeProfit"),
];

impl StopKind {
    pub(super) fn other(self) -> StopKind {
        if self == StopKind::StopLoss { StopKind::TakeProfit } else { StopKind::StopLoss }
    }
}

/// The two of a pair have the same `suffix`.
pub(super) fn stop_id(kind: StopKind, cover: Cover, suffix: &str) -> Name {
    let prefix = FORMS.iter().find(|form| (form.1, form.2) == (kind, cover)).map_or("", |form| form.0);
    format_smolstr!("{prefix}{suffix}")
}

fn form_of(id: &str) -> Option<(&'static str, StopKind, Cover, &'static str)> {
    FORMS.into_iter().find(|(prefix, ..)| id.starts_with(prefix))
}

pub(in crate::native) fn is_stop_id(id: &str) -> bool {
    form_of(id).is_some()
}

/// The id of the stop that the order stands for. One that the engine has placed again names that as its parent.
fn original_id(event: &OrderEvent) -> &str {
    event.parent.as_deref().filter(|_| event.client_order_id.starts_with("restored-")).unwrap_or(&event.client_order_id)
}

/// Of a stop that Bybit has made for an entry's `takeProfit` or `stopLoss`.
fn attached_kind(event: &OrderEvent) -> Option<StopKind> {
    let kinds = [("stop_loss-", StopKind::StopLoss), ("take_profit-", StopKind::TakeProfit)];
    let kind = kinds.into_iter().find(|(prefix, _)| event.parent.is_some() && original_id(event).starts_with(prefix));
    kind.map(|(_, kind)| kind)
}

pub(in crate::native) fn is_position_stop(event: &OrderEvent) -> bool {
    is_stop_id(original_id(event)) || attached_kind(event).is_some()
}

/// The stops that the bot has set for all of its position, which `side` closes. The latest is last.
pub(in crate::native) fn position_stops(
    ledger: &Ledger,
    bot: &Name,
    market: &Name,
    side: Side,
) -> Vec<(StopKind, Rc<Order>)> {
    let is_of_part = |event: &OrderEvent| {
        let entry = event.parent.as_ref().and_then(|parent| ledger.find(bot, parent));
        entry.is_some_and(|entry| entry.state().attaches_parts)
    };
    let kind_of = |order: &Order| {
        let event = &order.state().event;
        let is_waiting = event.venue_order_id.is_some() && event.state != OrderState::Cancelling && !event.triggered;
        let own = form_of(original_id(event)).filter(|form| form.2 == Cover::Whole).map(|form| form.1);
        let kind = own.or_else(|| attached_kind(event).filter(|_| !is_of_part(event)));
        kind.filter(|_| is_waiting && event.market == *market && event.side == side)
    };
    let mut stops: Vec<_> = ledger.live(bot).into_iter().filter_map(|order| Some((kind_of(&order)?, order))).collect();
    stops.sort_by_key(|(_, order)| order.state().event.seq);
    stops
}

/// The other one of a partial pair, once this one has triggered.
pub(in crate::native) fn spent_sibling(event: &OrderEvent) -> Option<Name> {
    let (prefix, kind, cover, _) = form_of(&event.client_order_id)?;
    let has_triggered = event.triggered || !event.filled.is_zero();
    (cover == Cover::Part && has_triggered)
        .then(|| stop_id(kind.other(), cover, &event.client_order_id[prefix.len()..]))
}

/// A row of an order or an execution as Bybit would have it, had the stop been its own.
pub(in crate::native) fn as_bybit_shows(text: &str, order: Option<&Order>) -> String {
    let state = order.map(Order::state);
    let form = match &state {
        Some(state) => form_of(original_id(&state.event)),
        None => form_of(&Object::parse(text).text("orderLinkId")),
    };
    let Some(((.., cover, stop_order_type), mut row)) = form.and_then(|form| Some((form, Row::parse(text)?))) else {
        return text.to_owned();
    };
    row.set("orderLinkId", "");
    row.set("stopOrderType", stop_order_type);
    row.set("createType", &format!("CreateBy{stop_order_type}"));
    row.set("tpslMode", if cover == Cover::Whole { "Full" } else { "Partial" });
    let has_lost_position = state.is_some_and(|state| state.event.reason.as_deref() == Some("position_closed"));
    if has_lost_position && row.text("cancelType") == "CancelByUser" {
        row.set("cancelType", "CancelByTpSlTsClear");
    }
    row.into_text()
}
