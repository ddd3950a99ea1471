//! What the engine needs to know of the config.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use ordergate_protocol::{Decimal, Name};
use ordergate_venue as venue;
use ordergate_venue::wildcard::{covers, overlaps, wildcard_of};
use serde::Deserialize;

#[derive(Clone, Debug)]
pub struct Settings {
    pub accounts: Vec<AccountSettings>,
    pub strategies: BTreeMap<Name, Policy>,
    /// Whether a strategy that `strategies` does not list may trade.
    pub allow_unlisted: bool,
    /// How long the orders found at a start wait for their strategy.
    pub restart_grace: Duration,
    pub cancel_on_shutdown: bool,
    /// The gateway stands in for a stopped one for a moment. It spends from that one's budgets and obeys its bans, and
    /// leaves its orders and positions as they are.
    pub guest: bool,
}

#[derive(Clone, Debug)]
pub struct AccountSettings {
    pub name: Name,
    pub venue: venue::Settings,
    /// The address that the venue sees it come from, where that is known to differ from the host's usual one.
    pub address: Option<Name>,
    /// How its connections leave the host, in words.
    pub network: String,
    pub on_ban: OnBan,
    /// Nobody else places orders on the account, so a sweep may speed up a mass cancel.
    pub exclusive: bool,
    pub failover_after: Duration,
    pub cancel_reserve_percent: u32,
    pub burst_percent: u32,
    pub reconcile_every: Duration,
    /// Paths that `request` may write to.
    pub allow_writes: Vec<String>,
    pub risk: Option<Arc<RiskLimits>>,
}

impl AccountSettings {
    pub fn route(&self, venue: &dyn venue::Venue) -> String {
        format!("{} ({})", Vec::from_iter(venue.hosts().all()).join(", "), self.network)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum OnBan {
    #[default]
    CancelAll,
    Hold,
}

/// One strategy's share and rights. `None` restricts nothing.
#[derive(Clone, Debug, PartialEq)]
pub struct Policy {
    pub weight: u32,
    pub uid: Option<u32>,
    pub accounts: Option<Vec<Name>>,
    pub markets: Option<Vec<Name>>,
    pub risk: Option<Arc<RiskLimits>>,
    /// It has a local key, and trades by the native API.
    pub is_bot: bool,
    /// For a bot of the native API: how long it may be silent before its orders are cancelled.
    pub idle_timeout: Option<Duration>,
}

impl Default for Policy {
    fn default() -> Policy {
        Policy { weight: 1, uid: None, accounts: None, markets: None, risk: None, is_bot: false, idle_timeout: None }
    }
}

impl Policy {
    pub fn allows_account(&self, account: &Name) -> bool {
        self.accounts.as_ref().is_none_or(|accounts| accounts.contains(account))
    }

    pub fn allows_market(&self, market: &Name) -> bool {
        self.markets.as_ref().is_none_or(|markets| covers(markets, market))
    }

    /// Whether it allows the market, or some market under the wildcard.
    pub fn allows_any_of(&self, entry: &Name) -> bool {
        self.markets.as_ref().is_none_or(|markets| overlaps(markets, entry))
    }
}

impl Settings {
    /// The entry `*` stands for every strategy that has none of its own.
    pub fn policy(&self, strategy: &str) -> Option<&Policy> {
        self.strategies.get(strategy).or_else(|| self.strategies.get("*"))
    }
}

/// `None` is no limit.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct RiskLimits {
    pub sizes: Sizes,
    /// Takes the place of `sizes` in one market, or in each that a wildcard covers.
    pub markets: BTreeMap<Name, Sizes>,
    pub max_open_orders: Option<u32>,
    pub max_orders_per_second: Option<u32>,
    pub price_collar_percent: Option<Decimal>,
}

/// The limits that a market can have of its own.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Sizes {
    pub max_order_qty: Option<Decimal>,
    pub max_position: Option<Decimal>,
    pub max_order_value: Option<Decimal>,
    pub max_open_value: Option<Decimal>,
}

impl RiskLimits {
    /// The limit that the market has in place of the general one: its own, or else its wildcard's.
    pub fn of_market(&self, market: &Name, pick: fn(&Sizes) -> Option<Decimal>) -> Option<Decimal> {
        if self.markets.is_empty() {
            return None;
        }
        let under = |entry: &Name| self.markets.get(entry).and_then(pick);
        under(market).or_else(|| under(&wildcard_of(market)?))
    }

    /// For the collar, or to value market orders.
    pub fn reads_book(&self) -> bool {
        let limits_value = |sizes: &Sizes| sizes.max_order_value.or(sizes.max_open_value).is_some();
        self.price_collar_percent.is_some() || self.all_sizes().any(limits_value)
    }

    pub fn limits_positions(&self) -> bool {
        self.all_sizes().any(|sizes| sizes.max_position.is_some())
    }

    fn all_sizes(&self) -> impl Iterator<Item = &Sizes> {
        self.markets.values().chain([&self.sizes])
    }
}
