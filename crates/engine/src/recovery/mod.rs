//! What one account has to ask the venue: its tasks, the trading rules, listings, positions, lookups and sweeps,
//! and the balances and mark prices that strategies want.
//!
//! [`Recovery::wanted`] names the calls that are due. Their answers come back to [`Recovery::on_answer`], which says
//! what they mean for the other parts.

mod checkpoint;
mod listings;
mod lookups;
mod pages;
mod poll;
mod positions;
mod rules;
mod strays;
mod sweeps;
mod tasks;
#[cfg(test)]
mod tests;

use std::time::Duration;

use self::checkpoint::Checkpoint;
pub(super) use self::checkpoint::{Owed, Voided};
pub(super) use self::listings::Listing;
use self::listings::{FILL_WAIT, Listings};
use self::lookups::Lookups;
use self::poll::Poll;
use self::positions::{Comparison, Positions};
use self::rules::Rules;
use self::strays::Strays;
use self::sweeps::Sweeps;
pub(super) use self::sweeps::Swept;
use ordergate_base::time::{Time, ms, secs};
use ordergate_protocol::Balance;
use ordergate_venue::wire::WireId;
use ordergate_venue::{Execution, Found, Mark, MarketId, OrderRef, Position, Profile, Query, Report};

use self::tasks::Tasks;
use super::alarm::Alarm;
use super::links::Links;
use super::orders::{OrderKey, Orders};
use super::positions::{self as books, Reading};

/// A market that waits for a read is shown as down once the read has failed this often.
const FAILURES_TO_GIVE_UP: u32 = 3;

/// Its helpers each own their state, and the account uses them directly.
pub(super) struct Recovery {
    pub tasks: Tasks,
    pub rules: Rules,
    pub listings: Listings,
    pub lookups: Lookups,
    pub strays: Strays,
    pub sweeps: Sweeps,
    pub checkpoint: Checkpoint,
    positions: Positions,
    /// Of the spot positions with the balances.
    coins: Comparison,
    balances: Poll,
    marks: Poll,
    reconcile_every: Duration,
}

/// What the plan depends on.
pub(super) struct View<'a> {
    pub now: Time,
    pub profile: &'a Profile,
    pub authorised: bool,
    pub links: &'a Links,
    pub orders: &'a Orders,
    pub positions: &'a books::Positions,
    /// By market: whether it may trade, or still has orders.
    pub used: &'a [bool],
    pub demand: Demand,
}

/// What strategies want read now.
#[derive(Default)]
pub(super) struct Demand {
    pub position_scopes: Vec<usize>,
    pub balances: bool,
    pub marks: Vec<MarketId>,
}

impl View<'_> {
    /// Whether an order works or a position is held in the market.
    fn is_at_stake(&self, market: MarketId) -> bool {
        self.orders.of_market(market).working > 0 || self.positions.is_held(market)
    }
}

/// The venue's answer to one of the calls.
pub(super) struct Answer {
    pub id: WireId,
    pub query: Query,
    pub found: Result<Found, String>,
    /// The venue refused the key or the account.
    pub denied: bool,
    /// Orders can be looked up at present.
    pub readable: bool,
}

/// What an answer means, in the order in which it is to be applied.
pub(super) enum Finding {
    Reports(Vec<Report>),
    Listing(Listing),
    /// All that these markets have missed has been applied before this.
    Synced(Vec<MarketId>),
    Fills(Vec<Execution>),
    /// Fills of a stop that no lookup has found.
    Strays(Vec<Execution>),
    /// The scope's fills are complete from `since` up to `until`.
    FillsRead {
        scope: usize,
        since: Time,
        until: Time,
    },
    /// The caller passes its verdict to [`Recovery::on_compared`].
    Positions {
        scope: usize,
        asked: Time,
        rows: Vec<Position>,
    },
    /// `found` is `None` if the lookup failed.
    Lookup {
        key: OrderKey,
        decisive: bool,
        found: Option<Option<Box<Report>>>,
    },
    Balances {
        asked: Time,
        rows: Vec<Balance>,
    },
    Marks(Vec<(MarketId, Mark)>),
    Rules,
    Swept(Swept),
    /// `what` names the call for people.
    Failure {
        query: Query,
        what: String,
        why: String,
    },
}

