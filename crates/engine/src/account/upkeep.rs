//! Gives each part its turn at what falls due, and carries out what it returns.

use std::collections::BTreeMap;

use ordergate_base::time::Time;
use ordergate_protocol::{BudgetEvent, Error, ErrorCode, Event, MarketState, Name};
use ordergate_venue::wire::NetAction;
use ordergate_venue::{LinkId, MarketId, Query};

use super::Account;
use crate::admission::{admit, late_valuations};
use crate::alarm::Alarm;
use crate::cancels::{self, Pull};
use crate::failover::{self, AccountMarkets};
use crate::feeds::Switch;
use crate::links::{self, Need};
use crate::orders::{Class, OrderKey, Reason, Timeout};
use crate::public_reads::Turn;
use crate::recovery::{self, Answer, Cue};
use crate::reports::{self, Announcement};
use crate::scheduler::Request;
use crate::shared::Shared;
use crate::viewers::Topic;
use crate::{connections, departure, exits, markets, states, stops};

impl Account {
    /// The first step of a turn: whatever has run out of time is not sent in it.
    pub fn run_timers(&mut self, shared: &mut Shared) {
        let now = shared.now;
        self.scheduler.begin_turn();
        while let Some(id) = self.flights.overdue(now) {
            self.lose_flight(shared, id, "there was no answer in time");
        }
        while now >= self.orders.deadline() {
            self.together(shared, Account::run_order_timer);
        }
        for call in self.scheduler.take_expired_calls(now, self.venue.profile()) {
            let message = "not sent within its ttl: no budget or no connection, or the venue has refused such calls";
            shared.out.answer(&call.caller, Error::new(ErrorCode::Expired, message));
        }
    }

    fn run_order_timer(&mut self, shared: &mut Shared) {
        match self.edit(shared, |books| books.orders.next_due(books.now)) {
            Some(Timeout::Expiry(key)) => {
                let error = departure::expiry(&self.view(shared), key);
                self.edit(shared, |books| books.orders.turn_away(key, books.now, error));
            }
            Some(Timeout::Overdue(key)) => {
                if let Some(error) = departure::overdue_amend(&self.view(shared), key) {
                    self.edit(shared, |books| books.orders.report_amend(key, error));
                }
            }
            Some(Timeout::Lookup(key)) => self.recovery.queue_lookup(key),
            None => {}
        }
    }

    /// Does what is due. Each part sets the alarm for its next turn. Returns what clients are to be told, or `None` if
    /// nothing was due.
    pub fn upkeep(&mut self, shared: &mut Shared) -> Option<Vec<Announcement>> {
        let now = shared.now;
        if now < self.alarm.time() {
            return None;
        }
        self.alarm = Alarm::new(Time::NEVER);
        self.scheduler.update_reserves(&mut shared.budgets);
        self.tend_markets(shared);
        self.value_orders(shared);
        self.stops.resume();
        self.review_stops(shared);
        self.tend_urgent_exits(shared);
        self.tend_blocked(shared);
        self.tend_links(shared);
        let mut news = Vec::from_iter(self.tend_failover(shared));
        self.send_reads(shared);
        self.tend_feeds(shared);
        self.scheduler.tend_caps(now, self.venue.profile(), &self.orders, &mut self.alarm);
        news.extend(self.tend_states(shared));
        let view = view!(self, shared);
        self.viewers.tend(&view, &self.warnings, &mut shared.out, &mut self.alarm);
        self.advice.tend(&view);
        self.readiness.tend(now, &mut self.alarm);
        self.alarm.set(shared.budgets.next_release(now));
        Some(news)
    }

    fn tend_markets(&mut self, shared: &mut Shared) {
        for market in self.markets.ids() {
            let is_at_stake = self.orders.of_market(market).working > 0 || self.positions.has_position(market);
            if self.recovery.has_gap(market) {
                self.edit(shared, |books| books.positions.on_gap(market));
            }
            if self.markets.update_use(market, self.recovery.availability(market), is_at_stake) {
                self.cue(shared.now, Cue::ListBy(market, shared.now));
            }
            let profile = self.venue.profile();
            self.recovery.set_dormant(market, profile.markets[market].is_wildcard() || self.markets.is_dormant(market));
            self.scheduler.reserve_exits(&mut shared.budgets, profile, &self.positions, market);
        }
    }

