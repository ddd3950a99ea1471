//! The calls that a venue needs for its own upkeep, such as a login or its clock.

use std::time::Duration;

use ordergate_base::time::{Time, secs};
use ordergate_venue::{Profile, Query, Start};

use crate::alarm::Alarm;
use crate::retry::Backoff;

pub(super) struct Tasks(Vec<Task>);

struct Task {
    due: Time,
    /// However often the venue asks for it.
    not_before: Time,
    running: bool,
    signed: bool,
    /// It is required, and has yet to succeed.
    awaited: bool,
    answered: bool,
    backoff: Backoff,
}

impl Tasks {
    pub fn new(profile: &Profile, not_before: Time) -> Tasks {
        let tasks = profile.tasks.iter().map(|spec| {
            let backoff = Backoff::new(secs(2), secs(30));
            Task {
                due: if spec.start == Start::OnDemand { Time::NEVER } else { Time(0) },
                not_before,
                running: false,
                signed: spec.signed,
                awaited: spec.start == Start::BeforeTrading,
                answered: false,
                backoff,
            }
        });
        Tasks(tasks.collect())
    }

    pub fn are_done(&self) -> bool {
        self.0.iter().all(|task| !task.awaited)
    }

    /// Whether the venue has taken any call of this run, which shows that it has not banned us.
    pub fn any_answered(&self) -> bool {
        self.0.iter().any(|task| task.answered)
    }

    pub fn hasten(&mut self, now: Time, task: usize) {
        self.0[task].due = self.0[task].due.min(now);
    }

    /// A task that fails is left alone for about a minute.
    pub fn retry_slowly(&mut self) {
        self.0.iter_mut().for_each(|task| task.backoff = Backoff::new(secs(60), secs(60)));
    }

    /// What made tasks fail has been mended, so they need not wait out their backoff.
    pub fn retry_now(&mut self, now: Time) {
        for task in &mut self.0 {
            task.not_before = task.not_before.min(now);
            task.backoff.reset();
        }
    }

    pub fn wanted(&self, now: Time, authorised: bool, alarm: &mut Alarm, queries: &mut Vec<Query>) {
        for (index, task) in self.0.iter().enumerate() {
            if !task.running && (authorised || !task.signed) && alarm.has_come(now, task.due.max(task.not_before)) {
                queries.push(Query::Task(index));
            }
        }
    }

    pub fn on_sent(&mut self, task: usize) {
        // If the venue asks for it again meanwhile, it is due again.
        (self.0[task].running, self.0[task].due) = (true, Time::NEVER);
    }

    /// It has another request to make.
    pub fn on_more(&mut self, now: Time, task: usize) {
        let task = &mut self.0[task];
        task.running = false;
        task.answered = true;
        task.due = now;
    }

    pub fn on_done(&mut self, now: Time, task: usize, again: Duration) {
        let task = &mut self.0[task];
        task.backoff.reset();
        task.running = false;
        task.answered = true;
        task.awaited = false;
        task.due = task.due.min(now + again);
        task.not_before = now + again.min(secs(3));
    }

    pub fn on_failed(&mut self, now: Time, task: usize, random: &mut fastrand::Rng) {
        let task = &mut self.0[task];
        task.running = false;
        task.due = now;
        task.not_before = now + task.backoff.next(random);
    }
}
