//! The venue's entry in the gateway's list.

use ordergate_venue::Adapter;

pub static ADAPTER: Adapter =
    Adapter { name: "bybit", new: crate::new, environment_of, takes_wildcards: true, has_margin_mode: true };

/// Under each, Bybit serves `api`, `api-testnet` or `api-demo`.
const DOMAINS: [&str; 13] = [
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

fn environment_of(host: &str) -> Option<&'static str> {
    let (first, domain) = host.split_once('.')?;
    if !DOMAINS.contains(&domain) {
        return None;
    }
    match first {
        "api" => Some("production"),
        "api-testnet" => Some("sandbox"),
        "api-demo" => Some("demo"),
        _ => None,
    }
}
