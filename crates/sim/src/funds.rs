//! What an account has of each asset: its opening funds, moved by its fills, and tied up by its orders and positions.

use rust_decimal::Decimal;

use super::faults::Outcome;
use super::floor::{Floor, Order, State};

/// What every account starts with, in the quote currency.
const OPENING_CASH: i64 = 100_000_000;

#[derive(Clone, Copy, Default)]
pub struct Funds {
    /// Negative if more has been borrowed than is left.
    pub net: Decimal,
    /// In spot orders.
    pub locked: Decimal,
    pub order_margin: Decimal,
    pub position_margin: Decimal,
    /// What the futures positions would earn at the mark price. It is no part of `net`.
    pub unrealised: Decimal,
}

impl Funds {
    pub fn opening(asset: &str) -> Funds {
        let amount = match asset {
            "USDT" | "USDC" => OPENING_CASH,
            "BTC" => 1000,
            "ETH" => 10_000,
            // It stands for a coin of which only so much may be held.
            "ADV" => 0,
            _ => 100_000,
        };
        Funds { net: amount.into(), ..Funds::default() }
    }

    pub fn total(&self) -> Decimal {
        self.net.max(Decimal::ZERO).normalize()
    }

    pub fn borrowed(&self) -> Decimal {
        (-self.net).max(Decimal::ZERO).normalize()
    }

    pub fn available(&self) -> Decimal {
        (self.net - self.locked - self.order_margin - self.position_margin).max(Decimal::ZERO).normalize()
    }
}

/// The first account's deposits and withdrawals: the asset, the amount, and the id of the last fill before it.
#[derive(Default)]
pub struct Transfers(Vec<(&'static str, Decimal, u64)>);

impl Transfers {
    /// Adds the one that takes the asset from `funds` to `amount`.
    pub fn leave(&mut self, floor: &Floor, asset: &'static str, funds: Funds, amount: Decimal) -> Outcome {
        if amount < Decimal::ZERO {
            return Err("a balance cannot be negative");
        }
        if amount < funds.locked.min(funds.net) {
            return Err("open orders lock more than that");
        }
        self.0.push((asset, amount - funds.net, floor.fills.back().map_or(0, |fill| fill.id)));
        Ok(())
    }

    pub fn total(&self, owner: usize, asset: &str) -> Decimal {
        self.since(owner, asset, 0)
    }

    /// The net of those that came after a fill.
    pub fn since(&self, owner: usize, asset: &str, fill: u64) -> Decimal {
        let later = self.0.iter().filter(|(of, _, after)| owner == 0 && *of == asset && *after >= fill);
        later.map(|(_, amount, _)| amount).sum()
    }
}

/// The quantity and the value of an account's resting orders on one side, but for those that only close.
pub fn resting(floor: &Floor, owner: usize, market: usize, buy: bool) -> (Decimal, Decimal) {
    let ties_up = |order: &&Order| {
        (order.owner, order.market, order.buy) == (owner, market, buy)
            && order.state != State::Untriggered
            && !order.reduce_only
    };
    let add = |(qty, value), order: &Order| (qty + order.left(), value + order.price * order.left());
    floor.open().filter(ties_up).fold((Decimal::ZERO, Decimal::ZERO), add)
}

/// The value of the resting orders on both sides.
pub fn resting_value(floor: &Floor, owner: usize, market: usize) -> Decimal {
    resting(floor, owner, market, true).1 + resting(floor, owner, market, false).1
}