    fn value_orders(&mut self, shared: &mut Shared) {
        if self.risk.has_unvalued() {
            let valued = late_valuations(&self.view(shared));
            self.edit(shared, |books| {
                for (key, clearance) in valued {
                    books.orders.set_clearance(key, clearance);
                }
            });
        }
    }

    pub fn review_stops(&mut self, shared: &mut Shared) {
        if !self.stops.is_due() {
            return;
        }
        for market in self.stops.take_due() {
            let view = view!(self, shared);
            let facts = stops::Facts {
                are_fills_read: view.recovery.are_fills_read(market),
                takes_exits: admit(&view, market, Class::UrgentExit).is_ok(),
                takes_entries: admit(&view, market, Class::Entry).is_ok(),
                may_act_for: &|strategy| view.may_act_for(strategy),
                may_be_anothers: &|order| view.may_be_anothers(order),
            };
            for action in self.stops.review(view.for_stops(), &facts, market, &mut self.alarm) {
                self.act_for_stops(shared, market, action);
            }
        }
    }

    fn act_for_stops(&mut self, shared: &mut Shared, market: MarketId, action: stops::Action) {
        let now = shared.now;
        match action {
            stops::Action::Cancel(key, reason) => self.edit(shared, |books| books.orders.cancel(key, now, reason)),
            stops::Action::Resize(key, qty) => self.edit(shared, |books| books.orders.resize(key, now, qty)),
            stops::Action::Swap { key, stand_in } => self.edit(shared, |books| books.orders.swap(now, key, stand_in)),
            stops::Action::Warn(text) => self.warn(now, &text),
            stops::Action::Place { owner, mut place, parent, clearance, ttl } => {
                place.client_order_id = format!("{}{}", place.client_order_id, shared.ids.next_id()).into();
                match admission!(self, shared).own_order(owner, market, *place, clearance, now + ttl) {
                    Ok(mut order) => {
                        order.parent = parent;
                        self.enqueue(shared, order);
                    }
                    Err(why) => self.warn(now, &why),
                }
            }
        }
    }

    fn tend_urgent_exits(&mut self, shared: &mut Shared) {
        for (strategy, leg) in self.exits.take_unreviewed() {
            self.review_exits(shared, &strategy, leg);
        }
        for key in self.exits.oldest_urgent() {
            if !self.exits.is_urgent(key) {
                continue;
            }
            self.together(shared, |account, shared| {
                if account.orders[key].clearance().is_blocked {
                    account.check_again(shared, key);
                }
                let view = view!(account, shared);
                let in_the_way = exits::in_way_of_urgent(&view, key, &mut account.alarm);
                let pull = Pull::sparing_protection(&view, in_the_way);
                account.pull(shared, pull, Reason::MADE_WAY);
            });
        }
    }

    /// Lets the other places and amends go on, oldest first, as far as nothing holds them up any more.
    fn tend_blocked(&mut self, shared: &mut Shared) {
        let mut released = BTreeMap::<Name, usize>::new();
        for key in self.exits.oldest_blocked() {
            if !self.exits.is_blocked(key) {
                continue;
            }
            let strategy = self.orders[key].strategy();
            let ahead = released.entry(strategy.clone()).or_default();
            let free_at = self.rates.free_at(self.view(shared).limits(strategy), strategy, *ahead);
            if !self.alarm.has_come(shared.now, free_at) {
                continue;
            }
            self.together(shared, |account, shared| {
                account.check_again(shared, key);
                if account.orders[key].clearance().is_blocked {
                    let view = account.view(shared);
                    let pull = Pull::sparing_protection(&view, exits::in_way_of_blocked(&view, key));
                    account.pull(shared, pull, Reason::MADE_WAY);
                } else {
                    *ahead += 1;
                }
            });
        }
        self.exits.tend(shared.now, &mut self.alarm);
    }

