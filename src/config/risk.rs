//! A `risk` table, of an account or of a strategy.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Deserialize;

use super::file::Whole;
use super::whole;
use crate::base::text::listed;
use crate::engine::{RiskLimits, Sizes};
use crate::protocol::{Decimal, Name, decimal};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Table {
    max_order_qty: Option<Amount>,
    max_position: Option<Amount>,
    max_order_value: Option<Amount>,
    max_open_value: Option<Amount>,
    max_open_orders: Option<Whole>,
    max_orders_per_second: Option<Whole>,
    price_collar_percent: Option<Amount>,
    #[serde(default)]
    markets: BTreeMap<Name, MarketTable>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct MarketTable {
    max_order_qty: Option<Amount>,
    max_position: Option<Amount>,
}

/// Read from its text, so that it stays exact.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
struct Amount(Decimal);

impl TryFrom<String> for Amount {
    type Error = String;
    fn try_from(text: String) -> Result<Amount, String> {
        let amount = decimal::exact(&text)
            .and_then(|amount| if amount < Decimal::ZERO { Err("is negative") } else { Ok(amount) });
        amount.map(Amount).map_err(|why| format!("`{text}` {why}"))
    }
}

/// `markets` are those that the config lists.
pub(super) fn resolve(table: Option<Table>, markets: &[Name]) -> Result<Option<Arc<RiskLimits>>, String> {
    let Some(table) = table else { return Ok(None) };
    let amount = |amount: Option<Amount>| amount.map(|amount| amount.0);
    if let Some(unknown) = table.markets.keys().find(|market| !markets.contains(market)) {
        return Err(format!(
            "risk.markets: `{unknown}` is not a listed market; the config has {}",
            listed(markets.iter())
        ));
    }
    if amount(table.price_collar_percent).is_some_and(|percent| percent > Decimal::ONE_HUNDRED) {
        return Err("risk.price_collar_percent: must be from 0 to 100".into());
    }
    let sizes = |qty, position| Sizes { max_order_qty: amount(qty), max_position: amount(position) };
    Ok(Some(Arc::new(RiskLimits {
        sizes: sizes(table.max_order_qty, table.max_position),
        markets: table
            .markets
            .into_iter()
            .map(|(name, market)| (name, sizes(market.max_order_qty, market.max_position)))
            .collect(),
        max_order_value: amount(table.max_order_value),
        max_open_value: amount(table.max_open_value),
        max_open_orders: table.max_open_orders.map(|count| count.0),
        max_orders_per_second: table
            .max_orders_per_second
            .map(|rate| whole("risk.max_orders_per_second", Some(rate), 1, 1..=1_000_000))
            .transpose()?,
        price_collar_percent: amount(table.price_collar_percent),
    })))
}
