//! The venue's entry in the gateway's list.

use ordergate_venue::Adapter;

pub static ADAPTER: Adapter =
    Adapter { name: "bullish", new: crate::new, environment_of, takes_wildcards: false, has_margin_mode: false };

fn environment_of(host: &str) -> Option<&'static str> {
    match host.trim_start_matches("registered.") {
        "api.exchange.bullish.com" | "prod.access.bullish.com" => Some("production"),
        "api.simnext.bullish-test.com" | "simnext.access.bullish.com" => Some("sandbox"),
        _ => None,
    }
}
