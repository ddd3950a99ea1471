//! Routes the venue's reports and fills, and what the gateway's own calls find.

use ordergate_base::time::Time;
use ordergate_protocol::{Balance, PositionCause};
use ordergate_venue::{Execution, Forced, Found, MarketId, Position, Query, Report, Status};

use super::Account;
use crate::orders::{Heard, OrderKey, Orphan, Reason};
use crate::positions::{Occasion, Positions, Reading};
use crate::recovery::{Answer, Cue, Finding, Listing};
use crate::shared::Shared;
use crate::sweeps::Swept;
use crate::unrecorded::{self, Verdict};
use crate::viewers::Topic;
use crate::{evidence, failover};

/// An open order with our tag that the account has no record of. Whose it is takes a look at all accounts.
pub struct FoundOrphan {
    pub orphan: Orphan,
    /// Its market had not been listed before.
    pub is_found_at_start: bool,
}

impl Account {
    pub(super) fn on_report(&mut self, shared: &mut Shared, mut report: Report) {
        self.orders.identify(&mut report, |at| self.venue.time_ms(at));
        match &mut report.status {
            Status::Rejected(error) => self.redact_error(error),
            Status::Unreadable => self.unread.on_message(&self.settings.name, "an order's status"),
            _ => {}
        }
        if report.made_from.is_some() {
            // Its owner hears of the order before any fill of it.
            self.edit(shared, |books| books.orders.take_attached(books.now, &report, || books.ids.next_id()));
        }
        if !self.orders.knows(report.wire, &report.venue_id) {
            self.on_unknown_order(shared, &report);
        }
        let waiting_fills = self.recovery.release_fills(&report.venue_id);
        self.together(shared, |account, shared| {
            if let Some(orphan) = account.edit(shared, |books| books.orders.on_report(books.now, report)) {
                let is_found_at_start = !account.recovery.was_ever_listed(orphan.market);
                account.orphans.push(FoundOrphan { orphan, is_found_at_start });
            }
            for fill in &waiting_fills {
                account.take_fill(shared, fill, Heard::Listed);
            }
        });
    }

    fn on_unknown_order(&mut self, shared: &mut Shared, report: &Report) {
        match unrecorded::judge(&self.view(shared), report, shared.ids.last_id()) {
            Some(Verdict::Exit(wire, exit)) => {
                let owner = &exit.owner;
                self.warn(
                    shared.now,
                    &format!("order {} left without a record, and is {owner}'s exit", report.venue_id),
                );
                shared.authority.on_recorded_late(wire);
                shared.out.record(shared.authority.gaps().record());
                let key = shared.ids.next_id();
                self.unrecorded.on_exit_booked(&self.orders, key);
                return self.edit(shared, |books| books.orders.adopt(key, books.now, *exit, report.clone()));
            }
            Some(Verdict::JournalIsOlder) => {
                shared.authority.on_lost_order(shared.now, self.name(), &report.venue_id, &mut shared.ids);
            }
            None => {}
        }
        if let Some(market) = report.market
            && report.has_traded()
        {
            self.doubt_position(shared, market);
        }
    }

    /// Takes on an open order of ours that no strategy owns.
    pub fn take_orphan(&mut self, shared: &mut Shared, FoundOrphan { orphan, is_found_at_start }: FoundOrphan) {
        let key = shared.ids.next_id();
        let venue_id = &orphan.report.venue_id;
        let stays = unrecorded::may_stay(&self.view(shared), &orphan);
        let fate = if stays { "it is a stop, and stays" } else { "cancelling it" };
        self.warn(shared.now, &format!("order {venue_id} bears this gateway's tag but has no owner; {fate}"));
        if is_found_at_start && shared.authority.gaps().lacks(orphan.wire) {
            shared.authority.on_lost_order(shared.now, self.name(), venue_id, &mut shared.ids);
        }
        let order = unrecorded::unowned_order(&self.view(shared), &orphan, key);
        self.edit(shared, |books| {
            books.orders.adopt(key, books.now, order, orphan.report);
            if !stays {
                books.orders.cancel(key, books.now, Reason::UNOWNED);
            }
        });
    }

    /// Counts it as somebody else's.
    pub fn disown(&mut self, shared: &mut Shared, orphan: &Orphan) {
        self.edit(shared, |books| books.orders.disown(books.now, orphan));
    }

