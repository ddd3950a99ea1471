//! The gateway crosses none of the venue's limits, but for the first refusals over one that it could not know.

use std::time::Duration;

use ordergate_base::time::{Time, ms, secs};
use ordergate_sim::facts::Facts;
use ordergate_sim::floor::{Floor, Order, State};

use super::Judge;

/// Refusals this soon after the first were on their way, or were sent before its answer came: a round trip at the worst
/// jitter, and a rolling window of 1 s that the refused requests themselves keep full.
const BURST: Duration = ms(1500);
/// A learnt cap is tried again in steps of 30 s, counted from a little before the venue's refusal.
const CAP_RETRY: Duration = secs(28);
/// Requests that left together arrive up to this far apart.
const JITTER: Duration = ms(150);
/// A crash or a lost response can hide the one probe that told of a ban, and then another is needed.
const MOST_PROBES: u32 = 3;

/// The bursts of refusals that are excused for one kind of limit.
#[derive(Default)]
struct Allowance {
    /// How many counts the venue keeps that the gateway must learn one by one. Zero while the limit is as published.
    counts: u32,
    left: u32,
    burst_began: Time,
    renewed: Time,
}

impl Allowance {
    fn grant(&mut self, counts: u32) {
        self.counts = self.counts.max(counts);
        self.left = self.left.max(counts);
    }

    /// `forgotten` is the last time at which the gateway may have lost what it had learnt.
    fn excuses(&mut self, now: Time, forgotten: Time) -> bool {
        if now < self.burst_began + BURST {
            return true;
        }
        if forgotten > self.renewed {
            self.left = self.left.max(self.counts);
            self.renewed = forgotten;
        }
        if self.left == 0 {
            return false;
        }
        self.left -= 1;
        self.burst_began = now;
        true
    }
}

#[derive(Default)]
pub struct Refusals {
    rate: Allowance,
    cap: Allowance,
    /// Only a refused create tells of a creation ban.
    creation_ban: Allowance,
    is_cap_lowered: bool,
    /// The fewest orders that were open at a refusal since then: in each market, and in all.
    lowest_refused: [Option<usize>; 3],
    probes: u32,
    probe_began: Time,
}

impl Refusals {
    pub fn note_lowered_limit(&mut self, venue: &Facts) {
        self.rate.grant(venue.limits.rate_counts);
    }

    pub fn note_lowered_cap(&mut self, venue: &Facts) {
        self.cap.grant(venue.limits.cap_counts);
        self.is_cap_lowered = true;
        self.lowest_refused = [None; 3];
    }

    /// It may take the slot that an order on its way was meant for.
    pub fn note_foreign_order(&mut self) {
        self.cap.grant(1);
    }

    pub fn note_ban(&mut self) {
        if self.cap.counts > 0 {
            self.creation_ban.grant(1);
        }
    }
}

impl Judge {
    /// `violation` is the simulator's name for the rule that was broken, at the venue whose `floor` this is.
    pub(super) fn no_limit_is_crossed(&mut self, now: Time, violation: &str, floor: &Floor) {
        let count = |market: Option<usize>| {
            let is_counted = |order: &&Order| {
                order.state != State::Untriggered || !self.plan.is_derivative(self.record.market_of(order.market))
            };
            let own = floor.open().filter(|order| order.owner == 0).filter(is_counted);
            own.filter(|order| market.is_none_or(|market| self.record.markets[market].number == order.market)).count()
        };
        // The refused order is one of those on their way.
        let is_sent_in = |market| {
            let mut orders = self.record.orders.iter().filter(|order| order.market == market);
            orders.any(|order| order.last_sent.is_some_and(|at| now <= at + JITTER * 2))
        };
        let open = [0, 1].map(|market| is_sent_in(market).then(|| count(Some(market))));
        let open = [open[0], open[1], Some(floor.open().filter(|order| order.owner == 0).count())];
        let refusals = &mut self.refusals;
        let mut forgotten = self.conditions.knowledge_lost;
        let excused = match violation {
            "dials_in_ban" | "calls_in_ban" => {
                if now >= refusals.probe_began + JITTER {
                    refusals.probes += 1;
                    refusals.probe_began = now;
                }
                refusals.probes <= MOST_PROBES
            }
            "rate_limited" => refusals.rate.excuses(now, forgotten),
            "creates_in_ban" => refusals.creation_ban.excuses(now, forgotten),
            "cap_refusals" => {
                if refusals.is_cap_lowered && now >= refusals.cap.renewed + CAP_RETRY {
                    forgotten = now;
                }
                // A cap that falls below what is open shows its size only as orders go.
                let is_first = refusals.is_cap_lowered && refusals.lowest_refused[2].is_none();
                let mut is_news = is_first;
                for (lowest, open) in refusals.lowest_refused.iter_mut().zip(open) {
                    is_news |= refusals.is_cap_lowered && open.is_some() && open < *lowest;
                    *lowest = lowest.iter().copied().chain(open).min();
                }
                if is_news && !is_first {
                    // It must not use up the refusal that the other market's cap is allowed.
                    refusals.cap.burst_began = now;
                }
                refusals.cap.excuses(now, forgotten) || is_news
            }
            _ => false,
        };
        if !excused {
            self.checks
                .fail("limits", format!("{} counted a violation at {}: {violation}", self.plan.venue, now.millis()));
        }
    }
}
