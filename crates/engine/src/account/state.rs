//! The account and its markets as strategies and operators see them.

use ordergate_base::time::{Time, WallClock, millis};
use ordergate_protocol::{
    AccountEvent, AccountState, AccountStatus, Event, MarketEvent, MarketState, MarketStatus, Name, to_line,
};
use ordergate_venue::inspection::{Inspection, MarketInspection};
use ordergate_venue::{HoldKind, MarketId, Verb};

use super::Account;
use crate::Lead;
use crate::markets::{AccountFacts, Facts, is_shut};
use crate::orders::Order;
use crate::shared::Shared;
use crate::viewers::Topic;

impl Account {
    pub(super) fn tend_state(&mut self, shared: &mut Shared) {
        let mut changed = false;
        let now = shared.now;
        for market in self.markets.ids() {
            let has_way = self.can_place(shared, market);
            let recovery = &self.recovery;
            let availability = self.recovery.rules.availability(market);
            let is_read =
                recovery.listings.is_synced(market) && (!self.limits_positions || self.positions.is_read(market));
            let has_rules = availability.is_some() || self.is_wildcard(market);
            let knows_all = has_rules && recovery.tasks.are_done() && is_read && !self.awaits_margin_mode(market);
            let facts = Facts {
                availability,
                link_is_up: self.links.is_up(self.venue.profile().markets[market].reports),
                is_in_outage: self.failover.is_in_outage(market),
                link_error: self.warnings.latest().unwrap_or("there is no connection"),
                read_failure: recovery.listings.failure(market).or(recovery.rules.failure(market)),
                connected: knows_all && has_way && !self.feeds.awaits_book(now, market, &mut self.alarm),
            };
            let before = self.markets.status(market).state;
            if self.markets.update(now, market, facts, &mut self.alarm) {
                self.announce_market(shared, market);
                changed = true;
            }
            if self.markets.status(market).state != before {
                self.viewers.touch(Topic::Markets);
                // A contract that has expired has taken its position with it.
                if self.markets.status(market).state == MarketState::Unlisted && self.positions.has_position(market) {
                    self.doubt_position(now, market);
                }
            }
        }
        let is_throttled = self.scheduler.permits.held_until(&shared.budgets, now, HoldKind::Throttle).is_some();
        let news = self.markets.update_account(AccountFacts {
            holds: self.holds(shared),
            throttled_until: if is_throttled { self.throttled_until(shared) } else { None },
            is_halted: shared.halts.check(self.name(), None, None).is_err() || shared.gaps.doubt().is_some(),
            is_lead_in_doubt: shared.leads_until().is_none(),
        });
        if news || changed {
            self.turn_away(shared);
        }
        if news {
            tracing::info!(account = %self.settings.name, "the account is {}", self.state().word());
            self.announce_state(shared, false);
        }
    }

    /// The end of the throttle that shuts some market's best way of placing.
    fn throttled_until(&self, shared: &Shared) -> Option<Time> {
        let ways = self.ways(shared.now);
        let permits = &self.scheduler.permits;
        let open_at = |market| {
            let mut routes = ways.usable(permits, &shared.budgets, market, Verb::Place).peekable();
            let best = routes.peek()?.via;
            let holds = routes
                .filter(|route| route.via == best)
                .map(|route| permits.hold_on(&shared.budgets, shared.now, route.budgets()));
            holds.map(|hold| hold.map(|(until, _)| until)).min()?
        };
        self.markets.ids().filter_map(open_at).max()
    }

    pub fn state(&self) -> AccountState {
        self.markets.account_state().0
    }

    fn state_event(&self, clock: WallClock, swept: bool) -> Event {
        let (state, until) = self.markets.account_state();
        let until_ms = until.map(|until| clock.unix_ms(until));
        Event::Account(AccountEvent { account: self.name().clone(), state, until_ms, swept })
    }

    fn market_event(&self, market: MarketId) -> Event {
        let MarketStatus { state, reason } = self.markets.status(market).clone();
        Event::Market(MarketEvent {
            account: self.name().clone(),
            market: self.market_name(market).clone(),
            state,
            reason,
        })
    }

    pub(super) fn shown_markets(&self) -> impl Iterator<Item = MarketId> {
        self.markets.ids().filter(|market| !self.markets.is_dormant(*market))
    }

