//! Orders and events as the journal keeps them: a run of binary entries, written in place and moved on unread.
//!
//! An entry is its length (u32, lowest byte first), its kind, a head and a body. The body's first byte gives its form:
//!
//! - [`PACKED`]: postcard, as `layout` says. From format 3 on, a packed order may end with the byte [`AMEND_QUEUED`].
//! - `{`: JSON. That is the form of fills, of whatever has no room in `layout`, and of everything in format 1. An event
//!   in this form is the very line that was sent.

mod layout;
mod order;
#[cfg(test)]
mod tests;
mod values;

use bytes::Bytes;
use ordergate_base::lines::write::write_event_line;
use ordergate_base::time::Time;
use ordergate_protocol::OrderEvent;
use serde::Serialize;

use self::layout::{EventLayout, OrderLayout};
pub use self::order::{Adjustments, Phase, SentAmend, Shown, StoredOrder, VenueOrder};
use self::values::{Fixed, Raw};

/// The size of the length with which an entry begins. The length does not count itself.
const LENGTH_BYTES: usize = 4;
// The kinds of entry.
const ORDER: u8 = 0;
const EVENT: u8 = 1;
/// The first byte of a packed body.
const PACKED: u8 = 2;
/// The last byte of a packed order that has an amend waiting to be sent.
const AMEND_QUEUED: u8 = 1;

pub enum Entry<'a> {
    Order(OrderEntry<'a>),
    Event(EventEntry<'a>),
}

/// Names are left as bytes, since most entries are only passed on.
#[derive(Clone, Copy)]
pub struct OrderEntry<'a> {
    /// Rises with time.
    pub key: u64,
    /// When nothing more was expected of it.
    pub done: Option<Time>,
    /// Strategy, account and client order id.
    pub names: [&'a [u8]; 3],
    pub body: &'a [u8],
}

#[derive(Clone, Copy)]
pub struct EventEntry<'a> {
    pub seq: u64,
    pub at: Time,
    pub strategy: &'a [u8],
    pub body: &'a [u8],
}

fn append(chunk: &mut Vec<u8>, value: &impl Serialize) {
    *chunk = postcard::to_extend(value, std::mem::take(chunk)).expect("every list has a length");
}

/// Appends an entry of this kind. Its length is filled in once `content` has written the rest.
fn framed(chunk: &mut Vec<u8>, kind: u8, content: impl FnOnce(&mut Vec<u8>)) {
    let start = chunk.len();
    let after_length = start + LENGTH_BYTES;
    chunk.extend_from_slice(&[0; LENGTH_BYTES]);
    chunk.push(kind);
    content(chunk);
    let length = (chunk.len() - after_length) as u32;
    chunk[start..after_length].copy_from_slice(&length.to_le_bytes());
}

impl OrderEntry<'_> {
    pub fn write(&self, chunk: &mut Vec<u8>) {
        self.write_with(chunk, |_| {});
    }

    fn write_with(&self, chunk: &mut Vec<u8>, more: impl FnOnce(&mut Vec<u8>)) {
        framed(chunk, ORDER, |chunk| {
            append(chunk, &(Fixed(self.key), self.done.map(|done| Fixed(done.0)), self.names.map(Raw)));
            chunk.extend_from_slice(self.body);
            more(chunk);
        });
    }
}

impl EventEntry<'_> {
    pub fn write(&self, chunk: &mut Vec<u8>) {
        self.write_with(chunk, |_| {});
    }

    fn write_with(&self, chunk: &mut Vec<u8>, more: impl FnOnce(&mut Vec<u8>)) {
        framed(chunk, EVENT, |chunk| {
            append(chunk, &(self.seq, Fixed(self.at.0), Raw(self.strategy)));
            chunk.extend_from_slice(self.body);
            more(chunk);
        });
    }

    /// The event as it went to its strategy.
    pub fn line(&self) -> Result<Bytes, String> {
        let Some(packed) = self.body.strip_prefix(&[PACKED]) else { return Ok(Bytes::copy_from_slice(self.body)) };
        let event: EventLayout<'_> =
            postcard::from_bytes(packed).map_err(|_| format!("event {} is damaged", self.seq))?;
        let mut line = String::with_capacity(256);
        write_event_line(&event.restore(self.seq), &mut line);
        Ok(line.into())
    }
}

pub fn write_event(chunk: &mut Vec<u8>, strategy: &str, at: Time, event: &OrderEvent) {
    let entry = EventEntry { seq: event.seq, at, strategy: strategy.as_bytes(), body: &[PACKED] };
    if EventLayout::fits(event) {
        return entry.write_with(chunk, |chunk| append(chunk, &EventLayout::of(event)));
    }
    let mut line = String::with_capacity(320);
    write_event_line(event, &mut line);
    EventEntry { body: line.as_bytes(), ..entry }.write(chunk);
}

pub fn write_order(chunk: &mut Vec<u8>, key: u64, strategy: &str, done: Option<Time>, order: &StoredOrder<'_>) {
    let names = [strategy, &order.place.account, &order.place.client_order_id].map(str::as_bytes);
    if !order.fits() {
        let as_json = |chunk: &mut Vec<u8>| serde_json::to_writer(chunk, order).expect("an order has no maps");
        return OrderEntry { key, done, names, body: &[] }.write_with(chunk, as_json);
    }
    OrderEntry { key, done, names, body: &[PACKED] }.write_with(chunk, |chunk| {
        append(chunk, &OrderLayout::of(order));
        if order.amend_queued {
            chunk.push(AMEND_QUEUED);
        }
    });
}

pub fn read_order(account: &str, client_order_id: &str, body: &[u8]) -> Result<StoredOrder<'static>, String> {
    let Some(packed) = body.strip_prefix(&[PACKED]) else {
        return serde_json::from_slice(body).map_err(|error| format!("its record is damaged: {error}"));
    };
    let order = match postcard::take_from_bytes::<OrderLayout<'_>>(packed) {
        Ok((order, rest @ ([] | [AMEND_QUEUED]))) => {
            let amend_queued = !rest.is_empty();
            order.restore(account, client_order_id, amend_queued)
        }
        _ => None,
    };
    order.ok_or_else(|| "its record is damaged".into())
}

/// Each entry, with its own bytes. It ends with `None` where the chunk is damaged.
pub fn entries(mut chunk: &[u8]) -> impl Iterator<Item = Option<(Entry<'_>, &[u8])>> {
    std::iter::from_fn(move || {
        if chunk.is_empty() {
            return None;
        }
        let entry = first(chunk);
        chunk = match &entry {
            Some((_, bytes)) => &chunk[bytes.len()..],
            None => &[],
        };
        Some(entry)
    })
}

#[inline]
fn first(chunk: &[u8]) -> Option<(Entry<'_>, &[u8])> {
    let length = u32::from_le_bytes(*chunk.first_chunk()?) as usize;
    let bytes = chunk.get(..LENGTH_BYTES + length)?;
    let entry = match bytes[LENGTH_BYTES..].split_first()? {
        (&ORDER, rest) => {
            let ((Fixed(key), done, names), body) = postcard::take_from_bytes::<(_, Option<Fixed>, _)>(rest).ok()?;
            Entry::Order(OrderEntry { key, done: done.map(|done| Time(done.0)), names, body })
        }
        (&EVENT, rest) => {
            let ((seq, Fixed(at), strategy), body) = postcard::take_from_bytes(rest).ok()?;
            Entry::Event(EventEntry { seq, at: Time(at), strategy, body })
        }
        _ => return None,
    };
    Some((entry, bytes))
}
