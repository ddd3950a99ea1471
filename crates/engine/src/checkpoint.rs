//! What the next run needs to read only the fills that it missed, to take no forced fill twice, and to place the
//! orders that `stops` still owes.

use std::collections::VecDeque;
use std::time::Duration;

use ordergate_base::time::{Time, secs};
use ordergate_protocol::{Decimal, Name, Place};
use ordergate_venue::Execution;
use serde::{Deserialize, Serialize};

const SAVE_EVERY: Duration = secs(10);
const MAX_FORCED: usize = 256;

/// The journal keeps it as JSON.
#[derive(Serialize, Deserialize)]
pub struct Checkpoint {
    /// Every fill up to this time has been heard or read.
    read_until: Time,
    /// The latest forced fills, each with its time at the venue. Those from before `forced_from_ms` are left alone.
    forced: VecDeque<(Name, u64)>,
    forced_from_ms: u64,
    /// That time is by our own clock, since the venue has yet to tell its.
    #[serde(default)]
    is_guessed: bool,
    /// The positions have been rid of the offsetting pairs that a journal of format 5 or older may hold.
    #[serde(default)]
    is_repaired: bool,
    /// The venue's time at the first start on a journal that keeps the latest trades.
    #[serde(default)]
    trades_from_ms: Option<u64>,
    #[serde(default)]
    owed: Vec<Owed>,
    #[serde(default)]
    voided: Vec<Voided>,
    /// What the native API has asked to be kept.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    native_memo: String,
    /// When this run began, until the venue has told its time.
    #[serde(skip)]
    started: Option<Time>,
    #[serde(skip)]
    unsaved: bool,
}

/// What has yet to be traded back.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Owed {
    pub owner: Name,
    pub market: Name,
    pub position_index: Option<u8>,
    /// The position that was opened. Short is negative.
    pub qty: Decimal,
}

/// An order that the venue has ended, and that has yet to be placed again.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Voided {
    pub owner: Name,
    /// What was left of it, under its id. A stop that has triggered is owed its close, and has no trigger.
    #[serde(with = "ordergate_records::stored")]
    pub place: Place,
    pub is_stop: bool,
}

impl Checkpoint {
    /// Without a record, what the venue did earlier cannot be told from what our positions already reflect.
    pub fn new(now: Time, saved: Option<&str>) -> Checkpoint {
        let new = Checkpoint {
            read_until: Time(0),
            forced: VecDeque::new(),
            forced_from_ms: now.millis(),
            is_guessed: true,
            is_repaired: false,
            trades_from_ms: None,
            owed: Vec::new(),
            voided: Vec::new(),
            native_memo: String::new(),
            started: None,
            unsaved: true,
        };
        let mut checkpoint = saved.and_then(|json| serde_json::from_str(json).ok()).unwrap_or(new);
        checkpoint.read_until = checkpoint.read_until.min(now);
        checkpoint.started = Some(now);
        checkpoint
    }

    /// Fills bear the venue's time, and our own may be hours off. `venue_ms` converts ours, once the venue has told its.
    pub fn set_venue_clock(&mut self, venue_ms: impl Fn(Time) -> Option<u64>) {
        let Some(started_ms) = self.started.and_then(venue_ms) else { return };
        self.started = None;
        if self.trades_from_ms.is_none() {
            self.trades_from_ms = Some(started_ms);
            self.unsaved = true;
        }
        // What happens during this run is news, whatever an earlier one took the time to be.
        if std::mem::take(&mut self.is_guessed) || started_ms < self.forced_from_ms {
            self.forced_from_ms = started_ms;
            self.unsaved = true;
        }
    }

    pub fn read_until(&self) -> Time {
        self.read_until
    }

    pub fn advance(&mut self, read_until: Time) {
        if read_until >= self.read_until + SAVE_EVERY {
            self.read_until = read_until;
            self.unsaved = true;
        }
    }

    pub fn is_news(&self, forced: &Execution) -> bool {
        forced.time_ms.is_none_or(|time| time >= self.forced_from_ms) && !self.has_taken(forced)
    }

    pub fn has_taken(&self, forced: &Execution) -> bool {
        self.forced.iter().any(|(id, _)| *id == forced.fill_id)
    }

    /// A reading has booked what the venue did up to this time of its own.
    pub fn leave_forced_until(&mut self, time_ms: u64) {
        if time_ms > self.forced_from_ms {
            self.forced_from_ms = time_ms;
            self.unsaved = true;
        }
    }

    /// The journal has each fill that was booked after this time of the venue's, and no reading has stood in for one.
    pub fn news_after_ms(&self) -> Option<u64> {
        Some(self.trades_from_ms?.max(self.forced_from_ms))
    }

    /// Whether the positions have yet to be repaired. After this they count as that.
    pub fn take_repair(&mut self) -> bool {
        self.unsaved |= !self.is_repaired;
        !std::mem::replace(&mut self.is_repaired, true)
    }

    /// Whether the forced fill is news. After this it is not.
    pub fn take_forced(&mut self, fill: &Execution) -> bool {
        if !self.is_news(fill) {
            return false;
        }
        self.forced.push_back((fill.fill_id.clone(), fill.time_ms.unwrap_or(0)));
        if self.forced.len() > MAX_FORCED
            && let Some((_, oldest)) = self.forced.pop_front()
        {
            self.forced_from_ms = self.forced_from_ms.max(oldest.saturating_add(1));
        }
        self.unsaved = true;
        true
    }

    pub fn owed(&self) -> &[Owed] {
        &self.owed
    }

    pub fn set_owed(&mut self, owed: Vec<Owed>) {
        if owed != self.owed {
            self.owed = owed;
            self.unsaved = true;
        }
    }

    pub fn voided(&self) -> &[Voided] {
        &self.voided
    }

    pub fn set_voided(&mut self, voided: Vec<Voided>) {
        if voided != self.voided {
            self.voided = voided;
            self.unsaved = true;
        }
    }

    pub fn native_memo(&self) -> &str {
        &self.native_memo
    }

    pub fn set_native_memo(&mut self, memo: String) {
        self.native_memo = memo;
        self.unsaved = true;
    }

    /// Its record, if it has changed.
    pub fn take_unsaved(&mut self) -> Option<String> {
        std::mem::take(&mut self.unsaved).then(|| serde_json::to_string(self).expect("it has no maps"))
    }
}

#[cfg(test)]
mod tests {
    use ordergate_protocol::Side;

    use super::*;
    use crate::positions::tests::fill as outside_fill;

    const START: Time = Time(1_000_000_000);

    #[test]
    fn a_forced_fill_is_news_once_even_across_a_restart() {
        let fill = |id: &str, at: Time| outside_fill(id, Side::Buy, Decimal::ONE, at);
        let mut first = Checkpoint::new(START, None);
        let later = START + secs(60);
        assert!(!first.take_forced(&fill("before the journal", START - secs(1))));
        assert!(first.take_forced(&fill("a", START)));
        let mut second = Checkpoint::new(later, first.take_unsaved().as_deref());
        assert!(!second.take_forced(&fill("a", START)));
        assert!(second.take_forced(&fill("in the gap", START + secs(30))));

        let mut ahead = Checkpoint::new(START + secs(7200), None);
        ahead.set_venue_clock(|at| Some(at.millis()));
        let mut put_right = Checkpoint::new(later, ahead.take_unsaved().as_deref());
        put_right.set_venue_clock(|at| Some(at.millis()));
        assert!(put_right.take_forced(&fill("after the clocks were put right", later)));
    }
}
