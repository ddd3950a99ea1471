//! A `risk` table, of an account or of a strategy.

use std::collections::BTreeMap;
use std::sync::Arc;

use ordergate_base::decimal;
use ordergate_base::text::listed;
use ordergate_engine::{Policy, RiskLimits, Sizes};
use ordergate_protocol::{Decimal, Name};
use ordergate_venue::wildcard::{overlaps, wildcard_of};
use serde::Deserialize;

use super::file::Whole;
use super::whole;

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
    max_order_value: Option<Amount>,
    max_open_value: Option<Amount>,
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
    if let Some(unknown) = table.markets.keys().find(|market| !overlaps(markets, market)) {
        return Err(format!(
            "risk.markets: `{unknown}` is not a listed market; the config has {}",
            listed(markets.iter())
        ));
    }
    if amount(table.price_collar_percent).is_some_and(|percent| percent > Decimal::ONE_HUNDRED) {
        return Err("risk.price_collar_percent: must be from 0 to 100".into());
    }
    let sizes = |table: MarketTable| Sizes {
        max_order_qty: amount(table.max_order_qty),
        max_position: amount(table.max_position),
        max_order_value: amount(table.max_order_value),
        max_open_value: amount(table.max_open_value),
    };
    let Table { max_order_qty, max_position, max_order_value, max_open_value, .. } = table;
    Ok(Some(Arc::new(RiskLimits {
        sizes: sizes(MarketTable { max_order_qty, max_position, max_order_value, max_open_value }),
        markets: table.markets.into_iter().map(|(name, market)| (name, sizes(market))).collect(),
        max_open_orders: table.max_open_orders.map(|count| count.0),
        max_orders_per_second: table
            .max_orders_per_second
            .map(|rate| whole("risk.max_orders_per_second", Some(rate), 1, 1..=1_000_000))
            .transpose()?,
        price_collar_percent: amount(table.price_collar_percent),
    })))
}

/// Gives each strategy those limits of `"*"` that its own table does not set.
pub(super) fn inherit(strategies: &mut BTreeMap<Name, Policy>) {
    let Some(general) = strategies.get("*").and_then(|policy| policy.risk.clone()) else { return };
    for (_, policy) in strategies.iter_mut().filter(|(name, _)| *name != "*") {
        policy.risk = Some(Arc::new(merge(policy.risk.as_deref().cloned().unwrap_or_default(), &general)));
    }
}

fn merge(own: RiskLimits, general: &RiskLimits) -> RiskLimits {
    let mut markets = own.markets.clone();
    for (name, of_market) in &general.markets {
        // What `"*"` allows in one market must not loosen what the strategy has set for all, or for the category.
        let of_category = wildcard_of(name).and_then(|wildcard| own.markets.get(&wildcard));
        let wider = pairwise(of_category.unwrap_or(&own.sizes), &own.sizes, Option::or);
        let inherited = pairwise(of_market, &wider, |limit, own| Some(limit?.min(own.unwrap_or(Decimal::MAX))));
        let sizes = markets.entry(name.clone()).or_default();
        *sizes = pairwise(sizes, &inherited, Option::or);
    }
    RiskLimits {
        sizes: pairwise(&own.sizes, &general.sizes, Option::or),
        markets,
        max_open_orders: own.max_open_orders.or(general.max_open_orders),
        max_orders_per_second: own.max_orders_per_second.or(general.max_orders_per_second),
        price_collar_percent: own.price_collar_percent.or(general.price_collar_percent),
    }
}

type Limit = Option<Decimal>;

fn pairwise(first: &Sizes, second: &Sizes, pick: fn(Limit, Limit) -> Limit) -> Sizes {
    Sizes {
        max_order_qty: pick(first.max_order_qty, second.max_order_qty),
        max_position: pick(first.max_position, second.max_position),
        max_order_value: pick(first.max_order_value, second.max_order_value),
        max_open_value: pick(first.max_open_value, second.max_open_value),
    }
}
