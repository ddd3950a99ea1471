//! Applies the venue's reports and fills, and what the reads of `recovery` find.

use std::time::Duration;

use ordergate_base::time::{Time, secs};
use ordergate_protocol::PositionCause;
use ordergate_venue::{Execution, Forced, MarketId, Query, Report, Status};

use super::Account;
use crate::orders::{Heard, OrderKey, Sighting};
use crate::recovery::{Answer, Finding, Listing};
use crate::shared::Shared;
use crate::viewers::Topic;

/// Fills that are still missing after this long, though every listing of them was complete, are given up.
const FILL_PATIENCE: Duration = secs(900);

impl Account {
    pub(super) fn on_report(&mut self, shared: &mut Shared, mut report: Report) {
        let now = shared.now;
        self.orders.identify(&mut report, |at| self.venue.time_ms(at));
        if let Status::Rejected(error) = &mut report.status {
            self.redact_error(error);
        }
        if report.status == Status::Unreadable {
            self.unread.on_message(&self.settings.name, "an order's status");
        }
        if report.made_from.is_some() {
            // Its owner hears of the order before any fill of it.
            self.orders.take_attached(now, &report, || shared.next_id());
            self.apply_changes(shared);
        }
        let has_traded = report.status == Status::Filled || report.filled.is_some_and(|filled| !filled.is_zero());
        self.book_unrecorded(shared, &report, has_traded);
        let strays = self.recovery.strays.release(&report.venue_id);
        if let Some(market) =
            report.market.filter(|_| has_traded && !self.orders.knows(report.wire.unwrap_or(0), &report.venue_id))
        {
            self.doubt_position(now, market);
        }
        if let Some(orphan) = self.orders.on_report(now, report) {
            let listed = self.recovery.listings.was_ever_listed(orphan.market);
            shared.orphans.push((self.id, orphan, listed));
        }
        strays.iter().for_each(|fill| self.take_fill(shared, fill, Heard::Listed));
        self.apply_changes(shared);
    }

    pub(super) fn on_fill(&mut self, shared: &mut Shared, fill: &Execution, heard: Heard) {
        let now = shared.now;
        if let Some(Forced { market, cause: PositionCause::Stop, .. }) = fill.forced
            && self.recovery.checkpoint.is_news(fill)
            && self.orders.may_own_stop(market, &fill.venue_id)
            && self.recovery.strays.hold(now, market, fill)
        {
            return self.wake();
        }
        if let Some(market) = fill.market
            && self.may_be_unrecorded(shared, market, fill)
            && self.recovery.strays.hold_unrecorded(now, market, fill)
        {
            return self.wake();
        }
        self.take_fill(shared, fill, heard);
    }

    fn take_fill(&mut self, shared: &mut Shared, fill: &Execution, heard: Heard) {
        let now = shared.now;
        // Our own stop's fill is noted too, or it would pass for nobody's once its order is forgotten.
        let is_news = fill.forced.is_some() && self.recovery.checkpoint.take_forced(fill);
        match fill.forced.filter(|_| !self.orders.knows(0, &fill.venue_id)) {
            None => self.orders.on_fill(now, fill, heard),
            Some(forced) if is_news => self.on_forced(shared, forced, fill),
            // A reading may have booked it already.
            Some(forced) if !self.recovery.checkpoint.has_taken(fill) => {
                self.positions.note(now, fill.clone());
                if heard == Heard::Streamed {
                    self.doubt_position(now, forced.market);
                }
            }
            Some(_) => {}
        }
        self.apply_changes(shared);
    }

