//! The kinds of stop that belong to a position. An order's id says which it is, so that this outlasts a restart.

use std::rc::Rc;

use ordergate_base::prefixes::{ATTACHED_STOP_LOSS, ATTACHED_TAKE_PROFIT, FULL_STOP_LOSS, FULL_TAKE_PROFIT, RESTORED};
use ordergate_protocol::{Name, OrderEvent, OrderState, Side};
use ordergate_venue::Cover;
use smol_str::format_smolstr;

use crate::ledger::{Ledger, Order};

#[derive(Clone, Copy, PartialEq)]
pub enum StopKind {
    StopLoss,
    TakeProfit,
}

#[derive(Clone, Copy, PartialEq)]
enum Origin {
    /// The gateway has placed it for the bot's share.
    Placed(Cover),
    /// The venue has made it for an entry that had it attached.
    Attached,
    /// It was set on the position at the venue, before the bot moved.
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

    /// As the gateway's socket names it.
    pub(super) fn name(self) -> &'static str {
        match self {
            StopKind::StopLoss => "stop_loss",
            StopKind::TakeProfit => "take_profit",
        }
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
    match &event.parent {
        Some(parent) if event.client_order_id.starts_with(RESTORED) => parent,
        _ => &event.client_order_id,
    }
}

/// The two of a pair have the same `suffix`.
pub(super) fn stop_id(kind: StopKind, cover: Cover, suffix: &str) -> Name {
    let form = FORMS.iter().find(|form| (form.kind, form.origin) == (kind, Origin::Placed(cover)));
    format_smolstr!("{}{suffix}", form.map_or("", |form| form.prefix))
}

/// Whether it has the form of the ids that the gateway gives to a position's stops.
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
        let is_on_position = event.market == *market && event.side == side;
        let form = Form::of(event)?;
        (is_waiting && is_on_position && is_for_all(event, &form)).then_some(form.kind)
    };
    let mut stops: Vec<_> = ledger.live(bot).into_iter().filter_map(|order| Some((kind_of(&order)?, order))).collect();
    stops.sort_by_key(|(_, order)| order.state().event.seq);
    stops
}

/// The other one of a partial pair, once this one has triggered.
pub fn sibling_to_cancel(ledger: &Ledger, bot: &Name, event: &OrderEvent) -> Option<Rc<Order>> {
    let has_triggered = event.triggered || !event.filled.is_zero();
    let form = Form::of(event).filter(|form| has_triggered && form.origin == Origin::Placed(Cover::Part))?;
    let other_kind = StopKind::BOTH.into_iter().find(|kind| *kind != form.kind)?;
    let id = stop_id(other_kind, Cover::Part, &original_id(event)[form.prefix.len()..]);
    ledger.live(bot).into_iter().find(|order| original_id(&order.state().event) == id)
}

/// What an order stands for, if the gateway has placed it as a position's stop. The venue knows it as a plain stop, so
/// a dialect rewrites its rows. `client_id` is the row's, and decides where the ledger lacks the order.
pub fn placed_as(order: Option<&Order>, client_id: &str) -> Option<(StopKind, Cover)> {
    let form = match order {
        Some(order) => Form::of(&order.state().event)?,
        None => Form::of_id(client_id)?,
    };
    match form.origin {
        Origin::Placed(cover) => Some((form.kind, cover)),
        Origin::Attached | Origin::Adopted => None,
    }
}
