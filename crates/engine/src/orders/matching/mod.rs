//! Which order a report or a fill is about: one of ours, one that the venue has made for one of ours, or somebody else's.

mod attached;
mod foreign;
mod kept_ids;
mod parked;

use std::collections::VecDeque;
use std::time::Duration;

use ordergate_base::time::Time;
use ordergate_protocol::Name;
use ordergate_venue::wire::WireId;
use ordergate_venue::{Author, Execution, Leg, MarketId, Outcome, Report, Status, Verb};
use rustc_hash::FxHashMap;

pub(crate) use self::foreign::{Foreign, ForeignChange};
use self::parked::ParkedFills;
use super::state::Amending;
use super::table::Table;
use super::transitions::{self, take_replacement};
use super::{OrderKey, Reason};

/// Other people's orders, open or ended, whose fills are recognised.
const MAX_OUTSIDERS: usize = 10_000;

#[derive(Default)]
pub(super) struct Matcher {
    foreign: Foreign,
    parked: ParkedFills,
    outsiders: Outsiders,
    /// The fills that have turned out to be of no order of ours, until they are taken.
    unmatched: VecDeque<Unmatched>,
    /// For each place that has just been answered: its owner, its time in the queue, and the venue's time to answer.
    timings: Vec<(Name, Duration, Duration)>,
}

/// How a fill has come. A listing also has those that an earlier run has heard of.
#[derive(Clone, Copy, PartialEq)]
pub enum Heard {
    Streamed,
    Listed,
}

pub struct Unmatched {
    pub fill: Execution,
    /// Known if the stream has brought it, and its order is known to be somebody else's.
    pub leg: Option<Leg>,
}

/// An open order that bears our tag, and that we know nothing of.
pub struct Orphan {
    pub market: MarketId,
    pub wire: WireId,
    pub report: Report,
}

pub(super) enum Match {
    Own(OrderKey),
    Orphan(MarketId, WireId),
    /// It is somebody else's, or is over.
    None,
}

#[derive(Default)]
struct Outsiders {
    legs: FxHashMap<Name, Leg>,
    /// Oldest first.
    ids: VecDeque<Name>,
}

impl Outsiders {
    fn insert(&mut self, venue_id: &Name, leg: Leg) {
        if self.legs.insert(venue_id.clone(), leg).is_none() {
            self.ids.push_back(venue_id.clone());
        }
        if self.ids.len() > MAX_OUTSIDERS {
            self.ids.pop_front().map(|oldest| self.legs.remove(&oldest));
        }
    }
}

impl Matcher {
    pub fn foreign(&self) -> &Foreign {
        &self.foreign
    }

    pub fn next_foreign_change(&mut self) -> Option<ForeignChange> {
        self.foreign.next_change()
    }

    pub fn next_unmatched(&mut self) -> Option<Unmatched> {
        self.unmatched.pop_front()
    }

    pub fn next_timing(&mut self) -> Option<(Name, Duration, Duration)> {
        self.timings.pop()
    }

    pub fn is_unheard_of(&self, table: &Table, venue_id: &Name) -> bool {
        !(table.by_venue_id(venue_id).is_some() || table.is_retired(venue_id) || self.foreign.contains(venue_id))
    }

    /// Gives a report that bears a kept client id the id of our place that made its order.
    pub fn identify(&self, table: &Table, report: &mut Report, venue_ms: impl Fn(Time) -> Option<u64>) {
        if report.native_id.is_some() && self.is_unheard_of(table, &report.venue_id) {
            report.wire = kept_ids::place_of(table, report, venue_ms);
        }
    }

    /// Whether a stop that has traded in the market is one that we have not heard of, and that may be ours.
    pub fn may_own_stop(&self, table: &Table, market: MarketId, venue_id: &Name) -> bool {
        let mut may_have_unseen = false;
        if self.is_unheard_of(table, venue_id) {
            table.each(None, |_, order| may_have_unseen |= order.market == market && attached::may_have_unseen(order));
        }
        may_have_unseen
    }

    pub fn on_report(&mut self, table: &mut Table, now: Time, report: &Report) -> Match {
        if let Some(key) = table.by_venue_id(&report.venue_id).or_else(|| self.claim(table, now, report)) {
            return Match::Own(key);
        }
        if table.is_retired(&report.venue_id) {
            return Match::None;
        }
        let Some(market) = report.market else { return Match::None };
        let is_known_as_foreign = self.foreign.contains(&report.venue_id);
        if !report.status.is_open() {
            table.retire_venue_id(&report.venue_id);
        } else if let Some(wire) = report.wire
            && !is_known_as_foreign
        {
            return Match::Orphan(market, wire);
        }
        // An ended order with our tag may be one that only the journal remembers.
        if report.wire.is_none() || is_known_as_foreign {
            self.on_foreign(table, now, market, report);
        }
        Match::None
    }

    pub fn on_foreign(&mut self, table: &mut Table, now: Time, market: MarketId, report: &Report) {
        self.foreign.track(now, market, report);
        if !report.elsewhere && !report.is_liquidation {
            self.outsiders.insert(&report.venue_id, Leg { market, kind: report.leg });
            self.unpark(table, now, &report.venue_id);
        }
    }

