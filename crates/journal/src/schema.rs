//! The journal's format. `PRAGMA user_version` counts the migrations that have been applied.

use rusqlite::Connection;

use super::OpenError;

/// A released migration never changes; a new format is one more entry. A new kind of record in the log needs one too,
/// even if it is empty, so that older releases refuse the journal.
pub(super) const MIGRATIONS: &[&str] = &["
    CREATE TABLE orders (
        key INTEGER PRIMARY KEY,
        strategy TEXT NOT NULL,
        account TEXT NOT NULL,
        client_order_id TEXT NOT NULL,
        done INTEGER,
        body TEXT NOT NULL
    ) STRICT;
    CREATE UNIQUE INDEX orders_by_id ON orders (strategy, account, client_order_id);
    CREATE INDEX orders_not_done ON orders (key) WHERE done IS NULL;
    -- A row is a run of one strategy's events, each a line of seq, time and JSON. Its own seq and time are the last's.
    CREATE TABLE events (seq INTEGER PRIMARY KEY, strategy TEXT NOT NULL, at INTEGER NOT NULL, lines TEXT NOT NULL) STRICT;
    CREATE INDEX events_by_strategy ON events (strategy);
    CREATE TABLE spends (at INTEGER, budget TEXT, units INTEGER NOT NULL, PRIMARY KEY (at, budget)) STRICT, WITHOUT ROWID;
    CREATE TABLE holds (budget TEXT PRIMARY KEY, until INTEGER NOT NULL, kind TEXT NOT NULL) STRICT;
    CREATE TABLE halts (account TEXT, strategy TEXT, PRIMARY KEY (account, strategy)) STRICT;
    CREATE TABLE positions (
        strategy TEXT, account TEXT, market TEXT, qty TEXT NOT NULL, PRIMARY KEY (strategy, account, market)
    ) STRICT, WITHOUT ROWID;
    CREATE TABLE strategies (
        name TEXT PRIMARY KEY,
        uid INTEGER NOT NULL DEFAULT 0,
        cancel_on_disconnect INTEGER NOT NULL DEFAULT 1,
        pruned_seq INTEGER NOT NULL DEFAULT 0
    ) STRICT;
    CREATE TABLE memos (account TEXT PRIMARY KEY, memo TEXT NOT NULL) STRICT;
    CREATE TABLE meta (key TEXT PRIMARY KEY, value INTEGER NOT NULL) STRICT;
", "
    -- Orders and events are binary; see `format`. The history of format 1 stays where it is until it is
    -- pruned, so that this takes no longer for a large journal.
    CREATE TABLE live (
        key INTEGER PRIMARY KEY,
        strategy TEXT NOT NULL,
        account TEXT NOT NULL,
        client_order_id TEXT NOT NULL,
        body BLOB NOT NULL
    ) STRICT;
    CREATE TABLE ended (run INTEGER PRIMARY KEY, at INTEGER NOT NULL, entries BLOB NOT NULL) STRICT;
    CREATE TABLE ids (name TEXT PRIMARY KEY, run INTEGER, key INTEGER) STRICT, WITHOUT ROWID;
    INSERT INTO meta SELECT 'last_key', coalesce(max(key), 0) FROM orders;
    INSERT INTO live SELECT key, strategy, account, client_order_id, CAST(body AS BLOB)
        FROM orders INDEXED BY orders_not_done WHERE done IS NULL;
    INSERT INTO ids (name, key) SELECT
        format('%s %s %03d %s', strategy, account, octet_length(client_order_id), client_order_id), key FROM live;
    DELETE FROM orders WHERE key IN (SELECT key FROM live);
    CREATE TABLE event_runs (seq INTEGER PRIMARY KEY, strategy TEXT NOT NULL, at INTEGER NOT NULL, entries BLOB NOT NULL) STRICT;
    CREATE INDEX event_runs_by_strategy ON event_runs (strategy);
", "
    -- A position has a leg: 0, or 1 and 2 in hedge mode.
    CREATE TABLE leg_positions (
        strategy TEXT, account TEXT, market TEXT, qty TEXT NOT NULL, leg INTEGER,
        PRIMARY KEY (strategy, account, market, leg)
    ) STRICT, WITHOUT ROWID;
    INSERT INTO leg_positions SELECT strategy, account, market, qty, 0 FROM positions WHERE qty != '0';
    DROP TABLE positions;
    ALTER TABLE leg_positions RENAME TO positions;
    -- When it was last connected, or last had events pruned.
    ALTER TABLE strategies ADD COLUMN seen INTEGER NOT NULL DEFAULT 0;
    CREATE TABLE checkpoints (account TEXT PRIMARY KEY, body TEXT NOT NULL) STRICT;
    INSERT INTO meta SELECT 'now', coalesce(max(at), 0) FROM spends;
", "
    -- Ended orders are numbered, and found by the hashes of their names; see `index`. A row of `ended` has the number
    -- of its last. `ids` keeps the names from before, and only shrinks.
    CREATE TABLE recent_ids (page INTEGER PRIMARY KEY, hashes BLOB NOT NULL, crc INTEGER NOT NULL) STRICT;
    CREATE TABLE id_buckets (bucket INTEGER PRIMARY KEY, slots BLOB NOT NULL, crc INTEGER NOT NULL) STRICT;
    INSERT INTO meta SELECT 'next_ended', (coalesce(max(run), 0) / 262144 + 1) * 262144 FROM ended;
    INSERT INTO meta SELECT 'first_ended', value FROM meta WHERE key = 'next_ended';
    DELETE FROM ids WHERE run IS NULL AND name IN (
        SELECT format('%s %s %03d %s', strategy, account, octet_length(client_order_id), client_order_id) FROM live
    );
", "
    -- A halt may concern one market.
    CREATE TABLE market_halts (account TEXT, strategy TEXT, market TEXT, PRIMARY KEY (account, strategy, market)) STRICT;
    INSERT INTO market_halts SELECT account, strategy, '' FROM halts;
    DROP TABLE halts;
    ALTER TABLE market_halts RENAME TO halts;
", "
    -- A position has its cost. An account's rows are filed under the name of its books; see `books`.
    ALTER TABLE positions ADD COLUMN entry_price TEXT;
    -- Each account's latest trades. A new one takes the slot of the oldest.
    CREATE TABLE trades (
        account TEXT, slot INTEGER, number INTEGER NOT NULL, strategy TEXT NOT NULL, market TEXT NOT NULL,
        leg INTEGER NOT NULL, change TEXT NOT NULL, time_ms INTEGER NOT NULL, is_close INTEGER NOT NULL,
        venue_order_id TEXT NOT NULL, fill_id TEXT NOT NULL, price TEXT, PRIMARY KEY (account, slot)
    ) STRICT, WITHOUT ROWID;
"];

pub(super) fn migrate(db: &mut Connection) -> Result<(), OpenError> {
    apply(db, MIGRATIONS)
}

/// Up to this format only.
pub(super) fn migrate_to(db: &mut Connection, format: usize) -> Result<(), OpenError> {
    apply(db, &MIGRATIONS[..format])
}

pub(super) fn check(db: &Connection) -> Result<usize, OpenError> {
    version(db, MIGRATIONS)
}

fn version(db: &Connection, migrations: &[&str]) -> Result<usize, OpenError> {
    let version = db.pragma_query_value(None, "user_version", |row| row.get::<_, u32>(0))? as usize;
    if version > migrations.len() {
        Err(OpenError::Newer { found: version, known: migrations.len() })
    } else {
        Ok(version)
    }
}

/// All steps or none.
fn apply(db: &mut Connection, migrations: &[&str]) -> Result<(), OpenError> {
    let version = version(db, migrations)?;
    if version < migrations.len() {
        let transaction = db.transaction()?;
        migrations[version..].iter().try_for_each(|step| transaction.execute_batch(step))?;
        transaction.pragma_update(None, "user_version", migrations.len() as u32)?;
        transaction.commit()?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn migrations_keep_data_and_a_failed_one_changes_nothing() {
        let mut db = Connection::open_in_memory().unwrap();
        migrate(&mut db).unwrap();
        db.execute("INSERT INTO meta VALUES ('a', 7)", []).unwrap();
        let next = [MIGRATIONS, &["ALTER TABLE meta ADD COLUMN note TEXT"]].concat();
        assert!(apply(&mut db, &[&next[..], &["NONSENSE"]].concat()).is_err());
        assert_eq!(check(&db).unwrap(), MIGRATIONS.len());
        apply(&mut db, &next).unwrap();
        assert_eq!(
            db.query_row("SELECT value FROM meta WHERE note IS NULL AND key = 'a'", [], |row| row.get(0)),
            Ok(7)
        );
        assert!(matches!(migrate(&mut db), Err(OpenError::Newer { .. })));
    }
}
