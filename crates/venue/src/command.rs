//! A command of `ordergate` that a venue defines: `ordergate COMMAND ACTION --FLAG VALUE`.
//!
//! The venue says which REST calls to make and reads the answers. The gateway signs, paces and sends them.

use std::collections::BTreeMap;

use ordergate_protocol::RestCall;
use serde_json::Value;

#[derive(Debug)]
pub struct Command {
    /// No other command of `ordergate` may have it.
    pub name: &'static str,
    pub about: &'static str,
    pub actions: &'static [Action],
    /// Reads the body of the answer to a call.
    pub read: fn(call: &RestCall, body: &Value) -> Result<Page, String>,
}

#[derive(Debug)]
pub struct Action {
    pub name: &'static str,
    pub about: &'static str,
    /// All of them are required.
    pub flags: &'static [Flag],
    pub first_call: fn(account: &str, values: &Values) -> RestCall,
}

#[derive(Debug)]
pub struct Flag {
    /// Without the leading dashes.
    pub name: &'static str,
    /// What stands for the value in the help.
    pub value_name: &'static str,
    pub help: Option<&'static str>,
    pub takes: Takes,
}

#[derive(Debug)]
pub enum Takes {
    Text,
    OneOf(&'static [&'static str]),
    /// A whole number that fits 32 bits.
    Number,
}

/// Each flag's value by its name, as a JSON string or number.
pub type Values = BTreeMap<&'static str, Value>;

/// One answer's rows, which are printed, and what follows them.
pub struct Page {
    pub rows: Vec<Value>,
    pub next: Next,
}

pub enum Next {
    Call(Box<RestCall>),
    Done,
    /// The rows say that the venue did not do what was asked.
    Failed(&'static str),
}
