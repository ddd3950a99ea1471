//! The state of each of an account's markets, and of the account as a whole.

use std::time::Duration;

use rustc_hash::FxHashMap;

use crate::base::time::{Time, secs};
use crate::engine::alarm::Alarm;
use crate::protocol::{AccountState, MarketState, MarketStatus, Name};
use crate::venue::{Availability, MarketId, Profile};

/// How long the venue's word that a market is closed stands, once the market's link is up.
const CLOSED_FOR: Duration = secs(10);

pub(super) struct Markets {
    markets: Vec<Market>,
    ids: FxHashMap<Name, MarketId>,
    /// By market: whether it may trade, or still has orders.
    used: Vec<bool>,
    /// The account's state, and until when.
    account: (AccountState, Option<Time>),
    /// Some market has been trading ever since all were last done connecting.
    settled: bool,
    banned: bool,
}

struct Market {
    status: MarketStatus,
    removed: bool,
    /// Since when the venue calls it closed, and in what words.
    closed: Option<(Time, String)>,
    /// Its reports have been down for longer than `failover_after`.
    outage: bool,
    /// Strategies were last told that it takes no orders.
    told_shut: bool,
    /// When the terms that orders are checked against last changed.
    terms_changed: Time,
}

/// What the other parts know of a market.
pub(super) struct Facts<'a> {
    pub availability: Option<Availability>,
    pub link_is_up: bool,
    /// Why its link is not.
    pub link_error: &'a str,
    pub read_failure: Option<&'a str>,
    /// All that an order needs is there.
    pub connected: bool,
}

pub(super) fn is_shut(state: MarketState) -> bool {
    !matches!(state, MarketState::Connecting | MarketState::Trading)
}

impl Markets {
    pub fn new() -> Markets {
        let (markets, ids, used) = Default::default();
        Markets { markets, ids, used, account: (AccountState::Connecting, None), settled: false, banned: false }
    }

    /// Those that are not `listed` in the config are removed.
    pub fn configure(&mut self, now: Time, profile: &Profile, listed: &[Name]) {
        self.markets.resize_with(profile.markets.len(), || Market {
            status: MarketStatus { state: MarketState::Connecting, reason: None },
            removed: false,
            closed: None,
            outage: false,
            told_shut: false,
            terms_changed: now,
        });
        self.used.resize(profile.markets.len(), true);
        for (id, (market, spec)) in self.markets.iter_mut().zip(&profile.markets).enumerate() {
            (market.removed, market.terms_changed) = (!listed.contains(&spec.name), now);
            self.ids.insert(spec.name.clone(), id);
        }
    }

    pub fn ids(&self) -> std::ops::Range<MarketId> {
        0..self.markets.len()
    }

    pub fn find(&self, name: &Name) -> Option<MarketId> {
        self.ids.get(name).copied()
    }

    pub fn status(&self, market: MarketId) -> &MarketStatus {
        &self.markets[market].status
    }

    pub fn is_removed(&self, market: MarketId) -> bool {
        self.markets[market].removed
    }

    pub fn is_in_outage(&self, market: MarketId) -> bool {
        self.markets[market].outage
    }

    pub fn used(&self) -> &[bool] {
        &self.used
    }

    /// Returns whether it has come into use.
    pub fn update_use(&mut self, market: MarketId, availability: Option<Availability>, has_orders: bool) -> bool {
        let used = has_orders || !(self.markets[market].removed || availability == Some(Availability::Unlisted));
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

    /// Returns whether an outage has begun.
    pub fn set_outage(&mut self, market: MarketId, outage: bool) -> bool {
        !std::mem::replace(&mut self.markets[market].outage, outage) && outage
    }

    pub fn is_banned(&self) -> bool {
        self.banned
    }

    /// Returns whether a ban has begun.
    pub fn set_banned(&mut self, banned: bool) -> bool {
        !std::mem::replace(&mut self.banned, banned) && banned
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
        } else if market.outage {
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
    pub fn combine(&mut self) -> AccountState {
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
        self.account
    }

    /// Returns whether that is a change.
    pub fn set_account_state(&mut self, state: (AccountState, Option<Time>)) -> bool {
        std::mem::replace(&mut self.account, state) != state
    }
}
