//! The account's part of `status`.

use std::collections::BTreeMap;

use super::Account;
use crate::base::time::{Time, millis};
use crate::engine::queue::Lane;
use crate::engine::shared::Shared;
use crate::protocol::{AccountState, AccountStatus, BudgetStatus, CapStatus, ConnectionStatus, Name, WaitStatus};
use crate::venue::{HoldKind, MarketId, Verb};

impl Account {
    /// Why a place, an amend or a cancel in this market is not going out.
    pub(super) fn wait_reason(&self, sh: &Shared, market: MarketId, verb: Verb, conditional: bool) -> String {
        if let Some(blocker) = self.blocker(market, verb, conditional).filter(|_| verb != Verb::Cancel) {
            return blocker.into();
        }
        let Some((_, route)) = self.usable_routes(sh, market, verb).next() else {
            let banned = self.held_until(sh, HoldKind::Ban).is_some();
            return if banned { "the account is banned" } else { "there is no connection" }.into();
        };
        let budgets = route.cost.iter().chain(&route.item_cost).map(|id| &sh.budgets[self.budgets[*id]]);
        match budgets.max_by_key(|budget| (budget.held(sh.now).is_some(), budget.is_spent(sh.now))) {
            Some(budget) if budget.held(sh.now).is_some() => {
                format!("the venue has closed the budget `{}`", budget.spec.name)
            }
            Some(budget) if budget.is_spent(sh.now) => format!("the budget `{}` is spent", budget.spec.name),
            _ => "an earlier request for the order is unanswered".into(),
        }
    }

    pub fn budget_status(&self, sh: &Shared) -> BTreeMap<Name, BudgetStatus> {
        let now = sh.now;
        let budgets = self.budgets.iter().map(|index| &sh.budgets[*index]);
        // A venue with a long table of endpoints shows those that have been used.
        let shown = budgets.filter(|budget| {
            self.budgets.len() <= 16 || budget.spent > 0 || budget.reserve > 0 || budget.held(now).is_some()
        });
        let status = shown.map(|budget| {
            let status = BudgetStatus {
                limit: budget.spec.limit,
                window_ms: millis(budget.spec.window),
                used: budget.used(now) as u32,
                outside: budget.outside(now),
                reserved: budget.reserve,
                remaining: if budget.held(now).is_some() {
                    0
                } else {
                    budget.spec.limit.saturating_sub(budget.used(now) as u32 + budget.outside(now) + budget.reserve)
                },
                spent: budget.spent,
                closed_ms: budget.held(now).map(|(until, _)| millis(until.since(now))),
            };
            (budget.spec.name.clone(), status)
        });
        status.collect()
    }

    pub fn status(&self, sh: &Shared) -> AccountStatus {
        let (now, profile) = (sh.now, self.venue.profile());
        let links = self.links.iter().zip(&profile.links).filter(|(link, _)| link.needed).map(|(link, spec)| {
            let state = match (link.socket, link.next) {
                (Some(_), _) if link.retiring => "handover",
                (Some(_), _) => "up",
                (None, Some(_)) => "dialling",
                (None, None) => "down",
            };
            (
                spec.name.clone(),
                ConnectionStatus { state: state.into(), for_ms: millis(now.since(link.since)), dials: link.dials },
            )
        });
        let caps = self.caps.iter().zip(&profile.caps);
        AccountStatus {
            state: self.state.0,
            venue: self.settings.venue.venue.clone(),
            tier: profile.tier.clone(),
            retry_after_ms: self.state.1.map(|until| millis(until.since(now))),
            last_error: self.last_error.clone().filter(|_| self.state.0 != AccountState::Ready),
            markets: BTreeMap::new(),
            connections: links.collect(),
            budgets: self.budget_status(sh),
            caps: caps
                .map(|(used, spec)| {
                    (spec.name.clone(), CapStatus { limit: spec.limit, open: used.own, foreign: used.foreign })
                })
                .collect(),
            waiting: self.waits(sh),
        }
    }

    fn waits(&self, sh: &Shared) -> Vec<WaitStatus> {
        let mut cancels: BTreeMap<MarketId, (u64, Time)> = BTreeMap::new();
        for ((market, _), (_, since)) in &self.cancels {
            cancels.entry(*market).or_insert((0, *since)).0 += 1;
        }
        let cancels =
            cancels.into_iter().map(|(market, wait)| ((None, Lane::Order(market, Verb::Cancel, false)), wait));
        let others = self
            .queues
            .iter()
            .flat_map(|queue| queue.waits())
            .map(|((strategy, lane), wait)| ((Some(strategy), lane), wait));
        let waits = cancels.chain(others).map(|((strategy, lane), (count, since))| {
            let profile = self.venue.profile();
            let (market, op, reason) = match lane {
                Lane::Call(budget) => (
                    None,
                    "request",
                    format!("the budget `{}` is spent, or there is no connection", profile.budgets[budget].name),
                ),
                Lane::Order(market, verb, conditional) => {
                    let op = ["place", "amend", "cancel"][verb as usize];
                    (Some(profile.markets[market].name.clone()), op, self.wait_reason(sh, market, verb, conditional))
                }
            };
            WaitStatus { strategy, market, op: op.into(), count, longest_ms: millis(sh.now.since(since)), reason }
        });
        waits.collect()
    }
}
