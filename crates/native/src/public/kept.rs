//! The last reading of each public list that many bots ask for.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use crate::call::Query;

const MAX_BYTES: usize = 32 << 20;

/// What names a public read.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Key {
    pub path: String,
    pub query: Query,
}

#[derive(Default)]
pub struct Kept {
    readings: HashMap<Key, Reading>,
}

struct Reading {
    asked: Instant,
    /// For how long it is given out in place of a new one.
    lifetime: Duration,
    /// It keeps any time that the venue has put in it, which shows its age.
    body: Bytes,
}

impl Kept {
    pub(super) fn keep(&mut self, key: Key, asked: Instant, lifetime: Duration, body: Bytes) {
        self.readings.insert(key, Reading { asked, lifetime, body });
        while self.bytes() > MAX_BYTES {
            let oldest = self.readings.values().map(|reading| reading.asked).min();
            self.readings.retain(|_, reading| Some(reading.asked) != oldest);
        }
    }

    /// The queries count too, since one may be longer than its answer.
    fn bytes(&self) -> usize {
        let bodies: usize = self.readings.values().map(|reading| reading.body.len()).sum();
        let queries: usize =
            self.readings.keys().flat_map(|key| &key.query).map(|(name, value)| name.len() + value.len()).sum();
        bodies + queries
    }

    pub(super) fn current(&self, key: &Key) -> Option<Bytes> {
        let reading = self.readings.get(key)?;
        (reading.asked.elapsed() < reading.lifetime).then(|| reading.body.clone())
    }

    /// However long ago it was read.
    pub fn last(&self, key: &Key) -> Option<Bytes> {
        self.readings.get(key).map(|reading| reading.body.clone())
    }

    /// The bodies of some reads, however old, with the latest first.
    pub fn latest_first(&self, is_wanted: impl Fn(&Key) -> bool) -> impl Iterator<Item = &Bytes> {
        let mut readings: Vec<_> = self.readings.iter().filter(|(key, _)| is_wanted(key)).collect();
        readings.sort_by_key(|(_, reading)| Reverse(reading.asked));
        readings.into_iter().map(|(_, reading)| &reading.body)
    }
}
