//! Everything that the account does by itself: dials, pings, subscriptions and reads.

use ordergate_base::time::Time;
use ordergate_protocol::{BudgetEvent, Event, MarketState, Name};
use ordergate_records::{HoldRow, Record};
use ordergate_venue::wire::{NetAction, SocketId, WireId};
use ordergate_venue::{HoldKind, LinkId, MarketId, Query, Via};

use super::Account;
use super::capture::Scene;
use crate::alarm::Alarm;
use crate::feeds::{BOOK, Switch};
use crate::links::{Due, Need, Role};
use crate::orders::Clearance;
use crate::output::Caller;
use crate::recovery::View;
use crate::relay::Relayed;
use crate::scheduler::{Permit, Priority, Reader, Request};
use crate::settings::RiskLimits;
use crate::shared::Shared;

/// The journal keeps a former leader whose sockets may still count as a hold, under a key that begins so.
const PREDECESSOR: &str = "predecessor/";

pub fn predecessor_record(until: Time) -> Record {
    Record::Hold(HoldRow { budget: format!("{PREDECESSOR}{}", until.0).into(), until, kind: HoldKind::Throttle })
}

impl Account {
    /// Does what is due, if anything is. Each part sets the alarm for its next turn.
    pub fn upkeep(&mut self, shared: &mut Shared) -> bool {
        let now = shared.now;
        if now < self.alarm.time() {
            return false;
        }
        self.alarm = Alarm::new(Time::NEVER);
        self.scheduler.permits.update_reserves(&mut shared.budgets);
        self.tend_markets(shared);
        self.value_orders(shared);
        self.stops.resume();
        self.review_stops(shared);
        self.tend_exits(shared);
        self.tend_blocked(shared);
        self.tend_links(shared);
        self.tend_failover(shared);
        self.send_reads(shared);
        self.tend_feeds(shared);
        self.scheduler.caps.tend(now, self.venue.profile(), &self.orders, &mut self.alarm);
        self.tend_state(shared);
        self.tend_viewers(shared);
        self.advise_adoption(shared);
        self.alarm.set(shared.budgets.next_release(now));
        self.alarm.has_come(now, self.exits_wait_until);
        true
    }

    fn tend_markets(&mut self, shared: &mut Shared) {
        for market in self.markets.ids() {
            let is_at_stake = self.orders.of_market(market).working > 0 || self.positions.has_position(market);
            if self.recovery.listings.has_gap(market) {
                self.positions.on_gap(market);
            }
            if self.markets.update_use(market, self.recovery.rules.availability(market), is_at_stake) {
                self.recovery.listings.list_by(market, shared.now);
            }
            self.recovery.rules.set_dormant(market, self.is_wildcard(market) || self.markets.is_dormant(market));
            self.reserve_exits(shared, market);
        }
    }

    pub(super) fn reserve_exits(&mut self, shared: &mut Shared, market: MarketId) {
        let positions = self.positions.strategies_in(market).count() as u32;
        self.scheduler.permits.reserve_exits(&mut shared.budgets, self.venue.profile(), market, positions);
    }

    /// Market orders that were taken without a book get their value once there is one.
    fn value_orders(&mut self, shared: &mut Shared) {
        if !self.risk.has_unvalued() || self.markets.ids().all(|market| self.feeds.touch(market).is_none()) {
            return;
        }
        for key in self.orders.select(None, |order| !order.is_final() && order.is_unvalued()) {
            let order = &self.orders[key];
            if let Some((_, ask)) = self.feeds.touch(order.market()) {
                self.orders.set_clearance(key, Clearance { valued_at: Some(ask), ..order.clearance() });
            }
        }
        self.apply_changes(shared);
    }

    fn needs(&self) -> Vec<Need> {
        let profile = self.venue.profile();
        let used = self.markets.used();
        let mut needs: Vec<_> =
            profile.links.iter().map(|link| if link.standing { Need::Feeds } else { Need::Nothing }).collect();
        for (_, link) in self.feeds.links().filter(|(market, _)| used[*market]) {
            needs[link] = Need::Feeds;
        }
        // The first order under a wildcard must not wait for a dial.
        for market in self.markets.ids().filter(|market| self.pins_books && used[*market] && self.is_wildcard(*market))
        {
            self.venue.feed(market, &BOOK).into_iter().for_each(|link| needs[link] = Need::Feeds);
        }
        self.relay.links().for_each(|link| needs[link] = Need::Feeds);
        for (market, _) in profile.markets.iter().zip(used).filter(|(_, used)| **used) {
            needs[market.reports] = Need::Orders;
            for route in market.routes.iter().flatten() {
                if let Via::Link(link) = route.via {
                    needs[link] = Need::Orders;
                }
            }
        }
        needs
    }

