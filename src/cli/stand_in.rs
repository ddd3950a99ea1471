//! A gateway that a command runs for itself in the place of the daemon.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use nix::unistd::{Gid, Uid, geteuid, setgid, setgroups, setuid};
use ordergate_records::HoldingRow;

use crate::config::{Config, Peers};
use crate::daemon::Daemon;

/// Options that would have the venue cancel the stopped daemon's orders once this one has gone.
const DEAD_MAN_OPTIONS: [&str; 2] = ["dead_man_seconds", "dcp_seconds"];

pub(super) struct StandIn {
    daemon: Daemon,
    _folder: tempfile::TempDir,
}

impl StandIn {
    pub fn socket(&self) -> &Path {
        self.daemon.socket()
    }

    /// The positions in the journal, which a guest does not take up.
    pub fn left_positions(&self) -> &[HoldingRow] {
        &self.daemon.left_positions
    }
}

/// For `doctor`: see [`Settings::guest`](ordergate_engine::Settings::guest).
pub(super) fn guest(mut config: Config) -> anyhow::Result<StandIn> {
    become_owner_of(&config.state_dir)?;
    let engine = &mut config.engine;
    engine.guest = true;
    engine.allow_unlisted = true;
    engine.cancel_on_shutdown = true;
    engine.strategies.clear();
    start(config, tempfile::tempdir().context("cannot make a folder for a socket")?)
}

/// Its socket is in `folder`, which goes with it.
pub(super) fn start(mut config: Config, folder: tempfile::TempDir) -> anyhow::Result<StandIn> {
    config.socket = folder.path().join("stand-in.sock");
    config.metrics = None;
    config.busy_poll = Duration::ZERO;
    config.cpu = None;
    config.native = Default::default();
    config.peers = Peers::only_this_user();
    for account in &mut config.engine.accounts {
        account.venue.options.retain(|name, _| !DEAD_MAN_OPTIONS.contains(&name.as_str()));
    }
    Ok(StandIn { daemon: Daemon::spawn(config, None)?, _folder: folder })
}

/// A file that root left in the service's state folder would keep the service from starting.
pub(super) fn become_owner_of(state_dir: &Path) -> anyhow::Result<()> {
    let Ok(folder) = std::fs::metadata(state_dir) else { return Ok(()) };
    if !geteuid().is_root() || folder.uid() == 0 {
        return Ok(());
    }
    let user = Uid::from_raw(folder.uid());
    let group = Gid::from_raw(folder.gid());
    setgroups(&[group])
        .and_then(|()| setgid(group))
        .and_then(|()| setuid(user))
        .with_context(|| format!("cannot act as the owner of {}", state_dir.display()))
}
