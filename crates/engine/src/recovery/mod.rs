//! What one account has to ask the venue: its tasks, the trading rules, listings, positions and lookups, and the balances
//! and mark prices that strategies want.
//!
//! [`Recovery::on_cue`] hears what may call for a read, and [`Recovery::wanted_reads`] names the calls that are due. Their
//! answers come back to [`Recovery::on_answer`], which says what they mean for the other parts.

mod listings;
mod lookups;
mod messages;
mod pages;
mod poll;
mod positions;
mod rules;
mod tasks;
#[cfg(test)]
mod tests;
mod unknown_fills;

use std::time::Duration;

use ordergate_base::time::{Time, ms, secs};
use ordergate_protocol::{Name, OrderState};
use ordergate_venue::wire::WireId;
use ordergate_venue::{Availability, Execution, Found, MarketId, OrderRef, Profile, Query, Report};

pub(super) use self::listings::Listing;
use self::listings::{FILL_WAIT, Listings};
use self::lookups::Lookups;
pub(super) use self::messages::{Answer, Cue, Demand, Finding, Start, View};
use self::poll::Poll;
use self::positions::{Comparison, Positions};
use self::rules::Rules;
use self::tasks::Tasks;
use self::unknown_fills::UnknownFills;
use super::alarm::Alarm;
use super::orders::{Order, OrderKey};
use super::positions::Reading;

/// How long the venue's positions may take to show a fill.
const POSITION_LAG: Duration = secs(1);
/// A market that waits for a read is shown as down once the read has failed this often.
const FAILURES_TO_GIVE_UP: u32 = 3;

pub(super) struct Recovery {
    tasks: Tasks,
    rules: Rules,
    listings: Listings,
    lookups: Lookups,
    unknown_fills: UnknownFills,
    positions: Positions,
    /// Of the spot positions with the balances.
    coins: Comparison,
    balances: Poll,
    marks: Poll,
    reconcile_every: Duration,
}

impl Recovery {
    pub fn new(now: Time, profile: &Profile, reconcile_every: Duration, start: Start) -> Recovery {
        let mut recovery = Recovery {
            tasks: Tasks::new(profile, start.not_before),
            rules: Rules::new(profile),
            listings: Listings::new(start.read_until),
            lookups: Lookups::default(),
            unknown_fills: UnknownFills::default(),
            positions: Positions::default(),
            coins: Comparison::new(now),
            balances: Poll::new(ms(500)),
            marks: Poll::new(secs(1)),
            reconcile_every,
        };
        recovery.apply_profile(now, profile, reconcile_every, &mut Alarm::new(now));
        recovery.listings.look_back_to_crash(start.crashed_at);
        if start.is_guest {
            // Logins with a wrong key would spend the budget that the run with the right one needs.
            recovery.tasks.retry_slowly();
        }
        recovery
    }

    pub fn apply_profile(&mut self, now: Time, profile: &Profile, reconcile_every: Duration, alarm: &mut Alarm) {
        alarm.ring();
        self.rules.apply_profile(now, profile);
        self.listings.apply_profile(now, profile);
        self.positions.resize(now, profile.scopes);
        self.reconcile_every = reconcile_every;
    }

    // What is known.

    pub fn are_tasks_done(&self) -> bool {
        self.tasks.are_done()
    }

    /// `None` until the market's trading rules have been read.
    pub fn availability(&self, market: MarketId) -> Option<Availability> {
        self.rules.availability(market)
    }

    pub fn is_unlisted(&self, market: MarketId) -> bool {
        self.rules.is_unlisted(market)
    }

    /// Whether the market's open orders are known.
    pub fn is_synced(&self, market: MarketId) -> bool {
        self.listings.is_synced(market)
    }

    /// Whether reports of the market have been missed, and not yet made up for.
    pub fn has_gap(&self, market: MarketId) -> bool {
        self.listings.has_gap(market)
    }

