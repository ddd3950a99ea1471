//! The ledger of one venue limit.
//!
//! A venue counts a request when it arrives, which we cannot see. So a unit counts as spent "just now" while its
//! request is in flight, and from the time of the reply after that: never earlier than the venue has it.
//!
//! The room for a request is the limit less these, of which a more urgent [`Priority`] leaves out more:
//!
//! - our own use, and the use by other programs ("outside") that the venue's counts have shown, with a safety margin;
//! - the exit reserve, for each strategy's first close or stop, and the cancel reserve, for the orders that are out;
//! - headroom for outside use that was seen lately and may come back;
//! - smoothing, which spreads orders over a long window.

mod series;
#[cfg(test)]
mod tests;

use std::time::Duration;

use ordergate_base::time::{Time, micros};
use ordergate_protocol::Name;
use ordergate_venue::{BudgetId, BudgetSpec, Counter, HoldKind};

use self::series::Series;

/// A unit that comes free this soon counts towards the exit reserve, so a short window is still used in full.
const SOON: Duration = Duration::from_millis(600);
/// A window up to this long is not journalled.
const SHORT_WINDOW: Duration = Duration::from_secs(2);
/// Times are rounded up to this many steps in a window, which bounds the ledger's size whatever the rate.
const STEPS_PER_WINDOW: u64 = 1000;
/// However far cancels have run ahead of the smoothing, this many orders in a window may still go.
const TRICKLE_PER_WINDOW: u32 = 20;

/// A smaller limit has no unit to spare for an exit reserve.
const MIN_LIMIT_FOR_EXIT_RESERVE: u32 = 10;
/// The exit reserve's largest share of a window of up to twice [`SOON`].
const BRIEF_EXIT_RESERVE_PERCENT: u64 = 25;
/// Its largest share of a longer window, where it is mostly idle.
const LONG_EXIT_RESERVE_PERCENT: u64 = 5;

/// Outside use goes on between two of the venue's counts, so this much of it is added as a margin.
const OUTSIDE_MARGIN_PERCENT: i64 = 20;
/// That margin's largest share of the limit.
const MAX_OUTSIDE_MARGIN_PERCENT: i64 = 5;
/// The share of the limit that is left unused because a weighted counter rounds in ways that we cannot know.
const ROUNDING_MARGIN_PERCENT: i64 = 1;

/// How long the highest outside use is planned for.
const PEAK_MEMORY: Duration = Duration::from_secs(30);
/// It may come back higher by this much.
const PEAK_GROWTH_PERCENT: u64 = 25;
/// The largest share of the limit that is planned for it, so that our own orders never stop altogether.
const MAX_PEAK_PERCENT: i64 = 90;
/// Each refusal by the venue raises the assumed peak by this share of the limit.
const PEAK_PER_REFUSAL_PERCENT: u64 = 10;

/// A count that falls from less than this is no evidence that the venue's window has reset.
const MIN_COUNT_BEFORE_RESET: u32 = 8;

/// `percent` of `units`, rounded down.
fn share(units: u32, percent: u64) -> u32 {
    (u64::from(units) * percent / 100) as u32
}

/// `percent` of `units`, rounded up.
fn share_rounded_up(units: u32, percent: u64) -> u32 {
    (u64::from(units) * percent).div_ceil(100) as u32
}

/// How much of a budget a request may use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Priority {
    /// A strategy's first close or stop. It may use everything.
    FirstExit,
    /// Leaves the exit reserve alone.
    Cancel,
    /// The dials and logins that exits and cancels need. They leave the cancel reserve alone.
    Way,
    /// Leaves both reserves alone.
    Exit,
    /// Other dials, lookups and pings: also leaves room for outside use that may come back.
    Upkeep,
    /// Also keeps to the smoothing.
    Order,
}

