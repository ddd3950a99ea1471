//! What holds a request back, and how that is told.

use std::fmt;

use ordergate_protocol::{Name, WaitStatus};
use ordergate_venue::{AmendStyle, MarketId, Profile, Verb};

use super::caps::Caps;
use super::queue::OrderLane;

/// What the rest of the account has to say about a place or an amend.
pub trait Gate {
    fn wait(&self, lane: OrderLane) -> Option<Wait>;
    /// Whether another strategy has a position in the market, and so may need its last free slot to get out.
    fn is_last_slot_kept(&self, strategy: &Name, market: MarketId) -> bool;
}

/// Why a request is not going out.
#[derive(Clone, Debug, PartialEq)]
pub enum Wait {
    Connecting,
    /// The market has just been taken on, and this has yet to be read.
    NewMarket(&'static str),
    MarginMode,
    Sweep,
    Blocked,
    Cap,
    LastSlot,
    Refusing,
    NoWay,
    BudgetClosed(Name),
    BudgetSpent(Name),
    Turn,
}

impl fmt::Display for Wait {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Wait::Connecting => f.write_str("the account is connecting"),
            Wait::NewMarket(what) => write!(f, "the market is new to the gateway, and {what} has yet to be read"),
            Wait::MarginMode => f.write_str("the venue has yet to confirm the margin mode that the config asks for"),
            Wait::Sweep => f.write_str("a cancel-all is under way"),
            Wait::Blocked => {
                f.write_str("the orders in its way have yet to be cancelled, or max_orders_per_second is used up")
            }
            Wait::Cap => f.write_str("the open-order cap is reached"),
            Wait::LastSlot => f.write_str("the open-order cap is reached, but for a slot that is kept for an exit"),
            Wait::Refusing => f.write_str("the venue refuses cancels in this market, so they are tried one at a time"),
            Wait::NoWay => f.write_str("there is no connection, or the account is banned"),
            Wait::BudgetClosed(name) => write!(f, "the venue has closed the budget `{name}`"),
            Wait::BudgetSpent(name) => write!(f, "the budget `{name}` is spent"),
            Wait::Turn => f.write_str("an earlier request for the order is unanswered, or its turn has not come"),
        }
    }
}

/// What keeps a lane from sending, ways and budgets apart. Nothing but those holds up a cancel.
pub(super) fn blocker(
    caps: &Caps,
    profile: &Profile,
    gate: &impl Gate,
    strategy: &Name,
    lane: OrderLane,
) -> Option<Wait> {
    if lane.verb == Verb::Cancel {
        return None;
    }
    if lane.is_blocked {
        return Some(Wait::Blocked);
    }
    if let Some(wait) = gate.wait(lane) {
        return Some(wait);
    }
    if lane.verb == Verb::Amend && profile.amend == AmendStyle::InPlace {
        return None;
    }
    match caps.free(profile, lane.market, lane.conditional, lane.is_urgent_exit()) {
        0 => Some(Wait::Cap),
        1 if lane.verb == Verb::Place && !lane.is_urgent_exit() && gate.is_last_slot_kept(strategy, lane.market) => {
            Some(Wait::LastSlot)
        }
        _ => None,
    }
}

/// Lanes that differ only in what `status` does not show make one row. A strategy's lanes come one after the other.
pub(super) fn merge_wait(waits: &mut Vec<WaitStatus>, wait: WaitStatus) {
    let mut own = waits.iter_mut().rev().take_while(|row| row.strategy == wait.strategy);
    match own.find(|row| (&row.market, &row.op, &row.reason) == (&wait.market, &wait.op, &wait.reason)) {
        Some(row) => {
            row.count += wait.count;
            row.longest_ms = row.longest_ms.max(wait.longest_ms);
        }
        None => waits.push(wait),
    }
}
