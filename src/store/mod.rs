//! The journal: SQLite in WAL mode. `docs/reliability.md` says what it holds and what a power cut can lose.

mod dir;
mod read;
mod schema;
mod write;

use std::fmt;
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};

use rusqlite::{Connection, OpenFlags};

pub(crate) use self::dir::StateDir;
use crate::time::{ms, secs};

const FILE: &str = "journal.sqlite";

pub(crate) struct Store {
    db: Connection,
    /// Dropping it ends the checkpoint thread.
    _checkpoints: Option<mpsc::Sender<()>>,
}

#[derive(Debug)]
pub(crate) enum OpenError {
    Newer { found: usize, known: usize },
    Sql(rusqlite::Error),
}

impl From<rusqlite::Error> for OpenError {
    fn from(error: rusqlite::Error) -> OpenError {
        OpenError::Sql(error)
    }
}

impl fmt::Display for OpenError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            OpenError::Newer { found, known } => {
                write!(f, "the journal has format {found}, and this release knows formats up to {known}")
            }
            OpenError::Sql(error) => error.fmt(f),
        }
    }
}

impl std::error::Error for OpenError {}

impl Store {
    pub fn open(dir: &Path) -> Result<Store, OpenError> {
        let path = dir.join(FILE);
        // SQLite gives its WAL the mode of the file.
        let _ = dir::private_file(&path);
        let mut db = Connection::open(&path)?;
        // The engine's thread must not wait for another process's lock.
        db.busy_timeout(ms(20))?;
        schema::check(&db)?;
        db.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA temp_store = MEMORY;
             PRAGMA wal_autocheckpoint = 8000; PRAGMA journal_size_limit = 67108864;",
        )?;
        schema::migrate(&mut db)?;
        db.set_prepared_statement_cache_capacity(32);
        // Checkpoints sync the disk, so they run beside the order path. They also bound what a power cut loses.
        let checkpointer = Connection::open(&path)?;
        let (stop, stopped) = mpsc::channel();
        std::thread::spawn(move || {
            while stopped.recv_timeout(secs(1)) == Err(RecvTimeoutError::Timeout) {
                // A disk that fails here fails the next commit too, which reports it.
                let _ = checkpointer.execute_batch("PRAGMA wal_checkpoint(PASSIVE)");
            }
        });
        Ok(Store { db, _checkpoints: Some(stop) })
    }

    /// For reading beside a running daemon.
    pub fn open_read_only(dir: &Path) -> Result<Store, OpenError> {
        let db = Connection::open_with_flags(dir.join(FILE), OpenFlags::SQLITE_OPEN_READ_ONLY)?;
        schema::check(&db)?;
        Ok(Store { db, _checkpoints: None })
    }

    #[cfg(test)]
    pub fn in_memory() -> Store {
        let mut db = Connection::open_in_memory().unwrap();
        schema::migrate(&mut db).unwrap();
        db.set_prepared_statement_cache_capacity(32);
        Store { db, _checkpoints: None }
    }

    #[cfg(test)]
    pub fn sql(&self, statements: &str) {
        self.db.execute_batch(statements).unwrap();
    }
}

/// Whether trying again later cannot help.
pub(crate) fn is_damage(error: &rusqlite::Error) -> bool {
    matches!(error.sqlite_error_code(), Some(rusqlite::ErrorCode::DatabaseCorrupt | rusqlite::ErrorCode::NotADatabase))
}

/// SQLite's integers are signed.
fn int(value: u64) -> i64 {
    i64::try_from(value).unwrap_or(i64::MAX)
}

fn uint(row: &rusqlite::Row<'_>, column: usize) -> rusqlite::Result<u64> {
    Ok(row.get::<_, i64>(column)?.max(0) as u64)
}
