//! The requests that only an admin may make.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{Decimal, Name};

/// What a halt or a resume concerns. With neither field, everything.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Scope {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub account: Option<Name>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub strategy: Option<Name>,
}

impl Scope {
    /// `None` stands for every account, or every strategy.
    pub(crate) fn covers(&self, account: Option<&Name>, strategy: Option<&Name>) -> bool {
        [(&self.account, account), (&self.strategy, strategy)]
            .iter()
            .all(|(own, other)| own.is_none() || own.as_ref() == *other)
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.account, &self.strategy) {
            (None, None) => f.write_str("everything"),
            (Some(account), None) => write!(f, "the account {account}"),
            (None, Some(strategy)) => write!(f, "the strategy {strategy}"),
            (Some(account), Some(strategy)) => write!(f, "the strategy {strategy} in {account}"),
        }
    }
}

/// Corrects the position that risk limits count from, after trades that the gateway did not see.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct SetPosition {
    pub strategy: Name,
    pub account: Name,
    pub market: Name,
    /// The leg, in hedge mode.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub position_index: Option<u8>,
    /// Short is negative.
    pub qty: Decimal,
}

/// Asks what the venue has said of an account: its time, tier and limits, and each market's rules.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[non_exhaustive]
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
