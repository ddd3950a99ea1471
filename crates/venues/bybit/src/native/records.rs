//! Bybit's rows of orders and executions: what the shared code is told of one, and how it is shown to a bot.

use ordergate_base::json::object::Object;
use ordergate_native::ledger::Order;
use ordergate_native::ownership::View;
use ordergate_native::record::{OrderFacts, Record, RecordKind};
use ordergate_native::row::Row;
use ordergate_native::stops::{StopKind, placed_as};
use ordergate_protocol::Decimal;
use ordergate_venue::Cover;

use super::terms::TRIGGER_PRICES;
use crate::Category;

/// `row` is `text`, parsed.
pub(super) fn read<'a>(category: Category, row: &Object<'a>, text: &'a str) -> Record<'a> {
    let stop_kind = match row.text("stopOrderType") {
        kind if kind.ends_with("TakeProfit") => Some(StopKind::TakeProfit),
        kind if kind.ends_with("StopLoss") => Some(StopKind::StopLoss),
        _ => None,
    };
    Record {
        text,
        market: category.market(&row.text("symbol")),
        venue_id: row.id("orderId"),
        client_id: row.text("orderLinkId"),
        parent_client_id: row.text("parentOrderLinkId"),
        stop_kind,
        kind: kind_of(category, row),
    }
}

fn kind_of(category: Category, row: &Object<'_>) -> RecordKind {
    let time_ms = row.whole("execTime").unwrap_or(0);
    if is_payment(category, row) {
        return RecordKind::Payment { position_size: row.amount("execQty").unwrap_or_default(), time_ms };
    }
    if row.has("execId") {
        return RecordKind::Fill { id: row.id("execId"), qty: row.amount("execQty"), time_ms };
    }
    let trigger_by = row.text("triggerBy");
    RecordKind::Order(OrderFacts {
        is_open: is_open(row),
        filled: row.amount("cumExecQty").unwrap_or_default(),
        is_reduce_only: row.flag("reduceOnly") == Some(true),
        trigger_by: TRIGGER_PRICES.iter().find(|(word, _)| *word == trigger_by).map(|(_, price)| *price),
    })
}

pub(super) fn is_open(row: &Object<'_>) -> bool {
    matches!(&*row.text("orderStatus"), "New" | "PartiallyFilled" | "Untriggered" | "Triggered")
}

/// Funding, or the settlement of a USDC contract's session. Neither changes a position.
fn is_payment(category: Category, row: &Object<'_>) -> bool {
    let kind = row.text("execType");
    kind == "Funding" || (kind == "Settle" && category == Category::Linear)
}

/// `None` if nothing of the row is left for the bot.
pub(super) fn shown(text: &str, view: View) -> Option<String> {
    match view {
        View::Own(order) => Some(of_own_order(text, order.as_deref())),
        View::Whole => Some(text.to_owned()),
        View::Less(others) => without(text, others),
        View::Fraction(fraction) => part_of_payment(text, fraction),
    }
}

/// A position's stop that the gateway has placed is shown as Bybit would have it, had the stop been its own.
pub(super) fn of_own_order(text: &str, order: Option<&Order>) -> String {
    let link_id = if order.is_none() { Object::parse(text).text("orderLinkId") } else { "".into() };
    let Some((kind, cover)) = placed_as(order, &link_id) else { return text.to_owned() };
    let Some(mut row) = Row::parse(text) else { return text.to_owned() };
    let (mode, stop_order_type) = match (cover, kind) {
        (Cover::Whole, StopKind::StopLoss) => ("Full", "StopLoss"),
        (Cover::Whole, StopKind::TakeProfit) => ("Full", "TakeProfit"),
        (Cover::Part, StopKind::StopLoss) => ("Partial", "PartialStopLoss"),
        (Cover::Part, StopKind::TakeProfit) => ("Partial", "PartialTakeProfit"),
    };
    row.set("orderLinkId", "");
    row.set("stopOrderType", stop_order_type);
    row.set("createType", &format!("CreateBy{stop_order_type}"));
    row.set("tpslMode", mode);
    let has_lost_position = order.is_some_and(|order| order.state().event.reason.as_deref() == Some("position_closed"));
    if has_lost_position && row.text("cancelType") == "CancelByUser" {
        row.set("cancelType", "CancelByTpSlTsClear");
    }
    row.into_text()
}

/// The row less what has come off other strategies' positions.
fn without(text: &str, others: Decimal) -> Option<String> {
    let mut row = Row::parse(text)?;
    let (filled_field, size_field) =
        if row.text("execId").is_empty() { ("cumExecQty", "qty") } else { ("execQty", "orderQty") };
    let filled = row.decimal(filled_field).filter(|filled| *filled > others)?;
    let amounts = ["cumExecValue", "cumExecFee", "cumFeeDetail", "closedPnl", "execValue", "execFee", "execPnl"];
    row.scale(&amounts, (filled - others) / filled);
    // What a trade opens is nobody's, so the others' part is of what it closed.
    for field in [filled_field, size_field, "closedSize"] {
        if let Some(qty) = row.decimal(field).filter(|qty| *qty >= others) {
            row.set_amount(field, qty - others);
        }
    }
    Some(row.into_text())
}

/// A share on the other side than the account's position gets what the account pays.
fn part_of_payment(text: &str, fraction: Decimal) -> Option<String> {
    let mut row = Row::parse(text)?;
    row.scale(&["execQty", "execValue"], fraction.abs());
    row.scale(&["execFee", "execPnl"], fraction);
    if fraction < Decimal::ZERO {
        row.set("side", if row.text("side") == "Buy" { "Sell" } else { "Buy" });
    }
    Some(row.into_text())
}
