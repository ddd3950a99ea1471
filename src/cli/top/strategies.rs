//! Each strategy's share of the requests, its orders and its latency.

use ordergate_protocol::{Name, Status};
use ratatui::style::{Color, Stylize};
use ratatui::text::Line;

use super::Screen;
use super::cells::{BAR, bar, cell, widest};
use super::layout::Section;

const COLUMNS: &str = " share  per s weight orders waiting queue ms venue ms";

/// Strategies whose requests wait come first, and those that are gone come last.
pub(super) fn section(screen: &Screen, status: &Status, width: usize) -> Section {
    let names = status.strategies.keys().map(|name| name.as_str()).chain(["strategy"]);
    let name_width = widest(names, width.saturating_sub(BAR + COLUMNS.len() + 1).max(8));
    let total: f64 = status.strategies.keys().map(|name| screen.rate(name)).sum();
    let mut strategies: Vec<_> =
        status.strategies.iter().map(|(name, strategy)| (name, strategy, waiting(status, name))).collect();
    strategies.sort_by_key(|(_, strategy, waiting)| (*waiting == 0, !strategy.connected, strategy.orders == 0));

    let mut rows = Vec::new();
    for (name, strategy, waiting) in strategies {
        let rate = screen.rate(name);
        let share = if total > 0.0 { (rate * 100.0 / total).round() as u32 } else { 0 };
        let queue = strategy.wait_us as f64 / 1000.0;
        let venue = strategy.latency_us as f64 / 1000.0;
        let mut line = Line::from(cell(name, name_width));
        if strategy.connected {
            line.extend(bar(&[(share, Color::Cyan)], 100));
        } else {
            line.push_span(format!("{:BAR$}", "gone").red());
        }
        let weight = strategy.weight;
        let orders = strategy.orders;
        line.push_span(format!(
            " {share:>4}% {rate:>6.1} {weight:>6} {orders:>6} {waiting:>7} {queue:>8.1} {venue:>8.2}"
        ));
        rows.push(vec![line]);
    }
    Section::new("strategies", Some(format!("{}{:BAR$}{COLUMNS}", cell("strategy", name_width), "")), rows)
}

/// How many of its requests are queued, over all accounts.
fn waiting(status: &Status, strategy: &Name) -> u64 {
    let waits = status.accounts.values().flat_map(|account| &account.waiting);
    waits.filter(|wait| wait.strategy.as_ref() == Some(strategy)).map(|wait| wait.count).sum()
}
