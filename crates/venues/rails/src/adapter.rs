//! The venue's entry in the gateway's list.

use ordergate_venue::{Adapter, DemoScript};

pub static ADAPTER: Adapter = Adapter {
    name: "rails",
    new: crate::new,
    environment_of,
    takes_wildcards: false,
    has_margin_mode: false,
    sample_config: include_str!("../sample.toml"),
    simulated_markets: &["ETH-USDT", "BTC-USDT"],
    demo: DemoScript {
        market: "ETH-USDT",
        sim_flags: &["--window", "3s", "--ban", "4s"],
        account_config: "limits = { account = { limit = 250, window = '3s' } }",
        limit: "Rails' retail limit of 250 requests a minute, with the minute cut to 3 s and the ban to 4 s",
        client_rate: 83,
        read_path: "/api/v1/positions",
    },
    commands: &[],
    refusal_code: |_| None,
};

fn environment_of(host: &str) -> Option<&'static str> {
    let (_, domain) = host.split_once('.')?;
    match domain {
        "rails.xyz" => Some("production"),
        "sandbox.rails.xyz" => Some("sandbox"),
        _ => None,
    }
}
