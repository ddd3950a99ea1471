//! Keeps a spot entry from spending coins that another strategy holds.
//!
//! The venue keeps one balance of each coin for the whole account, so it would let any strategy spend all of it.

use std::collections::BTreeMap;

use ordergate_base::time::secs;
use ordergate_protocol::{Decimal, Error, ErrorCode, Name, Side};
use ordergate_venue::Leg;

use super::limits::Proposal;
use super::stakes::Stakes;

pub(super) fn check(stakes: Stakes<'_>, proposal: &Proposal<'_>) -> Result<(), Error> {
    let positions = stakes.positions;
    let place = proposal.place;
    let contract = &positions.contracts()[proposal.market];
    if !contract.is_spot {
        return Ok(());
    }
    let spent = if place.side == Side::Sell { &contract.base } else { &contract.quote };
    let Some(coin) = spent else { return Ok(()) };
    let markets = positions.contracts().iter().enumerate().filter(|(_, other)| other.coin() == Some(coin));
    let legs = markets.map(|(market, _)| Leg::net(market));
    let mut holders = legs.clone().flat_map(|leg| positions.holders(leg));
    let Some((holder, _)) = holders.find(|(owner, held)| *owner != proposal.strategy && held.qty > Decimal::ZERO)
    else {
        return Ok(());
    };

    // How many more coins each strategy would spend than it holds, if all its sells filled, and this order too.
    let mut shortfalls = BTreeMap::<&Name, Decimal>::new();
    for (owner, stake) in legs.flat_map(|leg| stakes.on(leg)) {
        *shortfalls.entry(owner).or_default() += stake.reach(Side::Sell);
    }
    *shortfalls.entry(proposal.strategy).or_default() += match place.side {
        Side::Sell => proposal.left() - proposal.old.left,
        Side::Buy => proposal.worst_price().unwrap_or_default().saturating_mul(proposal.left()),
    };
    if shortfalls[proposal.strategy] <= Decimal::ZERO {
        return Ok(());
    }
    // The shortfalls have to come out of the coins that belong to no strategy.
    let needed: Decimal = shortfalls.into_values().map(|shortfall| shortfall.max(Decimal::ZERO)).sum();
    let Some(free) = positions.free_coins(coin) else {
        let message = format!("{holder} holds {coin}, and the account's balance of that has not been read");
        return Err(Error::new(ErrorCode::Conflict, message).retry_after(secs(1)));
    };
    if needed <= free {
        return Ok(());
    }
    let message = format!(
        "it could spend the {coin} that {holder} holds: {} is needed beyond the strategies' own, and the account has {}",
        needed.normalize(),
        free.normalize()
    );
    Err(Error::new(ErrorCode::Conflict, message))
}