pub struct Budget {
    /// Its name in the journal.
    pub key: Name,
    pub spec: BudgetSpec,
    /// The share of a smoothed budget that may go at once.
    pub burst_percent: u32,
    /// Until when the venue has closed it, and why.
    pub hold: Option<(Time, HoldKind)>,
    /// The largest share that is held back for cancels.
    pub reserve_percent: u32,
    /// Orders whose cancels would draw on it.
    pub to_cancel: u32,
    /// The first closes and stops that would draw on it.
    to_exit: u32,
    pub reads_held: ReadHolds,
    /// All units since the start.
    pub spent: u64,
    /// Our units whose requests have been answered.
    own: Series,
    in_flight: u32,
    last_spend: Time,
    /// What the venue counted beyond our own use.
    others: Series,
    /// How much of the current window other programs have used.
    outside: Estimate,
    /// The most outside use that a short window has shown of late.
    peak: Estimate,
    /// The venue's latest count for each class of request.
    reports: Vec<Report>,
    reset: Option<Reset>,
    room: Room,
}

/// A number of units that is believed for a while.
#[derive(Clone, Copy, Default)]
struct Estimate {
    units: u32,
    until: Time,
}

impl Estimate {
    fn at(self, now: Time) -> u32 {
        if now < self.until { self.units } else { 0 }
    }
}

/// A count that the venue gave in a reply.
struct Report {
    /// The narrower budget that the request also drew on, if any.
    class: Option<BudgetId>,
    used: u32,
    /// When the request left.
    sent: Time,
}

/// The venue began a new window at some moment between these two times.
#[derive(Clone, Copy)]
struct Reset {
    earliest: Time,
    noticed: Time,
}

/// The units that were free when last measured, less what has been spent since.
///
/// Room only grows with time, so an old figure is safe. It is measured again only when it is too small.
#[derive(Clone, Copy, Default)]
struct Room {
    /// Before the venue would refuse a request.
    hard: i64,
    /// What `hard` will be after [`SOON`], if nothing more is spent.
    soon: i64,
    /// Before orders would run ahead of the smoothing.
    smooth: i64,
    /// The part of `hard` that is left for outside use that may come back.
    headroom: i64,
    /// Measuring again before this time would give the same figures. `None` if they have to be measured.
    good_until: Option<Time>,
}

/// Until when the reads whose narrowest budget this is are held back, after the venue has refused one.
#[derive(Clone, Copy, Default)]
pub struct ReadHolds {
    pub everybodys: Time,
    /// The gateway's own reads go on.
    pub strategies: Time,
}

impl ReadHolds {
    pub fn latest(self) -> Time {
        self.everybodys.max(self.strategies)
    }
}

impl Budget {
    pub fn new(key: Name, spec: BudgetSpec, burst_percent: u32) -> Budget {
        Budget {
            key,
            spec,
            burst_percent,
            hold: None,
            reserve_percent: 0,
            to_cancel: 0,
            to_exit: 0,
            reads_held: ReadHolds::default(),
            spent: 0,
            own: Series::default(),
            in_flight: 0,
            last_spend: Time(0),
            others: Series::default(),
            outside: Estimate::default(),
            peak: Estimate::default(),
            reports: Vec::new(),
            reset: None,
            room: Room::default(),
        }
    }

    pub fn set_spec(&mut self, spec: BudgetSpec) {
        if spec != self.spec {
            self.spec = spec;
            self.room = Room::default();
        }
    }

    /// Rounds up to the ledger's resolution.
    fn on_grid(&self, time: Time) -> Time {
        let step = (micros(self.spec.window) / STEPS_PER_WINDOW).max(1);
        Time(time.0.div_ceil(step).saturating_mul(step))
    }

    /// The first step of the grid after `now`.
    fn next_step(&self, now: Time) -> Time {
        self.on_grid(Time(now.0 + 1))
    }

    pub fn held(&self, now: Time) -> Option<(Time, HoldKind)> {
        self.hold.filter(|(until, _)| now < *until)
    }

    /// Extends the hold in force; never shortens or softens it.
    pub fn close(&mut self, now: Time, until: Time, kind: HoldKind) {
        self.hold = match self.held(now) {
            Some((old_until, old_kind)) => Some((old_until.max(until), old_kind.max(kind))),
            None => Some((until, kind)),
        };
    }

    /// Our own units in the last window, those in flight included.
    pub fn used(&self, now: Time) -> u64 {
        self.own.count_after(now - self.spec.window) + u64::from(self.in_flight)
    }

    pub fn outside(&self, now: Time) -> u32 {
        self.outside.at(now)
    }

    /// The cancel reserve: enough to cancel what is out, and the next order too, up to the configured share.
    pub fn reserve(&self) -> u32 {
        let most = share(self.spec.limit, self.reserve_percent.into());
        (self.to_cancel + 1).min(most)
    }

