//! Tolerant reading of venue JSON: a field of the wrong type is absent, and spoils nothing else.

use std::borrow::Cow;
use std::rc::Rc;

use ordergate_protocol::{Decimal, Name, Side};

use super::scan::{self, Index, Kind, Node};
use crate::decimal;

/// The most text that is read into trees at once.
pub const MAX_TREE: usize = 256 << 10;

/// A JSON object's members, each still as text, so that numbers stay exact. Anything but an object has none.
#[derive(Clone, Default)]
pub struct Object<'a> {
    /// Of the whole document.
    text: &'a str,
    index: Option<Rc<Index>>,
    /// Its own part of the nodes.
    first: u32,
    end: u32,
}

impl<'a> Object<'a> {
    pub fn parse(text: &'a str) -> Object<'a> {
        scan::object(text).map(|index| Object::whole_of(text, index)).unwrap_or_default()
    }

    fn whole_of(text: &'a str, index: Index) -> Object<'a> {
        Object { text, first: 0, end: index.nodes.len() as u32, index: Some(Rc::new(index)) }
    }

    pub fn is_empty(&self) -> bool {
        self.first == self.end
    }

    /// The member's index and node.
    fn find(&self, key: &str) -> Option<(u32, &Node)> {
        if self.is_empty() {
            return None;
        }
        let Index { nodes, slots, .. } = &**self.index.as_ref()?;
        let is_key = |node: &Node| {
            (node.key_end - node.key) as usize == key.len()
                && self.text.as_bytes()[node.key as usize..].starts_with(key.as_bytes())
        };
        let hint = u32::from(slots[scan::slot(key.as_bytes())].checked_sub(1)?);
        if let Some(node) = nodes.get(hint as usize).filter(|node| node.family == self.first && is_key(node)) {
            return Some((hint, node));
        }
        let nodes = nodes.get(..self.end as usize)?;
        let mut index = self.first;
        loop {
            let node = nodes.get(index as usize)?;
            if is_key(node) {
                return Some((index, node));
            }
            index = node.next;
        }
    }

    /// What a node holds. `kind` is the one whose nodes are known.
    fn inner(&self, (index, node): (u32, &Node), kind: Kind) -> Option<Object<'a>> {
        (node.kind == kind).then(|| Object { first: index + 1, end: node.next, ..self.clone() })
    }

    fn object_at(&self, found: (u32, &Node)) -> Object<'a> {
        self.inner(found, Kind::Object).unwrap_or_else(|| Object::parse(slice(self.text, found.1)))
    }

    /// The member's JSON text; `None` for `null` too.
    pub fn raw(&self, key: &str) -> Option<&'a str> {
        self.find(key).map(|(_, node)| slice(self.text, node)).filter(|raw| *raw != "null")
    }

    pub fn has(&self, key: &str) -> bool {
        self.find(key).is_some()
    }

    pub fn object(&self, key: &str) -> Object<'a> {
        self.find(key).map(|found| self.object_at(found)).unwrap_or_default()
    }

    /// The elements of an array member, with `null` as none. `None` if it is absent or no array.
    pub fn array(&self, key: &str) -> Option<Vec<&'a str>> {
        match self.raw(key) {
            Some(raw) => array(raw),
            None => self.has(key).then(Vec::new),
        }
    }

    /// The same as objects.
    pub fn rows(&self, key: &str) -> Option<Rows<'a>> {
        let found = self.find(key)?;
        self.inner(found, Kind::Rows).map(Rows).or_else(|| {
            let text = slice(self.text, found.1);
            if text == "null" {
                Some(Rows::default())
            } else {
                scan::array(text).map(|index| Rows(Object::whole_of(text, index)))
            }
        })
    }

    /// A string's content, or the text of a number or a boolean. Otherwise empty.
    pub fn text(&self, key: &str) -> Cow<'a, str> {
        match self.find(key) {
            Some((_, node)) if node.kind == Kind::Plain => {
                Cow::Borrowed(self.text.get(node.start as usize + 1..node.end as usize - 1).unwrap_or_default())
            }
            Some((_, node)) => scalar(slice(self.text, node)),
            None => Cow::Borrowed(""),
        }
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
        self.decimal(key).filter(Decimal::is_sign_positive)
    }

    pub fn positive(&self, key: &str) -> Option<Decimal> {
        self.decimal(key).filter(|value| value.is_sign_positive() && !value.is_zero())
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

/// The elements of an array. One that is no object has no members.
#[derive(Default)]
pub struct Rows<'a>(Object<'a>);

impl<'a> Iterator for Rows<'a> {
    type Item = Object<'a>;

    fn next(&mut self) -> Option<Object<'a>> {
        if self.0.is_empty() {
            return None;
        }
        let node = *self.0.index.as_ref()?.nodes.get(self.0.first as usize)?;
        let index = std::mem::replace(&mut self.0.first, node.next);
        Some(self.0.object_at((index, &node)))
    }
}

fn slice<'a>(text: &'a str, node: &Node) -> &'a str {
    text.get(node.start as usize..node.end as usize).unwrap_or_default()
}

pub fn array(text: &str) -> Option<Vec<&str>> {
    Some(scan::array(text)?.nodes.iter().map(|node| slice(text, node)).collect())
}

pub fn scalar(raw: &str) -> Cow<'_, str> {
    match raw.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
        Some(inner) if inner.contains('\\') => serde_json::from_str(raw).map(Cow::Owned).unwrap_or_default(),
        Some(inner) => Cow::Borrowed(inner),
        None if raw.starts_with(['[', '{']) || raw == "null" => Cow::Borrowed(""),
        None => Cow::Borrowed(raw),
    }
}

/// The text as a tree, unless it is over 256 KiB: a tree can take a hundred times the memory of its text.
pub fn tree<T: serde::de::DeserializeOwned>(text: &str) -> Option<T> {
    serde_json::from_str(Some(text).filter(|text| text.len() <= MAX_TREE)?).ok()
}

/// `text` as a JSON string.
pub fn quote(text: &str) -> String {
    serde_json::to_string(text).unwrap_or_default()
}
