//! Repairs the positions in a journal of format 5 or older.
//!
//! Those formats booked a close by hand as an opposite, unowned position, and left the strategy's own as it was.

use ordergate_base::time::Time;
use ordergate_protocol::{Decimal, PositionCause};
use ordergate_venue::Leg;

use super::ledger::{Ledger, Posting};
use super::{Contract, Holding, Trade, along, side_of};
use crate::orders::UNOWNED;

/// Closes the leg's unowned position against the strategy that held it.
///
/// Returns `false` if the books do not show whose position was closed.
pub(super) fn repair(ledger: &mut Ledger, now: Time, contract: &Contract, leg: Leg) -> bool {
    let unowned = ledger.holding(&UNOWNED, leg).qty;
    let cause = Some(PositionCause::Manual);
    let posting = Posting { leg, change: unowned, cause, trade: Trade::default() };
    // Such a journal has no event for the unowned position. Book it afresh, so that the export adds up.
    ledger.restore(&UNOWNED, leg, Holding::default());
    ledger.post(now, contract, &UNOWNED, posting.clone());

    let side = side_of(unowned);
    let size = unowned.abs();
    let against = ledger.holders(leg).map(|(owner, holding)| (owner.clone(), along(side, -holding.qty)));
    let holders: Vec<_> = against.filter(|(_, held)| *held > Decimal::ZERO && !unowned.is_zero()).collect();
    let of_its_size: Vec<_> = holders.iter().filter(|(_, held)| *held == size).collect();
    let closes_everybody = ledger.closable_of_holders(leg, side) <= size;
    if holders.len() < 2 || closes_everybody {
        ledger.offset_unowned(now, contract, leg, cause, Trade::default());
    } else if let [(owner, _)] = of_its_size[..] {
        // Exactly one strategy holds that very size, so it is taken to be the one.
        ledger.post(now, contract, owner, posting.clone());
        ledger.post(now, contract, &UNOWNED, posting.reversed());
    } else {
        return false;
    }
    true
}
