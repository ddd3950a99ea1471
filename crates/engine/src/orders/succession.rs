//! What has to be known of an order when the lead of a cluster moves.

use ordergate_base::time::Time;
use ordergate_protocol::Name;
use ordergate_records::format::{Phase, StoredOrder};
use ordergate_venue::MarketId;

use super::order::Order;
use super::reason::Reason;
use super::state::State;
use super::stored::restore;
use super::terms::{Class, Clearance};

/// Like [`restore`], for an urgent exit whose deadline is known: if it was queued, it stays so.
pub fn requeue(stored: StoredOrder<'_>, strategy: Name, market: MarketId, now: Time, deadline: Time) -> Order {
    let was_queued = stored.phase == Phase::Queued;
    let mut order = restore(stored, strategy, market, now);
    if was_queued {
        order.state = State::Queued { deadline };
        order.clearance = Clearance { class: Class::UrgentExit, ..order.clearance };
    }
    order
}

impl Order {
    /// Whether its owner or an admin has asked for the cancel that is under way.
    pub fn is_cancelling_on_request(&self) -> bool {
        self.cancel().is_some_and(|cancel| cancel.reason == Reason::REQUESTED || cancel.reason == Reason::HALTED)
    }
}
