//! What an account's budgets allow at one moment, for those who only ask.

use std::collections::BTreeMap;

use ordergate_base::time::Time;
use ordergate_protocol::{BudgetStatus, Name};
use ordergate_venue::{BudgetId, HoldKind, MarketId, Verb};

use super::budgets::Budgets;
use super::permits::{Permits, Reader};
use super::routes::Ways;

#[derive(Clone, Copy)]
pub struct Quota<'a> {
    pub(super) now: Time,
    pub(super) permits: &'a Permits,
    pub(super) budgets: &'a Budgets,
}

impl Quota<'_> {
    /// The latest end of a hold of this kind on any of the account's budgets.
    pub fn held_until(self, kind: HoldKind) -> Option<Time> {
        self.permits.held_until(self.budgets, self.now, kind)
    }

    /// The hardest hold on any of these budgets.
    pub fn hold_on(self, cost: impl Iterator<Item = BudgetId>) -> Option<(Time, HoldKind)> {
        self.permits.hold_on(self.budgets, self.now, cost)
    }

    pub fn is_banned(self, cost: impl Iterator<Item = BudgetId>) -> bool {
        self.permits.is_banned(self.budgets, self.now, cost)
    }

    /// Whether the venue has refused nothing that one of the gateway's own reads at this cost depends on.
    pub fn allows_reading(self, cost: &[BudgetId]) -> bool {
        self.held_until(HoldKind::Ban).is_none()
            && self.permits.reads_held(self.budgets, self.now, cost, Reader::Gateway).is_none()
            && self.hold_on(cost.iter().copied()).is_none()
    }

    /// Whether some way that is up, and not banned, takes such a request.
    pub fn has_way(self, ways: Ways<'_>, market: MarketId, verb: Verb) -> bool {
        ways.usable(self.permits, self.budgets, market, verb).next().is_some()
    }

    /// When the market's best way of placing opens again, if the venue has closed every route on it.
    pub fn places_closed_until(self, ways: Ways<'_>, market: MarketId) -> Option<Time> {
        let mut routes = ways.usable(self.permits, self.budgets, market, Verb::Place).peekable();
        let best = routes.peek()?.via;
        let mut first_to_open = Time::NEVER;
        for route in routes.filter(|route| route.via == best) {
            let (until, _) = self.hold_on(route.budgets())?;
            first_to_open = first_to_open.min(until);
        }
        Some(first_to_open)
    }

    pub fn status(self) -> BTreeMap<Name, BudgetStatus> {
        self.permits.status(self.budgets, self.now)
    }

    /// By budget: the limit that the venue has last named to the account.
    pub fn stated_limits(self) -> BTreeMap<Name, u32> {
        self.permits.stated_limits(self.budgets)
    }
}
