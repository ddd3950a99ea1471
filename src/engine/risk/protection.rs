//! What a stop must be to outlive its strategy: one that can close the strategy's own position, and do nothing else.

use super::exits::LegView;
use super::exposure::{Kind, along, only_closes};
use super::limits::Proposal;
use crate::protocol::{Decimal, Error, ErrorCode};

pub(super) fn check(view: &LegView, proposal: &Proposal<'_>) -> Result<(), Error> {
    let (place, held) = (proposal.place, along(view.side, -view.own.position).max(Decimal::ZERO).normalize());
    let mut open = view.own.open[view.side as usize];
    open.remove(place, &proposal.old);
    // Where the venue does not stop them at the position, all of the stops may fill.
    let others = if only_closes(place) { Decimal::ZERO } else { open.kinds[Kind::Conditional as usize].staying };
    let is_no_larger = proposal.old.slots > 0 && proposal.left() <= proposal.old.left;
    if is_no_larger || proposal.left() + others <= held {
        return Ok(());
    }
    let taken = if others.is_zero() { String::new() } else { format!(", and other stops for {}", others.normalize()) };
    let message = format!(
        "a protective stop for {} needs as much of a position to close: {} has {held} in {}{taken}",
        proposal.left().normalize(),
        proposal.strategy,
        place.market
    );
    Err(Error::new(ErrorCode::InvalidOrder, message))
}

/// The venue closes its whole position on the leg, whoever's that is. `holders` counts its owners, and nobody as one.
pub(super) fn check_trailing(view: &LegView, holders: usize, proposal: &Proposal<'_>) -> Result<(), Error> {
    let (strategy, market) = (proposal.strategy, &proposal.place.market);
    let held = along(view.side, -view.own.position).max(Decimal::ZERO).normalize();
    let why = if proposal.terms.qty != held {
        format!("so `qty` must be the {held} that {strategy} has to close in {market}")
    } else if holders > 1 {
        format!("and {strategy} does not hold {market} alone")
    } else {
        return Ok(());
    };
    Err(Error::new(ErrorCode::InvalidOrder, format!("a trailing stop closes the whole position, {why}")))
}

pub(super) fn has_idle_stops(view: &LegView) -> bool {
    let stops = view.own.open[view.side as usize].kinds[Kind::Conditional as usize].staying;
    !stops.is_zero() && along(view.side, -view.own.position) <= Decimal::ZERO
}
