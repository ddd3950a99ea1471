//! Writes records into SQLite, and prunes them.

use std::collections::BTreeMap;

use rusqlite::{Connection, Result, params};

use super::{damaged, events, int, orders};
use crate::base::time::{Time, secs};
use crate::engine::Record;
use crate::engine::tape::{Entry, entries};
use crate::protocol::Name;
use crate::venue::HoldKind;

pub(super) const HOLD_KINDS: [(HoldKind, &str); 3] =
    [(HoldKind::Throttle, "throttle"), (HoldKind::CreateBan, "create_ban"), (HoldKind::Ban, "ban")];

/// Gathers one transaction's records, so that they take few statements.
pub(super) struct Writer<'a> {
    db: &'a Connection,
    orders: orders::Writer<'a>,
    events: events::Writer<'a>,
    spends: BTreeMap<(Time, Name), u32>,
    /// The time and the cutoff of the latest request to prune, which is for whoever owns the connection.
    prune: Option<(Time, Time)>,
}

impl<'a> Writer<'a> {
    pub fn new(db: &'a Connection) -> Result<Writer<'a>> {
        let (orders, events) = (orders::Writer::new(db)?, events::Writer::new(db));
        Ok(Writer { db, orders, events, spends: BTreeMap::new(), prune: None })
    }

    pub fn add(&mut self, record: &Record) -> Result<()> {
        match record {
            Record::Spend(row) => *self.spends.entry((row.at, row.budget.clone())).or_default() += row.units,
            Record::Prune { now, cutoff } => self.prune = Some((*now, *cutoff)),
            _ => write(self.db, record)?,
        }
        let Some(tape) = record.tape() else { return Ok(()) };
        entries(&tape).try_for_each(|entry| match entry.ok_or_else(damaged)? {
            (Entry::Order(order), bytes) => self.orders.add(order, bytes, &tape),
            (Entry::Event(event), bytes) => self.events.add(event, bytes),
        })
    }

    /// Returns the latest request to prune.
    pub fn finish(self) -> Result<Option<(Time, Time)>> {
        self.orders.finish()?;
        self.events.finish()?;
        for ((at, budget), units) in self.spends {
            let add = "INSERT INTO spends VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET units = units + ?3";
            self.db.prepare_cached(add)?.execute(params![int(at.0), &*budget, units])?;
        }
        Ok(self.prune)
    }
}

/// Removes some of what ended before `cutoff`. Returns whether there may be more.
pub(super) fn prune(db: &Connection, now: Time, cutoff: Time) -> Result<bool> {
    // No budget's window is longer than an hour, and a weighted one looks back two.
    db.prepare_cached("DELETE FROM spends WHERE at < ?")?.execute([int((now - secs(7300)).0)])?;
    Ok(events::prune(db, cutoff)? | orders::prune(db, cutoff)?)
}

/// The records that are not gathered.
fn write(db: &Connection, record: &Record) -> Result<()> {
    match record {
        Record::Tape(_) | Record::Order(_) | Record::Event { .. } | Record::Spend(_) | Record::Prune { .. } => Ok(0),
        Record::Mark { last_seq, last_id, clean } => {
            let mut set = db.prepare_cached("REPLACE INTO meta VALUES ('last_seq', ?), ('last_id', ?), ('clean', ?)")?;
            set.execute([int(*last_seq), int(*last_id), (*clean).into()])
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
