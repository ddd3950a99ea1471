//! A position's take-profit and stop-loss. Bybit's own would close a neighbour's position too, so the gateway places a
//! reduce-only stop for the bot's share. An order's id says what it stands for, and the bot sees it in Bybit's form.

use std::rc::Rc;

use ordergate_base::json::object::Object;
use ordergate_base::prefixes::{ATTACHED_STOP_LOSS, ATTACHED_TAKE_PROFIT, FULL_STOP_LOSS, FULL_TAKE_PROFIT, RESTORED};
use ordergate_protocol::{Name, OrderEvent, OrderState, Side};
use ordergate_venue::Cover;
use smol_str::format_smolstr;

use crate::ledger::{Ledger, Order};
use crate::row::Row;

#[derive(Clone, Copy, PartialEq)]
pub enum StopKind {
    StopLoss,
    TakeProfit,
}

#[derive(Clone, Copy, PartialEq)]
enum Origin {
    /// The gateway has placed it for `position/trading-stop`.
    Placed(Cover),
    /// Bybit has made it for an entry's `takeProfit` or `stopLoss`.
    Attached,
    /// It was set on the position at Bybit, before the bot moved.
    Adopted,
}

#[derive(Clone, Copy)]
struct Form {
    /// How the id begins.
    prefix: &'static str,
    kind: StopKind,
    origin: Origin,
}

const FORMS: [Form; 8] = [
    Form { prefix: "n-sl-", kind: StopKind::StopLoss, origin: Origin::Placed(Cover::Whole) },
    Form { prefix: "n-tp-", kind: StopKind::TakeProfit, origin: Origin::Placed(Cover::Whole) },
    Form { prefix: "n-psl-", kind: StopKind::StopLoss, origin: Origin::Placed(Cover::Part) },
    Form { prefix: "n-ptp-", kind: StopKind::TakeProfit, origin: Origin::Placed(Cover::Part) },
    Form { prefix: ATTACHED_STOP_LOSS, kind: StopKind::StopLoss, origin: Origin::Attached },
    Form { prefix: ATTACHED_TAKE_PROFIT, kind: StopKind::TakeProfit, origin: Origin::Attached },
    Form { prefix: FULL_STOP_LOSS, kind: StopKind::StopLoss, origin: Origin::Adopted },
    Form { prefix: FULL_TAKE_PROFIT, kind: StopKind::TakeProfit, origin: Origin::Adopted },
];

impl StopKind {
    pub const BOTH: [StopKind; 2] = [StopKind::StopLoss, StopKind::TakeProfit];

    /// Its name in a request and in a position's row.
    pub fn field(self) -> &'static str {
        if self == StopKind::StopLoss { "stopLoss" } else { "takeProfit" }
    }
}

impl Form {
    fn of_id(id: &str) -> Option<Form> {
        FORMS.into_iter().find(|form| id.starts_with(form.prefix))
    }

    fn of(event: &OrderEvent) -> Option<Form> {
        // A bot's own id may begin as an attached stop's does.
        Form::of_id(original_id(event)).filter(|form| form.origin != Origin::Attached || event.parent.is_some())
    }
}

/// The id of the stop that the order stands for. One that the engine has placed again names that as its parent.
fn original_id(event: &OrderEvent) -> &str {
    event.parent.as_deref().filter(|_| event.client_order_id.starts_with(RESTORED)).unwrap_or(&event.client_order_id)
}

/// The two of a pair have the same `suffix`.
pub(super) fn stop_id(kind: StopKind, cover: Cover, suffix: &str) -> Name {
    let form = FORMS.iter().find(|form| (form.kind, form.origin) == (kind, Origin::Placed(cover)));
    format_smolstr!("{}{suffix}", form.map_or("", |form| form.prefix))
}

/// Whether it has the form that [`stop_id`] gives.
pub fn is_stop_id(id: &str) -> bool {
    Form::of_id(id).is_some_and(|form| matches!(form.origin, Origin::Placed(_)))
}

pub fn is_position_stop(event: &OrderEvent) -> bool {
    Form::of(event).is_some()
}

/// The stops that the bot has set for all of its position, which `side` closes. The latest is last.
pub fn position_stops(ledger: &Ledger, bot: &Name, market: &Name, side: Side) -> Vec<(StopKind, Rc<Order>)> {
    let is_for_all = |event: &OrderEvent, form: &Form| match form.origin {
        Origin::Placed(cover) => cover == Cover::Whole,
        Origin::Attached => {
            let entry = event.parent.as_ref().and_then(|parent| ledger.find(bot, parent));
            entry.is_none_or(|entry| !entry.state().attaches_parts)
        }
        Origin::Adopted => true,
    };
    let kind_of = |order: &Order| {
        let event = &order.state().event;
        let is_waiting = event.venue_order_id.is_some() && event.state != OrderState::Cancelling && !event.triggered;
        let form = Form::of(event).filter(|_| is_waiting && event.market == *market && event.side == side)?;
        is_for_all(event, &form).then_some(form.kind)
    };
    let mut stops: Vec<_> = ledger.live(bot).into_iter().filter_map(|order| Some((kind_of(&order)?, order))).collect();
    stops.sort_by_key(|(_, order)| order.state().event.seq);
    stops
}

/// The other one of a partial pair, once this one has triggered.
pub fn spent_sibling(ledger: &Ledger, bot: &Name, event: &OrderEvent) -> Option<Rc<Order>> {
    let has_triggered = event.triggered || !event.filled.is_zero();
    let form = Form::of(event).filter(|form| has_triggered && form.origin == Origin::Placed(Cover::Part))?;
    let other_kind = StopKind::BOTH.into_iter().find(|kind| *kind != form.kind)?;
    let id = stop_id(other_kind, Cover::Part, &original_id(event)[form.prefix.len()..]);
    ledger.live(bot).into_iter().find(|order| original_id(&order.state().event) == id)
}

/// A row of an order or an execution as Bybit would have it, had the stop been its own.
pub fn as_bybit_shows(text: &str, order: Option<&Order>) -> String {
    let state = order.map(Order::state);
    let form = match &state {
        Some(state) => Form::of(&state.event),
        None => Form::of_id(&Object::parse(text).text("orderLinkId")),
    };
    let Some(Form { kind, origin: Origin::Placed(cover), .. }) = form else { return text.to_owned() };
    let Some(mut row) = Row::parse(text) else { return text.to_owned() };
    let (mode, prefix) = if cover == Cover::Whole { ("Full", "") } else { ("Partial", "Partial") };
    let stop_order_type = format!("{prefix}{}", if kind == StopKind::StopLoss { "StopLoss" } else { "TakeProfit" });
    row.set("orderLinkId", "");
    row.set("stopOrderType", &stop_order_type);
    row.set("createType", &format!("CreateBy{stop_order_type}"));
    row.set("tpslMode", mode);
    let has_lost_position = state.is_some_and(|state| state.event.reason.as_deref() == Some("position_closed"));
    if has_lost_position && row.text("cancelType") == "CancelByUser" {
        row.set("cancelType", "CancelByTpSlTsClear");
    }
    row.into_text()
}
