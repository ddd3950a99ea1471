//! An order as the journal keeps it. `serde` gives its JSON form, and `layout` its packed one.

use std::borrow::Cow;

use ordergate_base::time::Time;
use ordergate_protocol::{Decimal, Error, Name, OrderState};
use ordergate_venue::Placement;
use ordergate_venue::wire::WireId;
use serde::{Deserialize, Serialize};

use crate::stored;

/// It borrows what would be costly to copy for each write.
#[derive(Serialize, Deserialize)]
pub struct StoredOrder<'a> {
    #[serde(with = "stored")]
    pub place: Cow<'a, Placement>,
    pub phase: Phase,
    pub price: Option<Decimal>,
    pub size: Decimal,
    #[serde(rename = "legs")]
    pub venue_orders: Cow<'a, [VenueOrder]>,
    #[serde(default)]
    pub carried: Decimal,
    #[serde(default)]
    pub amending: Option<Box<SentAmend>>,
    #[serde(default)]
    pub lost_amend: Option<Box<SentAmend>>,
    /// Why it is to be cancelled, or why it ended.
    #[serde(default)]
    pub reason: Option<Name>,
    #[serde(default, with = "stored")]
    pub error: Option<Box<Error>>,
    #[serde(default)]
    pub fills_pending: bool,
    pub seq: u64,
    pub shown: Option<Shown>,
    /// An amend was accepted and not yet sent. Formats 1 and 2 do not say.
    #[serde(default)]
    pub amend_queued: bool,
    /// The trigger as amends have left it, if that is not the place's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub amended_trigger: Option<Decimal>,
    #[serde(default)]
    pub triggered: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub parent: Option<Name>,
    /// The average price of `carried`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub carried_price: Option<Decimal>,
    /// It is a stop that the gateway has found to be protective.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub guards: bool,
    #[serde(default, skip_serializing_if = "Adjustments::is_empty")]
    pub adjustments: Adjustments,
}

/// How the gateway has departed from what an order's owner wrote, and what it must still keep to.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Adjustments {
    /// It is reduce-only, and was sent without the venue's flag.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_unflagged: bool,
    /// It is a market order that was sent with a limit this far from the market.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub collar_percent: Option<Decimal>,
    /// It is a stop that has been cut to its owner's position. This is the size that was asked for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub grows_to: Option<Decimal>,
    /// The total size that was asked for in the last amend that replaced it at the venue.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub agreed_qty: Option<Decimal>,
    /// It was adopted when it was partly filled. Its fills up to this time at the venue are not its owner's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub adopted_ms: Option<u64>,
}

impl Adjustments {
    pub fn is_empty(&self) -> bool {
        *self == Adjustments::default()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Phase {
    Queued,
    Sent,
    Open,
    Final(#[serde(with = "stored")] OrderState),
}

/// One order at the venue. An amend that replaces makes a new one.
#[derive(Clone, Serialize, Deserialize)]
pub struct VenueOrder {
    /// The place or the amend that made it.
    pub wire: WireId,
    pub sent: Time,
    pub venue_id: Option<Name>,
    /// Filled, by the venue's order reports.
    pub reported: Decimal,
    /// The sum of `fills`.
    pub executed: Decimal,
    #[serde(default)]
    pub fills: Vec<Name>,
    /// The average prices of `reported` and of `executed`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reported_price: Option<Decimal>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub executed_price: Option<Decimal>,
}

impl VenueOrder {
    pub fn new(wire: WireId, sent: Time, venue_id: Option<Name>) -> VenueOrder {
        VenueOrder {
            wire,
            sent,
            venue_id,
            reported: Decimal::ZERO,
            executed: Decimal::ZERO,
            fills: Vec::new(),
            reported_price: None,
            executed_price: None,
        }
    }

    pub fn filled(&self) -> Decimal {
        if self.executed.is_zero() { self.reported } else { self.reported.max(self.executed) }
    }
}

/// An amend on the wire.
#[derive(Clone, Serialize, Deserialize)]
pub struct SentAmend {
    pub wire: WireId,
    pub sent: Time,
    pub price: Option<Decimal>,
    /// As it was sent.
    pub size: Decimal,
    /// `size`, plus the fills of the venue's earlier orders.
    pub total: Decimal,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub trigger: Option<Decimal>,
}

/// The state, price, size and fills that the strategy was last told.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Shown(#[serde(with = "stored")] pub OrderState, pub Option<Decimal>, pub Decimal, pub Decimal);
