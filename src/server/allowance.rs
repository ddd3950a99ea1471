//! How much of the order thread's time one peer's requests may take. A thread that never sleeps is scheduled late on a
//! busy host, so short turns alone do not keep a flood from delaying its neighbours.

use std::time::Duration;

use ordergate_base::time::{Time, ms};

/// What a peer that has been idle may use at once, in charged time.
const BURST: Duration = ms(60);
/// The time that a request took may include a stall, which is not the peer's fault.
const LONGEST_REST: Duration = ms(25);

/// What the time that a request took is multiplied by.
#[derive(Clone, Copy)]
pub(super) enum Cost {
    /// A third of the time.
    Usual = 3,
    /// A tenth: for long replies, and while the journal is behind.
    High = 10,
}

#[derive(Default)]
pub(super) struct Allowance {
    /// When all that it has been charged is paid for.
    paid_at: Time,
}

impl Allowance {
    pub fn charge(&mut self, now: Time, spent: Duration, cost: Cost) {
        self.paid_at = (self.paid_at.max(now) + spent * cost as u32).min(now + BURST + LONGEST_REST);
    }

    /// Its next request waits until then.
    pub fn rests_until(&self) -> Time {
        self.paid_at - BURST
    }
}

#[cfg(test)]
mod tests {
    use ordergate_base::time::secs;

    use super::*;

    const START: Time = Time(1_000_000_000);

    /// How many requests of 1 ms it is served within this span.
    fn served(cost: Cost, span: Duration) -> u32 {
        let mut allowance = Allowance::default();
        let mut now = START;
        let mut count = 0;
        while now < START + span {
            allowance.charge(now, ms(1), cost);
            now = (now + ms(1)).max(allowance.rests_until());
            count += 1;
        }
        count
    }

    #[test]
    fn a_burst_goes_at_once_and_a_flood_gets_its_part() {
        assert_eq!(served(Cost::Usual, ms(30)), 30);
        assert_eq!(served(Cost::Usual, secs(3)), 1020);
        assert_eq!(served(Cost::High, secs(3)), 306);
    }

    #[test]
    fn a_stall_in_a_request_costs_a_short_rest() {
        let mut allowance = Allowance::default();
        allowance.charge(START, secs(5), Cost::High);
        assert_eq!(allowance.rests_until(), START + LONGEST_REST);
    }
}
