use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{AccountState, ClusterStatus, Decimal, MarketState, Name, Scope};

/// The state of the gateway, as `status` reports it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct Status {
    pub version: Name,
    pub uptime_ms: u64,
    /// Why the journal cannot be written. While this is set, only urgent exits are placed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub journal_error: Option<String>,
    /// Why the journal is thought to be missing or older. Likewise, until an admin resumes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub journal_doubt: Option<String>,
    pub accounts: BTreeMap<Name, AccountStatus>,
    pub strategies: BTreeMap<Name, StrategyStatus>,
    pub halts: Vec<Scope>,
    /// A strategy sees its own. An admin sees all, and under `(unowned)` what the venue holds beyond them.
    pub positions: Vec<PositionStatus>,
    /// With `[cluster]` in the config.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cluster: Option<ClusterStatus>,
}

impl Status {
    /// Why entries are refused on every account.
    pub fn refusals(&self) -> impl Iterator<Item = &String> {
        let of_cluster = self.cluster.iter().flat_map(|cluster| &cluster.problem);
        self.journal_error.iter().chain(&self.journal_doubt).chain(of_cluster)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct AccountStatus {
    pub state: AccountState,
    pub venue: Name,
    pub tier: Name,
    /// The time left of a ban or a throttle.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retry_after_ms: Option<u64>,
    /// The latest trouble with the venue, while the account is not ready and for a minute after it occurred.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_error: Option<String>,
    #[serde(default)]
    pub markets: BTreeMap<Name, MarketStatus>,
    pub connections: BTreeMap<Name, ConnectionStatus>,
    pub budgets: BTreeMap<Name, BudgetStatus>,
    pub caps: BTreeMap<Name, CapStatus>,
    /// How many of the venue's messages and rows could not be read since the start.
    #[serde(default)]
    pub unreadable: u64,
    /// How many of its errors had a code that the gateway does not know.
    #[serde(default)]
    pub unknown_codes: u64,
    /// What is queued, and why.
    pub waiting: Vec<WaitStatus>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct MarketStatus {
    pub state: MarketState,
    /// Why it takes no orders.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct ConnectionStatus {
    /// `up`, `handover`, `dialling` or `down`.
    pub state: Name,
    /// How long it has been up, or not up.
    pub for_ms: u64,
    pub dials: u64,
}

impl ConnectionStatus {
    pub fn is_up(&self) -> bool {
        matches!(self.state.as_str(), "up" | "handover")
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct BudgetStatus {
    pub limit: u32,
    pub window_ms: u64,
    /// Spent by the gateway within the window.
    pub used: u32,
    /// Spent by others, as far as the venue's feedback shows.
    pub outside: u32,
    /// Held back for cancels, and for an exit while a position is held.
    pub reserved: u32,
    /// What is left for new orders: the limit, less all of the above.
    pub remaining: u32,
    /// Spent by the gateway since it started.
    pub spent: u64,
    /// The time left, while the venue has told us to wait.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub closed_ms: Option<u64>,
    /// Likewise, where only reads have to wait.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reads_closed_ms: Option<u64>,
}

/// An open-order cap.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct CapStatus {
    pub limit: u32,
    /// Slots taken by the gateway's orders.
    pub open: u32,
    /// Slots taken by orders placed elsewhere.
    pub foreign: u32,
}

/// One queue that is not empty.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct WaitStatus {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub strategy: Option<Name>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub market: Option<Name>,
    /// `place`, `amend`, `cancel` or `request`.
    pub op: Name,
    pub count: u64,
    pub longest_ms: u64,
    pub reason: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct StrategyStatus {
    pub connected: bool,
    pub weight: u32,
    /// Orders that are not final, queued ones included.
    pub orders: u64,
    /// Places, amends, cancels and requests sent for it.
    pub sent: u64,
    /// How long its recent places waited in the queue, as a moving average.
    pub wait_us: u64,
    /// How long the venue took to answer them, likewise.
    pub latency_us: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct PositionStatus {
    pub strategy: Name,
    pub account: Name,
    pub market: Name,
    /// The leg, in hedge mode.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub position_index: Option<u8>,
    /// Short is negative.
    pub qty: Decimal,
    /// The average price at which it was opened, if that is known.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub entry_price: Option<Decimal>,
}
