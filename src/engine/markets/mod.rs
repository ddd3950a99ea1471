//! The state of each of an account's markets and of the account as a whole, and which orders each admits.

#[cfg(test)]
mod tests;

use std::time::Duration;

use rustc_hash::FxHashMap;

use super::alarm::Alarm;
use super::orders::Class;
use crate::base::text::{listed, printable};
use crate::base::time::{Time, millis, secs};
use crate::protocol::{AccountState, Error, ErrorCode, MarketState, MarketStatus, Name};
use crate::venue::{Availability, MarketId, Profile};

/// How long the venue's word that a market is closed stands, once the market's link is up.
const CLOSED_FOR: Duration = secs(10);

pub(super) struct Markets {
    account: Name,
    markets: Vec<Market>,
    ids: FxHashMap<Name, MarketId>,
    /// By market: whether it may trade, or still has orders or positions.
    used: Vec<bool>,
    /// The account's state, and until when.
    state: (AccountState, Option<Time>),
    /// Some market has been trading ever since all were last done connecting.
    settled: bool,
}

struct Market {
    name: Name,
    status: MarketStatus,
    removed: bool,
    /// Since when the venue calls it closed, and in what words.
    closed: Option<(Time, String)>,
    /// Strategies were last told that it takes no orders.
    told_shut: bool,
    /// When the terms that orders are checked against last changed.
    terms_changed: Time,
}

/// Until when the venue has closed some budget of the account's, by the kind of its word.
#[derive(Clone, Copy, Default)]
pub(super) struct Holds {
    pub ban: Option<Time>,
    pub create_ban: Option<Time>,
}

/// What the other parts know of the account as a whole.
#[derive(Clone, Copy, Default)]
pub(super) struct AccountFacts {
    pub holds: Holds,
    /// The end of a throttle that shuts some market's best way of placing.
    pub throttled_until: Option<Time>,
    pub is_halted: bool,
    pub is_lead_in_doubt: bool,
}

/// What the other parts know of a market.
#[derive(Clone, Copy, Default)]
pub(super) struct Facts<'a> {
    pub availability: Option<Availability>,
    pub link_is_up: bool,
    /// Its reports have been down for longer than `failover_after`.
    pub is_in_outage: bool,
    /// Why its link is not up.
    pub link_error: &'a str,
    pub read_failure: Option<&'a str>,
    /// All that an order needs is there.
    pub connected: bool,
}

pub(super) fn is_shut(state: MarketState) -> bool {
    !matches!(state, MarketState::Connecting | MarketState::Trading)
}

pub(super) fn ban_error(account: &Name, now: Time, until: Time) -> Error {
    let left = until.since(now);
    let message = format!("{account} is soft-banned for another {} s", millis(left).div_ceil(1000));
    Error::new(ErrorCode::Banned, message).retry_after(left)
}

impl Markets {
    pub fn new(account: Name) -> Markets {
        Markets {
            account,
            markets: Vec::new(),
            ids: FxHashMap::default(),
            used: Vec::new(),
            state: (AccountState::Connecting, None),
            settled: false,
        }
    }

    /// Those that are not `listed` in the config are removed.
    pub fn configure(&mut self, now: Time, profile: &Profile, listed: &[Name]) {
        for spec in &profile.markets[self.markets.len()..] {
            self.ids.insert(spec.name.clone(), self.markets.len());
            self.used.push(true);
            self.markets.push(Market {
                name: spec.name.clone(),
                status: MarketStatus { state: MarketState::Connecting, reason: None },
                removed: false,
                closed: None,
                told_shut: false,
                terms_changed: now,
            });
        }
        for market in &mut self.markets {
            market.removed = !listed.contains(&market.name);
            market.terms_changed = now;
        }
    }

    pub fn ids(&self) -> std::ops::Range<MarketId> {
        0..self.markets.len()
    }

    pub fn find(&self, name: &Name) -> Option<MarketId> {
        self.ids.get(name).copied()
    }

    /// Likewise, with an error for the client that named it.
    pub fn named(&self, name: &Name) -> Result<MarketId, Error> {
        self.find(name).ok_or_else(|| {
            let known = listed(self.markets.iter().filter(|market| !market.removed).map(|market| &market.name));
            let name = printable(name, 64);
            let message = format!("the config lists no market `{name}` for {}; it has {known}", self.account);
            Error::new(ErrorCode::UnknownMarket, message)
        })
    }

