//! The ledger of one venue limit.
//!
//! A venue counts a request when it arrives, which we cannot see. So a unit counts as spent "just now" while its
//! request is in flight, and from the time of the reply after that: never earlier than the venue has it.

mod series;
#[cfg(test)]
mod tests;

use std::time::Duration;

use ordergate_base::time::{Time, micros};
use ordergate_protocol::Name;
use ordergate_venue::{BudgetId, BudgetSpec, Counter, HoldKind};

use self::series::Series;

const PEAK_MEMORY: Duration = Duration::from_secs(30);
/// A unit that comes free this soon counts towards the exit reserve, so a short window is still used in full.
const SOON: Duration = Duration::from_millis(600);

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
    pub hold: Option<(Time, HoldKind)>,
    /// The largest share that is held back for cancels.
    pub reserve_percent: u32,
    /// Orders whose cancels would draw on it.
    pub to_cancel: u32,
    /// The first closes and stops that would draw on it.
    to_exit: u32,
    /// Until when reads whose narrowest budget this is must wait: everybody's, and those of strategies.
    pub reads_held: [Time; 2],
    pub spent: u64,
    own: Series,
    in_flight: u32,
    last_spend: Time,
    /// What the venue counted beyond our own use.
    others: Series,
    outside: u32,
    outside_until: Time,
    /// The most outside use that a short window has shown of late, and until when it is allowed for.
    peak: (u32, Time),
    /// The venue's latest count for each class, and when its request left.
    reports: Vec<(Option<BudgetId>, u32, Time)>,
    /// The venue's window opened between these two times.
    reset: Option<(Time, Time)>,
    room: Room,
}

/// Room only grows with time, so an old figure is safe until it runs out.
#[derive(Clone, Copy, Default)]
struct Room {
    hard: i64,
    /// What `hard` will be soon, if nothing more is spent.
    soon: i64,
    smooth: i64,
    /// Left for outside use that may come back.
    caution: i64,
    good_until: Time,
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
            reads_held: [Time(0); 2],
            spent: 0,
            own: Series::default(),
            in_flight: 0,
            last_spend: Time(0),
            others: Series::default(),
            outside: 0,
            outside_until: Time(0),
            peak: (0, Time(0)),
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

    /// The ledger's resolution: it bounds the number of entries, whatever the rate.
    fn grid(&self) -> u64 {
        (micros(self.spec.window) / 1000).max(1)
    }

    fn on_grid(&self, time: Time) -> Time {
        Time(time.0.div_ceil(self.grid()).saturating_mul(self.grid()))
    }

    pub fn held(&self, now: Time) -> Option<(Time, HoldKind)> {
        self.hold.filter(|(until, _)| now < *until)
    }

    /// Extends the hold in force; never shortens or softens it.
    pub fn close(&mut self, now: Time, until: Time, kind: HoldKind) {
        self.hold = Some(self.held(now).map_or((until, kind), |(end, was)| (end.max(until), was.max(kind))));
    }

    pub fn used(&self, now: Time) -> u64 {
        self.own.count_after(now - self.spec.window) + u64::from(self.in_flight)
    }

    pub fn outside(&self, now: Time) -> u32 {
        if now < self.outside_until { self.outside } else { 0 }
    }

    /// Enough to cancel what is out, and the next order too, up to the configured share.
    pub fn reserve(&self) -> u32 {
        let most = u64::from(self.spec.limit) * u64::from(self.reserve_percent) / 100;
        (self.to_cancel + 1).min(most as u32)
    }

    /// An account's claim on the exit reserve has gone from `before` to `after`.
    pub fn claim_for_exits(&mut self, before: u32, after: u32) {
        self.to_exit = self.to_exit + after - before;
        self.room = Room::default();
    }

    /// A small budget has no unit to spare. In a long window the reserve is mostly idle, so it gets a smaller share.
    pub fn exit_reserve(&self) -> u32 {
        let limit = self.spec.limit;
        let most = if self.spec.window <= SOON * 2 { limit / 4 } else { limit.div_ceil(20) };
        if limit < 10 { 0 } else { self.to_exit.min(most) }
    }

