//! Writes records into SQLite, and prunes them.

use std::collections::BTreeMap;
use std::io::Write;

use rusqlite::{Connection, Result, params};

use super::{int, uint};
use crate::engine::{Record, SpendRow};
use crate::protocol::Name;
use crate::time::{Time, secs};
use crate::venue::HoldKind;

/// Orders that one round of pruning removes, so that no round holds up the log for long.
const PRUNE_ROWS: i64 = 10_000;
/// A row of events ends when it is this long.
const RUN_BYTES: usize = 32 << 10;

pub(super) const HOLD_KINDS: [(HoldKind, &str); 3] =
    [(HoldKind::Throttle, "throttle"), (HoldKind::CreateBan, "create_ban"), (HoldKind::Ban, "ban")];

/// Only an order's latest state is written, and each strategy's events share rows.
pub(super) fn apply(db: &Connection, records: &[Record]) -> Result<()> {
    let (mut orders, mut runs, mut spends) =
        (BTreeMap::new(), BTreeMap::<&Name, Run>::new(), BTreeMap::<_, u32>::new());
    for record in records {
        match record {
            Record::Order(row) => orders.extend([(row.key, record)]),
            Record::Spend(row) => *spends.entry((row.at, &row.budget)).or_default() += row.units,
            Record::Event { seq, strategy, at, line } => {
                let run = runs.entry(strategy).or_default();
                let _ = write!(run.lines, "{seq} {} ", at.0);
                run.lines.extend_from_slice(line);
                (run.seq, run.at) = (*seq, *at);
                if run.lines.len() > RUN_BYTES {
                    std::mem::take(run).write(db, strategy)?;
                }
            }
            other => write(db, other)?,
        }
    }
    orders.into_values().try_for_each(|record| write(db, record))?;
    spends.into_iter().try_for_each(|((at, budget), units)| {
        write(db, &Record::Spend(SpendRow { budget: budget.clone(), at, units }))
    })?;
    runs.into_iter().filter(|(_, run)| !run.lines.is_empty()).try_for_each(|(strategy, run)| run.write(db, strategy))
}

#[derive(Default)]
struct Run {
    seq: u64,
    at: Time,
    lines: Vec<u8>,
}

impl Run {
    fn write(self, db: &Connection, strategy: &str) -> Result<()> {
        let lines =
            std::str::from_utf8(&self.lines).map_err(|error| rusqlite::Error::ToSqlConversionFailure(error.into()))?;
        db.prepare_cached("INSERT INTO events VALUES (?, ?, ?, ?)")?
            .execute(params![int(self.seq), strategy, int(self.at.0), lines])
            .map(drop)
    }
}

/// Removes some of what ended before `cutoff`. Returns whether there may be more.
pub(super) fn prune(db: &Connection, now: Time, cutoff: Time) -> Result<bool> {
    let old = "SELECT strategy, max(seq) FROM (SELECT seq, strategy, at FROM events ORDER BY seq LIMIT ?) WHERE at < ? GROUP BY strategy";
    let mut old = db.prepare_cached(old)?;
    let old = old.query_map([PRUNE_ROWS / 10, int(cutoff.0)], |row| Ok((row.get::<_, String>(0)?, uint(row, 1)?)))?;
    let mut events = 0;
    for (strategy, seq) in old.collect::<Result<Vec<_>>>()? {
        let note =
            "INSERT INTO strategies (name, pruned_seq) VALUES (?1, ?2) ON CONFLICT DO UPDATE SET pruned_seq = ?2";
        db.prepare_cached(note)?.execute(params![strategy, int(seq)])?;
        events += db
            .prepare_cached("DELETE FROM events WHERE strategy = ? AND seq <= ?")?
            .execute(params![strategy, int(seq)])?;
    }
    let orders = "DELETE FROM orders WHERE done < ?2 AND key IN (SELECT key FROM orders WHERE done IS NOT NULL ORDER BY key LIMIT ?1)";
    let orders = db.prepare_cached(orders)?.execute([PRUNE_ROWS, int(cutoff.0)])?;
    // No budget's window is longer than an hour, and a weighted one looks back two.
    db.prepare_cached("DELETE FROM spends WHERE at < ?")?.execute([int((now - secs(7300)).0)])?;
    Ok((events * 10).max(orders) as i64 > PRUNE_ROWS / 2)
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
        // The first is written in runs, and the second is for whoever owns the connection.
        Record::Event { .. } | Record::Prune { .. } => Ok(0),
        Record::Mark { last_seq, last_id, clean } => {
            let mut set = db.prepare_cached("REPLACE INTO meta VALUES ('last_seq', ?), ('last_id', ?), ('clean', ?)")?;
            set.execute([int(*last_seq), int(*last_id), (*clean).into()])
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
            db.prepare_cached("REPLACE INTO positions VALUES (?, ?, ?, ?)")?.execute([&*row.strategy, &*row.account, &*row.market, &row.qty])
        }
        Record::Halts(halts) => halts.iter().try_fold(db.execute("DELETE FROM halts", [])?, |_, halt| {
            db.prepare_cached("INSERT INTO halts VALUES (?, ?)")?.execute([&halt.0, &halt.1].map(|name| name.as_deref().unwrap_or_default()))
        }),
        Record::Strategy(row) => {
            let upsert = "INSERT INTO strategies VALUES (?1, ?2, ?3, 0) ON CONFLICT DO UPDATE SET uid = ?2, cancel_on_disconnect = ?3";
            db.prepare_cached(upsert)?.execute(params![&*row.name, row.uid, row.cancel_on_disconnect])
        }
    }
    .map(drop)
}
