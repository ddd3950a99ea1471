//! `max_orders_per_second`, of each strategy and of the account.
//!
//! The rate is enforced twice: when an order is accepted, and again when it is sent. Otherwise orders that were accepted
//! over several seconds, and then waited in the queue, could all leave at once.

use std::collections::VecDeque;
use std::time::Duration;

use ordergate_base::time::{Time, secs};
use ordergate_protocol::{Error, Name};
use rustc_hash::FxHashMap;

use super::{Limits, Proposal, refuse};
use crate::pace::Pace;
use crate::settings::RiskLimits;

const WINDOW: Duration = secs(1);

#[derive(Default)]
pub struct Rates {
    by_owner: FxHashMap<Owner, Rate>,
    /// No order leaves before this time, since the previous run may have used up its last second.
    not_before: Time,
}

/// Whose orders a rate counts.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Owner {
    Strategy(Name),
    Account,
}

struct Rate {
    per_second: u32,
    /// Paces the accepting of orders.
    pace: Pace,
    /// When the orders of the last second left, oldest first.
    sent: VecDeque<Time>,
    last_used: Time,
}

fn new_pace(now: Time, per_second: u32) -> Pace {
    Pace::new(now, WINDOW / per_second, per_second)
}

/// The rates that apply to a strategy's order, and whose each is.
fn rates<'a>(limits: Limits<'a>, strategy: &'a Name) -> impl Iterator<Item = (Owner, u32)> {
    let per_second = |table: Option<&RiskLimits>| table?.max_orders_per_second;
    let own = per_second(limits.own).map(|rate| (Owner::Strategy(strategy.clone()), rate));
    let account = per_second(limits.account).map(|rate| (Owner::Account, rate));
    own.into_iter().chain(account)
}

impl Rates {
    /// `recorded_at` is the time of the last record of the run before, which sent no order after it.
    pub fn new(recorded_at: Option<Time>) -> Rates {
        Rates { by_owner: FxHashMap::default(), not_before: recorded_at.map_or(Time(0), |at| at + WINDOW) }
    }

    /// The owner's rate, marked as in use. A reload that changes the limit starts its pace afresh.
    fn touch(&mut self, now: Time, whose: Owner, per_second: u32) -> &mut Rate {
        let new = || Rate { per_second, pace: new_pace(now, per_second), sent: VecDeque::new(), last_used: now };
        let rate = self.by_owner.entry(whose).or_insert_with(new);
        if rate.per_second != per_second {
            rate.per_second = per_second;
            rate.pace = new_pace(now, per_second);
        }
        rate.last_used = now;
        rate
    }

    pub fn take(&mut self, now: Time, limits: Limits<'_>, proposal: &Proposal<'_>) -> Result<(), Error> {
        for (whose, per_second) in rates(limits, proposal.strategy) {
            if let Err(wait) = self.touch(now, whose.clone(), per_second).pace.take(now) {
                let why = format!("over max_orders_per_second {per_second}");
                let name = match &whose {
                    Owner::Strategy(strategy) => strategy,
                    Owner::Account => &proposal.place.account,
                };
                return Err(refuse(name, why).retry_after(wait));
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
        let free_at = |(whose, per_second): (Owner, u32)| {
            let sent = &self.by_owner.get(&whose)?.sent;
            // The order that must be a second old before there is room. It may be one of those ahead, not yet sent.
            let blocking = (sent.len() + ahead).checked_sub(per_second as usize)?;
            Some(sent.get(blocking).map_or(Time::NEVER, |at| *at + WINDOW))
        };
        rates(limits, strategy).map(|rate| free_at(rate).unwrap_or(self.not_before)).max().unwrap_or_default()
    }

    /// The orders that were counted as the stall began may have left only now.
    pub fn on_stall(&mut self, since: Time, now: Time) {
        for rate in self.by_owner.values_mut() {
            for at in rate.sent.iter_mut().filter(|at| **at >= since) {
                *at = now;
                rate.last_used = now;
            }
        }
    }

    /// Drops the rates that have been idle for a whole window. They hold nothing that a new one would not.
    pub fn forget_idle(&mut self, now: Time) {
        self.by_owner.retain(|_, rate| now < rate.last_used + WINDOW);
    }
}
