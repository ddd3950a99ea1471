//! Errors that carry a venue's words.

use ordergate_protocol::{Error, ErrorCode, Name};

use crate::text::printable;

/// A refusal with the venue's own code and text, made safe to show.
pub fn venue_error(code: ErrorCode, venue_code: &str, text: &str) -> Error {
    let text = printable(text.trim(), 300);
    let venue_code = printable(venue_code, 64);
    Error {
        venue_code: (!venue_code.is_empty()).then(|| venue_code.into()),
        venue_message: (!text.is_empty()).then(|| Name::new(&text)),
        ..Error::new(code, format!("the venue answered: {}", if text.is_empty() { "(no text)" } else { &text }))
    }
}