    fn check_again(&mut self, shared: &mut Shared, key: OrderKey) {
        match admission!(self, shared).check_again(key) {
            Ok((_, clearance)) if clearance == self.orders[key].clearance() => {}
            Ok((_, clearance)) => self.edit(shared, |books| books.orders.set_clearance(key, clearance)),
            Err(error) => self.edit(shared, |books| books.orders.turn_away(key, books.now, error)),
        }
    }

    fn tend_links(&mut self, shared: &mut Shared) {
        let now = shared.now;
        let needs = connections::needs(&self.view(shared), self.relay.links());
        for action in self.links.tend(now, self.venue.profile(), &needs, &mut self.alarm) {
            match action {
                links::Action::Close(socket) => self.hang_up(shared, socket, None),
                links::Action::Abandon(socket, why) => self.abandon(shared, socket, why),
                links::Action::Ping(socket) => {
                    let frame = self.ask(shared, |venue, cx| venue.ping(socket, cx));
                    self.links.on_ping_queued(socket, frame.id);
                    self.scheduler.queue_frame(socket, frame);
                }
            }
        }
        if self.venue.authorised(now) {
            for link in self.links.to_dial(now, &mut self.alarm) {
                self.dial(shared, link, needs[link] == Need::Orders);
            }
        }
    }

    fn dial(&mut self, shared: &mut Shared, link: LinkId, carries_orders: bool) {
        let now = shared.now;
        let profile = self.venue.profile();
        let permit =
            match self.scheduler.permit_dial(&mut shared.budgets, now, &profile.links[link].dial, carries_orders) {
                Ok(permit) => permit,
                Err(retry_at) => return self.alarm.set(retry_at),
            };
        if self.links.take_turn(now, profile, link, &mut self.alarm) {
            let socket = shared.ids.next_id();
            let request = self.ask(shared, |venue, cx| venue.dial(link, socket, cx));
            self.links.on_dialled(now, link, socket, &mut self.alarm);
            self.launch(shared, socket, Request::Dial, permit, NetAction::Dial(socket, request));
        }
    }

    /// Returns the news that the sweeps are over and have left none of our orders.
    fn tend_failover(&mut self, shared: &mut Shared) -> Option<Announcement> {
        let markets = AccountMarkets { view: view!(self, shared), exits: &self.exits };
        let keeps_warm = markets.wants_warm_connection();
        for action in self.failover.tend(markets.facts(), &markets, &mut self.alarm) {
            match action {
                failover::Action::MeetBan => {
                    if !keeps_warm {
                        shared.out.act(self.id, NetAction::DropHttp);
                    }
                    self.turn_away(shared);
                }
                failover::Action::Pull(markets, reason) => {
                    let quotes = cancels::quotes_in(&self.view(shared), &markets);
                    self.pull(shared, quotes, reason);
                }
            }
        }
        if self.links.set_warm(keeps_warm) {
            shared.out.act(self.id, NetAction::KeepWarm(keeps_warm.then(|| self.venue.hosts().cancels)));
        }
        for market in self.failover.sweeps_due(&self.for_failover(shared)) {
            self.begin_sweep(shared, market);
        }
        self.end_needless_sweeps(shared);
        let is_confirmed = self.sweeps.take_confirmed(|market| self.orders.of_market(market));
        is_confirmed.then(|| reports::account_state(&self.view(shared), shared.out.wall_clock, true))
    }

    pub(super) fn for_failover<'a>(&'a self, shared: &'a Shared) -> AccountMarkets<'a> {
        AccountMarkets { view: self.view(shared), exits: &self.exits }
    }

