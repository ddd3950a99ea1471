//! What the strategies' open orders put at stake in an account.

use std::collections::BTreeMap;

use ordergate_protocol::{Decimal, Name, Place};
use ordergate_venue::{Leg, MarketId};
use rustc_hash::FxHashMap;

use crate::orders::{Order, Standing, plus};

#[derive(Default)]
pub(super) struct Exposure {
    pub all: Totals,
    strategies: FxHashMap<Name, Totals>,
    /// By strategy, and then by side.
    legs: FxHashMap<Leg, BTreeMap<Name, [Open; 2]>>,
}

/// Of one strategy's orders, or of everybody's.
#[derive(Default)]
pub(super) struct Totals {
    pub orders: u32,
    /// Orders whose value is not known.
    pub unvalued: u32,
    /// Each in its market's currency.
    pub values: FxHashMap<MarketId, Decimal>,
}

/// What may still fill on one side of a leg: in all, and then parts of that.
#[derive(Clone, Copy, Default)]
pub struct Open {
    pub all: Decimal,
    /// In orders that can open a position: those that are neither reduce-only nor protective.
    pub opening: Decimal,
    /// In protective stops that are to stay. The gateway keeps those within the position.
    pub protective: Decimal,
    /// In other exits.
    pub exits: Decimal,
    /// By [`Kind`].
    pub kinds: [OfKind; 3],
}

/// When an order trades.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Immediate,
    Resting,
    Conditional,
}

#[derive(Clone, Copy, Default)]
pub struct OfKind {
    /// What may still fill of the orders that are to stay, and of the others.
    pub staying: Decimal,
    pub cancelling: Decimal,
    /// The part of `staying` in reduce-only orders.
    pub closing: Decimal,
    /// The part of `staying` that has yet to be sent, protective stops apart.
    pub queued: Decimal,
    /// How many of those that stay are exits.
    pub exits: i32,
}

impl Kind {
    pub fn of(place: &Place) -> Kind {
        if place.is_conditional() {
            Kind::Conditional
        } else if place.rests() {
            Kind::Resting
        } else {
            Kind::Immediate
        }
    }
}

/// An inverse contract's quantity is its value.
pub(super) fn value_of(standing: &Standing, inverse: bool) -> Decimal {
    if inverse || standing.left.is_zero() { standing.left } else { standing.price.saturating_mul(standing.left) }
}

impl Open {
    pub fn add(&mut self, place: &Place, standing: &Standing) {
        self.count(place, standing, standing.left);
    }

    pub fn remove(&mut self, place: &Place, standing: &Standing) {
        self.count(place, standing, -standing.left);
    }

    pub fn cancelling(&self) -> Decimal {
        self.kinds.iter().map(|kind| kind.cancelling).sum()
    }

    pub fn queued(&self) -> Decimal {
        self.kinds.iter().map(|kind| kind.queued).sum()
    }

    fn count(&mut self, place: &Place, standing: &Standing, qty: Decimal) {
        if qty.is_zero() {
            return;
        }
        self.all += qty;
        if !standing.protective && !place.only_closes() {
            self.opening += qty;
        }
        if standing.protective && !standing.cancelling {
            self.protective += qty;
        }
        if standing.exit && !standing.protective {
            self.exits += qty;
        }
        let kind = &mut self.kinds[Kind::of(place) as usize];
        if standing.slots == 0 && !standing.protective {
            kind.queued += qty;
        }
        if standing.cancelling {
            kind.cancelling += qty;
            return;
        }
        kind.staying += qty;
        if place.only_closes() {
            kind.closing += qty;
        }
        if standing.exit {
            kind.exits += if qty.is_sign_negative() { -1 } else { 1 };
        }
    }
}

impl Totals {
    fn shift(&mut self, market: MarketId, before: &Standing, after: &Standing, value: Decimal) {
        self.orders = self.orders + u32::from(after.live) - u32::from(before.live);
        self.unvalued = self.unvalued + u32::from(after.unvalued) - u32::from(before.unvalued);
        if self.orders == 0 {
            // Sums of very large values round, so no orders are worth exactly nothing.
            self.values.clear();
        } else if !value.is_zero() {
            let sum = self.values.entry(market).or_default();
            *sum = plus(*sum, value);
        }
    }
}

impl Exposure {
    pub fn of(&self, strategy: &Name) -> Option<&Totals> {
        self.strategies.get(strategy)
    }

    pub fn open(&self, strategy: &Name, leg: Leg) -> Option<&[Open; 2]> {
        self.legs.get(&leg)?.get(strategy)
    }

    pub fn on_leg(&self, leg: Leg) -> impl Iterator<Item = (&Name, &[Open; 2])> + Clone {
        self.legs.get(&leg).into_iter().flatten()
    }

    /// The order has gone from `before` to `after`.
    pub fn shift(&mut self, order: &Order, inverse: bool, before: &Standing, after: &Standing) {
        let strategy = order.strategy();
        let leg = order.leg();
        let place = order.place();
        let value = plus(value_of(after, inverse), -value_of(before, inverse));
        self.all.shift(leg.market, before, after, value);
        self.strategies.entry(strategy.clone()).or_default().shift(leg.market, before, after, value);
        let open = &mut self.legs.entry(leg).or_default().entry(strategy.clone()).or_default()[place.side as usize];
        open.remove(place, before);
        open.add(place, after);
    }

    pub fn forget(&mut self, strategy: &Name) {
        if self.of(strategy).is_some_and(|totals| totals.orders == 0) {
            self.strategies.remove(strategy);
            self.legs.values_mut().for_each(|strategies| _ = strategies.remove(strategy));
        }
    }
}
