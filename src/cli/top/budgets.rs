//! The budgets and the open-order caps of all accounts, as one list of gauges.

use std::cmp::Reverse;
use std::collections::VecDeque;

use ordergate_protocol::{BudgetStatus, CapStatus, Name, Status};
use ratatui::style::{Color, Stylize};
use ratatui::text::{Line, Span};

use super::Screen;
use super::cells::{BAR, bar, cell, seconds, widest};
use super::layout::Section;
use crate::cli::table::span;

/// The width of the figures beside a bar.
const FIGURES: usize = 30;
const NO_HISTORY: &VecDeque<u64> = &VecDeque::new();

struct Gauge<'a> {
    account: &'a str,
    name: &'a str,
    closed: bool,
    percent: u64,
    bar: Vec<Span<'static>>,
    figures: String,
    /// Earlier percentages, oldest first.
    history: &'a VecDeque<u64>,
}

/// How full a budget or a cap is, with what others take of it.
pub(super) fn percent(ours: u32, others: u32, limit: u32) -> u64 {
    (u64::from(ours) + u64::from(others)) * 100 / u64::from(limit.max(1))
}

/// Budgets that the venue has closed come first, then the fullest, then those that were fullest lately.
pub(super) fn section(screen: &Screen, status: &Status, width: usize) -> Section {
    let mut gauges = Vec::new();
    for (account, state) in &status.accounts {
        gauges.extend(state.budgets.iter().map(|(name, budget)| Gauge::of_budget(screen, account, name, budget)));
        gauges.extend(state.caps.iter().map(|(name, cap)| Gauge::of_cap(account, name, cap)));
    }
    gauges.sort_by_cached_key(|gauge| Reverse((gauge.closed, gauge.percent, gauge.history.iter().max())));

    // Three spaces part the two names, the bar and the figures.
    let room = width.saturating_sub(BAR + FIGURES + 3).max(24);
    let account_width = widest(gauges.iter().map(|gauge| gauge.account), room / 3);
    let name_width = widest(gauges.iter().map(|gauge| gauge.name), room - account_width);
    let rows = gauges.into_iter().map(|gauge| {
        let mut line = Line::from(cell(gauge.account, account_width) + &cell(gauge.name, name_width));
        line.extend(gauge.bar);
        line.push_span(format!(" {:FIGURES$} ", gauge.figures));
        line.push_span(sparkline(gauge.history, width.saturating_sub(line.width())).cyan());
        vec![line]
    });
    Section::new("budgets and caps", Some("budgets and caps, the fullest first".into()), rows.collect())
}

impl<'a> Gauge<'a> {
    fn of_budget(screen: &'a Screen, account: &'a Name, name: &'a Name, budget: &BudgetStatus) -> Gauge<'a> {
        let note = match (budget.closed_ms, budget.reads_closed_ms) {
            (Some(ms), _) => format!(", shut {}", seconds(ms)),
            (None, Some(ms)) => format!(", no reads {}", seconds(ms)),
            (None, None) => outside(budget.outside),
        };
        let parts = [(budget.used, Color::Green), (budget.outside, Color::Magenta), (budget.reserved, Color::Blue)];
        Gauge {
            account,
            name,
            closed: budget.closed_ms.or(budget.reads_closed_ms).is_some(),
            percent: percent(budget.used, budget.outside, budget.limit),
            bar: bar(&parts, budget.limit),
            figures: format!("{}/{} per {}{note}", budget.used, budget.limit, span(budget.window_ms)),
            history: screen.history.get(&(account.clone(), name.clone())).unwrap_or(NO_HISTORY),
        }
    }

    fn of_cap(account: &'a Name, name: &'a Name, cap: &CapStatus) -> Gauge<'a> {
        Gauge {
            account,
            name,
            closed: false,
            percent: percent(cap.open, cap.foreign, cap.limit),
            bar: bar(&[(cap.open, Color::Yellow), (cap.foreign, Color::Magenta)], cap.limit),
            figures: format!("{}/{} orders open{}", cap.open, cap.limit, outside(cap.foreign)),
            history: NO_HISTORY,
        }
    }
}

fn outside(count: u32) -> String {
    if count > 0 { format!(", {count} outside") } else { String::new() }
}

/// The latest percentages that fit in `width`.
fn sparkline(history: &VecDeque<u64>, width: usize) -> String {
    let latest = history.iter().skip(history.len().saturating_sub(width));
    latest.map(|percent| ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'][(*percent as usize * 8 / 101).min(7)]).collect()
}
