//! `ordergate init`: a config to start from, which keeps its socket and state beside itself.

use std::io::Write;
use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::Context;
use clap::Args;

use super::say;

/// Each venue's sample config, and two markets that its simulator has.
const VENUES: [(&str, &str, [&str; 2]); 3] = [
    ("rails", include_str!("../../config/rails.toml"), ["ETH-USDT", "BTC-USDT"]),
    ("bybit", include_str!("../../config/bybit.toml"), ["linear:ETHUSDT", "spot:ETHUSDT"]),
    ("bullish", include_str!("../../config/bullish.toml"), ["ETHUSDC", "BTCUSDC"]),
];

#[derive(Args)]
pub(super) struct Options {
    /// sim is short for `--venue rails --sim`
    #[arg(long, default_value = "sim", value_parser = ["rails", "bybit", "bullish", "sim"])]
    venue: String,
    /// Point it at the venue's simulator, on this address
    #[arg(long, value_name = "ADDR", num_args = 0..=1, default_missing_value = "127.0.0.1:9000")]
    sim: Option<SocketAddr>,
    /// The file to write; one that exists is left alone
    #[arg(long, short, value_name = "FILE", default_value = "ordergate.toml")]
    config: PathBuf,
}

pub(super) fn run(options: &Options) -> anyhow::Result<()> {
    let (venue, sample, markets) = VENUES.iter().find(|(name, ..)| *name == options.venue).unwrap_or(&VENUES[0]);
    let sim = options.sim.or((options.venue == "sim").then(|| SocketAddr::from(([127, 0, 0, 1], 9000))));
    let text = match sim {
        Some(address) => format!(
            "# A gateway for `ordergate sim {venue}`.\nsocket = \"ordergate.sock\"\nstate_dir = \"state\"\n\n[accounts.main]\nvenue = \"{venue}\"\n\
             markets = {markets:?}\napi_key = \"demo\"\napi_secret = \"demo\"\n\n[accounts.main.endpoints]\nrest = \"http://{address}\"\nws = \"ws://{address}\"\n"
        ),
        None => sample.replace("/run/ordergate/", "").replace("/var/lib/ordergate", "state"),
    };
    let path = options.config.display();
    let written = std::fs::File::create_new(&options.config).and_then(|mut file| file.write_all(text.as_bytes()));
    written.with_context(|| format!("cannot write {path}"))?;
    let first = match sim {
        Some(address) => format!("ordergate sim {venue} --listen {address} &"),
        None => "# beside it, put the key in ordergate.main.key and the secret in ordergate.main.secret, both mode 600"
            .into(),
    };
    // Commands find a file of the usual name by themselves.
    let export = if options.config.as_os_str() == "ordergate.toml" {
        String::new()
    } else {
        format!("  export ORDERGATE_CONFIG={:?}\n", std::path::absolute(&options.config)?)
    };
    say(format_args!(
        "wrote {path}. Next:\n\n{export}  {first}\n  ordergate doctor\n  ordergate run &\n  ordergate status"
    ))
}
