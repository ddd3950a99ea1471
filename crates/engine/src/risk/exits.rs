//! The one definition of an exit, and when an order stops being one.
//!
//! An exit is an order that can only shrink a position. It is free of the limits on size, value and position, so the
//! test is strict: the position must be large enough for this order and for the strategy's other orders that close it.

use ordergate_protocol::{Decimal, Name, Place, Side};
use ordergate_venue::{Cover, Leg, Placement};

use super::exposure::{Kind, Open};
use super::limits::Proposal;
use super::stakes::Stakes;
use crate::orders::{Class, Footprint, Order, OrderKey, UNOWNED};

/// The most resting exits that a strategy may have on one side. Any more count as entries: otherwise a market maker's
/// ladder could escape its `max_open_orders` and fill the venue's cap on open orders.
const MAX_RESTING_EXITS: i32 = 10;

/// Whether an order gets its strategy out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    /// It is an entry: it may open or enlarge a position.
    No,
    /// The journal is in doubt, and the order can only reduce what the account holds. The limits apply.
    Unverified,
    /// It is reduce-only, and shrinks a part of the venue's position that no strategy owns.
    OfUnowned,
    /// It shrinks the strategy's own position.
    OfOwn,
    /// It shrinks the strategy's own position, provided that it waits for the cancels of the orders in its way.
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
    let exit = classify_by_positions(stakes, proposal);
    if exit == Exit::No && stakes.positions.is_unsure() && can_only_reduce_account(proposal) {
        return Exit::Unverified;
    }
    exit
}

/// Whether the order trades at once, and the venue itself keeps it from opening a position.
fn can_only_reduce_account(proposal: &Proposal<'_>) -> bool {
    let place = proposal.place;
    let sells_own_coins = proposal.is_spot && place.side == Side::Sell && !place.borrow;
    (place.only_closes() || sells_own_coins) && place.is_immediate()
}

/// The largest size that counts as closing a position of `held`. An immediate spot buy may add its fee, which the venue
/// takes out of the coins bought.
fn largest_close(stakes: Stakes<'_>, leg: Leg, place: &Placement, held: Decimal) -> Decimal {
    if place.is_immediate() { stakes.positions.contracts()[leg.market].with_fee(place.side, held) } else { held }
}

/// How much of the position that no strategy owns the order may close.
///
/// A reduce-only order may. So may any order while the journal is in doubt, since the strategy's own position may then
/// be booked as nobody's. Any other order opens a position of its strategy's own, whatever somebody else holds.
fn closable_unowned(stakes: Stakes<'_>, proposal: &Proposal<'_>) -> Decimal {
    let leg = proposal.leg();
    let may_be_its_own = stakes.positions.is_unsure() && stakes.positions.is_confirmed(leg);
    if proposal.place.only_closes() || may_be_its_own {
        stakes.unclaimed(proposal.strategy, leg, proposal.place.side)
    } else {
        Decimal::ZERO
    }
}

/// Holds the order against the positions in the ledger, and against its strategy's other open orders.
fn classify_by_positions(stakes: Stakes<'_>, proposal: &Proposal<'_>) -> Exit {
    let Proposal { strategy, place, .. } = *proposal;
    let leg = proposal.leg();
    let side = place.side;
    // Negative if the order adds to the strategy's position.
    let held = largest_close(stakes, leg, place, stakes.positions.closable(strategy, leg, side));
    let has_position = held > Decimal::ZERO;

    // The size of a protective stop is checked by `stops`, which keeps it within the position.
    if proposal.protective && has_position {
        return Exit::OfOwn;
    }
    // A stop for the whole position replaces the earlier ones, so those are not counted against it.
    if place.covers() == Some(Cover::Whole) && proposal.left() <= held {
        return Exit::OfOwn;
    }
    let unowned = closable_unowned(stakes, proposal);
    if !has_position && unowned.is_zero() {
        return Exit::No;
    }

    // The strategy's other orders on this side.
    let mut others = stakes.of(strategy, leg).open(side);
    others.remove(place, &proposal.old);
    let kind = Kind::of(place);
    if kind == Kind::Resting && others.of_kind(kind).exits >= MAX_RESTING_EXITS {
        return Exit::No;
    }

    // How far past flat the strategy ends up if this order fills, and those that it competes with do too.
    let excess = proposal.left() + competing_qty(proposal, &others, held.max(unowned)) - held;
    if excess <= Decimal::ZERO {
        return Exit::OfOwn;
    }
    // An immediate reduce-only order stops at the position whatever its size: the venue's flag sees to that, or else
    // the gateway cuts it down.
    if place.only_closes() && kind == Kind::Immediate && has_position {
        let closes_unowned = *strategy != UNOWNED && stakes.positions.closable(&UNOWNED, leg, side) > Decimal::ZERO;
        return if closes_unowned { Exit::OfUnowned } else { Exit::OfOwn };
    }
    if excess <= unowned {
        return Exit::OfUnowned;
    }
    if place.only_closes() {
        return Exit::No;
    }

    // This is a plain order, and is too large together with the others. It may still be an exit if they are going away,
    // or are only quotes.
    let fits_after_cancels = excess <= others.cancelling();
    match kind {
        Kind::Conditional => Exit::No,
        Kind::Resting if fits_after_cancels => Exit::AfterCancels,
        Kind::Resting => Exit::No,
        Kind::Immediate if proposal.left() + other_immediate_qty(proposal, &others) > held => Exit::No,
        Kind::Immediate if fits_after_cancels => Exit::AfterCancels,
        Kind::Immediate => Exit::BesideQuotes,
    }
}

