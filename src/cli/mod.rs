//! The `ordergate` command.

mod admin;
mod capture;
mod check;
mod demo;
mod direct;
mod direct_cancel;
mod doctor;
mod flatten;
mod halt;
mod handover;
mod history;
mod init;
mod locate;
mod logging;
mod markets;
mod orders;
mod place;
mod request;
mod stand_in;
mod state;
mod status;
mod table;
mod top;
mod venue_commands;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use ordergate_base::text::printable;
use ordergate_io::block_on;
use ordergate_protocol::Name;
use tokio::signal::unix::{SignalKind, signal};

use self::locate::{BadConfig, ConfigFile, Socket};
use crate::config::{Config, parts};
use crate::daemon;
use crate::sim::{self, Simulator};

/// Owns a trading host's exchange connections, and keeps every strategy inside the limits.
#[derive(Parser)]
#[command(name = "ordergate", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Write a config for a venue or its simulator
    Init(init::Options),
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
    /// Try each account against its venue, and say what to do about each failure
    Doctor(doctor::Options),
    /// Record the gateway's traffic with its venues, without secrets, one JSON object a line
    Capture(capture::Options),
    /// Show what the gateway does for greedy strategies, on a simulated venue
    Demo(demo::Options),
    /// Run a simulated venue
    #[command(mut_arg("venue", |venue| venue.value_parser(sim::names())))]
    Sim(Box<sim::Flags>),
    /// Show accounts, connections, budgets, queues and bans
    Status {
        #[command(flatten)]
        socket: Socket,
        #[arg(long)]
        json: bool,
    },
    /// Watch budgets, orders, connections and strategies live
    Top(Socket),
    /// List the open orders
    Orders {
        #[command(flatten)]
        socket: Socket,
        #[arg(long)]
        strategy: Option<String>,
        /// One JSON object a line
        #[arg(long)]
        json: bool,
    },
    /// List the markets, with their states and trading rules
    Markets {
        #[arg(long)]
        market: Option<Name>,
        #[command(flatten)]
        options: state::Options,
    },
    /// List the positions at the venue
    Positions {
        #[arg(long)]
        market: Option<Name>,
        /// Show this strategy's part of each; another than shell takes an admin
        #[arg(long)]
        strategy: Option<Name>,
        #[command(flatten)]
        options: state::Options,
    },
    /// List the balances at the venue
    Balances(state::Options),
    /// Make any other REST call of the venue, and print its answer
    Request(request::Options),
    /// Place an order, and wait until it rests or ends
    Place(Box<place::PlaceArgs>),
    /// Change an order's price, size or trigger, and wait until the venue has confirmed it
    Amend(place::AmendArgs),
    /// Cancel an order, and wait until it has ended
    Cancel(orders::CancelArgs),
    /// Cancel every strategy's orders
    CancelAll {
        /// Go to the venue by REST without the daemon, and cancel other people's orders in the config's markets too
        #[arg(long)]
        direct: bool,
        #[arg(long)]
        market: Option<String>,
        #[command(flatten)]
        account: orders::Account,
    },
    /// Print events as they happen, one JSON object a line
    Watch(orders::WatchArgs),
    /// Export the journal's order and fill events
    History(history::Options),
    /// Copy the journal into a new folder, also while the gateway runs
    Backup {
        folder: PathBuf,
        #[command(flatten)]
        config: ConfigFile,
    },
    /// Cancel the quotes and refuse entries until `resume`. Stops stay, and positions can be closed.
    Halt(halt::ScopeArgs),
    /// Lift the halt that has exactly this scope
    Resume(halt::ScopeArgs),
    /// Halt, cancel the quotes, and close the positions
    Flatten(flatten::Options),
    /// Validate the config and apply it, or change nothing
    Reload(Socket),
    /// Move a cluster's lead to a standby, and wait until that trades
    Handover(handover::Options),
    /// Give a strategy the open orders and the positions that nobody owns, or another strategy's
    Adopt(admin::AdoptArgs),
    /// Give a strategy a part of the position that nobody owns, or take some from it
    SetPosition(admin::PositionArgs),
    #[command(flatten)]
    OfVenue(venue_commands::Invocation),
    /// Print a shell's completions
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages into a folder
    #[command(hide = true)]
    Man { folder: PathBuf },
    /// Copy the config's key files to where the service's user can read them
    #[command(hide = true)]
    StageKeys {
        #[command(flatten)]
        config: ConfigFile,
        #[arg(long, value_name = "DIR")]
        to: PathBuf,
        #[arg(long, value_name = "USER")]
        owner: String,
    },
}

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
            let path = file.path();
            let config = Config::load(&path, true).map_err(BadConfig)?;
            let _logging = logging::start(config.log_format);
            daemon::run(config, path)
        }
        Command::Check { config, no_secrets } => check::run(&config.load(!no_secrets)?),
        Command::Doctor(options) => doctor::run(&options),
        Command::Capture(options) => block_on(capture::run(&options)),
        Command::Demo(options) => demo::run(&options),
        Command::Sim(flags) => block_on(async {
            let sim::Flags(options) = *flags;
            let mut terminate = signal(SignalKind::terminate())?;
            let simulator = Simulator::with(&options)?;
            say(format_args!("simulating {} on {}", options.venue, simulator.address()))?;
            tokio::select! { _ = terminate.recv() => {}, _ = tokio::signal::ctrl_c() => {} }
            say(simulator.stats())
        }),
        Command::Status { socket, json } => block_on(status::run(&socket, json)),
        Command::Init(options) => init::run(&options),
        Command::Top(socket) => block_on(top::run(&socket)),
        Command::Orders { socket, strategy, json } => block_on(orders::list(&socket, strategy.as_deref(), json)),
        Command::Place(args) => block_on(place::place(*args)),
        Command::Amend(args) => block_on(place::amend(args)),
        Command::Markets { market, options } => block_on(state::markets(&options, market)),
        Command::Positions { market, strategy, options } => block_on(state::positions(&options, market, strategy)),
        Command::Balances(options) => block_on(state::balances(&options)),
        Command::Request(options) => block_on(request::run(options)),
        Command::Cancel(args) => block_on(orders::cancel(args)),
        Command::CancelAll { direct: false, market, account, .. } => {
            block_on(orders::cancel_all(&account, market.as_deref()))
        }
        Command::CancelAll { market, account, .. } => {
            block_on(direct_cancel::run(&account.socket.config.path(), account.account.as_deref(), market.as_deref()))
        }
        Command::Watch(args) => block_on(orders::watch(args)),
        Command::History(options) => history::run(options),
        Command::Halt(args) => block_on(halt::halt(args)),
        Command::Resume(args) => block_on(halt::resume(args)),
        Command::Flatten(options) => flatten::run(&options),
        Command::Backup { folder, config } => {
            ordergate_journal::back_up(&config.load(false)?.state_dir, &folder)?;
            say(format_args!("the backup is in {}", folder.display()))
        }
        Command::Reload(socket) => block_on(admin::reload(&socket)),
        Command::Handover(options) => block_on(handover::run(options)),
        Command::Adopt(args) => block_on(admin::adopt(args)),
        Command::SetPosition(args) => block_on(admin::set_position(args)),
        Command::OfVenue(invocation) => block_on(venue_commands::run(invocation)),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "ordergate", &mut script);
            Ok(std::io::stdout().write_all(&script)?)
        }
        Command::StageKeys { config, to, owner } => parts::stage_keys(&config.path(), &to, &owner),
        Command::Man { folder } => Ok(clap_mangen::generate_to(Cli::command(), folder)?),
    }
}

/// `println!`, without its panic on a closed pipe.
fn say(text: impl std::fmt::Display) -> anyhow::Result<()> {
    Ok(writeln!(std::io::stdout(), "{text}")?)
}
