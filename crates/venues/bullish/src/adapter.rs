//! The venue's entry in the gateway's list.

use ordergate_venue::{Adapter, DemoScript};

pub static ADAPTER: Adapter = Adapter {
    name: "bullish",
    new: crate::new,
    environment_of,
    takes_wildcards: false,
    has_margin_mode: false,
    sample_config: include_str!("../sample.toml"),
    simulated_markets: &["ETHUSDC", "BTCUSDC"],
    demo: DemoScript {
        market: "ETHUSDC",
        sim_flags: &["--ban", "4s"],
        account_config: "options = { ban_seconds = 4 }",
        limit: "Bullish's 50 requests a second and 500 in 10 s for each IP, with the block cut to 4 s",
        client_rate: 50,
        read_path: "/v1/accounts/asset",
    },
    commands: &[],
    refusal_code: |_| None,
};

fn environment_of(host: &str) -> Option<&'static str> {
    match host.trim_start_matches("registered.") {
        "api.exchange.bullish.com" | "prod.access.bullish.com" => Some("production"),
        "api.simnext.bullish-test.com" | "simnext.access.bullish.com" => Some("sandbox"),
        _ => None,
    }
}
