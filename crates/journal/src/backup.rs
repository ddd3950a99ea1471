//! A copy of the state folder that is whole even if a daemon is writing to it.

use std::fs::{self, DirBuilder, File};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use anyhow::{Context, ensure};
use ordergate_records::BACKUP;

use super::copy::{copy_database, forget_logins};
use super::dir::private_file;
use super::{FILE, schema, snapshot};

/// Makes the folder `to`, which appears only once it is complete. It holds no login, and a gateway that starts on it
/// knows it for a backup.
pub fn back_up(dir: &Path, to: &Path) -> anyhow::Result<()> {
    ensure!(dir.join(FILE).exists(), "there is no journal in {}", dir.display());
    ensure!(!to.exists(), "{} exists already; name a new folder", to.display());
    let parent = to.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let cannot_write = || format!("cannot write to {}", parent.display());
    DirBuilder::new().recursive(true).mode(0o700).create(parent).with_context(cannot_write)?;
    let draft = tempfile::Builder::new().prefix(".backup").tempdir_in(parent).with_context(cannot_write)?;
    fs::set_permissions(&draft, std::os::unix::fs::PermissionsExt::from_mode(0o700))?;

    let file = private_file(&draft.path().join(FILE))?;
    let mut copy = copy_database(dir, &draft.path().join(FILE)).context("cannot copy the journal")?;
    // An older daemon's journal keeps its format, so that the backup serves to go back to that release.
    if schema::check(&copy)? == schema::MIGRATIONS.len() {
        snapshot::catch_up(&mut copy, dir).context("cannot read the journal's log")?;
        copy.execute("REPLACE INTO checkpoints VALUES (?, 'yes')", [BACKUP.as_str()])?;
    } else {
        super::log::copy_segments(dir, draft.path()).context("cannot copy the journal's log")?;
    }
    forget_logins(&copy)?;
    drop(copy);
    file.sync_all()?;

    let tag = fs::read_to_string(dir.join("instance")).context("cannot read the gateway's tag")?;
    super::dir::replace_file(draft.path(), "instance", &tag)?;
    super::dir::replace_file(draft.path(), super::witness::WITNESS, "backup 0\n")?;
    fs::rename(draft.path(), to).with_context(cannot_write)?;
    Ok(File::open(parent)?.sync_all()?)
}

/// Puts the tag, the clock, and the journal without its history into the empty folder `to`, for a gateway that acts for
/// a moment in the place of the one that holds `dir`.
pub fn copy_state(dir: &Path, to: &Path) -> anyhow::Result<()> {
    for name in ["instance", "clock"].into_iter().filter(|name| dir.join(name).exists()) {
        fs::copy(dir.join(name), to.join(name))?;
    }
    private_file(&to.join(FILE))?;
    snapshot::read(dir)?.execute("VACUUM INTO ?", [to.join(FILE).to_string_lossy()])?;
    Ok(())
}
