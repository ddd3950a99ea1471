//! When the gateway last had an excuse: the checks' bounds count from these times.

use ordergate_base::time::{Time, secs};

use super::plan::BAN;
use crate::scenarios::world::World;

/// Each is zero while there has been no such thing, and may lie ahead.
#[derive(Default)]
pub struct Conditions {
    /// The last fault that can touch any order, other than a ban: a lost packet or socket, a refusal over a limit, an
    /// irregularity of the venue, a stall or a crash.
    pub trouble: Time,
    /// When a reply of the venue last may have been lost, or forgotten in a crash.
    pub knowledge_lost: Time,
    /// When each market was last closed.
    pub market_closed: [Time; 2],
    pub reads_refused: Time,
    /// When the gateway must take the last ban to be over.
    pub banned: Time,
    /// When the gateway last could not dial.
    pub no_sockets: Time,
    /// The venue has cut a rate limit or a cap to less than what any reserve is kept in.
    pub is_limit_lowered: bool,
    losses: u64,
    quirks_met: u64,
}

impl Conditions {
    pub fn watch(&mut self, world: &mut World, market_numbers: [usize; 2]) {
        let now = world.now;
        let counts = (world.net.losses, world.backend().quirks_met);
        let unreachable = world.net.faults.unreachable || world.net.has_half_open();
        if counts != (self.losses, self.quirks_met) || unreachable || !world.is_running() {
            self.trouble = now;
            self.knowledge_lost = now;
        }
        (self.losses, self.quirks_met) = counts;
        if world.net.faults.no_sockets {
            self.no_sockets = now;
        }
        for (market, number) in market_numbers.into_iter().enumerate() {
            if world.backend().floor.markets[number].closed {
                self.market_closed[market] = now;
            }
        }
    }

    /// Takes in one entry of the venue's trace.
    pub fn note(&mut self, now: Time, what: &str) {
        match what {
            // The gateway may learn of a ban as it ends, and then wait for the whole length of one.
            "bans" | "probes" | "dials_in_ban" | "calls_in_ban" => self.banned = now + BAN * 2 + secs(1),
            "rate_limited" | "stale_stamps" | "bad_nonces" => self.trouble = now,
            _ => {}
        }
    }

    /// The end of the last fault of any kind.
    pub fn calm_since(&self) -> Time {
        let [first, second] = self.market_closed;
        self.trouble.max(first).max(second).max(self.reads_refused).max(self.banned).max(self.no_sockets)
    }
}
