//! Finds where JSON values begin and end, without reading them. `serde_json` validates all that it skips, which made
//! this the largest cost of an order. A value that is malformed inside shows when it is read, and spoils only itself.

pub(super) struct Scanner<'a> {
    text: &'a str,
    at: usize,
}

impl<'a> Scanner<'a> {
    /// Calls `item` at each element of the object or array that is all of `text`. `None` if it is not whole.
    pub fn each(
        text: &'a str,
        [open, close]: [u8; 2],
        mut item: impl FnMut(&mut Scanner<'a>) -> Option<()>,
    ) -> Option<()> {
        let mut scanner = Scanner { text, at: 0 };
        scanner.eat(open)?;
        if scanner.eat(close).is_none() {
            item(&mut scanner)?;
            while scanner.eat(b',').is_some() {
                item(&mut scanner)?;
            }
            scanner.eat(close)?;
        }
        scanner.peek().is_none().then_some(())
    }

    /// As it is written: no field that we read has a name that needs escaping.
    pub fn key(&mut self) -> Option<&'a str> {
        self.eat(b'"')?;
        let start = self.at;
        self.skip_string()?;
        let key = self.text.get(start..self.at - 1)?;
        self.eat(b':').map(|()| key)
    }

    pub fn value(&mut self) -> Option<&'a str> {
        let (first, start, bytes) = (self.peek()?, self.at, self.text.as_bytes());
        if !matches!(first, b'"' | b'{' | b'[') {
            self.at += bytes[start..].iter().take_while(|byte| !matches!(byte, b',' | b'}' | b']' | ..=b' ')).count();
            return self.text.get(start..self.at).filter(|scalar| !scalar.is_empty());
        }
        let mut depth = 0_usize;
        loop {
            self.at += 1;
            match bytes.get(self.at - 1)? {
                b'"' => self.skip_string()?,
                b'{' | b'[' => depth += 1,
                b'}' | b']' => depth -= 1,
                _ => {}
            }
            if depth == 0 {
                return self.text.get(start..self.at);
            }
        }
    }

    #[inline]
    fn peek(&mut self) -> Option<u8> {
        loop {
            match *self.text.as_bytes().get(self.at)? {
                b' ' | b'\t' | b'\r' | b'\n' => self.at += 1,
                byte => return Some(byte),
            }
        }
    }

    #[inline]
    fn eat(&mut self, byte: u8) -> Option<()> {
        (self.peek()? == byte).then(|| self.at += 1)
    }

    /// From inside a string to just past its closing quote, eight bytes at a time where it can.
    #[inline]
    fn skip_string(&mut self) -> Option<()> {
        const ONES: u64 = u64::MAX / 255;
        let bytes = self.text.as_bytes();
        loop {
            if let Some(word) = bytes.get(self.at..)?.first_chunk().map(|chunk| u64::from_le_bytes(*chunk)) {
                // The lowest bit that is set marks the first byte that is equal.
                let marks = |byte: u8| (word ^ (ONES * u64::from(byte))).wrapping_sub(ONES) & !word & (ONES << 7);
                let plain = (marks(b'"') | marks(b'\\')).trailing_zeros() as usize / 8;
                self.at += plain;
                if plain == 8 {
                    continue;
                }
            }
            let byte = *bytes.get(self.at)?;
            self.at += 1 + usize::from(byte == b'\\');
            if byte == b'"' {
                return Some(());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use serde_json::value::RawValue;

    use crate::venue::json::Object;
    use crate::venue::testing::{mutate, rounds};

    #[test]
    fn mutated_json_is_cut_where_serde_cuts_it() {
        let sample = r#" { "a" : "long enough é漢 \"quoted\" \\", "b":[1,{"c":"]}"}, []],"d":-1.5e3 ,"e":{},"f":true}"#;
        let (mut random, mut valid) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..rounds(100_000) {
            let text = String::from_utf8_lossy(&mutate(&mut random, sample)).into_owned();
            let object = Object::parse(&text);
            if let Ok(members) = serde_json::from_str::<BTreeMap<&str, &RawValue>>(&text) {
                valid += 1;
                let once = |key: &str| text.matches(&format!("\"{key}\"")).count() == 1;
                for (key, raw) in members.into_iter().filter(|(key, _)| once(key)) {
                    assert_eq!(object.raw(key).unwrap_or("null"), raw.get(), "{text}");
                }
            }
        }
        assert!(
            valid > 10_000
                && (0..sample.len()).filter_map(|end| sample.get(..end)).all(|cut| Object::parse(cut).is_empty())
        );
    }
}
