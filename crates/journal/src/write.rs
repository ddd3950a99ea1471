//! Writes records into SQLite, and prunes them.

use std::collections::BTreeMap;
use std::time::Duration;

use ordergate_base::time::{Time, secs};
use ordergate_protocol::Name;
use ordergate_records::format::{Entry, entries};
use ordergate_records::{KEPT_TRADES, PositionRow, Record, TradeRow};
use ordergate_venue::HoldKind;
use rusqlite::{Connection, Params, Result, params};

use super::{damaged, events, int, meta, orders};

/// No budget's window is longer than an hour, and a weighted one looks back two.
const SPENDS_KEPT: Duration = secs(7300);

/// A request to remove what ended before `cutoff`.
#[derive(Clone, Copy)]
pub(super) struct Pruning {
    pub now: Time,
    pub cutoff: Time,
}

/// What a [`Record::Mark`] holds.
struct Mark {
    last_seq: u64,
    last_id: u64,
    clean: bool,
}

/// The word for it in the `holds` table.
fn hold_word(kind: HoldKind) -> &'static str {
    match kind {
        HoldKind::Throttle => "throttle",
        HoldKind::CreateBan => "create_ban",
        HoldKind::Ban => "ban",
    }
}

/// The reverse of [`hold_word`].
pub(super) fn hold_kind(word: &str) -> HoldKind {
    match word {
        "create_ban" => HoldKind::CreateBan,
        "ban" => HoldKind::Ban,
        _ => HoldKind::Throttle,
    }
}

/// Gathers one transaction's records, so that they take few statements.
pub(super) struct Writer<'a> {
    db: &'a Connection,
    orders: orders::Writer<'a>,
    events: events::Writer<'a>,
    spends: BTreeMap<(Time, Name), u32>,
    /// The latest request to prune, which is for whoever owns the connection.
    prune: Option<Pruning>,
    /// Only the latest counts.
    mark: Option<Mark>,
}

impl<'a> Writer<'a> {
    pub fn new(db: &'a Connection) -> Result<Writer<'a>> {
        let orders = orders::Writer::new(db)?;
        let events = events::Writer::new(db);
        Ok(Writer { db, orders, events, spends: BTreeMap::new(), prune: None, mark: None })
    }

    pub fn add(&mut self, record: &Record) -> Result<()> {
        match record {
            Record::Spend(row) => *self.spends.entry((row.at, row.budget.clone())).or_default() += row.units,
            &Record::Prune { now, cutoff } => self.prune = Some(Pruning { now, cutoff }),
            &Record::Mark { last_seq, last_id, clean } => self.mark = Some(Mark { last_seq, last_id, clean }),
            _ => write(self.db, record)?,
        }
        let Some(chunk) = record.entries() else { return Ok(()) };
        entries(&chunk).try_for_each(|entry| match entry.ok_or_else(damaged)? {
            (Entry::Order(order), bytes) => self.orders.add(order, bytes, &chunk),
            (Entry::Event(event), bytes) => self.events.add(event, bytes),
        })
    }

    /// Returns the latest request to prune. `between` is called between small steps.
    pub fn finish(self, between: impl FnMut()) -> Result<Option<Pruning>> {
        self.orders.finish(between)?;
        self.events.finish()?;
        for ((at, budget), units) in self.spends {
            let add = "INSERT INTO spends VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET units = units + ?3";
            self.db.prepare_cached(add)?.execute(params![int(at.0), &*budget, units])?;
        }
        if let Some(mark) = self.mark {
            let set = "REPLACE INTO meta VALUES ('last_seq', ?), ('last_id', ?), ('clean', ?)";
            self.db.prepare_cached(set)?.execute(params![int(mark.last_seq), int(mark.last_id), mark.clean])?;
        }
        Ok(self.prune)
    }
}

/// Removes some of what ended before `cutoff`. Returns whether there may be more.
pub(super) fn prune(db: &Connection, pruning: Pruning) -> Result<bool> {
    let Pruning { now, cutoff } = pruning;
    db.prepare_cached("DELETE FROM spends WHERE at < ?")?.execute([int((now - SPENDS_KEPT).0)])?;
    db.prepare_cached("DELETE FROM holds WHERE until < ?")?.execute([int(now.0)])?;
    let more_events = events::prune(db, now, cutoff)?;
    let more_orders = orders::prune(db, cutoff)?;
    forget_strategies(db, cutoff)?;
    Ok(more_events || more_orders)
}

/// Removes the strategies that have no event, order or position left, and have not been seen since `cutoff`.
fn forget_strategies(db: &Connection, cutoff: Time) -> Result<()> {
    let mut forget = db.prepare_cached(
        "DELETE FROM strategies WHERE seen < ?
            AND NOT EXISTS (SELECT 1 FROM event_runs WHERE strategy = name)
            AND NOT EXISTS (SELECT 1 FROM events WHERE strategy = name)
            AND NOT EXISTS (SELECT 1 FROM positions WHERE strategy = name)
            AND name NOT IN (SELECT strategy FROM live)
        RETURNING pruned_seq",
    )?;
    let seqs = forget.query_map([int(cutoff.0)], |row| row.get::<_, i64>(0))?.collect::<Result<Vec<_>>>()?;
    if let Some(seq) = seqs.into_iter().max() {
        let raise = "INSERT INTO meta VALUES ('forgotten_seq', ?1) ON CONFLICT DO UPDATE SET value = max(value, ?1)";
        db.prepare_cached(raise)?.execute([seq])?;
    }
    Ok(())
}

/// Moves what is timed back by as much as the clock has gone back since the last run, as it can across a reboot.
pub(super) fn rewind(db: &Connection, now: Time) -> Result<()> {
    let back = int(meta(db, "now")?.unwrap_or(0).saturating_sub(now.0));
    if back > 0 {
        db.execute("UPDATE holds SET until = until - ?", [back])?;
        db.execute("UPDATE OR REPLACE spends SET at = at - ?", [back])?;
        db.execute("REPLACE INTO meta VALUES ('now', ?)", [int(now.0)])?;
    }
    Ok(())
}

fn execute(db: &Connection, sql: &str, values: impl Params) -> Result<()> {
    db.prepare_cached(sql)?.execute(values)?;
    Ok(())
}

fn set_position(db: &Connection, row: &PositionRow, leg: u8, entry_price: Option<&str>) -> Result<()> {
    if row.qty == "0" {
        let delete = "DELETE FROM positions WHERE (strategy, account, market, leg) = (?, ?, ?, ?)";
        return execute(db, delete, params![&*row.strategy, &*row.account, &*row.market, leg]);
    }
    let values = params![&*row.strategy, &*row.account, &*row.market, row.qty, leg, entry_price];
    execute(db, "REPLACE INTO positions VALUES (?, ?, ?, ?, ?, ?)", values)
}

/// The table is a ring: a trade takes the place of the one that came [`KEPT_TRADES`] before it.
fn add_trade(db: &Connection, row: &TradeRow) -> Result<()> {
    let values = params![
        &*row.account,
        int(row.number % KEPT_TRADES),
        int(row.number),
        &*row.strategy,
        &*row.market,
        row.position_index,
        row.change,
        int(row.time_ms),
        row.is_close,
        &*row.venue_order_id,
        &*row.fill_id,
        row.price,
    ];
    execute(db, "REPLACE INTO trades VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", values)
}

/// Replaces all halts. Each is an account, a strategy and a market, and the table has an empty name for "any".
fn set_halts<'a>(db: &Connection, halts: impl Iterator<Item = [&'a Option<Name>; 3]>) -> Result<()> {
    db.execute("DELETE FROM halts", [])?;
    for scope in halts {
        let names = scope.map(|name| name.as_deref().unwrap_or_default());
        execute(db, "INSERT INTO halts VALUES (?, ?, ?)", names)?;
    }
    Ok(())
}

