//! What the engine wants done. Nothing in it may happen before its records are in the journal.

use std::ops::Range;

use bytes::Bytes;

use super::shared::{AccountId, ClientId};
use crate::net::wire::{NetAction, WireId};
use crate::protocol::Id;
use crate::store::Record;

/// What the buffers keep between turns.
const KEPT: usize = 256 << 10;

#[derive(Default)]
pub(crate) struct Output {
    pub(super) records: Vec<Record>,
    /// Orders and events; see `store::format`.
    pub(super) chunk: Vec<u8>,
    pub net: Vec<(AccountId, NetAction)>,
    pub(super) lines: Vec<(ClientId, Line)>,
    text: String,
    /// Clients to disconnect, once their lines are written.
    pub close: Vec<ClientId>,
    /// The places and amends in `net`: index, first id and count.
    pub(super) risky: Vec<(usize, WireId, usize)>,
    /// The replies in `lines` that say that an order is recorded.
    pub(super) promised: Vec<(usize, Option<Id>)>,
}

pub(super) enum Line {
    /// Part of this turn's text, which spares it an allocation.
    Own(Range<usize>),
    Shared(Bytes),
}

impl Output {
    pub(super) fn write(&mut self, write: impl FnOnce(&mut String)) -> Line {
        let start = self.text.len();
        write(&mut self.text);
        Line::Own(start..self.text.len())
    }

    pub(super) fn bytes<'a>(&'a self, line: &'a Line) -> &'a [u8] {
        match line {
            Line::Own(range) => &self.text.as_bytes()[range.clone()],
            Line::Shared(bytes) => bytes,
        }
    }

    pub(super) fn send(&mut self, client: ClientId, line: Bytes) {
        self.lines.push((client, Line::Shared(line)));
    }

    pub fn take_records(&mut self) -> impl Iterator<Item = Record> {
        if !self.chunk.is_empty() {
            self.records.push(Record::Entries(Bytes::copy_from_slice(&self.chunk)));
            self.chunk.clear();
            self.chunk.shrink_to(KEPT);
        }
        self.records.drain(..)
    }

    pub fn take_lines(&mut self, mut deliver: impl FnMut(ClientId, &[u8])) {
        self.lines.iter().for_each(|(client, line)| deliver(*client, self.bytes(line)));
        self.lines.clear();
        self.text.clear();
        self.text.shrink_to(KEPT);
    }
}
