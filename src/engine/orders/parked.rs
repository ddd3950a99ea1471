//! Fills that came before the word that says whose order they belong to.

use std::collections::VecDeque;
use std::time::Duration;

use crate::base::time::{Time, secs};
use crate::protocol::Name;
use crate::venue::Execution;

const MOST: usize = 5000;
const KEPT_FOR: Duration = secs(120);

#[derive(Default)]
pub(super) struct ParkedFills(VecDeque<(Time, Execution)>);

impl ParkedFills {
    pub fn push(&mut self, now: Time, fill: Execution) {
        while self.0.len() >= MOST || self.0.front().is_some_and(|(at, _)| *at + KEPT_FOR < now) {
            self.0.pop_front();
        }
        self.0.push_back((now, fill));
    }

    /// The oldest fill of the venue's order with this id.
    pub fn take(&mut self, venue_id: &Name) -> Option<Execution> {
        let index = self.0.iter().position(|(_, fill)| fill.venue_id == *venue_id)?;
        self.0.remove(index).map(|(_, fill)| fill)
    }
}
