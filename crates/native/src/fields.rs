//! Reads a JSON body strictly: each field once, and no field that could change an order behind our back.

use ordergate_base::decimal;
use ordergate_base::json::members::{self, Members};
use ordergate_base::json::object;
use ordergate_protocol::Decimal;
use ordergate_venue::NativeFields;

use crate::refusal::Refusal;

const MAX_PASSED: usize = 16;
const MAX_VALUE_BYTES: usize = 256;

pub struct Fields<'a> {
    left: Members<'a>,
    /// The names that have been asked for.
    known: Vec<&'static str>,
}

impl<'a> Fields<'a> {
    pub fn parse(text: &'a str) -> Result<Fields<'a>, Refusal> {
        let mut left = Members::new();
        members::read(text, &mut left).map_err(|error| Refusal::invalid(format!("not one JSON object: {error}")))?;
        Ok(Fields { left, known: Vec::new() })
    }

    /// The field's JSON. An empty text is no value.
    pub fn raw(&mut self, name: &'static str) -> Option<&'a str> {
        self.known.push(name);
        let at = self.left.iter().position(|(key, _)| key == name)?;
        Some(self.left.remove(at).1).filter(|value| !is_unset(value))
    }

    pub fn text(&mut self, name: &'static str) -> Result<Option<String>, Refusal> {
        match self.raw(name) {
            Some(value) if value.starts_with(['[', '{']) => Err(wrong(name, "must be a text or a number", value)),
            value => Ok(value.map(|value| object::scalar(value).into_owned())),
        }
    }

    pub fn required(&mut self, name: &'static str) -> Result<String, Refusal> {
        self.text(name)?.ok_or_else(|| missing(name))
    }

    /// In any case, since some bots write `BUY`.
    pub fn word<T: Copy>(&mut self, name: &'static str, words: &[(&str, T)]) -> Result<Option<T>, Refusal> {
        let Some(text) = self.text(name)? else { return Ok(None) };
        match words.iter().find(|(word, _)| word.eq_ignore_ascii_case(&text)) {
            Some((_, meaning)) => Ok(Some(*meaning)),
            None => {
                let words: Vec<_> = words.iter().map(|(word, _)| *word).collect();
                Err(wrong(name, &format!("must be one of {}", words.join(", ")), &text))
            }
        }
    }

    pub fn flag(&mut self, name: &'static str) -> Result<bool, Refusal> {
        Ok(self.word(name, &[("true", true), ("false", false), ("1", true), ("0", false)])?.unwrap_or(false))
    }

    pub fn amount(&mut self, name: &'static str) -> Result<Option<Decimal>, Refusal> {
        let Some(text) = self.text(name)? else { return Ok(None) };
        match decimal::exact(&text) {
            Ok(amount) if amount >= Decimal::ZERO => Ok(Some(amount)),
            Ok(_) => Err(wrong(name, "must not be negative", &text)),
            Err(why) => Err(wrong(name, why, &text)),
        }
    }

    /// Zero is no value.
    pub fn positive(&mut self, name: &'static str) -> Result<Option<Decimal>, Refusal> {
        Ok(self.amount(name)?.filter(|amount| !amount.is_zero()))
    }

    /// The fields that nobody has asked for, to travel with the request. One is refused if its name holds one of
    /// `terms`, the venue's words for a size, a price or a side, since the risk checks could not see what it does.
    pub fn into_unknown(self, terms: &[&str]) -> Result<NativeFields, Refusal> {
        let mut unknown = NativeFields::new();
        for (name, value) in self.left.iter().filter(|(_, value)| !is_unset(value)) {
            let folded = name.to_ascii_lowercase().replace('_', "");
            match self.known.iter().find(|known| known.eq_ignore_ascii_case(&folded)) {
                // A client's own spelling of the field, which the venue would ignore.
                Some(_) if name.contains('_') => continue,
                // A reader that ignores case would take it for the real one.
                Some(known) => return Err(Refusal::invalid(format!("`{name}` must be written `{known}`"))),
                None => {}
            }
            let is_plain = name.len() <= 64 && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
            if !is_plain || value.starts_with(['[', '{']) || terms.iter().any(|term| folded.contains(term)) {
                let why = "could change the order's size, price or side unseen by the risk checks, so it is not taken";
                return Err(Refusal::invalid(format!("`{name}` {why}")));
            }
            if unknown.len() == MAX_PASSED || value.len() > MAX_VALUE_BYTES {
                let limit = format!("{MAX_PASSED} unknown fields of {MAX_VALUE_BYTES} bytes each");
                return Err(Refusal::invalid(format!("`{name}` is too much: an order may have {limit}")));
            }
            unknown.insert(name.as_ref().into(), (*value).to_owned());
        }
        Ok(unknown)
    }
}

fn is_unset(value: &str) -> bool {
    matches!(value, "null" | r#""""#)
}

pub fn missing(name: &str) -> Refusal {
    Refusal::invalid(format!("`{name}` is missing"))
}

fn wrong(name: &str, why: &str, value: &str) -> Refusal {
    Refusal::invalid(format!("`{name}` {why}: got `{value}`"))
}