    fn tend_links(&mut self, shared: &mut Shared) {
        let now = shared.now;
        let needs = self.needs();
        for due in self.links.tend(now, self.venue.profile(), &needs, &mut self.alarm) {
            match due {
                Due::Close(socket) => self.hang_up(shared, socket, None),
                Due::Abandon(socket, why) => self.abandon(shared, socket, why),
                Due::Ping(socket) => {
                    let frame = self.ask(shared, |venue, cx| venue.ping(socket, cx));
                    self.links.on_ping_queued(socket, frame.id);
                    self.scheduler.queue_frame(socket, frame);
                }
            }
        }
        if self.venue.authorised(now) {
            for link in self.links.to_dial(now, &mut self.alarm) {
                // A link that carries orders is a way out, so it may use what is kept for exits.
                let priority = if needs[link] == Need::Orders { Priority::Way } else { Priority::Upkeep };
                self.dial(shared, link, priority);
            }
        }
    }

    fn dial(&mut self, shared: &mut Shared, link: LinkId, priority: Priority) {
        let now = shared.now;
        let profile = self.venue.profile();
        let Some(permit) = self.scheduler.permits.permit(&mut shared.budgets, now, &profile.links[link].dial, priority)
        else {
            return self.alarm.set(self.scheduler.permits.retry_at());
        };
        if self.links.take_turn(now, profile, link, &mut self.alarm) {
            let socket = shared.next_id();
            let request = self.ask(shared, |venue, cx| venue.dial(link, socket, cx));
            self.links.on_dialled(now, link, socket, &mut self.alarm);
            self.launch(shared, (socket, Request::Dial), permit, NetAction::Dial(socket, request));
        }
    }

    /// The journal keeps an abandoned socket as a hold, under a key that begins so.
    fn abandoned_prefix(&self) -> String {
        format!("ghost/{}/", self.name())
    }

    /// Gives up on a socket that the venue may still think alive.
    pub(super) fn abandon(&mut self, shared: &mut Shared, socket: SocketId, why: &str) {
        if let Some((slot, until)) = self.links.abandon(shared.now, self.venue.profile(), socket) {
            // A few keys are used in turn.
            let budget = format!("{}{slot}/{}", self.abandoned_prefix(), socket % 61).into();
            shared.out.records.push(Record::Hold(HoldRow { budget, until, kind: HoldKind::Throttle }));
        }
        self.hang_up(shared, socket, Some(why));
    }

    pub(super) fn restore_abandoned(&mut self, now: Time, holds: &[HoldRow]) {
        let prefix = self.abandoned_prefix();
        for hold in holds.iter().filter(|hold| hold.until > now) {
            if let Some(slot) = hold.budget.strip_prefix(&prefix).and_then(|rest| rest.split('/').next()?.parse().ok())
            {
                self.links.restore_abandoned(slot, hold.until);
            } else if hold.budget.starts_with(PREDECESSOR) {
                self.links.allow_for_predecessor(hold.until);
            }
        }
    }

    pub fn allow_for_predecessor(&mut self, until: Time) {
        self.links.allow_for_predecessor(until);
    }

    pub(super) fn hang_up(&mut self, shared: &mut Shared, socket: SocketId, why: Option<&str>) {
        let scene = Scene { now: shared.now, venue: &*self.venue, links: &self.links };
        self.capture.on_hang_up(scene, socket, why, &mut shared.out);
        shared.out.act(self.id, NetAction::Close(socket));
        self.on_socket_gone(shared, socket, why);
    }

    pub(super) fn on_socket_gone(&mut self, shared: &mut Shared, socket: SocketId, why: Option<&str>) {
        let now = shared.now;
        let Some(dropped) = self.links.on_dropped(now, socket, &mut shared.random) else { return };
        self.venue.forget(socket);
        self.scheduler.flights.settle(&mut shared.budgets, now, socket);
        self.scheduler.drop_frames(socket);
        if dropped.role == Role::InUse {
            self.recovery.listings.on_reports_lost(self.venue.profile(), dropped.link, dropped.last_heard);
            self.relay.tell(self.venue.profile(), dropped.link, &mut shared.out, |link| Relayed::Lost { link });
            self.prepare_sweeps(shared);
        }
        self.feeds.on_socket_lost(now, socket, &mut shared.out);
        for flight in self.scheduler.flights.on_socket(socket) {
            self.lose_flight(shared, flight, "the connection ended");
        }
        if let Some(why) = why.filter(|_| dropped.role != Role::Replaced) {
            let what = if dropped.role == Role::InUse { "ended" } else { "failed" };
            self.warn(now, &format!("connection {} {what}: {why}", self.venue.profile().links[dropped.link].name));
        }
        self.alarm.set(now);
    }

    /// Keeps up the books and waits for the positions, if one of the limits that apply in the account reads them.
    pub fn serve_limits(&mut self, now: Time, of_strategies: &[&RiskLimits]) {
        let limits = of_strategies.iter().copied().chain(self.settings.risk.as_deref());
        self.pins_books = limits.clone().any(RiskLimits::reads_book);
        self.limits_positions = limits.clone().any(RiskLimits::limits_positions);
        self.markets.ids().for_each(|market| self.pin_book(now, market));
        self.alarm.set(now);
    }

    pub(super) fn pin_book(&mut self, now: Time, market: MarketId) {
        let spec = &self.venue.profile().markets[market];
        let link = self.venue.feed(market, &BOOK).filter(|_| self.pins_books && !spec.is_wildcard());
        self.feeds.pin_book(now, market, &spec.name, link);
    }

