//! The venue's entry in the gateway's list.

mod rates;

use ordergate_venue::{Adapter, DemoScript};
use serde_json::Value;

pub static ADAPTER: Adapter = Adapter {
    name: "bybit",
    new: crate::new,
    environment_of,
    takes_wildcards: true,
    has_margin_mode: true,
    sample_config: include_str!("../sample.toml"),
    simulated_markets: &["linear:ETHUSDT", "spot:ETHUSDT"],
    demo: DemoScript {
        market: "linear:ETHUSDT",
        sim_flags: &["--ban", "4s"],
        account_config: "options = { ban_seconds = 4 }",
        limit: "Bybit's default of 10 orders a second, and 10 more by batch, with the IP ban cut to 4 s",
        client_rate: 10,
        read_path: "/v5/account/info",
    },
    commands: &[rates::COMMAND],
    refusal_code,
};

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

fn refusal_code(body: &Value) -> Option<&Value> {
    let code = &body["retCode"];
    if code.is_null() || *code == 0 { None } else { Some(code) }
}