    /// How many units may be spent now, up to `want`.
    pub fn room(&mut self, now: Time, priority: Priority, want: u32) -> u32 {
        if self.held(now).is_some() {
            return 0;
        }
        if self.cached(now, priority) < i64::from(want) && now >= self.room.good_until {
            self.measure(now);
        }
        self.cached(now, priority).clamp(0, i64::from(want)) as u32
    }

    fn cached(&self, now: Time, priority: Priority) -> i64 {
        let beside_exits = self.room.hard.min(self.room.soon - i64::from(self.exit_reserve()));
        let beside_both = beside_exits - i64::from(self.reserve());
        let free = beside_both - self.room.caution;
        match priority {
            Priority::FirstExit => self.room.hard,
            Priority::Cancel => beside_exits,
            Priority::Way => self.room.hard - i64::from(self.reserve()),
            Priority::Exit => beside_both,
            Priority::Upkeep => free,
            // However far cancels have run ahead of the smoothing, orders keep trickling.
            Priority::Order if now.since(self.last_spend) >= self.spec.window / 20 => free.min(self.room.smooth.max(1)),
            Priority::Order => free.min(self.room.smooth),
        }
    }

    /// Whether an order found no room when it last asked.
    pub fn is_spent(&self, now: Time) -> bool {
        self.room.good_until > Time(0) && self.cached(now, Priority::Order) < 1
    }

    /// When to ask again after [`Budget::room`] said no.
    pub fn retry_at(&self, now: Time) -> Time {
        let step = self.on_grid(Time(now.0 + 1));
        match self.held(now) {
            Some((until, _)) => until,
            None if self.spec.smooth || self.spec.counter == Counter::Weighted => step,
            None if self.exit_reserve() > 0 => self.next_free(now).min(self.next_free(now + SOON) - SOON),
            None => self.next_free(now),
        }
    }

    /// With nothing settled, a reply wakes the engine, or the outside estimate lapses.
    fn next_free(&self, after: Time) -> Time {
        self.own.first_after(after - self.spec.window).unwrap_or(after) + self.spec.window
    }

    fn measure(&mut self, now: Time) {
        let window = self.spec.window;
        self.own.forget_until(now - window * 2);
        let limit = i64::from(self.spec.limit);
        let outside = i64::from(self.outside(now));
        // Outside use goes on between two reports, and a weighted counter rounds in ways that we cannot know.
        let mut margin = if outside > 0 { (outside / 5 + 1).min(limit / 20) } else { 0 };
        if self.spec.counter == Counter::Weighted {
            margin += (limit / 100 + 1).min(limit - 1);
        }
        let ours = limit - outside - margin;
        let hard = ours - self.own_count(now) as i64;
        let soon = if self.exit_reserve() > 0 { ours - self.own_count(now + SOON) as i64 } else { hard };
        let smooth = if self.spec.smooth { self.envelope(now, ours - i64::from(self.reserve())) } else { i64::MAX };
        let peak = if now < self.peak.1 { i64::from(self.peak.0) } else { 0 };
        let caution = ((peak + (peak + 3) / 4).min(limit * 9 / 10) - outside - margin).max(0);
        self.room = Room { hard, soon, smooth, caution, good_until: self.on_grid(Time(now.0 + 1)) };
    }

    /// The most that `previous × (1 − f) + current` can be, wherever the venue's windows begin.
    fn weighted(&self, now: Time) -> u64 {
        let window = self.spec.window;
        let width = micros(window).max(1);
        let at_boundary = |start: Time| {
            let current = self.own.count_after(Time(start.0.saturating_sub(1)));
            let both = self.own.count_after(Time((start - window).0.saturating_sub(1)));
            let left = width.saturating_sub(micros(now.since(start)));
            current + (u128::from(both - current) * u128::from(left)).div_ceil(u128::from(width)) as u64
        };
        // The count peaks where a boundary of the current or of the previous window meets an entry.
        let starts = self
            .own
            .tails_after(now - window * 2)
            .map(|(at, _)| if at + window <= now { at + window } else { at.min(now) });
        starts.map(at_boundary).max().unwrap_or(0) + u64::from(self.in_flight)
    }

