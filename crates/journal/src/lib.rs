//! The journal: an append-only log for the order path, and SQLite behind it. `docs/reliability.md` says what it holds
//! and what a power cut can lose.

mod backup;
mod checkpointer;
mod copy;
mod dir;
mod events;
mod filing;
mod finder;
mod front;
mod index;
mod lag;
mod log;
mod name;
mod orders;
mod outline;
mod position;
mod read;
mod scan;
mod schema;
mod snapshot;
mod spare;
#[cfg(test)]
mod tests;
mod unconfirmed;
mod watch;
mod witness;
mod worker;
mod write;
mod yielder;

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::TryRecvError;

use ordergate_base::time::{Time, ms, secs};
use ordergate_records::{Record, Saved};
use rusqlite::types::ValueRef;
use rusqlite::{Connection, ErrorCode, OpenFlags, OptionalExtension};

pub use self::backup::{back_up, copy_state};
use self::checkpointer::{Checkpointer, Progress};
pub use self::copy::{Incoming, make_copy};
pub use self::dir::{Origin, StateDir};
pub use self::filing::{Filed, Filing, login_name};
use self::finder::Finder;
use self::front::Front;
use self::index::{Earlier, Index};
pub use self::outline::Outline;
pub use self::position::Position;
pub use self::scan::scan;
pub use self::unconfirmed::WithUnconfirmed;
use self::worker::Worker;

const FILE: &str = "journal.sqlite";
/// The format of the journal, and so of its records.
pub const FORMAT: u8 = schema::MIGRATIONS.len() as u8;
/// A row of orders or events ends when it is this long.
const RUN_BYTES: usize = 32 << 10;
/// How many prepared statements a connection keeps.
const CACHED_STATEMENTS: usize = 32;

pub struct Store {
    /// With a `front`, only for reading.
    db: Connection,
    /// The thread that reads the ids of earlier runs. It is dropped before `front`, so that the connection there is the
    /// last to close, and tidies up SQLite's WAL.
    _filler: Option<Worker>,
    /// Without one, as in the simulated-clock tests, records go straight to SQLite.
    front: Option<Front>,
    finder: Finder,
    source: Source,
}

/// What a store's database is.
enum Source {
    /// The journal in this folder, and whether that had to be made.
    Folder { dir: PathBuf, is_new: bool },
    /// A snapshot of the journal in this folder, which could not be opened for writing. Each commit tries that again.
    Unwritable { dir: PathBuf, cause: String },
    #[cfg(any(test, feature = "testing"))]
    Memory,
}

#[derive(Clone, Debug)]
pub struct Failure {
    pub cause: String,
    /// Trying again later cannot help.
    pub damage: bool,
}

impl From<rusqlite::Error> for Failure {
    fn from(error: rusqlite::Error) -> Failure {
        Failure {
            damage: matches!(error.sqlite_error_code(), Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase)),
            cause: error.to_string(),
        }
    }
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Failure {
        Failure { cause: error.to_string(), damage: false }
    }
}

#[derive(Debug)]
pub enum OpenError {
    Newer { found: usize, known: usize },
    Failed(Failure),
}

impl<E: Into<Failure>> From<E> for OpenError {
    fn from(error: E) -> OpenError {
        OpenError::Failed(error.into())
    }
}

