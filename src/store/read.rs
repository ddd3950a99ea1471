//! What a start restores, and the answers about the past.

use bytes::Bytes;
use rusqlite::{Connection, Params, Result, Row, params};

use super::name::order_name;
use super::write::HOLD_KINDS;
use super::{Store, damaged, events, int, meta, uint};
use crate::base::time::Time;
use crate::engine::{History, HoldRow, LiveOrder, Past, PositionRow, Saved, SpendRow, StrategyRow};
use crate::protocol::{Name, Scope};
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
        let last_event = events::last_seq(db, &events::TABLES, None)?;
        let last_order = meta("last_key")?.unwrap_or(0);
        let saved = Saved {
            orders: all(db, "SELECT * FROM live ORDER BY key", [], |row| {
                let (strategy, account, client_order_id) = (name(row, 1)?, name(row, 2)?, name(row, 3)?);
                Ok(LiveOrder { key: uint(row, 0)?, strategy, account, client_order_id, body: row.get(4)? })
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
            strategies: all(db, "SELECT * FROM strategies WHERE name IN (SELECT strategy FROM live)", [], |row| {
                Ok(StrategyRow { name: name(row, 0)?, uid: row.get(1)?, cancel_on_disconnect: row.get(2)? })
            })?,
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

impl History for Store {
    fn order(&self, names: [&str; 3]) -> std::result::Result<Option<Vec<u8>>, String> {
        let name = order_name(names.map(str::as_bytes));
        match self.front.as_ref().and_then(|front| front.order(names.map(str::as_bytes))) {
            Some(body) => Ok(Some(body.to_vec())),
            None if self.finder.is_free(&name) => Ok(None),
            None => self
                .begin_reading()
                .and_then(|()| self.finder.find(&self.db, names, name))
                .map_err(|error| error.to_string()),
        }
    }

    fn span(&self, strategy: &str) -> std::result::Result<(u64, u64), String> {
        let read = || -> Result<_> {
            let pruned = "SELECT coalesce((SELECT pruned_seq FROM strategies WHERE name = ?), 0)";
            self.begin_reading()?;
            let last = events::last_seq(&self.db, &events::TABLES, Some(strategy))?;
            Ok((last, self.db.query_row(pruned, [strategy], |row| uint(row, 0))?))
        };
        let (last, pruned) = read().map_err(|error| error.to_string())?;
        let newer = self.front.as_ref().and_then(|front| front.events(strategy, last).last());
        Ok((newer.map_or(last.max(pruned), |event| event.seq), pruned))
    }

    fn events(&self, strategy: &str, after: u64, most: usize) -> std::result::Result<Vec<(u64, Bytes)>, String> {
        let mut page = Vec::new();
        let read = |table| -> Result<()> {
            let mut query = self
                .db
                .prepare_cached(&format!("SELECT * FROM {table} WHERE strategy = ? AND seq > ? ORDER BY seq"))?;
            let mut rows = query.query(params![strategy, int(after)])?;
            while let Some(row) = rows.next()?.filter(|_| page.len() < most) {
                for event in events::read(row)?.into_iter().filter(|event| event.seq > after).take(most - page.len()) {
                    page.push((event.seq, event.line().map_err(|_| damaged())?));
                }
            }
            Ok(())
        };
        events::TABLES.into_iter().try_for_each(read).map_err(|error| error.to_string())?;
        let (after, room) = (page.last().map_or(after, |(seq, _)| *seq), most - page.len());
        for event in self.front.iter().flat_map(|front| front.events(strategy, after)).take(room) {
            page.push((event.seq, event.line()?));
        }
        Ok(page)
    }
}
