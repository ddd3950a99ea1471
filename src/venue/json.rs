//! Tolerant reading of venue JSON: a field of the wrong type is absent, and spoils nothing else.

use std::borrow::Cow;

use super::scan::Scanner;
use crate::protocol::{Decimal, Name, Side, decimal};

/// A JSON object's members, each still as text, so that numbers stay exact. Anything but an object has none.
#[derive(Default)]
pub(super) struct Object<'a>(Vec<(&'a str, &'a str)>);

impl<'a> Object<'a> {
    pub fn parse(text: &'a str) -> Object<'a> {
        let mut members = Vec::with_capacity((text.len() / 16).min(32));
        let whole = Scanner::each(text, *b"{}", |scanner| {
            members.push((scanner.key()?, scanner.value()?));
            Some(())
        });
        whole.map_or_else(Object::default, |()| Object(members))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The member's JSON text; `None` for `null` too.
    pub fn raw(&self, key: &str) -> Option<&'a str> {
        self.0.iter().find(|(name, _)| *name == key).map(|(_, raw)| *raw).filter(|raw| *raw != "null")
    }

    pub fn has(&self, key: &str) -> bool {
        self.0.iter().any(|(name, _)| *name == key)
    }

    pub fn object(&self, key: &str) -> Object<'a> {
        self.raw(key).map(Object::parse).unwrap_or_default()
    }

    /// The elements of an array member, with `null` as none. `None` if it is absent or no array.
    pub fn array(&self, key: &str) -> Option<Vec<&'a str>> {
        match self.raw(key) {
            Some(raw) => array(raw),
            None => self.has(key).then(Vec::new),
        }
    }

    /// A string's content, or the text of a number or a boolean. Otherwise empty.
    pub fn text(&self, key: &str) -> Cow<'a, str> {
        self.raw(key).map(scalar).unwrap_or_default()
    }

    /// An id: not empty, and short enough to keep.
    pub fn id(&self, key: &str) -> Option<Name> {
        Some(self.text(key)).filter(|id| (1..=128).contains(&id.len())).map(Name::new)
    }

    pub fn decimal(&self, key: &str) -> Option<Decimal> {
        decimal::lenient(&self.text(key))
    }

    /// A decimal that is zero or more.
    pub fn amount(&self, key: &str) -> Option<Decimal> {
        self.decimal(key).filter(|value| *value >= Decimal::ZERO)
    }

    pub fn positive(&self, key: &str) -> Option<Decimal> {
        self.decimal(key).filter(|value| *value > Decimal::ZERO)
    }

    pub fn whole<T: std::str::FromStr>(&self, key: &str) -> Option<T> {
        self.text(key).parse().ok()
    }

    pub fn flag(&self, key: &str) -> Option<bool> {
        self.text(key).parse().ok()
    }

    pub fn side(&self, key: &str) -> Option<Side> {
        let word = self.text(key);
        [("buy", Side::Buy), ("sell", Side::Sell)]
            .into_iter()
            .find(|(w, _)| w.eq_ignore_ascii_case(&word))
            .map(|(_, s)| s)
    }
}

pub(super) fn array(text: &str) -> Option<Vec<&str>> {
    let mut items = Vec::new();
    Scanner::each(text, *b"[]", |scanner| scanner.value().map(|item| items.push(item)))?;
    Some(items)
}

pub(super) fn scalar(raw: &str) -> Cow<'_, str> {
    match raw.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
        Some(inner) if inner.contains('\\') => serde_json::from_str(raw).map(Cow::Owned).unwrap_or_default(),
        Some(inner) => Cow::Borrowed(inner),
        None if raw.starts_with(['[', '{']) || raw == "null" => Cow::Borrowed(""),
        None => Cow::Borrowed(raw),
    }
}

/// `text` as a JSON string.
pub(super) fn quote(text: &str) -> String {
    serde_json::to_string(text).unwrap_or_default()
}
