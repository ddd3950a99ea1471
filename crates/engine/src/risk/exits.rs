//! The one definition of an exit, and when an order stops being one.

use ordergate_protocol::{Decimal, Name, Place, Side};
use ordergate_venue::{Cover, Leg, Placement};

use super::exposure::Kind;
use super::limits::Proposal;
use super::stakes::Stakes;
use crate::orders::{Class, Order, OrderKey, Standing, UNOWNED};

/// More resting orders than this are quotes, which must not fill the cap past a strategy's limits.
const MAX_RESTING_EXITS: i32 = 10;

/// Whether an order gets its strategy out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    No,
    /// The journal is in doubt, and the order can only reduce what the account holds. The limits apply.
    Unverified,
    /// It is reduce-only, and shrinks a part of the venue's position that no strategy owns.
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

pub fn classify(stakes: Stakes<'_>, proposal: &Proposal<'_>) -> Exit {
    let exit = by_the_books(stakes, proposal);
    let place = proposal.place;
    if exit != Exit::No || !stakes.positions.is_unsure() {
        return exit;
    }
    let sells_coins = proposal.is_spot && place.side == Side::Sell && !place.borrow;
    if (place.only_closes() || sells_coins) && place.is_immediate() { Exit::Unverified } else { Exit::No }
}

/// How large the order may be to close `held`. One that closes at once may allow for its fee.
fn room_for(stakes: Stakes<'_>, (leg, place): (Leg, &Placement), held: Decimal) -> Decimal {
    if place.is_immediate() { stakes.positions.contracts()[leg.market].with_fee(place.side, held) } else { held }
}

fn by_the_books(stakes: Stakes<'_>, proposal: &Proposal<'_>) -> Exit {
    let Proposal { strategy, place, .. } = *proposal;
    let leg = proposal.leg();
    let side = place.side;
    let held = room_for(stakes, (leg, place), stakes.positions.closable(strategy, leg, side));
    // Its size is held to the position by a check of its own.
    if proposal.protective && held > Decimal::ZERO {
        return Exit::OfOwn;
    }
    // It may stand beside the stops that it is to replace.
    let is_for_whole = place.covers() == Some(Cover::Whole);
    if is_for_whole && proposal.left() <= held {
        return Exit::OfOwn;
    }
    // Any other order opens a position of its strategy's own, whatever somebody else holds.
    let may_close_unowned = place.only_closes() || (stakes.positions.is_unsure() && stakes.positions.is_confirmed(leg));
    let unowned = if may_close_unowned { stakes.unclaimed(strategy, leg, side) } else { Decimal::ZERO };
    if held <= Decimal::ZERO && unowned.is_zero() {
        return Exit::No;
    }
    let kind = Kind::of(place);
    let mut open = stakes.of(strategy, leg).open(side);
    open.remove(place, &proposal.old);
    let alike = open.kinds[kind as usize];
    if kind == Kind::Resting && alike.exits >= MAX_RESTING_EXITS {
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
    let beyond = proposal.left() + ahead - held;
    if beyond <= Decimal::ZERO {
        return Exit::OfOwn;
    }
    // Whatever its size, it stops at the position: by the venue's flag, or since it has been cut to that.
    if place.only_closes() && kind == Kind::Immediate && held > Decimal::ZERO {
        let closes_unowned = *strategy != UNOWNED && stakes.positions.closable(&UNOWNED, leg, side) > Decimal::ZERO;
        return if closes_unowned { Exit::OfUnowned } else { Exit::OfOwn };
    }
    if beyond <= unowned {
        return Exit::OfUnowned;
    }
    if place.only_closes() || kind == Kind::Conditional {
        return Exit::No;
    }
    let mut other_closes = alike.staying + alike.cancelling - if_leaving(alike.queued);
    if proposal.leaving && proposal.old.exit {
        // An entry that has passed it while it waited was held to the limits with it counted.
        other_closes = other_closes.min(open.exits);
    }
    let fits = proposal.left() + other_closes <= held;
    match kind {
        Kind::Immediate if !fits => Exit::No,
        _ if beyond <= open.cancelling() => Exit::AfterCancels,
        Kind::Immediate => Exit::BesideQuotes,
        _ => Exit::No,
    }
}

/// Whether the strategy's exits on the leg add up to more than it holds.
pub fn has_excess_exits(stakes: Stakes<'_>, strategy: &Name, leg: Leg) -> bool {
    let own = stakes.of(strategy, leg);
    [Side::Buy, Side::Sell].into_iter().any(|side| own.open(side).exits > own.closable(side).max(Decimal::ZERO))
}

/// Those of the strategy's exits on the leg that its position no longer covers. `exits` are oldest first.
///
/// A stop or a reduce-only order still guards what is left of a position, so it lapses only when nothing is.
pub fn lapsed_exits(
    stakes: Stakes<'_>,
    strategy: &Name,
    leg: Leg,
    exits: &[(OrderKey, &Order, Standing)],
) -> Vec<OrderKey> {
    let mut lapsed = Vec::new();
    for side in [Side::Buy, Side::Sell] {
        let held = stakes.positions.closable(strategy, leg, side).max(Decimal::ZERO);
        let unowned = stakes.positions.closable(&UNOWNED, leg, side).max(Decimal::ZERO);
        let mut free = if stakes.positions.is_unsure() { held + unowned } else { held };
        for (key, order, standing) in exits.iter().filter(|(_, order, _)| order.place().side == side) {
            if order.place().only_closes() {
                lapsed.extend((held + unowned).is_zero().then_some(*key));
            } else if order.place().is_conditional() {
                lapsed.extend(held.is_zero().then_some(*key));
            } else if standing.left <= room_for(stakes, (leg, order.place()), free) {
                free -= standing.left;
            } else {
                lapsed.push(*key);
            }
        }
    }
    lapsed
}