impl Recovery {
    /// Nothing is asked before `not_before`.
    pub fn new(
        now: Time,
        not_before: Time,
        profile: &Profile,
        reconcile_every: Duration,
        checkpoint: Option<&str>,
    ) -> Recovery {
        let checkpoint = Checkpoint::new(now, checkpoint);
        let mut recovery = Recovery {
            tasks: Tasks::new(profile, not_before),
            rules: Rules::new(profile),
            listings: Listings::new(checkpoint.read_until()),
            lookups: Lookups::default(),
            strays: Strays::default(),
            sweeps: Sweeps::default(),
            checkpoint,
            positions: Positions::default(),
            coins: Comparison::new(now),
            balances: Poll::new(ms(500)),
            marks: Poll::new(secs(1)),
            reconcile_every,
        };
        recovery.apply_profile(now, profile, reconcile_every);
        recovery
    }

    pub fn apply_profile(&mut self, now: Time, profile: &Profile, reconcile_every: Duration) {
        self.rules.apply_profile(now, profile);
        self.listings.apply_profile(now, profile);
        self.positions.resize(now, profile.scopes);
        self.reconcile_every = reconcile_every;
    }

    /// The calls that are due, lookups of our orders apart, most urgent first.
    pub fn wanted(&mut self, view: &View<'_>, alarm: &mut Alarm) -> Vec<Query> {
        let now = view.now;
        let mut queries = Vec::new();
        self.advance_checkpoint(view);
        self.tasks.wanted(now, view.authorised, alarm, &mut queries);
        if view.authorised {
            self.sweeps.wanted(now, alarm, &mut queries);
            self.listings.wanted(view, alarm, &mut queries);
            self.strays.wanted(now, alarm, &mut queries);
            // Fills come first, so that as little as possible is left to explain.
            let may_begin = |scope| {
                let mut markets = view.profile.markets.iter().enumerate();
                let is_due = |id| view.used[id] && (!self.listings.has_gap(id) || self.rules.is_unlisted(id));
                !self.listings.is_busy(scope)
                    && self.strays.is_empty()
                    && markets.any(|(id, spec)| spec.scope == scope && spec.has_position && is_due(id))
            };
            self.positions.wanted((now, &view.demand.position_scopes), may_begin, alarm, &mut queries);
            if (view.demand.balances || self.are_coins_due(view, alarm)) && self.balances.may_go(now, alarm) {
                queries.push(Query::Balances);
            }
        }
        let is_wanted = |market| view.used[market] || self.rules.availability(market).is_some();
        if self.tasks.any_answered() {
            self.rules.wanted(now, is_wanted, alarm, &mut queries);
            if !view.demand.marks.is_empty() && self.marks.may_go(now, alarm) {
                queries.push(Query::Marks(view.demand.marks.clone()));
            }
        }
        queries
    }

    fn are_coins_due(&self, view: &View<'_>, alarm: &mut Alarm) -> bool {
        let mut spot = view.profile.markets.iter().filter(|market| !market.has_position);
        alarm.has_come(view.now, self.coins.due) && !spot.any(|market| self.listings.is_busy(market.scope))
    }

    fn advance_checkpoint(&mut self, view: &View<'_>) {
        let heard = |market: MarketId| {
            self.listings.gap(market).or(view.links.last_heard(view.profile.markets[market].reports))
        };
        // A market that is shut out and has nothing at stake must not hold the others back for good.
        let counts =
            |market: &MarketId| view.used[*market] && (view.is_at_stake(*market) || !self.listings.has_gap(*market));
        let until = (0..view.used.len()).filter(counts).map(heard).min().flatten();
        // The next run has to read again what this one has yet to book.
        let unsettled = view.positions.unsettled_since_ms(view.now).map_or(Time::NEVER, |time| Time(0) + ms(time));
        until.into_iter().for_each(|until| self.checkpoint.advance(until.min(unsettled)));
    }

