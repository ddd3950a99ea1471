//! Orders in SQLite. `live` has a row for each that is not done, `ended` has the others in runs, and `ids` says which
//! row holds each name. `orders` is format 1's table, and only shrinks.

use std::cell::{Cell, RefCell};

use bytes::Bytes;
use rusqlite::{Connection, OptionalExtension, Result, params};
use rustc_hash::FxHashMap;

use super::format::{Entry, OrderEntry, entries};
use super::name::{Gaps, OrderName, order_name};
use super::{RUN_BYTES, damaged, int, text, uint};
use crate::base::time::Time;

/// Orders that one round of pruning removes, so that no round holds up the log for long.
const PRUNE_ORDERS: usize = 10_000;
/// Names in one statement. Starting a statement costs as much as storing a name.
const NAMES: usize = 32;

/// Writes one transaction's orders, each in its latest state only.
pub(super) struct Writer<'a> {
    db: &'a Connection,
    /// The entries of orders that are not done so far.
    live: FxHashMap<u64, Bytes>,
    /// No later order has a row in `live`.
    last_live: u64,
    last_key: u64,
    run: Vec<u8>,
    names: Vec<OrderName>,
    at: Time,
}

impl<'a> Writer<'a> {
    pub fn new(db: &'a Connection) -> Result<Writer<'a>> {
        let last_live =
            db.prepare_cached("SELECT coalesce(max(key), 0) FROM live")?.query_one([], |row| uint(row, 0))?;
        let (live, run, names) = Default::default();
        Ok(Writer { db, live, last_live, last_key: 0, run, names, at: Time(0) })
    }

    /// `bytes` is the entry, and part of `chunk`.
    pub fn add(&mut self, order: OrderEntry<'_>, bytes: &[u8], chunk: &Bytes) -> Result<()> {
        self.last_key = self.last_key.max(order.key);
        let Some(done) = order.done else {
            self.live.insert(order.key, chunk.slice_ref(bytes));
            return Ok(());
        };
        self.live.remove(&order.key);
        if order.key <= self.last_live {
            self.db.prepare_cached("DELETE FROM live WHERE key = ?")?.execute([int(order.key)])?;
        }
        self.run.extend_from_slice(bytes);
        self.names.push(order_name(order.names));
        self.at = self.at.max(done);
        if self.run.len() > RUN_BYTES { self.end_run() } else { Ok(()) }
    }

    fn end_run(&mut self) -> Result<()> {
        if self.names.is_empty() {
            return Ok(());
        }
        let mut insert = self.db.prepare_cached("INSERT INTO ended (at, entries) VALUES (?, ?)")?;
        let run = insert.insert(params![int(self.at.0), self.run])?;
        self.names.sort_unstable();
        for names in self.names.chunks(NAMES) {
            let count = if names.len() == NAMES { NAMES } else { 1 };
            let sql = format!("REPLACE INTO ids (run, name) VALUES (?1, ?){}", ", (?1, ?)".repeat(count - 1));
            let mut insert = self.db.prepare_cached(&sql)?;
            insert.raw_bind_parameter(1, run)?;
            for names in names.chunks(count) {
                names
                    .iter()
                    .zip(2_usize..)
                    .try_for_each(|(name, index)| insert.raw_bind_parameter(index, text(name)))?;
                insert.raw_execute()?;
            }
        }
        self.run.clear();
        self.names.clear();
        Ok(())
    }

    pub fn finish(mut self) -> Result<()> {
        self.end_run()?;
        for bytes in self.live.values() {
            let Some(Some((Entry::Order(OrderEntry { key, names, body, .. }), _))) = entries(bytes).next() else {
                return Err(damaged());
            };
            let [strategy, account, id] = names.map(text);
            let mut replace = self.db.prepare_cached("REPLACE INTO live VALUES (?, ?, ?, ?, ?)")?;
            replace.execute(params![int(key), strategy, account, id, body])?;
            let mut replace = self.db.prepare_cached("REPLACE INTO ids (name, key) VALUES (?, ?)")?;
            replace.execute(params![text(&order_name(names)), int(key)])?;
        }
        if self.last_key > 0 {
            let raise = "INSERT INTO meta VALUES ('last_key', ?1) ON CONFLICT DO UPDATE SET value = max(value, ?1)";
            self.db.prepare_cached(raise)?.execute([int(self.last_key)])?;
        }
        Ok(())
    }
}

/// Removes some of the orders that ended before `cutoff`. Returns whether there may be more.
pub(super) fn prune(db: &Connection, cutoff: Time) -> Result<bool> {
    let old = "DELETE FROM orders WHERE done < ?2 AND key IN (SELECT key FROM orders ORDER BY key LIMIT ?1)";
    let mut count = db.prepare_cached(old)?.execute([PRUNE_ORDERS as i64, int(cutoff.0)])?;
    let mut oldest = db.prepare_cached(
        "DELETE FROM ended WHERE run = (SELECT min(run) FROM ended) AND at < ? RETURNING run, entries",
    )?;
    let mut forget = db.prepare_cached("DELETE FROM ids WHERE name = ? AND run = ?")?;
    while count < PRUNE_ORDERS {
        let row = oldest.query_one([int(cutoff.0)], |row| Ok((row.get::<_, i64>(0)?, row.get::<_, Vec<u8>>(1)?)));
        let Some((run, chunk)) = row.optional()? else { break };
        for entry in entries(&chunk) {
            let Some((Entry::Order(order), _)) = entry else { return Err(damaged()) };
            forget.execute(params![text(&order_name(order.names)), run])?;
            count += 1;
        }
    }
    Ok(count > PRUNE_ORDERS / 2)
}

/// Finds orders by name.
pub(super) struct Finder {
    pub gaps: RefCell<Gaps>,
    /// Format 1's table may still hold something.
    has_old: Cell<bool>,
}

impl Finder {
    pub fn new() -> Finder {
        Finder { gaps: RefCell::default(), has_old: Cell::new(true) }
    }

