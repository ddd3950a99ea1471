//! Finds in one pass where JSON values begin and end, without reading them. `serde_json` validates all that it skips,
//! which made this the largest cost of an order. A value that is malformed inside shows when it is read, and spoils
//! only itself.

use wide::u8x16;

/// What lies deeper is scanned when it is asked for.
const MAX_DEPTH: u32 = 4;

/// A longer array is taken as malformed. An element can be two bytes long, and reading it costs hundreds. No venue's
/// real rows are short enough for a message to hold this many.
const MAX_ELEMENTS: usize = 50_000;

/// The size of the hash table that leads from a key to its first member.
const SLOTS: usize = 128;

/// The length of `":"` after a key, and of `","` after a string value.
const SEPARATOR: usize = 3;

/// A member of an object or an element of an array, as offsets into the text.
///
/// Nodes are in the order of the text, so those of what it holds come right after it.
#[derive(Clone, Copy, Default)]
pub struct Node {
    pub key: u32,
    pub key_end: u32,
    /// Of its value.
    pub start: u32,
    pub end: u32,
    /// The index of the first node after it and all that it holds.
    pub next: u32,
    /// The index of the first node in the same object or array. Siblings have the same.
    pub family: u32,
    pub kind: Kind,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Kind {
    /// A string without escapes.
    Plain,
    /// An object whose members have nodes.
    Object,
    /// An array whose elements have nodes. It begins with an object, or is empty.
    Rows,
    #[default]
    Other,
}

pub struct Index {
    pub nodes: Vec<Node>,
    /// By [`slot`]: 0 if no key has it. Else one more than the index of the first that does, up to 255.
    pub slots: [u8; SLOTS],
    /// The text has no backslash, so every quote begins or ends a string.
    plain: bool,
}

/// A cheap hash of a key, from its length and its first and last byte.
#[inline(always)]
pub fn slot(key: &[u8]) -> usize {
    let (first, last) = key.first().zip(key.last()).unwrap_or((&0, &0));
    (key.len() * 11 + usize::from(*first) * 5 + usize::from(*last)) % SLOTS
}

/// The members of the object that is all of `text`. `None` if it is not whole.
pub fn object(text: &str) -> Option<Index> {
    let plain = memchr::memchr(b'\\', text.as_bytes()).is_none();
    let mut index = Index { nodes: Vec::with_capacity((text.len() / 12).min(36)), slots: [0; SLOTS], plain };
    whole(text, b'{', |bytes, at| index.members(bytes, at, 0)).map(|()| index)
}

/// The elements of the array that is all of `text`, without what they hold.
pub fn array(text: &str) -> Option<Index> {
    let mut index = Index { nodes: Vec::new(), slots: [0; SLOTS], plain: false };
    whole(text, b'[', |bytes, at| index.elements(bytes, at, MAX_DEPTH)).map(|()| index)
}

fn whole(text: &str, open: u8, inside: impl FnOnce(&[u8], usize) -> Option<usize>) -> Option<()> {
    // Every offset has to fit into a node.
    u32::try_from(text.len()).ok()?;
    let bytes = text.as_bytes();
    let end = inside(bytes, past(bytes, 0, open)?)?;
    token(bytes, end).is_none().then_some(())
}

/// The next byte that is not blank, and where it is.
#[inline(always)]
fn token(bytes: &[u8], mut at: usize) -> Option<(u8, usize)> {
    loop {
        match *bytes.get(at)? {
            ..=b' ' => at += 1,
            byte => return Some((byte, at)),
        }
    }
}

/// The offset just after `byte`, if that is the next one that is not blank.
#[inline(always)]
fn past(bytes: &[u8], at: usize, byte: u8) -> Option<usize> {
    if *bytes.get(at)? == byte {
        Some(at + 1)
    } else {
        token(bytes, at).filter(|(next, _)| *next == byte).map(|(_, at)| at + 1)
    }
}

/// Inside a JSON string: the first quote, backslash or control character from `at` on, and where it is.
#[inline(always)]
fn next_special(bytes: &[u8], mut at: usize) -> Option<(u8, usize)> {
    while let Some(chunk) = bytes.get(at..)?.first_chunk::<16>() {
        let lanes = u8x16::from_array(*chunk);
        let all = u8x16::splat;
        let marks =
            (lanes.simd_eq(all(b'"')) | lanes.simd_eq(all(b'\\')) | lanes.min(all(0x1f)).simd_eq(lanes)).to_bitmask();
        if marks != 0 {
            let lane = marks.trailing_zeros() as usize % 16;
            return Some((chunk[lane], at + lane));
        }
        at += 16;
    }
    bytes[at..].iter().copied().zip(at..).find(|(byte, _)| matches!(byte, b'"' | b'\\' | ..0x20))
}

/// From inside a string to just past its closing quote, and whether it is plain.
#[inline(always)]
fn string(bytes: &[u8], mut at: usize) -> Option<(usize, Kind)> {
    let mut kind = Kind::Plain;
    loop {
        match next_special(bytes, at)? {
            (b'"', end) => return Some((end + 1, kind)),
            (byte, special) => {
                // A backslash takes the next byte with it.
                at = special + if byte == b'\\' { 2 } else { 1 };
                kind = Kind::Other;
            }
        }
    }
}

/// Where `key":"value",` has its first and last quote, if it is short and followed by another key. Most members are.
#[inline(always)]
fn short_member(window: &[u8; 64]) -> Option<(usize, usize)> {
    // One bit for each byte of the window, set where it is a quote.
    let quotes = window.as_chunks::<16>().0.iter().rev().fold(0, |quotes: u64, chunk| {
        quotes << 16 | u64::from(u8x16::from_array(*chunk).simd_eq(u8x16::splat(b'"')).to_bitmask())
    });
    let key_end = quotes.trailing_zeros() as usize;
    let value = key_end + SEPARATOR;
    let end = value + quotes.checked_shr(value as u32)?.trailing_zeros() as usize;
    let is_followed_by = |quote: usize, pair: &[u8; 2]| window.get(quote + 1..quote + SEPARATOR) == Some(pair);
    (is_followed_by(key_end, b":\"") && is_followed_by(end, b",\"")).then_some((key_end, end))
}

impl Index {
    /// Enters the next node's key into `slots`, unless an earlier key has its slot.
    #[inline(always)]
    fn note(&mut self, key: &[u8]) {
        let slot = &mut self.slots[slot(key)];
        if *slot == 0 {
            *slot = (self.nodes.len() + 1).min(255) as u8;
        }
    }

