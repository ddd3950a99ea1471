//! Cuts a JSON object into its members, strictly.

use std::borrow::Cow;
use std::fmt;

use serde::de::{Deserializer, Error, MapAccess, Visitor};
use serde_json::value::RawValue;
use smallvec::SmallVec;

use super::next_special;

const MAX_FIELDS: usize = 64;

/// Each key, with its value as JSON text.
pub(crate) type Members<'a> = SmallVec<[(Cow<'a, str>, &'a str); 16]>;

/// Keeps the members that came before a syntax error.
pub(crate) fn read<'a>(text: &'a str, members: &mut Members<'a>) -> serde_json::Result<()> {
    read_simple(text, members).map_or_else(|| read_any(text, members), Ok)
}

/// An object of plain strings, plain numbers and booleans, as nearly every request is. It judges nothing else.
fn read_simple<'a>(text: &'a str, members: &mut Members<'a>) -> Option<()> {
    let bytes = text.as_bytes();
    let past = |at: usize, byte| (*bytes.get(at)? == byte).then_some(at + 1);
    let past_space = |at| past(at, b' ').unwrap_or(at);
    let string = |at| next_special(bytes, past(at, b'"')?).filter(|(byte, _)| *byte == b'"').map(|(_, end)| end + 1);
    let digits =
        |at: usize| Some(at + bytes[at..].iter().position(|byte| !byte.is_ascii_digit()).filter(|count| *count > 0)?);
    let (mut at, mut marks) = (past(0, b'{')?, 0_u64);
    loop {
        let after = string(at)?;
        let (key, start) = (text.get(at + 1..after - 1)?, past_space(past(after, b':')?));
        let end = match bytes.get(start..)? {
            [b'"', ..] => string(start)?,
            [b't', b'r', b'u', b'e', ..] => start + 4,
            [b'f', b'a', b'l', b's', b'e', ..] => start + 5,
            [b'0', b'0'..=b'9', ..] => return None,
            _ => digits(start).and_then(|whole| past(whole, b'.').map_or(Some(whole), digits))?,
        };
        // Only keys that share a bit can be equal.
        let bit = 1 << ((key.len() * 5 + usize::from(bytes[after - 2])) % 64);
        if members.len() == MAX_FIELDS || marks & bit != 0 && members.iter().any(|(seen, _)| seen == key) {
            return None;
        }
        marks |= bit;
        members.push((Cow::Borrowed(key), text.get(start..end)?));
        match past(end, b',') {
            Some(next) => at = past_space(next),
            None => return (past(end, b'}')? == bytes.len()).then_some(()),
        }
    }
}

fn read_any<'a>(text: &'a str, members: &mut Members<'a>) -> serde_json::Result<()> {
    members.clear();
    let mut json = serde_json::Deserializer::from_str(text);
    json.deserialize_map(Collector(members)).and_then(|()| json.end())
}

#[derive(serde::Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

struct Collector<'a, 'b>(&'b mut Members<'a>);

impl<'a> Visitor<'a> for Collector<'a, '_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(self, mut map: M) -> Result<(), M::Error> {
        while let Some((Text(key), value)) = map.next_entry::<Text<'a>, &'a RawValue>()? {
            if self.0.len() == MAX_FIELDS {
                return Err(Error::custom("more than 64 fields"));
            }
            if self.0.iter().any(|(seen, _)| *seen == key) {
                return Err(Error::custom(format!("`{key}` is given twice")));
            }
            self.0.push((key, value.get()));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::venue::testing::{mutate, rounds};

    #[test]
    fn mutated_lines_are_cut_the_simple_way_only_as_serde_cuts_them() {
        let sample =
            r#"{"id":10,"ie": "placé", "price":0.25,"a":true,"b":false,"c":"a value of more than sixteen bytes"}"#;
        let (mut random, mut simple) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..rounds(200_000) {
            let text = String::from_utf8_lossy(&mutate(&mut random, sample)).into_owned();
            let (mut quick, mut slow) = (Members::new(), Members::new());
            if read_simple(&text, &mut quick).is_some() {
                simple += 1;
                assert!(read_any(&text, &mut slow).is_ok() && quick == slow, "{text}");
            }
        }
        assert!(simple > 5000, "{simple}");
        for text in [r#"{"a":1,"a":1}"#, r#"{"a":01}"#, r#"{"a":1.}"#, "{\"a\":\"\t\"}", r#"{"a":1,}"#] {
            assert!(read(text, &mut Members::new()).is_err(), "{text}");
        }
    }
}