    /// Drops the foreign orders in these markets that nothing has shown since `time`.
    pub fn drop_unseen(&mut self, markets: impl Fn(MarketId) -> bool, time: Time) {
        self.foreign.drop_unseen(markets, time);
    }

    /// The order is ours from now on.
    pub fn on_adopted(&mut self, venue_id: &Name) {
        self.foreign.remove(venue_id);
        self.outsiders.legs.remove(venue_id);
    }

    /// Ties a venue id that we have not seen to the order whose place or amend made it.
    fn claim(&mut self, table: &mut Table, now: Time, report: &Report) -> Option<OrderKey> {
        if report.made_from.is_some() {
            if !self.is_unheard_of(table, &report.venue_id) {
                return None;
            }
            let key = attached::trailing_stop(table, report)?;
            self.learn_id(table, now, key, report.venue_id.clone());
            return Some(key);
        }
        let wire = report.wire?;
        let (key, verb) = table.by_wire(wire)?;
        let order = table.get(key)?;
        let working = order.working()?;
        if verb == Verb::Place && order.venue_orders[0].venue_id.is_none() {
            self.learn_id(table, now, key, report.venue_id.clone());
            return Some(key);
        }
        let mut amends = working.amending.get().into_iter().chain(working.lost_amend.as_deref());
        let amend = amends.find(|amend| amend.wire == wire)?.clone();
        if let Status::Rejected(error) = &report.status
            && !matches!(working.amending, Amending::Replaced(_))
        {
            // The replacement failed, and the original may or may not stand.
            table.note_refusal(key, verb, error);
            let order = table.change(key)?;
            transitions::on_amend_outcome(order, now, wire, Outcome::Stale(error.clone()));
            // If it does not, it is this amend that replaced it, and nobody else's.
            order.working_mut()?.lost_amend.get_or_insert(Box::new(amend));
            return None;
        }
        if let Some(id) = take_replacement(table.change(key)?, &amend, &report.venue_id) {
            table.retire_venue_id(&id);
        }
        table.index_venue_id(report.venue_id.clone(), key);
        self.unpark(table, now, &report.venue_id);
        Some(key)
    }

    /// The order's place has made the venue's order with this id.
    pub fn learn_id(&mut self, table: &mut Table, now: Time, key: OrderKey, id: Name) {
        // Only a cancel waits for the id, and the owner of a kept client id is told it at once. Otherwise it is journalled with the next
        // change: a lookup would find it again.
        let waits = table.get(key).is_some_and(|order| order.is_cancelling() || order.place.keeps_client_id());
        let Some(order) = (if waits { table.change(key) } else { table.annotate(key) }) else { return };
        let first = &mut order.venue_orders[0];
        first.venue_id = Some(id.clone());
        if order.taken > Time(0) {
            self.timings.push((order.strategy.clone(), first.sent.since(order.taken), now.since(first.sent)));
        }
        table.index_venue_id(id.clone(), key);
        self.unpark(table, now, &id);
    }

    /// Takes on the report's order under a new key, if the venue has made it for one of ours.
    pub fn take_attached(&self, table: &mut Table, now: Time, report: &Report, new_key: impl FnOnce() -> OrderKey) {
        if report.made_from.is_none() || !self.is_unheard_of(table, &report.venue_id) {
            return;
        }
        let key = new_key();
        if let Some(order) = attached::child(table, key, report) {
            table.insert(key, order);
        } else if let Some(asked) = attached::trailing_stop(table, report)
            && let Some(mut order) = table.get(asked).and_then(|asked| attached::reversed(asked, key, report))
        {
            transitions::cancel(&mut order, now, Reason::POSITION_CLOSED);
            table.insert(key, order);
            if let Some(order) = table.change(asked) {
                order.end_cancelled(now, Reason::POSITION_CLOSED);
            }
        }
    }

    pub fn on_fill(&mut self, table: &mut Table, now: Time, fill: &Execution, heard: Heard) {
        if let Some(key) = table.by_venue_id(&fill.venue_id) {
            let index = table.get(key).and_then(|order| transitions::lacks_fill(order, fill));
            if let Some((index, order)) = index.and_then(|index| Some((index, table.change(key)?))) {
                transitions::on_fill(order, now, index, fill);
                table.note_fill(key, fill.clone());
            }
        } else if let Some(leg) = self.outsiders.legs.get(&fill.venue_id) {
            let leg = (heard == Heard::Streamed).then_some(*leg);
            self.unmatched.push_back(Unmatched { fill: Execution { author: Author::Other, ..fill.clone() }, leg });
        } else if !table.is_retired(&fill.venue_id) {
            self.parked.push(now, fill.clone(), heard);
            self.unmatched.push_back(Unmatched { fill: fill.clone(), leg: None });
        }
    }

    /// Hands on the fills that have waited for word of the venue's order with this id.
    pub fn unpark(&mut self, table: &mut Table, now: Time, venue_id: &Name) {
        while let Some((fill, heard)) = self.parked.take(venue_id) {
            self.on_fill(table, now, &fill, heard);
        }
    }
}
