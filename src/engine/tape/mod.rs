//! Orders and events as the journal keeps them: a run of binary entries, written in place and moved on unread.
//!
//! An entry is its length (u32, lowest byte first), its kind, a head and a body. A body that begins with `{` is JSON,
//! as fills are and as everything in format 1 was. One that begins with [`PACKED`] is laid out as `layout` says.

mod layout;
mod pack;
#[cfg(test)]
mod tests;

use bytes::Bytes;

use self::pack::{Pack, pack_bytes, unpack_bytes};
use super::order::Order;
use crate::base::time::Time;
use crate::protocol::OrderEvent;

const ORDER: u8 = 0;
const EVENT: u8 = 1;
const PACKED: u8 = 2;

pub(crate) enum Entry<'a> {
    Order(OrderEntry<'a>),
    Event(EventEntry<'a>),
}

/// Names are left as bytes, since most entries are only passed on.
#[derive(Clone, Copy)]
pub(crate) struct OrderEntry<'a> {
    /// Rises with time.
    pub key: u64,
    /// When nothing more was expected of it.
    pub done: Option<Time>,
    /// Strategy, account and client order id.
    pub names: [&'a [u8]; 3],
    pub body: &'a [u8],
}

#[derive(Clone, Copy)]
pub(crate) struct EventEntry<'a> {
    pub seq: u64,
    pub at: Time,
    pub strategy: &'a [u8],
    pub body: &'a [u8],
}

fn framed(tape: &mut Vec<u8>, kind: u8, content: impl FnOnce(&mut Vec<u8>)) {
    let start = tape.len();
    tape.extend_from_slice(&[0, 0, 0, 0, kind]);
    content(tape);
    let length = (tape.len() - start - 4) as u32;
    tape[start..start + 4].copy_from_slice(&length.to_le_bytes());
}

impl OrderEntry<'_> {
    pub fn write(&self, tape: &mut Vec<u8>) {
        self.write_with(tape, |_| {});
    }

    fn write_with(&self, tape: &mut Vec<u8>, more: impl FnOnce(&mut Vec<u8>)) {
        framed(tape, ORDER, |tape| {
            Time(self.key).pack(tape);
            self.done.pack(tape);
            self.names.iter().for_each(|name| pack_bytes(name, tape));
            tape.extend_from_slice(self.body);
            more(tape);
        });
    }
}

impl EventEntry<'_> {
    pub fn write(&self, tape: &mut Vec<u8>) {
        self.write_with(tape, |_| {});
    }

    fn write_with(&self, tape: &mut Vec<u8>, more: impl FnOnce(&mut Vec<u8>)) {
        framed(tape, EVENT, |tape| {
            self.seq.pack(tape);
            self.at.pack(tape);
            pack_bytes(self.strategy, tape);
            tape.extend_from_slice(self.body);
            more(tape);
        });
    }

    /// The event as it went to its strategy.
    pub fn line(&self) -> Result<Bytes, String> {
        let Some(mut packed) = self.body.strip_prefix(&[PACKED]) else { return Ok(Bytes::copy_from_slice(self.body)) };
        let event = OrderEvent::unpack(&mut packed).ok_or_else(|| format!("event {} is damaged", self.seq))?;
        let mut line = String::with_capacity(256);
        OrderEvent { seq: self.seq, ..event }.write_line(&mut line);
        Ok(line.into())
    }
}

pub(super) fn write_event(tape: &mut Vec<u8>, strategy: &str, at: Time, event: &OrderEvent) {
    EventEntry { seq: event.seq, at, strategy: strategy.as_bytes(), body: &[PACKED] }
        .write_with(tape, |tape| event.pack(tape));
}

pub(super) fn write_order(tape: &mut Vec<u8>, key: u64, done: Option<Time>, order: &Order) {
    let names = [&order.strategy, &order.place.account, &order.place.client_order_id].map(|name| name.as_bytes());
    OrderEntry { key, done, names, body: &[PACKED] }.write_with(tape, |tape| order.pack(tape));
}

pub(super) fn read_order([strategy, account, client_order_id]: [&str; 3], body: &[u8]) -> Result<Order, String> {
    let Some(mut packed) = body.strip_prefix(&[PACKED]) else {
        return serde_json::from_slice(body).map_err(|error| format!("its record is damaged: {error}"));
    };
    let mut order = Order::unpack(&mut packed).filter(|_| packed.is_empty()).ok_or("its record is damaged")?;
    (order.strategy, order.place.account, order.place.client_order_id) =
        (strategy.into(), account.into(), client_order_id.into());
    Ok(order)
}

/// Each entry, with its own bytes. It ends with `None` where the tape is damaged.
pub(crate) fn entries(mut tape: &[u8]) -> impl Iterator<Item = Option<(Entry<'_>, &[u8])>> {
    std::iter::from_fn(move || {
        let entry = (!tape.is_empty()).then(|| first(tape))?;
        tape = entry.as_ref().map_or(&[], |(_, bytes)| &tape[bytes.len()..]);
        Some(entry)
    })
}

#[inline]
fn first(tape: &[u8]) -> Option<(Entry<'_>, &[u8])> {
    let bytes = tape.get(..u32::from_le_bytes(*tape.first_chunk()?) as usize + 4)?;
    let from = &mut &bytes[4..];
    let entry = match u8::unpack(from)? {
        ORDER => Entry::Order(OrderEntry {
            key: Time::unpack(from)?.0,
            done: Pack::unpack(from)?,
            names: [unpack_bytes(from)?, unpack_bytes(from)?, unpack_bytes(from)?],
            body: from,
        }),
        EVENT => Entry::Event(EventEntry {
            seq: Pack::unpack(from)?,
            at: Pack::unpack(from)?,
            strategy: unpack_bytes(from)?,
            body: from,
        }),
        _ => return None,
    };
    Some((entry, bytes))
}