    /// The venue can only cancel a whole market, so every owner in it is told.
    fn begin_sweep(&mut self, shared: &mut Shared, market: MarketId) {
        let keys = self.view(shared).working_in(market);
        self.sweeps.begin(shared.now, market, keys.iter().any(|key| self.orders[*key].is_in_doubt()));
        self.edit(shared, |books| {
            for key in keys {
                books.orders.cancel(key, books.now, Reason::MARKET_SWEPT);
                books.orders.set_swept(key, true);
            }
        });
        tracing::warn!(account = %self.name(), market = %self.view(shared).market_name(market), "cancelling by REST");
    }

    fn end_needless_sweeps(&mut self, shared: &mut Shared) {
        let mut unswept = Vec::new();
        for market in failover::needless_sweeps(&self.for_failover(shared), &self.sweeps) {
            self.sweeps.end(market);
            unswept.extend(self.view(shared).working_in(market));
        }
        // If the way shuts again, they need another sweep.
        self.edit(shared, |books| {
            for key in unswept {
                books.orders.set_swept(key, false);
            }
        });
    }

    pub fn consider_express_sweeps(&mut self, shared: &Shared) {
        let markets = self.for_failover(shared);
        if markets.may_sweep_for_speed() {
            for market in failover::express_sweeps_due(&markets) {
                self.sweeps.begin_express(shared.now, market, &mut self.alarm);
            }
        }
    }

    /// Logins come first, since a sweep may need one, and then sweeps.
    fn send_reads(&mut self, shared: &mut Shared) {
        let now = shared.now;
        self.holdings.set_streaming(now, self.venue.streams_holdings());
        let authorised = self.venue.authorised(now);
        let view = recovery::View {
            now,
            profile: self.venue.profile(),
            authorised,
            links: &self.links,
            orders: &self.orders,
            positions: &self.positions,
            used: self.markets.used(),
            demand: self.viewers.demand(&view!(self, shared), &mut self.alarm),
        };
        if let Some(until) = self.recovery.read_until(&view) {
            self.checkpoint.advance(until);
        }
        let mut queries = self.recovery.wanted_tasks(&view, &mut self.alarm);
        if authorised {
            self.sweeps.wanted(now, &mut self.alarm, &mut queries);
        }
        self.recovery.wanted_reads(&view, &mut self.alarm, &mut queries);
        for query in queries {
            self.send_read(shared, query);
        }
    }

    fn send_read(&mut self, shared: &mut Shared, query: Query) {
        let now = shared.now;
        let public_url = self.public_url(shared, &query);
        if public_url.as_ref().is_some_and(|url| self.share_reading(shared, &query, url)) {
            return;
        }
        // A sweep by a node that no longer leads would take the orders of the one that does.
        let deadline = match (&query, shared.authority.leads_until(now)) {
            (Query::Sweep(_), None) => return,
            (Query::Sweep(_), Some(end_of_lead)) if end_of_lead != Time::NEVER => Some(end_of_lead),
            _ => None,
        };
        let permit = match self.scheduler.permit_query(&mut shared.budgets, now, &*self.venue, &query) {
            Ok(permit) => permit,
            Err(retry_at) => return self.alarm.set(retry_at),
        };
        if let Some(url) = public_url {
            shared.public_reads.on_asked(now, self.id, url);
        }
        match query {
            Query::Sweep(market) => self.sweeps.on_sent(market),
            _ => self.recovery.on_sent(now, &query),
        }
        self.send_query(shared, permit, query, None, deadline);
    }

    /// The query's URL, if its answer is the same for every account.
    pub(super) fn public_url(&mut self, shared: &mut Shared, query: &Query) -> Option<String> {
        if !matches!(query, Query::Rules(_) | Query::RuleList(_)) {
            return None;
        }
        let request = self.ask(shared, |venue, cx| venue.request(query, cx));
        request.headers.is_empty().then_some(request.url)
    }

