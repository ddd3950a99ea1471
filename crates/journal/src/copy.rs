//! A copy of the journal for another node of the cluster, and its installation there.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use ordergate_base::time::secs;
use rusqlite::{Connection, OpenFlags};

use super::dir::private_file;
use super::witness::WITNESS;
use super::{FILE, Failure, OpenError, log, schema};

const OUTGOING: &str = "copy.out";
const INCOMING: &str = "copy.in";

fn remove(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        result => result,
    }
}

/// Copies what SQLite has at this moment into an empty file, and opens that.
pub(super) fn copy_database(dir: &Path, to: &Path) -> rusqlite::Result<Connection> {
    let source = Connection::open_with_flags(dir.join(FILE), OpenFlags::SQLITE_OPEN_READ_ONLY)?;
    source.busy_timeout(secs(2))?;
    source.execute("VACUUM INTO ?", [to.to_string_lossy()])?;
    let copy = Connection::open(to)?;
    copy.execute_batch("PRAGMA journal_mode = MEMORY; PRAGMA synchronous = OFF; PRAGMA secure_delete = ON")?;
    Ok(copy)
}

pub(super) fn forget_logins(copy: &Connection) -> rusqlite::Result<()> {
    copy.execute_batch("DELETE FROM memos")
}

/// What SQLite has at this moment, beside a running daemon. Logins stay behind, since a venue may tie one to this
/// host's address. Make one at a time.
pub fn make_copy(dir: &Path) -> Result<File, Failure> {
    let path = dir.join(OUTGOING);
    remove(&path)?;
    private_file(&path)?;
    let fill = || -> Result<File, Failure> {
        forget_logins(&copy_database(dir, &path)?)?;
        Ok(File::open(&path)?)
    };
    let file = fill();
    remove(&path)?;
    file
}

/// A copy on its way in. Its file goes when it is dropped.
pub struct Incoming {
    path: PathBuf,
    pub file: File,
}

impl Incoming {
    pub fn new(dir: &Path) -> io::Result<Incoming> {
        let path = dir.join(INCOMING);
        remove(&path)?;
        Ok(Incoming { file: private_file(&path)?, path })
    }

    /// Puts it in the place of the journal, which must be closed. The old one is renamed to `keep_old`, or else removed.
    pub fn install(self, dir: &Path, keep_old: Option<&str>) -> Result<(), OpenError> {
        self.file.sync_all()?;
        schema::check(&Connection::open_with_flags(&self.path, OpenFlags::SQLITE_OPEN_READ_ONLY)?)?;
        // A crash on the way leaves no journal, and the node copies again.
        let old = dir.join(FILE);
        if let Some(name) = keep_old
            && old.exists()
        {
            fs::rename(&old, dir.join(name))?;
        }
        for suffix in ["", "-wal", "-shm"] {
            remove(&dir.join(format!("{FILE}{suffix}")))?;
        }
        log::remove_all(dir)?;
        remove(&dir.join(WITNESS))?;
        File::open(dir)?.sync_all()?;
        Ok(fs::rename(&self.path, old)?)
    }
}

impl Drop for Incoming {
    fn drop(&mut self) {
        let _ = remove(&self.path);
    }
}
