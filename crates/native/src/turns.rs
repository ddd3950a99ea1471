//! Lets one task at a time work on each thing.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::sync::{Mutex, OwnedMutexGuard};
use tokio::time::{Instant, timeout_at};

use super::answer::Refusal;

pub(super) struct Turns<Key>(RefCell<BTreeMap<Key, Arc<Mutex<()>>>>);

impl<Key> Default for Turns<Key> {
    fn default() -> Self {
        Turns(RefCell::default())
    }
}

impl<Key: Ord> Turns<Key> {
    pub async fn take(&self, key: Key, deadline: Instant) -> Result<OwnedMutexGuard<()>, Refusal> {
        self.0.borrow_mut().retain(|_, lock| Arc::strong_count(lock) > 1);
        let lock = self.0.borrow_mut().entry(key).or_default().clone();
        let turn = timeout_at(deadline, lock.lock_owned()).await;
        turn.map_err(|_| Refusal::later("Bybit has yet to answer an earlier request for the same setting"))
    }
}
