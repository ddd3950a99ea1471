//! The state folder: its lock, and the small files that must outlast a damaged journal.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};

/// While it lives, no other daemon can use the folder.
pub(crate) struct StateDir {
    pub path: PathBuf,
    _lock: File,
}

pub(super) fn private_file(path: &Path) -> io::Result<File> {
    OpenOptions::new().write(true).create(true).truncate(false).mode(0o600).open(path)
}

impl StateDir {
    pub fn lock(path: &Path) -> anyhow::Result<StateDir> {
        let context = || format!("cannot use the state folder {}", path.display());
        DirBuilder::new().recursive(true).mode(0o700).create(path).with_context(context)?;
        let lock = private_file(&path.join("lock")).with_context(context)?;
        match lock.try_lock() {
            Ok(()) => Ok(StateDir { path: path.to_owned(), _lock: lock }),
            Err(TryLockError::WouldBlock) => bail!("another ordergate is using the state folder {}", path.display()),
            Err(TryLockError::Error(error)) => Err(error).with_context(context),
        }
    }

    pub fn read(&self, name: &str) -> Option<String> {
        fs::read_to_string(self.path.join(name)).ok()
    }

    /// Replaces a file whole, or not at all.
    pub fn write(&self, name: &str, text: &str) -> io::Result<()> {
        let draft = self.path.join(format!("{name}.new"));
        let mut file = private_file(&draft)?;
        file.set_len(0)?;
        file.write_all(text.as_bytes())?;
        file.sync_all()?;
        fs::rename(draft, self.path.join(name))
    }

    /// The number that marks this gateway's orders at the venues, and whether it is new.
    pub fn tag(&self) -> (u32, bool) {
        if let Some(tag) = self.read("instance").and_then(|text| u32::from_str_radix(text.trim(), 16).ok()) {
            return (tag, false);
        }
        let tag = fastrand::u32(1..);
        if let Err(error) = self.write("instance", &format!("{tag:08x}\n")) {
            tracing::error!("cannot save the instance tag: {error}");
        }
        (tag, true)
    }
}