impl fmt::Display for OpenError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            OpenError::Newer { found, known } => {
                write!(f, "the journal has format {found}, and this release knows formats up to {known}")
            }
            OpenError::Failed(failure) => f.write_str(&failure.cause),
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
        db.busy_timeout(secs(2))?;
        let is_new = schema::check(&db)? == 0;
        db.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA temp_store = MEMORY; PRAGMA journal_size_limit = 67108864;")?;
        schema::migrate(&mut db)?;
        if is_new {
            // A log without its database has only the latest changes, and not the state that they apply to.
            log::remove_all(dir)?;
        }
        let moved = meta(&db, "moved")?.unwrap_or(0);
        let mut checkpointer = Checkpointer::new(db, dir, moved);
        let last_batch = checkpointer.recover()?;
        let db = Connection::open(&path)?;
        // The engine's thread must not wait for a lock.
        db.busy_timeout(ms(20))?;
        db.set_prepared_statement_cache_capacity(CACHED_STATEMENTS);
        let (index, earlier) = Index::open(&db)?;
        let progress = Arc::new(Progress::default());
        Ok(Store {
            db,
            _filler: Some(fill_in_background(earlier, &path)?),
            front: Some(Front::new(log::Writer::new(dir, last_batch), progress.clone(), checkpointer.start(progress)?)),
            finder: Finder::new(index),
            source: Source::Folder { dir: dir.to_owned(), is_new },
        })
    }

    /// A journal that is intact but cannot be written is still read.
    pub fn open_or_read(dir: &Path) -> Result<Store, OpenError> {
        let opened = match Store::open(dir) {
            // SQLite needs some room to open at all.
            Err(OpenError::Failed(failure)) if !failure.damage && spare::give_up(dir).is_ok() => Store::open(dir),
            opened => opened,
        };
        match opened {
            Err(OpenError::Failed(failure)) if !failure.damage => {
                let source = Source::Unwritable { dir: dir.to_owned(), cause: failure.cause.clone() };
                let snapshot = snapshot::read(dir).map_err(|_| OpenError::Failed(failure))?;
                Ok(Store::of_memory(snapshot, source)?)
            }
            opened => opened,
        }
    }

    fn of_memory(db: Connection, source: Source) -> rusqlite::Result<Store> {
        db.set_prepared_statement_cache_capacity(CACHED_STATEMENTS);
        let (index, earlier) = Index::open(&db)?;
        earlier.fill(&db, || true)?;
        Ok(Store { db, _filler: None, front: None, finder: Finder::new(index), source })
    }

    /// Fails, with the cause, if the journal could only be read. It then has no history, and takes no record.
    pub fn check_whole(&self) -> Result<(), String> {
        match &self.source {
            Source::Unwritable { cause, .. } => Err(cause.clone()),
            _ => Ok(()),
        }
    }

    /// Why the journal is not the one that the gateway last used. `origin` is that of its folder.
    pub fn loss(&self, saved: &Saved, origin: Origin) -> Option<&'static str> {
        let (dir, is_new) = match &self.source {
            Source::Folder { dir, is_new } => (Some(dir), *is_new),
            Source::Unwritable { dir, .. } => (Some(dir), false),
            #[cfg(any(test, feature = "testing"))]
            Source::Memory => (None, saved.recorded_id == 0),
        };
        if is_new && origin != Origin::New {
            return Some("the journal is missing");
        }
        witness::check(dir?, saved.recorded_id)
    }

    /// Notes that this is the journal in use, and that it has the requests up to this one.
    pub fn bear_witness(&self, recorded_id: u64) {
        if let Source::Folder { dir, .. } = &self.source
            && let Err(error) = witness::write(dir, recorded_id)
        {
            tracing::warn!("cannot note which journal is in use: {error}");
        }
    }

    /// For when [`Store::commit`] has failed: records what it can without SQLite, in the room that is kept on the disk.
    pub fn commit_to_log(&mut self, records: &mut Vec<Record>) -> bool {
        self.front.as_mut().is_some_and(|front| front.commit_to_log(records, &mut self.finder).is_ok())
    }

    /// Takes all of the records, or none. They survive `kill -9` once this returns.
    pub fn commit(&mut self, records: &mut Vec<Record>) -> Result<(), Failure> {
        self.end_reading();
        if let Source::Unwritable { dir, .. } = &self.source {
            let mut store = Store::open(dir).map_err(|error| match error {
                OpenError::Failed(failure) => failure,
                newer => Failure { cause: newer.to_string(), damage: true },
            })?;
            store.finder.inherit(&store.read()?.orders);
            *self = store;
        }
        if records.iter().any(|record| matches!(record, Record::Prune { .. })) {
            // It only frees memory, so a busy database is no reason to refuse the records.
            let _ = self.finder.index.trim(&self.db);
        }
        if let Some(front) = &mut self.front {
            return front.commit(records, &mut self.finder);
        }
        let transaction = self.db.transaction()?;
        let mut writer = write::Writer::new(&transaction)?;
        records.iter().try_for_each(|record| writer.add(record))?;
        if let Some(pruning) = writer.finish(|| {})? {
            while write::prune(&transaction, pruning)? {}
        }
        transaction.commit()?;
        for chunk in records.drain(..).filter_map(|record| record.entries()) {
            for order in front::ended(&chunk) {
                self.finder.on_ended(&order);
            }
        }
        Ok(())
    }

    /// Call it often. Once the disk seems to hang, commits fail without touching it.
    pub fn watch_disk(&mut self, now: Time) {
        if let Some(front) = &mut self.front {
            front.watch_disk(now);
        }
    }

    /// Whether records come faster than SQLite takes them. If that lasts, commits fail.
    pub fn is_behind(&self) -> bool {
        self.front.as_ref().is_some_and(Front::is_behind)
    }

    /// The lookups of one turn share a read transaction, and so one pair of lock calls.
    fn begin_reading(&self) -> rusqlite::Result<()> {
        if self.db.is_autocommit() {
            self.db.prepare_cached("BEGIN")?.execute([])?;
        }
        Ok(())
    }

    /// A reader that stays would keep SQLite's WAL from being reused.
    pub fn end_reading(&self) {
        if !self.db.is_autocommit() {
            let _ = self.db.prepare_cached("COMMIT").and_then(|mut end| end.execute([]));
        }
    }

    #[cfg(any(test, feature = "testing"))]
    pub fn in_memory() -> Store {
        Store::from_format_1("")
    }

    /// In memory, after these statements have filled a journal of format 1.
    #[cfg(any(test, feature = "testing"))]
    pub fn from_format_1(statements: &str) -> Store {
        Store::from_format(1, statements)
    }

    /// Likewise, of any format.
    #[cfg(any(test, feature = "testing"))]
    pub fn from_format(format: usize, statements: &str) -> Store {
        let mut db = Connection::open_in_memory().unwrap();
        schema::migrate_to(&mut db, format).unwrap();
        db.execute_batch(statements).unwrap();
        schema::migrate(&mut db).unwrap();
        Store::of_memory(db, Source::Memory).unwrap()
    }

    #[cfg(any(test, feature = "testing"))]
    pub fn sql(&self, statements: &str) {
        self.db.execute_batch(statements).unwrap();
    }
}