/// How much of the strategy's `others` competes with the order for a position of `closable`.
fn competing_qty(proposal: &Proposal<'_>, others: &Open, closable: Decimal) -> Decimal {
    let kind = Kind::of(proposal.place);
    if proposal.place.only_closes() {
        // A stop, a take-profit and a close may each be for the whole position, so only orders of its own kind compete.
        // It may also replace one of that size whose cancel is under way.
        let same_kind = others.of_kind(kind);
        let cancelling_beyond_position = (same_kind.cancelling - closable).max(Decimal::ZERO);
        return same_kind.staying + cancelling_beyond_position;
    }
    // When an order is about to be sent, those still in the queue are left out: each is checked in its own turn.
    let checked_later = if proposal.leaving { others.queued() } else { Decimal::ZERO };
    if kind == Kind::Conditional {
        others.all - checked_later
    } else {
        // The gateway shrinks protective stops as the position closes.
        others.all - others.protective - checked_later
    }
}

/// How much the strategy's other immediate orders may close before this one does.
fn other_immediate_qty(proposal: &Proposal<'_>, others: &Open) -> Decimal {
    let immediate = others.of_kind(Kind::Immediate);
    let checked_later = if proposal.leaving { immediate.queued } else { Decimal::ZERO };
    let qty = immediate.staying + immediate.cancelling - checked_later;
    if proposal.leaving && proposal.old.exit {
        // Only exits count. An entry that overtook this order in the queue passed the limits with this order counted.
        qty.min(others.exits)
    } else {
        qty
    }
}

/// Whether the strategy's exits on the leg add up to more than it holds.
pub fn has_excess_exits(stakes: Stakes<'_>, strategy: &Name, leg: Leg) -> bool {
    let own = stakes.of(strategy, leg);
    let has_excess = |side| own.open(side).exits > own.closable(side).max(Decimal::ZERO);
    has_excess(Side::Buy) || has_excess(Side::Sell)
}

/// Those of the strategy's exits on the leg that its position no longer covers. `exits` are oldest first.
///
/// Plain orders share the position, oldest first. A stop or a reduce-only order still guards whatever is left of it, so
/// it lapses only when nothing is.
pub fn lapsed_exits(
    stakes: Stakes<'_>,
    strategy: &Name,
    leg: Leg,
    exits: &[(OrderKey, &Order, Footprint)],
) -> Vec<OrderKey> {
    let mut lapsed = Vec::new();
    for side in [Side::Buy, Side::Sell] {
        let held = stakes.positions.closable(strategy, leg, side).max(Decimal::ZERO);
        let unowned = stakes.positions.closable(&UNOWNED, leg, side).max(Decimal::ZERO);
        // What no older plain order closes already.
        let mut uncovered = if stakes.positions.is_unsure() { held + unowned } else { held };
        for (key, order, footprint) in exits.iter().filter(|(_, order, _)| order.place().side == side) {
            let place = order.place();
            let has_lapsed = if place.only_closes() {
                (held + unowned).is_zero()
            } else if place.is_conditional() {
                held.is_zero()
            } else if footprint.left <= largest_close(stakes, leg, place, uncovered) {
                uncovered -= footprint.left;
                false
            } else {
                true
            };
            if has_lapsed {
                lapsed.push(*key);
            }
        }
    }
    lapsed
}
