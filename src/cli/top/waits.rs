//! Why requests wait: one row for each reason on each account.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use ordergate_protocol::Status;
use ratatui::style::Stylize;

use super::cells::{seconds, wrap};
use super::layout::Section;

/// The longest wait comes first.
pub(super) fn section(status: &Status, width: usize) -> Section {
    let mut reasons: BTreeMap<_, (u64, u64)> = BTreeMap::new();
    for (name, account) in &status.accounts {
        for wait in &account.waiting {
            let (count, longest_ms) = reasons.entry((name, &wait.reason)).or_default();
            *count += wait.count;
            *longest_ms = wait.longest_ms.max(*longest_ms);
        }
    }
    let mut reasons: Vec<_> = reasons.into_iter().collect();
    reasons.sort_by_key(|(_, (_, longest_ms))| Reverse(*longest_ms));
    let rows = reasons.into_iter().map(|((account, reason), (count, longest_ms))| {
        let text = format!("{count} on {account}, for up to {}: {reason}", seconds(longest_ms));
        wrap(&text, width).into_iter().map(|line| line.yellow().into()).collect()
    });
    Section::new("reasons to wait", Some("waiting".into()), rows.collect())
}
