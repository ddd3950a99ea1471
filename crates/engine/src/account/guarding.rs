//! Shows `stops` the account, and carries out what it decides.

use std::time::Duration;

use ordergate_base::time::Time;
use ordergate_protocol::{Decimal, Name, Place};
use ordergate_venue::{Leg, MarketId, Placement};

use super::Account;
use super::cancelling::may_be_twins;
use crate::orders::{Class, Clearance, NewOrder, Order, OrderKey, Terms};
use crate::positions::along;
use crate::recovery::{Owed, Voided};
use crate::shared::Shared;
use crate::stops::{Action, Facts, View, guards_unowned, is_protection, outlasts_quotes};

/// It borrows the parts one by one, so that `stops` and the alarm stay free.
macro_rules! stops_view {
    ($account:ident, $now:expr) => {
        crate::stops::View {
            now: $now,
            orders: &$account.orders,
            stakes: $account.risk.stakes(&$account.positions),
            venue: &*$account.venue,
        }
    };
}
pub(super) use stops_view;

impl Account {
    pub(super) fn stops_view(&self, now: Time) -> View<'_> {
        stops_view!(self, now)
    }

    pub fn review_stops(&mut self, shared: &mut Shared) {
        if !self.stops.is_due() {
            return;
        }
        for market in self.stops.take_due() {
            let facts = Facts {
                are_fills_read: !self.recovery.listings.is_catching_up(market) && !self.recovery.strays.may_be_ours(),
                takes_exits: self.admit(shared, market, Class::UrgentExit).is_ok(),
                takes_entries: self.admit(shared, market, Class::Entry).is_ok(),
                may_act_for: &|strategy| shared.may_act_for(strategy),
                may_be_twins: &|order| may_be_twins(shared, order),
            };
            for action in self.stops.review(stops_view!(self, shared.now), &facts, market, &mut self.alarm) {
                match action {
                    Action::Cancel(key, reason) => self.orders.cancel(key, shared.now, reason),
                    Action::Resize(key, qty) => self.orders.resize(key, shared.now, qty),
                    Action::Swap { key, stand_in } => self.orders.swap(shared.now, key, stand_in),
                    Action::Warn(text) => self.warn(shared.now, &text),
                    Action::Place { owner, place, parent, clearance, ttl } => {
                        self.place_for(shared, (owner, parent), (market, *place), clearance, ttl);
                    }
                }
                self.apply_changes(shared);
            }
        }
    }

    fn place_for(
        &mut self,
        shared: &mut Shared,
        (strategy, parent): (Name, Option<Name>),
        (market, mut place): (MarketId, Placement),
        clearance: Option<Clearance>,
        ttl: Duration,
    ) {
        place.client_order_id = format!("{}{}", place.client_order_id, shared.next_id()).into();
        let Place { client_order_id: id, market: name, .. } = &*place;
        let cleared = match clearance {
            Some(clearance) => Ok((Terms::of(&place), clearance)),
            None => self.check_new(shared, &strategy, market, &place, None),
        };
        let (terms, clearance) = match cleared {
            Ok((_, clearance)) if clearance.class == Class::Entry && !place.only_closes() => {
                let text = format!("`{id}` is not placed, since other orders of {strategy} may close that in {name}");
                return self.warn(shared.now, &text);
            }
            Ok(cleared) => cleared,
            Err(error) => return self.warn(shared.now, &format!("cannot place `{id}` for {strategy}: {error}")),
        };
        self.enqueue(
            shared,
            NewOrder { strategy, place, parent, market, terms, deadline: shared.now + ttl, clearance },
        );
    }

    /// The venue seems to have no position, and has ended an order that its owner still needs.
    pub(super) fn on_voided(&mut self, now: Time, key: OrderKey) {
        let order = &self.orders[key];
        let owner = order.strategy();
        let market = order.market();
        let Place { client_order_id: id, market: name, .. } = &order.place().place;
        let text = format!("the venue has ended `{id}`; it is placed again if {owner} still has a position in {name}");
        self.warn(now, &text);
        self.doubt_position(now, market);
    }

    /// The order was only to close, and has left its owner with `qty` of the opposite position.
    pub(super) fn on_overshoot(&mut self, now: Time, key: OrderKey, qty: Decimal) {
        let order = &self.orders[key];
        // The venue lets no order with its flag open a position. So unless a neighbour's has gone, a fill has been missed.
        let is_held_by_venue = order.place().reduce_only && !order.is_unflagged();
        let has_neighbour = self.positions.strategies_in(order.market()).any(|owner| owner != order.strategy());
        if !is_held_by_venue || has_neighbour {
            self.stops.on_overshoot(&self.settings.name, order.strategy(), order.leg(), along(order.place().side, qty));
        }
        self.doubt_position(now, order.market());
    }

    /// Takes up what the last run had yet to place.
    pub(super) fn restore_stops(&mut self, now: Time) {
        for voided in self.recovery.checkpoint.voided() {
            if let Some(market) = self.markets.find(&voided.place.market) {
                // The account may have been renamed.
                let place = Place { account: self.settings.name.clone(), ..voided.place.clone() };
                let leg = Leg::at(market, place.position_index);
                self.stops.restore_void(now, leg, Voided { place, ..voided.clone() });
            }
        }
        for Owed { owner, market, position_index, qty } in self.recovery.checkpoint.owed() {
            if let Some(market) = self.markets.find(market) {
                self.stops.on_overshoot(&self.settings.name, owner, Leg::at(market, *position_index), *qty);
            }
        }
    }

    pub(super) fn is_protection(&self, order: &Order) -> bool {
        is_protection(self.risk.stakes(&self.positions), order)
    }

    /// Whether the order stays when quotes are pulled for good. A stop that does is protective from then on, so that it
    /// is trimmed to what it guards.
    pub(super) fn spare(&mut self, key: OrderKey) -> bool {
        let order = &self.orders[key];
        if order.is_protective() || order.is_urgent() {
            return !order.is_cancelling();
        }
        if guards_unowned(self.risk.stakes(&self.positions), order) {
            return true;
        }
        if !outlasts_quotes(self.risk.stakes(&self.positions), order) {
            return false;
        }
        self.stops.doubt(order.market());
        self.orders.set_clearance(key, Clearance { is_unflagged: order.clearance().is_unflagged, ..Clearance::GUARD });
        true
    }

    pub(super) fn dead_man_warning(&self) -> Option<String> {
        let text = "has a dead man's switch, so the venue may cancel this stop when the gateway stops";
        self.venue.profile().has_dead_man.then(|| format!("{} {text}", self.name()))
    }
}
