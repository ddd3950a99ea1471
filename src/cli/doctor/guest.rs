//! The gateway that `doctor` runs for itself while the daemon is stopped.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use nix::unistd::{Gid, Uid, geteuid, setgid, setgroups, setuid};

use crate::config::{Config, Peers};
use crate::daemon::Daemon;

/// Options that would have the venue cancel the stopped daemon's orders once the guest has gone.
const DEAD_MAN_OPTIONS: [&str; 2] = ["dead_man_seconds", "dcp_seconds"];

pub(super) struct Guest {
    daemon: Daemon,
    _socket_folder: tempfile::TempDir,
}

impl Guest {
    pub fn socket(&self) -> &Path {
        self.daemon.socket()
    }
}

pub(super) fn start(mut config: Config) -> anyhow::Result<Guest> {
    become_owner_of(&config.state_dir)?;
    let folder = tempfile::tempdir().context("cannot make a folder for a socket")?;
    (config.socket, config.metrics) = (folder.path().join("doctor.sock"), None);
    (config.busy_poll, config.cpu) = (Duration::ZERO, None);
    config.native = Default::default();
    config.peers = Peers::only_this_user();
    let engine = &mut config.engine;
    (engine.guest, engine.allow_unlisted, engine.cancel_on_shutdown) = (true, true, true);
    engine.strategies.clear();
    for account in &mut engine.accounts {
        account.venue.options.retain(|name, _| !DEAD_MAN_OPTIONS.contains(&name.as_str()));
    }
    Ok(Guest { daemon: Daemon::spawn(config, None)?, _socket_folder: folder })
}

/// A file that root left in the service's state folder would keep the service from starting.
fn become_owner_of(state_dir: &Path) -> anyhow::Result<()> {
    let Ok(folder) = std::fs::metadata(state_dir) else { return Ok(()) };
    if !geteuid().is_root() || folder.uid() == 0 {
        return Ok(());
    }
    let (user, group) = (Uid::from_raw(folder.uid()), Gid::from_raw(folder.gid()));
    setgroups(&[group])
        .and_then(|()| setgid(group))
        .and_then(|()| setuid(user))
        .with_context(|| format!("cannot act as the owner of {}", state_dir.display()))
}
