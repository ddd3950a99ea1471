//! Where a list goes on. It names no row that has to be there still, so no row comes twice when one has gone.

use std::hash::BuildHasher;

use ordergate_base::json::object::Object;
use ordergate_native::Refusal;
use rustc_hash::FxBuildHasher;
use serde::{Deserialize, Serialize};

use super::Listed;

const PREFIX: &str = "og-";
/// As many as one of Bybit's pages can hold.
const MAX_GIVEN: usize = 100;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Cursor {
    pub source: Source,
    /// The time of the first page. Any later row has come since, and is left out.
    pub latest_ms: u64,
    /// The time of the earliest row that the caller has had.
    pub earliest_ms: u64,
    /// Hashes of the ids of the last of those.
    given: Vec<u32>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) enum Source {
    /// Bybit's list, from the page with this cursor.
    Venue(String),
    /// What the gateway knows of the caller's orders.
    Kept,
    /// Bybit's list again, for the time before all of those.
    Older(String),
}

fn hash(row: &Listed) -> u32 {
    FxBuildHasher.hash_one(&row.id) as u32
}

impl Cursor {
    /// A cursor that is not the gateway's is taken to be Bybit's.
    pub fn read(text: &str) -> Result<Cursor, Refusal> {
        let Some(own) = text.strip_prefix(PREFIX) else {
            let source = Source::Venue(text.into());
            return Ok(Cursor { source, latest_ms: u64::MAX, earliest_ms: u64::MAX, given: Vec::new() });
        };
        let cursor = hex::decode(own).ok().and_then(|bytes| postcard::from_bytes(&bytes).ok());
        cursor.ok_or_else(|| Refusal::invalid("`cursor` is not one that a page has given"))
    }

    pub fn write(&self) -> String {
        format!("{PREFIX}{}", hex::encode(postcard::to_extend(self, Vec::new()).unwrap_or_default()))
    }

    pub fn at(&self, source: Source) -> Cursor {
        Cursor { source, ..self.clone() }
    }

    /// Once the caller has had these rows too.
    pub fn after(mut self, rows: &[Listed]) -> Cursor {
        if self.latest_ms == u64::MAX && !matches!(self.source, Source::Older(_)) {
            // Bybit does not say by which of an order's times its history runs.
            let updated_ms = |row: &Listed| Object::parse(&row.text).whole("updatedTime").unwrap_or(0);
            self.latest_ms = rows.iter().map(|row| row.time_ms.max(updated_ms(row))).max().unwrap_or(u64::MAX);
        }
        self.earliest_ms = rows.iter().map(|row| row.time_ms).fold(self.earliest_ms, u64::min);
        self.given.extend(rows.iter().map(hash));
        self.given.drain(..self.given.len().saturating_sub(MAX_GIVEN));
        self
    }

    pub fn has_given(&self, row: &Listed) -> bool {
        self.given.contains(&hash(row))
    }

    /// Whether the row is still to come in a list that runs by time.
    pub fn is_before(&self, row: &Listed) -> bool {
        row.time_ms <= self.earliest_ms && !self.has_given(row)
    }
}
