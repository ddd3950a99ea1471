//! The state folder: its lock, and the small files that must outlast a damaged journal.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};

/// While it lives, no other daemon can use the folder.
pub struct StateDir {
    pub path: PathBuf,
    lock: File,
}

/// Where a state folder has been used before.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Origin {
    New,
    ThisHost,
    OtherHost,
}

pub(super) fn private_file(path: &Path) -> io::Result<File> {
    OpenOptions::new().write(true).create(true).truncate(false).mode(0o600).open(path)
}

/// Replaces the file in one step, so that a crash leaves the old text or the new.
pub(super) fn replace_file(folder: &Path, name: &str, text: &str) -> io::Result<()> {
    let draft = folder.join(format!("{name}.new"));
    let mut file = private_file(&draft)?;
    file.set_len(0)?;
    file.write_all(text.as_bytes())?;
    file.sync_all()?;
    fs::rename(draft, folder.join(name))
}

impl StateDir {
    pub fn lock(path: &Path) -> anyhow::Result<StateDir> {
        let context = || format!("cannot use the state folder {}", path.display());
        DirBuilder::new().recursive(true).mode(0o700).create(path).with_context(context)?;
        let lock = private_file(&path.join("lock")).with_context(context)?;
        match lock.try_lock() {
            Ok(()) => Ok(StateDir { path: path.to_owned(), lock }),
            Err(TryLockError::WouldBlock) => bail!("another ordergate is using the state folder {}", path.display()),
            Err(TryLockError::Error(error)) => Err(error).with_context(context),
        }
    }

    pub fn read(&self, name: &str) -> Option<String> {
        fs::read_to_string(self.path.join(name)).ok()
    }

    pub fn write(&self, name: &str, text: &str) -> io::Result<()> {
        replace_file(&self.path, name, text)
    }

    /// The number that marks this gateway's orders at the venues, and where the folder comes from. It fails on a copy of
    /// a folder that is in use on this host, since each gateway would take the other's orders for lost ones of its own.
    pub fn identify(&self) -> anyhow::Result<(u32, Origin)> {
        self.identify_on(fs::read_to_string("/etc/machine-id").unwrap_or_default().trim())
    }

    fn identify_on(&self, machine_id: &str) -> anyhow::Result<(u32, Origin)> {
        // The id itself is meant to stay private.
        let host = if machine_id.is_empty() {
            String::new()
        } else {
            format!("{:08x}", crc32fast::hash(machine_id.as_bytes()))
        };
        let known = read_tag(&self.path);
        let path = fs::canonicalize(&self.path)?;
        // Two lines: the host and the path at which the folder was last used.
        let home = if known.is_some() { self.read("home").unwrap_or_default() } else { String::new() };
        if let (Some(tag), Some((old_host, old_path))) = (known, home.trim_end_matches('\n').split_once('\n')) {
            if !old_host.is_empty() && !host.is_empty() && old_host != host {
                return Ok((tag, Origin::OtherHost));
            }
            if read_tag(Path::new(old_path)) == known && self.is_locked_by_another(Path::new(old_path)) {
                bail!(
                    "the state folder {} is a copy of {old_path}, whose gateway is running; a second gateway needs an empty folder",
                    path.display()
                );
            }
        }
        let tag = known.unwrap_or_else(|| fastrand::u32(1..));
        let new_home = format!("{host}\n{}\n", path.display());
        if known.is_none()
            && let Err(error) = self.save_tag(tag)
        {
            tracing::error!("cannot save the instance tag: {error}");
        }
        if home != new_home
            && let Err(error) = self.write("home", &new_home)
        {
            tracing::warn!("cannot note where the state folder is: {error}");
        }
        Ok((tag, if known.is_some() { Origin::ThisHost } else { Origin::New }))
    }

    pub fn save_tag(&self, tag: u32) -> io::Result<()> {
        self.write("instance", &format!("{tag:08x}\n"))
    }

    fn is_locked_by_another(&self, folder: &Path) -> bool {
        let id = |file: &File| file.metadata().map(|data| (data.dev(), data.ino())).ok();
        let Ok(lock) = File::open(folder.join("lock")) else { return false };
        id(&lock) != id(&self.lock) && matches!(lock.try_lock_shared(), Err(TryLockError::WouldBlock))
    }
}

fn read_tag(folder: &Path) -> Option<u32> {
    u32::from_str_radix(fs::read_to_string(folder.join("instance")).ok()?.trim(), 16).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_is_refused_beside_its_original_and_known_on_another_host() {
        let root = tempfile::tempdir().unwrap();
        let [original, copy] = ["a", "b"].map(|name| StateDir::lock(&root.path().join(name)).unwrap());
        let (tag, origin) = original.identify_on("one").unwrap();
        assert_eq!((origin, original.identify_on("one").unwrap()), (Origin::New, (tag, Origin::ThisHost)));
        for name in ["instance", "home"] {
            fs::copy(original.path.join(name), copy.path.join(name)).unwrap();
        }
        assert!(copy.identify_on("one").unwrap_err().to_string().contains("whose gateway is running"));
        assert_eq!([0, 1].map(|_| copy.identify_on("two").unwrap()), [(tag, Origin::OtherHost); 2]);
        fs::remove_dir_all(&original.path).unwrap();
        assert_eq!(copy.identify_on("one").unwrap(), (tag, Origin::ThisHost));
    }
}
