//! When the venue's positions are read, to be compared with ours and shown to strategies.

use std::time::Duration;

use ordergate_base::time::{Time, ms, secs};
use ordergate_venue::{Position, Query};

use super::pages::Pages;
use crate::alarm::Alarm;
use crate::positions::Reading;
use crate::retry::Backoff;

/// Between two readings, however often they are asked for.
const LEAST_WAIT: Duration = ms(500);

#[derive(Default)]
pub(super) struct Positions(Vec<Scope>);

struct Scope {
    comparison: Comparison,
    not_before: Time,
    /// When it began, and its rows so far.
    reading: Option<(Pages, Time, Vec<Position>)>,
}

/// When the books are next held against a reading.
pub(super) struct Comparison {
    pub due: Time,
    /// The reading that is out was due.
    is_out: bool,
    /// No fill from before this time can explain a difference.
    explained: Time,
    backoff: Backoff,
}

impl Comparison {
    pub fn new(now: Time) -> Comparison {
        Comparison { due: Time::NEVER, is_out: false, explained: now, backoff: Backoff::new(secs(1), secs(30)) }
    }

    pub fn make_by(&mut self, at: Time) {
        self.due = self.due.min(at);
    }

    /// A reading that a strategy asks for ahead of time does not stand in for the one that is planned.
    pub fn on_begun(&mut self, now: Time) {
        self.is_out = self.due <= now;
        if self.is_out {
            self.due = Time::NEVER;
        }
    }

    pub fn on_failed(&mut self, now: Time) {
        if self.is_out {
            self.make_by(now);
        }
    }

    /// Returns from when the fills are to be read, if a missed one may explain the difference.
    pub fn on_made(
        &mut self,
        now: Time,
        (began, verdict): (Time, Reading),
        random: &mut fastrand::Rng,
    ) -> Option<Time> {
        if verdict == Reading::Agrees {
            self.backoff.reset();
            self.explained = began;
            return None;
        }
        let pause = self.backoff.next(random);
        self.make_by(now + pause);
        (verdict == Reading::Differs).then(|| std::mem::replace(&mut self.explained, began))
    }
}

impl Positions {
    pub fn resize(&mut self, now: Time, scopes: usize) {
        self.0.resize_with(scopes, || Scope { comparison: Comparison::new(now), not_before: now, reading: None });
    }

    pub fn read_by(&mut self, scope: usize, at: Time) {
        self.0[scope].comparison.make_by(at);
    }

    /// A strategy wants the scopes in `demanded` now.
    pub fn wanted(
        &self,
        (now, demanded): (Time, &[usize]),
        may_begin: impl Fn(usize) -> bool,
        alarm: &mut Alarm,
        queries: &mut Vec<Query>,
    ) {
        for (id, scope) in self.0.iter().enumerate() {
            let due = if demanded.contains(&id) { now } else { scope.comparison.due };
            if let Some((pages, ..)) = &scope.reading {
                queries.extend(pages.wanted());
            } else if alarm.has_come(now, due.max(scope.not_before)) && may_begin(id) {
                queries.push(Query::Positions { scope: id, cursor: None });
            }
        }
    }

    pub fn on_sent(&mut self, now: Time, id: usize) {
        let scope = &mut self.0[id];
        if scope.reading.is_none() {
            scope.comparison.on_begun(now);
        }
        let first = || (Pages::new(Query::Positions { scope: id, cursor: None }), now, Vec::new());
        scope.reading.get_or_insert_with(first).0.on_sent();
    }

    /// With the last page, returns when the reading began and all of its rows.
    pub fn on_page(
        &mut self,
        id: usize,
        page: Vec<Position>,
        next: Option<String>,
    ) -> Result<Option<(Time, Vec<Position>)>, String> {
        let Some((pages, _, rows)) = &mut self.0[id].reading else { return Ok(None) };
        rows.extend(page);
        let last = pages.turn(next)?;
        Ok(self.0[id].reading.take_if(|_| last).map(|(_, began, rows)| (began, rows)))
    }

    /// Returns from when the fills are to be read, if a missed one may explain the difference.
    pub fn on_compared(
        &mut self,
        now: Time,
        id: usize,
        reading: (Time, Reading),
        random: &mut fastrand::Rng,
    ) -> Option<Time> {
        self.0[id].not_before = now + LEAST_WAIT;
        self.0[id].comparison.on_made(now, reading, random)
    }

    pub fn on_failed(&mut self, now: Time, id: usize, random: &mut fastrand::Rng) {
        let scope = &mut self.0[id];
        scope.reading = None;
        scope.not_before = now + scope.comparison.backoff.next(random);
        scope.comparison.make_by(now);
    }
}
