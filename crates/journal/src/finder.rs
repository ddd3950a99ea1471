//! Finds an order that the engine does not hold, wherever the journal has it.

use ordergate_records::LiveOrder;
use ordergate_records::format::{Entry, OrderEntry, entries};
use rusqlite::{Connection, OptionalExtension, Result, params};
use rustc_hash::FxHashMap;

use super::front::Front;
use super::index::{Index, table};
use super::name::{hash, order_name};
use super::{damaged, int, text};

pub(super) struct Finder {
    pub index: Index,
    /// The keys of the orders that were not done at the start, by hash. The engine may not have taken on all of them.
    inherited: FxHashMap<u64, u64>,
}

impl Finder {
    pub fn new(index: Index) -> Finder {
        Finder { index, inherited: FxHashMap::default() }
    }

    pub fn inherit(&mut self, orders: &[LiveOrder]) {
        let keyed = |order: &LiveOrder| {
            let names = [&order.strategy, &order.account, &order.client_order_id].map(|name| name.as_bytes());
            (hash(&order_name(names)), order.key)
        };
        self.inherited = orders.iter().map(keyed).collect();
    }

    /// Call it for each record of an order that is done, in the order in which they are committed.
    pub fn on_ended(&mut self, order: &OrderEntry<'_>) {
        let hash = hash(&order_name(order.names));
        self.inherited.remove(&hash);
        self.index.add(hash);
    }

    /// The order's body. `open` gives the database, and is called only if that may have something.
    pub fn find<'a>(
        &self,
        names: [&str; 3],
        front: Option<&Front>,
        open: impl FnOnce() -> Result<&'a Connection>,
    ) -> Result<Option<Vec<u8>>> {
        let bytes = names.map(str::as_bytes);
        let name = order_name(bytes);
        let hash = hash(&name);
        let live = self.inherited.get(&hash);
        let suspects = self.index.suspects(hash);
        if live.is_none() && suspects.is_none() {
            return Ok(None);
        }
        let db = open()?;
        if let Some(key) = live
            && let Some(body) = read_live(db, *key, names)?
        {
            return Ok(Some(body));
        }
        let Some(suspects) = suspects else { return Ok(None) };
        let may_be_old = suspects.start == 0;
        let read = |number| match front.and_then(|front| front.chunk_with(number)) {
            Some(chunk) => last_ended(chunk, bytes),
            None if number < table::first_number(db)? => Ok(None),
            None => read_run(db, int(number), bytes).map(Some),
        };
        match self.index.find(db, hash, suspects, read)? {
            None if may_be_old => read_old(db, names, &name),
            found => Ok(found),
        }
    }
}

fn read_live(db: &Connection, key: u64, [strategy, account, id]: [&str; 3]) -> Result<Option<Vec<u8>>> {
    let query = "SELECT body FROM live WHERE key = ? AND strategy = ? AND account = ? AND client_order_id = ?";
    db.prepare_cached(query)?.query_one(params![int(key), strategy, account, id], |row| row.get(0)).optional()
}

/// An order can end twice, when a fill comes late.
fn last_ended(chunk: &[u8], names: [&[u8]; 3]) -> Result<Option<Vec<u8>>> {
    let mut last = None;
    for entry in entries(chunk) {
        match entry.ok_or_else(damaged)?.0 {
            Entry::Order(order) if order.done.is_some() && order.names == names => last = Some(order.body),
            _ => {}
        }
    }
    Ok(last.map(<[u8]>::to_vec))
}

/// From the run with this number in it, which must have the order.
fn read_run(db: &Connection, number: i64, names: [&[u8]; 3]) -> Result<Vec<u8>> {
    let mut query = db.prepare_cached("SELECT entries FROM ended WHERE run >= ? ORDER BY run LIMIT 1")?;
    let body = query.query_one([number], |row| last_ended(row.get_ref(0)?.as_blob()?, names));
    body.optional()?.flatten().ok_or_else(damaged)
}

/// An order that ended under format 1, 2 or 3.
fn read_old(db: &Connection, names: [&str; 3], name: &[u8]) -> Result<Option<Vec<u8>>> {
    let mut query = db.prepare_cached("SELECT run FROM ids WHERE name = ? AND run IS NOT NULL")?;
    if let Some(run) = query.query_one([text(name)], |row| row.get(0)).optional()? {
        return read_run(db, run, names.map(str::as_bytes)).map(Some);
    }
    let mut query =
        db.prepare_cached("SELECT body FROM orders WHERE strategy = ? AND account = ? AND client_order_id = ?")?;
    Ok(query.query_one(names, |row| row.get::<_, String>(0)).optional()?.map(String::into_bytes))
}
