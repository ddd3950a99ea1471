//! `max_orders_per_second`, of each strategy and of the account.
//!
//! Orders are taken at that rate. Those that had to wait could still leave together, so their leaving is counted too.

use std::collections::VecDeque;
use std::time::Duration;

use ordergate_base::time::{Time, secs};
use ordergate_protocol::{Error, Name};
use rustc_hash::FxHashMap;

use super::{Limits, Proposal, refuse};
use crate::pace::Pace;

const WINDOW: Duration = secs(1);

#[derive(Default)]
pub(super) struct Rates {
    /// By strategy, and under `None` the account's.
    by_owner: FxHashMap<Option<Name>, Rate>,
    /// The run before may have used up any rate until then.
    not_before: Time,
}

struct Rate {
    per_second: u32,
    pace: Pace,
    /// When the orders of the last second left, oldest first.
    sent: VecDeque<Time>,
    used: Time,
}

fn new_pace(now: Time, per_second: u32) -> Pace {
    Pace::new(now, WINDOW / per_second, per_second)
}

/// The rates that apply to a strategy's order, and whose each is.
fn rates<'a>(limits: Limits<'a>, strategy: &'a Name) -> impl Iterator<Item = (Option<Name>, u32)> {
    let tables = [(Some(strategy), limits.own), (None, limits.account)];
    tables.into_iter().filter_map(|(whose, table)| table?.max_orders_per_second.map(|rate| (whose.cloned(), rate)))
}

impl Rates {
    /// `recorded_at` is the time of the last record of the run before, which sent no order after it.
    pub fn new(recorded_at: Option<Time>) -> Rates {
        Rates { by_owner: FxHashMap::default(), not_before: recorded_at.map_or(Time(0), |at| at + WINDOW) }
    }

    fn touch(&mut self, now: Time, whose: Option<Name>, per_second: u32) -> &mut Rate {
        let new = || Rate { per_second, pace: new_pace(now, per_second), sent: VecDeque::new(), used: now };
        let rate = self.by_owner.entry(whose).or_insert_with(new);
        if rate.per_second != per_second {
            rate.per_second = per_second;
            rate.pace = new_pace(now, per_second);
        }
        rate.used = now;
        rate
    }

    pub fn take(&mut self, now: Time, limits: Limits<'_>, proposal: &Proposal<'_>) -> Result<(), Error> {
        for (whose, per_second) in rates(limits, proposal.strategy) {
            if let Err(wait) = self.touch(now, whose.clone(), per_second).pace.take(now) {
                let why = format!("over max_orders_per_second {per_second}");
                return Err(refuse(whose.as_ref().unwrap_or(&proposal.place.account), why).retry_after(wait));
            }
        }
        Ok(())
    }

    pub fn on_sent(&mut self, now: Time, limits: Limits<'_>, strategy: &Name) {
        for (whose, per_second) in rates(limits, strategy) {
            let sent = &mut self.touch(now, whose, per_second).sent;
            while sent.pop_front_if(|at| *at + WINDOW <= now).is_some() {}
            sent.push_back(now);
        }
    }

    /// When an order of the strategy's may leave, with this many ahead of it.
    pub fn free_at(&self, limits: Limits<'_>, strategy: &Name, ahead: usize) -> Time {
        let free_at = |(whose, per_second): (Option<Name>, u32)| {
            let sent = &self.by_owner.get(&whose)?.sent;
            let oldest = (sent.len() + ahead).checked_sub(per_second as usize)?;
            Some(sent.get(oldest).map_or(Time::NEVER, |at| *at + WINDOW))
        };
        rates(limits, strategy).map(|rate| free_at(rate).unwrap_or(self.not_before)).max().unwrap_or_default()
    }

    /// The orders that were counted as the stall began may have left only now.
    pub fn on_stall(&mut self, since: Time, now: Time) {
        for rate in self.by_owner.values_mut() {
            for at in rate.sent.iter_mut().filter(|at| **at >= since) {
                *at = now;
                rate.used = now;
            }
        }
    }

    /// A rate that has rested for its window is as good as new, and no other may be forgotten.
    pub fn forget_idle(&mut self, now: Time) {
        self.by_owner.retain(|_, rate| now < rate.used + WINDOW);
    }
}
