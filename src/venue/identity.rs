//! Which exchange an account's settings lead to, however they are spelt.

use secrecy::ExposeSecret;
use url::{Host, Url};

use super::Settings;
use crate::protocol::Name;

/// Under each, Bybit serves `api`, `api-testnet` or `api-demo`.
const BYBIT_DOMAINS: [&str; 13] = [
    "bybit.com",
    "bytick.com",
    "byhkbit.com",
    "bybit.nl",
    "bybit.eu",
    "bybit.tr",
    "bybit-tr.com",
    "bybit.kz",
    "bybit.ae",
    "bybit.id",
    "bybitgeorgia.ge",
    "manepa.jp",
    "spark-fintech.com",
];

/// The environment that one of the venue's own hosts serves.
fn environment_of(venue: &str, host: &str) -> Option<&'static str> {
    let (first, domain) = host.split_once('.')?;
    match venue {
        "bybit" if BYBIT_DOMAINS.contains(&domain) => match first {
            "api" => Some("production"),
            "api-testnet" => Some("sandbox"),
            "api-demo" => Some("demo"),
            _ => None,
        },
        "bullish" => match host.trim_start_matches("registered.") {
            "api.exchange.bullish.com" | "prod.access.bullish.com" => Some("production"),
            "api.simnext.bullish-test.com" | "simnext.access.bullish.com" => Some("sandbox"),
            _ => None,
        },
        "rails" => match domain {
            "rails.xyz" => Some("production"),
            "sandbox.rails.xyz" => Some("sandbox"),
            _ => None,
        },
        _ => None,
    }
}

/// The host in its one spelling, and the port unless that is the scheme's own.
fn host_and_port(url: &str) -> Option<(String, Option<u16>)> {
    let url = Url::parse(url).ok()?;
    let host = match url.host()? {
        Host::Ipv4(ip) if ip == std::net::Ipv4Addr::LOCALHOST => "localhost".to_owned(),
        Host::Ipv6(ip) if ip.is_loopback() => "localhost".to_owned(),
        host => host.to_string().trim_end_matches('.').to_owned(),
    };
    Some((host, url.port()))
}

impl Settings {
    /// `VENUE:ENVIRONMENT`, and `@HOST` unless the REST host is one of the venue's own. The journal keeps it, so a change
    /// to its form, or a host that is added to a venue's own, needs a migration.
    pub fn identity(&self) -> Name {
        let venue = &self.venue;
        let environment = self.environment.as_deref().unwrap_or("sandbox");
        let Some((host, port)) = self.rest.as_deref().and_then(host_and_port) else {
            return format!("{venue}:{environment}").into();
        };
        match (environment_of(venue, &host), port) {
            (Some(environment), _) => format!("{venue}:{environment}").into(),
            (None, Some(port)) => format!("{venue}:{environment}@{host}:{port}").into(),
            (None, None) => format!("{venue}:{environment}@{host}").into(),
        }
    }

    /// Recognises an account under a new name, without telling its key. One key may reach several trading accounts.
    pub fn key_digest(&self) -> String {
        let trading_account = self.options.get("trading_account_id").map_or("", String::as_str);
        let text = format!("ordergate books\n{}\n{trading_account}", self.key.expose_secret());
        hex::encode(&ring::digest::digest(&ring::digest::SHA256, text.as_bytes()).as_ref()[..16])
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::venue::testing::settings;

    /// Nothing is dialled.
    fn identity(venue: &str, environment: Option<&str>, rest: Option<&str>) -> Name {
        let base = settings("rails", &["ETH-USDT"], "").venue;
        let environment = environment.map(Name::new);
        Settings { venue: venue.into(), environment, rest: rest.map(str::to_owned), ..base }.identity()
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
