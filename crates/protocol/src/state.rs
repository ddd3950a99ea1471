//! An account's markets, positions and balances, in one form for every venue.

use serde::{Deserialize, Serialize};

use super::{Decimal, MarketState, Name, Side, is_false};

/// What `markets`, `positions` and `balances` ask about.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct StateQuery {
    pub account: Name,
    /// For `markets` and `positions`: only this one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub market: Option<Name>,
    /// For an admin's `positions`: whose part `own` is.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub strategy: Option<Name>,
}

impl StateQuery {
    pub fn new(account: &str) -> StateQuery {
        StateQuery { account: account.into(), market: None, strategy: None }
    }
}

/// A market and its rules. A rule is absent if the venue has none, or has not been read yet.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct MarketInfo {
    pub market: Name,
    pub state: MarketState,
    /// Why it takes no orders.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub base: Option<Name>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub quote: Option<Name>,
    /// A fill moves balances, and the venue keeps no position.
    #[serde(default, skip_serializing_if = "is_false")]
    pub spot: bool,
    /// Its quantities are values in the quote currency.
    #[serde(default, skip_serializing_if = "is_false")]
    pub inverse: bool,
    /// The step of a price.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tick: Option<Decimal>,
    /// The step of a quantity.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub step: Option<Decimal>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub min_qty: Option<Decimal>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_qty: Option<Decimal>,
    /// Of price times quantity.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub min_value: Option<Decimal>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_value: Option<Decimal>,
    /// The fields of `place` that it takes, of those that not every market does.
    #[serde(default)]
    pub options: Vec<Name>,
}

impl MarketInfo {
    /// Whether `place` takes this field here, such as `protective` or `stop_loss`.
    pub fn takes(&self, option: &str) -> bool {
        self.options.iter().any(|known| known == option)
    }

    /// The nearest price on a tick that is no worse for this side: down for a buy, up for a sell.
    pub fn round_price(&self, side: Side, price: Decimal) -> Decimal {
        to_step(price, self.tick, side == Side::Sell)
    }

    /// The nearest quantity on a step that is no larger.
    pub fn round_qty(&self, qty: Decimal) -> Decimal {
        to_step(qty, self.step, false)
    }

    /// Whether an order of this size is above zero and reaches the market's minimums.
    pub fn is_large_enough(&self, price: Decimal, qty: Decimal) -> bool {
        let value = if self.inverse { qty } else { price.saturating_mul(qty) };
        qty > Decimal::ZERO && Some(qty) >= self.min_qty && Some(value) >= self.min_value
    }
}

/// To a multiple of `step`: towards zero, or for a positive value with `up`, away from it.
pub fn to_step(value: Decimal, step: Option<Decimal>, up: bool) -> Decimal {
    let rest = step.and_then(|step| value.checked_rem(step)).unwrap_or_default();
    (value - rest).saturating_add(step.filter(|_| up && rest > Decimal::ZERO).unwrap_or_default()).normalize()
}

/// One leg of a market that the account or the strategy holds something in. Short is negative.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct PositionInfo {
    pub market: Name,
    /// The leg, in hedge mode.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub position_index: Option<u8>,
    /// The venue's position. In a spot market, what all strategies' fills add up to.
    pub qty: Decimal,
    /// The asking strategy's part.
    pub own: Decimal,
    /// The venue's average, for all of `qty`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub entry_price: Option<Decimal>,
    /// The average price at which `own` was opened, if that is known.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub own_entry_price: Option<Decimal>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct Balance {
    pub asset: Name,
    pub total: Decimal,
    /// What orders and positions do not tie up.
    pub available: Decimal,
    /// What the account owes of it.
    #[serde(default, skip_serializing_if = "Decimal::is_zero")]
    pub borrowed: Decimal,
}

/// All of an account's markets, whenever one changes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct MarketsEvent {
    pub account: Name,
    pub markets: Vec<MarketInfo>,
    /// How long ago the venue vouched for the oldest of it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub age_ms: Option<u64>,
    /// The venue cannot be read at present, so this may be out of date.
    #[serde(default, skip_serializing_if = "is_false")]
    pub stale: bool,
}

/// All of an account's positions, whenever one changes. A leg that is left out is flat.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct PositionsEvent {
    pub account: Name,
    pub positions: Vec<PositionInfo>,
    /// How long ago the venue vouched for the oldest of it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub age_ms: Option<u64>,
    /// The venue cannot be read at present, so this may be out of date.
    #[serde(default, skip_serializing_if = "is_false")]
    pub stale: bool,
}

/// All of an account's balances, whenever one changes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct BalancesEvent {
    pub account: Name,
    pub balances: Vec<Balance>,
    /// How long ago the venue vouched for the oldest of it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub age_ms: Option<u64>,
    /// The venue cannot be read at present, so this may be out of date.
    #[serde(default, skip_serializing_if = "is_false")]
    pub stale: bool,
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn rounding_never_pays_more_or_sends_more() {
        let rules = json!({"market": "M", "state": "trading", "tick": "0.05", "step": "0.001", "min_value": "5"});
        let (market, number): (MarketInfo, fn(&str) -> Decimal) =
            (serde_json::from_value(rules).unwrap(), |text| text.parse().unwrap());
        let prices = |price| [Side::Buy, Side::Sell].map(|side| market.round_price(side, number(price)).to_string());
        assert_eq!(prices("2500.27"), ["2500.25", "2500.3"]);
        assert_eq!(prices("2500.250"), ["2500.25", "2500.25"]);
        assert_eq!(["0.0019", "-0.0019"].map(|qty| market.round_qty(number(qty)).to_string()), ["0.001", "-0.001"]);
        assert_eq!(
            ["0.002", "0.001", "0"].map(|qty| market.is_large_enough(2500.into(), number(qty))),
            [true, false, false]
        );
    }
}