    pub fn on_sent(&mut self, now: Time, query: &Query) {
        match query {
            Query::Task(task) => self.tasks.on_sent(*task),
            Query::Rules(market) => self.rules.on_sent(*market),
            Query::RuleList(first) => self.rules.on_list_sent(*first),
            Query::Sweep(market) => self.sweeps.on_sent(*market),
            Query::OpenOrders { scope, .. } | Query::Fills { scope, .. } => self.listings.on_sent(now, *scope),
            Query::Positions { scope, .. } => self.positions.on_sent(now, *scope),
            Query::Balances => {
                self.balances.on_sent(now);
                self.coins.on_begun(now);
            }
            Query::Marks(_) => self.marks.on_sent(now),
            Query::Lookup { key: OrderRef::Venue(id), .. } => self.strays.on_sent(id),
            Query::Lookup { .. } | Query::Raw(_) => {}
        }
    }

    /// Whether what happened in the market before this run has yet to be found out.
    pub fn is_starting(&self, market: MarketId) -> bool {
        !self.listings.was_ever_synced(market) || self.strays.may_be_ours()
    }

    /// Compares the market's position with the venue's at `at`, or sooner.
    pub fn check_position(&mut self, profile: &Profile, market: MarketId, at: Time) {
        let market = &profile.markets[market];
        if market.has_position { self.positions.read_by(market.scope, at) } else { self.coins.make_by(at) }
    }

    /// All that these markets have missed has been applied.
    pub fn on_synced(&mut self, now: Time, profile: &Profile, markets: &[MarketId]) {
        for market in markets {
            self.listings.on_synced(*market);
            self.check_position(profile, *market, now);
        }
    }

    /// `scopes` are those of the spot markets.
    pub fn on_coins_compared(
        &mut self,
        now: Time,
        scopes: &[usize],
        reading: (Time, Reading),
        random: &mut fastrand::Rng,
    ) {
        if let Some(since) = self.coins.on_made(now, reading, random) {
            scopes.iter().for_each(|scope| self.listings.read_fills(*scope, since));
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
    ) -> Vec<Finding> {
        let Answer { id, query, found, denied, readable } = answer;
        let mut findings = Vec::new();
        let Err(why) =
            found.and_then(|found| self.take_in(now, (id, &query), (found, readable), random, &mut findings))
        else {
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
            Query::Sweep(market) => {
                self.sweeps.on_failed(now, market, random);
                "cancelling by REST".to_owned()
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
            Query::Lookup { .. } | Query::Raw(_) => {
                findings.extend(self.on_looked_up(now, (id, &query), None));
                "looking up an order".to_owned()
            }
        };
        findings.push(Finding::Failure { query, what, why });
        findings
    }

    fn take_in(
        &mut self,
        now: Time,
        (id, query): (WireId, &Query),
        (found, readable): (Found, bool),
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
            (Query::Sweep(market), Found::Swept(count)) => {
                findings.extend(self.sweeps.on_answer(now, *market, (count, readable), random).map(Finding::Swept));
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
                findings.extend(self.on_looked_up(now, (id, query), Some(report)));
            }
            _ => return Err("the reply is of another kind".into()),
        }
        Ok(())
    }

    /// `found` is `None` if the lookup failed.
    fn on_looked_up(
        &mut self,
        now: Time,
        (id, query): (WireId, &Query),
        found: Option<Option<Box<Report>>>,
    ) -> Option<Finding> {
        if let Some((key, decisive)) = self.lookups.take(id) {
            return Some(Finding::Lookup { key, decisive, found });
        }
        let Query::Lookup { key: OrderRef::Venue(venue_id), .. } = query else { return None };
        let is_absent = matches!(found, Some(None));
        Some(match found.flatten().filter(|report| report.venue_id == *venue_id) {
            Some(report) => Finding::Reports(vec![*report]),
            None => Finding::Strays(self.strays.on_missed(now, venue_id, is_absent)),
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
