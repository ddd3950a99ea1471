//! Events in SQLite. A row is a run of one strategy's events, and has the `seq` and time of the last.

use ordergate_base::time::Time;
use ordergate_records::format::{Entry, EventEntry, entries};
use rusqlite::types::ValueRef;
use rusqlite::{Connection, Result, Row, params, params_from_iter};
use rustc_hash::FxHashMap;

use super::{RUN_BYTES, damaged, int, text, uint};

/// Rows that one round of pruning removes.
const PRUNE_ROWS: i64 = 1000;

/// Format 1's table, which only shrinks.
pub(super) const OLD_TABLE: &str = "events";
const TABLE: &str = "event_runs";
/// In the order of their events.
pub(super) const TABLES: [&str; 2] = [OLD_TABLE, TABLE];

pub(super) struct Writer<'a> {
    db: &'a Connection,
    /// By strategy.
    runs: FxHashMap<Vec<u8>, Run>,
}

#[derive(Default)]
struct Run {
    seq: u64,
    at: Time,
    chunk: Vec<u8>,
}

impl<'a> Writer<'a> {
    pub fn new(db: &'a Connection) -> Writer<'a> {
        Writer { db, runs: FxHashMap::default() }
    }

    /// `bytes` is the entry.
    pub fn add(&mut self, event: EventEntry<'_>, bytes: &[u8]) -> Result<()> {
        let run = match self.runs.get_mut(event.strategy) {
            Some(run) => run,
            None => self.runs.entry(event.strategy.to_vec()).or_default(),
        };
        run.chunk.extend_from_slice(bytes);
        run.seq = event.seq;
        run.at = event.at;
        if run.chunk.len() > RUN_BYTES { run.end(self.db, event.strategy) } else { Ok(()) }
    }

    pub fn finish(self) -> Result<()> {
        let mut runs: Vec<_> = self.runs.into_iter().filter(|(_, run)| !run.chunk.is_empty()).collect();
        runs.sort_unstable_by_key(|(_, run)| run.seq);
        runs.iter_mut().try_for_each(|(strategy, run)| run.end(self.db, strategy))
    }
}

impl Run {
    fn end(&mut self, db: &Connection, strategy: &[u8]) -> Result<()> {
        let mut insert = db.prepare_cached("INSERT INTO event_runs VALUES (?, ?, ?, ?)")?;
        insert.execute(params![int(self.seq), text(strategy), int(self.at.0), self.chunk])?;
        self.chunk.clear();
        Ok(())
    }
}

/// The events of a row. In format 1 each is a line of `seq`, time and JSON.
pub(super) fn read<'a>(row: &'a Row<'_>) -> Result<Vec<EventEntry<'a>>> {
    let strategy = row.get_ref(1)?.as_bytes()?;
    let of_line = |line: &'a str| {
        let (seq, rest) = line.split_once(' ')?;
        let (at, json) = rest.split_once(' ')?;
        Some(EventEntry { seq: seq.parse().ok()?, at: Time(at.parse().ok()?), strategy, body: json.as_bytes() })
    };
    let events: Option<_> = match row.get_ref(3)? {
        ValueRef::Blob(chunk) => {
            entries(chunk).map(|entry| if let Entry::Event(event) = entry?.0 { Some(event) } else { None }).collect()
        }
        lines => lines.as_str()?.split_inclusive('\n').map(of_line).collect(),
    };
    events.ok_or_else(damaged)
}

/// The highest `seq` in these tables, of one strategy or of all.
pub(super) fn last_seq(db: &Connection, tables: &[&str], strategy: Option<&str>) -> Result<u64> {
    let filter = if strategy.is_some() { "WHERE strategy = ?" } else { "" };
    let mut last = 0;
    for table in tables {
        let query = format!("SELECT coalesce(max(seq), 0) FROM {table} {filter}");
        let in_table = db.prepare_cached(&query)?.query_one(params_from_iter(strategy), |row| uint(row, 0))?;
        last = last.max(in_table);
    }
    Ok(last)
}

/// The `seq` after which the strategy's runs take up this many bytes. `None` if all of them take less.
pub(super) fn tail(db: &Connection, strategy: &str, bytes: u64) -> Result<Option<u64>> {
    let mut query =
        db.prepare_cached("SELECT seq, length(entries) FROM event_runs WHERE strategy = ? ORDER BY seq DESC")?;
    let mut rows = query.query([strategy])?;
    let mut later_bytes = 0;
    while let Some(row) = rows.next()? {
        if later_bytes >= bytes {
            return uint(row, 0).map(Some);
        }
        later_bytes += uint(row, 1)?;
    }
    Ok(None)
}

/// Removes some of the events from before `cutoff`. Returns whether there may be more.
pub(super) fn prune(db: &Connection, now: Time, cutoff: Time) -> Result<bool> {
    // A strategy's events go oldest first, so that what is left can be replayed whole.
    let has_old = last_seq(db, &[OLD_TABLE], None)? > 0;
    let table = if has_old { OLD_TABLE } else { TABLE };
    let mut old = db.prepare_cached(&format!(
        "SELECT strategy, max(seq) FROM (SELECT seq, strategy, at FROM {table} ORDER BY seq LIMIT ?) WHERE at < ? GROUP BY strategy"
    ))?;
    let old = old.query_map([PRUNE_ROWS, int(cutoff.0)], |row| Ok((row.get::<_, String>(0)?, uint(row, 1)?)))?;
    let mut rows = 0;
    for (strategy, seq) in old.collect::<Result<Vec<_>>>()? {
        let note = "INSERT INTO strategies (name, pruned_seq, seen) VALUES (?1, ?2, ?3)
            ON CONFLICT DO UPDATE SET pruned_seq = ?2, seen = ?3";
        db.prepare_cached(note)?.execute(params![strategy, int(seq), int(now.0)])?;
        rows += db
            .prepare_cached(&format!("DELETE FROM {table} WHERE strategy = ? AND seq <= ?"))?
            .execute(params![strategy, int(seq)])?;
    }
    Ok(rows as i64 > PRUNE_ROWS / 2)
}
