//! `ordergate init`: a config to start from, which keeps its socket and state beside itself.

use std::io::Write;
use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Context, anyhow};
use clap::Args;
use ordergate_venue::Adapter;

use super::say;
use crate::venues::{ADAPTERS, adapter};

/// In place of a venue: the first venue's simulator.
const SIM: &str = "sim";
const SIM_ADDRESS: &str = "127.0.0.1:9000";

#[derive(Args)]
pub(super) struct Options {
    #[arg(long, default_value = SIM, value_parser = choices())]
    #[arg(help = format!("{SIM} is short for `--venue {} --sim`", ADAPTERS[0].name))]
    venue: String,
    /// Point it at the venue's simulator, on this address
    #[arg(long, value_name = "ADDR", num_args = 0..=1, default_missing_value = SIM_ADDRESS)]
    sim: Option<SocketAddr>,
    /// The file to write; one that exists is left alone
    #[arg(long, short, value_name = "FILE", default_value = "ordergate.toml")]
    config: PathBuf,
}

fn choices() -> Vec<&'static str> {
    ADAPTERS.iter().map(|adapter| adapter.name).chain([SIM]).collect()
}

fn config_for_simulator(adapter: &Adapter, simulator: &str, address: SocketAddr) -> String {
    let venue = adapter.name;
    let markets = adapter.simulated_markets;
    format!(
        r#"# A gateway for `ordergate sim {simulator}`.
socket = "ordergate.sock"
state_dir = "state"

[accounts.main]
venue = "{venue}"
markets = {markets:?}
api_key = "demo"
api_secret = "demo"

[accounts.main.endpoints]
rest = "http://{address}"
ws = "ws://{address}"
"#
    )
}

pub(super) fn run(options: &Options) -> anyhow::Result<()> {
    let (adapter, sim) = match options.venue.as_str() {
        SIM => (ADAPTERS[0], Some(options.sim.unwrap_or(SIM_ADDRESS.parse()?))),
        name => (adapter(name).map_err(|why| anyhow!(why))?, options.sim),
    };
    let simulator = crate::sim::model(adapter.name)?.name;
    let text = match sim {
        Some(address) => config_for_simulator(adapter, simulator, address),
        None => adapter.sample_config.replace("/run/ordergate/", "").replace("/var/lib/ordergate", "state"),
    };
    let path = options.config.display();
    let written = std::fs::File::create_new(&options.config).and_then(|mut file| file.write_all(text.as_bytes()));
    written.with_context(|| format!("cannot write {path}"))?;
    let first = match sim {
        Some(address) => format!("ordergate sim {simulator} --listen {address} &"),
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
