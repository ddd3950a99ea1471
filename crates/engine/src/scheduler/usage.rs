//! How much each strategy has sent, and how long its places take.

use std::time::Duration;

use ordergate_base::time::micros;
use ordergate_protocol::Name;
use rustc_hash::FxHashMap;

#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub sent: u64,
    /// Moving averages for its places, in microseconds: their time in the queue, and the venue's time to answer.
    pub wait: u64,
    pub latency: u64,
}

#[derive(Default)]
pub(super) struct Usages(FxHashMap<Name, Usage>);

/// An average moves an eighth of the way to a new sample. The first sample sets it.
fn blend(average: u64, sample: Duration) -> u64 {
    if average == 0 { micros(sample) } else { (average * 7 + micros(sample)) / 8 }
}

impl Usages {
    pub fn of(&self, strategy: &Name) -> Usage {
        self.0.get(strategy).copied().unwrap_or_default()
    }

    pub fn on_sent(&mut self, strategy: &Name) {
        self.0.entry(strategy.clone()).or_default().sent += 1;
    }

    pub fn on_answered(&mut self, strategy: &Name, wait: Duration, latency: Duration) {
        if let Some(usage) = self.0.get_mut(strategy) {
            usage.wait = blend(usage.wait, wait);
            usage.latency = blend(usage.latency, latency);
        }
    }

    pub fn forget(&mut self, strategy: &Name) {
        self.0.remove(strategy);
    }
}
