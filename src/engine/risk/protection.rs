//! What a stop must be to outlive its strategy: one that can close the strategy's own position, and do nothing else.

use super::exits::LegView;
use super::exposure::along;
use super::limits::Proposal;
use crate::protocol::{Decimal, Error, ErrorCode};

/// `room` is what the stop may close, and `others` is what the strategy's other stops take of that.
pub(in crate::engine) fn check_fits(proposal: &Proposal<'_>, room: Decimal, others: Decimal) -> Result<(), Error> {
    if proposal.left() + others <= room {
        return Ok(());
    }
    let taken = if others.is_zero() { String::new() } else { format!(", and other stops for {}", others.normalize()) };
    let message = format!(
        "a protective stop for {} needs as much of a position to close: {} has {} in {}{taken}",
        proposal.left().normalize(),
        proposal.strategy,
        room.normalize(),
        proposal.place.market
    );
    Err(Error::new(ErrorCode::InvalidOrder, message))
}

/// How much stops on the view's side may close. `total` gives what all strategies hold that such stops would close.
pub(super) fn room(view: &LegView, only_closes: bool, total: impl FnOnce() -> Decimal) -> Decimal {
    let held = along(view.side, -view.own.position).max(Decimal::ZERO);
    // What somebody has closed by hand is gone for each holder alike, and only reduce-only orders stop short of it.
    let missing = along(view.side, view.unowned.qty);
    if only_closes || missing <= Decimal::ZERO || held.is_zero() {
        return held;
    }
    let total = total();
    held.saturating_mul((total - missing).max(Decimal::ZERO)).checked_div(total).unwrap_or_default()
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
