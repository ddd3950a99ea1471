//! Ties an error frame to its command. Both bear the venue's `requestId`, and either may come first.

use std::collections::BTreeMap;

use ordergate_protocol::Name;
use ordergate_venue::wire::WireId;

/// Request ids rise, so the lowest is the oldest.
const MAX_KEPT: usize = 1000;

/// An error frame's code and text.
pub(super) type Refusal = (u64, String);

#[derive(Default)]
pub(super) struct Commands {
    acknowledged: BTreeMap<Name, WireId>,
    /// Errors that no acknowledgement has claimed yet. Some are other clients'.
    early: BTreeMap<Name, Refusal>,
}

impl Commands {
    /// Returns the command's error, if that has come already.
    pub fn on_ack(&mut self, request: Name, id: WireId) -> Option<Refusal> {
        let refusal = self.early.remove(&request);
        if refusal.is_none() {
            keep(&mut self.acknowledged, request, id);
        }
        refusal
    }

    /// Returns the error with its command, if that has been acknowledged.
    pub fn on_error(&mut self, request: Name, refusal: Refusal) -> Option<(WireId, Refusal)> {
        match self.acknowledged.remove(&request) {
            Some(id) => Some((id, refusal)),
            None => {
                keep(&mut self.early, request, refusal);
                None
            }
        }
    }
}

fn keep<T>(map: &mut BTreeMap<Name, T>, request: Name, value: T) {
    if map.len() >= MAX_KEPT {
        map.pop_first();
    }
    map.insert(request, value);
}
