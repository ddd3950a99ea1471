//! One-way or hedge mode. The venue itself refuses an order that is written for the other mode, so no entry has to be
//! held back.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use futures::future::try_join_all;
use ordergate_protocol::Name;
use ordergate_venue::wildcard::is_wildcard;

use super::others;
use crate::call::Call;
use crate::refusal::Refusal;

/// Markets whose mode is read to see whether a request changes it.
const MAX_READS: usize = 20;

/// The markets whose position mode one request changes.
pub trait MarketSet: Ord {
    fn covers(&self, market: &str) -> bool;

    /// Whether some market is in both.
    fn overlaps(&self, other: &Self) -> bool;
}

/// What each bot has been given in this run, and for which markets: whether that is hedge mode.
pub struct PositionModes<Markets>(RefCell<BTreeMap<(Name, Markets), bool>>);

/// Whether a change would reach markets that are not the caller's alone.
pub enum SharedMarkets {
    None,
    /// Each of them is in the mode already.
    InThatMode,
    /// They are too many to read, and some may be in the other mode.
    Unread,
}

impl<Markets> Default for PositionModes<Markets> {
    fn default() -> Self {
        PositionModes(RefCell::default())
    }
}

impl<Markets: MarketSet> PositionModes<Markets> {
    /// Refuses a change that a neighbour has asked not to have, or that would switch a shared market.
    pub async fn check(&self, call: &Call, markets: &Markets, is_hedged: bool) -> Result<SharedMarkets, Refusal> {
        self.check_neighbours(call, markets, is_hedged)?;
        let shared = shared_among(call, markets).await?;
        let modes = try_join_all(shared.iter().take(MAX_READS).map(|market| read_is_hedged(call, market))).await?;
        for (market, mode) in shared.iter().zip(modes) {
            if mode.is_some_and(|mode| mode != is_hedged) {
                return Err(stays(call, &format!("{market} is shared")));
            }
        }
        Ok(match shared.len() {
            0 => SharedMarkets::None,
            1..=MAX_READS => SharedMarkets::InThatMode,
            _ => SharedMarkets::Unread,
        })
    }

    pub fn on_granted(&self, call: &Call, markets: Markets, is_hedged: bool) {
        self.0.borrow_mut().insert((call.bot.name.clone(), markets), is_hedged);
    }

    fn check_neighbours(&self, call: &Call, markets: &Markets, is_hedged: bool) -> Result<(), Refusal> {
        for ((bot, theirs), has_hedged) in self.0.borrow().iter() {
            if *has_hedged != is_hedged && markets.overlaps(theirs) && call.neighbours().any(|other| other.name == *bot)
            {
                return Err(stays(call, &format!("{bot} has asked for the other")));
            }
        }
        Ok(())
    }
}

fn stays(call: &Call, why: &str) -> Refusal {
    Refusal::invalid(format!("the position mode stays, since {why}; give {} a sub-account of its own", call.bot.name))
}

/// The markets that somebody else holds or has traded in, or that the bot may not use.
async fn shared_among(call: &Call, markets: &impl MarketSet) -> Result<BTreeSet<Name>, Refusal> {
    let mut shared: BTreeSet<_> = others::in_the_market(call).await?.into_iter().map(|(_, market)| market).collect();
    shared.extend(call.neighbours().flat_map(|bot| bot.traded_in(&call.account.name)));
    let listed = call.account.config.borrow().markets.clone();
    shared.extend(listed.into_iter().filter(|market| !is_wildcard(market) && !call.bot.may_use(market)));
    shared.retain(|market| markets.covers(market));
    Ok(shared)
}

/// `None` if the venue has no such market.
async fn read_is_hedged(call: &Call, market: &Name) -> Result<Option<bool>, Refusal> {
    match call.account.dialect.read_positions(call, market).await {
        Ok(rows) => Ok(rows.first().map(|row| row.leg.index.is_some())),
        Err(refusal) if refusal.is_ours() => Err(refusal),
        Err(_) => Ok(None),
    }
}