    /// Whether every fill in the market reaches us. One that the venue no longer lists has none.
    pub fn is_followed(&self, market: MarketId) -> bool {
        !self.has_gap(market) || self.is_unlisted(market)
    }

    /// Whether a position may still change by an order that left without a record.
    pub fn may_lack_own_fills(&self) -> bool {
        self.unknown_fills.may_be_ours()
    }

    /// Whether anybody's fill in the market may be missing from the books.
    pub fn may_lack_fills(&self, market: MarketId) -> bool {
        !self.is_followed(market) || self.listings.owes_fills(market) || !self.unknown_fills.is_empty()
    }

    /// Whether no missed fill is still being read.
    pub fn are_fills_read(&self, market: MarketId) -> bool {
        !self.listings.is_catching_up(market) && !self.may_lack_own_fills()
    }

    /// Whether what happened in the market before this run has yet to be found out.
    pub fn is_starting(&self, market: MarketId) -> bool {
        !self.listings.was_ever_synced(market) || self.may_lack_own_fills()
    }

    pub fn was_ever_listed(&self, market: MarketId) -> bool {
        self.listings.was_ever_listed(market)
    }

    pub fn listed_at(&self, market: MarketId) -> Option<Time> {
        self.listings.listed_at(market)
    }

    pub fn rules_read_at(&self, market: MarketId) -> Option<Time> {
        self.rules.read_at(market)
    }

    /// Why the market's orders or rules cannot be read, once that has failed often enough.
    pub fn failure(&self, market: MarketId) -> Option<&str> {
        self.listings.failure(market).or(self.rules.failure(market))
    }

    // What calls for a read.

    pub fn on_cue(&mut self, now: Time, profile: &Profile, cue: Cue, alarm: &mut Alarm) {
        let mut due = now;
        match cue {
            Cue::ReportsLost { link, last_heard } => self.listings.on_reports_lost(profile, link, last_heard),
            Cue::ReportsBack(link) => self.listings.on_reports_back(now, profile, link),
            Cue::Replayed { link, complete } => self.listings.on_replayed(now, profile, link, complete),
            Cue::ListBy(market, at) => self.listings.list_by(market, at),
            Cue::ListNow(market) => self.listings.list_now(now, market),
            Cue::Listed(market) => self.listings.on_applied(market),
            Cue::Synced(market) => {
                self.listings.on_synced(market);
                self.compare_by(profile, market, now);
            }
            Cue::Swept(market) => self.listings.distrust_replay(market),
            Cue::PositionMoved(market) => {
                due = now + POSITION_LAG;
                self.compare_by(profile, market, due);
            }
            Cue::ComparePosition(market) => self.compare_by(profile, market, now),
            Cue::RulesInDoubt(market) => due = self.rules.blame(market),
            Cue::Refresh(market) => {
                self.rules.read_now(now, market);
                self.listings.list_now(now, market);
            }
            Cue::MarketAdded { wildcard } => self.listings.add_under(wildcard),
            Cue::TaskDue(task) => self.tasks.hasten(now, task),
            Cue::RetryTasks => self.tasks.retry_now(now),
            Cue::KeyChanged => {
                self.tasks.retry_now(now);
                self.listings.retry_now(now);
            }
        }
        alarm.set(due);
    }

    fn compare_by(&mut self, profile: &Profile, market: MarketId, at: Time) {
        let market = &profile.markets[market];
        if market.has_position { self.positions.read_by(market.scope, at) } else { self.coins.make_by(at) }
    }

    pub fn on_order_changed(&mut self, now: Time, order: &Order, alarm: &mut Alarm) {
        if let Some(since) = order.owed_since() {
            alarm.set(self.listings.on_owed(order.market(), since));
        }
        // A trailing stop has no client id to be looked up by, so only a listing finds it.
        if order.place().is_trailing() && order.state() == OrderState::Unknown {
            self.listings.list_by(order.market(), now);
            alarm.ring();
        }
    }

