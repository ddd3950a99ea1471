//! Which lane of a queue an order waits in. Orders in one lane can all go, or all have to wait.

use ordergate_protocol::Side;
use ordergate_venue::{BudgetId, Profile, Route, Verb};

use super::queue::OrderLane;
use crate::orders::{Class, Order, Want};

/// The side of a place or an amend of an order that rests on the book.
pub(super) fn quoted_side(order: &Order, verb: Verb) -> Option<Side> {
    let place = order.place();
    (verb != Verb::Cancel && place.rests() && place.trigger_price.is_none()).then_some(place.side)
}

impl OrderLane {
    pub fn of(order: &Order, Want { verb, class, is_blocked, retry, .. }: Want) -> OrderLane {
        // Any route that cancels takes a conditional order's cancel.
        let conditional = verb != Verb::Cancel && order.place().trigger_price.is_some();
        let trailing = verb == Verb::Place && order.place().is_trailing();
        let side = quoted_side(order, verb);
        OrderLane { market: order.market(), verb, conditional, trailing, class, is_blocked, side, retry }
    }

    /// Of the place or the amend that the order has queued.
    pub fn of_queued(order: &Order) -> OrderLane {
        let verb = if order.is_queued() { Verb::Place } else { Verb::Amend };
        let clearance = order.clearance();
        let want = Want { verb, class: clearance.class, is_blocked: clearance.is_blocked, retry: None, ticket: 0 };
        OrderLane::of(order, want)
    }

    pub fn is_urgent_exit(self) -> bool {
        self.class == Class::UrgentExit
    }

    pub(super) fn fits(self, route: &Route) -> bool {
        (route.conditional || !self.conditional) && route.trailing == self.trailing
    }

    pub(super) fn budget(self, profile: &Profile) -> BudgetId {
        profile.markets[self.market].routes(self.verb)[0].cost[0]
    }
}
