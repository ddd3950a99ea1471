//! The average price of an order's fills.

use ordergate_protocol::Decimal;
use ordergate_records::format::VenueOrder;
use ordergate_venue::Execution;

use super::order::plus;

/// As many as a strategy is told.
const SIGNIFICANT_DIGITS: u32 = 12;

/// A quantity and its average price, which is `None` if that of any part is not known.
#[derive(Clone, Copy)]
pub(super) struct Average {
    pub qty: Decimal,
    pub price: Option<Decimal>,
}

impl Average {
    /// The venue's own figure counts, unless fills have come that its reports do not show yet.
    pub fn of(order: &VenueOrder) -> Average {
        let qty = order.filled();
        // A price counts only if it is that of all that has filled.
        let price = match order.reported_price {
            Some(price) if order.reported == qty => Some(price),
            _ if order.executed == qty => order.executed_price,
            _ => None,
        };
        Average { qty, price }
    }

    pub fn join(self, other: Average) -> Average {
        self.join_by(other, |all| {
            self.price?.checked_mul(self.qty)?.checked_add(other.price?.checked_mul(other.qty)?)?.checked_div(all)
        })
    }

    /// An inverse contract's quantity is a value, so its average is that value over the coins that it stands for.
    pub fn with_fill(self, fill: &Execution) -> Average {
        let other = Average { qty: fill.qty, price: Some(fill.price) };
        if !fill.inverse {
            return self.join(other);
        }
        self.join_by(other, |all| {
            all.checked_div(self.qty.checked_div(self.price?)?.checked_add(fill.qty.checked_div(fill.price)?)?)
        })
    }

    fn join_by(self, other: Average, price: impl FnOnce(Decimal) -> Option<Decimal>) -> Average {
        if other.qty.is_zero() {
            return self;
        }
        if self.qty.is_zero() {
            return other;
        }
        let qty = plus(self.qty, other.qty);
        Average { qty, price: price(qty) }
    }

    pub fn shown(self) -> Option<Decimal> {
        if self.qty.is_zero() {
            return None;
        }
        Some(self.price?.round_sf(SIGNIFICANT_DIGITS)?.normalize())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_inverse_contracts_average_is_its_value_over_its_coins() {
        let first = Average { qty: 100.into(), price: Some(50.into()) };
        let second = |inverse| Execution {
            is_closing: None,
            market: Some(0),
            author: ordergate_venue::Author::Other,
            venue_id: "o".into(),
            fill_id: "f".into(),
            side: None,
            price: 200.into(),
            qty: 100.into(),
            inverse,
            fee: None,
            fee_asset: None,
            base_fee: Decimal::ZERO,
            rebate: None,
            maker: None,
            time_ms: None,
            forced: None,
        };
        assert_eq!(
            [false, true].map(|inverse| first.with_fill(&second(inverse)).shown()),
            [125, 80].map(|price| Some(price.into()))
        );
        assert_eq!(Average { price: None, ..first }.with_fill(&second(false)).shown(), None);
    }
}
