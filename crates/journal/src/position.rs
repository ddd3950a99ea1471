//! How far a journal has followed its cluster's log.

use ordergate_protocol::Name;
use ordergate_records::{Record, Saved};
use serde::{Deserialize, Serialize};

const CHECKPOINT: Name = Name::new_static("(cluster)");

/// It is committed together with the records that lead up to it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Position {
    /// A random number, which the log got when it was begun.
    pub log: u64,
    pub offset: u64,
}

impl Position {
    pub fn of(saved: &Saved) -> Option<Position> {
        serde_json::from_str(saved.checkpoint(&CHECKPOINT)?).ok()
    }

    pub fn record(self) -> Record {
        Record::Checkpoint { account: CHECKPOINT, body: serde_json::to_string(&self).expect("it is two numbers") }
    }

    /// For a journal that goes its own way.
    pub fn erased() -> Record {
        Record::Checkpoint { account: CHECKPOINT, body: String::new() }
    }
}
