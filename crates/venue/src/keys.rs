//! An account's API key, and its change on a reload. The old key stays in use until the venue has taken the new one.

use ordergate_base::time::secs;
use secrecy::{ExposeSecret, SecretString};

use super::{Cx, Found, Settings, Signal, Start, TaskSpec};

/// The task that tries a new key.
pub const TRIAL: TaskSpec = TaskSpec { name: "trying the new key", signed: false, start: Start::OnDemand };

/// `S` is what the venue signs with.
pub struct Key<S> {
    id: SecretString,
    secret: SecretString,
    pub signer: S,
}

impl<S> Key<S> {
    pub fn new(settings: &Settings, signer: S) -> Key<S> {
        Key { id: settings.key.clone(), secret: settings.secret.clone(), signer }
    }

    pub fn id(&self) -> &str {
        self.id.expose_secret()
    }

    pub fn secret(&self) -> &str {
        self.secret.expose_secret()
    }

    fn is(&self, other: &Key<S>) -> bool {
        (self.id(), self.secret()) == (other.id(), other.secret())
    }
}

pub struct Keys<S> {
    current: Key<S>,
    offered: Option<Key<S>>,
    /// The trial that is under way is of the key that is offered now.
    on_trial: bool,
    /// The last one that was replaced or refused. The venue may still echo it.
    former: Option<Key<S>>,
}

impl<S> Keys<S> {
    pub fn new(current: Key<S>) -> Keys<S> {
        Keys { current, offered: None, on_trial: false, former: None }
    }

    pub fn current(&self) -> &Key<S> {
        &self.current
    }

    pub fn into_current(self) -> Key<S> {
        self.current
    }

    /// Takes the key of a reloaded config. If it is new, `task` is asked to try it.
    pub fn offer(&mut self, key: Key<S>, task: usize, cx: &mut Cx<'_>) {
        if self.offered.as_ref().is_some_and(|offered| offered.is(&key)) {
            return;
        }
        self.on_trial = false;
        self.former = self.offered.take().or(self.former.take());
        if !key.is(&self.current) {
            self.offered = Some(key);
            cx.emit(Signal::Task(task));
        }
    }

    pub fn has_untried(&self) -> bool {
        self.offered.is_some()
    }

    pub fn begin_trial(&mut self) {
        self.on_trial = self.offered.is_some();
    }

    pub fn is_on_trial(&self) -> bool {
        self.on_trial
    }

    /// The key for the trial's requests. If another reload has withdrawn the offer, their answers are ignored.
    pub fn tried(&self) -> &Key<S> {
        self.offered.as_ref().unwrap_or(&self.current)
    }

    /// Puts the tried key to use or drops it. Failed logins can bring a ban, so only a reload has a refused key tried again.
    pub fn end_trial(&mut self, verdict: Result<(), String>, cx: &mut Cx<'_>) -> Found {
        if std::mem::take(&mut self.on_trial)
            && let Some(mut key) = self.offered.take()
        {
            if verdict.is_ok() {
                std::mem::swap(&mut self.current, &mut key);
            }
            self.former = Some(key);
            cx.emit(Signal::Rekeyed(verdict));
        }
        Found::Task(secs(u32::MAX.into()))
    }

    pub fn secrets(&self) -> impl Iterator<Item = &str> {
        let all = [&self.current].into_iter().chain(&self.offered).chain(&self.former);
        all.flat_map(|key| [key.id(), key.secret()])
    }
}
