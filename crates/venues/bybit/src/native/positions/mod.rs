//! Bybit's rows of positions, in the two forms that REST and the stream give them.

mod reads;
mod share;

use ordergate_base::json::object::Object;
use ordergate_native::Account;
use ordergate_native::positions::{Leg, PositionRow};
use ordergate_native::row::Row;
use ordergate_protocol::{Decimal, Side};

pub(super) use self::reads::{PATH, list, read_ahead, read_market};
pub(super) use self::share::row_for;
use crate::Category;

/// Of a position's row, or of an order's.
pub(super) fn leg_of(category: Category, row: &Object<'_>) -> Leg {
    Leg { market: category.market(&row.text("symbol")), index: row.whole("positionIdx").filter(|index| *index > 0) }
}

/// Short is negative.
fn size_of(row: &Object<'_>) -> Decimal {
    let size = row.amount("size").unwrap_or_default();
    if row.side("side") == Some(Side::Sell) { -size } else { size }
}

fn read_row(category: Category, text: &str) -> PositionRow {
    let row = Object::parse(text);
    PositionRow { leg: leg_of(category, &row), size: size_of(&row), text: text.to_owned() }
}

pub(super) fn on_streamed(account: &Account, text: &str) {
    let fields = Object::parse(text);
    let Some(category) = Category::parse(&fields.text("category")) else { return };
    let row = read_row(category, text);
    if fields.has("leverage") {
        account.modes.on_leverage_shown(&row.leg, fields.positive("leverage"));
    }
    account.positions.borrow_mut().on_streamed(row, account.stream.connection());
}

fn as_listed(row: PositionRow) -> PositionRow {
    let mut fields = Row::parse(&row.text).unwrap_or_default();
    fields.remove("category");
    if let Some(price) = fields.remove("entryPrice") {
        fields.insert("avgPrice", price);
    }
    PositionRow { text: fields.into_text(), ..row }
}

pub(super) fn as_streamed(row: &PositionRow) -> PositionRow {
    if Object::parse(&row.text).has("category") {
        return row.clone();
    }
    let mut fields = Row::parse(&row.text).unwrap_or_default();
    fields.insert("category", row.leg.market.split(':').next());
    if let Some(price) = fields.remove("avgPrice") {
        fields.insert("entryPrice", price);
    }
    PositionRow { leg: row.leg.clone(), size: row.size, text: fields.into_text() }
}
