//! The `ordergate` command.

mod check;
mod demo;
mod direct;
mod logging;
mod status;
mod table;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use clap::{Args, Parser, Subcommand};
use tokio::signal::unix::{SignalKind, signal};

use crate::client::Client;
use crate::config::{Config, DEFAULT_SOCKET};
use crate::daemon::{self, block_on};
use crate::protocol::Hello;
use crate::sim::{self, Simulator};
use crate::text::printable;

/// Owns a trading host's exchange connections, and keeps every strategy inside the limits.
#[derive(Parser)]
#[command(name = "ordergate", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the gateway
    Run(ConfigFile),
    /// Validate a config and print the limits in force, without dialling anything
    Check {
        #[command(flatten)]
        config: ConfigFile,
        /// Do not read keys and secrets, as when systemd supplies them
        #[arg(long)]
        no_secrets: bool,
    },
    /// Show what the gateway does for greedy strategies, on a simulated venue
    Demo(demo::Options),
    /// Run a simulated venue
    Sim(sim::Options),
    /// Show accounts, connections, budgets, queues and bans
    Status {
        #[command(flatten)]
        socket: Socket,
        #[arg(long)]
        json: bool,
    },
}

#[derive(Args)]
struct ConfigFile {
    #[arg(long, short, value_name = "FILE", env = "ORDERGATE_CONFIG", default_value = "/etc/ordergate/ordergate.toml")]
    config: PathBuf,
}

impl ConfigFile {
    fn load(&self, secrets: bool) -> Result<Config, BadConfig> {
        Config::load(&self.config, secrets).map_err(BadConfig)
    }
}

#[derive(Args)]
struct Socket {
    /// The gateway's socket
    #[arg(long, value_name = "PATH", env = "ORDERGATE_SOCKET", default_value = DEFAULT_SOCKET)]
    socket: PathBuf,
}

impl Socket {
    async fn connect(&self, hello: Hello) -> anyhow::Result<Client> {
        let mut client = Client::connect(&self.socket, hello)
            .await
            .with_context(|| format!("cannot use the gateway at {}", self.socket.display()))?;
        client.reconnect_for(crate::time::secs(2));
        Ok(client)
    }
}

/// Exits with 2, which tells systemd that a restart cannot help.
#[derive(Debug)]
struct BadConfig(String);

impl std::fmt::Display for BadConfig {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for BadConfig {}

pub fn main() -> ExitCode {
    match execute(Cli::parse().command) {
        Ok(()) => ExitCode::SUCCESS,
        // The reader, such as `head`, has seen enough.
        Err(error)
            if error
                .downcast_ref::<std::io::Error>()
                .is_some_and(|error| error.kind() == std::io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            let _ = writeln!(std::io::stderr(), "ordergate: {}", printable(&format!("{error:#}"), 4000));
            ExitCode::from(if error.is::<BadConfig>() { 2 } else { 1 })
        }
    }
}

fn execute(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Run(file) => {
            let config = file.load(true)?;
            let _logging = logging::start(config.log_format);
            daemon::run(config, file.config)
        }
        Command::Check { config, no_secrets } => check::run(&config.load(!no_secrets)?),
        Command::Demo(options) => demo::run(&options),
        Command::Sim(options) => block_on(async {
            let mut terminate = signal(SignalKind::terminate())?;
            let simulator = Simulator::with(&options)?;
            say(format_args!("simulating {} on {}", options.venue, simulator.address()))?;
            tokio::select! { _ = terminate.recv() => {}, _ = tokio::signal::ctrl_c() => {} }
            say(simulator.stats())
        }),
        Command::Status { socket, json } => block_on(status::run(&socket, json)),
    }
}

/// `println!`, without its panic on a closed pipe.
fn say(text: impl std::fmt::Display) -> anyhow::Result<()> {
    Ok(writeln!(std::io::stdout(), "{text}")?)
}