    /// Returns whether another account's reading has answered the query, or is about to.
    fn share_reading(&mut self, shared: &mut Shared, query: &Query, url: &str) -> bool {
        let now = shared.now;
        match shared.public_reads.turn(now, self.id, url) {
            Turn::Ask => return false,
            Turn::WaitUntil(until) => self.alarm.set(until),
            Turn::Take(response) => {
                let id = shared.ids.next_id();
                self.recovery.on_sent(now, query);
                let found = self.ask(shared, |venue, cx| venue.on_response(query, id, &response, cx));
                self.drain_signals(shared, None);
                self.on_answer(shared, now, Answer { id, query: query.clone(), found, denied: false });
            }
        }
        true
    }

    fn tend_feeds(&mut self, shared: &mut Shared) {
        let now = shared.now;
        // One name that the venue does not know can spoil a subscription for all.
        let link_of = |market, channel: &Name| match self.markets.status(market).state {
            MarketState::Unlisted => None,
            _ => self.venue.feed(market, channel),
        };
        let switches = self.feeds.tend(now, &self.links, link_of, &mut shared.out, &mut self.alarm);
        for Switch { socket, market, channel, on } in switches {
            self.ask(shared, |venue, cx| venue.subscribe(socket, market, &channel, on, cx));
        }
        for (socket, topic) in self.relay.take_due(&self.links) {
            self.ask(shared, |venue, cx| venue.relay_topic(socket, &topic, true, cx));
        }
        self.drain_signals(shared, None);
        let quota = self.scheduler.quota(&shared.budgets, now);
        let event = || Event::Budget(BudgetEvent { account: self.settings.name.clone(), budgets: quota.status() });
        self.feeds.tend_budgets(now, event, &mut shared.out, &mut self.alarm);
        self.relay.tend_budgets(now, || quota.status(), &mut shared.out, &mut self.alarm);
    }

    /// Returns the changes of the markets' states and of the account's.
    fn tend_states(&mut self, shared: &mut Shared) -> Vec<Announcement> {
        let mut news: Vec<_> = self.markets.ids().filter_map(|market| self.tend_market_state(shared, market)).collect();
        let has_account_changed = self.markets.update_account(states::account_facts(&view!(self, shared)));
        if has_account_changed || !news.is_empty() {
            self.turn_away(shared);
        }
        if has_account_changed {
            tracing::info!(account = %self.name(), "the account is {}", self.markets.account_state().0.word());
            news.push(reports::account_state(&self.view(shared), shared.out.wall_clock, false));
        }
        news
    }

    fn tend_market_state(&mut self, shared: &mut Shared, market: MarketId) -> Option<Announcement> {
        let now = shared.now;
        let facts = markets::Facts {
            availability: self.recovery.availability(market),
            link_is_up: self.links.is_up(self.venue.profile().markets[market].reports),
            is_in_outage: self.failover.is_in_outage(market),
            link_error: self.warnings.latest().unwrap_or("there is no connection"),
            read_failure: self.recovery.failure(market),
            connected: states::is_connected(&view!(self, shared), market, &mut self.alarm),
        };
        let before = self.markets.status(market).state;
        let is_news = self.markets.update(now, market, facts, &mut self.alarm);
        let state = self.markets.status(market).state;
        if is_news {
            self.log_market_state(now, market);
        }
        if state != before {
            self.viewers.touch(Topic::Markets, &mut self.alarm);
            // A contract that has expired has taken its position with it.
            if state == MarketState::Unlisted && self.positions.has_position(market) {
                self.doubt_position(shared, market);
            }
        }
        is_news.then(|| reports::market_state(&self.view(shared), market))
    }

    /// What makes a market down has been warned of already. A client's typo is no trouble of the account's.
    fn log_market_state(&mut self, now: Time, market: MarketId) {
        let status = self.markets.status(market);
        let name = &self.venue.profile().markets[market].name;
        let text = format!("{name} takes no orders: {}", status.reason.as_deref().unwrap_or_default());
        if self.markets.is_dormant(market) {
            tracing::info!(account = %self.name(), "{text}");
        } else if matches!(status.state, MarketState::Closed | MarketState::Unlisted) {
            self.warn(now, &text);
        }
    }
}
