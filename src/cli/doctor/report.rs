//! Prints an account's checks as they come, one line each.

use ordergate_base::text::printable;
use ordergate_venue::checkup::{Check, Checkup, Grade};

use crate::cli::say;

#[derive(Default)]
pub(super) struct Report {
    pub checkup: Checkup,
    printed: usize,
}

impl Report {
    pub fn print(&mut self) -> anyhow::Result<()> {
        for Check { grade, name, text } in &self.checkup.checks[self.printed..] {
            let word = match grade {
                Grade::Ok => "ok",
                Grade::Note => "note",
                Grade::Fail => "FAIL",
            };
            say(format_args!("  {word:<4}  {name}: {}", printable(text, 600)))?;
        }
        self.printed = self.checkup.checks.len();
        Ok(())
    }

    /// Returns how many checks failed.
    pub fn finish(mut self) -> anyhow::Result<usize> {
        self.print()?;
        Ok(self.checkup.checks.iter().filter(|check| check.grade == Grade::Fail).count())
    }
}
