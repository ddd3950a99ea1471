//! Whether trouble is a ban or an outage, whose quotes are pulled for it, and which markets have to be swept.

mod facts;
#[cfg(test)]
mod tests;

use std::time::Duration;

use ordergate_base::time::{Time, ms};
use ordergate_venue::MarketId;

pub(super) use self::facts::{AccountMarkets, can_look_up, has_cancels_out};
use super::alarm::Alarm;
use super::orders::Change;
use super::orders::{MarketCounts, Reason};
use super::settings::OnBan;
use super::sweeps::Sweeps;

/// A backlog of cancels in one market that is worth a sweep.
const EXPRESS_BACKLOG: u32 = 30;
/// At a shutdown there is no time to wait and see whether a connection comes back.
const HURRIED: Duration = ms(500);

pub(super) struct Failover {
    on_ban: OnBan,
    failover_after: Duration,
    is_banned: bool,
    /// By market: its reports have been down for longer than `failover_after`.
    outages: Vec<bool>,
    /// Why the gateway is unsure of its records.
    doubt: Option<Reason>,
    /// The pulls that trouble has called for. They wait while the lead is in doubt, and lapse with their cause.
    owed: Vec<Cause>,
}

#[derive(Clone, Copy, PartialEq)]
enum Cause {
    Ban,
    Outage(MarketId),
    Doubt,
}

/// What the other parts know of the account.
pub(super) struct Facts {
    pub now: Time,
    pub is_banned: bool,
    /// The journal cannot be written, or is missing or older.
    pub doubt: Option<Reason>,
    /// No other node can be leading.
    pub leads: bool,
}

/// What they know of each market.
pub(super) trait Markets {
    fn markets(&self) -> std::ops::Range<MarketId>;
    fn counts(&self, market: MarketId) -> MarketCounts;
    fn are_reports_up(&self, market: MarketId) -> bool;
    fn reports_failing_since(&self, market: MarketId) -> Option<Time>;
    /// Whether some way takes the cancel of a single order.
    fn can_cancel(&self, market: MarketId) -> bool;
    /// Whether an urgent exit is queued there, which a sweep would hold up.
    fn is_exit_waiting(&self, market: MarketId) -> bool;
    fn can_sweep(&self, market: MarketId) -> bool;
    /// Whether all of its open orders are known to be ours, and nobody else has had one there of late.
    fn is_all_ours(&self, market: MarketId) -> bool;
}

#[derive(Debug, PartialEq)]
pub(super) enum Action {
    /// A ban has begun.
    MeetBan,
    /// Cancel the quotes in these markets, which are in rising order. Stops and urgent exits stay.
    Pull(Vec<MarketId>, Reason),
}

impl Failover {
    pub fn new(on_ban: OnBan, failover_after: Duration) -> Failover {
        Failover { on_ban, failover_after, is_banned: false, outages: Vec::new(), doubt: None, owed: Vec::new() }
    }

    pub fn configure(&mut self, on_ban: OnBan, failover_after: Duration) {
        self.on_ban = on_ban;
        self.failover_after = failover_after;
    }

    pub fn hurry(&mut self, alarm: &mut Alarm) {
        alarm.ring();
        self.failover_after = self.failover_after.min(HURRIED);
    }

    pub fn is_in_outage(&self, market: MarketId) -> bool {
        self.outages.get(market) == Some(&true)
    }

    /// Whether the usual way to cancel in the market may be shut.
    fn is_shut_out(&self, market: MarketId) -> bool {
        self.is_banned || self.is_in_outage(market)
    }

    /// A sweep may have become due, or needless.
    pub fn on_order_changed(&self, market: MarketId, change: &Change, sweeps: &Sweeps, alarm: &mut Alarm) {
        if !sweeps.is_idle() || (change.after.cancelling && self.is_shut_out(market)) {
            alarm.ring();
        }
    }

