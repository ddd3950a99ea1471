//! The state of each of an account's markets and of the account as a whole, and which orders each admits.

#[cfg(test)]
mod tests;

use std::time::Duration;

use ordergate_base::text::{listed, printable};
use ordergate_base::time::{Time, millis, secs};
use ordergate_protocol::{AccountState, Error, ErrorCode, MarketState, MarketStatus, Name};
use ordergate_venue::wildcard::{is_wildcard, wildcard_of};
use ordergate_venue::{Availability, MarketId, Profile};
use rustc_hash::{FxHashMap, FxHashSet};

use super::alarm::Alarm;
use super::orders::Class;

/// How long a link is left alone after the venue has refused it because its market is closed.
pub(super) const CLOSED_LINK_WAIT: Duration = secs(30);
/// How long the venue's word that a market is closed stands, once the market's link is up.
const CLOSED_FOR: Duration = secs(10);
/// For this long after a market is taken on, an entry waits for the book, price or position that its checks need.
const NEW_FOR: Duration = secs(10);
/// How many markets an account may have under its wildcards, before clients can add no more.
const MAX_TAKEN_ON: usize = 2000;
/// How many names one strategy may have added that the venue has not listed.
const MAX_UNPROVEN: usize = 256;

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
    /// When it was taken on, if only a wildcard covers it.
    taken_on: Option<Time>,
    /// Who has named it, until the venue has listed it.
    named_by: Option<Name>,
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

    /// Those that the config's list does not cover are removed.
    pub fn configure(&mut self, now: Time, profile: &Profile, listed: &[Name]) {
        self.add(now, profile, None);
        let listed = FxHashSet::from_iter(listed);
        for market in &mut self.markets {
            let is_named = listed.contains(&market.name);
            let is_covered = wildcard_of(&market.name).is_some_and(|wildcard| listed.contains(&wildcard));
            if is_named {
                market.taken_on = None;
                market.named_by = None;
            } else if is_covered {
                market.taken_on.get_or_insert(now);
            }
            market.removed = !is_named && !is_covered;
            market.terms_changed = now;
        }
    }

    /// Adds the markets that the profile has gained under its wildcards.
    pub fn take_on(&mut self, now: Time, profile: &Profile) {
        self.add(now, profile, Some(now));
    }

    fn add(&mut self, now: Time, profile: &Profile, taken_on: Option<Time>) {
        for spec in &profile.markets[self.markets.len()..] {
            self.ids.insert(spec.name.clone(), self.markets.len());
            self.used.push(true);
            self.markets.push(Market {
                name: spec.name.clone(),
                status: MarketStatus { state: MarketState::Connecting, reason: None },
                removed: false,
                taken_on,
                named_by: None,
                closed: None,
                told_shut: false,
                terms_changed: now,
            });
        }
    }

    /// The wildcard of the config's that covers the name.
    pub fn wildcard_over(&self, name: &Name) -> Option<MarketId> {
        self.find(&wildcard_of(name)?).filter(|wildcard| !self.is_removed(*wildcard))
    }

    /// Whether `user` may have one more market taken on.
    pub fn check_room(&self, user: &Name) -> Result<(), Error> {
        let account = &self.account;
        if self.markets.iter().filter(|market| market.taken_on.is_some()).count() >= MAX_TAKEN_ON {
            let message = format!("{account} has taken on {MAX_TAKEN_ON} markets, and takes no more until a restart");
            return Err(Error::new(ErrorCode::UnknownMarket, message));
        }
        let mut unproven = self.markets.iter().filter(|market| market.named_by.as_ref() == Some(user));
        if unproven.clone().count() < MAX_UNPROVEN {
            return Ok(());
        }
        if unproven.any(|market| market.status.state != MarketState::Unlisted) {
            let message = format!("the venue has yet to confirm {MAX_UNPROVEN} markets that {user} has named");
            return Err(Error::new(ErrorCode::QueueFull, message).retry_after(secs(1)));
        }
        let message = format!(
            "{user} has named {MAX_UNPROVEN} markets that the venue does not list, so {account} takes on no more for it \
             until a restart"
        );
        Err(Error::new(ErrorCode::UnknownMarket, message))
    }

    pub fn on_named(&mut self, market: MarketId, user: &Name) {
        self.markets[market].named_by = Some(user.clone());
    }

    pub fn is_new(&self, now: Time, market: MarketId) -> bool {
        self.markets[market].taken_on.is_some_and(|since| now < since + NEW_FOR)
    }

    pub fn is_taken_on(&self, market: MarketId) -> bool {
        self.markets[market].taken_on.is_some()
    }

    /// Whether it was taken on, cannot trade, and has nothing at stake. Such a market is neither read nor shown.
    pub fn is_dormant(&self, market: MarketId) -> bool {
        self.is_taken_on(market) && !self.used[market]
    }

    /// Whether a wildcard covers the market, and it has not been taken on.
    pub fn is_yet_to_use(&self, name: &Name) -> bool {
        self.find(name).is_none() && self.wildcard_over(name).is_some()
    }

    /// Fails for a name that was taken on under a wildcard, and that the venue has turned out not to list.
    pub fn check_not_mistyped(&self, market: MarketId) -> Result<(), Error> {
        if !self.is_dormant(market) || self.is_removed(market) {
            return Ok(());
        }
        let message = format!("{} in {}: the venue does not list it", self.markets[market].name, self.account);
        Err(Error::new(ErrorCode::UnknownMarket, message))
    }

    pub fn shown(&self) -> impl Iterator<Item = MarketId> {
        self.ids().filter(|market| !self.is_dormant(*market))
    }

    pub fn ids(&self) -> std::ops::Range<MarketId> {
        0..self.markets.len()
    }

    pub fn find(&self, name: &Name) -> Option<MarketId> {
        self.ids.get(name).copied()
    }

    /// Likewise, with an error for the client that named it.
    pub fn named(&self, name: &Name) -> Result<MarketId, Error> {
        if is_wildcard(name) {
            let message = format!("`{}` is no market; name one, or leave the market out", printable(name, 64));
            return Err(Error::new(ErrorCode::UnknownMarket, message));
        }
        self.find(name).ok_or_else(|| {
            let in_config = self.markets.iter().filter(|market| !market.removed && market.taken_on.is_none());
            let known = listed(in_config.map(|market| &market.name));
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
        if let Some(until) = holds.ban
            && !gets_out()
        {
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
        market.named_by.take_if(|_| facts.availability.is_some_and(|state| state != Availability::Unlisted));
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
        let trading = any(MarketState::Trading);
        let connecting = any(MarketState::Connecting);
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
