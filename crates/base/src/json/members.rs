//! Cuts a JSON object into its members, strictly.

use std::borrow::Cow;
use std::fmt;

use serde::de::{Deserializer, Error, MapAccess, Visitor};
use serde_json::value::RawValue;
use smallvec::SmallVec;

const MAX_FIELDS: usize = 64;

/// Each key, with its value as JSON text.
pub type Members<'a> = SmallVec<[(Cow<'a, str>, &'a str); 16]>;

/// Keeps the members that came before a syntax error.
pub fn read<'a>(text: &'a str, members: &mut Members<'a>) -> serde_json::Result<()> {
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

    #[test]
    fn a_repeated_key_and_bad_syntax_are_refused() {
        for text in [r#"{"a":1,"a":1}"#, r#"{"a":01}"#, r#"{"a":1.}"#, "{\"a\":\"\t\"}", r#"{"a":1,}"#] {
            assert!(read(text, &mut Members::new()).is_err(), "{text}");
        }
    }
}
