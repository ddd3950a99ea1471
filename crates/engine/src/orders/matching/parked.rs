//! Fills that came before the word that says whose order they belong to.

use std::collections::VecDeque;
use std::time::Duration;

use ordergate_base::time::{Time, secs};
use ordergate_protocol::Name;
use ordergate_venue::Execution;

use super::Heard;

const MOST: usize = 5000;
const KEPT_FOR: Duration = secs(120);

#[derive(Default)]
pub(super) struct ParkedFills(VecDeque<(Time, Execution, Heard)>);

impl ParkedFills {
    pub fn push(&mut self, now: Time, fill: Execution, heard: Heard) {
        while self.0.len() >= MOST || self.0.front().is_some_and(|(at, ..)| *at + KEPT_FOR < now) {
            self.0.pop_front();
        }
        self.0.push_back((now, fill, heard));
    }

    /// The oldest fill of the venue's order with this id.
    pub fn take(&mut self, venue_id: &Name) -> Option<(Execution, Heard)> {
        let index = self.0.iter().position(|(_, fill, _)| fill.venue_id == *venue_id)?;
        self.0.remove(index).map(|(_, fill, heard)| (fill, heard))
    }
}
