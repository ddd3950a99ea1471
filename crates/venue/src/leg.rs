//! One of a market's positions.

use ordergate_protocol::{Place, Side};

use super::MarketId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Leg {
    pub market: MarketId,
    pub kind: LegKind,
}

/// A market has one net position, or in hedge mode a long and a short one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum LegKind {
    #[default]
    Net,
    Long,
    Short,
}

impl LegKind {
    pub fn of_index(position_index: Option<u8>) -> LegKind {
        match position_index {
            Some(1) => LegKind::Long,
            Some(2) => LegKind::Short,
            _ => LegKind::Net,
        }
    }

    /// The protocol's `position_index`.
    pub fn index(self) -> Option<u8> {
        match self {
            LegKind::Net => None,
            LegKind::Long => Some(1),
            LegKind::Short => Some(2),
        }
    }
}

impl Leg {
    pub fn net(market: MarketId) -> Leg {
        Leg { market, kind: LegKind::Net }
    }

    pub fn at(market: MarketId, position_index: Option<u8>) -> Leg {
        Leg { market, kind: LegKind::of_index(position_index) }
    }

    pub fn of(market: MarketId, place: &Place) -> Leg {
        Leg::at(market, place.position_index)
    }

    /// The one that an order on `side` closes in hedge mode.
    pub fn closed_by(market: MarketId, side: Side) -> Leg {
        Leg { market, kind: if side == Side::Sell { LegKind::Long } else { LegKind::Short } }
    }

    pub fn all(market: MarketId) -> [Leg; 3] {
        [LegKind::Net, LegKind::Long, LegKind::Short].map(|kind| Leg { market, kind })
    }

    pub fn is_net(self) -> bool {
        self.kind == LegKind::Net
    }
}
