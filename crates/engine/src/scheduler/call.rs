//! Calls that strategies have passed on to the venue, as they wait for budget.

use ordergate_base::time::Time;
use ordergate_protocol::Name;
use ordergate_venue::{BudgetId, Cost, Frame, LinkId, Profile, Query};

use crate::output::Caller;

/// A strategy's request that is no order.
pub struct Call {
    pub caller: Caller,
    pub strategy: Name,
    pub cost: Cost,
    pub deadline: Time,
    pub content: CallContent,
}

pub enum CallContent {
    Rest(Query, Vetted),
    Frame(LinkId, Frame),
}

/// Whether a call's sender has held it against the strategy's markets and its neighbours already.
#[derive(Clone, Copy, PartialEq)]
pub enum Vetted {
    Yes,
    No,
}

impl Call {
    /// Its narrowest budget.
    pub(super) fn class(&self) -> BudgetId {
        self.cost.last().copied().unwrap_or_default()
    }

    /// It takes turns with the orders if it draws on their budget, and otherwise on its narrowest.
    pub(super) fn budget(&self, profile: &Profile) -> BudgetId {
        let of_orders = profile.markets[0].routes.iter().map(|routes| routes[0].cost[0]);
        of_orders.into_iter().find(|budget| self.cost.contains(budget)).unwrap_or(self.class())
    }
}
