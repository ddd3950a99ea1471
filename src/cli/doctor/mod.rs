//! `doctor`: tries each account against its venue.
//!
//! Whatever it asks a venue goes through a gateway, and so stays inside the budgets and bans. That is the running
//! daemon, or else a guest on the daemon's state folder.

mod account;
mod network;
mod report;
mod trade;
mod unowned;
mod verdicts;

use std::path::Path;

use anyhow::{Context, bail, ensure};
use clap::Args;
use ordergate_base::text::listed;
use ordergate_client::Client;
use ordergate_io::block_on;
use ordergate_protocol::{ClusterStatus, Hello, Name};
use ordergate_venue::wildcard::covers;
use tokio::signal::unix::{SignalKind, signal};

use self::account::Patient;
use self::report::Report;
use super::stand_in::StandIn;
use super::{Socket, say};
use crate::config::Config;

#[derive(Args)]
pub(super) struct Options {
    /// Also place, amend and cancel one post-only order of the least size, far from the market
    #[arg(long)]
    trade: bool,
    /// The market for --trade [default: the account's first that is trading]
    #[arg(long, requires = "trade")]
    market: Option<Name>,
    /// Only this account
    #[arg(long)]
    account: Option<Name>,
    #[command(flatten)]
    socket: Socket,
}

pub(super) fn run(options: &Options) -> anyhow::Result<()> {
    let socket = options.socket.path()?;
    let beside_daemon = is_listening(&socket)?;
    let mut config = options.socket.config.load(!beside_daemon)?;
    // A guest could not know what the leader spends.
    ensure!(
        beside_daemon || config.cluster.is_none(),
        "in a cluster, `doctor` asks through the leader; start this node"
    );
    choose(&mut config, options)?;
    let guest = if beside_daemon { None } else { Some(super::stand_in::guest(config.clone())?) };
    let socket = guest.as_ref().map_or(&*socket, StandIn::socket);
    say(if beside_daemon {
        format!("asking through the gateway at {}", socket.display())
    } else {
        format!("no gateway is running; asking within the budgets that {} records", config.state_dir.display())
    })?;
    let failures = block_on(async {
        let mut terminate = signal(SignalKind::terminate())?;
        let mut hangup = signal(SignalKind::hangup())?;
        // However it ends, the gateway cancels the order of a strategy that has gone.
        tokio::select! {
            failures = examine_all(&config, socket, options, guest.as_ref()) => failures,
            _ = tokio::signal::ctrl_c() => bail!("interrupted"),
            _ = terminate.recv() => bail!("terminated"),
            _ = hangup.recv() => bail!("the terminal has gone"),
        }
    })?;
    ensure!(failures == 0, "{failures} of the checks failed");
    say(if options.trade { "no check failed" } else { "no check failed; --trade also tries an order" })
}

fn is_listening(socket: &Path) -> anyhow::Result<bool> {
    match std::os::unix::net::UnixStream::connect(socket) {
        Err(error) if error.kind() == std::io::ErrorKind::PermissionDenied => {
            Err(error).with_context(|| format!("cannot use the gateway at {}", socket.display()))
        }
        connection => Ok(connection.is_ok()),
    }
}

/// Leaves only the accounts that the options name.
fn choose(config: &mut Config, options: &Options) -> anyhow::Result<()> {
    let accounts = &mut config.engine.accounts;
    if let Some(name) = &options.account {
        let Some(index) = accounts.iter().position(|account| account.name == *name) else {
            let known = listed(accounts.iter().map(|account| &account.name));
            bail!("there is no account `{name}`; the config has {known}");
        };
        *accounts = vec![accounts.swap_remove(index)];
        config.egresses = vec![config.egresses.swap_remove(index)];
    }
    let markets = || accounts.iter().flat_map(|account| &account.venue.markets);
    match options
        .market
        .as_ref()
        .filter(|market| !accounts.iter().any(|account| covers(&account.venue.markets, market)))
    {
        Some(market) => bail!("there is no market `{market}`; the config has {}", listed(markets())),
        None => Ok(()),
    }
}

/// Through a standby, the leader's key and network would pass for this node's.
async fn check_leads(socket: &Path) -> anyhow::Result<()> {
    let status = super::status::fetch(&mut Client::connect(socket, Hello::observer()).await?).await?;
    if let Some(ClusterStatus { node, leader: Some(leader), .. }) = status.cluster {
        ensure!(
            node == leader,
            "only the leader talks to the venues; run this on {leader}, or after `ordergate handover --to {node}`"
        );
    }
    Ok(())
}

/// Returns how many checks failed.
async fn examine_all(
    config: &Config,
    socket: &Path,
    options: &Options,
    guest: Option<&StandIn>,
) -> anyhow::Result<usize> {
    if config.cluster.is_some() {
        check_leads(socket).await?;
    }
    let mut failures = 0;
    for (settings, egress) in config.engine.accounts.iter().zip(&config.egresses) {
        say(format_args!("\naccount {}, on {}", settings.name, settings.venue.adapter.name))?;
        let mut patient = Patient::new(settings, socket, guest.is_none()).await?;
        let mut report = Report::default();
        if patient.examine(egress, &mut report).await? {
            unowned::check(&mut patient, guest.map(StandIn::left_positions), &mut report.checkup).await;
            let is_named = options.market.as_ref().is_none_or(|market| covers(&settings.venue.markets, market));
            if options.trade && is_named {
                trade::run(&mut patient, socket, options.market.as_ref(), &mut report).await?;
            }
            // Last, since the replies to orders name limits too.
            patient.check_limits(&mut report).await?;
        }
        failures += report.finish()?;
    }
    Ok(failures)
}