    /// Whether the market takes a place or an amend into its queue. An exit only needs some way to be up, and an urgent
    /// one may also leave a market that the config no longer lists.
    pub fn admit(
        &self,
        now: Time,
        id: MarketId,
        class: Class,
        holds: Holds,
        has_way: impl Fn() -> bool,
    ) -> Result<(), Error> {
        let market = &self.markets[id];
        let refuse =
            |code, why| Err(Error::new(code, format!("{} in {} takes no orders: {why}", market.name, self.account)));
        let reason = market.status.reason.as_deref().unwrap_or_default();
        if market.removed && class != Class::UrgentExit {
            return refuse(ErrorCode::UnknownMarket, "the config no longer lists it");
        }
        if market.status.state == MarketState::Unlisted {
            return refuse(ErrorCode::UnknownMarket, reason);
        }
        let gets_out = || class != Class::Entry && has_way();
        if let Some(until) = holds.ban.filter(|_| !gets_out()) {
            return Err(ban_error(&self.account, now, until));
        }
        if let Some(left) = holds.create_ban.map(|until| until.since(now)) {
            let seconds = millis(left).div_ceil(1000);
            let message = format!("{} may not create orders for another {seconds} s", self.account);
            return Err(Error::new(ErrorCode::CreateBanned, message).retry_after(left));
        }
        match market.status.state {
            MarketState::Closed if !gets_out() => refuse(ErrorCode::InvalidOrder, reason),
            MarketState::Down if !gets_out() => refuse(ErrorCode::VenueDown, reason),
            _ => Ok(()),
        }
    }

    pub fn status(&self, market: MarketId) -> &MarketStatus {
        &self.markets[market].status
    }

    pub fn is_removed(&self, market: MarketId) -> bool {
        self.markets[market].removed
    }

    pub fn used(&self) -> &[bool] {
        &self.used
    }

    /// Returns whether it has come into use.
    pub fn update_use(&mut self, market: MarketId, availability: Option<Availability>, is_at_stake: bool) -> bool {
        let used = is_at_stake || !(self.markets[market].removed || availability == Some(Availability::Unlisted));
        !std::mem::replace(&mut self.used[market], used) && used
    }

    pub fn terms_changed(&self, market: MarketId) -> Time {
        self.markets[market].terms_changed
    }

    pub fn on_terms_changed(&mut self, now: Time) {
        self.markets.iter_mut().for_each(|market| market.terms_changed = now);
    }

    pub fn on_closed(&mut self, now: Time, market: MarketId, why: String) {
        self.markets[market].closed = Some((now, why));
    }

    /// Returns whether the strategies are to be told: they hear when it is shut, and when that is over.
    pub fn update(&mut self, now: Time, id: MarketId, facts: Facts<'_>, alarm: &mut Alarm) -> bool {
        let market = &mut self.markets[id];
        market.closed.take_if(|(since, _)| facts.link_is_up && alarm.has_come(now, *since + CLOSED_FOR));
        let (state, reason) = if market.removed {
            (MarketState::Removed, Some("the config no longer lists it".to_owned()))
        } else if facts.availability == Some(Availability::Unlisted) {
            (MarketState::Unlisted, Some("the venue does not list it".to_owned()))
        } else if facts.availability == Some(Availability::Closed) {
            (MarketState::Closed, Some("it takes no new orders at present".to_owned()))
        } else if let Some((_, why)) = &market.closed {
            (MarketState::Closed, Some(why.clone()))
        } else if facts.is_in_outage {
            (MarketState::Down, Some(facts.link_error.to_owned()))
        } else if let Some(why) = facts.read_failure {
            (MarketState::Down, Some(why.to_owned()))
        } else if facts.connected {
            (MarketState::Trading, None)
        } else {
            (MarketState::Connecting, None)
        };
        let changed = std::mem::replace(&mut market.status, MarketStatus { state, reason }).state != state;
        let news = changed && (is_shut(state) || (market.told_shut && state == MarketState::Trading));
        if news {
            market.told_shut = is_shut(state);
        }
        news
    }

    /// What the markets alone make of the account. It waits for all that are connecting, and is then ready for as long
    /// as any trades.
    fn combine(&mut self) -> AccountState {
        let any = |state| self.markets.iter().any(|market| market.status.state == state);
        let (trading, connecting) = (any(MarketState::Trading), any(MarketState::Connecting));
        self.settled = trading && (self.settled || !connecting);
        if self.settled {
            AccountState::Ready
        } else if connecting {
            AccountState::Connecting
        } else {
            AccountState::Down
        }
    }

    pub fn account_state(&self) -> (AccountState, Option<Time>) {
        self.state
    }

    /// Call it after each market's update. Returns whether the account's state has changed.
    pub fn update_account(&mut self, facts: AccountFacts) -> bool {
        let of_markets = self.combine();
        let state = if facts.holds.ban.is_some() {
            (AccountState::Banned, facts.holds.ban)
        } else if facts.is_halted {
            (AccountState::Halted, None)
        } else if facts.is_lead_in_doubt {
            (AccountState::Down, None)
        } else if facts.holds.create_ban.is_some() {
            (AccountState::CreateBanned, facts.holds.create_ban)
        } else if of_markets == AccountState::Ready && facts.throttled_until.is_some() {
            (AccountState::Throttled, facts.throttled_until)
        } else {
            (of_markets, None)
        };
        std::mem::replace(&mut self.state, state) != state
    }
}
