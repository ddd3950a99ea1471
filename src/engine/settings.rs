//! What the engine needs to know of the config.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Deserialize;

use crate::protocol::Name;
use crate::venue;

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub accounts: Vec<AccountSettings>,
    pub strategies: BTreeMap<Name, Policy>,
    /// Whether a strategy that `strategies` does not list may trade.
    pub allow_unlisted: bool,
    /// How long the orders found at a start wait for their strategy.
    pub restart_grace: Duration,
    pub cancel_on_shutdown: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct AccountSettings {
    pub name: Name,
    pub venue: venue::Settings,
    pub on_ban: OnBan,
    pub failover_after: Duration,
    pub cancel_reserve_percent: u32,
    pub burst_percent: u32,
    pub reconcile_every: Duration,
    /// Paths that `request` may write to.
    pub allow_writes: Vec<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum OnBan {
    #[default]
    CancelAll,
    Hold,
}

/// One strategy's share and rights. `None` restricts nothing.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Policy {
    pub weight: u32,
    pub uid: Option<u32>,
    pub accounts: Option<Vec<Name>>,
    pub markets: Option<Vec<Name>>,
}

impl Default for Policy {
    fn default() -> Policy {
        Policy { weight: 1, uid: None, accounts: None, markets: None }
    }
}

impl Policy {
    pub fn allows_account(&self, account: &Name) -> bool {
        self.accounts.as_ref().is_none_or(|accounts| accounts.contains(account))
    }

    pub fn allows_market(&self, market: &Name) -> bool {
        self.markets.as_ref().is_none_or(|markets| markets.contains(market))
    }
}
