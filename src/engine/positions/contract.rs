//! What the books need to know of a market.

use crate::protocol::{Decimal, Name};

const DOLLARS: [&str; 3] = ["USD", "USDT", "USDC"];
pub(in crate::engine) const DOLLAR: Name = Name::new_static("USD");

#[derive(Clone, Default)]
pub(in crate::engine) struct Contract {
    pub name: Name,
    /// Its quantity is a value in dollars.
    pub inverse: bool,
    pub is_spot: bool,
    /// These three are known once its rules have been read.
    pub lot: Option<Decimal>,
    pub base: Option<Name>,
    pub quote: Option<Name>,
}

impl Contract {
    /// What an order's value is in. The dollar's stablecoins count as one currency.
    pub fn currency(&self) -> Option<Name> {
        let is_dollars = self.inverse || self.quote.as_ref().is_some_and(|quote| DOLLARS.contains(&quote.as_str()));
        if is_dollars { Some(DOLLAR) } else { self.quote.clone() }
    }

    /// The coin whose balance a position in it is a part of.
    pub fn coin(&self) -> Option<&Name> {
        self.base.as_ref().filter(|_| self.is_spot)
    }

    /// Costs add up, as prices do not. That of an inverse contract is in its coin.
    pub(super) fn cost(&self, qty: Decimal, price: Decimal) -> Option<Decimal> {
        if self.inverse { qty.checked_div(price) } else { qty.checked_mul(price) }
    }

    pub(super) fn price(&self, qty: Decimal, cost: Decimal) -> Option<Decimal> {
        let price = if self.inverse { qty.checked_div(cost) } else { cost.checked_div(qty) };
        price.filter(|price| *price > Decimal::ZERO)
    }
}
