//! Each account's state, connections and latest error.

use ordergate_protocol::{AccountState, AccountStatus, Status};
use ratatui::style::{Color, Stylize};
use ratatui::text::Line;

use super::cells::{cell, seconds, widest, wrap};
use super::layout::{Row, Section};

/// Accounts in trouble come first.
pub(super) fn section(status: &Status, width: usize) -> Section {
    let mut accounts: Vec<_> = status.accounts.iter().collect();
    accounts.sort_by_key(|(_, account)| (account.state == AccountState::Ready, account.last_error.is_none()));
    let name_width = widest(status.accounts.keys().map(|name| name.as_str()), width / 4);
    let rows = accounts.into_iter().map(|(name, account)| row(cell(name, name_width), account, width));
    Section::new("accounts", None, rows.collect())
}

fn row(name: String, account: &AccountStatus, width: usize) -> Row {
    let colour = match account.state {
        AccountState::Ready => Color::Green,
        AccountState::Connecting | AccountState::Throttled => Color::Yellow,
        _ => Color::Red,
    };
    let left = account.retry_after_ms.map_or(String::new(), |ms| format!(", {} left", seconds(ms)));
    let (up, others): (Vec<_>, Vec<_>) = account.connections.iter().partition(|(_, link)| link.state == "up");
    let mut head = vec![
        name.bold(),
        format!("{}{left}", account.state.word()).fg(colour).bold(),
        format!("  {} {}  {}/{} sockets up", account.venue, account.tier, up.len(), account.connections.len())
            .dark_gray(),
    ];
    head.extend(others.into_iter().map(|(name, link)| format!("  {name} {}", link.state).red()));
    let error = account.last_error.iter().flat_map(|error| wrap(&format!("  {error}"), width));
    [Line::from(head)].into_iter().chain(error.map(|line| line.red().into())).collect()
}
