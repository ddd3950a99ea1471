//! The export as CSV, in which text stays text in a spreadsheet.

use std::io::{self, Write};

use ordergate_base::text::printable;
use serde_json::Value;

use super::row::{decimal, rfc3339};

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Number,
    Text,
}

/// People's scripts count on the order, so a new one goes at the end.
const COLUMNS: [(&str, Kind); 25] = [
    ("seq", Kind::Number),
    ("time", Kind::Text),
    ("event", Kind::Text),
    ("strategy", Kind::Text),
    ("account", Kind::Text),
    ("market", Kind::Text),
    ("client_order_id", Kind::Text),
    ("venue_order_id", Kind::Text),
    ("state", Kind::Text),
    ("reason", Kind::Text),
    ("side", Kind::Text),
    ("price", Kind::Number),
    ("qty", Kind::Number),
    ("filled", Kind::Number),
    ("fill_id", Kind::Text),
    ("fee", Kind::Number),
    ("fee_asset", Kind::Text),
    ("rebate", Kind::Number),
    ("rebate_asset", Kind::Text),
    ("change", Kind::Number),
    ("cause", Kind::Text),
    ("position_index", Kind::Number),
    ("venue_time", Kind::Text),
    ("position", Kind::Number),
    ("identity", Kind::Text),
];

/// These move a position between books, and nothing is traded.
const TRANSFERS: [&str; 3] = ["set", "adopted", "unowned"];

pub(super) struct Sheet<W: Write>(csv::Writer<W>);

impl<W: Write> Sheet<W> {
    pub fn new(out: W) -> io::Result<Sheet<W>> {
        let mut writer = csv::Writer::from_writer(out);
        writer.write_record(COLUMNS.map(|(name, _)| name)).map_err(io_error)?;
        Ok(Sheet(writer))
    }

    pub fn write(&mut self, mut row: Value) -> io::Result<()> {
        row["venue_time"] = row["time_ms"].as_u64().and_then(rfc3339).into();
        if row["event"] == "position" {
            show_as_trade(&mut row);
        }
        self.0.write_record(COLUMNS.map(|(name, kind)| cell(&row[name], kind))).map_err(io_error)
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// The crate's own conversion hides a broken pipe.
fn io_error(error: csv::Error) -> io::Error {
    match error.kind() {
        csv::ErrorKind::Io(cause) => io::Error::new(cause.kind(), error),
        _ => error.into(),
    }
}

/// A position event's `qty` is the position after it, which would mislead in the column of the fills' sizes.
fn show_as_trade(row: &mut Value) {
    row["position"] = row["qty"].take();
    if TRANSFERS.iter().any(|cause| row["cause"] == *cause) {
        return;
    }
    if let Some(change) = decimal(&row["change"]) {
        row["side"] = if change.is_sign_negative() { "sell" } else { "buy" }.into();
        row["qty"] = change.abs().to_string().into();
    }
}

fn cell(value: &Value, kind: Kind) -> String {
    match value {
        Value::String(text) if kind == Kind::Text => guarded(text),
        Value::String(number) => number.clone(),
        Value::Null => String::new(),
        other => other.to_string(),
    }
}

/// Puts an apostrophe before text that a spreadsheet would round as a number or take for a formula. One that splits the
/// file at semicolons begins a cell after each of them, whatever the quotes say. Tabs and line breaks become escapes.
fn guarded(text: &str) -> String {
    let text = printable(text, 1000);
    if !text.is_empty() && text.bytes().all(|b| b.is_ascii_digit() || b".eE-/".contains(&b)) {
        return format!("'{text}");
    }
    let mut guarded = String::with_capacity(text.len());
    for piece in text.split_inclusive(';') {
        if piece.trim_start_matches(|c: char| c.is_whitespace() || c == '"').starts_with(['=', '+', '-', '@']) {
            guarded.push('\'');
        }
        guarded.push_str(piece);
    }
    guarded
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn no_piece_of_a_text_begins_a_formula() {
        for (text, expected) in [
            ("x;=1+1;y", "x;'=1+1;y"),
            ("-a; \"@b;+c", "'-a;' \"@b;'+c"),
            ("x\t=1\n=2", "x\\t=1\\n=2"),
            ("12345678901234567890", "'12345678901234567890"),
            ("a-1;b", "a-1;b"),
        ] {
            assert_eq!(guarded(text), expected);
        }
    }

    #[test]
    fn a_position_row_has_a_side_and_a_size_only_if_it_was_a_trade() {
        let mut sheet = Sheet::new(Vec::new()).unwrap();
        for (cause, time_ms) in [("liquidation", 1000), ("adopted", u64::MAX)] {
            let event = json!({"event": "position", "cause": cause, "change": "-3", "qty": "2", "time_ms": time_ms});
            sheet.write(event).unwrap();
        }
        let text = String::from_utf8(sheet.0.into_inner().unwrap()).unwrap();
        let rows: Vec<_> = text.lines().skip(1).collect();
        assert_eq!(rows[0], ",,position,,,,,,,,sell,,3,,,,,,,-3,liquidation,,1970-01-01T00:00:01.000Z,2,");
        assert_eq!(rows[1], ",,position,,,,,,,,,,,,,,,,,-3,adopted,,,2,");
    }
}
