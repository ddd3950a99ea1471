//! What one strategy, or all of them, has at stake in an account.

use rustc_hash::FxHashMap;

use crate::engine::orders::{Standing, plus};
use crate::protocol::{Decimal, Place, Side};
use crate::venue::MarketId;

/// A market, and which of its positions: 0, or in hedge mode 1 for the long and 2 for the short one.
pub(in crate::engine) type Leg = (MarketId, u8);

#[derive(Default)]
pub(super) struct Exposure {
    pub orders: u32,
    pub value: Decimal,
    /// Orders whose value is not known.
    pub unvalued: u32,
    pub legs: FxHashMap<Leg, Holding>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Holding {
    pub position: Decimal,
    /// By side.
    pub open: [Open; 2],
}

/// What may still fill on one side of a leg: in all, and then parts of that.
#[derive(Clone, Copy, Default)]
pub(super) struct Open {
    pub all: Decimal,
    /// In protective stops that are to stay. The gateway keeps those within the position.
    pub protective: Decimal,
    /// In other exits.
    pub exits: Decimal,
    /// By [`Kind`].
    pub kinds: [OfKind; 3],
}

/// When an order trades.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Immediate,
    Resting,
    Conditional,
}

#[derive(Clone, Copy, Default)]
pub(super) struct OfKind {
    /// What may still fill of the orders that are to stay, and of the others.
    pub staying: Decimal,
    pub cancelling: Decimal,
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

pub(in crate::engine) fn leg_of(market: MarketId, place: &Place) -> Leg {
    (market, place.position_index.unwrap_or(0))
}

/// A position as seen from `side`: positive if an order on that side adds to it.
pub(super) fn along(side: Side, position: Decimal) -> Decimal {
    if side == Side::Buy { position } else { -position }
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
        if standing.exit {
            kind.exits += if qty.is_sign_negative() { -1 } else { 1 };
        }
    }
}

impl Exposure {
    pub fn holding(&self, leg: Leg) -> Holding {
        self.legs.get(&leg).copied().unwrap_or_default()
    }

    pub fn position(&self, leg: Leg) -> Decimal {
        self.legs.get(&leg).map_or(Decimal::ZERO, |holding| holding.position)
    }

    /// An order has gone from `before` to `after`, and its value has changed by `value`.
    pub fn shift(&mut self, leg: Leg, place: &Place, before: &Standing, after: &Standing, value: Decimal) {
        self.orders = self.orders + u32::from(after.live) - u32::from(before.live);
        self.unvalued = self.unvalued + u32::from(after.unvalued) - u32::from(before.unvalued);
        // Sums of very large values round, so no orders are worth exactly nothing.
        self.value = if self.orders == 0 { Decimal::ZERO } else { plus(self.value, value) };
        let open = &mut self.legs.entry(leg).or_default().open[place.side as usize];
        open.remove(place, before);
        open.add(place, after);
    }

    pub fn is_empty(&self) -> bool {
        self.orders == 0 && self.legs.values().all(|holding| holding.position.is_zero())
    }
}
