//! Lets one task at a time work on each thing.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::sync::{Mutex, OwnedMutexGuard};
use tokio::time::timeout_at;

use crate::call::Call;
use crate::refusal::Refusal;

pub struct Turns<Key>(RefCell<BTreeMap<Key, Arc<Mutex<()>>>>);

impl<Key> Default for Turns<Key> {
    fn default() -> Self {
        Turns(RefCell::default())
    }
}

impl<Key: Ord> Turns<Key> {
    /// Waits for as long as the call may wait to be sent. The turn ends when the guard is dropped.
    pub async fn take(&self, key: Key, call: &Call) -> Result<OwnedMutexGuard<()>, Refusal> {
        self.0.borrow_mut().retain(|_, lock| Arc::strong_count(lock) > 1);
        let lock = self.0.borrow_mut().entry(key).or_default().clone();
        timeout_at(call.send_by, lock.lock_owned()).await.map_err(|_| {
            Refusal::later(format!("{} has yet to answer an earlier request for the same setting", call.venue()))
        })
    }
}
