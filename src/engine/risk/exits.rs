//! The one definition of an exit, and when an order stops being one.

use super::exposure::{Holding, Kind, along};
use super::limits::Proposal;
use super::unowned::Unowned;
use crate::engine::orders::{Class, Order, OrderKey, Standing};
use crate::protocol::{Decimal, Place, Side};

/// More resting orders than this are quotes, which must not fill the cap past a strategy's limits.
const MAX_RESTING_EXITS: i32 = 10;

/// Whether an order gets its strategy out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::engine) enum Exit {
    No,
    /// The journal is in doubt, and the order can only reduce what the account holds. The limits apply.
    Unverified,
    /// It shrinks a part of the venue's position that no strategy owns.
    OfUnowned,
    /// It shrinks the strategy's own position.
    OfOwn,
    /// Likewise, once the orders that are being cancelled are gone.
    AfterCancels,
    /// It closes the strategy's own position at once, and the strategy's resting orders could close that as well.
    BesideQuotes,
}

impl Exit {
    pub fn class(self, place: &Place) -> Class {
        if self == Exit::No { Class::Entry } else { Class::of_exit(place) }
    }

    pub fn is_of_own(self) -> bool {
        matches!(self, Exit::OfOwn | Exit::AfterCancels | Exit::BesideQuotes)
    }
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
        if proposal.protective && held > Decimal::ZERO {
            return Exit::OfOwn;
        }
        let (kind, mut open) = (Kind::of(place), self.own.open[self.side as usize]);
        open.remove(place, &proposal.old);
        let alike = open.kinds[kind as usize];
        let is_quote = kind == Kind::Resting && alike.exits >= MAX_RESTING_EXITS;
        if is_quote || (held <= Decimal::ZERO && unowned <= Decimal::ZERO) {
            return Exit::No;
        }
        // What is still queued is checked in its own turn.
        let if_leaving = |queued| if proposal.leaving { queued } else { Decimal::ZERO };
        let ahead = if place.only_closes() {
            // A stop, a take-profit and a close may each cover the whole position, and replace one that did.
            alike.staying + (alike.cancelling - held.max(unowned)).max(Decimal::ZERO)
        } else if kind == Kind::Conditional {
            open.all - if_leaving(open.queued())
        } else {
            open.all - open.protective - if_leaving(open.queued())
        };
        // The venue holds this much less than the strategies do, and only a reduce-only order stops short of that.
        let missing =
            if place.only_closes() { Decimal::ZERO } else { (-self.closes(self.unowned.qty)).max(Decimal::ZERO) };
        let beyond = proposal.left() + ahead - (held - missing);
        if beyond <= Decimal::ZERO {
            return Exit::OfOwn;
        }
        // The venue stops such an order at the account's position, whatever its size.
        let closes_now = place.only_closes() && kind == Kind::Immediate && held > Decimal::ZERO;
        if closes_now && !others.clone().any(|other| self.may_hold(&other)) {
            return if self.closes(self.unowned.qty) > Decimal::ZERO { Exit::OfUnowned } else { Exit::OfOwn };
        }
        if beyond <= unowned && beyond <= unowned - others.map(|other| self.claim(&other)).sum::<Decimal>() {
            return Exit::OfUnowned;
        }
        if place.only_closes() || kind == Kind::Conditional {
            return Exit::No;
        }
        let other_closes = alike.staying + alike.cancelling - if_leaving(alike.queued);
        let fits = proposal.left() + other_closes <= held - missing;
        match kind {
            Kind::Immediate if !fits => Exit::No,
            _ if beyond <= open.cancelling() => Exit::AfterCancels,
            Kind::Immediate => Exit::BesideQuotes,
            _ => Exit::No,
        }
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
            if order.place().only_closes() || order.place().is_conditional() {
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
