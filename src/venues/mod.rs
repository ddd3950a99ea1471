//! The list of venues.

pub(crate) mod dialects;

use ordergate_sim::Model;
use ordergate_venue::Adapter;

pub(crate) static ADAPTERS: &[&Adapter] =
    &[&ordergate_rails::ADAPTER, &ordergate_bybit::ADAPTER, &ordergate_bullish::ADAPTER];

pub(crate) static SIMULATORS: &[&Model] =
    &[&ordergate_rails_sim::MODEL, &ordergate_bybit_sim::MODEL, &ordergate_bullish_sim::MODEL];

/// The error starts with the config's key at fault.
pub(crate) fn adapter(name: &str) -> Result<&'static Adapter, String> {
    let found = ADAPTERS.iter().find(|adapter| adapter.name == name);
    found.copied().ok_or_else(|| format!("venue: `{name}` is not one of {}", names_of(|_| true)))
}

/// The venues that have something, for a message.
pub(crate) fn names_of(has: impl Fn(&Adapter) -> bool) -> String {
    let names: Vec<_> = ADAPTERS.iter().filter(|adapter| has(adapter)).map(|adapter| adapter.name).collect();
    names.join(", ")
}
