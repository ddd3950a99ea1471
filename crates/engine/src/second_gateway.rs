//! Tells our own forgotten orders from those of a second gateway: one that runs on a copy of our state, and so has our tag.

use ordergate_records::{Past, Saved};
use ordergate_venue::wire::WireId;

pub(super) struct SecondGateway {
    /// There is one, or this state has been copied from another host.
    suspected: bool,
    /// The request ids of earlier runs go up to the first, and this run's begin after the second.
    earlier_until: WireId,
    first_id: WireId,
}

impl SecondGateway {
    pub fn new(saved: &Saved, first_id: WireId) -> SecondGateway {
        let earlier_until = if saved.past == Past::Lost { first_id } else { saved.recorded_id };
        SecondGateway { suspected: saved.copied, earlier_until, first_id }
    }

    /// While it is, the orders in the journal may be the other's.
    pub fn is_suspected(&self) -> bool {
        self.suspected
    }

    /// Whether an open order with our tag, made by the request `wire`, is our own. One that a start finds may come from
    /// records that a power cut took. One that turns up after that was placed by somebody who is alive.
    pub fn is_ours(&mut self, wire: WireId, last_id: WireId, found_at_start: bool) -> bool {
        if (self.first_id..=last_id).contains(&wire) {
            return true;
        }
        self.suspected |= wire > self.earlier_until && !found_at_start;
        !self.suspected
    }
}
