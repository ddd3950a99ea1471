//! The latest trades in the strategies' positions, by the venue's clock. A trade from outside may be heard of after them, and has to come off
//! those who held the position when it was made.

use std::collections::VecDeque;

use crate::protocol::{Decimal, Name};
use crate::venue::Leg;

const MOST: usize = 10_000;

#[derive(Default)]
pub(super) struct History(VecDeque<OwnFill>);

pub(super) struct OwnFill {
    pub owner: Name,
    pub leg: Leg,
    pub change: Decimal,
    pub time_ms: u64,
    /// Its order was only to close.
    pub is_close: bool,
}

impl History {
    pub fn add(&mut self, fill: OwnFill) {
        if self.0.len() == MOST {
            self.0.pop_front();
        }
        self.0.push_back(fill);
    }

    pub fn after(&self, leg: Leg, time_ms: Option<u64>) -> impl Iterator<Item = &OwnFill> {
        self.0.iter().filter(move |fill| fill.leg == leg && time_ms.is_some_and(|time| fill.time_ms > time))
    }
}
