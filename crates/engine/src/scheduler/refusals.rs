//! What a venue's refusal closes: the narrowest thing that explains it.

use std::time::Duration;

use ordergate_base::time::Time;
use ordergate_protocol::Name;
use ordergate_records::Record;
use ordergate_venue::{BudgetId, Cost, HoldKind, Profile, Via};

use super::budgets::Budgets;
use super::permits::{Permits, Reader};

/// What a signal came from.
pub enum Source {
    Way(Via),
    /// The answer to a call that is neither an order nor a sweep.
    Read(Cost, Reader),
}

/// The venue's word that a budget is closed.
#[derive(Clone, Copy)]
pub struct Hold {
    pub budget: BudgetId,
    pub wait: Duration,
    pub kind: HoldKind,
}

pub enum Closed {
    Budget(Name),
    /// The budget was closed before.
    Already,
    /// Only the reads whose narrowest budget is `class`.
    Reads {
        class: Name,
        may_be_a_ban: bool,
    },
}

/// A refused read closes only reads of its class, unless the venue bans one of the gateway's own calls.
pub(super) fn close(
    permits: &Permits,
    budgets: &mut Budgets,
    now: Time,
    profile: &Profile,
    Hold { budget, wait, kind }: Hold,
    source: Option<&Source>,
    records: &mut Vec<Record>,
) -> Closed {
    let (cost, up_to) = match (source, kind) {
        (Some(Source::Read(cost, Reader::Strategy)), HoldKind::Ban) => (cost, Reader::Strategy),
        (Some(Source::Read(cost, _)), HoldKind::Throttle) if permits.carries_cancels(budget) => (cost, Reader::Gateway),
        _ => return permits.hold(budgets, now, budget, (wait, kind), records).map_or(Closed::Already, Closed::Budget),
    };
    permits.hold_reads(budgets, now, cost, wait, up_to);
    let class = cost.last().copied().unwrap_or(budget);
    Closed::Reads { class: profile.budgets[class].name.clone(), may_be_a_ban: kind == HoldKind::Ban }
}
