//! Rows of orders and executions that are nobody's, such as a close by hand, a liquidation or funding. A bot sees the part
//! of each that has changed its share.

use ordergate_base::json::object::Object;
use ordergate_protocol::Decimal;

use super::books::{Books, Split};
use crate::bots::Bot;
use crate::market::Category;
use crate::row::Row;

pub enum Part {
    /// The books know nothing of the row.
    Unbooked,
    /// It has changed only other strategies' positions.
    None,
    Some(String),
}

/// Funding, or the settlement of a USDC contract's session. Neither changes a position.
pub fn is_payment(category: Category, row: &Object<'_>) -> bool {
    let kind = row.text("execType");
    kind == "Funding" || (kind == "Settle" && category == Category::Linear)
}

/// Whether the books have all that the row says was filled.
pub fn is_booked(books: &Books, row: &Object<'_>) -> bool {
    let booked = books.booked(&row.text("orderId"), row.id("execId").as_deref());
    row.positive(if row.has("execId") { "execQty" } else { "cumExecQty" }).is_some_and(|filled| booked >= filled)
}

pub fn part_of(books: &Books, bot: &Bot, category: Category, text: &str) -> Part {
    let row = Object::parse(text);
    let market = category.market(&row.text("symbol"));
    if is_payment(category, &row) {
        let size = row.amount("execQty").unwrap_or_default();
        let time_ms = row.whole("execTime").unwrap_or(0);
        let fraction = books.fraction_at(bot, &market, size, time_ms);
        return payment(text, fraction.unwrap_or(if bot.may_use(&market) { Decimal::ONE } else { Decimal::ZERO }));
    }
    let Split { own, others } = books.split(bot, &market, &row.text("orderId"), row.id("execId").as_deref());
    match (own.is_zero(), others.is_zero()) {
        (true, true) => Part::Unbooked,
        (true, false) => Part::None,
        (false, true) => Part::Some(text.to_owned()),
        (false, false) => without(text, others).map_or(Part::None, Part::Some),
    }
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
fn payment(text: &str, fraction: Decimal) -> Part {
    if fraction == Decimal::ONE {
        return Part::Some(text.to_owned());
    }
    let Some(mut row) = Row::parse(text).filter(|_| !fraction.is_zero()) else { return Part::None };
    row.scale(&["execQty", "execValue"], fraction.abs());
    row.scale(&["execFee", "execPnl"], fraction);
    if fraction < Decimal::ZERO {
        row.set("side", if row.text("side") == "Buy" { "Sell" } else { "Buy" });
    }
    Part::Some(row.into_text())
}
