//! Aligned columns for the terminal.

use std::fmt;
use std::time::Duration;

use ordergate_base::text::printable;

pub(super) struct Table(Vec<Vec<String>>);

impl Table {
    pub fn new(head: &[&str]) -> Table {
        Table(vec![head.iter().map(|cell| cell.to_string()).collect()])
    }

    pub fn row(&mut self, cells: &[&dyn fmt::Display]) {
        self.push(cells.iter().map(ToString::to_string));
    }

    pub fn push(&mut self, cells: impl Iterator<Item = String>) {
        self.0.push(cells.map(|cell| printable(&cell, 200)).collect());
    }
}

/// Nothing, if it has no rows.
impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = |column: usize| {
            self.0.iter().filter_map(|row| row.get(column)).map(|cell| cell.chars().count()).max().unwrap_or(0)
        };
        let widths: Vec<_> = (0..self.0[0].len()).map(width).collect();
        for row in self.0.iter().filter(|_| self.0.len() > 1) {
            let cells: Vec<_> = row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}")).collect();
            write!(f, "\n  {}", cells.join("  ").trim_end())?;
        }
        if self.0.len() > 1 { writeln!(f) } else { Ok(()) }
    }
}

/// To the second, or to the millisecond under ten seconds.
pub(super) fn span(ms: u64) -> String {
    humantime::format_duration(Duration::from_millis(if ms < 10_000 { ms } else { ms / 1000 * 1000 })).to_string()
}

pub(super) fn or_dash(value: Option<impl fmt::Display>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}
