//! Shows `failover` the account.

use std::time::Duration;

use ordergate_base::time::{Time, secs};
use ordergate_venue::{HoldKind, MarketId, OrderRef, Query, Verb};

use super::{EXPRESS_BACKLOG, Facts, Markets};
use crate::exits::Exits;
use crate::orders::MarketCounts;
use crate::view::View;

/// Somebody who had an order in the market this recently may place another while a sweep is on its way.
const OTHERS_LINGER: Duration = secs(600);

pub struct AccountMarkets<'a> {
    pub view: View<'a>,
    pub exits: &'a Exits,
}

impl AccountMarkets<'_> {
    pub fn facts(&self) -> Facts {
        let view = &self.view;
        Facts {
            now: view.now,
            is_banned: view.holds().ban.is_some(),
            doubt: view.authority.reason_to_pull_quotes(),
            leads: view.leads(),
        }
    }

    /// Whether a connection is to be kept ready for sweeps. A venue that has banned such calls wants none.
    pub fn wants_warm_connection(&self) -> bool {
        self.has_way_to_sweep(0)
    }

    /// Whether so many cancels wait for budget that a sweep may be the quicker way.
    pub fn may_sweep_for_speed(&self) -> bool {
        let view = &self.view;
        // A sweep also takes an order that somebody else places while it is on its way.
        view.settings.exclusive
            && view.scheduler.waiting_cancels() > EXPRESS_BACKLOG as usize
            && view.sweeps.may_express(view.now)
            && view.quota().held_until(HoldKind::Throttle).is_none()
    }

    fn has_way_to_sweep(&self, market: MarketId) -> bool {
        let view = &self.view;
        // A guest's one order is not worth the stopped daemon's.
        let would_take_the_daemons = view.authority.is_guest() && view.orders.foreign().count(market) > 0;
        let cost = view.venue.cost(&Query::Sweep(market));
        !would_take_the_daemons && view.venue.authorised(view.now) && !view.quota().is_banned(cost.into_iter())
    }
}

impl Markets for AccountMarkets<'_> {
    fn markets(&self) -> std::ops::Range<MarketId> {
        0..self.view.profile().markets.len()
    }

    fn counts(&self, market: MarketId) -> MarketCounts {
        self.view.orders.of_market(market)
    }

    fn are_reports_up(&self, market: MarketId) -> bool {
        self.view.links.is_up(self.view.spec(market).reports)
    }

    fn reports_failing_since(&self, market: MarketId) -> Option<Time> {
        self.view.links.failing_since(self.view.spec(market).reports)
    }

    fn can_cancel(&self, market: MarketId) -> bool {
        self.view.has_way(market, Verb::Cancel)
    }

    fn is_exit_waiting(&self, market: MarketId) -> bool {
        self.exits.has_urgent_in(self.view.orders, market)
    }

    /// A sweep by a node that no longer leads would take the orders of the one that does.
    fn can_sweep(&self, market: MarketId) -> bool {
        self.view.leads() && self.has_way_to_sweep(market)
    }

    fn is_all_ours(&self, market: MarketId) -> bool {
        let view = &self.view;
        view.recovery.is_synced(market) && !view.orders.foreign().is_active(market, view.now - OTHERS_LINGER)
    }
}

/// Whether lookups can tell what a sweep has done. In a ban reads are tried, but getting out does not rely on them.
pub fn can_look_up(view: &View<'_>) -> bool {
    let any_lookup = Query::Lookup { market: 0, key: OrderRef::Wire(0) };
    view.quota().allows_reading(&view.venue.cost(&any_lookup))
}

/// Whether a cancel that we want has yet to reach the venue.
pub fn has_cancels_out(view: &View<'_>) -> bool {
    let mut counts = view.markets.ids().map(|market| view.orders.of_market(market));
    view.sweeps.any_running() || counts.any(|counts| counts.cancelling > counts.swept)
}