fn fill_in_background(earlier: Earlier, path: &Path) -> Result<Worker, Failure> {
    let db = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
    db.busy_timeout(secs(2))?;
    Ok(Worker::spawn("journal-ids", move |stopped| {
        if let Err(error) = earlier.fill(&db, || stopped.try_recv() == Err(TryRecvError::Empty)) {
            tracing::warn!("the journal's ids cannot be read, so each place will look for its own: {error}");
        }
    })?)
}

fn meta(db: &Connection, key: &str) -> rusqlite::Result<Option<u64>> {
    db.prepare_cached("SELECT value FROM meta WHERE key = ?")?.query_one([key], |row| uint(row, 0)).optional()
}

/// SQLite's integers are signed.
fn int(value: u64) -> i64 {
    i64::try_from(value).unwrap_or(i64::MAX)
}

fn uint(row: &rusqlite::Row<'_>, column: usize) -> rusqlite::Result<u64> {
    Ok(row.get::<_, i64>(column)?.max(0) as u64)
}

/// Bytes that are known to be UTF-8.
fn text(bytes: &[u8]) -> ValueRef<'_> {
    ValueRef::Text(bytes)
}

fn damaged() -> rusqlite::Error {
    let code = rusqlite::ffi::Error::new(rusqlite::ffi::SQLITE_CORRUPT);
    rusqlite::Error::SqliteFailure(code, Some("a record of the journal is damaged".into()))
}