    /// `asked` is when the call left.
    pub(super) fn on_answer(&mut self, shared: &mut Shared, asked: Time, answer: Answer) {
        let now = shared.now;
        self.wake();
        for finding in self.recovery.on_answer(now, self.venue.profile(), answer, &mut shared.random) {
            match finding {
                Finding::Reports(reports) => reports.into_iter().for_each(|report| self.on_report(shared, report)),
                Finding::Fills(fills) => fills.iter().for_each(|fill| self.on_fill(shared, fill, Heard::Listed)),
                Finding::Strays(fills) => {
                    for fill in &fills {
                        self.on_unexplained(shared, fill);
                        self.take_fill(shared, fill, Heard::Listed);
                    }
                }
                Finding::Listing(listing) => self.on_listing(shared, listing),
                Finding::Synced(markets) => self.recovery.on_synced(now, self.venue.profile(), &markets),
                Finding::FillsRead { scope, since, until } => self.on_fills_read(now, scope, since, until),
                Finding::Positions { scope, asked, rows } => self.on_positions(shared, scope, asked, &rows),
                Finding::Lookup { key, decisive, found } => self.on_lookup(shared, (key, asked), decisive, found),
                Finding::Swept(swept) => self.on_swept(shared, swept),
                Finding::Balances { asked, rows } => self.on_balances(shared, asked, rows),
                Finding::Marks(marks) => {
                    marks.into_iter().for_each(|(market, mark)| self.feeds.on_mark(now, market, mark, &mut shared.out));
                }
                Finding::Rules => {
                    self.read_contracts();
                    if let Some(market) = self.positions.market_of_unread_coin() {
                        self.recovery.check_position(self.venue.profile(), market, now);
                        self.wake();
                    }
                    self.markets.on_terms_changed(now);
                    self.touch(Topic::Markets);
                }
                Finding::Failure { query, what, why } => {
                    self.warn(now, &format!("{what} failed: {why}"));
                    self.on_unread(shared, &query, why);
                }
            }
            self.apply_changes(shared);
        }
    }

    fn on_unread(&mut self, shared: &mut Shared, query: &Query, why: String) {
        match query {
            Query::Positions { scope, .. } => self.holdings.positions_mut(*scope).on_failed(shared.now, why),
            Query::Balances => self.holdings.balances.on_failed(shared.now, why),
            Query::Marks(markets) => {
                markets.iter().for_each(|market| self.feeds.on_mark_lost(*market, &mut shared.out))
            }
            _ => {}
        }
    }

    pub(super) fn markets_in(&self, scope: usize) -> Vec<MarketId> {
        self.markets.ids().filter(|market| self.venue.profile().markets[*market].scope == scope).collect()
    }

    fn on_listing(&mut self, shared: &mut Shared, Listing { scope, started, seen }: Listing) {
        let markets = &self.venue.profile().markets;
        self.orders.on_listing(shared.now, started, |market| markets[market].scope == scope, |id| seen.contains(id));
        // The caps have to know of other people's orders first.
        self.apply_changes(shared);
        for market in self.markets_in(scope) {
            self.scheduler.caps.on_listing(shared.now, self.venue.profile(), &self.orders, market, started);
            self.recovery.listings.on_applied(market);
            // An amend that was to trim a stop may have failed.
            self.stops.doubt(market);
        }
    }

    fn on_fills_read(&mut self, now: Time, scope: usize, since: Time, until: Time) {
        let markets = &self.venue.profile().markets;
        for key in self.orders.select(None, |order| order.is_owed_fills() && markets[order.market()].scope == scope) {
            let order = &self.orders[key];
            let whole = order.first_sent().is_some_and(|sent| sent >= since);
            let give_up = whole && order.owed_since().is_some_and(|owed| owed + FILL_PATIENCE < now);
            let complete = whole || !self.recovery.listings.has_gap(order.market());
            self.orders.on_fills_read(key, if complete { until } else { Time(0) }, give_up);
            if give_up {
                self.warn(now, "the venue reported more of an order filled than its list of fills shows");
            }
        }
    }

    /// Whether a lookup by a bot's client id has found an order that only has the same one.
    fn is_namesake(&self, key: OrderKey, report: &mut Report) -> bool {
        let Some(order) = self.orders.get(key).filter(|order| order.place().native.is_some()) else { return false };
        self.orders.identify(report, |at| self.venue.time_ms(at));
        report.wire.is_none() && order.venue_id() != Some(&report.venue_id)
    }

    fn on_lookup(
        &mut self,
        shared: &mut Shared,
        (key, asked): (OrderKey, Time),
        decisive: bool,
        mut found: Option<Option<Box<Report>>>,
    ) {
        if let Some(sighted) = &mut found {
            sighted.take_if(|report| self.is_namesake(key, report));
        }
        let sighting = match &found {
            Some(Some(report)) if decisive => Sighting::Present(report.status.clone()),
            Some(None) if decisive => Sighting::Absent,
            _ => Sighting::Nothing,
        };
        if let Some(Some(report)) = found {
            if let Some(order) = self.orders.get(key).filter(|order| order.is_working() && !report.status.is_open()) {
                let link = self.venue.profile().markets[order.market()].reports;
                self.links.on_missed_report(link, order.first_sent().unwrap_or(asked));
            }
            self.on_report(shared, *report);
        }
        self.orders.on_lookup(key, shared.now, asked, sighting, decisive);
    }
}
