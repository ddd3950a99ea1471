//! Turns whose records a cluster has yet to confirm. Their places and amends wait here, and so does all that they say
//! to clients, so that nobody acts on something that the next leader might not know.

use std::collections::VecDeque;

use bytes::Bytes;
use ordergate_base::json::object::Object;
use ordergate_base::time::Time;
use ordergate_protocol::{Error, Id};
use ordergate_venue::wire::NetAction;

use super::{AccountId, ClientId, Line, Promise, Unsent};
use crate::command::Message;
use crate::relay::Relayed;

#[derive(Default)]
pub(super) struct Held {
    /// Oldest first.
    turns: VecDeque<Turn>,
    /// So many of the first hold only what rests on their records.
    sifted: usize,
    /// The latest sifting took all lines of some clients.
    took_all: bool,
    /// Of all their lines.
    bytes: usize,
}

#[derive(Default)]
pub(super) struct Turn {
    /// The batch of records that it waits for.
    pub batch: u64,
    pub orders: Vec<(AccountId, NetAction, Unsent)>,
    pub lines: Vec<HeldLine>,
    pub relayed: Vec<(AccountId, Relayed)>,
    pub close: Vec<ClientId>,
}

pub(super) struct HeldLine {
    pub client: ClientId,
    pub line: Line,
    pub promise: Option<(Option<Id>, Promise)>,
}

impl HeldLine {
    /// Whether the next leader might tell it again, or contradict it.
    fn rests_on_records(&self) -> bool {
        let is_recorded_event = match &self.line {
            Line::Shared(bytes) => {
                let text = std::str::from_utf8(bytes).unwrap_or_default();
                matches!(&*Object::parse(text).text("event"), "order" | "fill" | "position")
            }
            Line::Message(message) => matches!(**message, Message::Order(_)),
            // A line is copied out of the turn's text before it is held.
            Line::Own(_) => true,
        };
        self.promise.is_some() || is_recorded_event
    }

    fn size(&self) -> usize {
        match &self.line {
            Line::Own(range) => range.len(),
            Line::Shared(bytes) => bytes.len(),
            Line::Message(message) => message.size(),
        }
    }
}

impl Turn {
    fn bytes(&self) -> usize {
        self.lines.iter().map(HeldLine::size).sum()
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
        self.sifted = self.sifted.saturating_sub(1);
        Some(turn)
    }

    /// Takes out all that rests on no record, and all lines of the clients that pass the test.
    pub fn sift(&mut self, takes_all: Option<fn(ClientId) -> bool>) -> Turn {
        if std::mem::replace(&mut self.took_all, takes_all.is_some()) != self.took_all {
            self.sifted = 0;
        }
        let mut taken = Turn::default();
        let takes_all = takes_all.unwrap_or(|_| false);
        for turn in self.turns.range_mut(self.sifted..) {
            taken.lines.extend(turn.lines.extract_if(.., |line| takes_all(line.client) || !line.rests_on_records()));
            taken.relayed.append(&mut turn.relayed);
            taken.close.append(&mut turn.close);
        }
        while self.turns.pop_back_if(|turn| turn.lines.is_empty() && turn.orders.is_empty()).is_some() {}
        self.bytes -= taken.bytes();
        self.sifted = self.turns.len();
        taken
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn has_line_for(&self, client: ClientId) -> bool {
        self.turns.iter().flat_map(|turn| &turn.lines).any(|line| line.client == client)
    }

    pub fn has_order_due_before(&self, time: Time) -> bool {
        self.turns.iter().flat_map(|turn| &turn.orders).any(|(.., unsent)| unsent.deadline < time)
    }

    /// Takes out the requests for places and amends that pass the test.
    pub fn take(&mut self, test: impl Fn(AccountId, &Unsent) -> bool) -> Vec<(AccountId, NetAction, Unsent)> {
        let mut taken = Vec::new();
        for turn in &mut self.turns {
            taken.extend(turn.orders.extract_if(.., |(account, _, unsent)| test(*account, unsent)));
        }
        taken
    }

    /// Empties the first line that passes the test.
    pub fn retract(&mut self, test: impl Fn(&Line) -> bool) {
        let mut lines = self.turns.iter_mut().flat_map(|turn| &mut turn.lines);
        if let Some(held) = lines.find(|held| test(&held.line)) {
            self.bytes -= held.size();
            held.line = Line::Shared(Bytes::new());
        }
    }

    /// Replaces each reply that says that a setting is recorded.
    pub fn refuse_settings(&mut self, error: &Error) {
        for line in self.turns.iter_mut().flat_map(|turn| &mut turn.lines) {
            if let Some((id, _)) = line.promise.take_if(|(_, promise)| *promise == Promise::Setting) {
                self.bytes -= line.size();
                line.line = Line::reply(line.client, id.as_ref(), error.clone().into());
                self.bytes += line.size();
                self.sifted = 0;
            }
        }
    }
}
