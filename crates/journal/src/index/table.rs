//! The hashes of ended orders' names in SQLite. They are only ever appended, so that no id dirties a page of its own.
//!
//! `recent_ids` has the hashes of the latest generation in the order of their numbers, eight bytes each. A full
//! generation is sorted into `id_buckets` by the hashes' highest bits. There each is followed by four bytes that give its
//! place in the generation. Integers are in little-endian order.
//!
//! A hash that is lost would let its order be placed again. So each row has a checksum, and one that is missing and was
//! not pruned counts as damage.

use std::ops::Range;

use rusqlite::{Connection, OptionalExtension, Result, Row, params};

use crate::name::hash;
use crate::{damaged, int, meta, uint};

// These are part of the journal's format.
/// How many hashes are sorted together.
pub const GENERATION: u64 = 1 << 18;
const BUCKET_BITS: u32 = 10;
/// Hashes in a row of `recent_ids`.
const PAGE: u64 = 256;
const SLOT_BYTES: usize = 12;

fn bucket_key(generation: u64, bucket: u64) -> i64 {
    int(generation << BUCKET_BITS | bucket)
}

fn bucket_of(hash: u64) -> u64 {
    hash >> (64 - BUCKET_BITS)
}

fn checksum(key: i64, blob: &[u8]) -> u32 {
    crc32fast::hash(blob) ^ key as u32
}

/// The blob of a whole row of either table.
fn checked<'a>(row: &'a Row<'_>) -> Result<&'a [u8]> {
    let blob = row.get_ref(1)?.as_blob()?;
    if row.get::<_, u32>(2)? == checksum(row.get(0)?, blob) { Ok(blob) } else { Err(damaged()) }
}

/// Each hash with its place.
fn slots(bucket: &[u8]) -> impl DoubleEndedIterator<Item = (u64, u64)> {
    bucket
        .as_chunks::<SLOT_BYTES>()
        .0
        .iter()
        .map(|[hash @ .., a, b, c, d]| (u64::from_le_bytes(*hash), u32::from_le_bytes([*a, *b, *c, *d]).into()))
}

fn hashes(page: &[u8]) -> impl Iterator<Item = u64> {
    page.as_chunks().0.iter().copied().map(u64::from_le_bytes)
}

pub fn next_number(db: &Connection) -> Result<u64> {
    meta(db, "next_ended")?.ok_or_else(damaged)
}

/// The records before this one have been pruned. Every run of an earlier format is before it too.
pub fn first_number(db: &Connection) -> Result<u64> {
    meta(db, "first_ended")?.ok_or_else(damaged)
}

/// Of the records that are left. They begin with 0 while an earlier format's are among them.
pub(super) fn numbers(db: &Connection) -> Result<Range<u64>> {
    let first = first_number(db)?;
    let old = "SELECT 1 FROM orders UNION ALL SELECT 1 FROM ended WHERE run < ?";
    let has_old = db.prepare_cached(old)?.exists([int(first)])?;
    let start = if has_old { 0 } else { first };
    Ok(start..next_number(db)?)
}

/// The latest generation, which must have `count` hashes.
pub(super) fn recent(db: &Connection, count: u64) -> Result<Vec<u64>> {
    let mut query = db.prepare_cached("SELECT * FROM recent_ids ORDER BY page")?;
    let mut rows = query.query([])?;
    // With room for the next generation too, so that no order waits for it to grow.
    let mut all = Vec::with_capacity(2 * GENERATION as usize);
    while let Some(row) = rows.next()? {
        all.extend(hashes(checked(row)?));
    }
    if all.len() as u64 == count { Ok(all) } else { Err(damaged()) }
}

/// Adds the hashes of the records from number `next` on.
pub fn append(db: &Connection, mut next: u64, mut hashes: &[u64]) -> Result<()> {
    while !hashes.is_empty() {
        let page = int(next / PAGE);
        let room = (PAGE - next % PAGE) as usize;
        let (fitting, rest) = hashes.split_at(hashes.len().min(room));
        let mut so_far = db.prepare_cached("SELECT * FROM recent_ids WHERE page = ?")?;
        let mut bytes =
            so_far.query_one([page], |row| checked(row).map(<[u8]>::to_vec)).optional()?.unwrap_or_default();
        bytes.extend(fitting.iter().flat_map(|hash| hash.to_le_bytes()));
        let mut replace = db.prepare_cached("REPLACE INTO recent_ids VALUES (?, ?, ?)")?;
        replace.execute(params![page, bytes, checksum(page, &bytes)])?;
        next += fitting.len() as u64;
        hashes = rest;
        if next.is_multiple_of(GENERATION) {
            sort(db, next / GENERATION - 1)?;
        }
    }
    db.prepare_cached("REPLACE INTO meta VALUES ('next_ended', ?)")?.execute([int(next)]).map(drop)
}