    /// The room under the rule that any trailing span holds at most the burst plus its share of the rest.
    fn envelope(&self, now: Time, limit: i64) -> i64 {
        let burst = (limit * i64::from(self.burst_percent) / 100).max(1);
        let width = i128::from(micros(self.spec.window).max(1));
        let earned = |at| (i128::from(limit - burst) * i128::from(micros(now.since(at))) / width) as i64;
        let ahead = self.own.tails_after(now - self.spec.window).map(|(at, count)| count as i64 - earned(at)).max();
        burst - ahead.unwrap_or(0).max(0) - i64::from(self.in_flight)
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
        self.own.forget_until(now - self.spec.window * 2);
    }

    /// When its units were spent, oldest first. Those in flight are given the time `unanswered`.
    pub fn ledger(&self, unanswered: Time) -> Vec<(Time, u32)> {
        let settled = self.own.counts().map(|(at, units)| (at, u32::try_from(units).unwrap_or(u32::MAX)));
        settled.chain((self.in_flight > 0).then_some((unanswered, self.in_flight))).collect()
    }

    /// Counts units that an earlier run spent.
    pub fn restore(&mut self, at: Time, units: u32) {
        self.own.add(self.on_grid(at), units.into());
    }

    /// Takes in the venue's count at the arrival of a request that left at `sent`. `class_count` is the most that
    /// our own use can make of it if it is a narrower budget's count.
    pub fn observe(
        &mut self,
        now: Time,
        sent: Time,
        class: Option<BudgetId>,
        used: u32,
        class_count: impl FnOnce() -> u64,
    ) {
        let window = self.spec.window;
        self.notice_reset(now, sent, class, used);
        // A request that left before we knew of the reset may have been counted in the window before it.
        let opened = self.reset.filter(|(_, seen)| sent >= *seen && now < *seen + window).map(|(opened, _)| opened);
        let from = opened.map_or(sent - window, |opened| opened.max(sent - window));
        let others = self.others.count_after(from);
        let mut own = self.own.count_after(from) + u64::from(self.in_flight);
        let used = u64::from(used.min(self.spec.limit));
        if used > own + others && opened.is_none() {
            own = own.max(class_count());
        }
        self.others.forget_until(now - window * 2);
        if used > own + others {
            self.others.add(self.on_grid(now), used - own - others);
        }
        let outside = self.others.count_after(now - window).min(self.spec.limit.into()) as u32;
        self.set_outside(now, outside);
    }

    fn notice_reset(&mut self, now: Time, sent: Time, class: Option<BudgetId>, used: u32) {
        if self.spec.counter != Counter::Resetting || self.reset.is_some_and(|(_, seen)| sent < seen) {
            return;
        }
        match self.reports.iter_mut().find(|(of, ..)| *of == class) {
            Some((_, before, at))
                if used < *before / 2 && *before >= 8 && sent >= *at && now < *at + self.spec.window / 4 =>
            {
                self.reset = Some((*at, now));
                self.reports.clear();
            }
            Some(report) => *report = (class, used, sent),
            None => self.reports.push((class, used, sent)),
        }
    }

    /// The estimate stands until the next report. Without one it lapses, or a full budget would never be tried again.
    pub fn set_outside(&mut self, now: Time, outside: u32) {
        // A short window is spent in bursts, with no report in between, so it plans for the worst that it has seen.
        if !self.is_journalled() && (outside >= self.peak.0 || now >= self.peak.1) {
            self.peak = (outside, now + PEAK_MEMORY);
        }
        if outside > self.outside(now) {
            self.room = Room::default();
        }
        self.outside = outside;
        self.outside_until = now + self.spec.window;
    }

    /// The venue found the budget spent, which a burst with no report in between can hide.
    pub fn note_refusal(&mut self, now: Time) {
        if !self.is_journalled() && self.held(now).is_none() {
            let before = if now < self.peak.1 { self.peak.0 } else { 0 };
            self.peak = ((before + self.spec.limit.div_ceil(10)).min(self.spec.limit), now + PEAK_MEMORY);
            self.room = Room::default();
        }
    }

    /// The most that the venue's count of this budget can be from our own use.
    pub fn own_count(&self, now: Time) -> u64 {
        if self.spec.counter == Counter::Weighted { self.weighted(now).max(self.used(now)) } else { self.used(now) }
    }

    /// Short windows are not journalled: a restart waits one out instead.
    pub fn is_journalled(&self) -> bool {
        self.spec.window > Duration::from_secs(2)
    }
}
