//! Whether this node offers to take over from a leader that cannot use a venue.
//!
//! A trial does not show everything. If a node passes one and then fails as the leader too, it stands back for a while,
//! so that the lead does not go round and round.

use std::time::{Duration, Instant};

use ordergate_base::time::secs;

/// An account that is lost this soon after a trial is taken never to have worked.
const SOON: Duration = secs(30);
const FIRST_PAUSE: Duration = secs(60);
const LONGEST_PAUSE: Duration = secs(900);
const LONGEST_WAIT: Duration = secs(86_400);

#[derive(Default)]
pub(super) struct Eligibility {
    passed: Option<Instant>,
    /// The latest, if its latest term was in vain.
    pause: Option<Duration>,
    pauses_until: Option<Instant>,
    told_to_wait_until: Option<Instant>,
}

impl Eligibility {
    pub fn check(&self, now: Instant) -> Result<(), String> {
        let seconds_left = |until: Option<Instant>| Some(until?.checked_duration_since(now)?.as_secs() + 1);
        if let Some(left) = seconds_left(self.told_to_wait_until) {
            return Err(format!("a venue has told it to wait for another {left} s"));
        }
        match seconds_left(self.pauses_until) {
            Some(left) => Err(format!("it did no better when it last took over, and tries again in {left} s")),
            None => Ok(()),
        }
    }

    pub fn on_passed(&mut self, now: Instant) {
        self.passed = Some(now);
    }

    pub fn on_told_to_wait(&mut self, now: Instant, wait: Duration) {
        self.told_to_wait_until = self.told_to_wait_until.max(Some(now + wait.min(LONGEST_WAIT)));
    }

    /// This node gives the lead away, since it has not been able to use an account since `lost`.
    pub fn on_relieved(&mut self, now: Instant, lost: Instant) {
        if self.pauses_until.is_some_and(|until| now < until) {
            return;
        }
        let was_in_vain = self.passed.take().is_some_and(|passed| lost < passed + SOON);
        let longer = self.pause.map_or(FIRST_PAUSE, |pause| (pause * 2).min(LONGEST_PAUSE));
        self.pause = was_in_vain.then_some(longer);
        self.pauses_until = self.pause.map(|pause| now + pause);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_that_took_over_in_vain_stands_back_for_longer_each_time() {
        let mut own = Eligibility::default();
        let mut now = Instant::now();
        for pause in [60, 120, 240, 480, 900, 900] {
            own.on_passed(now);
            let lost = now + secs(3);
            // No other node may be fit to take over for a long time.
            now += secs(500);
            own.on_relieved(now, lost);
            own.on_relieved(now + secs(2), lost);
            assert!(own.check(now + secs(pause - 1)).is_err());
            now += secs(pause + 1);
            assert_eq!(own.check(now), Ok(()));
        }
        own.on_passed(now);
        own.on_relieved(now + secs(40), now + secs(35));
        assert_eq!(own.check(now + secs(40)), Ok(()));
    }

    #[test]
    fn a_leader_that_lost_the_venue_may_be_tried_at_once_unless_it_is_banned() {
        let mut own = Eligibility::default();
        let now = Instant::now();
        own.on_relieved(now, now);
        assert_eq!(own.check(now), Ok(()));
        own.on_told_to_wait(now, secs(600));
        own.on_told_to_wait(now, secs(1));
        assert!(own.check(now + secs(599)).is_err() && own.check(now + secs(601)).is_ok());
    }
}
