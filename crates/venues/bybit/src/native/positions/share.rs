//! A position's row as one bot sees it: its share, with its own take-profit and stop-loss.

use ordergate_base::json::object::Object;
use ordergate_protocol::{Decimal, Side};

use super::books::{Books, Holding, Leg};
use crate::bots::Bot;
use crate::ledger::Ledger;
use crate::market::Category;
use crate::orders::position_stops;
use crate::row::Row;

/// These grow with a position's size.
const PROPORTIONAL: [&str; 6] =
    ["positionIM", "positionIMByMp", "positionMM", "positionMMByMp", "positionBalance", "curRealisedPnl"];
const GREEKS: [&str; 4] = ["delta", "gamma", "vega", "theta"];

/// Short is negative.
pub(super) fn size_of(row: &Object<'_>) -> Decimal {
    let size = row.amount("size").unwrap_or_default();
    if row.side("side") == Some(Side::Sell) { -size } else { size }
}

pub(super) fn row_for(bot: &Bot, (books, ledger): (&Books, &Ledger), leg: &Leg, text: &str) -> String {
    let whole = size_of(&Object::parse(text));
    let is_alone = books.is_alone(bot, leg);
    let share = if is_alone { Holding { qty: whole, entry_price: None } } else { books.share(bot, leg) };
    let stops =
        share.closing_side().map(|side| position_stops(ledger, &bot.name, &leg.market, side)).unwrap_or_default();
    if is_alone && stops.is_empty() {
        return text.to_owned();
    }
    let mut row = Row::parse(text).unwrap_or_default();
    if !is_alone {
        cut(&mut row, whole, share, Category::Inverse.symbol_of(&leg.market).is_some());
    }
    for (kind, stop) in stops {
        row.insert(kind.field(), stop.state().event.trigger_price.unwrap_or_default().to_string());
    }
    row.into_text()
}

/// The liquidation price stays the account's, since that is the one at which Bybit acts.
fn cut(row: &mut Row, whole: Decimal, share: Holding, is_inverse: bool) {
    let price_field = if row.text("entryPrice").is_empty() { "avgPrice" } else { "entryPrice" };
    let price = share.entry_price.or(row.decimal(price_field)).filter(|_| !share.qty.is_zero()).unwrap_or_default();
    let value_at = |price| if is_inverse { share.qty.checked_div(price) } else { share.qty.checked_mul(price) };
    let cost = value_at(price);
    let worth = row.decimal("markPrice").and_then(value_at);
    let gain = cost.zip(worth).and_then(|(cost, worth)| worth.checked_sub(cost)).unwrap_or_default();
    let value = cost.unwrap_or_default().abs();

    row.set("side", share.closing_side().map_or("", |side| if side == Side::Sell { "Buy" } else { "Sell" }));
    row.set_amount("size", share.qty.abs());
    row.set_amount("positionValue", value);
    row.set_amount("unrealisedPnl", if is_inverse { -gain } else { gain });
    for field in [price_field, "breakEvenPrice"] {
        row.set(field, &price.round_sf(12).unwrap_or(price).normalize().to_string());
    }
    let fraction = share.qty.checked_div(whole).unwrap_or_default();
    row.scale(&PROPORTIONAL, fraction.abs());
    row.scale(&GREEKS, fraction);
    // Positions that offset each other tie up no margin, and a bot would take its own for closed.
    if let Some(margin) = row.decimal("leverage").and_then(|times| value.checked_div(times)).filter(|_| whole.is_zero())
    {
        ["positionIM", "positionIMByMp"].into_iter().for_each(|field| row.set_amount(field, margin));
    }
    if fraction <= Decimal::ZERO {
        row.set("liqPrice", "");
        ["takeProfit", "stopLoss", "trailingStop"].into_iter().for_each(|field| row.set(field, "0"));
    }
}
