//! In a spot market the account has one heap of each coin. An entry must not take from it what a neighbour holds.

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
    let spent = if place.side == Side::Sell { &contract.base } else { &contract.quote };
    let Some(coin) = spent.as_ref().filter(|_| contract.is_spot) else { return Ok(()) };
    let markets = positions.contracts().iter().enumerate().filter(|(_, other)| other.coin() == Some(coin));
    let legs = markets.map(|(market, _)| Leg::net(market));
    let mut holders = legs.clone().flat_map(|leg| positions.holders(leg));
    let Some((holder, _)) = holders.find(|(owner, held)| *owner != proposal.strategy && held.qty > Decimal::ZERO)
    else {
        return Ok(());
    };

    // What each strategy's open sells can leave it short of.
    let mut shorts = BTreeMap::<&Name, Decimal>::new();
    for (owner, stake) in legs.flat_map(|leg| stakes.on(leg)) {
        *shorts.entry(owner).or_default() += stake.reach(Side::Sell);
    }
    *shorts.entry(proposal.strategy).or_default() += match place.side {
        Side::Sell => proposal.left() - proposal.old.left,
        Side::Buy => proposal.worst_price().unwrap_or_default().saturating_mul(proposal.left()),
    };
    if shorts[proposal.strategy] <= Decimal::ZERO {
        return Ok(());
    }
    let needed: Decimal = shorts.into_values().map(|short| short.max(Decimal::ZERO)).sum();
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
