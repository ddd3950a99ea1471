//! The gateway that `flatten --direct` runs for itself.

use std::time::Duration;

use anyhow::{Context, bail};
use ordergate_base::time::secs;
use ordergate_io::block_on;
use ordergate_journal::{StateDir, copy_state};
use ordergate_protocol::Hello;

use crate::cli::admin::warn;
use crate::cli::stand_in::{self, StandIn};
use crate::cli::{Socket, status};

/// Longer than it runs, so that it leaves the orders of other strategies to the daemon.
const NO_GRACE_ENDS: Duration = secs(365 * 86_400);

fn is_daemon_working(socket: &Socket) -> bool {
    let ask = async { status::fetch(&mut socket.connect(Hello::observer()).await?).await };
    block_on(async { tokio::time::timeout(secs(3), ask).await? }).is_ok()
}

/// It uses the daemon's journal if it can. Otherwise it works on a copy, and the daemon later finds the closes by their
/// marks, as it does any exit that left without a record. Returns whether it is on the journal itself.
pub(super) fn start(socket: &Socket) -> anyhow::Result<(StandIn, bool)> {
    let mut config = socket.config.load(true)?;
    stand_in::become_owner_of(&config.state_dir)?;
    let is_in_use = StateDir::lock(&config.state_dir).is_err();
    if is_in_use && is_daemon_working(socket) {
        bail!("the gateway is running, and its strategies would go on trading; leave out --direct");
    }
    let folder = tempfile::tempdir().context("cannot make a folder for a socket")?;
    let is_on_journal = !is_in_use && config.cluster.is_none();
    if !is_on_journal {
        config.cluster = None;
        if let Err(error) = copy_state(&config.state_dir, folder.path()) {
            warn(&format!("going on without the journal, so no position has an owner: {error:#}"))?;
        }
        config.state_dir = folder.path().to_owned();
    }
    config.engine.restart_grace = NO_GRACE_ENDS;
    config.engine.cancel_on_shutdown = false;
    // It places no entries, and must change nothing but the positions.
    for account in &mut config.engine.accounts {
        account.venue.margin = None;
    }
    Ok((stand_in::start(config, folder)?, is_on_journal))
}