    /// An account's claim on the exit reserve has gone from `before` to `after`.
    pub fn claim_for_exits(&mut self, before: u32, after: u32) {
        self.to_exit = self.to_exit + after - before;
        self.room = Room::default();
    }

    /// A unit for each first close or stop that may be needed, up to a share of the limit.
    pub fn exit_reserve(&self) -> u32 {
        let limit = self.spec.limit;
        if limit < MIN_LIMIT_FOR_EXIT_RESERVE {
            return 0;
        }
        let most = if self.spec.window <= SOON * 2 {
            share(limit, BRIEF_EXIT_RESERVE_PERCENT)
        } else {
            share_rounded_up(limit, LONG_EXIT_RESERVE_PERCENT)
        };
        self.to_exit.min(most)
    }

    /// How many units may be spent now, up to `want`.
    pub fn room(&mut self, now: Time, priority: Priority, want: u32) -> u32 {
        if self.held(now).is_some() {
            return 0;
        }
        let may_have_grown = self.room.good_until.is_none_or(|until| now >= until);
        if may_have_grown && self.cached(now, priority) < i64::from(want) {
            self.measure(now);
        }
        self.cached(now, priority).clamp(0, i64::from(want)) as u32
    }

    /// The room for a priority, by the last measurement. It may be negative.
    fn cached(&self, now: Time, priority: Priority) -> i64 {
        let Room { hard, soon, smooth, headroom, .. } = self.room;
        let cancel_reserve = i64::from(self.reserve());
        let less_exit_reserve = hard.min(soon - i64::from(self.exit_reserve()));
        let less_both_reserves = less_exit_reserve - cancel_reserve;
        let less_headroom = less_both_reserves - headroom;
        match priority {
            Priority::FirstExit => hard,
            Priority::Cancel => less_exit_reserve,
            Priority::Way => hard - cancel_reserve,
            Priority::Exit => less_both_reserves,
            Priority::Upkeep => less_headroom,
            Priority::Order => {
                let may_trickle = now.since(self.last_spend) >= self.spec.window / TRICKLE_PER_WINDOW;
                less_headroom.min(if may_trickle { smooth.max(1) } else { smooth })
            }
        }
    }

    /// Whether an order found no room when it last asked.
    pub fn is_spent(&self, now: Time) -> bool {
        self.room.good_until.is_some() && self.cached(now, Priority::Order) < 1
    }

    /// When to ask again after [`Budget::room`] said no.
    pub fn retry_at(&self, now: Time) -> Time {
        match self.held(now) {
            Some((until, _)) => until,
            // These gain room all the time, and not only when a unit leaves the window.
            None if self.spec.smooth || self.spec.counter == Counter::Weighted => self.next_step(now),
            None if self.exit_reserve() > 0 => self.next_free(now).min(self.next_free(now + SOON) - SOON),
            None => self.next_free(now),
        }
    }

    /// When the next of our units leaves the window. If none has been answered, that is a whole window away: by then
    /// a reply has woken the engine, or the estimate of outside use has lapsed.
    fn next_free(&self, after: Time) -> Time {
        let oldest = self.own.first_after(after - self.spec.window).unwrap_or(after);
        oldest + self.spec.window
    }

    fn measure(&mut self, now: Time) {
        self.forget_old(now);
        let outside = i64::from(self.outside(now));
        let not_ours = outside + self.margin(outside);
        let our_limit = i64::from(self.spec.limit) - not_ours;

        let hard = our_limit - self.own_count(now) as i64;
        let soon = if self.exit_reserve() > 0 { our_limit - self.own_count(now + SOON) as i64 } else { hard };
        let smooth =
            if self.spec.smooth { self.smoothed_room(now, our_limit - i64::from(self.reserve())) } else { i64::MAX };
        let headroom = (self.planned_outside(now) - not_ours).max(0);
        self.room = Room { hard, soon, smooth, headroom, good_until: Some(self.next_step(now)) };
    }

    /// Two windows are kept, since a weighted counter also counts the previous one.
    fn forget_old(&mut self, now: Time) {
        self.own.forget_until(now - self.spec.window * 2);
    }