    fn tend_feeds(&mut self, shared: &mut Shared) {
        let now = shared.now;
        // One name that the venue does not know can spoil a subscription for all.
        let link_of = |market, channel: &Name| {
            self.venue.feed(market, channel).filter(|_| self.markets.status(market).state != MarketState::Unlisted)
        };
        for Switch { socket, market, channel, on } in
            self.feeds.tend(now, &self.links, link_of, &mut shared.out, &mut self.alarm)
        {
            self.ask(shared, |venue, cx| venue.subscribe(socket, market, &channel, on, cx));
        }
        self.subscribe_relayed_topics(shared);
        self.drain_signals(shared, None);
        let account = self.settings.name.clone();
        let permits = &self.scheduler.permits;
        let event = || Event::Budget(BudgetEvent { account, budgets: permits.status(&shared.budgets, now) });
        self.feeds.tend_budgets(now, event, &mut shared.out, &mut self.alarm);
        self.relay.tend_budgets(now, || permits.status(&shared.budgets, now), &mut shared.out, &mut self.alarm);
    }

    fn send_reads(&mut self, shared: &mut Shared) {
        let now = shared.now;
        let demand = self.demand(shared.now);
        let view = View {
            now,
            profile: self.venue.profile(),
            authorised: self.venue.authorised(now),
            links: &self.links,
            orders: &self.orders,
            positions: &self.positions,
            used: self.markets.used(),
            demand,
        };
        for query in self.recovery.wanted(&view, &mut self.alarm) {
            let public_url = self.public_url(shared, &query);
            if public_url.as_ref().is_some_and(|url| self.share_reading(shared, &query, url)) {
                continue;
            }
            let cost = self.venue.cost(&query);
            let permits = &mut self.scheduler.permits;
            let permit = match query {
                Query::Sweep(_) if shared.leads_until().is_none() => continue,
                Query::Sweep(_) => permits.permit(&mut shared.budgets, now, &cost, Priority::Cancel),
                // Cancels may be waiting for a login.
                Query::Task(_) if !self.venue.authorised(now) => {
                    permits.permit(&mut shared.budgets, now, &cost, Priority::Way)
                }
                _ => permits.permit_read(&mut shared.budgets, now, &cost, Reader::of(&query)),
            };
            let Some(permit) = permit else {
                self.alarm.set(permits.retry_at());
                continue;
            };
            if let Some(url) = public_url {
                shared.public_reads.on_asked(now, self.id, url);
            }
            self.recovery.on_sent(now, &query);
            self.send_query(shared, permit, query, None);
        }
    }

    /// Control frames and lookups go after cancels and exits, and before other orders.
    pub fn send_frames_and_lookups(&mut self, shared: &mut Shared) {
        let now = shared.now;
        while let Some((socket, frame, permit)) = self.scheduler.next_frame(&mut shared.budgets, now) {
            self.links.on_sent(now, socket, frame.id, &mut self.alarm);
            self.launch(shared, (frame.id, Request::Frame(None)), permit, NetAction::Send(socket, frame.text));
        }
        while let Some(key) = self.recovery.lookups.first().filter(|_| self.venue.authorised(now)) {
            let Some((market, key, decisive)) = self.orders.lookup(key, now) else {
                self.recovery.lookups.skip();
                self.apply_changes(shared);
                continue;
            };
            let query = Query::Lookup { market, key };
            let permit =
                self.scheduler.permits.permit_read(&mut shared.budgets, now, &self.venue.cost(&query), Reader::Gateway);
            let Some(permit) = permit else { break };
            let id = self.send_query(shared, permit, query, None);
            self.recovery.lookups.on_sent(id, decisive);
        }
    }

    /// A strategy's call comes with its deadline.
    pub(super) fn send_query(
        &mut self,
        shared: &mut Shared,
        permit: Permit,
        query: Query,
        call: Option<(Caller, Time)>,
    ) -> WireId {
        let (mut request, id) = self.ask(shared, |venue, cx| (venue.request(&query, cx), cx.next_id()));
        let (caller, deadline) = call.unzip();
        let end_of_lead = shared.leads_until().filter(|until| *until != Time::NEVER);
        let deadline = if matches!(query, Query::Sweep(_)) { end_of_lead } else { deadline };
        request.send_within = deadline.map(|deadline| deadline.since(shared.now));
        self.launch(shared, (id, Request::Query(query, caller)), permit, NetAction::Http(id, request));
        id
    }

    pub(super) fn launch(
        &mut self,
        shared: &mut Shared,
        request: (WireId, Request),
        permit: Permit,
        action: NetAction,
    ) {
        if self.capture.is_on() {
            let scene = Scene { now: shared.now, venue: &*self.venue, links: &self.links };
            self.capture.on_action(scene, &action, &request.1, &mut shared.out);
        }
        let action = self.scheduler.flights.launch(&mut shared.budgets, shared.now, request, permit, action);
        shared.out.act(self.id, action);
    }

    pub fn hurry(&mut self) {
        self.failover.hurry();
        self.wake();
    }
}
