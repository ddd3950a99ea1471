//! An order's terms, and what the checks have found out about them.

use ordergate_protocol::{Decimal, Place};
use ordergate_venue::Collar;

use super::state::QueuedAmend;

/// A price, a total size with fills included, and a trigger.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Terms {
    pub price: Option<Decimal>,
    pub qty: Decimal,
    pub trigger: Option<Decimal>,
}

impl Terms {
    pub fn of(place: &Place) -> Terms {
        Terms { price: place.price, qty: place.qty, trigger: place.trigger_price }
    }

    pub fn amended(self, amend: &QueuedAmend) -> Terms {
        let price = amend.price.or(self.price);
        let trigger = amend.trigger.or(self.trigger);
        Terms { price, qty: amend.qty.unwrap_or(self.qty), trigger }
    }
}

/// Which of an order's terms are asked for.
#[derive(Clone, Copy, PartialEq)]
pub enum Stage {
    /// As the venue has confirmed them.
    Confirmed,
    /// Once the amend on the wire has been carried out, and then the queued one.
    Queued,
}

/// What an order does to its strategy's position. `docs/exits.md` has the table of what each class may do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Class {
    #[default]
    Entry,
    /// A limit order on the closing side.
    RestingExit,
    /// An immediate order that closes the position, or a stop that guards it.
    UrgentExit,
}

impl Class {
    pub const ALL: [Class; 3] = [Class::Entry, Class::RestingExit, Class::UrgentExit];

    pub fn of_exit(place: &Place) -> Class {
        if place.rests() && !place.is_conditional() { Class::RestingExit } else { Class::UrgentExit }
    }
}

/// What the risk check found out about an order's latest terms.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Clearance {
    pub class: Class,
    /// It is a stop that can only reduce its owner's position, whether or not it says so.
    pub guards: bool,
    /// It waits until the orders in its way have been cancelled.
    pub is_blocked: bool,
    /// The price that it may trade at, for a market order and where that is above its own.
    pub valued_at: Option<Decimal>,
    /// What a market order is to be held to.
    pub collar: Option<Collar>,
    /// It is reduce-only, and is to go without the venue's flag.
    pub is_unflagged: bool,
}

impl Clearance {
    /// For a stop that the venue holds already, and that guards a position.
    pub const GUARD: Clearance = Clearance {
        class: Class::UrgentExit,
        guards: true,
        is_blocked: false,
        valued_at: None,
        collar: None,
        is_unflagged: false,
    };
}
