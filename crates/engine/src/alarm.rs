//! When an account's upkeep must run again. Each part sets it for the next thing that it waits for.

use ordergate_base::time::Time;

pub(super) struct Alarm(Time);

impl Alarm {
    pub fn new(at: Time) -> Alarm {
        Alarm(at)
    }

    pub fn time(&self) -> Time {
        self.0
    }

    /// Unless it is set for earlier.
    pub fn set(&mut self, at: Time) {
        self.0 = self.0.min(at);
    }

    /// Asks for an upkeep in the next turn.
    pub fn ring(&mut self) {
        self.0 = Time(0);
    }

    /// Whether `at` has come. If not, the alarm is set for it.
    pub fn has_come(&mut self, now: Time, at: Time) -> bool {
        if now < at {
            self.set(at);
        }
        now >= at
    }
}
