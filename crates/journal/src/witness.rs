//! A note beside the journal that says which file it is and how far it had come. It shows a journal that has been
//! removed, or replaced by a copy that may be older.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::UNIX_EPOCH;
use std::{fs, io};

use super::{FILE, dir};

pub(super) const WITNESS: &str = "witness";

/// A copy has another inode, or one that was made at another time.
fn identity(folder: &Path) -> io::Result<String> {
    let file = fs::metadata(folder.join(FILE))?;
    let made = file.created().ok().and_then(|made| made.duration_since(UNIX_EPOCH).ok()).unwrap_or_default();
    Ok(format!("{}-{}", file.ino(), made.as_micros()))
}

/// `recorded_id` is the highest request id that the journal has.
pub(super) fn write(folder: &Path, recorded_id: u64) -> io::Result<()> {
    dir::replace_file(folder, WITNESS, &format!("{} {recorded_id}\n", identity(folder)?))
}

/// What is wrong with the journal, if there is a note that it does not match.
pub(super) fn check(folder: &Path, recorded_id: u64) -> Option<&'static str> {
    let note = fs::read_to_string(folder.join(WITNESS)).ok()?;
    let (file, id) = note.trim().split_once(' ')?;
    if recorded_id == 0 {
        Some("the journal is missing")
    } else if recorded_id < id.parse().ok()? {
        Some("the journal is older than the one that the gateway last used")
    } else if identity(folder).ok()? != file {
        Some("the journal is a copy, and may be older than the one that the gateway last used")
    } else {
        None
    }
}
