//! Command nonces. They start from the clock and rise by one, since the venue's window of 100 counts values.

use std::collections::BTreeMap;
use std::time::Duration;

use ordergate_base::time::{Time, ms, secs};
use ordergate_venue::wire::WireId;

const DAY_MS: u64 = 86_400_000;
/// How far ahead of an unanswered command orders may run. The rest of the window is for sweeps and the like.
const AHEAD: u64 = 90;
/// A command that is unanswered for longer holds up no other. If it is overtaken it is refused, which is safe.
const PATIENCE: Duration = secs(2);
/// A command that leaves this close to midnight might arrive on the wrong day.
const MIDNIGHT_GUARD_MS: u64 = 500;

#[derive(Default)]
pub(super) struct Nonces {
    last: u64,
    /// The first nonce after the latest jump to the clock.
    jumped: u64,
    /// Somebody else has used a higher nonce, so the next one jumps to the clock.
    stale: bool,
    /// The nonce of each command, and when it was sent.
    unanswered: BTreeMap<WireId, (u64, Time)>,
}

impl Nonces {
    /// `id` names the request, if its answer will be reported.
    pub fn next(&mut self, id: Option<WireId>, now: Time, venue_ms: u64) -> u64 {
        // A nonce must lie in the venue's present UTC day, counted in microseconds.
        let last_ms = self.last / 1000;
        let is_same_day = last_ms / DAY_MS == venue_ms / DAY_MS;
        if is_same_day && !self.stale {
            self.last += 1;
        } else {
            let by_clock = venue_ms * 1000;
            self.last = if is_same_day { by_clock.max(self.last + 1) } else { by_clock };
            self.jumped = self.last;
            self.stale = false;
            self.unanswered.clear();
        }
        self.unanswered.retain(|_, (_, sent)| now < *sent + PATIENCE);
        if let Some(id) = id {
            self.unanswered.insert(id, (self.last, now));
        }
        self.last
    }

    /// A nonce that is `refused` though it was within our own window means that somebody else has used a higher one.
    pub fn answered(&mut self, id: Option<WireId>, refused: bool) {
        let nonce = match id {
            Some(id) => self.unanswered.remove(&id).map(|(nonce, _)| nonce),
            None => Some(self.last),
        };
        // The latest jump has already made up for a nonce from before it.
        if refused && nonce.is_some_and(|nonce| nonce >= self.jumped) {
            self.stale = true;
        }
    }

    pub fn busy_until(&self, now: Time, venue_ms: u64) -> Option<Time> {
        let to_midnight = DAY_MS - venue_ms % DAY_MS;
        if to_midnight <= MIDNIGHT_GUARD_MS {
            return Some(now + ms(to_midnight));
        }
        let (oldest, sent) = self.unanswered.values().find(|(_, sent)| now < *sent + PATIENCE)?;
        (self.last >= oldest + AHEAD).then_some(*sent + PATIENCE)
    }
}
