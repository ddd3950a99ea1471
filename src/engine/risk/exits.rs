//! The one definition of an exit, and when an order stops being one.

use super::exposure::{Holding, Kind, along, only_closes};
use super::limits::Proposal;
use super::unowned::Unowned;
use crate::engine::orders::{Order, OrderKey, Standing};
use crate::protocol::{Decimal, Side};

/// More resting orders than this are quotes, which must not fill the cap past a strategy's limits.
const MAX_RESTING_EXITS: i32 = 10;

/// Whether an order gets its strategy out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::engine) enum Exit {
    No,
    /// Unless orders that are being cancelled fill, or the position has been closed by hand. It goes first, but the
    /// limits apply.
    Likely,
    /// It shrinks a part of the venue's position that no strategy owns.
    OfUnowned,
    /// It shrinks the strategy's own position.
    OfOwn,
}

/// One leg, for a strategy's orders on one side.
pub(super) struct LegView {
    pub side: Side,
    pub own: Holding,
    pub unowned: Unowned,
}

impl LegView {
    /// How much of a position an order on this side closes. Negative if it adds to it.
    fn closes(&self, position: Decimal) -> Decimal {
        along(self.side, -position)
    }

    /// `others` are the other strategies.
    pub fn exit(&self, proposal: &Proposal<'_>, others: impl Iterator<Item = Holding> + Clone) -> Exit {
        let (place, held, unowned) = (proposal.place, self.closes(self.own.position), self.unowned.closable(self.side));
        // Its size is held to the position by a check of its own.
        if place.protective && held > Decimal::ZERO {
            return Exit::OfOwn;
        }
        let (kind, mut open) = (Kind::of(place), self.own.open[self.side as usize]);
        open.remove(place, &proposal.old);
        let alike = open.kinds[kind as usize];
        let is_quote = kind == Kind::Resting && alike.exits >= MAX_RESTING_EXITS;
        if is_quote || (held <= Decimal::ZERO && unowned <= Decimal::ZERO) {
            return Exit::No;
        }
        let ahead = if only_closes(place) {
            // A stop, a take-profit and a close may each cover the whole position, and replace one that did.
            alike.staying + (alike.cancelling - held.max(unowned)).max(Decimal::ZERO)
        } else if proposal.leaving {
            // What is still queued is checked in its own turn.
            open.all - open.protective - open.queued
        } else {
            open.all - open.protective
        };
        let beyond = proposal.left() + ahead - held;
        if beyond <= Decimal::ZERO {
            // The venue holds this much less than the strategies do.
            let missing = (-self.closes(self.unowned.qty)).max(Decimal::ZERO);
            return if only_closes(place) || beyond + missing <= Decimal::ZERO { Exit::OfOwn } else { Exit::Likely };
        }
        // The venue stops such an order at the account's position, whatever its size.
        let closes_now = only_closes(place) && kind == Kind::Immediate && held > Decimal::ZERO;
        if closes_now && !others.clone().any(|other| self.may_hold(&other)) {
            return if self.closes(self.unowned.qty) > Decimal::ZERO { Exit::OfUnowned } else { Exit::OfOwn };
        }
        if beyond <= unowned && beyond <= unowned - others.map(|other| self.claim(&other)).sum::<Decimal>() {
            return Exit::OfUnowned;
        }
        if !only_closes(place) && beyond <= open.cancelling() { Exit::Likely } else { Exit::No }
    }

    /// Whether another strategy has a position that an order on this side would close, or has orders out for one.
    fn may_hold(&self, other: &Holding) -> bool {
        let opening = other.open[1 - self.side as usize].all;
        self.closes(other.position) + opening > Decimal::ZERO
    }

    /// How much of what nobody owns another strategy is closing, or has offset already.
    fn claim(&self, other: &Holding) -> Decimal {
        (other.open[self.side as usize].exits - self.closes(other.position)).max(Decimal::ZERO)
    }

    /// What there is to close, for exits that are out already.
    fn cover(&self) -> Decimal {
        (self.closes(self.own.position) + self.closes(self.unowned.qty).max(Decimal::ZERO)).max(Decimal::ZERO)
    }

    pub fn has_excess_exits(&self) -> bool {
        self.own.open[self.side as usize].exits > self.cover()
    }

    /// A stop or a reduce-only order still guards what is left of a position, so it lapses only when nothing is.
    pub fn lapsed<'a>(&self, exits: impl Iterator<Item = &'a (OrderKey, &'a Order, Standing)>) -> Vec<OrderKey> {
        let (mut free, mut lapsed) = (self.cover(), Vec::new());
        for (key, order, standing) in exits.filter(|(_, order, _)| order.place().side == self.side) {
            if only_closes(order.place()) || order.place().is_conditional() {
                lapsed.extend(self.cover().is_zero().then_some(*key));
            } else if standing.left <= free {
                free -= standing.left;
            } else {
                lapsed.push(*key);
            }
        }
        lapsed
    }
}
