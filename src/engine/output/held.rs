//! Turns whose records a cluster has yet to confirm. Their places and amends wait here, and so does all that they say
//! to clients, so that nobody acts on something that the next leader might not know.

use std::collections::VecDeque;

use bytes::Bytes;

use super::{AccountId, ClientId, Promise, Unsent};
use crate::base::time::Time;
use crate::engine::relay::Relayed;
use crate::net::wire::NetAction;
use crate::protocol::Id;

#[derive(Default)]
pub(super) struct Held {
    /// Oldest first.
    turns: VecDeque<Turn>,
    /// Of all their lines.
    bytes: usize,
}

pub(super) struct Turn {
    /// The batch of records that it waits for.
    pub batch: u64,
    pub orders: Vec<(AccountId, NetAction, Unsent)>,
    pub lines: Vec<(ClientId, Bytes)>,
    /// Each with its index in `lines`.
    pub promised: Vec<(usize, Option<Id>, Promise)>,
    pub relayed: Vec<(AccountId, Relayed)>,
    pub close: Vec<ClientId>,
}

impl Turn {
    fn bytes(&self) -> usize {
        self.lines.iter().map(|(_, line)| line.len()).sum()
    }
}

impl Held {
    pub fn push(&mut self, turn: Turn) {
        if !(turn.orders.is_empty() && turn.lines.is_empty() && turn.relayed.is_empty() && turn.close.is_empty()) {
            self.bytes += turn.bytes();
            self.turns.push_back(turn);
        }
    }

    /// The oldest turn, if it waits for no batch after this one.
    pub fn pop_until(&mut self, batch: u64) -> Option<Turn> {
        let turn = self.turns.pop_front_if(|turn| turn.batch <= batch)?;
        self.bytes -= turn.bytes();
        Some(turn)
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn has_line_for(&self, client: ClientId) -> bool {
        self.turns.iter().flat_map(|turn| &turn.lines).any(|(to, _)| *to == client)
    }

    pub fn has_order_due_before(&self, time: Time) -> bool {
        self.turns.iter().flat_map(|turn| &turn.orders).any(|(.., unsent)| unsent.deadline < time)
    }

    pub fn take_back(&mut self, due_before: Time) -> Vec<(AccountId, Unsent)> {
        let mut taken = Vec::new();
        for turn in &mut self.turns {
            let late = turn.orders.extract_if(.., |(.., unsent)| unsent.deadline < due_before);
            taken.extend(late.map(|(account, _, unsent)| (account, unsent)));
        }
        taken
    }

    /// Replaces each promised reply.
    pub fn break_promises(&mut self, refusal: impl Fn(Option<Id>, Promise) -> Bytes) {
        for turn in &mut self.turns {
            for (index, id, promise) in turn.promised.drain(..) {
                let line = refusal(id, promise);
                self.bytes += line.len();
                self.bytes -= std::mem::replace(&mut turn.lines[index].1, line).len();
            }
        }
    }
}
