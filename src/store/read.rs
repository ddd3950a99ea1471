//! What a start restores, and the answers about the past.

use std::path::Path;

use bytes::Bytes;
use rusqlite::{Connection, OpenFlags, OptionalExtension, Params, Result, Row, params};

use super::log::Reader;
use super::write::HOLD_KINDS;
use super::{FILE, OpenError, Store, int, meta, schema, uint};
use crate::engine::{History, HoldRow, OrderRow, Past, PositionRow, Record, Saved, SpendRow, StrategyRow};
use crate::protocol::{Name, Scope};
use crate::time::Time;
use crate::venue::HoldKind;

/// After a crash the counters skip ahead of anything that was handed out but lost with the power.
const SEQ_SKIP: u64 = 1_000_000;
const ID_SKIP: u64 = 100_000_000;

fn name(row: &Row<'_>, column: usize) -> Result<Name> {
    row.get::<_, String>(column).map(Name::new)
}

fn all<T>(db: &Connection, sql: &str, params: impl Params, read: impl FnMut(&Row<'_>) -> Result<T>) -> Result<Vec<T>> {
    db.prepare_cached(sql)?.query_map(params, read)?.collect()
}

impl Store {
    /// Reads the state for a start. The time that it takes depends on what is open, not on the history.
    pub fn load(&self) -> Result<Saved> {
        let db = &self.db;
        let meta = |key| meta(db, key);
        let clean = meta("clean")?;
        let crashed = u64::from(clean == Some(0));
        let last_event = db.query_row("SELECT coalesce(max(seq), 0) FROM events", [], |row| uint(row, 0))?;
        let last_order = db.query_row("SELECT coalesce(max(key), 0) FROM orders", [], |row| uint(row, 0))?;
        let saved = Saved {
            orders: all(db, "SELECT * FROM orders WHERE done IS NULL ORDER BY key", [], |row| {
                let (strategy, account, client_order_id) = (name(row, 1)?, name(row, 2)?, name(row, 3)?);
                Ok(OrderRow { key: uint(row, 0)?, strategy, account, client_order_id, done: None, body: row.get(5)? })
            })?,
            spends: all(db, "SELECT * FROM spends ORDER BY at", [], |row| {
                Ok(SpendRow { at: Time(uint(row, 0)?), budget: name(row, 1)?, units: row.get(2)? })
            })?,
            holds: all(db, "SELECT * FROM holds", [], |row| {
                let word = name(row, 2)?;
                let kind =
                    HOLD_KINDS.iter().find(|(_, known)| *known == word).map_or(HoldKind::Throttle, |(kind, _)| *kind);
                Ok(HoldRow { budget: name(row, 0)?, until: Time(uint(row, 1)?), kind })
            })?,
            strategies: all(
                db,
                "SELECT * FROM strategies WHERE name IN (SELECT strategy FROM orders INDEXED BY orders_not_done WHERE done IS NULL)",
                [],
                |row| Ok(StrategyRow { name: name(row, 0)?, uid: row.get(1)?, cancel_on_disconnect: row.get(2)? }),
            )?,
            positions: all(db, "SELECT * FROM positions WHERE qty != '0'", [], |row| {
                let qty = row.get(3)?;
                Ok(PositionRow { strategy: name(row, 0)?, account: name(row, 1)?, market: name(row, 2)?, qty })
            })?,
            halts: all(db, "SELECT * FROM halts", [], |row| {
                let named = |column| name(row, column).map(|name| Some(name).filter(|name| !name.is_empty()));
                Ok(Scope { account: named(0)?, strategy: named(1)? })
            })?,
            memos: all(db, "SELECT * FROM memos", [], |row| Ok((name(row, 0)?, row.get(1)?)))?,
            last_seq: meta("last_seq")?.unwrap_or(0).max(last_event) + crashed * SEQ_SKIP,
            last_id: meta("last_id")?.unwrap_or(0).max(last_order) + crashed * ID_SKIP,
            past: if clean.is_some() { Past::Known } else { Past::FirstRun },
        };
        Ok(saved)
    }
}

/// The `seq`, time and JSON of each event in a row.
fn events(lines: &str) -> impl Iterator<Item = (u64, Time, &str)> {
    lines.split_inclusive('\n').filter_map(|line| {
        let (seq, rest) = line.split_once(' ')?;
        let (at, json) = rest.split_once(' ')?;
        Some((seq.parse().ok()?, Time(at.parse().ok()?), json))
    })
}

/// Hands each event's strategy, time and JSON to `visit`, until it returns `false`. It works beside a running daemon.
/// Each strategy's events come in order, and different strategies' within a fraction of a second of it.
pub(crate) fn scan(
    dir: &Path,
    since: Time,
    mut visit: impl FnMut(&str, Time, &str) -> bool,
) -> std::result::Result<(), OpenError> {
    let db = Connection::open_with_flags(dir.join(FILE), OpenFlags::SQLITE_OPEN_READ_ONLY)?;
    schema::check(&db)?;
    let mut after = 0;
    // The log is read first, before the daemon removes its files, and from where SQLite ends at this moment.
    let (moved, last) = db.query_row(
        "SELECT coalesce((SELECT value FROM meta WHERE key = 'moved'), 0), coalesce(max(seq), 0) FROM events",
        [],
        |row| Ok((uint(row, 0)?, uint(row, 1)?)),
    )?;
    let (mut reader, mut tail) = (Reader::after(moved), Vec::new());
    while let Some(records) = reader.read(dir).ok().filter(|records| !records.is_empty() && tail.len() < 1_000_000) {
        tail.extend(records.into_iter().filter(|record| matches!(record, Record::Event { .. })));
    }
    // Page by page, so that a slow reader does not keep the daemon's WAL from being reused.
    loop {
        let page =
            "SELECT seq, strategy, lines FROM events WHERE seq > ? AND seq <= ? AND at >= ? ORDER BY seq LIMIT 100";
        let page = all(&db, page, [after, last, since.0].map(int), |row| {
            Ok((uint(row, 0)?, name(row, 1)?, row.get::<_, String>(2)?))
        })?;
        let Some((seq, ..)) = page.last() else { break };
        if !page
            .iter()
            .all(|(_, strategy, lines)| events(lines).all(|(_, at, json)| at < since || visit(strategy, at, json)))
        {
            return Ok(());
        }
        after = *seq;
    }
    let _ = tail.iter().all(|record| match record {
        Record::Event { strategy, at, line, .. } if *at >= since => {
            visit(strategy, *at, &String::from_utf8_lossy(line))
        }
        _ => true,
    });
    Ok(())
}

impl History for Store {
    fn order(
        &self,
        strategy: &str,
        account: &str,
        client_order_id: &str,
    ) -> std::result::Result<Option<String>, String> {
        if let Some(body) = self.front.as_ref().and_then(|front| front.order(strategy, account, client_order_id)) {
            return Ok(Some(body.clone()));
        }
        let find = self.begin_reading().and_then(|()| {
            self.db.prepare_cached("SELECT body FROM orders WHERE strategy = ? AND account = ? AND client_order_id = ?")
        });
        find.and_then(|mut find| find.query_row([strategy, account, client_order_id], |row| row.get(0)).optional())
            .map_err(|error| error.to_string())
    }

    fn span(&self, strategy: &str) -> std::result::Result<(u64, u64), String> {
        let span = "SELECT coalesce((SELECT max(seq) FROM events WHERE strategy = ?1), 0), coalesce((SELECT pruned_seq FROM strategies WHERE name = ?1), 0)";
        let (last, pruned) = self
            .db
            .query_row(span, [strategy], |row| Ok((uint(row, 0)?, uint(row, 1)?)))
            .map_err(|error| error.to_string())?;
        let newer = self.front.as_ref().and_then(|front| front.events(strategy, last).next_back());
        Ok((newer.map_or(last.max(pruned), |(seq, _)| seq), pruned))
    }

    fn events(&self, strategy: &str, after: u64, most: usize) -> std::result::Result<Vec<(u64, Bytes)>, String> {
        let mut page = Vec::new();
        let mut read = || -> Result<()> {
            let mut query =
                self.db.prepare_cached("SELECT lines FROM events WHERE strategy = ? AND seq > ? ORDER BY seq")?;
            let mut rows = query.query(params![strategy, int(after)])?;
            while let Some(row) = rows.next()?.filter(|_| page.len() < most) {
                let later = events(row.get_ref(0)?.as_str()?).filter(|(seq, ..)| *seq > after).take(most - page.len());
                page.extend(later.map(|(seq, _, json)| (seq, Bytes::copy_from_slice(json.as_bytes()))));
            }
            Ok(())
        };
        read().map_err(|error| error.to_string())?;
        let (after, room) = (page.last().map_or(after, |(seq, _)| *seq), most - page.len());
        page.extend(self.front.iter().flat_map(|front| front.events(strategy, after)).take(room));
        Ok(page)
    }
}
