//! Orders in SQLite. `live` has a row for each that is not done, `ended` has the others in runs, which `index` finds by
//! name. `orders` is format 1's table, and `ids` the index of formats 2 and 3. Both only shrink.

use bytes::Bytes;
use ordergate_base::time::Time;
use ordergate_records::format::{Entry, OrderEntry, entries};
use rusqlite::{Connection, OptionalExtension, Result, params};
use rustc_hash::FxHashMap;

use super::index::table;
use super::name::{hash, order_name};
use super::{RUN_BYTES, damaged, int, text, uint};

/// Orders that one round of pruning removes, so that no round holds up the log for long.
const PRUNE_ORDERS: usize = 10_000;

/// Writes one transaction's orders, each in its latest state only.
pub(super) struct Writer<'a> {
    db: &'a Connection,
    /// The entries of orders that are not done so far.
    live: FxHashMap<u64, Bytes>,
    /// No later order has a row in `live`.
    last_live: u64,
    last_key: u64,
    /// The entries of orders that are done, until they fill a row of `ended`.
    run: Vec<u8>,
    /// Of the orders that are done, which are numbered from `first_number` on.
    hashes: Vec<u64>,
    first_number: u64,
    /// When the latest of them was done.
    at: Time,
}

impl<'a> Writer<'a> {
    pub fn new(db: &'a Connection) -> Result<Writer<'a>> {
        let last_live =
            db.prepare_cached("SELECT coalesce(max(key), 0) FROM live")?.query_one([], |row| uint(row, 0))?;
        Ok(Writer {
            db,
            live: FxHashMap::default(),
            last_live,
            last_key: 0,
            run: Vec::new(),
            hashes: Vec::new(),
            first_number: table::next_number(db)?,
            at: Time(0),
        })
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
        self.hashes.push(hash(&order_name(order.names)));
        self.at = self.at.max(done);
        if self.run.len() > RUN_BYTES { self.end_run() } else { Ok(()) }
    }

    fn next_number(&self) -> u64 {
        self.first_number + self.hashes.len() as u64
    }

    fn end_run(&mut self) -> Result<()> {
        if !self.run.is_empty() {
            let mut insert = self.db.prepare_cached("INSERT INTO ended VALUES (?, ?, ?)")?;
            insert.execute(params![int(self.next_number() - 1), int(self.at.0), self.run])?;
            self.run.clear();
        }
        Ok(())
    }

    pub fn finish(mut self, mut between: impl FnMut()) -> Result<()> {
        self.end_run()?;
        if !self.hashes.is_empty() {
            table::append(self.db, self.first_number, &self.hashes)?;
        }
        for bytes in self.live.values() {
            between();
            let Some(Some((Entry::Order(OrderEntry { key, names, body, .. }), _))) = entries(bytes).next() else {
                return Err(damaged());
            };
            let [strategy, account, id] = names.map(text);
            let mut replace = self.db.prepare_cached("REPLACE INTO live VALUES (?, ?, ?, ?, ?)")?;
            replace.execute(params![int(key), strategy, account, id, body])?;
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
    let has_old_ids = db.prepare_cached("SELECT 1 FROM ids")?.exists([])?;
    while count < PRUNE_ORDERS {
        let row = oldest.query_one([int(cutoff.0)], |row| Ok((row.get::<_, i64>(0)?, row.get::<_, Vec<u8>>(1)?)));
        let Some((run, chunk)) = row.optional()? else { break };
        for entry in entries(&chunk) {
            let Some((Entry::Order(order), _)) = entry else { return Err(damaged()) };
            if has_old_ids {
                forget.execute(params![text(&order_name(order.names)), run])?;
            }
            count += 1;
        }
        table::prune(db, run.max(0) as u64)?;
    }
    Ok(count > PRUNE_ORDERS / 2)
}