    /// What a client is told after `hello`: the account's state, and each market that is shut, by name.
    pub fn greeting(&self, clock: WallClock) -> impl Iterator<Item = (Option<&Name>, Event)> {
        let shut = self.shown_markets().filter(|market| is_shut(self.markets.status(*market).state));
        let markets = shut.map(|market| (Some(self.market_name(market)), self.market_event(market)));
        [(None, self.state_event(clock, false))].into_iter().chain(markets)
    }

    pub(super) fn announce_state(&self, shared: &mut Shared, swept: bool) {
        shared.announcements.push((self.id, None, to_line(&self.state_event(shared.out.wall_clock, swept))));
    }

    fn announce_market(&mut self, shared: &mut Shared, market: MarketId) {
        let name = self.market_name(market).clone();
        let status = self.markets.status(market).clone();
        // What makes a market down has been warned of already. A client's typo is no trouble of the account's.
        if self.markets.is_dormant(market) {
            tracing::info!(account = %self.name(), "{name} takes no orders: {}", status.reason.unwrap_or_default());
        } else if matches!(status.state, MarketState::Closed | MarketState::Unlisted) {
            self.warn(shared.now, &format!("{name} takes no orders: {}", status.reason.unwrap_or_default()));
        }
        shared.announcements.push((self.id, Some(name), to_line(&self.market_event(market))));
    }

    /// Reads the rules and the open orders again.
    pub fn refresh(&mut self, now: Time) {
        for market in self.markets.ids() {
            self.recovery.rules.read_now(now, market);
            self.recovery.listings.list_now(now, market);
        }
        self.wake();
    }

    pub fn inspect(&self, now: Time) -> Inspection {
        let budgets = &self.venue.profile().budgets;
        let foreign = self.orders.foreign();
        let take_profits = |market| {
            let touch = self.feeds.touch(market);
            let is_one = |order: &Order| order.market() == market && order.is_take_profit(touch) && !order.is_final();
            let orders = self.orders.select(None, is_one).into_iter().map(|key| &self.orders[key]);
            orders.map(|order| (order.strategy().clone(), order.place().client_order_id.clone())).collect()
        };
        let of_market = |market| MarketInspection {
            rules: self.venue.rules(market).cloned(),
            rules_age_ms: self.recovery.rules.read_at(market).map(|at| millis(now.since(at))),
            orders_age_ms: self.recovery.listings.listed_at(market).map(|at| millis(now.since(at))),
            foreign_orders: foreign.count(market),
            tagged_orders: foreign.count_tagged(market),
            take_profits: take_profits(market),
        };
        Inspection {
            route: self.settings.route(&*self.venue),
            venue_time_ms: self.venue.time_ms(now),
            stated_tier: self.venue.stated_tier().cloned(),
            stated_limits: self
                .stated_limits
                .iter()
                .map(|(id, (limit, _))| (budgets[*id].name.clone(), *limit))
                .collect(),
            markets: self.shown_markets().map(|market| (self.market_name(market).clone(), of_market(market))).collect(),
        }
    }

    pub fn status(&self, shared: &Shared) -> AccountStatus {
        let (now, profile, (state, until)) = (shared.now, self.venue.profile(), self.markets.account_state());
        let last_error = if state == AccountState::Ready { self.warnings.recent(now) } else { self.warnings.latest() };
        let last_error = if let Lead::InDoubt(why) = &shared.lead { Some(why.as_str()) } else { last_error };
        let shown =
            self.shown_markets().filter(|market| self.markets.used()[*market] || !self.markets.is_removed(*market));
        AccountStatus {
            state,
            venue: self.settings.venue.adapter.name.into(),
            tier: profile.tier.clone(),
            retry_after_ms: until.map(|until| millis(until.since(now))),
            last_error: last_error.map(str::to_owned),
            markets: shown
                .map(|market| (self.market_name(market).clone(), self.markets.status(market).clone()))
                .collect(),
            connections: self.links.status(now, profile),
            budgets: self.scheduler.permits.status(&shared.budgets, now),
            caps: self.scheduler.caps.status(profile, self.shown_markets()),
            unreadable: self.unread.messages(),
            unknown_codes: self.unread.codes(),
            waiting: self.scheduler.waits(&shared.budgets, self.ways(now), &self.gate(now)),
        }
    }
}
