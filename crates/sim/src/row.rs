//! Writes a JSON object straight to text. The venues' rows have dozens of members and every order brings several,
//! so building each as a `Value` would be most of a simulator's work.

use std::fmt::{self, Display, Write};

use serde_json::Value;

/// The members so far, without the braces.
pub struct Row(String);

impl Default for Row {
    fn default() -> Self {
        Self::new()
    }
}

impl Row {
    pub fn new() -> Row {
        Row(String::with_capacity(1024))
    }

    fn name(&mut self, name: &str) {
        self.0.push_str(if self.0.is_empty() { "\"" } else { ",\"" });
        self.0.push_str(name);
        self.0.push_str("\":");
    }

    /// A number, a boolean, or anything else that is JSON already.
    pub fn json(mut self, name: &str, value: impl Display) -> Row {
        self.name(name);
        let _ = write!(self.0, "{value}");
        self
    }

    /// A string. Nothing is escaped, so whatever a client chose must have been checked.
    pub fn text(self, name: &str, value: impl Display) -> Row {
        self.json(name, format_args!("\"{value}\""))
    }

    /// A string, or else the JSON in `unset`.
    pub fn text_or(self, name: &str, value: Option<impl Display>, unset: &str) -> Row {
        match value {
            Some(value) => self.text(name, value),
            None => self.json(name, unset),
        }
    }

    /// Several members that all hold the JSON in `value`.
    pub fn each(mut self, names: &[&str], value: &str) -> Row {
        for name in names {
            self.name(name);
            self.0.push_str(value);
        }
        self
    }

    pub fn value(&self) -> Value {
        serde_json::from_str(&self.to_string()).unwrap_or_default()
    }
}

impl Display for Row {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{{{}}}", self.0)
    }
}