    /// From past the opening brace to past the closing one. Keys stay as they are written: none that we read needs escapes.
    fn members(&mut self, bytes: &[u8], mut at: usize, depth: u32) -> Option<usize> {
        if let Some(end) = past(bytes, at, b'}') {
            return Some(end);
        }
        let family = self.nodes.len() as u32;
        loop {
            let mut key = past(bytes, at, b'"')?;
            while self.plain
                && let Some(window) = bytes.get(key..)?.first_chunk()
                && let Some((length, end)) = short_member(window)
            {
                self.note(&window[..length]);
                let key_end = (key + length) as u32;
                let next = self.nodes.len() as u32 + 1;
                let start = key_end + 2;
                let kind = Kind::Plain;
                self.nodes.push(Node {
                    key: key as u32,
                    key_end,
                    start,
                    end: (key + end + 1) as u32,
                    next,
                    family,
                    kind,
                });
                key += end + SEPARATOR;
            }
            let (after, _) = string(bytes, key)?;
            self.note(bytes.get(key..after - 1)?);
            let node = Node { key: key as u32, key_end: after as u32 - 1, family, ..Node::default() };
            let end = self.value(bytes, past(bytes, after, b':')?, node, depth)?;
            match past(bytes, end, b',') {
                Some(next) => at = next,
                None => return past(bytes, end, b'}'),
            }
        }
    }

    fn elements(&mut self, bytes: &[u8], mut at: usize, depth: u32) -> Option<usize> {
        if let Some(end) = past(bytes, at, b']') {
            return Some(end);
        }
        let family = self.nodes.len() as u32;
        for _ in 0..MAX_ELEMENTS {
            let end = self.value(bytes, at, Node { family, ..Node::default() }, depth)?;
            match past(bytes, end, b',') {
                Some(next) => at = next,
                None => return past(bytes, end, b']'),
            }
        }
        None
    }

    #[inline(always)]
    fn value(&mut self, bytes: &[u8], at: usize, node: Node, depth: u32) -> Option<usize> {
        let (first, start) = token(bytes, at)?;
        let (end, kind) = match first {
            b'"' => string(bytes, start + 1)?,
            b'{' | b'[' => return self.container(bytes, start, node, depth),
            _ => {
                let length = bytes[start..].iter().position(|byte| matches!(byte, b',' | b'}' | b']' | ..=b' '));
                (start + length.filter(|length| *length > 0)?, Kind::Other)
            }
        };
        self.nodes.push(Node { start: start as u32, end: end as u32, next: self.nodes.len() as u32 + 1, kind, ..node });
        Some(end)
    }

