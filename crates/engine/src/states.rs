//! What `markets` needs to know of the other parts, to tell each market's state and the account's.

use ordergate_venue::{HoldKind, MarketId, Verb};

use super::alarm::Alarm;
use super::markets::AccountFacts;
use super::view::View;

/// Whether all is in place that an entry in the market needs.
pub(super) fn is_connected(view: &View<'_>, market: MarketId, alarm: &mut Alarm) -> bool {
    let spec = view.spec(market);
    let has_rules = view.recovery.availability(market).is_some() || spec.is_wildcard();
    has_rules
        && view.recovery.are_tasks_done()
        && view.recovery.is_synced(market)
        && !view.readiness.awaits_position(view.positions, market)
        && !view.readiness.awaits_margin_mode(spec)
        && view.has_way(market, Verb::Place)
        && !view.feeds.awaits_book(view.now, market, alarm)
}

pub(super) fn account_facts(view: &View<'_>) -> AccountFacts {
    let quota = view.quota();
    let throttled_until = if quota.held_until(HoldKind::Throttle).is_some() {
        view.markets.ids().filter_map(|market| quota.places_closed_until(view.ways(), market)).max()
    } else {
        None
    };
    let is_halted_by_operator = view.authority.halts().check(view.name(), None, None).is_err();
    AccountFacts {
        holds: view.holds(),
        throttled_until,
        is_halted: is_halted_by_operator || view.authority.gaps().doubt().is_some(),
        is_lead_in_doubt: !view.leads(),
    }
}