/// Writes a record that is not gathered.
fn write(db: &Connection, record: &Record) -> Result<()> {
    match record {
        // The `Writer` gathers these.
        Record::Entries(_) | Record::Order(_) | Record::Event { .. } => Ok(()),
        Record::Spend(_) | Record::Prune { .. } | Record::Mark { .. } => Ok(()),
        Record::Hold(row) => {
            let values = params![&*row.budget, int(row.until.0), hold_word(row.kind)];
            execute(db, "REPLACE INTO holds VALUES (?, ?, ?)", values)
        }
        Record::Memo { account, memo } => execute(db, "REPLACE INTO memos VALUES (?, ?)", [account.as_str(), memo]),
        Record::Checkpoint { account, body } => {
            execute(db, "REPLACE INTO checkpoints VALUES (?, ?)", [account.as_str(), body])
        }
        Record::Position(row) => set_position(db, row, 0, None),
        Record::LegPosition(row, leg) => set_position(db, row, *leg, None),
        Record::Holding(row) => set_position(db, &row.position, row.position_index, row.entry_price.as_deref()),
        Record::Trade(row) => add_trade(db, row),
        Record::Alive { at, strategies } => {
            for name in strategies {
                execute(db, "UPDATE strategies SET seen = ? WHERE name = ?", params![int(at.0), name.as_str()])?;
            }
            execute(db, "REPLACE INTO meta VALUES ('now', ?)", [int(at.0)])
        }
        Record::OldHalts(halts) => set_halts(db, halts.iter().map(|(account, strategy)| [account, strategy, &None])),
        Record::Halts(halts) => set_halts(db, halts.iter().map(|scope| scope.each_ref())),
        Record::Strategy(row) => {
            let upsert = "INSERT INTO strategies VALUES (?1, ?2, ?3, 0, 0)
                ON CONFLICT DO UPDATE SET uid = ?2, cancel_on_disconnect = ?3";
            execute(db, upsert, params![&*row.name, row.uid, row.cancel_on_disconnect])
        }
    }
}
