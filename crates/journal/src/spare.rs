//! Room that is kept on the disk, so that cancels, exits and their fills can still be recorded when it is full.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use super::dir::private_file;
use super::log::SEGMENT_BYTES;

const FILE: &str = "journal.spare";

/// A file of zeros, which can become the next file of the log.
pub(super) struct Spare {
    path: PathBuf,
    is_kept: bool,
}

/// Frees its room for whatever is written next.
pub(super) fn give_up(dir: &Path) -> io::Result<()> {
    fs::remove_file(dir.join(FILE))
}

impl Spare {
    pub fn new(dir: &Path) -> Spare {
        let path = dir.join(FILE);
        Spare { is_kept: fs::metadata(&path).is_ok_and(|file| file.len() == SEGMENT_BYTES), path }
    }

    /// Makes it, unless it is there.
    pub fn keep(&mut self) -> io::Result<()> {
        if !self.is_kept {
            let made = nix::fcntl::posix_fallocate(private_file(&self.path)?, 0, SEGMENT_BYTES as i64);
            if let Err(error) = made {
                // A part of it would only use up the rest of the disk.
                fs::remove_file(&self.path)?;
                return Err(error.into());
            }
            self.is_kept = true;
        }
        Ok(())
    }

    /// Gives the file this name.
    pub fn take(&mut self, path: &Path) -> io::Result<File> {
        self.is_kept = false;
        fs::rename(&self.path, path)?;
        private_file(path)
    }
}
