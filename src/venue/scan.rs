//! Finds in one pass where JSON values begin and end, without reading them. `serde_json` validates all that it skips,
//! which made this the largest cost of an order. A value that is malformed inside shows when it is read, and spoils
//! only itself.

use crate::text::next_special;

/// What lies deeper is scanned when it is asked for.
const MAX_DEPTH: u32 = 4;

/// A member of an object or an element of an array, as offsets into the text. Its own follow it, up to `next`.
#[derive(Clone, Copy, Default)]
pub(super) struct Node {
    /// Of the key; see [`mark`].
    pub mark: u32,
    pub key: u32,
    pub start: u32,
    pub end: u32,
    pub next: u32,
    pub kind: Kind,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Kind {
    /// A string without escapes.
    Plain,
    /// With nodes for what it holds.
    Object,
    /// Likewise. It begins with an object, or is empty.
    Rows,
    #[default]
    Other,
}

/// Tells nearly all keys apart with one comparison.
#[inline]
pub(super) fn mark(key: &[u8]) -> u32 {
    (key.len() as u32) << 8 | u32::from(key.last().copied().unwrap_or(0))
}

/// The members of the object that is all of `text`. `None` if it is not whole.
pub(super) fn object(text: &str) -> Option<Vec<Node>> {
    let mut nodes = Vec::with_capacity((text.len() / 12).min(42));
    whole(text, b'{', |bytes, at| members(bytes, at, &mut nodes, 0)).map(|()| nodes)
}

/// The elements of the array that is all of `text`, without what they hold.
pub(super) fn array(text: &str) -> Option<Vec<Node>> {
    let mut nodes = Vec::new();
    whole(text, b'[', |bytes, at| elements(bytes, at, &mut nodes, MAX_DEPTH)).map(|()| nodes)
}

fn whole(text: &str, open: u8, inside: impl FnOnce(&[u8], usize) -> Option<usize>) -> Option<()> {
    let bytes = u32::try_from(text.len()).ok().map(|_| text.as_bytes())?;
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

#[inline(always)]
fn past(bytes: &[u8], at: usize, byte: u8) -> Option<usize> {
    if *bytes.get(at)? == byte {
        Some(at + 1)
    } else {
        token(bytes, at).filter(|(next, _)| *next == byte).map(|(_, at)| at + 1)
    }
}

/// From inside a string to just past its closing quote, and whether it is plain.
#[inline(always)]
fn string(bytes: &[u8], mut at: usize) -> Option<(usize, Kind)> {
    let mut kind = Kind::Plain;
    loop {
        match next_special(bytes, at)? {
            (b'"', end) => return Some((end + 1, kind)),
            (byte, special) => (at, kind) = (special + 1 + usize::from(byte == b'\\'), Kind::Other),
        }
    }
}

/// From past the opening brace to past the closing one. Keys stay as they are written: none that we read needs escapes.
fn members(bytes: &[u8], mut at: usize, nodes: &mut Vec<Node>, depth: u32) -> Option<usize> {
    if let Some(end) = past(bytes, at, b'}') {
        return Some(end);
    }
    loop {
        let key = past(bytes, at, b'"')?;
        let (after, _) = string(bytes, key)?;
        let node = Node { mark: mark(bytes.get(key..after - 1)?), key: key as u32, ..Node::default() };
        let end = value(bytes, past(bytes, after, b':')?, node, nodes, depth)?;
        match past(bytes, end, b',') {
            Some(next) => at = next,
            None => return past(bytes, end, b'}'),
        }
    }
}

fn elements(bytes: &[u8], mut at: usize, nodes: &mut Vec<Node>, depth: u32) -> Option<usize> {
    if let Some(end) = past(bytes, at, b']') {
        return Some(end);
    }
    loop {
        let end = value(bytes, at, Node::default(), nodes, depth)?;
        match past(bytes, end, b',') {
            Some(next) => at = next,
            None => return past(bytes, end, b']'),
        }
    }
}

#[inline(always)]
fn value(bytes: &[u8], at: usize, node: Node, nodes: &mut Vec<Node>, depth: u32) -> Option<usize> {
    let (first, start) = token(bytes, at)?;
    let (end, kind) = match first {
        b'"' => string(bytes, start + 1)?,
        b'{' | b'[' => return container(bytes, start, node, nodes, depth),
        _ => {
            let length = bytes[start..].iter().position(|byte| matches!(byte, b',' | b'}' | b']' | ..=b' '));
            (start + length.filter(|length| *length > 0)?, Kind::Other)
        }
    };
    nodes.push(Node { start: start as u32, end: end as u32, next: nodes.len() as u32 + 1, kind, ..node });
    Some(end)
}

#[inline(never)]
fn container(bytes: &[u8], start: usize, node: Node, nodes: &mut Vec<Node>, depth: u32) -> Option<usize> {
    let index = nodes.len();
    nodes.push(node);
    let indexed = match (bytes[start], token(bytes, start + 1)?.0) {
        _ if depth == MAX_DEPTH => None,
        (b'{', _) => members(bytes, start + 1, nodes, depth + 1).map(|end| (end, Kind::Object)),
        (_, b'{' | b']') => elements(bytes, start + 1, nodes, depth + 1).map(|end| (end, Kind::Rows)),
        _ => None,
    };
    let (end, kind) = indexed.or_else(|| {
        nodes.truncate(index + 1);
        Some((skip(bytes, start)?, Kind::Other))
    })?;
    nodes[index] = Node { start: start as u32, end: end as u32, next: nodes.len() as u32, kind, ..node };
    Some(end)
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

    use crate::venue::json::{Object, scalar};
    use crate::venue::testing::{mutate, rounds};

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
        let mut random = fastrand::Rng::with_seed(1);
        let texts = (0..rounds(100_000)).map(|_| String::from_utf8_lossy(&mutate(&mut random, sample)).into_owned());
        assert!(texts.filter(|text| agrees(&Object::parse(text), text)).count() > 5000);
        assert!((0..sample.len()).filter_map(|end| sample.get(..end)).all(|cut| Object::parse(cut).is_empty()));
    }

    #[test]
    fn a_malformed_value_spoils_only_itself() {
        let frame = Object::parse(r#"{"a":{"b":1,,},"rows":[{"c" 2},{"c":3}],"d":"4"}"#);
        let rows: Vec<Option<u8>> = frame.rows("rows").unwrap().map(|row| row.whole("c")).collect();
        assert_eq!((frame.object("a").is_empty(), &rows[..], frame.whole("d")), (true, &[None, Some(3)][..], Some(4)));
    }
}