    pub fn is_free(&self, name: &[u8]) -> bool {
        !self.has_old.get() && self.gaps.borrow().contains(name)
    }

    /// The order's body.
    pub fn find(&self, db: &Connection, names: [&str; 3], name: OrderName) -> Result<Option<Vec<u8>>> {
        let mut seek = db.prepare_cached("SELECT name, run, key FROM ids WHERE name >= ? ORDER BY name LIMIT 1")?;
        let next = seek.query_row([text(&name)], |row| {
            Ok((OrderName::from_slice(row.get_ref(0)?.as_bytes()?), row.get::<_, Option<i64>>(1)?, row.get(2)?))
        });
        let blob = |sql, row: Option<i64>| db.prepare_cached(sql)?.query_one([row], |row| row.get::<_, Vec<u8>>(0));
        match next.optional()? {
            Some((found, None, key)) if found == name => blob("SELECT body FROM live WHERE key = ?", key).map(Some),
            Some((found, run, _)) if found == name => {
                let chunk = blob("SELECT entries FROM ended WHERE run = ?", run)?;
                let bodies = entries(&chunk).filter_map(|entry| match entry?.0 {
                    Entry::Order(order) if order.names == names.map(str::as_bytes) => Some(order.body),
                    _ => None,
                });
                Ok(Some(bodies.last().ok_or_else(damaged)?.to_vec()))
            }
            next => {
                self.gaps.borrow_mut().note(name, next.map(|(name, ..)| name));
                self.find_old(db, names)
            }
        }
    }

    fn find_old(&self, db: &Connection, names: [&str; 3]) -> Result<Option<Vec<u8>>> {
        if !self.has_old.get() {
            return Ok(None);
        }
        let find = "SELECT (SELECT body FROM orders WHERE strategy = ? AND account = ? AND client_order_id = ?),
            EXISTS (SELECT 1 FROM orders)";
        let (body, any): (Option<String>, _) =
            db.prepare_cached(find)?.query_one(names, |row| Ok((row.get(0)?, row.get(1)?)))?;
        self.has_old.set(any);
        Ok(body.map(String::into_bytes))
    }
}
