//! The last reading of each public list that many bots ask for.

use std::collections::HashMap;
use std::time::Duration;

use bytes::Bytes;
use ordergate_base::json::object::Object;
use ordergate_base::time::secs;
use tokio::time::Instant;

use crate::answer::Done;
use crate::call::{Query, text};
use crate::market::Category;

const INSTRUMENTS: &str = "/v5/market/instruments-info";
const RISK_LIMITS: &str = "/v5/market/risk-limit";
pub(super) const TICKERS: &str = "/v5/market/tickers";
const MAX_BYTES: usize = 32 << 20;

/// A path and its query.
pub(super) type Key = (String, Query);

#[derive(Default)]
pub(super) struct Kept {
    /// Each with when it was asked for. A body keeps Bybit's `time`, which shows its age.
    bodies: HashMap<Key, (Instant, Bytes)>,
}

/// Trading rules seldom change, so an old reading is better than none. That is not so of prices.
fn is_rules(path: &str) -> bool {
    matches!(path, INSTRUMENTS | RISK_LIMITS)
}

/// For how long a reading is given out in place of a new one.
fn lifetime((path, query): &Key) -> Option<Duration> {
    match path.as_str() {
        path if is_rules(path) => Some(secs(60)),
        TICKERS if !query.contains_key("symbol") => Some(secs(1)),
        _ => None,
    }
}

impl Kept {
    pub fn keep(&mut self, key: Key, asked: Instant, body: &Bytes) {
        if lifetime(&key).is_none() || Object::parse(text(body)).whole("retCode") != Some(0) {
            return;
        }
        self.bodies.insert(key, (asked, body.clone()));
        // A query may be longer than its answer.
        let size = |((_, query), (_, body)): (&Key, &(Instant, Bytes))| {
            body.len() + query.iter().map(|(name, value)| name.len() + value.len()).sum::<usize>()
        };
        while self.bodies.iter().map(size).sum::<usize>() > MAX_BYTES {
            let oldest = self.bodies.values().map(|(asked, _)| *asked).min();
            self.bodies.retain(|_, (asked, _)| Some(*asked) != oldest);
        }
    }

    pub fn current(&self, key: &Key) -> Option<Bytes> {
        let (asked, body) = self.bodies.get(key)?;
        (asked.elapsed() < lifetime(key)?).then(|| body.clone())
    }

    /// For when Bybit cannot be asked: the rules as they were last read, however long ago.
    pub fn last_rules(&self, key: &Key) -> Option<Done> {
        if !is_rules(&key.0) {
            return None;
        }
        match self.bodies.get(key) {
            Some((_, body)) => Some(Done::Verbatim(body.clone())),
            None => self.rows_of_one_symbol(key),
        }
    }

    /// From the latest reading that has any, such as a page of the whole list.
    fn rows_of_one_symbol(&self, (path, query): &Key) -> Option<Done> {
        let category = Category::parse(query.get("category")?)?;
        let symbol = query.get("symbol")?;
        if query.keys().any(|name| !["category", "symbol", "limit"].contains(&name.as_str())) {
            return None;
        }
        let is_alike = |key: &Key| key.0 == *path && key.1.get("category") == query.get("category");
        let mut readings: Vec<_> = self.bodies.iter().filter(|(key, _)| is_alike(key)).map(|(_, kept)| kept).collect();
        readings.sort_by_key(|(asked, _)| *asked);
        let rows = readings.into_iter().rev().find_map(|(_, body)| {
            let mut rows = Object::parse(text(body)).object("result").array("list")?;
            rows.retain(|row| Object::parse(row).text("symbol") == *symbol);
            (!rows.is_empty()).then(|| rows.join(","))
        })?;
        let cursor = if category == Category::Spot { "" } else { r#","nextPageCursor":"""# };
        Some(Done::of(format!(r#"{{"category":"{}","list":[{rows}]{cursor}}}"#, category.name())))
    }
}
