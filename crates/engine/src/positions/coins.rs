//! The coins that the account has beyond the strategies' spot positions. They belong to no position. When the
//! balance falls from outside, they are used up before any strategy loses coins.

use std::collections::BTreeMap;

use ordergate_protocol::{Decimal, Name, Side};
use ordergate_venue::{Leg, MarketId};

use super::ledger::Ledger;

/// By coin. `None` before the first reading of the balances.
#[derive(Default)]
pub(super) struct SpareCoins(Option<BTreeMap<Name, Decimal>>);

/// What the strategies have of one coin, in all of its markets.
#[derive(Clone, Copy)]
pub(super) struct Claims {
    long: Decimal,
    short: Decimal,
}

impl Claims {
    pub fn in_markets(ledger: &Ledger, markets: &[MarketId]) -> Claims {
        let sum = |side| markets.iter().map(|market| ledger.closable_of_holders(Leg::net(*market), side)).sum();
        Claims { long: sum(Side::Sell), short: sum(Side::Buy) }
    }

    fn net(self) -> Decimal {
        self.long - self.short
    }
}

impl SpareCoins {
    pub fn are_read(&self) -> bool {
        self.0.is_some()
    }

    pub fn on_read(&mut self) {
        self.0.get_or_insert_default();
    }

    pub fn of(&self, coin: &Name) -> Option<Decimal> {
        self.0.as_ref()?.get(coin).copied()
    }

    /// The balance that the books expect.
    pub fn expected(&self, coin: &Name, claims: Claims) -> Option<Decimal> {
        Some(claims.net().saturating_add(self.of(coin)?))
    }

    /// How much of the long positions has gone, if the account has this balance.
    pub fn lost(&self, coin: &Name, claims: Claims, balance: Decimal) -> Decimal {
        // What strategies have sold beyond the spare coins has come from their neighbours, who still own it.
        let lent = (claims.short - self.of(coin).unwrap_or_default()).max(Decimal::ZERO);
        let should_be_there = claims.long - lent;
        should_be_there.saturating_sub(balance.max(Decimal::ZERO)).max(Decimal::ZERO)
    }

    pub fn set_balance(&mut self, coin: Name, claims: Claims, balance: Decimal) {
        let spare = balance.saturating_sub(claims.net()).max(Decimal::ZERO);
        self.0.get_or_insert_default().insert(coin, spare);
    }

    /// An admin has given spare coins to a strategy, or with a negative `qty` has taken them back.
    pub fn hand_out(&mut self, coin: &Name, qty: Decimal) {
        if let Some(spare) = self.0.as_mut().and_then(|coins| coins.get_mut(coin)) {
            *spare = spare.saturating_sub(qty).max(Decimal::ZERO);
        }
    }
}