    /// The units that stay unused because the venue's count may be higher than we think.
    fn margin(&self, outside: i64) -> i64 {
        let limit = i64::from(self.spec.limit);
        let mut margin = 0;
        if outside > 0 {
            let for_outside = outside * OUTSIDE_MARGIN_PERCENT / 100 + 1;
            margin += for_outside.min(limit * MAX_OUTSIDE_MARGIN_PERCENT / 100);
        }
        if self.spec.counter == Counter::Weighted {
            let for_rounding = limit * ROUNDING_MARGIN_PERCENT / 100 + 1;
            // Even a limit of one has to let a request through.
            margin += for_rounding.min(limit - 1);
        }
        margin
    }

    /// The outside use that orders and upkeep leave room for: somewhat more than its recent peak.
    fn planned_outside(&self, now: Time) -> i64 {
        let peak = self.peak.at(now);
        let growth = share_rounded_up(peak, PEAK_GROWTH_PERCENT);
        let most = i64::from(self.spec.limit) * MAX_PEAK_PERCENT / 100;
        (i64::from(peak) + i64::from(growth)).min(most)
    }

    /// The most that a weighted counter can show for our own use, wherever the venue's windows begin.
    ///
    /// Such a counter is `previous × (1 − f) + current`, where `f` is how much of the current window has passed.
    fn weighted_count(&self, now: Time) -> u64 {
        let window = self.spec.window;
        let window_micros = micros(window).max(1);
        let count_if_begun_at = |start: Time| {
            let current = self.own.count_since(start);
            let previous = self.own.count_since(start - window) - current;
            let micros_left = window_micros.saturating_sub(micros(now.since(start)));
            let previous_weighted =
                (u128::from(previous) * u128::from(micros_left)).div_ceil(u128::from(window_micros));
            current + previous_weighted as u64
        };
        // The count is highest if the current window, or the previous one, began exactly at one of our requests.
        let start_of_current = |spent_at: Time| {
            let is_in_previous = spent_at + window <= now;
            if is_in_previous { spent_at + window } else { spent_at.min(now) }
        };
        let spends = self.own.tails_after(now - window * 2);
        let highest = spends.map(|(spent_at, _)| count_if_begun_at(start_of_current(spent_at))).max();
        highest.unwrap_or(0) + u64::from(self.in_flight)
    }

    /// The room under smoothing. A burst may go at once, and the rest of `limit` is earned evenly over the window: no
    /// span that ends now may hold more than the burst plus what was earned in it.
    fn smoothed_room(&self, now: Time, limit: i64) -> i64 {
        let burst = (limit * i64::from(self.burst_percent) / 100).max(1);
        let earned_per_window = i128::from(limit - burst);
        let window_micros = i128::from(micros(self.spec.window).max(1));
        let earned_since = |start| (earned_per_window * i128::from(micros(now.since(start))) / window_micros) as i64;
        let spans = self.own.tails_after(now - self.spec.window);
        let overspent = spans.map(|(start, spent)| spent as i64 - earned_since(start)).max();
        let burst_used = overspent.unwrap_or(0).max(0);
        burst - burst_used - i64::from(self.in_flight)
    }

    pub fn spend(&mut self, now: Time, units: u32) {
        self.in_flight += units;
        self.spent += u64::from(units);
        self.last_spend = now;
        self.room.hard -= i64::from(units);
        self.room.soon -= i64::from(units);
        self.room.smooth -= i64::from(units);
    }

    /// The request did not leave after all.
    pub fn refund(&mut self, units: u32) {
        self.in_flight -= units;
        self.spent -= u64::from(units);
        self.room = Room::default();
    }

    /// The request has arrived by now, or never will.
    pub fn settle(&mut self, now: Time, units: u32) {
        self.in_flight -= units;
        self.restore(now, units);
        self.forget_old(now);
    }

    /// When its units were spent, oldest first. Those in flight are given the time `unanswered`.
    pub fn ledger(&self, unanswered: Time) -> Vec<(Time, u32)> {
        let settled = self.own.counts().map(|(at, units)| (at, u32::try_from(units).unwrap_or(u32::MAX)));
        let mut ledger: Vec<_> = settled.collect();
        if self.in_flight > 0 {
            ledger.push((unanswered, self.in_flight));
        }
        ledger
    }

