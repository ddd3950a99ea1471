//! A position's row as one bot sees it: its share, with its own take-profit and stop-loss.

use ordergate_native::positions::{Holding, PositionRow, PositionView};
use ordergate_native::row::Row;
use ordergate_native::{Account, Caller};
use ordergate_protocol::{Decimal, Side};

use crate::native::terms::field_of;

/// These grow with a position's size.
const PROPORTIONAL: [&str; 6] =
    ["positionIM", "positionIMByMp", "positionMM", "positionMMByMp", "positionBalance", "curRealisedPnl"];
const GREEKS: [&str; 4] = ["delta", "gamma", "vega", "theta"];

pub fn row_for(account: &Account, bot: &Caller, whole: &PositionRow) -> String {
    let PositionView { share, stops } = account.view_of_position(bot, whole);
    if share.is_none() && stops.is_empty() {
        return whole.text.clone();
    }
    let mut row = Row::parse(&whole.text).unwrap_or_default();
    if let Some(share) = share {
        cut_to_share(&mut row, whole.size, share, account.dialect.is_inverse(&whole.leg.market));
    }
    for (kind, price) in stops {
        row.insert(field_of(kind), price.to_string());
    }
    row.into_text()
}

/// The liquidation price stays the account's, since that is the one at which Bybit acts.
fn cut_to_share(row: &mut Row, whole: Decimal, share: Holding, is_inverse: bool) {
    let price_field = if row.text("entryPrice").is_empty() { "avgPrice" } else { "entryPrice" };
    let (side, price) = match share.closing_side() {
        Some(closing) => {
            let price = share.entry_price.or(row.decimal(price_field)).unwrap_or_default();
            (if closing == Side::Sell { "Buy" } else { "Sell" }, price)
        }
        None => ("", Decimal::ZERO),
    };
    let value = share.value_at(price, is_inverse).unwrap_or_default().abs();
    let profit = row.decimal("markPrice").and_then(|mark_price| share.profit(price, mark_price, is_inverse));

    row.set("side", side);
    row.set_amount("size", share.qty.abs());
    row.set_amount("positionValue", value);
    row.set_amount("unrealisedPnl", profit.unwrap_or_default());
    for field in [price_field, "breakEvenPrice"] {
        row.set(field, &price.round_sf(12).unwrap_or(price).normalize().to_string());
    }
    let fraction = share.qty.checked_div(whole).unwrap_or_default();
    row.scale(&PROPORTIONAL, fraction.abs());
    row.scale(&GREEKS, fraction);
    // Positions that offset each other tie up no margin, and a bot would take its own for closed.
    if whole.is_zero()
        && let Some(margin) = row.decimal("leverage").and_then(|leverage| value.checked_div(leverage))
    {
        row.set_amount("positionIM", margin);
        row.set_amount("positionIMByMp", margin);
    }
    // The account's liquidation price and its stops are those of a position on the other side, or of none.
    if fraction <= Decimal::ZERO {
        row.set("liqPrice", "");
        for field in ["takeProfit", "stopLoss", "trailingStop"] {
            row.set(field, "0");
        }
    }
}
