//! Orders and events that wait for a cluster's confirmation, kept at hand so that lookups and replays see them.

use std::collections::VecDeque;

use bytes::Bytes;
use ordergate_records::format::EventEntry;
use ordergate_records::{History, Span};

use super::front::{ended, events};

/// The journal's history, and after it these chunks of entries, oldest first, each with its batch.
pub struct WithUnconfirmed<'a> {
    pub journal: &'a dyn History,
    pub chunks: &'a VecDeque<(u64, Bytes)>,
}

impl WithUnconfirmed<'_> {
    fn events_of(&self, strategy: &str) -> impl Iterator<Item = EventEntry<'_>> {
        self.chunks.iter().flat_map(|(_, chunk)| events(chunk)).filter(|event| event.strategy == strategy.as_bytes())
    }
}

impl History for WithUnconfirmed<'_> {
    fn order(&self, names: [&str; 3]) -> Result<Option<Vec<u8>>, String> {
        let orders = self.chunks.iter().flat_map(|(_, chunk)| ended(chunk));
        match orders.filter(|order| order.names == names.map(str::as_bytes)).last() {
            Some(order) => Ok(Some(order.body.to_vec())),
            None => self.journal.order(names),
        }
    }

    fn span(&self, strategy: &str) -> Result<Span, String> {
        let span = self.journal.span(strategy)?;
        Ok(Span { last: self.events_of(strategy).last().map_or(span.last, |event| event.seq), ..span })
    }

    fn tail(&self, strategy: &str, bytes: u64) -> Result<Option<u64>, String> {
        self.journal.tail(strategy, bytes)
    }

    fn events(&self, strategy: &str, after: u64, most: usize) -> Result<Vec<(u64, Bytes)>, String> {
        let mut page = self.journal.events(strategy, after, most)?;
        let room = most - page.len();
        for event in self.events_of(strategy).filter(|event| event.seq > after).take(room) {
            page.push((event.seq, event.line()?));
        }
        Ok(page)
    }
}