    /// The rules of a dormant market are not read again.
    pub fn set_dormant(&mut self, market: MarketId, is_dormant: bool) {
        self.rules.set_dormant(market, is_dormant);
    }

    /// Holds the fill back until its order, which may be a stop that the venue has made for us, has been looked up. Returns
    /// whether there was room.
    pub fn hold_fill_of_stop(&mut self, now: Time, market: MarketId, fill: &Execution, alarm: &mut Alarm) -> bool {
        alarm.ring();
        self.unknown_fills.hold(now, market, fill)
    }

    /// Likewise for an order that may have left without a record.
    pub fn hold_unrecorded_fill(&mut self, now: Time, market: MarketId, fill: &Execution, alarm: &mut Alarm) -> bool {
        alarm.ring();
        self.unknown_fills.hold_unrecorded(now, market, fill)
    }

    /// The order has been reported, so its fills need wait no longer.
    pub fn release_fills(&mut self, venue_id: &Name) -> Vec<Execution> {
        self.unknown_fills.release(venue_id)
    }

    // What is asked.

    pub fn queue_lookup(&mut self, key: OrderKey) {
        self.lookups.push(key);
    }

    /// It stays the next until it is sent or skipped.
    pub fn next_lookup(&self) -> Option<OrderKey> {
        self.lookups.first()
    }

    pub fn skip_lookup(&mut self) {
        self.lookups.skip();
    }

    pub fn on_lookup_sent(&mut self, id: WireId, decisive: bool) {
        self.lookups.on_sent(id, decisive);
    }

    /// The venue's own tasks that are due, such as logins.
    pub fn wanted_tasks(&self, view: &View<'_>, alarm: &mut Alarm) -> Vec<Query> {
        let mut queries = Vec::new();
        self.tasks.wanted(view.now, view.authorised, alarm, &mut queries);
        queries
    }

    /// Adds the reads that are due, lookups of our orders apart, most urgent first.
    pub fn wanted_reads(&mut self, view: &View<'_>, alarm: &mut Alarm, queries: &mut Vec<Query>) {
        let now = view.now;
        if view.authorised {
            self.listings.wanted(view, alarm, queries);
            self.unknown_fills.wanted(now, alarm, queries);
            // Fills come first, so that as little as possible is left to explain.
            let may_begin = |scope| {
                let mut markets = view.profile.markets.iter().enumerate();
                let is_due = |id| view.used[id] && (!self.listings.has_gap(id) || self.rules.is_unlisted(id));
                !self.listings.is_busy(scope)
                    && self.unknown_fills.is_empty()
                    && markets.any(|(id, spec)| spec.scope == scope && spec.has_position && is_due(id))
            };
            self.positions.wanted((now, &view.demand.position_scopes), may_begin, alarm, queries);
            if (view.demand.balances || self.are_coins_due(view, alarm)) && self.balances.may_go(now, alarm) {
                queries.push(Query::Balances);
            }
        }
        let is_wanted = |market| view.used[market] || self.rules.availability(market).is_some();
        if self.tasks.any_answered() {
            self.rules.wanted(now, is_wanted, alarm, queries);
            if !view.demand.marks.is_empty() && self.marks.may_go(now, alarm) {
                queries.push(Query::Marks(view.demand.marks.clone()));
            }
        }
    }

    fn are_coins_due(&self, view: &View<'_>, alarm: &mut Alarm) -> bool {
        let mut spot = view.profile.markets.iter().filter(|market| !market.has_position);
        alarm.has_come(view.now, self.coins.due) && !spot.any(|market| self.listings.is_busy(market.scope))
    }

