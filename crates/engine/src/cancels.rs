//! Which orders a cancel of many takes, and which stay.

use ordergate_protocol::{Error, Name};
use ordergate_venue::MarketId;

use super::admission::{admit, admitted_as};
use super::orders::{Class, Clearance, Order, OrderKey, Reason};
use super::stops::{guards_unowned, outlasts_quotes};
use super::view::View;

/// What becomes of some orders.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Pull {
    pub cancelled: Vec<OrderKey>,
    /// Stops that stay. They are protective from now on, so that they are trimmed to what they guard.
    pub guards: Vec<(OrderKey, Clearance)>,
}

impl Pull {
    pub fn all(keys: Vec<OrderKey>) -> Pull {
        Pull { cancelled: keys, guards: Vec::new() }
    }

    /// Spares the stops that guard a position, and the closes on their way.
    pub fn sparing_protection(view: &View<'_>, keys: Vec<OrderKey>) -> Pull {
        let mut pull = Pull::default();
        for key in keys {
            let order = &view.orders[key];
            if order.is_protective() || order.is_urgent() {
                // One that is being cancelled already counts among the cancelled.
                pull.cancelled.extend(order.is_cancelling().then_some(key));
            } else if guards_unowned(view.stakes, order) {
                continue;
            } else if outlasts_quotes(view.stakes, order) {
                pull.guards.push((key, Clearance { is_unflagged: order.clearance().is_unflagged, ..Clearance::GUARD }));
            } else {
                pull.cancelled.push(key);
            }
        }
        pull
    }
}

/// The orders of one strategy or of all. Only a cancel that is requested takes protection too.
pub(super) fn cancel_all(view: &View<'_>, strategy: Option<&Name>, market: Option<MarketId>, reason: &Reason) -> Pull {
    let is_asked_for = *reason == Reason::REQUESTED || *reason == Reason::HALTED;
    let is_for_absence = !is_asked_for && *reason != Reason::MARKET_REMOVED;
    let keys = view.orders.select(strategy, |order| {
        !order.is_final()
            && market.is_none_or(|id| order.market() == id)
            && (is_asked_for || !view.may_be_anothers(order))
            && !(is_for_absence && outlives_its_bot(view, order))
    });
    if *reason == Reason::REQUESTED { Pull::all(keys) } else { Pull::sparing_protection(view, keys) }
}

/// A bot's orders outlast its absence, unless it has an idle timeout. Its protection does so even then.
fn outlives_its_bot(view: &View<'_>, order: &Order) -> bool {
    let may_idle = || view.grants.get(order.strategy()).is_none_or(|grant| grant.policy.idle_timeout.is_none());
    order.place().native.is_some() && (may_idle() || view.is_protection(order))
}

/// The quotes that rest in these markets, which are in rising order.
pub(super) fn quotes_in(view: &View<'_>, markets: &[MarketId]) -> Pull {
    let is_quote = |order: &Order| order.is_working() && !order.is_urgent() && !view.is_protection(order);
    let is_concerned = |order: &Order| markets.binary_search(&order.market()).is_ok();
    Pull::all(view.orders.select(None, |order| is_concerned(order) && is_quote(order) && !view.may_be_anothers(order)))
}

/// A leader that steps down leaves a queued urgent exit to the next one. A bot waits for an answer, which only this one
/// can give.
pub(super) fn waits_for_next_leader(view: &View<'_>, order: &Order) -> bool {
    let is_handing_over = view.authority.stepping_down().is_some() && view.leads();
    is_handing_over && order.is_queued() && order.is_urgent() && order.place().native.is_none()
}

/// The queued places and amends that would no longer be admitted, each with the reason.
pub(super) fn no_longer_admitted(view: &View<'_>) -> Vec<(OrderKey, Error)> {
    let refuses_some = |market| Class::ALL.into_iter().any(|class| admit(view, market, class).is_err());
    if !view.markets.ids().any(refuses_some) {
        return Vec::new();
    }
    let refusal = |key| {
        let order: &Order = &view.orders[key];
        let class = admitted_as(view, order.market(), order.place(), order.clearance().class);
        Some((key, admit(view, order.market(), class).err()?))
    };
    let is_waiting_here = |order: &Order| order.deadline().is_some() && !waits_for_next_leader(view, order);
    view.orders.select(None, is_waiting_here).into_iter().filter_map(refusal).collect()
}

#[cfg(test)]
mod tests {
    use ordergate_protocol::Side;

    use super::*;
    use crate::account::testing::{Desk, limit, stop};

    #[test]
    fn only_a_requested_cancel_takes_a_stop_and_none_takes_a_neighbours_order() {
        let mut desk = Desk::holding(&[("a", 2), ("b", 1)]);
        let quote = desk.rest("a", limit("quote", Side::Buy, 1));
        let guard = desk.rest("a", stop("stop", 2));
        let neighbours = desk.rest("b", limit("quote", Side::Buy, 1));
        let cancelled = |strategy: Option<&str>, reason| {
            cancel_all(&desk.view(), strategy.map(Name::new).as_ref(), None, &reason).cancelled
        };
        assert_eq!(cancelled(Some("a"), Reason::DISCONNECT), [quote]);
        assert_eq!(cancelled(Some("a"), Reason::REQUESTED), [quote, guard]);
        assert_eq!(cancelled(None, Reason::HALTED), [quote, neighbours]);
        assert_eq!(quotes_in(&desk.view(), &[0]).cancelled, [quote, neighbours]);
    }
}
