//! The balances of the insurance pools, which come as a snapshot and then as deltas.

use std::collections::BTreeMap;

use ordergate_base::json::object::{Object, quote};

/// There is at most one for each contract.
const MAX_POOLS: usize = 10_000;

#[derive(Default)]
pub(super) struct Pools {
    /// By the symbols that each covers.
    rows: BTreeMap<String, String>,
    sent_ms: Option<u64>,
}

impl Pools {
    pub fn on_frame(&mut self, frame: &Object<'_>) {
        if frame.text("type") == "snapshot" || self.rows.len() > MAX_POOLS {
            self.rows.clear();
        }
        for row in frame.array("data").unwrap_or_default() {
            self.rows.insert(Object::parse(row).text("symbols").into_owned(), row.to_owned());
        }
        self.sent_ms = frame.whole("ts");
    }

    /// For a subscriber who joins late.
    pub fn snapshot(&self, topic: &str) -> Option<String> {
        let rows = self.rows.values().map(String::as_str).collect::<Vec<_>>().join(",");
        Some(format!(r#"{{"topic":{},"type":"snapshot","ts":{},"data":[{rows}]}}"#, quote(topic), self.sent_ms?))
    }
}
