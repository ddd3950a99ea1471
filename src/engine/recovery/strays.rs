//! Fills of stops that we have not heard of. A fill does not say whose take-profit or stop-loss it is, so it waits
//! until its order has been reported or looked up.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::base::time::{Time, ms};
use crate::engine::alarm::Alarm;
use crate::protocol::Name;
use crate::venue::{Execution, MarketId, OrderRef, Query};

const MAX_FILLS: usize = 1000;
/// The wait before each lookup.
const LOOKUP_WAIT: Duration = ms(250);
const LOOKUPS: u32 = 4;

/// By the venue's order id.
#[derive(Default)]
pub(in crate::engine) struct Strays(BTreeMap<Name, Stray>);

struct Stray {
    market: MarketId,
    fills: Vec<Execution>,
    /// Never, while a lookup is out.
    due: Time,
    lookups: u32,
}

impl Strays {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns whether there was room.
    pub fn hold(&mut self, now: Time, market: MarketId, fill: &Execution) -> bool {
        if self.0.values().map(|stray| stray.fills.len()).sum::<usize>() >= MAX_FILLS {
            return false;
        }
        let new = Stray { market, fills: Vec::new(), due: now + LOOKUP_WAIT, lookups: 0 };
        self.0.entry(fill.venue_id.clone()).or_insert(new).fills.push(fill.clone());
        true
    }

    pub fn release(&mut self, venue_id: &Name) -> Vec<Execution> {
        self.0.remove(venue_id).map(|stray| stray.fills).unwrap_or_default()
    }

    pub(super) fn wanted(&self, now: Time, alarm: &mut Alarm, queries: &mut Vec<Query>) {
        for (id, stray) in self.0.iter().filter(|(_, stray)| alarm.has_come(now, stray.due)) {
            queries.push(Query::Lookup { market: stray.market, key: OrderRef::Venue(id.clone()) });
        }
    }

    pub(super) fn on_sent(&mut self, venue_id: &Name) {
        if let Some(stray) = self.0.get_mut(venue_id) {
            (stray.due, stray.lookups) = (Time::NEVER, stray.lookups + 1);
        }
    }

    /// A lookup has not shown the order. After the last, returns its fills, which then count as nobody's stop's.
    pub(super) fn on_missed(&mut self, now: Time, venue_id: &Name) -> Vec<Execution> {
        match self.0.get_mut(venue_id) {
            Some(stray) if stray.lookups < LOOKUPS => {
                stray.due = now + LOOKUP_WAIT * (1 << stray.lookups);
                Vec::new()
            }
            _ => self.release(venue_id),
        }
    }
}
