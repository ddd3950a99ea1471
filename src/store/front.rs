//! Records that are in the log and not yet in SQLite, kept at hand so that lookups and replays see them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use rustc_hash::FxHashMap;

use super::Failure;
use super::log::Writer;
use super::mover::{Progress, Running};
use super::name::{Gaps, OrderName, order_name};
use crate::engine::Record;
use crate::engine::tape::{Entry, EventEntry, entries};

/// With more bytes than this waiting for SQLite, commits fail until it has caught up.
const MAX_BEHIND: usize = 128 << 20;
/// How much more a commit lets go of than it adds. All that SQLite has just taken at once would stall an order.
const RELEASE: usize = 4 << 10;

pub(super) struct Front {
    log: Writer,
    progress: Arc<Progress>,
    _mover: Running,
    turns: VecDeque<Turn>,
    /// Of all their tapes.
    bytes: usize,
    /// The bodies of orders that are done, which the engine may have let go. Each is part of a turn's tape.
    orders: FxHashMap<OrderName, Bytes>,
}

struct Turn {
    batch: u64,
    /// No event up to this turn's last has a higher `seq`.
    seq: u64,
    tape: Bytes,
}

/// The name and body of each order that is done.
pub(super) fn ended(tape: &[u8]) -> impl Iterator<Item = (OrderName, &[u8])> {
    entries(tape).filter_map(|entry| match entry?.0 {
        Entry::Order(order) if order.done.is_some() => Some((order_name(order.names), order.body)),
        _ => None,
    })
}

pub(super) fn events(tape: &[u8]) -> impl Iterator<Item = EventEntry<'_>> {
    entries(tape).filter_map(|entry| if let Entry::Event(event) = entry?.0 { Some(event) } else { None })
}

impl Front {
    pub fn new(log: Writer, progress: Arc<Progress>, mover: Running) -> Front {
        Front { log, progress, _mover: mover, turns: VecDeque::new(), bytes: 0, orders: FxHashMap::default() }
    }

    pub fn commit(&mut self, records: &mut Vec<Record>, gaps: &mut Gaps) -> Result<(), Failure> {
        self.release(records.iter().map(Record::size).sum::<usize>() * 2 + RELEASE, gaps);
        self.progress.failure().map_or(Ok(()), Err)?;
        if self.bytes > MAX_BEHIND {
            return Err(Failure { cause: "the disk cannot keep up".into(), damage: false });
        }
        self.log.append(records)?;
        for tape in records.drain(..).filter_map(|record| record.tape()) {
            let mut seq = self.turns.back().map_or(0, |turn| turn.seq);
            for (entry, _) in entries(&tape).flatten() {
                match entry {
                    Entry::Event(event) => seq = event.seq,
                    Entry::Order(order) if order.done.is_some() => {
                        self.orders.insert(order_name(order.names), tape.slice_ref(order.body));
                    }
                    Entry::Order(_) => {}
                }
            }
            self.bytes += tape.len();
            self.turns.push_back(Turn { batch: self.log.last_batch, seq, tape });
        }
        Ok(())
    }

    /// Lets go of about `bytes` of what SQLite has.
    fn release(&mut self, bytes: usize, gaps: &mut Gaps) {
        let (moved, goal) = (self.progress.moved.load(Ordering::Acquire), self.bytes.saturating_sub(bytes));
        while self.bytes > goal.min(MAX_BEHIND)
            && let Some(turn) = self.turns.pop_front_if(|turn| turn.batch <= moved)
        {
            self.bytes -= turn.tape.len();
            for (name, body) in ended(&turn.tape) {
                // An order can end twice, when a fill comes late.
                if let Some((name, later)) =
                    self.orders.remove_entry(&name).filter(|(_, kept)| kept.as_ptr() != body.as_ptr())
                {
                    self.orders.insert(name, later);
                }
                gaps.fill(name);
            }
        }
    }

    pub fn order(&self, name: &[u8]) -> Option<&Bytes> {
        self.orders.get(name)
    }

    pub fn events(&self, strategy: &str, after: u64) -> impl Iterator<Item = EventEntry<'_>> {
        let later = self.turns.range(self.turns.partition_point(|turn| turn.seq <= after)..);
        later
            .flat_map(|turn| events(&turn.tape))
            .filter(move |event| event.seq > after && event.strategy == strategy.as_bytes())
    }
}
