//! Accounts for the parts' tests.

use ordergate_base::time::secs;
pub use ordergate_bybit::ADAPTER as BYBIT;
pub use ordergate_rails::ADAPTER as RAILS;
use ordergate_venue::Adapter;

use crate::{AccountSettings, OnBan};

/// An account on loopback, with the config's defaults.
pub fn account(adapter: &'static Adapter, markets: &[&str]) -> AccountSettings {
    AccountSettings {
        name: "main".into(),
        venue: ordergate_venue::testing::settings(adapter, markets),
        address: None,
        network: String::new(),
        on_ban: OnBan::CancelAll,
        exclusive: false,
        failover_after: secs(5),
        cancel_reserve_percent: 20,
        burst_percent: 25,
        reconcile_every: secs(60),
        allow_writes: Vec::new(),
        risk: None,
    }
}