    pub fn tend(&mut self, facts: Facts, view: &impl Markets, alarm: &mut Alarm) -> Vec<Action> {
        let mut actions = Vec::new();
        let pulls_for_venue = self.on_ban == OnBan::CancelAll;
        if facts.is_banned && !self.is_banned {
            actions.push(Action::MeetBan);
            self.owed.extend(pulls_for_venue.then_some(Cause::Ban));
        }
        self.is_banned = facts.is_banned;
        if facts.doubt.is_some() && self.doubt.is_none() {
            self.owed.push(Cause::Doubt);
        }
        self.doubt = facts.doubt;
        self.outages.resize(view.markets().end, false);
        for market in view.markets() {
            let due = view.reports_failing_since(market).map(|since| since + self.failover_after);
            let is_overdue = due.is_some_and(|due| alarm.has_come(facts.now, due));
            if is_overdue && !self.outages[market] && pulls_for_venue {
                self.owed.push(Cause::Outage(market));
            }
            self.outages[market] = is_overdue || (self.outages[market] && !view.are_reports_up(market));
        }
        let mut owed = std::mem::take(&mut self.owed);
        owed.retain(|cause| self.lasts(*cause));
        if facts.leads {
            actions.extend(self.pulls(&owed, view));
        } else {
            self.owed = owed;
        }
        actions
    }

    fn lasts(&self, cause: Cause) -> bool {
        match cause {
            Cause::Ban => self.is_banned,
            Cause::Outage(market) => self.outages[market],
            Cause::Doubt => self.doubt.is_some(),
        }
    }

    fn pulls(&self, causes: &[Cause], view: &impl Markets) -> Vec<Action> {
        let mut pulls = Vec::new();
        let mut outages = Vec::new();
        for cause in causes {
            match cause {
                Cause::Ban => pulls.push(Action::Pull(view.markets().collect(), Reason::BANNED)),
                Cause::Doubt => pulls.extend(self.doubt.clone().map(|why| Action::Pull(view.markets().collect(), why))),
                Cause::Outage(market) => outages.push(*market),
            }
        }
        if !outages.is_empty() {
            outages.sort_unstable();
            pulls.push(Action::Pull(outages, Reason::OUTAGE));
        }
        pulls
    }

    /// The markets where cancels wait that only a sweep can carry.
    pub fn sweeps_due(&self, view: &impl Markets) -> Vec<MarketId> {
        let is_due = |market: &MarketId| {
            let counts = view.counts(*market);
            self.is_shut_out(*market) && counts.cancelling > counts.swept && takes_a_sweep(view, *market)
        };
        view.markets().filter(is_due).collect()
    }
}

fn takes_a_sweep(view: &impl Markets, market: MarketId) -> bool {
    !view.can_cancel(market) && view.can_sweep(market)
}

fn is_all_cancelling(view: &impl Markets, market: MarketId) -> bool {
    let counts = view.counts(market);
    counts.cancelling == counts.working && view.is_all_ours(market)
}

/// How many sweeps would follow if the link that has just ended was cut by a ban.
pub(super) fn sweeps_to_expect(view: &impl Markets) -> usize {
    view.markets().filter(|market| view.counts(*market).working > 0 && takes_a_sweep(view, *market)).count()
}

/// The markets where so many cancels wait for budget that one sweep should do the work of them all.
pub(super) fn express_sweeps_due(view: &impl Markets) -> Vec<MarketId> {
    let is_due = |market: &MarketId| {
        view.counts(*market).cancelling > EXPRESS_BACKLOG
            && is_all_cancelling(view, *market)
            && !view.is_exit_waiting(*market)
            && view.can_cancel(*market)
            && view.can_sweep(*market)
    };
    view.markets().filter(is_due).collect()
}

pub(super) fn needless_sweeps(view: &impl Markets, sweeps: &Sweeps) -> Vec<MarketId> {
    let needless = sweeps.between_calls().filter(|(market, is_express)| is_sweep_needless(view, *market, *is_express));
    needless.map(|(market, _)| market).collect()
}

/// Single cancels spare other people's orders, so they take over from a sweep as soon as they can.
fn is_sweep_needless(view: &impl Markets, market: MarketId, is_express: bool) -> bool {
    if view.counts(market).working == 0 {
        true
    } else if is_express {
        !is_all_cancelling(view, market) || view.is_exit_waiting(market)
    } else {
        view.can_cancel(market)
    }
}
