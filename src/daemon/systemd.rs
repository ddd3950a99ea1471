//! Readiness, the status line and the watchdog. The run loop feeds the watchdog, so a stuck engine is restarted.

use std::time::Duration;

use sd_notify::NotifyState;

use crate::base::time::{Time, secs};
use crate::engine::Engine;

pub(super) struct Systemd {
    enabled: bool,
    watchdog: Option<Duration>,
    due: Time,
}

impl Systemd {
    pub fn new(service: bool) -> Systemd {
        Systemd {
            enabled: service && std::env::var_os("NOTIFY_SOCKET").is_some(),
            watchdog: sd_notify::watchdog_enabled(),
            due: Time(0),
        }
    }

    fn notify(&self, states: &[NotifyState<'_>]) {
        if self.enabled
            && let Err(error) = sd_notify::notify(states)
        {
            tracing::debug!("cannot notify systemd: {error}");
        }
    }

    pub fn ready(&self) {
        self.notify(&[NotifyState::Ready]);
    }

    pub fn stopping(&self) {
        self.notify(&[NotifyState::Stopping]);
    }

    /// Returns when it is next due.
    pub fn tend(&mut self, now: Time, engine: &Engine) -> Time {
        if !self.enabled {
            return Time::NEVER;
        }
        if now >= self.due {
            self.due = now + self.watchdog.map_or(secs(1), |limit| (limit / 3).min(secs(1)));
            let line = engine.summary();
            self.notify(
                &[NotifyState::Status(&line), NotifyState::Watchdog][..1 + usize::from(self.watchdog.is_some())],
            );
        }
        self.due
    }
}