fn sort(db: &Connection, generation: u64) -> Result<()> {
    let mut buckets = vec![Vec::new(); 1 << BUCKET_BITS];
    for (hash, place) in recent(db, GENERATION)?.into_iter().zip(0_u32..) {
        let bucket = &mut buckets[bucket_of(hash) as usize];
        bucket.extend(hash.to_le_bytes());
        bucket.extend(place.to_le_bytes());
    }
    let mut insert = db.prepare_cached("INSERT INTO id_buckets VALUES (?, ?, ?)")?;
    for (slots, bucket) in buckets.iter().zip(0..) {
        let key = bucket_key(generation, bucket);
        insert.execute(params![key, slots, checksum(key, slots)])?;
    }
    db.execute("DELETE FROM recent_ids", []).map(drop)
}

/// The numbers with this hash in a generation that is sorted, newest first.
pub(super) fn find(db: &Connection, generation: u64, hash: u64) -> Result<Vec<u64>> {
    let mut query = db.prepare_cached("SELECT * FROM id_buckets WHERE bucket = ?")?;
    let numbers = query.query_one([bucket_key(generation, bucket_of(hash))], |row| {
        let matching = slots(checked(row)?).rev().filter(|(own, _)| *own == hash);
        Ok(matching.map(|(_, place)| generation * GENERATION + place).collect())
    });
    match numbers.optional()? {
        Some(numbers) => Ok(numbers),
        None if generation < first_number(db)? / GENERATION => Ok(Vec::new()),
        None => Err(damaged()),
    }
}

/// The records up to this run have been pruned. A generation goes with its last.
pub fn prune(db: &Connection, run: u64) -> Result<()> {
    let first = first_number(db)?.max(run + 1);
    db.prepare_cached("REPLACE INTO meta VALUES ('first_ended', ?)")?.execute([int(first)])?;
    let mut delete = db.prepare_cached("DELETE FROM id_buckets WHERE bucket < ?")?;
    delete.execute([bucket_key(first / GENERATION, 0)]).map(drop)
}

/// How many hashes [`each_hash`] gives.
pub(super) fn count(db: &Connection) -> Result<u64> {
    let count = "SELECT (SELECT count(*) FROM ids) + (SELECT count(*) FROM orders)
        + (SELECT coalesce(sum(length(slots)), 0) / 12 FROM id_buckets)
        + (SELECT coalesce(sum(length(hashes)), 0) / 8 FROM recent_ids)";
    db.query_one(count, [], |row| uint(row, 0))
}

/// Visits every hash, those of the earlier formats' names too. Returns whether `go_on` let it come to the end.
pub(super) fn each_hash(db: &Connection, mut visit: impl FnMut(u64), go_on: impl Fn() -> bool) -> Result<bool> {
    let first = first_number(db)?;
    let next = next_number(db)?;
    for hash in recent(db, next % GENERATION)? {
        visit(hash);
    }
    let mut bucket = db.prepare("SELECT * FROM id_buckets WHERE bucket = ?")?;
    for key in bucket_key(first / GENERATION, 0)..bucket_key(next / GENERATION, 0) {
        if !go_on() {
            return Ok(false);
        }
        let read = bucket.query_one([key], |row| {
            for (hash, _) in slots(checked(row)?) {
                visit(hash);
            }
            Ok(())
        });
        read.optional()?.ok_or_else(damaged)?;
    }
    let mut old_names = db.prepare(
        "SELECT name FROM ids UNION ALL
        SELECT format('%s %s %03d %s', strategy, account, octet_length(client_order_id), client_order_id) FROM orders",
    )?;
    let mut rows = old_names.query([])?;
    while let Some(row) = rows.next()? {
        if !go_on() {
            return Ok(false);
        }
        visit(hash(row.get_ref(0)?.as_bytes()?));
    }
    Ok(true)
}
