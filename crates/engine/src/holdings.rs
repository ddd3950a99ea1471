//! The venue's latest word on the account's positions and balances, and how fresh that is.

use std::collections::BTreeMap;
use std::time::Duration;

use ordergate_base::time::{Time, ms, secs};
use ordergate_protocol::{Balance, Name};
use ordergate_venue::{Leg, Position};

use super::orders::Change;

/// How long a reading is current: on its own, and while a stream brings every change.
const POLLED_FOR: Duration = secs(2);
const STREAMED_FOR: Duration = secs(30);
/// How long a stream may take to show a change that we know of.
const STREAM_LAG: Duration = ms(250);
/// A reading that is overdue by this much is stale.
const OVERDUE: Duration = secs(8);
const MAX_ROWS: usize = 10_000;

#[derive(Default)]
pub(super) struct Holdings {
    /// By scope, since each is read on its own.
    positions: BTreeMap<usize, Kept<Leg, Position>>,
    pub balances: Kept<Name, Balance>,
    /// When the balances last changed, as far as our own trading shows.
    pub balances_changed: Time,
    streaming_since: Option<Time>,
}

/// What one kind of reading lists, with what the stream has said since.
pub(super) struct Kept<K, V> {
    rows: BTreeMap<K, (Time, V)>,
    status: Status,
}

#[derive(Clone, Default)]
pub(super) struct Status {
    /// When the latest reading was asked for.
    read: Option<Time>,
    /// The later of that and the stream's latest word.
    heard: Time,
    /// When a reading failed and why, if none has succeeded since.
    failure: Option<(Time, String)>,
}

/// How far one kind of reading can be relied on.
pub(super) struct Freshness<'a> {
    /// When the venue last confirmed it. `None` if it has never been read.
    pub as_of: Option<Time>,
    /// When it has to be read again, for those who ask.
    pub due: Time,
    pub stale_at: Time,
    /// It lacks a change that we know of.
    pub is_behind: bool,
    pub failure: Option<&'a (Time, String)>,
}

impl<K, V> Default for Kept<K, V> {
    fn default() -> Self {
        Kept { rows: BTreeMap::new(), status: Status::default() }
    }
}

impl<K: Ord, V> Kept<K, V> {
    pub fn rows(&self) -> impl Iterator<Item = &V> {
        self.rows.values().map(|(_, row)| row)
    }

    pub fn status(&self) -> &Status {
        &self.status
    }

    /// What the stream has said since the reading was asked for is newer than the reading.
    pub fn on_reading(&mut self, asked: Time, rows: impl Iterator<Item = (K, V)>) {
        self.rows.retain(|_, (heard, _)| *heard > asked);
        for (key, row) in rows.take(MAX_ROWS) {
            self.rows.entry(key).or_insert((asked, row));
        }
        self.status = Status { read: Some(asked), heard: self.status.heard.max(asked), failure: None };
    }

    pub fn on_update(&mut self, now: Time, key: K, row: V) {
        if self.rows.len() < MAX_ROWS || self.rows.contains_key(&key) {
            self.rows.insert(key, (now, row));
        }
        self.status.heard = now;
    }

    pub fn on_failed(&mut self, now: Time, why: String) {
        self.status.failure = Some((now, why));
    }
}

impl Status {
    pub fn heard(&self) -> Time {
        self.heard
    }

    pub fn read(&self) -> Option<Time> {
        self.read
    }
}

impl Holdings {
    pub fn positions(&self, scope: usize) -> &Kept<Leg, Position> {
        static UNREAD: Kept<Leg, Position> =
            Kept { rows: BTreeMap::new(), status: Status { read: None, heard: Time(0), failure: None } };
        self.positions.get(&scope).unwrap_or(&UNREAD)
    }

    pub fn positions_mut(&mut self, scope: usize) -> &mut Kept<Leg, Position> {
        self.positions.entry(scope).or_default()
    }

    /// An order ties up funds. A stream says so by itself.
    pub fn on_order_changed(&mut self, now: Time, change: &Change) {
        if change.before.slots != change.after.slots && !self.is_streaming() {
            self.balances_changed = now;
        }
    }

    pub fn is_streaming(&self) -> bool {
        self.streaming_since.is_some()
    }

    pub fn set_streaming(&mut self, now: Time, streaming: bool) {
        self.streaming_since = if streaming { self.streaming_since.or(Some(now)) } else { None };
    }

    /// `behind_since` is the time of a change that it lacks, and `stream_heard` that of the stream's latest message.
    pub fn freshness<'a>(
        &self,
        status: &'a Status,
        behind_since: Option<Time>,
        stream_heard: Option<Time>,
    ) -> Freshness<'a> {
        let is_behind = behind_since.is_some();
        let failure = status.failure.as_ref();
        let Some(read) = status.read else {
            return Freshness { as_of: None, due: Time(0), stale_at: Time(0), is_behind, failure };
        };
        // A stream has no snapshot, so it keeps up only a reading that began after it did.
        if self.streaming_since.is_some_and(|since| since <= read) {
            let due = behind_since.map_or(Time::NEVER, |since| since + STREAM_LAG).min(read + STREAMED_FOR);
            return Freshness {
                as_of: stream_heard.max(Some(status.heard)),
                due,
                stale_at: Time::NEVER,
                is_behind,
                failure,
            };
        }
        let due = behind_since.unwrap_or(Time::NEVER).min(read + POLLED_FOR);
        Freshness { as_of: Some(read), due, stale_at: read + POLLED_FOR + OVERDUE, is_behind, failure }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: Time = Time(1_000_000_000);

    #[test]
    fn a_slow_reading_does_not_undo_what_the_stream_said_meanwhile() {
        let mut kept = Kept::default();
        kept.on_update(START, "gone", 1);
        kept.on_update(START + secs(2), "newer", 2);
        kept.on_reading(START + secs(1), [("newer", 3), ("read", 4)].into_iter());
        assert_eq!(kept.rows().copied().collect::<Vec<_>>(), [2, 4]);
    }

    #[test]
    fn a_stream_keeps_up_only_a_reading_that_it_has_followed_without_a_break() {
        let mut holdings = Holdings::default();
        holdings.set_streaming(START, true);
        holdings.balances.on_reading(START + secs(1), [].into_iter());
        let due = |holdings: &Holdings| holdings.freshness(holdings.balances.status(), None, None).due;
        assert_eq!(due(&holdings), START + secs(1) + STREAMED_FOR);
        holdings.set_streaming(START + secs(2), false);
        holdings.set_streaming(START + secs(3), true);
        assert_eq!(due(&holdings), START + secs(1) + POLLED_FOR);
    }
}
