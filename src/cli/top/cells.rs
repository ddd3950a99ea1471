//! The pieces that the rows of `top` are made of.

use ordergate_base::text::printable;
use ratatui::style::{Color, Stylize};
use ratatui::text::Span;

use crate::cli::table::span;

/// The width of a bar.
pub(super) const BAR: usize = 10;

/// The text, padded or cut to `width`, and a space.
pub(super) fn cell(text: &str, width: usize) -> String {
    let most = if text.chars().count() > width { width.saturating_sub(1) } else { width };
    format!("{:width$} ", printable(text, most))
}

/// The width of a column that holds these names, but no more than `most`.
pub(super) fn widest<'a>(names: impl Iterator<Item = &'a str>, most: usize) -> usize {
    names.map(|name| name.chars().count()).max().unwrap_or(0).min(most)
}

/// Rounded up to the second.
pub(super) fn seconds(ms: u64) -> String {
    span(ms.next_multiple_of(1000))
}

/// Each part in its colour, out of `whole`.
pub(super) fn bar(parts: &[(u32, Color)], whole: u32) -> Vec<Span<'static>> {
    let mut spans = Vec::new();
    let mut left = BAR;
    for (part, colour) in parts {
        let cells = (*part as usize * BAR).div_ceil(whole.max(1) as usize).min(left);
        left -= cells;
        spans.push("■".repeat(cells).fg(*colour));
    }
    spans.push("·".repeat(left).dark_gray());
    spans
}

/// Breaks the text between words into lines of `width`. Those after the first are indented.
pub(super) fn wrap(text: &str, width: usize) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for word in printable(text, 300).split(' ') {
        match lines.last_mut() {
            Some(line) if line.chars().count() + word.chars().count() < width => line.extend([" ", word]),
            Some(_) => lines.push(format!("  {word}")),
            None => lines.push(word.into()),
        }
    }
    lines
}
