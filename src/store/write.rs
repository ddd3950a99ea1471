//! Commits and pruning.

use rusqlite::{Connection, Result, params};

use super::{Store, int, uint};
use crate::engine::Record;
use crate::time::{Time, secs};
use crate::venue::HoldKind;

/// Rows that one round of pruning removes from a table, so that no round stalls an order.
const PRUNE_ROWS: i64 = 200;

pub(super) const HOLD_KINDS: [(HoldKind, &str); 3] =
    [(HoldKind::Throttle, "throttle"), (HoldKind::CreateBan, "create_ban"), (HoldKind::Ban, "ban")];

impl Store {
    /// All of the records or none.
    pub fn commit(&mut self, records: &[Record]) -> Result<()> {
        self.atomically(|db| records.iter().try_for_each(|record| write(db, record)))
    }

    pub(super) fn atomically<T>(&mut self, work: impl FnOnce(&Connection) -> Result<T>) -> Result<T> {
        self.db.prepare_cached("BEGIN IMMEDIATE")?.execute([])?;
        let done = work(&self.db).and_then(|value| self.db.prepare_cached("COMMIT")?.execute([]).map(|_| value));
        if done.is_err() && !self.db.is_autocommit() {
            self.db.execute_batch("ROLLBACK")?;
        }
        done
    }

    /// Notes the engine's counters, and whether the daemon stopped in good order.
    pub fn mark(&mut self, (last_seq, last_id): (u64, u64), clean: bool) -> Result<()> {
        self.atomically(|db| mark(db, last_seq, last_id, clean))
    }

    /// Removes some of what ended before `cutoff`. Returns whether there may be more.
    pub fn prune(&mut self, now: Time, cutoff: Time) -> Result<bool> {
        self.atomically(|db| {
            let mut old = db.prepare_cached("SELECT strategy, max(seq) FROM (SELECT * FROM events ORDER BY seq LIMIT ?) WHERE at < ? GROUP BY strategy")?;
            let old = old.query_map([PRUNE_ROWS, int(cutoff.0)], |row| Ok((row.get::<_, String>(0)?, uint(row, 1)?)))?;
            let mut events = 0;
            for (strategy, seq) in old.collect::<Result<Vec<_>>>()? {
                let note = "INSERT INTO strategies (name, pruned_seq) VALUES (?1, ?2) ON CONFLICT DO UPDATE SET pruned_seq = ?2";
                db.prepare_cached(note)?.execute(params![strategy, int(seq)])?;
                events += db.prepare_cached("DELETE FROM events WHERE strategy = ? AND seq <= ?")?.execute(params![strategy, int(seq)])?;
            }
            let orders = "DELETE FROM orders WHERE done < ?2 AND key IN (SELECT key FROM orders WHERE done IS NOT NULL ORDER BY key LIMIT ?1)";
            let orders = db.prepare_cached(orders)?.execute([PRUNE_ROWS, int(cutoff.0)])?;
            // No budget's window is longer than an hour, and a weighted one looks back two.
            db.prepare_cached("DELETE FROM spends WHERE at < ?")?.execute([int((now - secs(7300)).0)])?;
            Ok(events.max(orders) as i64 > PRUNE_ROWS / 2)
        })
    }
}

pub(super) fn mark(db: &Connection, last_seq: u64, last_id: u64, clean: bool) -> Result<()> {
    let mut set = db.prepare_cached("REPLACE INTO meta VALUES ('last_seq', ?), ('last_id', ?), ('clean', ?)")?;
    set.execute([int(last_seq), int(last_id), clean.into()]).map(drop)
}

fn write(db: &Connection, record: &Record) -> Result<()> {
    match record {
        Record::Order(row) => {
            // The client id is taken by another row only if that one could not be read or restored.
            let upsert = "INSERT INTO orders VALUES (?1, ?2, ?3, ?4, ?5, ?6)
                ON CONFLICT (key) DO UPDATE SET done = ?5, body = ?6 ON CONFLICT DO UPDATE SET key = ?1, done = ?5, body = ?6";
            let done = row.done.map(|at| int(at.0));
            db.prepare_cached(upsert)?.execute(params![int(row.key), &*row.strategy, &*row.account, &*row.client_order_id, done, row.body])
        }
        Record::Event { seq, strategy, at, line } => {
            let line = String::from_utf8_lossy(line);
            db.prepare_cached("INSERT INTO events VALUES (?, ?, ?, ?)")?.execute(params![int(*seq), &**strategy, int(at.0), line.trim_end()])
        }
        Record::Spend(row) => {
            let add = "INSERT INTO spends VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET units = units + ?3";
            db.prepare_cached(add)?.execute(params![int(row.at.0), &*row.budget, row.units])
        }
        Record::Hold(row) => {
            let kind = HOLD_KINDS.iter().find(|(kind, _)| *kind == row.kind).map(|(_, word)| *word);
            db.prepare_cached("REPLACE INTO holds VALUES (?, ?, ?)")?.execute(params![&*row.budget, int(row.until.0), kind])
        }
        Record::Memo { account, memo } => db.prepare_cached("REPLACE INTO memos VALUES (?, ?)")?.execute([account.as_str(), memo]),
        Record::Position(row) => {
            db.prepare_cached("REPLACE INTO positions VALUES (?, ?, ?, ?)")?.execute([&*row.strategy, &*row.account, &*row.market, &row.qty.to_string()])
        }
        Record::Halts(halts) => halts.iter().try_fold(db.execute("DELETE FROM halts", [])?, |_, halt| {
            db.prepare_cached("INSERT INTO halts VALUES (?, ?)")?.execute([&halt.account, &halt.strategy].map(|name| name.as_deref().unwrap_or_default()))
        }),
        Record::Strategy(row) => {
            let upsert = "INSERT INTO strategies VALUES (?1, ?2, ?3, 0) ON CONFLICT DO UPDATE SET uid = ?2, cancel_on_disconnect = ?3";
            db.prepare_cached(upsert)?.execute(params![&*row.name, row.uid, row.cancel_on_disconnect])
        }
    }
    .map(drop)
}
