//! What the strategies' open orders put at stake in an account.

use std::collections::BTreeMap;

use ordergate_protocol::{Decimal, Name, Place, Side};
use ordergate_venue::{Leg, MarketId};
use rustc_hash::FxHashMap;

use crate::orders::{Footprint, Order, plus};

#[derive(Default)]
pub(super) struct Exposure {
    pub all: Totals,
    strategies: FxHashMap<Name, Totals>,
    /// Each strategy's open orders on each leg.
    legs: FxHashMap<Leg, BTreeMap<Name, OpenBySide>>,
}

/// The number and value of one strategy's open orders, or of everybody's.
#[derive(Default)]
pub(super) struct Totals {
    pub orders: u32,
    /// Orders whose value is not known.
    pub unvalued: u32,
    /// Each in its market's currency.
    pub values: FxHashMap<MarketId, Decimal>,
}

/// One strategy's open orders on one leg.
#[derive(Default)]
pub(super) struct OpenBySide {
    buys: Open,
    sells: Open,
}

/// The quantity that may still fill in one strategy's orders on one side of a leg. The other fields are parts of `all`.
#[derive(Clone, Copy, Default)]
pub struct Open {
    pub all: Decimal,
    /// In orders that can open a position: those that are neither reduce-only nor protective.
    pub opening: Decimal,
    /// In protective stops that are to stay. The gateway keeps those within the position.
    pub protective: Decimal,
    /// In other exits.
    pub exits: Decimal,
    /// One for each [`Kind`]. See [`Open::of_kind`].
    kinds: [OfKind; 3],
}

/// When an order trades.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Immediate,
    Resting,
    Conditional,
}

/// The quantity that may still fill in the orders of one [`Kind`].
#[derive(Clone, Copy, Default)]
pub struct OfKind {
    /// In orders that nobody has asked to cancel.
    pub staying: Decimal,
    /// In orders whose cancel is queued or in flight.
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

/// The value of what may still fill of an order. An inverse contract's quantity is its value.
pub(super) fn value_of(footprint: &Footprint, inverse: bool) -> Decimal {
    if inverse || footprint.left.is_zero() { footprint.left } else { footprint.price.saturating_mul(footprint.left) }
}

impl OpenBySide {
    pub fn side(&self, side: Side) -> &Open {
        match side {
            Side::Buy => &self.buys,
            Side::Sell => &self.sells,
        }
    }

    fn side_mut(&mut self, side: Side) -> &mut Open {
        match side {
            Side::Buy => &mut self.buys,
            Side::Sell => &mut self.sells,
        }
    }
}

impl Open {
    pub fn of_kind(&self, kind: Kind) -> &OfKind {
        &self.kinds[kind as usize]
    }

    pub fn add(&mut self, place: &Place, footprint: &Footprint) {
        self.count(place, footprint, footprint.left);
    }

    pub fn remove(&mut self, place: &Place, footprint: &Footprint) {
        self.count(place, footprint, -footprint.left);
    }

    pub fn cancelling(&self) -> Decimal {
        self.kinds.iter().map(|kind| kind.cancelling).sum()
    }

    pub fn queued(&self) -> Decimal {
        self.kinds.iter().map(|kind| kind.queued).sum()
    }

    /// Adds the order to each sum that it belongs in. A negative `qty` takes it out again.
    fn count(&mut self, place: &Place, footprint: &Footprint, qty: Decimal) {
        if qty.is_zero() {
            return;
        }
        self.all += qty;
        if !footprint.protective && !place.only_closes() {
            self.opening += qty;
        }
        if footprint.protective && !footprint.cancelling {
            self.protective += qty;
        }
        if footprint.exit && !footprint.protective {
            self.exits += qty;
        }
        let kind = &mut self.kinds[Kind::of(place) as usize];
        let is_unsent = footprint.slots == 0;
        if is_unsent && !footprint.protective {
            kind.queued += qty;
        }
        if footprint.cancelling {
            kind.cancelling += qty;
            return;
        }
        kind.staying += qty;
        if place.only_closes() {
            kind.closing += qty;
        }
        if footprint.exit {
            kind.exits += if qty.is_sign_negative() { -1 } else { 1 };
        }
    }
}

impl Totals {
    fn shift(&mut self, market: MarketId, before: &Footprint, after: &Footprint, added_value: Decimal) {
        self.orders = self.orders + u32::from(after.live) - u32::from(before.live);
        self.unvalued = self.unvalued + u32::from(after.unvalued) - u32::from(before.unvalued);
        if self.orders == 0 {
            // Sums of very large values round. Starting afresh keeps that error from outliving the orders.
            self.values.clear();
        } else if !added_value.is_zero() {
            let sum = self.values.entry(market).or_default();
            *sum = plus(*sum, added_value);
        }
    }
}

impl Exposure {
    pub fn of(&self, strategy: &Name) -> Option<&Totals> {
        self.strategies.get(strategy)
    }

    pub fn open(&self, strategy: &Name, leg: Leg) -> Option<&OpenBySide> {
        self.legs.get(&leg)?.get(strategy)
    }

    pub fn on_leg(&self, leg: Leg) -> impl Iterator<Item = (&Name, &OpenBySide)> + Clone {
        self.legs.get(&leg).into_iter().flatten()
    }

    /// The order has gone from `before` to `after`.
    pub fn shift(&mut self, order: &Order, inverse: bool, before: &Footprint, after: &Footprint) {
        let strategy = order.strategy();
        let leg = order.leg();
        let place = order.place();
        let added_value = plus(value_of(after, inverse), -value_of(before, inverse));
        self.all.shift(leg.market, before, after, added_value);
        self.strategies.entry(strategy.clone()).or_default().shift(leg.market, before, after, added_value);
        let on_leg = self.legs.entry(leg).or_default();
        let open = on_leg.entry(strategy.clone()).or_default().side_mut(place.side);
        open.remove(place, before);
        open.add(place, after);
    }

    pub fn forget(&mut self, strategy: &Name) {
        if self.of(strategy).is_some_and(|totals| totals.orders == 0) {
            self.strategies.remove(strategy);
            for on_leg in self.legs.values_mut() {
                on_leg.remove(strategy);
            }
        }
    }
}
