//! What the books need to know of a market.

use ordergate_protocol::{Decimal, Name, Side, to_step};

/// The highest fee that a spot buy allows for: 0.25%.
const MAX_FEE_RATE: Decimal = Decimal::from_parts(25, 0, 0, false, 4);
const DOLLARS: [&str; 3] = ["USD", "USDT", "USDC"];
pub const DOLLAR: Name = Name::new_static("USD");

#[derive(Clone, Default)]
pub struct Contract {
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
        if self.is_spot { self.base.as_ref() } else { None }
    }

    /// The size of an order on `side` that surely closes `qty`. A spot buy pays its fee out of the coins that it gets.
    pub fn with_fee(&self, side: Side, qty: Decimal) -> Decimal {
        if !self.is_spot || side == Side::Sell || qty <= Decimal::ZERO {
            return qty;
        }
        to_step(qty.saturating_add(qty * MAX_FEE_RATE), self.lot, true)
    }

    /// What `qty` costs at `price`, in the quote currency, or for an inverse contract in its coin. Average prices are
    /// worked out by adding up costs.
    pub(super) fn cost(&self, qty: Decimal, price: Decimal) -> Option<Decimal> {
        if self.inverse { qty.checked_div(price) } else { qty.checked_mul(price) }
    }

    /// The price at which `qty` costs `cost`.
    pub(super) fn price(&self, qty: Decimal, cost: Decimal) -> Option<Decimal> {
        let price = if self.inverse { qty.checked_div(cost) } else { cost.checked_div(qty) };
        price.filter(|price| *price > Decimal::ZERO)
    }
}
