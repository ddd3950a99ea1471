//! What a start restores, and the answers about the past.

use bytes::Bytes;
use rusqlite::{Connection, OptionalExtension, Params, Result, Row, params};

use super::write::{HOLD_KINDS, mark};
use super::{Store, int, uint};
use crate::engine::{History, HoldRow, OrderRow, Past, PositionRow, Saved, SpendRow, StrategyRow};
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
    pub fn load(&mut self) -> Result<Saved> {
        let db = &self.db;
        let meta =
            |key: &str| db.query_row("SELECT value FROM meta WHERE key = ?", [key], |row| uint(row, 0)).optional();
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
                let qty = name(row, 3)?.parse().map_err(|error| {
                    rusqlite::Error::FromSqlConversionFailure(3, rusqlite::types::Type::Text, Box::new(error))
                })?;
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
        // On a full disk this fails as the first commit will, and that one reports it.
        let _ = self.atomically(|db| mark(db, saved.last_seq, saved.last_id, false));
        Ok(saved)
    }

    /// Hands each event's strategy, time and JSON to `visit`, oldest first, until it returns `false`.
    pub fn scan(&self, since: Time, mut visit: impl FnMut(&str, Time, &str) -> bool) -> Result<()> {
        // Page by page, so that a slow reader does not keep the daemon's WAL from being reused.
        let mut after = 0;
        loop {
            let page = "SELECT seq, strategy, at, line FROM events WHERE seq > ? AND at >= ? ORDER BY seq LIMIT 5000";
            let page = all(&self.db, page, [int(after), int(since.0)], |row| {
                Ok((uint(row, 0)?, name(row, 1)?, uint(row, 2)?, row.get::<_, String>(3)?))
            })?;
            match page.last() {
                Some((seq, ..)) if page.iter().all(|(_, strategy, at, line)| visit(strategy, Time(*at), line)) => {
                    after = *seq
                }
                _ => return Ok(()),
            }
        }
    }
}

impl History for Store {
    fn order(
        &self,
        strategy: &str,
        account: &str,
        client_order_id: &str,
    ) -> std::result::Result<Option<String>, String> {
        let find = self
            .db
            .prepare_cached("SELECT body FROM orders WHERE strategy = ? AND account = ? AND client_order_id = ?");
        find.and_then(|mut find| find.query_row([strategy, account, client_order_id], |row| row.get(0)).optional())
            .map_err(|error| error.to_string())
    }

    fn span(&self, strategy: &str) -> std::result::Result<(u64, u64), String> {
        let span = "SELECT coalesce((SELECT max(seq) FROM events WHERE strategy = ?1), 0), coalesce((SELECT pruned_seq FROM strategies WHERE name = ?1), 0)";
        let span = self.db.query_row(span, [strategy], |row| Ok((uint(row, 0)?, uint(row, 1)?)));
        span.map(|(last, pruned)| (last.max(pruned), pruned)).map_err(|error| error.to_string())
    }

    fn events(&self, strategy: &str, seq: u64, most: usize) -> std::result::Result<Vec<(u64, Bytes)>, String> {
        let page = "SELECT seq, line FROM events WHERE strategy = ? AND seq > ? ORDER BY seq LIMIT ?";
        let page = all(&self.db, page, params![strategy, int(seq), most as i64], |row| {
            Ok((uint(row, 0)?, (row.get::<_, String>(1)? + "\n").into()))
        });
        page.map_err(|error| error.to_string())
    }
}
