//! What `ordergate doctor` asks a venue about the account, and what it makes of the answers.

use ordergate_protocol::Name;
use serde_json::Value;

/// A GET that changes nothing.
pub struct Probe {
    /// The name of its line if the call fails.
    pub name: String,
    /// The market that it is about, if any.
    pub market: Option<Name>,
    pub path: &'static str,
    pub query: Vec<(&'static str, String)>,
    /// The HTTP status of a good reply, whose body `read` takes.
    pub status: u16,
    pub read: Reader,
}

type Reader = Box<dyn Fn(&Value, &mut Checkup)>;

impl Probe {
    pub fn new(name: &str, path: &'static str, read: impl Fn(&Value, &mut Checkup) + 'static) -> Probe {
        Probe { name: name.into(), market: None, path, query: Vec::new(), status: 200, read: Box::new(read) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Grade {
    Ok,
    /// Worth knowing, and no reason not to trade.
    Note,
    Fail,
}

pub struct Check {
    pub grade: Grade,
    pub name: String,
    /// After a failure it says what to do.
    pub text: String,
}

#[derive(Default)]
pub struct Checkup {
    pub checks: Vec<Check>,
    /// The markets in hedge mode, where an order must name its position.
    pub hedged: Vec<Name>,
}

impl Checkup {
    pub fn ok(&mut self, name: &str, text: impl Into<String>) {
        self.checks.push(Check { grade: Grade::Ok, name: name.into(), text: text.into() });
    }

    pub fn note(&mut self, name: &str, text: impl Into<String>) {
        self.checks.push(Check { grade: Grade::Note, name: name.into(), text: text.into() });
    }

    pub fn fail(&mut self, name: &str, text: impl Into<String>) {
        self.checks.push(Check { grade: Grade::Fail, name: name.into(), text: text.into() });
    }
}

/// A string's content, or another value's JSON. Venues send flags and numbers both ways.
pub fn text(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

pub fn rows(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}
