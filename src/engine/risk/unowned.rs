//! The part of the venue's position on one leg that no strategy owns.
//!
//! A reading of the venue's position races with our own fills, so a difference is believed only when two agree.

use super::exposure::along;
use crate::protocol::{Decimal, Side};

#[derive(Clone, Copy, Default)]
pub(super) struct Unowned {
    pub qty: Decimal,
    /// A reading has borne `qty` out, and nothing has cast doubt on it since.
    confirmed: bool,
    /// The difference that only the latest reading showed, and whether the market was quiet then.
    candidate: Option<(Decimal, bool)>,
}

/// How a reading compares with what was known. The later ones call for more.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::engine) enum Reading {
    Agrees,
    /// Our own fills of the same moment may explain it.
    Racing,
    /// A fill may have been missed.
    Differs,
}

impl Unowned {
    pub fn is_confirmed(&self) -> bool {
        self.confirmed
    }

    pub fn doubt(&mut self) {
        self.confirmed = false;
    }

    /// `quiet` says that no fill of ours came near the time of the reading.
    pub fn read(&mut self, difference: Decimal, quiet: bool) -> Reading {
        let earlier = self.candidate.take().map(|(difference, _)| difference);
        self.confirmed = difference == self.qty;
        if self.confirmed {
            return Reading::Agrees;
        }
        if earlier == Some(difference) {
            (self.qty, self.confirmed) = (difference, quiet);
            return if quiet { Reading::Agrees } else { Reading::Differs };
        }
        self.candidate = Some((difference, quiet));
        if quiet { Reading::Differs } else { Reading::Racing }
    }

    /// How much of it an order on `side` surely closes.
    pub fn closable(&self, side: Side) -> Decimal {
        if self.confirmed { along(side, -self.qty) } else { Decimal::ZERO }
    }

    /// Of all that it may be, what is worst for an order on `side`.
    pub fn worst(&self, side: Side) -> Decimal {
        if self.confirmed {
            return self.qty;
        }
        let candidate = self.candidate.filter(|(_, quiet)| *quiet).map_or(Decimal::ZERO, |(difference, _)| difference);
        along(side, along(side, self.qty).max(along(side, candidate)).max(Decimal::ZERO))
    }
}
