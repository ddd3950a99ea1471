//! Aligned columns for the terminal.

use std::fmt;
use std::io::{self, Write};
use std::time::Duration;

use ordergate_base::text::printable;
use tabwriter::TabWriter;

const LONGEST_CELL: usize = 200;
/// The spaces between two columns.
const GAP: usize = 2;

/// Each line has tabs between its cells. [`printable`] leaves none within a cell.
pub(super) struct Table {
    head: String,
    rows: Vec<String>,
}

impl Table {
    pub fn new(head: &[&str]) -> Table {
        Table { head: head.join("\t"), rows: Vec::new() }
    }

    pub fn row(&mut self, cells: &[&dyn fmt::Display]) {
        self.push(cells.iter().map(ToString::to_string));
    }

    pub fn push(&mut self, cells: impl Iterator<Item = String>) {
        let cells: Vec<_> = cells.map(|cell| printable(&cell, LONGEST_CELL)).collect();
        self.rows.push(cells.join("\t"));
    }

    fn aligned(&self) -> io::Result<Vec<u8>> {
        let mut aligned = Vec::new();
        let mut writer = TabWriter::new(&mut aligned).minwidth(0).padding(GAP);
        writeln!(writer, "{}\n{}", self.head, self.rows.join("\n"))?;
        writer.flush()?;
        Ok(aligned)
    }
}

/// Nothing, if it has no rows.
impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.rows.is_empty() {
            return Ok(());
        }
        let aligned = self.aligned().map_err(|_| fmt::Error)?;
        writeln!(f)?;
        for line in String::from_utf8_lossy(&aligned).lines() {
            writeln!(f, "  {}", line.trim_end())?;
        }
        Ok(())
    }
}

/// To the second, or to the millisecond under ten seconds.
pub(super) fn span(ms: u64) -> String {
    let exact = Duration::from_millis(ms);
    let shown = if exact.as_secs() < 10 { exact } else { Duration::from_secs(exact.as_secs()) };
    humantime::format_duration(shown).to_string()
}

pub(super) fn or_dash(value: Option<impl fmt::Display>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_whatever_the_cells_hold() {
        let mut table = Table::new(&["market", "n", "because"]);
        assert_eq!(table.to_string(), "");
        table.row(&[&"ETH-USDT", &1, &""]);
        table.row(&[&"a\tb", &"", &"one\ntwo"]);
        table.row(&[&"zürich", &2, &""]);
        let lines = ["", "  market    n  because", "  ETH-USDT  1", r"  a\tb         one\ntwo", "  zürich    2", ""];
        assert_eq!(table.to_string(), lines.join("\n"));
    }

    #[test]
    fn a_last_row_that_ends_in_an_empty_cell_widens_its_columns_too() {
        let mut table = Table::new(&["market", "state", "because"]);
        table.row(&[&"M", &"trading", &""]);
        assert_eq!(table.to_string(), "\n  market  state    because\n  M       trading\n");
    }
}
