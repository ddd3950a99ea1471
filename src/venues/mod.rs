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

#[cfg(test)]
mod tests {
    use ordergate_protocol::Name;
    use ordergate_venue::Settings;
    use ordergate_venue::testing::settings;

    use super::*;

    /// Nothing is dialled.
    fn identity(venue: &str, environment: Option<&str>, rest: Option<&str>) -> Name {
        let base = settings(adapter(venue).unwrap(), &[]);
        let environment = environment.map(Name::new);
        Settings { environment, rest: rest.map(str::to_owned), ..base }.identity()
    }

    #[test]
    fn a_venues_own_hosts_are_their_environment() {
        assert_eq!(identity("bybit", Some("production"), None), "bybit:production");
        for (venue, host, expected) in [
            ("bybit", "api.bybit.com", "bybit:production"),
            ("bybit", "API.Bytick.com.:443/", "bybit:production"),
            ("bybit", "api-testnet.bybit.com", "bybit:sandbox"),
            ("bybit", "api-demo.bybit.com", "bybit:demo"),
            ("bullish", "registered.api.exchange.bullish.com/trading-api", "bullish:production"),
            ("bullish", "api.simnext.bullish-test.com", "bullish:sandbox"),
            ("rails", "order.rails.xyz", "rails:production"),
            ("rails", "order.sandbox.rails.xyz", "rails:sandbox"),
        ] {
            for environment in [None, Some("sandbox"), Some("production")] {
                assert_eq!(identity(venue, environment, Some(&format!("https://{host}"))), expected, "{host}");
            }
        }
    }

    #[test]
    fn another_host_counts_with_its_port_and_its_environment() {
        for url in ["http://127.0.0.1:9000", "http://localhost:9000/", "https://[::1]:9000/trading-api"] {
            assert_eq!(identity("bullish", None, Some(url)), "bullish:sandbox@localhost:9000");
        }
        assert_eq!(identity("bybit", Some("production"), Some("http://127.0.0.2:80")), "bybit:production@127.0.0.2");
    }
}
