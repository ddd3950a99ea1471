//! The requests that only an admin may make.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{Decimal, Name, PositionStatus};

/// What a halt or a resume concerns. With no field, everything.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct Scope {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub account: Option<Name>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub strategy: Option<Name>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub market: Option<Name>,
}

impl Scope {
    /// `None` stands for every account, every strategy or every market.
    pub fn covers(&self, account: Option<&Name>, strategy: Option<&Name>, market: Option<&Name>) -> bool {
        [(&self.account, account), (&self.strategy, strategy), (&self.market, market)]
            .iter()
            .all(|(own, other)| own.is_none() || own.as_ref() == *other)
    }

    pub fn contains(&self, other: &Scope) -> bool {
        self.covers(other.account.as_ref(), other.strategy.as_ref(), other.market.as_ref())
    }

    pub fn holds(&self, position: &PositionStatus) -> bool {
        self.covers(Some(&position.account), Some(&position.strategy), Some(&position.market))
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = [("the strategy", &self.strategy), ("the market", &self.market), ("the account", &self.account)];
        let mut named = parts.into_iter().filter_map(|(kind, name)| Some((kind, name.as_ref()?)));
        let Some((kind, name)) = named.next() else { return f.write_str("everything") };
        write!(f, "{kind} {name}")?;
        named.try_for_each(|(_, name)| write!(f, " in {name}"))
    }
}

/// Closes a position with one immediate order, which belongs to the position's owner.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct ClosePosition {
    /// Or `(unowned)`.
    pub strategy: Name,
    pub account: Name,
    pub market: Name,
    /// The leg, in hedge mode.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub position_index: Option<u8>,
    /// The worst that it may trade at.
    pub price: Decimal,
}

/// Gives a strategy the open orders and the positions that nobody owns, or those of another strategy.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct Adopt {
    pub strategy: Name,
    pub account: Name,
    /// All of the account's, if absent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub market: Option<Name>,
    /// The strategy that has them now.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub from: Option<Name>,
    /// Only the order with this id or client id at the venue, and as much of the position as it has opened or would close.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub order_id: Option<Name>,
}

impl Adopt {
    pub fn new(strategy: &str, account: &str) -> Adopt {
        Adopt { strategy: strategy.into(), account: account.into(), market: None, from: None, order_id: None }
    }
}

/// Sets a strategy's position. The difference comes from what nobody owns, or goes to that.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct SetPosition {
    pub strategy: Name,
    pub account: Name,
    pub market: Name,
    /// The leg, in hedge mode.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub position_index: Option<u8>,
    /// Short is negative.
    pub qty: Decimal,
    /// Set it even if the account does not hold that much, since another strategy is to get the opposite position.
    #[serde(default, skip_serializing_if = "super::is_false")]
    pub force: bool,
}

/// Asks what the venue has said of an account: its time, tier and limits, and each market's rules.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct Inspect {
    pub account: Name,
    /// Also has the rules and the open orders read again. A later `inspect` shows the result.
    #[serde(default, skip_serializing_if = "super::is_false")]
    pub refresh: bool,
}

impl Inspect {
    pub fn new(account: &str) -> Inspect {
        Inspect { account: account.into(), refresh: false }
    }
}
