//! A fault in one market, one strategy or the reads costs the others no order.
//!
//! This is judged under [`Profile::Narrow`], where nothing else goes wrong. A bystander is an order of another strategy
//! than the offender, in another market than the faulty one.

use std::time::Duration;

use ordergate_base::time::{ms, secs};
use ordergate_protocol::{AccountState, OrderEvent, OrderState};
use serde_json::Value;

use super::Judge;
use crate::scenarios::seeded::plan::{OFFENDER, Profile};
use crate::scenarios::seeded::record::Order;
use crate::scenarios::world::World;

/// A start takes a few round trips, and perhaps a second try at one of them.
const START: Duration = secs(10);
/// An order must not expire if it may wait this long...
const PATIENT: Duration = secs(2);
/// ...and its strategy wrote no more places and amends than this, from as long before it until its deadline. The least
/// share of the slowest budget, 1 in 7 of 20 a second, carries that many in the time.
const MODEST: usize = 4;
/// ...and no more cancels than this left meanwhile. They go first, and this many take a second of a budget that
/// they share with places.
const FEW_CANCELS: usize = 50;

/// What ends or refuses an order because of the state of the account or of the gateway.
const OUTSIDE_CAUSES: [&str; 16] = [
    "banned",
    "create_banned",
    "disconnect",
    "halted",
    "heartbeat",
    "journal_unavailable",
    "market_removed",
    "market_swept",
    "not_found",
    "outage",
    "owner_absent",
    "queue_full",
    "rate_limited",
    "stuck_pending",
    "unknown_market",
    "venue_down",
];

impl Judge {
    fn is_bystander(&self, order: &Order) -> bool {
        self.plan.profile == Profile::Narrow && order.bot != OFFENDER && order.market != self.plan.faulty_market
    }

    pub fn start_beside_closed_market(&mut self, world: &mut World) {
        self.checks.count("isolation.start");
        self.wait(world, ms(0));
        if !world.within(START, |world| world.status().state == AccountState::Ready) {
            let closed = self.plan.markets[self.plan.faulty_market];
            let status = world.status();
            let message = format!("{closed} is closed, and the account is {:?}: {:?}", status.state, status.last_error);
            self.checks.fail("isolation.start", message);
        }
    }

    pub(super) fn bystander_is_not_refused(&mut self, index: usize, error: &Value) {
        let order = &self.record.orders[index];
        if self.is_bystander(order) && OUTSIDE_CAUSES.iter().any(|cause| error["code"] == *cause) {
            self.checks.fail("isolation.order", format!("a request for {order} was refused: {error}"));
        }
    }

    /// `event` is the order's final one.
    pub(super) fn bystander_loses_no_order(&mut self, index: usize, event: &OrderEvent) {
        let order = &self.record.orders[index];
        if !self.is_bystander(order) {
            return;
        }
        self.checks.count("isolation.order");
        let reason = event.reason.as_deref().unwrap_or_default();
        // The cancel of a stop takes the smaller one that was to replace it.
        let is_parent_cancelled = order.parent.is_some_and(|parent| self.record.orders[parent].is_cancel_asked);
        let is_asked = order.cancel_wanted.is_some() || is_parent_cancelled;
        if OUTSIDE_CAUSES.contains(&reason) || (reason == "requested" && !is_asked) {
            self.checks.fail("isolation.order", format!("{order} is {:?} for `{reason}`", event.state));
        }
        if self.had_time_enough(order) {
            self.checks.count("isolation.expiry");
            if event.state == OrderState::Expired {
                let why = event.error.as_ref().map_or("", |error| &error.message);
                self.checks.fail("isolation.expiry", format!("{order} expired: {why}"));
            }
        }
    }

    fn had_time_enough(&self, order: &Order) -> bool {
        // Stops have a small cap of their own, which ordinary trading can fill.
        if order.deadline < order.written + PATIENT || order.is_stop() {
            return false;
        }
        let period = order.written - PATIENT..=order.deadline;
        let mut requests = 0;
        for own in self.record.orders.iter().filter(|other| other.bot == order.bot) {
            requests += usize::from(period.contains(&own.written));
            requests += own.amends.iter().filter(|amend| period.contains(&amend.written)).count();
        }
        let waiting = order.written..=order.deadline;
        let cancels =
            self.record.orders.iter().filter(|other| other.cancel_sent.is_some_and(|at| waiting.contains(&at)));
        requests <= MODEST && (self.plan.venue.limits.cancels_have_own_budget || cancels.count() <= FEW_CANCELS)
    }
}