    /// Counts units that an earlier run spent.
    pub fn restore(&mut self, at: Time, units: u32) {
        self.own.add(self.on_grid(at), units.into());
    }

    /// Takes in the count that the venue gave for a request that left at `sent`. What our own use does not explain is
    /// booked as outside use.
    ///
    /// The count may really be that of `class`, a narrower budget. `class_count` gives the most that our own use can
    /// make of that one.
    pub fn observe(
        &mut self,
        now: Time,
        sent: Time,
        class: Option<BudgetId>,
        used: u32,
        class_count: impl FnOnce() -> u64,
    ) {
        let window = self.spec.window;
        self.notice_reset(now, Report { class, used, sent });
        let reset_at = self.reset_before(now, sent);
        let counted_from = reset_at.map_or(sent - window, |reset_at| reset_at.max(sent - window));

        let used = u64::from(used.min(self.spec.limit));
        let known_outside = self.others.count_after(counted_from);
        let mut own = self.own.count_after(counted_from) + u64::from(self.in_flight);
        if used > own + known_outside && reset_at.is_none() {
            own = own.max(class_count());
        }
        let unexplained = used.saturating_sub(own + known_outside);

        self.others.forget_until(now - window * 2);
        if unexplained > 0 {
            self.others.add(self.on_grid(now), unexplained);
        }
        let outside = self.others.count_after(now - window).min(self.spec.limit.into()) as u32;
        self.set_outside(now, outside);
    }

    /// The earliest time at which the venue's window began, if a request that left at `sent` was surely counted in it.
    /// One that left before we noticed the reset may have been counted in the window before.
    fn reset_before(&self, now: Time, sent: Time) -> Option<Time> {
        let reset = self.reset?;
        let is_in_that_window = sent >= reset.noticed && now < reset.noticed + self.spec.window;
        is_in_that_window.then_some(reset.earliest)
    }

    /// A count that falls by more than half within a quarter of a window shows that the venue has begun a new one.
    fn notice_reset(&mut self, now: Time, report: Report) {
        let predates_reset = self.reset.is_some_and(|reset| report.sent < reset.noticed);
        if self.spec.counter != Counter::Resetting || predates_reset {
            return;
        }
        let Some(last) = self.reports.iter_mut().find(|last| last.class == report.class) else {
            self.reports.push(report);
            return;
        };
        let has_halved = last.used >= MIN_COUNT_BEFORE_RESET && report.used < last.used / 2;
        let follows_closely = report.sent >= last.sent && now < last.sent + self.spec.window / 4;
        if has_halved && follows_closely {
            self.reset = Some(Reset { earliest: last.sent, noticed: now });
            self.reports.clear();
        } else {
            *last = report;
        }
    }

    /// The estimate stands until the next report. Without one it lapses, or a full budget would never be tried again.
    pub fn set_outside(&mut self, now: Time, outside: u32) {
        // A short window is spent in bursts, with no report in between, so it plans for the worst that it has seen.
        if self.has_short_window() && outside >= self.peak.at(now) {
            self.peak = Estimate { units: outside, until: now + PEAK_MEMORY };
        }
        if outside > self.outside(now) {
            self.room = Room::default();
        }
        self.outside = Estimate { units: outside, until: now + self.spec.window };
    }

    /// The venue has refused a request for this budget. In a short window that means more outside use than its counts
    /// have shown.
    pub fn note_refusal(&mut self, now: Time) {
        if self.has_short_window() && self.held(now).is_none() {
            let limit = self.spec.limit;
            let raised = self.peak.at(now) + share_rounded_up(limit, PEAK_PER_REFUSAL_PERCENT);
            self.peak = Estimate { units: raised.min(limit), until: now + PEAK_MEMORY };
            self.room = Room::default();
        }
    }

    /// The most that the venue's count of this budget can be from our own use.
    pub fn own_count(&self, now: Time) -> u64 {
        if self.spec.counter == Counter::Weighted {
            self.weighted_count(now).max(self.used(now))
        } else {
            self.used(now)
        }
    }

    /// Short windows are not journalled: a restart waits one out instead.
    pub fn is_journalled(&self) -> bool {
        !self.has_short_window()
    }

    fn has_short_window(&self) -> bool {
        self.spec.window <= SHORT_WINDOW
    }
}