    #[inline(never)]
    fn container(&mut self, bytes: &[u8], start: usize, node: Node, depth: u32) -> Option<usize> {
        let index = self.nodes.len();
        self.nodes.push(node);
        let indexed = match (bytes[start], token(bytes, start + 1)?.0) {
            _ if depth == MAX_DEPTH => None,
            (b'{', _) => self.members(bytes, start + 1, depth + 1).map(|end| (end, Kind::Object)),
            (_, b'{' | b']') => self.elements(bytes, start + 1, depth + 1).map(|end| (end, Kind::Rows)),
            _ => None,
        };
        let (end, kind) = indexed.or_else(|| {
            self.nodes.truncate(index + 1);
            Some((skip(bytes, start)?, Kind::Other))
        })?;
        self.nodes[index] = Node { start: start as u32, end: end as u32, next: self.nodes.len() as u32, kind, ..node };
        Some(end)
    }
}

/// Past an object or an array, by counting its brackets.
fn skip(bytes: &[u8], mut at: usize) -> Option<usize> {
    let mut depth = 0_usize;
    loop {
        at += 1;
        match bytes.get(at - 1)? {
            b'"' => at = string(bytes, at)?.0,
            b'{' | b'[' => depth += 1,
            b'}' | b']' if depth == 1 => return Some(at),
            b'}' | b']' => depth -= 1,
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use serde_json::value::RawValue;

    use crate::json::object::{Object, scalar};
    use crate::testing::{mutate, rounds};

    /// Whether `text` is an object. If so, everything in it must be as `serde_json` reads it.
    fn agrees(object: &Object<'_>, text: &str) -> bool {
        let Ok(members) = serde_json::from_str::<BTreeMap<&str, &RawValue>>(text) else { return false };
        for (key, raw) in members.into_iter().filter(|(key, _)| text.matches(&format!("\"{key}\"")).count() == 1) {
            assert_eq!((object.raw(key).unwrap_or("null"), object.text(key)), (raw.get(), scalar(raw.get())), "{text}");
            agrees(&object.object(key), raw.get());
            if let Ok(rows) = serde_json::from_str::<Vec<&RawValue>>(raw.get()) {
                assert!(object.array(key).unwrap().into_iter().eq(rows.iter().map(|row| row.get())), "{text}");
                assert_eq!(
                    object.rows(key).unwrap().zip(&rows).inspect(|(row, raw)| _ = agrees(row, raw.get())).count(),
                    rows.len()
                );
            }
        }
        true
    }

    #[test]
    fn mutated_json_is_cut_where_serde_cuts_it() {
        let sample = r#" { "a" : "long enough é漢 \"quoted\" \\", "b":[1,{"c":"]}"}, []],"d":-1.5e3 ,"e":{},"f":true,
            "g":[{"h":{"i":[ {"j":{"k":[{"l":"deep"}]}} ]}},7,{"m":null}]}"#;
        // Without a backslash, and long enough for the short way. Several keys share a slot.
        let compact = r#"{"axb":"1","ayb":"","n":2,"o":{"azb":"é漢","p":"a value that is longer than the window of sixty-four bytes is","q":"r"},
            "s":[{"t":"u","v":"w"},{"x":"y","z":"0"}],"the last key":"and its value, which end the object"}"#;
        let mut random = fastrand::Rng::with_seed(1);
        let texts = (0..rounds(100_000))
            .map(|round| String::from_utf8_lossy(&mutate(&mut random, [sample, compact][round % 2])).into_owned());
        assert!(texts.filter(|text| agrees(&Object::parse(text), text)).count() > 5000);
        assert!((0..sample.len()).filter_map(|end| sample.get(..end)).all(|cut| Object::parse(cut).is_empty()));
    }

    #[test]
    fn an_array_that_is_too_long_spoils_only_itself() {
        for (element, count) in [("{}", super::MAX_ELEMENTS), ("{}", super::MAX_ELEMENTS + 1), ("0", 1_000_000)] {
            let text = format!(r#"{{"rows":[{}],"d":"4"}}"#, vec![element; count].join(","));
            let frame = Object::parse(&text);
            let read = Some(count).filter(|count| *count <= super::MAX_ELEMENTS);
            assert_eq!(frame.rows("rows").map(Iterator::count), read);
            assert_eq!((frame.array("rows").map(|rows| rows.len()), frame.whole("d")), (read, Some(4)));
        }
    }

    #[test]
    fn a_malformed_value_spoils_only_itself() {
        let frame = Object::parse(r#"{"a":{"b":1,,},"rows":[{"c" 2},{"c":3}],"d":"4"}"#);
        let rows: Vec<Option<u8>> = frame.rows("rows").unwrap().map(|row| row.whole("c")).collect();
        assert_eq!((frame.object("a").is_empty(), &rows[..], frame.whole("d")), (true, &[None, Some(3)][..], Some(4)));
    }
}
