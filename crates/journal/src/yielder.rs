//! Lets other threads have the core while the journal's thread works.
//!
//! A round takes milliseconds, and Linux lets a thread finish its time slice. Any thread that wakes on that core
//! meanwhile, the one with the orders or a strategy's, would wait. A lower priority would prevent that too, but could
//! starve the journal on a busy host.

use std::time::{Duration, Instant};

use ordergate_base::time::ms;

/// The most work between two offers of the core.
const STRETCH: Duration = Duration::from_micros(100);
/// A round makes none once it has lasted this long, which bounds what they add to the loss in a power cut.
const PATIENCE: Duration = ms(25);

/// For one round.
pub(super) struct Yielder {
    began: Instant,
    offered: Instant,
}

impl Yielder {
    pub fn new() -> Yielder {
        let now = Instant::now();
        Yielder { began: now, offered: now }
    }

    /// Call it between small steps.
    pub fn offer(&mut self) {
        let now = Instant::now();
        if now >= self.offered + STRETCH && now < self.began + PATIENCE {
            std::thread::yield_now();
            self.offered = Instant::now();
        }
    }
}
