//! Records that are in the log and not yet in SQLite, kept at hand so that lookups and replays see them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use rustc_hash::FxHashMap;

use super::Failure;
use super::log::Writer;
use super::mover::{Progress, Running};
use crate::engine::Record;
use crate::protocol::Name;

/// With more events than this waiting for SQLite, commits fail until it has caught up.
const MAX_BEHIND: usize = 500_000;

/// Strategy, account and client order id.
type OrderName = (Name, Name, Name);

pub(super) struct Front {
    log: Writer,
    progress: Arc<Progress>,
    _mover: Running,
    /// Batch, `seq`, strategy and line.
    events: VecDeque<(u64, u64, Name, Bytes)>,
    /// Orders that are done, which the engine may have let go: each one's batch and body, and their order.
    orders: FxHashMap<OrderName, (u64, String)>,
    ended: VecDeque<(u64, OrderName)>,
}

impl Front {
    pub fn new(log: Writer, progress: Arc<Progress>, mover: Running) -> Front {
        Front {
            log,
            progress,
            _mover: mover,
            events: VecDeque::new(),
            orders: FxHashMap::default(),
            ended: VecDeque::new(),
        }
    }

    pub fn commit(&mut self, records: &mut Vec<Record>) -> Result<(), Failure> {
        let moved = self.progress.moved.load(Ordering::Acquire);
        while self.events.pop_front_if(|(batch, ..)| *batch <= moved).is_some() {}
        while let Some((batch, name)) = self.ended.pop_front_if(|(batch, _)| *batch <= moved) {
            if self.orders.get(&name).is_some_and(|(latest, _)| *latest == batch) {
                self.orders.remove(&name);
            }
        }
        self.progress.failure().map_or(Ok(()), Err)?;
        if self.events.len() > MAX_BEHIND {
            return Err(Failure { cause: "the disk cannot keep up".into(), damage: false });
        }
        self.log.append(records)?;
        let batch = self.log.last_batch;
        for record in records.drain(..) {
            match record {
                Record::Event { seq, strategy, line, .. } => self.events.push_back((batch, seq, strategy, line)),
                Record::Order(row) if row.done.is_some() => {
                    let name = (row.strategy, row.account, row.client_order_id);
                    self.ended.push_back((batch, name.clone()));
                    self.orders.insert(name, (batch, row.body));
                }
                _ => {}
            }
        }
        Ok(())
    }

    pub fn order(&self, strategy: &str, account: &str, client_order_id: &str) -> Option<&String> {
        self.orders.get(&(strategy.into(), account.into(), client_order_id.into())).map(|(_, body)| body)
    }

    pub fn events(&self, strategy: &str, after: u64) -> impl DoubleEndedIterator<Item = (u64, Bytes)> {
        let later = self.events.range(self.events.partition_point(|(_, seq, ..)| *seq <= after)..);
        later.filter(move |(.., owner, _)| owner == strategy).map(|(_, seq, _, line)| (*seq, line.clone()))
    }
}
