//! The journal's state without its history, in memory. Reading it writes nothing, so it works on a full disk and beside
//! a running daemon.

use std::path::Path;

use ordergate_base::time::secs;
use rusqlite::types::Value;
use rusqlite::{Connection, OpenFlags, params_from_iter};

use super::log::Reader;
use super::write::Writer;
use super::{FILE, OpenError, events, int, meta, schema};

/// The tables that grow with the history.
const HISTORY: [&str; 6] = ["events", "event_runs", "ended", "ids", "recent_ids", "id_buckets"];

/// SQLite's readers share a file beside the database, which cannot be made on a full disk. A sole reader needs none.
fn open_for_reading(dir: &Path) -> Result<Connection, OpenError> {
    let open = |flags, locking: &str| -> Result<Connection, OpenError> {
        let db = Connection::open_with_flags(dir.join(FILE), flags)?;
        db.busy_timeout(secs(2))?;
        db.pragma_update(None, "locking_mode", locking)?;
        schema::check(&db)?;
        Ok(db)
    };
    open(OpenFlags::SQLITE_OPEN_READ_ONLY, "NORMAL").or_else(|_| open(OpenFlags::SQLITE_OPEN_READ_WRITE, "EXCLUSIVE"))
}

fn copy_rows(source: &Connection, copy: &Connection, table: &str, filter: &str) -> rusqlite::Result<()> {
    let mut select = source.prepare(&format!("SELECT * FROM {table} {filter}"))?;
    let columns = select.column_count();
    let mut insert = copy.prepare(&format!("REPLACE INTO {table} VALUES ({})", vec!["?"; columns].join(", ")))?;
    let mut rows = select.query([])?;
    while let Some(row) = rows.next()? {
        let values: Vec<Value> = (0..columns).map(|column| row.get(column)).collect::<Result<_, _>>()?;
        insert.execute(params_from_iter(values))?;
    }
    Ok(())
}

pub(super) fn read(dir: &Path) -> Result<Connection, OpenError> {
    let mut source = open_for_reading(dir)?;
    let source = source.transaction()?;
    let mut copy = Connection::open_in_memory()?;
    schema::migrate_to(&mut copy, schema::check(&source)?)?;
    let tables: Vec<String> = {
        let mut names = copy.prepare("SELECT name FROM sqlite_schema WHERE type = 'table'")?;
        names.query_map([], |row| row.get(0))?.collect::<Result<_, _>>()?
    };
    for table in &tables {
        match table.as_str() {
            // The latest row says how far the events go.
            name if events::TABLES.contains(&name) => copy_rows(&source, &copy, name, "ORDER BY seq DESC LIMIT 1")?,
            name if HISTORY.contains(&name) => {}
            // Format 1 keeps its open orders among the ended ones.
            "orders" => copy_rows(&source, &copy, "orders", "WHERE done IS NULL")?,
            name => copy_rows(&source, &copy, name, "")?,
        }
    }
    schema::migrate(&mut copy)?;
    copy.execute("UPDATE meta SET value = 0 WHERE key IN ('first_ended', 'next_ended')", [])?;
    catch_up(&mut copy, dir)?;
    Ok(copy)
}

/// Adds to a copy of SQLite's part the records that only the log in `dir` has.
pub(super) fn catch_up(copy: &mut Connection, dir: &Path) -> Result<(), OpenError> {
    let transaction = copy.transaction()?;
    let mut reader = Reader::after(meta(&transaction, "moved")?.unwrap_or(0));
    let mut writer = Writer::new(&transaction)?;
    // A daemon that is running never lets the log end.
    let last = super::log::segments(dir)?.last().copied();
    while let records = reader.read(dir)?
        && !records.is_empty()
    {
        records.iter().try_for_each(|record| writer.add(record))?;
        if Some(reader.segment()) > last {
            break;
        }
    }
    writer.finish(|| {})?;
    transaction.execute("REPLACE INTO meta VALUES ('moved', ?)", [int(reader.last_batch)])?;
    Ok(transaction.commit()?)
}
