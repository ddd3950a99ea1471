//! What an account's fills in one market add up to.

use rust_decimal::Decimal;

use super::floor::Trade;

/// Amounts of money are price times quantity.
#[derive(Clone, Copy, Debug, Default)]
pub struct Holding {
    /// Long is positive.
    pub qty: Decimal,
    /// The mean price at which `qty` was entered, or zero while flat.
    pub entry: Decimal,
    /// The fees that were paid to enter `qty`.
    pub entry_fees: Decimal,
    pub realised: Decimal,
    pub volume: Decimal,
    pub fees: Decimal,
    /// The fees of its buys, for a market that takes those in the base coin.
    pub base_fees: Decimal,
    /// What its buys cost, less what its sells brought.
    pub spent: Decimal,
    /// The parts of `fees` that were for sells and for taking, and the part of `volume` that was made.
    pub sell_fees: Decimal,
    pub taker_fees: Decimal,
    pub maker_volume: Decimal,
    /// When it last stopped being flat.
    pub opened: u64,
    pub updated: u64,
    pub last_trade: Option<u64>,
}

impl Holding {
    /// Counts a fill, and notes on it what it closed and earned.
    pub fn add(&mut self, trade: &mut Trade, buy: bool) {
        let sign = if buy { Decimal::ONE } else { Decimal::NEGATIVE_ONE };
        let closable = (-sign * self.qty).max(Decimal::ZERO);
        trade.closed = trade.qty.min(closable).normalize();
        trade.pnl = (sign * (self.entry - trade.price) * trade.closed).normalize();

        let kept = self.qty.abs() - trade.closed;
        let entered = trade.qty - trade.closed;
        if kept.is_zero() {
            self.opened = trade.at;
        }
        let closed_share = trade.closed.checked_div(self.qty.abs()).unwrap_or_default();
        trade.entry_fee = (self.entry_fees * closed_share).round_dp(12);
        self.entry_fees += trade.price * entered * trade.fee_rate() - trade.entry_fee;
        self.entry = mean_price(self.entry * kept + trade.price * entered, kept + entered).unwrap_or_default();
        self.qty = (self.qty + sign * trade.qty).normalize();
        self.realised = (self.realised + trade.pnl).normalize();
        self.volume = (self.volume + trade.price * trade.qty).normalize();
        self.fees = (self.fees + trade.fee()).normalize();
        if buy {
            self.base_fees += trade.base_fee();
        } else {
            self.sell_fees += trade.fee();
        }
        if trade.is_maker() {
            self.maker_volume += trade.price * trade.qty;
        } else {
            self.taker_fees += trade.fee();
        }
        self.spent += sign * trade.price * trade.qty;
        self.updated = trade.at;
        self.last_trade = Some(trade.id);
    }

    pub fn unrealised(&self, mark: Decimal) -> Decimal {
        ((mark - self.entry) * self.qty).normalize()
    }
}

/// `None` for no quantity.
pub fn mean_price(value: Decimal, qty: Decimal) -> Option<Decimal> {
    value.checked_div(qty).map(|price| price.round_dp(8).normalize())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fill_through_zero_closes_the_old_side_and_opens_the_other_at_its_price() {
        let mut holding = Holding::default();
        let mut fill = |buy, price: i64, qty: i64| {
            let mut trade = Trade::new(1, 0, 0, price.into(), qty.into(), buy);
            holding.add(&mut trade, buy);
            [holding.qty, holding.entry, trade.closed, trade.pnl].map(|number| number.to_string())
        };
        assert_eq!(fill(true, 100, 1), ["1", "100", "0", "0"]);
        assert_eq!(fill(true, 104, 3), ["4", "103", "0", "0"]);
        assert_eq!(fill(false, 105, 6), ["-2", "105", "4", "8"]);
        assert_eq!(fill(true, 106, 2), ["0", "0", "2", "-2"]);
    }
}