    /// A fill of an order that we have not heard of, and that may be ours, waits until the order has been looked up.
    pub(super) fn on_fill(&mut self, shared: &mut Shared, fill: &Execution, heard: Heard) {
        let now = shared.now;
        if let Some(Forced { market, cause: PositionCause::Stop, .. }) = fill.forced
            && self.checkpoint.is_news(fill)
            && self.orders.may_own_stop(market, &fill.venue_id)
            && self.recovery.hold_fill_of_stop(now, market, fill, &mut self.alarm)
        {
            return;
        }
        if let Some(market) = fill.market
            && unrecorded::may_be_of_ours(&self.view(shared), market, fill, shared.ids.last_id())
            && self.recovery.hold_unrecorded_fill(now, market, fill, &mut self.alarm)
        {
            return;
        }
        self.take_fill(shared, fill, heard);
    }

    fn take_fill(&mut self, shared: &mut Shared, fill: &Execution, heard: Heard) {
        let now = shared.now;
        // Our own stop's fill is noted too, or it would pass for nobody's once its order is forgotten.
        let is_news = fill.forced.is_some() && self.checkpoint.take_forced(fill);
        let forced = match fill.forced {
            Some(forced) if !self.orders.knows(None, &fill.venue_id) => forced,
            _ => return self.edit(shared, |books| books.orders.on_fill(now, fill, heard)),
        };
        if is_news {
            let market = self.view(shared).market_name(forced.market);
            let cause = forced.cause.word();
            self.warn(now, &format!("the venue has closed {} of the position in {market}: {cause}", fill.qty));
            self.together(shared, |account, shared| {
                account.edit(shared, |books| books.positions.on_forced(now, forced, fill));
                account.doubt_position(shared, forced.market);
            });
        } else if !self.checkpoint.has_taken(fill) {
            // A reading may have booked it already.
            self.edit(shared, |books| books.positions.note(now, fill.clone()));
            if heard == Heard::Streamed {
                self.doubt_position(shared, forced.market);
            }
        }
    }

    /// The answer to one of the gateway's own calls, which left at `asked`.
    pub(super) fn on_answer(&mut self, shared: &mut Shared, asked: Time, answer: Answer) {
        if let Query::Sweep(market) = answer.query {
            return self.on_sweep_answered(shared, market, answer.found);
        }
        let profile = self.venue.profile();
        for finding in self.recovery.on_answer(shared.now, profile, answer, &mut shared.random, &mut self.alarm) {
            self.on_finding(shared, asked, finding);
        }
    }

    fn on_finding(&mut self, shared: &mut Shared, asked: Time, finding: Finding) {
        let now = shared.now;
        match finding {
            Finding::Reports(reports) => reports.into_iter().for_each(|report| self.on_report(shared, report)),
            Finding::Fills(fills) => fills.iter().for_each(|fill| self.on_fill(shared, fill, Heard::Listed)),
            Finding::UnexplainedFills(fills) => {
                for fill in &fills {
                    if unrecorded::is_of_lost_order(&self.view(shared), fill) {
                        shared.authority.on_lost_order(now, self.name(), &fill.venue_id, &mut shared.ids);
                    }
                    self.take_fill(shared, fill, Heard::Listed);
                }
            }
            Finding::Listing(listing) => self.on_listing(shared, listing),
            Finding::Synced(markets) => markets.into_iter().for_each(|market| self.cue(now, Cue::Synced(market))),
            Finding::FillsRead { scope, since, until } => self.on_fills_read(shared, scope, since, until),
            Finding::Positions { scope, asked, rows } => self.on_positions(shared, scope, asked, &rows),
            Finding::Lookup { key, decisive, found } => self.on_lookup(shared, key, asked, decisive, found),
            Finding::Balances { asked, rows } => self.on_balances(shared, asked, rows),
            Finding::Marks(marks) => {
                for (market, mark) in marks {
                    self.feeds.on_mark(now, market, mark, &mut shared.out);
                }
            }
            Finding::Rules => {
                self.read_contracts(shared);
                if let Some(market) = self.positions.market_of_unread_coin() {
                    self.cue(now, Cue::ComparePosition(market));
                }
                self.markets.on_terms_changed(now);
                self.viewers.touch(Topic::Markets, &mut self.alarm);
            }
            Finding::Failure { query, what, why } => {
                self.warn(now, &format!("{what} failed: {why}"));
                match query {
                    Query::Positions { scope, .. } => self.holdings.positions_mut(scope).on_failed(now, why),
                    Query::Balances => self.holdings.balances.on_failed(now, why),
                    Query::Marks(markets) => {
                        markets.iter().for_each(|id| self.feeds.on_mark_lost(*id, &mut shared.out))
                    }
                    _ => {}
                }
            }
        }
    }

