//! When each market's trading rules are read, and what they say of the market itself.

use std::time::Duration;

use ordergate_base::time::{Time, secs};
use ordergate_venue::{Availability, MarketId, Profile, Query};

use super::FAILURES_TO_GIVE_UP;
use crate::alarm::Alarm;
use crate::retry::Backoff;

const AT_ONCE: usize = 32;
/// The wait after a reading before a refusal leads to another. It doubles while refusals go on.
const FIRST_BLAME_WAIT: Duration = secs(3);
const LONGEST_BLAME_WAIT: Duration = secs(300);

pub(super) struct Rules {
    markets: Vec<Market>,
    /// One request reads them all.
    together: bool,
    /// Those that are not over, each with whether it has been asked for. A list is tried once, and its markets wait for
    /// it. What it does not tell is then read market by market.
    lists: Vec<(Vec<MarketId>, bool)>,
}

struct Market {
    availability: Option<Availability>,
    due: Time,
    running: bool,
    /// When it was last read, and how many readings in a row a refusal has caused.
    read: Time,
    blames: u32,
    blamed: bool,
    /// It is read only after a refusal.
    is_dormant: bool,
    failure: Option<(u32, String)>,
    backoff: Backoff,
}

impl Rules {
    pub fn new(profile: &Profile) -> Rules {
        let lists = profile.rule_lists.iter().map(|markets| (markets.clone(), false)).collect();
        Rules { markets: Vec::new(), together: profile.rules_together, lists }
    }

    pub fn apply_profile(&mut self, now: Time, profile: &Profile) {
        self.markets.resize_with(profile.markets.len(), || Market {
            availability: None,
            due: now,
            running: false,
            read: Time(0),
            blames: 0,
            blamed: false,
            is_dormant: false,
            failure: None,
            backoff: Backoff::new(secs(1), secs(30)),
        });
    }

    /// `None` until they have been read.
    pub fn is_unlisted(&self, market: MarketId) -> bool {
        self.availability(market) == Some(Availability::Unlisted)
    }

    pub fn availability(&self, market: MarketId) -> Option<Availability> {
        self.markets[market].availability
    }

    /// Why they cannot be read, if they never have been.
    pub fn failure(&self, market: MarketId) -> Option<&str> {
        let market = Some(&self.markets[market]).filter(|market| market.availability.is_none())?;
        market.failure.as_ref().filter(|(count, _)| *count >= FAILURES_TO_GIVE_UP).map(|(_, why)| why.as_str())
    }

    pub fn read_at(&self, market: MarketId) -> Option<Time> {
        self.markets[market].availability.map(|_| self.markets[market].read)
    }

    pub fn set_dormant(&mut self, market: MarketId, is_dormant: bool) {
        self.markets[market].is_dormant = is_dormant;
    }

    pub fn read_now(&mut self, now: Time, market: MarketId) {
        self.markets[market].due = self.markets[market].due.min(now);
    }

    /// The venue refused an order that our copy of the rules allowed. Returns when they are to be read.
    pub fn blame(&mut self, market: MarketId) -> Time {
        let market = &mut self.markets[market];
        if market.failure.is_none() {
            let wait = (FIRST_BLAME_WAIT * (1 << market.blames.min(8))).min(LONGEST_BLAME_WAIT);
            market.due = market.due.min(market.read + wait);
            market.blamed = true;
        }
        market.due
    }

    pub fn wanted(&self, now: Time, is_used: impl Fn(MarketId) -> bool, alarm: &mut Alarm, queries: &mut Vec<Query>) {
        let running = self.markets.iter().filter(|market| market.running).count();
        let room = if self.together { 1 } else { AT_ONCE }.saturating_sub(running);
        let mut due: Vec<_> = (0..self.markets.len()).collect();
        due.retain(|id| !self.markets[*id].is_dormant || self.markets[*id].blamed);
        due.retain(|id| !self.markets[*id].running && is_used(*id) && alarm.has_come(now, self.markets[*id].due));
        for (markets, asked) in &self.lists {
            due.retain(|id| !markets.contains(id));
            if !asked {
                queries.push(Query::RuleList(markets[0]));
            }
        }
        due.sort_by_key(|id| self.markets[*id].due);
        queries.extend(due.into_iter().take(room).map(Query::Rules));
    }

    pub fn on_sent(&mut self, market: MarketId) {
        self.markets[market].running = true;
    }

    pub fn on_list_sent(&mut self, first: MarketId) {
        self.lists.iter_mut().filter(|(markets, _)| markets[0] == first).for_each(|(_, asked)| *asked = true);
    }

    /// It has been read, or has failed.
    pub fn end_list(&mut self, first: MarketId) {
        self.lists.retain(|(markets, _)| markets[0] != first);
    }

    /// The venue has another request to make for it.
    pub fn on_more(&mut self, market: MarketId) {
        self.markets[market].running = false;
    }

    pub fn on_read(&mut self, now: Time, asked: MarketId, found: Vec<(MarketId, Availability)>) {
        self.markets[asked].running = false;
        for (id, availability) in found {
            let market = &mut self.markets[id];
            // A market that takes no orders is looked at more often, since they are refused here meanwhile.
            let again = match availability {
                Availability::Trading => secs(600),
                Availability::Closed => secs(15),
                Availability::Unlisted => secs(30),
            };
            let explained = market.availability != Some(availability);
            market.blames = if std::mem::take(&mut market.blamed) && !explained { market.blames + 1 } else { 0 };
            market.availability = Some(availability);
            market.read = now;
            market.due = now + again;
            market.failure = None;
            market.backoff.reset();
        }
    }

    pub fn on_failed(&mut self, now: Time, asked: MarketId, why: &str, random: &mut fastrand::Rng) {
        self.markets[asked].running = false;
        let due = now + self.markets[asked].backoff.next(random);
        let concerned = if self.together { 0..self.markets.len() } else { asked..asked + 1 };
        for market in &mut self.markets[concerned] {
            let count = market.failure.as_ref().map_or(0, |(count, _)| *count);
            market.due = due;
            market.failure = Some((count + 1, why.to_owned()));
        }
    }
}
