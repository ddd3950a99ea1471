//! What a start restores, and the answers about the past.

use bytes::Bytes;
use ordergate_base::time::Time;
use ordergate_protocol::{Name, Scope};
use ordergate_records::{
    Catalog, History, HoldRow, HoldingRow, LiveOrder, Past, PositionRow, Saved, Span, SpendRow, StrategyRow, TradeRow,
};
use rusqlite::{Connection, OptionalExtension, Params, Result, Row, params};

use super::write::{hold_kind, rewind};
use super::{Store, damaged, events, int, meta, uint};

/// After a crash the counters skip ahead of anything that was handed out but lost with the power.
const SEQ_SKIP: u64 = 1_000_000;
const ID_SKIP: u64 = 100_000_000;
const OWNERS: &str =
    "SELECT * FROM strategies WHERE name IN (SELECT strategy FROM live UNION SELECT strategy FROM positions)";

fn name(row: &Row<'_>, column: usize) -> Result<Name> {
    row.get::<_, String>(column).map(Name::new)
}

fn all<T>(db: &Connection, sql: &str, params: impl Params, read: impl FnMut(&Row<'_>) -> Result<T>) -> Result<Vec<T>> {
    db.prepare_cached(sql)?.query_map(params, read)?.collect()
}

fn trade(row: &Row<'_>) -> Result<TradeRow> {
    Ok(TradeRow {
        account: name(row, 0)?,
        number: uint(row, 2)?,
        strategy: name(row, 3)?,
        market: name(row, 4)?,
        position_index: row.get(5)?,
        change: row.get(6)?,
        time_ms: uint(row, 7)?,
        is_close: row.get(8)?,
        venue_order_id: name(row, 9)?,
        fill_id: name(row, 10)?,
        price: row.get(11)?,
    })
}

/// When the last record was made. No order was sent after that, since each has an event.
fn last_record(db: &Connection) -> Result<Time> {
    let latest = "SELECT at FROM event_runs ORDER BY seq DESC LIMIT 1";
    let of_event = db.query_one(latest, [], |row| uint(row, 0)).optional()?;
    Ok(Time(of_event.max(meta(db, "now")?).unwrap_or(0)))
}

impl Store {
    /// Reads the state for a start. The time that it takes depends on what is open, not on the history.
    pub fn load(&mut self, now: Time) -> Result<Saved> {
        self.end_reading();
        let transaction = self.db.transaction()?;
        rewind(&transaction, now)?;
        transaction.commit()?;
        let mut saved = self.read()?;
        for time in [&mut saved.recorded_at, &mut saved.crashed_at] {
            *time = time.filter(|at| *at > Time(0)).map(|at| at.min(now));
        }
        self.finder.inherit(&saved.orders);
        Ok(saved)
    }

    /// Like [`Store::load`], but it changes nothing, and leaves the times as they were recorded.
    pub fn read(&self) -> Result<Saved> {
        let db = &self.db;
        let meta = |key| meta(db, key);
        let clean = meta("clean")?;
        let has_crashed = clean == Some(0);
        let seq_skip = if has_crashed { SEQ_SKIP } else { 0 };
        let id_skip = if has_crashed { ID_SKIP } else { 0 };
        let last_event = events::last_seq(db, &events::TABLES, None)?;
        let recorded_id = meta("last_key")?.max(meta("last_id")?).unwrap_or(0);
        let recorded_at = Some(last_record(db)?);
        let saved = Saved {
            orders: all(db, "SELECT * FROM live ORDER BY key", [], |row| {
                let strategy = name(row, 1)?;
                let account = name(row, 2)?;
                let client_order_id = name(row, 3)?;
                Ok(LiveOrder { key: uint(row, 0)?, strategy, account, client_order_id, body: row.get(4)? })
            })?,
            spends: all(db, "SELECT * FROM spends ORDER BY at", [], |row| {
                Ok(SpendRow { at: Time(uint(row, 0)?), budget: name(row, 1)?, units: row.get(2)? })
            })?,
            holds: all(db, "SELECT * FROM holds", [], |row| {
                let kind = hold_kind(&name(row, 2)?);
                Ok(HoldRow { budget: name(row, 0)?, until: Time(uint(row, 1)?), kind })
            })?,
            strategies: all(db, OWNERS, [], |row| {
                Ok(StrategyRow { name: name(row, 0)?, uid: row.get(1)?, cancel_on_disconnect: row.get(2)? })
            })?,
            positions: all(db, "SELECT * FROM positions", [], |row| {
                let strategy = name(row, 0)?;
                let account = name(row, 1)?;
                let market = name(row, 2)?;
                let position = PositionRow { strategy, account, market, qty: row.get(3)? };
                Ok(HoldingRow { position, position_index: row.get(4)?, entry_price: row.get(5)? })
            })?,
            trades: all(db, "SELECT * FROM trades ORDER BY number", [], trade)?,
            halts: all(db, "SELECT * FROM halts", [], |row| {
                let named = |column| name(row, column).map(|name| Some(name).filter(|name| !name.is_empty()));
                Ok(Scope { account: named(0)?, strategy: named(1)?, market: named(2)? })
            })?,
            memos: all(db, "SELECT * FROM memos", [], |row| Ok((name(row, 0)?, row.get(1)?)))?,
            last_seq: meta("last_seq")?.unwrap_or(0).max(last_event) + seq_skip,
            last_id: recorded_id + id_skip,
            recorded_id,
            copied: false,
            predecessor: None,
            checkpoints: all(db, "SELECT * FROM checkpoints", [], |row| Ok((name(row, 0)?, row.get(1)?)))?,
            catalog: Catalog::default(),
            recorded_at,
            crashed_at: if has_crashed { recorded_at } else { None },
            loss: None,
            past: if clean.is_some() { Past::Known } else { Past::FirstRun },
        };
        Ok(saved)
    }
}

impl History for Store {
    fn order(&self, names: [&str; 3]) -> std::result::Result<Option<Vec<u8>>, String> {
        self.check_whole()?;
        let open = || self.begin_reading().map(|()| &self.db);
        self.finder.find(names, self.front.as_ref(), open).map_err(|error| error.to_string())
    }

    fn span(&self, strategy: &str) -> std::result::Result<Span, String> {
        self.check_whole()?;
        let read = || -> Result<Span> {
            self.begin_reading()?;
            let last = events::last_seq(&self.db, &events::TABLES, Some(strategy))?;
            let mut pruned = self.db.prepare_cached("SELECT pruned_seq FROM strategies WHERE name = ?")?;
            Ok(match pruned.query_one([strategy], |row| uint(row, 0)).optional()? {
                Some(pruned) => Span { last: last.max(pruned), pruned, forgotten: 0 },
                None => Span { last, pruned: 0, forgotten: meta(&self.db, "forgotten_seq")?.unwrap_or(0) },
            })
        };
        let span = read().map_err(|error| error.to_string())?;
        let newer = self.front.as_ref().map_or(0, |front| front.last_seq(strategy));
        Ok(Span { last: span.last.max(newer), ..span })
    }

    fn tail(&self, strategy: &str, bytes: u64) -> std::result::Result<Option<u64>, String> {
        self.check_whole()?;
        events::tail(&self.db, strategy, bytes).map_err(|error| error.to_string())
    }

    fn events(&self, strategy: &str, after: u64, most: usize) -> std::result::Result<Vec<(u64, Bytes)>, String> {
        self.check_whole()?;
        let mut page = Vec::new();
        let read = |table| -> Result<()> {
            let mut query = self
                .db
                .prepare_cached(&format!("SELECT * FROM {table} WHERE strategy = ? AND seq > ? ORDER BY seq"))?;
            let mut rows = query.query(params![strategy, int(after)])?;
            while let Some(row) = rows.next()?
                && page.len() < most
            {
                for event in events::read(row)?.into_iter().filter(|event| event.seq > after).take(most - page.len()) {
                    page.push((event.seq, event.line().map_err(|_| damaged())?));
                }
            }
            Ok(())
        };
        events::TABLES.into_iter().try_for_each(read).map_err(|error| error.to_string())?;
        let after = page.last().map_or(after, |(seq, _)| *seq);
        let room = most - page.len();
        for event in self.front.iter().flat_map(|front| front.events(strategy, after)).take(room) {
            page.push((event.seq, event.line()?));
        }
        Ok(page)
    }
}