    /// What became of each order is looked up: the venue's count cannot tell a cancel from a fill just before it.
    fn on_sweep_answered(&mut self, shared: &mut Shared, market: MarketId, found: Result<Found, String>) {
        let now = shared.now;
        let can_look_up = failover::can_look_up(&self.view(shared));
        match self.sweeps.on_answer(now, market, found, can_look_up, &mut shared.random, &mut self.alarm) {
            Err(why) => self.warn(now, &format!("cancelling by REST failed: {why}")),
            Ok(None) => {}
            Ok(Some(Swept { is_empty })) => {
                let keys = self.view(shared).working_in(market);
                self.cue(now, Cue::Swept(market));
                self.edit(shared, |books| {
                    for key in keys {
                        let is_off_book = is_empty && !books.orders[key].is_in_doubt();
                        books.orders.on_swept(key, now, is_off_book);
                    }
                    books.orders.on_foreign_swept(market);
                });
            }
        }
    }

    fn on_listing(&mut self, shared: &mut Shared, Listing { scope, started, seen }: Listing) {
        // The caps have to know of other people's orders first.
        self.edit(shared, |books| {
            let is_in_scope = |market: MarketId| books.venue.profile().markets[market].scope == scope;
            books.orders.on_listing(books.now, started, is_in_scope, |id| seen.contains(id));
        });
        for market in self.view(shared).markets_in(scope) {
            self.scheduler.on_listing(shared.now, self.venue.profile(), &self.orders, market, started);
            self.cue(shared.now, Cue::Listed(market));
            // An amend that was to trim a stop may have failed.
            self.stops.doubt(market);
        }
    }

    fn on_fills_read(&mut self, shared: &mut Shared, scope: usize, since: Time, until: Time) {
        let orders = evidence::fills_read(&self.view(shared), scope, since, until);
        if orders.iter().any(|order| order.gives_up) {
            self.warn(shared.now, "the venue reported more of an order filled than its list of fills shows");
        }
        self.edit(shared, |books| {
            for order in orders {
                books.orders.on_fills_read(order.key, order.until, order.gives_up);
            }
        });
    }

    fn on_lookup(
        &mut self,
        shared: &mut Shared,
        key: OrderKey,
        asked: Time,
        decisive: bool,
        found: Option<Option<Box<Report>>>,
    ) {
        let (result, report) = evidence::lookup(&self.view(shared), key, decisive, found);
        if let Some(report) = report {
            if let Some(order) = self.orders.get(key)
                && order.is_working()
                && !report.status.is_open()
            {
                let link = self.venue.profile().markets[order.market()].reports;
                self.links.on_missed_report(link, order.first_sent().unwrap_or(asked));
            }
            self.on_report(shared, *report);
        }
        self.edit(shared, |books| books.orders.on_lookup(key, books.now, asked, result, decisive));
    }

    fn on_positions(&mut self, shared: &mut Shared, scope: usize, asked: Time, rows: &[Position]) {
        self.holdings.positions_mut(scope).on_reading(asked, rows.iter().map(|row| (row.leg, *row)));
        self.viewers.touch(Topic::Positions, &mut self.alarm);
        let markets = evidence::comparable_markets(&self.view(shared), scope);
        if markets.iter().any(|market| !self.positions.is_read(*market)) {
            self.markets.on_terms_changed(shared.now);
        }
        let verdict = self.compare(shared, asked, |positions, occasion| {
            let verdicts = markets.iter().map(|market| positions.on_positions(occasion, *market, rows));
            verdicts.max().unwrap_or(Reading::Agrees)
        });
        self.recovery.on_compared(shared.now, scope, asked, verdict, &mut shared.random);
    }

    fn on_balances(&mut self, shared: &mut Shared, asked: Time, rows: Vec<Balance>) {
        let verdict = self.compare(shared, asked, |positions, occasion| positions.on_balances(occasion, &rows));
        self.recovery.on_coins_compared(shared.now, self.venue.profile(), asked, verdict, &mut shared.random);
        self.holdings.balances.on_reading(asked, rows.into_iter().map(|row| (row.asset.clone(), row)));
        self.viewers.touch(Topic::Balances, &mut self.alarm);
    }

    fn compare(
        &mut self,
        shared: &mut Shared,
        asked: Time,
        read: impl FnOnce(&mut Positions, &Occasion<'_>) -> Reading,
    ) -> Reading {
        let verdict = self.edit(shared, |books| {
            let comparison = evidence::Comparison {
                now: books.now,
                asked,
                venue: books.venue,
                orders: books.orders,
                recovery: books.recovery,
                checkpoint: books.checkpoint,
            };
            comparison.make(books.positions, read)
        });
        self.checkpoint.leave_forced_until(self.positions.read_until_ms());
        verdict
    }
}