    /// The time up to which every fill has been heard or read, and booked.
    pub fn read_until(&self, view: &View<'_>) -> Option<Time> {
        let heard = |market: MarketId| {
            self.listings.gap(market).or(view.links.last_heard(view.profile.markets[market].reports))
        };
        // A market that is shut out and has nothing at stake must not hold the others back for good.
        let counts =
            |market: &MarketId| view.used[*market] && (view.is_at_stake(*market) || !self.listings.has_gap(*market));
        let until = (0..view.used.len()).filter(counts).map(heard).min().flatten();
        // The next run has to read again what this one has yet to book.
        let unsettled = view.positions.unsettled_since_ms(view.now).map_or(Time::NEVER, |time| Time(0) + ms(time));
        Some(until?.min(unsettled))
    }

    pub fn on_sent(&mut self, now: Time, query: &Query) {
        match query {
            Query::Task(task) => self.tasks.on_sent(*task),
            Query::Rules(market) => self.rules.on_sent(*market),
            Query::RuleList(first) => self.rules.on_list_sent(*first),
            Query::OpenOrders { scope, .. } | Query::Fills { scope, .. } => self.listings.on_sent(now, *scope),
            Query::Positions { scope, .. } => self.positions.on_sent(now, *scope),
            Query::Balances => {
                self.balances.on_sent(now);
                self.coins.on_begun(now);
            }
            Query::Marks(_) => self.marks.on_sent(now),
            Query::Lookup { key: OrderRef::Venue(id), .. } => self.unknown_fills.on_sent(id),
            Query::Lookup { .. } | Query::Sweep(_) | Query::Raw(_) => {}
        }
    }

    // What the answers mean.

    pub fn on_coins_compared(
        &mut self,
        now: Time,
        profile: &Profile,
        asked: Time,
        verdict: Reading,
        random: &mut fastrand::Rng,
    ) {
        if let Some(since) = self.coins.on_made(now, (asked, verdict), random) {
            for spot in profile.markets.iter().filter(|market| !market.has_position) {
                self.listings.read_fills(spot.scope, since);
            }
        }
    }

    pub fn on_compared(&mut self, now: Time, scope: usize, asked: Time, verdict: Reading, random: &mut fastrand::Rng) {
        if let Some(since) = self.positions.on_compared(now, scope, (asked, verdict), random) {
            self.listings.read_fills(scope, since);
        }
    }

    pub fn on_answer(
        &mut self,
        now: Time,
        profile: &Profile,
        answer: Answer,
        random: &mut fastrand::Rng,
        alarm: &mut Alarm,
    ) -> Vec<Finding> {
        alarm.ring();
        let Answer { id, query, found, denied } = answer;
        let mut findings = Vec::new();
        let Err(why) = found.and_then(|found| self.take_in(now, id, &query, found, random, &mut findings)) else {
            return findings;
        };
        let what = match query {
            Query::Task(task) => {
                self.tasks.on_failed(now, task, random);
                profile.tasks[task].name.to_owned()
            }
            Query::Rules(market) => {
                self.rules.on_failed(now, market, &format!("reading its trading rules fails: {why}"), random);
                let name = if profile.rules_together { "the markets" } else { &profile.markets[market].name };
                format!("reading the trading rules of {name}")
            }
            Query::RuleList(first) => {
                self.rules.end_list(first);
                "reading the list of markets".to_owned()
            }
            Query::OpenOrders { scope, .. } | Query::Fills { scope, .. } => {
                self.listings.on_failed(now, scope, (&format!("reading its orders fails: {why}"), denied), random);
                "reading the open orders and fills".to_owned()
            }
            Query::Positions { scope, .. } => {
                self.positions.on_failed(now, scope, random);
                "reading the positions".to_owned()
            }
            Query::Balances => {
                self.balances.on_failed(now, random);
                self.coins.on_failed(now);
                "reading the balances".to_owned()
            }
            Query::Marks(_) => {
                self.marks.on_failed(now, random);
                "reading the mark prices".to_owned()
            }
            Query::Lookup { .. } | Query::Sweep(_) | Query::Raw(_) => {
                findings.extend(self.on_looked_up(now, id, &query, None));
                "looking up an order".to_owned()
            }
        };
        findings.push(Finding::Failure { query, what, why });
        findings
    }

