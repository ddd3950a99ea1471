//! Reads the whole history, beside a running daemon or without one.

use std::path::Path;

use bytes::Bytes;
use ordergate_base::time::Time;
use rusqlite::{Connection, OpenFlags, Result};

use super::log::Reader;
use super::{FILE, OpenError, damaged, events, front, int, meta, schema, uint};

/// How much of the log is read. SQLite has all before it, unless the daemon is far behind.
const MAX_TAIL: usize = 256 << 20;

/// Hands each event's strategy, time and JSON to `visit`, until it returns `false`.
/// Each strategy's events come in order, and different strategies' within a fraction of a second of it.
pub fn scan(dir: &Path, since: Time, mut visit: impl FnMut(&str, Time, &str) -> bool) -> Result<(), OpenError> {
    let mut db = Connection::open_with_flags(dir.join(FILE), OpenFlags::SQLITE_OPEN_READ_ONLY)?;
    let snapshot = db.transaction()?;
    // A journal that no daemon of this release has opened is read as it is.
    let tables: &[&str] = if schema::check(&snapshot)? == 1 { &[events::OLD_TABLE] } else { &events::TABLES };
    // The log is read first, before the daemon removes its files, and from where SQLite ends at this moment.
    let moved = meta(&snapshot, "moved")?.unwrap_or(0);
    let last = events::last_seq(&snapshot, tables, None)?;
    drop(snapshot);
    let tail = read_log(dir, moved);
    let mut show = |chunks: &[Bytes]| -> Result<bool> {
        for event in chunks.iter().flat_map(|chunk| front::events(chunk)).filter(|event| event.at >= since) {
            let line = event.line().map_err(|_| damaged())?;
            if !visit(&String::from_utf8_lossy(event.strategy), event.at, &String::from_utf8_lossy(&line)) {
                return Ok(false);
            }
        }
        Ok(true)
    };
    for table in tables {
        let mut after = 0;
        while let Some((seq, chunk)) = page(&db, table, after, last, since)? {
            if !show(&[chunk])? {
                return Ok(());
            }
            after = seq;
        }
    }
    show(&tail)?;
    Ok(())
}

/// The orders and events in the log after this batch. It ends early where the daemon has just removed a file.
fn read_log(dir: &Path, after_batch: u64) -> Vec<Bytes> {
    let mut reader = Reader::after(after_batch);
    let mut chunks = Vec::new();
    let mut size = 0;
    while size < MAX_TAIL
        && let Ok(records) = reader.read(dir)
        && !records.is_empty()
    {
        for chunk in records.iter().filter_map(|record| record.entries()) {
            size += chunk.len();
            chunks.push(chunk);
        }
    }
    chunks
}

/// Some rows as one chunk, with the `seq` of the last. A reader that stayed would keep the WAL from being reused.
fn page(db: &Connection, table: &str, after: u64, last: u64, since: Time) -> Result<Option<(u64, Bytes)>> {
    let mut query = db.prepare_cached(&format!(
        "SELECT * FROM {table} WHERE seq > ? AND seq <= ? AND at >= ? ORDER BY seq LIMIT 100"
    ))?;
    let mut rows = query.query([after, last, since.0].map(int))?;
    let mut seq = None;
    let mut chunk = Vec::new();
    while let Some(row) = rows.next()? {
        for event in events::read(row)? {
            event.write(&mut chunk);
        }
        seq = Some(uint(row, 0)?);
    }
    Ok(seq.map(|seq| (seq, chunk.into())))
}
