//! No place or amend leaves after its deadline, which runs from when the strategy wrote it.

use ordergate_base::time::Time;

use super::Judge;

impl Judge {
    pub(super) fn place_leaves_by_deadline(&mut self, at: Time, index: usize) {
        let order = &self.record.orders[index];
        // An amend of a queued order becomes part of the place, and brings its own deadline.
        let deadline = order.amends.iter().map(|amend| amend.deadline).fold(order.deadline, Time::max);
        self.checks.count("deadline.place");
        if at > deadline {
            self.checks.fail("deadline.place", format!("{order} left {:?} after its deadline", at.since(deadline)));
        }
    }

    pub(super) fn amend_leaves_by_deadline(&mut self, at: Time, index: usize) {
        let order = &self.record.orders[index];
        self.checks.count("deadline.amend");
        // Queued amends merge, so the one that leaves may have the deadline of any.
        match order.amends.iter().map(|amend| amend.deadline).max() {
            Some(deadline) if at <= deadline => {}
            Some(deadline) => {
                let late = at.since(deadline);
                self.checks.fail("deadline.amend", format!("an amend of {order} left {late:?} after its deadline"));
            }
            None => self.checks.fail("deadline.amend", format!("{order} was amended unasked")),
        }
    }
}