    fn take_in(
        &mut self,
        now: Time,
        id: WireId,
        query: &Query,
        found: Found,
        random: &mut fastrand::Rng,
        findings: &mut Vec<Finding>,
    ) -> Result<(), String> {
        match (query, found) {
            (Query::Task(task), Found::More) => self.tasks.on_more(now, *task),
            (Query::Task(task), Found::Task(again)) => self.tasks.on_done(now, *task, again),
            (Query::Rules(market), Found::More) => self.rules.on_more(*market),
            (Query::Rules(market), Found::Rules(found)) => {
                self.rules.on_read(now, *market, found);
                findings.push(Finding::Rules);
            }
            (Query::RuleList(first), Found::Rules(found)) => {
                self.rules.end_list(*first);
                self.rules.on_read(now, *first, found);
                findings.push(Finding::Rules);
            }
            (Query::OpenOrders { scope, .. }, Found::Orders(reports, next)) => {
                let last =
                    self.listings.on_orders(*scope, reports.iter().map(|report| report.venue_id.clone()), next)?;
                findings.push(Finding::Reports(reports));
                if last && let Some((listing, goes_on)) = self.listings.end_listing(*scope) {
                    findings.push(Finding::Listing(listing));
                    if !goes_on {
                        self.end_walk(now, *scope, random, findings);
                    }
                }
            }
            (Query::Fills { scope, .. }, Found::Fills(mut fills, next)) => {
                let last = self.listings.on_fills(*scope, next)?;
                fills.sort_by_key(|fill| fill.time_ms);
                findings.push(Finding::Fills(fills));
                if last {
                    self.end_walk(now, *scope, random, findings);
                }
            }
            (Query::Positions { scope, .. }, Found::Positions(page, next)) => {
                let reading = self.positions.on_page(*scope, page, next)?;
                findings.extend(reading.map(|(asked, rows)| Finding::Positions { scope: *scope, asked, rows }));
            }
            (Query::Balances, Found::Balances(rows)) => {
                findings.push(Finding::Balances { asked: self.balances.on_read(), rows });
            }
            (Query::Marks(_), Found::Marks(marks)) => {
                self.marks.on_read();
                findings.push(Finding::Marks(marks));
            }
            (Query::Lookup { .. }, Found::Order(report)) => {
                findings.extend(self.on_looked_up(now, id, query, Some(report)));
            }
            _ => return Err("the reply is of another kind".into()),
        }
        Ok(())
    }

    /// `found` is `None` if the lookup failed.
    fn on_looked_up(
        &mut self,
        now: Time,
        id: WireId,
        query: &Query,
        found: Option<Option<Box<Report>>>,
    ) -> Option<Finding> {
        if let Some((key, decisive)) = self.lookups.take(id) {
            return Some(Finding::Lookup { key, decisive, found });
        }
        let Query::Lookup { key: OrderRef::Venue(venue_id), .. } = query else { return None };
        let is_absent = matches!(found, Some(None));
        Some(match found.flatten().filter(|report| report.venue_id == *venue_id) {
            Some(report) => Finding::Reports(vec![*report]),
            None => Finding::UnexplainedFills(self.unknown_fills.on_missed(now, venue_id, is_absent)),
        })
    }

    fn end_walk(&mut self, now: Time, scope: usize, random: &mut fastrand::Rng, findings: &mut Vec<Finding>) {
        let Some(walk) = self.listings.end_walk(now, scope, self.reconcile_every, random) else { return };
        if !walk.covered.is_empty() {
            findings.push(Finding::Synced(walk.covered));
        }
        // The list of fills may lag as much as the stream does.
        findings.extend(walk.fills_since.map(|since| Finding::FillsRead {
            scope,
            since,
            until: walk.started - FILL_WAIT,
        }));
    }
}
