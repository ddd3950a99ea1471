//! What the shared code needs to know of the venue's row of an order or an execution. The dialect reads it out.

use std::borrow::Cow;

use ordergate_protocol::{Decimal, Name, TriggerBy};

use crate::stops::StopKind;

pub struct Record<'a> {
    /// The whole row.
    pub text: &'a str,
    pub market: Name,
    /// The venue's id of the order.
    pub venue_id: Option<Name>,
    /// The id that the order was placed with. Empty if it has none.
    pub client_id: Cow<'a, str>,
    /// Likewise, of the entry that the order is attached to.
    pub parent_client_id: Cow<'a, str>,
    /// Set if the venue has made the order, as a position's stop-loss or take-profit.
    pub stop_kind: Option<StopKind>,
    pub kind: RecordKind,
}

pub enum RecordKind {
    Order(OrderFacts),
    Fill {
        id: Option<Name>,
        qty: Option<Decimal>,
        time_ms: u64,
    },
    /// Funding or a settlement, for the account's position of this size. It changes no position.
    Payment {
        position_size: Decimal,
        time_ms: u64,
    },
}

#[derive(Clone, Copy)]
pub struct OrderFacts {
    pub is_open: bool,
    pub filled: Decimal,
    pub is_reduce_only: bool,
    pub trigger_by: Option<TriggerBy>,
}

impl Record<'_> {
    pub(crate) fn is_open_order(&self) -> bool {
        matches!(&self.kind, RecordKind::Order(order) if order.is_open)
    }

    pub(crate) fn is_payment(&self) -> bool {
        matches!(self.kind, RecordKind::Payment { .. })
    }

    pub(crate) fn fill_id(&self) -> Option<&str> {
        match &self.kind {
            RecordKind::Fill { id, .. } => id.as_deref(),
            RecordKind::Order(_) | RecordKind::Payment { .. } => None,
        }
    }

    /// The size of the fill, or of all the order's fills.
    pub(crate) fn filled(&self) -> Decimal {
        match &self.kind {
            RecordKind::Order(order) => order.filled,
            RecordKind::Fill { qty, .. } => qty.unwrap_or_default(),
            RecordKind::Payment { .. } => Decimal::ZERO,
        }
    }
}
